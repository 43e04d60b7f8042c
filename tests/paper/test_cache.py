import functools
import os
import runpy
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from purecl_nb.paper import cache

MODULE = """
from purecl_nb.paper.cache import cached
calls = []
@cached
def echo(x, scale=1, executor=None):
    calls.append(x)
    return x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a cached function afresh, from a small stand-in for the package."""
    for name in ("core/a.py", "any/a.py", "paper/plots.py", "data/spectra.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    (tmp_path / "a.py").touch()
    (tmp_path / "module.py").write_text(MODULE)
    monkeypatch.setenv("PURECL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "resource", tmp_path.joinpath)
    return lambda: SimpleNamespace(**runpy.run_path(str(tmp_path / "module.py")))


class Holder:
    def __init__(self, array):
        self.array = array

    @functools.cached_property
    def total(self):
        return self.array.sum()


def test_equal_calls_share_a_result(load):
    holder = Holder(np.arange(3))
    load().echo(holder)
    assert holder.total == 3
    later = load()
    assert later.echo(scale=1, x=holder, executor=object()).array.tolist() == [0, 1, 2]
    assert later.calls == []


def test_different_arguments_do_not(load):
    big = np.zeros(5000)
    changed = np.where(np.arange(5000) == 2500, 1e-300, 0)
    values = [1, 1.0, "1", None, [1, [2]], [[1], 2], {"a": 1}, {"b": 1}, big, changed]
    values += [big.reshape(2, -1), big.astype(int), Holder(big), Holder(changed)]
    module = load()
    for value in values:
        module.echo(value)
    assert len(module.calls) == len(values)


@pytest.mark.parametrize(
    "name, calls",
    [
        ("core/a.py", 1),
        ("any/a.py", 1),
        ("a.py", 1),
        ("data/spectra.txt", 1),
        ("module.py", 1),
        ("paper/plots.py", 0),
    ],
)
def test_changed_code_or_data_is_recomputed(load, tmp_path, name, calls):
    load().echo(1)
    (tmp_path / name).write_text((tmp_path / name).read_text() + "# changed")
    (later := load()).echo(1)
    assert len(later.calls) == calls


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-5], lambda b: b.replace(b"ok", b"no")]
)
def test_a_damaged_entry_is_recomputed_and_mended(load, tmp_path, damage):
    module = load()
    module.echo("ok")
    (entry,) = (tmp_path / "cache").glob("*.pickle")
    entry.write_bytes(damage(entry.read_bytes()))
    assert module.echo("ok") == module.echo("ok") == "ok"
    assert len(module.calls) == 2


def test_an_unwritable_cache_loses_no_result(load, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.warns(UserWarning, match="not cached"):
        assert load().echo(5) == 5


def test_the_cache_is_made_private(load, tmp_path):
    (folder := tmp_path / "cache").mkdir()
    folder.chmod(0o777)
    load().echo(1)
    assert {x.stat().st_mode & 0o077 for x in [folder, *folder.iterdir()]} == {0}


@pytest.mark.parametrize("flaw", ["writable", "link"])
def test_an_entry_that_others_could_have_written_is_not_loaded(load, tmp_path, flaw):
    (module := load()).echo(1)
    (entry,) = (tmp_path / "cache").glob("*.pickle")
    if flaw == "link":
        entry.symlink_to(entry.rename(tmp_path / "elsewhere"))
    else:
        entry.chmod(0o620)
    assert module.echo(1) == module.echo(1) == 1 and len(module.calls) == 2


@pytest.mark.parametrize("flaw", ["shared", "theirs"])
def test_a_folder_that_others_can_write_to_is_not_used(
    load, tmp_path, monkeypatch, flaw
):
    (module := load()).echo(1)
    if flaw == "shared":
        (tmp_path / "cache/notes.txt").touch()
        (tmp_path / "cache").chmod(0o777)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="another user can write"):
        assert module.echo(1) == 1 and len(module.calls) == 2


def test_callers_side_by_side_compute_once(load):
    module = load()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(module.echo, [7] * 4)) == [7] * 4
    assert module.calls == [7]


def test_what_cannot_be_keyed_is_refused(load):
    with pytest.raises(TypeError, match="function"):
        load().echo(lambda: 0)
    with pytest.raises(ValueError, match="module-level"):
        cache.cached(lambda: 0)
