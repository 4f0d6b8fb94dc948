"""How a series fared, and the warning that says so."""

import enum
import sys
import warnings
from typing import NamedTuple

import numpy as np

from jkf._model.arrays import concrete


class Code(enum.IntEnum):
    """A number in an array, and a word in print."""

    def __str__(self) -> str:
        return self.name


class Status(Code):
    """The outcome for one series. Where several apply, the highest is reported."""

    OK = 0
    """Nothing was found wrong."""
    ILL_CONDITIONED = 1
    """Rounding may have cost a variance its second digit, or moved a mean by a hundredth of its
    standard deviation."""
    IMPOSSIBLE_DATA = 2
    """A measurement contradicts a value that the model holds to be exact."""
    NOT_FINITE = 3
    """A mean or covariance overflowed, or an input was not finite."""
    NEEDS_NOISE = 4
    """A method that needs R⁻¹ met a measurement without noise."""
    NOT_A_COVARIANCE = 5
    """Q, R or P0, or Q, R and N together, are not positive semi-definite."""
    NOT_STATIONARY = 6
    """`P0` or `m0` is `"stationary"`, but the states have no stationary distribution."""
    UNDETECTABLE = 7
    """From `steady_state`: the gain converges, but the variance of an unseen mode does not."""
    MARGINAL = 8
    """From `steady_state`: the limit leaves a pole on the stability boundary."""
    NO_STEADY_STATE = 9
    """From `steady_state`: not even the gain converges."""
    LOCKED_OUT = 10
    """So many readings in a row were rejected, or all but ignored, that the filter has lost the
    state or a group of its sensors. Any other status is reported before this one."""
    BAD_SIGMA_POINTS = 11
    """The unscented transform's moments cannot be trusted at these sigma points."""
    NOT_PROBABILITIES = 12
    """A switching model's `prior`, or a row of its `transition`, is no distribution."""


class Loss(enum.IntFlag):
    """Where the digits went, under `ILL_CONDITIONED`. Each has its own cure."""

    COVARIANCE = 1
    MEAN = 2
    DIFFUSE = 4
    PASS_BACK = 8
    PARALLEL = 16

    @classmethod
    def of_variances(cls) -> "Loss":
        """The losses that a factor may spare."""
        return cls.COVARIANCE | cls.PASS_BACK | cls.PARALLEL


class Setting(NamedTuple):
    """What a warning needs to name a cure that works."""

    narrow: bool
    """Whether the call ran in float32."""
    form: str
    parallel: bool
    losses: np.ndarray
    """A `Loss` for each series."""
    with_factor: np.ndarray | None
    """Each series' status in a trial of the sequential square-root form, if one was made."""


class FilterWarning(UserWarning):
    """A result should not be trusted. The message says why, and what to do."""


EXPLANATIONS = {
    Status.ILL_CONDITIONED: (
        "rounding left the result with fewer than two correct digits. In float32, use float64. "
        "Else jkf.smooth of that series names the cause"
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
        "parallel=True unless Q makes up for it, nor diagonal=True with many sensors. Use a "
        "sequential filter of form='joseph' or 'sqrt', with R as matrices. Nor can modes be "
        "weighed if only some hold a reading to be exact: give those some noise"
    ),
    Status.NOT_A_COVARIANCE: (
        "Q, R or P0 (or Q, R and N together) is not positive semi-definite. Build it as L @ L.T, "
        "or train it through jkf.trainable"
    ),
    Status.NOT_STATIONARY: (
        "'stationary' needs every eigenvalue of F inside the unit circle. Give m0 and P0, or "
        "mark the states that wander with diffuse="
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
        "the gate rejected every measurement of some sensors, or robust= all but ignored them, for "
        "so long that the filter may have lost the state. Pass gate=jkf.Gate(..., patience=10) to "
        "take it up again. Or, if the state jumped, raise Q until it allows for that; and if "
        "readings are bad, mark them as NaN. One may lie earlier: nothing can screen the first few "
        "under a wide or diffuse prior"
    ),
    Status.BAD_SIGMA_POINTS: (
        "the sigma points give wrong moments. A small alpha amplifies rounding: raise it towards "
        "1. If beta + alpha² kappa / n is negative, a variance can be too: use beta=2 and kappa=0. "
        "A residual wraps points that lie over half a turn from the mean: lower alpha. "
        "method='extended' has none of these faults"
    ),
    Status.NOT_PROBABILITIES: (
        "prior, or a row of transition, has a negative entry or does not add up to 1. Build it "
        "with jax.nn.softmax, or train it through jkf.trainable"
    ),
}


_LOSSES = {
    Loss.COVARIANCE: "rounding left a variance with fewer than two correct digits",
    Loss.MEAN: "the state is so large beside its standard deviation that rounding moves it",
    Loss.DIFFUSE: "the data fix some diffuse states too faintly to tell from rounding",
    Loss.PASS_BACK: "the pass back left a smoothed variance with fewer than two correct digits",
    Loss.PARALLEL: "joining the steps in parallel lost digits",
}


def _cure_of_variances(setting: Setting, series: tuple[int, ...]) -> tuple[str, bool]:
    """The cure, and whether it does without float64."""
    factor = "parallel=False and " * setting.parallel + "form='sqrt'"
    if setting.form != "sqrt" and (setting.with_factor is None or not setting.with_factor[series]):
        return f"use {factor}", True
    if setting.narrow:
        return "use float64" + f" together with {factor}" * (setting.form != "sqrt"), False
    noise = "give each state some noise in Q and each sensor some in R"
    return f"use diffuse=True in place of a huge P0, and {noise}", True


def _explain_losses(setting: Setting, series: tuple[int, ...]) -> str:
    losses, cures = Loss(int(setting.losses[series])), []
    causes = ", and ".join(_LOSSES[loss] for loss in losses)
    if losses & Loss.of_variances():
        cure, is_alternative = _cure_of_variances(setting, series)
        if not is_alternative:
            return f"{causes}. To cure it, {cure}"
        cures.append(cure)
    # Without its variances, the size of a mean cannot be judged.
    elif Loss.MEAN in losses:
        cures.append("subtract an origin or a path that the state stays near, from it and the data")
    if Loss.DIFFUSE in losses:
        cures.append(
            "tell the states further apart: centre regressors such as raw years, drop one of two "
            "that nearly agree, and give a short series fewer harmonics"
        )
    return f"{causes}. To cure it, {'use float64, or ' * setting.narrow}{', and '.join(cures)}"


def _explain(code: Status, series: tuple[int, ...], setting: Setting | None) -> str:
    if code != Status.ILL_CONDITIONED or setting is None or not setting.losses[series]:
        return EXPLANATIONS[code]
    return _explain_losses(setting, series)


def warn(message: str) -> None:
    """Warn at the first caller outside jkf."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)


def all_known_ok(status: object) -> bool:
    codes = concrete(status)
    return codes is not None and not codes.any()


def report(
    status: object, step: object = None, subject: str = "series", setting: Setting | None = None
) -> None:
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
        warn(f"{code.name} in {place}: {_explain(code, first, setting)}.")
