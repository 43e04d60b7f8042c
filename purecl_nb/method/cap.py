"""Exact errors for a survey that is symmetric about the polar axis.

Such a survey couples no two orders m. At each order the data are two numbers per
ring, the Fourier coefficients of Q + iU and Q - iU, so dense algebra is cheap. The
rings are treated as continuous, which leaves out only their aliasing in longitude.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.transforms import Patch
from purecl_nb.maths.wigner import wigner_table
from purecl_nb.method.aliasing import Aliasing
from purecl_nb.method.binning import with_guards
from purecl_nb.method.coupling import band_weighting, counterterm_factors
from purecl_nb.method.estimator import Estimator
from purecl_nb.method.fisher import (
    bandpower_errors,
    bound_from_fisher,
    fisher_templates,
)
from purecl_nb.method.results import Bound, Covariance


def cap_bound(survey: Survey, theory: Theory, bands: Bands) -> Bound:
    """Return the optimal errors, exactly, for a survey made of whole, even rings."""
    templates = fisher_templates(survey, theory, bands)
    fisher = np.zeros((2, len(templates), len(templates)))
    for count, root, (table,) in _Rings(survey).blocks(theory, spins=[2]):
        for total, modes in zip(fisher, _e_and_b(table), strict=True):
            whitened = solve_triangular(root, modes, lower=True, check_finite=False)
            total += count / 2 * _traces([_outer(whitened, t) for t in templates])
    requested = with_guards(survey, bands)[1]
    ee = bandpower_errors(fisher[0, :-2, :-2])[requested]
    return replace(bound_from_fisher(survey, theory, bands, fisher[1:]), ee=ee)


def cap_covariance(estimator: Estimator, theory: Theory) -> Covariance:
    """Return the covariance of EE and BB, exactly, for symmetric noise and weights."""
    survey, sets = estimator.survey, estimator.weights.sets
    rings, c = _Rings(survey), counterterm_factors(survey.lmax)
    # Rows 1 and 3 are the gradient parts of W1 and W2. Symmetry leaves no others.
    sums = [rings.sums(np.vstack([s.e, s.w0, s.w1.real, s.w2.real])) for s in sets]
    for weights in sets:
        rings.require_even(np.array([weights.e, weights.w0]), "the weights")
    weightings = [
        band_weighting(*band) for band in with_guards(survey, estimator.bands)[0]
    ]
    widths = [s.hi - s.lo for s in sets]
    weights = survey.pixel_area * np.repeat(np.stack(sums, axis=-1), widths, axis=-1)
    e, *b = np.pad(weights, ((0, 0), (0, 0), (2, 0)))
    total = np.zeros((2 * len(weightings), 2 * len(weightings)))
    for count, root, tables in rings.blocks(theory, spins=[2, 1, 0]):
        signs = np.array([[1, 1], [1, -1], [1, 1]])[..., None, None]
        pure = np.sum([signs[a] * c[a] * b[a] * tables[a] for a in range(3)], axis=0)
        filters = root.T @ _e_and_b(e * tables[0])[0], root.T @ _e_and_b(pure)[1]
        total += (
            2 * count * _traces([_outer(f, w) for f in filters for w in weightings])
        )
    return estimator.decouple_covariance(total[None])


class _Rings:
    """The rings of a symmetric survey."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.patch = survey, Patch(survey.nside, survey.pixels)
        self.counts = np.bincount(self.patch.ring)
        if not self.patch.whole_rings:
            raise ValueError("the exact method needs whole rings: a cap on the pole")
        self.require_even(survey.noise[None], "the noise")

    def sums(self, fields: Real) -> Real:
        return np.array([np.bincount(self.patch.ring, field) for field in fields])

    def require_even(self, fields: Real, name: str) -> None:
        means = (self.sums(fields) / self.counts)[:, self.patch.ring]
        if np.any(np.std(fields - means, axis=1) > 0.01 * np.abs(fields).max(axis=1)):
            raise ValueError(
                f"the exact method needs {name} to be even along each ring"
            )

    def blocks(
        self, theory: Theory, spins: Sequence[int]
    ) -> Iterator[tuple[float, Real, list[Real]]]:
        """Yield each order's multiplicity, Cholesky factor of C, and harmonics."""
        signal, lmax = Aliasing(self.survey).signal(theory), self.survey.lmax
        noise = self.sums(self.survey.noise[None] ** 2)[0] / self.counts**2
        orders = self.patch.orders(lmax)
        for chunk in np.array_split(orders, orders.size // 8 + 1):
            tables = [wigner_table(chunk, s, self.patch.theta, lmax) for s in spins]
            for count, *table in zip(
                self.patch.multiplicity(chunk), *tables, strict=True
            ):
                e, b = map(_outer, _e_and_b(table[0]), signal)
                yield (
                    count,
                    np.linalg.cholesky(e + b + np.diag(np.tile(noise, 2))),
                    table,
                )


def _e_and_b(table: Real) -> tuple[Real, Real]:
    """Return the E and B modes as columns, given the harmonics of both helicities."""
    plus, minus = table / np.sqrt(2)
    return np.vstack([plus, minus]), np.vstack([plus, -minus])


def _outer(modes: Real, spectrum: Real) -> Real:
    used = np.flatnonzero(spectrum)
    scaled = modes[:, used] * np.sqrt(spectrum[used])
    return scaled @ scaled.T


def _traces(matrices: list[Real]) -> Real:
    """Return tr(A B) for every pair of symmetric matrices."""
    flat = np.reshape(matrices, (len(matrices), -1))
    return flat @ flat.T
