"""The scoreboard's page, and claims and Table I as Markdown tables."""

import html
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
    "unexplained": (
        "Unexplained",
        "We tried the causes that we could think of, and none closes the gap.",
    ),
    "numerics": (
        "Our pixels or numerics",
        "The gap is ours, and closes in a finer calculation.",
    ),
    "misprint": (
        "Misprints",
        "Each entry gives what is printed, and ours is the corrected value. None "
        "changes a conclusion of the paper.",
    ),
    None: ("No cause given", "The notebook does not say why these differ."),
}

_SCOREBOARD = """# Scoreboard

{tally}

Each statement of the paper counts once, however many checks lie under it, and is
reproduced only if they all pass. A check is *marginal* if it misses its tolerance by at
most twice our uncertainty. Verdicts are taken before the numbers are rounded. A check
marked *not counted* is shown for information, and says why. Each place in the paper
links to the cell that computes our value."""

_MISSES = {
    "stand-in": "put {} down to a hit map that we do not have",
    "unstated": "put {} down to choices that the paper does not state",
    "numerics": "put {} down to our pixels",
    "unexplained": "cannot explain {}",
    None: "give no cause for {}",
}


def tally(statements: Sequence[Mapping[str, Any]]) -> str:
    """Say how many of the paper's statements hold, with the misprints kept apart."""
    tested = [x for x in statements if x["cause"] != "misprint"]
    missed = [x for x in tested if x["verdict"] != "reproduced"]
    text = f"We reproduce **{len(tested) - len(missed)} of the {len(tested)} statements"
    text += "** that we test."
    causes = Counter(x["cause"] for x in missed)
    if rest := [words.format(causes[x]) for x, words in _MISSES.items() if causes[x]]:
        listed = filter(None, [", ".join(rest[:-1]), rest[-1]])
        text += f" Of the rest, we {' and '.join(listed)}."
    if real := [x for x in missed if x["cause"] == "disagreement"]:
        favourable = sum(x["in_favour"] for x in real)
        text += (
            f" We disagree with {len(real)}, and our number is in the paper's favour"
        )
        text += f" in {favourable}." if favourable < len(real) else "."
    return f"{text} We also list {len(statements) - len(tested)} misprints."


def _with_detail(text: str, detail: str) -> str:
    return f"{text} <small>{detail}</small>" if detail else text


def _badge(verdict: str) -> str:
    return f'<span class="verdict {verdict}">{verdict}</span>'


def _claim_row(claim: Mapping[str, Any]) -> list[str]:
    place = claim["place"]
    remarks = [claim["cause"], None if claim["decides"] else "not counted"]
    cells = [
        f'<a href="{claim["link"]}">{place}</a>' if "link" in claim else place,
        _with_detail(claim["statement"], claim["note"]),
        claim["paper_text"],
        format_measurement(claim["ours"], claim["uncertainty"]),
        _with_detail(claim["tolerance"], claim["reason"]),
        _with_detail(_badge(claim["verdict"]), ", ".join(filter(None, remarks))),
    ]
    return [cell.replace("\n", " ") for cell in cells]


def claims_table(claims: Iterable[Mapping[str, Any]]) -> str:
    """Lay out claims, one to a row. A claim with a ``link`` leads to its cell."""
    header = ["Place", "Check", "Paper", "Ours", "Tolerance", "Verdict"]
    rows = markdown_table(map(_claim_row, claims), header)
    return f"```{{table}}\n:class: claims\n\n{rows}\n```"


def scoreboard_page(
    statements: Sequence[Mapping[str, Any]],
    claims: Sequence[Mapping[str, Any]],
    titles: Mapping[str, str],
) -> str:
    """Return every statement, by cause and then by notebook, with its checks under it.

    `titles` names the notebooks.
    """

    def entry(statement: Mapping[str, Any]) -> str:
        checks = [claim for claim in claims if claim["key"] in statement["checks"]]
        state = "" if statement["verdict"] == "reproduced" else " open"
        summary = f"{_badge(statement['verdict'])} {html.escape(statement['says'])}"
        opening = f'<details class="statement"{state}><summary>{summary}</summary>'
        return f"{opening}\n\n{claims_table(checks)}\n\n</details>"

    held = [x for x in statements if x["verdict"] == "reproduced"]
    parts = [_SCOREBOARD.format(tally=tally(statements))]
    for cause, (title, meaning) in _CAUSES.items():
        if rows := [x for x in statements if x not in held and x["cause"] == cause]:
            parts += [f"## {title} ({len(rows)})", meaning, *map(entry, rows)]
    parts += [f"## Reproduced ({len(held)})", "Open a statement to see its checks."]
    for name, title in titles.items():
        if rows := [x for x in held if x["notebook"] == name]:
            parts += [f"### {title}", *map(entry, rows)]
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
    header = ["Case", "$T/S$", "Paper", lensing, "Paper", r"$\sigma(r)$"]
    return f"```{{table}}\n:class: table1\n\n{markdown_table(rows, header)}\n```"
