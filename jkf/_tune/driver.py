"""The way from checked data to a tuned model."""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit.carrying import Running
from jkf._fit.evaluation import Route
from jkf._fit.objective import Series
from jkf._fit.optimizer import Constraints, Optimizer
from jkf._fit.restarts import traced_search
from jkf._fit.structures import FreeFields
from jkf._fit.task import Settings, Task
from jkf._fit.trainable import Build
from jkf._inference.arguments import Arguments
from jkf._inference.series import in_one_dtype
from jkf._linalg.products import eps
from jkf._loop.batching import over_batch
from jkf._loop.solvers import batched_in_turn
from jkf._model.stacking import Shared
from jkf._model.switching import DiscreteModel
from jkf._tune.criteria import Criterion
from jkf._tune.logs import Log
from jkf._tune.reading import Data
from jkf._tune.result import TuneResult, result_of
from jkf._tune.tuning import NOISES, Tuning, holds_no_entry


class Setup(NamedTuple):
    """The static choices of a tuning."""

    settings: Settings
    fields: FreeFields
    kept: int | None
    """How many series or steps are for training, if validation takes the rest."""
    scale_is_open: bool


class Inputs(NamedTuple):
    training: Data
    validation: Data | None
    criterion: Criterion
    optimizer: Optimizer | None
    key: Array


def in_one_type(inputs: Inputs) -> Inputs:
    """That of the model and its readings."""
    dtype = inputs.training.arguments.dtype

    def converted(own: Data) -> Data:
        model, _, y, u = in_one_dtype(own.arguments.model, None, own.arguments.y, own.arguments.u)
        model, y, u, target, weights = jax.tree.map(real, (model, y, u, own.target, own.weights))
        return Data(own.arguments._replace(model=model, y=y, u=u), target, weights, own.ended)

    def real(leaf: Array) -> Array:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return lax.convert_element_type(leaf, dtype) if is_real else leaf

    criterion = inputs.criterion
    screen, usual = jax.tree.map(real, (criterion.screen, criterion.usual))
    return inputs._replace(
        training=converted(inputs.training),
        validation=inputs.validation and converted(inputs.validation),
        criterion=dataclasses.replace(criterion, screen=screen, usual=usual),
    )


def log_of(data: Data) -> Log:
    series = Series.pooled(data.arguments)
    target, weights = jax.tree.map(
        lambda own: jnp.broadcast_to(own, series.y.shape[:-2] + own.shape[-2:]),
        (data.target, data.weights),
    )
    return Log(series, target, weights, ended=data.ended)


def _floor(criterion: Criterion, model: DiscreteModel, log: Log) -> Array:
    like = log.series.y
    if log.weights is None or log.target is None:
        size = eps(like) ** 0.8 * jnp.abs(criterion.score(model, log).loss)
    else:
        size = (30 * eps(like)) ** 2 * jnp.sum(log.weights * log.target**2) / jnp.sum(log.weights)
    least = jnp.finfo(like.dtype).tiny ** 0.75
    return jnp.where((size > least) & (size < jnp.inf), size, least)


def _task(setup: Setup, inputs: Inputs) -> Task:
    model, criterion = inputs.training.arguments.model, inputs.criterion
    training, validation = log_of(inputs.training), inputs.validation and log_of(inputs.validation)
    if setup.kept is not None:
        training, validation = training.split(setup.kept)
    build = Build(model, setup.fields)
    tuning = Tuning(
        params=lax.stop_gradient(build._start()),
        given=build,
        series=training.series,
        penalty=None,
        fields=None,
        form=criterion.form,
        criterion=criterion,
        training=training,
        validation=validation,
        floor=_floor(*lax.stop_gradient((criterion, model, training))),
    )
    if setup.scale_is_open:
        x, is_open = tuning.start, holds_no_entry(model, setup.fields)
        if inputs.optimizer is not None:  # one that freezes some of the noise has set its scale
            movable = Constraints(inputs.optimizer, tuning.params).movable(
                x, setup.settings.max_steps
            )
            is_open &= jnp.all(movable | ~tuning.flags({k: k in NOISES for k in tuning.params}))
        tuning = dataclasses.replace(tuning, pull=is_open.astype(x.dtype))
    return Task(tuning, inputs.optimizer, inputs.key)


@partial(jax.jit, static_argnums=0)
def _begin(setup: Setup, inputs: Inputs) -> tuple[Task, Array, Array]:
    task = _task(setup, in_one_type(inputs))
    return task, task.objective.start, task.objective.count


_result = jax.jit(result_of)


def now(setup: Setup, inputs: Inputs, progress: bool) -> TuneResult:
    """One tuning, outside any transformation."""
    task, *numbers = _begin(setup, inputs)
    tuning, (x, count) = task.objective, (cast(Array, np.asarray(own)[()]) for own in numbers)
    assert isinstance(tuning, Tuning)
    route = Route(is_small=False, first_try=None, through_the_loop=True)
    running = Running(setup.settings, task, x, count, inputs.training.arguments.model, route)

    def described(value: float) -> str:
        return f"loss {tuning.in_own_units(jnp.asarray(-value, x.dtype)):.6g}"

    found = running.search(progress, partial(_result, task), described).found
    return _result(task, found)


@partial(jax.jit, static_argnums=(0, 1))
def traced(setup: Setup, independent: bool, inputs: Inputs) -> TuneResult:
    """As one program. If they are `independent`, each series or model gets a tuning of its own."""

    def one(inputs: Inputs) -> TuneResult:
        task = _task(setup, inputs)
        search = partial(traced_search, None, setup.settings)
        return result_of(task, batched_in_turn(search, lax.stop_gradient(task), kernel=False))

    def alone(model: DiscreteModel, arrays: PyTree, rest: Shared) -> TuneResult:
        training, validation = (
            own and Data(Arguments(model, own[0], own[1], observed=own[2]), *own[3:])
            for own in arrays
        )
        return one(Inputs(training, validation, *rest.tree))

    inputs = in_one_type(inputs)
    if not independent:
        return one(inputs)
    arrays = [
        own and (own.arguments.y, own.arguments.u, own.arguments.observed, own.target, own.weights)
        for own in (inputs.training, inputs.validation)
    ]
    model = inputs.training.arguments.model
    return over_batch(
        alone, model=(model, None), arrays=(arrays, 2), rest=(Shared(inputs[2:]), None)
    )
