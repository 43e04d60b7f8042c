"""The flags of ``purecl-nb survey``, and the settings that they make."""

import argparse
import glob
from pathlib import Path
from typing import Any

from purecl_nb.toolkit.files.files import expanded
from purecl_nb.toolkit.storage.loading import MAX_NSIDE
from purecl_nb.toolkit.storage.settings import Settings, from_table


def _flag(kind: type, placeholder: str, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": placeholder, "help": text, **more}


_SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "noise: --hits and --depth, or --sigma": {
        "hits": _flag(str, "FILE", f"map of hits: CAR, or to nside {MAX_NSIDE}"),
        "depth": _flag(float, "X", "uK-arcmin on Q and U, at the hit-weighted mean"),
        "sigma": _flag(str, "FILE", "each pixel's RMS, variance, covariance or weight"),
        "noise-unit": _flag(str, "U", "such as K^-2: overrides the header of --sigma"),
        "temperature-noise": {
            "action": "store_true",
            "help": "--sigma describes T, so Q and U have twice its variance",
        },
        "column": _flag(str, "C", "column of --hits or --sigma: a name, or from 0"),
        "mask": _flag(str, "FILE", "map of the pixels to keep"),
        "mask-column": _flag(str, "C", "column of --mask"),
        "knee": _flag(float, "L", "red noise, 1 + (l / knee)^slope times the white"),
        "slope": _flag(float, "X", "its slope, such as -2.5"),
        "noise-spectrum": _flag(str, "FILE", "instead, N_l over the white level"),
    },
    "beam and pixels: --fwhm or --beam": {
        "fwhm": _flag(float, "X", "width of a Gaussian beam, in arcmin"),
        "beam": _flag(str, "FILE", "a measured b_l"),
        "no-pixel-window": {
            "action": "store_true",
            "help": "point samples; with --aliasing, --beam holds the pixel window",
        },
        "aliasing": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether pixels are averages (default: as the pixel window)",
        },
    },
    "maps": {
        "maps": _flag(str, "FILE", "Q and U: one map, or two to cross", nargs="+"),
        "unit": _flag(str, "U", "K, mK or uK: overrides the maps' headers"),
        "simulations": _flag(
            str, "PATTERN", "simulated maps: a quoted pattern for each map", nargs="+"
        ),
        "noise-maps": _flag(
            str, "PATTERN", "instead, maps of noise alone, as sign flips", nargs="+"
        ),
        "filter": _flag(str, "FILE", "sparse matrix that the maps went through"),
        "filter-noise": _flag(
            str, "KIND", "binned (F N: TOAST's default) or applied (F N F^T)"
        ),
        "skies-before": _flag(
            str, "FILE", "instead, skies named as in/{pure_type}_{id_sim:04d}.fits"
        ),
        "skies-after": _flag(str, "FILE", "and the same skies after the map-maker"),
    },
    "analysis": {
        "bands": _flag(str, "30,70,110", "edges (default: to suit footprint and beam)"),
        "theory": _flag(str, "FILE", "EE and BB spectra (default: Planck 2018)"),
        "lmax": _flag(
            int, "L", "the signal's band limit (default: the grid's at most)"
        ),
        "qml": _flag(
            int,
            "L",
            "maximum likelihood for the BB bands that end by L, or that measure r",
            nargs="?",
            const=True,
        ),
        "seed": _flag(int, "N", "seed of the draws behind the errors (default: 0)"),
        "accuracy": _flag(float, "X", "fractional accuracy of errors (default: 0.02)"),
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "settings",
        nargs="?",
        metavar="SETTINGS.toml",
        help="a file of settings, named as the flags are; flags replace its values",
    )
    folder = _flag(Path, "DIR", "folder to write (default: survey)")
    parser.add_argument("-o", "--output", default=Path("survey"), **folder)
    for title, flags in _SETTINGS.items():
        group = parser.add_argument_group(title)
        for name, options in flags.items():
            group.add_argument(f"--{name}", default=None, **options)
    group = parser.add_argument_group("parallel work: --dask or --mpi")
    dask = _flag(str, "N|ADDRESS", "N local Dask workers, or a scheduler's address")
    group.add_argument("--dask", **dask)
    group.add_argument("--mpi", **_flag(int, "N", "N workers, started with mpiexec"))


def settings_of(arguments: argparse.Namespace) -> Settings:
    """Return the settings of the file, if there is one, and of the flags."""
    given = {}
    for flags in _SETTINGS.values():
        for name, options in flags.items():
            value = getattr(arguments, name.replace("-", "_"))
            if value and arguments.settings:  # whose paths start from its own folder
                if options.get("metavar") == "FILE":
                    value = _absolute(value, Path.cwd())
                elif options.get("metavar") == "PATTERN":
                    value = _absolute(value, Path(glob.escape(str(Path.cwd()))))
            if value is not None:
                given[name] = value
    if arguments.settings is None:
        return from_table(given)
    return Settings.read(arguments.settings, **given)


def _absolute(paths: str | list[str], folder: Path) -> Any:
    if isinstance(paths, list):
        return [_absolute(path, folder) for path in paths]
    return str(folder / expanded(paths))
