# %% [markdown]
# # 05. What it all costs: Table I
#
# A forecast often just counts modes, as if E and B came apart for free. How wrong is
# that? We compress each set of BB errors into two numbers, the errors on the tensor and
# lensing amplitudes, and add the complications one at a time. This notebook covers
# section IX and Table I, and uses only `purecl_nb.core`.

# %% tags=["hide-input"]
from dataclasses import asdict, replace
from itertools import product

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from purecl_nb import core
from purecl_nb.paper import steps
from purecl_nb.paper.bandpowers import error_ratio
from purecl_nb.paper.claims import claim, format_measurement, published, record, table
from purecl_nb.paper.plots import show, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.surveys import BANDS, DEPTH, WMAP3, stand_in, uniform_cap

use_style()
theory, cap = WMAP3, uniform_cap()

# %% [markdown]
# ## Counting modes
#
# A fraction $f_{\rm sky}$ of the sky holds $f_{\rm sky}(2\ell+1)$ modes at each multipole,
# each with the variance $C_\ell^{BB} + N_\ell$. The amplitude $A$ of a template $t_\ell$
# then has the error of Eq. 36, with [its misprint](09_misprints.ipynb) mended:
#
# $$\frac{1}{\sigma^2(A)} = \frac{f_{\rm sky}}{2} \sum_\ell (2\ell+1)
# \left(\frac{t_\ell}{C_\ell^{BB} + N_\ell}\right)^2 .$$
#
# We fit two templates, one at a time: tensors with $r = 1$, and lensing. The sky is
# that of WMAP3 ([Spergel et al. 2007](../docs/bibliography.md)), with no tensors, and
# the sum covers our bands, $10 \le \ell < 1030$.

# %%
ell = np.arange(BANDS.edges[0], BANDS.edges[-1])
noise = cap.pixel_area * cap.noise[0] ** 2 / cap.transfer[ell] ** 2
templates = np.array([theory.bb_tensor, theory.bb])
information = (
    cap.fsky * (ell + 0.5) * (templates[:, ell] / (theory.bb[ell] + noise)) ** 2
)

counted = core.mode_counting(cap, theory, BANDS)
sigmas = information.sum(axis=1) ** -0.5
assert np.allclose(sigmas, [counted.sigma_r, counted.sigma_alens], rtol=1e-3)
counted

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(6.4, 3.2))
for row, label, style in zip(
    information, ["tensors", "lensing"], ["-", "--"], strict=True
):
    ax.semilogx(ell, np.cumsum(row) / row.sum(), style, label=label)
ax.set(xlabel=r"$\ell$", ylabel=r"share of the information below $\ell$")
ax.legend()
show(
    "The cumulative share of the information against multipole. That on tensors "
    "is nearly all below a multipole of 100, and that on lensing lies between "
    "about 100 and 1000."
)

# %% [markdown]
# > Tensors are measured below $\ell \approx 100$, and lensing above it.
#
# The tensors' waves are not much shorter than the patch, so they will feel every edge and
# hole. Lensing should hardly notice.
#
# The paper quotes $T/S$ without defining it. We take it to be the ratio of the temperature
# quadrupoles, which is [an inference](09_misprints.ipynb), and we give $r$ as well.

# %%
print(f"T/S = {theory.quadrupole_ratio:.3f} r")

# %% [markdown]
# ## A forecast from an estimator
#
# An estimator sees a template through its bandpower windows, as a vector $t_b$. With the
# bandpowers' covariance, $1/\sigma^2(A) = t^T\,{\rm Cov}^{-1}\,t$. This is what
# `core.forecast` does.

# %%
estimator, covariance = steps.exact_errors(
    steps.optimize_weights(cap, theory, BANDS), theory
)
tensors_alone = core.Theory(0 * theory.ee, theory.bb_tensor)
t = estimator.expected(tensors_alone).bb
sigma_r = (t @ np.linalg.solve(covariance.bb, t)) ** -0.5

on_cap = core.forecast(estimator, theory, covariance)
assert np.isclose(sigma_r, on_cap.sigma_r, rtol=1e-3)
on_cap


# %% [markdown]
# ## The table
#
# One convention of ours differs from the paper's. Within a band we give EE the shape of the
# Planck spectrum, where the paper takes it to be flat. [Notebook 04](04_realistic_survey.ipynb)
# shows what that changes.
#
# The last three rows use the stand-in survey of [notebook 04](04_realistic_survey.ipynb).
# They carry Monte Carlo uncertainties, while the first three are exact.


# %%
def analysis(survey, counterterms=True):
    weights = steps.optimize_weights(survey, theory, BANDS, counterterms=counterterms)
    return steps.sampled_errors(weights, theory)


def forecast(pair, lmin=2):
    return core.forecast(pair[0], theory, pair[1], lmin=lmin)


masked = stand_in()
analyses = {
    "cap_counterterms": (estimator, covariance),
    "realistic_no_mask": analysis(stand_in(sources=None)),
    "realistic_masked": analysis(masked),
    "ordinary": analysis(masked, counterterms=False),
}
rows = {
    "mode_counting": counted,
    "cap_optimal": steps.cap_bound(cap, theory, BANDS).forecast,
}
rows |= {name: forecast(pair) for name, pair in analyses.items()}


# %% tags=["hide-input"]
def measured(result, name):
    return getattr(result, name), getattr(result, f"{name}_error")


def shown(result, name):
    value, error = measured(result, name)
    return format_measurement(value, error) if error else value


def ratio(a, b, name):
    """One forecast over another, and its uncertainty if their draws were independent."""
    (x, dx), (y, dy) = measured(a, name), measured(b, name)
    return x / y, x / y * np.hypot(dx / x, dy / y)


def title(name):
    return name.replace("_", " ").capitalize()


columns, lensing = ["t_over_s", "sigma_alens"], r"$\sigma(A_{\rm lens})$"
for column, heading in zip(columns, ["T/S", lensing], strict=True):
    lines = [
        [title(name), shown(f, column), published(f"05.table1.{name}.{column}")]
        for name, f in rows.items()
    ]
    header = ["Table I", heading, "Paper"]
    if column == "t_over_s":
        header.append(r"$\sigma(r)$")
        lines = [[*x, f.sigma_r] for x, f in zip(lines, rows.values(), strict=True)]
    table(lines, header)

record("table1", {name: asdict(result) for name, result in rows.items()})
unstated = (
    "The paper states neither its survey's edge nor what its ordinary weight was optimised "
    "against. A sharper edge and a weight for BB alone together reach its gains."
)
for name, result in rows.items():
    for column in columns:
        value, error = measured(result, column)
        why = {"note": unstated, "cause": "unstated"} if name == "ordinary" else {}
        claim(f"05.table1.{name}.{column}", value, error or None, show=False, **why)

# %% [markdown]
# Read downwards, each row adds one effect: the edge, a pseudo-$C_\ell$ estimator in place
# of the optimal one, uneven noise, and holes. The edge and the holes cost most. Leaving out
# the counterterms is far worse than all of them together.
#
# The first five rows are within our tolerances. But those of the realistic rows are so wide
# that the uniform cap would pass them too. The steps from one row to the next are a sharper
# test. The cost of the mask passes it, and the step from the cap to our stand-in does not.

# %% tags=["hide-input"]
neighbours = {
    "uneven": (rows["realistic_no_mask"], rows["cap_counterterms"]),
    "mask": (rows["realistic_masked"], rows["realistic_no_mask"]),
}
causes = {
    "t_over_s": {
        "cause": "stand-in",
        "note": "Our stand-in is larger than the cap, and a sharper edge reverses the sign.",
    },
    "sigma_alens": {
        "cause": "unstated",
        "note": "With 5.75 µK-arcmin at the mean hit count, the step is near the paper's.",
    },
}
for column in columns:
    claim(
        f"05.step.uneven.{column}",
        *ratio(*neighbours["uneven"], column),
        **causes[column],
    )
for column in columns:
    why = {"cause": "stand-in", "note": "It depends on where the holes fall."}
    claim(f"05.step.mask.{column}", *ratio(*neighbours["mask"], column), **why)
claim("05.total", *ratio(rows["realistic_masked"], counted, "t_over_s"))

# %% [markdown]
# ## The abstract's two factors
#
# The abstract promises that counterterms improve the limit on tensors by over a factor of
# ten, and the error on lensing by about three. These are the ratios of the last two rows.
# **We get less than half of the first, and about half of the second.**

# %% tags=["hide-input"]
for column in columns:
    gain = ratio(rows["ordinary"], rows["realistic_masked"], column)
    claim(f"05.abstract.{column}", *gain, note=unstated, cause="unstated")

# %% [markdown]
# ## Table I under every reading
# Our rows with counterterms are within 14% of the paper's, so the gap is mostly in the ordinary row. Four
# things that the paper does not state bear on these rows. We fixed our own choices before any
# forecast, and now try a second reading of each.
#
# | Not stated | Ours | The other reading |
# |---|---|---|
# | Where the edge is cut | At **5%** of the hit-weighted mean count. The noisy outer pixels make a taper that costs almost nothing. | At **50%**, which leaves a sharp edge |
# | What has the depth of 5.75 µK-arcmin | A cap with the same **total** sensitivity | A pixel with the **mean** hit count |
# | What the ordinary weight is optimised against | Everything in the map, **E too** | **BB alone**: the scalar ansatz (Eq. 17), with lensing B as the only signal |
# | The lowest band | From $\ell$ = **10** | From $\ell$ = **30** |
#
# **We found the other readings by looking**, in about ten trials, with the paper's numbers in
# view. So they can show that its gains are attainable, but not what it did.
#
# To save time, this grid has pixels of nside 320 and nine wide bands that end at $\ell = 870$.
# The smaller footprint needs a wider first band, so there it starts at 8.

# %%
whole = stand_in(sources=None, nside=320)
hits = whole.noise**-2
outside_holes = np.isin(whole.pixels, stand_in(nside=320).pixels)


def footprint(cut, depth, *, masked):
    """The stand-in, under one reading of its edge and of its depth."""
    kept = hits > cut * np.average(hits, weights=hits)
    areas = {"total": 4 * np.pi * cap.fsky, "mean": kept.sum() * whole.pixel_area}
    noise = DEPTH * core.ARCMIN * np.sqrt(hits[kept].sum() / hits / areas[depth])
    kept &= outside_holes | (not masked)
    smoothing = cap.transfer[: whole.lmax + 1]  # as in Table I
    return core.Survey(whole.nside, whole.pixels[kept], noise[kept], smoothing)


# %%
def best_weights(survey, sky=theory, *, counterterms=True):
    lowest = min(10, 30 - core.narrowest_band(survey))
    bands = core.Bands([lowest, 30, 70, 110, 190, 310, 430, 550, 710, 870])
    return core.optimize_weights(survey, sky, bands, counterterms=counterterms, share=3)


def ordinary_weights(survey):
    """Both readings of the ordinary B weight. E has its own weight in each."""
    e_too = best_weights(survey, counterterms=False)
    scalar = best_weights(survey, core.Theory(theory.bb, theory.bb), counterterms=False)
    sets = [replace(x, b=y.b) for x, y in zip(e_too.sets, scalar.sets, strict=True)]
    return {"E too": e_too, "BB alone": replace(e_too, sets=tuple(sets))}


def quick(weights):
    return steps.sampled_errors(weights, theory, accuracy=0.05)


# %%
grid = {}
for cut, depth in progress(product([0.05, 0.5], ["total", "mean"]), 4, "surveys"):
    survey = footprint(cut, depth, masked=True)
    with_counterterms = {
        "realistic_no_mask": quick(best_weights(footprint(cut, depth, masked=False))),
        "realistic_masked": quick(best_weights(survey)),
    }
    for weight, found in ordinary_weights(survey).items():
        grid[cut, depth, weight] = with_counterterms | {"ordinary": quick(found)}

readings = {  # each is the last three rows of Table I
    (*choices, lowest): {name: forecast(pair, lmin) for name, pair in three.items()}
    for choices, three in grid.items()
    for lowest, lmin in [(10, 2), (30, 30)]
}

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 6), sharey=True)
looks = {
    "realistic_no_mask": ("C0", "o", "counterterms, no mask"),
    "realistic_masked": ("C2", "s", "counterterms, masked"),
    "ordinary": ("C1", "^", "ordinary, masked"),
}
labels = [
    f"{cut:.0%}, {depth}, {weight}, {lowest}" for cut, depth, weight, lowest in readings
]
ticks = {"t_over_s": [0.005, 0.01, 0.02, 0.05], "sigma_alens": [0.1, 0.2, 0.3, 0.4]}
for ax, column, name in zip(axes, columns, ["T/S", lensing], strict=True):
    for row, (colour, marker, label) in looks.items():
        value, error = np.transpose(
            [measured(x[row], column) for x in readings.values()]
        )
        ax.errorbar(value, labels, xerr=error, fmt=colour + marker, ms=5, label=label)
        ax.axvline(published(f"05.table1.{row}.{column}"), c=colour, lw=1, ls="--")
    ax.set(xscale="log", xlabel=name)
    ax.set_xticks(ticks[column], ticks[column])
    ax.minorticks_off()
    ax.grid(axis="y", c="0.92")
axes[0].plot([], "k--", lw=1, label="the paper's")
axes[0].set(ylabel=r"cut, depth, ordinary weight, lowest $\ell$", ylim=(15.6, -0.6))
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
show(
    "The last three rows of Table I under 16 readings, with the paper's values as lines. "
    "The rows with counterterms stay near the paper's. The ordinary T/S reaches the "
    "paper's only with the sharp edge and the weight for BB alone."
)

# %% [markdown]
# > Each line is one reading, and the first is ours. The ordinary $T/S$ reaches the
# > paper's only when the edge is sharp *and* the weight is for BB alone. No reading
# > meets all six dashed lines.


# %% tags=["hide-input"]
def gain(three, column):
    return ratio(three["ordinary"], three["realistic_masked"], column)


lines = [
    [f"{cut:.0%}, {depth}, {weight}", shown(three["realistic_no_mask"], "sigma_alens")]
    + [format_measurement(*gain(three, column)) for column in columns]
    for (cut, depth, weight, lowest), three in readings.items()
    if lowest == 10
]
paper = {c: {x: published(f"05.table1.{x}.{c}") for x in looks} for c in columns}
gains = [f"{x['ordinary'] / x['realistic_masked']:.1f}" for x in paper.values()]
lines.append(["the paper's", paper["sigma_alens"]["realistic_no_mask"], *gains])
header = [f"{lensing}, no mask", "Gain on tensors", "Gain on lensing"]
table(lines, ["Reading, from ℓ = 10", *header])

ours = readings[0.05, "total", "E too", 10]
lines = [
    [title(x), *(format_measurement(*ratio(ours[x], rows[x], c)) for c in columns)]
    for x in ours
]
table(lines, ["Our reading on this grid, over Table I", "T/S", lensing])

# %% tags=["hide-input"]
listed = [
    dict(zip(["cut", "depth", "weight", "lmin"], choices, strict=True))
    | {name: asdict(result) for name, result in three.items()}
    | {f"gain_{column}": gain(three, column)[0] for column in columns}
    for choices, three in readings.items()
]
windows = []
for weight, name in ("E too", "optimised for BB (ours)"), ("BB alone", "BB alone"):
    three = grid[0.05, "total", weight]
    loss, _ = error_ratio(
        three["ordinary"][1], three["realistic_masked"][1], "bb", 30, 110
    )
    windows.append(
        {"window": name, **asdict(forecast(three["ordinary"])), "loss_at_low_ell": loss}
    )
our_weight = [x for x in listed if x["weight"] == "E too" and x["lmin"] == 10]
spans = {
    key: [extreme(x[key] for x in our_weight) for extreme in (min, max)]
    for key in ("gain_t_over_s", "gain_sigma_alens")
}
record("beyond", {"readings": listed, "ordinary_windows": windows, "footprints": spans})

# %% [markdown]
# **The edge and the weight act together.** Each alone raises the gain on tensors from
# about 4 to about 6. Both together raise it to between 9 and 11, where the paper's
# table has 9.6. The weight alone brings the gain on lensing to the paper's. Our own
# table keeps the weight that knows about E, which gives the ordinary estimator its best
# chance.
#
# **The paper's 0.082 for lensing can follow from how the depth is defined.** It is below
# the cap's mode counting, which suggests that its survey had more sensitivity in all than the
# cap. Ours does if its mean pixel has 5.75 µK-arcmin, and its error then falls by 9%,
# to 0.086 on this grid. The area of [EBEX's planned scan](../docs/bibliography.md)
# points the same way: counting modes on its 420 deg² at that depth lowers the cap's
# error by 14%, which is the paper's step.
#
# The second table shows what the coarse grid costs. It raises the errors by up to 8%,
# except the ordinary one on lensing, which rises by about a fifth. So the gains on
# tensors carry over to Table I, and those on lensing are about a fifth too high.
#
#
# ## How the table moves with the lowest multipole
#
# Our lowest multipole, $\ell = 10$, is about half a wave across the patch. Here is T/S in
# every row, for a wider range of choices. An estimator can start only at one of its
# edges, and mode counting can start anywhere, even at waves far longer than the patch.
# The optimal row here uses nside 256, which raises it by 1%.

# %%
starts = [2, 10, 30, 70]
ranges = [core.Bands([start, BANDS.edges[-1]]) for start in starts]
moved = {"mode_counting": [core.mode_counting(cap, theory, x) for x in ranges]}
coarse = uniform_cap(nside=256)  # tensors need no finer pixels
moved["cap_optimal"] = [
    steps.cap_bound(coarse, theory, core.Bands([x, 630])).forecast for x in starts
]
for name, pair in analyses.items():
    moved[name] = [forecast(pair, x) if x in BANDS.edges else None for x in starts]

# %% tags=["hide-input"]
table(
    [[title(name), *(f and f.t_over_s for f in row)] for name, row in moved.items()],
    ["T/S", *(f"from ℓ = {start}" for start in starts)],
)
change = max(row[-1].sigma_alens / row[1].sigma_alens - 1 for row in moved.values())
print(f"From 10 to 70, the error on lensing grows by at most {change:.1%}")

# %% [markdown]
# From $\ell = 2$, mode counting claims the reionisation bump, which so small a patch cannot
# separate from E. The optimal row shows how little of that is real.
#
# ## What moves the error on lensing
#
# Lensing is measured on small scales, so it feels other unstated choices. One is the pixel
# window, which smooths the sky as a wider beam would. Another is the width of the bands: a
# band weights its multipoles in a fixed way, and a wide one gives too much to its noisy top.
# Mode counting shows both. The pixel window costs 7%, and bands as narrow as the paper's
# under 1%.


# %%
def lensing_error(edges, transfer=cap.transfer, bb=theory.bb):
    """Count modes, but in bands that weight each by l(l + 1), as the estimator does."""
    signal = bb[ell] * transfer[ell] ** 2
    variance = (signal + cap.pixel_area * cap.noise[0] ** 2) ** 2 / (
        cap.fsky * (ell + 0.5)
    )
    weight, starts = (2 * ell + 1.0) * ell * (ell + 1), np.asarray(edges) - ell[0]
    mean, spread = (
        np.add.reduceat(x, starts) for x in (weight * signal, weight**2 * variance)
    )
    return np.sum(mean**2 / spread) ** -0.5


paper_bands, beam = BANDS.edges[:-1], hp.gauss_beam(np.radians(8 / 60), cap.lmax)
choices = {
    "every multipole apart, as in Table I": lensing_error(ell),
    "the same, without the pixel window of nside 512": lensing_error(ell, beam),
    "bands 40 wide": lensing_error(paper_bands),
    "bands 200 wide": lensing_error(paper_bands[::5]),
    "bands 400 wide": lensing_error(paper_bands[::10]),
}
assert np.isclose(lensing_error(ell), counted.sigma_alens, rtol=1e-3)

# %% tags=["hide-input"]
table(choices.items(), ["Mode counting, with", lensing])

# %% [markdown]
# The cosmology matters too. Our lensing spectrum includes nonlinear structure, and the paper
# does not say whether its own does. With CAMB's linear lensing in its place, mode counting gives
# 0.0954 where we have 0.0922, and the paper has 0.095.
#
# The paper says that the error scales roughly as $1/\sigma_8$.
# At fixed EE, lensing BB goes as $\sigma_8^2$. The fractional error would then go as
# $\sigma_8^{-2}$ if noise dominated, and not move at all if lensing did. We are between.

# %%
low, high = (lensing_error(ell, bb=x**2 * theory.bb) for x in (0.95, 1.05))
slope = np.log(high / low) / np.log(1.05 / 0.95)

# %% tags=["hide-input"]
note = "The paper does not say what it holds fixed, or over what range."
claim("05.sigma8", slope, note=note, cause="unstated")

# %% [markdown]
# Like the paper's, these forecasts are for geometry alone. They leave out foregrounds,
# filtering, correlated noise, systematic errors and the non-Gaussianity of lensing.
# [Notebook 07](07_beyond_the_paper.ipynb) adds the rows that the paper could not compute.

# %% [markdown]
# ## Exercises
#
# **1.** Count modes at other depths. Where does lensing stop the error on $r$ from
# falling?

# %% tags=["answer"]
for depth in 5.75, 2, 1, 0.5:
    survey = core.Survey(512, cap.pixels, depth / DEPTH * cap.noise, cap.transfer)
    print(f"{depth} µK-arcmin: {core.mode_counting(survey, theory, BANDS).sigma_r:.4f}")

# %% [markdown] tags=["answer"]
# At about 2 µK-arcmin. Lensing B acts like white noise of about 4 µK-arcmin, so a
# deeper map gains little unless it is delensed.

# %% [markdown]
# **2.** The only scalar optimiser that Appendix C writes out is the one for EE. Could
# the paper's ordinary estimator have used that weight for B too?

# %% tags=["answer"]
best = grid[0.05, "total", "E too"]["ordinary"][0].weights
sets = tuple(replace(one, b=one.e[None]) for one in best.sets)
forecast(steps.sampled_errors(replace(best, sets=sets), theory, accuracy=0.05))

# %% [markdown] tags=["answer"]
# No. Its $T/S$ is near the paper's 0.0536, but its error on lensing is more than twice
# the paper's 0.258. The caption of Fig. 9 also says that each case had its own
# optimised weights.

# %% [markdown]
# **3.** The ordinary estimator can hardly tell E from B in its guard band, $\ell$ = 2–10.
# Does fitting that band inflate our last row? Compare with bands that start at 2,
# and so need no guard.

# %% tags=["answer"]
for lowest in 10, 2:
    survey, bands = stand_in(nside=128), core.Bands([lowest, 30, 70, 110, 190])
    found = core.optimize_weights(survey, theory, bands, counterterms=False)
    print(f"from l = {lowest}: T/S = {shown(forecast(quick(found)), 't_over_s')}")

# %% [markdown] tags=["answer"]
# No. That estimator learns almost nothing about tensors below $\ell = 30$, however
# those multipoles are binned.
