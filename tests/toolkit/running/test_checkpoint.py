import errno
import os
import shutil
import signal
import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from support.surveys.small import BANDS, THEORY, assert_same_weights, small_survey

import purecl_nb as pcl
from purecl_nb.disk import draft_of
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.running.checkpoint import Checkpoint


def optimise(folder, survey=None, theory=THEORY, **options):
    """Return the weights, and how many sets had to be solved."""
    solved = []

    def count(results, total, desc):
        solved.append(total)
        return results

    weights = pcl.optimize_weights(
        survey or small_survey(),
        theory,
        BANDS,
        checkpoint=folder,
        progress=count,
        **options,
    )
    return weights, sum(solved)


def test_an_interrupted_run_resumes_from_its_finished_bands(tmp_path):
    def interrupt(results, total, desc):
        yield from islice(results, 2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pcl.optimize_weights(
            small_survey(), THEORY, BANDS, checkpoint=tmp_path, progress=interrupt
        )
    (fresh, total), (resumed, solved) = optimise(None), optimise(tmp_path)
    assert solved == total - 2 > 0
    assert_same_weights(resumed, fresh, tolerance=1e-6)
    assert optimise(tmp_path)[1] == 0


def test_a_deleted_folder_is_made_again(tmp_path):
    def deleting(results, total, desc):
        for result in results:
            shutil.rmtree(folder)
            yield result

    folder = tmp_path / "bands"
    with warnings.catch_warnings(action="error"):
        weights = pcl.optimize_weights(
            small_survey(), THEORY, BANDS, checkpoint=folder, progress=deleting
        )
    resumed, solved = optimise(folder)
    assert solved == len(weights.sets) - 1  # the last was saved
    assert_same_weights(weights, resumed, tolerance=1e-6)


def test_a_full_disk_gives_a_warning_and_the_weights(tmp_path, monkeypatch):
    def full(path, **arrays):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(UserWarning, match="cannot be written .No space") as caught:
        weights, _ = optimise(tmp_path)
    assert len({str(x.message) for x in caught}) == 1 and not os.listdir(tmp_path)
    assert_same_weights(weights, optimise(None)[0], tolerance=1e-6)


def test_a_folder_that_cannot_be_made_is_named_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="file/bands cannot be written"):
        store = Checkpoint(tmp_path / "file/bands", "test", 0)
    assert store.load((1,)) is None


def test_a_killed_process_s_draft_is_removed_but_not_a_living_one_s(tmp_path):
    with draft_of(tmp_path / "slow") as draft:
        draft.write_text("whole")
        if not (child := os.fork()):
            try:
                with draft_of(tmp_path / "lost"):
                    os.kill(os.getpid(), signal.SIGKILL)
            finally:
                os._exit(1)
        os.waitpid(child, 0)
        assert len(os.listdir(tmp_path)) == 2
        with draft_of(tmp_path / "quick") as other:
            other.touch()
    assert sorted(os.listdir(tmp_path)) == ["quick", "slow"]


def test_files_from_other_inputs_are_ignored(tmp_path):
    _, total = optimise(tmp_path)
    for change in (
        {"survey": small_survey(fwhm=201.0)},
        {"survey": small_survey().restrict(np.arange(12 * 16**2) % 97 > 0)},
        {"theory": pcl.Theory.fiducial()},
        {"counterterms": False},
        {"tolerance": 0.01},
    ):
        assert optimise(tmp_path, **change)[1] == total


def test_damaged_and_later_files_are_solved_again(tmp_path):
    fresh, _ = optimise(tmp_path)
    cut, flipped, empty, later, *_ = sorted(tmp_path.iterdir())
    cut.write_bytes(cut.read_bytes()[:2000])
    data = bytearray(flipped.read_bytes())
    data[2000] ^= 1
    flipped.write_bytes(data)
    empty.write_bytes(b"")
    with np.load(later) as saved:
        arrays = dict(saved) | {"format_version": 99}
    np.savez(later, **arrays)
    again, solved = optimise(tmp_path)
    assert solved == 4
    assert_same_weights(again, fresh, tolerance=1e-6)


def test_a_file_of_version_1_is_resumed_from(tmp_path):
    (stored,) = (Path(__file__).parents[2] / "stored").glob("weights-*-8-16.npz")
    shutil.copy(stored, tmp_path)
    with np.load(stored) as saved:  # marked, to tell it from a new solve
        np.savez(tmp_path / stored.name, **dict(saved) | {"e": 2 * saved["e"]})
        survey = pcl.Survey.from_pixels(8, np.arange(100), 1.0, pixel_window=False)
        theory = pcl.Theory(np.ones(24), np.ones(24) / 16)
        weights = pcl.optimize_weights(
            survey, theory, pcl.Bands([8, 16]), checkpoint=tmp_path
        )
        assert np.array_equal(weights.at(8).e, 2 * saved["e"])
        assert np.array_equal(weights.at(8).b, saved["b"])


def test_a_usual_car_grid_keeps_the_name_that_its_checkpoints_have():
    assert Car(60, 120, False, 0.0, range(3), range(3)).tiling == (60, 120, False, 0)
