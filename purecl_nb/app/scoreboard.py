"""Claims and Table I as Markdown tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from purecl_nb.paper.claims import format_measurement, format_number, markdown_table

_TABLE1_ROWS = {
    "mode_counting": "Mode counting",
    "cap_optimal": "Uniform cap, optimal estimator",
    "cap_counterterms": "Uniform cap, counterterms",
    "realistic_no_mask": "Realistic survey, counterterms",
    "realistic_masked": "Realistic survey with source mask, counterterms",
    "ordinary": r"Ordinary pseudo-$C_\ell$",
}


def _with_detail(text: str, detail: str) -> str:
    return f"{text} <small>{detail}</small>" if detail else text


def _claim_row(claim: Mapping[str, Any]) -> list[str]:
    place, verdict = claim["place"], claim["verdict"]
    cells = [
        f'<a href="{claim["link"]}">{place}</a>' if "link" in claim else place,
        _with_detail(claim["statement"], claim["note"]),
        claim["paper_text"],
        format_measurement(claim["ours"], claim["uncertainty"]),
        _with_detail(claim["tolerance"], claim["reason"]),
        f'<span class="verdict {verdict}">{verdict}</span>',
    ]
    return [" ".join(cell.split()) for cell in cells]


def claims_table(claims: Iterable[Mapping[str, Any]]) -> str:
    """Lay out claims, one to a row. A claim with a ``link`` leads to its cell."""
    header = ["Place", "Claim", "Paper", "Ours", "Tolerance", "Verdict"]
    rows = markdown_table(map(_claim_row, claims), header)
    return f"```{{table}}\n:class: claims\n\n{rows}\n```"


def table1(record: Mapping[str, Any], claims: Iterable[Mapping[str, Any]]) -> str:
    """Lay out the recorded rows of Table I beside the paper's values."""
    paper = {claim["key"]: claim["paper_text"] for claim in claims}
    rows = []
    for name, title in _TABLE1_ROWS.items():
        if ours := record.get(name):
            row = [title]
            for column in ("t_over_s", "sigma_alens"):
                error = ours.get(f"{column}_error")
                error = float(f"{error:.2g}") if error else None
                value = ours.get(column)
                row.append("–" if value is None else format_measurement(value, error))
                row.append(paper.get(f"05.table1.{name}.{column}", "–"))
            rows.append([*row, format_number(ours.get("sigma_r"))])
    lensing = r"$\sigma(A_\mathrm{lens})$"
    header = ["Case", r"$(T/S)_{1\sigma}$", "Paper", lensing, "Paper", r"$\sigma(r)$"]
    return markdown_table(rows, header)
