"""The stabilising solution of a Riccati equation: doubling, then Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.associative import Stretch
from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.doubling import as_discrete, most_doublings, sum_by_doubling
from jkf._linalg.exponential import riccati_flow
from jkf._linalg.factor import SMALL, ldl, reciprocal
from jkf._linalg.lyapunov import lyapunov_sum, solve_lyapunov
from jkf._linalg.products import (
    diagonal,
    eps,
    identity,
    mm,
    outer,
    sandwich,
    symmetrize,
    zero_outside,
)
from jkf._loop.solvers import batched_in_turn
from jkf._model.status import Status
from jkf._steps import forward
from jkf._systems.riccati import Riccati, as_stretch


class Solution(NamedTuple):
    cov: Array
    """Finite even where the true variance is not, so that gains can be taken from it."""
    growth: Array
    unsettled: Array
    """The states whose variance has no limit of its own."""
    status: Array
    horizon: Array
    """How many doublings a derivative of P needs."""


def _first_stretch(equation: Riccati, base: Array) -> Stretch:
    terms = equation.at(base)
    if not equation.continuous:
        return as_stretch(terms)
    parts = terms.closed_loop, terms.change, terms.information
    size = sum(jnp.max(jnp.abs(part)) for part in parts)
    return riccati_flow(*parts, 1 / jnp.where(size > 0, size, 1)).short


def _largest(a: Array) -> Array:
    return jnp.max(jnp.abs(a))


class Iterates(NamedTuple):
    """Some values of P on its way from the identity. A definite start avoids the roots that do
    not stabilise."""

    last: Array
    early: Array
    """After 256 steps, before rounding can have pushed a boundary mode's variance below zero."""
    calmest: Array
    """Where the gain had come closest to rest."""
    moved: Array
    """How much it still moved there."""
    doublings: Array
    """How many it took to get there."""


def _by_doubling(equation: Riccati) -> Iterates:
    h = equation.fields.H
    base = identity(h.shape[1], h)
    most = most_doublings(base) + 30 * equation.continuous

    def unfinished(state: tuple[Array, Stretch, Iterates]) -> Array:
        size = _largest(state[1].end.matrix)
        return (state[0] < most) & (size > eps(base)) & (size < jnp.inf)

    def double(state: tuple[Array, Stretch, Iterates]) -> tuple[Array, Stretch, Iterates]:
        count, longer, seen = state[0] + 1, state[1].then(state[1]), state[2]
        p = base + longer.end.cov
        moved = _largest(mm(h, p - seen.last))
        moved = jnp.where(moved == 0, 0, moved / _largest(mm(h, p)))
        # The first few doublings can stand still by accident, as along a chain of delays.
        calmer = (moved < seen.moved / 2) & (count > (len(base) - 1).bit_length())
        calm = flow.select(calmer & (seen.moved > eps(p) ** 0.7), (p, moved, count), seen[2:])
        return count, longer, Iterates(p, jnp.where(count <= 8, p, seen.early), *calm)

    stretch, none = _first_stretch(equation, base), jnp.int32(0)
    first = base + stretch.end.cov
    seen = Iterates(first, first, first, jnp.full_like(base[0, 0], jnp.inf), none)
    return flow.while_loop(unfinished, double, (none, stretch, seen))[2]


def _by_newton(equation: Riccati, seen: Iterates) -> tuple[Array, Array]:
    """A refined P and its status.

    Newton's method needs a gain that stabilises, which an undetectable model does not have. From
    there it converges fast to a stabilising root, and by halves towards one on the boundary.
    """
    enough = eps(seen.last) ** 0.25

    def refine(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        rounds, _, p, last_size = state
        terms = equation.at(p)
        step = symmetrize(lyapunov_sum(equation.continuous, terms.closed_loop, terms.change))
        variances = jnp.abs(diagonal(p + step))
        size = _largest(
            step * reciprocal(jnp.sqrt(outer(variances, variances)) + eps(p) * jnp.max(variances))
        )
        failed, retry = jnp.isnan(size), jnp.isnan(size) & (rounds == 0)
        stalled = (size >= last_size / 2) & (size < enough)
        go_on = (size > enough**3) & ~stalled & (rounds < most_doublings(p))
        p = jnp.where(retry, seen.early, jnp.where(failed, p, p + step))
        return rounds + 1, go_on | retry, p, jnp.where(failed, last_size, size)

    start = (jnp.int32(0), jnp.array(True), seen.last, jnp.full_like(seen.moved, jnp.inf))
    _, _, p, size = flow.while_loop(lambda state: state[1], refine, start)
    return p, jnp.where(
        size == jnp.inf, Status.UNDETECTABLE.value, forward.worst((size >= enough, Status.MARGINAL))
    )


def _undetectable(equation: Riccati, seen: Iterates) -> Solution:
    """What can still be said. Once the gain rests, the closed loop alone carries the change."""
    p, terms, tiny = seen.calmest, equation.at(seen.calmest), eps(seen.last) ** 0.5
    loop = (terms.closed_loop, terms.change)
    loop = as_discrete(*loop) if equation.continuous else loop
    # Enough doublings for stable modes to die, and few enough for the sum to keep some digits.
    rest, power, *_ = sum_by_doubling(*loop, jnp.finfo(p.dtype).nmant // 2)
    grows, remembers = (
        diagonal(sandwich(power, x)) > tiny * jnp.abs(diagonal(p)) for x in (loop[1], p)
    )
    # A mode that lingers in full view is detectable, only too slow for this precision.
    in_view = _largest(mm(equation.fields.H, power)) > tiny**0.5 * _largest(equation.fields.H)
    slow = in_view & ~jnp.any(grows)
    unsettled, rests = (grows | remembers) & ~slow, (seen.moved < tiny) | slow
    cov = p + zero_outside(~unsettled, symmetrize(rest))
    status = jnp.maximum(Status.UNDETECTABLE.value, forward.worst((~rests, Status.NO_STEADY_STATE)))
    status = jnp.where(slow, Status.MARGINAL.value, status)
    growth = zero_outside(grows, terms.change)
    return Solution(jnp.where(rests, cov, jnp.nan), growth, unsettled, status, seen.doublings + 1)


def _solve(equation: Riccati) -> Solution:
    units = equation.units()
    scaled = equation.rescaled(units)
    seen = _by_doubling(scaled)
    p, status = _by_newton(scaled, seen)
    root = Solution(
        p, jnp.zeros_like(p), jnp.zeros(len(p), bool), status, jnp.int32(most_doublings(p))
    )
    out = flow.cond(
        status == Status.UNDETECTABLE.value, lambda: _undetectable(scaled, seen), lambda: root
    )
    singular = equation.continuous and jnp.any(ldl(equation.fields.R).pivots == 0)
    fault = forward.noise_status(equation.fields, set("QRN"))
    fault = jnp.maximum(fault, forward.worst((singular, Status.NEEDS_NOISE)))
    squares = jnp.where(fault == 0, outer(units, units), jnp.nan)
    status = jnp.where(fault == 0, out.status, fault)
    return out._replace(cov=out.cov * squares, growth=out.growth * squares, status=status)


@custom_jvp
def stabilizing_solution(equation: Riccati) -> Solution:
    return batched_in_turn(
        _solve,
        equation,
        kernel=max(max(a.shape, default=0) for a in jax.tree.leaves(equation)) <= SMALL,
    )


@stabilizing_solution.defjvp
def _differentiate(primals: tuple[Riccati], tangents: tuple[Riccati]) -> tuple[Solution, Solution]:
    """P moves so that its change stays zero: a Lyapunov equation in the closed loop."""
    (equation,), out = primals, stabilizing_solution(*primals)
    terms, pushed = jax.jvp(lambda equation: equation.at(out.cov), primals, tangents)
    moved = solve_lyapunov(
        terms.closed_loop, pushed.change, continuous=equation.continuous, most=out.horizon
    )
    defined = (out.status == 0) | (out.status == Status.UNDETECTABLE.value)
    moved *= jnp.where(defined, jnp.ones_like(out.cov), jnp.nan)
    return out, jax.tree.map(zero_from_primal, out)._replace(cov=moved)
