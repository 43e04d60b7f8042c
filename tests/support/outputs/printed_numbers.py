"""Compare two printed outputs, and forgive what another machine may round otherwise.

The words must match, and a number may differ by one in its last digit. The work is in
finding that digit, since ``%g`` and JSON write 0.0960 as 0.096. Each function yields a
sentence for every difference that is not forgiven.

A whole number is taken for a count, and may not differ, unless it is a claim's value or
stands in a table's column of fractions. In an output that has the word "steps" it may
differ by 20%, and a residual such as 2e-05 by a factor of 3. The benchmark
``planted.py`` checks that an error of 3% is still caught.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

STEP_SHARE = Decimal("0.2")  # by which a count of the solver's steps may differ
RESIDUAL_FACTOR = 3  # by which its residual after some step may differ

NUMBER = re.compile(r"([-+]?(?<![A-Za-z_\d])\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
STEPS = re.compile(r"\bsteps\b", re.IGNORECASE)
PLUS_MINUS = ("±", "+-")
COMPUTED_FIELDS = ("ours", "uncertainty", "note", "paper", "paper_text")  # of a claim


@dataclass(frozen=True)
class Pair:
    """A number as it is stored and as it is now, with the words on either side."""

    stored: str
    fresh: str
    before: str = ""
    after: str = ""

    @property
    def values(self) -> list[Decimal]:
        return [Decimal(self.stored), Decimal(self.fresh)]

    @property
    def whole(self) -> bool:
        return all(x.lstrip("+-").isdigit() for x in (self.stored, self.fresh))

    @property
    def places(self) -> list[int]:
        """The power of ten of each last digit. The zeros that end 300 are no digits."""
        values = [x.normalize() for x in self.values] if self.whole else self.values
        return [int(x.as_tuple().exponent) for x in values]

    @property
    def digits(self) -> int:
        """The most significant digits that either shows."""
        pairs = zip(self.values, self.places, strict=True)
        return max(x.adjusted() - place + 1 for x, place in pairs)

    def place_of_digit(self, digit: int) -> int:
        """Return the power of ten of a significant digit, which zero does not have."""
        if not all(self.values):
            return min(self.places)
        return min(x.adjusted() for x in self.values) - digit + 1

    def within(self, allowance: Decimal) -> bool:
        stored, fresh = self.values
        return abs(stored - fresh) <= allowance


def text_differences(stored: str, fresh: str, *, steps: bool = False) -> Iterator[str]:
    """Compare two texts. They are about the solver if they say "steps", or `steps`."""
    stored_lines, fresh_lines = _lines(stored), _lines(fresh)
    if len(stored_lines) != len(fresh_lines):
        yield f"{len(stored_lines)} lines became {len(fresh_lines)}:\n{fresh}"
        return
    rows = []
    for old, new in zip(stored_lines, fresh_lines, strict=True):
        if _words(old) == _words(new):
            rows.append((old, _pairs(old, new)))
        else:
            yield f"the text changed from\n    {old}\n  to\n    {new}"
    about_steps = steps or bool(STEPS.search(stored))
    columns = _columns(rows)
    for line, pairs in rows:
        for index, pair in enumerate(pairs):
            following = pairs[index + 1] if index + 1 < len(pairs) else None
            column = next((x for x in columns if any(pair is y for y in x)), [])
            if about_steps and _same_progress(pair):
                continue
            if not pair.within(_allowance(pair, following, column)):
                yield f"{pair.stored} became {pair.fresh} in\n    {line}"


def claim_differences(stored: dict, fresh: dict, digits: int) -> Iterator[str]:
    """Compare two claims, whose values were rounded to at least `digits` digits."""
    if stored.keys() != fresh.keys():
        yield f"the fields {list(stored)} became {list(fresh)}"
        return
    steps = bool(STEPS.search(stored["statement"]))
    for field, old in stored.items():
        new = fresh[field]
        if old == new:
            continue
        if field not in COMPUTED_FIELDS:
            found = [f"{old!r} became {new!r}"]
        elif isinstance(old, str) and isinstance(new, str):
            found = list(text_differences(old, new, steps=steps))
        elif field != "paper" and stored["uncertainty"] and fresh["uncertainty"]:
            # Both the value and its uncertainty end on the uncertainty's first digit.
            firsts = [
                Decimal(str(x["uncertainty"])).adjusted() for x in (stored, fresh)
            ]
            place = max(firsts) if field == "ours" else min(firsts)
            agree = Pair(str(old), str(new)).within(_unit(place))
            found = [] if agree else [f"{old} became {new}"]
        elif field == "ours" and steps and _same_progress(_json_pair(old, new)):
            found = []
        else:
            found = list(json_differences(old, new, digits))
        yield from (f"{stored['key']}, {field}: {text}" for text in found)


def json_differences(stored: Any, fresh: Any, digits: int) -> Iterator[str]:
    """Compare nested data, whose floats were rounded to at least `digits` digits."""
    match stored, fresh:
        case dict(), dict() if stored.keys() == fresh.keys():
            for key in stored:
                found = json_differences(stored[key], fresh[key], digits)
                yield from (f"{key}: {text}" for text in found)
        case list(), list() if len(stored) == len(fresh):
            for old, new in zip(stored, fresh, strict=True):
                yield from json_differences(old, new, digits)
        case str(), str():
            yield from text_differences(stored, fresh)
        case float(), float():
            pair = _json_pair(stored, fresh)
            if not pair.within(_unit(min(*pair.places, pair.place_of_digit(digits)))):
                yield f"{stored} became {fresh}"
        case _ if stored != fresh:
            yield f"{stored!r} became {fresh!r}"


def _json_pair(stored: float, fresh: float) -> Pair:
    return Pair(f"{stored:.15g}", f"{fresh:.15g}")


def _unit(place: int) -> Decimal:
    return Decimal(10) ** place


def _lines(text: str) -> list[str]:
    """Split a text into lines, without the marks that follow its numbers' widths."""
    for pattern, plain in [
        (r"-{3,}", "---"),  # the rule under a table's header
        (r"(?<=\d)\.(?=[\s\]]|$)", ""),  # NumPy writes 1.00 as "1."
        (r"\((\S+)\s±\s(\S+)\)(e[-+]\d+)", r"\1\3 ± \2\3"),  # a shared exponent
    ]:
        text = re.sub(pattern, plain, text)
    return text.split("\n")


def _words(line: str) -> list[str]:
    """Return the texts before, between and after the numbers, without padding."""
    return [" ".join(text.split()) for text in NUMBER.split(line)[::2]]


def _pairs(stored: str, fresh: str) -> list[Pair]:
    words = _words(stored)
    numbers = zip(NUMBER.findall(stored), NUMBER.findall(fresh), strict=True)
    return [Pair(*pair, words[i], words[i + 1]) for i, pair in enumerate(numbers)]


def _columns(rows: list[tuple[str, list[Pair]]]) -> list[list[Pair]]:
    """Group the numbers that fill a table's cells, if their column holds a fraction.

    The first column holds labels, and is left out.
    """
    columns = defaultdict(list)
    for _, pairs in rows:
        bars = 0
        for pair in pairs:
            bars += pair.before.count("|")
            if bars > 1 and pair.before.endswith("|") and pair.after.startswith("|"):
                columns[bars].append(pair)
    return [x for x in columns.values() if not all(pair.whole for pair in x)]


def _allowance(pair: Pair, following: Pair | None, column: list[Pair]) -> Decimal:
    """Return one in the last digit of a measured number, and zero for a count."""
    place = min(pair.places)  # the shorter of the two may have lost zeros
    if column:
        # So may both. A column has either fixed decimals or fixed significant digits.
        by_decimals = min(min(other.places) for other in column)
        by_digits = pair.place_of_digit(max(other.digits for other in column))
        return _unit(min(place, max(by_decimals, by_digits)))
    if following and pair.after in PLUS_MINUS:
        if pair.whole:
            return _unit(max(following.places))
        if len(set(following.places)) > 1:  # from ± 0.009 to ± 0.01, it loses a digit
            return _unit(max(place, *following.places))
    # A claim's line shows 349.0 as 349. The claim's own data is compared too.
    claimed = pair.before.endswith("ours") and max(map(abs, pair.values)) >= 10
    if pair.whole and not (claimed or pair.before in PLUS_MINUS):
        return Decimal(0)
    return _unit(place)


def _same_progress(pair: Pair) -> bool:
    """Say whether two step counts, or two residuals, are as close as can be asked.

    Conjugate gradients amplify the last bit. A count may also be rounded, as 249 and
    251 are to 200 and 300.
    """
    least, most = sorted(pair.values)
    if "e" in pair.stored:
        return 0 < most <= RESIDUAL_FACTOR * least
    if not pair.whole or pair.after.startswith(("%", "µK", "uK")):
        return False
    return pair.within(max(STEP_SHARE * most, _unit(min(pair.places))))
