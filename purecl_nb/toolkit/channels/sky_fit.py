"""A smooth sky, fitted to the bandpowers between channels, for their errors.

Errors that followed the bandpowers would be small wherever those happened to be low,
and a fit of r would be pulled down. Three things prevent that.

1. The sky is the CMB plus an excess that is never negative.
2. The excess has a few components, each with a spectrum of only three free numbers.
3. A band's components get their colours, which are their brightness in each channel,
   from the *other* bands. Some CMB and noise always resembles dust by chance. Colours
   from the band itself would absorb that, and it would then be cleaned away.

Each fit maximises Wishart's likelihood. With a measured matrix D between the channels
and a model T, in bands b of n_b modes, its slope along any change X_b of the model is

    sum_b n_b tr(X_b T^-1 D T^-1) - sum_b n_b tr(X_b T^-1),

which we call the pull less the drag. Multiplying an amplitude by their ratio raises the
likelihood, and cannot make the amplitude negative.
"""

import numpy as np
from scipy.linalg import eigh

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.survey.theory import Theory

FALLING, FLAT, LIKE_CMB = range(3)  # the `sky_shapes`
_FOREGROUND = np.array([2.0, 1.0])  # its EE and BB
_PIVOT = 80
_COLOUR_STEPS, _SPECTRUM_STEPS = 40, 20
_BY_CHANCE = 2.0  # the fall in chi-squared that a component gets for nothing
_FAINTEST_START = 1e-4  # of the CMB and noise: a component can grow from here


def sky_shapes(cmb: Theory, kind: int) -> Real:
    """Return the C_l that a component of EE or BB is made of: (shape, EE or BB, l).

    D_l may fall as 1 / l, like synchrotron, be flat, like dust, or follow the CMB. The
    other spectrum leaks into this `kind`, and a foreground is taken to have twice as
    much EE as BB for that.
    """
    ell = np.arange(cmb.lmax + 1).clip(min=2)
    flat = np.outer(_FOREGROUND / _FOREGROUND[kind], 2 * np.pi / (ell * (ell + 1)))
    like_cmb = np.zeros_like(flat)
    like_cmb[kind] = (cmb.ee, cmb.bb)[kind]
    return np.array([flat * _PIVOT / ell, flat, like_cmb])


def fit_sky(measured: Real, least: Real, shapes: Real, modes: Real) -> Real:
    """Return the excess to use in each band: (band, shape, channel, channel).

    Parameters
    ----------
    measured, least
        The bandpowers with the noise added, and the same for the CMB alone. Their axes
        are (band, channel, channel).
    shapes
        The bandpowers of each shape: (shape, band).
    modes
        The number in each band.
    """
    # Splits can measure a matrix that is not positive. Its negative part is dropped.
    rms = np.sqrt(np.einsum("bii->bi", least))
    own_units = np.einsum("bi,bj->bij", rms, rms)
    positive = own_units * _power(measured / own_units, 1.0)
    units = np.outer(rms.min(axis=0), rms.min(axis=0))  # where each channel is deepest
    data, floor = positive / units, least / units

    amplitudes = []
    for band in range(modes.size):
        others = np.arange(modes.size) != band if modes.size > 1 else [band]
        colours, levels = _colours(data[others], floor[others], modes[others])
        start = np.outer(1 / (len(shapes) * shapes.mean(axis=1)), levels)
        fitted = _spectra(data, floor, modes, colours, shapes, start)
        fitted *= _credibility(data, floor, modes, colours, shapes.T @ fitted)
        amplitudes.append(units * np.einsum("kc,ic,jc->kij", fitted, colours, colours))
    return np.array(amplitudes)


def _colours(data: Real, floor: Real, modes: Real) -> tuple[Real, Real]:
    """Return the components' colours as columns, and their rough bandpowers.

    One matrix M is fitted as the excess of every band. Multiplying by pull over drag
    then means replacing M by the positive solution X of ``X drag X = M pull M``. The
    colours are those in which M and the typical `floor` are both diagonal.
    """
    shares = modes / modes.sum()
    excess = np.diag(np.einsum("bii->bi", data + floor).min(axis=0))
    for _ in range(_COLOUR_STEPS):
        inverse = np.linalg.inv(floor + excess)
        pull = np.tensordot(shares, inverse @ data @ inverse, 1)
        drag = np.tensordot(shares, inverse, 1)
        root, inverse_root = _power(drag, 0.5), _power(drag, -0.5)
        middle = _power(root @ excess @ pull @ excess @ root, 0.5)
        excess = inverse_root @ middle @ inverse_root
    # Where M is zero, any colours would do, and rounding would choose them. The slope
    # that is left there settles it.
    slope = np.linalg.solve(drag, np.linalg.solve(drag, pull - drag).T)
    typical = np.linalg.inv(np.tensordot(shares, np.linalg.inv(floor), 1))
    levels, duals = eigh(excess + 0.1 * slope, typical)
    return typical @ duals, levels.clip(min=_FAINTEST_START)


def _spectra(
    data: Real, floor: Real, modes: Real, colours: Real, shapes: Real, start: Real
) -> Real:
    """Return each shape's amplitude in each component: (shape, component)."""
    amplitudes = start
    for _ in range(_SPECTRUM_STEPS):
        excess = np.einsum("bc,ic,jc->bij", shapes.T @ amplitudes, colours, colours)
        weighted = np.linalg.solve(floor + excess, colours[None])
        pull = np.einsum("bic,bij,bjc->bc", weighted, data, weighted)
        drag = np.einsum("bic,ic->bc", weighted, colours)
        amplitudes = amplitudes * ((modes * shapes) @ pull) / ((modes * shapes) @ drag)
    return amplitudes


def _credibility(
    data: Real, floor: Real, modes: Real, colours: Real, bandpowers: Real
) -> Real:
    """Return the share of each component to keep, given its (band, component) powers.

    An excess that cannot be negative is positive on average even where there is none,
    which would swell the errors. So a component that lowers chi-squared by X is
    multiplied by ``1 - 2 / X``, or dropped: chance alone gives X of about 2.
    """

    def chi2(model: Real) -> float:
        traces = np.einsum("bij,bji->b", np.linalg.inv(model), data)
        return float(modes @ (traces + np.linalg.slogdet(model)[1]))

    components = np.einsum("bc,ic,jc->cbij", bandpowers, colours, colours)
    whole = floor + components.sum(axis=0)
    gains = np.array([chi2(whole - one) for one in components]) - chi2(whole)
    return 1 - _BY_CHANCE / gains.clip(min=_BY_CHANCE)


def _power(matrices: Real, exponent: float) -> Real:
    """Raise symmetric matrices to a power. Negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrices)
    raised = values.clip(min=1e-300) ** exponent
    return (vectors * raised[..., None, :]) @ vectors.swapaxes(-1, -2)
