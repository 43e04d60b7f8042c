"""Bias, errors and null tests under foregrounds of uneven brightness.

Usage: uneven_foregrounds.py two|three|simulated|synchrotron|cost|accuracy [COUNT]

healpy makes the skies. Every channel has two splits of a disc of radius 24 degrees at
nside 32, each deep on its own side, with a quadratic fitted off each of its scans.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from scipy import sparse

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.maps.healpix import healpy_alm, healpy_map, scan_filter
from support.maps.toast import DUST, GHZ, PLANCK, SYNC, brightness, fit_r

import purecl_nb as pcl

BANDS, QML, LMAX = pcl.Bands([20, 34, 48, 62]), 62, 95
X, EAST, NORTH = hp.pix2vec(32, np.arange(12 * 32**2))
RADIUS = np.arccos(X) / np.radians(24)
PIXELS, CMB = np.flatnonzero(RADIUS < 1), np.array([PLANCK.ee, PLANCK.bb])
RIM, SIDE = 1 + 2 * RADIUS.clip(0, 1.2) ** 2, np.exp(-2.5 * EAST)


class Channel:
    """`turn` is added to the scans' tilts, and `slant` makes the north shallower."""

    def __init__(self, ghz, noise, fwhm=30.0, turn=0.0, slant=0.0):
        self.ghz, self.fwhm = ghz, fwhm
        self.rms = [
            noise * level * np.exp(RADIUS**2 + side * EAST + slant * NORTH)[PIXELS]
            for level, side in [(0.017, 1.3), (0.024, -1.3)]
        ]
        self.filters = [
            scan_filter(32, PIXELS, 2, tilt=tilt + turn, weights=rms**-2)
            for tilt, rms in zip([23, -23], self.rms, strict=True)
        ]

    def surveys(self, filters=None):
        options = {"fwhm": self.fwhm, "pixel_window": False}
        return [
            pcl.Survey.from_pixels(32, PIXELS, rms, filter=one, **options)
            for rms, one in zip(self.rms, filters or self.filters, strict=True)
        ]

    def observe(self, rng, components, noise=True):
        """Return its splits, given the harmonics of the CMB, dust and synchrotron."""
        alm, flat = np.tensordot(brightness(self.ghz), components, 1), np.ones(LMAX + 1)
        sky, splits = healpy_map(alm, flat, flat, 32, self.fwhm), []
        for rms, matrix in zip(self.rms, self.filters, strict=True):
            qu = sky.copy()
            qu[:, PIXELS] += noise * rms * rng.normal(size=(2, PIXELS.size))
            splits.append(filtered(matrix, qu))
        return splits


def filtered(matrix, qu):
    return (matrix @ qu.ravel()).reshape(2, -1)


def harmonics(rng, spectra, envelope=None):
    """Draw E and B. An envelope multiplies their map, before any beam."""
    alm = healpy_alm(rng, LMAX) * np.sqrt(spectra[:, hp.Alm.getlm(LMAX)[0]])
    if envelope is None:
        return alm
    even_mean = envelope / np.sqrt(np.mean(envelope[PIXELS] ** 2))
    qu = np.array(hp.alm2map_spin(alm, 32, 2, LMAX)) * even_mean
    return np.array(hp.map2alm_spin(qu, 2, LMAX))


def joint_of(surveys, best="f090", **options):
    weights = pcl.optimize_weights(pcl.coadd(surveys[best]), PLANCK, BANDS)
    return pcl.JointEstimator(weights, surveys, qml=QML, probes=40, **options)


def even_sky(channels, dust=1.0, synchrotron=1.0, r=0.0):
    sky = {}
    for a in channels:
        for b in channels:
            _, of_dust, of_sync = np.prod(
                [brightness(channels[x].ghz) for x in (a, b)], 0
            )
            ee, bb = CMB + dust * of_dust * DUST + synchrotron * of_sync * SYNC
            sky[a, b] = pcl.Theory(ee, bb + r * PLANCK.bb_tensor)
    return sky


def mean(values):
    return f"{np.mean(values):.3f} +- {np.std(values) / np.sqrt(len(values)):.3f}"


def report(name, fits):
    r, quoted = np.transpose(fits)
    ratio = quoted.mean() / r.std()
    print(
        f"{name}, {len(r)} skies: scatter {r.std():.4f}, bias over it "
        f"{mean(r / r.std())}, quoted over it {ratio:.2f} +- "
        f"{ratio / np.sqrt(2 * len(r)):.2f}",
        flush=True,
    )


def fit_with_dust(joint, channels, accuracy, seed=0):
    """Return the weights that give r, with the dust free in each band, and sigma(r)."""
    labels = [(*pair, "bb") for pair in joint.pairs]

    def expected(**amplitudes):
        sky = even_sky(channels, synchrotron=0, **amplitudes)
        return joint.expected(sky).vector(labels)

    by_band = np.tile(np.eye(len(BANDS)), (len(labels), 1))
    dust = (expected() - expected(dust=0))[:, None] * by_band
    design = np.column_stack([expected(r=1) - expected(), dust])
    sky = even_sky(channels, synchrotron=0)
    covariance = joint.covariance(sky, eb=False, accuracy=accuracy, seed=seed)
    rows = covariance.rows(*labels)
    weighted = np.linalg.solve(covariance.matrix[np.ix_(rows, rows)], design)
    errors = np.linalg.inv(design.T @ weighted)
    return (errors @ weighted.T)[0], errors[0, 0] ** 0.5


def two(count):
    """Dust alone gives the bias, since the CMB and the noise add their exact means."""
    rng, cases = np.random.default_rng(0), {"even": None, "rim": RIM, "side": SIDE}
    for turn in 1.0, 60.0:
        channels = {"f090": Channel(93, 1), "f280": Channel(280, 5, turn=turn)}
        joint = joint_of({name: x.surveys() for name, x in channels.items()})
        labels = [(*pair, "bb") for pair in joint.pairs]
        to_r, error = fit_with_dust(joint, channels, 0.03)
        print(f"scans {turn:g} degrees apart: sigma(r) = {error:.4f}")
        rough = [fit_with_dust(joint, channels, 0.07, seed)[1] for seed in range(1, 7)]
        print("  at an accuracy of 0.07, over that:", mean(np.divide(rough, error)))
        for name, envelope in cases.items():
            found = []
            for _ in range(count):
                dust = np.multiply.outer([0, 1, 0], harmonics(rng, DUST, envelope))
                maps = {x: y.observe(rng, dust, False) for x, y in channels.items()}
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*(variance|noise|BB|share)")
                    found.append(joint(maps).vector(labels) @ to_r / error)
            print(f"  {name}: bias over sigma(r) {mean(found)}", flush=True)


def three_channels():
    return {
        "f030": Channel(GHZ["f030"], 8, fwhm=91.0, turn=2.0, slant=0.8),
        "f090": Channel(GHZ["f090"], 1, fwhm=30.0),
        "f220": Channel(GHZ["f220"], 3, fwhm=11.0, turn=-3.0, slant=-0.8),
    }


def three_maps(channels, seed):
    rng = np.random.default_rng([4, seed])
    dust = harmonics(rng, DUST, np.exp(2 * EAST - 1.5 * NORTH))
    synchrotron = harmonics(rng, SYNC, 1 + 1.5 * RADIUS.clip(0, 1.2) ** 2 - EAST)
    components = np.array([harmonics(rng, CMB), dust, synchrotron])
    return {name: x.observe(rng, components) for name, x in channels.items()}


def write_settings(folder, channels):
    lines = [f"bands = {BANDS.edges.tolist()}", "pixel_window = false"]
    for name, channel in channels.items():
        for split, rms in enumerate(channel.rms):
            variance = np.zeros((3, X.size))
            variance[::2, PIXELS] = rms**2
            columns = {"column_names": ["QQ", "QU", "UU"], "column_units": "uK^2"}
            hp.write_map(
                folder / f"{name}{split}.fits", variance, dtype=float, **columns
            )
            sparse.save_npz(folder / f"{name}{split}.npz", channel.filters[split])
        lines += ["[[channel]]", f"name = '{name}'", f"frequency = {channel.ghz}"]
        lines += [f"fwhm = {channel.fwhm}", f"sigma = ['{name}0.fits', '{name}1.fits']"]
        lines.append(f"filter = ['{name}0.npz', '{name}1.npz']")
    (folder / "settings.toml").write_text("\n".join(lines))
    return folder / "settings.toml"


def analyse(joint, channels, count, folder):
    """Fit r through the stored file, with errors from the data, and test the splits."""
    options = {"content": "cross", "bandpasses": GHZ}
    fits, chances, undecided, warned = [], [], 0, []
    for seed in range(count):
        with warnings.catch_warnings(record=True, action="always") as caught:
            spectra = joint(three_maps(channels, seed))
            covariance = joint.covariance(spectra, eb=False, accuracy=0.07, seed=seed)
            tests = joint.null_tests(spectra, accuracy=0.05)
        warned += [str(x.message)[:70] for x in caught]
        for test in tests:
            undecided += len(test.undecided)
            chances += [
                p for x, p in test.probability.items() if x not in test.undecided
            ]
        pcl.write_sacc(folder / "spectra.fits", joint, spectra, covariance, **options)
        fits.append(fit_r(folder / "spectra.fits"))
        if (seed + 1) % 10 == 0 or seed + 1 == count:
            report("r", fits)
            print(
                f"  null tests: {undecided} undecided; of {len(chances)} others, "
                f"{np.sum(np.less(chances, 0.05))} under 0.05, and the least "
                f"{min(chances, default=1):.1g}; warnings: {warned}",
                flush=True,
            )


def three(count):
    channels = three_channels()
    with tempfile.TemporaryDirectory() as name:
        settings = pcl.Settings.read(write_settings(Path(name), channels))
        joint = joint_of(settings.load().surveys, scans=settings.scans)
        analyse(joint, channels, count, Path(name))


def simulated(count, pairs=100):
    channels, rng = three_channels(), np.random.default_rng(2)
    skies = [
        [healpy_map(healpy_alm(rng, LMAX), *CMB * only, 32, 30.0) for _ in range(pairs)]
        for only in np.eye(2)[..., None]
    ]

    def from_skies(matrix):
        e, b = ([(qu, filtered(matrix, qu)) for qu in own] for own in skies)
        return pcl.SimulatedFilter(e, b)

    surveys = {
        name: x.surveys([from_skies(matrix) for matrix in x.filters])
        for name, x in channels.items()
    }
    with tempfile.TemporaryDirectory() as name:
        analyse(joint_of(surveys), channels, count, Path(name))


def synchrotron(count):
    """The pulls of the three-channel case's lowest frequency, on an even sky."""
    channels, rng = {"f030": three_channels()["f030"]}, np.random.default_rng(3)
    joint, pulls = joint_of({"f030": channels["f030"].surveys()}, "f030"), []
    expected = joint.expected(even_sky(channels))["f030", "f030"].bb
    for seed in range(count):
        components = np.array([harmonics(rng, x) for x in (CMB, DUST, SYNC)])
        spectra = joint({"f030": channels["f030"].observe(rng, components)})
        errors = joint.covariance(spectra, eb=False, accuracy=0.07, seed=seed).errors
        pulls.append(
            (spectra["f030", "f030"].bb - expected) / errors["f030", "f030"].bb
        )
    rms = np.sqrt(np.mean(np.square(pulls), axis=0))
    spread = np.std(np.square(pulls), axis=0) / (2 * rms * np.sqrt(count))
    print("RMS pull by band:", rms.round(2), "+-", spread.round(2))


def cost(count):
    """What crossing only different splits costs, where noise is all that there is."""
    options = {"fwhm": 30.0, "pixel_window": False}
    noisy = pcl.Survey.from_pixels(32, PIXELS, 3.0, **options)
    weights = pcl.optimize_weights(noisy, PLANCK, BANDS)
    for names, splits in ("ab", 2), ("ab", 4), ("abc", 2):
        surveys, errors = dict.fromkeys(names, noisy), []
        for scans in None, dict.fromkeys(names, "one"):
            joint = pcl.JointEstimator(weights, surveys, scans=scans)
            covariance = joint.covariance(
                PLANCK, splits=splits, eb=False, accuracy=0.03
            )
            errors.append(pcl.forecast(joint, PLANCK, covariance=covariance))
        ratio = errors[1].sigma_r / errors[0].sigma_r
        spread = ratio * errors[1].sigma_r_error / errors[1].sigma_r
        print(f"{len(names)} channels, {splits} splits: {ratio:.2f} +- {spread:.2f}")


def accuracy(count):
    """The scatter over seeds of error bars asked for to 2%, with striped red noise."""
    x, east, north = hp.pix2vec(64, np.arange(12 * 64**2))
    radius = np.arccos(x) / np.radians(21)
    stripes = 1 + 0.4 * np.sin(60 * east + 30 * north)
    hits = (radius < 1) * np.exp(-2 * radius**2) * stripes
    options = {"fwhm": 70.0, "knee": 70, "slope": -2.8, "pixel_window": False}
    survey = pcl.Survey.from_hits(hits, depth=2.5, **options)
    weights = pcl.optimize_weights(survey, PLANCK, pcl.Bands([20, 50, 80, 110]))
    estimator = pcl.Estimator(weights)
    errors = [
        estimator.covariance(PLANCK, seed=i, eb=False).errors.bb for i in range(count)
    ]
    print(
        "scatter:", (np.std(errors, axis=0, ddof=1) / np.mean(errors, axis=0)).round(3)
    )


if __name__ == "__main__":
    every = two, three, simulated, synchrotron, cost, accuracy
    case = {function.__name__: function for function in every}[sys.argv[1]]
    case(int(sys.argv[2]) if len(sys.argv) > 2 else 100)
