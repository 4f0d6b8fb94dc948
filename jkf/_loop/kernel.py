"""Asking XLA to compile a whole loop into one CPU kernel.

Otherwise each operation in a loop's body is a task of its own, and dispatch costs more than
the arithmetic. The request is not a public contract of XLA, and it fails on library calls,
scatters and sorts. So it goes only around programs made of operations known to be safe.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, P, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.sharding import AbstractMesh

from jkf._linalg import flow
from jkf._linalg.contraction import contract_p
from jkf._linalg.symbolic import has_entries, nominal
from jkf._loop import jaxprs
from jkf._loop.codegen import needs_steering, steered
from jkf._loop.devices import by_devices
from jkf._loop.plan import LARGEST_INLINE
from jkf._model.placing import holds_a_key

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_ARITHMETIC = """abs acos add add_any and asin atan atan2 ceil clamp convert_element_type cos cosh
    div eq erf exp expm1 floor ge gt integer_pow is_finite jkf_contract le log log1p logistic lt max
    min mul ne neg not one_minus_square or polynomial pow reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum rem round rsqrt select_n shift_left sign sin sinh
    sqrt square sub tan tanh xor"""
_MOVEMENT = """broadcast_in_dim concatenate copy custom_vmap_call dim_as_value dynamic_slice
    dynamic_update_slice empty empty2 gather iota pad pvary reshape reshard rev slice split squeeze
    stack stop_gradient tile transpose unstack"""
_SAFE = jaxprs.CALLS | jaxprs.CONTROL_FLOW | {*_ARITHMETIC.split(), *_MOVEMENT.split()}
_LARGEST_COPIED = 2**16
"""A kernel copies its arguments, so inside a loop it must not take the tables of results."""
_SMALLEST_PART = 50
"""In operations. Fewer are not worth a kernel of their own."""


def obstacles(jaxpr: Jaxpr) -> set[str]:
    """The operations of a program that cannot go into a kernel."""

    def is_safe(equation: JaxprEqn) -> bool:
        if equation.primitive is not contract_p:
            return equation.primitive.name in _SAFE and not jaxprs.is_many_loops(equation)
        shapes = map(jaxprs.shape, equation.invars)
        sizes = list(map(nominal, equation.params["indices"].sizes(*shapes).values()))
        return (
            sum(size > LARGEST_INLINE for size in sizes) < 2 or math.prod(sizes) < LARGEST_INLINE**3
        )

    return {own.primitive.name for own in jaxprs.all_equations(jaxpr) if not is_safe(own)}


def _using_every_argument(program: ClosedJaxpr, *inputs: Array) -> tuple[list[Array], Array]:
    """The results, and a test of all the inputs that never holds. XLA 0.10 aborts the process on
    a kernel with an argument that its optimiser has left unused, and fails on one large result."""
    never = (
        sum(_corner(a).reshape(()).astype(bool).astype(jnp.int32) for a in inputs if has_entries(a))
        < 0
    )
    run = steered if needs_steering(program) else jaxprs.replay
    return run(program, list(inputs)), jnp.asarray(never)


def _corner(array: Array) -> Array:
    return lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)


def _kernel(program: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    def kernel(inputs: list[Array]) -> list[Array]:
        # A constant argument would be copied into the kernel, and so be left unused after all.
        inputs = lax.optimization_barrier(inputs)
        found = jax.jit(partial(_using_every_argument, program))(*inputs)
        outputs, never = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
        full = [i for i, own in enumerate(outputs) if has_entries(own)]
        i = min(full, key=lambda i: nominal(outputs[i].size, 2**31))
        tied = jnp.where(never, jnp.zeros((), outputs[i].dtype), _corner(outputs[i]))
        outputs[i] = lax.dynamic_update_slice(outputs[i], tied, (0,) * tied.ndim)
        return outputs

    def on_each_device(mesh: AbstractMesh | None, inputs: list[Array]) -> list[Array]:
        """Left to split the kernel, XLA would put collectives inside it."""
        if mesh is None:
            return jaxprs.replay(program, inputs)
        return jax.shard_map(kernel, mesh=mesh, in_specs=P(), out_specs=P(), check_vma=False)(
            inputs
        )

    if not any(map(has_entries, program.out_avals)):
        return jaxprs.replay(program, inputs)
    return by_devices(kernel, on_each_device, list(map(jnp.asarray, inputs)))


def _in_kernels(program: ClosedJaxpr, inputs: list[Array], in_loop: bool = False) -> list[Array]:
    """If the whole cannot be a kernel, its largest loops and jitted calls that can be, are."""

    def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name not in jaxprs.CALLS | jaxprs.CONTROL_FLOW:
            return jaxprs.bind(equation, inputs)
        part = jaxprs.traced(lambda *inputs: jaxprs.bind(equation, inputs), *inputs)
        is_loop = name in ("scan", "while")
        fits = not in_loop or sum(map(jaxprs.size, part.jaxpr.invars)) < _LARGEST_COPIED
        fits &= not holds_a_key([part.in_avals, part.out_avals])
        # A kernel ties its results to all its arguments, which must not change their types.
        if fits and flow.are_alike([*part.in_avals, *part.out_avals]) and not obstacles(part.jaxpr):
            worth_it = part.out_avals and (is_loop or jaxprs.length(part) >= _SMALLEST_PART)
            return _kernel(part, inputs) if worth_it else jaxprs.bind(equation, inputs)
        inner = partial(_in_kernels, in_loop=in_loop or is_loop)
        if name in jaxprs.CALLS:
            return inner(jaxprs.called(equation), inputs)
        return jaxprs.with_bodies(equation, inputs, inner)

    return jaxprs.replay(program, inputs, rule)


def as_one_kernel(function: Callable[[Tree], Result], argument: Tree) -> Result:
    """`function(argument)`, as one kernel if it can be. It has no derivative."""
    leaves, tree = jax.tree.flatten(argument)
    returns = []

    def flat(*leaves: Array) -> list[Array]:
        outputs, structure = jax.tree.flatten(function(jax.tree.unflatten(tree, leaves)))
        returns.append(structure)
        return outputs

    program = jaxprs.traced(flat, *leaves)
    # Even a key that only passes through cannot be tied to the results.
    whole = program.out_avals and not obstacles(program.jaxpr) and not holds_a_key(leaves)
    outputs = _kernel(program, leaves) if whole else _in_kernels(program, leaves)
    return jax.tree.unflatten(returns[0], outputs)
