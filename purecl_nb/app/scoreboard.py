"""The scoreboard's page, and claims and Table I as Markdown tables."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from purecl_nb.paper.claims import format_measurement, format_number, markdown_table

_TABLE1_ROWS = {
    "mode_counting": "Mode counting",
    "cap_optimal": "Uniform cap, optimal estimator",
    "cap_counterterms": "Uniform cap, counterterms",
    "realistic_no_mask": "Realistic survey, counterterms",
    "realistic_masked": "The same, with a source mask",
    "ordinary": r"The same, ordinary pseudo-$C_\ell$",
}

_CAUSES = {
    "disagreement": (
        "Real disagreements",
        "We follow the paper's description and get another number.",
    ),
    "stand-in": (
        "Our stand-in survey",
        "These depend on the paper's hit map, which we do not have. That is the "
        "likeliest cause, and without the map it cannot be proved.",
    ),
    "unstated": (
        "Choices that the paper does not state",
        "We had to guess a setting, and the number moves with the guess.",
    ),
    "numerics": (
        "Our pixels or numerics",
        "The gap is ours, and closes in a finer calculation.",
    ),
    "misprint": (
        "Misprints",
        "A printed formula or entry is wrong. Ours is the corrected value.",
    ),
    None: ("No cause given", "The notebook does not say why these differ."),
}

_SCOREBOARD = """# Scoreboard

Of the paper's {total} quantitative claims, **{reproduced} are reproduced**, {marginal}
miss the tolerance by at most twice our uncertainty (*marginal*), and {differs} differ.
Those that are not reproduced come first, grouped by their cause. Each place in the
paper links to the cell that computes our value."""


def _with_detail(text: str, detail: str) -> str:
    return f"{text} <small>{detail}</small>" if detail else text


def _claim_row(claim: Mapping[str, Any]) -> list[str]:
    place, verdict = claim["place"], claim["verdict"]
    badge = f'<span class="verdict {verdict}">{verdict}</span>'
    cells = [
        f'<a href="{claim["link"]}">{place}</a>' if "link" in claim else place,
        _with_detail(claim["statement"], claim["note"]),
        claim["paper_text"],
        format_measurement(claim["ours"], claim["uncertainty"]),
        _with_detail(claim["tolerance"], claim["reason"]),
        _with_detail(badge, claim.get("cause") or ""),
    ]
    return [cell.replace("\n", " ") for cell in cells]


def claims_table(claims: Iterable[Mapping[str, Any]]) -> str:
    """Lay out claims, one to a row. A claim with a ``link`` leads to its cell."""
    header = ["Place", "Claim", "Paper", "Ours", "Tolerance", "Verdict"]
    rows = markdown_table(map(_claim_row, claims), header)
    return f"```{{table}}\n:class: claims\n\n{rows}\n```"


def scoreboard_page(
    claims: Sequence[Mapping[str, Any]], titles: Mapping[str, str]
) -> str:
    """Return every claim, by cause and then by notebook. `titles` names the latter."""
    counts = Counter(claim["verdict"] for claim in claims)
    counts["total"] = len(claims)
    missed = [claim for claim in claims if claim["verdict"] != "reproduced"]
    parts = [_SCOREBOARD.format_map(counts)]
    for cause, (title, meaning) in _CAUSES.items():
        if rows := [claim for claim in missed if claim.get("cause") == cause]:
            parts += [f"## {title} ({len(rows)})", meaning, claims_table(rows)]
    parts.append(f"## Reproduced ({counts['reproduced']})")
    for name, title in titles.items():
        if rows := [x for x in claims if x["notebook"] == name and x not in missed]:
            parts += [f"### {title}", claims_table(rows)]
    return "\n\n".join(parts) + "\n"


def table1(record: Mapping[str, Any], claims: Iterable[Mapping[str, Any]]) -> str:
    """Lay out the recorded rows of Table I beside the paper's values."""
    scored = {claim["key"]: claim for claim in claims}
    rows = []
    for name, title in _TABLE1_ROWS.items():
        if ours := record.get(name):
            row = [title]
            for column in ("t_over_s", "sigma_alens"):
                value, error = ours.get(column), ours.get(f"{column}_error")
                if claim := scored.get(f"05.table1.{name}.{column}"):
                    value, error = claim["ours"], claim["uncertainty"]
                row.append("–" if value is None else format_measurement(value, error))
                row.append(claim["paper_text"] if claim else "–")
            rows.append([*row, format_number(ours.get("sigma_r"))])
    lensing = r"$\sigma(A_\mathrm{lens})$"
    header = ["Case", r"$(T/S)_{1\sigma}$", "Paper", lensing, "Paper", r"$\sigma(r)$"]
    return markdown_table(rows, header)
