"""What a joint estimator returns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.results import (
    SPECTRA,
    Covariance,
    SampledCovariance,
    Spectra,
    band_table,
)

Pair = tuple[str, str]
Splits = tuple[int, ...]
Label = tuple[str, str, str]
"""Two channels' names, and "ee", "bb", "eb" or "be"."""

PAIR_SPECTRA = (*SPECTRA, "be")
EXCHANGED = [0, 1, 3, 2]
"""The spectra of a pair, in terms of those of the same pair in the other order."""


@dataclass(frozen=True, eq=False, repr=False)
class PairSpectra(Spectra):
    """The `Spectra` between two channels. `eb` is the first's E with the second's B."""

    be: Real

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Real:
        return np.array([self.ee, self.bb, self.eb, self.be], dtype)

    def __repr__(self) -> str:
        return band_table(self.bands, EE=self.ee, BB=self.bb, EB=self.eb, BE=self.be)


@dataclass(frozen=True, eq=False, repr=False)
class JointSpectra(Mapping[Pair, PairSpectra]):
    """Bandpowers for each pair of channels: ``spectra["f090", "f220"].bb``.

    A pair may be named in either order, but is listed in one.

    Attributes
    ----------
    splits
        How many maps each channel had, if these were measured.
    noise
        For each channel with splits, the noise in their mean, measured from their
        differences. It is to be compared with `JointEstimator.noise_bias`.
    differences
        What `JointEstimator.null_tests` tests, by channel and then by the splits used.
    products
        For each channel, the pseudo-bandpowers between its splits, from which the null
        tests and the fit of the noise start.
    pseudo
        For each pair, the pseudo-bandpowers, from which the fit of the sky starts.
    """

    bands: Bands
    bandpowers: dict[Pair, Real]
    splits: dict[str, int] = field(default_factory=dict)
    noise: dict[str, Spectra] = field(default_factory=dict)
    differences: dict[str, dict[Splits, Spectra]] = field(default_factory=dict)
    products: dict[str, Real] = field(default_factory=dict)
    pseudo: dict[Pair, Real] = field(default_factory=dict)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(
            {"products": {}, "pseudo": {}} | fields
        )  # older ones lack them

    def vector(self, labels: Iterable[Label]) -> Real:
        """Return the bandpowers in the order of a `JointCovariance`'s `labels`."""
        return np.concatenate([getattr(self[a, b], name) for a, b, name in labels])

    def __getitem__(self, pair: Pair) -> PairSpectra:
        if pair in self.bandpowers:
            return PairSpectra(self.bands, *self.bandpowers[pair])
        if pair[::-1] in self.bandpowers:
            return PairSpectra(self.bands, *self.bandpowers[pair[::-1]][EXCHANGED])
        names = [a for a, b in self if a == b]
        raise KeyError(f"{pair!r} is not a pair of the channels {names}")

    def __iter__(self) -> Iterator[Pair]:
        return iter(self.bandpowers)

    def __len__(self) -> int:
        return len(self.bandpowers)

    def __repr__(self) -> str:
        return "\n".join(f"{a} x {b}\n{self[a, b]!r}" for a, b in self)


@dataclass(frozen=True, eq=False, repr=False)
class JointCovariance(SampledCovariance[Label, JointSpectra]):
    """The covariance of every pair's bandpowers, in uK^4.

    Attributes
    ----------
    labels
        The order of `matrix`: each of these spectra in turn has a row for every band.
        A channel with itself has no "be", which would repeat its "eb".
    replicas
        As in `Covariance`.
    """

    bands: Bands
    labels: list[Label]
    matrix: Real
    replicas: Real

    def rows(self, *labels: Label) -> list[int]:
        """Return the rows of `matrix` for spectra such as ("f090", "f220", "bb")."""
        found: list[int] = []
        for a, b, name in labels:
            label = (a, b, name) if (a, b, name) in self.labels else (b, a, name[::-1])
            if label not in self.labels:
                raise KeyError(f"the covariance has no {name} between {a!r} and {b!r}")
            start = self.labels.index(label) * len(self.bands)
            found += range(start, start + len(self.bands))
        return found

    def _arranged(self, vector: Real) -> JointSpectra:
        return by_pair(self.bands, self.labels, vector)

    def __repr__(self) -> str:
        return f"JointCovariance({len(self.labels)} spectra, {len(self.bands)} bands)"


def labels_of(pairs: Iterable[Pair], *, eb: bool) -> list[Label]:
    """Return the spectra that these pairs have. A channel with itself has no "be"."""
    labels = []
    for a, b in pairs:
        names = SPECTRA if a == b else PAIR_SPECTRA
        labels += [(a, b, name) for name in (names if eb else names[:2])]
    return labels


def by_pair(bands: Bands, labels: list[Label], vector: Real) -> JointSpectra:
    """Sort a vector that is ordered by `labels` and then by band."""
    values = {label[:2]: np.full((4, len(bands)), np.nan) for label in labels}
    for (a, b, name), row in zip(labels, vector.reshape(len(labels), -1), strict=True):
        values[a, b][PAIR_SPECTRA.index(name)] = row
        if a == b:
            values[a, b][PAIR_SPECTRA.index(name[::-1])] = row
    return JointSpectra(bands, values)


@dataclass(frozen=True, eq=False, repr=False)
class NullTest:
    """The spectra of a difference between splits, which should be zero.

    Attributes
    ----------
    splits
        Their places in the channel's list. Two, (a, b), give the spectra of a - b less
        the modelled noise, which tests that model too. Four give a - b crossed with
        c - d, whose mean does not rest on it. Each difference is scaled to have the
        noise of the mean of all the splits.
    spectra
        They are less any sky that unequal filters or beams leave in a difference.
    covariance
        That of `spectra`, from the modelled noise and that sky.
    scores
        For each key of `chi2`, numbers that are independent unit Gaussians if the
        splits are clean. Bands whose difference is mostly foreground have none.
    """

    channel: str
    splits: Splits
    spectra: Spectra
    covariance: Covariance
    scores: dict[str, Real] = field(default_factory=dict)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"scores": {}} | fields)  # an earlier release had none

    @property
    def chi2(self) -> dict[str, float]:
        """For "ee", "bb" and "eb", with a degree of freedom for each tested band.

        Two splits with their own surveys also have "gain", with one degree of freedom.
        It asks whether one has more EE than the other.
        """
        return {name: float(x @ x) for name, x in self._scores().items()}

    @property
    def probability(self) -> dict[str, float]:
        """The chance of a `chi2` at least as large. It is 1 for the `undecided`."""
        return {
            name: float(stats.chi2.sf(x @ x, x.size)) if x.size else 1.0
            for name, x in self._scores().items()
        }

    @property
    def undecided(self) -> list[str]:
        """The keys of `chi2` that cannot tell, as foreground swamps every band."""
        return [name for name, x in self._scores().items() if not x.size]

    def _scores(self) -> dict[str, Real]:
        """Return `scores`, or without them take the bandpowers to be Gaussian."""
        return self.scores or {
            name: whitened(x, self.covariance.block(name, name))
            for name, x in zip(SPECTRA, np.array(self.spectra), strict=True)
        }

    def __repr__(self) -> str:
        pairs = zip(self.splits[::2], self.splits[1::2], strict=True)
        name = " x ".join(f"({a} - {b})" for a, b in pairs)
        chances = self.probability
        tests = (
            f"{key.upper()} cannot tell"
            if key in self.undecided
            else f"{key.upper()} chi2 = {x:.1f}, p = {chances[key]:.2g}"
            for key, x in self.chi2.items()
        )
        return f"{self.channel} {name}: {'; '.join(tests)}"


def whitened(values: Real, covariance: Real) -> Real:
    """Return independent numbers of unit variance, given correlated ones."""
    return solve_triangular(np.linalg.cholesky(covariance), values, lower=True)
