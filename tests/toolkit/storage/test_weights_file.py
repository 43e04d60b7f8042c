from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support.maps.healpix import scan_filter, uneven_covariance
from support.surveys.small import BANDS, THEORY, assert_same_weights, small_survey

import purecl_nb as pcl

VERSION_1 = Path(__file__).parents[2] / "stored" / "weights_v1.fits.gz"


@pytest.fixture(scope="module")
def weights():
    return pcl.optimize_weights(small_survey(), THEORY, BANDS)


@pytest.fixture
def path(tmp_path, weights):
    pcl.write_weights(tmp_path / "weights.fits", weights)
    return tmp_path / "weights.fits"


def test_weights_load_back_into_an_identical_estimator(path, weights):
    loaded = pcl.read_weights(path)
    assert_same_weights(loaded, weights)
    qu = pcl.simulate(weights.survey, THEORY, seed=0)
    ours, theirs = pcl.Estimator(loaded), pcl.Estimator(weights)
    np.testing.assert_array_equal(ours.windows, theirs.windows)
    np.testing.assert_array_equal(ours(qu), theirs(qu))


@pytest.mark.parametrize("counterterms", [True, False])
def test_tapered_weights_and_a_measured_beam_survive_gzip(tmp_path, counterterms):
    beam = 0.9 / (1 + (np.arange(99) / 30) ** 2)
    survey = small_survey(beam=beam, lmax=40, pixel_window=True, frame=None)
    window = pcl.taper(survey, edge=20)
    weights = pcl.pure_weights(survey, window, BANDS, counterterms=counterterms)
    pcl.write_weights(tmp_path / "w.fits.gz", weights)
    assert (tmp_path / "w.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert_same_weights(pcl.read_weights(tmp_path / "w.fits.gz"), weights)


def test_healpy_opens_the_file(path, weights):
    survey, first = weights.survey, weights.sets[0]
    maps = hp.read_map(path, field=None)
    np.testing.assert_array_equal(
        maps[:7, survey.pixels], [survey.noise, first.e, *first.b]
    )
    assert np.sum(maps[0] != hp.UNSEEN) == survey.pixels.size


def test_a_small_patch_makes_a_small_file(tmp_path):
    survey = pcl.Survey.from_pixels(1024, range(99), 1, fwhm=60, pixel_window=False)
    one = pcl.BandWeights(2, survey.lmax + 1, np.ones(99), np.ones((5, 99)))
    pcl.write_weights(tmp_path / "w.fits", pcl.Weights(survey, BANDS, (one,)))
    assert (tmp_path / "w.fits").stat().st_size < 60_000


def test_version_1_stays_readable():
    """The file was written once, from `small_survey(8)`. Never write it again."""
    weights = pcl.read_weights(VERSION_1)
    survey = small_survey(8)
    assert weights.bands == pcl.Bands([6, 12, 18]) and weights.converged
    assert (weights.survey.nside, weights.survey.frame) == (8, "G")
    np.testing.assert_array_equal(weights.survey.pixels, survey.pixels)
    np.testing.assert_allclose(weights.survey.noise, survey.noise)
    np.testing.assert_allclose(weights.survey.transfer, survey.transfer)
    assert [(s.lo, s.hi, len(s.b)) for s in weights.sets] == [
        (2, 6, 5),
        (6, 12, 5),
        (12, 24, 5),
    ]
    # The counterterms still mean what they did: without them, more E leaks into B.
    bare = tuple(pcl.BandWeights(s.lo, s.hi, s.e, s.b[:1]) for s in weights.sets)
    kept, dropped = (
        pcl.Estimator(w).covariance(THEORY, accuracy=0.1).errors.bb
        for w in (weights, pcl.Weights(weights.survey, weights.bands, bare))
    )
    assert np.all(kept < dropped)


def test_a_later_version_is_refused(path):
    fits.setval(path, "PCLWVERS", value=4, ext=1)
    with pytest.raises(ValueError, match="format version 4.*upgrade"):
        pcl.read_weights(path)


def test_a_map_is_not_weights(tmp_path):
    hp.write_map(tmp_path / "map.fits", np.ones(12), dtype=float)
    with pytest.raises(ValueError, match="not a purecl-nb weights file"):
        pcl.read_weights(tmp_path / "map.fits")


def test_damage_is_noticed(path):
    whole = path.read_bytes()
    flipped = whole[:20_000] + bytes([whole[20_000] ^ 1]) + whole[20_001:]
    for damaged in whole[:20_000], whole[:-2880], whole[: -2 * 2880], flipped:
        path.write_bytes(damaged)
        with pytest.raises(OSError, match="truncated"):
            pcl.read_weights(path)


def test_red_noise_q_u_noise_aliasing_and_a_filter_come_back(tmp_path):
    whole, path = small_survey(), tmp_path / "weights.fits"
    matrix, noise = scan_filter(16, whole.pixels, 1), uneven_covariance(whole.noise)
    options = {"knee": 100, "slope": -4, "aliasing": False, "filter": matrix}
    survey = pcl.Survey.from_pixels(16, whole.pixels, noise, fwhm=200, **options)
    survey = survey.restrict(np.arange(12 * 16**2) % 9 > 0)
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=10), BANDS)
    pcl.write_weights(path, weights)
    again = pcl.read_weights(path, filter=aslinearoperator(matrix)).survey
    assert not again.aliasing and again.pixel_window
    ours, theirs = (pcl.simulate(x, THEORY, seed=0) for x in (survey, again))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    with pytest.raises(ValueError, match="made for filtered maps.*filter="):
        pcl.read_weights(path)
    with pytest.raises(ValueError, match="made with another filter"):
        pcl.read_weights(path, filter=scan_filter(16, whole.pixels, 2))
    with pytest.raises(ValueError, match="made without a filter"):
        pcl.read_weights(VERSION_1, filter=matrix)


def test_version_2_stays_readable():
    path = VERSION_1.with_name("weights_v2.fits.gz")
    weights = pcl.read_weights(path, filter=0.9 * sparse.eye(1536, format="csr"))
    survey = weights.survey
    assert weights.bands == pcl.Bands([6, 12, 18]) and weights.converged
    assert (survey.fwhm, survey.frame, survey.filter.noise) == (300, "G", "applied")
    assert survey.aliasing and not survey.pixel_window
    assert survey.pixels.tolist() == list(range(200))
    assert survey.noise_covariance[:, 0].tolist() == [4, 0.5, 3]
    assert survey.noise_spectrum[4] == pytest.approx(5)
    sizes = [np.abs(one.b).sum() for one in weights.sets]
    assert sizes == pytest.approx([118.529789, 232.185458, 401.891324, 797.905660])
