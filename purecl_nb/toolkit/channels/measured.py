"""The sky and the noise that measured spectra show, as a model for their errors."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.optimize import nnls

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import BB, EB, EE
from purecl_nb.toolkit.channels.errors import ChannelNoise
from purecl_nb.toolkit.channels.nulls import foreground_products
from purecl_nb.toolkit.channels.pairs import Channel, Pairs
from purecl_nb.toolkit.channels.results import JointSpectra, Pair
from purecl_nb.toolkit.channels.sky import CrossTheory, Sky, pair_sky
from purecl_nb.toolkit.channels.sky_fit import FLAT, LIKE_CMB, fit_sky, sky_shapes
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.survey.theory import Theory

NOISE_SLOPES = (-1.0, -3.0)  # of the parts of N_l that are added to the model's
_PIVOT = 80
_NOISE_STEPS = 6
_MODEL_MODES = 0.5  # what the model counts for in each band
_DOUBT = 2.0  # of the foreground that a difference keeps, over its fitted value
_LEAST_WHITE = 1e-3  # of the model's, which keeps the noise positive in every pixel


def fit_noise(
    channel: Channel, products: Real, foreground: Real
) -> tuple[list[Noise], Real]:
    """Return the noise of each of a channel's surveys, and its mean's pseudo noise.

    The model's white and red parts each get a free level, and two power laws in l are
    added. All are fitted to the EE and BB of the differences between the splits. The
    splits keep the ratios, the pattern on the sky and the filters that they were given.
    The model itself counts a little, so it stands where sky swamps a difference.
    What a difference keeps of the `foreground` in the `products` is in doubt, or an
    uneven one would pass for noise.
    """
    engine = channel.engine
    white, per_red = engine.noise_response
    ell = np.arange(per_red.shape[-1])
    # They level off below the bands, where the maps say little of them.
    levelled = ell.clip(min=engine.weights.bands.edges[0])
    power_laws = np.array([(levelled / _PIVOT) ** x for x in NOISE_SLOPES])
    power_laws *= engine.surveys[0].pixel_area * (ell >= 2)
    parts = [white, engine.noise - white, *(per_red @ shape for shape in power_laws)]

    splits = len(products)
    shares = np.diag(channel.scatter(splits)) * channel.variance_factor(splits)
    used = np.s_[:EB, engine.requested.start :]
    design = np.transpose(
        [
            np.tensordot(shares, x[channel.owners(splits)], 1)[used].ravel()
            for x in parts
        ]
    )
    found, leftover = (x[used].ravel() for x in channel.measured_noise(products))
    modes = np.tile(engine.modes[engine.requested.start :], 2)
    doubt = _DOUBT * np.tensordot(channel.scatter(splits), foreground)[used].ravel()
    levels = np.array([1.0, 1.0, *(0.0 for _ in NOISE_SLOPES)])
    modelled = design @ levels
    for _ in range(_NOISE_STEPS):  # weighted by the fit, since the data would bias it
        fitted = design @ levels
        of_data = 1 / ((fitted + np.abs(leftover)) ** 2 / modes + doubt**2)
        of_model = _MODEL_MODES / fitted**2
        target = (of_data * found + of_model * modelled) / (of_data + of_model)
        weights = np.sqrt(of_data + of_model)
        levels = nnls(design * weights[:, None], target * weights)[0]
        levels[0] = max(levels[0], _LEAST_WHITE)

    noises = []
    for noise in (engine.noises[i] for i in channel.surveys):
        red = levels[2:] @ power_laws
        if noise.red is not None:
            red = levels[1] * noise.red + np.pad(red, (0, noise.red.size - red.size))
        noises.append(noise.rescaled(levels[0], red if red.any() else None))
    return noises, channel.in_mean_map(np.tensordot(levels, parts, 1))


def modelled_noise(pairs: Pairs) -> dict[str, ChannelNoise]:
    """Return each channel's noise as its surveys state it."""
    return {name: ChannelNoise.modelled(x) for name, x in pairs.channels.items()}


def smooth_noise(
    pairs: Pairs, spectra: JointSpectra, cmb: Theory
) -> dict[str, ChannelNoise]:
    """Return each channel's noise: fitted to its splits, or modelled for one map."""
    noise = modelled_noise(pairs)
    sky: Sky = cmb  # it cancels between equal splits
    if any(channel.listed for channel in pairs.channels.values()):
        sky = smooth_sky(pairs, spectra, cmb, noise)
    for name, channel in pairs.channels.items():
        if (splits := spectra.splits[name]) > 1:
            own = foreground_products(channel, splits, pair_sky(sky, name, name), cmb)
            noise[name] = ChannelNoise(*fit_noise(channel, spectra.products[name], own))
    return noise


def smooth_sky(
    pairs: Pairs, spectra: JointSpectra, cmb: Theory, noise: dict[str, ChannelNoise]
) -> dict[Pair, Theory]:
    """Return the CMB plus the smooth excess that the spectra show, for each pair."""
    names = list(pairs.channels)
    ee, bb = (_excess(pairs, spectra, cmb, noise, kind) for kind in (EE, BB))
    return {
        (a, b): CrossTheory(cmb.ee + ee[i, j], cmb.bb + bb[i, j])
        for (i, a), (j, b) in combinations_with_replacement(enumerate(names), 2)
    }


def _excess(
    pairs: Pairs,
    spectra: JointSpectra,
    cmb: Theory,
    noise: dict[str, ChannelNoise],
    kind: int,
) -> Real:
    """Return the C_l that EE or BB has over the CMB: (channel, channel, l).

    It is fitted to the pseudo-bandpowers, from the lowest guard up. A decoupled band
    owes much of its variance to the sky below it, of which its own value says nothing.
    Each is divided by its response to a flat foreground, to put all pairs in one unit.
    """
    if not spectra.pseudo:
        raise ValueError(
            "these spectra were pickled by an earlier release, which did not keep what "
            "the fit of the sky needs: measure them again from the maps"
        )
    engine, names = pairs.engine, list(pairs.channels)
    used = slice(engine.requested.stop)
    shapes, of_cmb = sky_shapes(cmb, kind), np.array([cmb.ee, cmb.bb])
    over_cmb = np.empty((used.stop, len(names), len(names)))
    offsets, in_bands = [], []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(names), 2):
        windows = pairs.couplings[a, b][kind, used, :, : cmb.lmax + 1]
        size = windows.shape[-1]
        of_shapes = np.einsum("bsl,ksl->kb", windows, shapes[..., :size])
        from_e_and_b = np.einsum("bsl,sl->sb", windows, of_cmb[:, :size])
        unit = of_shapes[FLAT]
        residual = spectra.pseudo[a, b][kind, used] - from_e_and_b.sum(axis=0)
        over_cmb[:, i, j] = over_cmb[:, j, i] = residual / unit
        if a == b:
            leaked = np.abs(from_e_and_b[1 - kind])
            offsets.append((noise[a].mean[kind, used] + leaked) / unit)
            in_bands.append(of_shapes.clip(min=0) / unit)

    deepest = np.argmin(offsets, axis=0)  # in each band, its windows stand for all
    typical = np.array(in_bands)[deepest, :, range(used.stop)].T
    least = np.einsum("ib,ij->bij", offsets, np.eye(len(names)))
    least += typical[LIKE_CMB, :, None, None]
    usable = typical.all(axis=1)  # a theory's BB may be zero
    amplitudes = fit_sky(least + over_cmb, least, typical[usable], engine.modes[used])
    inner_edges = engine.measured.edges[1 : used.stop]
    nearest_band = np.searchsorted(inner_edges, range(cmb.lmax + 1), side="right")
    return np.einsum("lkij,kl->ijl", amplitudes[nearest_band], shapes[usable, kind])
