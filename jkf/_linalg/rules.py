"""Derivative rules on flat lists of arrays, and what becomes of each under `vmap`.

`vmap` turns a `cond` into selections that hold a `stop_gradient`, which has no transpose. So a
rule cannot simply be batched: its tangents must meet the `cond` after `vmap` has.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

Tangents = list[Array | None]
"""One for each leaf; None where it is known to be zero."""
Axes = list[int | None]
FlatJvp = Callable[[list[Array], Tangents], tuple[list[Array], Tangents]]


class Rule:
    """A derivative that is written out."""

    def __init__(self, jvp: FlatJvp):
        self.jvp: FlatJvp = jax.jit(jvp)

    def batched(self, axes: Axes) -> "Rule":
        return Rule(partial(_batched_formula, self.jvp, axes))


def nonzero(tangent: Array) -> Array | None:
    """None for the tangent of an integer or a truth value."""
    return None if tangent.dtype == jax.dtypes.float0 else tangent


def _has_cond(jaxpr: Jaxpr) -> bool:
    """Leaving aside calls that have a rule of their own, which no tangent enters."""
    return any(
        equation.primitive.name == "cond" or any(map(_has_cond, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "jkf_custom_jvp"
    )


def _batched_formula(
    jvp: FlatJvp, axes: Axes, primals: list[Array], tangents: Tangents
) -> tuple[list[Array], Tangents]:
    branches: list[bool] = []

    def inspected(primals: list[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        branches.append(_has_cond(jax.make_jaxpr(jvp)(primals, tangents).jaxpr))
        return jvp(primals, tangents)

    linear = jax.jit(partial(jax.vmap(inspected, (axes, axes)), primals))
    linear.trace(tangents)
    if not any(branches):
        return linear(tangents)
    # A linear map is its own derivative, and taking that leaves the `stop_gradient` behind.
    zeros = jax.tree.map(jnp.zeros_like, tangents)
    _, moved, out = jax.jvp(lambda dx: linear(dx)[::-1], (zeros,), (tangents,), has_aux=True)
    return out, moved
