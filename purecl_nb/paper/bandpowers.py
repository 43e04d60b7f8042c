"""Error bars on a spectrum: the paper's figure of them, and their ratios."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes

from purecl_nb.core import Estimator, Theory
from purecl_nb.core.arrays import Real
from purecl_nb.core.results import Covariance, jackknife_error, with_replicas

T_OVER_S = 0.05  # the tensor amplitude that the paper plots for comparison


def show_bandpowers(
    ax: Axes,
    estimator: Estimator,
    theory: Theory,
    name: str,
    errors: Mapping[str, Real],
) -> None:
    """Plot the spectrum "ee" or "bb", with sets of error bars side by side.

    The axis is linear in the square root of the power. That spreads out the faint
    bands, and unlike a logarithm it has room for a bar that crosses zero.
    """
    bands, mean = estimator.bands, getattr(estimator.expected(theory), name)
    for index, (label, error) in enumerate(errors.items()):
        shift = (index - (len(errors) - 1) / 2) * 0.25 * bands.widths
        marker = "os^"[index % 3]
        ax.errorbar(bands.ell + shift, mean, error, fmt=marker, ms=2, lw=1, label=label)
    ell = np.arange(2, bands.edges[-1])
    scale = ell * (ell + 1) / (2 * np.pi)
    ax.plot(ell, scale * getattr(theory, name)[ell], c="0.4", lw=0.7, label="theory")
    if name == "bb" and theory.bb_tensor is not None and theory.quadrupole_ratio:
        tensor = T_OVER_S / theory.quadrupole_ratio * theory.bb_tensor[ell]
        ax.plot(ell, scale * tensor, "k:", lw=1, label=f"tensors, T/S = {T_OVER_S}")
    ax.axhline(0, c="0.8", lw=0.7, zorder=0)
    ax.set_yscale("function", functions=(_signed_power(0.5), _signed_power(2)))
    ticks = np.array([-1, -0.1, 0, 0.02, 0.1, 0.3, 1, 2, 4])
    ticks *= 10 ** np.round(np.log10(mean.max()) - 0.2)
    low, high = ax.dataLim.intervaly
    ax.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.set(xlabel=r"$\ell$", ylim=(min(1.3 * low, 0), 1.3 * high))
    ax.set_ylabel(rf"$D_\ell^{{{name.upper()}}}$ [µK$^2$], square-root scale")
    ax.legend(loc="upper left")


def _signed_power(exponent: float) -> Callable[[Real], Real]:
    return lambda x: np.sign(x) * np.abs(x) ** exponent


def error_ratio(
    a: Covariance, b: Covariance, name: str, lo: int, hi: int
) -> tuple[float, float]:
    """Return the mean ratio of two "ee" or "bb" errors, and its uncertainty.

    The mean is over the bands from `lo` to `hi`. A covariance's replicas each leave out
    one draw. Two covariances made with one seed share their draws, so the same draw is
    left out of both.
    """
    rows = np.array(a.rows(name))[(a.bands.ell > lo) & (a.bands.ell < hi)]
    count = max(len(a.replicas), len(b.replicas))

    def errors(one: Covariance) -> Real:
        return np.sqrt(np.einsum("rii->ri", with_replicas(one.jackknifed(rows), count)))

    ratios = np.mean(errors(a) / errors(b), axis=1)
    return ratios[0], float(jackknife_error(ratios))
