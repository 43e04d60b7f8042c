# %% [markdown]
# # 12. Your own channels
#
# What do maps at several frequencies hold, and do their splits agree? This notebook runs a
# whole analysis. It goes from filtered splits to the spectra between every two channels,
# takes their errors from the data, tests the splits, and writes the files that a likelihood
# code fits. It follows [notebook 08](08_your_survey.ipynb), which explains the steps for
# one survey.
#
# The command [`purecl-nb survey settings.toml`](../docs/survey.md) runs it when the
# settings have `[[channel]]` tables. With no such file in the working folder, the
# notebook makes up two small channels, and ends by fitting $r$ to them.

# %% tags=["hide-input"]
import warnings
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import sacc
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.paper.budget import print_budget
from purecl_nb.paper.claims import table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.record import Record, described
from purecl_nb.paper.workers import checkpoint_folder, workers
from purecl_nb.toolkit.running.parallel import warnings_about

use_style()
record, in_use = Record(), ExitStack()
executor, checkpoint = in_use.enter_context(workers()), checkpoint_folder()

# %% [markdown]
# ## The inputs
#
# A **channel** is one frequency, with its own beam. Its maps are **splits**: the same sky,
# with independent noise. Real splits come from different scans, so each has its own depth
# and its own filter, and the channel is then a list with one survey for each. If the splits
# are equal, one survey will do, which describes the noise of their mean.
#
# The made-up survey has channels at 93 and 220 GHz, on a round patch with dust. Each was
# scanned in two directions, and the mean was taken off every scan. Each split is deeper on
# its own side, and the second is the shallower. Both have red noise, of which the surveys
# know nothing.


# %% tags=["hide-input"]
def made_up_surveys():
    pixels = hp.query_disc(32, (1, 0, 0), np.radians(20))
    _, east, north = hp.pix2vec(32, pixels)
    pick = sparse.eye_array(12 * 32**2, format="csr")[pixels]
    filters = []
    for tilt in np.radians([25, -25]):
        scan = (north * np.cos(tilt) + east * np.sin(tilt)) // hp.nside2resol(32)
        together = 1.0 * (scan == scan[:, None])
        less_means = sparse.csr_array(
            np.eye(scan.size) - together / together.sum(axis=0)
        )
        filters.append(sparse.block_diag(2 * [pick.T @ less_means @ pick], "csr"))
    options = {"fwhm": 150, "pixel_window": False, "lmax": 80}
    patterns = np.exp(3 * east), 1.3 * np.exp(-3 * east)
    return {
        name: [
            pcl.Survey.from_pixels(32, pixels, sigma * x, filter=matrix, **options)
            for x, matrix in zip(patterns, filters, strict=True)
        ]
        for name, sigma in [("f090", 0.04), ("f220", 0.2)]
    }


def made_up_maps(surveys, theory, seed=0, dust_envelope=1.0):
    def healpy_qu(ee, bb, fwhm):
        ell = hp.Alm.getlm(80)[0]
        unit = rng.normal(size=(2, ell.size, 2)) @ [1, 1j] / np.sqrt(2)
        unit[:, :81] = np.sqrt(2) * unit[:, :81].real
        beam = hp.gauss_beam(np.radians(fwhm / 60), 80)
        return np.array(
            hp.alm2map_spin(
                unit * (beam * np.sqrt([ee[:81], bb[:81]]))[:, ell], 32, 2, 80
            )
        )

    rng, maps = np.random.default_rng(seed), {}
    cmb, dust = healpy_qu(theory.ee, theory.bb, 150), healpy_qu(2 * DUST, DUST, 150)
    red = hp.nside2pixarea(32) * (ELL / 30) ** -2
    for name, splits in surveys.items():
        maps[name] = []
        for split in splits:
            noise = rng.normal(size=cmb.shape) + healpy_qu(red, red, 0)
            qu = cmb + BRIGHTNESS[name] * dust_envelope * dust
            qu += split.expand(split.noise) * noise
            maps[name].append((split.filter.operator @ qu.ravel()).reshape(2, -1))
    return maps


ELL = np.arange(200).clip(min=2)
DUST = 0.2 * 2 * np.pi / (ELL * (ELL + 1))  # C_l of its BB at 220 GHz
BRIGHTNESS = {"f090": 0.13, "f220": 1.0}  # of the dust, in the CMB's units

# %%
made_up = not Path("settings.toml").exists()
if made_up:
    settings = pcl.Settings(accuracy=0.05)
    folder = Path(in_use.enter_context(TemporaryDirectory()))
    surveys, theory = made_up_surveys(), pcl.Theory.planck2018()
    bands, qml = pcl.Bands([12, 28, 44, 60]), 60
    maps, bandpasses = made_up_maps(surveys, theory), {"f090": 93, "f220": 220}
else:
    settings, folder = pcl.Settings.read("settings.toml"), Path()
    assert settings.joint, "settings with no [[channel]] tables need notebook 08"
    surveys, theory, bands, maps = inputs = settings.load()
    bandpasses, qml = settings.bandpasses, settings.qml_limit(inputs)
coadds = {name: pcl.coadd(channel) for name, channel in surveys.items()}
for name, coadd in coadds.items():
    print(f"{name}: {coadd}, the mean of {len(maps[name])} maps")
print(bands)

# %% [markdown]
# ## The weights
#
# The same weights serve every channel, so that each map is transformed only once. We
# optimise them for the channel that, by counting modes, says the most about $r$.

# %%
work = {"executor": executor, "progress": progress}
best = min(coadds, key=lambda x: pcl.mode_counting(coadds[x], theory, bands).sigma_r)
survey = coadds[best]
weights = pcl.optimize_weights(survey, theory, bands, checkpoint=checkpoint, **work)
pcl.write_weights(folder / "weights.fits", weights)
print(f"Optimised for {best}. Converged: {weights.converged}")

# %% tags=["hide-input"]
where = survey.grid, survey.pixels
pixel_size = np.degrees(np.sqrt(survey.pixel_area))
local_depth = 60 * pixel_size * survey.nominal_noise
low, high = np.percentile(local_depth, [0, 95]) * [0.99, 1.01]
middle = weights.at(bands.ell[len(bands) // 2])
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
show_map(left, *where, local_depth, label="noise [µK-arcmin]", vmin=low, vmax=high)
show_map(right, *where, middle.w0 / middle.w0.max(), label="$W_0$ / peak")
left.set_title(f"The shared footprint, and the noise of {best}")
right.set_title(f"The weight, $\\ell$ = {middle.lo}–{min(middle.hi, bands.edges[-1])}")
show("Maps of the noise on the shared footprint, and of the optimised weight W0.")

# %% [markdown]
# ## The spectra
#
# A channel's own spectra come from pairs of different splits, so no model of the noise is
# subtracted. With `qml`, the lowest bands use quadratic maximum likelihood, which
# [filtered maps need](10_filtered_maps.ipynb). Channels that share their scans
# are crossed between different splits only, for a reason that the last section shows.
# Without maps, the result is a forecast.

# %%
joint = pcl.JointEstimator(
    weights,
    surveys,
    theory=theory,
    qml=qml,
    scans=settings.scans,
    checkpoint=checkpoint,
    **work,
)
expected = joint.expected(theory)
measured = joint(maps) if any(maps.values()) else None
spectra = measured or expected

# %% tags=["hide-input"]
kinds = ["ee", "bb", "eb", "be"]


def listed(suffix, values, kinds=kinds):
    return {kind + suffix: getattr(values, kind) for kind in kinds}


# Each result is stored as soon as we have it, so that it survives a later step's failure.
results = {"finished": False, "survey": described(survey), "weights_channel": best}
results |= {"edges": bands.edges, "ell": bands.ell, "qml": qml, "channels": {}}
results["converged"] = weights.converged
for name, channel in surveys.items():
    entry = described(coadds[name]) | {"splits": len(maps[name])}
    if isinstance(channel, list):
        entry["surveys"] = [described(split) for split in channel]
    entry |= listed("_noise_model", joint.noise_bias[name, name], kinds[:3])
    if name in spectra.noise:
        entry |= listed("_noise", spectra.noise[name], kinds[:3])
    results["channels"][name] = entry
results["pairs"] = [
    {"channels": pair}
    | (listed("", measured[pair]) if measured else {})
    | listed("_expected", expected[pair])
    for pair in spectra
]
record.write(folder / "results.json", settings, results)

# %% [markdown]
# ## The errors
#
# Nobody knows the foregrounds or the noise in advance, and both add variance. So the errors
# come from the data. Smooth spectra are fitted to the measured sky, and to the noise that
# the differences between splits show, and the covariance is computed for those. Maps of
# the noise alone do better, since they also hold its stripes. Simulations of the whole
# pipeline need no model at all.

# %%
draws = {"seed": settings.seed, "accuracy": settings.accuracy, **work}
sky = joint.smooth_sky(measured) if measured else theory
if simulations := settings.simulated_maps():
    with warnings_about("in the simulations"):
        simulated = [
            joint(x) for x in progress(simulations, len(simulations), "simulations")
        ]
    covariance, errors_from = pcl.simulated_covariance(simulated), "simulations"
elif noise_maps := settings.noise_maps():
    covariance = joint.covariance(measured, noise=noise_maps, **draws)
    errors_from = "noise maps"
else:
    covariance = joint.covariance(measured or theory, **draws)
    errors_from = "data" if measured else "model"
errors = covariance.errors
print(f"The errors come from the {errors_from}.")

# %% [markdown]
# The SACC file holds every pair's spectra, bandpower windows and covariance, with the channels'
# bandpasses. Its two companions hold the noise and the smooth sky, which a
# Hamimeche–Lewis likelihood needs. [Stored files](../docs/files.md) shows how to load them.

# %%
with_splits = any(len(splits) > 1 for splits in maps.values())
content = "cross" if with_splits else "auto" if measured else "expected"
options = {"content": content, "bandpasses": bandpasses, "fiducial": sky}
pcl.write_sacc(folder / "spectra.fits", joint, spectra, covariance, **options)
print(*sorted(path.name for path in folder.glob("spectra*.fits")))

# %% [markdown]
# A filter that is [known only from simulated skies](../docs/filters.md) is itself uncertain,
# by less the more skies there are.

# %% tags=["hide-input"]
budget = print_budget(joint, theory, errors_from)


# %% tags=["hide-input"]
def panels(count, label=r"$D_\ell$ [µK$^2$]"):
    """Return a grid with at least this many axes, as a flat list."""
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (max(3.4 * columns, 5), 0.4 + 2.6 * rows)
    fig, axes = plt.subplots(rows, columns, figsize=size, squeeze=False)
    for ax in axes.flat[count:]:
        ax.remove()
    fig.supxlabel(r"$\ell$", size="medium")
    fig.supylabel(label, size="medium")
    return axes.flat[:count]


points = {"fmt": "o", "ms": 3, "label": "measured" if measured else "forecast errors"}
for kind in ["ee", "bb"]:
    axes = panels(len(spectra))
    for ax, pair in zip(axes, spectra, strict=True):
        value, error, mean = (
            getattr(x[pair], kind) for x in (spectra, errors, expected)
        )
        ax.errorbar(bands.ell, value, error, **points)
        ax.stairs(mean, bands.edges, baseline=None, label="CMB alone")
        ax.set_title(f"{kind.upper()}, {' × '.join(pair)}")
        # Past the end of a wide beam, the errors would flatten the rest of the picture.
        useful = error < 20 * (np.abs(value[:3]).max() + error[:3].max())
        useful |= error < np.abs(value) / 5
        if not useful.all():
            reach = 1.1 * (np.abs(value) + error)[useful].max()
            ax.set_ylim(-reach, reach)
    plt.figlegend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    show(f"{kind.upper()} between each two channels, beside that of the CMB alone.")

# %% [markdown]
# A $\chi^2$ against the bandpowers of the CMB alone, with one degree of freedom for each band,
# shows where the maps hold more than that, such as foregrounds.


# %% tags=["hide-input"]
def chi2(pair, kind):
    residual = getattr(spectra[pair], kind) - getattr(expected[pair], kind)
    block = covariance.block((*pair, kind), (*pair, kind))
    return residual @ np.linalg.solve(block, residual)


if measured:
    rows = [
        [" × ".join(pair), *(f"{chi2(pair, x):.1f}" for x in kinds)] for pair in spectra
    ]
    table(rows, [f"χ² for {len(bands)} bands", *map(str.upper, kinds)])
else:
    print("There are no maps to compare.")

# %% [markdown]
# Fitting $r$, or the lensing amplitude, to the BB of every pair at once gives errors that
# **leave out foregrounds**, as if their spectra were known exactly. Fitting those too is
# the likelihood's job, and costs precision.

# %%
forecast = pcl.forecast(joint, theory, covariance=covariance)
forecast

# %% tags=["hide-input"]
results |= {"forecast": asdict(forecast), "errors_from": errors_from}
uncertainty = covariance.uncertainty
for entry, pair in zip(results["pairs"], spectra, strict=True):
    entry |= listed("_error", errors[pair])
    entry |= listed("_error_uncertainty", uncertainty[pair])
record.write(folder / "results.json", settings, results)

# %% [markdown]
# ## Do the splits agree?
#
# The sky cancels in a difference between splits, but for what unequal filters leave, which
# is allowed for. The rest is noise. In a **null test**, the spectrum of a difference has the
# modelled noise taken off, and should be zero. With four splits, two differences can also
# be crossed, and then the mean is zero whatever the noise. Splits that have their own
# surveys are also asked whether they have the same gain. What the filters leave of a
# foreground is known only roughly, so where that swamps the noise, a test cannot tell.

# %%
nulls = joint.null_tests(measured, **draws) if measured else []
print(f"{len(nulls)} null tests")

# %% tags=["hide-input"]
if nulls:
    axes = panels(len(measured.noise), "measured / modelled")
    for ax, (name, noise) in zip(axes, measured.noise.items(), strict=True):
        model = joint.noise_bias[name, name]
        # A null test has the scatter of one difference, and n splits hold n - 1 of them.
        test = next(x for x in nulls if x.channel == name and len(x.splits) == 2)
        modelled = np.array(model)[:2]
        ratio = np.array(noise)[:2] / modelled
        error = np.array(test.covariance.errors)[:2] / np.abs(modelled)
        error /= np.sqrt(len(maps[name]) - 1)
        for kind, y, dy, shift in zip(
            ["EE", "BB"], ratio, error, [-0.05, 0.05], strict=True
        ):
            ax.errorbar(
                bands.ell + shift * bands.widths, y, dy, fmt="o", ms=3, label=kind
            )
        ax.axhline(1, c="0.5", lw=0.8)
        ax.set_title(f"The noise of {name}")
        mean, total = np.average(ratio, weights=error**-2, returned=True)
        print(
            f"{name}: the noise is {mean:z.1f} +- {total**-0.5:.1f} times the model's"
        )
    axes[0].legend()
    show("The EE and BB noise that each channel's splits measure, over the model's.")

    keys = list(dict.fromkeys(key for test in nulls for key in test.chi2))
    rows = []
    for test in nulls:
        differences = (f"({a} − {b})" for a, b in np.reshape(test.splits, (-1, 2)))
        cells = {
            x: f"{test.chi2[x]:.1f} ({p:.2f})" for x, p in test.probability.items()
        }
        cells |= dict.fromkeys(test.undecided, "cannot tell")
        rows.append(
            [test.channel, " × ".join(differences), *(cells.get(x, "") for x in keys)]
        )
    table(rows, ["Channel", "Splits", *(f"{x.upper()} χ² (p)" for x in keys)])
    failed = [
        x.channel for x in nulls if min(x.probability.values()) < 1e-4 / len(nulls)
    ]
    if failed:
        warnings.warn(
            f"null tests fail in {', '.join(dict.fromkeys(failed))}: the splits disagree, "
            "or their noise is not the model's. The errors allow for the second only",
            stacklevel=1,
        )

# %% [markdown]
# Each $p$ is the chance of a larger $\chi^2$. Among so many, one in twenty should fall
# under 0.05. A wrong depth, knee or slope shifts the tests of two splits, and only
# rescales the scatter of the crossed ones. A shift in those, or in the gain, points to the
# maps. The made-up splits have a little more noise than their model, because of its red
# part. The dust that their two filters leave hides it, and swamps their difference in BB.

# %% [markdown]
# ## Fitting $r$
#
# A likelihood code needs the SACC file and nothing else of ours. For the made-up survey, we
# know the dust's colour and shape, so a linear fit of $r$ and of its amplitude will do.
# The true values are 0 and 1.

# %%
if made_up:
    data = sacc.Sacc.load_fits(str(folder / "spectra.fits"))
    data.keep_selection("cl_bb")
    design, lensing = np.zeros((len(data), 2)), np.zeros(len(data))
    for a, b in data.get_tracer_combinations():
        rows = data.indices("cl_bb", (a, b))
        window = data.get_bandpower_windows(rows)
        shapes = [theory.bb_tensor, BRIGHTNESS[a] * BRIGHTNESS[b] * DUST]
        design[rows] = np.transpose([x[window.values] @ window.weight for x in shapes])
        lensing[rows] = theory.bb[window.values] @ window.weight
    weighted = np.linalg.solve(data.covariance.dense, design)
    of_fit = np.linalg.inv(design.T @ weighted)
    r, dust = of_fit @ weighted.T @ (data.mean - lensing)
    r_error, dust_error = np.sqrt(np.diag(of_fit))
    print(f"r = {r:z.3f} +- {r_error:.3f}, with dust of {dust:.2f} +- {dust_error:.2f}")
    assert abs(r) < 3 * r_error and abs(dust - 1) < 3 * dust_error

# %% [markdown]
# ## Why every pair must weight the sky alike
#
# That fit removes the dust by comparing pairs of channels, so it assumes that they all saw
# the same dust. Real dust is several times brighter in some parts of a patch than in
# others. A channel's own spectrum multiplies two different splits, and so favours the
# middle of our patch, where both are deep. A spectrum between two channels could use all
# the products of their splits, but would then favour the sides, and see other dust.
#
# `JointEstimator` therefore makes every channel's QML filters for the same noise, and
# crosses channels that share their scans just as it crosses a channel with itself. To see
# what that is worth, we tell a second estimator that the scans differ. Both then fit $r$
# to the same skies with and without dust, whose amplitude is four times larger at the
# two sides than in the middle. The difference is what the dust adds to $r$.


# %%
def r_from_dust(estimator, dusty_skies, clean_skies):
    """Fit r, and the dust in each band, and return how far dust moves each sky's r."""
    labels = [(*pair, "bb") for pair in estimator.pairs]

    def model(r=0, dust=0):
        ee, bb, tensor = (
            x[: ELL.size] for x in (theory.ee, theory.bb, theory.bb_tensor)
        )
        return {
            (a, b): pcl.Theory(ee + 2 * of_pair, bb + r * tensor + of_pair)
            for a, b in estimator.pairs
            for of_pair in [dust * BRIGHTNESS[a] * BRIGHTNESS[b] * DUST]
        }

    lensing, with_r, with_dust = (
        estimator.expected(x).vector(labels)
        for x in (model(), model(r=1), model(dust=1))
    )
    by_band = np.tile(np.eye(len(bands)), (len(labels), 1))
    design = np.column_stack(
        [with_r - lensing, (with_dust - lensing)[:, None] * by_band]
    )
    covariance = estimator.covariance(model(dust=10), eb=False, accuracy=0.07)
    rows = covariance.rows(*labels)
    weighted = np.linalg.solve(covariance.matrix[np.ix_(rows, rows)], design)
    to_r = np.linalg.solve(design.T @ weighted, weighted.T)[0]
    dusty, clean = (
        np.array([estimator(maps).vector(labels) for maps in skies])
        for skies in (dusty_skies, clean_skies)
    )
    return (dusty - clean) @ to_r


# %%
if made_up:
    east = hp.pix2vec(32, np.arange(12 * 32**2))[1]
    envelope = 2 * np.cosh(6 * east)
    skies = [
        [made_up_maps(surveys, theory, seed, dust) for seed in range(1, 61)]
        for dust in (envelope, 0)
    ]
    two_scans = {"f090": "one", "f220": "another"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        apart = pcl.JointEstimator(
            weights, surveys, qml=qml, scans=two_scans, probes=40
        )
    print(f"The second estimator warns that {caught[0].message}.")
    fits = {
        "different splits only": r_from_dust(joint, *skies),
        "all products of splits": r_from_dust(apart, *skies),
    }

# %% tags=["hide-input"]
if made_up:
    edges = np.histogram_bin_edges([*fits.values()], 24)
    for name, found in fits.items():
        plt.hist(found, edges, alpha=0.6, label=name)
        print(
            f"With {name}, dust adds {found.mean():z.3f} +- {found.std() / found.size**0.5:.3f} "
            f"to r on average, which scatters by {found.std():.3f}."
        )
    plt.axvline(0, c="0.3", lw=0.8)
    plt.gca().set(xlabel="$r$ from uneven dust", ylabel="skies")
    plt.legend()
    show("Histograms of the r that uneven dust adds, for both ways of weighting.")
    alike, unlike = fits.values()
    assert abs(alike.mean()) < abs(unlike.mean()) / 3 and alike.std() < unlike.std() / 3

# %% [markdown]
# When the pairs weight the sky alike, the dust cancels sky by sky, and its own variance goes
# with it. Only its chance likeness to the noise is left. The price is the products that are dropped, which
# [matters only where noise dominates](../docs/channels.md#weighting-the-sky-alike).


# %% tags=["hide-input"]
results["null_tests"] = [
    {
        x: getattr(test, x)
        for x in ["channel", "splits", "chi2", "probability", "undecided"]
    }
    | listed("", test.spectra, kinds[:3])
    | listed("_error", test.covariance.errors, kinds[:3])
    for test in nulls
]
results["simulation_budget"] = budget and asdict(budget)
results["finished"] = True
record.write(folder / "results.json", settings, results)
in_use.close()
print(f"Warnings: {len(record.warnings)}", *record.warnings, sep="\n")
