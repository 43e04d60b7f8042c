"""The matrix Q_s + Q_n of App. C, which is a convolution plus pixel noise."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial import KDTree

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.conjugate import Operator, dot
from purecl_nb.core.coupling import mode_density, noise_factors, signal_kernel
from purecl_nb.core.sphere import field_rows
from purecl_nb.toolkit.maths.dense import DenseKernel
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.survey.survey import Survey, altered

CORRELATION_LENGTH = np.radians(18)
"""Beyond this angle the sky's correlations are too weak to affect the best weights."""
_FAINT_RED = 0.01  # of the white level: red noise under this does not shape the weights
_LEAST_GAP = np.radians(5)
_EVEN = 1e-6  # noise that varies by less than this fraction differs only by rounding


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
        """Convolve fields of these spins with any kernel."""
        result = self.patch.convolve(fields, self.spins, kernel)
        return result / self.patch.stride if self.symmetric else result

    def apply(self, fields: Real) -> Real:
        """Multiply fields, of shape (rows, pixels), by the matrix."""
        noise = self.noise_factors[:, None] * self.noise_power
        return self.convolve(fields, self.kernel) + noise * fields


class Objective(SignalPlusNoise):
    """The mean pseudo-BB of the band ``lo <= l < hi``, as a quadratic form.

    The matrix is the paper's Q_s + Q_n, over the pixel area. Red noise enters as a sky
    would, with the weights multiplied by each pixel's RMS. A filter is left out.

    `apply` acts on weights that are multiplied by their pixels' relative areas. Every
    integral is then a plain sum, so the matrix is symmetric on any grid.

    Parameters
    ----------
    signal
        The smoothed (EE, BB). Give (BB, EE) and no counterterms for pseudo-EE.
    unresolved
        The white-noise level of the sky past the band limit, which is counted at the
        pixel scale only. Without it, the best weights of a deep survey oscillate from
        pixel to pixel so as to extrapolate the sky into the holes, and that works
        only if the sky really ends at the band limit.
    exact
        By default the transforms are thinned, which on a small patch is several times
        faster, and they stop where the kernel has faded. That alters the form slightly,
        but keeps it positive and leaves pure weights pure, and the minimum feels the
        change only at second order.
    """

    def __init__(
        self,
        survey: Survey,
        signal: Real,
        lo: int,
        hi: int,
        *,
        counterterms: bool = True,
        unresolved: float = 0.0,
        exact: bool = False,
    ) -> None:
        noise = Noise(altered(survey, filter=None))
        white = survey.pixel_area * noise.white[::2].mean(axis=0)
        noise_power = white + unresolved / survey.relative_areas
        sky = _with_unresolved(survey, signal, unresolved)
        kernel = signal_kernel(sky, lo, hi, counterterms=counterterms)
        factors = noise_factors(lo, hi)[: len(kernel)]
        if not exact:
            kernel = _without_tail(kernel, factors * noise_power.min())
        patch = Patch(survey.grid, survey.pixels)
        even = bool(np.ptp(survey.noise) < _EVEN * survey.noise.min())
        symmetric = not exact and patch.whole_rings and even and survey.grid.uniform
        if symmetric:  # m = 0 is the only order needed
            patch = patch.every(kernel.shape[-1])
            noise_power = np.full_like(noise_power, noise_power[0])
        elif not exact:
            # A band's own correlations fade too, and sooner at higher multipoles.
            gap = np.clip(CORRELATION_LENGTH * 12 / lo, _LEAST_GAP, CORRELATION_LENGTH)
            patch = patch.thinned(gap)
        spins = (0, 1, 2) if counterterms else (0,)
        super().__init__(patch, spins, kernel, factors, noise_power, symmetric)
        self._red = None
        if noise.red is not None:
            felt = noise.red[: max(noise.red_end(_FAINT_RED), 3)]
            ee_and_bb = np.array([felt, felt])
            red = signal_kernel(ee_and_bb, lo, hi, counterterms=counterterms)
            self._red = kernel.copy(), noise.sigma, red
            # The preconditioners see `kernel` alone, so it takes the typical red noise.
            size = min(red.shape[-1], kernel.shape[-1])
            typical = np.average(noise.sigma**2, weights=noise.sigma**-2)
            self.kernel[..., :size] += typical * red[..., :size]

    def apply(self, fields: Real) -> Real:
        """Multiply weights, of shape (rows, pixels), by the matrix."""
        if self._red is None:
            return super().apply(fields)
        sky, sigma, red = self._red
        white = self.noise_factors[:, None] * self.noise_power * fields
        return (
            self.convolve(fields, sky)
            + white
            + sigma * self.convolve(sigma * fields, red)
        )

    def __call__(self, weights: Real) -> float:
        """Return the mean pseudo-bandpower, summed over m, for these weights."""
        summed = weights * self.patch.relative_areas
        return self.patch.pixel_area * dot(summed, self.apply(summed))


def _without_tail(kernel: Real, noise: Real) -> Real:
    """End a kernel where it is under each row's least `noise`, and 1% of its peak."""
    contrast = np.max(np.diagonal(kernel) / noise, axis=1)
    felt = contrast >= min(1, 0.01 * contrast.max())
    return kernel[..., : np.flatnonzero(felt).max(initial=2) + 1]


def _with_unresolved(survey: Survey, signal: Real, level: float) -> Real:
    """Take most of an added white `level` out again, below the Nyquist multipole."""
    nyquist = 2.4 * survey.grid.equivalent_nside
    low_pass = 1 - (np.arange(signal.shape[1]) / nyquist) ** 4
    return signal - 0.95 * level * low_pass.clip(min=0)


BLOCK_RADIUS = 6  # pixels
BLOCK_SPACING = 7  # pixels
BLOCK_WEIGHT = 4  # brings the blocks' eigenvalues, near 1, up to the diagonal's largest
BLOCK_CONTRAST = 50  # of signal over noise, below which blocks do not repay their cost
LARGEST_BLOCK = 200  # pixels, which a disc passes only where a CAR grid crowds
MOST_BLOCKS = 400  # each holds up to 1.4 MB
SMOOTH_FRACTION = 0.25  # of the multipoles, which then cost a sixteenth of a step
SMOOTH_GAIN = 40  # the most by which a smooth field is boosted over the diagonal


def diagonal(matrix: SignalPlusNoise) -> Operator:
    """Return the paper's preconditioner: the inverse of the matrix's diagonal."""
    noise = matrix.noise_factors[:, None] * matrix.noise_power
    inverse = 1 / (_signal_diagonal(matrix)[:, None] + noise)
    return lambda residual: inverse * residual


def two_level(matrix: SignalPlusNoise, smooth: float = SMOOTH_FRACTION) -> Operator:
    """Return the sum of the diagonal, the smooth and the rim preconditioners.

    `smooth` is the fraction of the multipoles that count as smooth.
    """
    if len(matrix.kernel) == 1:  # a lone scalar weight has no pure fields to stall on
        return diagonal(matrix)
    parts = [diagonal(matrix), _smooth(matrix, smooth), _rim_blocks(matrix)]
    return lambda residual: parts[0](residual) + parts[1](residual) + parts[2](residual)


PRECONDITIONERS = {"two-level": two_level, "paper": diagonal}


def _signal_diagonal(matrix: SignalPlusNoise) -> Real:
    density = mode_density(matrix.kernel.shape[-1] - 1) * matrix.patch.pixel_area
    values = np.einsum("iil,l->i", matrix.kernel, density)
    for _, rows in field_rows(matrix.spins):
        values[rows] = values[rows].mean()
    return values


def _signal_level(matrix: SignalPlusNoise) -> float:
    """Return the noise power that would match the signal on the diagonal."""
    return float(_signal_diagonal(matrix)[0] / matrix.noise_factors[0])


def _smooth(matrix: SignalPlusNoise, fraction: float) -> Operator:
    """Return what the inverse at low multipoles has over the diagonal's.

    The noise is raised, because the exact inverse of an unbounded sky would overshoot
    at the rims, and the result fades out where the survey is much shallower than usual.
    """
    size = max(int(fraction * matrix.kernel.shape[-1]), 3)
    areas = matrix.patch.relative_areas  # smooth fields feel the levels per area
    signal, noise = _signal_level(matrix) * areas.mean(), matrix.noise_power * areas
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
    return lambda residual: fade * matrix.convolve(fade * residual, kernel)


def _rim_blocks(matrix: SignalPlusNoise) -> Operator:
    """Return the sum of the matrix's inverses on small discs along the rims."""
    patch, blocks = matrix.patch, []
    reach = (2 * BLOCK_RADIUS + 1) * _pixel_size(patch)
    if not (discs := _rim_discs(matrix)):
        return np.zeros_like
    dense = DenseKernel(patch.grid, matrix.spins, matrix.kernel, reach)
    for members in discs:
        block = dense(patch.pixels[members])
        noise = np.outer(matrix.noise_factors, matrix.noise_power[members]).ravel()
        np.fill_diagonal(block, np.diag(block) * (1 + 1e-5) + noise)  # safely positive
        scale = np.diag(block) ** -0.5
        root, failed = dpotrf(
            (block * scale * scale[:, None]).T, lower=1, overwrite_a=1
        )
        if not failed:
            inverse = dtrtri(root, lower=1, overwrite_c=1)[0].astype(np.float32)
            blocks.append((members, scale, inverse))

    def solve(residual: Real) -> Real:
        total = np.zeros_like(residual)
        for members, scale, inverse in blocks:
            local = scale * residual[:, members].ravel()
            size = np.abs(local).max() or 1.0  # keeps single precision in range
            solved = (inverse @ (local / size).astype(np.float32)) @ inverse
            total[:, members] += (size * scale * solved).reshape(len(total), -1)
        return BLOCK_WEIGHT * total

    return solve


def _rim_discs(matrix: SignalPlusNoise) -> list[Integer]:
    """Cover the rims with discs, deepest first, where the signal swamps the noise."""
    deep = BLOCK_CONTRAST * matrix.noise_power < _signal_level(matrix)
    if matrix.symmetric or not deep.any():
        return []
    patch, size = matrix.patch, _pixel_size(matrix.patch)
    neighbours = patch.grid.neighbours(patch.pixels)
    on_rim = ((neighbours >= 0) & ~np.isin(neighbours, patch.pixels)).any(axis=0)
    rim = np.flatnonzero(on_rim & deep)
    centres = patch.grid.vectors(patch.pixels)
    # Rounded, so that equally deep pixels stay in order whatever their last bits are.
    shallowness = np.log(matrix.noise_power[rim] / matrix.noise_power.min()).round(5)
    uncovered = centres[rim[np.argsort(shallowness, kind="stable")]]
    tree, most = KDTree(centres), min(MOST_BLOCKS, patch.pixels.size // 100 + 1)
    discs: list[Integer] = []
    while len(uncovered) and len(discs) < most:
        near = np.linalg.norm(uncovered - uncovered[0], axis=1) < BLOCK_SPACING * size
        middle, uncovered = uncovered[near].mean(axis=0), uncovered[~near]
        members = tree.query_ball_point(middle, BLOCK_RADIUS * size, return_sorted=True)
        if 0 < len(members) <= LARGEST_BLOCK:
            discs.append(np.array(members))
    return discs


def _pixel_size(patch: Patch) -> float:
    return float(np.sqrt(patch.pixel_area * patch.relative_areas.mean()))
