import errno
import fcntl
import itertools
import json
import os
import signal
from pathlib import Path

import pytest

from purecl_nb.app.publish import MANIFEST, publishing, recover


def publish(folder, **files):
    with publishing(folder) as draft:
        (draft / "pages").mkdir()
        for name, text in files.items():
            (draft / "pages" / name).write_text(text)


def texts(folder):
    files = [p for p in folder.rglob("*") if p.is_file() and p.name != MANIFEST]
    return {str(path.relative_to(folder)): path.read_text() for path in files}


@pytest.fixture
def out(tmp_path):
    publish(tmp_path / "out", a="old")
    return tmp_path / "out"


def test_our_files_are_replaced_and_others_kept(out):
    (out / "pages/notes").write_text("mine")
    (out / "empty").mkdir()
    (out / "link").symlink_to("nowhere")
    for _ in range(2):
        publish(out, b="new")
    assert texts(out.parent) == {"out/pages/b": "new", "out/pages/notes": "mine"}
    assert (out / "empty").is_dir() and (out / "link").is_symlink()


def refused(folder, cause, *command, **options):
    with pytest.raises(OSError, match=cause), publishing(folder, *command, **options):
        pytest.fail("the work began")


def test_an_edited_file_stops_the_run_unless_it_is_adopted(out):
    (out / "pages/a").write_text("odd")
    refused(out, "pages/a was changed")
    assert texts(out) == {"pages/a": "odd"}
    with publishing(out, adopted=["pages/a"]) as draft:
        (draft / "b").write_text((out / "pages/a").read_text())
    assert texts(out) == {"b": "odd"} and not (out / "pages").exists()


def test_what_is_not_ours_is_refused_before_any_work(out):
    (out / "mine").write_text("mine")
    refused(out / "pages", "did not write")
    refused(out / "pages/a", "is a file")
    refused(out, "output of purecl-nb report", "survey")
    refused(out, "mine is not a file that", names=["mine"])
    (out / MANIFEST).write_text('{"format_version": 3}')
    refused(out, "later release")
    assert texts(out) == {"pages/a": "old", "mine": "mine"}


def test_a_folder_with_a_version_1_manifest_is_protected_and_reused(tmp_path):
    (weights := tmp_path / "weights.fits").write_text("old")
    manifest = {"format_version": 1, "paths": ["weights.fits", "../outside"]}
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    written = (tmp_path / MANIFEST).stat().st_mtime
    refused(tmp_path, "output of purecl-nb survey", "report")
    os.utime(weights, (written + 1, written + 1))
    refused(tmp_path, "was changed", "survey")
    os.utime(weights, (written - 1, written - 1))
    with publishing(tmp_path, "survey") as draft:
        (draft / "weights.fits").write_text("new")
    assert texts(tmp_path) == {"weights.fits": "new"}


def test_only_a_read_only_folder_of_ours_is_an_obstacle(out, monkeypatch):
    (out / "theirs").mkdir()
    (out / "theirs/notes").write_text("mine")
    (out / "theirs").chmod(0o555)
    before = [path.stat().st_ino for path in (out, out / "theirs")]
    publish(out, a="new")
    assert texts(out) == {"pages/a": "new", "theirs/notes": "mine"}
    # Neither was renamed, so either could be a mount point.
    assert [path.stat().st_ino for path in (out, out / "theirs")] == before
    monkeypatch.setattr(os, "access", lambda path, _: path.name != "pages")  # for root
    refused(out, "pages is read-only")


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_early_failure_changes_nothing(out, error):
    for folder in out, out.with_name("new"):
        with pytest.raises(error), publishing(folder) as draft:
            (draft / "half").touch()
            raise error
    assert texts(out.parent) == {"out/pages/a": "old"}
    assert os.listdir(out.parent) == ["out"]


@pytest.mark.parametrize("late", ["edit", "clash", "pages", "interrupt"])
def test_finished_results_survive_a_late_failure(out, late, monkeypatch):
    rename = Path.rename

    def interrupted(path, target):
        if target == out / "results.json":
            raise KeyboardInterrupt
        return rename(path, target)

    with (
        pytest.raises((OSError, KeyboardInterrupt)) as caught,
        publishing(out) as draft,
    ):
        (draft / "results.json").write_text("finished")
        expected = {"pages/a": "old", "unfinished-1/results.json": "finished"}
        if late in ("edit", "clash"):
            name = "pages/a" if late == "edit" else "results.json"
            (out / name).write_text("mine")
            expected[name] = "mine"
        if late == "pages":
            raise OSError("the pages could not be built")
        monkeypatch.setattr(Path, "rename", interrupted)
    assert texts(out) == expected
    assert caught.value.__notes__ == [f"The finished results are in {out}/unfinished-1"]


def test_results_are_named_even_if_they_cannot_be_moved(out, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space") as caught, publishing(out) as draft:
        (draft / "results.json").write_text("finished")
        monkeypatch.setattr(Path, "rename", full)
    assert caught.value.__notes__ == [f"The finished results are in {draft}"]
    monkeypatch.undo()
    publish(out, a="new")
    assert texts(out) == {"pages/a": "new", "unfinished-1/results.json": "finished"}


NAMES = ["_static/deep/style", "index.html", "results.json", "weights.fits"]


def publish_all(folder, text):
    with publishing(folder) as draft:
        for name in NAMES:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_text(text)


def killed_at(step, work, *arguments):
    """Do some work in a child that dies at one change to the disk. Say if it did."""
    if not (child := os.fork()):
        steps = itertools.count()

        def fatal(change):
            def counted(*args, **kwargs):
                if next(steps) == step:
                    os.kill(os.getpid(), signal.SIGKILL)
                return change(*args, **kwargs)

            return counted

        try:
            for name in "rename", "unlink", "rmdir":
                setattr(os, name, fatal(getattr(os, name)))
            work(*arguments)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


@pytest.mark.parametrize("rerun", [False, True])
def test_a_run_killed_at_any_step_loses_nothing_and_stops_no_other(
    tmp_path, rerun, capsys
):
    old, new = (dict.fromkeys(NAMES, text) for text in ("old", "new"))
    kept = {f"unfinished-1/{name}": "new" for name in NAMES}
    for step in itertools.count():
        folder = tmp_path / str(step)
        if rerun:
            publish_all(folder, "old")
        if not killed_at(step, publish_all, folder, "new"):
            break
        with pytest.raises(KeyboardInterrupt), publishing(folder):
            raise KeyboardInterrupt
        assert texts(folder) in (new, (old if rerun else {}) | kept)
        assert ("unfinished-1" in capsys.readouterr().err) == (texts(folder) != new)
        publish_all(folder, "again")
        assert not list(folder.glob("*purecl-nb-*"))
    assert step > len(NAMES) * (1 + rerun)


def test_a_run_killed_as_it_clears_up_after_another_loses_nothing(tmp_path):
    for step in itertools.count():
        publish_all(folder := tmp_path / str(step), "old")
        assert killed_at(9, publish_all, folder, "new")
        assert (folder / "index.html").read_text() == "new"  # midway in the exchange
        killed = killed_at(step, recover, folder)
        with pytest.raises(KeyboardInterrupt), publishing(folder):
            raise KeyboardInterrupt
        kept = {f"unfinished-1/{name}": "new" for name in NAMES}
        assert texts(folder) == dict.fromkeys(NAMES, "old") | kept
        if not killed:
            break


def test_a_file_edited_after_a_kill_is_not_touched(tmp_path):
    publish_all(tmp_path, "old")
    assert killed_at(9, publish_all, tmp_path, "new")
    (tmp_path / "index.html").write_text("mine")
    refused(tmp_path, "index.html was changed")
    assert (tmp_path / "index.html").read_text() == "mine"


def test_hidden_folders_of_earlier_releases_are_removed_or_named(out, capsys):
    for name in "abcd1234/draft/results.json", "efgh_678/draft/half", "checkpoint/x":
        (path := out / f".purecl-nb-{name}").parent.mkdir(parents=True)
        path.write_text("left")
    (out / "unfinished-1").write_text("mine")
    publish(out, a="new")
    left = dict.fromkeys(
        ["unfinished-2/results.json", ".purecl-nb-checkpoint/x"], "left"
    )
    assert texts(out) == {"pages/a": "new", "unfinished-1": "mine"} | left
    assert f"{out}/unfinished-2" in capsys.readouterr().err


def test_a_second_run_into_a_folder_is_refused_and_the_first_goes_on(out):
    with publishing(out) as draft:
        (draft / "b").write_text("first")
        for _ in range(2):
            refused(out, "another run of purecl-nb is writing")
    assert texts(out) == {"b": "first"}


def test_without_locks_another_run_is_named_and_left_alone(out, monkeypatch, capsys):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with publishing(out) as draft:
        (draft / "b").write_text("slow")
        publish(out, a="quick")
        assert f"{draft.parent} belongs to another run" in capsys.readouterr().err
    assert texts(out) == {"b": "slow"}


def test_a_link_to_the_folder_stays_a_link(out):
    (link := out.with_name("link")).symlink_to(out)
    publish(link, a="new")
    assert link.is_symlink() and texts(out) == {"pages/a": "new"}
