"""Error bars on a spectrum: the paper's figure of them, and their ratios."""

from collections.abc import Mapping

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
    *,
    lmax: int | None = None,
) -> None:
    """Plot the spectrum "ee" or "bb", with sets of error bars side by side.

    The points are the estimator's means. Only the bands that end by `lmax` are shown.
    """
    bands, mean = estimator.bands, getattr(estimator.expected(theory), name)
    top = lmax or bands.edges[-1]
    shown = bands.edges[1:] <= top
    for index, (label, error) in enumerate(errors.items()):
        shift = (index - (len(errors) - 1) / 2) * 0.2 * bands.widths
        x, y, bar = np.array([bands.ell + shift, mean, error])[:, shown]
        ax.errorbar(x, y, bar, fmt="os^"[index % 3], ms=2.5, lw=1.2, label=label)
    ell = np.arange(2, top)
    scale = ell * (ell + 1) / (2 * np.pi)
    ax.plot(ell, scale * getattr(theory, name)[ell], c="0.4", lw=0.7, label="theory")
    if name == "bb" and theory.bb_tensor is not None and theory.quadrupole_ratio:
        tensor = T_OVER_S / theory.quadrupole_ratio * theory.bb_tensor[ell]
        ax.plot(ell, scale * tensor, "k:", lw=1, label=f"tensors, T/S = {T_OVER_S}")
    ax.axhline(0, c="0.8", lw=0.7, zorder=0)
    ax.set(xlabel=r"$\ell$", ylabel=rf"$D_\ell^{{{name.upper()}}}$ [µK$^2$]")
    ax.legend(loc="upper left")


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
