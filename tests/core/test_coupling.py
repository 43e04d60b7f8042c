import numpy as np
import pytest
from support.brute_force import DenseSky, disc

from purecl_nb.core.coupling import (
    noise_factors,
    pseudo_windows,
    signal_kernel,
    within_patch,
)
from purecl_nb.toolkit.engine.forms import PseudoForms
from purecl_nb.toolkit.maths.patch import Patch

NSIDE, LMAX, BANDS = 8, 26, [(2, 5), (5, 12)]
PIXELS = disc(NSIDE, 350, -35, 28)
SKY, PATCH = DenseSky(NSIDE, PIXELS), Patch(NSIDE, PIXELS)
RNG = np.random.default_rng(0)
E_WEIGHT, B_WEIGHTS = RNG.normal(size=PIXELS.size), RNG.normal(size=(5, PIXELS.size))


@pytest.mark.parametrize("rows", [1, 5])
def test_signal_term_matches_a_sum_over_every_sky_mode(rows):
    signal = np.random.default_rng(1).uniform(size=(2, LMAX + 1))
    kernel = signal_kernel(signal, 5, 12, counterterms=rows > 1)
    spins = (0, 1, 2)[: (rows + 1) // 2]
    spectra = PATCH.spectra(B_WEIGHTS[:rows], spins, kernel.shape[-1] - 1)
    form = SKY.forms(E_WEIGHT, B_WEIGHTS[:rows], 5, 12)[1]
    expected = np.sum(form * SKY.covariance(signal, np.zeros(PIXELS.size)))
    assert np.sum(kernel * spectra) == pytest.approx(expected, rel=1e-11)


def test_noise_term_matches_the_trace():
    variance = np.random.default_rng(1).uniform(size=PIXELS.size)
    _, bb, eb = np.einsum(
        "kii,i->k", SKY.forms(E_WEIGHT, B_WEIGHTS, 5, 12), np.tile(variance, 2)
    )
    ours = SKY.area**2 * noise_factors(5, 12) @ B_WEIGHTS**2 @ variance
    assert ours == pytest.approx(bb, rel=1e-11)
    assert abs(eb) < 1e-12 * bb


@pytest.mark.parametrize("rows", [1, 5])
def test_windows_match_a_sum_over_every_sky_mode(rows):
    windows = pseudo_windows(PATCH, E_WEIGHT, B_WEIGHTS[:rows], BANDS, LMAX)
    expected = np.zeros_like(windows)
    for index, band in enumerate(BANDS):
        forms = SKY.forms(E_WEIGHT, B_WEIGHTS[:rows], *band)
        for ell in range(2, LMAX + 1):
            e, b = SKY.modes(ell)
            skies = [e.T @ e, b.T @ b, e.T @ b + b.T @ e]
            expected[:, index, :, ell] = np.einsum("aij,bij->ab", forms, skies)
    assert np.allclose(windows, expected, rtol=0, atol=1e-11 * expected.max())


def test_pure_weights_are_the_null_vector_of_an_e_only_sky():
    signal = np.array([np.random.default_rng(1).uniform(size=201), np.zeros(201)])
    block = signal_kernel(signal, 30, 70)[np.ix_([0, 1, 3], [0, 1, 3])]
    big = np.arange(block.shape[-1])
    pure = np.sqrt([big**0, big * (big + 1), (big - 1) * big * (big + 1) * (big + 2)])
    scale = np.einsum("ijl,jl->il", np.abs(block), pure).max(axis=1, keepdims=True)
    assert np.abs(np.einsum("ijl,jl->il", block, pure) / scale).max() < 1e-10


@pytest.mark.parametrize("place", [(0, 0), (355, -35)])
def test_windows_from_few_orders_match_the_sum_over_all(place, monkeypatch):
    """Rough weights on a small patch, whose copies a step in angle must remove."""
    patch = Patch(128, disc(128, *place, 6))
    e, *b = np.random.default_rng(2).normal(size=(6, patch.pixels.size))
    arguments = patch, e, np.array(b), [(20, 60), (60, 150)], 383, 4
    assert within_patch(patch, 383 + 149)[0].stride > 1
    thinned = pseudo_windows(*arguments)
    monkeypatch.setattr(Patch, "stride_for", lambda *_: 1)
    whole = pseudo_windows(*arguments)
    assert np.abs(thinned - whole).max() < 1e-10 * np.abs(whole).max()


@pytest.mark.parametrize("rows", [1, 5])
def test_windows_do_not_jump_when_e_and_b_share_a_taper(rows):
    b = B_WEIGHTS[:rows]
    shared = pseudo_windows(PATCH, b[0], b, BANDS, LMAX, 4)
    apart = pseudo_windows(PATCH, b[0] * (1 + 1e-13), b, BANDS, LMAX, 4)
    assert np.abs(shared - apart).max() < 1e-11 * np.abs(apart).max()


@pytest.mark.parametrize(("rows", "shared"), [(5, True), (5, False), (1, False)])
def test_spectra_from_few_orders_match_the_sum_over_all(rows, shared, monkeypatch):
    patch, rng = Patch(256, disc(256, 355, -20, 4)), np.random.default_rng(3)
    b = rng.normal(size=(rows, patch.pixels.size))
    b[1:] *= 30  # so that the counterterms count
    e = b[0] if shared else rng.normal(size=patch.pixels.size)
    forms = PseudoForms(None, patch, [(2, 501)], e, b)
    maps = rng.normal(size=(2, 2, patch.pixels.size))
    assert within_patch(patch, 500)[0].stride > 1
    thinned = forms.products(maps)
    monkeypatch.setattr(Patch, "stride_for", lambda *_: 1)
    whole = forms.products(maps)
    scale = np.abs(whole).max(axis=(0, 1, 2, 3))
    assert np.all(np.abs(thinned - whole) <= 1e-8 * scale)
