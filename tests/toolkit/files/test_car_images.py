"""CAR images and enmaps, held against what pixell makes of them."""

import pickle
import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from pixell import enmap
from support.maps.car import CENTRE, cut_out, inverse_variance, save

import purecl_nb as pcl
from purecl_nb.toolkit.files.layout import stated_grid
from purecl_nb.toolkit.files.maps import read_sigma
from purecl_nb.toolkit.running import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GEOMETRY = cut_out(3, 24)
IVAR = inverse_variance(GEOMETRY, 24, 5.0)
SURVEY = pcl.Survey(IVAR, unit="uK^-2")
IQU = enmap.ndmap(np.random.default_rng(0).normal(size=(3, *IVAR.shape)), IVAR.wcs)
STOKES = {"CTYPE3": "STOKES", "CRVAL3": 1.0, "CRPIX3": 1.0, "CDELT3": 1.0}
FLIPS = [np.s_[..., ::y, ::x] for y in (1, -1) for x in (1, -1)]


def edited(path, image, **keywords):
    """Save an image, and then change its header."""
    with fits.open(save(path, image), mode="update") as units:
        units[0].header.update(keywords)
    return path


@pytest.mark.parametrize("flip", FLIPS)
@pytest.mark.parametrize("variant", ["fejer1", "cc"])
@pytest.mark.parametrize("whole", [False, True])
def test_positions_and_areas_are_pixell_s(whole, variant, flip):
    sphere = enmap.fullsky_geometry(res=np.radians([3, 4]), variant=variant)
    image = enmap.zeros(*(sphere if whole else cut_out(3, 24, variant)))[flip]
    grid = stated_grid(image, "the map")
    pixels = grid.pixels_in(np.arange(image.size))
    dec, ra = np.reshape(image.posmap(safe=False), (2, -1))
    vectors = hp.ang2vec(np.clip(np.pi / 2 - dec, 0, np.pi), ra)
    np.testing.assert_allclose(grid.vectors(pixels), vectors, atol=1e-6)
    areas = grid.pixel_area * grid.relative_areas(pixels)
    np.testing.assert_allclose(areas, np.abs(image.pixsizemap()).ravel(), rtol=1e-9)
    assert np.array_equal(grid.places(pixels), np.arange(image.size))
    assert np.array_equal(grid.pixels_at(grid.vectors(pixels)), pixels)


@pytest.mark.parametrize(
    "keywords, warns",
    [
        ({}, False),
        ({"POLCCONV": "IAU"}, False),
        (STOKES | {"POLCCONV": "IAU"}, False),
        (STOKES | {"POLCONV": "IAU"}, False),
        (STOKES | {"POLCCONV": "COSMO"}, False),
        (STOKES, True),
    ],
)
def test_the_sign_of_u_is_pixell_s(keywords, warns, tmp_path):
    path = edited(tmp_path / "map.fits", IQU, BUNIT="uK", **keywords)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = pcl.read_qu(path)
    assert ["IAU" in str(x.message) for x in caught] == warns * [True]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FITS file has stokes axis")
        theirs = enmap.read_map(str(path))
    assert np.array_equal(ours, theirs[1:])
    offset = enmap.posmap(ours.shape, ours.wcs) - theirs.posmap()
    np.testing.assert_allclose(np.sin(offset / 2), 0, atol=1e-12)


@pytest.mark.parametrize(
    "key, names, sign, keywords",
    [
        ("POLTYPE", "TQU", 1, {}),
        ("POLTYPE", ["T", "Q", "U", "TT"], -1, {"POLCCONV": "IAU"}),
        ("EXTNAME", ["U_STOKES", "Q_STOKES"], 1, {}),
        ("OBJECT", "TQU", 1, {}),
    ],
)
@pytest.mark.parametrize("primary", [False, True])
def test_each_stokes_parameter_may_have_its_own_image(
    primary, key, names, sign, keywords, tmp_path
):
    header, planes = (
        dict(IQU.wcs.to_header(), BUNIT="mK"),
        dict(zip("TQU", IQU, strict=True)),
    )
    units = fits.HDUList([] if primary else [fits.PrimaryHDU()])
    for name in names:
        units.append(fits.ImageHDU(planes[name[0]], fits.Header(header | keywords)))
        units[-1].header[key] = name
    units.writeto(tmp_path / "map.fits")
    found = SURVEY.cut(pcl.read_qu(tmp_path / "map.fits"))
    np.testing.assert_allclose(found, 1e3 * SURVEY.cut(IQU[1:]) * [[1], [sign]])


def test_images_that_are_not_stokes_parameters_are_left_alone(tmp_path):
    path = save(tmp_path / "ivar.fits", IVAR, BUNIT="uK^-2")
    for name in "HITS", "MASK":
        fits.append(
            path,
            1.0 * (IVAR > 0),
            fits.Header(dict(IVAR.wcs.to_header(), EXTNAME=name)),
        )
    assert np.array_equal(pcl.Survey(path).noise, SURVEY.noise)
    with pytest.raises(ValueError, match="images whose EXTNAME is T, Q and U"):
        pcl.read_qu(path)


def test_a_stokes_axis_may_start_at_q(tmp_path):
    keywords = STOKES | {"CRVAL3": 2.0, "POLCCONV": "IAU", "BUNIT": "mK"}
    path = edited(tmp_path / "map.fits.gz", IQU[1:].astype(np.float32), **keywords)
    np.testing.assert_allclose(pcl.read_qu(path), 1e3 * enmap.read_map(str(path)), 1e-6)


@pytest.mark.parametrize("flip", FLIPS)
def test_maps_that_are_cut_differently_are_aligned(flip, tmp_path):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(3))
    whole = enmap.extract(IQU, shape, wcs)[flip]
    expected = SURVEY.cut(np.array(IQU))
    assert np.array_equal(SURVEY.cut(whole), expected)
    from_file = pcl.read_qu(save(tmp_path / "map.fits", whole, BUNIT="uK"))
    for qu in from_file, 1 * from_file, pickle.loads(pickle.dumps(from_file)):
        assert np.array_equal(SURVEY.cut(qu), expected[1:])
    other = pcl.Survey(enmap.extract(IVAR, shape, wcs)[flip], unit="uK^-2")
    assert np.array_equal(other.pixels, SURVEY.pixels)
    assert np.array_equal(other.noise, SURVEY.noise)


def test_a_cut_out_may_cross_the_edge_of_the_whole_map():
    shape, wcs = enmap.fullsky_geometry(res=np.radians(3))
    whole = enmap.ndmap(np.arange(1.0, 1 + np.prod(shape)).reshape(shape), wcs)
    part = whole.extract_pixbox([[10, 110], [20, 130]])
    survey = pcl.Survey(part, unit="uK")
    assert np.array_equal(survey.cut(whole), survey.noise)
    assert np.array_equal(survey.sigma, part)


def test_a_map_that_is_cut_too_small_lacks_data():
    small = IQU[:, 3:, 2:]
    with pytest.raises(ValueError, match="have no data"):
        SURVEY.cut(small)
    with pytest.warns(UserWarning, match="are cut from the footprint"):
        assert SURVEY.covering(small).pixels.size == np.count_nonzero(IVAR[3:, 2:])
    with pytest.raises(ValueError, match="as a file or an enmap"):
        SURVEY.cut(np.array(small))


def test_arrays_of_two_cuts_are_not_added(tmp_path):
    one, other = (
        pcl.read_qu(save(tmp_path / "map.fits", IQU[flip], BUNIT="uK"))
        for flip in FLIPS[:2]
    )
    with pytest.raises(ValueError, match="cut differently"):
        one - other


@pytest.mark.parametrize(
    "image, keywords, unit",
    [
        (IVAR, {"BUNIT": "uK^-2"}, None),
        (1e12 * IVAR, {}, "K"),
        (1e6 * IVAR[None], {}, "mK^-2"),
        (IVAR * np.array([2, 1, 1])[:, None, None], {}, "uK"),
        (IVAR * np.eye(3)[..., None, None], {}, "uK"),
        (IVAR * np.eye(2)[..., None, None], {"BUNIT": "uK-2"}, None),
        (enmap.ndmap(SURVEY.sigma, IVAR.wcs), {"BUNIT": "uK"}, None),
        (enmap.ndmap(SURVEY.sigma**2, IVAR.wcs), {"BUNIT": "uK^2"}, None),
    ],
)
def test_every_kind_of_noise_gives_one_survey(image, keywords, unit, tmp_path):
    path = save(tmp_path / "noise.fits", image, **keywords)
    survey = pcl.Survey(path, unit=unit)
    assert survey.frame == "C"
    assert np.array_equal(survey.pixels, SURVEY.pixels)
    np.testing.assert_allclose(survey.noise, SURVEY.cut(IVAR) ** -0.5)
    np.testing.assert_allclose(
        pcl.Survey(read_sigma(path, unit=unit)).noise, survey.noise
    )


@pytest.mark.parametrize("stated", ["K", "K^2", "uK^-2"])
def test_weights_under_a_wrong_unit_are_refused_with_the_right_one(stated, tmp_path):
    weights = 1e12 * IVAR * np.array([2, 1, 1])[:, None, None]
    path = save(tmp_path / "weights.fits", weights, BUNIT=stated)
    for source, unit in (path, None), (weights, stated):
        with pytest.raises(
            ValueError, match=r"no survey has.* 'K\^-2' would give \d\."
        ):
            pcl.Survey(source, unit=unit)


@pytest.mark.parametrize(
    "factors, right",
    [
        ([2, 0.99, 1.01], [1 / 0.99, 0, 1 / 1.01]),
        ([1, 0, 1], [1, 0, 1]),
        ([1, 0.1, 1], np.array([1, -0.1, 1]) / 0.99),
        ([1, -0.6, 1], np.array([1, 0.6, 1]) / 0.64),
    ],
)
def test_most_pixels_decide_what_three_planes_mean(factors, right):
    planes = IVAR * np.array(factors)[:, None, None]
    planes[1][IVAR == IVAR.max()] = 0
    survey = pcl.Survey(planes, unit="uK^-2")
    found = np.median(survey.noise_covariance * survey.cut(IVAR), axis=1)
    np.testing.assert_allclose(found, right)


def test_one_plane_may_describe_temperature(tmp_path):
    path = save(tmp_path / "ivar.fits", 2 * IVAR, BUNIT="uK^-2")
    survey = pcl.Survey(path, temperature_noise=True)
    np.testing.assert_allclose(survey.noise, SURVEY.noise)
    with pytest.raises(ValueError, match="for a single map of noise"):
        pcl.Survey(IVAR * np.ones((3, 1, 1)), unit="uK^-2", temperature_noise=True)


def test_noise_with_no_unit_is_an_inverse_variance(tmp_path):
    for source in IVAR, save(tmp_path / "ivar.fits", IVAR):
        with pytest.warns(UserWarning, match="inverse variance in uK"):
            assert np.array_equal(pcl.Survey(source).noise, SURVEY.noise)


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_a_weight_matrix_is_inverted_whole(convention, tmp_path):
    matrix = np.array([[2, 0.3, -0.2], [0.3, 1.2, 0.4], [-0.2, 0.4, 0.8]])
    both_axes = STOKES | {key.replace("3", "4"): x for key, x in STOKES.items()}
    weights = IVAR * matrix[..., None, None]
    path = edited(tmp_path / "div.fits", weights, POLCCONV=convention, **both_axes)
    as_read = enmap.read_map(str(path))
    inverse = np.linalg.inv(np.einsum("ijp->pij", SURVEY.cut(as_read)))
    for source in path, as_read:
        found = pcl.Survey(source, unit="uK").noise_covariance
        np.testing.assert_allclose(found, inverse[:, [1, 1, 2], [1, 2, 2]].T)


def test_hits_are_counted_per_area(tmp_path):
    hits = 1e5 * IVAR.pixsizemap()  # an even depth
    mask = (IVAR > 0).astype(np.int16)[2:, ::-1]
    files = save(tmp_path / "hits.fits", hits), save(tmp_path / "mask.fits", mask)
    for counts, kept in files, (hits, mask):
        survey = pcl.Survey.from_hits(counts, depth=3.0, mask=kept)
        arcmin = 60 * np.degrees(np.sqrt(survey.cut(IVAR.pixsizemap())))
        np.testing.assert_allclose(survey.noise * arcmin, 3.0)
        assert survey.depth == pytest.approx(3.0)
        area = np.sum(IVAR.pixsizemap()[2:] * (IVAR > 0)[2:])
        assert survey.fsky == pytest.approx(area / (4 * np.pi))


@pytest.mark.parametrize(
    "keywords, cause",
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "only projection.*reproject"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "transpose"),
        ({"CRVAL2": -45.0, "LONPOLE": 180.0}, "tilted.*reproject"),
        ({"CRVAL2": -45.0}, "cannot place the pixels"),
        ({"PC1_2": 0.1}, "tilted.*reproject"),
        ({"CDELT1": -2.9}, "does not tile.*fullsky_geometry"),
        ({"PC001002": 0.17, "PC002001": -0.17}, "tilted.*reproject"),
        ({"LONPOLE": 30.0, "CRVAL2": 10.0}, "tilted.*reproject"),
        ({"CRPIX2": 40.5}, "past a pole"),
        ({"CDELT1": -30.0}, "more than once round"),
        ({"CDELT2": 1e-9}, "outside the limits"),
        ({"CRPIX1": "left"}, "not a number"),
        ({"CUNIT1": "Hz"}, "CUNIT1"),
    ],
)
def test_other_grids_are_refused(keywords, cause, tmp_path):
    with pytest.raises(ValueError, match=f"ivar.fits: .*{cause}"):
        pcl.Survey(edited(tmp_path / "ivar.fits", IVAR, **keywords), unit="uK")


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {"LONPOLE": 180.0},
        {"PV1_4": -90.0},
        {"LATPOLE": -90.0},
        {"PC001001": -1.0, "PC002002": 0.5},
        {"PC1_1": 1.0, "PC2_2": 1.0, "CD1_1": -1.0, "CD2_2": 1.0},
        {"CROTA2": 180.0},
        {"CUNIT1": "degree", "CUNIT2": "DEG"},
        {"CUNIT1": "arcmin", "CDELT1": -120.0},
        {"CRPIX2": 30.3},
    ],
    ids=str,
)
def test_the_pixels_are_where_astropy_puts_them(keywords, tmp_path):
    usual = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "BUNIT": "uK"}
    usual |= {"CRVAL1": 20.0, "CRPIX1": 10.0, "CRPIX2": 30.0, "CDELT1": -2, "CDELT2": 2}
    header = fits.Header(usual | keywords)
    fits.writeto(tmp_path / "map.fits", np.ones((2, 12, 20)), header)
    qu, (row, column) = pcl.read_qu(tmp_path / "map.fits"), np.indices((12, 20))
    world = WCS(header).wcs_pix2world(column.ravel(), row.ravel(), 0)
    found = qu.grid.vectors(qu.grid.pixels_in(np.arange(qu.grid.size)))
    np.testing.assert_allclose(found, hp.ang2vec(*world, lonlat=True), atol=1e-9)


@pytest.mark.parametrize("factor", [2, 4, 5, 8])
def test_a_clenshaw_curtis_map_may_be_averaged_down(factor, tmp_path):
    fine = inverse_variance(cut_out(0.5, 24, "cc"), 24, 5.0)
    ivar = enmap.downgrade(fine, factor, op=np.sum)
    survey = pcl.Survey(save(tmp_path / "ivar.fits", ivar, BUNIT="uK^-2"), fwhm=300)
    dec, ra = survey.cut(ivar.posmap(safe=False))
    vectors = hp.ang2vec(np.pi / 2 - dec, ra)
    np.testing.assert_allclose(survey.grid.vectors(survey.pixels), vectors, atol=1e-6)
    areas = survey.pixel_area * survey.relative_areas
    np.testing.assert_allclose(areas, survey.cut(ivar.pixsizemap()), rtol=1e-6)
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=12), pcl.Bands([10, 30]))
    pcl.write_weights(tmp_path / "weights.fits", weights)
    assert pcl.read_weights(tmp_path / "weights.fits").survey.grid == survey.grid


def test_another_projection_is_accepted_after_the_remedy():
    tilted = enmap.geometry(CENTRE, np.radians(3), (20, 20), proj="tan")
    ivar = enmap.project(inverse_variance(tilted, 24, 5.0), *GEOMETRY, order=1)
    assert pcl.Survey(ivar, unit="uK^-2").fsky == pytest.approx(SURVEY.fsky, rel=0.3)


def test_other_images_are_refused(tmp_path):
    fits.writeto(tmp_path / "bare.fits", np.array(IQU))
    with pytest.raises(ValueError, match="no world coordinates"):
        pcl.read_qu(tmp_path / "bare.fits")
    splits = save(tmp_path / "splits.fits", enmap.enmap([IQU, IQU], IQU.wcs))
    with pytest.raises(ValueError, match="no single Q and U pair"):
        pcl.read_qu(splits)
    with pytest.raises(ValueError, match="6 planes"):
        pcl.Survey(splits)
    tilted = enmap.geometry(np.radians([-45, 0]), np.radians(1), (9, 9), proj="tan")
    with pytest.raises(ValueError, match="the noise: .*only projection"):
        pcl.Survey(enmap.ones(*tilted))


@pytest.mark.parametrize(
    "other",
    [enmap.ones(*cut_out(3, 24, "cc")), enmap.ones(*cut_out(1.5, 24)), np.ones(768)],
)
def test_a_mix_of_grids_is_refused(other):
    with pytest.raises(ValueError, match="the map has .* one grid"):
        SURVEY.covering([other, other])
    with pytest.raises(ValueError, match="the mask has .* one grid"):
        pcl.Survey(IVAR, unit="uK^-2", mask=other)
    with pytest.raises(ValueError, match="Fejer.* nside 8.* one grid"):
        pcl.Survey(np.ones(768)).covering(IQU)


def test_an_image_must_fit_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1000)
    with pytest.raises(ValueError, match="CAR pixels of 180 arcmin .* GB of memory"):
        pcl.read_qu(save(tmp_path / "map.fits", IQU, BUNIT="uK"))
