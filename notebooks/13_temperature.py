# %% [markdown]
# # 13. Does the ansatz help temperature?
#
# The paper closes by saying that its ansatz should be useful for the temperature spectrum
# too, but that it has not tried. Temperature has no E to leak into B. It does have a steeply
# falling spectrum, so a sharp edge scatters the power of long waves into the short ones. Is
# there anything to gain? We compare four kinds of weight with the optimal bound, on a map small
# enough that every error is exact. The package measures only polarisation, so all the code
# is here.

# %% tags=["hide-input"]
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import interpolate, linalg

import purecl_nb as pcl
from purecl_nb.paper import resource
from purecl_nb.paper.claims import record, table
from purecl_nb.paper.plots import show, show_map, use_style
from purecl_nb.paper.surveys import realistic_survey

use_style()

# %% [markdown]
# ## The survey and its covariance
#
# We take the masked stand-in of [notebook 04](04_realistic_survey.ipynb) at nside 128, with a
# 30′ beam, under the WMAP3 sky. Temperature has half the noise variance of $Q$ or $U$. The map
# samples the sky at the pixels' centres. That sky runs on until the beam has removed it, so no
# weight can profit from a false band limit.

# %%
survey = realistic_survey(nside=128)
noise = survey.noise**2 / 2

ell, tt = np.loadtxt(resource("data") / "temperature_wmap3.txt", unpack=True)
tt *= hp.gauss_beam(np.radians(0.5), ell.size - 1) ** 2
print(f"{noise.size} pixels, and multipoles up to {ell.size - 1}")

# %% [markdown]
# A spectrum gives two pixels an angle $\beta$ apart the covariance
# $\sum_\ell \frac{2\ell+1}{4\pi} C_\ell P_\ell(\cos\beta)$.

# %%
vectors = np.array(hp.pix2vec(survey.nside, survey.pixels))
beta = np.arccos(np.clip(vectors.T @ vectors, -1, 1))
angles = np.linspace(0, beta.max(), 8000)


def matrix(cl):
    xi = np.polynomial.legendre.legval(np.cos(angles), (2 * ell + 1) / (4 * np.pi) * cl)
    return interpolate.CubicSpline(angles, xi)(beta)


# %% [markdown]
# The unknowns are the amplitudes of TT in the paper's bands, from $\ell = 30$ to 230. Guard
# bands below and above are left free too, and the upper one stands for all the smaller
# scales. $P_a$ is the covariance that band $a$ gives alone.

# %%
bands = pcl.Bands([2, 10, *range(30, 271, 40)])
inside = [(lo <= ell) & (ell < hi) for lo, hi in bands]
wanted = slice(2, -1)

p = [matrix(tt * band) for band in [*inside[:-1], ell >= bands.edges[-2]]]
c = sum(p) + np.diag(noise)

# %% [markdown]
# ## The bound, and the error of any weight
#
# The optimal bound comes from the Fisher matrix,
# $F_{ab} = \frac12 {\rm tr}(C^{-1} P_a C^{-1} P_b)$.

# %%
inverse = linalg.inv(c)
whitened = [inverse @ p_a for p_a in p]
fisher = np.array([[np.sum(a * b.T) / 2 for a in whitened] for b in whitened])
bound = np.sqrt(np.diag(linalg.inv(fisher)))[wanted]

# %% [markdown]
# A pseudo-bandpower is $(Wd)^T C^\alpha\,(Wd)$, the paper's Eq. 18, as in
# [notebook 02](02_analytic_cap.ipynb). A
# band has few modes on the patch, so we factor $C^\alpha = LL^T$ with only as many columns.
# healpy checks that this is the usual sum over multipoles.


# %%
def factor(matrix):
    root, order, rank, _ = linalg.lapack.dpstrf(matrix, 1e-8 * matrix.max(), lower=True)
    return np.tril(root)[np.argsort(order), :rank]


c_band = [matrix(ell * (ell + 1) * band) for band in inside]
roots = [factor(x) for x in c_band]

d = np.random.default_rng(13).standard_normal(noise.size)
pseudo_cl = hp.anafast(survey.expand(d), lmax=69, iter=0)
summed = np.sum(((2 * ell + 1) * ell * (ell + 1))[30:70] * pseudo_cl[30:70])
assert np.isclose(summed, survey.pixel_area**2 * np.sum((d @ roots[2]) ** 2), rtol=1e-4)

# %% [markdown]
# Band $a$ then responds to band $b$ by $K_{ab} = W^T (C^\alpha * P_b)\,W$. Two pseudo-bandpowers
# have the covariance $2\,\lVert (WL_a)^T C\,(WL_b) \rVert^2$, and $K^{-1}$ decouples them (Eq. 13).


# %%
def errors(weights):
    """The fractional error of each wanted band, given a weight for every band."""
    forms = (np.outer(w, w) * x for w, x in zip(weights, c_band, strict=True))
    m = [[np.vdot(form, p_b) for p_b in p] for form in forms]
    modes = [w[:, None] * root for w, root in zip(weights, roots, strict=True)]
    times_c = [c @ x for x in modes]
    pseudo = [[2 * np.sum((a.T @ b) ** 2) for a in modes] for b in times_c]
    decouple = np.linalg.inv(m)
    return np.sqrt(np.diag(decouple @ pseudo @ decouple.T))[wanted]


# %% [markdown]
# ## Four kinds of weight
#
# The optimised weight is the ansatz itself, $W = [C^\alpha * C]^{-1}\mathbf 1$ (Eq. 17).
# The FKP weight (Eq. B1) is
# that of [Feldman, Kaiser & Peacock (1994)](../docs/bibliography.md). The tapers are raised
# cosines, [which we call C1](../docs/glossary.md#the-estimator). The shortest is two pixels long.

# %%
ones, white = np.ones(noise.size), survey.pixel_area * noise
weights = {
    "uniform": [ones] * len(bands),
    "FKP": [1 / (tt[band].mean() + white) for band in inside],
    "optimised": [linalg.solve(x * c, ones, assume_a="pos") for x in c_band],
}
tapers = {
    "1° at the edge": {"edge": 1, "holes": 0.1},
    "2° at the edge": {"edge": 2, "holes": 0.1},
    "1° at the edge and the holes": {"edge": 1},
}
for name, lengths in tapers.items():
    weights[name] = [survey.cut(pcl.taper(survey, shape="C1", **lengths))] * len(bands)

excess = {name: errors(w) / bound for name, w in weights.items()}
assert all(np.all(x > 1) for x in excess.values())

# %% tags=["hide-input"]
names = [f"{lo}–{hi}" for lo, hi in bands][wanted]
rows = [[name, *(f"{y:.2f}" for y in (*x, x.mean()))] for name, x in excess.items()]
table(rows, ["TT error over the bound", *names, "Mean"])

best_taper = min(tapers, key=lambda name: excess[name].mean())
kinds = {x.lower(): x for x in ("uniform", "FKP", "optimised")} | {"taper": best_taper}
summary = {
    "nside": survey.nside,
    "edges": bands.edges[2:-1],
    "bound": bound,
    "over_bound": {kind: excess[name] for kind, name in kinds.items()},
    "mean_over_bound": {kind: excess[name].mean() for kind, name in kinds.items()},
}
record("beyond", {"temperature": summary})

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6))
for (kind, name), style in zip(kinds.items(), ["o-", "x:", "s-", "^--"], strict=True):
    label = "best taper" if kind == "taper" else name
    left.plot(bands.ell[wanted], excess[name], style, label=label)
left.axhline(1, c="0.5", lw=0.8)
left.set(xlabel=r"$\ell$", ylabel="TT error over the optimal bound")
left.legend()
w = weights["optimised"][2] / np.median(weights["optimised"][2])
style = {"label": "$W$ over its median", "vmin": 0, "vmax": 3}
show_map(right, survey.nside, survey.pixels, w, **style)
right.set_title(r"The optimised weight, $\ell$ = 30–70")
show(
    "Left: the TT error over the bound in five bands. Optimised weights are lowest in "
    "every band, and gain most in the first. Right: the optimised weight is even inside "
    "the footprint, and large along its rims."
)

# %% [markdown]
# > Left: optimised weights come closest to the bound in every band. FKP and the uniform
# > weight coincide. Right: the optimised weight is even inside the footprint, and
# > swings high and low along its rims.
#
# **Yes, the ansatz helps, but there is little to win.** It is the best of the four in every
# band, and on average it halves the gap to the bound, from about 8% to about 4%. Most of the
# gain is in the lowest band, whose error falls by nearly a tenth.
#
# It gets there by doing the opposite of a taper. The sky is smooth, so a pixel on a rim also
# speaks for the unseen sky beyond it, and gets more weight. The next pixels in get less,
# which makes an extrapolation outwards, and that rests on the sky being as smooth as the model
# says. A taper only loses area: the best
# is the shortest, and none at all is better still. FKP is the uniform weight here, because
# temperature is far above the noise in every pixel.
#
# This answer is for $\ell < 230$ on one patch. It does not cover the damping tail, where the
# spectrum is much steeper.

# %% [markdown]
# ## Exercises
#
# **1.** How much noisier must the map be for FKP to part from the uniform weight?
# Compare its weight in the noisiest pixel with that in the quietest, in the band
# 190–230.

# %% tags=["answer"]
for times in 1, 10, 100:
    fkp = 1 / (tt[190:230].mean() + times**2 * white)
    print(f"{times} times the noise's RMS: {fkp.min() / fkp.max():.2f}")

# %% [markdown] tags=["answer"]
# Nearly a hundred times. Until then the temperature is above the noise in every pixel,
# and all pixels are equally good.
