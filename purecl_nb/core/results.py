"""What the estimators return, and the Monte Carlo uncertainty of their errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands

SPECTRA = ("ee", "bb", "eb")

Name = TypeVar("Name")
Values = TypeVar("Values")


def band_table(bands: Bands, **columns: Real) -> str:
    """Return a text table with one row for each band."""
    lines = [f"{'band':>10}" + "".join(f"{name:>11}" for name in columns)]
    for (lo, hi), *row in zip(bands, *columns.values(), strict=True):
        lines.append(f"{f'{lo}-{hi}':>10}" + "".join(f"{x:z11.3g}" for x in row))
    return "\n".join(lines)


def jackknife(statistic: Callable[[NDArray[np.bool_]], Real], groups: Integer) -> Real:
    """Return a statistic of all the samples, and then without each group in turn.

    Those later values are its *replicas*. `statistic` is told which samples to keep.
    `groups` numbers each sample's group, or is -1 for one that is never left out.
    """
    without = [groups != group for group in np.unique(groups[groups >= 0])]
    return np.array([statistic(x) for x in [np.full(groups.shape, True), *without]])


def jackknife_error(values: Real) -> Real:
    """Return the uncertainty of ``values[0]``, whose replicas follow it."""
    return np.sqrt(np.sum((values[1:] - values[0]) ** 2, axis=0))


def with_replicas(values: Real, count: int) -> Real:
    """Cut or pad a `jackknife` to `count` replicas, so that two can be combined.

    Leaving out a draw that a statistic never had changes nothing.
    """
    places = np.arange(count + 1)
    return values[np.where(places < len(values), places, 0)]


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


class SampledCovariance(ABC, Generic[Name, Values]):
    """A covariance of several spectra's bandpowers, with its jackknife replicas."""

    matrix: Real
    replicas: Real

    @abstractmethod
    def rows(self, *names: Name) -> list[int]:
        """Return the rows of `matrix` that hold these spectra."""

    @abstractmethod
    def _arranged(self, vector: Real) -> Values:
        """Sort a value for each row by its spectrum."""

    def block(self, first: Name, second: Name) -> Real:
        """Return the covariance of two spectra."""
        return self.matrix[np.ix_(self.rows(first), self.rows(second))]

    def jackknifed(self, rows: Integer) -> Real:
        """Return the covariance of some rows, and then its replicas."""
        return np.array([x[np.ix_(rows, rows)] for x in (self.matrix, *self.replicas)])

    @property
    def errors(self) -> Values:
        """The error bar on each bandpower. Spectra that were not asked for are NaN."""
        return self._arranged(np.sqrt(np.diag(self.matrix)))

    @property
    def uncertainty(self) -> Values:
        """The Monte Carlo uncertainty of each error bar."""
        variances = [np.diag(x) for x in (self.matrix, *self.replicas)]
        return self._arranged(jackknife_error(np.sqrt(variances)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Real:
        return np.array(self.matrix, dtype)


@dataclass(frozen=True, eq=False, repr=False)
class Covariance(SampledCovariance[str, Spectra]):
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

    @classmethod
    def of(cls, bands: Bands, matrices: Real) -> "Covariance":
        """Build one from a matrix and then its replicas, which may lack EB."""
        missing = (0, 3 * len(bands) - matrices.shape[-1])
        whole = np.pad(matrices, [(0, 0), missing, missing], constant_values=np.nan)
        return cls(bands, whole[0], whole[1:])

    def rows(self, *names: str) -> list[int]:
        """Return the rows of `matrix` for spectra that are "ee", "bb" or "eb"."""
        by_spectrum = np.arange(len(self.matrix)).reshape(3, -1)
        return by_spectrum[[SPECTRA.index(name) for name in names]].ravel().tolist()

    def _arranged(self, vector: Real) -> Spectra:
        return Spectra(self.bands, *vector.reshape(3, -1))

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
        The same, as a ratio of temperature quadrupoles, so it is `sigma_r` times the
        theory's `quadrupole_ratio`, which depends on the cosmology.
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
