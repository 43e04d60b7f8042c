# %% [markdown]
# # 05. What it all costs: Table I
#
# A forecast often just counts modes, as if E and B came apart for free. How wrong is
# that? We compress each set of BB errors into two numbers, the errors on the tensor and
# lensing amplitudes, and add the complications one at a time. This notebook covers
# section IX and Table I, and uses only `purecl_nb.core`. Like the paper's, its errors leave out foregrounds.

# %% tags=["hide-input"]
from dataclasses import asdict, replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from purecl_nb import core
from purecl_nb.paper import steps
from purecl_nb.paper.bandpowers import error_ratio
from purecl_nb.paper.claims import claim, format_measurement, published, record, table
from purecl_nb.paper.plots import show, use_style
from purecl_nb.paper.surveys import BANDS, WMAP3, stand_in, uniform_cap

use_style()
theory, cap = WMAP3, uniform_cap()

# %% [markdown]
# ## Counting modes
#
# A fraction $f_{\rm sky}$ of the sky holds $f_{\rm sky}(2\ell+1)$ modes at each multipole,
# each with the variance $C_\ell^{BB} + N_\ell$. The amplitude $A$ of a template $t_\ell$
# then has the error
#
# $$\frac{1}{\sigma^2(A)} = \frac{f_{\rm sky}}{2} \sum_\ell (2\ell+1)
# \left(\frac{t_\ell}{C_\ell^{BB} + N_\ell}\right)^2 .$$
#
# We fit two templates, one at a time: tensors with $r = 1$, and lensing. The sky is that of
# WMAP3 ([Spergel et al. 2007](../docs/bibliography.md)), with no tensors, and the sum covers our bands, $10 \le \ell < 1030$.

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
# Tensors are measured below $\ell \approx 100$, where the waves are not much shorter than
# the patch. They will feel every edge and hole. Lensing is measured on small scales, and
# should hardly notice.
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
# Planck spectrum, where the paper takes it to be flat. [Notebook 04](04_stand_in.ipynb)
# shows what that changes.
#
# The last three rows use the stand-in survey of [notebook 04](04_stand_in.ipynb).
# They carry Monte Carlo uncertainties, while the first three are exact.


# %%
def analysis(survey, counterterms=True, bands=BANDS, **accuracy):
    weights = steps.optimize_weights(survey, theory, bands, counterterms=counterterms)
    return steps.sampled_errors(weights, theory, **accuracy)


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
lines = [
    [title(name)]
    + [x for c in columns for x in (shown(f, c), published(f"05.table1.{name}.{c}"))]
    + [shown(f, "sigma_r")]
    for name, f in rows.items()
]
table(lines, ["Table I", "T/S", "Paper", lensing, "Paper", r"$\sigma(r)$"])

record("table1", {name: asdict(result) for name, result in rows.items()})
unstated = (
    "The paper does not say which weight its ordinary estimator had. Others that it could "
    "have used give values on both sides of its own."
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
changes = {
    "uneven": (rows["realistic_no_mask"], rows["cap_counterterms"]),
    "mask": (rows["realistic_masked"], rows["realistic_no_mask"]),
}
notes = {
    ("uneven", "t_over_s"): "Our stand-in is larger than the cap.",
    (
        "uneven",
        "sigma_alens",
    ): "Our stand-in has the cap's total sensitivity. The paper's "
    "map beats the cap's mode counting by 14%, so it probably has more, or finer pixels.",
}
for name, pair in changes.items():
    for column in columns:
        why = {"note": notes.get((name, column), ""), "cause": "stand-in"}
        claim(f"05.step.{name}.{column}", *ratio(*pair, column), **why)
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
# ## The last row depends on the weight
#
# Our rows with counterterms are near the paper's, so the gap is in the ordinary row. That
# estimator has one scalar weight, and the paper does not say which. The caption of its Fig. 9
# says only that the weights were optimised. We optimised ours for BB, with E as a
# contaminant, but the one scalar optimiser that Appendix C describes is for EE. So here are
# the other weights that the paper could have used.
#
# To save time, this section and the next use nside 256 and stop at $\ell = 630$. That raises
# every error on lensing. The first line of each table is our own choice again, to compare with
# Table I.


# %%
def footprint(cut, sources):
    """The stand-in where it has this share of the mean hits, with a layout of sources."""
    whole = stand_in(sources=None, nside=256)
    hits = whole.noise**-2
    kept = hits > cut * np.average(hits, weights=hits)
    kept &= np.isin(whole.pixels, stand_in(sources=sources, nside=256).pixels)
    beam = core.gaussian_beam(8, whole.lmax)
    return core.Survey(256, whole.pixels[kept], whole.noise[kept], beam)


coarse_survey, fewer = footprint(0.05, 0), core.Bands(BANDS.edges[:17])
best = steps.optimize_weights(coarse_survey, theory, fewer)

# %% [markdown]
# Each candidate is a rule that gives the B weight for a range of multipoles, while E keeps its
# optimised weight. The FKP weight is
# that of [Feldman, Kaiser & Peacock (1994)](../docs/bibliography.md).

# %%
bb, white = (
    coarse_survey.signal(theory)[1],
    coarse_survey.pixel_area * coarse_survey.noise**2,
)
rules = {
    "W₀ of the solution with counterterms": lambda one: one.w0,
    "FKP for lensing B": lambda one: 1 / (bb[one.lo : one.hi][:40].mean() + white),
    "inverse variance": lambda one: 1 / white,
    "optimised for EE": lambda one: one.e,
}

ordinary = {
    "optimised for BB (ours)": analysis(coarse_survey, False, fewer, accuracy=0.04)
}
for name, rule in rules.items():
    sets = tuple(replace(one, b=rule(one)[None]) for one in best.sets)
    ordinary[name] = steps.sampled_errors(
        replace(best, sets=sets), theory, accuracy=0.04
    )

# %% tags=["hide-input"]
with_counterterms = analysis(coarse_survey, True, fewer, accuracy=0.04)[1]
lines, listed = [], []
for name, pair in ordinary.items():
    result = forecast(pair)
    low = error_ratio(pair[1], with_counterterms, "bb", 30, 150)
    high = error_ratio(pair[1], with_counterterms, "bb", 270, 630)
    losses = [format_measurement(*x) for x in (low, high)]
    lines.append([name, *(shown(result, c) for c in columns), *losses])
    listed.append({"window": name, **asdict(result), "loss_at_low_ell": low[0]})
paper = [published(f"05.table1.ordinary.{column}") for column in columns]
lines.append(["the paper's", *paper, "about 10", "2 to 3"])
losses = ["BB error over that with counterterms, ℓ = 30–150", "The same, ℓ > 270"]
table(lines, ["Weight of the ordinary estimator", "T/S", lensing, *losses])
record("beyond", {"ordinary_windows": listed})

limits = [row["t_over_s"] for row in listed]
assert min(limits) < paper[0] < max(limits)

# %% [markdown]
# **The choice of weight brackets the paper's row.** The one optimised for EE also gives its
# factor of about 10 at low $\ell$. None matches both columns, so we cannot say which the paper
# used, and we keep our own row: it gives the ordinary estimator its best chance. The
# abstract's factors are fair against a weight that was not chosen with BB in mind.
#
# ## How the table moves with the footprint
#
# Without counterterms, the leakage also depends on the edge. Ours fades to 5% of the mean
# hits, and those noisy outer pixels make a taper that costs almost nothing. So we cut the
# same hit map at higher levels, and we also move the sources.


# %%
def quick(survey, counterterms=True):
    # The smallest footprint needs a wider first band.
    lowest = min(10, 30 - core.narrowest_band(survey))
    bands = core.Bands([lowest, *fewer.edges[1:]])
    return forecast(analysis(survey, counterterms, bands, accuracy=0.04))


cases = [(0.05, 0), (0.25, 0), (0.5, 0), (0.05, 1)]
family = {x: (quick(footprint(*x)), quick(footprint(*x), False)) for x in cases}
unmasked = {cut: quick(footprint(cut, None)) for cut in (0.05, 0.25, 0.5)}

# %% tags=["hide-input"]
gains = {c: [ratio(b, a, c) for a, b in family.values()] for c in columns}
for column, name in zip(columns, ["T/S", lensing], strict=True):
    lines = [
        [
            f"cut at {cut:.0%}, layout {layout}",
            round(41253 * footprint(cut, layout).fsky),
        ]
        + [shown(f, column) for f in (unmasked[cut], *family[cut, layout])]
        + [format_measurement(*gain)]
        for (cut, layout), gain in zip(family, gains[column], strict=True)
    ]
    names = "realistic_no_mask", "realistic_masked", "ordinary"
    paper = [published(f"05.table1.{x}.{column}") for x in names]
    lines.append(["the paper's", None, *paper, f"{paper[2] / paper[1]:.1f}"])
    table(lines, [name, "deg²", "No mask", "Masked", "Ordinary", "Gain"])
ranges = {f"gain_{c}": [min(x)[0], max(x)[0]] for c, x in gains.items()}
record("beyond", {"footprints": ranges})

# %% [markdown]
# The highest cut costs the counterterms about a tenth in T/S, and the ordinary estimator over
# a half, so the gain on tensors rises from about 4 to between 6 and 7. That cut shrinks the
# footprint by over a third as well as sharpening its edge. Another layout of the sources
# changes much less. None of these footprints reaches the paper's row: the weight moves it
# further than the footprint does.
#
# ## How the table moves with the lowest multipole
#
# The paper does not say where its bands start. We chose $\ell = 10$, about half a wave
# across the patch. Here is T/S for other choices. An estimator can start only at one of its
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
# From $\ell = 2$, mode counting claims the reionisation peak, which so small a patch cannot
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
# The cosmology matters too. The paper says that the error scales roughly as $1/\sigma_8$.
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
# ## Things to try
#
# Count modes at other depths. Where does lensing stop the error on $r$ from falling?
#
# ```python
# for depth in 5.75, 2, 1, 0.5:
#     print(core.mode_counting(uniform_cap(depth=depth), theory, BANDS))
# ```
#
# How much of the limit on tensors comes from below $\ell = 110$?
#
# ```python
# core.forecast(estimator, theory, covariance, lmax=110)
# ```
#
# Give the ordinary estimator the square of the hits. How does it rank among the weights above?
#
# ```python
# taper = coarse_survey.noise**-4
# plain = core.pure_weights(coarse_survey, taper, fewer, counterterms=False)
# forecast(steps.sampled_errors(plain, theory, accuracy=0.05))
# ```
