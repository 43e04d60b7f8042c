"""The sky's spectra, and a survey of it: pixels, white noise and a beam (Eq. 34)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.core.arrays import Real
from purecl_nb.core.beam import ARCMIN
from purecl_nb.core.sphere import Patch, random_harmonics


@dataclass(frozen=True, eq=False, repr=False)
class Theory:
    """Power spectra C_l in uK^2, from l = 0, without the beam.

    Parameters
    ----------
    ee, bb
        The E-mode spectrum and the lensing B-mode spectrum, shape (lmax + 1,).
    bb_tensor
        The primordial B-mode spectrum for r = 1. It is a template for forecasts,
        not part of the fiducial sky.
    quadrupole_ratio
        The tensor temperature quadrupole over the scalar one at r = 1, so that
        T/S = ``quadrupole_ratio * r``. It depends on the cosmology, because r compares
        the primordial spectra, and the scalar quadrupole that they make varies.
    """

    ee: Real
    bb: Real
    bb_tensor: Real | None = None
    quadrupole_ratio: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ["ee", "bb"] + ([] if self.bb_tensor is None else ["bb_tensor"]):
            spectrum = self._checked(name, getattr(self, name))
            object.__setattr__(self, name, spectrum)
            if spectrum.size != self.ee.size:
                raise ValueError(
                    f"ee ends at l = {self.lmax} but {name} at l = "
                    f"{spectrum.size - 1}: cut the spectra to one length"
                )
        if self.quadrupole_ratio is not None and not 0 < self.quadrupole_ratio < np.inf:
            raise ValueError(
                f"quadrupole_ratio must be positive, not {self.quadrupole_ratio}"
            )

    @property
    def lmax(self) -> int:
        """The last multipole of the spectra."""
        return self.ee.size - 1

    def _checked(self, name: str, values: ArrayLike) -> Real:
        """Return a read-only copy of a valid power spectrum."""
        spectrum = np.array(values, dtype=float)
        if spectrum.ndim != 1 or spectrum.size < 3:
            raise ValueError(
                f"{name} must list C_l from l = 0 to 2 or more, not shape "
                f"{spectrum.shape}"
            )
        bad = np.flatnonzero(~np.isfinite(spectrum) | (spectrum < 0))
        if bad.size:
            raise ValueError(
                f"{name} must be finite and not negative, but is {spectrum[bad[0]]:g} "
                f"at l = {bad[0]}"
            )
        spectrum.flags.writeable = False
        return spectrum

    def __repr__(self) -> str:
        tensor = "" if self.bb_tensor is None else ", bb_tensor"
        return f"Theory(ee, bb{tensor}; lmax={self.lmax})"


class Term(NamedTuple):
    """A further part of a map: an isotropic field, times a `factor` in each pixel.

    The field has the `spectra` (EE, BB). The paper's maps have no such part.
    """

    spectra: Real
    factor: Real


class Survey:
    """The observed pixels of a HEALPix map, their white noise, and the beam.

    A map is an array of shape (2, pixels): Q and U in uK, in the COSMO convention. It
    holds the smoothed sky at the pixels' centres, plus the noise.

    Parameters
    ----------
    pixels
        Their RING indices, in increasing order.
    noise
        The RMS in uK on each of Q and U, for each pixel or for all.
    transfer
        The factor by which the beam and the pixels smooth the sky, from l = 0. The sky
        is taken to end where it does, at `lmax`.
    """

    def __init__(
        self, nside: int, pixels: ArrayLike, noise: ArrayLike, transfer: ArrayLike
    ) -> None:
        self.nside, self.pixels = nside, np.array(pixels, np.int64)
        fenced = np.r_[-1, self.pixels, hp.nside2npix(nside)]
        if not self.pixels.size or np.any(np.diff(fenced) <= 0):
            raise ValueError(f"pixels must be increasing RING indices of nside {nside}")
        self.noise: Real = np.full(self.pixels.shape, noise, float)
        if not np.all(np.isfinite(self.noise) & (self.noise > 0)):
            raise ValueError("the noise RMS must be positive and finite")
        self.transfer: Real = np.array(transfer, float)
        self.lmax = self.transfer.size - 1

    def patch(self) -> Patch:
        """Return the harmonic transforms on the observed pixels."""
        return Patch(self.nside, self.pixels)

    @property
    def resolved(self) -> int:
        """The highest multipole that the pixels resolve."""
        return 3 * self.nside - 1

    @property
    def pixel_area(self) -> float:
        """The mean area of a pixel over the sphere, in steradians."""
        return 4 * np.pi / (12 * self.nside**2)

    @property
    def relative_areas(self) -> Real:
        """Each observed pixel's area over `pixel_area`, which is 1 for HEALPix."""
        return np.broadcast_to(1.0, self.pixels.shape)

    @property
    def nominal_noise(self) -> Real:
        """The RMS that each pixel would have at its own depth, with `pixel_area`."""
        return self.noise * np.sqrt(self.relative_areas)

    @property
    def fsky(self) -> float:
        """The fraction of the sky that is observed."""
        return float(self.relative_areas.sum() / round(4 * np.pi / self.pixel_area))

    @property
    def depth(self) -> float:
        """The noise in uK-arcmin at the footprint's hit-weighted mean count."""
        least = self.noise.min()
        hits = (least / self.noise) ** 2
        mean = np.average(hits / self.relative_areas, weights=hits)
        return float(least * np.sqrt(self.pixel_area / mean) / ARCMIN)

    def noise_shape(self) -> Real:
        """Return the noise's spectrum over its white level, up to `lmax`."""
        return np.ones(self.lmax + 1)

    def signal(self, theory: Theory) -> Real:
        """Return EE and BB times the squared `transfer`, shape (2, lmax + 1)."""
        if theory.lmax < self.lmax:
            raise ValueError(
                f"the theory ends at l = {theory.lmax} but this survey needs l = "
                f"{self.lmax}: give longer spectra, or lower the survey's lmax"
            )
        sky = np.array([theory.ee, theory.bb])[:, : self.lmax + 1]
        return np.where(np.arange(self.lmax + 1) >= 2, sky * self.transfer**2, 0)

    def __repr__(self) -> str:
        return (
            f"Survey(nside={self.nside}, fsky={self.fsky:.3g}, depth={self.depth:.3g} "
            f"uK-arcmin, lmax={self.lmax})"
        )


def simulate(
    survey: Survey, theory: Theory, *, seed: int | Sequence[int], noise: bool = True
) -> Real:
    """Return a random map, (2, pixels). Its sky is the same with or without `noise`."""
    rng, patch = np.random.default_rng(seed), survey.patch()
    rms = np.sqrt(survey.signal(theory))[:, None]
    sky = patch.synthesis(rms * random_harmonics(patch, survey.lmax, rng), (2,))
    return sky + survey.noise * rng.standard_normal(sky.shape) if noise else sky
