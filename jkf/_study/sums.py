"""What a study keeps of its runs, so that memory does not grow with their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._model.exporting import exportable
from jkf._study.normalized import Square


@exportable
class Ungated(NamedTuple):
    """Of the same filter on the same runs without its gate, whose errors are exactly normal."""

    runs: Array
    failed: Array
    nees: Square
    nis: Square


@exportable
class Sums(NamedTuple):
    """Over the runs that did not fail. All but the counts of runs have a time axis."""

    good: Array
    failed: Array
    error: Array
    squared_error: Array
    variance: Array
    flat: Array | None
    """How often the filter's variance was infinite; None without a diffuse prior."""
    nees: Square
    nis: Square
    statistics: PyTree
    magnitude: Array | None
    """Of the measurements, in float32 only, to tell whether rounding matters."""
    locked_out: Array | None
    """None without a gate, as is `ungated`."""
    ungated: Ungated | None


@exportable
class Total(NamedTuple):
    """Sums with what rounding has cost them, so that float32 can add up any number of runs."""

    value: Sums
    dropped: Sums

    @staticmethod
    def of(sums: Sums) -> "Total":
        return Total(sums, jax.tree.map(jnp.zeros_like, sums))

    def plus(self, other: "Total") -> "Total":
        def dropped(a: Array, b: Array, before_a: Array, before_b: Array) -> Array:
            larger, smaller = flow.select(jnp.abs(a) >= jnp.abs(b), (a, b), (b, a))
            return before_a + before_b + jax.lax.stop_gradient(smaller - ((a + b) - larger))

        values = self.value, other.value
        return Total(
            jax.tree.map(jnp.add, *values),
            jax.tree.map(dropped, *values, self.dropped, other.dropped),
        )

    def sums(self) -> Sums:
        return jax.tree.map(jnp.add, self.value, self.dropped)
