"""Errors from the data for an `Estimator`, which is the case of one channel."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from purecl_nb.core.results import Covariance
from purecl_nb.toolkit.channels import errors, measured
from purecl_nb.toolkit.channels.inputs import observed_splits
from purecl_nb.toolkit.channels.noise_maps import check_noise_level, read_noise_maps
from purecl_nb.toolkit.channels.pairs import Pairs
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.survey.theory import Theory

_NAME = "survey"


def measured_covariance(
    estimator: Estimator,
    maps: Sequence[Any],
    theory: Theory,
    *,
    noise: Sequence[Sequence[Any]] | None = None,
    seed: int = 0,
    accuracy: float = 0.02,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Covariance:
    """Return the covariance of ``estimator(*maps)``, for the sky and noise they show.

    It is `JointEstimator.covariance` of measured spectra, for one map or two. The sky
    is the CMB of `theory` plus a smooth excess. Two maps measure their own noise, and
    one has the survey's. `noise` replaces that by simulations of the noise alone, each
    of which is a list like `maps`.
    """
    if len(maps) not in (1, 2):
        raise ValueError(f"give a list of one map or two, not {len(maps)}")
    pairs, splits = Pairs(estimator.engine, {_NAME: 1}), {_NAME: len(maps)}
    # Each map has the survey's own noise, so each is described by it.
    found = observed_splits(_NAME, len(maps) * [estimator.survey], list(maps))
    products = estimator.engine.evaluate(found, pairs.owners(splits))
    spectra = pairs.decoupled(pairs.pseudo(products, splits))
    spectra = replace(spectra, splits=splits, products={_NAME: products})
    noises = measured.smooth_noise(pairs, spectra, theory)
    sky = measured.smooth_sky(pairs, spectra, theory, noises)

    sampling = Sampling(seed, accuracy, True, Work(executor, progress))
    if noise is None:
        joint = errors.sampled_covariance(pairs, sky, noises, splits, sampling)
    else:
        by_name = ({_NAME: one} for one in noise)
        read = read_noise_maps({_NAME: estimator.survey}, by_name, splits)
        check_noise_level(pairs.channels[_NAME], read, noises[_NAME].mean)
        joint = errors.covariance_with_noise_maps(pairs, sky, read, splits, sampling)
    return Covariance(estimator.bands, joint.matrix, joint.replicas)
