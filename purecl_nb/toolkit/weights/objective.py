"""What a real survey adds to the core's objective, and to its preconditioner."""

from typing import cast

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial import KDTree

from purecl_nb import core
from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.conjugate import Operator
from purecl_nb.core.objective import SMOOTH_FRACTION, SignalPlusNoise, diagonal
from purecl_nb.core.optimize import Preconditioner
from purecl_nb.core.survey import Term
from purecl_nb.toolkit.maths.dense import DenseKernel
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.survey.survey import Survey, altered

BLOCK_RADIUS = 6  # pixels
BLOCK_SPACING = 7  # pixels
BLOCK_WEIGHT = 4  # brings the blocks' eigenvalues, near 1, up to the diagonal's largest
BLOCK_CONTRAST = 50  # of signal over noise, below which blocks do not repay their cost
LARGEST_BLOCK = 200  # pixels, which a disc passes only where a CAR grid crowds
MOST_BLOCKS = 400  # each holds up to 1.4 MB
_FAINT_RED = 0.01  # of the white level: red noise under this does not shape the weights


class Objective(core.Objective):
    """The core's `Objective`, with red noise and the sky that the pixels miss.

    Red noise is a term whose factor is each pixel's RMS. A filter is left out.

    Parameters
    ----------
    unresolved
        The white-noise level of the sky past the band limit, which is counted at the
        pixel scale only. Without it, the best weights of a deep survey oscillate from
        pixel to pixel so as to extrapolate the sky into the holes, and that works
        only if the sky really ends at the band limit.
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
        noise, terms = Noise(altered(survey, filter=None)), []
        if noise.red is not None:
            felt = noise.red[: max(noise.red_end(_FAINT_RED), 3)]
            terms.append(Term(np.array([felt, felt]), noise.sigma))
        white = survey.pixel_area * noise.white[::2].mean(axis=0)

        # The level is added as white noise, and mostly taken out again at low l.
        nyquist = 2.4 * survey.grid.equivalent_nside
        low_pass = (1 - (np.arange(signal.shape[1]) / nyquist) ** 4).clip(min=0)
        super().__init__(
            survey,
            signal - 0.95 * unresolved * low_pass,
            lo,
            hi,
            counterterms=counterterms,
            exact=exact,
            noise_power=white + unresolved / survey.relative_areas,
            terms=terms,
        )


def two_level(matrix: SignalPlusNoise, smooth: float = SMOOTH_FRACTION) -> Operator:
    """Return the core's `two_level` preconditioner, plus blocks along the rims.

    On a very deep map, the solve also stalls on fields that hug an edge or a hole. For
    those, the matrix is inverted outright on small discs of pixels.
    """
    plain = core.two_level(matrix, smooth)
    if len(matrix.kernel) == 1:  # a lone scalar weight has no pure fields to stall on
        return plain
    on_rims = _rim_blocks(matrix)
    return lambda residual: plain(residual) + on_rims(residual)


PRECONDITIONERS: dict[str, Preconditioner] = {"two-level": two_level, "paper": diagonal}


def _rim_blocks(matrix: SignalPlusNoise) -> Operator:
    """Return the sum of the matrix's inverses on small discs along the rims."""
    patch, blocks = cast(Patch, matrix.patch), []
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
    deep = BLOCK_CONTRAST * matrix.noise_power < matrix.signal_level()
    if matrix.symmetric or not deep.any():
        return []
    patch = cast(Patch, matrix.patch)
    size = _pixel_size(patch)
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
