"""Unbiased bandpowers from weighted maps."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from purecl_nb import core
from purecl_nb.core.results import Covariance, Spectra
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.checks.observed import observed
from purecl_nb.toolkit.checks.pixels import check_correction
from purecl_nb.toolkit.checks.spectra import MapChecks
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.engine.engine import Engine
from purecl_nb.toolkit.engine.forms import PROBES
from purecl_nb.toolkit.pickling import Pickled
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.simulated.checks import check_simulations
from purecl_nb.toolkit.simulated.engine import make_engine
from purecl_nb.toolkit.survey.map_values import check_two_files
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

_ONE_MAP = np.ones((1, 1))  # the only mixture that one survey has


class Estimator(Pickled, core.Estimator):
    """The estimator of EE, BB and EB that a set of weights defines.

    It sums the pseudo-spectra in bands, subtracts the noise's share, and decouples
    the bands by inverting their response to each band's power. Guard bands take up the
    power below the first edge and above the last, and are then dropped.

    Parameters
    ----------
    probes, seed
        These matter only for a filter's matrix. A band with up to `probes` modes
        on the footprint then has them all summed, for its windows and noise bias. Any
        other is sampled by that many random fields, which leaves its mean uncertain
        by ``probes**-0.5`` of an error bar.
    executor, progress
        For those sums, as in `covariance`.

    Attributes
    ----------
    weights
        What the estimator was built from. Their `survey` and `bands` are attributes
        here too.
    windows
        The bandpower windows, with shape (3, bands, 3, multipoles). The mean of
        bandpower ``[i, b]`` is ``sum(windows[i, b, j, l] * C[j, l])``, where i and j
        run over EE, BB and EB, and C is the sky's spectrum, without the beam.
        They pass the survey's band limit where the pixels alias power from there.
    noise_bias
        What the noise would add to an auto-spectrum.

    Notes
    -----
    Above l = 10, EE has the Planck 2018 shape within each band, and the maps set its
    amplitude. For a sky near the real one, an EE bandpower is then the band's mean D_l,
    and the EE left in BB is a small fraction of an error bar. With counterterms it is
    small for other skies too. EB responds to that shape just as EE does, so EB / (EE -
    BB) measures an angle of polarisation in every band.

    Adding a band above changes the others little. But on a very deep survey, one that
    is several times wider than its neighbour can move that neighbour's mean by over an
    error bar, which the `windows` account for.

    Aliased power is removed as a mean over the footprint, using the highest measured
    EE, continued with the same shape. `Aliasing` describes it.
    """

    survey: Survey

    def __init__(
        self,
        weights: Weights,
        *,
        probes: int = PROBES,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> None:
        work = Work(executor, progress)
        self._front(
            make_engine(weights, [weights.survey], probes=probes, seed=seed, work=work)
        )

    def _front(self, engine: Engine) -> None:
        self.engine, self.weights = engine, engine.weights
        self.survey, self.bands = engine.weights.survey, engine.weights.bands
        self.decoupling, self._checks = engine.decoupling(_ONE_MAP), MapChecks(engine)
        self.windows = self.decoupling.windows
        self.noise_bias = Spectra(self.bands, *self.decoupling(engine.noise[0]))
        check_correction(engine.aliasing(0, 0), self.bands)
        check_simulations(engine, 0)

    def _rebuild(self) -> None:
        if type(self) is Estimator and not self.survey.filter:  # no keyword mattered
            Estimator.__init__(self, self.weights)
        else:
            super()._rebuild()

    def __call__(self, qu: Any, other: Any = None) -> Spectra:
        """Return a map's bandpowers, or the cross-spectrum of two maps.

        A map is the path of a FITS file, or (Q, U) in uK and the COSMO convention: an
        array of shape (2, npix) in RING order, or a CAR one such as a pixell enmap. The
        noise bias is removed from one map, and not from two, whose noise is taken to be
        independent. Their EB is the mean of EB and BE.

        Notes
        -----
        Each map is checked, and these are the limits of those checks.

        - The frame is known for a path and for the array from `read_qu`, but not for a
          copy of that array.
        - An array may be a simulation, so its RMS must be off by about 1000 to draw a
          warning, and it may be crossed with itself, as for a noiseless sky.
        - Partly observed pixels show only with about a thousand pixels and no filter,
          and holes under a pixel are missed.
        - One map's noise must be off by four standard deviations, where it outweighs
          the CMB. A deeper CAR map warns at about twice the stated noise, if the survey
          is wide, its beam falls within its bands, and it has little foreground.
        - Two maps' difference must have twice the stated noise. Without QML, a smaller
          difference between their filters can go unseen.
        - A wrong `aliasing` shows only if the smallest scales are well above the noise,
          and free of bright foregrounds.
        """
        maps = [observed(self.survey, x) for x in (qu, other) if x is not None]
        owners = len(maps) * [0]
        if len(maps) == 1:
            self.engine.require_noise_bias(0)
        else:
            check_two_files(qu, other, maps)
        products = self.engine.evaluate(maps, owners)
        pseudo = (
            products[0, 1] if len(maps) == 2 else products[0, 0] - self.engine.noise[0]
        )
        self._checks.channel(maps, owners, products, pseudo, splits=1)
        return Spectra(self.bands, *self.decoupling(pseudo))

    def covariance(
        self,
        theory: Theory,
        *,
        seed: int = 0,
        accuracy: float = 0.02,
        cross: bool = False,
        eb: bool = True,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> Covariance:
        """Return the bandpowers' covariance for a Gaussian sky with r = 0.

        Parameters
        ----------
        seed
            Fixes the random draws. Threads and executors change only the rounding.
        accuracy
            The fractional Monte Carlo uncertainty to aim for on each error bar. The
            result's `uncertainty` is what was reached. Cost goes as its inverse square.
        cross
            Give the covariance of the cross-spectrum of two maps, each of which has
            the survey's noise, independently of the other.
        eb
            If false, leave EB out, which makes each draw cheaper.
        executor
            Runs the draws in parallel.
        progress
            A wrapper such as `tqdm`.

        Notes
        -----
        The `uncertainty` is usually about half the `accuracy`, though not in the lowest
        band of a small patch, or where leaked E dominates. It is rough in high bands,
        which rest on only two to four draws. A band that plainly misses the `accuracy`
        gets more, up to ``1 / (4 accuracy**2)`` or as many as fit in a gigabyte. With a
        simulated filter or noise maps it gets none, because your simulations are the
        limit.
        """
        engine, noise = self.engine, self.engine.noise[0]
        sampling = Sampling(seed, accuracy, eb, Work(executor, progress))
        signal = engine.aliasing(0, 0).signal(theory)[None, None]
        of_sky_and = partial(engine.covariance, [0], [_ONE_MAP], signal)
        pseudo = of_sky_and(engine.noises, sampling, noise)
        if cross:
            # One map gives 2 tr(ACAC), and two give its mean with the sky's alone.
            pseudo = (pseudo + of_sky_and([], sampling, 0 * noise)) / 2
        return self.decouple_covariance(pseudo)
