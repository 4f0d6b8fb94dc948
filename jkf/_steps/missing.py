"""Keeping what is not finite in a missing channel of `h` away from the other channels.

A range has no derivative at the origin, which is no fault while the range is not measured.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from jkf._linalg.derivatives import custom_jvp
from jkf._types import (
    SensorMask,
    SensorMatrix,
    SensorVector,
    StateVector,
)

_WIDEST = 32
"""Each number beside the state that `h` is differentiated in costs a forward pass through it."""


class Blanks(NamedTuple):
    """The missing channels of which no prediction can be reported."""

    value: SensorMask
    variance: SensorMask


def shown_mean(blanks: Blanks | None, mean: SensorVector) -> SensorVector:
    return mean if blanks is None else jnp.where(blanks.value, jnp.nan, mean)


def shown_cov(blanks: Blanks | None, cov: SensorMatrix) -> SensorMatrix:
    if blanks is None:
        return cov
    return jnp.where(blanks.variance[:, None] | blanks.variance[None, :], jnp.nan, cov)


def _spoiled(observed: Array, a: Array) -> Array:
    return ~jnp.isfinite(a) & ~observed.reshape(-1, *[1] * (a.ndim - 1))


def _cleaned(observed: Array, a: Array) -> Array:
    return jnp.where(_spoiled(observed, a), 0, a)


class Shielded(NamedTuple):
    arrays: tuple[Array, ...]
    """Each with a row for each channel, and zeros for what is not finite in a missing one."""
    spoiled: tuple[Array, ...]
    """For each array, which rows those are."""


Rows = Callable[[Array, PyTree], tuple[Array, ...]]


def _clean(g: Rows, observed: Array, x: Array, rest: PyTree) -> Shielded:
    arrays = g(x, rest)
    rows = [_spoiled(observed, a).reshape(len(a), -1).any(axis=1) for a in arrays]
    return Shielded(tuple(_cleaned(observed, a) for a in arrays), tuple(rows))


_with_rule = custom_jvp(_clean, nondiff_argnums=(0,))


def shielded(g: Rows, observed: SensorMask, x: StateVector, rest: PyTree) -> Shielded:
    """`g(x, rest)`, with its derivatives as clean as its values."""
    clean = _clean if only_backwards(g, x, rest) else _with_rule
    return clean(g, observed, x, rest)


def only_backwards(function: Callable[..., PyTree], *args: PyTree) -> bool:
    """Whether the function holds a `custom_vjp`, on which `jax.jvp` fails only when compiled."""
    return "custom_vjp" in str(jax.make_jaxpr(function)(*args))


def _used(function: Callable[..., PyTree], values: dict[int, Array]) -> dict[int, Array]:
    """`params` serves `f` as well, and what `h` does not read should cost it nothing."""
    jaxpr = jax.make_jaxpr(function)(values).jaxpr
    read = {id(var) for eqn in jaxpr.eqns for var in eqn.invars} | set(map(id, jaxpr.outvars))
    pairs = zip(sorted(values), jaxpr.invars, strict=True)
    return {i: values[i] for i, var in pairs if id(var) in read}


def _differentiate(g: Rows, primals: PyTree, tangents: PyTree) -> PyTree:
    """A pass back through `g` would multiply a missing channel's NaN by its weight of zero, and
    add that to all the rest. A Jacobian taken forwards keeps the channels apart."""
    observed, x, _ = primals
    out = _with_rule(g, *primals)
    leaves, tree = jax.tree.flatten(primals[1:])
    changes = jax.tree.leaves(tangents[1:])

    def moved(values: dict[int, Array]) -> tuple[Array, ...]:
        return g(*jax.tree.unflatten(tree, [values.get(i, a) for i, a in enumerate(leaves)]))

    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    point = _used(moved, {i: leaves[i] for i in moving})
    if 0 < sum(a.size for a in point.values()) <= x.size + _WIDEST:
        slopes = tuple(
            reduce(jnp.add, [_applied(_cleaned(observed, jacobian[i]), changes[i]) for i in point])
            for jacobian in jax.jacfwd(moved)(point)
        )
    else:
        void = jnp.all(jnp.any(jnp.stack(out.spoiled), axis=0))
        kept = {i: jnp.where(void, 0, changes[i]) for i in point}
        slopes = tuple(_unless(out.spoiled, jax.jvp(moved, (point,), (kept,))[1]))
    return out, Shielded(slopes, jax.tree.map(zero_from_primal, out.spoiled))


def _unless(rows: tuple[Array, ...], arrays: tuple[Array, ...]) -> list[Array]:
    pairs = zip(rows, arrays, strict=True)
    return [jnp.where(row.reshape(-1, *[1] * (a.ndim - 1)), 0, a) for row, a in pairs]


def _applied(jacobian: Array, change: Array) -> Array:
    own = tuple(range(jacobian.ndim - change.ndim, jacobian.ndim))
    return jnp.sum(jacobian * jnp.broadcast_to(change, jacobian.shape), axis=own)


_with_rule.defjvp(_differentiate, symbolic_zeros=True)
