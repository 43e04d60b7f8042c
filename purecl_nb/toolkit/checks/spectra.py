"""Warnings for maps whose pseudo-bandpowers contradict what was said of them.

Each check is blunt on purpose. It speaks only of a fault that neither chance nor
foregrounds would mimic, because a warning that is often false hides the true ones.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import nnls

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, flat_spectra
from purecl_nb.core.multipoles import BB, EB, EE
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.checks.pixels import AliasingTest
from purecl_nb.toolkit.engine.engine import Engine
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.survey.theory import real_sky

_LENSING_DOUBT = 0.1  # of its level
_TWICE = (
    ". The noise is twice the model's if its map describes temperature, as ACT's does "
    "(give temperature_noise=True or --temperature-noise)"
)


class MapChecks:
    """The checks for the maps of one `Engine`."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._theory = engine, real_sky(engine.surveys[0].lmax)
        self._bands = slice(engine.requested.start, None)  # the lower guard says little
        self._modes = engine.modes[self._bands]
        self._aliasing_tests: dict[int, AliasingTest] = {}

    def channel(
        self,
        maps: Sequence[Real],
        owners: Sequence[int],
        products: Real,
        pseudo: Real,
        *,
        splits: int,
        name: str = "",
    ) -> None:
        """Check one channel, given its maps' `products` and its noiseless `pseudo`.

        Each map has `splits` times the variance of the survey that owns it.
        """
        noises = splits * self.engine.noise[owners][..., self._bands]
        own = np.einsum("iikb->ikb", products)[..., self._bands]
        signs = map(self._sign_of_u, maps, owners, own, noises)
        doubt = next(filter(None, signs), None)
        if not doubt:  # or all else would follow from it
            self._aliasing_test(owners[0])(pseudo, name)
        if not doubt and len(maps) == 1:
            doubt = self._noise_level(owners[0], own[0, BB], noises[0, BB])
        for i, j in combinations(range(len(maps)), 2):
            if not doubt and len({self.engine.groups[owners[x]] for x in (i, j)}) == 1:
                difference = own[i] + own[j] - 2 * products[i, j, :, self._bands]
                noise = noises[i] + noises[j]
                doubt = self._difference(owners[i], difference, noise)
                doubt = doubt or self._twice_the_noise(difference[BB], noise[BB])
        if doubt:
            warn(name + doubt)

    def correlation(self, owners: tuple[int, int], means: Real, names: str) -> None:
        """Warn if two channels lack the common EE that the CMB must give them.

        `means` holds the pseudo-bandpowers between their mean maps, noise included.
        """
        (first, cross), (_, second) = means[:, :, EE, self._bands]
        a, b = owners
        of_cmb = self._cmb(a, b)[EE]
        # Each has some multiple of the CMB's power. If that is under 1 it cannot share
        # it all, and any excess is a foreground, which might be anticorrelated.
        multiples = []
        for i, own in (a, first), (b, second):
            sky, noise = self._cmb(i, i)[EE], self.engine.noise[i, EE, self._bands]
            trust = self._modes * (sky / (sky + noise)) ** 2
            multiples.append(np.average((own - noise) / sky, weights=trust))
        shared = np.sqrt(np.prod(np.clip(multiples, 0, 1)))
        opposed = np.sqrt(np.prod(np.clip(multiples, 1, None) - 1))
        due = of_cmb * max(shared - opposed, 0)
        if not np.all(first * second > 0):
            return
        weights = due * self._modes / (first * second)
        information = np.sum(weights * due)
        found = np.sum(weights * cross) / information if information else 1.0
        if found < 0.5 and (1 - found) * np.sqrt(information) > 4:
            warn(
                f"{names} share only {max(found, 0):.0%} of the EE that the CMB must "
                "give both, so they do not show the same sky: check that they are in "
                "one coordinate frame, with one sign of Q and U"
            )

    def _cmb(self, i: int, j: int) -> Real:
        """Return the pseudo EE and BB that the real CMB gives two surveys' maps."""
        signal = self.engine.aliasing(i, j).signal(self._theory)
        return np.tensordot(self.engine.windows(i, j)[:EB, self._bands, :EB], signal)

    def _per_dl(self, owner: int) -> Real:
        """Return the pseudo EE and BB, each per unit of a flat D_l in that spectrum."""
        survey = self.engine.surveys[owner]
        flat = flat_spectra(Bands([2, survey.lmax + 1]), survey.lmax)[0]
        windows = self.engine.windows(owner, owner)[:EB, self._bands, :EB]
        return np.einsum("kbkl,l->kb", windows, flat * survey.transfer**2)

    def _sign_of_u(self, qu: Real, owner: int, own: Real, noise: Real) -> str | None:
        """Try the other sign of U on a map with about as much B as E.

        The wrong sign turns half of E into B, which no foreground does.
        """
        cmb, per_dl = self._cmb(owner, owner), self._per_dl(owner)
        usual_bb = cmb[BB] + noise[BB]
        if not np.all(own[BB] > 0):
            return None
        # Bands count by their modes, where half of the EE would stand out in BB.
        mimicked = cmb[EE] / per_dl[EE] * per_dl[BB] / 2
        weights = self._modes * (mimicked / (mimicked + usual_bb)) ** 2

        def typical(ratio: Real) -> float:
            return float(np.exp(np.average(np.log(ratio), weights=weights)))

        ee, bb = own[:EB] / per_dl
        if typical(own[BB] / usual_bb) < 2 or typical(bb / ee) < 0.6:
            return None
        flipped = self.engine.evaluate([qu * [[1], [-1]]], [owner])[
            0, 0, BB, self._bands
        ]
        if (fall := typical(own[BB] / flipped)) < 2:
            return None
        return (
            f"BB falls {fall:.2g} times if the sign of U is reversed, so the map seems "
            "to be in the IAU convention, and not in COSMO: negate U, or set "
            "POLCCONV = 'IAU' in its header, which an image heeds only with a STOKES "
            "axis"
        )

    def _noise_level(self, owner: int, bb: Real, noise: Real) -> str | None:
        """Hold the noise model against BB.

        A foreground falls from band to band and noise does not, so both are fitted,
        beside the CMB. A fit that frees the noise's level must be far the better one.
        """
        cmb, foreground = self._cmb(owner, owner)[BB], self._per_dl(owner)[BB]
        if noise.size < 2:
            return None
        if noise[-1] < cmb[-1]:
            if not isinstance(self.engine.surveys[owner].grid, Car):
                return None
            return self._twice_under_lensing(bb, noise, cmb, foreground)
        chance = np.maximum(bb, cmb + noise) * np.sqrt(2 / self._modes)
        errors = np.hypot(chance, 0.2 * cmb)
        design = np.transpose([noise, foreground]) / errors[:, None]
        sizes = np.linalg.norm(design, axis=0)
        _, misfit_as_stated = nnls(
            design[:, 1:] / sizes[1], (bb - cmb - noise) / errors
        )
        amplitudes, misfit = nnls(design / sizes, (bb - cmb) / errors)
        level, brightness = amplitudes / sizes
        doubt = 0.05 + brightness * foreground[-1] / noise[-1]  # its shape is a guess
        noiseless = level < 0.1  # a simulation of the sky alone
        if noiseless or abs(level - 1) < doubt or misfit_as_stated**2 - misfit**2 < 16:
            return None
        return (
            f"the map's small scales hold {level:.2g} times the noise power of the "
            "model, so the noise bias and the errors are wrong: correct the noise, or "
            f"cross two splits{_TWICE if 1.5 < level < 2.7 else ''}"
        )

    def _twice_under_lensing(
        self, bb: Real, noise: Real, cmb: Real, foreground: Real
    ) -> str | None:
        """Look for twice the stated noise in a CAR map whose lensing BB outweighs it.

        The beam tells the two apart, if only weakly. So this asks for three standard
        deviations, and is kept to the maps whose noise often describes temperature.
        """
        chance = np.maximum(bb, cmb) * np.sqrt(2 / self._modes)
        covariance = np.diag(chance**2) + _LENSING_DOUBT**2 * np.outer(cmb, cmb)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        design = whitening @ np.transpose([noise, foreground])
        excess = whitening @ (bb - cmb)
        sizes = np.linalg.norm(design, axis=0)
        _, misfit_as_stated = nnls(design[:, 1:] / sizes[1], excess - design[:, 0])
        amplitudes, misfit = nnls(design / sizes, excess)
        level = amplitudes[0] / sizes[0]
        if not (1.5 < level < 2.7 and misfit_as_stated**2 - misfit**2 > 9):
            return None
        return (
            f"the map's small scales seem to hold {level:.2g} times the noise power of "
            f"the model, which would bias BB{_TWICE}"
        )

    def _twice_the_noise(self, bb: Real, noise: Real) -> str | None:
        """Look in a difference's smallest scales for twice the stated noise.

        Splits need no true model of their noise, but this factor has usual causes.
        """
        level, chance = bb[-1] / noise[-1], np.sqrt(2 / self._modes[-1])
        if not max(1.6, 1 + 5 * chance) < level < 2.5:
            return None
        return (
            f"the difference of two maps holds {level:.2g} times the noise power of "
            f"the model, so forecasts from that are wrong{_TWICE}, or if it is that of "
            "two maps together and was given for each"
        )

    def _difference(self, owner: int, difference: Real, noise: Real) -> str | None:
        """Look for the sky in the difference of two maps that have one filter.

        Noise that is higher or redder than the model raises E and B alike. The sky
        raises E more, and fades with the beam.
        """
        bright = self._cmb(owner, owner)[EE] > noise[EE]
        bright[self.engine.requested.stop - self._bands.start :] = False
        if not (bright.any() and np.all(difference[:EB, bright] > 0)):
            return None
        excess = np.log(difference[:EB, bright] / noise[:EB, bright])
        ee, bb = np.average(excess, axis=1, weights=self._modes[bright])
        chance = 2 / np.sqrt(self._modes[bright].sum())
        at_small_scales = max(difference[BB, -1] / noise[BB, -1], 1)
        if ee < np.log(2 * at_small_scales) or ee - bb < max(np.log(1.3), 2 * chance):
            return None
        return (
            f"the difference of two maps has {np.exp(ee):.2g} times the modelled noise "
            f"in EE, and {np.exp(bb):.2g} in BB, so it holds sky. If they went through "
            "different filters, the spectra are biased: give each split its own survey "
            "in a channel. Otherwise check their gains and beams"
        )

    def _aliasing_test(self, owner: int) -> AliasingTest:
        engine = self.engine
        if owner not in self._aliasing_tests:
            windows, noise = engine.windows(owner, owner), engine.noise[owner, BB]
            self._aliasing_tests[owner] = AliasingTest(
                engine.surveys[owner], engine.measured, windows[:EB, :, :EB], noise
            )
        return self._aliasing_tests[owner]
