"""Going downhill from a surveyed point: by L-BFGS, or by the user's optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jkf._fit import progress
from jkf._fit.jumps import Jumps
from jkf._fit.line_search import line_search
from jkf._fit.objective import Objective
from jkf._fit.optimizer import Optimizer
from jkf._fit.probing import Shape, precision
from jkf._linalg import flow
from jkf._linalg.products import mv


class Settings(NamedTuple):
    """The static choices of a fit."""

    max_steps: int
    starts: int
    batch_size: int | None
    progress: bool
    jumps: Jumps
    opening: Jumps
    """The jumps that come before the first descent."""


class Task(NamedTuple):
    """The arrays of one fit."""

    objective: Objective
    optimizer: Optimizer | None
    key: Array


class Path(NamedTuple):
    """The best point so far, and the loss after each step."""

    x: Array
    value: Array
    steps: Array
    history: Array

    def then(self, x: Array, value: Array, shown: Array | None = None) -> "Path":
        history = self.history.at[self.steps + 1].set(
            value if shown is None else shown, mode="drop"
        )
        return Path(x, value, self.steps + 1, history)

    def padded(self) -> "Path":
        """With the final value from the last step on."""
        before = jnp.arange(len(self.history), dtype=jnp.int32) < self.steps
        return self._replace(history=jnp.where(before, self.history, self.value))


class _Descent(NamedTuple):
    go_on: Array
    path: Path
    z: PyTree
    """The point, in the optimiser's coordinates."""
    gradient: Array
    state: optax.OptState


def by_lbfgs(objective: Objective, path: Path, shape: Shape, until: Array, show: bool) -> Path:
    """L-BFGS in the coordinates in which the surveyed curvature is one."""
    origin, dense = path.x, shape.whiten.ndim == 2
    slope = mv(shape.whiten.T, shape.gradient) if dense else shape.whiten * shape.gradient
    # Where the loss is nearly straight, a Newton step promises more than there is to gain.
    damping = jnp.minimum(1, jnp.sqrt(2 * (abs(path.value) + objective.count)) / abs(slope))
    optimizer = optax.scale_by_lbfgs(scale_init_precond=not dense)

    def point(z: Array) -> Array:
        z = damping * z
        return origin + (mv(shape.whiten, z) if dense else shape.whiten * z)

    def local(z: Array) -> Array:
        return objective.loss(point(z))

    def step(last: _Descent) -> _Descent:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes types
            uphill, state = optimizer.update(last.gradient, last.state, last.z)
        found = line_search(local, last.z, last.path.value, last.gradient, -uphill, shape.noise)
        z, gain = last.z + found.step, -jnp.sum(last.gradient * found.step)
        path = flow.select(gain > 0, last.path.then(point(z), found.value), last.path)
        progress.tick(show, -path.value)
        go_on = (gain > precision(z).tolerance) & (path.steps < until)
        return _Descent(go_on, path, z, found.gradient, state)

    z = jnp.zeros_like(origin)
    start = _Descent(path.steps < until, path, z, damping * slope, optimizer.init(z))
    return flow.while_loop(lambda last: last.go_on, step, start).path


def by_optimizer(
    task: Task, settings: Settings, path: Path, shape: Shape, movable: Array, go: Array
) -> tuple[Path, Array]:
    """A user's optimiser on the loss per observed value, and the gradient at the best point.

    It sees the parameters' own pytree: their numbers in `fit_params`, and scaled ones in `fit`.
    """
    objective, optimizer, key = task
    assert optimizer is not None
    count, rescaled = objective.count, objective.fields is not None
    origin = path.x if rescaled else jnp.zeros_like(path.x)
    stretch = shape.scales * jnp.sqrt(count) if rescaled else jnp.ones_like(origin)

    def point(z: PyTree) -> Array:
        moved = origin + stretch * ravel_pytree(z)[0].astype(origin.dtype)
        return jnp.where(movable, moved, path.x)

    def step(last: _Descent) -> _Descent:
        def local(z: PyTree) -> Array:
            if settings.batch_size is None:
                return objective.loss(point(z)) / count
            own = jax.random.fold_in(key, last.path.steps)
            return objective.sampled_loss(own, settings.batch_size, point(z)) / count

        value, slope = jax.value_and_grad(local)(last.z)
        change, state = optimizer.update(slope, last.state, last.z, value, local)
        total, gradient = value * count, ravel_pytree(slope)[0] * count / stretch
        if settings.batch_size is None:
            better, least = total < last.path.value, jnp.fmin(total, last.path.value)
        else:  # a minibatch cannot say which point is best
            better, least = jnp.isfinite(total), jnp.nan * total
        x, kept = flow.select(better, (point(last.z), gradient), (last.path.x, last.gradient))
        progress.tick(settings.progress, -total)
        promise = 0.5 * jnp.sum((gradient * shape.scales) ** 2)
        go_on = (
            jnp.isfinite(total)
            & (promise >= precision(x).tolerance / 100)
            & (last.path.steps + 1 < settings.max_steps)
        )
        z = optax.apply_updates(last.z, change)
        return _Descent(go_on, last.path.then(x, least, total), z, kept, state)

    z = objective.unravel(path.x - origin)
    start = _Descent(go, path, z, shape.gradient, optimizer.init(z))
    end = flow.while_loop(lambda last: last.go_on, step, start)
    return end.path, end.gradient
