"""Running a program as if no step took a rare branch, and noting whether one should have.

A branch makes a GPU's host wait, and working out both sides costs several times the step. The
usual side of a branch is the false one.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jkf._linalg import flow
from jkf._loop import jaxprs


def _has_branch(equation: JaxprEqn) -> bool:
    return any(own.primitive.name == "cond" for own in jaxprs.inner_equations(equation))


def _run(program: ClosedJaxpr, inputs: list[Array], doubt: Array, in_loop: bool) -> list[Array]:
    """The doubt so far, and the program's results."""

    def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        nonlocal doubt
        name = equation.primitive.name
        if name == "cond" and in_loop:
            usual = equation.params["branches"][0]
            doubt, *outputs = _run(usual, inputs[1:], doubt | (inputs[0] != 0), True)
        elif name in jaxprs.CALLS and _has_branch(equation):
            doubt, *outputs = _run(jaxprs.called(equation), inputs, doubt, in_loop)
        elif name == "scan" and _has_branch(equation):
            scan = jaxprs.Scan.of(equation)
            constants, start, tables = jaxprs.split(inputs, scan.constants, scan.carried)
            doubt, *outputs = scan.over(
                lambda carry, row: _run(scan.body, [*constants, *carry[1:], *row], carry[0], True),
                [doubt, *start],
                tables,
            )
        else:
            outputs = jaxprs.bind(equation, inputs)
        return outputs

    outputs = jaxprs.replay(program, inputs, rule)
    return [doubt, *outputs]


def optimistically(function: jaxprs.Function, *inputs: Array) -> list[Array]:
    """`function(*inputs)` and one more result, which is zero only if they can be trusted."""
    no, _ = flow.alike((jnp.array(False), inputs))
    doubt, *outputs = _run(jaxprs.traced(function, *inputs), list(inputs), no, False)
    return [*outputs, doubt.astype(jnp.float32)]
