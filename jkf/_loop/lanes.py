"""`vmap` with the batch as the last axis of every intermediate value.

`jax.vmap` drifts towards a leading batch axis. With tiny matrices that leaves the innermost
loops two or four long, so the CPU's vector instructions go unused. Here each operation is
batched on its own and put back with the batch last: one vector then spans several series.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jkf._linalg import flow

LANES = 32


class Value(NamedTuple):
    array: Any
    wide: bool
    """Whether it has the last axis of lanes."""

    def widened(self, shape: tuple[int, ...] | None = None) -> Any:
        own = jnp.shape(self.array)[:-1] if self.wide else jnp.shape(self.array)
        shape = (*(own if shape is None else shape), LANES)
        axes = (*range(len(own)), *[len(shape) - 1] * self.wide)
        return lax.broadcast_in_dim(self.array, shape, axes)


_ELEMENTWISE = {
    "add",
    "sub",
    "mul",
    "div",
    "max",
    "and",
    "or",
    "select_n",
    "lt",
    "le",
    "gt",
    "eq",
    "ne",
}


def _switch(branches: Sequence[ClosedJaxpr], index: Value, operands: list[Value]) -> list[Value]:
    def run(which: int) -> list[Any]:
        return [value.widened() for value in _evaluate(branches[which], operands)]

    return [Value(a, True) for a in flow.cond(index.array == 1, lambda: run(1), lambda: run(0))]


def _apply(equation: Any, inputs: list[Value]) -> list[Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in ("jit", "custom_jvp_call", "jkf_custom_jvp"):
        return _evaluate(params.get("jaxpr") or params["call_jaxpr"], inputs)
    wide = any(value.wide for value in inputs)
    if wide and primitive.name == "cond" and not inputs[0].wide:
        return _switch(params["branches"], inputs[0], inputs[1:])

    def bind(*arrays: Any) -> Any:
        return primitive.bind(*arrays, **params)

    if wide and primitive.name == "broadcast_in_dim":
        shape, axes = params["shape"], params["broadcast_dimensions"]
        outputs = lax.broadcast_in_dim(inputs[0].array, (*shape, LANES), (*axes, len(shape)))
    elif wide and primitive.name in _ELEMENTWISE:
        outputs = bind(*(value.widened(equation.outvars[0].aval.shape) for value in inputs))
    else:
        batched = jax.vmap(bind, [-1 if v.wide else None for v in inputs], -1) if wide else bind
        outputs = batched(*(value.array for value in inputs))
    return [Value(a, wide) for a in (outputs if primitive.multiple_results else [outputs])]


def _evaluate(closed: ClosedJaxpr, inputs: list[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    constants = [Value(constant, False) for constant in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(variable: Any) -> Value:
        return Value(variable.val, False) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def across_lanes(function: Callable[..., Any], wide: Any, *args: Any) -> tuple[Any, Any]:
    """`function(*args)`, where the leaves marked in `wide` have a last axis of `LANES` series.

    `wide` may be a prefix of the arguments' tree. Returns the results, all with that axis, and
    which of them really differ between lanes.
    """
    leaves, tree = jax.tree.flatten(args)
    marks = jax.tree.leaves(jax.tree.broadcast(wide, args))
    one = jax.tree.unflatten(
        tree, [a[..., 0] if mark else a for a, mark in zip(leaves, marks, strict=True)]
    )
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    outputs = _evaluate(closed, list(map(Value, leaves, marks)))
    structure = jax.tree.structure(shapes)
    return (
        jax.tree.unflatten(structure, [value.widened() for value in outputs]),
        jax.tree.unflatten(structure, [value.wide for value in outputs]),
    )
