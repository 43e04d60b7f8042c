import os
import re
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOST_WORKERS = 4  # the notebooks that share the cache take longer than a quarter
PAPER_NOTEBOOKS = tuple(f"notebooks/{number:02}" for number in range(1, 7))
# ``pytest -m quick`` runs every test but those whose names start like these.
SLOW = (
    *(f"notebooks/{number:02}" for number in (1, 2, 3, 4, 5, 6, 7, 9, 10, 11)),
    "tests/app/test_car_command.py",
    "tests/app/test_cli.py",
    "tests/app/test_execute.py",
    "tests/app/test_refresh.py",
    "tests/app/test_site.py",
    "tests/app/test_survey_command.py",
    "tests/toolkit/channels/",
    "tests/toolkit/running/test_parallel.py",
    "tests/toolkit/engine/test_car.py",
    "tests/toolkit/engine/test_covariance.py",
    "tests/toolkit/engine/test_estimator.py",
    "tests/toolkit/engine/test_guards.py",
    "tests/toolkit/checks/test_map_checks.py",
    "tests/toolkit/engine/test_response.py",
    "tests/toolkit/model/test_aliasing.py",
    "tests/toolkit/checks/test_pixel_checks.py",
    "tests/toolkit/qml/test_cells.py",
    "tests/toolkit/qml/test_filtered_maps.py",
    "tests/toolkit/qml/test_qml_resuming.py",
    "tests/test_last_bit.py",
    "tests/test_manual.py",
    "tests/test_packaging.py",
    "tests/test_released.py::test_an_old_notebook_runs",
)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite on workers of one thread each, unless ``-n`` is given."""
    whole = config.args_source is config.ArgsSource.TESTPATHS
    undecided = getattr(config.option, "numprocesses", 0) is None
    worker = hasattr(config, "workerinput")
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cpus = int(limit) if limit.isdigit() else os.cpu_count()
    if whole and undecided and not (worker or config.option.usepdb) and cpus > 1:
        config.option.numprocesses = min(cpus, MOST_WORKERS)
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as quick what is not listed as slow, and reads no public files."""
    for item in items:
        external = "external_data" in getattr(item, "fixturenames", ())
        if not (external or item.nodeid.startswith(SLOW)):
            item.add_marker("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Keep each file on one worker, and likewise the notebooks that share the cache."""
    from xdist.scheduler import LoadFileScheduling

    sources = ROOT.glob("notebooks/*.py")
    cached = re.compile(r"\b(shared|steps)\.[a-z]")
    sharing = {x.stem for x in sources if cached.search(x.read_text(encoding="utf-8"))}

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = super()._split_scope(nodeid)
            return "shared" if Path(file).stem in sharing else file

    config.option.loadscopereorder = False  # the notebooks are longest, and go first
    return Scheduling(config, log)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Run the paper's notebooks in kernels that cannot import the toolkit."""
    if item.nodeid.startswith(PAPER_NOTEBOOKS):
        item.parent.setup = partial(start_without_toolkit, item.parent)


def start_without_toolkit(notebook):
    type(notebook).setup(notebook)
    block = "import sys; sys.modules['purecl_nb.toolkit'] = None; del sys"
    notebook.kernel.await_reply(notebook.kernel.execute_cell_input(block))


@pytest.fixture(scope="session")
def external_data():
    """The folder of public maps and spectra, which are not ours to ship."""
    folder = os.environ.get("PURECL_EXTERNAL_DATA")
    if not folder:
        pytest.skip("PURECL_EXTERNAL_DATA does not name a folder of public files")
    return Path(folder)
