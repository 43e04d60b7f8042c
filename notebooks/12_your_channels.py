# %% [markdown]
# # 12. Your own channels
#
# What do maps at several frequencies hold, and do their splits agree? This lesson goes from
# splits to the spectra between every two channels, takes their errors from the data, tests
# the splits, and fits $r$ to the file that a likelihood code would read. It follows
# [notebook 08](08_your_survey.ipynb), which explains the steps for one survey.
#
# It reads the small files that `purecl-nb example` writes. The command
# [`purecl-nb survey settings.toml`](../docs/survey.md) takes the same steps, and gives a page
# of results.

# %% tags=["hide-input"]
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import sacc
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.paper import example
from purecl_nb.paper.plots import show, use_style

use_style()
scratch = TemporaryDirectory()
folder = Path(scratch.name)

# %% [markdown]
# ## The inputs
#
# A **channel** is one frequency, with its own beam. Its maps are **splits**: the same sky,
# with independent noise. A file of settings names them all.

# %%
example.write_example(folder)
print((folder / "settings.toml").read_text())

# %% [markdown]
# Loading it checks the files, and gives each channel's survey and its list of maps. These
# splits are equal, so one survey describes the noise of their mean. Real splits come from
# different scans, and [each can have its own depth and filter](../docs/channels.md).

# %%
settings = pcl.Settings.read(folder / "settings.toml")
surveys, theory, bands, maps = settings.load()
for name, survey in surveys.items():
    print(f"{name}: {survey}, the mean of {len(maps[name])} maps")

# %% [markdown]
# ## The weights
#
# The same weights serve every channel, so that each map is transformed only once. We
# optimise them for the channel that, by counting modes, says the most about $r$.

# %%
best = min(surveys, key=lambda x: pcl.mode_counting(surveys[x], theory, bands).sigma_r)
weights = pcl.optimize_weights(surveys[best], theory, bands)
print(f"Optimised for {best}. Converged: {weights.converged}")

# %% [markdown]
# ## The spectra and their errors
#
# A channel's own spectra come from pairs of different splits. Their noise is independent, so
# it adds nothing to the mean, and no model of it is subtracted.
#
# Nobody knows the foregrounds or the noise in advance, and both add variance. So the errors
# come from the data too. Given the measured spectra, `covariance` fits smooth ones to the sky,
# and to the noise that the differences between splits show, and computes the errors for those.

# %%
joint = pcl.JointEstimator(weights, surveys, theory=theory)
measured = joint(maps)
covariance = joint.covariance(measured, accuracy=0.05)
errors, expected = covariance.errors, joint.expected(theory)

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row")
for row, kind in zip(axes, ["ee", "bb"], strict=True):
    for ax, pair in zip(row, joint.pairs, strict=True):
        value, error, mean = (
            getattr(x[pair], kind) for x in (measured, errors, expected)
        )
        ax.errorbar(bands.ell, value, error, fmt="o", ms=3, label="measured")
        ax.stairs(mean, bands.edges, baseline=None, label="CMB alone")
        ax.set_title(f"{kind.upper()}, {' × '.join(pair)}")
    row[0].set_ylabel(r"$D_\ell$ [µK$^2$]")
axes[0, 0].legend()
fig.supxlabel(r"$\ell$", size="medium")
show("EE and BB between each two channels, beside those of the CMB alone.")

# %% [markdown]
# > The three pairs scatter together in EE, because they see one sky. In BB, each has its own
# > noise as well.
#
# A $\chi^2$ against the bandpowers of the CMB alone would show where the maps hold more than
# that, such as foregrounds. These maps have none.

# %%
for pair in joint.pairs:
    residual = measured[pair].bb - expected[pair].bb
    block = covariance.block((*pair, "bb"), (*pair, "bb"))
    total = residual @ np.linalg.solve(block, residual)
    print(f"{' x '.join(pair)}: BB has chi2 = {total:.1f} for {len(bands)} bands")

# %% [markdown]
# ## Do the splits agree?
#
# The sky cancels in a difference between splits, and the rest is noise. In a **null test**, the
# spectrum of a difference has the modelled noise taken off, and should be zero. Each $p$ is the
# chance of a larger $\chi^2$, so one in twenty should fall under 0.05.

# %%
clean = joint.null_tests(measured, accuracy=0.05)
print(*clean, sep="\n")

# %% [markdown]
# To see a test fail, we spoil the calibration of one split by 30%. A part of the sky then
# stays in the difference.

# %%
first, second = maps["f090"]
spoilt = joint(maps | {"f090": [first, 1.3 * second]})
failing, _ = joint.null_tests(spoilt, accuracy=0.05)
print(f"EE: chi2 = {failing.chi2['ee']:.3g} for {len(bands)} bands")
assert failing.probability["ee"] < 1e-4

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.2))
for ax, kind in zip(axes, ["ee", "bb"], strict=True):
    for test, label, shift in (clean[0], "as given", -1), (failing, "spoilt", 1):
        value, error = (
            getattr(x, kind) for x in (test.spectra, test.covariance.errors)
        )
        ax.errorbar(bands.ell + shift, value, error, fmt="o", ms=3, label=label)
    ax.axhline(0, c="0.5", lw=0.8)
    ax.set(title=f"{kind.upper()} of the difference in f090", xlabel=r"$\ell$")
axes[0].set_ylabel(r"$D_\ell$ less the noise [µK$^2$]")
axes[0].legend()
show("The null spectra of one channel, with and without an error of calibration.")

# %% [markdown]
# > The error of calibration shows most in EE, where the sky is bright. It enters as its square,
# > so an error of a few per cent would pass.
#
# A wrong depth, knee or slope would shift these tests too. With four splits, two differences
# can be crossed, and then the mean is zero whatever the noise, so a shift points to the maps.
# Splits with unequal filters leave some sky in their difference, which the tests allow for.
# What they leave of a foreground is known only roughly, so where that swamps the noise, a test
# says that it cannot tell.
#
# ## Fitting $r$
#
# The SACC file holds every pair's spectra, bandpower windows and covariance, with the channels'
# bandpasses. Its two companions hold the noise and the smooth sky, which a
# Hamimeche–Lewis likelihood needs. [Stored files](../docs/files.md) shows how to load them.

# %%
about = {"bandpasses": settings.bandpasses, "fiducial": joint.smooth_sky(measured)}
path = folder / "spectra.fits"
pcl.write_sacc(path, joint, measured, covariance, content="cross", **about)
print(*sorted(file.name for file in folder.glob("spectra*.fits")))

# %% [markdown]
# A likelihood code needs those files and nothing else of ours. Here is the simplest: a linear
# fit of the tensor spectrum to the BB of every pair, less the lensing. The true $r$ is 0.

# %%
data = sacc.Sacc.load_fits(str(path))
data.keep_selection("cl_bb")
tensor, lensing = np.zeros((2, len(data)))
for pair in data.get_tracer_combinations():
    rows = data.indices("cl_bb", pair)
    window = data.get_bandpower_windows(rows)
    tensor[rows] = theory.bb_tensor[window.values] @ window.weight
    lensing[rows] = theory.bb[window.values] @ window.weight

weighted = np.linalg.solve(data.covariance.dense, tensor)
sigma_r = (weighted @ tensor) ** -0.5
r = sigma_r**2 * weighted @ (data.mean - lensing)
print(f"r = {r:z.4f} +- {sigma_r:.4f}")
assert abs(r) < 3 * sigma_r
scratch.cleanup()

# %% [markdown]
# `pcl.forecast` gives the same error. It **leaves out foregrounds**, as if their spectra were
# known exactly. Fitting those too costs precision, as
# [notebook 11](11_many_frequencies.ipynb) shows.

# %%
forecast = pcl.forecast(joint, theory, covariance=covariance)
assert np.isclose(forecast.sigma_r, sigma_r, rtol=0.01)
forecast

# %% [markdown]
# ## Why every pair must weight the sky alike
#
# A likelihood removes dust by comparing pairs of channels, so it assumes that they all saw
# the same dust. Real dust is several times brighter in some parts of a patch than in
# others. That matters once the splits are unequal and filtered, as real ones are, and the
# lowest bands use the quadratic maximum likelihood (QML) that
# [filtered maps need](10_filtered_maps.ipynb).
#
# The example's splits are equal, so here we make two small channels, at 93 and 220 GHz. Both
# were scanned in the same two directions, and the mean was taken off every scan. Each
# direction is a split, and is deeper on its own side of the patch.

# %%
pixels = hp.query_disc(32, (1, 0, 0), np.radians(20))
_, east, north = hp.pix2vec(32, pixels)
pick = sparse.eye_array(12 * 32**2, format="csr")[pixels]


def patch(noise, **options):
    beam = {"fwhm": 150, "pixel_window": False, "lmax": 80}
    return pcl.Survey.from_pixels(32, pixels, noise, **beam, **options)


def less_scan_means(tilt):
    scan = (north * np.cos(tilt) + east * np.sin(tilt)) // hp.nside2resol(32)
    together = 1.0 * (scan == scan[:, None])
    less_means = sparse.csr_array(np.eye(scan.size) - together / together.sum(axis=0))
    return sparse.block_diag(2 * [pick.T @ less_means @ pick], "csr")


one_way, other_way = (less_scan_means(tilt) for tilt in np.radians([25, -25]))
scanned = {
    name: [
        patch(sigma * np.exp(3 * east), filter=one_way),
        patch(1.3 * sigma * np.exp(-3 * east), filter=other_way),
    ]
    for name, sigma in [("f090", 0.04), ("f220", 0.2)]
}

# %% [markdown]
# They see the CMB, and dust whose amplitude is four times larger at the two sides than in the
# middle. We keep each sky without its dust too.

# %%
ELL = np.arange(200).clip(min=2)
DUST = 0.2 * 2 * np.pi / (ELL * (ELL + 1))  # C_l of its BB at 220 GHz
BRIGHTNESS = {"f090": 0.13, "f220": 1.0}  # of the dust, in the CMB's units
unfiltered = patch(1.0)
envelope = unfiltered.expand(2 * np.cosh(6 * east))


def observe(seed, envelope):
    cmb = pcl.simulate(unfiltered, theory, seed=2 * seed, noise=False)
    dust = pcl.simulate(
        unfiltered, pcl.Theory(2 * DUST, DUST), seed=2 * seed + 1, noise=False
    )
    rng, splits = np.random.default_rng([1, seed]), {name: [] for name in scanned}
    for name, channel in scanned.items():
        for split in channel:
            noise = split.expand(split.noise * rng.normal(size=(2, pixels.size)))
            qu = cmb + BRIGHTNESS[name] * envelope * dust + noise
            splits[name].append((split.filter.operator @ qu.ravel()).reshape(2, -1))
    return splits


dusty_skies = [observe(seed, envelope) for seed in range(60)]
clean_skies = [observe(seed, 0) for seed in range(60)]

# %% [markdown]
# A channel's own spectrum multiplies two different splits, and so favours the middle of the
# patch, where both are deep. A spectrum between two channels could use all the products of
# their splits, but would then favour the sides, and see other dust.
#
# `JointEstimator` therefore makes every channel's QML filters for the same noise, and
# crosses channels that share their scans just as it crosses a channel with itself. To see
# what that is worth, we tell a second estimator that the scans differ.

# %%
low_bands = pcl.Bands([12, 28, 44, 60])
low_weights = pcl.optimize_weights(pcl.coadd(scanned["f090"]), theory, low_bands)
alike = pcl.JointEstimator(low_weights, scanned, qml=60)
with warnings.catch_warnings(record=True) as caught:
    two_scans = {"f090": "one", "f220": "another"}
    unlike = pcl.JointEstimator(
        low_weights, scanned, qml=60, scans=two_scans, probes=40
    )
for warning in caught:
    print("Warning:", warning.message)

# %% [markdown]
# Both now fit $r$, and the dust's power in each band, to every sky with and without its
# dust. The difference is what the dust adds to $r$.


# %%
def model(r=0, dust=0):
    """Return the sky's spectra between each two channels."""
    ee, bb, tensor = (x[: ELL.size] for x in (theory.ee, theory.bb, theory.bb_tensor))
    sky = {}
    for a, b in alike.pairs:
        of_pair = dust * BRIGHTNESS[a] * BRIGHTNESS[b] * DUST
        sky[a, b] = pcl.Theory(ee + 2 * of_pair, bb + r * tensor + of_pair)
    return sky


def r_from_dust(estimator):
    labels = [(*pair, "bb") for pair in estimator.pairs]
    lensing, with_r, with_dust = (
        estimator.expected(x).vector(labels)
        for x in (model(), model(r=1), model(dust=1))
    )
    by_band = np.tile(np.eye(len(low_bands)), (len(labels), 1))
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


fits = {
    "different splits only": r_from_dust(alike),
    "all products of splits": r_from_dust(unlike),
}

# %% tags=["hide-input"]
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
r_alike, r_unlike = fits.values()
assert abs(r_alike.mean()) < abs(r_unlike.mean()) / 3
assert r_alike.std() < r_unlike.std() / 3

# %% [markdown]
# > What uneven dust adds to the fitted $r$, in 60 skies. It adds far less when the channels are
# > crossed between different splits only.
#
# When the pairs weight the sky alike, the dust cancels sky by sky, and its own variance goes
# with it. Only its chance likeness to the noise is left. The price is the products that are
# dropped, which
# [matters only where noise dominates](../docs/channels.md#weighting-the-sky-alike).
