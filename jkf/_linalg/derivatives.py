"""A `custom_jvp` whose rule survives every transformation.

`jax.custom_jvp` has three faults that a filter meets:

- It forgets its rule when reverse mode splits a `scan`. A second derivative then goes through
  the function's body, and is silently wrong wherever that holds a `stop_gradient`.
- Under `vmap`, it takes the rule's results to have the same batch axes as the function's.
- Under `vmap`, a `cond` in the rule cannot be transposed.

JAX never looks inside a primitive, so this one is a primitive.
"""

from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Generic, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, Effects, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jkf._linalg import flow
from jkf._linalg.rules import Rule, Tangents, nonzero

Args = ParamSpec("Args")
Tree = TypeVar("Tree")
Result = TypeVar("Result")

custom_jvp_p = Primitive("jkf_custom_jvp")
custom_jvp_p.multiple_results = True


class custom_jvp(Generic[Args, Result]):
    """Used as `jax.custom_jvp` is, with positional arguments and hashable `nondiff_argnums`.

    The function closes over no traced value. Its rule may return a `SymbolicZero` for any
    tangent, and may compute the value in its own way.
    """

    def __init__(self, function: Callable[Args, Result], nondiff_argnums: Sequence[int] = ()):
        update_wrapper(self, function)
        self.function, self.static = function, tuple(nondiff_argnums)

    def defjvp(
        self, rule: Callable[..., tuple[Result, Result]], symbolic_zeros: bool = False
    ) -> Callable[..., tuple[Result, Result]]:
        self.rule, self.symbolic_zeros = rule, symbolic_zeros
        return rule

    def __call__(self, *args: Args.args, **_: Args.kwargs) -> Result:
        trace = jax.make_jaxpr(self.function, static_argnums=self.static, return_shape=True)
        jaxpr, shapes = trace(*args)
        static = [args[i] for i in self.static]
        leaves, tree = jax.tree.flatten(
            tuple(a for i, a in enumerate(args) if i not in self.static)
        )
        out_tree = jax.tree.structure(shapes)

        def jvp(primals: list[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
            filled = [
                zero_from_primal(x, symbolic_zeros=self.symbolic_zeros) if dx is None else dx
                for x, dx in zip(primals, tangents, strict=True)
            ]
            out, moved = self.rule(
                *static, jax.tree.unflatten(tree, primals), jax.tree.unflatten(tree, filled)
            )
            return jax.tree.leaves(out), [
                None if isinstance(dx, SymbolicZero) else nonzero(dx)
                for dx in jax.tree.leaves(moved)
            ]

        return jax.tree.unflatten(out_tree, _bind(jaxpr, Rule(jvp), leaves))


def instantiated(tangent: Array | SymbolicZero) -> Array:
    if isinstance(tangent, SymbolicZero):
        return flow.varying_like(
            jnp.zeros(tangent.shape, tangent.dtype), cast(ShapedArray, tangent.aval)
        )
    return tangent


def has_a_rule(primitive: Primitive, *_: ShapedArray, **__: object) -> bool:
    """As a policy of `jax.checkpoint`, it saves the results that such rules build on."""
    return primitive is custom_jvp_p


def jvp_of_moving(
    function: Callable[[Tree], Result], primal: Tree, tangent: Tree
) -> tuple[Result, Result]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, tree = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent)
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Result:
        own = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(tree, own))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def _bind(jaxpr: ClosedJaxpr, rule: Rule, leaves: Sequence[Array]) -> list[Array]:
    if any(isinstance(constant, Tracer) for constant in jaxpr.consts):
        raise TypeError("A function with a derivative rule closes over a traced value. Pass it in.")
    return custom_jvp_p.bind(*leaves, jaxpr=jaxpr, rule=rule)


def _evaluate(*args: Array, jaxpr: ClosedJaxpr, rule: Rule) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*args)


def _types(*_: ShapedArray, jaxpr: ClosedJaxpr, rule: Rule) -> tuple[list[ShapedArray], Effects]:
    return jaxpr.out_avals, jaxpr.effects


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, jaxpr: ClosedJaxpr, rule: Rule
) -> tuple[list[Array], list[Array | ad.Zero]]:
    given = [None if isinstance(dx, ad.Zero) else nonzero(dx) for dx in tangents]
    out, moved = rule.jvp(list(primals), given)
    return list(map(flow.varying_like, out, jaxpr.out_avals)), [
        ad.Zero(like.to_tangent_aval()) if dx is None else flow.varying_like(dx, like)
        for dx, like in zip(moved, jaxpr.out_avals, strict=True)
    ]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr, rule: Rule
) -> tuple[list[Array], list[int]]:
    """Every result gets the batch axis, so the function and its rule cannot disagree on that."""
    batched = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*args)
    outputs = _bind(batched, rule.batched(list(axes)), args)
    return outputs, [0] * len(outputs)


custom_jvp_p.def_impl(_evaluate)
# JAX 0.12 has operations that it expands only after all transformations, and asks for this then.
custom_jvp_p.to_lojax = _evaluate  # type: ignore[attr-defined, method-assign, assignment]
custom_jvp_p.def_effectful_abstract_eval(_types)
mlir.register_lowering(custom_jvp_p, mlir.lower_fun(_evaluate))
ad.primitive_jvps[custom_jvp_p] = _differentiate
batching.primitive_batchers[custom_jvp_p] = _batch
