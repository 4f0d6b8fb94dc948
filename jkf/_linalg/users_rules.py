"""Giving a user's `jax.custom_jvp` the rule that survives, as `derivatives.py` does for ours.

That covers `jax.nn.softplus` and the like too, whose bodies have wrong slopes at single points.
"""

from functools import partial

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jkf._linalg.derivatives import custom_jvp_p
from jkf._linalg.rules import Rule, Tangents, nonzero


def _jvp(
    equation: JaxprEqn, primals: list[Array], tangents: Tangents
) -> tuple[list[Array], Tangents]:
    """The user's rule, in which the calls that it makes keep their rules too."""

    def differentiate(primals: list[Array], changes: dict[int, Array]) -> list[Array]:
        def call(moved: dict[int, Array]) -> list[Array]:
            operands = [moved.get(i, own) for i, own in enumerate(primals)]
            params = equation.primitive.get_bind_params(equation.params)
            return equation.primitive.bind(*operands, **params)

        out, moved = jax.jvp(call, ({i: primals[i] for i in changes},), (changes,))
        return [*out, *moved]

    changes = {i: change for i, change in enumerate(tangents) if change is not None}
    traced = jax.make_jaxpr(differentiate)(primals, changes)
    found = jax.core.eval_jaxpr(
        keeping_rules(traced.jaxpr), traced.consts, *primals, *changes.values()
    )
    count = len(equation.outvars)
    return found[:count], list(map(nonzero, found[count:]))


def _in_parameter(value: object) -> object:
    if isinstance(value, Jaxpr):
        return keeping_rules(value)
    if isinstance(value, ClosedJaxpr):
        inner = keeping_rules(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if type(value) is tuple:  # the branches of a `cond`
        items = tuple(map(_in_parameter, value))
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return value


def _in_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name == "custom_jvp_call":
        params = {"jaxpr": equation.params["call_jaxpr"], "rule": Rule(partial(_jvp, equation))}
        return equation.replace(primitive=custom_jvp_p, params=params)
    params = {name: _in_parameter(value) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)


def keeping_rules(jaxpr: Jaxpr) -> Jaxpr:
    """The same program: the very same, unless it holds a `jax.custom_jvp` at some depth."""
    equations = list(map(_in_equation, jaxpr.eqns))
    same = all(a is b for a, b in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=equations)
