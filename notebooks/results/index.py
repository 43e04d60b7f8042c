# %% [markdown]
# # Survey results

# %% tags=["hide-input"]
# This notebook analyses the settings.toml beside it, and stores each result as soon as
# it exists. A section that does not apply shows nothing, and is left off the page.
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from html import escape
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import HTML, display
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogFormatter
from scipy.stats import chi2

import purecl_nb as pcl
from purecl_nb.paper.budget import print_budget
from purecl_nb.paper.claims import table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.progress import progress, tell
from purecl_nb.paper.record import Record, described, warnings_about
from purecl_nb.paper.rivals import hole_pixels, holes_set_to_zero
from purecl_nb.paper.workers import checkpoint_folder, workers

use_style()
record, in_use = Record(echo=False), ExitStack()
executor, checkpoint = in_use.enter_context(workers()), checkpoint_folder()
work = {"executor": executor, "progress": progress}

settings = pcl.Settings.read("settings.toml")
surveys, theory, bands, maps = inputs = settings.load()
joint, qml = settings.joint, settings.qml_limit(inputs)
draws = {"seed": settings.seed, "accuracy": settings.accuracy, **work}
has_filter = any(x.filter for x in inputs.every_survey)
filter_is_simulated = any(x.filter and not x.filter.known for x in inputs.every_survey)

# The weights are made for the channel that says the most about r.
coadds = {name: pcl.coadd(channel) for name, channel in surveys.items()}
leader = min(coadds, key=lambda x: pcl.mode_counting(coadds[x], theory, bands).sigma_r)
survey = coadds[leader]
pixel_size = np.degrees(np.sqrt(survey.pixel_area))
local_depth = 60 * pixel_size * survey.nominal_noise
low, high = np.percentile(local_depth, [0, 95]) * [0.99, 1.01]
band_names = [f"{lo}–{hi}" for lo, hi in bands]

# %% tags=["hide-input"]
analysed = [
    f"Analysed {41253 * survey.fsky:.0f} square degrees ({survey.grid}) in "
    f"{len(bands)} band{'s' * (len(bands) > 1)}, from l = {bands.edges[0]} to "
    f"{bands.edges[-1]}{', with a filter' * has_filter}"
    + (f", using QML below l = {qml}." if qml else ".")
]
for channel in settings.channels:
    coadd, count = coadds[channel.name], len(channel.maps)
    files = f"{count} splits" if count > 2 else " and ".join(map(str, channel.maps))
    analysed.append(
        f"{channel.name if joint else 'Maps'}: {files or 'none, so this is a forecast'}"
        f"; noise of {coadd.depth:.3g} uK-arcmin; a beam of {coadd.fwhm:.3g} arcmin."
    )
findings, results = [], {"finished": False}


def paragraphs(lines):
    """Return HTML in which no character of a file's name can act as a tag or as TeX."""
    text = "".join(f"<p>{escape(x)}</p>" for x in lines).encode(errors="replace")
    style = 'class="tex2jax_ignore mathjax_ignore" style="overflow-wrap: anywhere"'
    return f"<div {style}>{text.decode()}</div>"


def folded(title, html):
    return HTML(f"<details><summary>{title}</summary>{html}</details>")


def opening():
    box = "<p>There were no warnings.</p>" * results["finished"]
    if record.warnings:
        advice = (
            "Check these before you use the results. To act on one, edit the "
            "settings.toml beside this page, and give it to purecl-nb survey."
        )
        title = '<p class="admonition-title">Warnings</p>'
        box = paragraphs([*record.warnings, advice])
        box = f'<div class="admonition warning">{title}{box}</div>'
    found = paragraphs(x.replace("sigma", "σ").replace("+-", "±") for x in findings)
    return HTML(
        f'{paragraphs(analysed)}{box}<div style="font-weight: bold">{found}</div>'
    )


def store():
    """Write the results so far, and bring the top of the page up to date."""
    summary = {"summary": analysed + findings}
    record.write(Path("results.json"), settings, results | summary)
    top.update(opening())


@contextmanager
def aside(subject, notes):
    """Add to `notes` the warnings about something that is not the user's result."""
    with warnings.catch_warnings(record=True) as caught, warnings_about(subject):
        yield
    ours = [x for x in caught if issubclass(x.category, UserWarning | RuntimeWarning)]
    texts = [str(x.message) for x in ours]
    notes += [x for x in texts if not x.endswith(tuple(record.warnings))]


top = display(opening(), display_id=True)

# %% [markdown]
# ## The spectra

# %% tags=["hide-input"]
tell("Optimising the weights")
weights = pcl.optimize_weights(survey, theory, bands, checkpoint=checkpoint, **work)
pcl.write_weights("weights.fits", weights)

# %% tags=["hide-input"]
tell("Computing the bandpowers")


def estimator_for(weights, qml=None, **options):
    resumable = {"checkpoint": checkpoint, **options}
    if joint:
        of_channels = {"theory": theory, "qml": qml, "scans": settings.scans}
        return pcl.JointEstimator(weights, surveys, **of_channels, **resumable)
    if qml:
        return pcl.QMLEstimator(weights, theory, below=qml, **resumable)
    return pcl.Estimator(weights, **options)


def measure(maps):
    return estimator(maps) if joint else estimator(*maps[leader])


estimator = estimator_for(weights, qml, **work)
expected = estimator.expected(theory)
measured = measure(maps) if any(maps.values()) else None
spectra = measured or expected

# One survey is treated as a single pair of channels, which has no name.
pairs = list(spectra) if joint else [()]
kinds = ["ee", "bb", "eb", "be"] if joint else ["ee", "bb", "eb"]


def of_pair(values, pair):
    return values[pair] if pair else values


def listed(suffix, values, kinds=kinds):
    return {kind + suffix: getattr(values, kind) for kind in kinds}


results |= {"survey": described(survey), "qml": qml, "converged": weights.converged}
results |= {"edges": bands.edges, "ell": bands.ell}
if joint:
    results |= {"weights_channel": leader, "channels": {}}
    results["pairs"] = [{"channels": pair} for pair in pairs]
    for name, channel in surveys.items():
        entry = described(coadds[name]) | {"splits": len(maps[name])}
        if isinstance(channel, list):
            entry["surveys"] = [described(split) for split in channel]
        entry |= listed("_noise_model", estimator.noise_bias[name, name], kinds[:3])
        if name in spectra.noise:
            entry |= listed("_noise", spectra.noise[name], kinds[:3])
        results["channels"][name] = entry
entries = dict(zip(pairs, results.get("pairs", [results]), strict=True))
for pair, entry in entries.items():
    entry |= listed("", of_pair(measured, pair)) if measured else {}
    entry |= listed("_expected", of_pair(expected, pair))
store()

# %% tags=["hide-input"]
tell("Computing the errors")
has_splits = any(len(x) > 1 for x in maps.values())
simulations, noise_maps = settings.simulated_maps(), settings.noise_maps()
errors_from = "noise maps" if noise_maps else "data"
if simulations:
    with warnings_about("in the simulations"):
        each = progress(simulations, len(simulations), "simulations")
        simulated = [measure(x) for x in each]
    covariance, errors_from = pcl.simulated_covariance(simulated), "simulations"
elif joint and measured:
    covariance = estimator.covariance(measured, noise=noise_maps, **draws)
elif noise_maps or has_splits:
    noise = noise_maps and (x[leader] for x in noise_maps)
    covariance = pcl.measured_covariance(
        estimator, maps[leader], theory, noise=noise, **draws
    )
else:
    covariance, errors_from = estimator.covariance(theory, **draws), "model"
errors, uncertainty = covariance.errors, covariance.uncertainty

options = {"content": "cross" if has_splits else "auto" if measured else "expected"}
if joint:
    sky = estimator.smooth_sky(measured) if measured else theory
    options |= {"bandpasses": settings.bandpasses, "fiducial": sky}
pcl.write_sacc("spectra.fits", estimator, spectra, covariance, **options)

forecast = pcl.forecast(estimator, theory, covariance=covariance)
results |= {"forecast": asdict(forecast), "errors_from": errors_from}
for pair, entry in entries.items():
    entry |= listed("_error", of_pair(errors, pair))
    entry |= listed("_error_uncertainty", of_pair(uncertainty, pair))
amplitudes = {"r": forecast.sigma_r, "A_lens": forecast.sigma_alens}
known = [f"sigma({x}) = {y:.3g}" for x, y in amplitudes.items() if np.isfinite(y)]
findings.append(
    f"{', '.join(known)}. The errors come from the {errors_from}, and leave out foregrounds."
)
store()


# %% tags=["hide-input"]
def panels(count, label):
    """Return this many axes, in rows of three."""
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (max(3.1 * columns, 5), 0.4 + 2.6 * rows)
    fig, axes = plt.subplots(rows, columns, figsize=size, squeeze=False)
    for ax in axes.flat[count:]:
        ax.remove()
    fig.supxlabel(r"$\ell$", size="medium")
    fig.supylabel(label, size="medium")
    return axes.flat[:count]


def show_spectra(kinds):
    wanted = [(pair, kind) for pair in pairs for kind in kinds]
    axes = panels(len(wanted), r"$D_\ell$ [µK$^2$]")
    label = "measured" if measured else "forecast"
    for ax, (pair, kind) in zip(axes, wanted, strict=True):
        value, error, mean = (
            getattr(of_pair(x, pair), kind) for x in (spectra, errors, expected)
        )
        ax.errorbar(bands.ell, value, error, fmt="o", ms=3, label=label)
        ax.stairs(mean, bands.edges, baseline=None, label="theory")
        ax.set_title(f"{kind.upper()} {' × '.join(pair)}")
        # Past the end of a wide beam, the errors would flatten the rest of the picture.
        useful = error < 20 * (np.abs(value[:3]).max() + error[:3].max())
        useful |= error < np.abs(value) / 5
        if not useful.all():
            reach = 1.1 * (np.abs(value) + error)[useful].max()
            ax.set_ylim(-reach, reach)
    axes[0].legend(loc="upper left")
    show(f"Bandpowers of {', '.join(kinds).upper()} with errors, beside the theory.")


for together in [["bb"], ["ee"]] if joint else [kinds]:
    show_spectra(together)

# %% [markdown]
# > Bandpowers with their 1σ errors. The steps are the theory's CMB at $r = 0$, seen through
# > the bandpower windows.

# %% [markdown]
# ## The gain over a taper

# %% tags=["hide-input"]
tell("Comparing with tapers")
radius = min(np.degrees(np.arccos(1 - 2 * survey.fsky)), 40)  # of a cap of equal area
shortest, uneven = 3 * pixel_size, bool(high > 1.2 * low)
deep = survey.restrict(survey.expand(local_depth < 5 * survey.depth, fill=False))
tapered = {}
for edge in np.unique(np.maximum(radius * np.array([0.2, 0.4, 0.8]), shortest)):
    for by_hits in [False, True] if uneven else [False]:
        holes, region = max(edge / 2, shortest), survey if by_hits else deep
        by_hand = pcl.taper(region, edge=edge, holes=holes, hits=by_hits)
        name = f"{edge:.1f}° taper" + ", hit-weighted" * by_hits
        tapered[name] = pcl.pure_weights(survey, by_hand, bands)


def most_promising(tapered):
    """Name the taper with the least noise and leakage in the bands that measure r."""
    up_to = [
        pcl.forecast(estimator, theory, covariance=covariance, lmax=hi).sigma_r ** -2
        for _, hi in bands
    ]
    shares = np.diff(up_to, prepend=0) / up_to[-1]  # of the information on r
    signal, promise = pcl.Aliasing(survey).signal(theory), dict.fromkeys(tapered, 0.0)
    for (lo, hi), share in zip(bands, shares, strict=True):
        if share > 0.1 * shares.max():
            # Pure weights feel little of the sky far above their band.
            objective = pcl.Objective(survey, signal[:, : 2 * hi], lo, hi)
            sets = [one.at(lo).b for one in tapered.values()]
            power = np.array([objective(rows) / rows[0].sum() ** 2 for rows in sets])
            for name, merit in zip(tapered, (power.min() / power) ** 2, strict=True):
                promise[name] += share * merit
    return max(promise, key=promise.get)


# In these cases, errors for every taper would take longer than the analysis itself.
if joint or filter_is_simulated or survey.grid.equivalent_nside > 64:
    name = most_promising(tapered)
    tapered = {name: tapered[name]}

# %% tags=["hide-input"]
rough = draws | {"accuracy": min(2.5 * settings.accuracy, 1), "eb": False}
rivals, about_rivals = dict(tapered), []
if joint:
    rough["splits"] = measured.splits if measured else None
else:
    rough["cross"] = has_splits
    # A rough solve raises this rival's errors by at most about 2%.
    quickly = {"share": 3, "tolerance": 0.02, "checkpoint": checkpoint, **work}
    with aside("ordinary", about_rivals):
        ordinary = pcl.optimize_weights(
            survey, theory, bands, counterterms=False, **quickly
        )
    rivals = ({"optimised": weights} if qml else {}) | {"ordinary": ordinary} | tapered
    if hole_pixels(survey).size:
        middle = {"edge": max(0.4 * radius, shortest), "hits": uneven}
        rivals["holes set to zero"] = holes_set_to_zero(survey, bands, **middle)

ours = "optimised, with QML" if qml else "optimised"
modelled = {
    ours: covariance
    if errors_from == "model"
    else estimator.covariance(theory, **rough)
}
forecasts = {ours: pcl.forecast(estimator, theory, covariance=modelled[ours])}
for name in progress(rivals, len(rivals), "rivals"):
    with aside(name, about_rivals):
        rival = estimator_for(rivals[name], probes=16, executor=executor)
        modelled[name] = rival.covariance(theory, **rough)
    forecasts[name] = pcl.forecast(rival, theory, covariance=modelled[name])

own_pair = (leader, leader) if joint else ()
bb_errors = {name: of_pair(x.errors, own_pair).bb for name, x in modelled.items()}
gains = {name: x.sigma_r / forecasts[ours].sigma_r for name, x in forecasts.items()}
best, *other_tapers = sorted(tapered, key=gains.get)
doubts = [forecasts[x].sigma_r_error / forecasts[x].sigma_r for x in (best, ours)]
doubt = max(gains[best] * np.hypot(*doubts), 0.01)  # or it would print as zero
findings.append(
    f"With the best taper{' and no QML' if qml else ''}, sigma(r) would be "
    f"{gains[best]:.2f} +- {doubt:.2f} times as large."
)
results["comparison"] = [
    {"estimator": name, "bb_error": bb_errors[name], **asdict(x)}
    for name, x in forecasts.items()
]
results["side_warnings"] = about_rivals
store()

# %% tags=["hide-input"]
shown = [name for name in forecasts if name not in other_tapers]
rows = [
    [
        name,
        f"{forecasts[name].sigma_r:.3g} ± {forecasts[name].sigma_r_error:.1g}",
        f"{gains[name]:.2f}",
        f"{forecasts[name].sigma_alens:.3g} ± {forecasts[name].sigma_alens_error:.1g}",
    ]
    for name in shown
]
table(rows, ["Estimator", r"$\sigma(r)$", "over ours", r"$\sigma(A_{\rm lens})$"])

fig, ax = plt.subplots(figsize=(7, 2.8))
for name in other_tapers:
    label = "other tapers" * (name == other_tapers[0])
    ax.plot(bands.ell, bb_errors[name] / bb_errors[ours], c="0.75", label=label)
for name in shown:
    style = "-" if name == ours else "o-"
    ax.plot(bands.ell, bb_errors[name] / bb_errors[ours], style, label=name)
ax.set(xlabel=r"$\ell$", ylabel="BB error / ours", yscale="log", title=leader * joint)
ax.yaxis.set_major_formatter("{x:g}")
ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.8)))
fig.legend(loc="outside right")
show("Each rival's BB error over ours, by band.")
if about_rivals:
    display(folded("Warnings about the rivals only", paragraphs(about_rivals)))

# %% [markdown]
# > Every estimator is compared on the theory's sky with the stated noise, so ours may differ
# > here from the error at the top. Each error holds the other amplitude fixed, and ± is its
# > Monte Carlo uncertainty.

# %% [markdown]
# ## Null tests

# %% tags=["hide-input"]
nulls = []
if joint and has_splits:
    tell("Testing the splits")
    nulls = estimator.null_tests(measured, **draws)
    limit = 1e-4 / len(nulls)
    if failed := {x.channel for x in nulls if min(x.probability.values()) < limit}:
        warnings.warn(
            f"null tests fail in {', '.join(sorted(failed))}: the splits disagree, or "
            "their noise is not the model's. The errors allow for the second only. "
            "Correct the stated noise, and if they still fail, look for a fault in a map",
            pcl.PureclWarning,
            stacklevel=1,
        )
if joint:
    fields = ["channel", "splits", "chi2", "probability", "undecided"]
    results["null_tests"] = [
        {x: getattr(test, x) for x in fields}
        | listed("", test.spectra, kinds[:3])
        | listed("_error", test.covariance.errors, kinds[:3])
        for test in nulls
    ]
    store()

# %% tags=["hide-input"]
if nulls:
    keys = list(dict.fromkeys(key for test in nulls for key in test.chi2))
    rows = []
    for test in nulls:
        splits = " × ".join(f"({a} − {b})" for a, b in np.reshape(test.splits, (-1, 2)))
        cells = {
            x: f"{test.chi2[x]:.1f} ({p:.2f})" for x, p in test.probability.items()
        }
        cells |= dict.fromkeys(test.undecided, "cannot tell")
        rows.append([test.channel, splits, *(cells.get(x, "") for x in keys)])
    table(rows, ["Channel", "Splits", *(f"{x.upper()} χ² (p)" for x in keys)])

    axes = panels(len(measured.noise), "measured / stated noise")
    for ax, (name, noise) in zip(axes, measured.noise.items(), strict=True):
        stated = np.array(estimator.noise_bias[name, name])[:2]
        ratio = np.array(noise)[:2] / stated
        # A null test has the scatter of one difference, and n splits hold n - 1 of them.
        test = next(x for x in nulls if x.channel == name and len(x.splits) == 2)
        error = np.array(test.covariance.errors)[:2] / np.abs(stated)
        error /= np.sqrt(len(maps[name]) - 1)
        for row, (kind, shift) in enumerate([("EE", -0.05), ("BB", 0.05)]):
            ell = bands.ell + shift * bands.widths
            ax.errorbar(ell, ratio[row], error[row], fmt="o", ms=3, label=kind)
        ax.axhline(1, c="0.5", lw=0.8)
        mean, total = np.average(ratio, weights=error**-2, returned=True)
        ax.set_title(f"{name}: {mean:z.2f} ± {total**-0.5:.2f} overall")
    axes[0].legend()
    show("The EE and BB noise that each channel's splits measure, over the stated.")

# %% [markdown]
# > The sky cancels in a difference of splits, which leaves the noise. Each $p$ is the chance of a
# > larger $\chi^2$, so one in twenty should fall under 0.05. A wrong depth, knee or slope shifts
# > the tests of two splits. A shift in a crossed test, or in the gain, points to the maps.
# > A test cannot tell if what unequal filters leave of a foreground swamps the noise.

# %% [markdown]
# ## Do the maps agree with the theory?


# %% tags=["hide-input"]
def against_theory(pair, kind):
    found, mean = (getattr(of_pair(x, pair), kind) for x in (measured, expected))
    label = (*pair, kind) if pair else kind
    block = covariance.block(label, label)
    total = (found - mean) @ np.linalg.solve(block, found - mean)
    return f"{total:.1f} ({chi2.sf(total, len(bands)):.2f})"


if measured:
    rows = [
        [" × ".join(pair) or "Maps", *(against_theory(pair, x) for x in kinds)]
        for pair in pairs
    ]
    table(rows, ["", *(f"{x.upper()} χ² (p)" for x in kinds)])

# %% [markdown]
# > Each $\chi^2$ has a degree of freedom for every band. A tiny $p$ often means foregrounds or,
# > for a single map, noise that is not as stated.

# %% [markdown]
# ## What the filter does


# %% tags=["hide-input"]
def blind_bb(blind, sky, count=16):
    """Return the BB that `blind` finds in noiseless skies, filtered and then not."""
    found = np.empty((2, count, len(bands)))
    for draw in progress(range(count), count, "skies"):
        for row, seen_by in enumerate([survey, blind.survey]):
            qu = pcl.simulate(seen_by, sky, seed=settings.seed + draw, noise=False)
            found[row, draw] = blind(qu).bb + blind.noise_bias.bb
    return found


def error_of_mean(values):
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


filtering = {"qml_gain": gains["optimised"] if qml and not joint else None}
if has_filter and not joint and not filter_is_simulated:
    tell("Measuring what the filter does")
    same = {x: getattr(survey, x) for x in ["beam", "pixel_window", "aliasing", "lmax"]}
    about_skies = []
    with aside("in these skies", about_skies):
        plain = pcl.Survey.from_pixels(survey.grid, survey.pixels, survey.noise, **same)
        blind = pcl.Estimator(replace(weights, survey=plain))
        after, before = blind_bb(blind, pcl.Theory(0 * theory.ee, theory.bb))
        leaks = np.subtract(*blind_bb(blind, pcl.Theory(theory.ee, 0 * theory.bb)))
    transfer, leaked = after.mean(axis=0) / before.mean(axis=0), leaks.mean(axis=0)
    transfer_error = error_of_mean(after - transfer * before) / abs(before.mean(axis=0))
    filtering |= {"transfer": transfer, "transfer_error": transfer_error}
    filtering |= {"leaked_e": leaked, "leaked_e_error": error_of_mean(leaks)}
    results |= {"filter": filtering, "side_warnings": about_rivals + about_skies}
    store()

    fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3))
    left.errorbar(bands.ell, transfer, transfer_error, fmt="o-", ms=3)
    left.axhline(1, c="0.5", lw=0.8)
    left.set(title="Transfer function", xlabel=r"$\ell$", ylabel="fraction of BB kept")
    left.set_ylim(bottom=0)
    right.errorbar(bands.ell, leaked, error_of_mean(leaks), fmt="o-", label="leaked E")
    right.plot(bands.ell, after.mean(axis=0), "s-", label="filtered lensing B")
    right.set(title="Leakage into BB", xlabel=r"$\ell$", ylabel=r"$D_\ell$ [µK$^2$]")
    right.legend()
    show("The fraction of BB that the filter keeps, and the E that it turns into B.")
    if about_skies:
        title = "Warnings about these skies only, which lack noise on purpose"
        display(folded(title, paragraphs(about_skies)))

    if not qml:
        tell("Computing the optimal bound")
        roughly = draws | {"accuracy": rough["accuracy"]}
        bound = pcl.optimal_bound(survey, theory, bands, **roughly).forecast
        gain = forecasts[ours].sigma_r / bound.sigma_r
        filtering |= {"bound": asdict(bound), "qml_gain": gain}
        findings.append(f"Adding --qml would lower sigma(r) by up to {gain:.2f} times.")
if has_filter and not joint:
    results["filter"] = filtering

# %% [markdown]
# > What an estimator that ignored the filter would find, in noiseless skies of B alone and of E
# > alone. The spectra above allow for both effects.

# %% [markdown]
# ## Are there enough simulated skies?

# %% tags=["hide-input"]
results["simulation_budget"] = None
if filter_is_simulated:
    results["simulation_budget"] = asdict(print_budget(estimator, theory, errors_from))
    if not qml:
        print("With --qml, the pure-E skies would also shape the estimator.")

# %% [markdown]
# ## Weights that did not converge

# %% tags=["hide-input"]
if not weights.converged:
    fig, ax = plt.subplots(figsize=(7, 3))
    for one in weights.sets:
        for kind, solve in ("E", one.e_convergence), ("B", one.b_convergence):
            if not solve.converged:
                excess = solve.history[:-1] / solve.history[-1] - 1
                ax.plot(excess, label=f"{kind}, {one.lo}–{one.hi}")
    ax.set(xlabel="step", ylabel="mean pseudo-bandpower / final − 1", yscale="log")
    fig.legend(loc="outside right")
    show("How the mean pseudo-bandpower fell in each solve that did not converge.")

# %% [markdown]
# > A solve that stops early is still unbiased, but its errors are larger than they need be.

# %% [markdown]
# ## The footprint, weights and windows

# %% tags=["hide-input"]
where, lowest = (survey.grid, survey.pixels), weights.at(bands.ell[0])
fig, axes = plt.subplot_mosaic("nw;be", figsize=(9, 5.4), height_ratios=[3, 2])
scale = {"norm": LogNorm(low, high)} if high > 10 * low else {"vmin": low, "vmax": high}
show_map(axes["n"], *where, local_depth, label="noise [µK-arcmin]", **scale)
show_map(axes["w"], *where, lowest.w0 / lowest.w0.max(), label="$W_0$ / peak")
axes["n"].set_title(f"The noise of {leader}" if joint else "The noise")
axes["w"].set_title(f"The scalar weight, $\\ell$ = {band_names[0]}")

ell = np.arange(2, min(survey.lmax + 1, int(1.3 * bands.edges[-1])))
bb_windows = of_pair(estimator.windows, own_pair)[1][..., ell]
for from_ee, from_bb, *_ in bb_windows * 2 * np.pi / (ell * (ell + 1)):
    axes["b"].plot(ell, from_bb)
    axes["e"].plot(ell, from_ee)
axes["b"].set(title="BB into BB", xlabel=r"$\ell$", ylabel=r"response to $D_\ell$")
axes["e"].set(title="EE into BB", xlabel=r"$\ell$")
show("Maps of the noise and the scalar weight, and the windows of the BB bandpowers.")

# %% [markdown]
# > Above: the noise, and the optimised weight of the lowest band. Below: how each BB bandpower
# > responds to the sky's BB and EE.

# %% [markdown]
# ## The bandpowers

# %% tags=["hide-input"]
if not joint:
    columns = [getattr(x, kind) for kind in kinds for x in (spectra, errors)]
    header = ["Band", "EE [µK²]", "error", "BB [µK²]", "error", "EB [µK²]", "error"]
    table(zip(band_names, *columns, strict=True), header)

# %% [markdown]
# ## Files

# %% tags=["hide-input"]
results["finished"] = True
store()
in_use.close()

names = ["results.json", "weights.fits", "spectra.fits", "settings.toml"]
names += ["spectra_noise.fits", "spectra_fiducial.fits"] * joint
links = ", ".join(f'<a href="{name}">{name}</a>' for name in names)
display(HTML(f"<p>Beside this page are {links}.</p>"))
given = Path("settings.toml").read_text("utf-8", "replace")
display(folded("The settings", f"<pre>{escape(given)}</pre>"))
