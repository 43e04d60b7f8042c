# %% [markdown]
# # What it all costs: Table I
#
# A forecast often just counts modes, as if E and B came apart for free. How wrong is
# that? We compress each set of BB errors into two numbers, the errors on the tensor and
# lensing amplitudes, and add the complications one at a time. This notebook covers
# section IX and Table I.

# %%
from dataclasses import asdict

import matplotlib.pyplot as plt
import numpy as np

import purecl_nb as pcl
from purecl_nb.paper import shared
from purecl_nb.paper.claims import claim, published, record, table
from purecl_nb.paper.plots import use_style
from purecl_nb.paper.surveys import BANDS, cap_survey, realistic_survey

use_style()
theory, cap = pcl.Theory.fiducial(), cap_survey()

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
# We fit two templates, one at a time: tensors with $r = 1$, and lensing. The sky is WMAP3's,
# with no tensors, and the sum covers our bands, $10 \le \ell < 1030$.

# %%
ell = np.arange(BANDS.edges[0], BANDS.edges[-1])
noise = cap.pixel_area * cap.noise[0] ** 2 / cap.transfer[ell] ** 2
templates = np.array([theory.bb_tensor, theory.bb])
information = (
    cap.fsky * (ell + 0.5) * (templates[:, ell] / (theory.bb[ell] + noise)) ** 2
)

counted = pcl.mode_counting(cap, theory, BANDS)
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
plt.show()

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
# `pcl.forecast` does.

# %%
estimator, covariance = shared.exact_errors(
    shared.optimize_weights(cap, theory, BANDS), theory
)
tensors_alone = pcl.Theory(0 * theory.ee, theory.bb_tensor)
t = estimator.expected(tensors_alone).bb
sigma_r = (t @ np.linalg.solve(covariance.bb, t)) ** -0.5

on_cap = pcl.forecast(estimator, theory, covariance=covariance)
assert np.isclose(sigma_r, on_cap.sigma_r, rtol=1e-3)
on_cap


# %% [markdown]
# ## The table
#
# The last three rows use the stand-in survey of [notebook 04](04_realistic_survey.ipynb).
# They carry Monte Carlo uncertainties, while the first three are exact.


# %%
def analysis(survey, counterterms=True, bands=BANDS, **accuracy):
    weights = shared.optimize_weights(survey, theory, bands, counterterms=counterterms)
    return shared.sampled_errors(weights, theory, **accuracy)


def forecast(pair, lmin=2):
    return pcl.forecast(pair[0], theory, covariance=pair[1], lmin=lmin)


masked = realistic_survey()
analyses = {
    "cap_counterterms": (estimator, covariance),
    "realistic_no_mask": analysis(realistic_survey(sources=None)),
    "realistic_masked": analysis(masked),
    "ordinary": analysis(masked, counterterms=False),
}
rows = {
    "mode_counting": counted,
    "cap_optimal": shared.cap_bound(cap, theory, BANDS).forecast,
}
rows |= {name: forecast(pair) for name, pair in analyses.items()}


# %% tags=["hide-input"]
def shown(result, name):
    value, error = getattr(result, name), getattr(result, f"{name}_error")
    return (
        f"{value:.3g}"
        + f" ± {np.format_float_positional(error, 1, fractional=False)}" * (error > 0)
    )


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

# %%
record("table1", {name: asdict(result) for name, result in rows.items()})
notes = {
    "ordinary": "Ours has an optimised window. Notebook 05's simpler ones come nearer."
}
for name, result in rows.items():
    for column in columns:
        value, error = getattr(result, column), getattr(result, f"{column}_error")
        claim(
            f"05.table1.{name}.{column}", value, error or None, note=notes.get(name, "")
        )

# %% [markdown]
# Read downwards, each row adds one effect: the edge, a pseudo-$C_\ell$ estimator in place
# of the optimal one, uneven noise, and holes. The edge and the holes cost most. Leaving out
# the counterterms is far worse than all of them together.

# %%
total = rows["realistic_masked"]
claim(
    "05.total",
    total.t_over_s / counted.t_over_s,
    total.t_over_s_error / counted.t_over_s,
)

# %% [markdown]
# ## Why our ordinary row is lower
#
# Without counterterms, everything hangs on the window. Ours is optimised pixel by pixel.
# It fades with the ragged edge, and it overweights the rim of each hole to make up for the
# missing pixels. Here are two windows that an analyst might choose instead. The paper's
# values are of their size, so its own window, or its hit map, must leak more than ours.
# From here on, the bands above $\ell = 150$ are wider, to save time. That leaves T/S alone,
# but adds about a tenth to the error on lensing.

# %%
wider = pcl.Bands([10, 30, 70, 110, 150, 270, 550, 1030])
windows = {
    "inverse variance": masked.expand(masked.noise**-2),
    "hit-weighted, with a 3° taper": pcl.taper(masked, edge=3, holes=0.5, hits=True),
}
plain = {"optimised": forecast(analysis(masked, False, wider, accuracy=0.05))}
for name, window in windows.items():
    weights = pcl.pure_weights(masked, window, wider, counterterms=False)
    plain[name] = forecast(shared.sampled_errors(weights, theory, accuracy=0.05))
lines = [[name, *(shown(f, c) for c in columns)] for name, f in plain.items()]
lines += [["the paper's", *(published(f"05.table1.ordinary.{c}") for c in columns)]]
table(lines, ["Ordinary, with the window", "T/S", lensing])

# %% [markdown]
# ## How the table moves with the lowest multipole
#
# The paper does not say where its bands start. We chose $\ell = 10$, about half a wave
# across the patch. Here is T/S for other choices. An estimator can start only at one of its
# edges, and mode counting can start anywhere, even at waves far longer than the patch.

# %%
starts = [2, 10, 30, 70]
ranges = [pcl.Bands([start, BANDS.edges[-1]]) for start in starts]
moved = {"mode_counting": [pcl.mode_counting(cap, theory, x) for x in ranges]}
moved["cap_optimal"] = [pcl.cap_bound(cap, theory, x).forecast for x in ranges]
for name, pair in analyses.items():
    moved[name] = [forecast(pair, x) if x in BANDS.edges else None for x in starts]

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
# ## How it moves with the sources
#
# The mask is one random draw. Here are three more, each with its own weights.

# %%
area, lines = realistic_survey(sources=None).fsky, []
for seed in 1, 2, 3:
    survey = realistic_survey(sources=seed)
    pair = [forecast(analysis(survey, c, wider, accuracy=0.05)) for c in (True, False)]
    cells = [shown(f, column) for f in pair for column in columns]
    lines.append([seed, f"{1 - survey.fsky / area:.2%}", *cells])
table(
    lines, ["Draw", "Masked", "T/S", lensing, "T/S, ordinary", f"{lensing}, ordinary"]
)

# %% [markdown]
# The draws differ by up to a tenth in T/S, and the table's lies among them. Like the paper's, these forecasts are for geometry alone.
# They leave out foregrounds, filtering, correlated noise, systematic errors and the
# non-Gaussianity of lensing. [Notebook 07](07_beyond_the_paper.ipynb) adds the rows that the
# paper could not compute.
