"""How a series fared, and the warning that says so."""

import enum
import sys
import warnings
from typing import Any

import numpy as np

from jkf._model.arrays import concrete


class Status(enum.IntEnum):
    """The outcome for one series. Where several apply, the highest is reported."""

    OK = 0
    ILL_CONDITIONED = 1
    """Rounding left a variance with fewer than two correct digits."""
    IMPOSSIBLE_DATA = 2
    """A measurement contradicts a value that the model holds to be exact."""
    NOT_FINITE = 3
    """A mean or covariance overflowed, or an input was not finite."""
    NEEDS_NOISE = 4
    """A method that needs R⁻¹ met a measurement without noise."""
    NOT_A_COVARIANCE = 5
    """Q, R or P0, or Q, R and N together, are not positive semi-definite."""
    NOT_STATIONARY = 6
    """`P0="stationary"`, but the states have no stationary distribution."""
    UNDETECTABLE = 7
    """From `steady_state`: the gain converges, but the variance of an unseen mode does not."""
    MARGINAL = 8
    """From `steady_state`: the limit leaves a pole on the stability boundary."""
    NO_STEADY_STATE = 9
    """From `steady_state`: not even the gain converges."""
    LOCKED_OUT = 10
    """The gate rejected so many steps in a row that the filter has lost the state. Any other
    status is reported before this one."""
    BAD_SIGMA_POINTS = 11
    """The unscented transform's moments cannot be trusted at these sigma points."""


class FilterWarning(UserWarning):
    """A result should not be trusted. The message says why, and what to do."""


EXPLANATIONS = {
    Status.ILL_CONDITIONED: (
        "rounding left a variance with fewer than two correct digits. Use form='sqrt' or "
        "float64, and diffuse=True in place of a huge P0"
    ),
    Status.IMPOSSIBLE_DATA: (
        "a measurement contradicts a value that the model holds to be exact, so the likelihood "
        "is zero. Give that sensor some noise in R, or the state some in Q"
    ),
    Status.NOT_FINITE: (
        "a mean or covariance is not finite. Look for NaN or inf in the model and inputs, and "
        "for an unstable state that no sensor sees"
    ),
    Status.NEEDS_NOISE: (
        "R is singular, which form='information' cannot take, nor continuous time, nor "
        "parallel=True unless Q makes up for it. Use a sequential filter of form='joseph' or 'sqrt'"
    ),
    Status.NOT_A_COVARIANCE: (
        "Q, R or P0 (or Q, R and N together) is not positive semi-definite. Build it as L @ L.T"
    ),
    Status.NOT_STATIONARY: (
        "P0='stationary' needs every eigenvalue of F inside the unit circle. Give P0, or mark "
        "the states that wander with diffuse="
    ),
    Status.UNDETECTABLE: (
        "no sensor sees a mode that is not stable, so its variance never settles, although the "
        "gain does. See .growth and jkf.analyze(model), and add a sensor for that mode"
    ),
    Status.MARGINAL: (
        "a pole lies on the stability boundary to within rounding, so the limit is reached ever "
        "more slowly, and its gain does not correct that mode. Give it noise in Q, or use float64"
    ),
    Status.NO_STEADY_STATE: (
        "the gain does not converge, as an unstable mode that no sensor sees grows too fast. "
        "See jkf.analyze(model)"
    ),
    Status.LOCKED_OUT: (
        "the gate rejected every measurement for so long that the filter has lost the state. "
        "Drop the gate, or raise Q until it allows for the jump. If those readings are truly "
        "bad, mark them as NaN"
    ),
}


def warn(message: str) -> None:
    """Warn at the first caller outside jkf."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)


def all_known_ok(status: Any) -> bool:
    codes = concrete(status)
    return codes is not None and not codes.any()


def report(status: Any, step: Any = None, subject: str = "series") -> None:
    """Warn of failed series, once for each cause. Under a trace there is nothing to read."""
    codes = concrete(status)
    if codes is None or not codes.any():
        return
    steps = None if step is None else concrete(step)
    if (codes == Status.NEEDS_NOISE).all():
        raise ValueError(EXPLANATIONS[Status.NEEDS_NOISE] + ".")
    for code in map(Status, np.unique(codes[codes != 0])):
        failed = np.argwhere(codes == code)
        first = tuple(failed[0].tolist())
        place = f"{subject} {first[0] if len(first) == 1 else first}" if first else f"the {subject}"
        if steps is not None:
            place += f" at step {steps[first]}" if steps[first] >= 0 else " before its first step"
        if len(failed) > 1:
            place += f" (and {len(failed) - 1} more of {codes.size})"
        warn(f"{code.name} in {place}: {EXPLANATIONS[code]}.")
