"""The loop over time."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.derivatives import has_a_rule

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

    @property
    def steps(self) -> int:
        return len(jax.tree.leaves((self.system, self.data))[0])


def run_every_step(
    recursion: Recursion[Covariances, Means, Output], recompute: bool = False
) -> tuple[Carry[Covariances, Means], Output]:
    """The last carry, and the table of outputs.

    With `recompute`, reverse mode keeps only the carry, and the gains of a pass forward.
    """
    step = recursion.step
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
