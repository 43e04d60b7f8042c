"""nbval forgives a last digit, and nothing more."""

import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from support.outputs.nbval_numbers import differences, fewest_digits
from support.outputs.printed_numbers import json_differences, text_differences

from purecl_nb.app.refresh import run_and_store
from purecl_nb.paper import claims

CONFIG = Path(__file__).parents[1] / "pyproject.toml"


@pytest.mark.parametrize(
    "stored, fresh",
    [
        ("T/S is 0.00492.", "T/S is 0.00493."),
        ("0.096", "0.0959"),
        ("9.99 uK", "10 uK"),
        ("9.99e-05", "0.0001"),
        ("9e-03", "1e-02"),
        ("-0.00", "0.01"),
        ("0.60+0.00j", "0.60-0.00j"),
        ("[1.   0.  ]", "[ 0.99 -0.01]"),
        ("0.0051 ± 0.0001", "0.00507 ± 0.00009"),
        ("(9.9 ± 0.2)e-06", "(1.00 ± 0.02)e-05"),
        ("350 ± 20", "360 ± 30"),
        ("0.00351 +- 2e-05", "0.0035 +- 3e-05"),
        ("finish, in 200 steps.", "finish, in 300 steps."),
        ("Steps: 59 with one,\nand 20", "Steps: 64 with one,\nand 21"),
        ("After 9 steps it is 2e-05.", "After 10 steps it is 5e-05."),
    ],
)
def test_rounding_is_forgiven(stored, fresh):
    assert list(text_differences(stored, fresh)) == []
    assert list(text_differences(fresh, stored)) == []


@pytest.mark.parametrize(
    "stored, fresh",
    [
        ("0.00249", "0.00251"),
        ("0.1", "0.103"),
        ("1", "1.03"),
        ("0.01", "-0.01"),
        ("1.2e-05", "1.2e-06"),
        ("0.5", "nan"),
        ("0.561 ± 0.03", "0.565 ± 0.03"),
        ("0.35 ± 0.01", "0.35 ± 0.03"),
        ("1848 pixels", "1849 pixels"),
        ("Warnings: 0", "Warnings: 1"),
        ("| 10–30 | 0.5 |", "| 10–31 | 0.5 |"),
        ("f090", "f091"),
        ("Converged: True", "Converged: False"),
        ("one line", "one line\nand another"),
        ("in 200 steps", "in 400 steps"),
        ("59 steps", "80 steps"),
        ("9 steps at 20 µK-arcmin", "9 steps at 21 µK-arcmin"),
        ("9 steps give 0.500", "9 steps give 0.515"),
    ],
)
def test_a_change_is_found(stored, fresh):
    assert len(list(text_differences(stored, fresh))) == 1
    assert len(list(text_differences(fresh, stored))) == 1


@pytest.mark.parametrize(
    "stored, fresh, agree",
    [
        ([0.1, 0.367], [0.0999, 0.367], True),
        ([0.1, 0.367], [0.11, 0.367], False),
        ([24700.0, 2.48], [24800.0, 2.48], True),
        ([24700.0, 2.48], [24900.0, 2.48], False),
        ([1.0, 1.02], [2.0, 1.02], False),
        (["0.06", "12.61"], ["0.07", "12.61"], True),
        ([8, 16], [8, 17], False),
    ],
)
def test_a_column_shows_how_many_digits_its_numbers_have(stored, fresh, agree):
    def table(column):
        rows = [["a", claims.format_number(x)] for x in column]
        return claims.markdown_table(rows, ["name", "x"])

    assert (not list(text_differences(table(stored), table(fresh)))) == agree


@pytest.mark.parametrize(
    "stored, fresh, agree",
    [
        (0.096, 0.0961, True),
        (0.096, 0.097, False),
        (0.1, 0.0999, True),
        (0.1, 0.11, False),
        (349.0, 350.0, True),
        (5.0, 6.0, False),
        (256, 257, False),
        ([1.0], [1.0, 1.0], False),
        ({"a": 1.0}, {"b": 1.0}, False),
    ],
)
def test_records_have_three_digits(stored, fresh, agree):
    assert (not list(json_differences({"x": [stored]}, {"x": [fresh]}, 3))) == agree


@pytest.fixture
def claims_agree(monkeypatch):
    """Make a claim twice, and compare all that it displays."""
    shown = []
    monkeypatch.setattr(claims, "display", lambda data, raw: shown.append(data))

    def agree(key, stored, fresh, digits=3):
        for numbers in (stored, fresh):
            claims.claim(key, *numbers, digits=digits)
        old, new = shown[-2:]
        return not any(list(differences(x, old[x], new[x], digits)) for x in old)

    return agree


def test_claims_agree_across_every_rounding_boundary(claims_agree):
    key = "01.even_weight"  # these values all lie outside its tolerance
    for value in np.outer([1e-7, 1e-3, 1, 100], [1.005, 3.495, 9.595, 9.995]).flat:
        below, above = value * (1 - 1e-6), value * (1 + 1e-6)
        assert claims_agree(key, [below], [above])
        assert not claims_agree(key, [below], [1.03 * value])
        error = 0.95 * 10 ** np.floor(np.log10(value) - 2)
        assert claims_agree(key, [below, 0.999 * error], [above, 1.001 * error])
        assert not claims_agree(key, [value, error], [1.03 * value, error])


def test_a_claim_on_steps_has_more_room(claims_agree):
    assert claims_agree("03.steps.fiducial", [110.0], [130.0], digits=2)
    assert not claims_agree("03.steps.fiducial", [110.0], [160.0], digits=2)


def test_a_cell_says_how_it_rounds():
    sources = ["claim(key, x)", "claim(key, x, digits=2)", "claim(key, x.round(4))"]
    assert [fewest_digits(source) for source in sources] == [3, 2, 1]


def test_nbval_passes_a_last_digit_and_fails_more(tmp_path):
    cells = [
        'print(f"error {x:.3g}")',
        'table([["a", x]], ["name", "error"])',
        'record("error", {"a": x})',
        'claim("01.even_weight", x)',
    ]
    start = "from purecl_nb.paper.claims import claim, record, table\nx = 0.0960"
    source = tmp_path / "90_tiny.py"
    source.write_text("".join(f"# %%\n{x}\n\n" for x in [start, *cells * 2, cells[0]]))
    run_and_store(source)
    notebook = nbformat.read(source.with_suffix(".ipynb"), 4)
    for cell, x in zip(notebook.cells[1:], 4 * [0.0961] + 4 * [0.0989], strict=False):
        cell.source = f"x = {x}\n{cell.source}"
    notebook.cells[-1].source = 'print("bias 0.096")'
    nbformat.write(notebook, source.with_suffix(".ipynb"))

    command = [sys.executable, "-m", "pytest", "-c", CONFIG, "-p", "no:cacheprovider"]
    run = subprocess.run([*command, tmp_path], capture_output=True, text=True)
    assert ".....FFFFF" in run.stdout
    for kind in ("stdout", "text/markdown", "error: a", "01.even_weight, ours"):
        assert f"{kind}: 0.096 became 0.0989" in run.stdout
    assert "the text changed" in run.stdout
