import numpy as np
import pytest

from purecl_nb.paper.analytic import bessel_window

RADIUS = 0.2


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("ell0", [10, 60])
def test_window_solves_its_equation(power, ell0):
    r, step = np.linspace(0.02, 0.19, 1001, retstep=True)

    def laplacian(f):  # in units of ell0^2
        return np.gradient(r * np.gradient(f, step), step) / r / ell0**2

    w = bessel_window(r, ell0=ell0, radius=RADIUS, power=power)
    once = laplacian(w)
    left = w - once if power == 2 else w - 4 * once + laplacian(once)
    np.testing.assert_allclose(left[4:-4], 1, atol=2e-3)


@pytest.mark.parametrize("power", [2, 4])
def test_edge_is_linear_or_quadratic_and_outside_is_zero(power):
    r = RADIUS + np.array([-2e-5, -1e-5, 0, 1e-5, 3])
    w = bessel_window(r, ell0=40, radius=RADIUS, power=power)
    assert w[0] / w[1] == pytest.approx(2 ** (power / 2), rel=1e-3)
    assert not w[2:].any()


@pytest.mark.parametrize("power", [2, 4])
def test_long_waves_give_a_polynomial(power):
    x = np.linspace(0, 1, 9)
    w = bessel_window(x * RADIUS, ell0=0.2, radius=RADIUS, power=power)
    np.testing.assert_allclose(w / w[0], (1 - x**2) ** (power / 2), atol=1e-4)


def test_short_waves_see_a_straight_edge_without_overflow():
    depth, ell0 = np.array([0.5, 2, 10, 1e5]), 1e6
    slow, fast = np.sqrt(np.sort(np.roots([1, -4, 1])))
    decay = (fast * np.exp(-slow * depth) - slow * np.exp(-fast * depth)) / 2**0.5
    for power, expected in (2, 1 - np.exp(-depth)), (4, 1 - decay):
        w = bessel_window(RADIUS - depth / ell0, ell0=ell0, radius=RADIUS, power=power)
        np.testing.assert_allclose(w, expected, atol=1e-4)


@pytest.mark.parametrize("name, bad", [("power", 3), ("ell0", 0), ("radius", np.nan)])
def test_bad_arguments_are_named(name, bad):
    with pytest.raises(ValueError, match=name):
        bessel_window(0.1, **{"ell0": 20, "radius": RADIUS, "power": 4, name: bad})
