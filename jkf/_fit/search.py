"""One search for a minimum, and its verdict.

Each round jumps across scales, surveys the curvature, and descends. The search has converged when
no jump pays and a Newton step promises next to nothing. A small gradient alone is never taken
for convergence.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.descent import by_lbfgs, by_optimizer
from jkf._fit.jumps import jump
from jkf._fit.optimizer import Constraints
from jkf._fit.path import Path, watched
from jkf._fit.probing import Shape, first_spacing, precision
from jkf._fit.status import FitStatus, first_that_holds
from jkf._fit.survey import survey
from jkf._fit.task import Search, Settings, Task

_RUNNING = -1


class Outcome(NamedTuple):
    """Where a round leaves the search."""

    status: Array
    path: Path
    shape: Shape
    """From the last survey."""
    idle: Array
    """Whether the last descent gained nothing."""
    at_bound: Array
    """The numbers that the user's optimiser holds against their slope."""

    @staticmethod
    def before(x: Array, settings: Settings) -> "Outcome":
        xp = arithmetic_of(x)
        unknown, zeros, no = xp.full((), np.nan, x.dtype)[()], xp.zeros_like(x), xp.bool_(False)
        whiten = xp.diag(zeros) if len(x) <= settings.dense_up_to else zeros
        zero = xp.zeros_like(unknown)[()]
        shape = Shape(unknown, zeros, zeros, zeros, whiten, unknown, zeros, no, zero, zeros)
        return Outcome(xp.int32(_RUNNING), Path.before(x, settings), shape, no, zeros > 0)


def enough(task: Task, x: Array) -> float:
    """The promised gain below which a search that can do no more has converged."""
    return precision(x).enough if task.optimizer is None else 1e-2


def _verdict(search: Search, last: Outcome, x: Array, shape: Shape, spent: Array) -> Array:
    xp = arithmetic_of(x)
    settled = xp.all(x == last.path.x) & ~xp.isnan(last.shape.value)
    # On a saddle, the way off has yet to be tried.
    settled &= ~shape.saddle | (last.idle & last.shape.saddle)
    promise = shape.promise
    near = (promise < enough(search.task, x)) & (last.idle | spent)
    near |= last.idle & (search.settings.is_rough and search.task.optimizer is None)
    stuck = last.idle & ~(promise < last.shape.promise / 2)
    return first_that_holds(
        (~xp.isfinite(shape.value), FitStatus.BAD_START),
        (settled & (near | (promise < precision(x).tolerance)), FitStatus.CONVERGED),
        (spent, FitStatus.MAX_STEPS),
        (settled & stuck, FitStatus.STALLED),
        otherwise=_RUNNING,
    )


def minimize(search: Search, start: Array, movable: Array, opens: Array | bool = True) -> Outcome:
    """Search from `start`, in the `movable` numbers. Unless it `opens` with jumps, it descends."""
    task, settings, losses, xp = search.task, search.settings, search.losses, arithmetic_of(start)
    objective, optimizer, most = task.objective, task.optimizer, settings.max_steps
    # An optimiser that sees scaled steps can freeze a number, but not bound it.
    bounds = optimizer and not objective.rescaled.any() and Constraints(optimizer, objective.params)

    def allowed(x: Array) -> Array:
        return xp.where(movable, bounds.project(x) if bounds else x, start)

    def one_round(last: Outcome) -> Outcome:
        x, value, steps, history, watch = last.path
        x = jump(
            losses.loss, x, value, last.shape, settings.jumps, settings.opening, opens, allowed
        )
        stale = (last.shape.spacing == 0) | (x != last.path.x)
        spacing = xp.where(stale, first_spacing(x), last.shape.spacing)
        at_bound = last.at_bound & ~stale
        shape = survey(
            losses.loss_and_gradient, x, spacing, movable & ~at_bound, settings.dense_up_to
        )
        status = _verdict(search, last, x, shape, steps >= most)

        path = Path(x, shape.value, steps, xp.with_row(history, steps, shape.value), watch)
        path = watched(search, path)
        go = status == _RUNNING
        if optimizer is None:
            until = xp.where(go, xp.minimum(steps + 20 + 3 * min(len(x), 60), most), 0)
            path = by_lbfgs(search, path, shape, until)
            if search.rival is not None:
                is_behind = path.value > search.rival - enough(task, x)
                gives_up = go & is_behind & (path.steps < until)
                status = xp.where(gives_up, FitStatus.STALLED.value, status)
        else:
            shape = shape._replace(scales=xp.where(at_bound, last.shape.scales, shape.scales))
            path, gradient = by_optimizer(search, path, shape, movable, go)
            if bounds:
                blocked = bounds.at_bound(path.x, gradient, shape.scales)
                at_bound = xp.where(go, blocked, at_bound)
        idle = ~(path.value < shape.value - 10 * precision(x).tolerance - shape.noise)
        # A round counts as a step even without one, so that the search must end.
        path = xp.select(go & (path.steps == steps), path.then(path.x, path.value), path)
        if settings.early is not None:
            status = xp.where(
                go & ~xp.bool_(path.is_patient(settings)), FitStatus.STOPPED_EARLY.value, status
            )
        return Outcome(status, path, shape, idle, at_bound)

    before = Outcome.before(allowed(start), settings)
    end = xp.while_loop(lambda last: last.status == _RUNNING, one_round, before)
    return end._replace(path=end.path.padded())
