"""Running a job on one series by the fastest route that composes with every transformation.

On a CPU that is one kernel, which goes through a batch series by series, or in tiles if
the series share their gains. Other devices get a plain `scan` under a plain `vmap`.
Derivatives are those of the plain job.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jkf._linalg import flow
from jkf._linalg.derivatives import with_derivative_of
from jkf._loop.kernel import as_one_kernel
from jkf._loop.lanes import LANES
from jkf._loop.recursion import (
    Recursion,
    Runner,
    run_every_step,
    run_until_settled,
)
from jkf._loop.sharding import over_all_devices
from jkf._loop.tiles import run_sharing_gains

Tree = TypeVar("Tree")
Job = Callable[[Runner, Any], Any]


def in_turn(function: Callable[[Any], Any], marks: Any, problem: Any) -> Any:
    """`function` on each series of a batch. `marks` says which leaves have its axis."""
    leaves, tree = jax.tree.flatten(problem)
    flags = jax.tree.leaves(marks)

    def one(_: None, rows: list[Any]) -> tuple[None, Any]:
        own = [row if flag else leaf for leaf, row, flag in zip(leaves, rows, flags, strict=True)]
        return None, function(jax.tree.unflatten(tree, own))

    rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    return flow.scan(one, None, rows)[1]


def batching_in_turn(
    function: Callable[[Any], Any], first_axis: Any = None, *, own_arithmetic: bool = True
) -> Callable[[Any], Any]:
    """`function`, which under `vmap` takes one series after another.

    `first_axis(size, marks)` may return a better function for the innermost batch axis.
    Only jkf's `own_arithmetic`, never a user's function, goes into a single kernel.
    """
    call = custom_vmap(partial(as_one_kernel, function) if own_arithmetic else function)

    @call.def_vmap
    def call_batch(size: int, marks: list[Any], problem: Any) -> tuple[Any, Any]:
        def on_shard(size: int, shard: Any) -> Any:
            better = first_axis and first_axis(size, marks[0])
            whole = better or partial(in_turn, function, marks[0])
            return batching_in_turn(whole, own_arithmetic=own_arithmetic)(shard)

        outputs = over_all_devices(on_shard, size, marks[0], problem)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def fastest(function: Callable[[Any], Any], *, own_arithmetic: bool = True) -> Callable[[Any], Any]:
    """For a function with loops of its own length, and a derivative rule of its own around it.

    On a CPU a batch goes in turn, so that a quick case does not wait for the slowest.
    """
    compiled = jax.jit(function)
    on_cpu = batching_in_turn(compiled, own_arithmetic=own_arithmetic)
    routed = partial(lax.platform_dependent, cpu=on_cpu, default=compiled)
    return partial(flow.on_automatic_axes, routed)


def _run_in_parts(recursion: Recursion, *args: Any, reverse: bool = False) -> Any:
    """A runner that keeps a user's functions out of the kernels, and so under a plain `vmap`."""
    if recursion.in_parts is not None:
        return run_every_step(recursion.in_parts(batching_in_turn), *args, reverse=reverse)
    return batching_in_turn(lambda args: run_until_settled(recursion, *args, reverse=reverse))(args)


def _shared_if_possible(
    job: Job, single: Any, problem: Any, no_gaps: bool, size: int, marks: Any
) -> Any:
    """Whether gaps are shared shows only at run time, so both routes are compiled."""
    if size < LANES or not problem.is_one_system(marks):
        return None
    axes = jax.tree.map(lambda mark: 0 if mark else None, marks)
    shared = jax.vmap(partial(job, run_sharing_gains), (axes,))
    apart = partial(as_one_kernel, partial(in_turn, single, marks))

    def either(batch: Any) -> Any:
        same = no_gaps or batch.has_same_gaps()
        if same is True:
            return shared(batch)
        return flow.cond(same, lambda: shared(batch), lambda: apart(batch))

    return either


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, tree = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent)
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def _varying_with_problem(job: Job, runner: Runner, problem: Tree) -> Tree:
    """Inside `shard_map` all routes must give one type, even to a result that is a constant."""
    return flow.alike((problem, job(runner, problem)))[1]


def run_job(job: Job, problem: Any, *, share_gains: bool = False, no_gaps: bool = False) -> Any:
    """`job(runner, problem)`. `share_gains` suits jobs that make one pass forward.

    `no_gaps` promises complete data, which spares compiling the route for different gaps.
    The problem is a pytree that says which routes suit it, as `_inference.problem.Problem` does.
    """

    job = partial(_varying_with_problem, job)

    def routed(runner: Runner, problem: Any) -> Any:
        return problem.by_shortest_route(partial(job, runner))

    single, plain = jax.jit(partial(routed, run_until_settled)), partial(job, run_every_step)
    first_axis = (
        partial(_shared_if_possible, routed, single, problem, no_gaps) if share_gains else None
    )
    on_cpu = batching_in_turn(single, first_axis)
    if problem.holds_user_code:
        on_cpu = partial(job, _run_in_parts)

    def fast(problem: Any) -> Any:
        return lax.platform_dependent(problem, cpu=on_cpu, default=partial(routed, run_every_step))

    return flow.on_automatic_axes(partial(with_derivative_of, plain, fast), problem)
