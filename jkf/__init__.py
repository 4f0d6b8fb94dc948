"""Kalman filtering in JAX."""

from jkf import components, gaussian, models, plot
from jkf._fit.em import fit_em
from jkf._fit.fitting import fit, fit_params
from jkf._fit.result import FitResult
from jkf._fit.status import FitStatus
from jkf._fit.structures import covariance, positive
from jkf._fit.trainable import trainable
from jkf._inference.explaining import Explanation, explain
from jkf._inference.filtering import FilterResult, filter
from jkf._inference.forecasting import Forecast, forecast
from jkf._inference.gating import Gate
from jkf._inference.likelihood import log_likelihood
from jkf._inference.online import UpdateResult, init, predict, update, warm_up
from jkf._inference.posterior import sample_posterior
from jkf._inference.schedule import Schedule, gain_schedule
from jkf._inference.simulation import simulate
from jkf._inference.smoothing import SmoothResult, smooth
from jkf._inference.state import State
from jkf._model.continuous import ContinuousModel
from jkf._model.foreign import from_system
from jkf._model.integrating import integrate
from jkf._model.linear import Model
from jkf._model.nonlinear import NonlinearModel
from jkf._model.shapes import per_step
from jkf._model.stacking import stack
from jkf._model.status import FilterWarning, Status
from jkf._model.storage import load, save
from jkf._model.switching import SwitchingModel
from jkf._study.comparison import Comparison
from jkf._study.design import Candidate, Run
from jkf._study.diagnostics import Diagnosis, diagnose
from jkf._study.monte_carlo import monte_carlo
from jkf._study.study import Study
from jkf._systems.analysis import Analysis, analyze
from jkf._systems.bucy import BucyResult, kalman_bucy
from jkf._systems.covariances import covariance_at, stationary_covariance
from jkf._systems.steady import SteadyState, steady_state
from jkf._tune.result import TuneResult
from jkf._tune.tune import tune

__all__ = [
    "Analysis",
    "BucyResult",
    "Candidate",
    "Comparison",
    "ContinuousModel",
    "Diagnosis",
    "Explanation",
    "FilterResult",
    "FilterWarning",
    "FitResult",
    "FitStatus",
    "Forecast",
    "Gate",
    "Model",
    "NonlinearModel",
    "Run",
    "Schedule",
    "SmoothResult",
    "State",
    "Status",
    "SteadyState",
    "Study",
    "SwitchingModel",
    "TuneResult",
    "UpdateResult",
    "analyze",
    "components",
    "covariance",
    "covariance_at",
    "diagnose",
    "explain",
    "filter",
    "fit",
    "fit_em",
    "fit_params",
    "forecast",
    "from_system",
    "gain_schedule",
    "gaussian",
    "init",
    "integrate",
    "kalman_bucy",
    "load",
    "log_likelihood",
    "models",
    "monte_carlo",
    "per_step",
    "plot",
    "positive",
    "predict",
    "sample_posterior",
    "save",
    "simulate",
    "smooth",
    "stack",
    "stationary_covariance",
    "steady_state",
    "trainable",
    "tune",
    "update",
    "warm_up",
]
