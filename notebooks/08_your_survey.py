# %% [markdown]
# # 08. Your own survey
#
# What spectra does a map hold, and how well does it measure B modes? This lesson goes from
# a hit map and a map of Q and U to optimised weights, bandpowers, errors and $\sigma(r)$,
# and then asks what the optimisation gained over the usual tapers.
#
# It reads the small files that `purecl-nb example` writes, and you can put your own in
# their place. The command [`purecl-nb survey`](../docs/survey.md) takes the same steps, and
# gives a page of results. [Notebook 12](12_your_channels.ipynb) takes several channels.

# %% tags=["hide-input"]
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import chi2

import purecl_nb as pcl
from purecl_nb.paper import example
from purecl_nb.paper.claims import table
from purecl_nb.paper.plots import show, show_map, show_spin, use_style

use_style()
scratch = TemporaryDirectory()
folder = Path(scratch.name)

# %% [markdown]
# ## The inputs
#
# An analysis needs a **survey** (footprint, noise and beam), a **theory** for the sky's
# spectra, and **bands** of multipoles. The hit map gives the footprint and the pattern of
# the noise. The depth, in µK-arcmin, sets its level, and the beam's width is in arcmin.
# [Input files](../docs/inputs.md) lists the other ways to give each.

# %%
example.write_example(folder)
survey = pcl.Survey.from_hits(folder / "hits.fits", depth=2.0, fwhm=90.0)
qu = pcl.read_qu(folder / "qu.fits")
theory = pcl.Theory.planck2018()
bands = pcl.Bands([20, 50, 80, 110])
print(survey)

# %% tags=["hide-input"]
where = survey.grid, survey.pixels
local_depth = 60 * np.degrees(np.sqrt(survey.pixel_area)) * survey.noise
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5))
show_map(left, *where, local_depth, label="noise [µK-arcmin]")
show_map(right, *where, qu[0, survey.pixels], label="Q [µK]", symmetric=True)
show("Maps of the noise and of Q, on a disc with three holes.")
print(f"Noise from {local_depth.min():.2f} to {local_depth.max():.2f} uK-arcmin")

# %% [markdown]
# > The survey is a disc that is deepest in the middle, with three sources cut out. Nearly all
# > that the eye sees in Q is E modes.
#
# ## The weights
#
# For each band, the optimiser finds the weights that let the least noise and the least
# E-mode power into the B-mode estimate. The theory only guides this choice: a wrong one
# costs precision, but biases nothing. The same holds for a solve that stops early.

# %%
weights = pcl.optimize_weights(survey, theory, bands)
print("Converged:", weights.converged)

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 2, figsize=(9, 6.6))
for (left, right), ell in zip(axes, bands.ell[[0, -1]], strict=True):
    one = weights.at(ell)
    peak, label = one.w0.max(), "$|W_1|$ / peak [rad$^{-1}$]"
    show_map(left, *where, one.w0 / peak, label="$W_0$ / peak")
    show_spin(right, *where, one.w1 / peak, spin=1, label=label, marks=11)
    left.set_title(f"The scalar weight at $\\ell$ = {ell:.0f}")
    right.set_title(f"The first counterterm at $\\ell$ = {ell:.0f}")
show("Maps of the scalar weight and the first counterterm, for a low and a high band.")

# %% [markdown]
# > The scalar weight $W_0$ falls towards the edges, and the counterterm $W_1$ follows its slope.
#
# Where E modes outshine the noise, $W_0$ must fall towards zero at the edges, so that the
# counterterms $W_1$ and $W_2$ can cancel the leakage. Where noise dominates, it tends to
# inverse-variance weighting.
#
# The pixels on a rim may stand out, and even alternate in sign. This belongs to the
# optimum. A beam that is wider than the pixels makes the sky smooth, so differences between
# the last few pixels predict it a little way into a hole, and the weights use them to stand
# in for the missing data. Differences amplify noise, so the pattern fades with a sharper
# beam or a shallower map.
#
# ## The estimator and its bandpower windows
#
# The estimator subtracts the noise, removes the beam and decouples the bands. Its mean
# is the sky's spectrum seen through the **bandpower windows**, so we compare measurements
# with `estimator.expected(theory)`, and not with the theory at the bands' centres.

# %%
estimator = pcl.Estimator(weights)
expected = estimator.expected(theory)

# %% tags=["hide-input"]
ell = np.arange(2, 145)
per_dl = estimator.windows[1][..., ell] * 2 * np.pi / (ell * (ell + 1))
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2))
for (lo, hi), (from_ee, from_bb, _) in zip(bands, per_dl, strict=True):
    left.plot(ell, from_bb, label=f"{lo}–{hi}")
    right.plot(ell, from_ee)
left.set(title="BB into BB", xlabel=r"$\ell$", ylabel=r"response to $D_\ell$")
right.set(title="EE into BB", xlabel=r"$\ell$")
fig.legend(title="band", loc="outside right")
show("The response of each BB bandpower to the sky's BB and EE, by multipole.")

# %% [markdown]
# > Each BB bandpower takes the sky's BB from about its own band, and hardly any of its EE.
# > Note the two scales.
#
# ## The spectra and their errors
#
# Calling the estimator on a map gives its bandpowers, $D_\ell = \ell(\ell+1)C_\ell/2\pi$, less
# the noise bias that the survey predicts. A wrong depth would therefore bias them.
# [Notebook 12](12_your_channels.ipynb) avoids that by crossing two maps.
#
# The covariance is that of a Gaussian sky with the theory's spectra and $r = 0$, plus the
# survey's noise. It comes from a few random skies, enough to give each error bar the
# `accuracy` that we ask for.

# %%
measured = estimator(qu)
covariance = estimator.covariance(theory, accuracy=0.03)
errors = covariance.errors

# %% tags=["hide-input"]
kinds = ["ee", "bb", "eb"]
fig, axes = plt.subplots(1, 3, figsize=(9, 3.1))
for ax, kind in zip(axes, kinds, strict=True):
    value, error, mean = (getattr(x, kind) for x in (measured, errors, expected))
    ax.errorbar(bands.ell, value, error, fmt="o", ms=3, label="measured")
    ax.stairs(mean, bands.edges, baseline=None, label="expected")
    ax.set(title=kind.upper(), xlabel=r"$\ell$")
axes[0].set_ylabel(r"$D_\ell$ [µK$^2$]")
axes[0].legend()
show("The EE, BB and EB bandpowers with their error bars, beside the theory.")

columns = [getattr(x, kind) for kind in kinds for x in (measured, errors)]
header = ["Band", "EE [µK²]", "error", "BB [µK²]", "error", "EB [µK²]", "error"]
table(zip([f"{lo}–{hi}" for lo, hi in bands], *columns, strict=True), header)

# %% [markdown]
# > The map's bandpowers, with their 1σ errors. BB is recovered beside an EE that is over a
# > hundred times brighter.
#
# A $\chi^2$ against the expected bandpowers tests the theory and the noise model
# together. A tiny probability often means foregrounds, or noise unlike the model.

# %%
for kind in kinds:
    residual = getattr(measured, kind) - getattr(expected, kind)
    total = residual @ np.linalg.solve(covariance.block(kind, kind), residual)
    print(f"{kind.upper()}: chi2 = {total:.1f}, p = {chi2.sf(total, len(bands)):.2f}")

# %% [markdown]
# ## The error on $r$
#
# A fit to the BB bandpowers gives the 1σ errors on $r$ and on the lensing amplitude, each with
# the other fixed. They leave out foregrounds and delensing, and the `+-` is their Monte Carlo
# uncertainty. No map enters, so the same steps forecast a survey that is only planned.

# %%
forecast = pcl.forecast(estimator, theory, covariance=covariance)
forecast

# %% [markdown]
# ## What did optimising gain?
#
# The usual **pure** estimator of [Smith (2006)](../docs/bibliography.md) takes its counterterms
# from a taper that is made by hand. Nobody knows the best length in advance, so we try three,
# each weighted by the hits. The **ordinary** pseudo-$C_\ell$ estimator has no counterterms, but
# is given its own best weight.

# %%
rivals = {"ordinary": pcl.optimize_weights(survey, theory, bands, counterterms=False)}
for edge in 3, 6, 11:
    window = pcl.taper(survey, edge=edge, holes=max(edge / 2, 3), hits=True)
    rivals[f"{edge}° taper"] = pcl.pure_weights(survey, window, bands)

bb_errors, sigma_r = {"optimised": errors.bb}, {"optimised": forecast.sigma_r}
for name, their_weights in rivals.items():
    rival = pcl.Estimator(their_weights)
    rough = rival.covariance(theory, accuracy=0.05, eb=False)
    bb_errors[name] = rough.errors.bb
    sigma_r[name] = pcl.forecast(rival, theory, covariance=rough).sigma_r

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(7, 3.2))
for name, error in bb_errors.items():
    ax.plot(bands.ell, error / errors.bb, "o-", label=name)
ax.set(xlabel=r"$\ell$", ylabel="BB error / optimised", ylim=(0, None))
fig.legend(loc="outside right")
show("Each rival's BB error over that of the optimised weights, by band.")
rows = [[name, x, x / forecast.sigma_r] for name, x in sigma_r.items()]
table(rows, ["Estimator", r"$\sigma(r)$", "over optimised"], digits=2)
assert min(sigma_r, key=sigma_r.get) == "optimised"

# %% [markdown]
# > No rival matches the optimised weights. Their errors are drawn to about 5%.
#
# The gain is greatest on a small, deep patch with holes, like this one. On a wide and smooth
# footprint, or where noise swamps the E modes, a good taper does about as well, and the gain
# is that none had to be tuned. A map-maker's filter changes the answer, because it leaks E
# into B all over the patch: [notebook 10](10_filtered_maps.ipynb) gives the remedy.
#
# ## Storing the results
#
# The weights go to a HEALPix FITS file that holds the survey too, so the estimator can be
# rebuilt without optimising again. The spectra, bandpower windows and covariance go to a SACC
# file, for a likelihood code. Both [formats](../docs/files.md) carry a version.

# %%
pcl.write_weights(folder / "weights.fits", weights)
pcl.write_sacc(folder / "spectra.fits", estimator, measured, covariance, content="auto")

rebuilt = pcl.Estimator(pcl.read_weights(folder / "weights.fits"))
assert np.allclose(rebuilt(qu).bb, pcl.read_sacc(folder / "spectra.fits").spectra.bb)
scratch.cleanup()
