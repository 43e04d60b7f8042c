"""Files of simulated skies, named by a template that holds their type and seed."""

import glob
import os
import re

from purecl_nb.toolkit.files.files import File, label

_TYPE, _SEED = "{pure_type}", re.compile(r"\{id_sim(?::(0?\d*d))?\}")


def file_name(template: File, kind: str, seed: int) -> str:
    """Return the file of one sky. `kind` is "pureE" or "pureB"."""
    return _SEED.sub(lambda x: format(seed, x[1] or ""), _of_kind(template, kind))


def paired_files(before: File, after: File, kind: str) -> list[tuple[str, str]]:
    """Return the two files of each seed that `after` has, in the order of the seeds."""
    fixed_parts = _SEED.split(_of_kind(after, kind))[::2]
    with_seed = re.compile(r"(\d+)".join(map(re.escape, fixed_parts)))
    paths = glob.glob("*".join(map(glob.escape, fixed_parts)))
    seeds = {int(found[1]) for path in paths if (found := with_seed.fullmatch(path))}
    if not seeds:
        raise ValueError(f"no file of {kind} skies matches {label(after)}")
    return [
        (file_name(before, kind, seed), file_name(after, kind, seed))
        for seed in sorted(seeds)
    ]


def _of_kind(template: File, kind: str) -> str:
    text = os.path.expanduser(template)
    if _TYPE not in text or not _SEED.search(text):
        raise ValueError(
            f"{label(template)}: a template of skies must hold {{pure_type}} and "
            "{id_sim}, as in sims/{pure_type}_{id_sim:04d}.fits"
        )
    return text.replace(_TYPE, kind)
