"""The method of Smith & Zaldarriaga (2007), on arrays.

It needs NumPy, SciPy, healpy and ducc0, and nothing else of this package. Equations
are numbered as in the paper, and the modules are best read in this order:

=============  ========================================================================
`sphere`       E and B harmonics on a patch (section II)
`wigner`       correlation functions and their spectra
`survey`       the sky's spectra, the pixels and their noise; `beam` has their smoothing
`bands`        bands of multipoles, and the guard bands round them
`weights`      the three weights, and the pure ones of a window (section IV)
`multipoles`   the pseudo-multipoles of a weighted map (section IV)
`coupling`     their mean, as a function of the weights or of the sky (App. C)
`estimator`    from a map to unbiased bandpowers (section IV)
`objective`    the mean pseudo-bandpower as a matrix, and its preconditioners (App. C)
`optimize`     the weights that minimise it (section V), by `conjugate` gradients
`cap`          exact errors and the optimal bound on a polar cap (section VII)
`errors`       the errors on any footprint (section VIII); `results` holds them
`forecasts`    the errors on r and on lensing (section IX)
=============  ========================================================================
"""

from purecl_nb.core.bands import Bands, flat_spectra, narrowest_band
from purecl_nb.core.beam import ARCMIN, gaussian_beam, pixel_window
from purecl_nb.core.cap import Cap, bandpower_errors, fisher_templates
from purecl_nb.core.coupling import signal_kernel
from purecl_nb.core.errors import covariance
from purecl_nb.core.estimator import Estimator
from purecl_nb.core.forecasts import forecast, mode_counting
from purecl_nb.core.multipoles import pseudo_multipoles
from purecl_nb.core.objective import Objective, diagonal, two_level
from purecl_nb.core.optimize import minimize, optimize_weights
from purecl_nb.core.sphere import Patch
from purecl_nb.core.survey import Survey, Theory, simulate
from purecl_nb.core.weights import BandWeights, Weights, pure_weights
from purecl_nb.core.wigner import gauss_legendre, wigner_integral, wigner_sum

__all__ = [
    "ARCMIN",
    "BandWeights",
    "Bands",
    "Cap",
    "Estimator",
    "Objective",
    "Patch",
    "Survey",
    "Theory",
    "Weights",
    "bandpower_errors",
    "covariance",
    "diagonal",
    "fisher_templates",
    "flat_spectra",
    "forecast",
    "gauss_legendre",
    "gaussian_beam",
    "minimize",
    "mode_counting",
    "narrowest_band",
    "optimize_weights",
    "pixel_window",
    "pseudo_multipoles",
    "pure_weights",
    "signal_kernel",
    "simulate",
    "two_level",
    "wigner_integral",
    "wigner_sum",
]
