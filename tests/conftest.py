import os
from pathlib import Path

import pytest

from purecl_nb.maths.parallel import thread_count

ROOT = Path(__file__).parents[1]
MOST_WORKERS = 4  # the notebooks that share the cache take longer than a quarter


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite on workers of one thread each, unless ``-n`` is given."""
    whole = config.args_source is config.ArgsSource.TESTPATHS
    undecided = getattr(config.option, "numprocesses", 0) is None
    worker = hasattr(config, "workerinput")
    if (
        whole
        and undecided
        and not (worker or config.option.usepdb)
        and thread_count() > 1
    ):
        config.option.numprocesses = min(thread_count(), MOST_WORKERS)
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Keep each file on one worker, and likewise the notebooks that share the cache."""
    from xdist.scheduler import LoadFileScheduling

    sources = ROOT.glob("notebooks/*.py")
    sharing = {x.stem for x in sources if "shared." in x.read_text(encoding="utf-8")}

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = super()._split_scope(nodeid)
            return "shared" if Path(file).stem in sharing else file

    config.option.loadscopereorder = False  # the notebooks are longest, and go first
    return Scheduling(config, log)


@pytest.fixture(scope="session")
def external_data():
    """The folder of public maps and spectra, which are not ours to ship."""
    folder = os.environ.get("PURECL_EXTERNAL_DATA")
    if not folder:
        pytest.skip("PURECL_EXTERNAL_DATA does not name a folder of public files")
    return Path(folder)
