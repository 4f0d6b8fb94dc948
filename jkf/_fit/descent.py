"""Going downhill from a surveyed point: by L-BFGS, or by the user's optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jkf._fit.arithmetic import arithmetic_of, run_now
from jkf._fit.line_search import line_search
from jkf._fit.path import Path, watched
from jkf._fit.probing import Shape, precision
from jkf._fit.task import Search
from jkf._linalg import flow
from jkf._loop.job import Job

_LEAST_GAIN_WHEN_BEHIND = 1e-3


class _Descent(NamedTuple):
    go_on: Array
    path: Path
    z: PyTree
    """The point, in the optimiser's coordinates."""
    gradient: Array
    state: optax.OptState


class _Slope(NamedTuple):
    """At the optimiser's own point, which need not be the best."""

    value: Array
    gradient: Array


def _no_memory(z: Array) -> optax.OptState:
    return optax.scale_by_lbfgs().init(z)


def _uphill(
    rescales: bool, gradient: Array, state: optax.OptState, z: Array
) -> tuple[Array, optax.OptState]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes types
        return optax.scale_by_lbfgs(scale_init_precond=rescales).update(gradient, state, z)


def compile_lbfgs(x: Array) -> None:
    run_now(Job(_uphill, False), x, run_now(_no_memory, x), x)


def by_lbfgs(search: Search, path: Path, shape: Shape, until: Array) -> Path:
    """L-BFGS in the coordinates in which the surveyed curvature is one."""
    origin, dense, xp = path.x, shape.whiten.ndim == 2, arithmetic_of(path.x)

    def whitened(gradient: Array) -> Array:
        return xp.mv(shape.whiten.T, gradient) if dense else shape.whiten * gradient

    # Where the loss is nearly straight, a Newton step promises more than there is to gain.
    slope = whitened(shape.gradient)
    damping = xp.minimum(1, xp.sqrt(2 * (abs(path.value) + search.observed)) / abs(slope))

    def point(z: Array) -> Array:
        z = damping * z
        return origin + (xp.mv(shape.whiten, z) if dense else shape.whiten * z)

    def local(z: Array) -> tuple[Array, Array]:
        value, gradient = search.losses.loss_and_gradient(point(z))
        return value, damping * whitened(gradient)

    def step(last: _Descent) -> _Descent:
        uphill, state = xp.call(Job(_uphill, not dense), last.gradient, last.state, last.z)
        downhill = -xp.read(uphill)
        found = line_search(local, last.z, last.path.value, last.gradient, downhill, shape.noise)
        z, gain = last.z + found.step, -xp.sum(last.gradient * found.step)
        path = xp.select(gain > 0, last.path.then(point(z), found.value), last.path)
        path = watched(search, path, gain > 0)
        go_on = (gain > precision(z).tolerance) & (path.steps < until)
        go_on &= path.is_patient(search.settings)
        if search.rival is not None:
            go_on &= (gain > _LEAST_GAIN_WHEN_BEHIND) | (path.value < search.rival)
        return _Descent(go_on, path, z, found.gradient, state)

    z = xp.zeros_like(origin)
    start = _Descent(path.steps < until, path, z, damping * slope, xp.call(_no_memory, z))
    return xp.while_loop(lambda last: last.go_on, step, start).path


def by_optimizer(
    search: Search, path: Path, shape: Shape, movable: Array, go: Array
) -> tuple[Path, Array]:
    """A user's optimiser on the loss per observed value, and the gradient at the best point.

    It sees the parameters' own pytree: their numbers, or scaled steps if they are `rescaled`.
    """
    (objective, optimizer, key), settings, count = search.task, search.settings, search.observed
    assert optimizer is not None
    origin = jnp.where(objective.rescaled, path.x, 0)
    stretch = jnp.where(objective.rescaled, shape.scales * jnp.sqrt(count), 1)
    every = settings.early.every if settings.early else 1

    def point(z: PyTree) -> Array:
        moved = origin + stretch * ravel_pytree(z)[0].astype(origin.dtype)
        return jnp.where(movable, moved, path.x)

    def loss(step: Array, x: Array) -> Array:
        if settings.batch_size is None:
            return objective.loss(x)
        own, series = jax.random.fold_in(key, step), len(objective.series.y)
        rows = jax.random.choice(own, series, (settings.batch_size,), replace=False)
        return objective.sampled_loss(rows, x, shape.value)

    def step(state: tuple[_Descent, _Slope]) -> tuple[_Descent, _Slope]:
        (_, before, z, kept, memory), last = state
        slope = ravel_pytree(z)[1](last.gradient * stretch / count)
        change, memory = optimizer.update(
            slope, memory, z, last.value / count, lambda z: loss(before.steps, point(z)) / count
        )
        z = optax.apply_updates(z, change)
        here = point(z)
        if settings.batch_size is None:
            total, gradient = search.losses.loss_and_gradient(here)
            better, least = total < before.value, jnp.fmin(total, before.value)
        else:  # a minibatch cannot say which point is best
            total, gradient = jax.value_and_grad(loss, 1)(before.steps + 1, here)
            better, least = jnp.isfinite(total), jnp.nan * total
        gradient = jnp.where(movable, gradient, 0)
        x, kept = flow.select(better, (here, gradient), (before.x, kept))
        ahead = watched(search, before.then(x, least, total), better & (before.steps % every == 0))
        promise = 0.5 * jnp.sum((gradient * shape.scales) ** 2)
        go_on = jnp.isfinite(total) & (promise >= precision(x).tolerance / 100)
        go_on &= (ahead.steps < settings.max_steps) & ahead.is_patient(settings)
        return _Descent(go_on, ahead, z, kept, memory), _Slope(total, gradient)

    z = objective.unravel(path.x - origin)
    first = _Slope(shape.value, jnp.where(movable, shape.gradient, 0))
    start = _Descent(go, path, z, shape.gradient, optimizer.init(z)), first
    end = flow.while_loop(lambda state: state[0].go_on, step, start)[0]
    return end.path, end.gradient
