"""Rewriting a program so that XLA compiles it well as one CPU kernel."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jkf._linalg.contraction import LIBRARY_TERMS, contract_p, inline_sum, written_out
from jkf._linalg.factor import SMALL
from jkf._linalg.symbolic import nominal
from jkf._loop import jaxprs, sums
from jkf._loop.storing import FEWEST_STORED, row_major, stored, worth_storing

_LARGEST_ROW = 2**13
"""A larger slice of a table is a whole series, which is only copied."""


def _is_tiny(equation: JaxprEqn) -> bool:
    """Whether nothing here would change it."""
    name = equation.primitive.name
    if name.startswith("reduce_"):
        return jaxprs.size(equation.invars[0]) < LIBRARY_TERMS
    if equation.primitive is contract_p or name == "transpose":
        return all(jaxprs.size(a) < FEWEST_STORED for a in (*equation.invars, *equation.outvars))
    if name == "scan":
        body = jaxprs.Scan.of(equation).body.jaxpr
        return all(jaxprs.size(a) < FEWEST_STORED for a in (*body.invars, *body.outvars))
    rows: dict[str, Sequence[Var | Literal]] = {
        "dynamic_slice": equation.outvars,
        "dynamic_update_slice": equation.invars[1:],
    }
    return all(jaxprs.size(a) < FEWEST_STORED for a in rows.get(name, ()))


def needs_steering(program: ClosedJaxpr) -> bool:
    """Rewriting takes about as long as tracing did."""
    return not all(map(_is_tiny, jaxprs.all_equations(program.jaxpr)))


def steered(program: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    """The program's results, with its sums inline and the right values stored."""
    flat = jaxprs.traced(lambda *inputs: jaxprs.flattened(program, inputs), *inputs)
    kept = worth_storing(flat.jaxpr)

    def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        outputs = zip(_tuned(equation, inputs), equation.outvars, strict=True)
        return [stored(array) if var in kept else array for array, var in outputs]

    return jaxprs.replay(flat, inputs, rule)


def _tuned(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    if all(map(_is_tiny, itertools.chain([equation], jaxprs.inner_equations(equation)))):
        return jaxprs.bind(equation, inputs)
    match equation.primitive.name:
        case "jkf_contract":
            return [sums.product(equation.params["indices"], *map(jnp.asarray, inputs))]
        case "scan":
            return _scan(jaxprs.Scan.of(equation), inputs)
        case "while":
            return jaxprs.with_bodies(equation, inputs, steered)
        case "cond":
            # Tuning a rare branch would only lengthen the compilation.
            def branch(program: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
                usual = program is equation.params["branches"][0] or jaxprs.loops_over_time(program)
                return (steered if usual else _without_libraries)(program, inputs)

            return jaxprs.with_bodies(equation, inputs, branch)
        case "transpose" if _moves_a_table(equation):
            return [row_major(jaxprs.bind(equation, [row_major(inputs[0])])[0])]
        case "dynamic_slice":
            return [_row(jaxprs.bind(equation, inputs)[0])]
        case "dynamic_update_slice":
            return jaxprs.bind(equation, [inputs[0], _row(inputs[1]), *inputs[2:]])
    return _without_library(equation, inputs)


def _scan(scan: jaxprs.Scan, inputs: list[Array]) -> list[Array]:
    constants, start, tables = jaxprs.split(inputs, scan.constants, scan.carried)

    def step(carry: list[Array], row: list[Array]) -> list[Array]:
        results = steered(scan.body, [*constants, *carry, *map(_row, row)])
        return [*results[: scan.carried], *map(_row, results[scan.carried :])]

    return scan.over(step, start, tables)


def _row(value: Array) -> Array:
    return stored(value) if nominal(jnp.size(value), _LARGEST_ROW) < _LARGEST_ROW else value


def _moves_a_table(equation: JaxprEqn) -> bool:
    order = equation.params["permutation"]
    return jaxprs.size(equation.outvars[0]) > SMALL**2 and order[-1] != len(order) - 1


def _without_libraries(program: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    return jaxprs.replay(program, inputs, _without_library)


def _without_library(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    if equation.primitive is contract_p:
        left, right = map(jnp.asarray, inputs)
        return [written_out(left, right, params["indices"], inline_sum)]
    if name in jaxprs.CALLS:
        return _without_libraries(jaxprs.called(equation), inputs)
    if name in jaxprs.CONTROL_FLOW:
        return jaxprs.with_bodies(equation, inputs, _without_libraries)
    if name == "reduce_sum":
        return [inline_sum(jnp.asarray(inputs[0]), params["axes"])]
    if name in ("reduce_max", "reduce_min") and jaxprs.size(equation.invars[0]) >= LIBRARY_TERMS:
        sign = 1 if name == "reduce_max" else -1
        if jnp.issubdtype(inputs[0].dtype, jnp.floating):
            return [sign * sums.largest(sign * inputs[0], params["axes"])]
    return jaxprs.bind(equation, inputs)
