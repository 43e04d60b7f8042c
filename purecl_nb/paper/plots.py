"""The notebooks' plot style, and flat views of maps on part of the sphere."""

from dataclasses import dataclass
from typing import Any

import healpy as hp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.quiver import Quiver
from matplotlib.rcsetup import cycler

_Pixels = Any  # an nside, or the `grid` of one of the toolkit's surveys

# The colour-blind-safe palette of Okabe & Ito (2008), without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_WIDEST_PATCH = 60.0  # radius in degrees, beyond which the whole sky is shown
_IMAGE_SIDE = 480
_NSIDE = int, np.integer


def use_style() -> None:
    """Set the colours, sizes and layout that every figure shares."""
    mpl.rc("axes", prop_cycle=cycler(color=COLOURS), titlesize="medium")
    mpl.rc("figure", figsize=(6.4, 4.0), dpi=100, facecolor="white")
    mpl.rc("figure.constrained_layout", use=True)
    mpl.rc("font", size=10)
    mpl.rc("image", cmap="viridis")
    mpl.rc("legend", frameon=False, fontsize="small")


def show(description: str) -> None:
    """Show the current figure, with alternative text for a reader who cannot see it."""
    figure = plt.gcf()
    display(figure, metadata={"alt": description})
    plt.close(figure)


def _vectors(nside: _Pixels, pixels: np.ndarray) -> np.ndarray:
    """Return the pixels' centres as unit vectors, with shape (n, 3)."""
    if isinstance(nside, _NSIDE):
        return np.transpose(hp.pix2vec(nside, pixels))
    return nside.vectors(pixels)


def _basis(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return e_theta and e_phi at unit vectors of shape (..., 3)."""
    phi = np.arctan2(vectors[..., 1], vectors[..., 0])
    e_phi = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], axis=-1)
    return np.cross(e_phi, vectors), e_phi


@dataclass(frozen=True)
class _PatchView:
    """Azimuthal equidistant projection: x is degrees east of `centre`, y north."""

    centre: np.ndarray
    half_width: float
    aspect = 1

    def project(self, vectors: np.ndarray) -> np.ndarray:
        south, east = _basis(self.centre)
        radius = np.arccos(np.clip(vectors @ self.centre, -1, 1))
        flat = np.stack([vectors @ east, -vectors @ south])
        return np.degrees(flat / np.sinc(radius / np.pi))

    def unproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        south, east = _basis(self.centre)
        radius = np.radians(np.hypot(x, y))[:, None]
        flat = np.radians(x[:, None] * east - y[:, None] * south)
        return np.cos(radius) * self.centre + np.sinc(radius / np.pi) * flat

    def label(self, ax: Axes) -> None:
        ax.set(xlabel="east of centre [deg]", ylabel="north of centre [deg]")


class _SkyView:
    """Mollweide projection, scaled so that x is the longitude along the equator."""

    half_width = 180.0
    aspect = 2
    _projector = hp.projector.MollweideProj(flipconv="geo")

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return 90 * np.array(self._projector.vec2xy(*vectors.T))

    def unproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array(self._projector.xy2vec(x / 90, y / 90)).T

    def label(self, ax: Axes) -> None:
        latitudes = np.arange(-60, 61, 30)
        heights = self.project(hp.ang2vec(0 * latitudes, latitudes, lonlat=True))[1]
        ax.set_yticks(heights, [f"{b}".replace("-", "−") for b in latitudes])
        ax.set_xticks(np.arange(-180, 181, 90))
        ax.set(xlabel="longitude [deg]", ylabel="latitude [deg]")


def _view(
    nside: _Pixels,
    pixels: np.ndarray,
    centre: tuple[float, float] | None,
    size: float | None,
) -> _PatchView | _SkyView:
    """Choose the view that holds the pixels, unless the caller has fixed it."""
    vectors = _vectors(nside, pixels)
    middle = vectors.sum(axis=0) if centre is None else hp.ang2vec(*centre, lonlat=True)
    if np.hypot(*middle[:2]) < 1e-9 * abs(middle[2]):  # round-off must not turn a pole
        middle = np.array([0.0, 0.0, middle[2]])
    middle = middle / (np.linalg.norm(middle) or 1)
    if size is not None:
        return _PatchView(middle, size / 2)
    if np.min(vectors @ middle) < np.cos(np.radians(_WIDEST_PATCH)):
        return _SkyView()
    reach = np.abs(_PatchView(middle, 0).project(vectors)).max()
    area = hp.nside2pixarea(nside) if isinstance(nside, _NSIDE) else nside.pixel_area
    margin = np.degrees(np.sqrt(area))
    return _PatchView(middle, 1.03 * reach + margin)


def _grid(view: _PatchView | _SkyView, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of square cells that tile the view, from its lower left."""
    step = 2 * view.half_width / (rows * view.aspect)
    x, y = ((np.arange(n) - (n - 1) / 2) * step for n in (rows * view.aspect, rows))
    return np.tile(x, len(y)), np.repeat(y, len(x))


def _find(nside: _Pixels, pixels: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the index in `pixels` of the pixel under each vector, or -1."""
    on_sky = np.isfinite(vectors).all(axis=1)
    wanted = np.full(len(vectors), -1)
    if isinstance(nside, _NSIDE):
        wanted[on_sky] = hp.vec2pix(nside, *vectors[on_sky].T)
    else:
        wanted[on_sky] = nside.pixels_at(vectors[on_sky])
    order = np.argsort(pixels)
    found = order[np.searchsorted(pixels, wanted, sorter=order) % len(pixels)]
    return np.where(pixels[found] == wanted, found, -1)


def show_map(
    ax: Axes,
    nside: _Pixels,
    pixels: np.ndarray,
    values: np.ndarray,
    *,
    label: str | None,
    centre: tuple[float, float] | None = None,
    size: float | None = None,
    symmetric: bool = False,
    **style: Any,
) -> AxesImage:
    """Plot values on a patch as seen from inside the sphere: north up, east left.

    Parameters
    ----------
    nside
        A HEALPix resolution, or a survey's `grid`.
    pixels, values
        Pixels on that grid and real values, both of shape (n,). Other pixels are grey.
    label
        The colour bar's label, with the unit. None gives no colour bar.
    centre, size
        (longitude, latitude) and full width of the view, in degrees. By default it
        fits the pixels, or shows the whole sky if they reach 60° from their centre.
    symmetric
        Use a diverging colour scale centred on zero.
    **style
        Passed to ``imshow``: ``cmap``, ``vmin``, ``vmax``, ``norm``.
    """
    pixels, values = np.asarray(pixels), np.asarray(values)
    if values.shape != pixels.shape or pixels.size == 0:
        raise ValueError(f"values of shape {values.shape} for {pixels.size} pixels")
    view = _view(nside, pixels, centre, size)
    rows = _IMAGE_SIDE // view.aspect
    index = _find(nside, pixels, view.unproject(*_grid(view, rows)))
    picture = np.where(index >= 0, values[index], np.nan).reshape(rows, -1)
    if symmetric:
        limit = style.get("vmax", np.nanmax(np.abs(picture)))
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | style
    x, y = view.half_width, view.half_width / view.aspect
    image = ax.imshow(picture, origin="lower", extent=(-x, x, -y, y), **style)
    ax.set(xlim=(x, -x), facecolor="0.85")
    view.label(ax)
    if label is not None:
        bar = ax.inset_axes((1.03, 0, 0.05 / view.aspect, 1))
        ax.figure.colorbar(image, cax=bar, label=label)
    return image


def show_spin(
    ax: Axes,
    nside: _Pixels,
    pixels: np.ndarray,
    values: np.ndarray,
    *,
    spin: int,
    label: str | None,
    centre: tuple[float, float] | None = None,
    size: float | None = None,
    marks: int = 21,
    **style: Any,
) -> Quiver:
    """Plot a spin-1 field as arrows, or a spin-2 field as sticks, over its magnitude.

    `values` are complex, in the HEALPix basis: v_theta + i v_phi for spin 1, Q + iU
    (COSMO) for spin 2. So the arrows of W1 = ð W0 point down the slope of W0. There
    are `marks` rows of marks, of one length, left out where the magnitude is below 2%
    of its peak. The other arguments are those of `show_map`.
    """
    if spin not in (1, 2):
        raise ValueError(f"spin must be 1 or 2, not {spin}")
    pixels, values = np.asarray(pixels), np.asarray(values)
    magnitude = np.abs(values)
    style = {"label": label, "centre": centre, "size": size} | style
    show_map(ax, nside, pixels, magnitude, **style)

    view = _view(nside, pixels, centre, size)
    x, y = _grid(view, marks)
    index = _find(nside, pixels, view.unproject(x, y))
    drawn = (index >= 0) & (magnitude[index] > 0.02 * np.nanmax(magnitude))
    # A value refers to the basis at its pixel's centre, which matters near a pole.
    vectors = _vectors(nside, pixels[index[drawn]])
    e_theta, e_phi = _basis(vectors)
    angle = np.angle(values[index[drawn]])[:, None] / spin
    moved = vectors + 1e-6 * (np.cos(angle) * e_theta + np.sin(angle) * e_phi)
    step = view.project(moved) - view.project(vectors)
    step *= 1.5 * view.half_width / (marks * view.aspect) / np.hypot(*step)

    look: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.3}
    look |= {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    if spin == 2:
        look |= {"headwidth": 1, "headlength": 0, "headaxislength": 0}
    return ax.quiver(x[drawn], y[drawn], *step, width=0.007 / view.aspect, **look)
