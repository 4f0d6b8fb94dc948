"""The way from a task to its result: as one program, for a batch of fits or under a trace."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jkf._fit.batches import Request, for_each_fit
from jkf._fit.objective import Series
from jkf._fit.restarts import Found, traced_search
from jkf._fit.result import FitResult
from jkf._fit.status import Method
from jkf._fit.task import Settings, Task
from jkf._inference.arguments import Arguments
from jkf._inference.running import structure_of
from jkf._inference.series import in_one_type
from jkf._loop.job import Job
from jkf._loop.plan import FEWEST_FITS, fits_in_a_tile
from jkf._loop.solvers import batched_in_turn
from jkf._model.switching import DiscreteModel
from jkf._types import ABSENT


def result_of(task: Task, found: Found) -> FitResult:
    objective, (outcome, movable) = task.objective, found
    guess = objective.model(objective.start)
    method: Method = "L-BFGS" if task.optimizer is None else "optimizer"
    if (at_edge := objective.at_edge(outcome.path.x)) is not None:
        outcome = outcome._replace(at_bound=outcome.at_bound | at_edge)
    if objective.movable is not None:
        held = jnp.where(movable, outcome.path.x, objective.start)
        objective = objective.holding(movable & ~outcome.at_bound, held)
    return FitResult._of(objective, outcome, guess, method)


def with_data(task: Task, model: DiscreteModel | None, series: Series) -> Task:
    """`model` is the first guess, unless the task has its own parameters."""
    objective = task.objective.with_series(series)
    if objective.fields is not None and model is not None:
        start = lax.stop_gradient(objective.fields.start(model))
        objective = dataclasses.replace(objective, params=start, given=model)
    if task.optimizer is not None:
        # The standard errors hold some numbers, and so can call the same compiled likelihood.
        objective = dataclasses.replace(objective, movable=jnp.ones(len(objective.start), bool))
    return task._replace(objective=objective)


def in_type_of(task: Task, arguments: Arguments) -> Arguments:
    """A task with parameters of its own has no model, and its data follow those."""
    if task.objective.fields is not None:
        return in_one_type(arguments)
    return in_one_type(arguments._replace(model=task.objective.params))._replace(model=ABSENT)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    settings: Settings, independent: bool, many: bool, task: Task, arguments: Arguments
) -> FitResult:
    """`many` says that these fits may be one piece of a large batch."""

    def one(model: DiscreteModel | None, series: Series, task: Task) -> FitResult:
        task = with_data(task, model, series)
        start = task.objective.start
        structure = structure_of(Arguments(task.objective.model(start), series.y))
        # Series that pass over different starts would wait long for each other.
        is_even = series.y.ndim == 2 and not settings.screens
        tile = partial(fits_in_a_tile, structure, len(start), many) if is_even else None
        search = partial(traced_search, None, settings)
        found = batched_in_turn(search, lax.stop_gradient(task), kernel=False, tile=tile)
        return result_of(task, found)

    return for_each_fit(one, in_type_of(task, arguments), task, independent)


def in_one_go(settings: Settings, task: Task, request: Request) -> FitResult:
    many = bool(request.fits) and request.fits[0] >= FEWEST_FITS
    return request.run(Job(_compiled, settings, request.independent, many), task)
