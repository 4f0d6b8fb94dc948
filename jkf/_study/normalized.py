"""NEES and NIS over the directions that the float type resolves.

Where a variance has faded to its own rounding error, or to that of the mean, the ratio of error
to variance says nothing of the model. What is left without such a direction is still exactly
chi-squared, with one degree of freedom less.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.filtering import PER_STEP
from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import diagonal, dot, eps, identity, mm, mv, zero_outside
from jkf._model.exporting import exportable
from jkf._passes.problem import Problem
from jkf._steps.records import Step
from jkf._types import Index

_VARIANCE_MARGIN = 4096
"""A variance this many times its rounding error is good to a thousandth."""
_MEAN_MARGIN = 8
"""So is one whose root is this many times the rounding error of the mean."""


class Known(NamedTuple):
    """What a test knows at each step beside the filter."""

    x: Array | None
    """The true state, in a study."""
    exact: Array
    """1 if the sensors can reveal something exactly, and else 0."""
    driven: Array
    """If so, the process noise that reaches each state, which they may cancel; or else zeros."""


@exportable
class Square(NamedTuple):
    """A normalised square, and the degrees of freedom that it has if the filter is right."""

    total: Array
    freedom: Array


class Leftover(NamedTuple):
    """For each direction, what is needed to tell a wrong claim to be exact from rounding."""

    excess: Array
    """By how much a direction that was left out is beyond 8 standard deviations."""
    size: Array
    """The size of the terms that made it."""


def influence(problem: Problem) -> Array:
    """(n, n): the most that a unit of one state becomes in another, within n steps."""
    eye, f = (
        identity(len(problem.start.mean), problem.start.mean),
        (problem.constant | problem.varying).F,
    )
    if f is None:
        return eye
    each = f.reshape(-1, *eye.shape)

    def further(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power = mm(each[0], carry[0])
        return power, jnp.maximum(carry[1], jnp.abs(power))

    return flow.sweep(len(eye) - 1, further, (eye, jnp.maximum(eye, jnp.abs(each).max(0))))[1]


def with_known(problem: Problem, x: Array | None = None) -> Problem:
    """The problem with a `Known` as its `truth`."""
    fields, steps = problem.constant | problem.varying, problem.steps
    exact, least = jnp.array(fields.N is not None), []
    for own in fields.modes or [fields]:
        if (r := own.with_R().R) is None:  # a function may make any sensor exact
            exact |= True
        else:
            exact |= jnp.any(jax.vmap(ldl)(r.reshape(-1, *r.shape[-2:])).pivots == 0)
        if own.Q is not None:
            least.append(jax.vmap(diagonal)(own.Q.reshape(-1, *own.Q.shape[-2:])))
    variances = jnp.min(jnp.concatenate(least), axis=0) if least else 0 * problem.start.mean
    driven = mv(influence(problem) ** 2, variances)
    driven = jax.lax.stop_gradient(jnp.where(exact, driven, 0))
    known = Known(
        x, jnp.full(steps, exact, jnp.int32), jnp.broadcast_to(driven, (steps, len(driven)))
    )
    return problem._replace(varying=problem.varying._replace(truth=known))


def _floors(terms: Array) -> Array:
    """The least variances to be trusted, as sums of such terms and short of underflow."""
    return _VARIANCE_MARGIN * eps(terms) * terms + float(jnp.finfo(terms.dtype).tiny) / eps(terms)


def _square(error: Array, cov: Array, floors: Array, sizes: Array) -> tuple[Square, Leftover]:
    parts = ldl(cov, floors)
    decorrelated, size = mv(parts.decorrelation, error), mv(jnp.abs(parts.decorrelation), sizes)
    tested = root(parts.pivots) > _MEAN_MARGIN * eps(cov) * size
    scaled = jnp.where(tested, decorrelated * reciprocal(root(parts.pivots)), 0)
    allowed = 8 * root(jnp.maximum(parts.pivots, mv(parts.decorrelation**2, floors)))
    square = Square(dot(scaled, scaled), jnp.sum(jnp.where(tested, jnp.ones_like(scaled), 0)))
    return square, Leftover(jnp.where(tested, 0, jnp.abs(decorrelated) - allowed), size)


def _finite_part(cov: Array) -> Array:
    return zero_outside(~jnp.isinf(diagonal(cov)), cov)


def _reading_sizes(step: Step) -> Array:
    y, mean = step.fields.y, PER_STEP["predicted_mean"](step)
    return jnp.where(
        step.fields.observed, jnp.abs(y) + mv(jnp.abs(step.fields.H), jnp.abs(mean)), 0
    )


def _innovation_floors(step: Step) -> Array:
    variances = diagonal(_finite_part(PER_STEP["predicted_cov"](step))) + step.fields.truth.driven
    return _floors(mv(step.fields.H**2, variances) + step.fields.sensor_variances)


def nees(step: Step, error: Array, diffuse: bool) -> tuple[Square, Leftover]:
    """Nothing is tested while a state is diffuse."""
    mean, cov, before, gain = (
        PER_STEP[name](step) for name in ("mean", "cov", "predicted_cov", "gain")
    )
    flat = jnp.any(jnp.isinf(diagonal(cov)))
    if diffuse:
        cov, before = _finite_part(cov), _finite_part(before)
    # An update loses digits of the variance before it in the share that it keeps of that state.
    kept = jnp.abs(1 - jnp.sum(gain * step.fields.H.T, axis=1))
    floors = _floors(diagonal(cov) + kept * diagonal(before) + step.fields.truth.driven)
    sizes = jnp.abs(mean) + mv(jnp.abs(gain), _reading_sizes(step))
    found = _square(error, cov, floors, sizes)
    return flow.select(flat, jax.tree.map(jnp.zeros_like, found), found) if diffuse else found


def nis(step: Step) -> Square:
    """The filter's own, unless exact sensors may have left a direction to rounding."""
    own = Square(step.offered.nis, step.freedom.astype(step.offered.nis.dtype))

    def resolved() -> Square:
        observed = step.fields.observed
        cov = zero_outside(observed, PER_STEP["innovation_cov"](step))
        innovation = jnp.where(observed, PER_STEP["innovation"](step), 0)
        found = _square(
            innovation, _finite_part(cov), _innovation_floors(step), _reading_sizes(step)
        )
        return flow.select(jnp.any(jnp.isinf(diagonal(cov))), own, found[0])

    return flow.cond(step.fields.truth.exact > 0, resolved, lambda: own)


def standardized(step: Step) -> tuple[Array, Array]:
    """Each innovation over its standard deviation, and where that means something; else 0."""
    variances = diagonal(PER_STEP["innovation_cov"](step))
    usable = step.fields.observed & (variances > 0) & (variances < jnp.inf)
    deviations = root(jnp.where(usable, variances, 0))
    coarse = deviations <= _MEAN_MARGIN * eps(variances) * _reading_sizes(step)
    usable &= ~((step.fields.truth.exact > 0) & (coarse | (variances <= _innovation_floors(step))))
    return jnp.where(usable, PER_STEP["innovation"](step), 0) * reciprocal(deviations), usable


def wrongly_certain(worst: Leftover, links: Array, steps: int) -> Array:
    """Whether, over a run, an error that the filter ruled out is more than rounding can leave."""
    excess, sizes = jax.lax.stop_gradient(worst)
    share = eps(sizes) ** (2 / 3) + 4 * steps * eps(sizes)
    return jnp.any(excess > share * mv(links, sizes))
