"""Pure-E and pure-B skies for a user to pass through their map-maker."""

from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from purecl_nb.core.arrays import Real
from purecl_nb.core.sphere import random_harmonics
from purecl_nb.toolkit.files.files import File
from purecl_nb.toolkit.files.templates import file_name
from purecl_nb.toolkit.files.wcs import keywords_of
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory


def write_input_skies(
    template: File,
    survey: Survey,
    theory: Theory,
    *,
    e: int = 100,
    b: int = 100,
    first: int = 0,
) -> None:
    """Write the skies that serve a `SimulatedFilter` best.

    They have the theory's EE or BB, smoothed as the survey's maps are. Each file holds
    I = 0, Q and U in uK: over the whole sky for HEALPix, and for CAR over the whole
    image of the survey's noise. No file is overwritten.

    Parameters
    ----------
    template
        The files' names, as in `SimulatedFilter.from_files`.
    e, b
        How many pure-E and pure-B skies to write.
    first
        The seed of the first of each, for adding to an earlier set.
    """
    if min(e, b, first) < 0:
        raise ValueError(f"e, b and first must not be negative, but are {e, b, first}")
    paths = {
        (kind, seed): Path(file_name(template, name, seed))
        for kind, (name, count) in enumerate([("pureE", e), ("pureB", b)])
        for seed in range(first, first + count)
    }
    if taken := [path for path in paths.values() if path.exists()]:
        raise FileExistsError(f"{taken[0]} exists: to add skies, raise `first`")
    grid = survey.grid
    whole_map = Patch(grid, np.sort(grid.pixels_in(np.arange(grid.size))))
    amplitudes = np.sqrt(Aliasing(survey).signal(theory))
    for (kind, seed), path in paths.items():
        rng = np.random.default_rng([seed, kind, 1])
        alm = random_harmonics(whole_map, survey.lmax, rng) * amplitudes[:, None]
        alm[1 - kind] = 0
        iqu = np.zeros((3, grid.size), np.float32)
        iqu[1:, grid.places(whole_map.pixels)] = whole_map.synthesis(alm, (2,))
        path.parent.mkdir(parents=True, exist_ok=True)
        _write_map(path, iqu, survey)


def _write_map(path: Path, iqu: Real, survey: Survey) -> None:
    """Write flat maps of I, Q and U as pixell or healpy would."""
    if isinstance(survey.grid, Car):
        keywords = keywords_of(survey.grid) | {"BUNIT": "uK_CMB", "POLCCONV": "COSMO"}
        fits.writeto(path, iqu.reshape(3, *survey.grid.shape), fits.Header(keywords))
    else:
        hp.write_map(
            path,
            iqu,
            dtype=np.float32,
            coord=survey.frame,
            column_units="uK_CMB",
            extra_header=[("POLCCONV", "COSMO")],
        )
