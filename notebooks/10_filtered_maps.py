# %% [markdown]
# # 10. Filtered maps
#
# The paper solved the mixing of E into B that comes from a survey's edges and holes. Its
# Discussion sets aside another source. A telescope on the ground sees the atmosphere and
# the ground, so its map-maker fits slow drifts off every scan, and takes some sky with
# them. How much B does that make out of E? Can we remove it, and at what cost in error?

# %% tags=["hide-input"]
import warnings
from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.paper.claims import record, table
from purecl_nb.paper.plots import show_map, use_style
from purecl_nb.paper.progress import progress

use_style()

# %% [markdown]
# ## A scan filter
#
# Our survey is a disc of 14° radius, with a 60′ beam and 2.5 µK-arcmin of noise. The
# telescope scans it in straight rows, tilted by 30°. A polynomial with the templates $T$ is
# fitted off each row, in Q and in U, so the row is multiplied by $1 - TT^+$. The whole map
# becomes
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
options = {"fwhm": 60.0, "pixel_window": False}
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
window = pcl.taper(plain, edge=5)


def b_map(qu):
    b = hp.map2alm_spin(window * qu, 2, lmax=109)[1]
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
plt.show()

# %% [markdown]
# The edge makes B near the edge, where the paper's counterterms cancel it. The filter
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
plt.show()

# %% [markdown]
# Ignoring the filter gives a large bias, with error bars that are far too small. Both of the
# others are unbiased and know their own errors, but those errors differ greatly.
#
# ## Winning back the error
#
# How much did the filter really destroy? `optimal_bound` gives the least error of any
# estimator, with and without it. We also try the usual tapers, seen through the filter.

# %%
forecasts = {
    "Optimised weights": pcl.forecast(
        aware, theory, covariance=covariances["pseudo-Cl"]
    ),
    "QML": pcl.forecast(qml, theory, covariance=covariances["QML"]),
}
for edge in 4, 8:
    pure = pcl.pure_weights(survey, pcl.taper(survey, edge=edge), bands)
    rival = pcl.Estimator(pure, probes=20)  # rough windows will do for a forecast
    rough = rival.covariance(theory, eb=False, accuracy=0.04)
    forecasts[f"Taper of {edge}°"] = pcl.forecast(rival, theory, covariance=rough)
for name, one in ("Bound", survey), ("Bound, with no filter", plain):
    forecasts[name] = pcl.optimal_bound(one, theory, bands, progress=progress).forecast
assert forecasts["Bound"].sigma_r > 0.9 * forecasts["QML"].sigma_r

# %% tags=["hide-input"]
bound = forecasts["Bound"].sigma_r
rows = [
    [
        name,
        f"{1e3 * x.sigma_r:.1f} ± {1e3 * x.sigma_r_error:.1f}",
        f"{x.sigma_r / bound:.2f}",
    ]
    for name, x in sorted(forecasts.items(), key=lambda item: -item[1].sigma_r)
]
table(rows, ["Estimator", r"$1000\,\sigma(r)$", "Over the bound"])
summary = {
    "sigma_r_bound": bound,
    "sigma_r_qml": forecasts["QML"].sigma_r,
    "sigma_r_optimised": forecasts["Optimised weights"].sigma_r,
    "sigma_r_best_taper": min(x.sigma_r for k, x in forecasts.items() if "Taper" in k),
    "worst_bias_if_ignored": np.abs(pulls["filter ignored"].mean(axis=0)).max(),
}
record("beyond", {"filtered": summary})

# %% [markdown]
# The filter destroys little information, but no pseudo-$C_\ell$ estimator can get at it.
# Weights that were optimised for edges do no better here than a plain taper. QML recovers
# nearly all of it.
#
# ## If you have only filtered simulations
#
# Many pipelines cannot write $F$ down, but can pass simulated skies through it. The usual
# remedy is then a **transfer function**. Filter skies of pure E and of pure B, analyse them
# as if unfiltered, and find the matrix that takes (EE, BB) in to (EE, BB) out in each band.

# %%
responses = []
for kind, pure_sky in enumerate([e_only, replace(theory, ee=0 * theory.ee)]):
    skies = [
        pcl.simulate(plain, pure_sky, seed=[kind, i, 1], noise=False) for i in range(50)
    ]
    out = np.mean([np.array(unaware(*2 * [filtered(qu)])) for qu in skies], axis=0)
    into = np.mean([np.array(unaware(qu, qu)) for qu in skies], axis=0)
    responses.append(out[:2] / into[kind])
transfer = np.transpose(responses)  # by band, spectrum out and spectrum in
print(
    "BB kept:", transfer[:, 1, 1].round(2), " EE into BB:", transfer[:, 1, 0].round(4)
)

# %% [markdown]
# The filter changes the noise too, so we cross two maps with independent noise, each with
# twice the variance. Then we try the correction on the sky that it was made for, and on one
# with gravitational waves, beside the estimator that knows $F$.


# %%
def corrected(one, other):
    spectra = np.array(unaware(one, other))[:2].T
    return np.linalg.solve(transfer, spectra[..., None])[:, 1, 0]


def halves(sky, seed):
    qu = pcl.simulate(plain, sky, seed=[seed, 2], noise=False)
    noise = np.random.default_rng([seed, 3]).normal(size=(2, *qu.shape))
    return [filtered(qu + np.sqrt(2) * sigma * x) for x in noise]


rows = []
for r in 0, 0.2:
    truth = replace(theory, bb=theory.bb + r * theory.bb_tensor)
    bb = np.array([corrected(*halves(truth, seed)) for seed in range(60)])
    offsets = (bb - unaware.expected(truth).bb) / errors["pseudo-Cl"]
    ratios = bb.std(axis=0) / errors["QML"]
    rows.append([r, *means(offsets), ", ".join(f"{x:.1f}" for x in ratios)])
table(
    rows, ["$r$", *[f"Bias, {x}" for x in names], "Scatter over QML's error at r = 0"]
)

# %% [markdown]
# The biases are in units of the pseudo-$C_\ell$ error bar. The method works, at three costs.
# It keeps the variance of the leaked E, so its errors are several times QML's. It adds the
# noise of its own simulations, about $1/\sqrt{50}$ of an error bar here, which the ± above
# leave out. And it has no windows, so it is exact only for spectra with the simulated shapes.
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
# QML is safe so long as the real filter removes no pattern that the assumed one keeps, as in
# the first and last cases. It ignores whatever lies in the assumed templates. But E that is
# removed along other patterns looks like B to it, and then its small errors make the bias
# large. So when $F$ is in doubt, filter the finished map again with a known, slightly
# stronger filter, and give the estimator that one.
