"""Running a job on one series by the fastest route that composes with every transformation.

On a CPU that is one kernel, which goes through a batch series by series. Other devices get a
plain `scan` under a plain `vmap`, and derivatives are those of the plain job everywhere.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jkf._linalg import flow
from jkf._loop.kernel import as_one_kernel
from jkf._loop.recursion import Runner, run_every_step, run_until_settled

Job = Callable[[Runner, Any], Any]


def in_turn(function: Callable[[Any], Any], batched: Any, problem: Any) -> Any:
    """`function` on each series of a batch. `batched` marks the leaves that have its axis."""
    leaves, tree = jax.tree.flatten(problem)
    marks = jax.tree.leaves(batched)

    def one(_: None, rows: list[Any]) -> tuple[None, Any]:
        own = [row if mark else leaf for leaf, row, mark in zip(leaves, rows, marks, strict=True)]
        return None, function(tree.unflatten(own))

    rows = [leaf if mark else None for leaf, mark in zip(leaves, marks, strict=True)]
    return flow.scan(one, None, rows)[1]


def batching_in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, which under `vmap` takes one series after another."""

    @custom_vmap
    def call(problem: Any) -> Any:
        return as_one_kernel(function, problem)

    @call.def_vmap
    def call_batch(_: int, batched: list[Any], problem: Any) -> tuple[Any, Any]:
        outputs = batching_in_turn(partial(in_turn, function, batched[0]))(problem)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, tree = jax.tree.flatten(primal)
    tangents = tree.flatten_up_to(tangent)
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(tree.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def run_job(job: Job, problem: Any) -> Any:
    """`job(runner, problem)`."""
    plain = partial(job, run_every_step)
    on_cpu = batching_in_turn(jax.jit(partial(job, run_until_settled)))

    @jax.custom_jvp
    def call(problem: Any) -> Any:
        return lax.platform_dependent(problem, cpu=on_cpu, default=plain)

    call.defjvp(lambda x, dx: jvp_of_moving(plain, x[0], dx[0]), symbolic_zeros=True)
    return call(problem)
