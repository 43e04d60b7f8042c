"""What a simulated filter does to the quadratic forms, as its pairs of skies show it.

The model of the data has the identity in place of such a filter, so it is the model of
the skies *before*. The same forms are measured on those and on the skies after, and the
model is corrected by their ratios, from which most of the cosmic variance cancels.

In the einsums, g and h are groups of maps, k is the spectrum measured, x is the kind of
sky that went in (E or B), b is the band and l is the multipole.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import narrowest_band
from purecl_nb.core.multipoles import BB, EB, EE, B, E
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.response import Response
from purecl_nb.toolkit.running.parallel import Work, run_tasks
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.simulated_filter import (
    AFTER,
    BEFORE,
    FilterPairs,
    is_simulated,
)
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import real_sky

Evaluate = Callable[[Sequence[Real], Sequence[int]], Real]
"""Gives q between each two maps, as `Engine.evaluate` does, but given their groups."""

_REFINEMENTS = 3  # of the fit to the simulated spectrum


class Skies(NamedTuple):
    """The skies of one kind, each with the axes (pair, Q or U, pixel)."""

    before: Real
    after: list[Real]  # for each group


class Transfer:
    """The corrections to an `Engine` whose surveys have simulated filters.

    Parameters
    ----------
    skies
        What `measuring_skies` returns.
    windows
        The uncorrected `Response.sky`.
    survey
        One of the surveys, for its footprint and the smoothing of its sky.
    requested
        Where the user's bands lie among the guard bands.

    Attributes
    ----------
    before, after
        The skies' mean pseudo-bandpowers: (x, g, h, k, b).
    cmb
        The smoothed (EE, BB) of the real CMB.
    windows
        The corrected `Response.sky`. It gives the simulated skies their mean `after`.
    band_by_band
        The same without the tilt and the blur of the notes, to show what those do.

    Notes
    -----
    The pairs give one number for each band and spectrum, and not its window. So the
    window of what is kept is the unfiltered one, tilted by a smooth curve through the
    shares that the bands keep. That of what leaks is the unfiltered one blurred, since
    scans of finite length spread power between multipoles. Neither choice brings any
    bias if the simulated spectra have the shapes of the real ones.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        skies: list[Skies],
        windows: Real,
        survey: Survey,
        requested: slice,
        work: Work,
    ) -> None:
        self.evaluate, self.skies = evaluate, skies
        self.lmax = survey.lmax
        self.cmb = Aliasing(survey).signal(real_sky(survey.lmax))
        self._values = [
            _measure(evaluate, skies[x], x, requested, work) for x in (E, B)
        ]
        self.before = np.array(
            [pairs[:, BEFORE].mean(axis=0) for pairs in self._values]
        )
        self.after = np.array([pairs[:, AFTER].mean(axis=0) for pairs in self._values])

        self._power = _own_spectrum(self.before)
        self._kept = _shares_kept(self.before, self.after)
        # What else a band gains, for each unit of the EE or BB that it had before.
        gained = self.after - self._kept * self.before
        self._leaked = gained / self._power[:, :, :, None]

        # The unfiltered windows of EE on the sky's EE, and of BB on its BB.
        self._own = np.array([windows[:, :, kind, :, kind] for kind in (E, B)])
        self._simulated = [self._simulated_spectrum(kind) for kind in (E, B)]
        self.windows = self._smooth_windows(windows, narrowest_band(survey))
        self.band_by_band = self._plain_windows(windows)

    def corrected(self, response: Response, groups: Sequence[int]) -> Response:
        """Return the response of maps in these groups, given it with no filters."""
        kept = self.noise_kept()[groups]
        white, red = kept * response.white, kept[..., None] * response.red
        return Response(self.windows, white, red)

    def noise_kept(self) -> Real:
        """Return roughly the share of the noise that is kept: (group, spectrum, band).

        It is that of a sky with as much E as B.
        """
        kept = np.einsum("ggkb->gkb", self._kept).copy()
        white = np.einsum("xggbl->xgb", self._own)
        for own, other in (E, B), (B, E):
            gained = np.einsum("ggb->gb", self._leaked[other, :, :, own])
            kept[:, own] += gained.clip(min=0) * white[other] / white[own]
        return kept

    def amplitudes(self, signal: Real) -> Real:
        """Return a `DataModel.signal` over the simulated skies: (map, map, x, band)."""
        real = np.einsum("xbl,ijxl->ijxb", self._own[:, 0, 0], signal)
        return real / self._power[:, 0, 0]

    def pair_errors(self, groups: Sequence[int], signal: Real, kind: int) -> Real:
        """Return how far each pair of one kind moves the predicted q of a sky.

        The axes are (pair, map, map, spectrum, band), and the sum of squares over the
        pairs is the variance of that prediction.
        """
        before, after = np.swapaxes(self._values[kind], 0, 1)
        predicted = self._kept * before + self._leaked[kind] * before[:, :, :, [kind]]
        misses = (after - predicted)[:, *np.ix_(groups, groups)]
        amplitudes = self.amplitudes(signal)[:, :, [kind]]
        return amplitudes * misses / np.sqrt(len(after) * (len(after) - 1))

    def _simulated_spectrum(self, kind: int) -> Real:
        """Return the CMB's spectrum, bent smoothly to fit the skies before."""
        windows, spectrum = self._own[kind, 0, 0], self.cmb[kind]
        for _ in range(_REFINEMENTS):
            excess = np.log(self._power[kind, 0, 0] / (windows @ spectrum))
            spectrum = spectrum * np.exp(_through_bands(excess, windows * spectrum))
        return spectrum

    def _plain_windows(self, unfiltered: Real) -> Real:
        """Return `band_by_band`, given the windows with no filter."""
        windows = self._kept[..., None, None] * unfiltered
        windows[..., :EB, :] += np.einsum(
            "xghkb,xghbl->ghkbxl", self._leaked, self._own
        )
        return windows

    def _smooth_windows(self, unfiltered: Real, blur: float) -> Real:
        """Return `windows`, given those with no filter and the leaks' spread in l."""
        windows = self._kept[..., None, None] * unfiltered
        for kind, g, h in np.ndindex(self._power.shape[:-1]):
            own, simulated = self._own[kind, g, h], self._simulated[kind]
            kept, leak = self._kept[g, h, kind], _blurred(own, blur)
            tilted = own * _through_bands(np.abs(kept), own * simulated)
            power = own @ simulated
            scale = kept * power / (tilted @ simulated)
            windows[g, h, kind, :, kind] = scale[:, None] * tilted
            scales = self._leaked[kind, g, h] * power / (leak @ simulated)
            windows[g, h, :, :, kind] += scales[..., None] * leak
        return windows


def _own_spectrum(means: Real) -> Real:
    """Pick the E skies' EE and the B skies' BB, which leaves (x, g, h, b)."""
    return np.array([means[E, :, :, EE], means[B, :, :, BB]])


def _shares_kept(before: Real, after: Real) -> Real:
    """Return the share of each spectrum that the filters keep: (g, h, k, b)."""
    ee, bb = _own_spectrum(after) / _own_spectrum(before)
    eb = np.sqrt(np.abs(ee * bb))  # pure skies have no EB to measure it by
    return np.stack([ee, bb, eb, eb], axis=2)


def _through_bands(values: Real, shares: Real) -> Real:
    """Interpolate a value for each band to every l, given each l's share in a band."""
    ell = np.arange(shares.shape[-1])
    centres = shares @ ell / shares.sum(axis=-1)
    order = np.argsort(centres)
    return np.interp(ell, centres[order], values[order])


def _blurred(windows: Real, width: float) -> Real:
    """Spread the modes of each window over a Lorentzian in l, of this half-width."""
    ell = np.arange(windows.shape[-1], dtype=float)
    lorentzian = 1 / (1 + (np.arange(-ell[-1], ell.size) / width) ** 2)

    per_mode = windows / np.convolve(ell, lorentzian, "valid")
    return ell * np.array([np.convolve(row, lorentzian, "valid") for row in per_mode])


def _check_kind(kind: int, bb: Real, turned_bb: Real) -> None:
    """Refuse skies that are not of their kind, given their pseudo BB: (pair, band).

    `turned_bb` is for the polarisation turned by 45 degrees, which exchanges E and B.
    """
    share_of_b = np.mean(bb / (bb + turned_bb), axis=1)
    wrong = share_of_b if kind == E else 1 - share_of_b
    if wrong.mean() > 0.4 or wrong.max() > 0.8:
        own, other = "EB"[kind], "BE"[kind]
        raise ValueError(
            f"{np.count_nonzero(wrong > 0.4)} of the {len(wrong)} skies given as pure "
            f"{own} hold up to {wrong.max():.0%} of {other}: check that E and B are "
            "not exchanged, and the sign of U"
        )


def measuring_skies(filters: Sequence[Filter | None], shaped: bool) -> list[Skies]:
    """Return the E and B skies that measure the forms, or none if none is simulated.

    `filters` has that of each group, and a group with none sees the skies before. If
    some pure-E pairs `shaped` the forms, those are left out, because the forms avoid
    their leakage better than that of any other sky.
    """
    if not any(map(is_simulated, filters)):
        return []
    if any(x and x.known for x in filters):
        raise ValueError(
            "a filter's matrix and a simulated filter cannot be used together: pass "
            "the same skies through the matrix, and give those as a SimulatedFilter"
        )
    first, *others = (x for x in filters if isinstance(x, FilterPairs))
    if not all(
        _same_before(first.e, x.e) and _same_before(first.b, x.b) for x in others
    ):
        raise ValueError(
            "a cross-spectrum needs the same skies to have gone through both filters, "
            "in the same order, but the skies before them differ"
        )

    def skies(kind: str, start: int) -> Skies:
        before = getattr(first, kind)[start:, BEFORE]
        after = [getattr(x, kind)[start:, AFTER] if x else before for x in filters]
        return Skies(before, after)

    return [skies("e", first.shaping if shaped else 0), skies("b", 0)]


def _same_before(one: Real, other: Real) -> bool:
    return len(one) == len(other) and all(
        np.abs(a - b).max() <= 1e-5 * np.abs(a).max()
        for a, b in zip(one[:, BEFORE], other[:, BEFORE], strict=True)
    )


def _measure(
    evaluate: Evaluate, skies: Skies, kind: int, requested: slice, work: Work
) -> Real:
    """Check the skies' kind, and return q: (pair, BEFORE or AFTER, g, h, k, b)."""
    pairs = list(zip(skies.before, *skies.after, strict=True))
    size = 1000 * len(skies.after) * skies.before[0].size
    found = dict(
        run_tasks(_one_pair, evaluate, pairs, work, label="pairs", task_bytes=size)
    )
    values = np.array([found[pair][0] for pair in range(len(pairs))])
    turned_bb = np.array([found[pair][1] for pair in range(len(pairs))])
    _check_kind(kind, values[:, BEFORE, 0, 0, BB, requested], turned_bb[:, requested])
    return values


def _one_pair(evaluate: Evaluate, maps: Sequence[Real]) -> tuple[Real, Real]:
    """Return q, as (BEFORE or AFTER, g, h, k, b), and the turned sky's BB before."""
    before, *after = (qu.astype(float) for qu in maps)
    groups, (q, u) = range(len(after)), before
    values = evaluate(len(after) * [before], groups), evaluate(after, groups)
    return np.array(values), evaluate([np.array([-u, q])], [0])[0, 0, BB]
