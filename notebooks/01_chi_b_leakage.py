# %% [markdown]
# # 01. E leaks into B, and how to stop it
# The polarisation of the cosmic microwave background (CMB) is a sum of two kinds of
# pattern, E modes and B modes. The B modes could reveal gravitational waves from
# inflation, but they hold a few hundred times less power. On the whole sky the two separate
# exactly. What happens when we see only a patch? This notebook tries the obvious estimate,
# finds out why it fails, and derives the *pure* estimator that repairs it.
#
# It covers sections II to IV of [the paper](../docs/bibliography.md). Numbered equations
# and figures are the paper's, so you can keep it open beside you. Notebooks 01 to 06 use
# only `purecl_nb.core`, which is the paper's method on arrays. The
# [glossary](../docs/glossary.md) explains their words.

# %% tags=["hide-input"]

import warnings

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, special

from purecl_nb import core
from purecl_nb.paper import surveys
from purecl_nb.paper.analytic import bessel_window
from purecl_nb.paper.claims import claim, format_measurement, table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.progress import progress

use_style()

# %% [markdown]
# ## E and B modes
#
# Linear polarisation is a field of sticks, $P = Q + iU$. A stick has length $|P|$ and
# lies at the angle $\tfrac12\arg P$, so $P$ has *spin* 2. The derivative $\eth$ raises a
# field's spin by one, and $\bar\eth$ lowers it. On a flat sky they are (Eqs. 6 and 7)
#
# $$\eth = -(\partial_x + i\partial_y), \qquad \bar\eth = -(\partial_x - i\partial_y).$$
#
# Any pattern can be made by raising a scalar twice, $P = \eth\eth\,(\psi_E + i\psi_B)$,
# with two real potentials. The first makes the E modes and the second the B modes. The
# factor $i$ is all that tells them apart: it turns every stick by 45°.

# %%
axis, step = np.linspace(-3, 3, 240, endpoint=False, retstep=True)
z = axis + 1j * axis[:, None]  # the position x + iy, in units of the patch's radius
k = 2 * np.pi * np.fft.fftfreq(axis.size, step)
eth = -1j * (k + 1j * k[:, None])  # in Fourier space


def pattern(potential):
    return np.fft.ifft2(eth**2 * np.fft.fft2(potential))


bump = np.exp(-(abs(z) ** 2))
modes = {"An E mode": pattern(bump), "A B mode": pattern(1j * bump)}


# %% tags=["hide-input"]
def show_sticks(patterns, *, patch):
    """Plot the sticks of flat patterns, and the unit circle if there is a patch."""
    size = (3.1 * len(patterns), 3.7)
    _, axes = plt.subplots(1, len(patterns), figsize=size, sharey=True)
    for ax, (title, p) in zip(axes, patterns.items(), strict=True):
        where, p = z[::8, ::8], p[::8, ::8]
        stick = 0.23 * np.sqrt(p / abs(p).max())  # the root keeps faint ones visible
        look = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "minlength": 0}
        look |= {"pivot": "middle", "scale": 1, "scale_units": "xy", "width": 0.007}
        ax.quiver(where.real, where.imag, stick.real, stick.imag, **look)
        if patch:
            ax.add_patch(plt.Circle((0, 0), 1, color="C5", alpha=0.4, zorder=0))
        ax.set(title=title, xlim=(-2.3, 2.3), ylim=(-2.3, 2.3), aspect=1)
        ax.set_xlabel("$x$ [patch radii]")
    axes[0].set_ylabel("$y$ [patch radii]")
    show(f"Patterns of polarisation sticks, side by side: {'; '.join(patterns)}.")


show_sticks(modes, patch=False)

# %% [markdown]
# > The E mode is its own mirror image, and the B mode has a handedness.
#
# Density perturbations make only E modes. The B modes have two sources:
#
# - **Gravitational waves**, or *tensors*, make B on scales of a degree and more. Their
#   amplitude is $r$, the ratio of their primordial power to that of the density
#   perturbations. The paper uses a related ratio, $T/S$, which
#   [we infer](09_misprints.ipynb) to be $0.377\,r$.
# - **Lensing** by the matter along the way deflects the light by a few arcminutes, and so
#   turns a little E into B. This *lensing B* is present even if $r = 0$.
#
#
# ## Ambiguous modes
#
# Lowering the spin twice gives back a scalar (Eq. 4),
#
# $$\bar\eth\bar\eth\,P = \nabla^4(\psi_E + i\psi_B) \equiv \chi_E - i\chi_B ,$$
#
# so $\chi_E$ and $\chi_B$ are *local* tests for E and for B. But on a patch a pattern can
# pass both tests without being zero. With $z = x + iy$, the operator $\bar\eth$ is
# $-2\,\partial/\partial z$, so every $P = f(z^*) + z\,g(z^*)$ has $\chi_E = \chi_B = 0$.
# Such a mode is *ambiguous* ([Bunn et al. 2003](../docs/bibliography.md)).
# Whether it is E or B is decided outside the patch, where we
# have no data. Here are two skies that agree on the unit disc, where both have $P = z^*$.
# One is made of E alone and the other of B alone.

# %%
fade = special.erfc((abs(z) - 1.6) / 0.14) / 2  # 1 on the patch, and 0 far outside
cubic = fade * z.conj() ** 3 / 12
e_sky, b_sky = pattern(cubic.real), pattern(1j * cubic.imag)

seen = abs(z) < 1
assert np.allclose(e_sky[seen], z[seen].conj(), atol=1e-5)
assert np.allclose(b_sky[seen], z[seen].conj(), atol=1e-5)

# %% tags=["hide-input"]
skies = {"All E": e_sky, "What the patch sees": e_sky * seen, "All B": b_sky}
show_sticks({name: p / np.maximum(abs(p), 1) for name, p in skies.items()}, patch=True)

# %% [markdown]
# > A sky of E alone and a sky of B alone have the same sticks inside the shaded patch.
#
# No analysis of the patch can tell these skies apart. Since the real sky has far
# more E than B, whatever we find in an ambiguous mode is almost all E. An estimator
# that counts some of it as B is swamped.
#
# ## The obvious estimate
#
# We now move to the sphere, and to the paper's survey: a cap of radius 10°, with an 8′
# beam and noise of 5.75 µK-arcmin on each of $Q$ and $U$. Here the expansion is (Eqs. 1 and 2)
#
# $$P = -\sum_{\ell m}(E_{\ell m} + iB_{\ell m})\;{}_2Y_{\ell m}.$$
# The *multipole* $\ell$ counts waves round the sky, so each is $360°/\ell$ long. The power
# spectrum $C_\ell^{EE}$ is the variance of $E_{\ell m}$, and likewise for B. Our maps have
# HEALPix's pixels, whose size is set by *nside*: the sphere has $12\,{\rm nside}^2$ of them.
# At nside 512 each is 7′ wide.
#
# The obvious estimate sets the unobserved sky to zero and transforms as usual. We try it
# on a sky that has no B modes and no noise.

# %%
survey, theory = surveys.uniform_cap(), surveys.WMAP3
e_only = core.Theory(theory.ee, 0 * theory.bb)
patch, lmax = survey.patch(), survey.lmax  # transforms on the cap

qu = core.simulate(survey, e_only, seed=1, noise=False)
naive = patch.analysis(qu, (2,), lmax)  # the E and B multipoles of the cut sky
smooth = hp.gauss_beam(np.radians(0.5), lmax)  # for the picture only
e_map, b_map = patch.synthesis(smooth * naive, (0, 0))  # each shown as a scalar map

theta = hp.pix2ang(survey.nside, survey.pixels)[0]
rings = [(0, 5), (5, 9), (9, 10)]
zones = [np.digitize(np.degrees(theta), ring) == 1 for ring in rings]

# %% tags=["hide-input"]
table(
    [
        [f"{a}°–{b}°", e_map[zone].std(), b_map[zone].std()]
        for (a, b), zone in zip(rings, zones, strict=True)
    ],
    header=["Distance from the centre", "RMS of E [µK]", "RMS of leaked B [µK]"],
    digits=2,
)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(7.6, 3.2), sharey=True)
cap = survey.nside, survey.pixels
show_map(left, *cap, e_map, label="E [µK]", symmetric=True)
show_map(right, *cap, b_map, label="B [µK]", symmetric=True, vmax=0.5)
left.set_title("E recovered, smoothed to 30′")
right.set(title="False B, from a sky that has none", ylabel="")
show(
    "Two maps of the cap. The E map is mottled all over. The false B is strongest"
    " in a ring along the edge, and faint in the centre."
)

# %% [markdown]
# > The false B lives at the edge, like the ambiguous modes, and its longest waves reach
# > the centre. Its colour scale is ten times finer than that of E.
#
# ## Fig. 1: the leakage as a spectrum
#
# The mean spectrum of this *leakage* needs no simulation. Two points an angle $\beta$
# apart have the correlation functions
#
# $$\xi_\pm(\beta) = \sum_\ell\frac{2\ell+1}{4\pi}\,(C_\ell^{EE} \pm C_\ell^{BB})\;d^\ell_{2,\pm2}(\beta),$$
#
# where $d$ is Wigner's function. Cutting the sky multiplies both by the fraction
# $w(\beta)$ of such pairs that stay inside the cap. Transforming back gives
#
# $$\tilde C_\ell^{BB} = \pi\int d\cos\beta\;w(\beta)\left[\xi_+\,d^\ell_{2,2} - \xi_-\,d^\ell_{2,-2}\right].$$
#
# With E alone the two terms cancel only if $w$ is constant. We set $w(0) = 1$, which
# divides by the fraction of the sky observed. The paper made its figure on the flat sky;
# ours is on the sphere.

# %%
beta, _ = core.gauss_legendre(2 * lmax + 1)
ell = np.arange(lmax + 1)
mask_power = patch.spectra(np.ones((1, theta.size)), (0,), 2 * lmax)[0, 0]
w = core.wigner_sum(np.array([mask_power] * 2), 0, 0, beta).real / (
    4 * np.pi * survey.fsky
)

ee = survey.signal(theory)[0]  # smoothed by the beam and the pixels
xi = core.wigner_sum(np.array([ee, ee]) * (2 * ell + 1) / (4 * np.pi), 2, 2, beta).real
plus, minus = core.wigner_integral(w * xi, 2, 2, lmax).real
leakage = (plus - minus) / 2
noise = np.full(lmax + 1, survey.pixel_area * survey.noise[0] ** 2)

# %% [markdown]
# A few simulated skies check the formula.


# %%
def naive_bb(seed):
    qu = core.simulate(survey, e_only, seed=seed, noise=False)
    return patch.spectra(qu, (2,), lmax)[1, 1] / (2 * ell + 1) / survey.fsky


simulated = np.array([naive_bb(seed) for seed in range(10)])
ratio = np.mean(simulated[:, 30:1030] / leakage[30:1030], axis=1)
error = ratio.std(ddof=1) / np.sqrt(ratio.size)
print(f"simulated over predicted leakage: {ratio.mean():.3f} ± {error:.3f}")
assert abs(ratio.mean() - 1) < 4 * error

# %% tags=["hide-input"]
to_d = ell * (ell + 1) / (2 * np.pi)
unsmooth = to_d / survey.transfer**2
tensor = 0.1 / theory.quadrupole_ratio * theory.bb_tensor[ell]
fig, ax = plt.subplots(figsize=(8, 4.4))
ax.loglog(ell, to_d * theory.ee[ell], color="0.6", label="EE")
ax.loglog(ell, unsmooth * simulated.mean(axis=0), "C4", label="leakage, 10 skies")
ax.loglog(ell, unsmooth * leakage, "C1", label="leakage, predicted")
ax.loglog(ell, unsmooth * noise, "k:", label="noise")
ax.loglog(ell, to_d * theory.bb[ell], "C0--", label="lensing BB")
ax.loglog(ell, to_d * tensor, "C2-.", label="tensor BB, $T/S = 0.1$")
ax.set(xlim=(10, 1200), ylim=(1e-4, 60), title="Fig. 1: leakage on a 10° cap")
ax.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1)\,C_\ell/2\pi$, beam removed [µK$^2$]")
fig.legend(loc="outside right upper")
show(
    "Spectra against multipole. The predicted and simulated leakage agree. They "
    "lie above the noise up to a multipole of about 500, and far above lensing at"
    " low multipoles."
)

# %% [markdown]
# > **Fig. 1.** The leaked E is far above lensing B at low $\ell$, and hides even
# > tensors with $T/S = 0.1$. It stays above the noise past the peak of EE at
# > $\ell = 400$. EE rises again at the far left, towards the *reionisation bump* at
# > $\ell < 10$: polarisation from light that scattered once more, after the first stars
# > had ionised the gas.

# %% tags=["hide-input"]
table(
    [[x, leakage[x] / noise[x]] for x in (20, 50, 100, 200, 400, 600, 1000)],
    header=[r"$\ell$", "Leakage over noise"],
)
note = f"It falls through the noise at ℓ = {ell[leakage > noise].max()}."
claim("01.above_noise", np.min((leakage / noise)[10:401]), note=note, digits=2)

# %% [markdown]
# We know the mean leakage, so we could subtract it, and the ordinary pseudo-$C_\ell$
# method does. But as with noise, subtracting the mean leaves the scatter. Where the
# leakage is above the noise, more sensitive detectors would hardly shrink the error bars.
#
# ## The way out, and its price
#
# The field $\chi_B$ is blind to E, ambiguous modes included, and it is local, so the
# edge does not spoil it. On the sphere it is (Eq. 4)
#
# $$\chi_B = -\operatorname{Im}\,\bar\eth\bar\eth P = \sum_{\ell m} N_\ell\,B_{\ell m}Y_{\ell m},$$
#
# where $N_\ell^2 = (\ell-1)\,\ell\,(\ell+1)(\ell+2)$. So we can treat $\chi_B$ like a
# temperature map: multiply it by a *weight* $W$, transform it, and divide by $N_\ell$
# (Eq. 11). The price is the factor $N_\ell^2 \approx \ell^4$, which
# makes white noise very blue. A weight moves power from one wavevector to another,
# $\mathbf k$ away, in proportion to its own power $|\tilde W(\mathbf k)|^2$ (Eq. 9). Unless that
# falls fast, noise from the smallest scales pours into every band. This is *aliasing*.
#
# How fast it falls is set by the edge. On a flat disc take
# $W = (1 - r^2/R^2)^{n+1}$, whose first $n$ derivatives vanish there. For $n = 0$ only
# $W$ itself does, and $n = -1$ is the sharp cut.

# %%
radius = np.radians(surveys.CAP_RADIUS)
nodes, lengths = special.roots_legendre(400)
x = (nodes + 1) / 2  # r / R
shift = np.arange(1.0, 5000, 2)  # the wavenumber k
waves = np.pi * radius**2 * special.j0(np.outer(shift * radius, x)) * x * lengths

windows = {n: (1 - x**2) ** (n + 1) for n in (-1, 0, 1, 2)}
power = {n: (waves @ window) ** 2 for n, window in windows.items()}

# %% [markdown]
# At a multipole $\ell_0$, the mean of $|\boldsymbol\ell_0 + \mathbf k|^4$ over directions
# is $\ell_0^4 + 4\ell_0^2k^2 + k^4$. Weighting that by the weight's power, up to the
# largest $k$ that the pixels allow, gives the noise that we would measure.

# %%
blue = 1 + 4 * (shift / 50) ** 2 + (shift / 50) ** 4  # at l0 = 50
aliased, decay, growth = {}, {}, {}
for n, p in power.items():
    total = integrate.cumulative_trapezoid(shift * p * blue, shift, initial=0)
    aliased[n] = total / integrate.trapezoid(shift * p, shift)
    # Compare two octaves, with a smooth weight that averages over the ripples.
    low, high = (np.exp(-(np.log(shift / at) ** 2) / 0.05) for at in (1000, 2000))
    decay[n] = np.log2(np.average(p, weights=low) / np.average(p, weights=high))
    growth[n] = np.log2(aliased[n][-1] / aliased[n][shift.size // 2])

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8))
for n, line in zip(power, ["-", "--", "-.", ":"], strict=True):
    p = power[n] / power[n][0]
    peaks = np.flatnonzero(p >= np.maximum.accumulate(p[::-1])[::-1])
    left.loglog(shift[peaks], p[peaks], line, label=f"$n = {n}$")
    right.loglog(shift, aliased[n], line)
left.set(title="The weight's power (envelope)", xlabel="$k$", xlim=(5, 4500))
left.set(ylabel=r"$|\tilde W(k)|^2 / |\tilde W(0)|^2$", ylim=(1e-20, 10))
left.legend()
right.set(title=r"Noise measured at $\ell_0 = 50$", xlabel="largest $k$ in the map")
right.set(ylabel="measured over true noise power", xlim=(20, 5000), ylim=(0.3, 1e5))
show(
    "Left: a weight's power falls faster with wavenumber the smoother its edge "
    "is. Right: the measured noise grows without limit for n of -1 and 0, and "
    "levels off for n of 1 and 2."
)

# %% [markdown]
# > Left: each derivative that vanishes at the edge makes the weight's power fall two
# > powers of $k$ faster. Right: with a sharp cut, the measured noise is thousands of
# > times the true one. From $n = 1$ it no longer depends on the pixels' size.

# %% tags=["hide-input"]
table(
    [[n, decay[n], 2 * (n + 2), aliased[n][-1], f"{growth[n]:z.1f}"] for n in power],
    ["$n$", "Decay exponent", "Paper's", "Noise over true, $k < 5000$", "Slope there"],
)
for n in (0, 1):
    note = "The printed exponent holds in one dimension. On a disc it is larger by 1."
    claim(f"01.decay.n{n}", decay[n], note=note, cause="misprint")
claim("01.smoothness", min(n for n in growth if growth[n] < 0.1))

# %% [markdown]
# The power falls as $k^{-(2n+5)}$, one power faster than Eq. 10 has it, because in two
# dimensions it is spread round a ring of wavevectors. The aliased noise
# $\int k\,dk\;k^4\,|\tilde W|^2$ then converges from $n = 1$, just as the paper
# concludes: **the weight and its slope must both vanish at the edge.** With $n = 0$ the
# noise grows without limit as the pixels shrink, though slowly. A weight smoother than
# $n = 1$ does worse again, because it is narrower and blurs more multipoles together.
#
# ## The pure estimator
#
# Differentiating noisy pixels is awkward ([finite differences](06_finite_differences.ipynb)
# shows how it is done), and we can avoid it. The result is the *pure* estimator, which
# [Smith (2006)](../docs/bibliography.md) invented, and which the paper derives afresh.
# Start from the weighted multipoles of
# $\chi_B$, and integrate by parts twice. The two conditions on $W$ are just what removes
# the boundary terms:
#
# $$\int W\,Y^*_{\ell m}\;\bar\eth\bar\eth P = \int P\;\big[\eth\eth\,(W\,Y_{\ell m})\big]^* .$$
#
# Write $W_0 = W$, $W_1 = \eth W$ and $W_2 = \eth\eth W$ (Eq. 15). Each $\eth$ that lands on the
# harmonic raises its spin instead, so the product rule gives the three terms of Eq. 14:
#
# $$\begin{aligned}
# \eth\eth\,(W\,Y_{\ell m})/N_\ell &= W_0\;{}_2Y_{\ell m} + c_1\,W_1\;{}_1Y_{\ell m} + c_2\,W_2\;Y_{\ell m}, \\
# c_1 &= 2/\sqrt{(\ell-1)(\ell+2)}, \qquad c_2 = 1/N_\ell .
# \end{aligned}$$
#
# So $\tilde B_{\ell m}$ is the sum of the B parts of three transforms: of $W_0P$ with
# spin 2, of $W_1^*P$ with spin 1 and of $W_2^*P$ with spin 0. The first is the ordinary
# estimator with a weight. The other two, the *counterterms*, cancel its leakage.
#
# We take a *taper*: a weight that falls smoothly to zero, here over 5°. It depends on
# the polar angle alone, so $W_1 = -W'$ and $W_2 = W'' - W'\cot\theta$ are real.

# %%
inner = np.maximum((ell - 1.0) * (ell + 2), 1)
n_ell = np.sqrt(inner * np.maximum(ell * (ell + 1), 1))
c1, c2 = 2 / np.sqrt(inner), 1 / n_ell


def tapered(theta, degrees=5):
    """Return W0, W1 and W2."""
    length = np.radians(degrees)
    phase = 2 * np.pi * np.clip((radius - theta) / length, 0, 1)
    w1 = (1 - np.cos(phase)) / length
    w2 = 2 * np.pi * np.sin(phase) / length**2 + w1 / np.tan(theta)
    return (phase - np.sin(phase)) / (2 * np.pi), w1, w2


def three_terms(patch, qu):
    w0, w1, w2 = tapered(patch.theta[patch.ring])
    return (
        patch.analysis(w0 * qu, (2,), lmax)[1],
        patch.analysis(w1 * qu, (1,), lmax)[1] * c1,
        patch.analysis(w2 * qu[1:], (0,), lmax)[0] * c2,
    )


# %% [markdown]
# To test the identity we draw a sky with both E and lensing B. Knowing its multipoles,
# we can make its exact $\chi_B$, and compare the two routes. The proof was for integrals
# and we have sums over pixels, so we try two sizes of pixel.

# %%
draws = np.random.default_rng(2).standard_normal((2, 400, 2 * ell.size)).view(complex)
draws[:, 0] = np.sqrt(2) * draws[:, 0].real  # m = 0 is real; m > 400 misses the cap
sky_alm = draws * np.sqrt(survey.signal(theory) / 2)[:, None]


def compare(nside):
    """Pseudo-spectra by each route, then of their gap with one, two and three terms."""
    patch = surveys.uniform_cap(nside=nside).patch()
    alm, w0 = sky_alm[:, patch.orders(lmax)], tapered(patch.theta[patch.ring])[0]
    chi_b = -patch.synthesis(n_ell * alm[1:], (0,))  # Patch's scalars have a minus sign
    from_chi = -patch.analysis(w0 * chi_b, (0,), lmax)[0] / n_ell
    partial = np.cumsum(three_terms(patch, patch.synthesis(alm, (2,))), axis=0)
    fields = np.array([from_chi, partial[-1], *(partial - from_chi)])
    summed = np.diagonal(patch.cross_spectra(fields, fields)).T
    return summed / (2 * ell + 1) / (np.sum(w0**2) / hp.nside2npix(nside))


compared = {nside: compare(nside) for nside in (512, 1024)}

# %% tags=["hide-input"]
names = ["$W_0$ alone", "$W_0$ and $W_1$", "all three terms"]
from_chi, from_pure, *gaps = to_d * compared[512]
fig, ax = plt.subplots(figsize=(8, 4))
ax.loglog(ell, from_chi, "C5", lw=4, label=r"from $\chi_B$")
ax.loglog(ell, from_pure, "k", lw=1, label="pure")
for name, gap, line in zip(names, gaps, ["C1--", "C3-.", "C2-"], strict=True):
    ax.loglog(ell, gap, line, label=f"gap, {name}")
ax.loglog(ell, to_d * compared[1024][-1], "C2:", label="the same, nside 1024")
ax.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1)\,\tilde C_\ell^{BB}/2\pi$ [µK$^2$]")
ax.set(xlim=(10, 1030), ylim=(1e-7, 1), title="Two routes to B, on the same sky")
fig.legend(loc="outside right upper")
show(
    "The BB spectra from the curl and from the pure estimator agree above a multipole "
    "of about 50. Below that the curl's is higher, ten times so at 10. Their gap is "
    "large with one or two terms, and small with all three or with finer pixels."
)

# %% [markdown]
# > The two routes agree above $\ell \approx 50$. Below that the one through $\chi_B$ is
# > too high, tenfold at $\ell = 10$. The gap is the power of their difference. It needs
# > both counterterms to close, and finer pixels close it further.

# %%
relative = {
    nside: np.sqrt(np.mean(cl[2:, 30:1030] / cl[0, 30:1030], axis=1))
    for nside, cl in compared.items()
}

# %% tags=["hide-input"]
table(
    zip(names, relative[512], relative[1024], strict=True),
    header=[r"Relative RMS gap from $\chi_B$, with", "nside 512", "nside 1024"],
    digits=2,
)
note = "Both routes are sums over pixels, and finer pixels close the gap."
claim(
    "01.equivalence.nside512", relative[512][-1], note=note, cause="numerics", digits=2
)
claim("01.equivalence.nside1024", relative[1024][-1], digits=2)

# %% [markdown]
# The two estimators are one, apart from the pixels.
# At low $\ell$ the fault is on the side of $\chi_B$: it is so blue
# that a slight error in the sum over pixels brings in small-scale power. That is a
# practical reason to prefer the pure form. At high $\ell$ the pixels alias some E into B.
#
# ## From multipoles to bandpowers
#
# The rest is the usual pseudo-$C_\ell$ recipe ([Hivon et al. 2002](../docs/bibliography.md)).
# A patch cannot tell neighbouring multipoles apart, so we measure *bandpowers*: the means
# of $D_\ell = \ell(\ell+1)C_\ell/2\pi$ over bands of $\ell$. First sum the squared
# multipoles in each band $\alpha$, which gives a *pseudo-bandpower* (Eq. 12):
#
# $$\tilde C_\alpha = \sum_{\ell\in\alpha}\frac{\ell(\ell+1)}{2\pi}\sum_m|\tilde B_{\ell m}|^2 .$$
#
# The mean of this is linear in the true bandpowers $\Delta$, both EE and BB:
# $\langle\tilde C\rangle = K\Delta + \tilde C_{\rm noise}$, where the last term comes from
# the noise. So $K^{-1}(\tilde C - \tilde C_{\rm noise})$ is unbiased (Eq. 13). This step is
# *decoupling*, and `core.Estimator` carries it out. We build three
# estimators, from the naive one to the pure one.
#
# An ordinary one rightly warns that it can hardly tell E from B below our bands, at
# $\ell < 10$. That weakness is what we came to see, so we turn this one warning off.

# %%
w0, w1, w2 = tapered(theta)
choices = {  # the rows are W0, then the real and imaginary parts of W1 and of W2
    "ordinary, sharp edge": np.ones((1, theta.size)),
    "ordinary, tapered": np.array([w0]),
    "pure": np.array([w0, w1, 0 * w1, w2, 0 * w2]),
}


def build(survey, rows):
    everywhere = core.BandWeights(lo=2, hi=lmax + 1, e=rows[0], b=rows)
    return core.Estimator(
        core.Weights(survey, surveys.BANDS, (everywhere,)), surveys.EE_SHAPE
    )


warnings.filterwarnings("ignore", "the decoupling is ill-conditioned.* band 2-10,")
estimators = {name: build(survey, rows) for name, rows in choices.items()}

# %% [markdown]
# The paper says that a pure estimator leaks nothing, except for aliasing by the pixels.
# To tell the two apart we add a fourth estimator: the pure one, on pixels half the size.

# %%
pixels = surveys.uniform_cap(nside=1024).pixels
finer = core.Survey(1024, pixels, 2 * survey.noise[0], survey.transfer)
w0, w1, w2 = tapered(hp.pix2ang(1024, pixels)[0])
estimators["pure, nside 1024"] = build(finer, np.array([w0, w1, 0 * w1, w2, 0 * w2]))

# %% [markdown]
# Now give them skies with E alone. Called with two maps, an estimator returns their
# cross-spectrum and subtracts no noise, which suits these noiseless skies.

# %%
results = {name: [] for name in estimators}
for seed in progress(range(8), 8, "skies"):
    skies = {
        x: core.simulate(x, e_only, seed=seed, noise=False) for x in (survey, finer)
    }
    for name, estimator in estimators.items():
        sky = skies[estimator.survey]
        results[name].append(estimator(sky, sky).bb)
false_bb = {
    name: np.sqrt(np.mean(np.square(bb), axis=0)) for name, bb in results.items()
}
centres = surveys.BANDS.ell
true_ee, true_bb = (
    np.array([np.mean((to_d * cl[ell])[lo:hi]) for lo, hi in surveys.BANDS])
    for cl in (theory.ee, theory.bb)
)

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(8, 4))
for (name, rms), marker in zip(false_bb.items(), "so^v", strict=True):
    ax.semilogy(centres, rms, marker=marker, ms=4, label=name)
ax.semilogy(centres, true_bb, "k--", label="lensing BB")
ax.set(xlabel=r"$\ell$", ylabel=r"RMS of the BB bandpower [µK$^2$]")
ax.set_title("False B in 8 skies that have none")
fig.legend(loc="outside right upper")
show(
    "False B against multipole for four estimators. The two ordinary ones exceed "
    "the lensing signal at low multipoles, and the pure ones lie well below it."
)

# %% [markdown]
# > The error that leaked E leaves in the BB of one sky. For both ordinary estimators it
# > exceeds the lensing signal at low $\ell$. For the pure one it is far below the
# > signal, and finer pixels lower it again.

# %% tags=["hide-input"]
table(
    [
        [f"{lo}–{hi}", *(rms[b] / true_bb[b] for rms in false_bb.values())]
        for b, (lo, hi) in enumerate(surveys.BANDS)
        if b in (0, 1, 2, 5, 12)
    ],
    header=["False B over lensing (to about 25%), band", *false_bb],
    digits=2,
)
coarse, fine = (np.max(false_bb[x] / true_ee) for x in ("pure", "pure, nside 1024"))
note = f"This is at nside 1024. At nside 512 the pixels alias {coarse:.0e}."
claim("01.purity", fine, fine / np.sqrt(2 * len(results["pure"])), note=note)

# %% [markdown]
# The ordinary estimators remove the leakage on average, but not from any one sky, and they
# do worst where gravitational waves would show. Tapering helps only above
# $\ell \approx 100$. The pure estimator removes the leakage sky by sky.
#
# ## A whole analysis
#
# For any other taper, `core.pure_weights` finds the derivatives. We now analyse noisy maps
# with lensing in them, in bands wide enough to show the signal. `core.covariance` predicts
# the error bars of one sky. The mean of 16 skies should be four times closer.

# %%
window = tapered(theta)[0]
weights = core.pure_weights(survey, window, core.Bands([30, 230, 430, 630]))
estimator = core.Estimator(weights, surveys.EE_SHAPE)
errors = core.covariance(estimator, theory, accuracy=0.05).errors
expected = estimator.expected(theory)

measured = [estimator(core.simulate(survey, theory, seed=seed)) for seed in range(16)]

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.4))
rows = []
for ax, name in zip(axes, ["ee", "bb"], strict=True):
    values = np.array([getattr(one, name) for one in measured])
    true, error = getattr(expected, name), getattr(errors, name)
    mean, error_of_mean = values.mean(axis=0), error / np.sqrt(len(values))
    ax.plot(expected.ell, (values / true).T, ".", c="0.7", ms=4)
    one_sky = expected.ell - 25, values[0] / true, error / true
    ax.errorbar(*one_sky, fmt="o", label="the first sky")
    all_skies = expected.ell + 25, mean / true, error_of_mean / true
    ax.errorbar(*all_skies, fmt="s", label="mean of 16")
    ax.axhline(1, c="k", lw=0.8)
    ax.set(title=name.upper(), xlabel=r"$\ell$", ylabel="measured over expected")
    for b, (lo, hi) in enumerate(estimator.bands):
        pairs = (values[0, b], error[b]), (mean[b], error_of_mean[b])
        shown = [format_measurement(*pair) for pair in pairs]
        rows.append([f"{name.upper()} {lo}–{hi}", *shown, true[b]])
    assert np.all(abs(mean - true) < 4 * error_of_mean)
axes[0].legend()
show(
    "EE and BB over their expected values in three bands, for 16 skies. Single skies "
    "scatter by about their error bars, and their mean is close to 1."
)

# %% [markdown]
# > Each grey dot is one sky. They scatter by about the predicted error bar, and their mean
# > closes in on the expected value.

# %% tags=["hide-input"]
table(rows, ["Bandpower [µK²]", "The first sky", "Mean of 16", "Expected"])

# %% [markdown]
# ## Does the taper waste the edge?
#
# It looks as if it must. But a pixel enters $\tilde B_{\ell m}$ through all three terms of Eq. 14.
# Square them and sum over $m$: the cross terms cancel, and the pixel's *statistical
# weight* is
#
# $$W_0^2 + c_1^2\,|W_1|^2 + c_2^2\,|W_2|^2 .$$
#
# The derivatives are largest just where $W_0$ is small. We evaluate this for the best
# weight (Eq. 33), which [the next notebook](02_analytic_cap.ipynb) derives.

# %%
r, dr = np.linspace(0, radius, 2001, retstep=True)


def statistical_weight(ell0):
    """The three terms, at each radius but the centre."""
    w0 = bessel_window(r, ell0=ell0, radius=radius, power=4)
    slope = np.gradient(w0, dr, edge_order=2)
    w2 = np.gradient(slope, dr, edge_order=2)[1:] - slope[1:] / np.tan(r[1:])
    return np.array([w0[1:], c1[ell0] * slope[1:], c2[ell0] * w2]) ** 2


def outer_share(weight):
    return np.average(r[1:] > radius / np.sqrt(2), weights=weight * np.sin(r[1:]))


parts = {ell0: statistical_weight(ell0) for ell0 in (20, 50, 200)}

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True)
labels = ["$W_0^2$", "$c_1^2|W_1|^2$", "$c_2^2|W_2|^2$"]
for ax, (ell0, part) in zip(axes, parts.items(), strict=True):
    mean = np.average(part.sum(axis=0), weights=np.sin(r[1:]))
    ax.stackplot(np.degrees(r[1:]), part / mean, labels=labels)
    ax.set(title=rf"$\ell = {ell0}$", xlabel=r"$\theta$ [deg]", xlim=(0, 10))
axes[0].set_ylabel("statistical weight over its mean")
fig.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
show(
    "The three parts of the statistical weight against radius, at three "
    "multipoles. The counterterms fill in the outer part of the cap, where the "
    "scalar weight falls."
)

# %% [markdown]
# > Where $W_0$ falls towards the edge, the counterterms take over. At $\ell = 20$ they
# > make the total nearly even.

# %% tags=["hide-input"]
table(
    [
        [ell0, outer_share(p[0]), outer_share(p.sum(axis=0))]
        for ell0, p in parts.items()
    ],
    [
        r"Share of the outer half of the area, $\ell$",
        "of $W_0^2$",
        "of the full weight",
    ],
    digits=2,
)
claim("01.even_weight", outer_share(parts[50].sum(axis=0)), digits=2)

# %% [markdown]
# An even weight would put 0.5 in the outer half. The counterterms give back most of what
# the taper takes away at low $\ell$, and at high $\ell$ the taper is short.
#
# One choice is left, and it matters: the weight. Too short a taper lets small-scale noise
# in, and too long a one wastes sky. The best length changes with $\ell$, and a real
# survey adds uneven noise and holes. [The next notebook](02_analytic_cap.ipynb) turns
# that choice into a linear equation.

# %% [markdown]
# ## Exercises
#
# **1.** How long should the taper be? Find the error on BB in the band 30–70, for
# tapers of 2°, 5° and 8°. Pixels of nside 128 will do.

# %% tags=["answer"]
coarse, low = surveys.uniform_cap(nside=128), core.Bands([30, 70])
for degrees in 2, 5, 8:
    taper = tapered(hp.pix2ang(128, coarse.pixels)[0], degrees)[0]
    pure = core.Estimator(core.pure_weights(coarse, taper, low))
    exact = core.Cap(coarse, coarse.signal(theory)).covariance(pure)
    print(f"{degrees}°: {exact.errors.bb[0]:.2g} µK²")

# %% [markdown] tags=["answer"]
# About 5° is best. A shorter taper has larger counterterms, which carry more noise, and
# a longer one wastes sky.

# %% [markdown]
# **2.** Up to which multipole does the leakage exceed noise of 3 µK-arcmin? And of 20?

# %% tags=["answer"]
for depth in 3, 20:
    above = np.flatnonzero(leakage[:1030] > noise[:1030] * (depth / 5.75) ** 2)
    print(f"{depth} µK-arcmin: l = {above.max()}")

# %% [markdown] tags=["answer"]
# The deeper the survey, the further purity matters: over nearly all the bands at 3
# µK-arcmin, and only below $\ell \approx 100$ at 20.

# %% [markdown]
# **3.** Make an E sky and a B sky that both have $P = z^{*2}$ on the patch.

# %% tags=["answer"]
quartic = fade * z.conj() ** 4 / 24
for sky in pattern(quartic.real), pattern(1j * quartic.imag):
    print(np.allclose(sky[seen], z[seen].conj() ** 2, atol=1e-4))

# %% [markdown] tags=["answer"]
# Since $\eth = -2\,\partial/\partial z^*$, it ignores any function of $z$ alone. The
# real part of $f(z^*)$, and $i$ times its imaginary part, differ by just such a
# function. So for any $f$ they make the same pattern, $2f''(z^*)$.
