"""Warnings about how a survey says that its maps were pixelised."""

from collections.abc import Sequence

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, with_guards
from purecl_nb.core.beam import ARCMIN
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.survey.beam import folding_multipole, footprint_window
from purecl_nb.toolkit.survey.simulated_filter import FilterPairs
from purecl_nb.toolkit.survey.survey import Survey, altered, window_of
from purecl_nb.toolkit.survey.tapers import taper
from purecl_nb.toolkit.survey.theory import real_sky

_ENOUGH_PAIRS = 30
_BRIGHT = 0.01  # of the squared beam's peak: fainter scales are swamped by leakage


def check_correction(aliasing: Aliasing, bands: Bands, name: str = "") -> None:
    """Warn where the aliased E that is removed from BB is too uncertain."""
    survey, theory = aliasing.survey, real_sky(aliasing.survey.lmax)
    bb = aliasing.signal(theory)[1]
    noise = (survey.depth * ARCMIN) ** 2
    errors = np.array([np.mean(bb[lo:hi] + noise) for lo, hi in bands])
    errors *= np.sqrt(2 / _modes(survey, bands))
    added, doubt = (
        np.array([np.mean(x[lo:hi]) for lo, hi in bands]) / errors
        for x in (aliasing.added(theory), aliasing.doubt(theory))
    )
    # A band leans on the one above, whose aliases are rougher if the grid folds it.
    guarded, requested = with_guards(survey, bands)
    next_ends = np.append(guarded.edges[2:], guarded.edges[-1])[requested]
    doubt += 0.2 * added * (next_ends > folding_multipole(survey.grid))
    names = np.array([f"{lo}-{hi}" for lo, hi in bands])
    if doubt.max() > 0.3:
        area = survey.pixel_area * np.mean(survey.relative_areas)
        warn(
            f"{name}pixels of {np.sqrt(area) / ARCMIN:.3g} arcmin ({survey.grid}) "
            "alias so much E into B that, even after its removal, "
            "BB may be biased by over 0.3 of an error bar in the bands "
            f"{', '.join(names[doubt > 0.3])}: use finer pixels, or leave those "
            "bands out"
        )


def check_window(
    survey: Survey, bands: Bands, weights: Sequence[tuple[Real, Real]]
) -> None:
    """Warn where the weights see another pixel window than the footprint's mean.

    That takes pixels of many sizes. `weights` has each band's E weight and its W0.
    """
    if survey.grid.uniform or not survey.pixel_window:
        return
    signal, areas = survey.signal(real_sky(survey.lmax)), survey.relative_areas
    assumed = window_of(survey, survey.lmax)
    noise_power = survey.pixel_area * survey.nominal_noise**2
    biased = []
    for (lo, hi), pair in zip(bands, weights, strict=True):
        for name, spectrum, weight in zip(("EE", "BB"), signal, pair, strict=True):
            share = areas * weight**2 / np.sum(areas * weight**2)
            seen = footprint_window(survey.grid, survey.pixels, share, hi)[lo:hi]
            bias = np.mean(spectrum[lo:hi] * ((seen / assumed[lo:hi]) ** 2 - 1))
            # The error adds those of the pixels, each with its share of the modes.
            modes = (hi**2 - lo**2) * areas / survey.grid.npix
            power = spectrum[lo:hi].mean() + noise_power
            if abs(bias) > 0.3 * np.sqrt(np.sum(2 * (share * power) ** 2 / modes)):
                biased.append(f"{name} at {lo}-{hi}")
    if biased:
        warn(
            "the pixels' width changes over the footprint, and the weights favour some "
            f"latitudes, so the pixel window may bias {', '.join(biased)} by over 0.3 "
            "of an error bar: use finer pixels, or mask what has little weight"
        )


def check_window_in_pairs(survey: Survey, name: str = "") -> None:
    """Warn if a simulated filter seems to apply the pixel window, as the survey does.

    A map-maker's filter passes more at smaller scales. So a gain that falls from one
    high range of l to the next shows that the pairs hold the window. A strong filter
    with a beam of two pixels or more can hide that fall.
    """
    if not (survey.pixel_window and isinstance(survey.filter, FilterPairs)):
        return
    bright = np.flatnonzero(survey.beam**2 > _BRIGHT * np.max(survey.beam**2))
    top, patch = int(0.9 * bright[-1]), survey.patch()
    radius = np.degrees(2 * np.sqrt(survey.fsky))
    weight = survey.cut(taper(survey, edge=radius / 2, holes=radius / 20))
    lower, upper = slice(top // 2, 3 * top // 4), slice(3 * top // 4, None)
    falls = []
    for pair in survey.filter.e[:_ENOUGH_PAIRS]:
        spectra = patch.spectra(weight * pair.reshape(4, -1), (2, 2), top)
        before, crossed = spectra[0, [0, 2]]  # E before, with itself and with E after
        low, high = (crossed[x].sum() / before[x].sum() for x in (lower, upper))
        falls.append(1 - high / low)
    if np.mean(falls) > 0.005 + 3 * np.std(falls, ddof=1) / np.sqrt(len(falls)):
        warn(
            f"{name}the simulated filter smooths the smallest scales, as a pixel "
            "window does. If the skies before it are point samples, the pairs already "
            "hold the window, and removing it twice makes every spectrum too high: "
            "give pixel_window=False or --no-pixel-window"
        )


class AliasingTest:
    """Asks a map's smallest scales whether it is an average over pixels.

    The BB of the band that best tells the two kinds apart is compared with what each
    would give. It has to be far from the declared kind and near the other, so that
    foregrounds and a rough noise model seldom decide.

    Parameters
    ----------
    windows, noise
        The response of each band's pseudo EE and BB to the smoothed EE and BB, with the
        shape (2, bands, 2, lmax + 1), and the noise in its pseudo-BB.
    """

    def __init__(
        self, survey: Survey, bands: Bands, windows: Real, noise: Real
    ) -> None:
        theory = real_sky(survey.lmax)
        plain, averaged = (
            np.tensordot(windows, Aliasing(altered(survey, aliasing=x)).signal(theory))
            for x in (False, True)
        )
        gap, spread = averaged[1] - plain[1], np.sqrt(2 / _modes(survey, bands))
        error = np.hypot((averaged[1] + noise) * spread, noise / 10)
        self.band = int(np.argmax(gap / error))
        self.decisive = bool(gap[self.band] > 4 * error[self.band])
        self.declared, self.edges = survey.aliasing, list(bands)[self.band]
        self.plain, self.averaged = plain[:, self.band], averaged[:, self.band]

    def __call__(self, pseudo: Real, name: str = "") -> None:
        """Warn if pseudo-bandpowers, less their noise, contradict the survey."""
        ee, bb = pseudo[:2, self.band]
        if not (self.decisive and 0.5 < ee / self.averaged[0] < 2):
            return
        share = (bb - self.plain[1]) / (self.averaged[1] - self.plain[1])
        if self.declared and -0.3 < share < 0.3:
            finding = "too little BB to be an average over pixels. If it was made in "
            finding += "harmonic space, give aliasing=False or --no-aliasing"
        elif not self.declared and 0.6 < share < 3:
            finding = "as much BB as an average over pixels would alias from E. If it "
            finding += "is one, give aliasing=True or --aliasing. A filter that the "
            finding += "survey does not describe can also cause this"
        else:
            return
        warn(f"{name}at l = {self.edges[0]}-{self.edges[1]} the map has {finding}")


def _modes(survey: Survey, bands: Bands) -> Real:
    """Return roughly how many modes each band has on the well-observed area."""
    hits = (survey.depth * ARCMIN) ** 2 / survey.pixel_area / survey.nominal_noise**2
    fsky = np.sum(hits.clip(max=1) * survey.relative_areas) / survey.grid.npix
    return fsky * np.diff(bands.edges**2)
