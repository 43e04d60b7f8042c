"""QML's filters on an executor, and from a checkpoint."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from support.surveys.splits import BANDS, PLANCK, survey

from purecl_nb.toolkit.qml.filters import qml_forms
from purecl_nb.toolkit.running.parallel import Work

SPLITS = [survey(0.02, 30), survey(0.03, -30)]
BELOW = BANDS.edges[1]


def solved(folder=None, *, splits=SPLITS, theory=PLANCK, executor=None, stop=None):
    """Return the filters end to end, and each stage that had tasks, with how many."""
    stages = []

    def progress(tasks, total, desc):
        if total:
            stages.append((desc.split()[0], total))
        if len(stages) == stop:
            raise KeyboardInterrupt
        return tasks

    forms = qml_forms(splits, theory, BANDS, BELOW, Work(executor, progress), folder)
    return np.concatenate([x.filters.ravel() for x in forms]), stages


def names(stages):
    return [name for name, _ in stages]


def test_an_interrupted_run_solves_only_what_it_lacks(tmp_path):
    whole, stages = solved()
    assert names(stages) == ["modes", *2 * ["matrix", "filters", "filters", "filters"]]
    with pytest.raises(KeyboardInterrupt):
        solved(tmp_path, stop=8)  # in the second band of the second split
    resumed, stages = solved(tmp_path)
    assert names(stages) == ["matrix", "filters", "filters"]
    assert np.array_equal(resumed, whole)
    assert solved(tmp_path)[1] == []


def test_a_damaged_checkpoint_is_solved_again(tmp_path):
    whole, _ = solved(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(solved(tmp_path)[0], whole)


@pytest.mark.parametrize(
    "changed",
    [
        {"theory": replace(PLANCK, ee=2 * PLANCK.ee)},
        {"splits": [SPLITS[0], survey(0.04, -30)]},
        {"splits": [SPLITS[0], survey(0.03, 60)]},
        {"splits": [SPLITS[0], survey(0.03, -30, knee=10, slope=-2)]},
        {"splits": [SPLITS[0], survey(0.03, -30, fwhm=210.0)]},
    ],
)
def test_other_inputs_do_not_take_stored_filters(tmp_path, changed):
    before, _ = solved(tmp_path)
    after, _ = solved(tmp_path, **changed)
    assert np.array_equal(after, solved(**changed)[0])
    assert not np.array_equal(after, before)


def test_each_factorisation_is_one_task_for_a_worker(tmp_path):
    serial, _ = solved()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        on_workers, stages = solved(tmp_path, executor=pool)
    assert stages[1:] == [("filters", 2)]
    assert np.abs(on_workers - serial).max() < 1e-5 * np.abs(serial).max()
    assert solved(tmp_path)[1] == []
