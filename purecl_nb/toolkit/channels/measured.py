"""The sky and the noise that measured spectra show, as a model for their errors."""

import numpy as np
from scipy.optimize import nnls

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import BB, EB, EE
from purecl_nb.toolkit.channels.errors import ChannelNoise
from purecl_nb.toolkit.channels.pairs import Channel, Pairs
from purecl_nb.toolkit.channels.results import JointSpectra, Pair
from purecl_nb.toolkit.channels.sky import CrossTheory
from purecl_nb.toolkit.channels.sky_fit import fit_sky, sky_shapes
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.survey.theory import Theory

NOISE_SLOPES = (-1.0, -3.0)  # of the parts of N_l that are added to the model's
_PIVOT = 80
_NOISE_STEPS = 6
_MODEL_MODES = 0.5  # what the model counts for in each band
_LEAST_WHITE = 1e-3  # of the model's, which keeps the noise positive in every pixel


def fit_noise(channel: Channel, products: Real) -> tuple[list[Noise], Real]:
    """Return the noise of each of a channel's surveys, and its mean's pseudo noise.

    The model's white and red parts each get a free level, and two power laws in l are
    added. All are fitted to the EE and BB of the differences between the splits. The
    splits keep the ratios, the pattern on the sky and the filters that they were given.
    The model itself counts a little, so it stands where sky swamps a difference.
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
    levels = np.array([1.0, 1.0, *(0.0 for _ in NOISE_SLOPES)])
    modelled = design @ levels
    for _ in range(_NOISE_STEPS):  # weighted by the fit, since the data would bias it
        fitted = design @ levels
        of_data = modes / (fitted + np.abs(leftover)) ** 2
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


_PLAIN_EXCESS = 4  # in standard deviations


def smooth_noise(pairs: Pairs, spectra: JointSpectra) -> dict[str, ChannelNoise]:
    """Return each channel's noise: fitted to its splits, or modelled for one map."""
    return {
        name: ChannelNoise(*fit_noise(channel, spectra.products[name]))
        if spectra.splits[name] > 1
        else ChannelNoise.modelled(channel)
        for name, channel in pairs.channels.items()
    }


def smooth_sky(
    pairs: Pairs, spectra: JointSpectra, cmb: Theory, noise: dict[str, ChannelNoise]
) -> dict[Pair, Theory]:
    """Return the CMB plus the smooth excess that the spectra show, for each pair."""
    names = list(pairs.channels)
    offsets = np.array(
        [pairs.channels[x].positive_noise(noise[x].mean, cmb) for x in names]
    )
    expected, totals = pairs.expected(cmb), []
    for kind, of_cmb in (EE, cmb.ee), (BB, cmb.bb):
        of_noise = np.einsum("ib,ij->bij", offsets[:, kind], np.eye(len(names)))
        measured = _matrices(spectra, names, kind) + of_noise
        least = _matrices(expected, names, kind).clip(min=0) + of_noise
        totals.append(of_cmb + _excess(pairs, measured, least, sky_shapes(of_cmb)))
    by_pair = np.einsum("sijl->ijsl", totals)
    return {
        (a, b): CrossTheory(*by_pair[names.index(a), names.index(b)])
        for a, b in pairs.mixtures
    }


def _excess(pairs: Pairs, measured: Real, least: Real, shapes: Real) -> Real:
    """Return the C_l that one spectrum has over the CMB: (channel, channel, l)."""
    engine, ell = pairs.engine, np.arange(shapes.shape[1])
    as_dl = shapes * ell * (ell + 1) / (2 * np.pi)
    in_bands = np.transpose([as_dl[:, lo:hi].mean(axis=1) for lo, hi in pairs.bands])
    usable = in_bands.all(axis=1)  # a theory's BB may be zero
    amplitudes = fit_sky(
        measured, least, in_bands[usable], engine.modes[engine.requested]
    )
    nearest_band = np.searchsorted(pairs.bands.edges[1:-1], ell, side="right")
    return np.einsum("lkij,kl->ijl", amplitudes[nearest_band], shapes[usable])


def outshines(channel: Channel, spectra: JointSpectra, cmb: Theory) -> bool:
    """Tell whether a channel plainly has more EE or BB than the CMB would give it."""
    engine, expected = channel.engine, channel.decoupling.expected(cmb)[:EB]
    total = np.abs(expected) + channel.positive_noise(
        channel.in_mean_map(engine.noise), cmb
    )
    excess = np.array(spectra[channel.name, channel.name])[:EB] - expected
    pulls = excess / total * np.sqrt(engine.modes[engine.requested] / 2)
    return bool(np.max(pulls.sum(axis=1)) > _PLAIN_EXCESS * np.sqrt(pulls.shape[1]))


def _matrices(spectra: JointSpectra, names: list[str], kind: int) -> Real:
    """Return one spectrum with the axes (band, channel, channel)."""
    by_pair = [[np.array(spectra[a, b])[kind] for b in names] for a in names]
    return np.einsum("ijb->bij", by_pair)
