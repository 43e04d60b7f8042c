from pathlib import Path

import numpy as np
import pytest
import sacc
from support.surveys.small import BANDS, THEORY, small_survey

import purecl_nb as pcl
from purecl_nb.toolkit.storage import sacc_file


@pytest.fixture(scope="module")
def estimator():
    return pcl.Estimator(pcl.optimize_weights(small_survey(), THEORY, BANDS))


def write(folder, estimator, **options):
    covariance = estimator.covariance(THEORY, accuracy=0.2, **options)
    path, mean = folder / "spectra.fits", estimator.expected(THEORY)
    pcl.write_sacc(path, estimator, mean, covariance, content="expected")
    return path, mean, covariance


def test_sacc_alone_predicts_the_stored_values_from_a_theory(tmp_path, estimator):
    path, mean, covariance = write(tmp_path, estimator)
    data = sacc.Sacc.load_fits(str(path))
    ell, bb, block, rows = data.get_ell_cl(
        "cl_bb", "survey", "survey", return_cov=True, return_ind=True
    )
    np.testing.assert_array_equal([ell, bb], [BANDS.ell, mean.bb])
    np.testing.assert_array_equal(block, covariance.bb)
    window = data.get_bandpower_windows(rows)
    leak = data.tracers["survey"].beam_extra["window_bb_from_ee"]
    left = bb - THEORY.bb[window.values] @ window.weight
    assert np.abs(left / covariance.errors.bb).max() < 0.2
    odd = pcl.Theory(
        np.full(THEORY.ee.size, 1e-2), THEORY.bb
    )  # an EE unlike the real sky's
    own, bb = odd.bb[window.values] @ window.weight, estimator.expected(odd).bb
    np.testing.assert_allclose(own + odd.ee[window.values] @ leak, bb, rtol=1e-10)
    assert not np.allclose(own, bb, rtol=1e-3, atol=0)
    flat = 2 * np.pi / (window.values[2:] * (window.values[2:] + 1))
    np.testing.assert_allclose(flat @ window.weight[2:], 1)  # C_l in, D_l out


@pytest.mark.parametrize("eb", [True, False])
def test_everything_is_read_back(tmp_path, estimator, eb):
    path, mean, covariance = write(tmp_path, estimator, eb=eb)
    stored, kinds = pcl.read_sacc(path), 2 + eb
    assert stored.content == "expected" and stored.spectra.bands == BANDS
    np.testing.assert_array_equal(
        np.array(stored.spectra)[:kinds], np.array(mean)[:kinds]
    )
    np.testing.assert_array_equal(stored.covariance.matrix, covariance.matrix)
    np.testing.assert_array_equal(stored.windows[:kinds], estimator.windows[:kinds])
    assert np.isnan(stored.spectra.eb).all() != eb


def test_a_single_band_is_read_back(tmp_path):
    weights = pcl.optimize_weights(small_survey(8), THEORY, pcl.Bands([6, 16]))
    estimator = pcl.Estimator(weights)
    stored = pcl.read_sacc(write(tmp_path, estimator)[0])
    np.testing.assert_array_equal(stored.windows, estimator.windows)


def test_a_later_version_is_refused(tmp_path, estimator, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sacc_file, "SURVEY_VERSION", 3)
        path, *_ = write(tmp_path, estimator)
    with pytest.raises(ValueError, match="format version 3.*upgrade"):
        pcl.read_sacc(path)


@pytest.mark.filterwarnings("ignore")
def test_other_files_are_refused(tmp_path, estimator):
    path, *_ = write(tmp_path, estimator)
    path.write_bytes(path.read_bytes()[:-6000])
    pcl.write_weights(tmp_path / "weights.fits", estimator.weights)
    for other in path, tmp_path / "weights.fits":
        with pytest.raises(OSError, match="not a SACC file of ours, or truncated"):
            pcl.read_sacc(other)


def test_version_1_stays_readable():
    stored = pcl.read_sacc(Path(__file__).parents[2] / "stored/spectra_v1.fits")
    assert stored.content == "expected" and stored.spectra.bands == pcl.Bands([6, 16])
    sky = np.array([THEORY.ee, THEORY.bb])[:, : stored.windows.shape[-1]]
    mean = np.tensordot(stored.windows[:, :, :2], sky)
    np.testing.assert_allclose(stored.spectra, mean, rtol=1e-10)
    assert np.linalg.eigvalsh(stored.covariance.matrix).min() > 0
