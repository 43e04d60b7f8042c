# %% [markdown]
# # 12. Your own channels
#
# What do maps at several frequencies hold, and do their splits agree? This notebook goes
# from splits to the spectra between every two channels, tests them, and writes the files
# that a likelihood code fits. It follows [notebook 08](08_your_survey.ipynb), which
# explains the steps for one survey.
#
# The command [`purecl-nb survey settings.toml`](../docs/survey.md) runs it when the
# settings have `[[channel]]` tables. With no such file in the working folder, the
# notebook makes up two small channels.

# %% tags=["hide-input"]
import warnings
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import purecl_nb as pcl
from purecl_nb.method.forecast import amplitude_templates, forecast_from_fisher
from purecl_nb.paper.claims import table
from purecl_nb.paper.plots import show_map, use_style
from purecl_nb.paper.progress import progress
from purecl_nb.paper.record import Record, described
from purecl_nb.paper.workers import checkpoint_folder, workers

use_style()
record, in_use = Record(), ExitStack()
executor, checkpoint = in_use.enter_context(workers()), checkpoint_folder()

# %% [markdown]
# ## The inputs
#
# Each **channel** is a survey with its own noise, beam and any filter, on a footprint
# that all share. Its maps are **splits**: the same sky, with independent noise. The
# survey describes the noise of their mean, so each of $n$ splits has $n$ times the
# variance. Without maps, the result is a forecast.

# %%
if Path("settings.toml").exists():
    settings, folder = pcl.Settings.read("settings.toml"), Path()
    assert settings.joint, "settings with no [[channel]] tables need notebook 08"
    surveys, theory, bands, maps = settings.load()
    bandpasses = settings.bandpasses
else:  # a round patch with red noise, and one simulated sky
    settings = pcl.Settings(accuracy=0.04)
    folder = Path(in_use.enter_context(TemporaryDirectory()))
    lon, lat = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)
    hits = np.where((x := 1.2 - ((lon - 60) ** 2 + lat**2) / 35**2) > 0.2, x, 0)
    shared = {"slope": -2.5, "pixel_window": False, "lmax": 80}
    surveys = {
        "f090": pcl.Survey.from_hits(hits, depth=3, fwhm=150, knee=15, **shared),
        "f150": pcl.Survey.from_hits(hits, depth=5, fwhm=100, knee=25, **shared),
    }
    theory, bands = pcl.Theory.planck2018(), pcl.Bands([10, 22, 34, 46, 58])
    bandpasses, maps = {"f090": 93, "f150": 145}, {}
    empty = pcl.Theory(0 * theory.ee, 0 * theory.bb)
    for (name, survey), n in zip(surveys.items(), [4, 2], strict=True):
        cmb = pcl.simulate(survey, theory, seed=1, noise=False)
        noises = (pcl.simulate(survey, empty, seed=[n, i]) for i in range(n))
        maps[name] = [cmb + np.sqrt(n) * noise for noise in noises]
for name, survey in surveys.items():
    print(f"{name}: {survey}, with {len(maps[name])} maps")
print(bands)

# %% [markdown]
# ## The weights
#
# One set of weights serves every channel, so that each map is transformed only once.
# We optimise it for the channel that, by counting modes, says the most about $r$.

# %%
work = {"executor": executor, "progress": progress}
best = min(surveys, key=lambda x: pcl.mode_counting(surveys[x], theory, bands).sigma_r)
survey = surveys[best]
weights = pcl.optimize_weights(survey, theory, bands, checkpoint=checkpoint, **work)
print(f"Optimised for {best}. Converged: {weights.converged}")

# %% tags=["hide-input"]
where = survey.nside, survey.pixels
local_depth = survey.noise * hp.nside2resol(survey.nside, arcmin=True)
low, high = np.percentile(local_depth, [0, 95]) * [0.99, 1.01]
window = weights.at(bands.ell[len(bands) // 2])
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
show_map(left, *where, local_depth, label="noise [µK-arcmin]", vmin=low, vmax=high)
show_map(right, *where, window.w0 / window.w0.max(), label="$W_0$ / peak")
left.set_title(f"The shared footprint, and the noise of {best}")
right.set_title(f"The window, $\\ell$ = {window.lo}–{min(window.hi, bands.edges[-1])}")
plt.show()

# %% [markdown]
# ## The spectra and their errors
#
# A channel's own spectra come from pairs of different splits, so no model of the noise
# is subtracted. The errors do rest on that model, and on the `sky`. Here that is the
# theory alone, in every channel. If foregrounds matter, make `sky` a dictionary of spectra
# by pair of channels, as [notebook 11](11_many_frequencies.ipynb) does, and run again.

# %%
sky = theory
joint = pcl.JointEstimator(weights, surveys, **work)
expected = joint.expected(sky)
measured = joint(maps) if any(maps.values()) else None
spectra = measured or expected

draws = {"seed": settings.seed, "accuracy": settings.accuracy, **work}
splits = {name: max(len(maps[name]), 1) for name in surveys}
covariance = joint.covariance(sky, splits=splits, **draws)
errors = covariance.errors


# %% tags=["hide-input"]
def panels(count):
    """Return a grid with at least this many axes, as a flat list."""
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (max(3.4 * columns, 5), 0.4 + 2.6 * rows)
    fig, axes = plt.subplots(rows, columns, figsize=size, squeeze=False)
    for ax in axes.flat[count:]:
        ax.remove()
    fig.supxlabel(r"$\ell$", size="medium")
    fig.supylabel(r"$D_\ell$ [µK$^2$]", size="medium")
    return axes.flat[:count]


points = {"fmt": "o", "ms": 3, "label": "measured" if measured else "forecast errors"}
for kind in ["ee", "bb"]:
    axes = panels(len(spectra))
    for ax, pair in zip(axes, spectra, strict=True):
        value, error, mean = (
            getattr(x[pair], kind) for x in (spectra, errors, expected)
        )
        ax.errorbar(bands.ell, value, error, **points)
        ax.stairs(mean, bands.edges, baseline=None, label="expected")
        ax.set_title(f"{kind.upper()}, {' × '.join(pair)}")
        # Past the end of a wide beam, the errors would flatten the rest of the picture.
        useful = error < 20 * (np.abs(value[:3]).max() + error[:3].max())
        useful |= error < np.abs(value) / 5
        if not useful.all():
            reach = 1.1 * (np.abs(value) + error)[useful].max()
            ax.set_ylim(-reach, reach)
    axes[0].legend(loc="upper left")
    plt.show()

# %% [markdown]
# A $\chi^2$ against the expected bandpowers, with one degree of freedom for each band,
# shows where the maps hold more than the `sky`.


# %% tags=["hide-input"]
def chi2(pair, kind):
    residual = getattr(spectra[pair], kind) - getattr(expected[pair], kind)
    block = covariance.block((*pair, kind), (*pair, kind))
    return residual @ np.linalg.solve(block, residual)


kinds = ["ee", "bb", "eb", "be"]
if measured:
    rows = [
        [" × ".join(pair), *(f"{chi2(pair, x):.1f}" for x in kinds)] for pair in spectra
    ]
    table(rows, [f"χ² for {len(bands)} bands", *map(str.upper, kinds)])
    excess = {
        x: (spectra[x, x].bb - expected[x, x].bb) / errors[x, x].bb for x in surveys
    }
    if bright := [name for name in surveys if excess[name].max() > 5]:
        warnings.warn(
            f"BB in {', '.join(bright)} is over 5 error bars above the theory, as from "
            "foregrounds. The covariance lacks the variance of that power, so its errors "
            "are too small: give the notebook's `sky` your model, and run it again",
            stacklevel=1,
        )
else:
    print("There are no maps to compare.")

# %% [markdown]
# Fitting $r$, or the lensing amplitude, to the BB of every pair at once gives the errors
# that the channels would reach **if there were no foregrounds**. Separating those is the
# likelihood's job, and costs precision.

# %% tags=["hide-input"]
templates = amplitude_templates(survey, theory)
seen = np.hstack(
    [templates @ joint.windows[pair][1, :, 1, : survey.lmax + 1].T for pair in spectra]
)
bb = covariance.rows(*[(*pair, "bb") for pair in spectra])
blocks = [x[np.ix_(bb, bb)] for x in (covariance.matrix, *covariance.replicas)]
information = [np.diag(seen @ np.linalg.solve(x, seen.T)) for x in blocks]
forecast = forecast_from_fisher(theory, np.array(information))
forecast

# %% [markdown]
# ## Do the splits agree?
#
# The sky cancels in a difference between splits. What is left measures the noise, which
# should follow the model behind the errors. In a **null test**, the spectrum of a
# difference has that model taken off, and should be zero. With four splits, two
# differences can also be crossed, and then the mean is zero whatever the noise.

# %%
nulls = joint.null_tests(measured, **draws) if measured else []
print(f"{len(nulls)} null tests, each of EE, BB and EB")

# %% tags=["hide-input"]
if nulls:
    axes = panels(len(measured.noise))
    for ax, (name, noise) in zip(axes, measured.noise.items(), strict=True):
        model = joint.noise_bias[name, name]
        # A null test has the scatter of one difference, and n splits hold n - 1 of them.
        test = next(x for x in nulls if x.channel == name and len(x.splits) == 2)
        for kind, colour in ("ee", "C0"), ("bb", "C1"):
            error = getattr(test.covariance.errors, kind) / np.sqrt(splits[name] - 1)
            style = {
                "fmt": "o",
                "ms": 3,
                "c": colour,
                "label": f"{kind.upper()} measured",
            }
            ax.errorbar(bands.ell, getattr(noise, kind), error, **style)
            style = {
                "baseline": None,
                "color": colour,
                "label": f"{kind.upper()} model",
            }
            ax.stairs(getattr(model, kind), bands.edges, **style)
        ax.set(title=f"The noise of {name}", yscale="log")
        ratio = np.median(np.r_[noise.ee / model.ee, noise.bb / model.bb])
        print(f"{name}: the median of measured over modelled noise is {ratio:.2f}")
    axes[0].legend()
    plt.show()

    rows = [
        [
            test.channel,
            " × ".join(f"({a} − {b})" for a, b in np.reshape(test.splits, (-1, 2))),
        ]
        + [f"{test.chi2[x]:.1f} ({test.probability[x]:.2f})" for x in kinds[:3]]
        for test in nulls
    ]
    table(rows, ["Channel", "Splits", *(f"{x.upper()} χ² (p)" for x in kinds[:3])])
    # Bands with few modes have longer tails than a Gaussian, hence the low threshold.
    failed = [
        x.channel for x in nulls if min(x.probability.values()) < 1e-4 / len(nulls)
    ]
    if failed:
        warnings.warn(
            f"null tests fail in {', '.join(dict.fromkeys(failed))}: the splits disagree, "
            "or their noise is not the model's, and then the errors are wrong",
            stacklevel=1,
        )

# %% [markdown]
# Each $p$ is the chance of a larger $\chi^2$. Among so many, one in twenty should fall
# under 0.05. A wrong depth, knee or slope shifts the tests of two splits, and only
# rescales the scatter of the crossed ones. A shift in those points to the maps.
#
# ## Keeping the results
#
# The SACC file holds every pair's spectra, windows and covariance, with the channels'
# bandpasses. Its two companions hold the noise and the expected spectra, which a
# Hamimeche–Lewis likelihood needs. [Stored files](../docs/files.md) shows how to load them.

# %%
pcl.write_weights(folder / "weights.fits", weights)
content = (
    "expected" if not measured else "cross" if max(splits.values()) > 1 else "auto"
)
options = {"content": content, "bandpasses": bandpasses, "fiducial": sky}
pcl.write_sacc(folder / "spectra.fits", joint, spectra, covariance, **options)
print(*sorted(path.name for path in folder.glob("spectra*.fits")))


# %% tags=["hide-input"]
def listed(suffix, values, kinds=kinds):
    return {kind + suffix: getattr(values, kind) for kind in kinds}


results = {"survey": described(survey), "weights_channel": best, "channels": {}}
results |= {"forecast": asdict(forecast), "edges": bands.edges, "ell": bands.ell}
for name, one in surveys.items():
    entry = described(one) | {"splits": len(maps[name])}
    entry |= listed("_noise_model", joint.noise_bias[name, name], kinds[:3])
    if name in spectra.noise:
        entry |= listed("_noise", spectra.noise[name], kinds[:3])
    results["channels"][name] = entry
uncertainty = covariance.uncertainty
results["pairs"] = [
    {"channels": pair}
    | (listed("", measured[pair]) if measured else {})
    | listed("_error", errors[pair])
    | listed("_error_uncertainty", uncertainty[pair])
    | listed("_expected", expected[pair])
    for pair in spectra
]
results["null_tests"] = [
    {x: getattr(test, x) for x in ["channel", "splits", "chi2", "probability"]}
    | listed("", test.spectra, kinds[:3])
    | listed("_error", test.covariance.errors, kinds[:3])
    for test in nulls
]
results["converged"] = weights.converged
record.write(folder / "results.json", settings, results)
in_use.close()
print(f"Warnings: {len(record.warnings)}", *record.warnings, sep="\n")
