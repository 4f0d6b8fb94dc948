"""The loop over time."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.derivatives import has_a_rule
from jkf._linalg.products import entry

Covariances = TypeVar("Covariances")
Means = TypeVar("Means")
Output = TypeVar("Output")


class Carry(NamedTuple, Generic[Covariances, Means]):
    covariances: Covariances
    """The part that may converge, as it needs no data but the gaps."""
    means: Means


class Row(NamedTuple):
    """What one step reads."""

    t: Array
    epoch: Array
    """The step that worked out the covariances: `t`, unless they have settled."""
    system: PyTree[Array]
    """All that the covariances depend on."""
    data: PyTree[Array]


class Watched(NamedTuple):
    """What tells whether covariances have converged."""

    values: PyTree[Array]
    sizes: PyTree[Array]
    """For each entry, the magnitude that its rounding error is relative to."""
    may_settle: Array | bool = True


class Recursion(NamedTuple, Generic[Covariances, Means, Output]):
    """A step, where it starts, and its tables, which have a row for each step."""

    step: Callable[[Carry[Covariances, Means], Row], tuple[Carry[Covariances, Means], Output]]
    start: Carry[Covariances, Means]
    system: PyTree[Array]
    data: PyTree[Array]
    reverse: bool = False
    pattern: Array | None = None
    """A table whose rows differ wherever those of `system` do. None if they always may."""
    watch: Callable[[Covariances], Watched] | None = None
    length: Array | None = None
    """How many rows count, if the others are padding. Their outputs are zeros."""

    @property
    def steps(self) -> int:
        return jax.tree.leaves((self.system, self.data))[0].shape[0]

    @property
    def end(self) -> Array:
        return jnp.int32(self.steps) if self.length is None else self.length

    def time(self, done: Array) -> Array:
        """The step that comes after so many are done."""
        return self.end - 1 - done if self.reverse else done

    def row(self, t: Array) -> Row:
        return Row(t, t, *jax.tree.map(lambda table: entry(table, t), (self.system, self.data)))

    def blank_outputs(self) -> Output:
        shapes = jax.eval_shape(lambda: self.step(self.start, self.row(jnp.int32(0)))[1])
        return jax.tree.map(lambda like: jnp.zeros((self.steps, *like.shape), like.dtype), shapes)


def with_row(tables: Output, t: Array, output: Output) -> Output:
    def put(table: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(put, tables, output)


class _Progress(NamedTuple):
    done: Array
    carry: Carry
    outputs: PyTree[Array]


def _run_to_length(
    recursion: Recursion[Covariances, Means, Output],
) -> tuple[Carry[Covariances, Means], Output]:
    recursion = recursion._replace(step=jax.jit(recursion.step))  # so that it is traced once

    def body(so_far: _Progress) -> _Progress:
        t = recursion.time(so_far.done)
        carry, output = recursion.step(so_far.carry, recursion.row(t))
        return _Progress(so_far.done + 1, carry, with_row(so_far.outputs, t, output))

    start = _Progress(jnp.int32(0), recursion.start, recursion.blank_outputs())
    last = flow.while_loop(lambda so_far: so_far.done < recursion.end, body, start)
    return last.carry, last.outputs


def _idle_on_padding(recursion: Recursion, carry: Carry, row: Row) -> tuple[Carry, PyTree]:
    """For reverse mode, which needs a loop of a fixed length."""
    shapes = jax.eval_shape(recursion.step, carry, row)[1]
    return flow.cond(
        row.t >= recursion.end,
        lambda: (carry, jax.tree.map(jnp.zeros_like, shapes)),
        lambda: recursion.step(carry, row),
    )


def run_every_step(
    recursion: Recursion[Covariances, Means, Output], recompute: bool = False
) -> tuple[Carry[Covariances, Means], Output]:
    """The last carry, and the table of outputs.

    With `recompute`, reverse mode keeps only the carry, and the gains of a pass forward.
    """
    if recursion.length is not None and not recompute:
        return _run_to_length(recursion)
    step = recursion.step if recursion.length is None else partial(_idle_on_padding, recursion)
    if recompute:
        step = jax.checkpoint(
            step, prevent_cse=False, policy=None if recursion.reverse else has_a_rule
        )

    def body(
        counted: tuple[Array, Carry[Covariances, Means]], rows: tuple[PyTree, PyTree]
    ) -> tuple[tuple[Array, Carry[Covariances, Means]], Output]:
        t, carry = counted
        carry, output = step(carry, Row(t, t, *rows))
        return (t - 1 if recursion.reverse else t + 1, carry), output

    first = jnp.int32(recursion.steps - 1 if recursion.reverse else 0)
    tables = recursion.system, recursion.data
    (_, last), outputs = flow.scan(
        body, (first, recursion.start), tables, reverse=recursion.reverse
    )
    return last, outputs
