"""Approximate inverses of the optimiser's matrix."""

import numpy as np

from purecl_nb.maths.conjugate import Operator
from purecl_nb.method.coupling import ROW_SPINS, mode_density
from purecl_nb.method.objective import Objective


def diagonal(objective: Objective) -> Operator:
    """Return the paper's preconditioner: the inverse of the matrix's diagonal."""
    kernel = objective.kernel
    variance = np.einsum("iil,l->i", kernel, mode_density(kernel.shape[-1] - 1))
    spins = ROW_SPINS[: len(kernel)]
    signal = (np.bincount(spins, variance) / np.bincount(spins))[spins, None]
    noise = objective.noise_factors * objective.noise_power
    inverse = 1 / (objective.patch.pixel_area * signal + noise)
    return lambda residual: inverse * residual


PRECONDITIONERS = {"auto": diagonal, "paper": diagonal}
