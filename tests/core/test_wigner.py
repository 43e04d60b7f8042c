from itertools import product

import numpy as np
import pytest
from support.brute_force import wigner_d

from purecl_nb.core.wigner import (
    gauss_legendre,
    wigner_integral,
    wigner_sum,
    wigner_table,
)

INDICES = list(product(range(3), repeat=2))


def test_the_reference_has_the_textbook_signs():
    theta = np.array([0.4, 2.0])
    assert np.allclose(wigner_d(1, 1, 0, theta), -np.sin(theta) / np.sqrt(2))
    assert np.allclose(
        wigner_d(2, 2, -1, theta), -np.sin(theta) * (1 - np.cos(theta)) / 2
    )


@pytest.mark.parametrize(("a", "b"), INDICES)
def test_sum_matches_jacobi_polynomials(a, b):
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(2, 20)) + 1j * rng.normal(size=(2, 20))
    theta = np.array([0.01, 0.7, 1.9, 3.0])
    expected = [
        sum(c * wigner_d(ell, a, sign * b, theta) for ell, c in enumerate(row))
        for row, sign in zip(coefficients, [1, -1], strict=True)
    ]
    assert np.allclose(wigner_sum(coefficients, a, b, theta), expected, atol=1e-12)


@pytest.mark.parametrize(("a", "b"), INDICES)
def test_integral_inverts_the_sum(a, b):
    spectra = np.random.default_rng(0).normal(size=(2, 301, 2)) @ [1, 1j]
    spectra[:, : max(a, b)] = 0
    density = (2 * np.arange(301) + 1) / (4 * np.pi)
    values = wigner_sum(spectra * density, a, b, gauss_legendre(301)[0])
    assert np.allclose(wigner_integral(values, a, b, 300), spectra, atol=1e-10)


@pytest.mark.parametrize("spin", [0, 1, 2])
def test_table_matches_jacobi_polynomials(spin):
    theta, orders = np.array([0.05, 0.6]), np.array([0, 1, 7])
    table = wigner_table(orders, spin, theta, 12)
    for (i, m), (j, sign), ell in product(
        enumerate(orders), enumerate([1, -1]), range(13)
    ):
        expected = np.sqrt((2 * ell + 1) / (4 * np.pi)) * wigner_d(
            ell, m, sign * spin, theta
        )
        assert np.allclose(table[i, j, :, ell], expected)
