"""A reference survey's noise and beam, as they would be behind another survey's F.

QML's filters that are made for one reference weight the sky alike in every channel.
"""

import copy

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.survey.filters import pixel_product
from purecl_nb.toolkit.survey.survey import Survey, altered


def behind_filter(reference: Survey, survey: Survey) -> Survey:
    """Return the reference with a survey's filter, which makes its noise F N F^T."""
    if not survey.filter:
        return altered(reference, filter=None)
    feeding = reference.filter  # pixels that were masked can still feed it
    pixels = feeding.sky if feeding else reference.pixels
    noise = feeding.covariance if feeding else reference.pixel_covariance
    own = copy.copy(survey.filter)
    own.noise, own.covariance = "applied", np.zeros_like(own.covariance)
    own.covariance[:, np.isin(own.sky, pixels)] = noise[:, np.isin(pixels, own.sky)]
    return altered(reference, filter=own)


class BinnedExcess:
    """The noise that a filter-and-bin map has over F N F^T, at a reference's depth.

    Such a map has the noise F N, but that is a covariance only for the N that weighted
    F. So the excess ``F N - F N F^T`` is taken for the survey's own N, and each pixel
    of it is scaled to the reference. That is exact if the two have the same hits.
    """

    def __init__(self, reference: Survey, survey: Survey) -> None:
        self.noise, self.scale = Noise(survey), reference.noise / survey.noise

    def times(self, qu: Real) -> Real:
        """Multiply (Q, U) on the footprint by it."""
        noise, scaled = self.noise, self.scale * qu
        assert noise.filter
        applied = noise.filter(pixel_product(noise.white, noise.filter.adjoint(scaled)))
        return self.scale * (noise.times(scaled) - applied)
