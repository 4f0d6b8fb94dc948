"""Reusing covariances that have converged, until the gaps change.

A step is written whole. Its trace shows which operations depend on the data, and once the
covariances have settled only those are run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.products import as_mask, entry, eps
from jkf._linalg.symbolic import nominal
from jkf._loop import jaxprs
from jkf._loop.plan import Plan
from jkf._loop.recursion import (
    Carry,
    Covariances,
    Means,
    Output,
    Recursion,
    Row,
    Watched,
    run_every_step,
    with_row,
)

_CALM_STEPS = 8
"""Covariances have converged when they have stayed this long within as many half-units of rounding
of one fixed value. They then drift by less than half a unit a step, which is the point at which the
recursion itself stalls. Comparing neighbouring steps alone would freeze a slow drift too soon."""


def run(
    plan: Plan, recursion: Recursion[Covariances, Means, Output]
) -> tuple[Carry[Covariances, Means], Output]:
    """The last carry, and the table of outputs."""
    if plan.settles and recursion.pattern is not None and nominal(recursion.steps) > _CALM_STEPS:
        return _run_until_settled(recursion)
    return run_every_step(recursion, plan.recomputes)


def _is_near(now: Watched, anchor: PyTree[Array]) -> Array:
    def near(a: Array, b: Array, size: Array) -> Array:
        return jnp.all(jnp.abs(a - b) <= _CALM_STEPS / 2 * eps(a) * size)

    each = jax.tree.map(near, now.values, anchor, now.sizes)
    return jax.tree.reduce(jnp.logical_and, each) & now.may_settle


def _of_data(step: ClosedJaxpr, is_data: list[bool]) -> list[JaxprEqn]:
    """The equations that depend on the marked inputs."""
    moving = {var for var, mark in zip(step.jaxpr.invars, is_data, strict=True) if mark}
    found = []
    for equation in step.jaxpr.eqns:
        if equation.effects or any(
            not isinstance(a, Literal) and a in moving for a in equation.invars
        ):
            found.append(equation)
            moving.update(equation.outvars)
    return found


class _WholeStep:
    """One step, carried out, from which later ones can take all that needs no data."""

    def __init__(self, recursion: Recursion, carry: Carry, row: Row):
        def step(*leaves: Array) -> list[Array]:
            inner, shapes = jax.make_jaxpr(recursion.step, return_shape=True)(
                *jax.tree.unflatten(tree, leaves)
            )
            self.returns = jax.tree.structure(shapes)
            return jaxprs.flattened(inner, leaves)

        leaves, tree = jax.tree.flatten(flow.alike((carry, row)))
        marks: PyTree = Carry(False, True), Row._make((True, False, False, True))
        self.is_data = jax.tree.leaves(jax.tree.broadcast(marks, (carry, row)))
        program = jaxprs.traced(step, *leaves)
        self.scope = jaxprs.Scope(program, leaves, lambda constant: constant)
        self.carry, self.output = jax.tree.unflatten(self.returns, self.scope.run(jaxprs.bind))
        self.equations = _of_data(program, self.is_data)
        moving = {var for equation in self.equations for var in equation.outvars}
        ahead = program.jaxpr.outvars[: len(jax.tree.leaves(carry.covariances))]
        if any(not isinstance(var, Literal) and var in moving for var in ahead):
            raise TypeError("Covariances that depend on the data cannot settle.")
        self.decided = {
            equation: self.scope.read(equation.invars[:1])[0]
            for equation in self.equations
            if equation.primitive.name == "cond"
            and (isinstance(equation.invars[0], Literal) or equation.invars[0] not in moving)
        }

    @property
    def is_ordinary(self) -> Array:
        """Whether the covariances have chosen no rare branch. Those are the true ones."""
        return sum(self.decided.values(), jnp.int32(0)) == 0

    def again(self, carry: Carry, row: Row) -> tuple[Carry, PyTree[Array]]:
        """An ordinary step with the same covariances, on other data."""

        def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
            if equation in self.decided:
                return jaxprs.replay(equation.params["branches"][0], inputs[1:])
            return jaxprs.bind(equation, inputs)

        inputs = zip(
            self.scope.jaxpr.invars,
            jax.tree.leaves(flow.alike((carry, row))),
            self.is_data,
            strict=True,
        )
        self.scope.known.update({var: leaf for var, leaf, is_data in inputs if is_data})
        return jax.tree.unflatten(self.returns, self.scope.run(rule, self.equations))


class _Means(NamedTuple):
    done: Array
    means: PyTree[Array]
    outputs: PyTree[Array]


class _Progress(NamedTuple):
    means: _Means
    covariances: PyTree[Array]
    anchor: PyTree[Array]
    calm: Array
    """For how many steps the covariances have been near the `anchor`, under this `pattern`."""
    pattern: Array


def _run_until_settled(
    recursion: Recursion[Covariances, Means, Output],
) -> tuple[Carry[Covariances, Means], Output]:
    start, watch, patterns, steps = (
        recursion.start,
        recursion.watch,
        recursion.pattern,
        recursion.end,
    )
    assert watch is not None and patterns is not None

    zero = jnp.int32(0)

    def time(done: Array) -> Array:
        return recursion.time(jnp.minimum(done, steps - 1))

    def pattern_at(done: Array) -> Array:
        row = entry(patterns, time(done))
        return as_mask(row) if jnp.issubdtype(row.dtype, jnp.floating) else row

    def row_at(done: Array) -> Row:
        return recursion.row(time(done))

    def stored(before: _Means, carry: Carry, output: Output) -> _Means:
        outputs = with_row(before.outputs, time(before.done), output)
        return _Means(before.done + 1, carry.means, outputs)

    def epoch(before: _Progress) -> _Progress:
        done, means, _ = before.means
        step = _WholeStep(recursion, Carry(before.covariances, means), row_at(done))
        covariances, pattern = step.carry.covariances, pattern_at(done)
        now = watch(covariances)
        near = _is_near(now, before.anchor) & jnp.all(pattern == before.pattern) & step.is_ordinary
        anchor, calm = flow.select(near, (before.anchor, before.calm + 1), (now.values, zero))
        end = jnp.where(calm >= _CALM_STEPS, steps, 0)

        def reusable(so_far: _Means) -> Array:
            same = jnp.all(pattern_at(so_far.done) == pattern)
            return (so_far.done < end) & same

        def cheap_step(so_far: _Means) -> _Means:
            return stored(
                so_far, *step.again(Carry(covariances, so_far.means), row_at(so_far.done))
            )

        first = stored(before.means, step.carry, step.output)
        return _Progress(
            flow.while_loop(reusable, cheap_step, first), covariances, anchor, calm, pattern
        )

    tables, anchor = recursion.blank_outputs(), watch(start.covariances).values
    progress = _Progress(
        _Means(zero, start.means, tables), start.covariances, anchor, zero, pattern_at(zero)
    )
    last = flow.while_loop(lambda progress: progress.means.done < steps, epoch, progress)
    return Carry(last.covariances, last.means.means), last.means.outputs
