"""What the estimators return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands

SPECTRA = ("ee", "bb", "eb")


def band_table(bands: Bands, **columns: Real) -> str:
    """Return a text table with one row for each band."""
    lines = [f"{'band':>10}" + "".join(f"{name:>11}" for name in columns)]
    for (lo, hi), *row in zip(bands, *columns.values(), strict=True):
        lines.append(f"{f'{lo}-{hi}':>10}" + "".join(f"{x:z11.3g}" for x in row))
    return "\n".join(lines)


def jackknife_error(value: Real | float, replicas: Real) -> Real:
    """Return the uncertainty of `value`, given its `replicas` without each draw."""
    return np.sqrt(np.sum((replicas - value) ** 2, axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class Spectra:
    """Bandpowers l(l + 1) C_l / 2 pi in uK^2, beam removed, one for each band."""

    bands: Bands
    ee: Real
    bb: Real
    eb: Real

    @property
    def ell(self) -> Real:
        """The mean multipole of each band."""
        return self.bands.ell

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Real:
        return np.array([self.ee, self.bb, self.eb], dtype)

    def __repr__(self) -> str:
        return band_table(self.bands, EE=self.ee, BB=self.bb, EB=self.eb)


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance of the bandpowers, in uK^4.

    Attributes
    ----------
    matrix
        All the EE bands, then BB, then EB. Spectra that were not asked for are NaN.
    replicas
        The matrix again without each random draw in turn, from which Monte Carlo
        uncertainties follow. An exact covariance has none.
    """

    bands: Bands
    matrix: Real
    replicas: Real

    def block(self, first: str, second: str) -> Real:
        """Return the covariance of two spectra, each "ee", "bb" or "eb"."""
        size = len(self.bands)
        blocks = self.matrix.reshape(3, size, 3, size)
        return blocks[SPECTRA.index(first), :, SPECTRA.index(second)]

    @property
    def ee(self) -> Real:
        """The covariance of the EE bands."""
        return self.block("ee", "ee")

    @property
    def bb(self) -> Real:
        """The covariance of the BB bands."""
        return self.block("bb", "bb")

    @property
    def eb(self) -> Real:
        """The covariance of the EB bands."""
        return self.block("eb", "eb")

    @property
    def errors(self) -> Spectra:
        """The error bar on each bandpower."""
        return Spectra(self.bands, *np.sqrt(np.diag(self.matrix)).reshape(3, -1))

    @property
    def uncertainty(self) -> Spectra:
        """The Monte Carlo uncertainty of each error bar."""
        replicas = np.sqrt(np.diagonal(self.replicas, axis1=1, axis2=2))
        spread = jackknife_error(np.ravel(self.errors), replicas)
        return Spectra(self.bands, *spread.reshape(3, -1))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Real:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        return f"Covariance, with error bars\n{self.errors!r}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Forecast:
    """One-sigma errors on two amplitudes, each with the other held fixed.

    They leave out foregrounds, unless `forecast` was given some to fit.

    Each ``*_error`` is a Monte Carlo uncertainty, and is zero for an exact result.
    A figure is NaN if the theory lacks what it needs.

    Attributes
    ----------
    sigma_r
        The error on the tensor-to-scalar ratio, at r = 0.
    t_over_s
        The same, as a ratio of temperature quadrupoles.
    sigma_alens
        The fractional error on the amplitude of the lensing B modes.
    """

    sigma_r: float
    sigma_r_error: float
    t_over_s: float
    t_over_s_error: float
    sigma_alens: float
    sigma_alens_error: float

    CAVEAT = "foregrounds left out"

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            error = getattr(self, f"{name}_error")
            spread = f" +- {error:.1g}" if error > 0 else ""
            return f"{name}={getattr(self, name):.3g}{spread}"

        errors = ", ".join(map(shown, ["sigma_r", "t_over_s", "sigma_alens"]))
        return f"Forecast({errors}; {self.CAVEAT})"


class ForegroundForecast(Forecast):
    """A `Forecast` from one fit of both amplitudes and of the foregrounds."""

    CAVEAT = "foregrounds fitted"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bound:
    """The least errors that any unbiased estimator can have.

    Attributes
    ----------
    bb
        The error on each BB bandpower. The other BB bands are free, and so is the
        lowest EE band, guard or not. With a filter, every EE band is.
    bb_uncertainty
        The Monte Carlo uncertainty of those errors.
    ee
        The error on each EE bandpower, where it was computed.
    forecast
        The errors on the amplitudes, from the multipoles that the bands cover.
    """

    bands: Bands
    bb: Real
    bb_uncertainty: Real
    forecast: Forecast
    ee: Real | None = None

    def __repr__(self) -> str:
        return f"{band_table(self.bands, BB=self.bb)}\n{self.forecast!r}"
