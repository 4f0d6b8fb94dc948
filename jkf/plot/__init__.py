"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, which is the `plot` extra.
"""

from jkf.plot._components import components, forecast, parameters
from jkf.plot._series import estimates, gains, history, poles, track
from jkf.plot._studies import comparison, consistency, errors

__all__ = [
    "comparison",
    "components",
    "consistency",
    "errors",
    "estimates",
    "forecast",
    "gains",
    "history",
    "parameters",
    "poles",
    "track",
]
