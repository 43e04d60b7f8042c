# %% [markdown]
# # 04. A realistic survey
#
# Real surveys have ragged edges, uneven depth and holes where bright sources were cut.
# Nobody could tune a weight for all of that by hand. Does the optimiser of
# [the last notebook](03_cg_optimization.ipynb) cope, and what does each complication
# cost? This notebook covers section VIII, with Figs. 5 to 9, and uses only `purecl_nb.core`.

# %% tags=["hide-input"]
from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from purecl_nb import core
from purecl_nb.paper import steps
from purecl_nb.paper.bandpowers import error_ratio, show_bandpowers
from purecl_nb.paper.claims import claim, format_measurement, table
from purecl_nb.paper.plots import show, show_map, show_spin, use_style
from purecl_nb.paper.surveys import BANDS, WMAP3, stand_in, uniform_cap

use_style()
theory = WMAP3

# %% [markdown]
# ## A stand-in for the balloon's hit map
#
# The paper uses a simulation of the EBEX balloon, which we do not have. **Ours is a
# stand-in**: seven wafers of detectors sweep in azimuth for 14 days while the sky turns.
# We fixed its parameters before any forecast, and the paper gives only some of them.
#
# | From the paper | Our own choice |
# |---|---|
# | A flight of 14 days | The scan: ±8° in azimuth at elevations that span 13°, as the sky turns by 60° |
# | A footprint that fits a 25° square | The focal plane: 133 detectors, a tenth of them dead |
# | An 8′ beam | The edge: it fades, and is cut at 5% of the mean hits |
# | Roughly the cap's area and noise | The depth: the cap's total sensitivity, spread over our larger area |
# | 0.04 sources to the square degree, masked to 17′ | Where the sources fall, and pixels of nside 512 |

# %%
unmasked, masked = stand_in(sources=None), stand_in()
print(f"{masked.pixels.size} pixels, {41253 * masked.fsky:.0f} square degrees")
mean_depth = np.sqrt(unmasked.pixel_area / np.mean(unmasked.noise**-2)) / core.ARCMIN
print(f"{mean_depth:.2f} µK-arcmin at the mean hit count, where the cap has 5.75")

# %% tags=["hide-input"]
claim("04.area", 1 - masked.fsky / unmasked.fsky, digits=2)

# %% tags=["hide-input"]
pixel = hp.nside2resol(masked.nside, arcmin=True)
fig, axes = plt.subplots(1, 2, figsize=(9, 3.8))
for ax, survey in zip(axes, [unmasked, masked], strict=True):
    style = {"label": "noise [µK-arcmin]", "size": 25, "cmap": "viridis_r", "vmax": 15}
    show_map(ax, survey.nside, survey.pixels, pixel * survey.noise, **style)
    ax.set_title("without the mask" if survey is unmasked else "with the source mask")
fig.suptitle("Fig. 5: the stand-in survey")
show(
    "Two maps of the stand-in's noise, which is lowest in the centre and rises to"
    " a ragged edge. The second has a dozen or so small holes."
)

# %% [markdown]
# > **Fig. 5.** The noise is least in the centre, and rises steeply at the ragged edge.
# > The source mask, on the right, removes only 1% of the area.

# %% [markdown]
# ## The weights
#
# One call finds E and B weights for every band. As in the paper, neighbouring high bands
# share one set of weights. (`steps` keeps the results on disk, for the later notebooks.)

# %%
weights = steps.optimize_weights(masked, theory, BANDS)
assert weights.converged
print("Sets of weights start at", [one.lo for one in weights.sets])

# %% [markdown]
# Figs. 6 and 7 show three single bands, so we solve for the upper two alone. Each takes two
# minimisations, one for E (Eq. C17) and one for B (Eq. C10).


# %%
def weights_of_band(lo, hi):
    ee_bb = masked.signal(theory)
    for_e = core.Objective(masked, ee_bb[::-1], lo, hi, counterterms=False)
    for_b = core.Objective(masked, ee_bb, lo, hi)
    return core.BandWeights(lo, hi, core.minimize(for_e)[0][0], core.minimize(for_b)[0])


shown = {30: weights.at(30)} | {lo: weights_of_band(lo, lo + 40) for lo in (190, 510)}


# %% tags=["hide-input"]
def show_b_weights(axes, one, *, marks, **view):
    """Plot W0, and the counterterms with the factors that they carry in the estimator."""
    ell, scale = (one.lo + one.hi) / 2, np.percentile(one.w0, 99)
    where, view = (masked.nside, masked.pixels), view | {"label": "", "vmin": 0}
    show_map(axes[0], *where, one.w0 / scale, vmax=1.1, **view)
    for spin, w in (1, 2 * one.w1 / ell / scale), (2, one.w2 / ell**2 / scale):
        top = np.percentile(abs(w), 99.5)
        if marks:
            show_spin(axes[spin], *where, w, spin=spin, marks=marks, vmax=top, **view)
        else:
            show_map(axes[spin], *where, abs(w), vmax=top, **view)
    names = ["$W_0$", r"$2|W_1|/\ell$", r"$|W_2|/\ell^2$"]
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(f"B weight {name}")


for one in shown.values():
    fig, row = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True)
    e = one.e / np.median(one.e)
    show_map(row[0], masked.nside, masked.pixels, e, label="", size=23, vmin=0, vmax=2)
    row[0].set_title("E weight")
    show_b_weights(row[1:], one, marks=0, size=23)
    for ax in row:
        ax.label_outer()
    fig.suptitle(rf"Fig. 6: optimised weights for $\ell$ = {one.lo}–{one.hi}")
    show(
        f"Maps of the E weight and the three B weights for multipoles {one.lo} to "
        f"{one.hi}. The E weight is nearly even, and the scalar B weight favours the "
        "centre."
    )

# %% [markdown]
# > **Fig. 6.** The E weight is nearly even, and the B weight $W_0$ favours the deep centre.
# > The counterterms follow the outer edge at low $\ell$, and the holes at high $\ell$. The E
# > weight is shown over its median, and the B weights over the peak of $W_0$.
#
# E is far above the noise, so its weight spreads over the whole footprint. It even rises
# along the rims, whose pixels speak for the unseen sky beyond. B is near the noise, so its
# weight follows the depth. Here is the hole nearest to the centre.

# %% tags=["hide-input"]
holes = np.setdiff1d(unmasked.pixels, masked.pixels)
central = holes[np.argmax(hp.pix2vec(masked.nside, holes)[0])]
view = {"centre": hp.pix2ang(masked.nside, central, lonlat=True), "size": 4}
fig, axes = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True)
style = {"label": "", "cmap": "viridis_r", "vmax": 7}
show_map(axes[0], masked.nside, masked.pixels, pixel * masked.noise, **style, **view)
axes[0].set_title("noise [µK-arcmin]")
show_b_weights(axes[1:], shown[190], marks=9, **view)
for ax in axes:
    ax.label_outer()
fig.suptitle(r"Fig. 7: B-mode weights near a point source, for $\ell$ = 190–230")
show(
    "A close view of one hole. The scalar weight dips round it, and the "
    "counterterms make a ring about it."
)

# %% [markdown]
# > **Fig. 7.** A hole is treated like a small edge, with a dip in $W_0$ and
# > counterterms all round it, though the last ring of pixels again stands in for the
# > missing ones. The arrows point down the slope of $W_0$. The noise's fine stripes
# > show faintly in $W_0$, but not in the counterterms.
#
# ## E weights against FKP
#
# The usual weight for E is that of [Feldman, Kaiser & Peacock (1994)](../docs/bibliography.md),
# $1/(C_\ell + \Omega\sigma^2)$ (Eq. B1), which [notebook 02](02_analytic_cap.ipynb) found as the
# limit of short waves. The optimum should gain on it only when the waves are long. Both
# errors come from the same draws, so their ratio is known better than either error.


# %%
def fkp_loss(optimised):
    """For each band, FKP's error on EE over the optimised one, with its uncertainty."""
    survey = optimised.survey
    ee, noise = survey.signal(theory)[0], survey.pixel_area * survey.noise**2
    sets = [
        replace(s, e=1 / (ee[s.lo : s.hi][:40].mean() + noise)) for s in optimised.sets
    ]
    fkp, best = (
        steps.sampled_errors(w, theory, accuracy=0.03)[1]
        for w in (replace(optimised, sets=tuple(sets)), optimised)
    )
    return {band: error_ratio(fkp, best, "ee", *band) for band in optimised.bands}


low = core.Bands(BANDS.edges[:5])
losses = fkp_loss(replace(weights, bands=low))

# %% tags=["hide-input"]
rows = [[f"{lo}–{hi}", format_measurement(*x)] for (lo, hi), x in losses.items()]
table(rows, ["Band", "EE error with FKP, divided by the optimised one"])
note = "If the lowest band is 2–30, the gain is near the paper's. In 30–70 it is a few per cent."
claim("04.fkp", *losses[10, 30], note=note, cause="unstated")

# %% [markdown]
# From $\ell = 30$ the optimum gains a few per cent, and in our lowest band it gains nothing.
# The ansatz minimises a band's mean, which stands in for its error only if the band can be
# told apart from its neighbours. The band 10–30 is hard to tell from the reionisation bump.
#
# Where does the paper's 10% come from, then? We try a sharper edge, no unevenness at all and
# more noise, each with a lowest band that takes the bump in. Pixels of nside 128 will do.

# %%
coarse = stand_in(nside=128)
hits = coarse.noise**-2
deep = hits > 0.5 * np.average(hits, weights=hits)
variants = {
    "the stand-in": coarse,
    "cut at half the mean hits": core.Survey(
        128, coarse.pixels[deep], coarse.noise[deep], coarse.transfer
    ),
    "at 20 µK-arcmin": stand_in(nside=128, depth=20),
    "the uniform cap": uniform_cap(nside=128),
}
from_two = core.Bands([2, 30, 70])
varied = {
    name: fkp_loss(steps.optimize_weights(survey, theory, from_two))
    for name, survey in variants.items()
}

# %% tags=["hide-input"]
rows = [
    [name, *(format_measurement(*x) for x in v.values())] for name, v in varied.items()
]
table(rows, ["FKP over optimised, on", "2–30", "30–70"])

# %% [markdown]
# None of these gives more than 3% in the band 30–70. In a band from $\ell = 2$ they all
# gain between 6% and 18%. So the paper's figure is attainable, and it depends on the
# lowest band, which the paper does not state, more than on the hit map.
#
# ## How much E still leaks?
#
# The counterterms do not obey Eq. 35 exactly, so the estimator is not quite pure. The
# leaked power is subtracted in the mean, but it adds variance just as noise does. We split
# the mean pseudo-BB of each band into its three sources, and divide by the response to a
# flat spectrum so that all are in µK². For comparison, the *ordinary* estimator gets the
# scalar weight that has the least mean pseudo-BB, leaked E included.

# %%
ordinary_weights = steps.optimize_weights(masked, theory, BANDS, counterterms=False)


def sources_of_bb(weights):
    """Leaked E, true B and noise in each band's pseudo-BB."""
    estimator, inside = core.Estimator(weights), slice(1, len(BANDS) + 1)  # no guards
    from_ee, from_bb, _ = np.swapaxes(estimator.coupled[1, inside], 0, 1)
    ell = np.arange(masked.lmax + 1)
    flat = core.flat_spectra(core.Bands([2, ell.size]), masked.lmax)[0]
    leaked, true = from_ee @ theory.ee[ell], from_bb @ theory.bb[ell]
    return np.array([leaked, true, estimator.noise[1, inside]]) / (from_bb @ flat)


parts = {
    "counterterms": sources_of_bb(weights),
    "ordinary": sources_of_bb(ordinary_weights),
}

# %% tags=["hide-input"]
for name, (leaked, _, noise) in parts.items():
    claim(f"04.mixing.{name}", np.max((leaked / noise)[1:]), digits=2)

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
for ax, (name, curves) in zip(axes, parts.items(), strict=True):
    labels = {"leaked E": "C1o-", "lensing B": "C0-", "noise": "k--"}
    for curve, (label, style) in zip(curves, labels.items(), strict=True):
        ax.semilogy(BANDS.ell, curve, style, ms=3, label=label)
    ax.set(title=name, xlabel=r"$\ell$")
axes[0].set_ylabel(r"share of the pseudo $D_\ell^{BB}$ [µK$^2$]")
axes[0].legend()
fig.suptitle("Fig. 8: E-to-B mixing with the source mask")
show(
    "Leaked E, lensing and noise in each band of pseudo-BB. With counterterms the"
    " leaked E is below the noise everywhere. Without them it is above the noise "
    "at low multipoles."
)

# %% [markdown]
# > **Fig. 8.** With counterterms, the leaked E stays below the noise in every band.
# > Without them it is above the noise at low $\ell$, and far above lensing.

# %% [markdown]
# ## The errors
#
# With no symmetry, the covariance needs random skies, which we call *draws*. A
# pseudo-bandpower is a quadratic form $d^T A\,d$, and two of them have the covariance
# $2\,{\rm tr}(ACBC)$. That is the mean of $2(Ad)^T C\,(Bd)$ over maps $d$. Every mode
# of a band contributes to this mean, so a few dozen draws do the work of a thousand
# ordinary simulations. A draw that happens to be strong in a band raises $d^T A\,d$ and
# $(Ad)^T C\,(Ad)$ alike. The bandpower windows give the mean of the first, so we divide
# that luck out, which makes the result about three times as precise. `sampled_errors`
# is `core.Estimator` followed by `core.covariance`. Each case has its own optimised
# weights.


# %%
def analysis(survey, counterterms=True, accuracy=0.02):
    found = steps.optimize_weights(survey, theory, BANDS, counterterms=counterterms)
    return steps.sampled_errors(found, theory, accuracy=accuracy)


estimator, with_mask = analysis(masked)
ordinary = analysis(masked, counterterms=False)[1]
no_mask = analysis(unmasked)[1]
ordinary_no_mask = analysis(unmasked, counterterms=False, accuracy=0.04)[1]

on_cap = steps.optimize_weights(uniform_cap(), theory, BANDS)
cap = steps.exact_errors(on_cap, theory)[1]

# %% tags=["hide-input"]
layout = [["EE", "BB"], ["BB, the lowest bands"] * 2]
fig, axes = plt.subplot_mosaic(layout, figsize=(9, 7))
cases = {"no mask": no_mask, "with mask": with_mask, "ordinary, with mask": ordinary}
on_bb = {name: covariance.errors.bb for name, covariance in cases.items()}
show_bandpowers(axes["EE"], estimator, theory, "ee", {"with mask": with_mask.errors.ee})
show_bandpowers(axes["BB"], estimator, theory, "bb", on_bb)
show_bandpowers(axes["BB, the lowest bands"], estimator, theory, "bb", on_bb, lmax=190)
for title, ax in axes.items():
    ax.set_title(title)
axes["BB"].get_legend().remove()
axes["BB, the lowest bands"].legend(loc="lower right", ncols=2)
fig.suptitle("Fig. 9: bandpower errors of the realistic survey")
show(
    "EE and BB bandpowers with error bars, and a close view of the lowest BB bands. "
    "The BB bars are a little longer with the mask than without, and much longer for "
    "the ordinary estimator at low multipoles."
)

# %% [markdown]
# > **Fig. 9.** Look at the lowest bands, where the tensors are. The mask lengthens the
# > bars a little, and dropping the counterterms lengthens them several times. The first
# > point lies just below zero, for
# > [the same reason as in Fig. 4](03_cg_optimization.ipynb).
#
# Ratios show the smaller differences better.

# %% tags=["hide-input"]
panels = {
    "realistic (no mask) / cap": {
        "EE": (no_mask, cap, "ee"),
        "BB": (no_mask, cap, "bb"),
    },
    "masked / unmasked": {x.upper(): (with_mask, no_mask, x) for x in ("ee", "bb")},
    "ordinary / counterterms": {
        "BB, no mask": (ordinary_no_mask, no_mask, "bb"),
        "BB, with mask": (ordinary, with_mask, "bb"),
    },
}
fig, axes = plt.subplots(1, 3, figsize=(10, 3.3))
for ax, (title, curves) in zip(axes, panels.items(), strict=True):
    for (label, pair), style in zip(curves.items(), ["o-", "s--"], strict=True):
        ratio, error = np.transpose([error_ratio(*pair, *band) for band in BANDS])
        ax.errorbar(BANDS.ell, ratio, error, fmt=style, ms=3, lw=1, label=label)
    ax.axhline(1, c="0.5", lw=0.8)
    ax.set(title=title, xlabel=r"$\ell$")
    ax.legend()
axes[0].set_ylabel("ratio of errors")
axes[2].set_yscale("log")
axes[2].set_yticks([1, 2, 3, 5, 10], ["1", "2", "3", "5", "10"])
show(
    "Three ratios of errors against multipole. The realistic survey is near the "
    "cap. The mask raises BB errors at low multipoles. Dropping the counterterms "
    "raises them several times there."
)

# %% [markdown]
# > The cost of each complication in turn, with Monte Carlo uncertainties. Note the scales:
# > the first two change the errors by up to a fifth, and the third by up to ten times.
#
# **Uneven depth and ragged edges** cost nothing here, against a cap of the same total
# sensitivity, except in the lowest BB band. The stand-in spreads that sensitivity over more
# sky, and so has more modes.

# %% tags=["hide-input"]
note = "Our stand-in is larger than the cap, which helps at low ℓ."
why = {"note": note, "cause": "stand-in"}
claim("04.cap.bb_low", *error_ratio(no_mask, cap, "bb", 30, 150), **why)
claim("04.cap.bb_high", *error_ratio(no_mask, cap, "bb", 630, 1030))
claim("04.cap.ee_low", *error_ratio(no_mask, cap, "ee", 30, 150), **why)
claim("04.cap.ee_high", *error_ratio(no_mask, cap, "ee", 630, 1030))

# %% [markdown]
# **The mask** costs far more in BB than its area suggests. A long wave that spans a hole
# is partly ambiguous, however small the hole. E has no such problem.

# %% tags=["hide-input"]
claim(
    "04.mask.bb_low",
    *error_ratio(with_mask, no_mask, "bb", 30, 270),
    note="It depends on where the holes fall.",
    cause="stand-in",
)
claim("04.mask.bb_high", *error_ratio(with_mask, no_mask, "bb", 630, 1030))
claim("04.mask.ee", *error_ratio(with_mask, no_mask, "ee", 30, 1030))

# %% [markdown]
# **Without counterterms**, even the best weight leaks. At low $\ell$ the outer edge is to
# blame. Above, the loss follows the peaks of EE, and the holes add to it. The loss is
# well under the paper's, except in our lowest band. It grows if the edge is sharper and the
# weight is optimised without regard to E, and the paper states neither choice.
# [Notebook 05](05_forecast_table.ipynb) tries both.

# %% tags=["hide-input"]
lowest = [
    f"{error_ratio(ordinary, with_mask, 'bb', *x)[0]:.1f}" for x in list(BANDS)[:4]
]
note = f"From the band 10–30 upwards, the ratios are {', '.join(lowest)}. "
why = "The paper states neither its edge nor what its weight was optimised against."
for key, span, text in ("low", (30, 150), note + why), ("above", (270, 1030), why):
    ratio = error_ratio(ordinary, with_mask, "bb", *span)
    claim(f"04.ordinary.{key}", *ratio, note=text, cause="unstated")
claim("04.ordinary.unmasked", *error_ratio(ordinary_no_mask, no_mask, "bb", 630, 1030))

# %% [markdown]
# ## One convention differs from the paper's
#
# To decouple the bands (Eq. 13), an estimator must assume a shape for EE within each
# band. The paper takes $\ell(\ell+1)C_\ell$ to be flat there. EE rises steeply, so we
# give it the shape of the spectrum of
# [Planck Collaboration (2020)](../docs/bibliography.md), and let the map set its
# amplitude. To see what that changes, we decouple our bandpowers again with flat bands.


# %%
def flat_against_shaped(estimator, covariance):
    """The false BB from E in error bars, shaped and flat, and the ratio of the errors."""
    size, lmax = 2 * len(BANDS), estimator.windows.shape[-1] - 1
    response = estimator.windows[:2, :, :2] @ core.flat_spectra(BANDS, lmax).T
    to_flat = np.linalg.inv(response.reshape(size, size))[len(BANDS) :]  # gives BB
    from_e = estimator.expected(core.Theory(theory.ee, 0 * theory.bb))
    flat_bb = to_flat @ np.concatenate([from_e.ee, from_e.bb])
    flat_errors = np.diag(to_flat @ covariance.matrix[:size, :size] @ to_flat.T) ** 0.5
    errors = covariance.errors.bb
    return from_e.bb / errors, flat_bb / flat_errors, flat_errors / errors


# %% tags=["hide-input"]
rows = []
for name, counterterms in ("counterterms", True), ("ordinary", False):
    shaped, flat, change = flat_against_shaped(*analysis(masked, counterterms))
    figures = abs(shaped).max(), abs(flat).max(), change.min(), change.max()
    rows.append([name, *(f"{x:.2f}" for x in figures)])
header = ["Most false BB, in error bars: our shape", "flat"]
table(rows, ["Estimator", *header, "BB error, flat over ours: least", "greatest"])

# %% [markdown]
# With counterterms, the shape changes nothing that matters: little E leaks, so little is left
# either way. The ordinary estimator has far more to remove. Flat bands would bias its worst BB
# band by nearly half an error bar, and raise an error by about a tenth. That is far too
# little to explain our gap from the paper. The guard bands keep the Planck shape in this test.
#
# [The next notebook](05_forecast_table.ipynb) turns these errors into limits on
# gravitational waves and lensing.

# %% [markdown]
# ## Exercises
#
# **1.** At what depth do the counterterms stop mattering? Find their gain on
# $\sigma(r)$ at 20 and at 100 µK-arcmin, on coarse pixels.

# %% tags=["answer"]
from_30 = core.Bands(BANDS.edges[1:5])
for depth in 20, 100:
    quick, sigma_r = stand_in(depth=depth, nside=64, fwhm=60), {}
    for counterterms in True, False:
        found = core.optimize_weights(quick, theory, from_30, counterterms=counterterms)
        one, covariance = steps.sampled_errors(found, theory, accuracy=0.05)
        sigma_r[counterterms] = core.forecast(one, theory, covariance).sigma_r
    print(f"{depth} µK-arcmin: {sigma_r[False] / sigma_r[True]:.1f} times")

# %% [markdown] tags=["answer"]
# Somewhere between the two. At 100 µK-arcmin the noise hides the leakage, as in the
# first row of Fig. 3.

# %% [markdown]
# **2.** Look at the best ordinary weight of the band 30–70. Does it taper round the
# holes?

# %% tags=["answer"]
weight = ordinary_weights.at(50).w0 / np.percentile(ordinary_weights.at(50).w0, 99)
show_map(plt.gca(), masked.nside, masked.pixels, weight, label="$W_0$", vmin=0, vmax=1)
show("A map of the ordinary estimator's weight, which is bright round each hole.")

# %% [markdown] tags=["answer"]
# > It does not taper there. It piles weight on the rim of each hole, in rings, to stand
# > in for the missing pixels. It does taper towards the outer edge.
