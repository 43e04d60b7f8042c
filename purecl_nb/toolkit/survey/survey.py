"""A survey: its footprint, noise and beam."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from purecl_nb import core
from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files import sky
from purecl_nb.toolkit.files.files import is_file
from purecl_nb.toolkit.files.layout import check_grid, flattened, shaped, stated_grid
from purecl_nb.toolkit.files.map_columns import Column
from purecl_nb.toolkit.files.map_header import check_frame, common_frame
from purecl_nb.toolkit.files.maps import read_mask
from purecl_nb.toolkit.files.spectra import read_beam, read_noise_spectrum
from purecl_nb.toolkit.files.units import in_microkelvin
from purecl_nb.toolkit.maths.grid import Grid, Healpix
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.survey import coverage
from purecl_nb.toolkit.survey.beam import footprint_window, limited_beam
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.map_values import ExpectedVariance, covered
from purecl_nb.toolkit.survey.noise_spectrum import relative_spectrum
from purecl_nb.toolkit.survey.options import Options, check_keywords
from purecl_nb.toolkit.survey.simulated_filter import FilterPairs, is_simulated
from purecl_nb.toolkit.survey.theory import Theory


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Survey(core.Survey):
    """The observed pixels of a map, their noise, the beam and any filter.

    A HEALPix map is a full-sky array in RING order. A CAR map is a pixell enmap, or
    once the survey exists, any array with the shape of its noise. Either may be a file.
    The keywords from `mask` on are also those of `from_hits` and `from_pixels`.

    Parameters
    ----------
    sigma
        A map of the white noise's RMS per pixel, in uK on each of Q and U. Inf, NaN,
        UNSEEN or 0 means unobserved. Three maps are each pixel's covariance (QQ, QU,
        UU), in uK^2. A file may hold an RMS, a variance, a covariance matrix, or the
        inverse of either. A CAR image or an enmap holds an inverse variance or a
        matrix of weights, unless its unit says otherwise.
    unit
        The unit of `sigma`, such as "K", "mK^2" or "K^-2". It overrides a file's.
    column
        The column of that file, by name or by index from 0, if it is not evident.
    temperature_noise
        Whether `sigma` is one map that describes temperature, as ACT's inverse variance
        does. Q and U then have twice its variance.
    mask, mask_column
        A map, or its file and column, at any nside or with any cut of the CAR grid.
        Pixels are kept where it is above zero.
    fwhm
        The Gaussian beam's full width at half maximum, in arcmin. The default is 0.
    pixel_window
        Whether the sky is smoothed by the pixel window, on top of the beam. By default
        it is.
    aliasing
        Whether the maps are averages over pixels, which alias E into B. By default it
        is the same as `pixel_window`.
    beam
        A measured b_l from l = 0, or its file. It replaces the Gaussian.
    lmax
        The signal's band limit. The default is the grid's, which is 3 nside - 1 or
        about pi over a CAR step, or the multipole at which the squared beam falls below
        1e-4 if that comes first.
    frame
        The coordinates, "C", "G" or "E", if known. A file's header supplies it.
    knee, slope
        Red noise, whose spectrum is ``1 + (l / knee)**slope`` times the white level.
    noise_spectrum
        Instead, a measured N_l over the white level, from l = 0, or its file.
    filter
        The filter that the maps went through: a SciPy sparse matrix or
        `LinearOperator` on the flattened maps of Q and U laid end to end, or the path
        of such a matrix or of TOAST's observation matrix, or a `SimulatedFilter`. The
        noise is that before it.
    filter_noise
        "binned" for a filter-and-bin map, whose noise has the covariance F N, or
        "applied" for a filter applied to a finished map, which gives F N F^T. The
        default is the first for TOAST's matrix, and otherwise the second.

    Attributes
    ----------
    grid
        The pixels' description, which the plots take in place of an nside.
    pixels
        The observed pixels' sorted numbers on that grid: RING indices for HEALPix.
    noise
        Their white noise's RMS in uK, averaged in variance over Q and U.
    noise_covariance
        Their (QQ, QU, UU) in uK^2, if it was given.
    beam
        b_l for l = 0..lmax.
    transfer
        b_l times the pixel window.

    Notes
    -----
    The noise on each of Q and U is one column or one image. They have their own in a
    pair of columns such as ``SIGMA_Q`` and ``SIGMA_U``, or in two planes. A matrix is
    the columns ``QQ QU UU`` or ``II IQ IU QQ QU UU``, bare or as ``QQ_COV``, or an
    image whose first axes are (2, 2) or (3, 3). An inverse is inverted whole, with any
    I, and the IAU convention flips QU. Three unnamed maps are QQ, QU and UU if the unit
    is squared and the second is small or often negative. Otherwise the last two are Q
    and U. A pixel is unobserved if its matrix is singular to one part in a million.

    With no unit, uK is assumed, with a warning. A plain temperature as the `unit` makes
    an enmap an RMS, unless it is a matrix. For bare names such as ``QQ``, it is enough
    if only one reading gives a possible depth. That is a median from 0.01 to 100,000
    uK-arcmin. A file or enmap outside that range is refused, because labels can be
    wrong: sotodlib has given "K" and "K^2" for weights in K^-2.

    The pixel window is computed from the pixels' shapes. A band-limited map that is
    declared to have `aliasing` has too much removed from its highest bands of BB.
    """

    grid: Grid
    pixels: NDArray[np.int64]
    noise: NDArray[np.float64]
    fwhm: float
    pixel_window: bool
    beam: NDArray[np.float64]
    transfer: NDArray[np.float64]
    lmax: int
    frame: str | None
    aliasing: bool
    noise_covariance: Real | None = None
    noise_spectrum: Real | None = None
    filter: Filter | None = None

    def __init__(
        self,
        sigma: Any,
        *,
        unit: str | None = None,
        column: Column = None,
        temperature_noise: bool = False,
        **options: Unpack[Options],
    ) -> None:
        own = ["sigma", "unit", "column", "temperature_noise"]
        check_keywords("Survey", options, own)
        frame = _frame(sigma, options)
        found = coverage.from_noise(sigma, unit, column, temperature_noise)
        self._build(found, frame, options)

    @classmethod
    def from_pixels(
        cls,
        nside: int | Grid,
        pixels: ArrayLike,
        noise: ArrayLike,
        **options: Unpack[Options],
    ) -> "Survey":
        """Build a survey from RING indices, in any order, and their noise RMS in uK.

        `noise` has one value per pixel, or one for all, or the three rows QQ, QU and
        UU in uK^2. The other keywords are those of `Survey`, from `mask` on. Another
        survey's `grid` and `pixels` may take the place of an nside and its indices.
        """
        check_keywords("Survey.from_pixels", options)
        frame = _frame(None, options)
        survey = cls.__new__(cls)
        survey._build(coverage.from_pixels(nside, pixels, noise), frame, options)
        return survey

    @classmethod
    def from_hits(
        cls,
        hits: Any,
        *,
        depth: float,
        column: Column = None,
        **options: Unpack[Options],
    ) -> "Survey":
        """Build a survey whose noise variance goes as one over the hit count.

        Keywords not listed here are those of `Survey`, from `mask` on.

        Parameters
        ----------
        hits
            A map of counts h per pixel, in any normalisation, or its file. Pixels
            with under 1e-6 of the hit-weighted mean count are left out.
        depth
            The noise in uK-arcmin on each of Q and U at the hit-weighted mean count,
            sum(h^2) / sum(h), taken before the mask is applied. On a CAR grid, that is
            the mean of the counts per unit area.
        """
        check_keywords("Survey.from_hits", options, own=["hits", "depth", "column"])
        frame = _frame(hits, options)
        survey = cls.__new__(cls)
        survey._build(coverage.from_hits(hits, depth, column), frame, options)
        return survey

    def _build(
        self, found: coverage.Coverage, frame: str | None, options: Options
    ) -> None:
        """Check and set the fields. The mask comes last, as it follows the filter."""
        grid, pixels, noise = found
        _require_pixels(pixels)
        covariance = None
        if noise.ndim == 2:
            covariance = coverage.checked_covariance(noise)
            noise = np.sqrt(covariance[::2].mean(axis=0))
        if bad := np.count_nonzero(~(np.isfinite(noise) & (noise > 0))):
            raise ValueError(
                f"the noise RMS must be positive and finite, but is not in {bad} pixels"
            )
        beam: Any = options.get("beam")
        spectrum: Any = options.get("noise_spectrum")
        if is_file(beam):
            beam = read_beam(beam)
        if is_file(spectrum):
            spectrum = read_noise_spectrum(spectrum)
        fwhm = in_microkelvin(options.get("fwhm", 0.0), "fwhm", power=0, arcmin=1)
        beam = limited_beam(grid, fwhm, beam, options.get("lmax"))
        knee, slope = options.get("knee"), options.get("slope")
        pixel_window = options.get("pixel_window", True)
        aliasing = options.get("aliasing")
        lmax = beam.size - 1
        self.__setstate__(
            {
                "grid": grid,
                "pixels": pixels.astype(np.int64),
                "noise": noise.astype(float),
                "fwhm": float(fwhm),
                "pixel_window": bool(pixel_window),
                "aliasing": bool(pixel_window if aliasing is None else aliasing),
                "beam": beam,
                "lmax": lmax,
                "frame": frame,
                "noise_covariance": covariance,
                "noise_spectrum": relative_spectrum(
                    max(lmax, grid.lmax), knee, slope, spectrum
                ),
                "filter": None,
            }
        )
        self.__setstate__(vars(with_transfer(self)))
        self._apply_filter(options.get("filter"), options.get("filter_noise"))
        self._apply_mask(options.get("mask"), options.get("mask_column"))

    def _apply_filter(self, source: Any, noise: str | None) -> None:
        if source is not None:
            found = filter_on(self, source, noise)
            part = part_of(self, np.isin(self.pixels, found.pixels))
            self.__setstate__(vars(part) | {"filter": found})
        elif noise is not None:
            raise ValueError("filter_noise is given, but there is no filter")

    def _apply_mask(self, mask: Any, column: Column) -> None:
        if is_file(mask):
            mask = read_mask(mask, column=column)
        elif column is not None:
            raise ValueError("mask_column is given, but the mask is not a file")
        if mask is not None:
            kept = sky.footprint(mask, self.grid)[self.grid.places(self.pixels)]
            self.__setstate__(vars(part_of(self, kept)))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update({"aliasing": fields["pixel_window"]} | fields)
        if "nside" in fields:  # as an earlier release pickled it
            self.__dict__["grid"] = Healpix(self.__dict__.pop("nside"))

    @property
    def nside(self) -> int:  # type: ignore[override]
        """The resolution of a HEALPix survey."""
        if not isinstance(self.grid, Healpix):
            raise AttributeError(f"{self.grid} have no nside: use survey.grid")
        return self.grid.nside

    def patch(self) -> Patch:
        """Return the harmonic transforms on the observed pixels."""
        return Patch(self.grid, self.pixels)

    @property
    def resolved(self) -> int:
        """The highest multipole that the pixels resolve."""
        return self.grid.lmax

    @property
    def pixel_area(self) -> float:
        """The area of a pixel in steradians. For CAR it is the mean over the sphere."""
        return self.grid.pixel_area

    @property
    def relative_areas(self) -> Real:
        """Each observed pixel's area over `pixel_area`."""
        return self.grid.relative_areas(self.pixels)

    @property
    def sigma(self) -> NDArray[np.float64]:
        """The whole map of the noise RMS in uK, infinite where unobserved."""
        return self.expand(self.noise, fill=np.inf)

    @property
    def pixel_covariance(self) -> Real:
        """The white noise's (QQ, QU, UU) in each observed pixel, before any filter."""
        if self.noise_covariance is None:
            return np.outer([1, 0, 1], self.noise**2)
        return self.noise_covariance

    def noise_shape(self) -> Real:
        """Return the noise's spectrum over its white level, up to `lmax`."""
        if self.noise_spectrum is None:
            return super().noise_shape()
        return self.noise_spectrum[: self.lmax + 1]

    def cut(self, maps: ArrayLike) -> NDArray[np.float64]:
        """Take whole maps, (..., npix) or (..., ny, nx), to (..., n_observed).

        Missing data inside the footprint is an error. Whatever lies outside is ignored.
        """
        values = sky.on_pixels(maps, self.grid, self.pixels)
        sky.check_present(values)
        return values

    def expand(self, values: ArrayLike, fill: float = 0.0) -> NDArray[Any]:
        """Undo `cut`: return whole maps that hold `fill` where unobserved."""
        values = np.asarray(values)
        if values.shape[-1:] != self.pixels.shape:
            raise ValueError(
                f"expected one value for each of {self.pixels.size} observed pixels, "
                f"not shape {values.shape}"
            )
        maps = np.full(
            (*values.shape[:-1], self.grid.size), fill, np.result_type(values, fill)
        )
        maps[..., self.grid.places(self.pixels)] = values
        return shaped(maps, self.grid)

    def restrict(self, keep: ArrayLike) -> "Survey":
        """Return the part of this survey where the boolean map `keep` is True."""
        own, flat = flattened(keep, "keep", self.grid)
        if flat.dtype != bool or flat.ndim != 1:
            raise ValueError("keep must be one whole boolean map, such as mask > 0")
        check_grid(own, self.grid, "keep")
        kept = sky.taken(np.ma.filled(flat, False), own, self.pixels, False)
        return part_of(self, kept)

    def covering(self, *maps: Any, unit: str | None = None) -> "Survey":
        """Return the part of this survey where every map has data.

        Maps are paths or (Q, U) arrays. Pixels that are missing or have Q = U = 0 are
        cut, with a warning. Two maps that are the same are refused.
        """
        keep = covered(self, maps, unit)
        return self if keep.all() else part_of(self, keep)

    def check_variance(self, values: NDArray[Any], theory: Theory) -> None:
        """Warn if Q and U from `cut` are implausibly large or small.

        That is a variance under a tenth of the noise, or over ten times noise plus
        signal. Foregrounds are smooth, so a smooth excess is allowed, up to the size
        that a wrong unit would give.
        """
        if doubt := ExpectedVariance(self, theory).doubt(values, strict=True):
            warn(doubt)

    def __repr__(self) -> str:
        grid = str(self.grid).replace("nside ", "nside=")
        return (
            f"Survey({grid}, fsky={self.fsky:.3g}, depth={self.depth:.3g} "
            f"uK-arcmin, fwhm={self.fwhm:g} arcmin, lmax={self.lmax}"
            f"{', red noise' * (self.noise_spectrum is not None)}"
            f"{', filtered' * bool(self.filter)})"
        )


def filter_on(survey: Survey, source: Any, noise: str | None) -> Filter:
    """Return any kind of `filter`, checked against an unfiltered survey's pixels."""
    covariance = survey.pixel_covariance
    if not is_simulated(source):
        return Filter(source, survey.grid, survey.pixels, covariance, noise)
    if noise is not None:
        raise ValueError("filter_noise is for a matrix, and not for a simulated filter")
    return FilterPairs(source, survey, covariance)


def altered(survey: Survey, **fields: Any) -> Survey:
    """Return a copy of a survey with some fields replaced, unchecked."""
    copy = type(survey).__new__(type(survey))
    copy.__setstate__(vars(survey) | fields)
    return copy


def window_of(survey: Survey, lmax: int) -> Real:
    """Return the pixel window up to `lmax`, as a mean over the footprint's area.

    Optimised weights spread evenly over that area wherever the sky outshines the
    noise, and only there could a wrong window bias a band by much of its error.
    """
    return footprint_window(survey.grid, survey.pixels, survey.relative_areas, lmax)


def with_transfer(survey: Survey) -> Survey:
    """Return a survey whose `transfer` is that of its own beam and pixels."""
    window = window_of(survey, survey.lmax) if survey.pixel_window else 1
    return altered(survey, transfer=survey.beam * window)


def part_of(survey: Survey, kept: NDArray[np.bool_]) -> Survey:
    """Return a survey on those of its observed pixels for which `kept` is True."""
    pixels, covariance = survey.pixels[kept], survey.noise_covariance
    _require_pixels(pixels)
    part = altered(
        survey,
        pixels=pixels,
        noise=survey.noise[kept],
        noise_covariance=None if covariance is None else covariance[:, kept],
        filter=survey.filter and survey.filter.restrict(pixels),
    )
    return with_transfer(part)


def _frame(source: Any, options: Options) -> str | None:
    """Return the frame that the keyword, the noise's file and the mask's agree on."""
    maps: dict[str, Any] = {"the noise": source, "the mask": options.get("mask")}
    frame = common_frame(*filter(is_file, maps.values()), frame=options.get("frame"))
    for name, one in maps.items():
        if grid := stated_grid(one, name):
            check_frame(name, grid.frame, frame)
            frame = grid.frame
    if frame not in ("C", "G", "E", None):
        raise ValueError(f"frame must be 'C', 'G', 'E' or None, not {frame!r}")
    return frame


def _require_pixels(pixels: NDArray[Any]) -> None:
    if not pixels.size:
        raise ValueError(
            "the footprint is empty: no pixel is both observed and unmasked"
        )
