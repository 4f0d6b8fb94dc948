"""Rewriting a user's small products and scatters as arithmetic that a kernel can hold."""

import string

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jkf._linalg.contraction import LIBRARY_TERMS, Indices, contract
from jkf._loop import jaxprs


def _can_be_rewritten(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        types = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}  # type: ignore[attr-defined]
        return len(types) == 1 and jnp.issubdtype(types.pop(), jnp.number)
    if name == "scatter-add" or (name == "scatter" and equation.params["unique_indices"]):
        return jaxprs.size(equation.invars[0]) * jaxprs.size(equation.invars[2]) < LIBRARY_TERMS
    return False


def _holds_any(equation: JaxprEqn) -> bool:
    return any(map(_can_be_rewritten, jaxprs.inner_equations(equation)))


def _product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    (summed_left, summed_right), (batch_left, batch_right) = equation.params["dimension_numbers"]
    own = string.ascii_lowercase[: left.ndim]
    paired = dict(zip((*summed_right, *batch_right), (*summed_left, *batch_left), strict=True))
    other = "".join(
        own[paired[i]] if i in paired else string.ascii_lowercase[left.ndim + i]
        for i in range(right.ndim)
    )
    free = [index for index in own + other if (index in own) != (index in other)]
    return contract(
        Indices(own, other, "".join([*(own[i] for i in batch_left), *free])), left, right
    )


def _scattered(equation: JaxprEqn, array: Array, indices: Array, updates: Array) -> Array:
    """Gathering from a table of places says where each update goes."""
    numbers = equation.params["dimension_numbers"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    places = jnp.arange(array.size, dtype=jnp.int32)
    targets = lax.gather(
        places.reshape(array.shape),
        indices,
        lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        slice_sizes=[1 if axis in single else next(window) for axis in range(array.ndim)],
        mode=equation.params["mode"],
        fill_value=-1,
    )
    hits = targets.reshape(-1, 1) == places[None, :]
    arriving = jnp.where(hits, updates.reshape(-1, 1), jnp.zeros((), updates.dtype))
    total = arriving.sum(axis=0).astype(array.dtype).reshape(array.shape)
    if equation.primitive.name == "scatter-add":
        return array + total
    return jnp.where(hits.any(axis=0).reshape(array.shape), total, array)


def _rewritten(program: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if _can_be_rewritten(equation):
            arrays = map(jnp.asarray, inputs)
            return [(_product if name == "dot_general" else _scattered)(equation, *arrays)]
        if name in jaxprs.CALLS and _holds_any(equation):
            return _rewritten(jaxprs.called(equation), inputs)
        if name in jaxprs.CONTROL_FLOW and _holds_any(equation):
            return jaxprs.with_bodies(equation, inputs, _rewritten)
        return jaxprs.bind(equation, inputs)

    return jaxprs.replay(program, inputs, rule)


def with_plain_operations(function: jaxprs.Function, *inputs: Array) -> list[Array]:
    """`function(*inputs)`, which must not be differentiated afterwards."""
    return _rewritten(jaxprs.traced(function, *inputs), list(inputs))
