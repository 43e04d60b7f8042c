import time
from concurrent.futures import ThreadPoolExecutor

import healpy as hp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.brute_force import disc
from support.maps.healpix import scan_filter, toast_survey

import purecl_nb as pcl

NPIX, PIXELS = 12 * 16**2, disc(16, 0, -35, 25)
MATRIX = scan_filter(16, PIXELS, 1)
TO_NESTED = np.r_[(order := hp.nest2ring(16, np.arange(NPIX))), order + NPIX]
NESTED = MATRIX[TO_NESTED][:, TO_NESTED]
SKEWED = MATRIX @ sparse.diags_array(np.linspace(1, 2, 2 * NPIX))


def survey(filter, **options):
    return pcl.Survey.from_pixels(16, PIXELS, 1.0, filter=filter, **options)


def with_identity(matrix):
    """The same filter, leaving the unobserved pixels as they are."""
    return matrix + sparse.diags_array(1.0 * (abs(matrix).sum(axis=1) == 0).A1)


@pytest.mark.parametrize(
    ("filter", "cause"),
    [
        (np.eye(3), "sparse matrix, a LinearOperator, the path"),
        (MATRIX[:-1], r"shape \(6143, 6144\).*6144 by 6144"),
        (sparse.eye_array(24 * 8**2), "for nside 8, but the survey has nside 16"),
        (sparse.eye_array(3 * NPIX), "I, Q and U from TOAST by its path"),
        (NESTED, "NESTED order"),
        (aslinearoperator(NESTED), "NESTED order"),
        (with_identity(sparse.csr_matrix(NESTED)), "NESTED order"),
        (scan_filter(16, disc(16, 150, 50, 25), 1), "misses the footprint"),
        (0 * MATRIX, "misses the footprint"),
        (1e12 * MATRIX, r"by 1e\+12.*noiseweight_obs_matrix"),
        (aslinearoperator(1e-4 * MATRIX), "by 0.0001.*inverse noise"),
        (np.nan * MATRIX, "NaN"),
        (1j * MATRIX, "must be real"),
        (LinearOperator(MATRIX.shape, MATRIX.dot), "no adjoint"),
        (LinearOperator(MATRIX.shape, SKEWED.dot, SKEWED.dot), "adjoint is wrong"),
    ],
)
def test_a_bad_filter_is_named(filter, cause):
    with pytest.raises(ValueError, match=cause):
        survey(filter)


def test_bad_files_and_kinds_of_noise_are_named(tmp_path):
    sparse.save_npz(path := tmp_path / "matrix.npz", MATRIX)
    assert survey(path).filter.noise == "applied"
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(OSError, match="not a SciPy sparse matrix.*truncated"):
        survey(path)
    with pytest.raises(FileNotFoundError, match="absent.npz"):
        survey(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="filter_noise must be one of"):
        survey(MATRIX, filter_noise="both")
    with pytest.warns(UserWarning, match="from symmetric"):
        noise = np.random.default_rng(0).uniform(1, 3, PIXELS.size)
        pcl.Survey.from_pixels(16, PIXELS, noise, filter=MATRIX, filter_noise="binned")


@pytest.mark.parametrize("polarised", [NESTED, MATRIX])
def test_a_matrix_of_i_q_and_u_is_read_in_either_order_and_its_leak_reported(
    tmp_path, polarised
):
    own = polarised[:NPIX, :NPIX]
    leak = sparse.vstack([own, own]) * 0.02
    sparse.save_npz(
        tmp_path / "obs.npz",
        sparse.block_array([[own, None], [leak, polarised]], format="csr"),
    )
    with pytest.warns(UserWarning, match=r"leaks temperature into Q and U, by 1\.\d%"):
        found = survey(tmp_path / "obs.npz").filter
    assert found.noise == "binned" and found.matches(survey(MATRIX).filter.fingerprint)


def test_pixels_without_rows_are_cut():
    with pytest.warns(UserWarning, match="rows are zero in 5 of"):
        assert np.array_equal(survey(scan_filter(16, PIXELS[5:], 1)).pixels, PIXELS[5:])


@pytest.mark.filterwarnings("error")
def test_toast_s_matrix_makes_toast_s_map(external_data):
    folder = external_data / "filtered"
    survey = toast_survey(folder)
    sky, filtered = (
        hp.read_map(folder / f"{x}_map.fits", field=(1, 2))
        for x in ("input", "filterbin_filtered")
    )
    assert survey.filter.sky.size == survey.pixels.size + 48
    ours, theirs = survey.filter(sky[:, survey.filter.sky]), survey.cut(filtered)
    assert np.abs(ours - theirs).max() < 1e-6 * theirs.std()


@pytest.mark.filterwarnings("error")
def test_toast_s_matrix_of_q_and_u_alone_is_the_same_filter(external_data, tmp_path):
    folder, npix = external_data / "filtered", 12 * 64**2
    whole = sparse.csr_array(sparse.load_npz(folder / "filterbin_obs_matrix.npz"))
    sparse.save_npz(path := tmp_path / "qu.npz", whole[npix:, npix:], compressed=False)
    found = toast_survey(folder, filter=path).filter
    assert found.noise == "binned"
    assert found.matches(toast_survey(folder).filter.fingerprint)


def test_toast_s_matrix_times_its_inverse_noise_is_refused(external_data, tmp_path):
    folder = external_data / "filtered"
    whole = sparse.load_npz(folder / "filterbin_obs_matrix.npz")
    inverse = hp.read_map(
        folder / "filterbin_filtered_invcov.fits", field=(0, 3, 5), nest=True
    )
    weighted = sparse.diags_array(inverse.ravel().astype(float)) @ whole
    sparse.save_npz(path := tmp_path / "weighted.npz", weighted, compressed=False)
    with pytest.raises(ValueError, match="noiseweight_obs_matrix"):
        toast_survey(folder, filter=path)


def test_a_gain_of_a_few_draws_a_warning():
    with pytest.warns(UserWarning, match="passes best by 5, not by about 1"):
        survey(5 * MATRIX)


@pytest.mark.filterwarnings("error")
def test_a_filter_that_removes_most_modes_has_a_gain_of_one():
    survey(scan_filter(16, PIXELS, 8))


def test_an_operator_with_a_work_buffer_is_safe_in_threads():
    buffer = np.empty(2 * NPIX)

    def product(matrix, vector):
        buffer[:] = matrix @ vector
        vector[:] = 0
        time.sleep(0.002)  # lets another thread in
        return buffer

    operator = LinearOperator(
        MATRIX.shape, lambda x: product(MATRIX, x), lambda x: product(MATRIX.T, x)
    )
    ours, right = survey(operator).filter, survey(MATRIX).filter
    maps = np.random.default_rng(0).normal(size=(16, 2, PIXELS.size))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda qu: ours.adjoint(ours(qu)), maps))
    np.testing.assert_allclose(found, right.adjoint(right(maps)), atol=1e-12)
