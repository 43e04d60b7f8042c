# %% [markdown]
# # 06. Finite differences: how small must a pixel be?
#
# The field $\chi_B$ is a second derivative of the polarisation that contains no E mode.
# A map has only pixels, so the derivative becomes a finite difference and some E gets
# through. How much, and what do more neighbours buy? This notebook covers Appendix A of
# the paper, with its Table II and Fig. 10.

# %% tags=["hide-input"]
from fractions import Fraction
from math import factorial

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg, ndimage

from purecl_nb.paper.claims import claim, published, table
from purecl_nb.paper.plots import show, use_style
from purecl_nb.paper.surveys import WMAP3

use_style()
ARCMIN = np.radians(1 / 60)

# %% [markdown]
# ## Symmetry leaves six numbers
#
# Over a few pixels the sky is flat, and (Eq. A1)
#
# $$\chi_B = (\partial_x^2 - \partial_y^2)\,U - 2\,\partial_x\partial_y\,Q .$$
#
# On a square grid of spacing $\Delta$ we replace this with a *stencil*, a weighted sum
# over the pixels at offsets $(i, j)$ (Eq. A2):
#
# $$\hat\chi_B = \frac{1}{\Delta^2}\sum_{ij}\left(K^U_{ij}\,U_{ij} + K^Q_{ij}\,Q_{ij}\right).$$
#
# The stencil should share the symmetries of the derivatives. $K^U$ must be even in $i$
# and in $j$, and change sign when they are exchanged. $K^Q$ must be odd in each, and
# unchanged by the exchange. Within a $5\times5$ square that leaves three patterns for
# each, and their amplitudes are the paper's $w_1, \dots, w_6$.

# %%
i, j = np.mgrid[-2:3, -2:3]


def ring(a, b):
    """The pixels a steps away along one axis and b along the other."""
    return (np.maximum(abs(i), abs(j)) == a) & (np.minimum(abs(i), abs(j)) == b)


def stencil(w):
    """Return K^U and K^Q for the six weights."""
    on_u = w[0] * ring(1, 0) + w[2] * ring(2, 0) + w[4] * ring(2, 1)
    on_q = w[1] * ring(1, 1) + w[3] * ring(2, 2) + w[5] * ring(2, 1)
    return on_u * np.sign(i**2 - j**2), -on_q * np.sign(i * j)


# %% [markdown]
# ## What a stencil does to a plane wave
#
# A wave that travels at an angle $\varphi$ to the grid has
# $Q = E\cos2\varphi - B\sin2\varphi$ and $U = E\sin2\varphi + B\cos2\varphi$ (Eq. 5), and the
# exact derivative returns $-k^2 B$. The stencil returns $-k^2(g\,B + \lambda\,E)$, with
# a *gain* $g$ that should be 1 and a *leak* $\lambda$ that should be 0. Both depend only
# on $\varphi$ and on $\kappa = k\Delta$, the phase that the wave advances per pixel.

# %%
phi = (np.arange(32) + 0.5) * np.pi / 32
cos2, sin2 = np.cos(2 * phi), np.sin(2 * phi)
along = np.multiply.outer(np.cos(phi), i) + np.multiply.outer(np.sin(phi), j)


def respond(kernels, wave):
    """Apply a stencil to a B wave and to an E wave, for each direction phi."""
    on_u, on_q = (np.sum(kernel * wave, axis=(1, 2)) for kernel in kernels)
    return np.array([on_u * cos2 - on_q * sin2, on_u * sin2 + on_q * cos2])


def gain_and_leak(kernels, kappa):
    return respond(kernels, np.exp(1j * kappa * along)) / -(kappa**2)


# %% [markdown]
# Now expand the wave in powers of $\kappa$. Odd powers cancel by symmetry, which leaves Eq. A3:
#
# $$g = 1 + a_B(\varphi)\,\kappa^p + \dots, \qquad \lambda = a_E(\varphi)\,\kappa^q + \dots$$
#
# Each coefficient of these series is linear in the weights. So asking for the orders
# $(p, q)$ means solving linear equations: every lower term must vanish at every angle.


# %%
def term(w, n):
    """The coefficients of kappa^n in the gain and in the leak, for even n."""
    return respond(stencil(w), (-1) ** (n // 2) * along ** (n + 2) / factorial(n + 2))


def solve(count, p, q):
    """Return weights of orders (p, q) from the first patterns, and the freedom left."""
    patterns = np.eye(6)[:count]
    rows = [[term(w, n)[0] for w in patterns] for n in range(0, p, 2)]
    rows += [[term(w, n)[1] for w in patterns] for n in range(0, q, 2)]
    matrix = np.hstack(rows).T
    target = np.arange(len(matrix)) < len(phi)  # the gain starts at 1, all else at 0
    w = np.linalg.lstsq(matrix, target, rcond=1e-10)[0]
    assert np.allclose(matrix @ w, target), "these orders cannot be reached"
    return w @ patterns, linalg.null_space(matrix, rcond=1e-10).T @ patterns


orders = {8: (2, 2), 16: (4, 4), 24: (2, 6)}
weights, freedom = {}, {}
for n, count in [(8, 2), (16, 4), (24, 6)]:
    weights[n], freedom[n] = solve(count, *orders[n])
    print(f"{n} neighbours, (p, q) = {orders[n]}: free directions = {len(freedom[n])}")

# %% [markdown]
# The first two stencils are unique. The third has one free direction, which the paper
# says it spent on minimising $\langle a_B^2\rangle$, the mean over $\varphi$. But $a_B$
# does not change along that direction. The leakage $a_E$ does, and minimising
# $\langle a_E^2\rangle$ gives exactly the weights that the paper prints.

# %%
(free,) = freedom[24]
assert np.allclose(term(free, 2)[0], 0)  # a_B is the same all along it

start, slope = term(weights[24], 6)[1], term(free, 6)[1]
weights[24] = weights[24] - (start @ slope) / (slope @ slope) * free

# %% tags=["hide-input"]
fraction = np.vectorize(lambda x: str(Fraction(x).limit_denominator(10**5)))
table(
    [[n, *fraction(weights[n])] for n in orders],
    header=["Neighbours", *(f"$w_{a}$" for a in range(1, 7))],
)

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 3, figsize=(9, 5.6), sharex=True, sharey=True)
for column, n in zip(axes.T, orders, strict=True):
    for ax, kernel, name in zip(column, stencil(weights[n]), "UQ", strict=True):
        ax.pcolormesh(i, j, kernel, cmap="RdBu_r", vmin=-2.5, vmax=2.5)
        for x, y, value in zip(i.flat, j.flat, kernel.flat, strict=True):
            if abs(value) > 1e-9:
                ax.text(x, y, f"{value:.3f}", ha="center", va="center", fontsize=8)
        ax.set(title=f"$K^{name}$, {n} neighbours", aspect=1)
        ax.set(xlabel="$i$ [pixels]", ylabel="$j$ [pixels]")
        ax.label_outer()
fig.suptitle("The stencils of Table II")
show(
    "The coefficients of the three stencils on a grid of 5 by 5 pixels. Those for"
    " U lie along the axes, and those for Q along the diagonals."
)

# %% [markdown]
# > The stencils for $U$ lie along the axes, like the second differences that they stand
# > for, and those for $Q$ along the diagonals. The widest has small, spread-out
# > weights.

# %% tags=["hide-input"]
for n in orders:
    printed = [float(Fraction(w)) for w in published(f"06.printed_weights.n{n}")]
    claim(f"06.weights.n{n}", np.abs(weights[n] - printed).max(), decimals=8)

# %% [markdown]
# ## The orders, measured
#
# The series promised $(p, q)$. To check it, we apply the stencils to real waves, with no
# expansion, and measure how fast the two errors fall with $\kappa$.

# %%
kappas = np.geomspace(0.1, 2, 25)
rms = {}
for n in orders:
    response = np.array([gain_and_leak(stencil(weights[n]), k) for k in kappas])
    rms[n] = np.sqrt(np.mean(abs(response - [[1], [0]]) ** 2, axis=2))

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
for which, (ax, title) in enumerate(
    zip(axes, ["Error on B, $g - 1$", r"Leak from E, $\lambda$"], strict=True)
):
    for n, line in zip(orders, ["-", "--", "-."], strict=True):
        ax.loglog(kappas, rms[n][:, which], line, label=f"{n} neighbours")
    ax.set(title=title, xlabel=r"$\kappa = k\Delta$ [radians per pixel]")
axes[0].set_ylabel("RMS over directions")
axes[0].legend()
show(
    "The error on B and the leak from E against wavenumber. All are power laws. "
    "The stencil of 24 neighbours has the largest error on B and by far the "
    "smallest leak."
)

# %% [markdown]
# > The slopes are the orders: $p$ on the left and $q$ on the right. With 24 neighbours
# > the error on B is the largest, and the leak by far the smallest.

# %% tags=["hide-input"]
for n in orders:
    p, q = np.polyfit(np.log(kappas[:6]), np.log(rms[n][:6]), 1)[0]
    claim(f"06.order.p{n}", p)
    claim(f"06.order.q{n}", q)

# %% [markdown]
# The widest stencil gives up accuracy on B to reject E, and that
# is the right trade. An error in the gain is a known factor that can be divided out,
# whereas leaked E brings its own sample variance.
#
# ## Table II: two columns are exchanged
#
# The last two columns of Table II give the mean squares of the leading coefficients.

# %%
error = {n: np.mean(term(weights[n], p)[0] ** 2) for n, (p, q) in orders.items()}
leak = {n: np.mean(term(weights[n], q)[1] ** 2) for n, (p, q) in orders.items()}

# %% tags=["hide-input"]
rows = []
for n in orders:
    under_e, under_b = published(f"06.column.E{n}"), published(f"06.column.B{n}")
    rows.append([n, *(f"{x:.1e}" for x in (leak[n], under_e, error[n], under_b))])
a_e, a_b = r"$\langle a_E^2\rangle$", r"$\langle a_B^2\rangle$"
table(rows, header=["Neighbours", f"{a_e} here", "printed", f"{a_b} here", "printed"])

# %% [markdown]
# Each of our columns matches the paper's other one, so the headings are exchanged, as
# they were in the sentence about the free direction. One exponent is also off by one,
# and that entry can be checked by hand. For 8 neighbours the fourth-order terms give
# $|a_E| = \tfrac{1}{24}|\sin4\varphi|$, so
# $\langle a_E^2\rangle = 1/1152 = 8.7\times10^{-4}$.

# %%
assert np.allclose(abs(term(weights[8], 2)[1]), abs(np.sin(4 * phi)) / 24)

# %% tags=["hide-input"]
claim(
    "06.column.as_headed",
    leak[24],
    note="The two headings are exchanged.",
    cause="misprint",
)
exponent = "The digits agree. The exponent is a misprint: the exact value is 1/1152."
for n in orders:
    claim(f"06.column.E{n}", error[n])
    claim(f"06.column.B{n}", leak[n], note=exponent if n == 8 else "", cause="misprint")

# %% [markdown]
# ## The printed stencil has the wrong signs
#
# Eq. A4 writes the stencil out, pixel by pixel. Here it is as printed: each
# weight multiplies the sum over some offsets, minus the sum over others.

# %%
as_printed = [  # the map, the offsets that are added, those that are subtracted
    ("U", [(-1, 0), (0, -1)], [(1, 0), (0, 1)]),
    ("Q", [(1, 1), (-1, -1)], [(-1, 1), (1, -1)]),
    ("U", [(-2, 0), (0, -2)], [(2, 0), (0, 2)]),
    ("Q", [(2, 2), (-2, -2)], [(-2, 2), (2, -2)]),
    ("U", [(2, -1), (1, -2), (-1, 2), (-2, 1)], [(2, 1), (1, 2), (-1, -2), (-2, -1)]),
    ("Q", [(2, 1), (2, -1), (-2, 1), (-2, -1)], [(1, 2), (-1, -2), (1, -2), (-1, 2)]),
]  # fmt: skip


def printed_stencil(w):
    kernels = {"U": np.zeros((5, 5)), "Q": np.zeros((5, 5))}
    for weight, (name, added, subtracted) in zip(w, as_printed, strict=True):
        kernels[name][tuple(np.transpose(added) + 2)] += weight
        kernels[name][tuple(np.transpose(subtracted) + 2)] -= weight
    return kernels["U"], kernels["Q"]


# %%
rows = []
for n in orders:
    both = [make(weights[n]) for make in (stencil, printed_stencil)]
    leaks = [gain_and_leak(kernels, 0.1)[1] for kernels in both]
    rows.append([n, *(np.sqrt(np.mean(abs(x) ** 2)) for x in leaks)])

# %% tags=["hide-input"]
table(rows, ["Neighbours", r"RMS leak at $\kappa = 0.1$, ours", "as printed"], digits=2)

# %% [markdown]
# As printed, the stencil passes more E than a perfect one passes B. Its $w_1$ and $w_3$
# terms are first differences, not second ones. Its $w_2$ and $w_4$ terms have the
# opposite sign to the definition of $\chi_B$, and the $w_5$ and $w_6$ terms each carry
# the pattern that belongs to the other map. The tabulated weights are right, so the slip
# is in the typesetting and not in the calculation.
#
# ## Leakage on a simulated grid
#
# Now take a sky with E modes alone, sampled on a periodic grid of 10′ pixels. Its true
# $\chi_B$ is zero, so whatever a stencil returns is leakage.

# %%
theory = WMAP3
side, spacing = 256, 10 * ARCMIN
lx, ly = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, spacing)] * 2, indexing="ij")
ell_grid, angle = np.hypot(lx, ly), np.arctan2(ly, lx)
ee_grid = np.interp(ell_grid, np.arange(theory.ee.size), theory.ee) * (ell_grid < 1000)

white = np.random.default_rng(6).standard_normal((side, side))
e_modes = np.fft.fft2(white) * np.sqrt(ee_grid) / spacing
q_map, u_map = (np.fft.ifft2(e_modes * f(2 * angle)).real for f in (np.cos, np.sin))


# %%
def chi_b(w, q_map, u_map):
    on_u, on_q = stencil(w)
    total = ndimage.correlate(u_map, on_u, mode="wrap")
    return (total + ndimage.correlate(q_map, on_q, mode="wrap")) / spacing**2


chi_e = chi_b(weights[16], -u_map, q_map)  # turning the polarisation by 45° swaps E, B
leaked = {n: chi_b(weights[n], q_map, u_map) for n in orders}

# %% tags=["hide-input"]
table(
    [[n, leaked[n].std() / chi_e.std()] for n in orders],
    header=["Neighbours", r"RMS of the leaked $\hat\chi_B$ over that of $\hat\chi_E$"],
)

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(9, 3.1), sharey=True)
limit = 3 * leaked[8].std() * ARCMIN**2
look = {"origin": "lower", "cmap": "RdBu_r", "clim": (-limit, limit)}
for ax, n in zip(axes, orders, strict=True):
    image = ax.imshow(leaked[n][:60, :60].T * ARCMIN**2, extent=(0, 10, 0, 10), **look)
    ax.set(title=f"{n} neighbours", xlabel="$x$ [deg]")
fig.colorbar(image, ax=axes, label=r"$\hat\chi_B$ [µK/arcmin$^2$]")
axes[0].set_ylabel("$y$ [deg]")
show(
    "Maps of the leaked curl for the three stencils. Those of 8 and 16 neighbours"
    " show fine-grained noise, and that of 24 is much fainter."
)

# %% [markdown]
# > The leaked $\hat\chi_B$, on one colour scale. It sits at the scale of the pixels,
# > where $\kappa$ is near $\pi$ and a high order is no guarantee: there 16 neighbours
# > do no better than 8.
#
#
# Dividing the leaked power by $\ell^4$ turns it into a spurious B spectrum, which should be
# $\langle\lambda^2\rangle\,C_\ell^{EE}$ at $\kappa = \ell\Delta$. We sum the series for
# $\lambda$ from its first surviving term, because for small pixels the direct sum is
# lost in round-off.


# %%
def leakage(n, ell, spacing):
    """The spurious C_ell^BB in µK², averaged over directions."""
    powers = np.arange(orders[n][1], 32, 2)
    series = np.array([term(weights[n], int(power))[1] for power in powers])
    leak = np.power.outer(ell * spacing, powers) @ series
    ee = np.interp(ell, np.arange(theory.ee.size), theory.ee)
    return np.mean(leak**2, axis=-1) * ee


# %%
rows = []
for low in (100, 400, 700):
    band = (low <= ell_grid) & (ell_grid < low + 200)
    ell, row = ell_grid[band], [f"{low}–{low + 200}"]
    for n in orders:
        power = abs(np.fft.fft2(leaked[n])[band] * spacing / side) ** 2 / ell**4
        ratio = power / leakage(n, ell, spacing)
        sigma = ratio.std() / np.sqrt(ratio.size / 2)  # the modes ±k are the same
        assert abs(ratio.mean() - 1) < 4 * sigma
        row.append(f"{ratio.mean():.2f} ± {sigma:.2f}")
    rows.append(row)

# %% tags=["hide-input"]
table(rows, [r"Simulated over predicted, $\ell$", *(f"{n} neighbours" for n in orders)])

# %% [markdown]
# ## Fig. 10: is the leakage small enough?
#
# The prediction holds, so we can use it for any pixel. The paper's figure is for 1′
# pixels, and its text also discusses 10′. We read its $T/S$ as the ratio of temperature
# quadrupoles, as we do for Table I.

# %%
ell = np.arange(2, 3001)
lensing = theory.bb[ell]
tensor = theory.bb_tensor[ell] / theory.quadrupole_ratio  # for T/S = 1
noise = np.full(ell.size, (5.75 * ARCMIN) ** 2)

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 4.6), sharey=True)
to_d = ell * (ell + 1) / (2 * np.pi)
for ax, size, t_over_s in zip(axes, (1, 10), (0.1, 0.01), strict=True):
    seen = ell * size * ARCMIN < np.pi  # up to the grid's Nyquist frequency
    for n, line in zip(orders, ["-", "--", "-."], strict=True):
        spurious = to_d[seen] * leakage(n, ell[seen], size * ARCMIN)
        ax.loglog(ell[seen], spurious, line, label=f"leakage, {n} neighbours")
    ax.loglog(ell, to_d * lensing, "k", label="lensing")
    ax.loglog(ell, to_d * t_over_s * tensor, "C3", label="tensors")
    ax.loglog(ell, to_d * noise, ":", color="0.4", label="noise, 5.75 µK-arcmin")
    ax.set_yscale("log", nonpositive="mask")  # the tensor spectrum is cut at high l
    ax.set(xlabel=r"$\ell$", xlim=(10, 3000), ylim=(1e-14, 10))
axes[0].set_title("Fig. 10: 1′ pixels, $T/S = 0.1$")
axes[1].set_title("10′ pixels, $T/S = 0.01$")
axes[0].set_ylabel(r"$\ell(\ell+1)\,C_\ell^{BB}/2\pi$ [µK$^2$]")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
show(
    "Leakage beside lensing, tensors and noise. With pixels of 1 arcminute it is "
    "far below lensing. With 10 arcminutes it overtakes lensing at high "
    "multipoles, except for 24 neighbours."
)

# %% [markdown]
# > **Fig. 10**, on the left: with 1′ pixels every stencil leaks far less than lensing.
# > On the right, with 10′ pixels, only the widest does so at high $\ell$.

# %% tags=["hide-input"]
fine = leakage(8, ell, ARCMIN)
table(
    [
        [x, *(leakage(n, x, ARCMIN) / theory.bb[x] for n in orders)]
        for x in (100, 1000, 3000)
    ],
    [
        r"Leakage over lensing with 1′ pixels, $\ell$",
        *(f"{n} neighbours" for n in orders),
    ],
)
claim("06.one_arcmin.lensing", np.max((fine / lensing)[ell <= 1000]))
claim("06.one_arcmin.noise", np.max((fine / noise)[ell <= 2000]))

# %%
margin = 0.01 * tensor[ell == 100].item() / leakage(8, 100, 10 * ARCMIN)

# %% tags=["hide-input"]
claim(
    "06.ten_arcmin",
    margin,
    note="This is in the paper's favour: the leakage is even smaller than it says. "
    f"The entry printed under {a_e} in Table II would give "
    f"{margin * leak[8] / published('06.column.E8'):.0f}, and reading T/S as r would give "
    f"{margin * theory.quadrupole_ratio:.0f}.",
    cause="disagreement",
)

# %% [markdown]
# With 1′ pixels the nearest neighbours are enough: the leakage stays far below both the
# lensing signal and the noise. With 10′ pixels they still suffice for the tensor peak
# near $\ell = 100$, but the leakage overtakes lensing at high $\ell$, which then needs
# 24 neighbours or smaller pixels. The pure estimator of
# [Smith (2006)](../docs/bibliography.md) takes no differences of the data at all. It
# moves the derivatives onto the weights, which are smooth and known.

# %% [markdown]
# ## Exercises
#
# **1.** Spend the 24 neighbours on the gain instead. Which of the orders
# $(p, q) = (4, 4)$, $(4, 6)$ and $(6, 4)$ can be reached?

# %% tags=["answer"]
for p, q in (4, 4), (4, 6), (6, 4):
    try:
        print((p, q), "leaves", len(solve(6, p, q)[1]), "free directions")
    except AssertionError:
        print((p, q), "cannot be reached")

# %% [markdown] tags=["answer"]
# Only $(4, 4)$, which 16 neighbours reach already. To get $q = 6$ from a $5\times5$
# square, the gain has to drop to $p = 2$, as in Table II.

# %% [markdown]
# **2.** How large may a pixel be, before 8 neighbours leak as much as lensing at
# $\ell = 1000$?

# %% tags=["answer"]
for size in 2, 4, 6:
    print(f"{size}′: {leakage(8, 1000, size * ARCMIN) / theory.bb[1000]:.2f}")

# %% [markdown] tags=["answer"]
# A little over 4′. The leaked power grows about as the fourth power of the size.

# %% [markdown]
# **3.** Round the weights of the widest stencil to two decimals. How much of its
# advantage survives at $\kappa = 0.1$?

# %% tags=["answer"]
for name, w in ("exact", weights[24]), ("rounded", weights[24].round(2)):
    leak_by_angle = gain_and_leak(stencil(w), 0.1)[1]
    print(f"{name}: RMS leak of {np.sqrt(np.mean(abs(leak_by_angle) ** 2)):.1e}")

# %% [markdown] tags=["answer"]
# None of it: the leak is now worse than that of 8 neighbours. The weights must cancel
# the low orders exactly, which is why Table II prints them as fractions.
