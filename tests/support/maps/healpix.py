"""Skies, noise, filters and a map-maker that are made without the package."""

import healpy as hp
import numpy as np
from scipy import sparse
from support.brute_force import DenseSky, disc

import purecl_nb as pcl


def scan_filter(nside, pixels, order, *, tilt=30, throw=360, weights=None):
    """Fit a polynomial off each scan, in Q and in U.

    Scans run along parallels that are tilted about longitude 0, for `throw` degrees.
    """
    x, y, z = hp.pix2vec(nside, pixels)
    turned = (y + 1j * z) * np.exp(1j * np.radians(tilt))
    along, across = np.arctan2(turned.real, x), np.arcsin(turned.imag)
    scan = across // hp.nside2resol(nside) + 1j * ((np.degrees(along) + 180) // throw)
    scans, blocks = [np.flatnonzero(scan == one) for one in np.unique(scan)], []
    for members in scans:
        root = np.ones(members.size) if weights is None else weights[members] ** 0.5
        degree = min(order, members.size - 2)  # leaves something of a short scan
        place = along[members] - along[members].mean()
        templates = np.vander(place, degree + 1) * root[:, None]
        fit = templates @ np.linalg.pinv(templates)
        blocks.append(np.eye(members.size) - fit * root / root[:, None])
    pick = sparse.eye_array(12 * nside**2, format="csr")[pixels[np.concatenate(scans)]]
    return sparse.block_diag(2 * [pick.T @ sparse.block_diag(blocks) @ pick], "csr")


def on_pixels(matrix, rows, columns):
    """The dense part of a full-sky filter."""
    both = [np.r_[x, x + matrix.shape[0] // 2] for x in (rows, columns)]
    return matrix[both[0]][:, both[1]].toarray()


def healpy_alm(rng, lmax):
    """E and B harmonics with a unit spectrum."""
    alm = rng.normal(size=(2, hp.Alm.getsize(lmax), 2)) @ [1, 1j] / np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return alm


def healpy_map(alm, ee, bb, nside, fwhm=0.0):
    lmax = hp.Alm.getlmax(alm.shape[1])
    ell = hp.Alm.getlm(lmax)[0]
    beam = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True)[:, 1]
    return np.array(
        hp.alm2map_spin(alm * beam[ell] * np.sqrt([ee[ell], bb[ell]]), nside, 2, lmax)
    )


def red_noise(rng, nside, lmax, knee, slope):
    """A full-sky (Q, U) with unit white variance in each pixel, and a red part."""
    red = hp.nside2pixarea(nside) * (np.arange(lmax + 1).clip(min=2) / knee) ** slope
    white = rng.normal(size=(2, 12 * nside**2))
    return white + healpy_map(healpy_alm(rng, lmax), red, red, nside)


def uneven_covariance(sigma):
    """A (QQ, QU, UU) whose mean variance is sigma^2, with strong Q-U structure."""
    a, b = np.random.default_rng(1).uniform(-0.1, 0.6, (2, sigma.size))
    return sigma**2 * np.array([1 + a, b, 1 - a])


def dense_noise(survey, knee=None, slope=None):
    """The white and the red parts of an unfiltered survey's noise, as matrices."""
    qq, qu, uu = map(np.diag, survey.pixel_covariance)
    white = np.block([[qq, qu], [qu, uu]])
    if knee is None:
        return white, 0 * white
    red = survey.pixel_area * (np.arange(survey.lmax + 1).clip(min=2) / knee) ** slope
    unit = DenseSky(survey.nside, survey.pixels).covariance(
        np.array([red, red]), 0 * survey.noise
    )
    return white, unit * np.outer(*2 * [np.tile(survey.noise, 2)])


def toast_survey(folder, **options):
    """The filter-and-bin data set that TOAST wrote, scaled to 2.5 uK-arcmin."""
    import purecl_nb as pcl

    covariance = hp.read_map(folder / "filterbin_filtered_cov.fits", field=(3, 4, 5))
    covariance = covariance * 1e12 * (2.5 / 1044) ** 2
    options = {"filter": folder / "filterbin_obs_matrix.npz"} | options
    return pcl.Survey(covariance, fwhm=60.0, pixel_window=False, **options)


PLANCK = pcl.Theory.planck2018()
POWER_LAW = 1 / (np.arange(PLANCK.lmax + 1) + 10.0) ** 2  # as SOOPERCOOL's skies


class MapMaker:
    """It takes the sky on `seen` to the pixels of the unfiltered survey `plain`."""

    def __init__(self, plain, seen, matrix, noise_root):
        self.plain, self.seen = plain, seen
        self.matrix, self.noise_root = matrix, noise_root

    def sky(self, rng, ee, bb):
        alm = healpy_alm(rng, self.plain.lmax)
        return healpy_map(alm, ee, bb, self.plain.nside, self.plain.fwhm)

    def filtered(self, sky):
        values = self.matrix @ sky[:, self.seen].ravel()
        return self.plain.expand(values.reshape(2, -1))

    def noise(self, rng):
        values = self.noise_root @ rng.normal(size=self.noise_root.shape[1])
        return self.plain.expand(values.reshape(2, -1))

    def pairs(self, kind, count, spectrum=None, seed=1):
        """Pairs of "e" or "b" skies, by default with the real sky's spectrum."""
        rng, zero = np.random.default_rng([seed, kind == "e"]), 0 * PLANCK.ee
        if spectrum is None:
            spectrum = PLANCK.ee if kind == "e" else PLANCK.bb
        spectra = (spectrum, zero) if kind == "e" else (zero, spectrum)
        skies = (self.sky(rng, *spectra).astype(np.float32) for _ in range(count))
        return [(sky, self.filtered(sky).astype(np.float32)) for sky in skies]

    def survey(self, filter):
        plain = self.plain
        options = {"fwhm": plain.fwhm, "pixel_window": False, "filter": filter}
        return pcl.Survey.from_pixels(
            plain.nside, plain.pixels, plain.pixel_covariance, **options
        )


def small_map_maker(tilt=30):
    """A quadratic fitted off each tilted row of a finished map, at nside 32."""
    pixels, sigma = disc(32, 0, -10, 27), 2.5 / hp.nside2resol(32, arcmin=True)
    plain = pcl.Survey.from_pixels(32, pixels, sigma, fwhm=120.0, pixel_window=False)
    matrix = on_pixels(scan_filter(32, pixels, 2, tilt=tilt), pixels, pixels)
    return MapMaker(plain, pixels, matrix, sigma * matrix)


def toast_map_maker(folder):
    """TOAST's filter-and-bin matrix, whose noise has the covariance F N."""
    plain, npix = toast_survey(folder, filter=None), 12 * 64**2
    seen = np.flatnonzero(hp.read_map(folder / "filterbin_filtered_hits.fits"))
    matrix = sparse.load_npz(folder / "filterbin_obs_matrix.npz")[npix:, npix:]
    rows, columns = (hp.ring2nest(64, x) for x in (plain.pixels, seen))
    noise = on_pixels(matrix, rows, rows) @ dense_noise(plain)[0]
    values, vectors = np.linalg.eigh(noise)
    root = vectors * np.sqrt(values.clip(min=0))
    return MapMaker(plain, seen, on_pixels(matrix, rows, columns), root)
