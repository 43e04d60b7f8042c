# %% [markdown]
# # 10. Filtered maps
#
# The paper solved the mixing of E into B that comes from a survey's edges and holes. Its
# Discussion sets aside another source. A telescope on the ground sees the atmosphere and
# the ground, so its map-maker fits slow drifts off every scan, and takes some sky with
# them. How much B does that make out of E? Can we remove it, and at what cost in error?

# %% tags=["hide-input"]
import textwrap
import warnings
from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.paper.claims import format_measurement, record, table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.progress import progress

use_style()

# %% [markdown]
# ## A scan filter
#
# Our survey is a disc of 14° radius, with a 60′ beam and 2.5 µK-arcmin of noise. To be
# quick, we end its sky at $\ell = 139$. The telescope scans it in straight rows, tilted by
# 30°. A polynomial with the templates $T$ is fitted off each row, in Q and in U, so the row
# is multiplied by $1 - TT^+$. The whole map becomes
#
# $$ d = F s + n, $$
#
# where $F$ is a sparse matrix that acts on the full-sky Q and U, laid end to end.

# %%
nside, theory, bands = 64, pcl.Theory.planck2018(), pcl.Bands([20, 50, 80, 110])
pixels = hp.query_disc(nside, (1, 0, 0), np.radians(14))
_, east, north = hp.pix2vec(nside, pixels)


def scan_filter(order=2, tilt=30):
    place = (east + 1j * north) * np.exp(-1j * np.radians(tilt))
    row = place.imag // hp.nside2resol(nside)
    matrix = np.eye(pixels.size)
    for scan in (np.flatnonzero(row == r) for r in np.unique(row)):
        templates = np.vander(place.real[scan], min(order + 1, scan.size - 1))
        matrix[np.ix_(scan, scan)] -= templates @ np.linalg.pinv(templates)
    pick = sparse.eye_array(12 * nside**2, format="csr")[pixels]
    return sparse.block_diag(2 * [pick.T @ sparse.csr_array(matrix) @ pick], "csr")


# %% [markdown]
# A survey takes the matrix as `filter=`. A `LinearOperator` will do as well, and so will the
# path of an [observation matrix from TOAST](../docs/filters.md). We keep an unfiltered twin,
# to see what happens when the filter is ignored.

# %%
sigma = 2.5 / hp.nside2resol(nside, arcmin=True)
options = {"fwhm": 60.0, "pixel_window": False, "lmax": 139}
plain = pcl.Survey.from_pixels(nside, pixels, sigma, **options)
survey = pcl.Survey.from_pixels(nside, pixels, sigma, filter=scan_filter(), **options)


def filtered(qu, matrix=survey.filter.operator):
    return (matrix @ np.nan_to_num(qu).ravel()).reshape(2, -1)


# %% [markdown]
# ## The B that it makes
#
# Take a sky with no B modes and no noise. We taper it, and let healpy find its B modes
# between $\ell = 20$ and 110, before and after the filter.

# %%
e_only = replace(theory, bb=0 * theory.bb)
sky = np.nan_to_num(pcl.simulate(plain, e_only, seed=0, noise=False))
taper = pcl.taper(plain, edge=5)


def b_map(qu):
    b = hp.map2alm_spin(taper * qu, 2, lmax=109)[1]
    return hp.alm2map(hp.almxfl(b, np.arange(110) >= 20), nside)[pixels]


before, after = b_map(sky), b_map(filtered(sky))
inner = np.hypot(east, north) < np.sin(np.radians(7))
print(f"RMS of B within 7 degrees of the centre: {before[inner].std():.3f} uK before,")
print(f"and {after[inner].std():.3f} uK after the filter")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(10.5, 3.3), sharey=True)
removed, scale = (sky - filtered(sky))[0, pixels], {"symmetric": True}
show_map(axes[0], nside, pixels, removed, label="µK", **scale)
scale["vmax"] = np.abs(after).max()
show_map(axes[1], nside, pixels, before, label=None, **scale)
show_map(axes[2], nside, pixels, after, label="µK", **scale)
titles = [
    "The Q that the filter removes",
    "B from the edge alone",
    "B after the filter",
]
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title)
for ax in axes[1:]:
    ax.set_ylabel("")
show(
    "Three maps of the disc. The filter removes stripes along the scans. Before it, B "
    "is faint and lies near the edge. After it, B is strong all over the disc."
)

# %% [markdown]
# > The filter removes stripes along the scans. The edge alone makes B only near the edge,
# > but after the filter there is B all over the patch.
#
# The paper's counterterms (Eq. 14) cancel the B from the edge. The filter
# removes stripes, and a stripe is neither E nor B. So it makes B all over the patch, where
# no counterterm can reach.
#
# ## The bias, and its removal
#
# A bandpower is a sum of squares $(v \cdot d)^2$, with one field $v$ for each mode of its
# band. Since $v \cdot F s = (F^T v) \cdot s$, its response to the sky follows from the
# harmonics of $F^T v$. `Estimator` sums those when its survey has a filter, and so learns
# how much E to subtract and how much B was lost. The weights are the same either way.

# %%
weights = pcl.optimize_weights(survey, theory, bands)
unaware = pcl.Estimator(replace(weights, survey=plain))
aware = pcl.Estimator(weights, progress=progress)

# %% [markdown]
# That removes the leaked E on average, but its variance stays. Quadratic maximum likelihood
# (QML) removes both. It uses the fields $v = C^{-1} F p$, where $p$ is a mode of the band and
# $C = F S F^T + N$ is the covariance of the filtered map. Dividing by $C$ gives almost no
# weight to any pattern that filtered E could have made. We hand it an EE that is 10% too
# high, since the true one is never known exactly.

# %%
guess = replace(theory, ee=1.1 * theory.ee)
qml = pcl.QMLEstimator(weights, guess, below=110, probes=40, progress=progress)
estimators = {"filter ignored": unaware, "pseudo-Cl": aware, "QML": qml}
draws = {"eb": False, "accuracy": 0.025, "progress": progress}
covariances = {name: x.covariance(theory, **draws) for name, x in estimators.items()}
errors = {name: covariance.errors.bb for name, covariance in covariances.items()}

# %% [markdown]
# Now we filter 120 noisy skies ourselves, and compare each estimator's mean with what it
# expects, in units of the error bar that it quotes. An estimator with the wrong filter
# notices extra B on small scales and warns of it, which we silence here.

# %%
warnings.filterwarnings("ignore", "at l = .* the map has as much BB")
maps = [pcl.simulate(plain, theory, seed=seed) for seed in range(120)]
found = {
    name: np.array([estimator(filtered(qu)).bb for qu in maps])
    for name, estimator in estimators.items()
}
pulls = {
    name: (found[name] - estimator.expected(theory).bb) / errors[name]
    for name, estimator in estimators.items()
}
for name in "pseudo-Cl", "QML":
    assert np.abs(pulls[name].mean(axis=0)).max() < 3.5 / np.sqrt(len(maps))


# %% tags=["hide-input"]
def means(values):
    """Each column's mean and its standard error, which is shown as 0.01 at least."""
    spread = np.maximum(values.std(axis=0) / np.sqrt(len(values)), 0.01)
    return [
        f"{x:z.2f} ± {dx:.2f}" for x, dx in zip(values.mean(0), spread, strict=True)
    ]


names = [f"{lo}–{hi}" for lo, hi in bands]
rows = [
    [name, *means(x), ", ".join(f"{s:.1f}" for s in x.std(axis=0))]
    for name, x in pulls.items()
]
table(rows, ["Estimator", *[f"Bias, {x}" for x in names], "Scatter over quoted error"])

fig, ax = plt.subplots(figsize=(6.4, 3.6))
for shift, marker, (name, bb) in zip([-3, 0, 3], "sov", found.items(), strict=True):
    ax.errorbar(bands.ell + shift, bb.mean(0), bb.std(0), fmt=marker, ms=4, label=name)
ax.stairs(
    qml.expected(theory).bb, bands.edges, baseline=None, color="0.4", label="input"
)
ax.set(xlabel=r"$\ell$", ylabel=r"$D_\ell^{BB}$ [µK$^2$], mean and scatter")
ax.legend(loc="upper left")
show(
    "BB in three bands. With the filter ignored it lies far above the input. Pseudo-Cl "
    "and QML both agree with the input, and QML's error bars are much the smaller."
)

# %% [markdown]
# > With the filter ignored, BB lies far above the input. The other two estimators are
# > unbiased, and QML scatters far less.
#
# Ignoring the filter also makes the quoted errors six or seven times too small. The first band
# of pseudo-$C_\ell$ scatters by 1.3 of its error bars here. That band has few modes and long
# tails, so 120 skies fix its scatter only to ±0.13. The next 1,080 seeds
# give 1.03.
#
# ## Winning back the error
#
# How much did the filter really destroy? `optimal_bound` gives the least error of any
# estimator, with and without it. We also try tapers from short to long, seen through the
# filter. Here and below, $\sigma(r)$ leaves out foregrounds.

# %%
forecasts = {
    "Optimised weights": pcl.forecast(
        aware, theory, covariance=covariances["pseudo-Cl"]
    ),
    "QML": pcl.forecast(qml, theory, covariance=covariances["QML"]),
}
edges = [2, 4, 8, 14]
tapers = {x: pcl.pure_weights(survey, pcl.taper(survey, edge=x), bands) for x in edges}
for edge, pure in tapers.items():
    rival = pcl.Estimator(pure, probes=20)  # rough windows will do for a forecast
    rough = rival.covariance(theory, eb=False, accuracy=0.04)
    forecasts[f"Taper of {edge}°"] = pcl.forecast(rival, theory, covariance=rough)
best_edge = min(edges, key=lambda edge: forecasts[f"Taper of {edge}°"].sigma_r)
best_taper = forecasts[f"Taper of {best_edge}°"].sigma_r
assert edges[0] < best_edge < edges[-1]
assert best_taper < forecasts["Optimised weights"].sigma_r

# %%
for name, one in ("Bound", survey), ("Bound, with no filter", plain):
    forecasts[name] = pcl.optimal_bound(one, theory, bands, progress=progress).forecast
assert forecasts["Bound"].sigma_r > 0.9 * forecasts["QML"].sigma_r

# %% tags=["hide-input"]
bound = forecasts["Bound"].sigma_r
rows = [
    [
        name,
        format_measurement(1e3 * x.sigma_r, 1e3 * x.sigma_r_error),
        f"{x.sigma_r / bound:.2f}",
    ]
    for name, x in sorted(forecasts.items(), key=lambda item: -item[1].sigma_r)
]
table(rows, ["Estimator", r"$1000\,\sigma(r)$", "Over the bound"])
summary = {
    "sigma_r_bound": bound,
    "sigma_r_qml": forecasts["QML"].sigma_r,
    "sigma_r_optimised": forecasts["Optimised weights"].sigma_r,
    "sigma_r_best_taper": best_taper,
    "worst_bias_if_ignored": np.abs(pulls["filter ignored"].mean(axis=0)).max(),
}
record("beyond", {"filtered": summary})

# %% [markdown]
# The filter destroys little information, but no pseudo-$C_\ell$ estimator can get at it.
# **On filtered maps, optimised weights lose to a plain taper**, because they were optimised
# for the edge, and the leaked E is everywhere. QML recovers nearly all the information.
#
# ## If you have only filtered simulations
#
# Most map-makers cannot write $F$ down, but can pass simulated skies through it. Given pairs
# of pure-E and pure-B skies, before and after, a `SimulatedFilter` measures how much of each
# is kept and how much leaks. In this section we use $F$ only as a map-maker would.


# %%
def pairs(spectra, count, seed):
    skies = (
        pcl.simulate(plain, spectra, seed=[i, seed], noise=False) for i in range(count)
    )
    return [(qu.astype("f4"), filtered(qu).astype("f4")) for qu in skies]


e_pairs = pairs(e_only, 600, seed=1)
b_pairs = pairs(replace(theory, ee=0 * theory.ee), 50, seed=2)

# %% [markdown]
# The E skies can do more. Their changes $R = Fs - s$ show which patterns the filter makes out
# of E, and QML gives those little weight if we put $C = S + N + RR^T/n$. It would avoid the
# leakage of those $n$ skies better than the real sky's, so some other pairs are kept to
# measure what still leaks. The noise bias of one map needs maps of filtered noise too.

# %%
rng = np.random.default_rng(3)
noise = [filtered(sigma * rng.normal(size=sky.shape)) for _ in range(50)]
counts, learned = [100, 250, 600], {}
for count in counts:
    simulated = pcl.SimulatedFilter(e_pairs[:count], b_pairs, noise=noise)
    hidden = pcl.Survey.from_pixels(nside, pixels, sigma, filter=simulated, **options)
    shaped = pcl.QMLEstimator(
        replace(tapers[best_edge], survey=hidden), guess, below=110
    )
    covariance = shaped.covariance(theory, eb=False, accuracy=0.03)
    learned[count] = pcl.forecast(shaped, theory, covariance=covariance)
assert 0.9 * bound < learned[600].sigma_r < learned[250].sigma_r < best_taper

# %% tags=["hide-input"]
heights = np.array([[x.sigma_r, x.sigma_r_error] for x in learned.values()]) * 1e3
rows = [[n, f"{x:.1f} ± {dx:.1f}"] for n, (x, dx) in zip(counts, heights, strict=True)]
table(rows, ["Pure-E pairs", r"$1000\,\sigma(r)$"])

fig, ax = plt.subplots(figsize=(6.4, 3.6))
ax.errorbar(counts, *heights.T, fmt="o-", label="QML, shaped by the pairs")
ax.axhline(1e3 * best_taper, color="0.4", ls="--", label="best taper")
ax.axhline(1e3 * bound, color="0.4", ls=":", label="optimal bound")
ax.set(xscale="log", xlabel="pure-E pairs", ylim=(0, None))
ax.set(ylabel=r"$1000\,\sigma(r)$")
ax.set_xticks(counts, counts)
ax.minorticks_off()
ax.legend(loc="lower left", ncols=3)
show(
    "The error on r against the number of pure-E pairs. It falls from near the best "
    "taper's towards the optimal bound."
)

# %% [markdown]
# > With 100 pairs QML is no better than the taper, and with 600 it is near the bound.
#
# Its error falls as
# the skies fill out the patterns that the filter can make. A larger survey has more patterns,
# and [needs more skies](../docs/filters.md#how-many-skies). These errors are approximate, so
# we hold the last estimator against our 120 skies, and ask whether more pairs would help.

# %%
bb = np.array([shaped(filtered(qu)).bb for qu in maps])
offsets = (bb - shaped.expected(theory).bb) / covariance.errors.bb
print("Bias in error bars:", ", ".join(means(offsets)))
print("Scatter over the quoted error:", offsets.std(axis=0).round(1))
print(pcl.simulation_budget(shaped, theory))

# %% [markdown]
# The finite number of pairs shifts every sky's bandpowers alike. That is in the covariance,
# but not in the ± above.
#
# ## Splits have their own filters
#
# To be rid of the noise bias, analysts cross two splits of the data. But those come from
# different scans, so they went through different filters. Here the rows of split a are tilted
# by 30° as before, and those of b by 60°. Each has twice the noise variance of their mean.

# %%
matrices = [scan_filter(tilt=30), scan_filter(tilt=60)]
a, b = (
    pcl.Survey.from_pixels(nside, pixels, np.sqrt(2) * sigma, filter=x, **options)
    for x in matrices
)


def two_splits(seed):
    qu = pcl.simulate(plain, theory, seed=[seed, 4], noise=False)
    noises = (
        np.sqrt(2)
        * sigma
        * np.random.default_rng([seed, 5]).normal(size=(2, *qu.shape))
    )
    return {
        "f090": [filtered(qu + n, x) for n, x in zip(noises, matrices, strict=True)]
    }


# %% [markdown]
# A channel of a `JointEstimator` is one survey, which gives both splits its filter, or a list
# with a survey for each split. For the one filter we take that of the mean map.
# The weights are made for the splits' `coadd`.

# %%
mean = pcl.Survey.from_pixels(nside, pixels, sigma, filter=sum(matrices) / 2, **options)
channels = {"One filter for both": mean, "Their own filters": [a, b]}
both = pcl.coadd([a, b])
shared = pcl.pure_weights(both, pcl.taper(both, edge=best_edge), bands)
joints = {
    name: pcl.JointEstimator(
        shared, {"f090": channel}, theory=theory, qml=110, probes=20
    )
    for name, channel in channels.items()
}
results = {}
for name, joint in joints.items():
    with warnings.catch_warnings(record=True, action="always") as caught:
        results[name] = [joint(two_splits(seed)) for seed in range(40)]
    print(f"{name}: {len(caught)} warnings from {len(results[name])} skies")
    if caught:
        print(textwrap.fill(str(caught[0].message), 88))

# %% [markdown]
# The difference of the splits should hold only noise, and whatever sky their filters are known
# to leave in it. `null_tests` asks whether it does. We count the skies that fail it in EE.

# %%
rows = []
for name, joint in joints.items():
    covariance = joint.covariance(theory, splits=2, eb=False, accuracy=0.04)
    bb = np.array([x["f090", "f090"].bb for x in results[name]])
    offsets = bb - joint.expected(theory)["f090", "f090"].bb
    tests = [joint.null_tests(x, accuracy=0.05)[0] for x in results[name]]
    failed = sum(test.probability["ee"] < 0.001 for test in tests)
    sigma_r = pcl.forecast(joint, theory, covariance=covariance).sigma_r
    biases = means(offsets / covariance.errors["f090", "f090"].bb)
    rows.append([name, *biases, f"{failed} of {len(tests)}", f"{1e3 * sigma_r:.1f}"])

# %% tags=["hide-input"]
quoted = r"Quoted $1000\,\sigma(r)$"
table(rows, ["Filters", *[f"Bias, {x}" for x in names], "Null tests failed", quoted])

# %% [markdown]
# With one filter for both, BB is biased by many error bars. Half of the skies give a warning,
# and all fail the null test. With their own filters the bias is gone and the test passes. The
# quoted error is then larger, and honest.
#
# ## If $F$ is not quite right
#
# QML trusts $F$ to tell it where the leaked E is. Suppose that the maps went through a
# slightly different filter from the one that we assume. We analyse the same skies both ways,
# so that cosmic variance cancels, and give the shift in each estimator's own error bars.

# %%
true = scan_filter()
others = {
    "order 1, not 2": scan_filter(order=1),
    "order 3, not 2": scan_filter(order=3),
    "rows turned by 1°": scan_filter(tilt=31),
    "removes 5% less": true + 0.05 * (sparse.eye_array(true.shape[0]) - true),
}
rows = []
for label, matrix in others.items():
    for name in "pseudo-Cl", "QML":
        bb = np.array([estimators[name](filtered(qu, matrix)).bb for qu in maps[:30]])
        rows.append([label, name, *means((bb - found[name][:30]) / errors[name])])
table(rows, ["The real filter", "Estimator", *[f"Shift, {x}" for x in names]])

# %% [markdown]
# **A wrong filter biases QML.** It is safe only so long as the real filter removes no
# pattern that the assumed one keeps, as in the first and last cases. It ignores whatever lies
# in the assumed templates. But E that is removed along other patterns looks like B to it, and
# then its small errors make the bias large. So when $F$ is in doubt, filter the finished map
# again with a known, slightly stronger filter, and give the estimator that one.
