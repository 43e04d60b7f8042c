from purecl_nb.app.cli import main
from purecl_nb.disk import resource


def test_notebooks_are_copied_and_edits_kept(tmp_path, capsys):
    assert main(["notebooks", "-o", str(tmp_path)]) == 0
    edited, removed, *_ = copies = sorted((tmp_path / "notebooks").iterdir())
    assert len(copies) == len(list(resource("notebooks").glob("*.ipynb")))
    assert (tmp_path / "docs/survey.md").is_file()
    edited.write_text("mine")
    removed.unlink()
    assert main(["notebooks", "-o", str(tmp_path)]) == 0
    assert edited.read_text() == "mine"
    assert removed.read_bytes() == (resource("notebooks") / removed.name).read_bytes()
    assert capsys.readouterr().out.count("Kept") == 1
