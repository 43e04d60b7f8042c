import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import (
    BrokenExecutor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from pathlib import Path

import pytest
from support import executors as executor_checks
from support.executors import CHECKS, WORKERS, Payload, divide, name_the_copy

from purecl_nb.paper.workers import local_cluster
from purecl_nb.toolkit.running.parallel import (
    Work,
    run_tasks,
    thread_count,
    warnings_about,
)

SPAWN = multiprocessing.get_context("spawn")  # a forked worker inherits the payload


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(WORKERS, SPAWN) as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    with local_cluster(WORKERS) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize("check", CHECKS)
def test_executor(executor, check):
    check(executor)


def test_a_local_cluster_limits_its_workers_and_not_its_caller():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    before = dict(os.environ)
    with local_cluster(1) as cluster, distributed.Client(cluster) as client:
        assert client.submit(thread_count).result() == 1
        assert client.submit(os.getenv, "MALLOC_TRIM_THRESHOLD_").result() is None
        assert dict(os.environ) == before


def test_mpi_pool():
    pytest.importorskip("mpi4py", reason="needs the mpi extra")
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if not mpiexec.exists():
        pytest.skip("needs the mpiexec of the mpi extra")
    script = Path(executor_checks.__file__)
    command = [mpiexec, "-n", str(WORKERS + 1), sys.executable, "-m", "mpi4py.futures"]
    path = os.pathsep.join(map(str, script.parents[1:3]))
    run = subprocess.run(
        [*command, script],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    print(run.stdout)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("passed") == len(CHECKS)


def test_threads_all_work_at_once_and_share_the_original():
    barrier = threading.Barrier(4, timeout=30)

    def meet(payload, seconds):
        barrier.wait()
        return name_the_copy(payload, seconds)[1]

    with ThreadPoolExecutor(4) as pool:
        results = dict(run_tasks(meet, Payload(), [0] * 4, Work(pool)))
    assert results == dict.fromkeys(range(4), "original")


def test_warnings_about_a_series_of_files_become_one_of_each_kind():
    with pytest.warns(RuntimeWarning) as caught, warnings_about("in the skies"):
        for text in "9.fits has no unit", "10.fits has no unit", "10.fits is faint":
            warnings.warn(text, RuntimeWarning, stacklevel=1)
    assert [str(x.message) for x in caught] == [
        "in the skies: 9.fits has no unit (and 1 more like it)",
        "in the skies: 10.fits is faint",
    ]


def test_a_failure_cancels_what_is_pending():
    started = []

    def work(shared, item):
        started.append(item)
        time.sleep(0.1)
        return shared / item

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        list(run_tasks(work, 1, range(40), Work(pool)))
    assert len(started) < 20


def die(shared, item):
    os._exit(1)


def test_a_worker_that_dies_is_an_error():
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(BrokenExecutor):
        list(run_tasks(die, None, [1, 2], Work(pool)))


def test_progress_sees_every_result():
    seen = []

    def progress(results, total, desc):
        seen.extend([total, desc])
        return results

    results = run_tasks(divide, 6, [1, 2], Work(progress=progress), label="halves")
    assert list(results) == [(0, 6), (1, 3)] and seen == [2, "halves"]


@pytest.mark.parametrize(
    "setting, threads",
    [(None, 4), ("2", 2), ("3,1", 3), ("16", 4), ("0", 4), ("", 4), ("many", 4)],
)
def test_threads_respect_omp_num_threads(monkeypatch, setting, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if setting is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert thread_count() == threads


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_respect_the_cpu_affinity(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    allowed = os.sched_getaffinity(0)
    assert thread_count() == len(allowed)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert thread_count() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(("task_bytes", "threads"), [(1, 2), (1e12, 4)])
def test_small_tasks_share_the_threads_and_large_ones_take_turns(
    monkeypatch, task_bytes, threads
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3}, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    results = run_tasks(lambda *_: thread_count(), None, [0, 1], task_bytes=task_bytes)
    assert dict(results) == {0: threads, 1: threads} and thread_count() == 4
