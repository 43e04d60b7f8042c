# %% [markdown]
# # 11. Many frequencies, with red noise
#
# The paper's survey has one map, white noise and no Galaxy. A real B-mode search has several
# frequencies, to tell dust and synchrotron from the CMB, and noise that rises on large
# scales. Can we recover the Simons Observatory's forecast for its small-aperture telescopes
# (SAT)? And what do optimised weights change there?
#
# The instrument, foregrounds and fit are those of [Wolz et al. (2024)](../docs/bibliography.md).

# %% tags=["hide-input", "model"]
from dataclasses import replace
from itertools import combinations_with_replacement

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import purecl_nb as pcl
from purecl_nb.paper.claims import record, table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.progress import progress

use_style()

# %% [markdown]
# ## Six channels
#
# Each channel has a beam, a white level, and red noise with the spectrum
# $1 + (\ell/\ell_\mathrm{knee})^\mathrm{slope}$ times that level. There is an optimistic and a
# pessimistic set of knees. We infer that the levels hold at the survey's deepest pixel.

# %% tags=["model"]
GHZ = np.array([27, 39, 93, 145, 225, 280])
FWHM = np.array([91, 63, 30, 17, 11, 9])  # arcmin
LEVEL = np.array([46, 28, 3.5, 4.4, 8.4, 21])  # uK-arcmin
SLOPE = np.array([-2.4, -2.4, -2.5, -3, -3, -3])
KNEES = {
    "optimistic": [15, 15, 25, 25, 35, 40],
    "pessimistic": [30, 30, 50, 50, 70, 100],
}
NAMES = [f"f{nu:03}" for nu in GHZ]


def survey_of(hits, level, **options):
    depth = level * np.sqrt(hits.max() * hits.sum() / np.sum(hits**2))
    return pcl.Survey.from_hits(hits, depth=depth, pixel_window=False, **options)


def channels(hits, case, **options):
    rows = zip(NAMES, LEVEL, FWHM, KNEES[case], SLOPE, strict=True)
    return {
        name: survey_of(hits, level, fwhm=fwhm, knee=knee, slope=slope, **options)
        for name, level, fwhm, knee, slope in rows
    }


# %% [markdown]
# **The footprint is a sketch**, and every figure below is for that sketch. It is a smooth
# fit to the hits of the planned scan: a deep southern field, and a shallower one on the
# equator. [A test](../docs/performance.md#splits-and-channels) repeats the forecast on the
# collaboration's own hit map, with both sets of knees.


# %% tags=["model"]
def sketched_hits(nside):
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    lon = (lon + 110) % 360 - 110
    south = 0.94 * np.exp(-(((lon - 7) / 82) ** 4) - ((lat + 50) / 21) ** 2)
    north = 0.6 * np.exp(-(((lon - 187) / 35) ** 4) - (lat / 17.6) ** 2)
    return np.clip(south * (lat > -79) + north - 0.02, 0, None)


# %%
hits = sketched_hits(128)
print(f"{np.mean(hits > 0):.0%} of the sky is seen; the mean of the hits is")
print(f"{hits.mean() / hits.max():.3f} of their peak")

# %% [markdown]
# ## The sky
#
# Dust and synchrotron are Gaussian, with power laws in $\ell$ and twice as much E as B. Dust
# is a modified black body at 20 K, and synchrotron a power law in antenna temperature. The
# fit frees nine parameters, with priors on the two spectral indices.

# %% tags=["model"]
planck = pcl.Theory.planck2018()
ell = np.arange(planck.lmax + 1).clip(min=2)
FIDUCIAL = {"r": 0, "A_lens": 1, "correlation": 0}
FIDUCIAL |= {"A_dust": 28, "alpha_dust": -0.16, "beta_dust": 1.54}
FIDUCIAL |= {"A_sync": 1.6, "alpha_sync": -0.93, "beta_sync": -3}
PRIORS = {"beta_dust": 0.11, "beta_sync": 0.3}

# %% [markdown]
# Each component has its own brightness in each channel. Dust is quoted at 353 GHz, and
# synchrotron at 23 GHz.


# %% tags=["model"]
def scalings(p):
    """The brightness of the CMB, dust and synchrotron in each channel, in CMB units."""
    nu = np.r_[GHZ, 353, 23]
    x = 0.04799 * nu  # h nu / k, in kelvin
    to_cmb = (np.sinh(x / 2 / 2.7255) / (x / 2 / 2.7255)) ** 2
    dust = nu ** (p["beta_dust"] + 1) / np.expm1(x / 20) * to_cmb
    sync = nu ** float(p["beta_sync"]) * to_cmb
    return np.array([np.ones(6), dust[:6] / dust[6], sync[:6] / sync[7]])


# %% [markdown]
# The spectra between the three components, scaled to each channel, give EE and BB between
# every two channels.


# %% tags=["model"]
CMB, DUST, SYNC = range(3)


def spectra(p):
    """C_l with the axes (EE or BB, channel, channel, l)."""
    parts = np.zeros((2, 3, 3, ell.size))
    cmb_bb = p["A_lens"] * planck.bb + p["r"] * planck.bb_tensor
    parts[:, CMB, CMB] = planck.ee, cmb_bb

    flat = 2 * np.pi / (ell * (ell + 1))
    for i, name, ee_slope in (DUST, "dust", -0.32), (SYNC, "sync", -0.7):
        shapes = [2 * (ell / 80) ** ee_slope, (ell / 80) ** p[f"alpha_{name}"]]
        parts[:, i, i] = p[f"A_{name}"] * flat * shapes

    cross = p["correlation"] * np.sqrt(parts[:, DUST, DUST] * parts[:, SYNC, SYNC])
    parts[:, DUST, SYNC] = parts[:, SYNC, DUST] = cross
    return np.einsum("ai,bj,sabl->sijl", scalings(p), scalings(p), parts, optimize=True)


# %% [markdown]
# The estimator needs the fiducial sky as a `Theory` for each pair of channels. The fit needs
# the slope of BB with each parameter. Separating the components is the fit's job, and not
# the estimator's.

# %% tags=["model"]
PAIRS = list(combinations_with_replacement(range(6), 2))
total = spectra(FIDUCIAL)
sky = {(NAMES[i], NAMES[j]): pcl.Theory(*total[:, i, j]) for i, j in PAIRS}
slopes = np.array(
    [
        (spectra(FIDUCIAL | {k: x + 1e-5})[1] - total[1]) / 1e-5
        for k, x in FIDUCIAL.items()
    ]
)


def sigma_r(fisher):
    priors = np.diag([PRIORS.get(name, np.inf) ** -2 for name in FIDUCIAL])
    return np.linalg.inv(fisher + priors)[..., 0, 0] ** 0.5


# %% [markdown]
# ## A first estimate, and how coarse we can be
#
# On a tenth of the sky with even noise, we can count modes. Each multipole gives the
# information $\frac{2\ell+1}{2} f_\mathrm{sky} \mathrm{tr}(C^{-1} C_{,a} C^{-1} C_{,b})$,
# where $C$ is the $6\times6$ matrix of BB plus noise.


# %% tags=["model"]
def noise_spectra(case):
    """Each channel's N_l at the deepest pixel, with its beam divided out, to l = 400."""
    red = 1 + (ell[:400, None] / KNEES[case]) ** SLOPE
    beams = np.transpose([hp.gauss_beam(np.radians(x / 60), 399) for x in FWHM])
    return np.radians(LEVEL / 60) ** 2 * red / beams**2


# %% tags=["model"]
def counted(case, bands):
    matrices = total[1, ..., :400].T + noise_spectra(case)[:, None] * np.eye(6)
    fisher = np.zeros((9, 9))
    for lo, hi in bands:
        used = ell[lo:hi]
        mean = np.average(matrices[used], axis=0, weights=used**2)
        slope = np.average(slopes[..., used], axis=-1, weights=used**2)
        x = np.linalg.solve(mean, slope)
        modes = 0.1 * (hi**2 - lo**2)
        fisher += modes / 2 * np.einsum("aij,bji->ab", x, x)
    return sigma_r(fisher)


FULL = pcl.Bands(range(30, 301, 10))
COARSE, LMAX = pcl.Bands([30, 50, 80, 130, 200, 300]), 299

# %%
# 1000 sigma(r) in Wolz et al., for even noise and for their hit map.
published = {"optimistic": (2.1, 2.6), "pessimistic": (2.7, 3.4)}

# %% tags=["hide-input"]
choices = FULL, COARSE, pcl.Bands(range(30, 191, 10))
rows = [[c, published[c][0], *(1e3 * counted(c, x) for x in choices)] for c in KNEES]
header = ["Wolz et al.", "Their 27 bands", "5 wide bands", r"Only to $\ell$ = 190"]
table(rows, [r"$1000\,\sigma(r)$", *header])

# %% [markdown]
# Counting modes recovers their values for even noise. Five wide bands raise the error by only
# 5%, so we use those, and end the sky with the last of them. We cannot stop at $\ell = 190$,
# though, because the higher bands are what tells lensing from tensors. So the
# coarsest pixels that will do are those of nside 128.
#
# ## The joint estimator
#
# `JointEstimator` applies one set of weights to every channel. It gives the bandpowers of
# all 21 pairs, with their bandpower windows and covariance. A channel's own spectrum comes from
# pairs of different splits, and we assume four. `forecast` fits their BB, given the
# slopes of the foregrounds' parameters and their priors.


# %% tags=["model"]
def joint_forecast(weights, surveys, accuracy=0.04):
    """sigma(r), and its Monte Carlo uncertainty."""
    joint = pcl.JointEstimator(weights, surveys)
    options = {"splits": 4, "eb": False, "accuracy": accuracy, "progress": progress}
    covariance = joint.covariance(sky, **options)

    channel, other = np.transpose(PAIRS)
    foregrounds = [
        (slope[channel, other], PRIORS.get(name, np.inf))
        for name, slope in zip(FIDUCIAL, slopes, strict=True)
        if name not in ("r", "A_lens")
    ]
    fit = pcl.forecast(joint, planck, covariance=covariance, foregrounds=foregrounds)
    return fit.sigma_r, fit.sigma_r_error


# %% [markdown]
# The collaboration's *standard taper* is the hit map, faded over 10° at the edge and over 1°
# round any hole. Its shape is the one that [we call C2](../docs/glossary.md#the-estimator).


# %% tags=["model"]
def standard_weights(survey, hits, bands, holes=1.0):
    taper = hits * pcl.taper(survey, edge=10, holes=holes, shape="C2")
    return pcl.pure_weights(survey, taper, bands)


# %%
surveys = channels(hits, "optimistic", lmax=LMAX)
standard = standard_weights(surveys["f093"], hits, COARSE)
results = {"standard taper": joint_forecast(standard, surveys)}


# %% tags=["hide-input"]
def in_thousandths(value, uncertainty):
    return f"{1e3 * value:.2f} ± {1e3 * uncertainty:.2f}"


rows = [
    ["Wolz et al.", published["optimistic"][1]],
    ["Our sketch, with their taper", in_thousandths(*results["standard taper"])],
]
table(rows, ["With the optimistic knees", r"$1000\,\sigma(r)$"])

# %% [markdown]
# Allowing for our wide bands, that is about a tenth below the collaboration's. We would not
# expect closer agreement: our footprint is a sketch, the depth at its centre is an
# inference, and theirs is a fit to simulations where ours is a Fisher forecast.
#
# ## Which survey should the weights suit?
#
# The fit in effect combines the channels so as to cancel the foregrounds. What is left is
# the CMB, plus a noise that is higher and redder than any one channel's. We find that
# combination at each $\ell$, and describe it as one survey with a measured `noise_spectrum`.


# %% tags=["model"]
def cleaned(hits, case="optimistic", **options):
    """The combination of channels with the least noise that has no dust or synchrotron."""
    mixing = scalings(FIDUCIAL)
    normal = np.einsum("ai,li,bi->lab", mixing, 1 / noise_spectra(case), mixing)
    noise = np.linalg.inv(normal)[:, 0, 0] * hp.gauss_beam(np.radians(0.5), 399) ** 2
    white = noise[:200].min()
    spectrum = np.where(np.arange(400) < noise[:200].argmin(), noise / white, 1)
    options = {"noise_spectrum": spectrum} | options
    return survey_of(hits, 60 * np.degrees(np.sqrt(white)), fwhm=30, **options)


# %%
target = cleaned(hits, lmax=LMAX)
optimised = pcl.optimize_weights(
    target, planck, COARSE, share=3, tolerance=0.01, progress=progress
)
results["optimised"] = joint_forecast(optimised, surveys)

# %% tags=["hide-input"]
rows = [[name, in_thousandths(*x)] for name, x in results.items()]
table(rows, ["Weights, with the optimistic knees", r"$1000\,\sigma(r)$"])

summary = {"sigma_r_standard_mask": results["standard taper"][0]}
summary |= {"sigma_r_optimised": results["optimised"][0]}
record("beyond", {"so_sat": summary})
fig, axes = plt.subplots(1, 2, figsize=(10, 3))
pictures = {"The standard taper": standard, "Optimised, for $\\ell$ = 70": optimised}
for ax, (title, weights) in zip(axes, pictures.items(), strict=True):
    w0, label = weights.at(70).w0, "$W_0$ / peak" if ax is axes[1] else None
    show_map(ax, 128, target.pixels, w0 / w0.max(), label=label, vmin=0, vmax=1)
    ax.set_title(title)
show(
    "Two maps of the whole sky. The standard taper peaks sharply in the deep "
    "southern field. The optimised weight is flatter across both fields."
)

# %% [markdown]
# > The standard taper peaks in the deep southern field. The optimised weight is flatter, and
# > makes more use of the shallow sky.
#
# Optimised weights gain about 5%. On a wide, smooth footprint with no holes, the standard
# taper is already a good one. The optimised weight is flatter, because lensing B modes are a
# large part of the noise, and they do not shrink where the hits are many.
#
# ## What red noise changes
#
# The paper says that its ansatz (Eq. 17) holds for any noise covariance, and the optimiser
# does take the red noise into its objective. Does that matter? We take the 145 GHz channel
# with its pessimistic knee, at nside 64, and also optimise as if its noise were white.


# %%
def analysed(survey, weights, bands):
    estimator = pcl.Estimator(pcl.Weights(survey, bands, weights.sets))
    covariance = estimator.covariance(planck, eb=False, accuracy=0.03)
    return covariance.errors.bb, pcl.forecast(estimator, planck, covariance=covariance)


LOW, coarse = pcl.Bands([30, 50, 80, 120]), sketched_hits(64)
red = channels(coarse, "pessimistic", lmax=149)["f145"]
white = survey_of(coarse, 4.4, fwhm=17, lmax=149)
for_white, for_red = (pcl.optimize_weights(x, planck, LOW) for x in (white, red))
trials = {
    "White noise": (white, for_white),
    "Red noise, weights for white": (red, for_white),
    "Red noise, weights for red": (red, for_red),
}
rows = [[name, *1e3 * analysed(*trial, LOW)[0]] for name, trial in trials.items()]
table(rows, ["BB error [$10^{-3}$ µK²]", *[f"{lo}–{hi}" for lo, hi in LOW]])

# %% [markdown]
# Red noise doubles the error of the lowest band, so it cannot be left out of a forecast.
# Knowing of it when choosing the weights wins back only a few per cent.
#
# ## With holes
#
# Bright sources have to be cut out. We put 1% of the area in holes of 0.75° radius. We
# keep the cost down by analysing only the cleaned
# combination. Its $\sigma(r)$ has every other parameter fixed, so only the ratios below
# carry over.

# %%
holed, rng = hits.copy(), np.random.default_rng(0)
while np.count_nonzero(holed) > 0.99 * np.count_nonzero(hits):
    holed[hp.query_disc(128, rng.normal(size=3), np.radians(0.75))] = 0
masked = cleaned(hits, lmax=LMAX, mask=holed > 0)

# %% [markdown]
# The standard 1° round a hole is two of these pixels, so we lengthen it until the error
# rises again. We also try no taper there at all: the standard weights of the whole
# footprint, set to zero in the holes.

# %%
whole = standard_weights(target, hits, LOW)
seen = np.isin(target.pixels, masked.pixels)
cut = [replace(one, e=one.e[seen], b=one.b[:, seen]) for one in whole.sets]

with_holes = {
    "optimised": pcl.optimize_weights(masked, planck, LOW, share=3, progress=progress),
    "standard, holes set to zero": pcl.Weights(masked, LOW, tuple(cut)),
}
lengths = [1, 4, 6, 9]
for length in lengths:
    tapered = standard_weights(masked, hits, LOW, holes=length)
    with_holes[f"standard, {length}° round holes"] = tapered

# %%
trials = {("No holes", "optimised"): optimised, ("No holes", "standard"): whole}
trials |= {("1% in holes", name): weights for name, weights in with_holes.items()}
errors = {key: analysed(w.survey, w, LOW)[1] for key, w in trials.items()}

by_length = [x.sigma_r for (_, name), x in errors.items() if "round" in name]
assert min(by_length) < min(by_length[0], by_length[-1])  # the best is bracketed

# %% tags=["hide-input"]
rows = [[*k, in_thousandths(x.sigma_r, x.sigma_r_error)] for k, x in errors.items()]
table(rows, ["Footprint", "Weights", r"$1000\,\sigma(r)$"])

# %% [markdown]
# Here the weights matter. The holes cost optimised weights about 5%. They cost the standard
# taper a seventh at its best length, which is 4° to 6°. The shortest length costs far more,
# though part of that comes from pixels too coarse for it. These holes are too wide to be
# simply set to zero. This sky also ends at $\ell = 299$, which makes a hole a little easier for
# any weights to bridge than it would be on a real map.
#
# ## From maps to a likelihood
#
# With maps, the same estimator gives the spectra and their null tests, and writes the file
# that a likelihood code fits. [The page on channels](../docs/channels.md) has the details,
# and `purecl-nb survey settings.toml` does it all from a file of settings.
#
# ```python
# joint = pcl.JointEstimator(optimised, surveys)
# spectra = joint({"f093": ["f093_0.fits", "f093_1.fits"], ...})
# covariance = joint.covariance(spectra)  # errors from the data
# pcl.write_sacc("cells.fits", joint, spectra, covariance, content="cross",
#                bandpasses=dict(zip(NAMES, GHZ)), fiducial=sky)
# ```
