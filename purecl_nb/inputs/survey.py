"""A survey: its footprint, noise and beam."""

import warnings
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from purecl_nb.inputs import pixel_window as windows
from purecl_nb.inputs.beam import ARCMIN, limited_beam, read_beam
from purecl_nb.inputs.files import is_file
from purecl_nb.inputs.map_header import common_frame
from purecl_nb.inputs.read_maps import read_hits, read_mask, read_sigma
from purecl_nb.inputs.sky import as_sky, footprint, is_missing, nside_of
from purecl_nb.inputs.theory import Theory

HITS_FLOOR = 1e-6
"""Pixels with less than this fraction of the hit-weighted mean count are unobserved."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Survey:
    """The observed pixels of a HEALPix map, their white noise, and the beam.

    Parameters
    ----------
    sigma
        A full-sky RING map, or its file: the noise RMS per pixel in uK on each of
        Q and U. Inf, NaN, UNSEEN or 0 means unobserved.
    fwhm
        The Gaussian beam's full width at half maximum, in arcmin.
    pixel_window
        True for maps that are averages over pixels, False for point samples.
    beam
        A measured b_l from l = 0, or its file. It replaces the Gaussian.
    lmax
        The signal's band limit. The default is 3 nside - 1, or the multipole at which
        the squared beam falls below 1e-4 if that comes first.
    frame
        The coordinates, "C", "G" or "E", if known. A file's header supplies it.

    Attributes
    ----------
    pixels
        The observed pixels' sorted RING indices.
    noise
        Their noise RMS in uK.
    beam
        b_l for l = 0..lmax.
    transfer
        b_l times the pixel window.
    """

    nside: int
    pixels: NDArray[np.int64]
    noise: NDArray[np.float64]
    fwhm: float
    pixel_window: bool
    beam: NDArray[np.float64]
    transfer: NDArray[np.float64]
    lmax: int
    frame: str | None

    def __init__(
        self,
        sigma: Any,
        *,
        fwhm: float = 0.0,
        pixel_window: bool = True,
        beam: Any = None,
        lmax: int | None = None,
        frame: str | None = None,
    ) -> None:
        if is_file(sigma):
            frame = common_frame(sigma, frame=frame)
            sigma = read_sigma(sigma)
        sigma = as_sky(sigma, "sigma")
        pixels = np.flatnonzero(~is_missing(sigma) & (sigma != 0))
        self._store(
            nside_of(sigma, "sigma"),
            pixels,
            sigma[pixels],
            fwhm,
            pixel_window,
            beam,
            lmax,
            frame,
        )

    @classmethod
    def from_pixels(
        cls,
        nside: int,
        pixels: ArrayLike,
        noise: ArrayLike,
        *,
        fwhm: float = 0.0,
        pixel_window: bool = True,
        beam: Any = None,
        lmax: int | None = None,
        frame: str | None = None,
    ) -> "Survey":
        """Build a survey from RING indices, in any order, and their noise RMS in uK.

        `noise` has one value per pixel, or one for all. The keywords are those of
        `Survey`.
        """
        if not hp.isnsideok(nside):
            raise ValueError(f"{nside} is not a HEALPix nside")
        pixels, noise = np.asarray(pixels), np.asarray(noise)
        if pixels.ndim != 1 or (pixels.size and pixels.dtype.kind not in "iu"):
            raise ValueError("pixels must be a flat list of integer RING indices")
        if noise.shape not in ((), pixels.shape):
            raise ValueError(
                f"there are {pixels.size} pixels but noise has shape {noise.shape}"
            )
        order = np.argsort(pixels)
        pixels, noise = pixels[order], np.broadcast_to(noise, pixels.shape)[order]
        if np.any((pixels < 0) | (pixels >= hp.nside2npix(nside))):
            raise ValueError(
                f"pixels must lie in 0..{hp.nside2npix(nside) - 1} at nside {nside}"
            )
        if np.any(np.diff(pixels) == 0):
            raise ValueError("a pixel is listed more than once")
        survey = cls.__new__(cls)
        survey._store(int(nside), pixels, noise, fwhm, pixel_window, beam, lmax, frame)
        return survey

    @classmethod
    def from_hits(
        cls,
        hits: Any,
        *,
        depth: float,
        fwhm: float = 0.0,
        mask: Any = None,
        pixel_window: bool = True,
        beam: Any = None,
        lmax: int | None = None,
        frame: str | None = None,
    ) -> "Survey":
        """Build a survey whose noise variance goes as one over the hit count.

        Keywords not listed here are those of `Survey`.

        Parameters
        ----------
        hits
            A full-sky RING map of counts h in any normalisation, or its file. Pixels
            with under 1e-6 of the hit-weighted mean count are left out.
        depth
            The noise in uK-arcmin on each of Q and U at the hit-weighted mean count,
            sum(h^2) / sum(h), taken before the mask is applied.
        mask
            A map at any nside, or its file. Pixels are kept where it is above zero.
        """
        if not 0 < depth < np.inf:
            raise ValueError(
                f"depth must be a positive number of uK-arcmin, not {depth}"
            )
        frame = common_frame(*filter(is_file, (hits, mask)), frame=frame)
        hits = as_sky(read_hits(hits) if is_file(hits) else hits, "hits")
        nside = nside_of(hits, "hits")
        pixels = np.flatnonzero(~is_missing(hits) & (hits != 0))
        counts = hits[pixels].astype(float)
        if np.any(counts < 0):
            raise ValueError(
                f"hits are negative in {np.sum(counts < 0)} pixels: is it a hit map?"
            )
        if not pixels.size:
            raise ValueError("the footprint is empty: no pixel has any hits")
        counts /= counts.max()
        counts /= np.average(counts, weights=counts)
        keep = counts >= HITS_FLOOR
        if mask is not None:
            keep &= footprint(read_mask(mask) if is_file(mask) else mask, nside)[pixels]
        noise = depth * ARCMIN / hp.nside2resol(nside) / np.sqrt(counts[keep])
        survey = cls.__new__(cls)
        survey._store(nside, pixels[keep], noise, fwhm, pixel_window, beam, lmax, frame)
        return survey

    def _store(
        self,
        nside: int,
        pixels: NDArray[Any],
        noise: NDArray[Any],
        fwhm: float,
        pixel_window: bool,
        beam: Any,
        lmax: int | None,
        frame: str | None,
    ) -> None:
        """Check and set the fields, given sorted pixels."""
        if not pixels.size:
            raise ValueError(
                "the footprint is empty: no pixel is both observed and unmasked"
            )
        if bad := np.count_nonzero(~(np.isfinite(noise) & (noise > 0))):
            raise ValueError(
                f"the noise RMS must be positive and finite, but is not in {bad} pixels"
            )
        if frame not in ("C", "G", "E", None):
            raise ValueError(f"frame must be 'C', 'G', 'E' or None, not {frame!r}")
        beam = limited_beam(
            nside, fwhm, read_beam(beam) if is_file(beam) else beam, lmax
        )
        lmax = beam.size - 1
        self.__setstate__(
            {
                "nside": nside,
                "pixels": pixels.astype(np.int64),
                "noise": noise.astype(float),
                "fwhm": float(fwhm),
                "pixel_window": bool(pixel_window),
                "beam": beam,
                "transfer": beam * windows.pixel_window(nside, lmax)
                if pixel_window
                else beam,
                "lmax": lmax,
                "frame": frame,
            }
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    @property
    def pixel_area(self) -> float:
        """The area of one pixel, in steradians."""
        return np.pi / (3 * self.nside**2)

    @property
    def fsky(self) -> float:
        """The fraction of the sky that is observed."""
        return self.pixels.size / (12 * self.nside**2)

    @property
    def sigma(self) -> NDArray[np.float64]:
        """The full-sky map of the noise RMS in uK, infinite where unobserved."""
        return self.expand(self.noise, fill=np.inf)

    @property
    def depth(self) -> float:
        """The noise in uK-arcmin at the footprint's hit-weighted mean count."""
        least = self.noise.min()
        hits = (least / self.noise) ** 2
        return float(
            least * np.sqrt(self.pixel_area / np.average(hits, weights=hits)) / ARCMIN
        )

    def signal(self, theory: Theory) -> NDArray[np.float64]:
        """Return EE and BB times the squared `transfer`, shape (2, lmax + 1)."""
        if theory.lmax < self.lmax:
            raise ValueError(
                f"the theory ends at l = {theory.lmax} but this survey needs l = "
                f"{self.lmax}: give longer spectra, or lower the survey's lmax"
            )
        spectra = (
            np.array([theory.ee, theory.bb])[:, : self.lmax + 1] * self.transfer**2
        )
        spectra[:, :2] = 0
        return spectra

    def cut(self, maps: ArrayLike) -> NDArray[np.float64]:
        """Take full-sky RING maps, (..., npix), to (..., n_observed).

        Missing data inside the footprint is an error. Whatever lies outside is ignored.
        """
        values = self._take(maps)
        missing = is_missing(values)
        if missing.any():
            count = missing.reshape(-1, self.pixels.size).any(axis=0).sum()
            raise ValueError(
                f"{count} of the footprint's {self.pixels.size} pixels have no data "
                "(NaN, inf, UNSEEN or masked): leave them out with a mask, or with "
                "Survey.restrict"
            )
        return values

    def expand(self, values: ArrayLike, fill: float = 0.0) -> NDArray[Any]:
        """Undo `cut`: return full-sky RING maps that hold `fill` where unobserved."""
        values = np.asarray(values)
        if values.shape[-1:] != self.pixels.shape:
            raise ValueError(
                f"expected one value for each of {self.pixels.size} observed pixels, "
                f"not shape {values.shape}"
            )
        maps = np.full(
            (*values.shape[:-1], 12 * self.nside**2), fill, np.result_type(values, fill)
        )
        maps[..., self.pixels] = values
        return maps

    def restrict(self, keep: ArrayLike) -> "Survey":
        """Return the part of this survey where the full-sky boolean `keep` is True."""
        keep = np.ma.filled(np.asanyarray(keep), False)
        if keep.dtype != bool or keep.ndim != 1:
            raise ValueError("keep must be one full-sky boolean map, such as mask > 0")
        self._check_nside(keep, "keep")
        kept = keep[self.pixels]
        return self.from_pixels(
            self.nside,
            self.pixels[kept],
            self.noise[kept],
            fwhm=self.fwhm,
            pixel_window=self.pixel_window,
            beam=self.beam,
            lmax=self.lmax,
            frame=self.frame,
        )

    def check_variance(self, values: NDArray[Any], theory: Theory) -> None:
        """Warn if Q and U from `cut` are implausibly large or small.

        That is a variance over ten times noise plus signal, or under a tenth of the
        noise. Medians keep bright sources and a few noisy pixels from deciding.
        """
        signal = np.sum((2 * np.arange(self.lmax + 1) + 1) * self.signal(theory)) / (
            8 * np.pi
        )
        squares = values**2 / 0.455  # the median square of a unit Gaussian
        of_total = np.median(squares / (self.noise**2 + signal))
        if of_total > 10 or np.median(squares / self.noise**2) < 0.1:
            warnings.warn(
                f"the map's RMS is {np.sqrt(of_total):.2g} times what the noise model "
                "and theory predict: check the map's unit and the survey's depth",
                stacklevel=2,
            )

    def _take(self, maps: ArrayLike) -> NDArray[np.float64]:
        """Return the observed pixels, with NaN where masked, copying no full map."""
        if isinstance(maps, list | tuple) and maps and np.ndim(maps[0]):
            return np.array([self._take(one) for one in maps])
        maps = np.asanyarray(maps)
        self._check_nside(maps, "the map")
        if maps.dtype.kind not in "biuf":
            raise ValueError(f"maps must hold real numbers, not {maps.dtype}")
        return np.ma.filled(
            maps.take(self.pixels, axis=-1).astype(float, copy=False), np.nan
        )

    def _check_nside(self, maps: NDArray[Any], name: str) -> None:
        nside = nside_of(maps, name)
        if nside != self.nside:
            raise ValueError(
                f"{name} has nside {nside} but the survey has nside {self.nside}"
            )

    def __repr__(self) -> str:
        return (
            f"Survey(nside={self.nside}, fsky={self.fsky:.3g}, depth={self.depth:.3g} "
            f"uK-arcmin, fwhm={self.fwhm:g} arcmin, lmax={self.lmax})"
        )
