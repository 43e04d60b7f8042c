"""The small made-up data set of ``purecl-nb example``, and of notebooks 08 and 12."""

from pathlib import Path

import healpy as hp
import numpy as np
from scipy import sparse

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

NSIDE, LMAX = 64, 400
RADIUS = 14.0  # degrees
HOLES = [(4.0, 3.0), (-5.0, -1.0), (1.0, -6.0)]  # longitude and latitude
DEPTH, FWHM = 2.0, 90.0  # of the single map, in uK-arcmin and arcmin
CHANNELS = {"f090": (93, 3.0, 90.0), "f150": (145, 4.0, 75.0)}  # GHz, depth, FWHM
SPLITS = 2


def _hits() -> Real:
    """Return hits that fall towards the edge of a disc, with holes for sources."""
    x = hp.pix2vec(NSIDE, np.arange(hp.nside2npix(NSIDE)))[0]
    distance = np.degrees(np.arccos(x)) / RADIUS
    hits = np.where(distance < 1, 1000 * (1 - 0.8 * distance**2), 0).round()
    for centre in HOLES:
        vector = hp.ang2vec(*centre, lonlat=True)
        hits[hp.query_disc(NSIDE, vector, np.radians(1.0))] = 0
    return hits


def _sky(rng: np.random.Generator) -> Complex:
    """Return the E and B multipoles of a Planck 2018 sky with no tensors."""
    theory, (ell, m) = Theory.planck2018(), hp.Alm.getlm(LMAX)
    real, imaginary = rng.standard_normal((2, 2, ell.size))
    unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return unit * np.sqrt([theory.ee[ell], theory.bb[ell]])


def _smoothed(sky: Complex, fwhm: float) -> Real:
    """Return Q and U through a beam, averaged over each pixel as in a real map."""
    beam = hp.gauss_beam(np.radians(fwhm / 60), LMAX)
    fine = hp.alm2map_spin([hp.almxfl(x, beam) for x in sky], 4 * NSIDE, 2, LMAX)
    return hp.ud_grade(fine, NSIDE)


def _observed(qu: Real, survey: Survey, rng: np.random.Generator) -> Real:
    """Add the survey's noise, and set the unobserved sky to zero."""
    noise = survey.noise * rng.standard_normal((2, survey.pixels.size))
    return survey.expand(qu[:, survey.pixels] + noise)


def _scan_filter(survey: Survey) -> sparse.csr_array:
    """Return the matrix that fits a line off each ring of pixels, in Q and in U."""
    ring = hp.pix2ring(NSIDE, survey.pixels)
    east = hp.pix2vec(NSIDE, survey.pixels)[1]
    blocks = []
    for number in np.unique(ring):
        templates = np.vander(east[ring == number], 2)
        blocks.append(np.eye(len(templates)) - templates @ np.linalg.pinv(templates))
    pick = sparse.eye_array(hp.nside2npix(NSIDE), format="csr")[survey.pixels]
    one_map = pick.T @ sparse.block_diag(blocks) @ pick
    return sparse.csr_array(sparse.block_diag([one_map, one_map]))


def _write_qu(path: Path, qu: Real, hits: Real) -> None:
    hp.write_map(
        path,
        np.where(hits > 0, qu, hp.UNSEEN),
        dtype=np.float32,
        column_names=["Q", "U"],
        column_units="uK_CMB",
        extra_header=[("POLCCONV", "COSMO")],
    )


def write_example(folder: Path) -> None:
    """Write one sky as a plain map, a filtered map, and two channels with splits."""
    rng, hits = np.random.default_rng(0), _hits()
    sky, survey = _sky(rng), Survey.from_hits(hits, depth=DEPTH)
    hp.write_map(folder / "hits.fits", hits, dtype=np.float32, column_names=["HITS"])

    qu, matrix = _observed(_smoothed(sky, FWHM), survey, rng), _scan_filter(survey)
    _write_qu(folder / "qu.fits", qu, hits)
    _write_qu(folder / "filtered.fits", (matrix @ qu.ravel()).reshape(2, -1), hits)
    sparse.save_npz(folder / "filter.npz", matrix)

    settings = 'bands = [20, 50, 80, 110]\nhits = "hits.fits"\n'
    for name, (frequency, depth, fwhm) in CHANNELS.items():
        signal = _smoothed(sky, fwhm)
        one_split = Survey.from_hits(hits, depth=depth * np.sqrt(SPLITS))
        maps = [f"{name}_split{index}.fits" for index in range(SPLITS)]
        for file in maps:
            _write_qu(folder / file, _observed(signal, one_split, rng), hits)
        settings += (
            f'\n[[channel]]\nname = "{name}"\nfrequency = {frequency}  # GHz\n'
            f"depth = {depth}  # uK-arcmin, for the mean of the splits\n"
            f"fwhm = {fwhm}  # arcmin\nmaps = {maps}\n"
        )
    (folder / "settings.toml").write_text(settings, encoding="utf-8")
