"""The paper's figure of error bars on a spectrum."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.method.estimator import Estimator

T_OVER_S = 0.05  # the tensor amplitude that the paper draws for comparison


def show_bandpowers(
    ax: Axes,
    estimator: Estimator,
    theory: Theory,
    name: str,
    errors: Mapping[str, Real],
) -> None:
    """Draw the spectrum "ee" or "bb", with sets of error bars side by side."""
    bands, mean = estimator.bands, getattr(estimator.expected(theory), name)
    mean = np.maximum(mean, 0)  # a band with next to no signal can dip below zero
    for index, (label, error) in enumerate(errors.items()):
        shift = (index - (len(errors) - 1) / 2) * 0.22 * bands.widths
        marker = "os^"[index % 3]
        ax.errorbar(
            bands.ell + shift, mean, error, fmt=marker, ms=2.5, lw=1, label=label
        )
    ell = np.arange(2, bands.edges[-1])
    scale = ell * (ell + 1) / (2 * np.pi)
    ax.plot(ell, scale * getattr(theory, name)[ell], c="0.4", lw=0.7, label="theory")
    if name == "bb" and theory.bb_tensor is not None and theory.quadrupole_ratio:
        tensor = T_OVER_S / theory.quadrupole_ratio * theory.bb_tensor[ell]
        ax.plot(ell, scale * tensor, "k:", lw=1, label=f"tensors, T/S = {T_OVER_S}")
    ax.set(xlabel=r"$\ell$", ylabel=rf"$D_\ell^{{{name.upper()}}}$ [µK$^2$]")
    ax.set(yscale="log", ylim=(mean.max() / 1e4, 8 * mean.max()))
    ax.legend(loc="lower center", ncols=1)
