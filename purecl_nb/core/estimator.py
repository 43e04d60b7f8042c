"""From a weighted map to unbiased bandpowers (Eqs. 12 and 13)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import (
    Band,
    Bands,
    band_weighting,
    flat_spectra,
    measured_bands,
    narrowest_band,
    shaped_spectra,
    with_guards,
)
from purecl_nb.core.coupling import noise_factors, pseudo_windows
from purecl_nb.core.multipoles import (
    BB,
    EB,
    EE,
    FROM_PRODUCTS,
    B,
    adjoints,
    pseudo_multipoles,
)
from purecl_nb.core.results import Covariance, Spectra
from purecl_nb.core.sphere import Patch
from purecl_nb.core.survey import Survey, Theory
from purecl_nb.core.warning import warn
from purecl_nb.core.weights import Weights

RINGING = 40.0
"""A band's correlations have faded this many radians away, over its width in l."""
_MOST_INFLATION = 30  # of a band's variance, by its overlap with the others


class Estimator:
    r"""The estimator of EE, BB and EB that a set of weights defines.

    It sums the pseudo-spectra in bands (Eq. 12), subtracts the noise's share N, and
    decouples the bands with their response K to each band's power (Eq. 13):

    .. math::
        \tilde C_\alpha = \sum_{\ell \in \alpha} \frac{\ell(\ell+1)}{2\pi}
        \sum_m |\tilde B_{\ell m}|^2, \qquad \hat C = K^{-1} (\tilde C - N).

    Guard bands take up the power below the first edge and above the last, and are then
    dropped. EE has the shape of the spectrum `ee_shape` within each band, and is flat,
    as in the paper, if there is none.

    Attributes
    ----------
    windows
        The bandpower windows, with shape (3, bands, 3, multipoles). The mean of
        bandpower ``[i, b]`` is ``sum(windows[i, b, j, l] * C[j, l])``, where i and j
        run over EE, BB and EB, and C is the sky's spectrum, without the beam.
    coupled
        The same for the pseudo-bandpowers, guards included.
    noise
        N, with the shape (3, bands and guards).
    """

    def __init__(self, weights: Weights, ee_shape: Real | None = None) -> None:
        self.weights, self.survey, self.bands = weights, weights.survey, weights.bands
        self.forms = forms_of(weights, PseudoForms)
        variance, smoothing = self.survey.noise**2, self.survey.transfer**2
        self.noise = np.hstack([x.white_noise(variance)[:3] for x in self.forms])
        self.coupled = np.hstack([x.windows() for x in self.forms]) * smoothing
        self.decoupling = Decoupling(self.coupled, self.survey, self.bands, ee_shape)
        self.windows = self.decoupling.windows

    def __call__(self, qu: Real, other: Real | None = None) -> Spectra:
        """Return a map's bandpowers, or those between two maps with independent noise.

        A map has the shape (2, pixels). Noise is subtracted only from one map alone.
        """
        maps = [qu] if other is None else [qu, other]
        if any(np.shape(x) != (2, self.survey.pixels.size) for x in maps):
            raise ValueError(
                f"a map must have the shape (2, {self.survey.pixels.size})"
            )
        pseudo = np.hstack([x.evaluate(maps)[0, -1, :3] for x in self.forms])
        noise = self.noise if other is None else 0
        return Spectra(self.bands, *self.decoupling(pseudo - noise))

    def expected(self, theory: Theory) -> Spectra:
        """Return the mean bandpowers of a sky with r = 0, through the windows."""
        self.survey.signal(theory)  # refuses a theory that is too short
        return Spectra(self.bands, *self.decoupling.expected(theory))

    def decouple_covariance(self, pseudo: Real) -> Covariance:
        """Turn covariances of the pseudo-bandpowers, guards included, into ours.

        `pseudo` is the estimate followed by its replicas, each ordered by spectrum
        and then by band, with or without EB.
        """
        kinds = pseudo.shape[-1] // self.decoupling.matrix.shape[-1]
        matrix = self.decoupling.flat_matrix(kinds)
        ours = matrix @ pseudo @ matrix.T
        return Covariance.of(self.bands, (ours + ours.swapaxes(1, 2)) / 2)

    def bb_layout(self, covariance: Covariance) -> tuple[Real, Integer]:
        """Return what `forecast` fits: BB's windows, and its rows in a covariance."""
        windows = self.windows[BB, :, BB, : self.survey.lmax + 1]
        return windows[None], np.array([covariance.rows("bb")])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.bands)} bands, {self.survey})"


@dataclass(frozen=True, eq=False)
class PseudoForms:
    """The pseudo-bandpowers of some bands that share their weights.

    Each is a quadratic form ``d.A.d`` in the map d (Eq. 18). `e` and `b` are the
    weights, times their pixels' relative areas.
    """

    survey: Survey
    patch: Patch
    bands: list[Band]
    e: Real
    b: Real

    def evaluate(self, maps: Sequence[Real]) -> Real:
        """Return the values between each two maps: (map, map, spectrum, band).

        For BB that is Eq. 12, ``sum_l W_l sum_m Re(B_lm* B'_lm)``.
        """
        spectra = np.einsum("kab,iajbl->ijkl", FROM_PRODUCTS, self.products(maps))
        sums = [spectra[..., :hi] @ band_weighting(lo, hi) for lo, hi in self.bands]
        return np.stack(sums, axis=-1)

    def products(self, maps: Sequence[Real]) -> Real:
        """Return the sums over m, with the axes (map, E or B, map, E or B, l)."""
        lmax, count = self.bands[-1][1] - 1, len(maps)
        alm = np.vstack(
            [pseudo_multipoles(self.patch, self.e, self.b, qu, lmax) for qu in maps]
        )
        return self.patch.cross_spectra(alm, alm).reshape(count, 2, count, 2, -1)

    def windows(self, kinds: int = 3) -> Real:
        """Return the response to smoothed spectra, as `pseudo_windows` does."""
        lmax = self.survey.lmax
        return pseudo_windows(self.patch, self.e, self.b, self.bands, lmax, kinds)

    def white_noise(self, variance: Real) -> Real:
        """Return what noise of this variance adds, by Eq. C2: (spectrum, band)."""
        power = self.survey.pixel_area**2 * variance
        factors = np.array([noise_factors(*band) for band in self.bands])
        mean = np.zeros((4, len(self.bands)))
        mean[EE] = factors[:, 0] * np.sum(power * self.e**2)
        mean[BB] = factors[:, : len(self.b)] @ np.sum(power * self.b**2, axis=1)
        return mean

    def modes(self) -> Real:
        """Return roughly how many independent modes each band's BB rests on."""
        areas = self.survey.relative_areas
        squared = (self.b[0] / areas / np.abs(self.b[0]).max()) ** 2
        w2, w4 = (np.average(x, weights=areas) for x in (squared, squared**2))
        fsky = self.survey.fsky * w2**2 / w4
        return fsky * np.array([hi**2 - lo**2 for lo, hi in self.bands])

    def applied(self, qu: Real, bands: Sequence[Band], kinds: int) -> list[list[Real]]:
        """Return the maps ``A.d`` for some bands, each for the first few spectra.

        The orders are thinned, which moves a covariance by a few parts in 1000.
        """
        patch, images = self._thinned, []
        alm = pseudo_multipoles(patch, self.e, self.b, qu, bands[-1][1] - 1)
        for lo, hi in bands:
            in_band = alm[:, : patch.orders(hi - 1).size, :hi] * band_weighting(lo, hi)
            if kinds > EB:
                (ee, eb), (be, bb) = adjoints(patch, self.e, self.b, in_band)
                images.append([ee, bb, (eb + be) / 2, (eb - be) / 2][:kinds])
            else:
                (ee, _), (bb,) = adjoints(patch, self.e, self.b, in_band, first_b=B)
                images.append([ee, bb])
        return images

    @cached_property
    def _thinned(self) -> Patch:
        return self.patch.thinned(RINGING / min(hi - lo for lo, hi in self.bands))


Kind = TypeVar("Kind", bound=PseudoForms)


def forms_of(weights: Weights, kind: type[Kind]) -> list[Kind]:
    """Return the forms of every band, guards included, in order."""
    survey, patch = weights.survey, weights.survey.patch()
    measured, areas = measured_bands(survey, weights.bands), patch.relative_areas
    forms = []
    for one in weights.sets:
        if served := [band for band in measured if one.lo <= band[0] < one.hi]:
            e, b = (x if np.all(areas == 1) else x * areas for x in (one.e, one.b))
            forms.append(kind(survey, patch, served, e, b))
    return forms


class Decoupling:
    """The step K^-1 of Eq. 13, from pseudo-bandpowers to unbiased ones.

    Parameters
    ----------
    coupled
        The pseudo-bandpowers' response to the sky's spectra, with the shape (spectra,
        bands and guards, spectra, multipoles).
    survey, bands
        They set the guard bands.
    ee_shape
        A spectrum whose shape EE is taken to have within each band. The paper takes
        every band to be flat, and so does the default. But EE rises steeply, and what
        a flat band leaves of it can swamp a B mode. EB gets the same shape, because a
        wrong angle of polarisation makes it out of EE. The maps set every amplitude,
        so the estimator stays quadratic in them.

    Attributes
    ----------
    matrix
        K^-1, with the axes (spectra, bands, spectra, bands and guards).
    windows
        The response of the bandpowers to the sky's spectra.

    Notes
    -----
    Waves far longer than the patch are ambiguous, so their E and B cannot be fitted
    apart. A lower guard band of under a third of the `narrowest_band` holds no others.
    Its EE is then fitted alone, which takes up its BB and EB as well.
    """

    def __init__(
        self, coupled: Real, survey: Survey, bands: Bands, ee_shape: Real | None
    ) -> None:
        (guarded, requested), reach = with_guards(survey, bands), coupled.shape[-1] - 1
        self._shapes = np.array(
            len(coupled) * [shaped_spectra(guarded, reach, ee_shape)]
        )
        self._shapes[BB] = flat_spectra(guarded, reach)
        coupling = np.einsum("kbsl,sgl->kbsg", coupled, self._shapes, optimize=True)
        coupling[:EB, :, EB:] = 0  # so EE and BB need no EB, which is zero in theory
        fitted = np.full(coupling.shape[:2], True)
        if requested.start and guarded.widths[0] < narrowest_band(survey) / 3:
            fitted[BB : EB + 1, 0] = False
        self._inverse = _inverse(coupling, fitted)
        _check_conditioning(coupling, self._inverse, guarded, requested)
        self.matrix = self._inverse[:, requested].copy()
        self.windows: Real = np.tensordot(self.matrix, coupled)

    def __call__(self, pseudo: Real) -> Real:
        """Decouple an array of shape (spectra, bands and guards)."""
        return np.tensordot(self.matrix, pseudo[: len(self.matrix)])

    def expected(self, theory: Theory) -> Real:
        """Return the mean bandpowers of a sky, which is zero past the theory's end."""
        spectra = np.array([theory.ee, theory.bb])[:, : self.windows.shape[-1]]
        return np.tensordot(self.windows[:, :, :EB, : spectra.shape[1]], spectra)

    def flat_matrix(self, kinds: int) -> Real:
        """Return `matrix` for the first `kinds` spectra, as rows and columns."""
        block = self.matrix[:kinds, :, :kinds]
        return block.reshape(kinds * block.shape[1], -1)


def _inverse(coupling: Real, fitted: NDArray[np.bool_]) -> Real:
    """Invert the `fitted` part of a (spectra, bands, spectra, bands) matrix."""
    part = np.multiply.outer(fitted, fitted)
    matrix = coupling[part].reshape(fitted.sum(), -1)
    # It spans many decades, so its rows and columns are balanced first.
    columns = np.abs(matrix / np.abs(matrix).max(axis=1, keepdims=True)).max(axis=0)
    rows = np.abs(matrix / columns).max(axis=1, keepdims=True)
    balanced = np.linalg.inv(matrix / columns / rows)
    inverse = np.zeros_like(coupling)
    inverse[part] = (balanced / columns[:, None] / rows.T).ravel()
    return inverse


def _check_conditioning(
    coupling: Real, inverse: Real, guarded: Bands, requested: slice
) -> None:
    """Warn if a band, or the guard below them, is hardly told apart from the others.

    The diagonal of K times that of its inverse does not depend on the bands' units. It
    is 1 for a band that overlaps no other, and about the factor by which any overlap
    raises its variance.
    """
    product = np.einsum("sbsb->sb", coupling) * np.einsum("sbsb->sb", inverse)
    inflation = np.abs(product[:EB, : requested.stop]).max(axis=0)
    inflation[: requested.start] /= 4  # a guard passes on only part of its variance
    if not inflation.max() < _MOST_INFLATION:
        lo, hi = list(guarded)[inflation.argmax()]
        remedy = "widen it"
        if inflation.argmax() < requested.start:
            remedy = f"start the bands at l = 2, or at {2 * hi} or above"
        warn(
            "the decoupling is ill-conditioned: the weighted footprint can hardly tell "
            f"E from B in the band {lo}-{hi}, or that band from its neighbours, so the "
            f"errors near it may be far larger than they need be: {remedy}"
        )
