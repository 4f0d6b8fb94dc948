"""Kalman filtering in JAX."""

from jkf._fit.fitting import fit, fit_params
from jkf._fit.result import FitResult
from jkf._fit.search import FitStatus
from jkf._fit.structures import covariance, positive
from jkf._inference.filtering import FilterResult, filter
from jkf._inference.forecasting import Forecast, forecast
from jkf._inference.likelihood import log_likelihood
from jkf._inference.online import UpdateResult, init, predict, update
from jkf._inference.schedule import Schedule, gain_schedule
from jkf._inference.simulation import simulate
from jkf._inference.smoothing import SmoothResult, smooth
from jkf._inference.state import State
from jkf._model.base import stack
from jkf._model.linear import Model
from jkf._model.shapes import per_step
from jkf._model.status import FilterWarning, Status

__all__ = [
    "FilterResult",
    "FilterWarning",
    "FitResult",
    "FitStatus",
    "Forecast",
    "Model",
    "Schedule",
    "SmoothResult",
    "State",
    "Status",
    "UpdateResult",
    "covariance",
    "filter",
    "fit",
    "fit_params",
    "forecast",
    "gain_schedule",
    "init",
    "log_likelihood",
    "per_step",
    "positive",
    "predict",
    "simulate",
    "smooth",
    "stack",
    "update",
]
