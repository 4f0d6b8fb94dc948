"""Batches of solvers, whose loops are as long as each case needs."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jkf._linalg import flow
from jkf._loop.kernel import as_one_kernel
from jkf._loop.plan import kernel_obstacle
from jkf._loop.sharding import over_all_devices

Case = TypeVar("Case")
Result = TypeVar("Result")


def _in_turn(solve: Callable[[Case], Result], marks: Case, batch: Case) -> Result:
    """`solve` on each case of a batch. `marks` says which leaves have its axis."""
    leaves, tree = jax.tree.flatten(batch)
    flags = jax.tree.leaves(marks)

    def one(_: None, rows: list[Array | None]) -> tuple[None, Result]:
        own = [leaf if row is None else row for leaf, row in zip(leaves, rows, strict=True)]
        return None, solve(jax.tree.unflatten(tree, own))

    rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    return flow.scan(one, None, rows)[1]


def _batching_in_turn(solve: Callable[[Case], Result], kernel: bool) -> Callable[[Case], Result]:
    call = custom_vmap(partial(as_one_kernel, solve) if kernel else solve)

    @call.def_vmap
    def call_batch(size: int, marks: list[Case], batch: Case) -> tuple[Result, Result]:
        each = _batching_in_turn(partial(_in_turn, solve, marks[0]), kernel)
        outputs = over_all_devices(lambda _, shard: each(shard), size, marks[0], batch)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def batched_in_turn(solve: Callable[[Case], Result], case: Case, *, kernel: bool) -> Result:
    """`solve(case)`, which needs a derivative rule around it. `kernel` asks for a single one.

    On a CPU a batch goes in turn, so that a quick case does not wait for the slowest.
    """
    compiled = jax.jit(solve)
    on_cpu = _batching_in_turn(compiled, kernel and kernel_obstacle() is None)
    routed = partial(lax.platform_dependent, cpu=on_cpu, default=compiled)
    return flow.on_automatic_axes(routed, case)
