"""The closed-form optimal windows on a flat disc (section VI of the paper)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0e, i1e

from purecl_nb.core.arrays import Real


def bessel_window(r: ArrayLike, *, ell0: float, radius: float, power: int) -> Real:
    """Return the optimal window on a disc, for a spectrum that rises as l^power.

    Parameters
    ----------
    r, radius
        Distances from the disc's centre, of any shape, and its radius, in radians.
    ell0
        The multipole at which power is estimated.
    power
        With 2 the window vanishes at the edge. With 4 its slope does too.

    Returns
    -------
    The window, zero outside the disc. Deep inside it tends to 1 as ``ell0 * radius``
    grows. Only scaled Bessel functions are used, so nothing overflows.
    """
    if power not in (2, 4):
        raise ValueError(f"power must be 2 or 4, not {power}")
    if not (ell0 > 0 and radius > 0):
        raise ValueError(f"ell0 and radius must be positive, not {ell0} and {radius}")
    x, edge = ell0 * np.minimum(np.abs(r), radius), ell0 * radius
    if power == 2:
        return _ramp(x, edge)
    # Mix two ramps so that their slopes at the edge cancel.
    fast, slow = np.sqrt(2 + np.sqrt(3)), np.sqrt(2 - np.sqrt(3))
    steep, gentle = (k * i1e(k * edge) / i0e(k * edge) for k in (fast, slow))
    mixed = steep * _ramp(slow * x, slow * edge) - gentle * _ramp(fast * x, fast * edge)
    return mixed / (steep - gentle)


def _ramp(x: Real, edge: float) -> Real:
    """Return 1 - I0(x) / I0(edge)."""
    return 1 - np.exp(x - edge) * i0e(x) / i0e(edge)
