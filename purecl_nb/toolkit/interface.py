"""The names that `purecl_nb` exports, gathered from the toolkit and the core."""

from purecl_nb.core.bands import Bands
from purecl_nb.core.forecasts import mode_counting
from purecl_nb.core.results import Bound, Covariance, Forecast, Spectra
from purecl_nb.core.warning import PureclWarning
from purecl_nb.core.weights import BandWeights, Convergence, Weights
from purecl_nb.toolkit.channels.estimator import JointEstimator
from purecl_nb.toolkit.channels.inputs import coadd
from purecl_nb.toolkit.channels.one_survey import measured_covariance
from purecl_nb.toolkit.channels.results import JointCovariance, JointSpectra, NullTest
from purecl_nb.toolkit.channels.simulations import simulated_covariance
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.files.maps import read_qu
from purecl_nb.toolkit.forecast import forecast
from purecl_nb.toolkit.maths.dense import DenseKernel
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.data_model import simulate
from purecl_nb.toolkit.qml.bound import cap_bound, cap_covariance, optimal_bound
from purecl_nb.toolkit.qml.estimator import QMLEstimator
from purecl_nb.toolkit.qml.inverse import InverseCovariance
from purecl_nb.toolkit.simulated.checks import simulation_budget
from purecl_nb.toolkit.storage.input_skies import write_input_skies
from purecl_nb.toolkit.storage.sacc_file import StoredSpectra, read_sacc, write_sacc
from purecl_nb.toolkit.storage.settings import Settings
from purecl_nb.toolkit.storage.weights_file import read_weights, write_weights
from purecl_nb.toolkit.survey.simulated_filter import SimulatedFilter
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.tapers import pure_weights, taper
from purecl_nb.toolkit.survey.theory import Theory
from purecl_nb.toolkit.weights.objective import Objective
from purecl_nb.toolkit.weights.optimize import optimize_weights

__all__ = [
    "Aliasing",
    "BandWeights",
    "Bands",
    "Bound",
    "Convergence",
    "Covariance",
    "DenseKernel",
    "Estimator",
    "Forecast",
    "InverseCovariance",
    "JointCovariance",
    "JointEstimator",
    "JointSpectra",
    "NullTest",
    "Objective",
    "PureclWarning",
    "QMLEstimator",
    "Settings",
    "SimulatedFilter",
    "Spectra",
    "StoredSpectra",
    "Survey",
    "Theory",
    "Weights",
    "cap_bound",
    "cap_covariance",
    "coadd",
    "forecast",
    "measured_covariance",
    "mode_counting",
    "optimal_bound",
    "optimize_weights",
    "pure_weights",
    "read_qu",
    "read_sacc",
    "read_weights",
    "simulate",
    "simulated_covariance",
    "simulation_budget",
    "taper",
    "write_input_skies",
    "write_sacc",
    "write_weights",
]
