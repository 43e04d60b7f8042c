# %% [markdown]
# # 09. Misprints and unstated choices
#
# What would go wrong if you typed the paper's equations in as they stand, and what must
# you guess? This page lists what we found, and shows each point by running it. None of
# them changes a conclusion of the paper. Only the unstated choices bear on Table I.
#
# | Where | What holds |
# |---|---|
# | Eqs. 4 and A1 | The two definitions of $\chi_B$ have opposite signs. |
# | §III | The Laplacian loses the monopole, but keeps the dipole. |
# | Eqs. 10 and 26 | On a disc a weight's power decays as $\ell^{-(2n+5)}$, not $\ell^{-(2n+4)}$. |
# | Eq. 14 | "c.c." must conjugate the field but not the multipole. |
# | Eq. 36 | The mode-counting sum is an inverse variance, not a variance. |
# | Eq. A4 | The stencil's signs are wrong. |
# | Table II | The headings of the last two columns are exchanged. |
# | Table II | One exponent is off by one. |
# | Eq. C2 | The noise term lacks $2\ell+1$. |
# | Eq. C7 | The signal spectra lack $2\ell'+1$. |
# | Eq. C7 | The terms linear in $W_1$ have the wrong sign for the paper's own $\eth$. |
# | Eq. C8 | The second 3j symbol needs $\pm s'$ in place of $s'$. |
# | Eq. C12 | $\sigma_1^2$ and $\sigma_2^2$ are twice the diagonal that they stand for. |
#
# These are the choices that Table I leaves open. The first two are tested below, and
# [notebook 05](05_forecast_table.ipynb) shows how the table moves with the others.
#
# | Not stated | Our choice |
# |---|---|
# | The meaning of $T/S$ | A ratio of temperature quadrupoles |
# | The lowest band | $10 \le \ell < 30$ |
# | Where the survey's edge is cut | At 5% of the mean hits |
# | How the survey's depth is defined | By the total sensitivity of the cap |
# | What the ordinary estimator's weight is optimised against | Noise, lensing B and leaked E |
# | The pixels | nside 512 |
# | Whether lensing includes nonlinear structure | It does. |

# %% tags=["hide-input"]
from itertools import combinations_with_replacement
from math import comb

import ducc0
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import purecl_nb as pcl
from purecl_nb.core import signal_kernel
from purecl_nb.paper import surveys
from purecl_nb.paper.claims import claim, published, table
from purecl_nb.paper.plots import show, use_style

use_style()


def misprint(name, printed, right, note):
    claim(f"09.formula.{name}", right, printed=printed, note=note, cause="misprint")


# %% [markdown]
# ## The sign of $\chi_B$
#
# Eq. 4 defines $\chi_B = -\operatorname{Im}\bar\eth\bar\eth(Q + iU)$, with
# $\bar\eth = -(\partial_x - i\partial_y)$. Eq. A1 has
# $\chi_B = (\partial_x^2 - \partial_y^2)U - 2\partial_x\partial_yQ$. We apply both to a B
# wave. The sign drops out of BB, but reverses the correlation with $\chi_E$.

# %%
x, y = np.meshgrid(*[0.05 * np.arange(-4, 5)] * 2, indexing="ij")
angle = 0.4
b_wave = np.cos(x * np.cos(angle) + y * np.sin(angle))
q, u = -b_wave * np.sin(2 * angle), b_wave * np.cos(2 * angle)
dx, dy = (lambda f, axis=axis: np.gradient(f, 0.05, axis=axis) for axis in (0, 1))


def lower(f):
    return -(dx(f) - 1j * dy(f))


section_two = -lower(lower(q + 1j * u)).imag[4, 4]
appendix_a = (dx(dx(u)) - dy(dy(u)) - 2 * dx(dy(q)))[4, 4]
print(f"for B = 1 and l = 1: section II {section_two:.2f}, App. A {appendix_a:.2f}")

# %% tags=["hide-input"]
misprint(
    "chi_sign",
    appendix_a,
    section_two,
    "The signs are opposite, which is harmless for BB.",
)

# %% [markdown]
# ## The Laplacian keeps the dipole
#
# In an analogy with temperature, section III says that taking the Laplacian loses the
# monopole and the dipole. Its eigenvalue $-\ell(\ell+1)$ vanishes only at $\ell = 0$. It
# is $\eth\eth$ that loses both.

# %%
z, dz = np.linspace(-1, 1, 201, retstep=True)  # the dipole is cos(theta) itself
laplacian = np.gradient((1 - z**2) * np.gradient(z, dz), dz)
print(f"Laplacian of a dipole, over the dipole: {laplacian[150] / z[150]:.2f}")

# %% tags=["hide-input"]
misprint("dipole", 0.0, laplacian[150] / z[150], "It loses only the monopole.")

# %% [markdown]
# ## How fast a weight's power decays
#
# If $n$ derivatives of a weight vanish at its edge, Eq. 10 gives
# $|\tilde W|^2 \propto \ell^{-2(n+2)}$. The transform of $(1 - r^2)^{n+1}$ in $D$
# dimensions is proportional to $J_\nu(\ell)/\ell^\nu$, with $\nu = n + 1 + D/2$. We
# measure the slope of its envelope.


# %%
def decay(n, dimensions):
    ell, order = np.array([500.0, 1000.0]), n + 1 + dimensions / 2
    envelope = abs(special.hankel1(order, ell) / ell**order) ** 2
    return np.log2(envelope[0] / envelope[1])


# %% tags=["hide-input"]
table(
    [[n, published(f"01.decay.n{n}"), decay(n, 1), decay(n, 2)] for n in (0, 1)],
    header=["$n$", "Printed exponent", "On a line", "On a disc"],
)

# %% [markdown]
# The printed exponent is the one for a line. The correction rescues an argument of
# section V B: with the printed exponent, the integral of Eq. 26 would diverge
# logarithmically at the very $n = \lambda/2 - 1$ that it arrives at.
# [Notebook 01](01_chi_b_leakage.ipynb) measures the decay and the aliasing directly.
#
# ## Mode counting gives an inverse variance
#
# Eq. 36 sets a bandpower's variance equal to $F_b\,\Delta_b^2$, with
#
# $$F_b = \tfrac12 f_{\rm sky}\sum_{\ell\in b}(2\ell+1)\left(\frac{C_\ell}{C_\ell + N_\ell}\right)^2 .$$
#
# Then more sky, or less noise, would make the errors larger. The variance is
# $\Delta_b^2/F_b$. We forecast the lensing amplitude both ways.

# %%
survey, theory = surveys.cap_survey(), pcl.Theory.fiducial()
ell = np.arange(survey.lmax + 1)
lensing, noise = survey.signal(theory)[1], survey.pixel_area * survey.noise[0] ** 2
per_multipole = survey.fsky / 2 * (2 * ell + 1) * (lensing / (lensing + noise)) ** 2
f_b = np.array([per_multipole[lo:hi].sum() for lo, hi in surveys.BANDS])

counted = pcl.mode_counting(survey, theory, surveys.BANDS)
assert np.isclose(counted.sigma_alens, f_b.sum() ** -0.5, rtol=1e-3)

# %% tags=["hide-input"]
table(
    [
        [name, np.sum(1 / (k * f_b)) ** -0.5, np.sum(k * f_b) ** -0.5]
        for name, k in [("the 10° cap", 1), ("four times its area", 4)]
    ],
    header=[r"$\sigma(A_{\rm lens})$ for", "as printed", "inverted"],
)
print("Table I has", published("05.table1.mode_counting.sigma_alens"))
note = "The sum is the inverse of the variance. Table I has the right value."
misprint("mode_counting", np.sum(1 / f_b) ** -0.5, np.sum(f_b) ** -0.5, note)

# %% [markdown]
# ## What is $T/S$, and where do the bands start?
#
# The paper states neither. Today the tensor amplitude is quoted as $r$, a ratio of
# primordial spectra. An older custom is the ratio of the tensor to the scalar temperature
# quadrupole. Mode counting is simple enough to try both, against the first row of Table I,
# for several lowest multipoles.

# %%
target = published("05.table1.mode_counting.t_over_s")
forecasts = {
    lowest: pcl.mode_counting(survey, theory, pcl.Bands([lowest, 1030]))
    for lowest in (2, 4, 6, 8, 10, 15, 20, 30, 40, 50)
}
print(f"T/S = {theory.quadrupole_ratio:.3f} r, for r at 0.05/Mpc and n_t = 0")

# %% tags=["hide-input"]
table(
    [
        [
            lowest,
            f.sigma_r,
            f.sigma_r / target,
            f.t_over_s,
            f.t_over_s / target,
            f.sigma_alens,
        ]
        for lowest, f in forecasts.items()
        if lowest in (2, 10, 20, 30)
    ],
    [
        r"Lowest $\ell$",
        "$r$",
        "over Table I",
        "Quadrupole ratio",
        "over Table I",
        r"$\sigma(A_{\rm lens})$",
    ],
)

# %% tags=["hide-input"]
fig, ax = plt.subplots()
sigma_r, t_over_s = np.transpose([[f.sigma_r, f.t_over_s] for f in forecasts.values()])
ax.semilogy(list(forecasts), sigma_r, "s-", label="read as $r$")
ax.semilogy(list(forecasts), t_over_s, "o-", label="read as a ratio of quadrupoles")
ax.axhline(target, color="k", ls=":", label="Table I, mode counting")
ax.set(xlabel=r"lowest multipole $\ell$", ylabel=r"$1\sigma$ limit on $T/S$")
ax.legend()
show(
    "The limit on tensors against the lowest multipole. It is flat from 10 to 30,"
    " where the ratio of quadrupoles matches Table I and r is well above it."
)

# %% [markdown]
# > Read as a ratio of quadrupoles, $T/S$ matches Table I for any lowest multipole from
# > 10 to 30. Read as $r$, it crosses the paper's value only on the steep part of the
# > curve.

# %% [markdown]
# Below $\ell = 10$ the count includes the reionisation bump, which a cap 20° across cannot
# resolve, and the forecast changes tenfold. From 10 to 30 it moves by 14%. To read
# the table as $r$, we would have to cut the bump itself in two.
#
#
# **This is an inference**, so we report both $T/S$ and $r$. Our bands start at
# $\ell = 10$, half a wave across the cap, and follow the paper's from 30.
# [Notebook 05](05_forecast_table.ipynb) shows how the other rows move with that choice.
#
# ## Appendix A: the stencil and Table II
#
# The simplest stencil has $w_1 = 1$ and $w_2 = 1/2$. As Eq. A4 prints it, its $U$ part is
# $u_{i-1,j} + u_{i,j-1} - u_{i+1,j} - u_{i,j+1}$, a first difference, and its $Q$ part has
# the opposite sign to the appendix's own $\chi_B$. We apply it, and the true second
# differences, to waves that advance $\kappa = 0.01$ radians per pixel.

# %%
kappa, phi = 0.01, (np.arange(32) + 0.5) * np.pi / 32
a, b = kappa * np.cos(phi), kappa * np.sin(phi)
stencils = {  # what each does to a wave in U, and to a wave in Q
    "as printed": (-2j * (np.sin(a) + np.sin(b)), -2 * np.sin(a) * np.sin(b)),
    "corrected": (2 * (np.cos(a) - np.cos(b)), 2 * np.sin(a) * np.sin(b)),
}
rows = []
for name, (on_u, on_q) in stencils.items():
    leak = (on_u * np.sin(2 * phi) + on_q * np.cos(2 * phi)) / -(kappa**2)
    gain = (on_u * np.cos(2 * phi) - on_q * np.sin(2 * phi)) / -(kappa**2)
    rows.append([name, *(np.mean(abs(x / kappa**2) ** 2) for x in (leak, gain - 1))])
rows.append(["Table II", published("06.column.E8"), published("06.column.B8")])

# %% tags=["hide-input"]
table(
    [[name, f"{a_e:.1e}", f"{a_b:.1e}"] for name, a_e, a_b in rows],
    header=["8 neighbours", r"$\langle a_E^2\rangle$", r"$\langle a_B^2\rangle$"],
)
note = "The printed signs give first differences. The tabulated weights are right."
misprint("stencil", rows[0][1], rows[1][1], note)

# %% [markdown]
# The corrected stencil gives the digits of Table II, under exchanged headings and with one
# exponent off by one. [Notebook 06](06_finite_differences.ipynb) derives all three
# stencils.
#
# ## A sky small enough to sum by hand
#
# To test the rest we need a reference that uses none of the paper's algebra. We take a few
# scattered pixels, random weights and a sky with $\ell \le 6$, and write out the spin
# harmonics. Their signs must obey Eq. 3,
# $\eth\,{}_sY = \sqrt{(\ell-s)(\ell+s+1)}\;{}_{s+1}Y$, which we check.


# %%
def wigner_d(ell, m, n, z):
    """Wigner's d function of cos(theta), from a Jacobi polynomial."""
    a, b = abs(m - n), abs(m + n)
    k = ell - (a + b) // 2
    if k < 0:
        return 0 * z
    norm = (-1) ** max(m - n, 0) * np.sqrt(comb(2 * ell - k, k + a) / comb(k + b, b))
    halves = ((1 - z) / 2) ** (a / 2) * ((1 + z) / 2) ** (b / 2)
    return norm * halves * special.eval_jacobi(k, a, b, z)


def harmonic(s, ell, m, theta, phi):
    norm = (-1) ** s * np.sqrt((2 * ell + 1) / (4 * np.pi))
    return norm * wigner_d(ell, m, -s, np.cos(theta)) * np.exp(1j * m * phi)


rng = np.random.default_rng(9)
theta, phi = rng.uniform(0.8, 1.6, (2, 6))
assert np.allclose(harmonic(0, 4, 3, theta, phi), special.sph_harm_y(4, 3, theta, phi))
for s in (-2, -1, 0, 1):
    below, y, above = (harmonic(s, 4, 3, theta + h, phi) for h in (-1e-5, 0, 1e-5))
    raised = -(above - below) / 2e-5 + (3 + s * np.cos(theta)) / np.sin(theta) * y
    assert np.allclose(
        raised, np.sqrt((4 - s) * (5 + s)) * harmonic(s + 1, 4, 3, theta, phi)
    )

# %% [markdown]
# The pseudo-multipole of Eq. 14 is linear in the map, so we can feed it every mode of
# the sky in turn and add up the squares. As in Appendix C, the pixel area is 1.

# %%
sky_ells, band = range(2, 7), range(3, 6)
ee, bb = rng.uniform(0.5, 1, 7), rng.uniform(0, 0.2, 7)
weights = rng.normal(size=(3, 6)) + 1j * rng.normal(size=(3, 6)) * [[0], [1], [1]]


def factors(ell):
    inner = (ell - 1) * (ell + 2)
    return np.array([1, 2 / inner**0.5, (inner * ell * (ell + 1)) ** -0.5])


def half_multipole(weights, maps, ell, m):
    """The term that section IV writes out, before its "c.c."."""
    modes = [harmonic(2 - a, ell, m, theta, phi) for a in range(3)]
    return 0.5j * maps @ (factors(ell) @ (weights * modes)).conj()


def bandpower(weights, maps):
    """The pseudo-bandpower, summed over a stack of maps of Q + iU."""
    total = 0.0
    for ell in band:
        m = np.arange(-ell, ell + 1)
        half = np.array([half_multipole(weights, maps, ell, x) for x in m])
        multipoles = half + (-1.0) ** m[:, None] * half[::-1].conj()
        total += ell * (ell + 1) / (2 * np.pi) * np.sum(abs(multipoles) ** 2)
    return total


sky_modes = []  # maps whose amplitudes are independent, real and of unit variance
for ell in sky_ells:
    for m in range(ell + 1):
        plus, minus = (harmonic(2, ell, x, theta, phi) for x in (m, -m))
        real = [plus + (-1) ** m * minus, 1j * (plus - (-1) ** m * minus)]
        for amplitude in (ee[ell] ** 0.5, 1j * bb[ell] ** 0.5):
            sky_modes += [amplitude * y / (2**0.5 if m else 2) for y in real]
sky_modes = np.array(sky_modes)

# %% [markdown]
# ## Section IV: what "c.c." means
#
# Eq. 14 prints the pure multipole as a term in $Q + iU$ "plus its complex conjugate". Taken
# literally that is a real number, which a multipole with $m \ne 0$ is not. The conjugate
# must be that of the term at $-m$, times $(-1)^m$, as in `bandpower` above. On the whole
# sky, with $W = 1$, only that reading returns the $B_{\ell m}$ that was put in. The
# multipoles of $W_1$ and $W_2$ in Eqs. C4 and C5 need the same care: the harmonic of negative
# spin goes with the conjugate weight.

# %%
sphere = hp.pix2ang(16, np.arange(hp.nside2npix(16)))
b_42 = 0.6 + 0.8j
y_plus, y_minus = (harmonic(2, 4, m, *sphere) for m in (2, -2))
p = -1j * (b_42 * y_plus + np.conj(b_42) * y_minus)
half, mirror = (0.5j * 4 * np.pi * np.mean(p * y.conj()) for y in (y_plus, y_minus))
print(f"put in: {b_42:z.2f}")
print(
    f"literal: {half + half.conj():z.2f}, with m reversed: {half + mirror.conj():z.2f}"
)

# %% tags=["hide-input"]
note = "The conjugate must be that of the term with m reversed."
misprint("conjugate", (half + half.conj()).imag, b_42.imag, note)

# %% [markdown]
# ## Appendix C: the noise term
#
# Noise of unit variance is a sum of independent spikes, one in $Q$ and one in $U$ at each
# pixel. Eq. C2 has one factor of $1/4\pi$ per multipole, where the sum over $m$
# gives $(2\ell+1)/4\pi$.

# %%
direct = bandpower(weights, np.vstack([np.eye(6), 1j * np.eye(6)]))
squares = np.sum(abs(weights) ** 2, axis=1)
terms = np.array([x * (x + 1) / (2 * np.pi) * factors(x) ** 2 @ squares for x in band])
printed, mended = (
    terms.sum() / (4 * np.pi),
    terms @ (2 * np.array(band) + 1) / (4 * np.pi),
)

assert np.isclose(mended, direct)
print(f"direct sum {direct:.4g}, as printed {printed:.4g}, with 2l + 1 {mended:.4g}")

# %% tags=["hide-input"]
misprint("noise", printed, direct, "A factor 2ℓ + 1 is missing.")

# %% [markdown]
# ## Appendix C: the signal term
#
# The signal term (Eq. C6) is quadratic in the weights' multipoles: $W$ for $W_0$, the
# gradient and curl parts $G$, $C$ of $W_1$, and $E$, $B$ of $W_2$. Its nine spectra (Eq. C7) are
# printed as integrals of three $d$ functions. We list their indices and signs as printed.

# %%
as_printed = {  # sign and indices of d^l and d^l'' in the C+ term, then in the C- term
    "WW": [(+1, (0, 0), (2, 2)), (-1, (0, 0), (2, -2))],
    "WG": [(-1, (0, 1), (1, 2)), (+1, (0, 1), (1, -2))],
    "WE": [(-1, (0, 2), (0, 2)), (+1, (0, 2), (0, 2))],
    "GG": [(+1, (1, 1), (1, 1)), (-1, (1, -1), (1, -1))],
    "CC": [(+1, (1, 1), (1, 1)), (+1, (1, -1), (1, -1))],
    "GE": [(+1, (1, 2), (0, 1)), (-1, (1, -2), (0, 1))],
    "CB": [(+1, (1, 2), (0, 1)), (+1, (1, -2), (0, 1))],
    "EE": [(+1, (2, 2), (0, 0)), (-1, (2, -2), (0, 0))],
    "BB": [(+1, (2, 2), (0, 0)), (+1, (2, -2), (0, 0))],
}
spin = {"W": 0, "G": 1, "C": 1, "E": 2, "B": 2}
z, dz = special.roots_legendre(12)
top = sky_ells[-1] + band[-1]  # the weights' multipoles matter up to here


def spectrum(name, *, mend):
    """A printed spectrum. To mend it is to insert 2l' + 1."""
    a, b = spin[name[0]], spin[name[1]]
    total = np.zeros(top + 1)
    for pm, (sign, outer, inner) in zip((1, -1), as_printed[name], strict=True):
        sky = sum(
            (2 * x + 1 if mend else 1)
            * (ee[x] + pm * bb[x])
            * wigner_d(x, 2, 2 * pm, z)
            for x in sky_ells
        )
        each = [(2 * x + 1) * x * (x + 1) * factors(x)[[a, b]].prod() for x in band]
        banded = np.dot(each, [wigner_d(x, *inner, z) for x in band]) / (32 * np.pi**2)
        total += [
            sign * wigner_d(x, *outer, z) @ (sky * banded * dz) for x in range(top + 1)
        ]
    return total


# %%
def multipoles(ell, m):
    """The five multipoles of the weights, as Appendix C defines them."""
    up = [weights[s] @ harmonic(s, ell, m, theta, phi).conj() for s in range(3)]
    down = [np.conj(weights[s] @ harmonic(-s, ell, m, theta, phi)) for s in range(3)]
    spin_one = {"G": -(up[1] - down[1]) / 2, "C": 0.5j * (up[1] + down[1])}
    spin_two = {"E": -(up[2] + down[2]) / 2, "B": 0.5j * (up[2] - down[2])}
    return {"W": up[0]} | spin_one | spin_two


alm = [(x, multipoles(x, m)) for x in range(top + 1) for m in range(-x, x + 1)]


def printed_term(a, b, *, mend):
    """The printed signal term's part in the weights of spins a and b."""
    total = 0.0
    for name in as_printed:
        if (spin[name[0]], spin[name[1]]) == (a, b):
            cl = spectrum(name, mend=mend)
            total += sum(cl[x] * (w[name[0]].conj() * w[name[1]]).real for x, w in alm)
    return total if a == b else 2 * total


def direct_term(a, b):
    """The same part of the direct sum, isolated by switching weights off."""
    first, second = (weights * (np.arange(3) == s)[:, None] for s in (a, b))
    plus, minus = (bandpower(first + sign * second, sky_modes) for sign in (1, -1))
    return (plus - minus) / (4 if a == b else 2)


# %%
ratios = {
    (a, b): [
        printed_term(a, b, mend=mend) / direct_term(a, b) for mend in (False, True)
    ]
    for a, b in combinations_with_replacement(range(3), 2)
}
assert np.allclose([abs(mended) for _, mended in ratios.values()], 1)

# %% tags=["hide-input"]
table(
    [[f"$W_{a}$ with $W_{b}$", *both] for (a, b), both in ratios.items()],
    header=["Over the direct sum", "as printed", r"with $2\ell' + 1$"],
)
note = "A factor 2ℓ′ + 1 is missing."
misprint("signal", printed_term(0, 0, mend=False), direct_term(0, 0), note)
note = "The printed spectra hold for the opposite sign of the spin-1 weight."
misprint("cross_sign", printed_term(0, 1, mend=True), direct_term(0, 1), note)

# %% [markdown]
# With $2\ell' + 1$ restored every term has the right size. The two that are linear in
# $W_1$ have the wrong sign, so $C^{WG}$, $C^{GE}$ and $C^{CB}$ must be reversed. That
# amounts to the other sign convention for spin-1 harmonics. Minimising the printed expression
# and putting the result into Eq. 14 would give $W_1 = -\eth W_0$,
# which adds to the leakage. The package's spectra are the printed ones with these repairs.
# Its scalar multipoles carry a minus sign, which we undo here.

# %%
kernel = signal_kernel(np.array([ee, bb]) * (np.arange(7) >= 2), band.start, band.stop)
for name in as_printed:
    ours = kernel["WGCEB".index(name[0]), "WGCEB".index(name[1])] * (-1) ** name.count(
        "W"
    )
    repair = -1 if name in ("WG", "GE", "CB") else 1
    assert np.allclose(ours, repair * spectrum(name, mend=True)), name

# %% [markdown]
# ## Appendix C: the 3j identity
#
# To turn those integrals into sums, the paper offers Eq. C8:
#
# $$\begin{aligned}
# &\int_{-1}^1 dz\;d^\ell_{s,\pm s'}\,d^{\ell'}_{2,\pm2}\,d^{\ell''}_{2-s,\,\pm2\mp s'} \\
# &\quad = 2\begin{pmatrix}\ell&\ell'&\ell''\\ s&-2&2-s\end{pmatrix}
# \begin{pmatrix}\ell&\ell'&\ell''\\ s'&\mp2&\pm2\mp s'\end{pmatrix}.
# \end{aligned}$$
#
# A 3j symbol is zero unless its lower row sums to zero. With the lower signs the last row
# sums to $2s'$, so its first entry should be $\pm s'$.


# %%
def three_j(ells, m1, m2, m3):
    first, values = ducc0.misc.wigner3j_int(ells[1], ells[2], m2, m3)
    return values[ells[0] - first] if m1 + m2 + m3 == 0 else 0.0


ells, rows = (3, 4, 5), []
for s, t, pm in [(1, 1, 1), (1, 1, -1), (1, 2, -1), (2, 2, -1)]:
    indices = (s, pm * t), (2, 2 * pm), (2 - s, pm * (2 - t))
    integral = dz @ np.prod(
        [wigner_d(x, *mn, z) for x, mn in zip(ells, indices, strict=True)], axis=0
    )
    printed, mended = (
        2 * three_j(ells, s, -2, 2 - s) * three_j(ells, m1, -2 * pm, pm * (2 - t))
        for m1 in (t, pm * t)
    )
    assert np.isclose(mended, integral)
    rows.append([s, t, "upper" if pm > 0 else "lower", integral, printed, mended])

# %% tags=["hide-input"]
table(rows, ["$s$", "$s'$", "Signs", "Integral", "as printed", r"with $\pm s'$"])
misprint("three_j", printed, integral, "The entry s′ should be ±s′.")

# %% [markdown]
# ## Appendix C: the preconditioner
#
# The preconditioner (Eqs. C11 and C12) is said to be the diagonal of the matrix, with
# $\sigma_1^2 = \sum_\ell\frac{2\ell+1}{4\pi}(C^{GG}_\ell + C^{CC}_\ell)$ as the signal's
# part for $W_1$. A diagonal entry is the bandpower of a weight that is 1 in one pixel and
# zero elsewhere, which we can sum directly. Its noise part is printed as plain
# $\sigma^2(x)$ for all three spins, so we find that too.

# %%
modes, rows, diagonals = (2 * np.arange(top + 1) + 1) / (4 * np.pi), [], {}
for a, names in enumerate([["WW"], ["GG", "CC"], ["EE", "BB"]]):
    spike = np.zeros((3, 6))
    spike[a, 0] = 1
    printed = sum(modes @ spectrum(name, mend=True) for name in names)
    from_noise = bandpower(spike, np.vstack([np.eye(6), 1j * np.eye(6)]))
    diagonals[a] = printed, bandpower(spike, sky_modes)
    rows.append([a, printed / diagonals[a][1], from_noise])

# %% tags=["hide-input"]
table(
    rows,
    [
        "Spin $a$",
        r"Printed $\sigma_a^2$ over the diagonal",
        r"Noise's part, over $\sigma^2(x)$",
    ],
)
misprint("diagonal", *diagonals[1], "It counts both components of the weight.")

# %% [markdown]
# The printed $\sigma_1^2$ and $\sigma_2^2$ add up the real and imaginary parts of the
# weight, and so need a half. The noise needs a factor that depends on the band and the
# spin. A preconditioner changes the number of steps but never the answer. Our
# `core.diagonal` is the true diagonal, as the paper's words describe it.

# %% [markdown]
# ## Exercises
#
# **1.** Does the sign of $W_1$ matter to the bandpower of the test case? Which of its
# terms change?

# %% tags=["answer"]
as_given = bandpower(weights, sky_modes)
reversed_w1 = bandpower(weights * [[1], [-1], [1]], sky_modes)
print(f"{as_given:.1f} as given, and {reversed_w1:.1f} with W1 reversed")
assert np.isclose(as_given - reversed_w1, 2 * (direct_term(0, 1) + direct_term(1, 2)))

# %% [markdown] tags=["answer"]
# It does, through the two terms that are linear in $W_1$. For these random weights they
# are a small part of the total. For pure weights they are what cancels the leakage.

# %% [markdown]
# **2.** Which lowest multipole would match the first row of Table I, if $T/S$ meant
# $r$?

# %% tags=["answer"]
for lowest in 5, 6, 7:
    counted = pcl.mode_counting(survey, theory, pcl.Bands([lowest, 1030]))
    print(f"from l = {lowest}: {counted.sigma_r:.4f}, against {target}")

# %% [markdown] tags=["answer"]
# About $\ell = 5$. That is a wave 72° long, which a cap 20° across cannot measure.
