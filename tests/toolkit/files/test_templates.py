"""Templates of file names, held against `str.format`."""

from pathlib import Path

import pytest

from purecl_nb.toolkit.files.templates import paired_files


@pytest.mark.parametrize(
    ("template", "seeds"),
    [
        ("sims//{pure_type}_{id_sim:04d}.fits", [0, 7, 12345]),
        ("./sims/{pure_type}_{id_sim:04}.fits", [9, 10]),
        ("run[1]/{id_sim}/{pure_type!s}_{id_sim:_>6}.fits", [3, 1000]),
        ("{{a}}/v2{id_sim}90{pure_type[4]}.fits", [1, 500]),
        ("{pure_type:>7}{id_sim:05.1f}.fits", [2, 40]),
        ("{pure_type}{id_sim:x}.fits", list(range(17))),
    ],
)
def test_every_seed_is_found(template, seeds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [Path(template.format(pure_type="pureB", id_sim=x)) for x in seeds]
    for path in [*paths, Path(template.format(pure_type="pureE", id_sim=99))]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    found = paired_files(f"in/{template}", template, "pureB")
    assert found == [(str("in" / path), str(path)) for path in paths]


def test_a_format_that_python_refuses_is_named():
    with pytest.raises(ValueError, match="id_sim:s.*Unknown format code"):
        paired_files("a", "{pure_type}{id_sim:s}", "pureE")
