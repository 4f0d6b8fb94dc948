"""Loops over one batch axis: a series at a time, or a tile of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim

from jkf._linalg import flow
from jkf._loop.jaxprs import Function
from jkf._loop.placement import Placement


class Axis(NamedTuple):
    """Where a batch axis lies in each array of a call."""

    size: int
    inputs: Sequence[int | None]
    """None for an input that the series share."""
    outputs: Sequence[int | None]
    """None for an output that is summed over them."""
    weights: Sequence[bool]
    """The inputs that, set to zero, leave a series out of those sums."""

    def vmapped(self, function: Function, *inputs: Array) -> list[Array]:
        outputs = jax.vmap(function, tuple(self.inputs), axis_size=self.size)(*inputs)
        pairs = zip(outputs, self.outputs, strict=True)
        return [a.sum(axis=0) if place is None else jnp.moveaxis(a, 0, place) for a, place in pairs]


def _loop(part: Function, axis: Axis, starts: Array) -> list[Array]:
    """`part(start)` gives the outputs from that series on. They are put in place, or added up."""
    part = jax.jit(part)

    def empty(like: jax.ShapeDtypeStruct, place: int | None) -> Array:
        shape = [axis.size if i == place else size for i, size in enumerate(like.shape)]
        return jnp.zeros(shape, like.dtype)

    def add(tables: list[Array], start: Array) -> tuple[list[Array], None]:
        return [
            table + own
            if place is None
            else lax.dynamic_update_slice_in_dim(
                table, own, start, place, allow_negative_indices=False
            )
            for table, own, place in zip(tables, part(start), axis.outputs, strict=True)
        ], None

    tables = list(map(empty, jax.eval_shape(part, jnp.int32(0)), axis.outputs))
    return flow.scan(add, tables, starts)[0]


def _cut(array: Array, start: Array, size: int, place: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, place, allow_negative_indices=False)


def in_turn(function: Function, axis: Axis, *inputs: Array) -> list[Array]:
    def one(start: Array) -> list[Array]:
        pairs = zip(inputs, axis.inputs, strict=True)
        own = [
            a if place is None else _cut(a, start, 1, place).squeeze(place) for a, place in pairs
        ]
        outputs = zip(function(*own), axis.outputs, strict=True)
        return [a if place is None else jnp.expand_dims(a, place) for a, place in outputs]

    return _loop(one, axis, jnp.arange(axis.size, dtype=jnp.int32))


def _moved_back(tile: Array, lanes: Placement, place: int) -> Array:
    """A table goes in two moves, of which the first stays within a row and so in the cache."""
    if lanes.last and tile.ndim > 2:
        return jnp.moveaxis(jnp.moveaxis(tile, -1, 1), 1, place)
    return jnp.moveaxis(tile, lanes.axis, place)


def in_tiles(function: Function, axis: Axis, lanes: Placement, *inputs: Array) -> list[Array]:
    """The last tile overlaps the one before, and gives the repeated series no weight.

    It goes first, so that the other overwrites its results for those series.
    """
    if is_symbolic_dim(axis.size):
        return _in_tiles_with_room(function, axis, lanes, *inputs)
    width = lanes.width

    def cut(start: Array, array: Array, place: int | None, is_weight: bool) -> Array:
        if place is None:
            return array
        tile = jnp.moveaxis(_cut(array, start, width, place), place, lanes.axis)
        if is_weight and axis.size % width and None in axis.outputs:
            repeated = jnp.arange(width, dtype=jnp.int32) < -start % width
            tile = jnp.where(
                lax.broadcast_in_dim(repeated, tile.shape, (lanes.axis % tile.ndim,)), 0, tile
            )
        return tile

    def tile(start: Array) -> list[Array]:
        found = function(
            *(cut(start, *own) for own in zip(inputs, axis.inputs, axis.weights, strict=True))
        )
        outputs = zip(found, axis.outputs, strict=True)
        return [a if place is None else _moved_back(a, lanes, place) for a, place in outputs]

    if width == axis.size:
        return tile(jnp.int32(0))
    starts = width * jnp.arange(-(-axis.size // width), dtype=jnp.int32)
    return _loop(tile, axis, jnp.minimum(starts[::-1], axis.size - width))


def _in_tiles_with_room(
    function: Function, axis: Axis, lanes: Placement, *inputs: Array
) -> list[Array]:
    """For a batch that may be narrower than a tile. Its last series fills up the last one."""
    width, size = lanes.width, axis.size

    def extended(array: Array, place: int | None, is_weight: bool) -> Array:
        if place is None:
            return array
        last = jnp.repeat(lax.slice_in_dim(array, size - 1, size, axis=place), width, place)
        return jnp.concatenate([array, jnp.zeros_like(last) if is_weight else last], place)

    arrays = list(map(extended, inputs, axis.inputs, axis.weights))

    def tile(start: Array) -> list[Array]:
        pairs = zip(arrays, axis.inputs, strict=True)
        own = [a if place is None else _cut(a, start, width, place) for a, place in pairs]
        return in_tiles(function, axis._replace(size=width), lanes, *own)

    starts = width * jnp.arange((size + width - 1) // width, dtype=jnp.int32)
    found = zip(_loop(tile, axis._replace(size=size + width), starts), axis.outputs, strict=True)
    return [a if place is None else lax.slice_in_dim(a, 0, size, axis=place) for a, place in found]
