"""Files of simulated skies, named by a template that holds their type and seed."""

import glob
import re

from purecl_nb.toolkit.files.files import File, expanded, label

# What `str.format` would replace. Any other braces belong to a folder's name.
_FIELD = re.compile(r"\{\{|\}\}|\{(?:pure_type|id_sim)\b[^{}]*\}")
_SEED = re.compile(r"\{id_sim\b[^{}]*\}")


def file_name(template: File, kind: str, seed: int) -> str:
    """Return the file of one sky. `kind` is "pureE" or "pureB"."""
    return _filled(_checked(template), kind, seed)


def paired_files(before: File, after: File, kind: str) -> list[tuple[str, str]]:
    """Return the two files of each seed that `after` has, in the order of the seeds."""
    fixed_parts = [_filled(part, kind, 0) for part in _SEED.split(_checked(after))]
    paths = set(glob.glob("*".join(map(glob.escape, fixed_parts))))
    # A format cannot be read backwards, so each likely seed is put through it.
    likely = set(range(len(paths) + 1))
    for path in paths:
        for digits in re.findall(r"\d+", path.removeprefix(fixed_parts[0])):
            likely |= {int(digits[: last + 1]) for last in range(len(digits))}
    seeds = sorted(x for x in likely if file_name(after, kind, x) in paths)
    if not seeds:
        raise ValueError(f"no file of {kind} skies matches {label(after)}")
    return [(file_name(before, kind, x), file_name(after, kind, x)) for x in seeds]


def _checked(template: File) -> str:
    text = str(expanded(template))
    if "{pure_type" not in text or not _SEED.search(text):
        raise ValueError(
            f"{label(template)}: a template of skies must hold {{pure_type}} and "
            "{id_sim}, as in sims/{pure_type}_{id_sim:04d}.fits"
        )
    return text


def _filled(text: str, kind: str, seed: int) -> str:
    try:
        return _FIELD.sub(lambda x: x[0].format(pure_type=kind, id_sim=seed), text)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError(f"{label(text)}: {error}") from None
