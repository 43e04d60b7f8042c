# %% [markdown]
# # Beyond the paper
#
# The paper could compute optimal errors only on a symmetric cap, so it had to guess that
# its method stays near them on a real footprint. Was the guess right? Can we win back what
# is lost at low $\ell$, where the gravitational waves are? And are optimised weights still
# worth having, against today's tapers and at today's depths?

# %%
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import purecl_nb as pcl
from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.maths.dense import DenseKernel
from purecl_nb.maths.parallel import thread_count
from purecl_nb.optimal.fisher import bandpower_errors, fisher_templates
from purecl_nb.paper import shared
from purecl_nb.paper.claims import record, table
from purecl_nb.paper.plots import use_style
from purecl_nb.paper.surveys import BANDS, cap_survey, realistic_survey

use_style()
theory = pcl.Theory.fiducial()
low, four = pcl.Bands([10, 30, 70, 110, 190, 310]), pcl.Bands(BANDS.edges[:5])


def pm(value, error):
    return f"{value:.3g} ± {np.format_float_positional(error, 1, fractional=False)}"


def ratio(a, a_error, b, b_error):
    """a / b and its uncertainty, for independent estimates."""
    return a / b, a / b * np.hypot(a_error / a, b_error / b)


def tensors(forecast):
    return forecast.t_over_s, forecast.t_over_s_error


# %% [markdown]
# We start from the stand-in survey of [notebook 04](04_realistic_survey.ipynb), with and
# without its source mask. What follows is many small, independent jobs, so each gets one
# thread of a pool. Any [executor](../docs/clusters.md) gives the same results.

# %%
sources, full = {"no mask": None, "masked": 0}, {}
for name, seed in sources.items():
    optimised = shared.optimize_weights(realistic_survey(sources=seed), theory, BANDS)
    full[name] = shared.sampled_errors(optimised, theory)

pool = ThreadPoolExecutor(min(thread_count(), 8))
os.environ["OMP_NUM_THREADS"], limits = "1", threadpool_limits(1)

# %% [markdown]
# ## The optimal bound on any footprint
#
# The Fisher matrix is $F_{ab} = \frac12 {\rm tr}(C^{-1} P_a C^{-1} P_b)$, where $P_a$ is the
# covariance that bandpower $a$ would give alone. Draw a random field $p$ with covariance
# $P_a$, and solve $Cx = p$ by conjugate gradients. The mean of $\frac12 x^T P_b\, x$ is then
# $F_{ab}$, so one solve gives a whole row. The lowest bands have so few modes on the patch
# that it is cheaper to sum them all. This is `pcl.optimal_bound`. Like the estimators, it
# leaves the power outside the bands free.
#
# It knows nothing of symmetry, so the cap is a fair test. A wide beam lets us use coarse
# pixels.

# %%
disc = pcl.Survey(cap_survey(nside=64).sigma, fwhm=60, pixel_window=False, lmax=128)
three = pcl.Bands(BANDS.edges[:4])
sampled = pcl.optimal_bound(disc, theory, three, accuracy=0.01, executor=pool)
exact = pcl.cap_bound(disc, theory, three)

ours, true = (
    np.array([*x.bb, x.forecast.sigma_r, x.forecast.sigma_alens])
    for x in (sampled, exact)
)
errors = [
    *sampled.bb_uncertainty,
    sampled.forecast.sigma_r_error,
    sampled.forecast.sigma_alens_error,
]
names = [*(f"BB {lo}–{hi}" for lo, hi in three), "$r$", r"$A_{\rm lens}$"]
table(
    zip(names, ours / true, (errors / true).round(3), strict=True),
    ["Error on", "Sampled over exact", "±"],
)
assert np.allclose(ours, true, rtol=0.03, atol=0)

# %% [markdown]
# An uncertainty of 0 means that nearly all the modes were summed. A second test, against
# dense algebra on an uneven patch, comes in the last section.
#
# ## Band by band
#
# The low bands do not need such fine pixels. We halve the resolution, and check that the
# errors stay as they were.


# %%
def coarse(sources):
    sigma = realistic_survey(sources=sources, nside=256).sigma
    return pcl.Survey(sigma, fwhm=8, pixel_window=False)


def analyse(estimator, theory=theory, accuracy=0.02):
    covariance = estimator.covariance(theory, eb=False, accuracy=accuracy)
    return covariance, pcl.forecast(estimator, theory, covariance=covariance)


surveys = {name: coarse(seed) for name, seed in sources.items()}
weights = {
    name: pcl.optimize_weights(s, theory, low, executor=pool)
    for name, s in surveys.items()
}
results = dict(
    zip(surveys, pool.map(analyse, map(pcl.Estimator, weights.values())), strict=True)
)
for name, (covariance, _) in results.items():
    change = covariance.errors.bb[:3] / full[name][1].errors.bb[:3]
    print(f"{name}: three lowest errors, nside 256 over 512, ± 0.03:", change.round(2))

# %%
bounds = {
    name: pcl.optimal_bound(
        surveys[name], theory, low, accuracy=accuracy, executor=pool
    )
    for name, accuracy in [("no mask", 0.03), ("masked", 0.02)]
}

# %% [markdown]
# ## The missing rows of Table I
#
# These bounds already hold nearly all that can be learnt about tensors. Lensing needs every
# multipole of [Table I](05_forecast_table.ipynb) and the full resolution, but it rests on so
# many modes that a few solves will do.

# %%
everything, rows = pcl.Bands([2, BANDS.edges[-1]]), []
for name, (estimator, covariance) in full.items():
    achieved = pcl.forecast(estimator, theory, covariance=covariance)
    fine = pcl.optimal_bound(
        estimator.survey, theory, everything, accuracy=0.1, executor=pool
    )
    pairs = {
        "optimal": (bounds[name].forecast, fine.forecast),
        "counterterms": [achieved] * 2,
    }
    for method, (tensor, lensing) in pairs.items():
        cells = pm(*tensors(tensor)), pm(lensing.sigma_alens, lensing.sigma_alens_error)
        rows.append([f"Realistic, {name}, {method}", *cells])
table(rows, ["Case", "T/S", r"$\sigma(A_{\rm lens})$"])

# %% [markdown]
# ## Closing the gap
#
# The optimal estimator of band $a$ is $d^T C^{-1} P_a C^{-1} d$: quadratic maximum
# likelihood (QML). On a patch, $P_a$ at low $\ell$ is a sum over a hundred modes $p_i$ or
# fewer, so the estimator is a sum of squares of filtered maps, $(C^{-1}p_i \cdot d)^2$.
# `QMLEstimator` solves for those filters once, and keeps the optimised weights above them.
#
# The windows and the noise bias are computed from the filters themselves, so a wrong theory
# cannot bias the result. To show that, we give it an EE that is 10% too high from the start.

# %%
wrong = replace(theory, ee=1.1 * theory.ee)
joined = pcl.QMLEstimator(weights["masked"], wrong, below=110, executor=pool)
results["masked, with QML"], bounds["masked, with QML"] = (
    analyse(joined),
    bounds["masked"],
)


def measure(seed):
    return joined(pcl.simulate(joined.survey, theory, seed=seed)).bb


bb = np.array(list(pool.map(measure, range(100))))
scatter = bb.std(axis=0, ddof=1)
offset = (bb.mean(axis=0) - joined.expected(theory).bb) / scatter
relative = scatter / results["masked, with QML"][0].errors.bb
bands = [f"{lo}–{hi}" for lo, hi in low]
header = ["Band", "Bias in error bars, ± 0.1", "Scatter over predicted error, ± 0.07"]
table(zip(bands, offset.round(2), relative, strict=True), header, digits=2)
assert np.all(abs(offset) < 0.35) and np.all(abs(relative - 1) < 0.25)

# %% [markdown]
# Efficiency is the bound over the achieved error. The uncertainties are Monte Carlo errors,
# which is why a value can come out above 1.

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(7, 3.8))
rows, efficiency = [], {}
for (name, (c, f)), style in zip(results.items(), ["o-", "s--", "^-"], strict=True):
    bound = bounds[name]
    value, error = ratio(bound.bb, bound.bb_uncertainty, c.errors.bb, c.uncertainty.bb)
    ax.errorbar(low.ell, value, error, fmt=style, capsize=2, label=name)
    overall = ratio(*tensors(bound.forecast), *tensors(f))
    efficiency[name] = [*value[:3], overall[0]]
    pairs = [*zip(value, error, strict=True), overall]
    rows.append([name, *(f"{x:.2f} ± {dx:.2f}" for x, dx in pairs)])
ax.axhline(1, c="0.5", lw=0.8)
ax.set(xlabel=r"$\ell$", ylabel="optimal / achieved BB error", ylim=(0.4, 1.1))
ax.legend(loc="lower right")
plt.show()
table(rows, ["Efficiency", *bands, "T/S"])

# %%
assert min(efficiency["masked, with QML"]) >= 0.9
summary = {"lmin": int(low.edges[0]), "lmax": int(low.edges[-1]), "nside": 256}
for key, f in {
    "bound": bounds["masked"].forecast,
    "counterterms": results["masked"][1],
    "best": results["masked, with QML"][1],
}.items():
    summary[f"t_over_s_{key}"], summary[f"t_over_s_{key}_error"] = tensors(f)
    print(f"T/S, {key}: {pm(*tensors(f))}")
record("beyond", {"realistic_masked": summary})


# %% [markdown]
# So the paper's guess holds for lensing, and roughly for tensors without the mask. The holes are
# another matter: most of what they cost is lost by the estimator, and not by the data. QML
# wins it back.
#
# ## Against today's practice
#
# Most analyses take pure weights from a window tapered by hand. We give that approach a fair
# scan: both common shapes, separate lengths at the edge and at the holes, with and without
# weighting by the hits. Every estimator gets the same random skies.


# %%
def scan(survey, bands, edges, holes):
    """Return the forecasts of the optimised weights, and of each taper by its name."""

    def forecast(weights):
        return analyse(pcl.Estimator(weights), accuracy=0.07)[1]

    def tapered(choice):
        shape, edge, hole, hits = choice
        window = pcl.taper(survey, edge=edge, holes=hole, shape=shape, hits=hits)
        name = (
            f"{shape}, edge {edge}°" + f", holes {hole}°" * bool(hole) + ", hits" * hits
        )
        return name, forecast(pcl.pure_weights(survey, window, bands))

    tapers = dict(pool.map(tapered, product(["C1", "C2"], edges, holes, [False, True])))
    return forecast(pcl.optimize_weights(survey, theory, bands, executor=pool)), tapers


# %% [markdown]
# The second survey is wide and smooth, like those of small-aperture telescopes: an oval of
# a tenth of the sky, whose hits fall gently to the edge, with no holes.

# %%
lon, lat = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
hits = np.clip(1 - ((lon - 180) / 60) ** 2 - (lat / 26) ** 2, 0, None)
wide = pcl.Survey.from_hits(
    hits, depth=2, fwhm=90, mask=hits > 0.05, pixel_window=False
)
scans = {
    "realistic, masked": scan(surveys["masked"], four, [1.5, 3, 6], [1.5, 3, 5]),
    "wide and smooth": scan(
        wide, pcl.Bands(range(20, 121, 20)), [4, 8, 15, 25], [None]
    ),
}

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True)
rows = []
for ax, (name, (ours, tapers)) in zip(axes, scans.items(), strict=True):
    ranked = sorted(tapers, key=lambda taper: tapers[taper].sigma_r)
    loss = np.array([tapers[taper].sigma_r for taper in ranked]) / ours.sigma_r
    for by_hits, marker in (False, "o"), (True, "s"):
        rank = np.flatnonzero([("hits" in taper) == by_hits for taper in ranked])
        ax.semilogy(
            rank + 1, loss[rank], marker, label="hit-weighted" if by_hits else "even"
        )
    ax.axhline(1, c="k", lw=1, label="optimised")
    ax.set(title=name, xlabel="taper, from best to worst")
    cells = [pm(f.sigma_r, f.sigma_r_error) for f in (ours, tapers[ranked[0]])]
    rows.append([name, *cells, ranked[0], loss[0], np.median(loss), loss[-1]])
axes[0].set_ylabel(r"$\sigma(r)$ / optimised $\sigma(r)$")
axes[1].legend()
plt.show()
header = [
    "Survey",
    r"$\sigma(r)$, optimised",
    "Best taper",
    "Which",
    "Ratio",
    "Median",
    "Worst",
]
table(rows, header)

# %% [markdown]
# On a small patch with holes no taper comes close. On the wide survey the best taper does,
# and the gain is mostly that nobody had to find it.
#
# ## Today's depths
#
# Finally we take the masked survey down to 0.3 µK-arcmin, under the Planck 2018 sky, with
# and without removing 90% of the lensing power. We take a 30′ beam, $10 \le \ell < 150$
# and nside 128. That is few enough pixels for dense algebra, so here the bound is
# exact. Each $P_a$ is factored as $L_a L_a^T$, with a few hundred columns at most, and then
# $F_{ab} = \frac12 \lVert L_a^T C^{-1} L_b \rVert^2$.

# %%
planck, base = pcl.Theory.planck2018(), realistic_survey(nside=128, fwhm=30, depth=1)
skies = {"lensed": planck, "90% delensed": replace(planck, bb=0.1 * planck.bb)}


def at_depth(depth):
    return pcl.Survey(depth * base.sigma, fwhm=30)


def dense(spectra):
    """The covariance of (Q, U) for the smoothed spectra (EE, BB)."""
    kernel = np.eye(2)[..., None] * spectra / base.pixel_area
    return DenseKernel(base.nside, (2,), kernel, np.radians(36))(base.pixels)


def factor(matrix):
    root, order, rank, _ = linalg.lapack.dpstrf(matrix, 1e-6 * matrix.max(), lower=True)
    return np.tril(root)[np.argsort(order), :rank]


# The parameters are the BB and the EE below the bands, and r.
factors = [factor(dense(t)) for t in fisher_templates(base, planck, four)[[0, -3, -2]]]
signals = {name: dense(Aliasing(base).signal(sky)) for name, sky in skies.items()}


def dense_bound(survey, name):
    root = linalg.cholesky(
        signals[name] + np.diag(np.tile(survey.noise**2, 2)), lower=True
    )
    whitened = [linalg.solve_triangular(root, f, lower=True) for f in factors]
    fisher = [[np.sum((a.T @ b) ** 2) / 2 for a in whitened] for b in whitened]
    return bandpower_errors(np.array(fisher))[-1]


# %%
survey = at_depth(5.75)
sampled = pcl.optimal_bound(
    survey, planck, pcl.Bands([10, 150]), accuracy=0.01, executor=pool
).forecast
check = np.array([sampled.sigma_r, sampled.sigma_r_error]) / dense_bound(
    survey, "lensed"
)
print(f"Sampled over dense bound on r: {pm(*check)}")
assert abs(check[0] - 1) < 0.03

# %% [markdown]
# At each depth we keep the better of two tapers: the scan's best, and a longer one.

# %%
windows = [pcl.taper(base, edge=x, holes=3, shape="C1", hits=True) for x in (3, 6)]


def five_forecasts(case):
    survey, sky = at_depth(case[1]), skies[case[0]]
    choices = [
        pcl.optimize_weights(survey, sky, four, counterterms=c) for c in (True, False)
    ]
    choices += [pcl.pure_weights(survey, window, four) for window in windows]
    found = [
        analyse(pcl.Estimator(w), sky, accuracy)[1]
        for w, accuracy in zip(choices, [0.02, 0.06, 0.06, 0.06], strict=True)
    ]
    optimised, ordinary, *tapered = ((f.sigma_r, f.sigma_r_error) for f in found)
    counted, bound = (
        pcl.mode_counting(survey, sky, four).sigma_r,
        dense_bound(survey, case[0]),
    )
    return (counted, 0), (bound, 0), optimised, min(tapered), ordinary


depths = [20, 5.75, 2, 0.8, 0.3]
cases = list(product(skies, depths))
curves = dict(zip(cases, pool.map(five_forecasts, cases), strict=True))

# %% tags=["hide-input"]
methods = ["mode counting", "bound", "optimised", "best taper", "ordinary"]
fig, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
for ax, name in zip(axes, skies, strict=True):
    lines = np.transpose([curves[name, depth] for depth in depths], (1, 2, 0))
    for line, label, style in zip(
        lines, methods, [":", "-", "o-", "s--", "^-."], strict=True
    ):
        ax.errorbar(depths, *line, fmt=style, ms=4, label=label)
    ax.set(title=name, xscale="log", yscale="log", xlabel="noise [µK-arcmin]")
    ax.set_xticks(depths, map(str, depths))
axes[0].set_ylabel(r"$\sigma(r)$")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
plt.show()
rows = [
    [*case, *(pm(x, dx) if dx else x for x, dx in points)]
    for case, points in curves.items()
]
table(rows, [r"$\sigma(r)$", "µK-arcmin", *(m.capitalize() for m in methods)])

# %% [markdown]
# Below about 2 µK-arcmin, lensing sets the floor unless it is removed. The ordinary estimator
# has a floor of its own, far higher, from leaked E. Optimised weights come nearer the bound
# than they did with an 8′ beam, because the wider one removes the small-scale E that leaks
# around the holes.
#
# Does nside 128 suffice? Pixels half the size lower the errors by a few per cent, which is
# little beside the gaps between the curves.


# %%
def refined(depth):
    survey = realistic_survey(nside=256, fwhm=30, depth=depth)
    fine = analyse(pcl.Estimator(pcl.optimize_weights(survey, planck, four)), planck)[1]
    change = ratio(fine.sigma_r, fine.sigma_r_error, *curves["lensed", depth][2])
    return depth, pm(*change)


header = ["µK-arcmin", r"Optimised $\sigma(r)$, nside 256 over 128"]
table(pool.map(refined, [5.75, 0.3]), header)

# %% [markdown]
# These figures leave out foregrounds, the filtering of the time streams, correlated noise and
# the non-Gaussianity of lensing. Delensing is only a rescaled spectrum. Each of these would
# raise the errors of a real survey.
