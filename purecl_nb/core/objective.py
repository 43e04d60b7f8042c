"""The mean pseudo-bandpower as a quadratic form in the weights (App. C).

The sky's part is a convolution and the noise's is diagonal, so a product with their sum
takes two harmonic transforms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.conjugate import Operator, dot
from purecl_nb.core.coupling import mode_density, noise_factors, signal_kernel
from purecl_nb.core.sphere import Patch, field_rows
from purecl_nb.core.survey import Survey, Term

CORRELATION_LENGTH = np.radians(18)
"""Beyond this angle the sky's correlations are too weak to affect the best weights."""
SMOOTH_FRACTION = 0.25  # of the multipoles, which then cost a sixteenth of a step
SMOOTH_GAIN = 40  # the most by which a smooth field is boosted over the diagonal
_LEAST_GAP = np.radians(5)
_EVEN = 1e-6  # a quantity that varies by less than this fraction differs by rounding


@dataclass(eq=False)
class SignalPlusNoise:
    """The matrix that convolves fields with `kernel` and adds a multiple of each pixel.

    That multiple is `noise_factors`, one for each row, times `noise_power`, one for
    each pixel. If `symmetric`, the fields are known to depend on latitude alone.
    """

    patch: Patch
    spins: tuple[int, ...]
    kernel: Real
    noise_factors: Real
    noise_power: Real
    symmetric: bool = False

    def convolve(self, fields: Real, kernel: Real) -> Real:
        """Convolve fields of these spins, shape (rows, pixels), with any kernel."""
        result = self.patch.convolve(fields, self.spins, kernel)
        return result / self.patch.stride if self.symmetric else result

    def noise(self) -> Real:
        """Return the noise's part of the diagonal, shape (rows, pixels)."""
        return np.outer(self.noise_factors, self.noise_power)

    def signal(self) -> Real:
        """Return the kernel's part of the diagonal (Eq. C12), a value for each row."""
        density = mode_density(self.kernel.shape[-1] - 1) * self.patch.pixel_area
        values = np.einsum("iil,l->i", self.kernel, density)
        for _, rows in field_rows(self.spins):
            values[rows] = values[rows].mean()
        return values

    def signal_level(self) -> float:
        """Return the noise power that would match the signal on the diagonal."""
        return float(self.signal()[0] / self.noise_factors[0])


class Objective(SignalPlusNoise):
    r"""The mean pseudo-BB of the band ``lo <= l < hi``, as a matrix on the weights.

    .. math:: \langle \tilde C \rangle = w^T (Q_s + Q_n)\, w

    This is Eq. C9. The sky's part is a convolution with `signal_kernel`, and the
    noise's is diagonal. `apply` multiplies by their sum, over the pixel area.

    Parameters
    ----------
    signal
        The smoothed (EE, BB). Give (BB, EE) and no counterterms for pseudo-EE, which is
        the problem of Eqs. C13 to C17.
    exact
        By default the transforms are thinned, which on a small patch is several times
        faster, and they stop where the kernel has faded. That alters the form slightly,
        but keeps it positive and leaves pure weights pure, and the minimum feels the
        change only at second order.
    noise_power
        Omega sigma^2 in each pixel, if it is not the survey's own.
    terms
        Any further parts of the map. Each enters as the sky does, with the weights
        multiplied by its factor.
    """

    def __init__(
        self,
        survey: Survey,
        signal: Real,
        lo: int,
        hi: int,
        *,
        counterterms: bool = True,
        exact: bool = False,
        noise_power: Real | None = None,
        terms: Sequence[Term] = (),
    ) -> None:
        if noise_power is None:
            noise_power = survey.pixel_area * survey.noise**2
        spins = (0, 1, 2) if counterterms else (0,)
        kernel = signal_kernel(signal, lo, hi, counterterms=counterterms)
        factors = noise_factors(lo, hi)[: len(kernel)]
        super().__init__(survey.patch(), spins, kernel, factors, noise_power)
        if not exact:
            self._cut_tail()
            self._thin_orders(survey, lo)

        # The preconditioners see `kernel` alone, so it takes each term's typical size.
        self._sky, self._terms = self.kernel.copy(), []
        for spectra, factor in terms:
            own = signal_kernel(spectra, lo, hi, counterterms=counterterms)
            self._terms.append((own, factor))
            shared = slice(min(own.shape[-1], self.kernel.shape[-1]))
            typical = np.average(factor**2, weights=factor**-2)
            self.kernel[..., shared] += typical * own[..., shared]

    def apply(self, fields: Real) -> Real:
        """Multiply weights, of shape (rows, pixels), by the matrix.

        They must already hold their pixels' relative areas. Every integral is then a
        plain sum, so the matrix is symmetric on any grid.
        """
        total = self.convolve(fields, self._sky) + self.noise() * fields
        for kernel, factor in self._terms:
            total += factor * self.convolve(factor * fields, kernel)
        return total

    def __call__(self, weights: Real) -> float:
        """Return the mean pseudo-bandpower, summed over m, for these weights."""
        summed = weights * self.patch.relative_areas
        return self.patch.pixel_area * dot(summed, self.apply(summed))

    def _cut_tail(self) -> None:
        """End the kernel where it is under the least noise, and 1% of its peak."""
        least_noise = self.noise_factors * self.noise_power.min()
        contrast = np.max(np.diagonal(self.kernel) / least_noise, axis=1)
        felt = contrast >= min(1, 0.01 * contrast.max())
        self.kernel = self.kernel[..., : np.flatnonzero(felt).max(initial=2) + 1]

    def _thin_orders(self, survey: Survey, lo: int) -> None:
        """Keep only the orders m that the best weights need."""
        even = all(
            np.ptp(x) < _EVEN * x.min() for x in (survey.noise, survey.relative_areas)
        )
        self.symmetric = self.patch.whole_rings and even
        if self.symmetric:  # m = 0 is the only one
            self.patch = self.patch.every(self.kernel.shape[-1])
            self.noise_power = np.full_like(self.noise_power, self.noise_power[0])
        else:  # a band's own correlations fade too, and sooner at higher multipoles
            gap = np.clip(CORRELATION_LENGTH * 12 / lo, _LEAST_GAP, CORRELATION_LENGTH)
            self.patch = self.patch.thinned(gap)


def diagonal(matrix: SignalPlusNoise) -> Operator:
    """Return the paper's preconditioner, the inverse of the diagonal (Eq. C11)."""
    inverse = 1 / (matrix.signal()[:, None] + matrix.noise())
    return lambda residual: inverse * residual


def two_level(matrix: SignalPlusNoise, smooth: float = SMOOTH_FRACTION) -> Operator:
    """Return `diagonal`, plus what the inverse has over it at low multipoles.

    The matrix is large for weights that let E through, and as small as the noise for
    pure ones. The diagonal knows nothing of that, so smooth pure fields converge
    slowly. With even noise and no edge, the matrix could be inverted at each multipole,
    and this adds that inverse for the lowest `smooth` fraction of them.

    The noise is raised, because the exact inverse of an unbounded sky would overshoot
    at the rims, and the result fades out where the survey is much shallower than usual.
    """
    by_pixel = diagonal(matrix)
    if len(matrix.kernel) == 1:  # a lone scalar weight has no pure fields to stall on
        return by_pixel
    size = max(int(smooth * matrix.kernel.shape[-1]), 3)
    areas = matrix.patch.relative_areas  # smooth fields feel the levels per area
    signal, noise = matrix.signal_level() * areas.mean(), matrix.noise_power * areas
    raised = signal / SMOOTH_GAIN
    floor = np.average(noise, weights=1 / (noise + raised) ** 2) + raised

    # At each multipole, invert the rows' matrix, in units where their noise is equal.
    scale = np.sqrt(np.outer(matrix.noise_factors, matrix.noise_factors))
    values, vectors = np.linalg.eigh(matrix.kernel[..., :size].T / scale)
    excess = (1 / (values.clip(min=0) + floor) - 1 / (signal + floor)).clip(min=0)
    roll_off = np.cos(np.pi / 2 * (np.arange(size) / size) ** 2) ** 2
    kernel = np.einsum("lia,la,l,lja->ijl", vectors, excess, roll_off, vectors)
    coupled = matrix.kernel.any(axis=-1)  # the other pairs of rows hold only rounding
    kernel *= (coupled / scale)[..., None]
    fade = areas * (1 + noise / (4 * floor)) ** -0.5
    return lambda x: by_pixel(x) + fade * matrix.convolve(fade * x, kernel)
