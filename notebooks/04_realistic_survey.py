# %% [markdown]
# # A realistic survey
#
# Real surveys have ragged edges, uneven depth and holes where bright sources were cut.
# Nobody could tune a window for all of that by hand. Does the optimiser of
# [the last notebook](03_cg_optimization.ipynb) cope, and what does each complication
# cost? This notebook covers section VIII, with Figs. 5 to 9.

# %%
from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import purecl_nb as pcl
from purecl_nb.inputs.binning import flat_spectra
from purecl_nb.method.forms import pseudo_forms
from purecl_nb.paper import shared
from purecl_nb.paper.bandpowers import show_bandpowers
from purecl_nb.paper.claims import claim, table
from purecl_nb.paper.plots import show_map, show_spin, use_style
from purecl_nb.paper.surveys import BANDS, cap_survey, realistic_survey

use_style()
theory = pcl.Theory.fiducial()

# %% [markdown]
# ## A stand-in for the balloon's hit map
#
# The paper uses a simulation of the EBEX balloon, which we do not have. **Ours is a
# stand-in**: seven wafers of detectors sweep in azimuth for 14 days while the sky turns.
# Its parameters follow the paper's description, and were fixed before any forecast. It
# fits a 25° square and has the same total sensitivity as the uniform cap. Sources fall at
# random, 0.04 to the square degree, and each is masked to a radius of 17′.

# %%
unmasked, masked = realistic_survey(sources=None), realistic_survey()
print(f"{masked.pixels.size} pixels, {41253 * masked.fsky:.0f} square degrees")
claim("04.area", 1 - masked.fsky / unmasked.fsky, digits=2)

# %% tags=["hide-input"]
pixel = hp.nside2resol(masked.nside, arcmin=True)
fig, axes = plt.subplots(1, 2, figsize=(10, 4.2))
for ax, survey in zip(axes, [unmasked, masked], strict=True):
    style = {"label": "noise [µK-arcmin]", "size": 25, "cmap": "viridis_r", "vmax": 15}
    show_map(ax, survey.nside, survey.pixels, pixel * survey.noise, **style)
    ax.set_title("without the mask" if survey is unmasked else "with the source mask")
fig.suptitle("Fig. 5: the stand-in survey")
plt.show()

# %% [markdown]
# ## The weights
#
# One call finds E and B weights for every band. As in the paper, neighbouring high bands
# share a set. (`shared` keeps the results on disk, for the later notebooks.)

# %%
weights = shared.optimize_weights(masked, theory, BANDS)
assert weights.converged
print("Sets of weights start at", [one.lo for one in weights.sets])


# %% tags=["hide-input"]
def show_b_weights(axes, one, **view):
    """Draw W0, and the counterterms with the factors that they carry in the estimator."""
    ell, scale = (one.lo + one.hi) / 2, np.percentile(one.w0, 99)
    where = masked.nside, masked.pixels
    show_map(axes[0], *where, one.w0 / scale, label="", vmin=0, vmax=1.1, **view)
    for spin, w in (1, 2 * one.w1 / ell / scale), (2, one.w2 / ell**2 / scale):
        top = np.percentile(abs(w), 99.5)
        show_spin(
            axes[spin], *where, w, spin=spin, label="", marks=15, vmax=top, **view
        )
    for ax, name in zip(
        axes, ["$W_0$", r"$2|W_1|/\ell$", r"$|W_2|/\ell^2$"], strict=True
    ):
        ax.set_title(rf"{name}, $\ell$ = {one.lo}–{one.hi}")


fig, axes = plt.subplots(3, 4, figsize=(12.5, 8.3), sharex=True, sharey=True)
for row, one in zip(axes, map(weights.at, [50, 210, 530]), strict=True):
    e = one.e / np.median(one.e)
    show_map(row[0], masked.nside, masked.pixels, e, label="", size=25, vmin=0, vmax=2)
    row[0].set_title(rf"E weight, $\ell$ = {one.lo}–{one.hi}")
    show_b_weights(row[1:], one, size=25)
for ax in axes.flat:
    ax.label_outer()
fig.suptitle(
    "Fig. 6: optimised weights (E over its median, B over the 99th percentile of $W_0$)"
)
plt.show()

# %% [markdown]
# E is far above the noise, so its weight spreads over the whole footprint, and even rises
# along the rim, whose pixels speak for the unseen sky beyond. B is near the noise, so $W_0$ favours the deep centre. The counterterms follow
# the outer edge at low $\ell$ and the holes at high $\ell$. Here is the hole nearest to the
# centre. It is treated like a small edge, with a dip in $W_0$ and counterterms all round
# it, though the last ring of pixels again stands in for the missing ones.

# %% tags=["hide-input"]
holes = np.setdiff1d(unmasked.pixels, masked.pixels)
central = holes[np.argmax(hp.pix2vec(masked.nside, holes)[0])]
view = {"centre": hp.pix2ang(masked.nside, central, lonlat=True), "size": 6}
fig, axes = plt.subplots(1, 4, figsize=(12.5, 3.2), sharey=True)
style = {"label": "", "cmap": "viridis_r", "vmax": 7}
show_map(axes[0], masked.nside, masked.pixels, pixel * masked.noise, **style, **view)
axes[0].set_title("noise [µK-arcmin]")
show_b_weights(axes[1:], weights.at(210), **view)
for ax in axes:
    ax.label_outer()
fig.suptitle("Fig. 7: B-mode weights near a point source, scaled as in Fig. 6")
plt.show()

# %% [markdown]
# ## E weights against FKP
#
# The usual weight for E is that of Feldman, Kaiser and Peacock,
# $1/(C_\ell + \Omega\sigma^2)$, which [notebook 02](02_analytic_cap.ipynb) found as the
# limit of short waves. The optimum should gain on it only when the waves are long. Both
# get the same random skies, so their ratio is known better than either error.

# %%
low = pcl.Bands(BANDS.edges[:5])
optimised = pcl.optimize_weights(masked, theory, low)
ee, noise = masked.signal(theory)[0], masked.pixel_area * masked.noise**2
sets = [replace(s, e=1 / (ee[s.lo : s.hi][:40].mean() + noise)) for s in optimised.sets]
fkp, best = (
    pcl.Estimator(w).covariance(theory, eb=False, accuracy=0.03)
    for w in (replace(optimised, sets=tuple(sets)), optimised)
)


# %%
def compare(a, b, name, lo, hi, bands=BANDS):
    """The mean ratio of two sets of errors from lo to hi, with its uncertainty.

    A covariance's replicas each leave out one random draw. Two covariances made with
    one seed share their draws, so the same draw is left out of both.
    """
    rows = np.flatnonzero((bands.ell > lo) & (bands.ell < hi))
    rows += len(bands) * (name == "bb")
    count = max(len(a.replicas), len(b.replicas))

    def errors(c):
        matrices = [c.matrix, *c.replicas] + [c.matrix] * (count - len(c.replicas))
        return np.sqrt(np.array(matrices)[:, rows, rows])

    ratio = np.mean(errors(a) / errors(b), axis=1)
    return ratio[0], np.linalg.norm(ratio[1:] - ratio[0])


rows = [[f"{lo}–{hi}", *compare(fkp, best, "ee", lo, hi, low)] for lo, hi in low]
table(rows, ["Band", "FKP over optimised EE error", "±"])
note = "The gain has the paper's sign but is smaller, and no larger in the next bands."
claim("04.fkp", *rows[1][1:], note=note)

# %% [markdown]
# ## How much E still leaks?
#
# The counterterms are not exact derivatives, so the estimator is not quite pure. The
# leaked power is subtracted in the mean, but it adds variance just as noise does. We split
# the mean pseudo-BB of each band into its three sources, and divide by the response to a
# flat spectrum so that all are in µK². For comparison, the *ordinary* estimator gets the
# best window that it can have without counterterms.

# %%
ordinary_weights = shared.optimize_weights(masked, theory, BANDS, counterterms=False)


def sources_of_bb(weights):
    """Leaked E, true B and noise in each band's pseudo-BB."""
    forms, inside = pseudo_forms(weights), slice(1, len(BANDS) + 1)  # drops the guards
    windows = np.vstack([f.windows()[1] for f in forms])[inside]
    noise = np.hstack([f.noise()[1] for f in forms])[inside]
    leaked, true = np.sum(windows[:, :2] * masked.signal(theory), axis=-1).T
    flat = flat_spectra(pcl.Bands([2, masked.lmax + 1]), masked.lmax)[0]
    return np.array([leaked, true, noise]) / (
        windows[:, 1] @ (flat * masked.transfer**2)
    )


parts = {
    "counterterms": sources_of_bb(weights),
    "ordinary": sources_of_bb(ordinary_weights),
}
for name, (leaked, _, noise) in parts.items():
    claim(f"04.mixing.{name}", np.max((leaked / noise)[1:]), digits=2)

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True)
for ax, (name, curves) in zip(axes, parts.items(), strict=True):
    labels = {"leaked E": "C1o-", "lensing B": "C0-", "noise": "k--"}
    for curve, (label, style) in zip(curves, labels.items(), strict=True):
        ax.semilogy(BANDS.ell, curve, style, ms=3, label=label)
    ax.set(title=name, xlabel=r"$\ell$")
axes[0].set_ylabel(r"share of the pseudo $D_\ell^{BB}$ [µK$^2$]")
axes[0].legend()
fig.suptitle("Fig. 8: E-to-B mixing with the source mask")
plt.show()

# %% [markdown]
# ## The errors
#
# With no symmetry, the covariance needs random skies. A pseudo-bandpower is a quadratic
# form $d^T A\,d$, and two of them have the covariance $2\,{\rm tr}(ACBC)$. That is the
# mean of $2(Ad)^T C\,(Bd)$ over maps $d$. Every mode of a band contributes to this mean,
# so a few dozen draws do the work of a thousand ordinary simulations. `sampled_errors` is
# `pcl.Estimator` followed by its `covariance`. Each case has its own optimised weights.

# %%
estimator, with_mask = shared.sampled_errors(weights, theory)
ordinary = shared.sampled_errors(ordinary_weights, theory)[1]
no_mask, ordinary_no_mask = (
    shared.sampled_errors(
        shared.optimize_weights(unmasked, theory, BANDS, counterterms=c), theory
    )[1]
    for c in (True, False)
)
cap = shared.exact_errors(shared.optimize_weights(cap_survey(), theory, BANDS), theory)[
    1
]

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.2), width_ratios=[2, 3])
cases = {"no mask": no_mask, "with mask": with_mask, "ordinary, with mask": ordinary}
show_bandpowers(left, estimator, theory, "ee", {"with mask": with_mask.errors.ee})
show_bandpowers(
    right, estimator, theory, "bb", {k: c.errors.bb for k, c in cases.items()}
)
fig.suptitle("Fig. 9: bandpower errors of the realistic survey")
plt.show()

# %% [markdown]
# Ratios show the differences better. The bars are Monte Carlo uncertainties.

# %% tags=["hide-input"]
panels = {
    "realistic over cap, no mask": {
        "EE": (no_mask, cap, "ee"),
        "BB": (no_mask, cap, "bb"),
    },
    "with over without the mask": {
        x.upper(): (with_mask, no_mask, x) for x in ("ee", "bb")
    },
    "ordinary over counterterms": {
        "BB, no mask": (ordinary_no_mask, no_mask, "bb"),
        "BB, with mask": (ordinary, with_mask, "bb"),
    },
}
fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.5))
for ax, (title, curves) in zip(axes, panels.items(), strict=True):
    for (label, pair), style in zip(curves.items(), ["o-", "s--"], strict=True):
        ratio, error = np.transpose([compare(*pair, *band) for band in BANDS])
        ax.errorbar(BANDS.ell, ratio, error, fmt=style, ms=3, lw=1, label=label)
    ax.axhline(1, c="0.5", lw=0.8)
    ax.set(title=title, xlabel=r"$\ell$")
    ax.legend()
axes[0].set_ylabel("ratio of errors")
axes[2].set_yscale("log")
axes[2].set_yticks([1, 2, 3, 5, 10], ["1", "2", "3", "5", "10"])
plt.show()

# %% [markdown]
# **Uneven depth and ragged edges** cost nothing here, against a cap of the same total
# sensitivity, except in the lowest BB band.

# %%
note = (
    "Our stand-in is larger than the cap, and only its BB in the band 10–30 is worse."
)
claim("04.cap.bb_low", *compare(no_mask, cap, "bb", 30, 150), note=note)
claim("04.cap.bb_high", *compare(no_mask, cap, "bb", 630, 1030))
claim("04.cap.ee_low", *compare(no_mask, cap, "ee", 30, 150), note=note)
claim("04.cap.ee_high", *compare(no_mask, cap, "ee", 630, 1030))

# %% [markdown]
# **The mask** costs far more in BB than its area suggests. A long wave that spans a hole
# is partly ambiguous, however small the hole. E has no such problem.

# %%
claim("04.mask.bb_low", *compare(with_mask, no_mask, "bb", 30, 270))
claim("04.mask.bb_high", *compare(with_mask, no_mask, "bb", 630, 1030))
claim("04.mask.ee", *compare(with_mask, no_mask, "ee", 30, 1030))

# %% [markdown]
# **Without counterterms**, even the best window leaks. At low $\ell$ the outer edge is to
# blame. Above, the loss follows the peaks of EE, and the holes add to it.

# %%
lowest = [f"{compare(ordinary, with_mask, 'bb', *x)[0]:.1f}" for x in list(BANDS)[:4]]
note = f"From the band 10–30 upwards, the ratios are {', '.join(lowest)}. "
why = "Our ordinary window is better than the paper's: notebook 05 tries simpler ones."
claim("04.ordinary.low", *compare(ordinary, with_mask, "bb", 30, 150), note=note + why)
claim("04.ordinary.above", *compare(ordinary, with_mask, "bb", 270, 1030), note=why)
claim("04.ordinary.unmasked", *compare(ordinary_no_mask, no_mask, "bb", 630, 1030))

# %% [markdown]
# [The next notebook](05_forecast_table.ipynb) turns these errors into limits on
# gravitational waves and lensing.
