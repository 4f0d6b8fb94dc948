"""One function's traces in each float type that a call may come to use, as part of a model.

A model's leaves choose the float type of a call, and are converted to it. So a concrete array
becomes a leaf only if it has the model's own type. Any other is compiled in.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._model.outline import outline_value
from jkf._model.tracing import Program, TracedFunction, Value


class Source(NamedTuple):
    """Where a closed-over value comes from."""

    constant: Value | None = None
    leaf: int = 0
    generator: str | None = None
    """The kind of a random key, which travels as plain integers."""

    def value(self, leaves: Sequence[Value]) -> Value:
        if self.generator is not None:
            return jax.random.wrap_key_data(jnp.asarray(leaves[self.leaf]), impl=self.generator)
        return leaves[self.leaf] if self.constant is None else self.constant


class Version(NamedTuple):
    program: Program[Array]
    sources: tuple[Source, ...]


class Versions(Program[Array]):
    """Runs the version whose type its first argument has."""

    def __init__(
        self, function: Callable[..., object], versions: list[Version], ranks: list[int]
    ) -> None:
        self.function = function  # type: ignore[assignment]
        self.versions, self.ranks, self.shapes = versions, ranks, versions[0].program.shapes
        self.outline = outline_value(versions)  # type: ignore[assignment]
        self.hash = hash(self.outline)

    def suited_to(self, args: PyTree) -> Program[Array]:
        return self

    def run(self, values: Sequence[Value], args: PyTree) -> Array:
        types = [version.program.jaxpr.invars[0].aval.dtype for version in self.versions]  # type: ignore[attr-defined]
        dtype = jnp.result_type(args[0])
        program, sources = self.versions[types.index(dtype) if dtype in types else 0]
        return program.suited_to(args).run([source.value(values) for source in sources], args)


def joined(
    function: Callable[..., object], traces: list[TracedFunction[Array]], dtype: np.dtype | None
) -> TracedFunction[Array]:
    """`dtype` is the model's, or None to compile in all concrete arrays."""
    leaves: list[Value] = []

    def source(value: Value) -> Source:
        if not isinstance(value, jax.core.Tracer) and (dtype is None or value.dtype != dtype):
            return Source(constant=value)
        generator = None
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value, generator = jax.random.key_data(value), str(jax.random.key_impl(value))
        leaves.append(value)
        return Source(leaf=len(leaves) - 1, generator=generator)

    versions = [Version(trace.program, tuple(map(source, trace.values))) for trace in traces]
    return TracedFunction(tuple(leaves), Versions(function, versions, [a.ndim for a in leaves]))
