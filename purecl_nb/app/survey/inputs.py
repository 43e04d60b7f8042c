"""Read the files that ``purecl-nb survey`` is given, and make every cheap check."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from purecl_nb.app.survey import workers as survey_workers
from purecl_nb.app.survey.job import Job
from purecl_nb.app.survey.limits import check_files, check_memory, default_bands
from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.binning import with_guards
from purecl_nb.inputs.files import label
from purecl_nb.inputs.map_header import common_frame, read_header
from purecl_nb.inputs.read_maps import microkelvins, read_mask, read_qu, read_sigma
from purecl_nb.inputs.sky import footprint
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real


def read_job(flags: Namespace) -> Job:
    """Return the job that the flags describe, or raise the first thing wrong."""
    _check_flags(flags)
    bands = None if flags.bands is None else Bands(flags.bands.split(","))
    noise_file = flags.hits or flags.sigma
    files = [name for name in (noise_file, flags.mask, *flags.maps) if name]
    frame = common_frame(*files)
    check_files(noise_file, flags.mask, flags.maps)
    theory = _theory(flags.theory)
    if flags.lmax and flags.lmax > theory.lmax:
        raise ValueError(f"the theory ends at l = {theory.lmax}, before --lmax")
    survey = _survey(flags, frame)
    survey.signal(theory)  # refuses a theory that is too short
    survey, maps = _observed(survey, flags.maps, flags.unit)
    for name, qu in zip(flags.maps, maps, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            survey.check_variance(qu, theory)
        for warning in caught:
            warnings.warn(f"{label(name)}: {warning.message}", stacklevel=1)
    bands = bands or default_bands(survey)
    with_guards(survey, bands)  # refuses bands that are too narrow or too high
    if flags.qml is not None and flags.qml < bands.edges[1]:
        raise ValueError(
            f"--qml {flags.qml} covers no band: the first ends at {bands.edges[1]}"
        )
    workers = survey_workers.local_count(flags.dask, flags.mpi)
    check_memory(survey, bands, maps=len(maps), qml=flags.qml, workers=workers)
    options = {x: getattr(flags, x) for x in ("seed", "accuracy", "qml", "dask", "mpi")}
    return Job(survey, theory, bands, maps, **options)


def described(flags: Namespace) -> dict[str, Any]:
    """Return the flags that shape the results, with their text made printable."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return label(value) if isinstance(value, str) else value

    names = "hits depth sigma mask fwhm beam no_pixel_window maps unit theory bands"
    names += " lmax qml seed accuracy"
    return {name: plain(getattr(flags, name)) for name in names.split()}


def _check_flags(flags: Namespace) -> None:
    for name in ("hits", "sigma", "mask", "beam", "theory", "dask"):
        if getattr(flags, name) == "":
            raise ValueError(f"--{name} is empty")
    if (flags.hits is None) == (flags.sigma is None):
        raise ValueError("give either --hits FILE with --depth X, or --sigma FILE")
    if (flags.hits is None) != (flags.depth is None):
        raise ValueError("--hits needs --depth, in uK-arcmin, and --sigma takes none")
    if (flags.fwhm is None) == (flags.beam is None):
        raise ValueError("give either --fwhm X, in arcmin, or --beam FILE")
    if len(flags.maps) > 2:
        raise ValueError(f"--maps takes one file or two, not {len(flags.maps)}")
    if flags.seed < 0:
        raise ValueError(f"--seed must not be negative, but is {flags.seed}")
    if not 0.002 <= flags.accuracy <= 1:
        raise ValueError(f"--accuracy must be from 0.002 to 1, not {flags.accuracy}")
    if flags.unit is not None:
        microkelvins(flags.unit)


def _theory(path: str | None) -> Theory:
    """Return the user's spectra with a borrowed tensor template, or Planck's."""
    standard = Theory.planck2018()
    if path is None:
        return standard
    own = Theory.read(path)
    warnings.warn(
        f"{label(path)} gives no tensor spectrum, so the forecast for r borrows the "
        "template of the Planck 2018 cosmology",
        stacklevel=1,
    )
    assert standard.bb_tensor is not None
    kept = slice(min(own.lmax, standard.lmax) + 1)
    return Theory(
        own.ee[kept],
        own.bb[kept],
        standard.bb_tensor[kept],
        quadrupole_ratio=standard.quadrupole_ratio,
    )


def _survey(flags: Namespace, frame: str | None) -> Survey:
    options = {
        "fwhm": flags.fwhm or 0.0,
        "beam": flags.beam,
        "pixel_window": not flags.no_pixel_window,
        "lmax": flags.lmax,
        "frame": frame,
    }
    if flags.hits:
        return Survey.from_hits(
            flags.hits, depth=flags.depth, mask=flags.mask, **options
        )
    # --unit is meant for the maps, if there are any and the noise has its own.
    own_unit = flags.maps and read_header(flags.sigma).unit
    sigma = read_sigma(flags.sigma, unit=None if own_unit else flags.unit)
    survey = Survey(sigma, **options)
    if flags.mask is None:
        return survey
    return survey.restrict(footprint(read_mask(flags.mask), survey.nside))


def _observed(
    survey: Survey, paths: list[str], unit: str | None
) -> tuple[Survey, list[Real]]:
    """Return the part of the survey where every map has data, and the maps there."""
    maps: list[Real] = [read_qu(path, unit=unit)[:, survey.pixels] for path in paths]
    keep = np.ones(survey.pixels.size, bool)
    for path, qu in zip(paths, maps, strict=True):
        present = np.isfinite(qu).all(axis=0) & qu.any(axis=0)
        keep &= present
        if not keep.any():
            raise ValueError(f"{label(path)} has no data inside the footprint")
        if missing := np.count_nonzero(~present):
            warnings.warn(
                f"{label(path)}: {missing} of the footprint's {keep.size} pixels have "
                "no data (NaN, UNSEEN, or Q = U = 0), and are cut from the footprint",
                stacklevel=1,
            )
    maps = [qu[:, keep] for qu in maps]
    if len(maps) == 2 and np.array_equal(maps[0], maps[1]):
        raise ValueError(
            "the two maps are the same, so their noise is not independent: give one"
        )
    if not keep.all():
        survey = survey.restrict(survey.expand(keep) > 0)
    return survey, maps
