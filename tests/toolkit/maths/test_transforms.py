import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc, harmonic

from purecl_nb.core.wigner import wigner_integral, wigner_table
from purecl_nb.toolkit.maths.patch import Patch

SPINS = (0, 1, 2)
PLACES = [(0, 0), (355, -45), (10, 85)]


def random_fields(pixels, seed=0):
    return np.random.default_rng(seed).normal(size=(5, pixels.size))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("spin", [0, 1, 2])
def test_analysis_is_the_pixel_sum_even_past_three_nside(place, spin):
    pixels = disc(8, *place, 25)
    fields = random_fields(pixels)[: 2 if spin else 1]
    alm = Patch(8, pixels).analysis(fields, (spin,), 40)
    field = fields[0] + 1j * fields[1] if spin else fields[0]
    for ell, m in [(2, 0), (3, 3), (17, 4), (40, 11)]:
        y = harmonic(spin, ell, m, *hp.pix2ang(8, pixels))
        total = -hp.nside2pixarea(8) * np.sum(field * y.conj())
        assert np.dot([1, 1j][: len(alm)], alm[:, m, ell]) == pytest.approx(
            total, abs=1e-12
        )


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("stride", "offset"), [(1, 0), (3, 0), (8, 0), (8, 2)])
def test_synthesis_is_the_adjoint(place, stride, offset):
    pixels = disc(16, *place, 15)
    patch = Patch(16, pixels, stride=stride, offset=offset)
    f, g = random_fields(pixels, 1), random_fields(pixels, 2)
    a, b = patch.analysis(f, SPINS, 60), patch.analysis(g, SPINS, 60)
    in_pixels = patch.pixel_area * np.sum(f * patch.synthesis(b, SPINS))
    assert np.trace(patch.cross_spectra(a, b)).sum() == pytest.approx(in_pixels)


def test_blockwise_routines_equal_the_plain_ones():
    pixels = disc(64, 0, -20, 10)
    patch, fields = Patch(64, pixels), random_fields(pixels)
    kernel = np.random.default_rng(1).normal(size=(5, 5, 401))
    alm = patch.analysis(fields, SPINS, 400)
    mixed = patch.synthesis(np.einsum("ijl,jml->iml", kernel, alm), SPINS)
    assert np.allclose(patch.convolve(fields, SPINS, kernel), mixed)
    assert np.allclose(patch.spectra(fields, SPINS, 400), patch.cross_spectra(alm, alm))


def test_offsets_average_to_the_exact_spectra():
    pixels = disc(16, 0, -45, 15)
    fields = random_fields(pixels)
    parts = [
        Patch(16, pixels, stride=4, offset=r).spectra(fields, SPINS, 47)
        for r in range(4)
    ]
    assert np.allclose(
        np.mean(parts, axis=0), Patch(16, pixels).spectra(fields, SPINS, 47)
    )


@pytest.mark.parametrize(
    ("place", "stride"), [((0, 0), 8), ((355, -45), 4), ((0, 90), 1)]
)
def test_thinning_leaves_a_short_convolution_unchanged(place, stride):
    pixels = disc(32, *place, 11)
    exact, fields = Patch(32, pixels), random_fields(pixels)[:1]
    thinned = exact.thinned(np.radians(18))
    kernel = hp.gauss_beam(np.radians(6), 150)[None, None]
    assert thinned.stride == stride
    assert np.allclose(
        thinned.convolve(fields, (0,), kernel),
        exact.convolve(fields, (0,), kernel),
        atol=1e-8,
    )


@pytest.mark.parametrize("radius", [10, 60, 180])
@pytest.mark.parametrize("place", PLACES)
def test_no_two_pixels_are_further_apart_than_the_diameter(place, radius):
    pixels = np.setdiff1d(disc(8, *place, radius), disc(8, place[0] + 9, place[1], 6))
    vectors = np.array(hp.pix2vec(8, pixels))
    furthest = np.arccos((vectors.T @ vectors).min().clip(-1, 1))
    assert furthest - 1e-7 <= Patch(8, pixels).diameter <= 2 * furthest + 1e-7


@pytest.mark.parametrize("integer", [np.int16, np.int64, np.uint32, np.uint64])
def test_numpy_s_integers_serve_as_python_s(integer):
    def results(kind):
        pixels, lmax = disc(8, 0, -45, 25), kind(200)
        patch, fields = Patch(kind(8), pixels), random_fields(pixels)
        thinned = patch.every(kind(2), kind(1))
        alm = thinned.analysis(fields, SPINS, lmax)
        return [
            thinned.synthesis(alm, SPINS),
            patch.spectra(fields, SPINS, lmax),
            wigner_integral(np.ones((2, 30)), 2, 1, lmax),
            wigner_table(np.arange(3), 2, patch.theta, lmax),
        ]

    for found, right in zip(results(integer), results(int), strict=True):
        assert np.array_equal(found, right)
