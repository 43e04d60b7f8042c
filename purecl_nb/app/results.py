"""Gather what executed notebooks claim and record, for ``results.json``.

Version 1 of that file has these keys, beside ``format_version``:

table1
    Rows with ``t_over_s`` and ``sigma_alens``, their ``_error``, and ``sigma_r``. The
    front page shows the paper's values beside them, from the claims such as
    ``05.table1.ROW.t_over_s``.
statements
    A list, with ``says``, ``verdict``, ``cause``, ``in_favour``, ``notebook`` and the
    keys of its ``checks``.
claims
    A list of those checks, with ``key``, ``place``, ``statement``, ``says``,
    ``decides``, ``in_favour``, ``paper``, ``paper_text``, ``ours``, ``uncertainty``,
    ``tolerance``, ``reason``, ``verdict``, ``cause``, ``note``, ``notebook`` and
    ``link``. The uncertainty and the cause may be null.
beyond.readings
    Readings of Table I's last three rows, ours first. Each has its ``cut``, ``depth``,
    ``weight`` and ``lmin``, the three forecasts, ``gain_t_over_s`` and
    ``gain_sigma_alens``.
beyond.ordinary_windows
    The two ordinary weights on our own survey, ours first. Each has its name in
    ``window``, its forecast, and ``loss_at_low_ell`` over l = 30 to 110.
beyond.footprints
    The least and the greatest of each gain, over the readings that have our weight and
    lowest band.
beyond.temperature
    The ``edges`` and ``nside``, the fractional errors of the ``bound``, and for each
    kind of weight its errors ``over_bound`` and their ``mean_over_bound``.
executed, commit, versions
    Whether the notebooks were run, and with what. An unknown commit is null.
run_time
    The ``seconds`` in all, and each one's own time in ``notebooks``. These overlap.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from purecl_nb.paper.claims import CLAIM_MIME, RECORD_MIME

_VERDICTS = ("reproduced", "marginal", "differs")


def _displayed(notebook: NotebookNode, mime: str) -> Iterator[tuple[int, Any]]:
    """Yield the cell number and content of each output of one type."""
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", []):
            if mime in output.get("data", {}):
                yield number, output.data[mime]


def collect_claims(notebooks: Mapping[str, NotebookNode]) -> list[dict[str, Any]]:
    """Return every claim, with its notebook's name and a link to its cell."""
    claims: dict[str, dict[str, Any]] = {}
    for name, notebook in notebooks.items():
        for number, row in _displayed(notebook, CLAIM_MIME):
            if row["key"] in claims:
                raise ValueError(
                    f"{name}, cell {number}: {row['key']} is claimed twice"
                )
            link = f"notebooks/{name}.html#cell-{number}"
            claims[row["key"]] = {**row, "notebook": name, "link": link}
    return list(claims.values())


def collect_statements(claims: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Group the claims by what the paper says, so that each statement counts once.

    A statement takes the verdict and the cause of the worst check that decides it.
    """
    checks: dict[str, list[Mapping[str, Any]]] = {}
    for claim in claims:
        checks.setdefault(claim["says"], []).append(claim)
    statements = []
    for says, rows in checks.items():
        deciding = [row for row in rows if row["decides"]] or rows
        worst = max(deciding, key=lambda row: _VERDICTS.index(row["verdict"]))
        taken = {x: worst[x] for x in ("verdict", "cause", "in_favour", "notebook")}
        statements.append({"says": says, **taken, "checks": [x["key"] for x in rows]})
    return statements


def _merge(into: dict[str, Any], new: Mapping[str, Any], path: str) -> None:
    for name, value in new.items():
        if isinstance(value, Mapping) and isinstance(into.setdefault(name, {}), dict):
            _merge(into[name], value, f"{path}{name}.")
        elif into.setdefault(name, value) != value:
            raise ValueError(f"{path}{name} is recorded twice, with different values")


def collect_records(notebooks: Mapping[str, NotebookNode]) -> dict[str, Any]:
    """Return the notebooks' records, merged."""
    records: dict[str, Any] = {}
    for notebook in notebooks.values():
        for _, entry in _displayed(notebook, RECORD_MIME):
            _merge(records, entry, "")
    return records


def write_results(folder: Path, results: Mapping[str, Any]) -> None:
    """Write ``results.json`` as strict JSON."""
    text = json.dumps(results, indent=1, ensure_ascii=False, allow_nan=False)
    (folder / "results.json").write_text(text + "\n", encoding="utf-8")
