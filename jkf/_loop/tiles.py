"""Runs of one system with the same gaps: one covariance half, and the means in tiles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jkf._linalg import flow
from jkf._loop.kernel import as_one_kernel
from jkf._loop.lanes import LANES, across_lanes
from jkf._loop.recursion import Recursion, run_until_settled


def _over_tiles(function: Callable[..., Any], size: int, marks: Any, *args: Any) -> Any:
    """`function` on each tile of the marked leaves. The last tile overlaps the one before."""
    starts = jnp.minimum(LANES * jnp.arange(-(-size // LANES), dtype=jnp.int32), size - LANES)

    def on_tile(start: Any) -> Any:
        def cut(leaf: Any, mark: bool) -> Any:
            if not mark:
                return leaf
            return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(leaf, start, LANES), 0, -1)

        out = function(*jax.tree.map(cut, args, marks))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), out)

    def put(tables: Any, start: Any) -> tuple[Any, None]:
        update = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, tables, on_tile(start)), None

    shapes = jax.eval_shape(on_tile, starts[0])
    tables = jax.tree.map(lambda like: jnp.zeros((size, *like.shape[1:]), like.dtype), shapes)
    return flow.scan(put, tables, starts)[0]


def _sharing_gains(recursion: Recursion, size: int, marks: Any, *args: Any) -> tuple[Any, Any]:
    """A runner's results, and which are batched. The first series gives the covariance half."""
    first = jax.tree.map(lambda leaf, mark: leaf[0] if mark else leaf, args, marks)

    def recording(context: Any, carry: Any, terms: Any, x: Any) -> Any:
        carry, output = recursion.mean_half(context, carry, terms, x)
        return carry, ((terms, x[0]), output)

    spread, _, (schedule, outputs) = run_until_settled(
        recursion._replace(mean_half=recording), *first
    )
    differ: list[Any] = []

    def on_tile(carry: Any, xs: Any) -> Any:
        def step(carry: Any, now: Any) -> Any:
            (terms, t), row = now
            wide = (False, True, False, (False, marks[3]))
            (carry, output), (_, differs) = across_lanes(
                recursion.mean_half, wide, args[0], carry, terms, (t, row)
            )
            differ[:] = [differs]
            return carry, jax.tree.map(lambda leaf, own: leaf if own else None, output, differs)

        return flow.scan(
            step, across_lanes(lambda same: same, marks[2:3], carry)[0], (schedule, xs)
        )

    carry, own = _over_tiles(on_tile, size, marks[2:], *args[2:])
    outputs = jax.tree.map(lambda common, own: common if own is None else own, outputs, own)
    common, own = (partial(jax.tree.map, lambda _, mark=mark: mark) for mark in (False, True))
    return (spread, carry, outputs), (common(spread), own(carry), differ[0])


def run_sharing_gains(recursion: Recursion, *args: Any) -> Any:
    """A runner for use under `vmap`. The series must differ only in their data's values."""
    call = custom_vmap(partial(run_until_settled, recursion))

    @call.def_vmap
    def in_tiles(size: int, marks: Any, *args: Any) -> tuple[Any, Any]:
        batched: list[Any] = []

        def run(*args: Any) -> Any:
            out, batched[:] = _sharing_gains(recursion, size, tuple(marks), *args)
            return out

        return as_one_kernel(run, *args), tuple(batched)

    return call(*args)
