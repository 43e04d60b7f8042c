import json
import os
from pathlib import Path

import pytest

from purecl_nb.app.publish import MANIFEST, publishing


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
        if late in ("edit", "clash"):
            (out / ("pages/a" if late == "edit" else "results.json")).write_text("mine")
        before = texts(out)
        if late == "pages":
            raise OSError("the pages could not be built")
        monkeypatch.setattr(Path, "rename", interrupted)
    assert texts(out) == before and "finished" in before.values()
    assert caught.value.__notes__ == [f"The finished results are in {draft}"]


def test_a_link_to_the_folder_stays_a_link(out):
    (link := out.with_name("link")).symlink_to(out)
    publish(link, a="new")
    assert link.is_symlink() and texts(out) == {"pages/a": "new"}
