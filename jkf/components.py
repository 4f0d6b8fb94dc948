"""Time series by name. Join parts with `+`, and pass the sum to `jkf.fit`.

>>> from jkf import components as c
>>> fit = jkf.fit(c.ARIMA((0, 0, 0)), [1.0, 2.0, 3.0, 6.0])
>>> print(fit.params["arima.mean"].round(3), fit.params["arima.variance"].round(3))
3.0 3.5
"""

from jkf._components.arima import ARIMA
from jkf._components.component import Component
from jkf._components.factors import Factors
from jkf._components.regression import Regression
from jkf._components.result import ComponentFit
from jkf._components.structural import Cycle, Level, Noise, Seasonal, Trend

__all__ = [
    "ARIMA",
    "Component",
    "ComponentFit",
    "Cycle",
    "Factors",
    "Level",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
]
