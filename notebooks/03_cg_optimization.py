# %% [markdown]
# # Letting the computer choose the weights
#
# [The last notebook](02_analytic_cap.ipynb) found that the best window is the one with
# the least mean pseudo-bandpower. A real map has far too many pixels for its dense
# matrices. How do we find that minimum anyway, and how near to optimal is the result?
# This notebook covers section VII and Appendix C, with Figs. 3 and 4.

# %%
from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import purecl_nb as pcl
from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.method.coupling import signal_kernel
from purecl_nb.method.objective import Objective
from purecl_nb.method.optimize import minimize
from purecl_nb.method.preconditioners import diagonal
from purecl_nb.paper import shared
from purecl_nb.paper.analytic import bessel_window
from purecl_nb.paper.bandpowers import show_bandpowers
from purecl_nb.paper.claims import claim, table
from purecl_nb.paper.plots import show_map, show_spin, use_style
from purecl_nb.paper.surveys import BANDS, cap_survey, realistic_survey

use_style()
theory, cap = pcl.Theory.fiducial(), cap_survey()
cap

# %% [markdown]
# ## Three free weights
#
# The pure estimator has a window $W_0$ and two counterterms, $W_1 = \eth W_0$ and
# $W_2 = \eth\eth W_0$. With $P = Q + iU$ and pixels of area $\Omega$, its multipoles are
#
# $$\tilde B_{\ell m} = \text{curl part of}\ \sum_{a=0}^2 c_a(\ell) \sum_x \Omega\,
# W_a^*(x)\,P(x)\,{}_{2-a}Y^*_{\ell m}(x),$$
#
# where $c_0 = 1$, $c_1 \approx 2/\ell$ and $c_2 \approx 1/\ell^2$. Now forget that the
# counterterms are derivatives, and let all three weights vary: five real numbers in each
# pixel. Leaked E adds to the mean pseudo-bandpower $\langle\tilde C\rangle$, so the
# minimum will be as pure as is worth its price in noise, and nobody has to differentiate
# a pixelised map.
#
# $\tilde C$ is quadratic in the weights, and its mean has two parts. White noise couples
# each pixel only to itself. With $W_\ell$ the band's weighting,
#
# $$\langle\tilde C\rangle_{\rm noise} = \sum_x \Omega^2\sigma^2(x) \sum_a |W_a(x)|^2
# \sum_\ell \frac{2\ell+1}{4\pi} W_\ell\, c_a^2 .$$
#
# The signal couples two pixels through the sky's correlation function times the band's.
# That product depends on their separation alone, so it is a convolution, and is diagonal
# in the weights' harmonics. With $G_a$ and $C_a$ the gradient and curl coefficients,
#
# $$\langle\tilde C\rangle_{\rm signal} = \sum_{LM} w_{LM}^\dagger\, K(L)\, w_{LM},
# \qquad w = (G_0, G_1, C_1, G_2, C_2).$$
#
# $K(L)$ is the Wigner-$d$ transform of the product. We can test it sharply. Each $\eth$
# multiplies a harmonic by about $L$, so pure weights are one direction in this space, and
# if the sky has no B, $K$ must annihilate it.

# %%
e_only = cap.signal(replace(theory, bb=0 * theory.bb))
kernel = signal_kernel(e_only, 30, 70)[..., 2:1000]
L = np.arange(2.0, 1000)
first = np.sqrt(L * (L + 1))
pure = np.array([1 + 0 * L, first, 0 * L, first * np.sqrt((L - 1) * (L + 2)), 0 * L])

leak = np.einsum("iL,ijL,jL->L", pure, kernel, pure)
assert np.all(abs(leak) < 1e-4 * kernel[0, 0])  # the window alone would leak K[0, 0]

# %% [markdown]
# ## Conjugate gradients
#
# Stack the weights in one vector, so that $\langle\tilde C\rangle = w^T Q\, w$. Fix the
# sum of $W_0$ by $v^T w = 1$, where $v$ is 1 on $W_0$ and 0 on the counterterms. The
# minimum is $w \propto Q^{-1}v$. We cannot store $Q$, but we can multiply by it: go to
# harmonics, apply $K$, come back, and add the noise. That is all that conjugate gradients
# need, with a cheap guess at $Q^{-1}$ to *precondition* the steps. The paper's guess is
# the inverse of the diagonal.

# %%
objective = Objective(cap, cap.signal(theory), 30, 70)
precondition = diagonal(objective)
v = np.outer([1, 0, 0, 0, 0], np.ones(cap.pixels.size))

w, residual, direction, previous = 0 * v, v, 0 * v, 1.0
for step in range(1, 33):
    guess = precondition(residual)
    size = np.vdot(residual, guess)
    direction, previous = guess + size / previous * direction, size
    image = objective.apply(direction)
    length = size / np.vdot(direction, image)
    w, residual = w + length * direction, residual - length * image
    if step in (1, 2, 4, 32):
        mean = objective(w / (cap.pixel_area * w[0].sum()))
        print(f"step {step:2}: mean pseudo-bandpower {mean:.3g}")

assert np.isclose(mean, minimize(objective)[1].history[-1], rtol=0.01)

# %% [markdown]
# The package's `minimize` is this loop with a stopping rule. E weights come from the same
# problem with EE and BB exchanged and no counterterms.
#
# ## From ordinary to pure, as the noise falls
#
# Here are the best weights at $\ell = 20$ on a cap of radius 10°, at three noise levels,
# beside the closed form for an $\ell^4$ spectrum and its derivatives. On a flat disc,
# $\eth W = -W'$ and $\eth\eth W = W'' - W'/r$.

# %%
weights_at, counterterm_share = {}, {}
for depth in 100, 20, 5:
    survey = cap_survey(depth=depth)
    objective = Objective(survey, survey.signal(theory), 20, 21)
    w = minimize(objective, tolerance=1e-5)[0]
    noise = objective.noise_factors * np.sum(w**2, axis=1)
    weights_at[f"{depth} µK-arcmin"] = w[[0, 1, 3]] / np.percentile(
        w[0], 99
    )  # all real
    counterterm_share[depth] = 1 - noise[0] / noise.sum()

r, h = hp.pix2ang(cap.nside, cap.pixels)[0], 1e-5
below, at, above = (
    bessel_window(r + x, ell0=20, radius=np.radians(10), power=4) for x in (-h, 0, h)
)
slope, curvature = (above - below) / (2 * h), (above - 2 * at + below) / h**2
weights_at["closed form"] = np.array([at, -slope, curvature - slope / r]) / at.max()

# %% tags=["hide-input"]
fig, axes = plt.subplots(4, 3, figsize=(10.5, 11.5), sharex=True, sharey=True)
where, tops = (cap.nside, cap.pixels), abs(weights_at["closed form"]).max(axis=1)
for row, (name, w) in zip(axes, weights_at.items(), strict=True):
    show_map(row[0], *where, w[0], label="$W_0$ / peak", vmin=0, vmax=1)
    for spin, unit in (1, "rad$^{-1}$"), (2, "rad$^{-2}$"):
        style = {"label": f"$|W_{spin}|$ [{unit}]", "vmin": 0, "vmax": tops[spin]}
        show_spin(row[spin], *where, w[spin] + 0j, spin=spin, marks=13, **style)
    for spin, ax in enumerate(row):
        ax.set_title(f"$W_{spin}$, {name}")
        ax.label_outer()
fig.suptitle(r"Fig. 3: B-mode weights at $\ell = 20$")
plt.show()


# %%
def gap(w, reference):
    """The RMS difference between two windows of equal sum, over the peak."""
    return np.std(w * reference.sum() / w.sum() - reference) / reference.max()


flat, closed = np.ones_like(r), weights_at["closed form"][0]
gaps = [(gap(w[0], flat), gap(w[0], closed)) for w in weights_at.values()][:3]
rows = [(d, *x, counterterm_share[d]) for d, x in zip([100, 20, 5], gaps, strict=True)]
header = [
    "µK-arcmin",
    "Gap to a top hat",
    "Gap to the closed form",
    "Counterterms' share of the noise",
]
table(rows, header, digits=2)
claim("03.limits.uniform", gaps[0][0], digits=2)
claim("03.limits.counterterms", counterterm_share[100], digits=2)
claim("03.limits.analytic", gaps[2][1], digits=2)

# %% [markdown]
# When noise hides the leakage, tapering would only waste pixels: the window stays flat
# and the counterterms stay off. As the noise falls they switch on, and the weights
# approach the pure ones. One procedure covers both regimes.
#
# ## How near to optimal?
#
# No unbiased estimator beats the inverse of the Fisher matrix,
# $F_{ab} = \frac12 {\rm tr}(C^{-1} P_a C^{-1} P_b)$, where $C$ is the covariance of the
# map and $P_a$ its derivative by bandpower $a$. A cap on the pole couples no two orders
# $m$, so $C$ falls into small blocks. That gives the bound exactly, and the covariance of
# our estimator too. The survey has 5.75 µK-arcmin noise and an 8′ beam.
#
# The functions of `shared` are the package's own, with their results kept on disk for the
# later notebooks. `exact_errors` is `pcl.Estimator` followed by `pcl.cap_covariance`.

# %%
weights = shared.optimize_weights(cap, theory, BANDS)
estimator, covariance = shared.exact_errors(weights, theory)
bound = shared.cap_bound(cap, theory, BANDS)
errors = covariance.errors
assert weights.converged

# %% tags=["hide-input"]
fig, (top, bottom) = plt.subplots(
    2, 2, figsize=(10.5, 6), height_ratios=[2.2, 1], sharex=True
)
for upper, lower, name in zip(top, bottom, ["ee", "bb"], strict=True):
    ours, best = getattr(errors, name), getattr(bound, name)
    label = "counterterms" if name == "bb" else r"pseudo-$C_\ell$"
    show_bandpowers(upper, estimator, theory, name, {label: ours, "optimal": best})
    lower.plot(BANDS.ell, best / ours, "o-", ms=3)
    lower.set(xlabel=r"$\ell$", ylabel="optimal / achieved", ylim=(0.3, 1.05))
    upper.set_xlabel("")
fig.suptitle("Fig. 4: bandpower errors on the uniform cap")
plt.show()

# %%
efficiency = bound.bb / errors.bb
names = [f"{lo}–{hi}" for lo, hi in BANDS]
rows = zip(names, errors.bb, bound.bb, efficiency, bound.ee / errors.ee, strict=True)
header = ["Band", "BB error [µK²]", "Optimal [µK²]", "BB efficiency", "EE efficiency"]
table(list(rows)[:6], header, digits=2)

note = (
    "The figure depends on where the bands start, which the paper does not say: "
    "notebook 03 also moves them by half a band."
)
for band in 1, 2, 3:
    claim(
        f"03.efficiency.band{band}", efficiency[band], digits=2, note=note * (band == 2)
    )
claim("03.efficiency.high", efficiency[BANDS.ell > 300].min(), digits=2)

# %% [markdown]
# We take the paper's lowest band to be 30–70, the lowest that it names. Our errors leave
# every other band free, including those below $\ell = 30$. The patch is only a few waves
# wide there, so neighbouring bands are hard to tell apart, and the choice matters. Here
# are the first three efficiencies with the bands starting elsewhere. A start at 50 comes
# closest to the paper's figures.

# %%
rows = []
for start in 20, 50:
    bands = pcl.Bands(range(start, start + 161, 40))
    other = pcl.Estimator(pcl.optimize_weights(cap, theory, bands))
    ratio = (
        pcl.cap_bound(cap, theory, bands).bb
        / pcl.cap_covariance(other, theory).errors.bb
    )
    rows.append([start, *ratio[:3]])
table(rows, ["First edge", "Band 1", "Band 2", "Band 3"], digits=2)

# %% [markdown]
# ## Deep surveys need a better preconditioner
#
# $Q$ is large for weights that let E through, and as small as the noise for pure ones.
# The deeper the survey, the wider that range, and the diagonal knows nothing of it. The
# slowest directions are smooth pure fields, and fields that hug an edge or a hole.
#
# Our default, *two-level*, preconditioner adds a part for each: the inverse of $K(L)$ at
# low $L$, and the exact inverse of $Q$ on small discs along the rims, with each pixel's
# own noise. We race the two on the uneven, holed survey of
# [the next notebook](04_realistic_survey.ipynb), in the band 30–70.

# %%
histories = {}
for depth in 20, 5.75, 1:
    survey = realistic_survey(depth=depth)
    aliasing = Aliasing(survey)  # as in optimize_weights: the power past the band limit
    options = {"unresolved": aliasing.unresolved(theory)}
    objective = Objective(survey, aliasing.signal(theory), 30, 70, **options)
    for name, tolerance in ("paper", 4e-3), ("two-level", 1e-3):
        record = minimize(objective, preconditioner=name, tolerance=tolerance)[1]
        histories[depth, name] = record.history

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(10.5, 3.4), sharey=True)
rows = []
for ax, depth in zip(axes, [20, 5.75, 1], strict=True):
    least, rows = histories[depth, "two-level"][-1], [*rows, [depth]]
    for name, style in ("paper", "C1--"), ("two-level", "C0-"):
        excess = histories[depth, name] / least - 1
        ax.semilogy(np.arange(1, excess.size + 1), excess, style, label=name)
        rows[-1].append(int(np.argmax(excess < 0.01)) + 1)
    ax.set(title=f"{depth} µK-arcmin", xlabel="step", ylim=(2e-3, 30))
axes[0].set_ylabel("mean pseudo-bandpower / least − 1")
axes[0].legend(title="preconditioner")
plt.show()
table(rows, ["µK-arcmin", "Steps to 1%, paper's", "Steps to 1%, two-level"])

# %%
steps = {depth: len(histories[depth, "paper"]) for depth in (20, 5.75, 1)}
rule = "We stop when the last third of the steps has gained under 0.4%."
claim("03.steps.shallow", steps[20], note=rule)
claim("03.steps.fiducial", steps[5.75], note=f"{rule} A stricter rule needs more.")
note = "It slows but converges, as it must for a positive matrix in exact arithmetic."
claim("03.steps.deep", steps[1], note=note)

# %% [markdown]
# A two-level step costs more than a diagonal one. [Performance](../docs/performance.md)
# compares the times, judged by the error bars, down to 0.3 µK-arcmin.
