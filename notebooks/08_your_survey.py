# %% [markdown]
# # 08. Your own survey
#
# How well can a given survey measure B modes, and what spectra do its maps hold? This
# notebook goes from a noise map to optimised weights, bandpowers, errors and a forecast,
# and then asks what the optimisation gained over the usual tapers.
#
# The command [`purecl-nb survey`](../docs/survey.md) runs it on your files, which it
# names in `settings.toml`. With no such file in the working folder, the notebook makes
# up a small survey. [Notebook 12](12_your_channels.ipynb) takes several channels.

# %% tags=["hide-input"]
import warnings
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogFormatter
from scipy.stats import chi2

import purecl_nb as pcl
from purecl_nb.paper.budget import print_budget
from purecl_nb.paper.claims import table
from purecl_nb.paper.plots import show, show_map, show_spin, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.record import Record, described
from purecl_nb.paper.rivals import hole_pixels, holes_set_to_zero
from purecl_nb.paper.workers import checkpoint_folder, workers
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.running.parallel import warnings_about
from purecl_nb.toolkit.weights.objective import Objective

use_style()
record, in_use = Record(), ExitStack()
executor, checkpoint = in_use.enter_context(workers()), checkpoint_folder()

# %% [markdown]
# ## The inputs
#
# An analysis needs a **survey** (footprint, noise, beam and any filter), a **theory** for the
# sky's spectra, and **bands** of multipoles. Maps are optional. From
# [files](../docs/inputs.md), they would be:
#
# ```python
# survey = pcl.Survey.from_hits("hits.fits", depth=2.0, fwhm=30.0, mask="mask.fits")
# theory = pcl.Theory.read("spectra.dat")
# bands = pcl.Bands([30, 70, 110, 150])
# maps = [pcl.read_qu("map.fits")]
# ```
#
# The depth is in µK-arcmin and the beam's width in arcmin. A file of settings holds the
# same things, under the names of the command's flags.

# %%
if Path("settings.toml").exists():
    settings, folder = pcl.Settings.read("settings.toml"), Path()
    assert not settings.joint, "settings with [[channel]] tables need notebook 12"
    surveys, theory, bands, all_maps = inputs = settings.load()
    qml = settings.qml_limit(inputs)
    survey, maps = surveys["survey"], all_maps["survey"]
else:  # an oval patch, deepest in the middle, with three holes and one simulated map
    lon, lat = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
    hits = np.clip(1.15 - ((lon - 60) / 27) ** 2 - (lat / 19) ** 2, 0, None)
    mask = hits > 0.15
    for source in hp.ang2vec([50, 66, 73], [6, -8, 5], lonlat=True):
        mask[hp.query_disc(64, source, np.radians(2))] = False
    survey = pcl.Survey.from_hits(hits, depth=3, fwhm=90, mask=mask, pixel_window=False)
    theory = pcl.Theory.planck2018()
    bands = pcl.Bands([15, 35, 55, 80, 110])
    maps = [pcl.simulate(survey, theory, seed=1)]
    settings, qml = pcl.Settings(accuracy=0.03), None
    folder = Path(in_use.enter_context(TemporaryDirectory()))
print(survey, bands, f"Maps: {len(maps)}", sep="\n")

# %% tags=["hide-input"]
where = survey.grid, survey.pixels
pixel_size = np.degrees(np.sqrt(survey.pixel_area))
local_depth = 60 * pixel_size * survey.nominal_noise
low, high = np.percentile(local_depth, [0, 95]) * [0.99, 1.01]
fig, ax = plt.subplots(figsize=(7, 3.8))
scale = {"norm": LogNorm(low, high)} if high > 10 * low else {"vmin": low, "vmax": high}
show_map(ax, *where, local_depth, label="noise [µK-arcmin]", **scale)
ax.set_title("The footprint and its noise")
show("A map of the noise over the footprint.")
print(f"{survey.pixels.size} pixels, {41253 * survey.fsky:.0f} square degrees")
print(f"Noise from {local_depth.min():.3g} to {local_depth.max():.3g} uK-arcmin")

# %% [markdown]
# ## The weights
#
# For each band, the optimiser finds the weights that let the least noise and the least
# E-mode power into the B-mode estimate. Neighbouring high bands share their weights. The theory
# only guides this choice: a wrong one costs precision, but biases nothing.
#
# The long steps accept an `executor`, to [run on a cluster](../docs/clusters.md), and a
# `progress` wrapper such as `tqdm`. A `checkpoint` folder lets an interrupted run resume.
# We store each result as soon as we have it, so that it survives a later step's failure.

# %%
work = {"executor": executor, "progress": progress}
weights = pcl.optimize_weights(survey, theory, bands, checkpoint=checkpoint, **work)
pcl.write_weights(folder / "weights.fits", weights)
print("Converged:", weights.converged)

# %% tags=["hide-input"]
shown = dict.fromkeys(weights.at(ell) for ell in bands.ell[[0, -1]])
fig, axes = plt.subplots(len(shown), 2, figsize=(10, 3.2 * len(shown)), squeeze=False)
for (left, right), one in zip(axes, shown, strict=True):
    peak, name = one.w0.max(), f"$\\ell$ = {one.lo}–{min(one.hi, bands.edges[-1])}"
    show_map(left, *where, one.w0 / peak, label="$W_0$ / peak")
    label = "$|W_1|$ / peak [rad$^{-1}$]"
    show_spin(right, *where, one.w1 / peak, spin=1, label=label, marks=11)
    left.set_title(f"The scalar weight, {name}")
    right.set_title(f"The first counterterm, {name}")
show("Maps of the scalar weight and the first counterterm, for a low and a high band.")

# %% [markdown]
# $W_0$ is the scalar weight on the map. Where E modes outshine the noise, it falls towards
# zero at the edges, and the counterterms $W_1$ and $W_2$ follow its derivatives and
# cancel the leakage. Where noise dominates, it tends to inverse-variance weighting.
#
# The pixels on a rim may stand out, and even alternate in sign, as they do round the
# made-up survey's holes in its lowest band. This belongs to the optimum. A beam that is
# wider than the pixels makes the sky smooth, so differences between the last few pixels
# predict it a little way into a hole, and the weights use them to stand in for the
# missing data. Differences amplify noise, so the pattern fades with a sharper beam or a
# shallower map: try `fwhm=30` or `depth=10`. The bandpower windows below allow for it exactly.
#
# The next figure shows how far each solve stood above its final value, step by step. A
# solve that stops early is still unbiased, but its errors are larger than they need be.

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True)
shades = plt.cm.viridis(np.linspace(0, 0.9, len(weights.sets)))
for one, shade in zip(weights.sets, shades, strict=True):
    for ax, solve in zip(axes, [one.e_convergence, one.b_convergence], strict=True):
        excess = solve.history[:-1] / solve.history[-1] - 1
        ax.plot(np.arange(1, solve.steps), excess, c=shade, label=f"{one.lo}–{one.hi}")
axes[0].set(title="E weights", xlabel="step", yscale="log")
axes[0].set_ylabel("mean pseudo-bandpower / final − 1")
axes[1].set(title="B weights", xlabel="step")
fig.legend(*axes[1].get_legend_handles_labels(), title=r"$\ell$", loc="outside right")
show("How the mean pseudo-bandpower falls, step by step, in each solve for E and B.")

# %% [markdown]
# ## The estimator and its bandpower windows
#
# The estimator subtracts the noise, removes the beam and decouples the bands. Its mean
# is the sky's spectrum seen through the **bandpower windows**, so compare measurements
# with `estimator.expected(theory)`, and not with the theory at the bands' centres.
# `QMLEstimator` is the same, with quadratic maximum likelihood for the lowest BB bands.

# %%
if qml:
    estimator = pcl.QMLEstimator(
        weights, theory, below=qml, checkpoint=checkpoint, **work
    )
else:
    estimator = pcl.Estimator(weights, **work)
expected = estimator.expected(theory)

# %% tags=["hide-input"]
ell = np.arange(2, min(survey.lmax + 1, int(1.3 * bands.edges[-1])))
per_dl = estimator.windows[1][..., ell] * 2 * np.pi / (ell * (ell + 1))
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
shades = plt.cm.viridis(np.linspace(0, 0.9, len(bands)))
for (lo, hi), window, shade in zip(bands, per_dl, shades, strict=True):
    left.plot(ell, window[1], c=shade, label=f"{lo}–{hi}")
    right.plot(ell, window[0], c=shade)
left.set(title="BB into BB", xlabel=r"$\ell$", ylabel=r"response to $D_\ell$")
right.set(title="EE into BB", xlabel=r"$\ell$")
fig.legend(title="band", loc="outside right", ncols=1 + len(bands) // 15)
show("The response of each BB bandpower to the sky's BB and EE, by multipole.")

# %% [markdown]
# ## The spectra
#
# Calling the estimator on one map gives its spectra, less the noise bias that the survey
# predicts. Two maps give their cross-spectrum, which has no noise bias to remove and so
# does not rest on the noise model. Bandpowers are $D_\ell = \ell(\ell+1)C_\ell/2\pi$.

# %%
measured = estimator(*maps) if maps else None
spectra = measured or expected

# %% tags=["hide-input"]
results = {"finished": False, "survey": described(survey), "qml": qml}
results |= {"edges": bands.edges, "ell": bands.ell, "converged": weights.converged}
for name in ["ee", "bb", "eb"]:
    if maps:
        results[name] = getattr(measured, name)
    results[f"{name}_expected"] = getattr(expected, name)
record.write(folder / "results.json", settings, results)

# %% [markdown]
# ## Errors and forecast
#
# For a forecast or one map, the covariance is that of a Gaussian sky with the theory's
# spectra and $r = 0$, plus the survey's noise. It comes from a few random skies, enough to
# give each error bar the `accuracy` asked for.
#
# Two maps measure their own noise in their difference, so their errors come from the data:
# from smooth spectra that are fitted to that noise, and to the sky with its foregrounds.
# Maps of the noise alone, or simulations of the whole pipeline, are used if there are any.

# %%
draws = {"seed": settings.seed, "accuracy": settings.accuracy, **work}
simulations, noise_maps = settings.simulated_maps(), settings.noise_maps()
if simulations:
    with warnings_about("in the simulations"):
        simulated = [estimator(*one["survey"]) for one in simulations]
    covariance, errors_from = pcl.simulated_covariance(simulated), "simulations"
elif noise_maps or len(maps) == 2:
    noise = noise_maps and (one["survey"] for one in noise_maps)
    covariance = pcl.measured_covariance(estimator, maps, theory, noise=noise, **draws)
    errors_from = "noise maps" if noise_maps else "data"
else:
    covariance, errors_from = estimator.covariance(theory, **draws), "model"
errors = covariance.errors
content = ["expected", "auto", "cross"][len(maps)]
pcl.write_sacc(folder / "spectra.fits", estimator, spectra, covariance, content=content)
forecast = pcl.forecast(estimator, theory, covariance=covariance)
print(f"The errors come from the {errors_from}.", forecast, sep="\n")

# %% tags=["hide-input"]
results |= {"forecast": asdict(forecast), "errors_from": errors_from}
for name in ["ee", "bb", "eb"]:
    results[f"{name}_error"] = getattr(errors, name)
    results[f"{name}_error_uncertainty"] = getattr(covariance.uncertainty, name)
record.write(folder / "results.json", settings, results)

# %% [markdown]
# These are the $1\sigma$ errors on $r$ and on the lensing amplitude, each with the other
# fixed. They leave out foregrounds and delensing. The `+-` is Monte Carlo uncertainty.

# %% [markdown]
# A filter that is [known only from simulated skies](../docs/filters.md) is itself uncertain,
# by less the more skies there are.

# %% tags=["hide-input"]
budget = print_budget(estimator, theory, errors_from)
results["simulation_budget"] = budget and asdict(budget)

# %% [markdown]
# ## The spectra beside the theory

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 3, figsize=(10, 3.4))
sky = (
    np.array([theory.ee[ell], theory.bb[ell], 0 * ell]) * ell * (ell + 1) / (2 * np.pi)
)
inside = (ell >= bands.edges[0]) & (ell < bands.edges[-1])
points = {"fmt": "o", "ms": 3, "label": "measured" if maps else "forecast errors"}
for ax, name, curve in zip(axes, ["ee", "bb", "eb"], sky, strict=True):
    ax.errorbar(bands.ell, getattr(spectra, name), getattr(errors, name), **points)
    ax.stairs(getattr(expected, name), bands.edges, baseline=None, label="expected")
    ax.plot(ell[inside], curve[inside], c="0.5", lw=0.8, label="theory")
    ax.set(title=name.upper(), xlabel=r"$\ell$")
axes[0].set_ylabel(r"$D_\ell$ [µK$^2$]")
axes[0].legend()
show("The EE, BB and EB bandpowers with their error bars, beside the theory.")

columns = [x[i] for i in range(3) for x in (np.array(spectra), np.array(errors))]
header = ["Band", "EE [µK²]", "error", "BB [µK²]", "error", "EB [µK²]", "error"]
table(zip([f"{lo}–{hi}" for lo, hi in bands], *columns, strict=True), header)

# %% [markdown]
# A $\chi^2$ against the expected bandpowers tests the theory and the noise model
# together. A tiny probability often means foregrounds, or noise unlike the model.

# %%
for name in ["ee", "bb", "eb"] if maps else []:
    residual = getattr(measured, name) - getattr(expected, name)
    total = residual @ np.linalg.solve(covariance.block(name, name), residual)
    chance = chi2.sf(total, len(bands))
    print(
        f"{name.upper()}: chi2 = {total:.1f} for {len(bands)} bands, p = {chance:.2f}"
    )

# %% [markdown]
# ## What does the filter do?
#
# A map-maker's filter removes B, and also turns E into B all over the patch. The
# estimator above sees through both. To picture them, we give a few noiseless skies to
# one that ignores the filter. The fraction of B that it recovers is the **transfer
# function**, and the B that it finds in a sky of pure E is the **leakage**.
# [Notebook 10](10_filtered_maps.ipynb) explains both, and the remedy.


# %% tags=["hide-input"]
def blind_bb(sky, count=16):
    """Return each sky's BB with and without the filter, to an estimator without it."""
    seeds = progress(range(settings.seed, settings.seed + count), count, "skies")
    skies = (
        pcl.simulate(one, sky, seed=seed, noise=False)
        for seed in seeds
        for one in (survey, blind.survey)
    )
    return np.reshape([blind(qu, qu).bb for qu in skies], (count, 2, -1)).swapaxes(0, 1)


def mean_and_error(draws):
    return draws.mean(axis=0), draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


# Warnings of bias were given above, and say nothing of an estimator that only illustrates.
of_bias = ".*(aliased E|may be biased|may bias|leaves BB in doubt)"
filtering, gain = {}, None
if budget:
    print("The filter is simulated, so its own pairs of skies show this.")
elif survey.filter:
    with warnings_about("in the skies that illustrate the filter"):
        warnings.filterwarnings("ignore", of_bias)
        # On purpose, these skies lack noise and either E or B, and their E leaks into B.
        warnings.filterwarnings("ignore", "the map's RMS is|BB falls|at l = .* the map")
        same = {
            x: getattr(survey, x) for x in ["beam", "pixel_window", "aliasing", "lmax"]
        }
        unfiltered = pcl.Survey.from_pixels(*where, survey.noise, **same)
        blind = pcl.Estimator(replace(weights, survey=unfiltered))
        after, before = blind_bb(pcl.Theory(0 * theory.ee, theory.bb))
        leaked, leaked_error = mean_and_error(
            np.subtract(*blind_bb(pcl.Theory(theory.ee, 0 * theory.bb)))
        )
    transfer = after.mean(axis=0) / before.mean(axis=0)
    _, transfer_error = mean_and_error(
        (after - transfer * before) / before.mean(axis=0)
    )
    filtering = {"transfer": transfer, "transfer_error": transfer_error}
    filtering |= {"leaked_e": leaked, "leaked_e_error": leaked_error}

    fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
    left.errorbar(bands.ell, transfer, transfer_error, fmt="o-", ms=3)
    left.axhline(1, c="0.5", lw=0.8)
    left.set(title="Transfer function", xlabel=r"$\ell$", ylabel="fraction of BB kept")
    left.set_ylim(bottom=0)
    right.errorbar(bands.ell, leaked, leaked_error, fmt="o-", ms=3, label="leaked E")
    right.plot(bands.ell, after.mean(axis=0), "s-", ms=3, label="filtered lensing B")
    right.set(title="Leakage into BB", xlabel=r"$\ell$", ylabel=r"$D_\ell$ [µK$^2$]")
    right.legend()
    show("The fraction of BB that the filter keeps, and the E that it turns into B.")
    header = ["Band", "Transfer function", "error", "Leaked E [µK²]", "error"]
    table(
        zip([f"{lo}–{hi}" for lo, hi in bands], *filtering.values(), strict=True),
        header,
    )
else:
    print("This survey has no filter.")

# %% [markdown]
# ## What did optimising gain?
#
# The rivals get the same bands and the same random skies, though fewer of them. The
# **ordinary** pseudo-$C_\ell$ estimator has no counterterms, but is given its own best
# weight. The usual **pure** estimator of [Smith (2006)](../docs/bibliography.md) takes its
# counterterms from a taper that is made by hand, so we try three lengths of taper, scaled to
# the footprint. These leave out any pixel with over five times the survey's depth in noise,
# as an analyst would. If the noise is uneven, each length is also tried on every pixel, with
# weighting by the hits. If there are holes, a last rival tapers the outer edge alone, and
# simply sets the holes to zero.

# %%
radius = min(np.degrees(np.arccos(1 - 2 * survey.fsky)), 40)  # of a cap of equal area
shortest = 3 * pixel_size
deep = survey.restrict(survey.expand(local_depth < 5 * survey.depth, fill=False))
tapered = {}
for edge in np.unique(np.maximum(radius * np.array([0.2, 0.4, 0.8]), shortest)):
    for by_hits in [False, True] if high > 1.2 * low else [False]:
        holes = max(edge / 2, shortest)
        region = survey if by_hits else deep
        by_hand = pcl.taper(region, edge=edge, holes=holes, hits=by_hits)
        name = f"{edge:.1f}° taper" + ", hit-weighted" * by_hits
        tapered[name] = pcl.pure_weights(survey, by_hand, bands)

# %% [markdown]
# Above nside 64, or with a simulated filter, errors for every taper would take longer than the analysis itself. Only
# the most promising then goes on: the one with the least noise and leakage, as the
# optimiser counts them, in the bands that measure $r$.

# %% tags=["hide-input"]
if survey.grid.equivalent_nside > 64 or budget:
    up_to = [
        pcl.forecast(estimator, theory, covariance=covariance, lmax=hi).sigma_r ** -2
        for _, hi in bands
    ]
    shares = np.diff(up_to, prepend=0) / up_to[-1]  # of the information on r
    signal, promise = Aliasing(survey).signal(theory), dict.fromkeys(tapered, 0.0)
    for (lo, hi), share in zip(bands, shares, strict=True):
        if share > 0.1 * shares.max():
            # Pure weights feel little of the sky far above their band.
            objective = Objective(survey, signal[:, : 2 * hi], lo, hi)
            sets = [one.at(lo).b for one in tapered.values()]
            power = np.array([objective(rows) / rows[0].sum() ** 2 for rows in sets])
            for name, merit in zip(tapered, (power.min() / power) ** 2, strict=True):
                promise[name] += share * merit
    tapered = {(name := max(promise, key=promise.get)): tapered[name]}

# %%
options = {"share": 3, "tolerance": 0.02, "checkpoint": checkpoint, **work}
ordinary = pcl.optimize_weights(survey, theory, bands, counterterms=False, **options)
rivals = {"optimised": weights} if qml else {}
rivals |= {"ordinary": ordinary, **tapered}
if hole_pixels(survey).size:
    edge, by_hits = max(0.4 * radius, shortest), bool(high > 1.2 * low)
    rivals["holes set to zero"] = holes_set_to_zero(
        survey, bands, edge=edge, hits=by_hits
    )

accuracy = min(2.5 * settings.accuracy, 1)
draws |= {"accuracy": accuracy, "eb": False, "cross": len(maps) == 2, "progress": None}


def modelled_errors(one):
    """Every estimator is compared on the theory's sky and the survey's noise."""
    rough = one.covariance(theory, **draws)
    return rough, pcl.forecast(one, theory, covariance=rough)


ours = "optimised, with QML" if qml else "optimised"
compared = {ours: (covariance, forecast)}
if errors_from != "model":
    compared[ours] = modelled_errors(estimator)
for name in progress(rivals, len(rivals), "rivals"):
    with warnings_about(f"for the rival '{name}' only"):
        warnings.filterwarnings("ignore", of_bias)
        rival = pcl.Estimator(rivals[name], probes=16, executor=executor)
    compared[name] = modelled_errors(rival)
our_errors, our_sigma_r = compared[ours][0].errors, compared[ours][1].sigma_r

# %% tags=["hide-input"]
ratios = {
    name: rough.errors.bb / our_errors.bb for name, (rough, _) in compared.items()
}
best, *others = sorted(tapered, key=lambda name: compared[name][1].sigma_r)
fig, ax = plt.subplots(figsize=(7, 3.8))
for name in others:
    ax.plot(
        bands.ell, ratios[name], c="0.75", label="other tapers" * (name == others[0])
    )
for name in compared:
    if name not in others:
        ax.plot(bands.ell, ratios[name], "-" if name == ours else "o-", label=name)
ax.set(xlabel=r"$\ell$", ylabel="BB error / ours", yscale="log")
ax.yaxis.set_major_formatter("{x:g}")
ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.8)))
fig.legend(loc="outside right")
show("Each rival's BB error over ours, by band.")

rows = [
    [
        name,
        f"{f.sigma_r:.3g} ± {f.sigma_r_error:.1g}",
        f"{f.sigma_r / our_sigma_r:.2f}",
    ]
    + [f"{f.sigma_alens:.3g} ± {f.sigma_alens_error:.1g}"]
    for name, (_, f) in compared.items()
]
table(rows, ["Estimator", r"$\sigma(r)$", "over ours", r"$\sigma(A_{\rm lens})$"])
print(f"The best taper for r is the {best}. These errors leave out foregrounds.")
results["comparison"] = [
    {"estimator": name, "bb_error": rough.errors.bb, **asdict(amplitudes)}
    for name, (rough, amplitudes) in compared.items()
]
record.write(folder / "results.json", settings, results)

# %% [markdown]
# Differences within the quoted uncertainties mean nothing. The gain is greatest on a
# small, deep patch with holes. On a wide and smooth footprint, or where noise swamps the
# E modes, a good taper does about as well, and the gain is that none had to be tuned.
#
# A filter changes this. No weights can cancel leakage from the whole patch, so a taper
# may then win, and QML is the way to gain. Without `--qml`, the optimal bound tells how
# much: QML in the bands that measure $r$ comes close to it.

# %%
if budget and not qml:
    print("With --qml, the pure-E skies would also shape the estimator.")
elif survey.filter and not qml:
    bound = pcl.optimal_bound(
        survey, theory, bands, accuracy=accuracy, seed=settings.seed, **work
    ).forecast
    filtering["bound"] = asdict(bound)
    gain = our_sigma_r / bound.sigma_r
    print(f"The bound is {bound}.\nQML would lower sigma(r) by up to {gain:.2f} times.")
elif qml:
    gain = compared["optimised"][1].sigma_r / our_sigma_r
    print(f"QML lowers sigma(r) by {gain:.2f} times.")

# %% [markdown]
# ## The stored results
#
# The weights went to a HEALPix FITS file that holds the survey too, so the estimator can
# be rebuilt without optimising again. The spectra, bandpower windows and covariance went to a SACC
# file, for a likelihood code. Both [formats](../docs/files.md) carry a version.

# %%
reloaded = pcl.read_weights(folder / "weights.fits", filter=survey.filter)
assert np.array_equal(reloaded.sets[-1].b, weights.sets[-1].b)

stored = pcl.read_sacc(folder / "spectra.fits")
assert np.array_equal(stored.windows, estimator.windows)
print(f"Stored the {content} spectra.")

# %% tags=["hide-input"]
if survey.filter:
    results["filter"] = filtering | {"qml_gain": gain}
results["finished"] = True
record.write(folder / "results.json", settings, results)
in_use.close()
print(f"Warnings: {len(record.warnings)}", *record.warnings, sep="\n")
