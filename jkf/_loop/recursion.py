"""Loops over time for recursions that come in a costly half and a cheap half."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.products import entry, eps


class Recursion(NamedTuple):
    """The covariance half maps `(context, spread, x)` to `(spread, terms)`, and the mean half
    maps `(context, carry, terms, x)` to `(carry, output)`. `x` is the step's number and its row
    of `xs`. Neither half closes over an array."""

    covariance_half: Callable[..., tuple[Any, Any]]
    mean_half: Callable[..., tuple[Any, Any]]
    pattern: Callable[[Any], Array] | None = None
    """All that the covariance half reads of `x`, or None if that changes at every step."""
    watched: Callable[[Any], "Watched"] | None = None
    """The part of `spread` that tells whether it has converged."""
    in_parts: Callable[[Any], "Recursion"] | None = None
    """If a step calls a user's function: the same recursion, with a wrapper around the rest."""
    as_ordinary: Callable[[Any, Any], "Ordinary"] | None = None
    """From `(terms, x)`, if the mean half has branches that only the first steps take."""


class Ordinary(NamedTuple):
    """Whether a step takes none of those branches, and its inputs with that as a constant."""

    applies: Array
    terms: PyTree[Array]
    x: PyTree[Array]


class Watched(NamedTuple):
    values: PyTree[Array]
    sizes: PyTree[Array]
    """For each entry, the magnitude that its rounding error is relative to."""
    may_settle: Array | bool = True


def no_covariance_half(*_: Any) -> tuple[None, None]:
    return None, None


Runner = Callable[..., tuple[Any, Any, Any]]


def run_every_step(
    recursion: Recursion, context: Any, spread: Any, carry: Any, xs: Any, *, reverse: bool = False
) -> tuple[Any, Any, Any]:
    """A plain scan, which every device and transformation can take."""

    def step(state: tuple[Any, ...], row: Any) -> tuple[tuple[Any, ...], Any]:
        t, spread, carry = state
        spread, terms = recursion.covariance_half(context, spread, (t, row))
        carry, output = recursion.mean_half(context, carry, terms, (t, row))
        return (t - 1 if reverse else t + 1, spread, carry), output

    first = jnp.int32(len(jax.tree.leaves(xs)[0]) - 1 if reverse else 0)
    (_, spread, carry), outputs = flow.scan(step, (first, spread, carry), xs, reverse=reverse)
    return spread, carry, outputs


_CALM_STEPS = 8
"""A spread has converged when it has stayed this long within as many half-units of rounding of
one fixed value. It then drifts by less than half a unit a step, which is the point at which the
recursion itself stalls. Comparing neighbouring steps alone would freeze a slow drift too soon."""


def _is_near(now: Watched, anchor: PyTree[Array]) -> Array:
    def near(a: Array, b: Array, size: Array) -> Array:
        return jnp.all(jnp.abs(a - b) <= _CALM_STEPS / 2 * eps(a) * size)

    each = jax.tree.map(near, now.values, anchor, now.sizes)
    return jax.tree.reduce(jnp.logical_and, each) & now.may_settle


def run_until_settled(
    recursion: Recursion, context: Any, spread: Any, carry: Any, xs: Any, *, reverse: bool = False
) -> tuple[Any, Any, Any]:
    """The same results, but a converged covariance half is reused until its pattern changes."""
    pattern, watched, as_ordinary = recursion.pattern, recursion.watched, recursion.as_ordinary
    if pattern is None or watched is None:
        return run_every_step(recursion, context, spread, carry, xs, reverse=reverse)
    steps = len(jax.tree.leaves(xs)[0])

    def place(done: Any) -> Any:
        return steps - 1 - done if reverse else done

    def x_at(done: Any) -> Any:
        t = place(jnp.minimum(done, jnp.int32(steps - 1)))
        return t, jax.tree.map(lambda x: entry(x, t), xs)

    def epoch(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, spread, anchor, calm, last_pattern, carry, outputs = state
        x = x_at(first)
        spread, terms = recursion.covariance_half(context, spread, x)
        now = watched(spread)
        near = _is_near(now, anchor) & jnp.all(pattern(x) == last_pattern)
        anchor, calm = flow.select(near, (anchor, calm + 1), (now.values, jnp.int32(0)))
        end = jnp.where(calm >= _CALM_STEPS, steps, first + 1)

        def reusable(applies: Array | bool, state: tuple[Any, ...]) -> Array:
            return applies & (state[0] < end) & jnp.all(pattern(x_at(state[0])) == pattern(x))

        def cheap_step(ordinary: bool, state: tuple[Any, ...]) -> tuple[Any, ...]:
            done, carry, outputs = state
            inputs = terms, x_at(done)
            if ordinary and as_ordinary is not None:
                inputs = as_ordinary(*inputs)[1:]
            carry, output = recursion.mean_half(context, carry, *inputs)
            return done + 1, carry, _store(outputs, output, place(done))

        loops: dict[bool, Array | bool] = {False: True}
        if as_ordinary is not None:
            applies = as_ordinary(terms, x).applies
            loops = {False: ~applies, True: applies}
        means = first, carry, outputs
        for ordinary, own in loops.items():
            means = flow.while_loop(partial(reusable, own), partial(cheap_step, ordinary), means)
        done, carry, outputs = means
        return done, spread, anchor, calm, pattern(x), carry, outputs

    def first_output() -> Any:
        x = x_at(0)
        return recursion.mean_half(
            context, carry, recursion.covariance_half(context, spread, x)[1], x
        )[1]

    outputs = jax.tree.map(
        lambda like: jnp.zeros((steps, *like.shape), like.dtype), jax.eval_shape(first_output)
    )
    anchor = watched(spread).values
    start = (jnp.int32(0), spread, anchor, jnp.int32(0), pattern(x_at(0)), carry, outputs)
    _, spread, _, _, _, carry, outputs = flow.while_loop(lambda s: s[0] < steps, epoch, start)
    return spread, carry, outputs


def _store(outputs: Any, output: Any, index: Any) -> Any:
    def put(table: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, outputs, output)
