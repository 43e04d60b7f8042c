# %% [markdown]
# # 02. Which weight is best?
#
# A pseudo-$C_\ell$ estimator multiplies the map by a weight $W$. Every weight gives
# unbiased bandpowers, but some give much smaller errors. Can we compute a good one
# instead of guessing? This notebook derives the paper's central result, a linear equation
# for $W$, tests it with dense matrices, and solves it exactly on a disc. It covers
# sections V and VI and Appendix B, with Fig. 2.

# %% tags=["hide-input"]
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, linalg, optimize, signal, sparse, special

from purecl_nb import core
from purecl_nb.paper import surveys
from purecl_nb.paper.analytic import bessel_window
from purecl_nb.paper.claims import claim, table
from purecl_nb.paper.plots import show, show_map, use_style

use_style()


def gap(w, reference):
    """The largest difference between two weights of equal sum, over the peak."""
    return np.max(abs(w * reference.sum() / w.sum() - reference)) / reference.max()


# %% [markdown]
# ## A patch small enough for matrices
#
# [The last notebook](01_chi_b_leakage.ipynb) showed that measuring B means measuring a
# scalar, $\chi_B$. So we start with a scalar map $d$, on a flat disc of radius 1 whose
# noise grows from left to right. Two matrices describe the problem:
#
# - $C$ is the covariance of the pixels, signal plus noise.
# - $C^\alpha$ is the covariance that the band we want would give alone, scaled to 1 on
#   the diagonal. For a narrow band at $\ell_0$ it is $J_0(\ell_0 r_{ij})$.
#
# The signal has $C_\ell \propto e^{-\ell^2/2\ell_0^2}$, so its correlation function is
# Gaussian too.


# %%
def grid(side):
    """Return the positions x + iy on a square, which lie in the disc, and the spacing."""
    axis = (np.arange(side) + 0.5) * 2 / side - 1
    z = axis + 1j * axis[:, None]
    return z, abs(z) < 1, 2 / side


def correlation(r, ell0):
    """The correlation function of a signal with C_l = 1 at l = ell0."""
    return ell0**2 / (2 * np.pi) * np.exp((1 - (ell0 * r) ** 2) / 2)


def noise_power(z):
    """Each pixel's noise variance times its area."""
    return np.exp(2 * z.real)


# %%
z, inside, spacing = grid(14)
ell0, distance = 6.0, abs(z[inside] - z[inside][:, None])
noise = noise_power(z[inside])


def covariance(signal_power):
    return signal_power * correlation(distance, ell0) + np.diag(noise) / spacing**2


c, c_band = covariance(1.0), special.j0(ell0 * distance)
print(f"{len(c)} pixels")

# %% [markdown]
# ## The ansatz
#
# Up to a factor and an offset, the pseudo-$C_\ell$ estimator and the optimal one are
# (Eqs. 18 and 19)
#
# $$\tilde C = (Wd)^T\,C^\alpha\,(Wd), \qquad \mathcal O = (C^{-1}d)^T\,C^\alpha\,(C^{-1}d).$$
#
# They differ only in the filter. The optimal one needs the inverse of a huge matrix,
# while the weight acts on one pixel at a time. So we ask which weight imitates $C^{-1}$
# best, *as seen by the band*. Let $\Phi$ be a random map with covariance $C^\alpha$. The
# two estimators are the means over $\Phi$ of $(\Phi\cdot Wd)^2$ and of
# $(\Phi\cdot C^{-1}d)^2$ (Eq. 20), so it is natural to minimise Eq. 21,
#
# $$\Big\langle\big(\textstyle\sum_i W_i\,\Phi_i d_i - \Phi\cdot C^{-1}d\big)^2\Big\rangle_{\Phi,\,d}\,.$$
#
# This is a least-squares fit, with the products $\Phi_i d_i$ as regressors. Since $\Phi$
# and $d$ are independent, the regressors' covariance is $C^\alpha_{ij}C_{ij}$, and the
# covariance of each with the target is $C^\alpha_{ii} = 1$. The inverse of $C$ has dropped
# out. With $*$ for the product element by element (Eq. 16), the normal equations
# (Eq. 22) give the paper's main result, Eq. 17:
#
# $$\boxed{\,W = [C^\alpha * C]^{-1}\,\mathbf 1\,}$$
#
# It is an *ansatz* because this measure of closeness is a choice. We can check the
# algebra by doing the fit on random draws.


# %%
def ansatz(c):
    return np.linalg.solve(c_band * c, np.ones(len(c)))


rng = np.random.default_rng(2)
d, phi = (
    rng.multivariate_normal(0 * noise, matrix, 20_000, method="cholesky")
    for matrix in (c, c_band + 1e-9 * np.eye(len(c)))
)
regressors, target = phi * d, np.sum(phi * np.linalg.solve(c, d.T).T, axis=1)

inverse = np.linalg.inv(regressors.T @ regressors)
fitted = inverse @ (target @ regressors)
scatter = (regressors * (target - regressors @ fitted)[:, None]) @ inverse
errors = np.linalg.norm(scatter, axis=0)  # valid for residuals of unequal variance
pulls = (fitted - ansatz(c)) / errors

# %% tags=["hide-input"]
claim("02.closest", np.sqrt(np.mean(pulls**2)), (2 * len(c)) ** -0.5, digits=2)

# %% [markdown]
# ## The same weight makes the bandpower least
#
# The mean of the pseudo-bandpower is quadratic in the weight, with the same matrix (Eq. 23):
#
# $$\langle\tilde C\rangle = \sum_{ij} W_i\,C^\alpha_{ij}C_{ij}\,W_j .$$
#
# Minimise it at fixed $\sum_i W_i$ (Eq. 24). The gradient must then be parallel to
# $\mathbf 1$ (Eq. 25), which is the ansatz again. This *variational principle* says
# what the weight does. Fixing the sum roughly fixes the response to the band, so what
# is minimised is everything else: the noise, and the power aliased from other scales.
# It is also the version that a computer can solve for a real survey. Here we hand it to
# a general-purpose minimiser.


# %%
def mean_bandpower(w):
    """Its value and gradient, for the weight w scaled to a mean of 1."""
    pull = np.sum(c_band * (c * w), axis=1) / w.mean() ** 2
    return w @ pull, 2 * (pull - (w @ pull) / w.sum())


start = np.ones(len(c))
least = optimize.minimize(mean_bandpower, start, jac=True, method="L-BFGS-B", tol=1e-15)

# %% tags=["hide-input"]
claim("02.exact.variational", gap(least.x, ansatz(c)), decimals=4)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7))
best, picture = ansatz(c), np.full(z.shape, np.nan)
picture[inside] = best / best.mean()
image = left.imshow(picture, extent=(-1, 1, -1, 1), origin="lower")
fig.colorbar(image, label="$W$ over its mean")
left.set(title="The ansatz", xlabel="$x$ [radii]", ylabel="$y$ [radii]")
row = abs(z[inside].imag - spacing / 2) < spacing / 4
x = z[inside].real[row]
right.plot(x, picture[inside][row], label="ansatz")
right.errorbar(
    x,
    *np.array([fitted, errors])[:, row] / best.mean(),
    fmt=".",
    label="fit to $C^{-1}$",
)
right.plot(x, least.x[row] / least.x.mean(), "s", mfc="none", label="least bandpower")
right.set(
    title="The middle row, three ways", xlabel="$x$ [radii]", ylabel="$W$ over its mean"
)
right.legend()
show(
    "Left: the best weight on a small disc falls towards the noisy side, and has "
    "a spike on the quiet rim. Right: three ways of finding it agree along the "
    "middle row."
)

# %% [markdown]
# > The ansatz, the fit to $C^{-1}$ and the least bandpower give one weight. It falls
# > towards the noisy side, on the right, and has a spike on the quiet rim.
#
# The spike is no error. The signal here is smooth over a few pixels, so a rim pixel also tells us
# about the unseen sky next to it, and takes over that sky's weight. The dip behind it
# turns the pair into an extrapolation outwards. On the noisy side no pixel is worth
# extrapolating. This needs a spectrum that falls at small scales: a rising one gets a
# taper instead, as we will see.
#
# ## First limit: inverse-noise weighting
#
# If uncorrelated noise dominates, $C$ is diagonal. Then $C^\alpha * C = C$, so
# $W_i = 1/\sigma_i^2$. That weight *is* $C^{-1}$, and the estimator is exactly optimal.
# With matrices we can also see what happens away from the limit. An estimator $d^TQd$
# has the error $\sqrt{2\operatorname{tr}(QC)^2}\,/\operatorname{tr}(QC^\alpha)$.


# %%
def efficiency(w, c):
    """The optimal estimator's error over the error with the weight w."""
    filters = np.linalg.inv(c), np.diag(w)
    forms = [f @ c_band @ f for f in filters]
    best, ours = (np.trace(q @ c @ q @ c) ** 0.5 / np.sum(q * c_band) for q in forms)
    return best / ours


rows = []
for power in (1e-3, 0.1, 1, 10):
    total = covariance(power)
    rules = np.ones(len(c)), 1 / noise, 1 / (noise + power), ansatz(total)
    rows.append([power, *(efficiency(w, total) for w in rules)])

# %% tags=["hide-input"]
table(
    rows,
    [
        "Efficiency, at signal over central noise",
        "uniform",
        "inverse noise",
        "FKP",
        "ansatz",
    ],
)

faint = covariance(1e-3)
claim("02.noisy.weights", gap(ansatz(faint), 1 / noise), digits=2)
claim("02.noisy.efficiency", efficiency(ansatz(faint), faint))

# %% [markdown]
# ## Second limit: FKP
#
# The table includes the weight of [Feldman, Kaiser & Peacock (1994)](../docs/bibliography.md),
# FKP for short, which is the standard for
# galaxy surveys: $W_i = 1/(\sigma_i^2 + C_{\ell_0}/\Omega)$, for pixels of area $\Omega$ (Eq. B1).
# To see where it comes from, write one row of the ansatz (Eq. B3):
#
# $$\sigma_i^2\,W_i + \sum_j \xi(r_{ij})\,J_0(\ell_0 r_{ij})\,W_j = 1 .$$
#
# The sum reaches out a few wavelengths. If neither the noise nor the edge changes $W$
# over that distance, $W_i$ comes out of the sum, and what remains is the Hankel transform
# of $\xi$, which is $C_{\ell_0}/\Omega$. That gives FKP. Eq. B9 bounds the error by
# terms of order $1/\ell_0R$, with $R$ the size of the patch or of the noise's features.
# We put the FKP weight into the left-hand side on a fine grid, and see how far it is
# from 1.

# %%
fine, within, pitch = grid(201)
fkp = within / (noise_power(fine) + 1)


def residual(ell0):
    kernel = correlation(abs(fine), ell0) * special.j0(ell0 * abs(fine)) * pitch**2
    return noise_power(fine) * fkp + signal.fftconvolve(fkp, kernel, "same") - 1


multipoles = np.array([10, 20, 40, 80])
misses = [abs(residual(ell0)) for ell0 in multipoles]
whole = [miss[within].mean() for miss in misses]
middle = [miss[abs(fine) < 0.5].mean() for miss in misses]

# %% tags=["hide-input"]
table(
    zip(multipoles, whole, middle, strict=True),
    header=[r"$\ell_0R$", "Mean residual, whole disc", "inner half of the radius"],
    digits=2,
)
claim("02.fkp", np.polyfit(np.log(multipoles), np.log(whole), 1)[0], digits=2)

# %% [markdown]
# The residual falls as $1/\ell_0R$, and nearly all of it comes from a strip along the
# edge. Inside, it falls as the square, since the noise's gradient averages away over the
# directions of the band's waves. FKP is the ansatz for short waves, far from any edge.
#
# ## Third limit: a blue spectrum makes its own taper
#
# For $C_\ell \propto \ell^\lambda$ the covariance is the operator $(-\nabla^2)^{\lambda/2}$.
# A weight with too rough an edge would give an infinite $\langle\tilde C\rangle$ (Eq. 26), so the
# minimum must be smooth there: $W$ and its first $\lambda/2 - 1$ derivatives vanish, and
# $W$ rises as the distance to the power $\lambda/2$.
#
# Nothing has to impose that. We take the covariance of a row of pixels in an endless
# line, where a narrow band has $C^\alpha = \cos\ell_0 x$, and apply the ansatz.

# %%
lag = np.arange(200)
strip, depth = {}, {}
for power in (0, 2, 4, 6):
    half = power // 2
    differences = (-1.0) ** lag * special.comb(power, half + lag)  # of order `power`
    matrix = linalg.toeplitz(differences * np.cos(3 * lag / lag.size))
    strip[power] = np.linalg.solve(matrix, np.ones(lag.size))
    depth[power] = lag + (half + 1) / 2  # from the middle of the missing neighbours

# %% tags=["hide-input"]
for power in (2, 4, 6):  # the power of the distance with which the weight rises
    rise = np.polyfit(np.log(depth[power][3:7]), np.log(strip[power][3:7]), 1)[0]
    claim(f"02.derivatives.power{power}", rise - 1, decimals=1)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
for (power, w), line in zip(strip.items(), [":", "-", "--", "-."], strict=True):
    left.plot(depth[power], w / w.max(), line, label=rf"$\lambda = {power}$")
    right.loglog(depth[power][:100], w[:100] / w.max(), line)
for ax, title in (left, "The ansatz on a strip"), (right, "Near the edge"):
    ax.set(
        title=title,
        xlabel="distance from the edge [pixels]",
        ylabel="$W$ over its peak",
    )
left.legend()
show(
    "The best weight across a strip, for four slopes of the spectrum. It is flat "
    "for white noise, and rises from the edge more gradually the bluer the "
    "spectrum is."
)

# %% [markdown]
# > The bluer the spectrum, the more gently the weight rises from the edge. On the right,
# > the slopes are the powers $\lambda/2$.
#
# White noise gets no taper. The noise of $\chi_B$, with $\lambda = 4$, gets a weight that
# vanishes with its slope: the condition that we found by hand in the last notebook.
#
# ## Exact solutions on a disc
#
# A product in position space is a convolution in Fourier space. So with even noise,
# $C^\alpha * C$ multiplies a wave $\mathbf k$ in the weight by the mean of
# $C_{|\mathbf k + \boldsymbol\ell_0|}$ over the directions of $\boldsymbol\ell_0$. With
# $|\mathbf k + \boldsymbol\ell_0|^2 = k^2 + \ell_0^2 + 2k\ell_0\cos\varphi$ and
# $k^2 = -\nabla^2$, the ansatz becomes a differential equation. (The paper gets there in
# position space, by Eqs. 27 and 28.) With $W$ scaled to 1 far from the edge, Eqs. 30 and 32 are
#
# $$\begin{aligned}
# \lambda = 2:&\quad (\ell_0^2 - \nabla^2)\,W = \ell_0^2, \\
# \lambda = 4:&\quad (\ell_0^4 - 4\ell_0^2\nabla^2 + \nabla^4)\,W = \ell_0^4 .
# \end{aligned}$$
#
# The round solution of $\nabla^2 f = \kappa^2 f$ that is finite at the centre is the
# Bessel function $I_0(\kappa r)$. For $\lambda = 2$ we need $\kappa = \ell_0$, and
# $W(R) = 0$ fixes the amplitude (Eq. 31):
#
# $$W = 1 - \frac{I_0(\ell_0r)}{I_0(\ell_0R)} .$$
#
# For $\lambda = 4$ there are two roots, $\ell_\pm^2 = (2\pm\sqrt3)\,\ell_0^2$, and two
# conditions, $W(R) = W'(R) = 0$, which give Eq. 33:
#
# $$\begin{aligned}
# W &= 1 - F(r)/F(R), \\
# F(r) &= \ell_+I_1(\ell_+R)\,I_0(\ell_-r) - \ell_-I_1(\ell_-R)\,I_0(\ell_+r).
# \end{aligned}$$
#
# We check both against a boundary-value solver that knows nothing of Bessel functions.
# It works in $x = \ell_0r$, with $W$, $\nabla^2W$ and their slopes as unknowns.


# %%
def solve_equation(power, size):
    """Return the weight as a function of l0 r, on a disc with l0 R = size."""

    def slopes(x, y):
        if power == 2:
            return np.array([y[1], y[0] - 1])
        return np.array([y[1], y[2], y[3], 4 * y[2] - y[0] + 1])

    def conditions(centre, edge):
        return np.concatenate([centre[1::2], edge[: power // 2]])

    mesh = size * np.sin(np.linspace(0, np.pi / 2, 200))
    polar = np.diag([0, -1, 0, -1][:power])  # the terms -f'/x of the Laplacian
    guess = np.zeros((power, mesh.size))
    found = integrate.solve_bvp(
        slopes, conditions, mesh, guess, S=polar, tol=1e-6, max_nodes=10**4
    )
    assert found.success
    return found.x, found.y[0]


worst = {2: 0.0, 4: 0.0}
for power in worst:
    for size in (1, 10, 100, 1000):
        x, numerical = solve_equation(power, size)
        exact = bessel_window(x / size, ell0=size, radius=1, power=power)
        worst[power] = max(worst[power], np.max(abs(numerical - exact)) / exact.max())

# %% tags=["hide-input"]
for power in worst:
    claim(f"02.exact.bessel{power}", worst[power], decimals=4)

# %% [markdown]
# The largest disc needs care. $I_0(x)$ grows as $e^x$, so Eq. 33 as written
# overflows once $\ell_0R$ passes about 290, which is $\ell_0 \approx 1700$ on a 10° cap.
# `bessel_window` divides the exponentials out first.


# %%
def as_written(x, size):
    plus, minus = np.sqrt(2 + np.sqrt(3)), np.sqrt(2 - np.sqrt(3))
    both = np.array([x, size])
    with np.errstate(all="ignore"):
        f = plus * special.i1(plus * size) * special.i0(minus * both)
        f -= minus * special.i1(minus * size) * special.i0(plus * both)
        return 1 - f[0] / f[1]


# %% tags=["hide-input"]
table(
    [
        [
            size,
            as_written(size - 2, size),
            bessel_window(size - 2, ell0=1, radius=size, power=4),
        ]
        for size in (10, 100, 300, 100_000)
    ],
    header=[r"$\ell_0R$", r"$W(R - 2/\ell_0)$ as written", "`bessel_window`"],
)

# %% [markdown]
# That tests the solutions but not the equations. For those we go back to the ansatz, on a
# disc of pixels: raise the grid's Laplacian to a power, keep the observed rows and
# columns, and multiply each entry by $J_0$. No boundary condition is supplied.

# %%
square, _, pitch = grid(130)
size, edge = 5.0, 60 * pitch  # l0 R, and a radius that leaves a margin on the grid
kept = np.flatnonzero(abs(square) < edge)
points = square.ravel()[kept] / edge
laplacian = sparse.linalg.LaplacianNd(square.shape, dtype=float).tosparse().tocsr()

on_pixels = {}
for power, operator in (2, -laplacian), (4, laplacian @ laplacian):
    matrix = operator[kept][:, kept].tocoo()
    matrix.data *= special.j0(size * abs(points[matrix.row] - points[matrix.col]))
    w = sparse.linalg.spsolve(matrix.tocsc(), np.ones(kept.size))
    exact = bessel_window(abs(points), ell0=size, radius=1, power=power)
    on_pixels[power] = gap(w, exact)

# %% tags=["hide-input"]
for power in on_pixels:
    claim(f"02.lattice.power{power}", on_pixels[power], digits=2)

# %% [markdown]
# ## Fig. 2: the best weights on a 10° cap

# %%
radius = np.radians(surveys.CAP_RADIUS)
r, multipoles = np.linspace(0, radius, 2001), (20, 50, 100, 300)
curves = {
    power: [bessel_window(r, ell0=x, radius=radius, power=power) for x in multipoles]
    for power in (2, 4)
}

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
for ax, power in zip(axes, curves, strict=True):
    for at, w, line in zip(
        multipoles, curves[power], ["-", "--", "-.", ":"], strict=True
    ):
        ax.plot(np.degrees(r), w / w[0], line, label=rf"$\ell_0 = {at}$")
    ax.set(title=rf"$C_\ell \propto \ell^{power}$", xlabel="$r$ [deg]", xlim=(0, 10))
axes[0].set_ylabel("$W(r)/W(0)$")
axes[0].legend()
fig.suptitle("Fig. 2: optimal weights for power-law spectra")
show(
    "The best weight against radius, at four multipoles and for two spectra. Each"
    " falls to zero at the edge, over a length that shrinks as the multipole "
    "grows."
)

# %% [markdown]
# > **Fig. 2.** The weights of Eqs. 31 and 33. Each falls to zero over a length that
# > shrinks as $\ell_0$ grows. For the $\ell^4$ spectrum the slope vanishes at the edge
# > too.

# %%
# The taper's length: how far inside the edge the weight reaches half its height.
length = {
    power: np.array([np.degrees(radius - r[w > w[0] / 2].max()) for w in curves[power]])
    for power in curves
}

# %% tags=["hide-input"]
table(
    zip(multipoles, length[2], length[4], strict=True),
    header=[r"$\ell_0$", r"Taper for $\ell^2$ [deg]", r"for $\ell^4$ [deg]"],
    digits=2,
)
claim(
    "02.taper.shrinks", max(np.max(x[1:] / x[:-1]) for x in length.values()), digits=2
)
claim("02.taper.longer", np.min(length[4] / length[2]), digits=2)

# %% [markdown]
# The taper follows the wavelength being measured. At low $\ell_0$ it takes up the whole
# cap, and at high $\ell_0$ only a thin rim. No single weight can serve every band.
#
# ## Polarisation, and the core's solver
#
# For polarisation each pair of pixels has a $2\times2$ block of covariances, and the same
# derivation sums $C^\alpha * C$ over the block. That sum does not depend on the axes, so
# we measure $Q$ and $U$ along the line that joins the pair, where the block is diagonal,
# with entries $(\xi_+ \pm \xi_-)/2$. If the band has the correlation functions
# $\zeta_\pm$, then
#
# $$[C^\alpha * C]_{ij} = \tfrac12\,(\xi_+\zeta_+ + \xi_-\zeta_-) + \sigma_i^2\,\zeta_+\,\delta_{ij}.$$
#
# We build this for a small curved patch, with a hole and uneven noise. Wigner's functions
# come from Jacobi polynomials, so that no code is shared with `purecl_nb.core`.

# %%
nside, lo, hi = 32, 20, 30
disc = hp.query_disc(nside, (1, 0, 0), np.radians(16))
hole = hp.query_disc(nside, hp.ang2vec(5, 4, lonlat=True), np.radians(3))
pixels = np.setdiff1d(disc, hole)
vectors = np.array(hp.pix2vec(nside, pixels))
transfer = core.gaussian_beam(150.0, 95) * core.pixel_window(nside, 95)
survey = core.Survey(nside, pixels, 0.2 * np.exp(2 * vectors[2]), transfer)
cosines = np.clip(vectors.T @ vectors, -1, 1)

ell = np.arange(2, survey.lmax + 1)
x, pair = np.unique(cosines.round(13), return_inverse=True)
d_plus = ((1 + x) / 2) ** 2 * special.eval_jacobi(ell[:, None] - 2, 0, 4, x)
d_minus = ((1 - x) / 2) ** 2 * special.eval_jacobi(ell[:, None] - 2, 4, 0, x)


def correlations(ee, bb):
    """Return xi+ and xi- for every pair of pixels, given spectra from l = 2."""
    modes = (2 * ell + 1) / (4 * np.pi)
    both = np.array([modes * (ee + bb) @ d_plus, modes * (ee - bb) @ d_minus])
    return both[:, pair.reshape(cosines.shape)]


# %% [markdown]
# The core never builds the matrix. It applies it with harmonic transforms, and finds the
# minimum by conjugate gradients. For an E band and for a B band, the two should agree on
# the weight and on the least $\langle\tilde C\rangle$.

# %%
spectra = survey.signal(surveys.WMAP3)
xi = correlations(*spectra[:, 2:])
band = np.where((lo <= ell) & (ell < hi), ell * (ell + 1) / (2 * np.pi), 0)

dense, gaps, rows = {}, [], []
for name, order in ("E", [1, 0]), ("B", [0, 1]):  # the core measures the second
    zeta = correlations(*np.array([0 * band, band])[order])
    matrix = np.sum(xi * zeta, axis=0) / 2 + np.diag(survey.noise**2) * zeta[0]
    dense[name] = np.linalg.solve(matrix, np.ones(pixels.size))

    objective = core.Objective(
        survey, spectra[order], lo, hi, counterterms=False, exact=True
    )
    solved, _ = core.minimize(objective, tolerance=1e-12)
    gaps.append(gap(solved[0], dense[name]))
    rows.append([name, 1 / dense[name].sum(), objective(solved)])

# %% tags=["hide-input"]
table(
    rows,
    [r"Least $\langle\tilde C\rangle$ [µK$^2$/sr$^2$]", "dense", "solver"],
    digits=5,
)
claim("02.exact.solver", max(gaps), decimals=4)

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.4))
for ax, (name, w) in zip(axes, dense.items(), strict=True):
    show_map(ax, nside, pixels, w / w.mean(), label="$W$ over its mean")
    ax.set_title(rf"Best weight for {name}, ${lo} \leq \ell < {hi}$")
show(
    "Maps of the best E and B weights on a patch with a hole. Both are larger in "
    "the quiet south, with bright pixels along the rims."
)

# %% [markdown]
# > Both weights favour the quieter south, and have bright pixels along the rims.
#
# The bright pixels round the hole and along the
# southern rim are the spike of the first figure again: the wide beam makes the sky smooth,
# so they stand in for their missing neighbours. The rim is a staircase, so pixels that
# jut out have more to replace, and the weight alternates along it. Neither weight has
# counterterms, so the B weight can fight the leakage from E only by changing its shape.
# [The next notebook](03_cg_optimization.ipynb) lets the same minimisation choose $W_1$ and
# $W_2$ as well, and finds that at low noise it arrives at the $\ell^4$ weight of Fig. 2.

# %% [markdown]
# ## Exercises
# **1.** Does the spike on the rim need a strong signal? Divide the weight by FKP's, and
# compare the first pixel of the middle row with a central one.

# %% tags=["answer"]
for power in 0.01, 0.1, 1, 10:
    over_fkp = (ansatz(covariance(power)) * (noise + power))[row]
    print(f"signal {power}: {over_fkp[0] / over_fkp[7]:.1f}")

# %% [markdown] tags=["answer"]
# Yes. A rim pixel can speak for the sky beyond it only if it measures that sky well, so
# the spike fades as the signal sinks into the noise.

# %% [markdown]
# **2.** Make the signal a thousand times the noise. Does the ansatz still beat an even
# weight?

# %% tags=["answer"]
strong = covariance(1000)
for name, weight in ("ansatz", ansatz(strong)), ("even", np.ones(len(strong))):
    print(f"{name}: efficiency {efficiency(weight, strong):.2f}")

# %% [markdown] tags=["answer"]
# It does, though by little. An even weight is the usual advice when the signal
# dominates, but it takes no account of the rim.

# %% [markdown]
# **3.** What shape does the weight of Eq. 33 approach as $\ell_0$ goes to zero?

# %% tags=["answer"]
limit = (1 - (r / radius) ** 2) ** 2
for at in 20, 5, 1:
    weight = bessel_window(r, ell0=at, radius=radius, power=4)
    print(f"l0 = {at}: gap of {gap(weight, limit):.4f}")

# %% [markdown] tags=["answer"]
# Eq. 32 becomes $\nabla^4W = {\rm const}$, whose solution is $(1 - r^2/R^2)^2$. The
# weight hardly changes once $\ell_0R$ is below 1, which is $\ell_0 \approx 6$ here.
