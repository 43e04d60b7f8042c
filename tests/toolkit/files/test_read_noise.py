import healpy as hp
import numpy as np
import pytest

from purecl_nb.toolkit.files.maps import read_sigma
from purecl_nb.toolkit.files.noise import read_noise
from purecl_nb.toolkit.survey.survey import Survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ONES = np.ones(12)
RNG = np.random.default_rng(0)
SIGNAL = list(1e-6 * RNG.normal(size=(3, 12)))
ROOTS = RNG.normal(size=(12, 3, 6))
MATRICES = 1e-12 * ROOTS @ ROOTS.swapaxes(1, 2)  # of I, Q and U, in K^2
SIX = "II IQ IU QQ QU UU".split()


def upper(matrices):
    return list(matrices[:, *np.triu_indices(matrices.shape[-1])].T)


COVARIANCE, INVERSE = upper(MATRICES), upper(np.linalg.inv(MATRICES))
RIGHT = 1e12 * np.array(COVARIANCE[3:])


@pytest.fixture
def save(tmp_path):
    def save(maps, names=None, units=None, **keywords):
        hp.write_map(
            tmp_path / "n.fits",
            maps,
            column_names=names,
            column_units=units,
            extra_header=list(keywords.items()),
            dtype=float,
            overwrite=True,
        )
        return tmp_path / "n.fits"

    return save


@pytest.mark.parametrize(
    ("value", "name", "stated", "unit"),
    [
        (2e-3, "RMS", "mK", None),
        (2e-3, "SIGMA_220", "mK", None),
        (4e-12, "T", "K^2", None),
        (4e-12, "T", "K^2", "K"),
        (4e-6, "T", "K^2", "mK"),
        (4e-6, "NOISE", "mK^2", None),
        (4e-6, "NOISE_VAR", "mK", None),
        (4e-12, "VARIANCE", None, "K"),
        (4e-12, "T", None, "K^2"),
        (2.5e11, "IVAR", None, "K"),
        (2.5e11, "INV_VARIANCE", "K^-2", None),
        (2.5e5, "WEIGHTS", "1/mK^2", None),
        (0.25, "T", "uK^-2", "uK"),
    ],
)
def test_one_column_of_any_kind(value, name, stated, unit, save):
    path = save(np.r_[0, hp.UNSEEN, value * ONES[2:]], [name], stated)
    np.testing.assert_allclose(read_sigma(path, unit=unit), [np.nan] * 2 + [2] * 10)


def test_plancks_ten_columns(save):
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", *(f"{x}_COV" for x in SIX)]
    units = 3 * ["K_CMB"] + [""] + 6 * ["(K_CMB)^2"]
    path = save([*SIGNAL, ONES, *COVARIANCE], names, units)
    assert Survey(path).noise_covariance == pytest.approx(RIGHT)
    for unit in (None, "K"):
        sigma = read_sigma(path, column="QQ_COV", unit=unit)
        assert sigma**2 == pytest.approx(RIGHT[0])


@pytest.mark.parametrize(("maps", "unit"), [(COVARIANCE, "K^2"), (INVERSE, "K^-2")])
def test_litebird_sims_nine_columns_have_no_units(maps, unit, save):
    path = save([*SIGNAL, *maps], ["I", "Q", "U", *SIX])
    with pytest.raises(ValueError, match="covariance or to its inverse: give a unit="):
        read_noise(path)
    assert read_noise(path, unit=unit) == pytest.approx(RIGHT)
    assert read_noise(path, unit="K") == pytest.approx(RIGHT)
    assert read_noise(path, unit="K", column="UU") ** 2 == pytest.approx(RIGHT[2])
    path = save([*SIGNAL, *maps], ["I", "Q", "U", *SIX], 3 * ["K"] + 6 * [""])
    assert read_noise(path) == pytest.approx(RIGHT)


@pytest.mark.parametrize("names", [None, SIX[3:]])
def test_three_columns_of_q_and_u_alone(names, save):
    assert read_noise(save(COVARIANCE[3:], names, "K2")) == pytest.approx(RIGHT)
    inverse = upper(np.linalg.inv(MATRICES[:, 1:, 1:]))
    assert read_noise(save(inverse, names, "1 / K2")) == pytest.approx(RIGHT)


@pytest.mark.parametrize(("power", "unit"), [(1, "uK"), (2, "uK^2")])
def test_three_columns_of_i_q_and_u(power, unit, save):
    path = save(np.outer([1, 2, 3], ONES) ** power, units=unit)
    with pytest.warns(UserWarning, match="no column is named as noise"):
        assert read_noise(path)[:, 0] == pytest.approx([4, 0, 9])


def test_one_pixel_does_not_make_three_columns_a_matrix(save):
    variances = np.outer([1, 2, 3], ONES)
    variances[1, 0] = 0
    with pytest.warns(UserWarning, match="no column is named as noise"):
        assert read_noise(save(variances, units="uK^2"))[:, 1] == pytest.approx(
            [2, 0, 3]
        )


def test_the_iau_convention_flips_qu(save):
    path = save(COVARIANCE, units="K^2", POLCCONV="IAU")
    assert read_noise(path) == pytest.approx(RIGHT * [[1], [-1], [1]])


def test_a_pixel_seen_at_one_angle_is_unobserved(save):
    inverse = np.array(INVERSE)
    inverse[:, 0], inverse[:, 1] = [1, 0.6, 0.8, 0.36, 0.48, 0.64], 0
    with pytest.warns(UserWarning, match="singular in 1 pixels"):
        assert Survey(save(inverse, units="K^-2")).pixels.tolist() == [*range(2, 12)]


def test_unit_does_not_silently_override_another_kind(save):
    with pytest.warns(UserWarning, match="'uK_RJ', is another kind"):
        assert read_noise(save(ONES, units="uK_RJ"), unit="uK") == pytest.approx(1)
    with pytest.warns(UserWarning, match="another kind"):
        assert read_noise(save(4 * ONES, units="K^2"), unit="uK^-2")[0] == 0.5


@pytest.mark.parametrize(
    ("maps", "names", "units", "cause"),
    [
        (SIGNAL, None, "K", "a map of the sky and not of its noise"),
        (4 * [ONES], ["I", "Q", "U", "HITS"], "K", "which column holds the noise"),
        (ONES, ["IVAR"], "K^2", "named as an inverse variance"),
        (ONES, ["VAR"], "uK_RJ^2", "Rayleigh-Jeans"),
        (ONES, ["INV_SIGMA"], "K", "one over an RMS or over a variance"),
        (1e-7 * ONES, ["RMS"], "uK", "no survey has.* 'K' would give 352"),
        (1e28 * ONES, ["IVAR"], "K^-2", "no survey has.* arbitrary units"),
        (ONES, ["T"], "1/K", "not the unit of an RMS"),
        (-ONES, ["VAR"], "K^2", "12 pixels are negative"),
        ([ONES, 2 * ONES, ONES], SIX[3:], "uK^2", "not positive definite"),
        ([ONES, 0 * ONES, ONES], SIX[3:], "uK", "or to its inverse"),
    ],
)
def test_refusals(maps, names, units, cause, save):
    with pytest.raises(ValueError, match=f"n.fits: .*{cause}"):
        read_noise(save(maps, names, units))


def test_toasts_covariance_and_its_inverse_agree(external_data):
    cov, invcov, sky = (
        external_data / f"filtered/filterbin_filtered_{name}.fits"
        for name in ("cov", "invcov", "map")
    )
    expected = 1e12 * hp.read_map(cov, (3, 4, 5))
    survey = Survey(cov)
    assert np.array_equal(survey.pixels, np.flatnonzero(expected[0]))
    assert survey.noise_covariance == pytest.approx(expected[:, survey.pixels])
    with pytest.warns(UserWarning, match="singular|Q = U = 0"):
        inverted = Survey(invcov).covering(sky)
    assert inverted.noise_covariance == pytest.approx(survey.noise_covariance)
