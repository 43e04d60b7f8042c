"""A pytest plugin that makes nbval compare numbers as `printed_numbers` does."""

import re
from collections import defaultdict
from functools import partial

from nbval.plugin import IPyNbCell
from support.outputs.printed_numbers import (
    claim_differences,
    json_differences,
    text_differences,
)

USUAL_DIGITS = 3  # of claim() and record()


def pytest_itemcollected(item):
    if isinstance(item, IPyNbCell):
        item.compare_outputs = partial(outputs_agree, item)


def outputs_agree(item, fresh_outputs, stored_outputs):
    """Give a cell that fails nbval's exact comparison a second look."""
    if IPyNbCell.compare_outputs(item, fresh_outputs, stored_outputs):
        return True
    stored = by_kind(stored_outputs, item.parent.skip_compare)
    fresh = by_kind(fresh_outputs, item.parent.skip_compare)
    if stored.keys() != fresh.keys():
        return False  # and nbval has said which output is missing
    digits = fewest_digits(item.cell.source)
    item.comparison_traceback = [
        f"{kind}: {difference}"
        for (kind, index), old in stored.items()
        for difference in differences(kind, old, fresh[kind, index], digits)
    ]
    return not item.comparison_traceback


def by_kind(outputs, skipped):
    """Return what nbval compares, by stream or MIME type and then by position."""
    kinds = defaultdict(list)
    for output in outputs:
        if output["output_type"] == "stream":
            parts = {output["name"]: output["text"]}
        else:
            parts = output.get("data", output)
        for kind in parts.keys() - set(skipped):
            kinds[kind].append(parts[kind])
    return {(kind, i): x for kind in sorted(kinds) for i, x in enumerate(kinds[kind])}


def fewest_digits(source):
    """Return the fewest digits to which a cell may round its claims and records."""
    if "round(" in source:
        return 1
    return min([USUAL_DIGITS, *map(int, re.findall(r"\bdigits=(\d+)", source))])


def differences(kind, stored, fresh, digits):
    if isinstance(stored, str):
        return text_differences(stored, fresh)
    if kind.startswith("application/vnd.purecl-nb.claim"):
        return claim_differences(stored, fresh, digits)
    return json_differences(stored, fresh, digits)
