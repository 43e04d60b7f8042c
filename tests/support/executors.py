"""What must hold on any executor. Run as a script, it checks the MPI pool."""

import os
import time
import uuid
import warnings

import numpy as np
import pytest
from support.surveys.small import BANDS, THEORY, assert_same_weights, small_survey

import purecl_nb as pcl
from purecl_nb.toolkit.running.parallel import Work, run_tasks

WORKERS = 2


class Payload:
    """Every copy that is unpickled has a name of its own."""

    name = "original"

    def __reduce__(self):
        return Payload, (), {}

    def __setstate__(self, state):
        self.name = uuid.uuid4().hex


def name_the_copy(payload, seconds):
    time.sleep(seconds)
    return os.getpid(), payload.name


def divide(shared, item):
    return shared / item


def check_results_equal_the_serial_ones(executor):
    serial, parallel = (
        pcl.optimize_weights(small_survey(), THEORY, BANDS, executor=x)
        for x in (None, executor)
    )
    assert_same_weights(parallel, serial, tolerance=1e-6)
    serial, parallel = (
        pcl.Estimator(serial).covariance(THEORY, accuracy=0.06, executor=x)
        for x in (None, executor)
    )
    scale = np.outer(serial.errors, serial.errors)
    assert np.abs((parallel.matrix - serial.matrix) / scale).max() < 1e-6


def check_each_worker_gets_few_copies(executor):
    """Each copy that arrives is used, so the names count the transfers."""
    naps = np.linspace(0.04, 0.05, 40)
    results = dict(run_tasks(name_the_copy, Payload(), naps, Work(executor)))
    assert sorted(results) == list(range(40))
    workers, copies = map(set, zip(*results.values(), strict=True))
    print(f"{len(copies)} transfers to {len(workers)} workers")
    assert "original" not in copies
    assert len(copies) <= 4 * WORKERS


def check_a_failure_surfaces(executor):
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(divide, 6, [1, 2, 0, 3], Work(executor)))
    assert dict(run_tasks(divide, 6, [2, 3], Work(executor))) == {0: 3, 1: 2}


def complain(shared, item):
    warnings.warn(f"item {item} is odd", RuntimeWarning, stacklevel=1)
    return shared / item


def check_warnings_reach_the_caller(executor):
    for _ in range(2):  # a worker that has warned once must do so again
        with pytest.warns(RuntimeWarning) as caught:
            dict(run_tasks(complain, 1, [1, 3, 5], Work(executor)))
        said = sorted(str(x.message) for x in caught if x.category is RuntimeWarning)
        assert said == [f"item {item} is odd" for item in (1, 3, 5)]
    with pytest.raises(ZeroDivisionError) as failure:
        list(run_tasks(complain, 1, [0], Work(executor)))
    assert "item 0 is odd" in failure.value.__notes__[0]


CHECKS = [
    check_warnings_reach_the_caller,
    check_results_equal_the_serial_ones,
    check_each_worker_gets_few_copies,
    check_a_failure_surfaces,
]

if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        for check in CHECKS:
            check(pool)
            print("passed", check.__name__)
