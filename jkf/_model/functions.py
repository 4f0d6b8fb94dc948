"""A function of a nonlinear model, fixed for one call to what it computes now."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jkf._model.outline import Itself
from jkf._model.snapshot import snapshot
from jkf._model.tracing import TracedFunction, traced
from jkf._model.versions import joined

Function = Callable[..., ArrayLike]
T = TypeVar("T")


class Signature(NamedTuple):
    """What a function is called with: `(x, u, params)`, or a residual's two vectors."""

    size: int
    inputs: int | None = None
    params: Hashable = None
    """The structure of `params`, or None for a residual."""
    shapes: tuple[tuple[int, ...], ...] = ()

    def examples(self, dtype: np.dtype) -> tuple[PyTree, ...]:
        x = jax.ShapeDtypeStruct((self.size,), dtype)
        if self.params is None:
            return x, x
        u = None if self.inputs is None else jax.ShapeDtypeStruct((self.inputs,), dtype)
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes]
        return x, u, jax.tree.unflatten(self.params, leaves)


def widest_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def trace(function: Function, signature: Signature, dtype: np.dtype) -> TracedFunction[Array]:
    return traced(lambda *args: jnp.asarray(function(*args)), *signature.examples(dtype))


def attempt(
    function: Function, signature: Signature, dtype: np.dtype
) -> TracedFunction[Array] | None:
    """A trace on arguments that the function may never get: it may fail, and must not warn."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return trace(function, signature, dtype)
    return None


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def while_unchanged(compute: Callable[..., T]) -> Callable[..., T]:
    """Remember `compute(function, *settings)` while nothing that the function reads changes."""

    @functools.lru_cache(128)
    def remembered(function: Itself, _state: Hashable, *settings: Hashable) -> T:
        return compute(function.value, *settings)

    def current(function: Function, *settings: Hashable) -> T:
        if (state := snapshot(function)) is None:
            return compute(function, *settings)
        modes = jax.enable_x64.value, jax.default_matmul_precision.value, _in_shard_map()
        return remembered(Itself(function), (state, modes), *settings)

    return current


@while_unchanged
def fix(
    function: Function, name: str, signature: Signature, dtype: np.dtype, weak: bool
) -> TracedFunction[Array]:
    """`dtype` and `weak` are the model's. Wider data widen it, and a weak one follows its data."""
    follows = jax.enable_x64.value and (weak or dtype != np.float64)
    other = np.dtype(np.float32 if dtype == np.float64 else np.float64)
    traces = [attempt(function, signature, other)] if follows else []
    try:
        traces.insert(0, trace(function, signature, dtype))
    except Exception as error:
        if not (weak and any(traces)):
            raise ValueError(_explain(function, name, signature, dtype, error)) from error
    if signature.params is not None:
        _check_indices(name, next(filter(None, traces)).program.jaxpr, signature)
    # In `shard_map` a leaf comes to vary over the devices, which the trace of a constant does not.
    compiled_in = (follows and weak) or _in_shard_map()
    return joined(function, list(filter(None, traces)), None if compiled_in else dtype)


def _check_indices(name: str, jaxpr: Jaxpr, signature: Signature) -> None:
    """JAX answers `u[2]` with the last entry of a shorter `u`. Its trace shows such an index."""
    sizes = {"x": signature.size} | ({} if signature.inputs is None else {"u": signature.inputs})
    arguments, indices = dict(zip(map(id, jaxpr.invars), sizes, strict=False)), {}
    for equation in jaxpr.eqns:
        kind, given = equation.primitive.name, equation.invars
        if kind == "lt" and all(isinstance(own, Literal) for own in given):  # is it negative?
            indices[id(equation.outvars[0])] = cast(Literal, given[0]).val
        elif kind == "select_n" and id(given[0]) in indices:
            indices[id(equation.outvars[0])] = indices[id(given[0])]
        elif kind == "dynamic_slice" and id(given[0]) in arguments and id(given[1]) in indices:
            vector, index = arguments[id(given[0])], int(indices[id(given[1])])
            if (
                equation.params["slice_sizes"] == (1,)
                and not -sizes[vector] <= index < sizes[vector]
            ):
                cure = "Pass more columns in u" if vector == "u" else "Give m0 for all the states"
                raise ValueError(
                    f"{name} reads {vector}[{index}], but {vector} has length {sizes[vector]}. "
                    f"{cure}."
                )


def _explain(
    function: Function, name: str, signature: Signature, dtype: np.dtype, error: Exception
) -> str:
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return (
            f"{name} closes over a value of a jit, grad or vmap that has ended. To take a model "
            "out of one, put that value in params."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            f"{name} cannot be traced by JAX ({cause}). Write it with jax.numpy in place of numpy "
            "and math, and with jnp.where in place of an `if` on its arguments."
        )
    if signature.params is None:
        return f"{name}(y, expected) fails on two vectors of length {signature.size} ({cause})."
    if signature.inputs is None:
        try:
            with_inputs = repr(trace(function, signature._replace(inputs=1), dtype).program)
        except Exception as other:
            with_inputs = repr(other)
        if with_inputs != repr(error):
            return f"{name} needs inputs, but u is None ({cause}). Pass u."
    x, u, params = jax.tree.map(lambda a: a.shape, signature.examples(dtype))
    return f"{name}(x, u, params) fails on the shapes x={x}, u={u}, params={params} ({cause})."
