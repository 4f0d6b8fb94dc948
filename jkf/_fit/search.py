"""The compiled search for a minimum, and its verdict.

Each round jumps across scales, measures the curvature, and lets optax descend in coordinates
where that curvature is one. The search has converged when no jump pays and a Newton step
promises next to nothing. A small gradient alone is never taken for convergence.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jkf._fit import progress, survey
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
    loss: Loss, sampled: Any, count: Array, path: Path, scales: Array, go: Array, settings: Settings
) -> Path:
    """A user's optimiser on the loss per observed value. `sampled(x, step)` is a minibatch's."""
    optimizer = optax.with_extra_args_support(settings.optimizer)
    origin = path.x if settings.rescale else jnp.zeros_like(path.x)
    stretch = scales * jnp.sqrt(count) if settings.rescale else 1

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, path, z, state = carry

        def local(z: Array) -> Array:
            x = origin + stretch * z
            return (loss(x) if sampled is None else sampled(x, path.steps)) / count

        value, slope = jax.value_and_grad(local)(z)
        change, state = optimizer.update(slope, state, z, value=value, grad=slope, value_fn=local)
        x, total = origin + stretch * z, value * count
        if sampled is None:
            path = path.then(
                *flow.select(total < path.value, (x, total), (path.x, path.value)), total
            )
        else:
            path = path.then(jnp.where(jnp.isfinite(total), x, path.x), jnp.nan * total, total)
        progress.tick(settings.progress, -total)
        flat = 0.5 * jnp.sum((slope * count * scales / stretch) ** 2) < _tolerance(z) / 100
        go_on = jnp.isfinite(total) & ~flat & (path.steps < settings.max_steps)
        return go_on, path, z + change, state

    z = path.x - origin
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


def minimize(
    loss: Loss, sampled: Callable[..., Array] | None, count: Array, x: Array, settings: Settings
) -> tuple[Path, Array]:
    """Minimise a negative log-likelihood of `count` observed values. Returns a `FitStatus` too."""
    surveyed = len(x) <= SURVEYED_UP_TO

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, path, idle, spacing, escape = state
        x, value = path.x, path.value
        if surveyed:
            x, value = survey.jump(loss, x, value, settings.jumps, escape)
            settled = jnp.all(x == path.x)
            spacing = jnp.where((spacing == 0) | (x != path.x), survey.first_spacing(x), spacing)
            shape = survey.measure(loss, x, spacing)
            value, spacing, escape, scales = shape.value, shape.spacing, shape.escape, shape.scales
            # On a saddle, the way off is tried in the next round.
            promise = jnp.where(jnp.any(escape != 0) & ~idle, jnp.inf, shape.promise)
            slope, move = mv(shape.whiten.T, shape.gradient), lambda z: mv(shape.whiten, z)
        else:
            value, slope = jax.value_and_grad(loss)(x)
            settled, scales = jnp.array(True), jnp.ones_like(x) / jnp.sqrt(count)
            promise, move = (
                jnp.where(idle, 0.5 * jnp.sum((slope * scales) ** 2), jnp.inf),
                jnp.asarray,
            )
        history = jnp.where(jnp.arange(len(path.history)) == path.steps, value, path.history)
        path = Path(x, value, path.steps, history)
        status = _verdict(path, idle, settled, promise, settings)

        go = status == _RUNNING
        if settings.optimizer is None:
            most = jnp.minimum(path.steps + 20 + 3 * len(x), settings.max_steps)
            path = _by_lbfgs(loss, path, slope, move, jnp.where(go, most, 0), settings.progress)
        else:
            path = _by_optimizer(loss, sampled, count, path, scales, go, settings)
        idle = ~(path.value < value - 10 * _tolerance(x) - noise_level(value))
        # A round counts as a step even without one, so that the search must end.
        path = flow.select(go & idle & ~settled, path.then(path.x, path.value), path)
        return (
            status,
            path._replace(steps=jnp.minimum(path.steps, settings.max_steps)),
            idle,
            spacing,
            escape,
        )

    unknown, zeros = jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x)
    path = Path(x, unknown, jnp.int32(0), jnp.full(settings.max_steps + 1, unknown))
    start = (jnp.int32(_RUNNING), path, jnp.array(False), zeros, zeros)
    status, path, *_ = flow.while_loop(lambda state: state[0] == _RUNNING, one_round, start)
    return path.padded(), status
