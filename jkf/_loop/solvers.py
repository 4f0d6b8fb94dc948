"""Batches of solvers, whose loops are as long as each case needs."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jkf._linalg import flow
from jkf._loop.kernel import as_one_kernel
from jkf._loop.placement import Placement
from jkf._loop.plan import kernel_obstacle
from jkf._loop.sharding import over_all_devices
from jkf._loop.tiles import Axis, in_tiles

Case = TypeVar("Case")
Result = TypeVar("Result")
Tiling = Callable[[int], int]
"""From the size of a batch to how many of its cases go together."""


def _in_turn(solve: Callable[[Case], Result], marks: Case, batch: Case) -> Result:
    """`solve` on each case of a batch. `marks` says which leaves have its axis."""
    leaves, tree = jax.tree.flatten(batch)
    flags = jax.tree.leaves(marks)

    def one(_: None, rows: list[Array | None]) -> tuple[None, Result]:
        own = [leaf if row is None else row for leaf, row in zip(leaves, rows, strict=True)]
        return None, solve(jax.tree.unflatten(tree, own))

    rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    return flow.scan(one, None, rows)[1]


def _in_tiles(
    solve: Callable[[Case], Result], width: int, marks: Case, size: int, batch: Case
) -> Result:
    """The same, under `vmap` for so many cases at a time."""
    leaves, tree = jax.tree.flatten(batch)
    places = [0 if flag else None for flag in jax.tree.leaves(marks)]
    on_tile = jax.jit(jax.vmap(lambda *own: solve(jax.tree.unflatten(tree, own)), tuple(places)))
    first = [a if place is None else a[:width] for a, place in zip(leaves, places, strict=True)]
    shapes, results = jax.tree.flatten(on_tile.eval_shape(*first))
    axis = Axis(size, places, [0] * len(shapes), [False] * len(leaves))
    found = in_tiles(
        lambda *own: jax.tree.leaves(on_tile(*own)), axis, Placement(width, last=False), *leaves
    )
    return jax.tree.unflatten(results, found)


def _batching_in_turn(
    solve: Callable[[Case], Result], kernel: bool, tile: Tiling | None = None
) -> Callable[[Case], Result]:
    call = custom_vmap(partial(as_one_kernel, solve) if kernel else solve)

    @call.def_vmap
    def call_batch(size: int, marks: list[Case], batch: Case) -> tuple[Result, Result]:
        def on_shard(size: int, shard: Case) -> Result:
            each = partial(_in_turn, solve, marks[0])
            if tile is not None and (width := tile(size)) > 1:
                each = partial(_in_tiles, solve, width, marks[0], size)
            return _batching_in_turn(each, kernel)(shard)

        outputs = over_all_devices(on_shard, size, marks[0], batch)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def batched_in_turn(
    solve: Callable[[Case], Result], case: Case, *, kernel: bool, tile: Tiling | None = None
) -> Result:
    """`solve(case)`, which needs a derivative rule around it. `kernel` asks for a single one.

    On a CPU a batch goes in turn, so that a quick case does not wait for the slowest; or a `tile`
    at a time, where vector lanes make up for the wait.
    """
    compiled = jax.jit(solve)
    on_cpu = _batching_in_turn(compiled, kernel and kernel_obstacle() is None, tile)
    routed = partial(lax.platform_dependent, cpu=on_cpu, default=compiled)
    return flow.on_automatic_axes(routed, case)
