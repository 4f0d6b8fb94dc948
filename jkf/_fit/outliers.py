"""A fit under a gate: fit, leave out what the fitted model rejects, and fit again.

No search can maximise a gated likelihood, which is highest if the gate rejects everything. The
first fit takes all the data, so the outliers widen the gate at first, and it closes from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.batches import Request
from jkf._fit.result import FitResult
from jkf._inference.arguments import Arguments
from jkf._inference.filtering import FilterResult, run_filter
from jkf._model.placing import is_eager
from jkf._model.status import Status, report, warn
from jkf._steps.screen import Screen

_MOST_ROUNDS = 10


class _Round(NamedTuple):
    number: Array
    used: Array
    """Which readings the last fit took, and which the next will."""
    kept: Array


def _filtered(fit: FitResult, given: Arguments) -> FilterResult:
    arguments = given._replace(model=lax.stop_gradient(fit.model))
    return run_filter(arguments, fit._objective.form, ("innovation", "rejected_sensors"))


def _longest_streak(out: FilterResult) -> int:
    """Of one sensor's rejections, across its gaps."""
    rejected = np.asarray(out.rejected_sensors)
    count, taken = np.cumsum(rejected, axis=-2), (np.abs(out.innovation) > 0) & ~rejected
    return int(np.max(count - np.maximum.accumulate(np.where(taken, count, 0), axis=-2)))


def _without_rejected(
    solve: Callable[[Request], FitResult], request: Request, screen: Screen, is_now: bool
) -> FitResult:
    given, xp = request.arguments._replace(gaps=None), np if is_now else jnp
    y = xp.broadcast_to(given.y, given.batch_shape + given.y.shape[-2:])
    observed = ~xp.isnan(y) if given.observed is None else xp.broadcast_to(given.observed, y.shape)
    y, fits = xp.where(observed, y, 0), []

    def fit_to(kept: Array) -> FitResult:
        return solve(request._replace(arguments=given._replace(y=y, observed=kept)))

    def again(last: _Round) -> _Round:
        fits.append(fit_to(last.kept))
        rejected = xp.asarray(_filtered(fits[-1], given.under(screen)).rejected_sensors)
        return _Round(last.number + 1, last.kept, observed & ~rejected)

    def has_changed(last: _Round) -> Array:
        return (last.number < _MOST_ROUNDS) & xp.any(last.used != last.kept)

    start = _Round(xp.int32(0), ~observed, observed)
    last = arithmetic_of(observed).while_loop(has_changed, again, start)
    return fits[-1] if is_now else fit_to(last.used)


def screened_fit(
    solve: Callable[[Request], FitResult], request: Request, screen: Screen | None, is_now: bool
) -> FitResult:
    """`solve` fits to a request. `is_now` says that nothing in it is traced."""
    if screen is None:
        return solve(request)
    given = request.arguments.under(screen)
    is_now &= is_eager(given)
    if screen.limits is None:
        fit = solve(request)
    else:
        fit = _without_rejected(solve, request, screen, is_now)
    if is_now:
        out = _filtered(fit, given)
        locked = np.asarray(out.status) == Status.LOCKED_OUT
        report(locked * Status.LOCKED_OUT.value, out.failed_step)
        if screen.patience is not None and _longest_streak(out) >= screen.patience:
            warn(
                "The gate's patience ran out, and the fit takes such a jump for noise. Cut the "
                "series there, or mark the bad readings as NaN."
            )
    return fit
