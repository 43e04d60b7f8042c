# %% [markdown]
# # 07. The optimal bound, QML and tapers
#
# The paper could compute optimal errors only on a symmetric cap, so it had to guess that
# its method stays near them on a real footprint. Was the guess right? Can we win back what
# is lost at low $\ell$, where the gravitational waves are? And are optimised weights still
# worth having, against today's tapers and at today's depths?

# %% tags=["hide-input"]
from collections import namedtuple
from dataclasses import replace
from itertools import product

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import purecl_nb as pcl
from purecl_nb import core
from purecl_nb.paper import shared, steps
from purecl_nb.paper.cache import cached
from purecl_nb.paper.claims import format_measurement as pm
from purecl_nb.paper.claims import record, table
from purecl_nb.paper.plots import show, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.rivals import holes_set_to_zero
from purecl_nb.paper.surveys import BANDS, WMAP3, cap_survey, realistic_survey, stand_in

use_style()
optimal_bound = cached(pcl.optimal_bound)  # keeps its results on disk


def ratio(a, a_error, b, b_error):
    """a / b and its uncertainty, for independent estimates."""
    return a / b, a / b * np.hypot(a_error / a, b_error / b)


def tensors(forecast):
    return forecast.t_over_s, forecast.t_over_s_error


def sigma_r(forecast):
    return forecast.sigma_r, forecast.sigma_r_error


def sigma_alens(forecast):
    return forecast.sigma_alens, forecast.sigma_alens_error


# %% [markdown]
# We start from the stand-in survey of [notebook 04](04_realistic_survey.ipynb), with and
# without its source mask. These are two rows of Table I, as the core computes them.

# %%
sources = {"no mask": None, "masked": 0}  # the seed of each layout


def in_the_core(weights):
    """The covariance and the forecast."""
    estimator, covariance = steps.sampled_errors(weights, WMAP3)
    return covariance, core.forecast(estimator, WMAP3, covariance)


full = {
    name: in_the_core(steps.optimize_weights(stand_in(sources=seed), WMAP3, BANDS))
    for name, seed in sources.items()
}

# %% [markdown]
# ## What the toolkit adds to the optimiser
#
# Notebooks 01 to 06 need only the core. From here on we use the toolkit, whose optimiser
# adds two things for maps that are far deeper than the paper's.
#
# **It counts the unresolved sky.** The core's kernel ends at the map's last multipole, and
# the real sky does not. Told that it does, the optimiser of a deep survey finds weights
# that oscillate from pixel to pixel, to extrapolate the sky into the holes. They would fail
# on a real map. So `pcl.optimize_weights` adds the power past the band limit, as white
# noise that acts at the scale of a pixel only. For the stand-in it is well under the noise.

# %%
theory, survey = pcl.Theory.fiducial(), realistic_survey()
level = np.sqrt(pcl.Aliasing(survey).unresolved(theory)) / core.ARCMIN
print(f"{level:.1f} µK-arcmin, beside noise of {survey.depth:.1f}")

# %% [markdown]
# **It puts blocks along the rims.** On a deep map the solver also stalls on fields that hug
# an edge or a hole. So where the signal is over 50 times the noise, the preconditioner adds
# the exact inverse of the matrix on small discs along the rims. Here is the band 30–70 at
# 0.3 µK-arcmin, without the blocks and with them.

# %%
deep = realistic_survey(nside=128, fwhm=60, depth=0.3)
aliasing = pcl.Aliasing(deep, seams=False)
signal, unresolved = aliasing.signal(theory), aliasing.unresolved(theory)
objective = pcl.Objective(deep, signal, 30, 70, unresolved=unresolved)
_, without_blocks = core.minimize(objective, tolerance=1e-3)
blocked = pcl.optimize_weights(deep, theory, pcl.Bands([30, 70]), tolerance=1e-3)
print(
    f"{without_blocks.steps} steps without, {blocked.at(30).b_convergence.steps} with"
)

# %% [markdown]
# ## The optimal bound on any footprint
# The optimal estimator (Eq. 19) has the inverse of the Fisher matrix as its covariance.
# That matrix is $F_{ab} = \frac12 {\rm tr}(C^{-1} P_a C^{-1} P_b)$, where $P_a$ is the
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
sampled = optimal_bound(disc, theory, three, accuracy=0.01)
exact = pcl.cap_bound(disc, theory, three)

# %% tags=["hide-input"]
ours = np.array([*sampled.bb, sampled.forecast.sigma_r, sampled.forecast.sigma_alens])
true = np.array([*exact.bb, exact.forecast.sigma_r, exact.forecast.sigma_alens])
on_amplitudes = sampled.forecast.sigma_r_error, sampled.forecast.sigma_alens_error
uncertainty = np.array([*sampled.bb_uncertainty, *on_amplitudes])

names = [*(f"BB {lo}–{hi}" for lo, hi in three), "$r$", r"$A_{\rm lens}$"]
rows = zip(names, ours / true, (uncertainty / true).round(3), strict=True)
table(rows, ["Error on", "Sampled bound over the exact one", "±"])
assert np.allclose(ours, true, rtol=0.03, atol=0)

# %% [markdown]
# An uncertainty of 0 means that nearly all the modes were summed.
#
# ## Band by band
#
# The low bands do not need Table I's fine pixels. At nside 160 the patch has under 3,000,
# so $C$ can be factorised once, and every solve is then quick. Without the mask, those
# pixels leave the errors as they were. The holes are now only about two pixels each, and
# leak less, so with the mask the two lowest errors fall by about 4%. Below, bounds and
# estimators are compared on the same pixels, except in the rows of Table I.


# %%
def coarse(sources, nside, lmax=None):
    plain = stand_in(sources=sources, nside=nside)
    return pcl.Survey.from_pixels(
        nside, plain.pixels, plain.noise, fwhm=8, pixel_window=False, lmax=lmax
    )


def optimise(survey, bands, sky=theory, **options):
    return shared.optimize_weights(survey, sky, bands, progress=progress, **options)


# %%
low = pcl.Bands([10, 30, 70, 110, 190])
weights, results, bounds = {}, {}, {}
for name, seed in sources.items():
    survey = coarse(seed, nside=160)
    weights[name] = optimise(survey, low)
    results[name] = in_the_core(weights[name])
    bounds[name] = optimal_bound(survey, theory, low, accuracy=0.012, progress=progress)

# %% tags=["hide-input"]
bands, rows = [f"{lo}–{hi}" for lo, hi in low], []
for name in sources:
    pair = [
        (c.errors.bb[:3], c.uncertainty.bb[:3]) for c, _ in (results[name], full[name])
    ]
    rows.append([name, *map(pm, *ratio(*pair[0], *pair[1]))])
table(rows, ["BB error at nside 160, divided by that at 512", *bands[:3]])

# %% [markdown]
# ## The missing rows of Table I
#
# These bounds already hold nearly all that can be learnt about tensors. Lensing needs every
# multipole of [Table I](05_forecast_table.ipynb) and the full resolution. But it rests on so
# many modes that three solves will do, so we write the recipe out for this one parameter.


# %%
def lensing_bound(survey, draws=3):
    """The least error on A_lens, and its Monte Carlo uncertainty."""
    covered = np.arange(theory.bb.size) < BANDS.edges[-1]
    lensing = pcl.Theory(0 * theory.ee, covered * theory.bb)
    kernel = np.eye(2)[..., None] * survey.signal(lensing) / survey.pixel_area
    solve, fisher = pcl.InverseCovariance(survey, theory), []
    for seed in progress(range(draws), draws, "solves"):
        p = survey.cut(pcl.simulate(survey, lensing, seed=seed, noise=False))
        (x,) = solve(p[None])
        p_times_x = survey.patch().convolve(x, (2,), kernel)
        fisher.append(np.sum(x * p_times_x) / 2)
    error = np.mean(fisher) ** -0.5
    return error, error**3 / 2 * np.std(fisher, ddof=1) / np.sqrt(draws)


def as_in_the_core(seed):
    """The stand-in with no aliasing by its pixels, as in Table I."""
    plain = stand_in(sources=seed)
    return pcl.Survey.from_pixels(
        512, plain.pixels, plain.noise, fwhm=8, aliasing=False
    )


lensing_bounds = {name: lensing_bound(as_in_the_core(x)) for name, x in sources.items()}

# %% tags=["hide-input"]
rows = []
for name, (_, achieved) in full.items():
    best = tensors(bounds[name].forecast), lensing_bounds[name]
    ours = tensors(achieved), sigma_alens(achieved)
    for method, pairs in ("optimal", best), ("counterterms", ours):
        rows.append([f"Realistic, {name}, {method}", *(pm(*x) for x in pairs)])
table(rows, ["Case", "T/S", r"$\sigma(A_{\rm lens})$"])

# %% [markdown]
# ## Closing the gap
#
# The optimal estimator of band $a$ is $d^T C^{-1} P_a C^{-1} d$: quadratic maximum
# likelihood (QML), from [Tegmark (1997)](../docs/bibliography.md) and, for
# polarisation, [Tegmark & de Oliveira-Costa (2001)](../docs/bibliography.md). On a patch, $P_a$ at low $\ell$ is a sum over a hundred modes $p_i$ or
# fewer, so the estimator is a sum of squares of filtered maps, $(C^{-1}p_i \cdot d)^2$.
# `QMLEstimator` solves for those filters once, and keeps the optimised weights above them.
#
# The bandpower windows and the noise bias are computed from the filters themselves, so a
# wrong theory cannot bias the result. To show that, we give it an EE that is 10% too high
# from the start.

# %%
wrong = replace(theory, ee=1.1 * theory.ee)
joined = pcl.QMLEstimator(weights["masked"], wrong, below=110, progress=progress)
covariance = joined.covariance(theory, eb=False, progress=progress)
forecast = pcl.forecast(joined, theory, covariance=covariance)
results["masked, with QML"] = covariance, forecast
bounds["masked, with QML"] = bounds["masked"]

# %% [markdown]
# A hundred skies with the true EE test the mean and the errors.

# %%
seeds = progress(range(100), 100, "skies")
bb = np.array([joined(pcl.simulate(joined.survey, theory, seed=x)).bb for x in seeds])
scatter = bb.std(axis=0, ddof=1)
offset = (bb.mean(axis=0) - joined.expected(theory).bb) / scatter
relative = scatter / covariance.errors.bb
assert np.all(abs(offset) < 0.35) and np.all(abs(relative - 1) < 0.25)

# %% tags=["hide-input"]
rows = zip(
    bands, [pm(x, 0.1) for x in offset], [pm(x, 0.07) for x in relative], strict=True
)
table(rows, ["Band", "Bias, in error bars", "Scatter over the predicted error"])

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
    rows.append([name, *(pm(*x) for x in pairs)])
ax.axhline(1, c="0.5", lw=0.8)
ax.set(xlabel=r"$\ell$", ylabel="optimal / achieved BB error", ylim=(0.4, 1.1))
ax.legend(loc="lower right")
show(
    "Efficiency of the BB bands against multipole. It is about 0.7 in the lowest "
    "bands without the mask and 0.63 with it, and rises with multipole. With QML "
    "the three lowest bands reach 1."
)
table(rows, ["Efficiency", *bands, "T/S"])

# %% [markdown]
# > The holes lower the efficiency most in the lowest bands, where the tensors are. QML
# > lifts its three bands to the bound.

# %% tags=["hide-input"]
assert min(efficiency["masked, with QML"]) >= 0.9
summary = {"lmin": int(low.edges[0]), "lmax": int(low.edges[-1]), "nside": 160}
for key, f in {
    "bound": bounds["masked"].forecast,
    "counterterms": results["masked"][1],
    "best": results["masked, with QML"][1],
}.items():
    summary[f"t_over_s_{key}"], summary[f"t_over_s_{key}_error"] = tensors(f)
    print(f"T/S, {key}: {pm(*tensors(f))}")
record("beyond", {"realistic_masked": summary})


# %% [markdown]
# So the paper's guess holds for lensing: its errors are within a few per cent of the bound,
# with or without the mask. Without the mask it holds for tensors too, at an efficiency of
# about 0.95. The holes are another matter. They raise the bound by a few per cent, and Table
# I's error by nearly a fifth, so most of what they cost is lost by the estimator, and not by
# the data. QML wins it back: each of its three bands is within a few per cent of the bound.
#
# ## Against today's practice
#
# Most analyses take [pure weights](../docs/bibliography.md) from a taper made by hand. We give
# that approach a fair scan: both common shapes, separate lengths at the edge and at the holes,
# with and without weighting by the hits. [Our shape C1](../docs/glossary.md#the-estimator) is a
# raised cosine, and C2 has one more continuous derivative.
#
# From here on, the stand-in's bands cover $30 \le \ell < 150$, since the atmosphere
# spoils longer waves for today's telescopes on the ground.


# %%
from_30 = pcl.Bands([30, 70, 110, 150])
Taper = namedtuple("Taper", "shape edge holes hits")


def tapered(survey, bands, choice):
    return pcl.pure_weights(survey, pcl.taper(survey, **choice._asdict()), bands)


# %% [markdown]
# The scan uses coarse pixels, a sky that ends at $\ell = 299$ and few draws, the same for every taper.


# %%
def forecast_of(weights, sky=theory, accuracy=0.02):
    estimator, covariance = shared.sampled_errors(
        weights, sky, accuracy=accuracy, progress=progress
    )
    return pcl.forecast(estimator, sky, covariance=covariance)


def rough_sigma_r(weights):
    return forecast_of(weights, accuracy=0.07).sigma_r


def scan(survey, bands, edges, holes):
    """Each taper's error on r, divided by that of optimised weights, best first."""
    choices = [Taper(*x) for x in product(["C1", "C2"], edges, holes, [False, True])]
    ours, loss = rough_sigma_r(optimise(survey, bands)), {}
    for choice in progress(choices, len(choices), "tapers"):
        loss[choice] = rough_sigma_r(tapered(survey, bands, choice)) / ours
    return {choice: loss[choice] for choice in sorted(loss, key=loss.get)}


# %% [markdown]
# Beside the stand-in, with and without its holes, we take a survey like those of
# small-aperture telescopes: an oval of a tenth of the sky, whose hits fall gently to the edge.

# %%
lon, lat = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
hits = np.clip(1 - ((lon - 180) / 60) ** 2 - (lat / 26) ** 2, 0, None)
wide = pcl.Survey.from_hits(
    hits, depth=2, fwhm=90, mask=hits > 0.05, pixel_window=False
)
optimised = {"wide": optimise(wide, pcl.Bands(range(20, 121, 20)))}

# %%
scans = {
    "masked": scan(coarse(0, 128, lmax=299), from_30, [1.5, 3, 6], [1.5, 3, 5]),
    "no mask": scan(coarse(None, 128, lmax=299), from_30, [1.5, 3, 4.5, 6], [None]),
    "wide": scan(wide, optimised["wide"].bands, [4, 8, 15, 25], [None]),
}
titles = {
    "masked": "stand-in, with holes",
    "no mask": "stand-in, without holes",
    "wide": "wide and smooth",
}

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(9, 3.8), sharey=True, width_ratios=[3, 2, 2])
ticks = [1, 1.2, 1.5, 2, 3, 5, 10, 20]
for ax, (name, ranked) in zip(axes, scans.items(), strict=True):
    loss = np.array(list(ranked.values()))
    for by_hits, marker, label in (False, "o", "even"), (True, "s", "hit-weighted"):
        rank = np.flatnonzero([choice.hits == by_hits for choice in ranked])
        ax.semilogy(rank + 1, loss[rank], marker, ms=4, label=label)
    ax.axhline(1, c="k", lw=1, label="optimised")
    ax.set(title=titles[name], xlabel="taper, from best to worst")
    ax.set_yticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.grid(axis="y")
axes[0].set_ylabel(r"$\sigma(r)$ / optimised $\sigma(r)$, in the scan")
axes[2].legend(frameon=True)
show(
    "Every taper's error on r over that of optimised weights, ranked, for three "
    "surveys. With holes even the best is about twice as large. Without holes, "
    "and on the wide survey, the best come close to 1."
)

# %% [markdown]
# > Each point is one taper, and the black line is our optimised weights. With holes, no
# > taper comes near it. Without them, the best ones do.

# %% [markdown]
# We measure each winner again, with more draws, and for the stand-in at nside 256.
#
# There is one more rival. A taper must fade the sky over degrees round each small hole. An
# analyst who is after tensors may do better to leave the holes untapered, and accept their
# leakage. So we also take the best taper of the survey without holes, and simply set its
# three weights to zero in them.

# %%
for name, seed in sources.items():
    optimised[name] = optimise(coarse(seed, nside=256), from_30)

winners = {name: next(iter(ranked)) for name, ranked in scans.items()}
rivals = {
    name: tapered(optimised[name].survey, optimised[name].bands, choice)
    for name, choice in winners.items()
}
outer = winners["no mask"]
rivals["holes set to zero"] = holes_set_to_zero(
    optimised["masked"].survey,
    from_30,
    edge=outer.edge,
    shape=outer.shape,
    hits=outer.hits,
)
theirs = {name: forecast_of(rival, accuracy=0.03) for name, rival in rivals.items()}


# %% tags=["hide-input"]
def in_words(choice):
    words = f"{choice.shape}, edge {choice.edge}°"
    words += f", holes {choice.holes}°" if choice.holes else ""
    return words + (", hit-weighted" if choice.hits else "")


cases = [("holes set to zero", "masked", f"{in_words(outer)}, holes set to zero")]
cases += [(name, name, in_words(choice)) for name, choice in winners.items()]
rows, factors = [], {}
for rival, name, words in cases:
    ours = forecast_of(optimised[name], accuracy=0.03)
    on_r = ratio(*sigma_r(theirs[rival]), *sigma_r(ours))
    on_lensing = ratio(*sigma_alens(theirs[rival]), *sigma_alens(ours))
    factors[rival.replace(" ", "_")] = on_r[0]
    rows.append([titles[name], words, pm(*sigma_r(ours)), pm(*on_r), pm(*on_lensing)])
header = [r"Our $\sigma(r)$", r"Rival's $\sigma(r)$ over ours", "The same for lensing"]
table(rows, ["Survey", "Rival", *header])
record("beyond", {"tapers": factors})

# %% [markdown]
# With holes, the best rival on $r$ is the one that sets them to zero. It has about 1.6 times
# the error of optimised weights, and the best taper round the holes has about 1.9 times. For
# lensing their order is reversed. **Those factors come from the holes**, where the
# optimiser finds a middle way between leaking E and losing sky. Without holes, and on the wide
# survey, the gain is a few per cent. There it is mostly that
# nobody had to find the taper.
#
# ## Today's depths
#
# Finally we take the masked survey down to 0.3 µK-arcmin, under the Planck 2018 sky, with
# and without removing 90% of the lensing power. We take a 30′ beam and nside 128.

# %%
planck, base = pcl.Theory.planck2018(), realistic_survey(nside=128, fwhm=30, depth=1)
skies = {"lensed": planck, "90% delensed": replace(planck, bb=0.1 * planck.bb)}

# %% [markdown]
# That is few enough pixels for dense algebra, so here the bound is exact. The parameters are
# $r$, and the BB and the EE below the bands. We factor each $P_a$ as $L_a L_a^T$, with a few
# hundred columns at most.


# %%
def dense(spectra):
    """The covariance of (Q, U) for the smoothed spectra (EE, BB)."""
    kernel = np.eye(2)[..., None] * spectra / base.pixel_area
    return pcl.DenseKernel(base.nside, (2,), kernel, np.radians(36))(base.pixels)


def factor(matrix):
    root, order, rank, _ = linalg.lapack.dpstrf(matrix, 1e-6 * matrix.max(), lower=True)
    return np.tril(root)[np.argsort(order), :rank]


bb_below, *_, ee_below, tensor, _ = core.fisher_templates(base, planck, from_30)
roots = [factor(dense(template)) for template in (bb_below, ee_below, tensor)]
signals = {name: dense(pcl.Aliasing(base).signal(sky)) for name, sky in skies.items()}

# %% [markdown]
# Then $F_{ab} = \frac12 \lVert L_a^T C^{-1} L_b \rVert^2$.


# %%
def dense_bound(survey, name):
    noise = np.diag(np.tile(survey.noise**2, 2))
    cholesky = linalg.cholesky(signals[name] + noise, lower=True)
    whitened = [linalg.solve_triangular(cholesky, x, lower=True) for x in roots]
    fisher = [[np.sum((a.T @ b) ** 2) / 2 for a in whitened] for b in whitened]
    return core.bandpower_errors(np.array(fisher))[-1]


# %% [markdown]
# At each depth we keep the best of three rivals: the scan's best taper, a longer one, and
# the holes set to zero. None of them depends on the depth.

# %%
by_hand = [tapered(base, from_30, Taper("C1", edge, 3, True)) for edge in (3, 6)]
by_hand.append(holes_set_to_zero(base, from_30, edge=4.5, shape="C1", hits=True))


# %%
def five_forecasts(name, depth):
    """sigma(r) and its uncertainty, for each method."""
    survey, sky = pcl.Survey(depth * base.sigma, fwhm=30), skies[name]

    ordinary = optimise(
        survey, from_30, sky, counterterms=False, share=3, tolerance=0.02
    )

    def error(weights, accuracy=0.06):
        return sigma_r(forecast_of(weights, sky, accuracy))

    return {
        "mode counting": (pcl.mode_counting(survey, sky, from_30).sigma_r, 0),
        "bound": (dense_bound(survey, name), 0),
        "optimised": error(optimise(survey, from_30, sky, share=3), accuracy=0.03),
        "best by hand": min(error(replace(x, survey=survey)) for x in by_hand),
        "ordinary": error(ordinary),
    }


depths = [5.75, 2, 0.3]
curves = {case: five_forecasts(*case) for case in product(skies, depths)}

# %% tags=["hide-input"]
methods = list(curves["lensed", 2])
fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True)
for ax, name in zip(axes, skies, strict=True):
    for method, style in zip(methods, [":", "-", "o-", "s--", "^-."], strict=True):
        value, error = np.transpose([curves[name, x][method] for x in depths])
        ax.errorbar(depths, value, error, fmt=style, ms=4, label=method)
    ax.set(title=name, xscale="log", yscale="log", xlabel="noise [µK-arcmin]")
    ax.set_xticks(depths, map(str, depths))
    ax.set_xticks([], minor=True)
axes[0].set_ylabel(r"$\sigma(r)$")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
show(
    "The error on r against noise level, for a lensed and a delensed sky. "
    "Optimised weights stay just above the bound. Rivals made by hand lie higher,"
    " and the ordinary estimator stays near 0.05 at every depth."
)
rows = [
    [*case, *(pm(1e3 * x, 1e3 * dx) if dx else 1e3 * x for x, dx in points.values())]
    for case, points in curves.items()
]
table(rows, [r"$1000\,\sigma(r)$", "µK-arcmin", *(m.capitalize() for m in methods)])

# %% [markdown]
# > Optimised weights follow the bound as the survey deepens, while the ordinary
# > estimator hardly improves at all.

# %% [markdown]
# Below about 2 µK-arcmin, lensing sets the floor unless it is removed. The ordinary estimator
# has a floor of its own, far higher, from leaked E. With this wider beam, optimised weights
# stay 10% to 20% above the bound on the lensed sky. On the delensed one the gap grows with
# depth, to nearly a half. The best rival made by hand is close behind on the shallowest lensed
# map, where noise hides the leakage from holes that are here a pixel or two. It falls back as
# the survey deepens, to about 2.5 times our error on the deepest delensed one.
#
# Does nside 128 suffice? On the deepest lensed map, pixels half the size lower the error by
# some 6%. That is little beside the gaps to the rivals and the ordinary estimator, but it is
# over a third of the gap to the bound, which therefore holds for these pixels only.

# %%
survey = realistic_survey(nside=256, fwhm=30, depth=0.3)
refined = forecast_of(optimise(survey, from_30, planck, share=3), planck, accuracy=0.03)
change = ratio(*sigma_r(refined), *curves["lensed", 0.3]["optimised"])
print(f"Optimised error on r at nside 256, divided by that at 128: {pm(*change)}")

# %% [markdown]
# These figures leave out foregrounds, the filtering of the time streams, correlated noise and
# the non-Gaussianity of lensing. Delensing is only a rescaled spectrum. Each of these would
# raise the errors of a real survey. [Notebook 10](10_filtered_maps.ipynb) adds the filter, and
# [notebook 11](11_many_frequencies.ipynb) the foregrounds.
