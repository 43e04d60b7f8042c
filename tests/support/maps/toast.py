"""TOAST's two splits, with healpy's skies and dusty channels passed through them."""

import healpy as hp
import numpy as np
import sacc
from scipy import sparse
from support.maps.healpix import healpy_alm, healpy_map, on_pixels

import purecl_nb as pcl

PLANCK, BANDS, NPIX = pcl.Theory.planck2018(), pcl.Bands([20, 50, 80, 110]), 12 * 64**2


def toast_surveys(folder):
    return [
        pcl.Survey(
            folder / x / "filterbin_filtered_cov.fits.gz",
            filter=folder / x / "filterbin_obs_matrix.npz",
            fwhm=60.0,
            pixel_window=False,
        )
        for x in "ab"
    ]


class ToastMaps:
    """Full-sky (Q, U) of both splits, made without the package."""

    def __init__(self, folder, count):
        hits = [
            hp.read_map(folder / x / "filterbin_filtered_hits.fits.gz") for x in "ab"
        ]
        self.pixels = np.flatnonzero(np.sum(hits, axis=0))
        nested, rng = hp.ring2nest(64, self.pixels), np.random.default_rng(0)
        self.matrices, self.noise = [], {"white": [], "red": []}
        for x in "ab":
            matrix = sparse.load_npz(folder / x / "filterbin_obs_matrix.npz")
            self.matrices.append(on_pixels(matrix[NPIX:, NPIX:], nested, nested))
            stored = np.load(folder / x / "noise.npz")
            for kind, maps in self.noise.items():
                maps.append(np.zeros((100, 2, self.pixels.size)))
                places = np.searchsorted(self.pixels, stored["pixels"])
                maps[-1][..., places] = stored[kind]
        skies = (
            healpy_map(healpy_alm(rng, 191), PLANCK.ee, PLANCK.bb, 64, 60.0)
            for _ in range(count)
        )
        self.skies = np.array([sky[:, self.pixels].ravel() for sky in skies])

    def whole(self, values):
        qu = np.zeros((2, NPIX))
        qu[:, self.pixels] = np.reshape(values, (2, -1))
        return qu

    def noise_maps(self, kind, number, among=range(100)):
        """Past the last of the noise maps, those of the two splits are paired anew."""
        size = len(among)
        a, b = among[number % size], among[(number + 7 * (number // size)) % size]
        return [self.whole(self.noise[kind][0][a]), self.whole(self.noise[kind][1][b])]

    def splits(self, kind, number, among=range(100)):
        noises = self.noise_maps(kind, number, among)
        return [
            self.whole(matrix @ self.skies[number]) + noise
            for matrix, noise in zip(self.matrices, noises, strict=True)
        ]


GHZ = {"f030": 30, "f090": 93, "f220": 220}
FWHM = {"f030": 80.0, "f090": 60.0, "f220": 60.0}
NOISE = {"f030": 3.0, "f090": 1.0, "f220": 2.0}  # times the RMS of TOAST's own
ELL = np.arange(PLANCK.lmax + 1).clip(min=2)
# Wolz et al.'s dust at 353 GHz and synchrotron at 23 GHz: EE and BB.
FLAT = 2 * np.pi / (ELL * (ELL + 1))
DUST = 28 * FLAT * np.array([2 * (ELL / 80) ** -0.32, (ELL / 80) ** -0.16])
SYNC = 1.6 * FLAT * np.array([2 * (ELL / 80) ** -0.7, (ELL / 80) ** -0.93])


def brightness(nu):
    """Of the CMB, dust and synchrotron at a frequency, in CMB units."""

    def laws(nu):
        x = 0.04799 * nu
        to_cmb = (np.sinh(x / 2 / 2.7255) / (x / 2 / 2.7255)) ** 2
        return to_cmb * nu**2.54 / np.expm1(x / 20), to_cmb * nu**-3.0

    return np.array([1, laws(nu)[0] / laws(353)[0], laws(nu)[1] / laws(23)[1]])


def true_sky(pairs):
    """The spectra that the maps were made with, by pair of channels."""
    cmb, sky = np.array([PLANCK.ee, PLANCK.bb]), {}
    for a, b in pairs:
        _, dust, sync = brightness(GHZ[a]) * brightness(GHZ[b])
        sky[a, b] = pcl.Theory(*(cmb + dust * DUST + sync * SYNC))
    return sky


class DustyMaps(ToastMaps):
    """Each channel has both of TOAST's scans, and their noise at its own level."""

    def __init__(self, folder):
        super().__init__(folder, 0)
        self.folder, self.variances, self.roots = folder, [], []
        for x, matrix in zip("ab", self.matrices, strict=True):
            path = folder / x / "filterbin_filtered_cov.fits.gz"
            self.variances.append(1e12 * hp.read_map(path, field=(3, 4, 5)))
            qq, qu, uu = map(np.diag, self.variances[-1][:, self.pixels])
            noise = matrix @ np.block([[qq, qu], [qu, uu]])
            values, vectors = np.linalg.eigh((noise + noise.T) / 2)
            self.roots.append(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)

    def channels(self, seed, r=0.0):
        rng, maps = np.random.default_rng(seed), {}
        cmb = PLANCK.ee, PLANCK.bb + r * PLANCK.bb_tensor
        units, ell = [healpy_alm(rng, 191) for _ in range(3)], hp.Alm.getlm(191)[0]
        parts = units * np.sqrt(np.array([cmb, DUST, SYNC])[..., ell])
        for name, nu in GHZ.items():
            alm = np.tensordot(brightness(nu), parts, 1)
            whole = healpy_map(alm, ELL**0, ELL**0, 64, FWHM[name])
            sky, scale = whole[:, self.pixels].ravel(), NOISE[name]
            maps[name] = [
                self.whole(matrix @ sky + scale * root @ rng.normal(size=sky.size))
                for matrix, root in zip(self.matrices, self.roots, strict=True)
            ]
        return maps

    def write_settings(self, folder):
        """Write one sky's maps, the noise and the settings, and return their path."""
        filters = [str(self.folder / x / "filterbin_obs_matrix.npz") for x in "ab"]
        lines = ["bands = [20, 50, 80, 110]", "qml = 110", "pixel_window = false"]
        lines.append(f"filter = {filters}")
        for name, splits in self.channels(0).items():
            for x, qu, variance in zip("ab", splits, self.variances, strict=True):
                hp.write_map(
                    folder / f"{name}{x}.fits",
                    qu,
                    column_names=["Q", "U"],
                    column_units="uK",
                    dtype=float,
                )
                hp.write_map(
                    folder / f"{name}{x}_cov.fits",
                    NOISE[name] ** 2 * variance,
                    column_names=["QQ", "QU", "UU"],
                    column_units="uK^2",
                    dtype=float,
                )
            lines += ["[[channel]]", f"name = '{name}'", f"frequency = {GHZ[name]}"]
            lines.append(f"fwhm = {FWHM[name]}")
            lines.append(f"maps = ['{name}a.fits', '{name}b.fits']")
            lines.append(f"sigma = ['{name}a_cov.fits', '{name}b_cov.fits']")
        (folder / "settings.toml").write_text("\n".join(lines))
        return folder / "settings.toml"


def fit_r(path):
    """Fit r, and each foreground's amplitude and slope and their correlation."""
    data = sacc.Sacc.load_fits(str(path))
    data.keep_selection("cl_bb")
    design, lensing = np.zeros((len(data), 6)), np.zeros(len(data))
    tilt = np.log(ELL / 80)
    for pair in data.get_tracer_combinations():
        rows = data.indices("cl_bb", pair)
        tracers = [data.tracers[name] for name in pair]
        a, b = (brightness(np.average(x.nu, weights=x.bandpass)) for x in tracers)
        dust, sync = a[1] * b[1] * DUST[1], a[2] * b[2] * SYNC[1]
        both = (a[1] * b[2] + a[2] * b[1]) * np.sqrt(DUST[1] * SYNC[1])
        shapes = np.array(
            [PLANCK.bb_tensor, dust, dust * tilt, sync, sync * tilt, both]
        )
        window = data.get_bandpower_windows(rows)
        design[rows] = (shapes[:, window.values] @ window.weight).T
        lensing[rows] = PLANCK.bb[window.values] @ window.weight
    weighted = np.linalg.solve(data.covariance.dense, design)
    errors = np.linalg.inv(design.T @ weighted)
    return (errors @ weighted.T @ (data.mean - lensing))[0], errors[0, 0] ** 0.5
