"""Single operations on a tile, which leave the axis of the series where it is.

`vmap` would move it to the front and back again, and make a scatter of a row's update.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jkf._linalg.contraction import contract
from jkf._loop import jaxprs

Item = TypeVar("Item")

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 convert_element_type copy cos div eq exp ge gt integer_pow
    is_finite le log lt max min mul ne neg not or select_n sign sin sqrt square stop_gradient sub
    reduce_precision tanh""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset(("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"))


class Value(NamedTuple):
    array: Array
    wide: bool = False
    """Whether it has the axis of the series. If not, they share it."""


class Placement(NamedTuple):
    """The axis of the series."""

    width: int
    last: bool = True
    """Whether it is the last axis, or else the first."""

    @property
    def axis(self) -> int:
        return -1 if self.last else 0

    def _with(self, own: Sequence[Item], of_series: Item) -> list[Item]:
        return [*own, of_series] if self.last else [of_series, *own]

    def _moved(self, axes: Sequence[int]) -> tuple[int, ...]:
        return tuple(axis + (not self.last) for axis in axes)

    def _broadcast(self, value: Value, shape: Sequence[int], axes: Sequence[int]) -> Array:
        places: Sequence[int] = self._moved(axes)
        if value.wide:
            places = self._with(places, len(shape) * self.last)
        return lax.broadcast_in_dim(value.array, self._with(shape, self.width), places)

    def widened(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the axis of the series, and broadcast to `shape`."""
        if shape is None and value.wide:
            return value.array
        own = range(jnp.ndim(value.array) - value.wide)
        return self._broadcast(value, jnp.shape(value.array) if shape is None else shape, own)

    def first(self, array: Array) -> Array:
        return lax.index_in_dim(array, 0, self.axis, keepdims=False)

    def carry_out(self, equation: JaxprEqn, inputs: Sequence[Value]) -> list[Array]:
        """An operation of which some input is wide."""
        if (found := self._in_place(equation, inputs)) is not None:
            return [found]
        axes = [self.axis if value.wide else None for value in inputs]
        each = jax.vmap(lambda *arrays: jaxprs.bind(equation, arrays), axes, self.axis)
        return each(*(value.array for value in inputs))

    def _in_place(self, equation: JaxprEqn, inputs: Sequence[Value]) -> Array | None:
        if equation.primitive.multiple_results:
            return None
        params, x, shape = equation.params, inputs[0].array, jaxprs.shape(equation.outvars[0])
        rank, rest = jaxprs.rank(equation.invars[0]), [value.array for value in inputs[1:]]
        match equation.primitive.name:
            case name if name in ELEMENTWISE:
                return jaxprs.bind(equation, [self.widened(value, shape) for value in inputs])[0]
            case name if name in REDUCTIONS:
                return jaxprs.bind(equation, [x], axes=self._moved(params["axes"]))[0]
            case "jkf_contract":
                axes = [self.axis if value.wide else None for value in inputs]
                return contract(params["indices"].batched(*axes, self.axis), x, *rest)
            case "broadcast_in_dim":
                return self._broadcast(inputs[0], shape, params["broadcast_dimensions"])
            case name if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
                return lax.reshape(x, self._with(shape, self.width))
            case "transpose":
                return lax.transpose(
                    x, self._with(self._moved(params["permutation"]), rank * self.last)
                )
            case "slice":
                starts = self._with(params["start_indices"], 0)
                strides = self._with(params["strides"] or [1] * rank, 1)
                return lax.slice(
                    x, starts, self._with(params["limit_indices"], self.width), strides
                )
            case "concatenate":
                return lax.concatenate(
                    list(map(self.widened, inputs)), params["dimension"] + (not self.last)
                )
            case "pad" if not inputs[1].wide:
                return lax.pad(x, rest[0], self._with(params["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if rest and not any(value.wide for value in inputs[1:]):
                starts, sizes = (
                    self._with(rest, jnp.zeros_like(rest[0])),
                    self._with(shape, self.width),
                )
                return lax.dynamic_slice(x, starts, sizes, allow_negative_indices=False)
            case "dynamic_update_slice" if rest[1:] and not any(value.wide for value in inputs[2:]):
                table, row = map(self.widened, inputs[:2])
                starts = self._with(rest[1:], jnp.zeros_like(rest[1]))
                return lax.dynamic_update_slice(table, row, starts, allow_negative_indices=False)
        return None
