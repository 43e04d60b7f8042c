"""The noise that a Hamimeche-Lewis likelihood adds to the spectra.

That likelihood needs the spectra plus the noise to be a positive matrix in every band.
It uses their sum only to shape its tails, since its errors come from the covariance. So
any offset of about the right size will do, and too large a one makes it Gaussian.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.channels.pairs import Pairs
from purecl_nb.toolkit.channels.results import JointSpectra
from purecl_nb.toolkit.channels.sky import Sky, pair_sky

_MARGIN = 0.9  # the matrices must stay positive with this share of the offset
_MOST_DOUBLINGS = 100


def likelihood_noise(
    pairs: Pairs, modelled: JointSpectra, spectra: JointSpectra, sky: Sky
) -> JointSpectra:
    """Return the measured or `modelled` noise if it will serve, or else an offset.

    The offset is doubled in each band until the spectra plus it are a positive matrix.
    """
    names, noise = list(pairs.channels), dict(modelled.bandpowers)
    for name, x in spectra.noise.items():
        noise[name, name] = np.array([x.ee, x.bb, x.eb, x.eb])
    skies = np.array([_matrices(x, names) for x in (spectra, pairs.expected(sky))])
    plain = JointSpectra(pairs.bands, noise)
    if not pairs.engine.filtered and _positive(skies + _matrices(plain, names)).all():
        return plain

    offsets = np.array([_offset(pairs, name, spectra, sky) for name in names])
    for _ in range(_MOST_DOUBLINGS):  # a band of few modes can fall very low
        diagonals = np.concatenate(offsets).T
        added = _MARGIN * diagonals[..., None] * np.eye(2 * len(names))
        if (positive := _positive(skies + added).all(axis=0)).all():
            break
        offsets[..., ~positive] *= 2
    for name, (ee, bb) in zip(names, offsets, strict=True):
        noise[name, name] = np.array([ee, bb, 0 * ee, 0 * ee])
    return JointSpectra(pairs.bands, noise)


def _offset(pairs: Pairs, name: str, spectra: JointSpectra, sky: Sky) -> Real:
    """Return a channel's EE and BB of noise and leakage, which are never negative."""
    channel = pairs.channels[name]
    pseudo = channel.in_mean_map(pairs.engine.noise)
    if spectra.splits.get(name, 1) > 1:
        measured, _ = channel.measured_noise(spectra.products[name])
        pseudo = np.maximum(pseudo, measured)
    return channel.positive_noise(pseudo, pair_sky(sky, name, name))


def _matrices(spectra: JointSpectra, names: Sequence[str]) -> Real:
    """Return each band's matrix, with rows for the E and the B of each channel."""
    blocks = [
        [[[x.ee, x.eb], [x.be, x.bb]] for x in (spectra[a, b] for b in names)]
        for a in names
    ]
    by_band = np.einsum("ijstb->bisjt", np.nan_to_num(blocks))
    return by_band.reshape(-1, 2 * len(names), 2 * len(names))


def _positive(matrices: Real) -> NDArray[np.bool_]:
    """Tell which matrices are positive definite, however their rows are scaled."""
    unit = (np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)) + 1e-300) ** -0.5
    scaled = matrices * unit[..., None] * unit[..., None, :]
    return np.linalg.eigvalsh(scaled)[..., 0] > 0
