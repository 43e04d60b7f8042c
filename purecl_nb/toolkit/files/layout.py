"""Arrays as users hold them: which grid one is on, and its pixels in a flat row."""

import math
from typing import Any

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from purecl_nb.toolkit.files.wcs import grid_from_wcs, keywords_of
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.maths.grid import Grid, Healpix


class CarMap(np.ndarray):
    """An array of shape (..., ny, nx) that remembers its CAR grid.

    Arithmetic and copies keep the grid. Cutting or flipping the last two axes drops it.
    """

    grid: Car | None

    @property
    def wcs(self) -> WCS | None:
        """The world coordinates, as in ``enmap.ndmap(qu, qu.wcs)``."""
        return self.grid and WCS(keywords_of(self.grid))

    def __array_finalize__(self, parent: Any) -> None:
        grid = getattr(parent, "grid", None)
        fits = grid is not None and self.shape[-2:] == grid.shape
        upright = fits and self.strides[-2] >= self.strides[-1] > 0
        self.grid = grid if upright else None

    def __array_wrap__(
        self, array: Any, context: Any = None, return_scalar: bool = False
    ) -> Any:
        if array.ndim == 0:
            return array[()]
        grids = {getattr(x, "grid", None) for x in (context[1] if context else ())}
        if len(grids - {None}) > 1:
            raise ValueError(
                "these maps are cut differently, so their pixels do not line up: take "
                "each through Survey.cut first"
            )
        return super().__array_wrap__(array, context, return_scalar)

    def __reduce__(self) -> Any:
        return _with_grid, (np.asarray(self), self.grid)


def _with_grid(array: NDArray[Any], grid: Car | None) -> CarMap:
    view = array.view(CarMap)
    view.grid = grid
    return view


def shaped(flat: NDArray[Any], grid: Grid) -> NDArray[Any]:
    """Return maps of shape (..., places) in their grid's own shape."""
    if not isinstance(grid, Car):
        return flat
    return _with_grid(flat.reshape(*flat.shape[:-1], *grid.shape), grid)


def is_enmap(maps: Any) -> bool:
    """Tell an array that another package gave world coordinates, as pixell does."""
    return not isinstance(maps, CarMap) and getattr(maps, "wcs", None) is not None


def stated_grid(maps: Any, name: str) -> Car | None:
    """Return the grid that an enmap or a `CarMap` carries, or the first in a list."""
    if isinstance(maps, list | tuple) and maps:
        return stated_grid(maps[0], name)
    if not is_enmap(maps):
        return maps.grid if isinstance(maps, CarMap) else None
    try:
        if maps.ndim < 2:
            raise ValueError("an enmap needs two axes")
        return grid_from_wcs(maps.wcs, maps.shape)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def flattened(maps: Any, name: str, usual: Grid | None = None) -> tuple[Grid, Any]:
    """Return the grid of some maps, and the maps with the shape (..., places).

    An array that carries no grid is on the `usual` one if it has that shape, and must
    otherwise be HEALPix. Errors call it `name`.
    """
    grid: Grid | None = stated_grid(maps, name)
    if grid and isinstance(maps, list | tuple):
        if any(stated_grid(one, name) != grid for one in maps):
            raise ValueError(f"the parts of {name} are not all cut alike")
    array = _as_array(maps)
    if grid is None and usual and array.shape[-len(usual.shape) :] == usual.shape:
        grid = usual
    if grid is not None:
        return grid, array.reshape(*array.shape[: -len(grid.shape)], grid.size)
    like_image = isinstance(usual, Car) and array.shape[:-1] not in ((), (2,), (3,))
    if not like_image and (nside := nside_for(array.shape[-1] if array.ndim else 0)):
        return Healpix(nside), array
    if isinstance(usual, Car):
        raise ValueError(
            f"{name} has shape {array.shape}, but the survey's maps have "
            f"{usual.shape}: give one that is cut differently as a file or an enmap"
        )
    raise ValueError(
        f"{name} has shape {array.shape}, but a full-sky HEALPix map has 12 nside^2 "
        "pixels along its last axis, and a CAR map must be a file or a pixell enmap"
    )


def _as_array(maps: Any) -> Any:
    """Return an array that keeps any mask or unit, but no grid."""
    if isinstance(maps, CarMap) or is_enmap(maps):
        return np.asarray(maps)
    if isinstance(maps, list | tuple) and any(map(np.ma.isMaskedArray, maps[:3])):
        return np.ma.stack(maps)
    return np.asanyarray(maps)


def nside_for(npix: int) -> int | None:
    """Return the nside that has this many pixels, if there is one."""
    nside = math.isqrt(npix // 12)
    return nside if 12 * nside**2 == npix > 0 else None


def check_grid(own: Grid, grid: Grid, name: str, owner: str = "the survey") -> None:
    """Refuse a map whose `own` pixels are not the owner's. Its cut may differ."""
    if own.tiling != grid.tiling:
        remedy = ": make them on one grid, or reproject one of them"
        raise ValueError(
            f"{name} has {own} but {owner} has {grid}"
            + remedy * (isinstance(own, Car) or isinstance(grid, Car))
        )
