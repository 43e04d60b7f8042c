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


def test_a_file_of_theirs_is_not_overwritten(out):
    (out / "pages/b").write_text("mine")
    with pytest.raises(FileExistsError, match="not ours"):
        publish(out, b="new")
    assert texts(out) == {"pages/a": "old", "pages/b": "mine"}


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failure_changes_nothing(out, error):
    with pytest.raises(error), publishing(out) as draft:
        (draft / "half").touch()
        raise error
    assert texts(out.parent) == {"out/pages/a": "old"}


def test_an_interrupt_between_the_renames_is_undone(out, monkeypatch):
    rename = Path.rename

    def interrupted(path, target):
        if path.name == "draft":
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(out, a="new")
    assert texts(out.parent) == {"out/pages/a": "old"}


def test_what_is_not_ours_is_refused_before_any_work(out, monkeypatch):
    monkeypatch.chdir(out)
    for folder, cause in [
        ("pages", "did not write"),
        ("pages/a", "is a file"),
        (".", "working directory"),
    ]:
        with (
            pytest.raises((OSError, ValueError), match=cause),
            publishing(Path(folder)),
        ):
            pytest.fail("the work began")
    assert texts(out) == {"pages/a": "old"}


def test_a_link_to_the_folder_stays_a_link(out):
    (link := out.with_name("link")).symlink_to(out)
    publish(link, a="new")
    assert link.is_symlink() and texts(out) == {"pages/a": "new"}
