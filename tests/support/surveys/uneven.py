"""Small surveys and skies that several test files share."""

from dataclasses import replace

import healpy as hp
import numpy as np
from support.brute_force import DenseSky, disc

import purecl_nb as pcl

THEORY = pcl.Theory.fiducial()
E_ONLY = replace(THEORY, bb=0 * THEORY.bb)


def uneven_patch(nside, radius, sigma, *, lat=-40, **options):
    """A patch across longitude 0, with two holes and a tenfold range of variance."""
    holes = [disc(nside, 4, lat + 3, radius / 8), disc(nside, -9, lat - 4, radius / 10)]
    pixels = np.setdiff1d(disc(nside, 0, lat, radius), np.concatenate(holes))
    y = hp.pix2vec(nside, pixels)[1] / np.sin(np.radians(radius))
    ripple = np.random.default_rng(0).uniform(0.85, 1.15, pixels.size)
    options.setdefault("pixel_window", False)
    return pcl.Survey.from_pixels(nside, pixels, sigma * 1.7**y * ripple, **options)


def dense_fisher(survey, theory, templates):
    """The Fisher matrix of smoothed (EE, BB) templates, by dense algebra."""
    sky = DenseSky(survey.nside, survey.pixels)
    inverse = np.linalg.inv(sky.covariance(survey.signal(theory), survey.noise))
    parts = [inverse @ sky.covariance(t, 0 * survey.noise) for t in templates]
    return np.einsum("aij,bji->ab", parts, parts) / 2


def dense_covariance(estimator, theory, cross=False):
    """An estimator's covariance, from the matrices of its quadratic forms."""
    survey = estimator.survey
    sky, signal = DenseSky(survey.nside, survey.pixels), survey.signal(theory)
    forms = []
    for band in pcl.survey.binning.measured_bands(survey, estimator.bands):
        weights = estimator.weights.at(band[0])
        forms.append(sky.forms(weights.e, weights.b, *band))
    forms = np.swapaxes(forms, 0, 1).reshape(-1, *forms[0].shape[1:])

    def traces(noise):
        products = forms @ sky.covariance(signal, noise)
        return np.tensordot(products, products, ([1, 2], [2, 1]))

    total = traces(survey.noise)
    total += traces(0 * survey.noise) if cross else total
    return estimator.decouple_covariance(total[None])
