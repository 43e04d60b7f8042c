"""The files of a simulated filter, and its refusal of skies that do not belong."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from support.maps.healpix import PLANCK, scan_filter, small_map_maker

import purecl_nb as pcl

BANDS, MAKER = pcl.Bands([15, 35, 55]), small_map_maker()
E, B = MAKER.pairs("e", 8), MAKER.pairs("b", 8)
TEMPLATE = "{id_sim:04d}/sim_{pure_type}_%s.fits"
pytestmark = pytest.mark.filterwarnings("error")


def weights(e=E, b=B):
    survey = MAKER.survey(pcl.SimulatedFilter(e, b))
    return pcl.pure_weights(survey, pcl.taper(survey, edge=8), BANDS)


@pytest.mark.parametrize(
    ("e", "b", "cause"),
    [
        (E[:3], B, "at least 8 pairs of pure-E"),
        ([*E[:7], E[7][:1]], B, r"e\[7\] must be a pair"),
        ([*E[:7], (E[7][0], E[6][1])], B, r"e\[7\]: .* is not the sky before"),
        ([(x, y * [[1], [-1]]) for x, y in E], B, "same sign of U"),
        (E, [(x, 1e-6 * y) for x, y in B], "not in the same unit"),
        ([*E, (2 * E[1][0], 2 * E[1][1])], B, r"e\[1\] and e\[8\] are the same"),
        (E, [*B, E[0]], r"e\[0\] and b\[8\] are the same"),
        (B, E, "given as pure E hold up to .* of B"),
        (E, B + MAKER.pairs("e", 1, seed=2), "1 of the 9 skies given as pure B"),
        ([(x, 0 * y) for x, y in E], B, "no data in"),
    ],
)
def test_bad_pairs_are_refused_with_the_cause(e, b, cause):
    with pytest.raises(ValueError, match=cause):
        pcl.Estimator(weights(e, b))


def test_what_the_pairs_cannot_give_is_refused():
    ours, other = weights(), weights(e=MAKER.pairs("e", 8, seed=2)).survey
    known = MAKER.survey(scan_filter(32, MAKER.plain.pixels, 2))
    joint = pcl.JointEstimator(ours, {"a": ours.survey})
    for call, cause in [
        (lambda: pcl.Estimator(ours)(E[0][1]), "noise bias of one map is unknown"),
        (lambda: joint({"a": [E[0][1]]}), "noise bias of one map is unknown"),
        (lambda: pcl.simulate(ours.survey, PLANCK, seed=0), "no new sky"),
        (lambda: pcl.optimal_bound(ours.survey, PLANCK, BANDS), "needs the filter's"),
        (lambda: pcl.JointEstimator(ours, {"a": [ours.survey, other]}), "same skies"),
        (lambda: pcl.JointEstimator(ours, {"a": [ours.survey, known]}), "together"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_weights_file_asks_for_the_same_filter_with_any_more_pairs(tmp_path):
    path = tmp_path / "weights.fits"
    pcl.write_weights(path, weights())
    more = pcl.SimulatedFilter(E + MAKER.pairs("e", 2, seed=2), B)
    assert len(pcl.read_weights(path, filter=more).survey.filter.e) == 10
    for other in pcl.SimulatedFilter(E[::-1], B), scan_filter(32, MAKER.seen, 2):
        with pytest.raises(ValueError, match="another filter"):
            pcl.read_weights(path, filter=other)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Our input skies, and what a map-maker that states no unit made of them."""
    folder = tmp_path_factory.mktemp("skies")
    before = folder / (TEMPLATE % "in")
    pcl.write_input_skies(before, MAKER.plain, PLANCK, e=8, b=8)
    pcl.write_input_skies(before, MAKER.plain, PLANCK, e=2, b=0, first=8)
    for path in folder.glob("*/*_in.fits"):
        q, u = MAKER.filtered(hp.read_map(path, field=(1, 2)))
        after = hp.reorder([0 * q, q, u], r2n=True)
        hp.write_map(
            str(path).replace("_in.", "_out."), after, nest=True, dtype=np.float32
        )
    return folder


def test_the_input_skies_are_pure_and_have_the_real_spectra(folder):
    signal, used = MAKER.plain.signal(PLANCK), slice(10, 60)
    for kind, name in enumerate(["pureE", "pureB"]):
        paths = folder.glob(f"*/sim_{name}_in.fits")
        found = np.mean([hp.anafast(hp.read_map(x, None))[1:3] for x in paths], axis=0)
        ratios = np.mean(found[:, used] / signal[kind, used], axis=1)
        assert ratios == pytest.approx(np.eye(2)[kind], abs=0.03)
    with pytest.raises(FileExistsError, match="raise `first`"):
        pcl.write_input_skies(folder / (TEMPLATE % "in"), MAKER.plain, PLANCK)


def test_settings_find_the_pairs_and_the_noise_of_one_map(folder):
    rng, plain = np.random.default_rng(0), MAKER.plain
    maps = {f"noise{i}": MAKER.noise(rng) for i in range(10)}
    maps["map"] = MAKER.filtered(MAKER.sky(rng, PLANCK.ee, PLANCK.bb)) + MAKER.noise(
        rng
    )
    for name, (q, u) in maps.items():
        path = folder / f"{name}.fits"
        hp.write_map(path, [0 * q, q, u], column_units="uK", dtype=float)
    hp.write_map(folder / "hits.fits", plain.expand(np.ones(plain.pixels.size)))
    path = folder / "settings.toml"
    path.write_text(
        'hits = "hits.fits"\ndepth = 2.5\nfwhm = 120\npixel_window = false\n'
        'maps = ["map.fits"]\nbands = [15, 35, 55]\n'
        f'skies_before = "{TEMPLATE % "in"}"\nskies_after = "{TEMPLATE % "out"}"\n'
    )
    with pytest.raises(ValueError, match="noise bias of one map is unknown"):
        pcl.Settings.read(path).load()
    with pytest.raises(ValueError, match="must hold {pure_type} and {id_sim}"):
        pcl.Settings.read(path, skies_after="a.fits", noise_maps=["noise*"]).load()
    survey = pcl.Settings.read(path, noise_maps=["noise*"]).load().surveys["survey"]

    def pairs(name):
        paths = sorted(folder.glob(f"*/sim_{name}_in.fits"))
        return [(x, MAKER.filtered(x)) for x in map(pcl.read_qu, paths)]

    noise = [maps[f"noise{i}"] for i in range(10)]
    by_hand = pcl.SimulatedFilter(pairs("pureE"), pairs("pureB"), noise=noise)
    found, expected = (
        np.array(pcl.Estimator(replace(weights(), survey=x))(maps["map"]))
        for x in (survey, MAKER.survey(by_hand))
    )
    assert found == pytest.approx(expected, rel=1e-4)


def test_an_executor_changes_nothing_and_the_estimator_can_be_sent():
    alone = pcl.Estimator(weights())
    with ThreadPoolExecutor(2) as pool:
        sent = pickle.loads(pickle.dumps(pcl.Estimator(weights(), executor=pool)))
        shared = sent.covariance(PLANCK, accuracy=0.1, executor=pool)
    assert shared.matrix == pytest.approx(alone.covariance(PLANCK, accuracy=0.1).matrix)
