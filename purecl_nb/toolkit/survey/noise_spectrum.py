"""The spectrum of a survey's noise, relative to its white level."""

from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.units import in_microkelvin


def relative_spectrum(
    lmax: int, knee: float | None, slope: float | None, measured: Any
) -> Real | None:
    """Return N_l over the white level from l = 0 to `lmax`, or None for white noise.

    A measured spectrum that ends sooner keeps its last value. A knee of 0 is white.
    """
    if knee == 0:
        knee = slope = None
    if (knee is None) != (slope is None):
        raise ValueError("red noise needs both a knee and a slope, such as 50 and -2.5")
    if knee is not None and slope is not None:
        if measured is not None:
            raise ValueError("give either a knee and slope or a noise_spectrum")
        if not (0 < knee < np.inf and -20 < slope < 0):
            raise ValueError(
                "the knee must be a positive multipole and the slope negative, as in "
                f"1 + (l / 50)^-2.5, not {knee} and {slope}"
            )
        return 1 + (np.arange(lmax + 1).clip(min=2) / knee) ** slope
    if measured is None:
        return None
    spectrum = np.array(in_microkelvin(measured, "noise_spectrum", power=0), float)
    if spectrum.ndim != 1 or spectrum.size < 3:
        raise ValueError("noise_spectrum must be a flat list of N_l, from l = 0")
    spectrum[:2] = spectrum[2]
    if not np.all(np.isfinite(spectrum) & (spectrum > 0)):
        raise ValueError("noise_spectrum must be positive and finite from l = 2")
    never_near_one = not 0.1 < spectrum.min() < 10 and not 0.5 < spectrum[-1] < 2
    if never_near_one or spectrum[: lmax + 1].max() < 0.1:
        ell = min(lmax, spectrum.size - 1)
        raise ValueError(
            "noise_spectrum is N_l over the white level, with no unit and not D_l, so "
            f"it must tend to about 1, but it is {spectrum[ell]:.3g} at l = {ell}"
        )
    if doubt := _doubt(spectrum, lmax):
        warn(
            f"noise_spectrum must be N_l over the white level, but it {doubt}. That "
            "would make the errors wrong, and the spectra of a single map too"
        )
    return np.pad(spectrum, (0, lmax), mode="edge")[: lmax + 1]


def _doubt(spectrum: Real, lmax: int) -> str | None:
    """Say how a spectrum fails to tend to 1, if it does.

    Red noise may still be falling at `lmax`, and then the rest of the spectrum decides.
    """
    for part in spectrum[: lmax + 1], spectrum:
        if part.size < 8:
            return None
        *_, before, last = (np.median(x) for x in np.array_split(part, 4))
        is_near_one = 0.8 < last < 1.25
        # D_l doubles from the third quarter of the multipoles to the last.
        if last > 1.6 * before or (last > 1.1 * before > 1 and not is_near_one):
            return (
                f"is still rising at l = {part.size - 1}, as D_l would, or N_l with "
                "the beam divided out"
            )
        if is_near_one:
            return None
        # Any slope steeper than -0.5 takes this much off the excess over white.
        if not 0 < last - 1 < 0.85 * (before - 1):
            return f"levels off at {last:.3g}, as one in (uK-arcmin)^2 or uK^2 would"
    return None
