import pytest

from purecl_nb import disk as resources


@pytest.mark.parametrize("place", ["data", "purecl_nb/data"])
def test_found_in_a_checkout_and_in_a_wheel(place, tmp_path, monkeypatch):
    module = tmp_path / "purecl_nb" / "disk.py"
    monkeypatch.setattr(resources, "__file__", str(module))
    (tmp_path / place).mkdir(parents=True)
    assert resources.resource("data").samefile(tmp_path / place)
    with pytest.raises(OSError, match="'notebooks' is missing"):
        resources.resource("notebooks")
