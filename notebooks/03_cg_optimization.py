# %% [markdown]
# # 03. Letting the computer choose the weights
#
# [The last notebook](02_analytic_cap.ipynb) found that the best weight is the one with
# the least mean pseudo-bandpower. A real map has far too many pixels for its dense
# matrices. How do we find that minimum anyway, and how near to optimal is the result?
# We first write the whole method in NumPy and healpy, on a coarse map, and then use the
# core, `purecl_nb.core`, for the paper's survey. This notebook covers section VII and
# Appendix C, with Figs. 3 and 4.

# %% tags=["hide-input"]
from itertools import islice, product

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from purecl_nb import core
from purecl_nb.paper import steps
from purecl_nb.paper.analytic import bessel_window
from purecl_nb.paper.bandpowers import show_bandpowers
from purecl_nb.paper.claims import claim, format_measurement, published, table
from purecl_nb.paper.plots import show, show_map, show_spin, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.surveys import BANDS, WMAP3, stand_in, uniform_cap

use_style()
limits = threadpool_limits(1, "openmp")  # healpy's threads slow small transforms down

# %% [markdown]
# ## Three free weights
#
# The pure estimator of [Smith (2006)](../docs/bibliography.md) has a scalar weight
# $W_0$ and two counterterms, $W_1 = \eth W_0$ and $W_2 = \eth\eth W_0$ (Eq. 35). With
# $P = Q + iU$ and pixels of area $\Omega$, its multipoles (Eq. 14) are
#
# $$\tilde B_{\ell m} = \text{curl part of}\ \sum_{a=0}^2 c_a(\ell) \sum_x \Omega\,
# W_a^*(x)\,P(x)\,{}_{2-a}Y^*_{\ell m}(x),$$
#
# and its pseudo-bandpower is $\tilde C = \sum_{\ell m} f_\ell\,|\tilde B_{\ell m}|^2$ (Eq. 12). Now
# forget that the counterterms are derivatives, and let all three weights vary: five real
# numbers in each pixel. Leaked E adds to the mean $\langle\tilde C\rangle$, so the minimum
# will be as pure as is worth its price in noise, and nobody has to differentiate a
# pixelised map.
#
# | Symbol | Meaning | In the paper |
# |---|---|---|
# | $W_a(x)$ | the weight of spin $a$ = 0, 1 or 2, at the pixel $x$ | $W$, $W_1$, $W_2$ |
# | $c_a(\ell)$ | its factor: 1, about $2/\ell$ and about $1/\ell^2$ | written out |
# | $f_\ell$ | $\ell(\ell+1)/2\pi$ inside the band, and 0 outside | $W_\ell$ |
# | $\ell$, $L$ | a multipole of the sky, and one of the weights | $\ell'$ or $\ell''$, and $\ell$ |
# | $G_a$, $R_a$ | the gradient and curl harmonics of $W_a$ | $a^W, a^G, a^E$ and $a^C, a^B$ (Eqs. C3–C5) |
# | $K(L)$ | the kernel that couples those harmonics | $C_\ell^{WW}$ and eight more |
# | $H$ | the matrix of $\langle\tilde C\rangle$, over $\Omega$ | $Q_s + Q_n$ |
#
# Our small survey is a disc with a hole and uneven noise, at nside 32.

# %%
nside, lmax, lo, hi = 32, 95, 20, 30
disc = hp.query_disc(nside, (1, 0, 0), np.radians(25))
hole = hp.query_disc(nside, hp.ang2vec(6, 5, lonlat=True), np.radians(3))
pixels, area = np.setdiff1d(disc, hole), hp.nside2pixarea(nside)
sigma = 0.03 * np.exp(hp.pix2vec(nside, pixels)[2])  # µK in each pixel

theory, ell = WMAP3, np.arange(2, lmax + 1)
beam = hp.gauss_beam(np.radians(2), lmax)
ee, bb = theory.ee[ell] * beam[ell] ** 2, theory.bb[ell] * beam[ell] ** 2

f = np.where((lo <= ell) & (ell < hi), ell * (ell + 1) / (2 * np.pi), 0)
inner = (ell - 1) * (ell + 2)
c = np.array([1 + 0 * ell, 2 / inner**0.5, (inner * ell * (ell + 1)) ** -0.5])
modes = (2 * ell + 1) / (4 * np.pi)

# %% [markdown]
# ## Step 1: the kernel
#
# $\langle\tilde C\rangle$ is a sum over pairs of pixels. Each pair brings its two weights,
# the sky's correlation function $\xi$, and the band's, $\zeta$. With $z$ the cosine of the
# pair's separation and $d$ Wigner's function,
#
# $$\begin{aligned}
# \xi^\pm(z) &= \sum_\ell \frac{2\ell+1}{4\pi}\,(C_\ell^{EE} \pm C_\ell^{BB})\;d^\ell_{2,\pm2}(z), \\
# \zeta^\pm_{ab}(z) &= \sum_\ell \frac{2\ell+1}{4\pi}\,f_\ell\,c_a c_b\;d^\ell_{2-a,\pm(2-b)}(z).
# \end{aligned}$$
#
# Their product depends on the separation alone, so it acts on the weights as a
# convolution, which is diagonal in harmonics (Eq. C6):
#
# $$\begin{aligned}
# \langle\tilde C\rangle_{\rm signal} &= \sum_{LM}\sum_{ab}\left[G_a^*\,K^G_{ab}(L)\,G_b + R_a^*\,K^R_{ab}(L)\,R_b\right], \\
# K^{G,R}_{ab}(L) &= \pi\int_{-1}^1 dz\left[\xi^+\zeta^+_{ab}\,d^L_{a,b} \mp \xi^-\zeta^-_{ab}\,d^L_{a,-b}\right].
# \end{aligned}$$
#
# The upper sign is for $G$. These are the nine spectra of Eq. C7, with
# [its misprints](09_misprints.ipynb) mended. The integrand is a polynomial, so Gauss's
# quadrature is exact. $K$ ends where $L$ is the sky's last multipole plus the band's.

# %%
top = lmax + hi - 1
L = np.arange(top + 1)
z, dz = special.roots_legendre(top + 1)


def d(degrees, m, n):
    """Wigner's function of z, with a row for each degree."""
    p, q = abs(m - n), abs(m + n)
    lowest = (p + q) // 2
    k = np.maximum(degrees - lowest, 0)[:, None]
    norm = np.sqrt(special.comb(k + p + q, p) / special.comb(k + p, p))
    halves = ((1 - z) / 2) ** (p / 2) * ((1 + z) / 2) ** (q / 2)
    rows = (-1) ** max(m - n, 0) * norm * halves * special.eval_jacobi(k, p, q, z)
    return rows * (degrees >= lowest)[:, None]


# %%
def kernel(ee, bb):
    """K, with the axes (gradient or curl, a, b, L)."""
    total = np.zeros((2, 3, 3, L.size))
    for a, b, sign in product(range(3), range(3), (1, -1)):
        xi = modes * (ee + sign * bb) @ d(ell, 2, 2 * sign)
        zeta = modes * f * c[a] * c[b] @ d(ell, 2 - a, sign * (2 - b))
        integral = np.pi * d(L, a, sign * b) @ (xi * zeta * dz)
        total[:, a, b] += sign * integral, integral
    total[1, 0] = total[1, :, 0] = 0  # W0 is real, and has no curl
    return total


K = kernel(ee, bb)

# %% [markdown]
# We can test it sharply. Each $\eth$ multiplies a harmonic by about $L$, so pure weights
# are one direction among the three gradients. If the sky has no B, $K$ must annihilate it.

# %%
raised = np.sqrt(L * (L + 1))
pure = np.array([1 + 0 * L, raised, raised * np.sqrt(abs((L - 1) * (L + 2)))])
leak = np.einsum("aL,abL,bL->L", pure, kernel(ee, 0 * bb)[0], pure)
assert np.all(abs(leak) < 1e-8 * K[0, 0, 0].max())

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(7, 3.6))
names = [
    "$W_0$ alone: $K^G_{00}$",
    "$W_1$ alone: $L^2K^G_{11}$",
    "$W_2$ alone: $L^4K^G_{22}$",
]
for a, (name, line) in enumerate(zip(names, ["-", "--", "-."], strict=True)):
    ax.semilogy(L[2:], (pure[a] ** 2 * K[0, a, a])[2:], line, label=name)
together = np.einsum("aL,abL,bL->L", pure, K[0], pure)
ax.semilogy(L, together, "k", label="all three, pure")
ax.set(xlabel="$L$", ylabel=r"$K(L)$ [µK$^2$]", xlim=(0, 115), ylim=(3e-4, 50))
ax.set_title("What one harmonic of the weights adds to the bandpower")
ax.legend(loc="lower right", ncols=2)
show(
    "The kernel against the weights' multipole. Each weight alone adds much to "
    "the bandpower, most near L = 25. The three together, in the pure ratio, add "
    "orders of magnitude less."
)

# %% [markdown]
# > Each weight alone lets E into the band. Together, in the pure ratio, the three cancel
# > all but the lensing B.
#
# A harmonic $L$ of the weights brings the sky's power from up to $L$ away into the band. The
# peak near $L = 25$ is the one that reaches down to the reionisation bump.
#
#
# ## Step 2: the matrix product
#
# White noise of RMS $\sigma(x)$ (Eq. 34) couples each pixel only to itself, which gives Eq. C2:
#
# $$\begin{aligned}
# \langle\tilde C\rangle_{\rm noise} &= \sum_x \Omega^2\sigma^2(x) \sum_a n_a\,|W_a(x)|^2, \\
# n_a &= \sum_\ell \frac{2\ell+1}{4\pi}\,f_\ell\,c_a^2 .
# \end{aligned}$$
#
# Stack the weights in a vector $w$. Then the whole mean is $\Omega\,w \cdot Hw$ (Eq. C9). We cannot
# store $H$ for a real map, but we can multiply by it: go to harmonics, apply $K$, come
# back, and add the noise. The transforms must be plain sums over pixels, with no
# iteration, or $H$ would not be symmetric. healpy's scalars have the opposite sign to its
# spin fields, which we undo.


# %%
def to_harmonics(field, spin, last):
    """The gradient and curl harmonics of a complex field on the observed pixels."""
    maps = np.zeros((2, 12 * nside**2))
    maps[:, pixels] = field.real, field.imag
    if spin == 0:
        return -hp.map2alm(maps, last, iter=0, pol=False)
    return np.array(hp.map2alm_spin(maps, spin, last))


def to_pixels(alm, spin):
    if spin == 0:
        real, imaginary = hp.alm2map(-alm, nside, pol=False)
    else:
        real, imaginary = hp.alm2map_spin(alm, nside, spin, top)
    return (real + 1j * imaginary)[pixels]


# %%
noise = np.outer(c**2 @ (modes * f), area * sigma**2)
kernel_at = K[..., hp.Alm.getlm(top)[0]]  # repeated for every M


def times_h(w):
    alm = np.array([to_harmonics(w[a], a, top) for a in range(3)])
    alm = np.einsum("pabi,bpi->api", kernel_at, alm, order="C")
    return np.array([to_pixels(alm[a], a) for a in range(3)]) + noise * w


# %% [markdown]
# ## Step 3: the solve
#
# Fix the sum of $W_0$ by $\Omega\,v \cdot w = 1$ (Eq. C1), where $v$ is 1 on $W_0$ and 0 on the
# counterterms. The minimum is $w \propto H^{-1}v$ (Eq. C10). Conjugate gradients find it from
# products alone, given a cheap guess at $H^{-1}$ to *precondition* the steps.


# %%
def dot(u, v):
    return np.sum(u.conj() * v).real


def conjugate_gradients(times, v, precondition):
    """Yield ever better solutions of times(w) = v, with their relative residuals."""
    w, residual, direction, previous = 0 * v, v, 0 * v, 1.0
    while dot(residual, residual) > 1e-10 * dot(v, v):
        guess = precondition(residual)
        size = dot(residual, guess)
        direction, previous = guess + size / previous * direction, size
        image = times(direction)
        length = size / dot(direction, image)
        w, residual = w + length * direction, residual - length * image
        yield w, np.sqrt(dot(residual, residual) / dot(v, v))


# %% [markdown]
# The paper's guess is the inverse of the diagonal of $H$ (Eqs. C11 and C12).
# The real and imaginary parts of
# a counterterm share its gradient and curl kernels equally.

# %%
own = np.einsum("paaL,L->a", K, (2 * L + 1) / (4 * np.pi)) * area / [1, 2, 2]
v = np.outer([1 + 0j, 0, 0], np.ones(pixels.size))

*_, (w, _) = conjugate_gradients(times_h, v, lambda r: r / (own[:, None] + noise))
w = w / (area * dot(v, w))
least = area * dot(w, times_h(w))

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(10, 2.9), sharey=True)
scaled = c[:, ell == 25] * w / np.percentile(w[0].real, 99)
show_map(axes[0], nside, pixels, scaled[0].real, label="")
for a in 1, 2:
    show_spin(axes[a], nside, pixels, scaled[a], spin=a, label="", marks=11)
for ax, name in zip(axes, ["$W_0$", "$c_1 W_1$", "$c_2 W_2$"], strict=True):
    ax.set_title(name)
    ax.label_outer()
show(
    "Maps of the three optimised weights on a disc with a hole. The scalar weight"
    " tapers towards the edge and the hole, and the counterterms are large where "
    "it slopes."
)

# %% [markdown]
# > The optimised weights. Nobody asked for a taper, or for arrows that point down its
# > slope. They appear because they lower the mean.
#
# ## Step 4: the pseudo-spectrum
#
# The estimator is three more transforms. We try it on healpy's skies.


# %%
def bandpower(w, p):
    """The pseudo-bandpower of the map p = Q + iU."""
    curls = [to_harmonics(w[a].conj() * p, 2 - a, lmax)[1] for a in range(3)]
    b = sum(hp.almxfl(curls[a], np.r_[0, 0, c[a]]) for a in range(3))
    return np.sum(f * (2 * ell + 1) * hp.alm2cl(b)[2:])


def draw(rng, ee, bb, sigma):
    degree, order = hp.Alm.getlm(lmax)
    unit = rng.normal(size=(2, 2 * degree.size)).view(complex) / np.sqrt(2)
    unit[:, order == 0] = np.sqrt(2) * unit[:, order == 0].real
    alm = unit * np.sqrt(np.pad([ee, bb], ((0, 0), (2, 0))))[:, degree]
    q, u = np.array(hp.alm2map_spin(alm, nside, 2, lmax))[:, pixels]
    return q + 1j * u + sigma * rng.normal(size=2 * pixels.size).view(complex)


# %%
rng, top_hat = np.random.default_rng(3), v / (area * pixels.size)
maps = [draw(rng, ee, bb, sigma) for _ in range(60)]

rows = []
for name, choice in ("top hat", top_hat), ("optimised", w):
    found = np.array([bandpower(choice, p) for p in maps])
    predicted, error = (
        area * dot(choice, times_h(choice)),
        found.std() / len(maps) ** 0.5,
    )
    assert abs(found.mean() - predicted) < 4 * error
    rows.append([name, predicted, format_measurement(found.mean(), error), found.std()])

# %% tags=["hide-input"]
table(rows, ["Weights", r"$\Omega\,w \cdot Hw$", "Mean of 60 maps", "Their scatter"])

# %% [markdown]
# That is the whole method, apart from the decoupling of bands in
# [notebook 01](01_chi_b_leakage.ipynb). E weights come from the same problem with EE and
# BB exchanged and no counterterms (Eqs. C13 to C17).
# The core shares none of this code, and stores the
# weights as five real rows. It agrees on the kernel, the weights, their mean bandpower
# and the bandpower of a map.

# %%
small = core.Survey(nside, pixels, sigma, beam)
theirs = core.signal_kernel(small.signal(theory), lo, hi)
assert np.allclose(K[0], theirs[np.ix_([0, 1, 3], [0, 1, 3])], rtol=1e-6, atol=1e-12)
assert np.allclose(K[1, 1:, 1:], theirs[2::2, 2::2], rtol=1e-6, atol=1e-12)

objective = core.Objective(small, small.signal(theory), lo, hi, exact=True)
b = core.minimize(objective, tolerance=1e-9)[0]
solved = np.array([b[0], b[1] + 1j * b[2], b[3] + 1j * b[4]])
assert np.all(abs(w - solved).max(axis=1) < 1e-3 * abs(solved).max(axis=1))
assert np.isclose(least, objective(b), rtol=1e-6)

patch, qu = small.patch(), np.array([maps[0].real, maps[0].imag])
alm = core.pseudo_multipoles(patch, b[0], b, qu, lmax)
pseudo_bb = patch.cross_spectra(alm, alm)[1, 1]
assert np.isclose(bandpower(solved, maps[0]), f @ pseudo_bb[2:])

# %% [markdown]
# ## From ordinary to pure, as the noise falls
#
# From here on we use the core, at nside 512. Here are the best weights at $\ell = 20$
# on a cap of radius 10°, beside the closed form for an $\ell^4$ spectrum (Eq. 33) and its
# derivatives. On a flat disc, $\eth W = -W'$ and $\eth\eth W = W'' - W'/r$.

# %%
cap, weights_at, counterterm_share = uniform_cap(), {}, {}
for depth in 100, 50, 20, 10, 5, 2:
    survey = uniform_cap(depth=depth)
    objective = core.Objective(survey, survey.signal(theory), 20, 21)
    b = core.minimize(objective, tolerance=1e-5)[0]
    weights_at[depth] = b[[0, 1, 3]] / np.percentile(b[0], 99)  # all real, by symmetry
    from_noise = objective.noise_factors * np.sum(b**2, axis=1)
    counterterm_share[depth] = 1 - from_noise[0] / from_noise.sum()

r, h = hp.pix2ang(cap.nside, cap.pixels)[0], 1e-5
below, at, above = (
    bessel_window(r + x, ell0=20, radius=np.radians(10), power=4) for x in (-h, 0, h)
)
slope, curvature = (above - below) / (2 * h), (above - 2 * at + below) / h**2
closed = np.array([at, -slope, curvature - slope / r]) / at.max()

# %% [markdown]
# In the report, drag the slider to lower the noise.

# %% tags=["hide-input", "slider"]
ring = np.unique(r, return_index=True)[1]
for depth, found in weights_at.items():
    fig, ax = plt.subplots(figsize=(6.4, 3))
    for a, name in enumerate(["$W_0$", "$c_1 W_1$", "$c_2 W_2$"]):
        factor = c[a, ell == 20]
        ax.plot(np.degrees(r[ring]), factor * found[a, ring], f"C{a}", lw=2, label=name)
        ax.plot(np.degrees(r[ring]), factor * closed[a, ring], f"C{a}:")
    ax.plot([], "k:", label="pure")
    ax.set(xlabel="distance from the centre [deg]", xlim=(0, 10), ylim=(-0.3, 1.6))
    ax.set(
        title=f"The best weights at {depth} µK-arcmin", ylabel="over the peak of $W_0$"
    )
    ax.legend(loc="upper left", ncols=4)
    show(
        f"The three best weights against radius at {depth} µK-arcmin, beside the pure "
        "closed form. They approach it as the noise falls."
    )

# %% [markdown]
# > As the noise falls, the solid curves leave the top hat and settle on the dotted
# > ones, which are exactly pure.

# %% tags=["hide-input"]
shown = {f"{x} µK-arcmin": weights_at[x] for x in (100, 20, 5)} | {
    "closed form": closed
}
fig, axes = plt.subplots(4, 3, figsize=(8, 10.5), sharex=True, sharey=True)
where, tops = (cap.nside, cap.pixels), abs(closed).max(axis=1)
for row, (name, found) in zip(axes, shown.items(), strict=True):
    show_map(row[0], *where, found[0], label=None, vmin=0, vmax=1)
    for a in 1, 2:
        style = {"label": None, "vmin": 0, "vmax": tops[a], "marks": 9}
        show_spin(row[a], *where, found[a] + 0j, spin=a, **style)
    for a, ax in enumerate(row):
        ax.set_title(f"$W_{a}$, {name}")
        ax.label_outer()
labels = ["$W_0$ over its peak", "$|W_1|$ [rad$^{-1}$]", "$|W_2|$ [rad$^{-2}$]"]
for ax, label in zip(axes[-1], labels, strict=True):
    fig.colorbar(ax.images[0], ax=ax, location="bottom", label=label)
fig.suptitle(r"Fig. 3: B-mode weights at $\ell = 20$")
show(
    "Maps of the three weights on the cap, at three noise levels and in closed "
    "form. At high noise the scalar weight is flat and the counterterms vanish. "
    "At low noise all three resemble the closed form."
)

# %% [markdown]
# > **Fig. 3.** Read downwards: $W_0$ grows a taper, and the counterterms switch on,
# > until all three resemble the closed form in the last row.


# %% tags=["hide-input"]
def gap(w, reference):
    """The RMS difference between two weights of equal sum, over the peak."""
    return np.std(w * reference.sum() / w.sum() - reference) / reference.max()


gaps = {x: (gap(y[0], 1 + 0 * r), gap(y[0], closed[0])) for x, y in weights_at.items()}
rows = [(depth, *gaps[depth], counterterm_share[depth]) for depth in gaps]
header = [
    "µK-arcmin",
    "Gap to a top hat",
    "Gap to the closed form",
    "Counterterms' share of the noise",
]
table(rows, header, digits=2)
claim("03.limits.uniform", gaps[100][0], digits=2)
claim("03.limits.counterterms", counterterm_share[100], digits=2)
claim("03.limits.analytic", gaps[5][1], digits=2)

# %% [markdown]
# When noise hides the leakage, tapering would only waste pixels: $W_0$ stays flat
# and the counterterms stay off. As the noise falls they switch on, and the weights
# approach the pure ones. One procedure covers both regimes. The closed form is for a
# smooth spectrum without pixels, so it lacks the ripples near the rim, where the weights
# adapt to the real EE, and the blip at the pole, where HEALPix's rings are least even.
#
# ## How near to optimal?
# No unbiased estimator beats the optimal one (Eq. 19), whose covariance is the inverse of
# the Fisher matrix,
# $F_{\alpha\alpha'} = \frac12 {\rm tr}(C^{-1} C^\alpha C^{-1} C^{\alpha'})$. As in notebook 02, $C$ is
# the covariance of the map and $C^\alpha$ that of band $\alpha$. A cap on the pole couples no two orders
# $m$, so $C$ falls into small blocks. That gives the bound exactly, and the covariance of
# our estimator too, as in [Smith (2006)](../docs/bibliography.md). The survey has 5.75 µK-arcmin noise and an 8′ beam.
#
# The functions of `steps` are the core's own, with their results kept on disk for the
# later notebooks. `exact_errors` is `core.Estimator` followed by `core.Cap.covariance`.

# %%
weights = steps.optimize_weights(cap, theory, BANDS)
estimator, covariance = steps.exact_errors(weights, theory)
bound = steps.cap_bound(cap, theory, BANDS)
errors = covariance.errors
assert weights.converged

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 2, figsize=(9, 6.6))
(for_ee, for_bb), (close_up, ratios) = axes
on_ee = {r"pseudo-$C_\ell$": errors.ee, "optimal": bound.ee}
on_bb = {"counterterms": errors.bb, "optimal": bound.bb}
show_bandpowers(for_ee, estimator, theory, "ee", on_ee)
show_bandpowers(for_bb, estimator, theory, "bb", on_bb)
show_bandpowers(close_up, estimator, theory, "bb", on_bb, lmax=190)
for_ee.set_title("EE")
for_bb.set_title("BB")
close_up.set(title="BB, the lowest bands", ylim=(-0.002, 0.017))
ratios.semilogx(BANDS.ell, bound.bb / errors.bb, "ko-", ms=3, label="BB")
ratios.semilogx(BANDS.ell, bound.ee / errors.ee, "C2s--", ms=3, label="EE")
ratios.set(title="Efficiency", xlabel=r"$\ell$", ylabel="optimal over achieved error")
ratios.legend()
fig.suptitle("Fig. 4: bandpower errors on the uniform cap")
show(
    "EE and BB bandpowers of the cap, with achieved and optimal error bars, and a close "
    "view of the lowest BB bands. The ratio of the bars is lowest in the first bands "
    "and close to 1 at high multipoles."
)

# %% [markdown]
# > **Fig. 4.** The two sets of bars differ mainly in the lowest bands. Even there,
# > tensors with $T/S = 0.05$ would stand several error bars above lensing. The
# > *efficiency* is the optimal error over the achieved one.

# %% [markdown]
# The points are the estimator's means, and that of the first BB band is a little below
# zero, although no spectrum is. Decoupling takes $D_\ell^{BB}$ to be flat within each
# band, but lensing rises as $\ell^2$. So the band 30–70 has less power at its lower end
# than we assume, and we subtract too much of it from its neighbour below. E plays no
# part. The offset is a small share of the error bar, and forecasts allow for it through
# the bandpower windows.

# %%
e_alone, b_alone = (
    core.Theory(theory.ee, 0 * theory.bb),
    core.Theory(0 * theory.ee, theory.bb),
)
for name, sky in ("E", e_alone), ("lensing B", b_alone):
    share = estimator.expected(sky).bb[0] / errors.bb[0]
    print(f"Mean of the first BB band from {name}: {share:.2f} error bars")

# %% tags=["hide-input"]
efficiency = bound.bb / errors.bb
names = [f"{lo}–{hi}" for lo, hi in BANDS]
rows = zip(names, errors.bb, bound.bb, efficiency, bound.ee / errors.ee, strict=True)
header = ["Band", "BB error [µK²]", "Optimal [µK²]", "BB efficiency", "EE efficiency"]
table(list(rows)[:6], header, digits=2)

note = (
    "Starting from ℓ = 30 instead brings ours closer, but leaves it below the paper's."
)
for band in range(3):
    claim(
        f"03.efficiency.band{band + 1}",
        efficiency[band],
        note=note,
        cause="unexplained",
    )
claim("03.efficiency.high", efficiency[BANDS.ell > 300].min(), digits=2)

# %% [markdown]
# **Our three lowest bands are less efficient than the paper's, and we cannot say why.** The
# paper names band edges at 30, 70, 190 and 230, but does not say whether a band lies below 30.
# We have one, 10–30, here and in Table I. So we also try the other readings. Whatever lies below
# the lowest band is fitted as a *guard band*, and then dropped. These long waves need no fine
# pixels, as the first row shows.


# %%
def efficiencies(survey, sky, bands):
    """The optimal over the achieved errors, of EE and of BB."""
    achieved = steps.exact_errors(steps.optimize_weights(survey, sky, bands), sky)[1]
    best = steps.cap_bound(survey, sky, bands)
    return best.ee / achieved.errors.ee, best.bb / achieved.errors.bb


coarse, rows = uniform_cap(nside=256), []
for name, below in {
    "10–30": [10],
    "2–30": [2],
    "30–70, with one guard band below": [],
}.items():
    bands = core.Bands([*below, 30, 70, 110, 150, 190])
    rows.append([name, *efficiencies(coarse, theory, bands)[1][:3]])

# %% tags=["hide-input"]
paper = ["the paper's", *(published(f"03.efficiency.band{x}") for x in (1, 2, 3))]
header = ["BB efficiency, if the lowest band is", "Band 1", "Band 2", "Band 3"]
table([*rows, paper], header, digits=2)

# %% [markdown]
# No reading reaches the paper's figures, though the last comes within 7 points of each.
#
# EE does far worse than BB in the band 10–30. There EE lies in a trough, hundreds of times
# below the reionisation bump, and the patch is too small to keep the two apart with any
# weight. The optimal estimator can filter the bump's few modes out. On a sky without the
# bump, the efficiency doubles. The band 30–70 loses less, to the steep rise of EE above it.

# %%
skies = {
    "as it is": theory.ee,
    "without the bump": np.r_[np.full(12, theory.ee[20]), theory.ee[12:]],
    "without the rise": np.r_[theory.ee[:30], np.full(theory.lmax - 29, theory.ee[20])],
}
coarse, bands = uniform_cap(nside=64), core.Bands(BANDS.edges[:5])
rows = [
    [name, *efficiencies(coarse, core.Theory(spectrum, theory.bb), bands)[0][:2]]
    for name, spectrum in skies.items()
]

# %% tags=["hide-input"]
table(rows, ["EE efficiency at nside 64, with EE", "10–30", "30–70"], digits=2)

# %% [markdown]
# ## How many steps?
#
# $H$ is large for weights that let E through, and as small as the noise for pure ones.
# The deeper the survey, the wider that range, and the diagonal knows nothing of it. The
# paper needs a few steps at 20 µK-arcmin and around 100 at 5.75, and at 1 its search does
# not converge. It gives no stopping rule, so we take the usual one, which our loop above
# has: a residual of $10^{-5}$. We use the paper's objective and preconditioner, on the
# survey of [the next notebook](04_realistic_survey.ipynb), in the band 30–70.


# %%
def history(survey, preconditioner, most):
    """The residual and the mean pseudo-bandpower, after each step."""
    objective = core.Objective(survey, survey.signal(theory), 30, 70)
    v = np.outer([1, 0, 0, 0, 0], np.ones(survey.pixels.size))
    search = conjugate_gradients(objective.apply, v, preconditioner(objective))
    taken = progress(islice(search, most), most, "steps")
    return np.transpose(
        [(left, 1 / (survey.pixel_area * dot(v, w))) for w, left in taken]
    )


runs = {x: history(stand_in(depth=x), core.diagonal, 160) for x in (20, 5.75, 1)}
on_cap = history(uniform_cap(depth=1), core.diagonal, 1000)
faster = history(stand_in(), core.two_level, 25)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5))
for (depth, (residual, mean)), line in zip(runs.items(), [":", "-", "--"], strict=True):
    step = np.arange(1, residual.size + 1)
    left.semilogy(step, residual, line, label=f"{depth} µK-arcmin")
    right.semilogy(step, mean / mean[-1] - 1, line)
excess = faster[1] / runs[5.75][1][-1] - 1
right.semilogy(
    1 + np.arange(excess.size), excess, "k-.", label="5.75 µK-arcmin, two-level"
)
left.set(xlabel="step", ylabel="relative residual", ylim=(1e-5, 3))
right.set(xlabel="step", ylabel="excess of the bandpower over its least")
right.set(xlim=(0, 80), ylim=(3e-3, 30))
left.legend()
right.legend()
show(
    "The residual and the excess bandpower against the solver's step. Deeper "
    "surveys converge more slowly, and the two-level preconditioner is faster "
    "than the diagonal one."
)

# %% [markdown]
# > The deeper the survey, the slower the solve. The bandpower (right) is near its least
# > long before the residual (left) is small. The two-level preconditioner is the core's
# > own, and is described below.

# %% tags=["hide-input"]
near = {x: np.argmax(mean < 1.01 * mean[-1]) + 1 for x, (_, mean) in runs.items()}
note = f"After {near[20]} steps the bandpower is within 1% of its least."
claim(
    "03.steps.shallow", float(runs[20][0].size), note=note, cause="unstated", digits=1
)
note = f"At step 100 the residual is {runs[5.75][0][99]:.0e}."
claim("03.steps.fiducial", float(runs[5.75][0].size), note=note, digits=2)

rate, start = np.polyfit(np.arange(60, 160), np.log10(runs[1][0][60:]), 1)
note = (
    f"Extrapolated from 160 steps, when the residual is still {runs[1][0][-1]:.0e}. On the "
    f"cap we let it finish, in {round(on_cap[0].size, -2)} steps. So it does converge, "
    "though a limit of a few hundred steps would say not."
)
claim("03.steps.deep", (-5 - start) / rate, note=note, cause="unstated", digits=1)
assert excess[-1] < 0.01
print(
    f"Steps to within 1% of the least bandpower at 5.75 µK-arcmin: {near[5.75]} with the"
)
print(f"diagonal, and {np.argmax(excess < 0.01) + 1} with the two-level preconditioner")

# %% [markdown]
# ## What the core does differently
#
# **It stops sooner.** The error bars depend on the bandpower, which is within 1% of its
# least long before the residual is small. So `optimize_weights` stops when the bandpower
# has ceased to fall.
# **It has a two-level preconditioner.** The slowest directions are smooth pure fields. So to
# the diagonal it adds the inverse of $K(L)$ at low $L$. At the paper's depth that saves about
# a third of the steps.
# [Notebook 07](07_beyond_the_paper.ipynb) shows what the toolkit adds for very deep maps.

# %% [markdown]
# ## Exercises
#
# **1.** Solve the small survey with $W_0$ alone, by giving the counterterms no steps.
# By what factor does the least mean bandpower rise?

# %% tags=["answer"]
only_w0 = np.array([[1], [0], [0]])
*_, (plain, _) = conjugate_gradients(
    lambda w: only_w0 * times_h(w), v, lambda r: r / (own[:, None] + noise)
)
print(f"{1 / (area * dot(v, plain)) / least:.1f} times")

# %% [markdown] tags=["answer"]
# About four times. No shape of $W_0$ alone can keep E out of so low a band.

# %% [markdown]
# **2.** Give the small survey a sky with E alone. How much leaks through the top hat,
# through the optimised weights, and through those with $W_1$ reversed?

# %% tags=["answer"]
p = draw(rng, ee, 0 * bb, 0)
trials = {"top hat": top_hat, "optimised": w, "W1 reversed": w * [[1], [-1], [1]]}
for name, choice in trials.items():
    print(f"{name}: {bandpower(choice, p):.2g}")

# %% [markdown] tags=["answer"]
# The optimised weights let through under 1% of what the top hat does. With $W_1$
# reversed, that counterterm adds to the leak, and the result is worse than no weight at
# all.
