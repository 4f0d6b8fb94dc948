"""Which values inside a CPU kernel to store, and how to make XLA do so.

XLA repeats cheap arithmetic in each of its users, and does not vectorise a loop that also reads or
writes a row of a table. Either can double a step's time.
"""

import math
from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.interpreters import batching, mlir

from jkf._linalg.contraction import contract_p
from jkf._linalg.symbolic import nominal
from jkf._loop import jaxprs

FEWEST_STORED = 32
"""Fewer stay in registers."""
_MOST_ENTRIES = 2**14
"""XLA would share a larger copy out among threads, which a kernel cannot do."""
_MOST_REPEATS = 2
"""Operations on each entry that cost less than storing it."""
_MOVES = frozenset(
    """abs broadcast_in_dim concatenate convert_element_type neg not pad reshape slice squeeze
    stop_gradient transpose""".split()  # noqa: SIM905
)
_CHEAP = _MOVES | frozenset(
    "add add_any and eq ge gt integer_pow le lt max min mul ne or select_n square sub".split()  # noqa: SIM905
)


@jax.jit
def _copy(value: Array) -> Array:
    return jnp.copy(value)


def stored(value: Array) -> Array:
    if not FEWEST_STORED <= nominal(jnp.size(value), 0) <= _MOST_ENTRIES:
        return value
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(value)
    # XLA 0.10 drops a barrier before it fuses, but cannot see into a call.
    return set_xla_metadata(_copy(value), xla_cpu_small_call="true", inlineable="false")


_row_major_p = Primitive("jkf_row_major")


def row_major(array: Array) -> Array:
    """Rather than transpose a tile once, XLA would stride through it at every step."""
    return _row_major_p.bind(array)


def _lower_row_major(context: mlir.LoweringRuleContext, array: mlir.Value) -> Sequence[mlir.Value]:
    if context.module_context.lowering_parameters.for_export:  # which refuses such a request
        return [array]

    def constrained(array: Array) -> list[Array]:
        return [with_layout_constraint(array, Layout(tuple(range(array.ndim))))]

    return mlir.lower_fun(constrained)(context, array)


_row_major_p.def_impl(lambda array: array)
_row_major_p.def_abstract_eval(lambda array: array)
batching.defvectorized(_row_major_p)
mlir.register_lowering(_row_major_p, _lower_row_major)


def _terms(equation: JaxprEqn) -> int:
    """How many entries a product or a broadcast reads of each operand. Zero for others."""
    if equation.primitive is contract_p:
        sizes = equation.params["indices"].sizes(*map(jaxprs.shape, equation.invars))
        return math.prod(sizes.values())
    return jaxprs.size(equation.outvars[0]) if equation.primitive.name == "broadcast_in_dim" else 0


def _is_cheap(equation: JaxprEqn) -> bool:
    """Whether XLA is willing to repeat it."""
    if equation.primitive is contract_p:
        return _terms(equation) == jaxprs.size(equation.outvars[0])
    return equation.primitive.name in _CHEAP


def worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """The values whose arithmetic XLA would repeat too often."""
    reads = Counter(atom for atom in jaxpr.outvars if isinstance(atom, Var))
    for equation in jaxpr.eqns:
        for atom in equation.invars:
            if isinstance(atom, Var):
                reads[atom] += max(1, _terms(equation) // max(jaxprs.size(atom), 1))
    operations: Counter[Var] = Counter()
    found = set()
    for equation in filter(_is_cheap, jaxpr.eqns):
        (result,), name = equation.outvars, equation.primitive.name
        if name == "broadcast_in_dim" and jaxprs.size(result) > jaxprs.size(equation.invars[0]):
            continue  # its operand is stored, if anything
        before = sum(operations[atom] for atom in equation.invars if isinstance(atom, Var))
        operations[result] = before + (name not in _MOVES)
        if (reads[result] - 1) * operations[result] > _MOST_REPEATS:
            found.add(result)
            operations[result] = 0
    return found
