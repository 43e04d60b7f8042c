"""Compare our numbers with the paper's, and hand them to the report.

Each function displays text for the reader and the same content, rounded in the same
way, for the report. nbval compares both, so the report shows only checked numbers.

An entry of ``data/published`` has these fields, and its words are Markdown. The tests
require that each entry with a tolerance is claimed once.

value, quoted
    The paper's number, and optionally how to show it. The value "formula" asks the
    notebook for the result of a printed formula.
says, statement, place
    What the paper says, what this entry checks of it, and where. Both sentences must
    make sense without the notebook. Entries with the same `says` count once on the
    scoreboard, with the verdict and the cause of the worst.
tolerance, reason
    One of ``relative``, ``absolute``, ``factor``, ``at_most``, ``at_least`` or
    ``range``, and why. An entry with none is only to be looked up.
decides
    If false, the check is shown but not counted.
higher_is_in_favour
    Whether a larger number than the paper's strengthens its case.
retired
    If true, it need not be claimed, and is kept for copies of a released notebook.
"""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from IPython.display import display

from purecl_nb.disk import resource

CLAIM_MIME = "application/vnd.purecl-nb.claim.v1+json"
RECORD_MIME = "application/vnd.purecl-nb.record.v1+json"
CAUSES = (
    "disagreement",  # we follow the paper and get another number
    "stand-in",  # it depends on the paper's hit map, which we do not have
    "unstated",  # it depends on a choice that the paper does not state
    "unexplained",
    "numerics",  # ours, or our pixels
    "misprint",  # a printed formula or entry is wrong; these are counted apart
)


def _entry(key: str) -> dict[str, Any]:
    """Return the fields of a published entry, with those its parent tables give it."""
    number, *names = key.split(".")
    files = sorted((resource("data") / "published").glob(f"{number}_*.toml"))
    if len(files) != 1 or not names:
        raise ValueError(f"{key!r} is not NN.name for a file data/published/NN_*.toml")
    node = tomllib.loads(files[0].read_text(encoding="utf-8"))
    fields: dict[str, Any] = {}
    for name in names:
        if not isinstance(node.get(name), dict):
            raise ValueError(f"{files[0].name} has no entry {'.'.join(names)!r}")
        node = node[name]
        fields |= node
    if "value" not in node:
        raise ValueError(f"the published entry {key!r} has no value")
    return fields


def published(key: str) -> Any:
    """Return the paper's value for ``"NN.name"``, from ``data/published/NN_*.toml``."""
    return _entry(key)["value"]


def _interval(value: Any, tolerance: Mapping[str, Any]) -> tuple[float, float, str]:
    """Return the lowest and highest values that agree, and the tolerance in words."""
    match list(tolerance.items()):
        case [("relative", x)]:
            return value - x * abs(value), value + x * abs(value), f"±{100 * x:g}%"
        case [("absolute", x)]:
            return value - x, value + x, f"±{x:g}"
        case [("factor", x)]:
            low, high = sorted([value / x, value * x])
            return low, high, f"a factor of {x:g}"
        case [("at_most", x)]:
            return -math.inf, x, f"at most {x:g}"
        case [("at_least", x)]:
            return x, math.inf, f"at least {x:g}"
        case [("range", [low, high])]:
            return low, high, f"{low:g} to {high:g}"
    raise ValueError(
        "a tolerance is one of relative, absolute, factor, at_most, at_least or range, "
        f"not {dict(tolerance)}"
    )


def _verdict(ours: float, uncertainty: float, low: float, high: float) -> str:
    excess = max(low - ours, ours - high)
    if excess <= 1e-12 * abs(ours):  # the ends belong to the interval
        return "reproduced"
    return "marginal" if excess <= 2 * uncertainty else "differs"


def _rounded(value: Any, digits: int) -> Any:
    """Round the numbers in nested containers, and return plain JSON types."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _rounded(item, digits) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item, digits) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if not math.isfinite(value):
        raise ValueError(f"a result must be finite, not {value}")
    return float(f"{value:z.{digits}g}")


def format_number(value: Any, digits: int = 3) -> str:
    """Write a float to `digits` significant digits, None as a dash, the rest as is."""
    if value is None:
        return "–"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    return f"{float(f'{float(value):.{digits}g}'):z.{max(digits, 6)}g}"


def _decimals(uncertainty: float) -> int:
    """Return the decimal place of an uncertainty's only significant digit."""
    return -int(f"{uncertainty:.0e}".partition("e")[2])


def format_measurement(value: float, uncertainty: float | None) -> str:
    """Write ``value ± uncertainty``, ending on the same digit, with unbreakable spaces.

    A value with no uncertainty is written as it is given.
    """
    if not uncertainty:
        return f"{value:.12g}"
    place, power = _decimals(uncertainty), int(f"{value:e}".partition("e")[2])
    power = power if power < -4 else 0
    digits = max(place + power, 0)
    text = "\u00a0±\u00a0".join(
        f"{round(x, place) / 10**power:z.{digits}f}" for x in (value, uncertainty)
    )
    return f"({text})e{power:03}" if power else text


def claim(
    key: str,
    ours: float,
    uncertainty: float | None = None,
    *,
    note: str = "",
    cause: str | None = None,
    printed: float | None = None,
    digits: int = 3,
    decimals: int | None = None,
    show: bool = True,
) -> None:
    """Judge our value against the paper's, and put it on the scoreboard.

    Parameters
    ----------
    key
        ``"NN.name"``: the entry ``name`` of ``data/published/NN_*.toml``.
    ours, uncertainty
        Our value and, for a Monte Carlo figure, its standard error.
    note
        What we found. A claim that is not reproduced needs one.
    cause
        Why it is not reproduced: one of `CAUSES`. It is dropped if it is reproduced.
    printed
        What the paper's formula gives, for an entry whose value is "formula".
    digits
        Significant digits of `ours` that are shown and stored. With an uncertainty,
        both numbers end on its first digit instead.
    decimals
        The last decimal place to show, for a residual that is mostly round-off.
    show
        If false, the claim appears on the scoreboard only.

    Notes
    -----
    The verdict is "reproduced" inside the tolerance, "marginal" outside it by no more
    than twice the uncertainty, and "differs" beyond that. It is taken before any
    rounding.
    """
    entry = _entry(key)
    if missing := {"place", "statement", "tolerance", "reason"} - set(entry):
        raise ValueError(f"the entry {key!r} lacks {', '.join(sorted(missing))}")
    if cause not in (None, *CAUSES):
        raise ValueError(f"the cause must be one of {CAUSES}, not {cause!r}")
    if (entry["value"] == "formula") != (printed is not None):
        raise ValueError(
            f'{key!r} takes printed= if and only if its value is "formula"'
        )
    paper = entry["value"] if printed is None else _rounded(printed, digits)
    exact = paper if printed is None else printed
    low, high, tolerance = _interval(exact, entry["tolerance"])
    verdict = _verdict(ours, uncertainty or 0.0, low, high)
    if rounded_error := _rounded(uncertainty, 1):
        decimals, digits = _decimals(rounded_error), 12
    shown = _rounded(ours if decimals is None else round(float(ours), decimals), digits)
    row = {
        "key": key,
        "place": entry["place"],
        "statement": entry["statement"],
        "says": entry.get("says", entry["statement"]),
        "decides": entry.get("decides", True),
        "in_favour": bool(entry.get("higher_is_in_favour") and ours > exact),
        "paper": paper,
        "paper_text": entry.get("quoted") or format_number(paper, 6),
        "ours": shown,
        "uncertainty": rounded_error,
        "tolerance": tolerance,
        "reason": entry["reason"],
        "verdict": verdict,
        "cause": None if verdict == "reproduced" else cause,
        "note": note,
    }
    line = (
        f"[{': '.join(filter(None, [verdict, row['cause']]))}] "
        f"{row['place']}: {row['statement']} | "
        f"paper {row['paper_text']}, ours {format_measurement(shown, rounded_error)} "
        f"(tolerance: {tolerance}) {note}"
    )
    display({"text/plain": line.rstrip() if show else "", CLAIM_MIME: row}, raw=True)


def record(name: str, value: Mapping[str, Any], *, digits: int = 3) -> None:
    """Merge nested dicts of numbers, rounded, into ``results.json`` under `name`."""
    line = f"Recorded in results.json under {name}: {', '.join(value)}"
    entry = {name: _rounded(value, digits)}
    display({"text/plain": line, RECORD_MIME: entry}, raw=True)


def _escaped(cell: str) -> str:
    """Keep a bar from ending the cell, and a name such as _lf_ from becoming italic."""
    code_or_maths = r"(`[^`]*`|\$[^$]*\$)"
    opening_underscores = r"(?<![\w\\])(_+)"
    return re.sub(
        f"{code_or_maths}|{opening_underscores}",
        lambda found: found[1] or r"\_" * len(found[2]),
        cell.replace("|", r"\|"),
    )


def markdown_table(rows: Iterable[Sequence[str]], header: Sequence[str]) -> str:
    """Lay out rows of text as a Markdown table with aligned columns."""
    lines = [[_escaped(cell) for cell in row] for row in (header, *rows)]
    if any(len(line) != len(header) for line in lines):
        raise ValueError(f"every row needs {len(header)} cells, like the header")
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in lines)


def table(
    rows: Iterable[Iterable[Any]], header: Sequence[str], *, digits: int = 3
) -> None:
    """Display a table. Floats are rounded; text may hold Markdown and ``$maths$``."""
    cells = [[format_number(cell, digits) for cell in row] for row in rows]
    text = markdown_table(cells, header)
    display({"text/plain": text, "text/markdown": text}, raw=True)
