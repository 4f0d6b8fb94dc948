"""The compiled search for a minimum, and its verdict.

Each round jumps across scales, measures the curvature, and lets optax descend in coordinates
where that curvature is one. The search has converged when no jump pays and a Newton step
promises next to nothing. A small gradient alone is never taken for convergence.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jkf._fit import progress, survey
from jkf._fit.objective import Objective
from jkf._fit.survey import Loss, noise_level
from jkf._linalg import flow
from jkf._linalg.products import eps, mv

SURVEYED_UP_TO = 200
"""With more numbers than this, a survey costs more than it saves."""


class FitStatus(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    """It was still improving when it had used `max_steps`."""
    STALLED = 2
    """No step improves the likelihood, although its slope is not zero."""
    UNBOUNDED = 3
    """The likelihood grows without bound as a variance goes to zero."""
    BAD_START = 4
    """The likelihood is not finite at the start, nor anywhere that was tried."""


_RUNNING = -1


class Settings(NamedTuple):
    """The static choices of a search."""

    optimizer: Any
    max_steps: int
    jumps: tuple[tuple[float, float], ...]
    rescale: bool
    """Whether a user's optimiser works in scaled coordinates, not on the numbers themselves."""
    progress: bool


class Path(NamedTuple):
    """The best point so far, and the loss after each step."""

    x: Array
    value: Array
    steps: Array
    history: Array

    def then(self, x: Array, value: Array, shown: Any = None) -> "Path":
        history = self.history.at[self.steps + 1].set(
            value if shown is None else shown, mode="drop"
        )
        return Path(x, value, self.steps + 1, history)

    def padded(self) -> "Path":
        """With the final value from the last step on."""
        before = jnp.arange(len(self.history), dtype=jnp.int32) < self.steps
        return self._replace(history=jnp.where(before, self.history, self.value))


def _tolerance(x: Array) -> float:
    return 1e-9 if eps(x) < 1e-10 else 1e-6


def _by_lbfgs(loss: Loss, path: Path, slope: Array, move: Any, most: Any, show: bool) -> Path:
    """L-BFGS from z = 0, where the point is `path.x + move(z)` and the gradient is `slope`."""
    origin = path.x
    optimizer = optax.lbfgs(
        scale_init_precond=len(origin) > SURVEYED_UP_TO,
        linesearch=optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )

    def local(z: Array) -> Array:
        return loss(origin + move(z.astype(origin.dtype)))  # the line search widens float32

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, path, z, slope, state = carry
        change, state = optimizer.update(
            slope, state, z, value=path.value, grad=slope, value_fn=local
        )
        value = optax.tree.get(state, "value").astype(z.dtype)
        next_slope = optax.tree.get(state, "grad")
        sound = (value <= path.value + noise_level(value)) & jnp.all(jnp.isfinite(next_slope))
        gained = -jnp.sum(slope * change)
        path = flow.select(sound, path.then(origin + move(z + change), value), path)
        progress.tick(show, -path.value)
        go_on = sound & (gained > _tolerance(z)) & (path.steps < most)
        return go_on, path, z + change, next_slope, state

    z = jnp.zeros_like(origin)
    start = (path.steps < most, path, z, slope, optimizer.init(z))
    return flow.while_loop(lambda carry: carry[0], step, start)[1]


def _by_optimizer(
    objective: Objective, sampled: Any, path: Path, scales: Array, go: Array, settings: Settings
) -> Path:
    """A user's optimiser on the loss per observed value. It sees the parameters' own pytree."""
    optimizer, count = optax.with_extra_args_support(settings.optimizer), objective.count
    origin = path.x if settings.rescale else jnp.zeros_like(path.x)
    stretch = scales * jnp.sqrt(count) if settings.rescale else 1

    def point(z: Any) -> Array:
        return origin + stretch * ravel_pytree(z)[0].astype(origin.dtype)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, path, z, state = carry

        def local(z: Any) -> Array:
            loss = objective.loss(point(z)) if sampled is None else sampled(point(z), path.steps)
            return loss / count

        value, slope = jax.value_and_grad(local)(z)
        change, state = optimizer.update(slope, state, z, value=value, grad=slope, value_fn=local)
        x, total = point(z), value * count
        if sampled is None:
            best = flow.select(total < path.value, (x, total), (path.x, path.value))
        else:  # a minibatch cannot say which point is best
            best = (jnp.where(jnp.isfinite(total), x, path.x), jnp.nan * total)
        progress.tick(settings.progress, -total)
        promise = 0.5 * jnp.sum((ravel_pytree(slope)[0] * count * scales / stretch) ** 2)
        go_on = (
            jnp.isfinite(total)
            & (promise >= _tolerance(x) / 100)
            & (path.steps + 1 < settings.max_steps)
        )
        return go_on, path.then(*best, total), optax.apply_updates(z, change), state

    z = objective.unravel(path.x - origin)
    return flow.while_loop(lambda carry: carry[0], step, (go, path, z, optimizer.init(z)))[1]


def _verdict(path: Path, idle: Array, settled: Array, promise: Array, settings: Settings) -> Array:
    """`idle` says that the last descent gained nothing, and `settled` that no jump did."""
    spent = path.steps >= settings.max_steps
    enough = 1e-4 if settings.optimizer is None else 1e-2
    near = promise < enough + noise_level(path.value)
    there = settled & ((promise < _tolerance(path.x)) | (near & (idle | spent)))
    return jnp.select(
        [~jnp.isfinite(path.value), there, spent, settled & idle],
        [FitStatus.BAD_START, FitStatus.CONVERGED, FitStatus.MAX_STEPS, FitStatus.STALLED],
        _RUNNING,
    ).astype(jnp.int32)


class Round(NamedTuple):
    """What one round hands to the next."""

    status: Array
    path: Path
    idle: Array
    """Whether its descent gained nothing."""
    spacing: Array
    escape: Array


class Outlook(NamedTuple):
    """What a round knows before it descends, in coordinates z in which x moves by `move(z)`."""

    x: Array
    value: Array
    slope: Array
    move: Callable[[Array], Array]
    scales: Array
    promise: Array
    spacing: Array
    escape: Array


def _by_survey(loss: Loss, last: Round, settings: Settings) -> Outlook:
    x, _ = survey.jump(loss, last.path.x, last.path.value, settings.jumps, last.escape)
    stale = (last.spacing == 0) | (x != last.path.x)
    shape = survey.measure(loss, x, jnp.where(stale, survey.first_spacing(x), last.spacing))
    # On a saddle, the way off has yet to be tried.
    promise = jnp.where(jnp.any(shape.escape != 0) & ~last.idle, jnp.inf, shape.promise)
    slope, move = mv(shape.whiten.T, shape.gradient), partial(mv, shape.whiten)
    return Outlook(x, shape.value, slope, move, shape.scales, promise, shape.spacing, shape.escape)


def _by_gradient_alone(loss: Loss, last: Round, count: Array) -> Outlook:
    x = last.path.x
    (value, slope), scales = jax.value_and_grad(loss)(x), jnp.ones_like(x) / jnp.sqrt(count)
    promise = jnp.where(last.idle, 0.5 * jnp.sum((slope * scales) ** 2), jnp.inf)
    return Outlook(x, value, slope, jnp.asarray, scales, promise, last.spacing, last.escape)


def minimize(
    objective: Objective, sampled: Any, x: Array, settings: Settings
) -> tuple[Path, Array]:
    """The path from `x` to a minimum, and a `FitStatus`. `sampled(x, step)` is a minibatch loss."""
    loss, most = objective.loss, settings.max_steps

    def one_round(last: Round) -> Round:
        if len(x) <= SURVEYED_UP_TO:
            here = _by_survey(loss, last, settings)
        else:
            here = _by_gradient_alone(loss, last, objective.count)
        settled, steps = jnp.all(here.x == last.path.x), last.path.steps
        path = Path(here.x, here.value, steps, last.path.history.at[steps].set(here.value))
        status = _verdict(path, last.idle, settled, here.promise, settings)

        go = status == _RUNNING
        if settings.optimizer is None:
            until = jnp.where(go, jnp.minimum(steps + 20 + 3 * len(x), most), 0)
            path = _by_lbfgs(loss, path, here.slope, here.move, until, settings.progress)
        else:
            path = _by_optimizer(objective, sampled, path, here.scales, go, settings)
        idle = ~(path.value < here.value - 10 * _tolerance(x) - noise_level(here.value))
        # A round counts as a step even without one, so that the search must end.
        path = flow.select(go & idle & ~settled, path.then(path.x, path.value), path)
        path = path._replace(steps=jnp.minimum(path.steps, most))
        return Round(status, path, idle, here.spacing, here.escape)

    unknown, zeros = jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x)
    path = Path(x, unknown, jnp.int32(0), jnp.full(most + 1, unknown))
    start = Round(jnp.int32(_RUNNING), path, jnp.array(False), zeros, zeros)
    end = flow.while_loop(lambda last: last.status == _RUNNING, one_round, start)
    return end.path.padded(), end.status
