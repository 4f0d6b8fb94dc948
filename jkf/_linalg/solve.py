"""General linear systems."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.factor import SMALL
from jkf._linalg.lapack import one_at_a_time
from jkf._linalg.products import entry, mm, outer
from jkf._types import Index


def first_largest(sizes: Array) -> Array:
    """A mask of the first largest entry. `argmax` could not go into a single kernel."""
    places = np.arange(len(sizes), dtype=np.int32)
    return places == jnp.min(jnp.where(sizes == jnp.max(sizes), places, len(sizes)))


def solve(a: Array, b: Array) -> Array:
    """A⁻¹ B, by Gauss-Jordan elimination with row pivoting while that can be inline."""
    size = len(a)
    if size > SMALL:
        return lax.custom_linear_solve(
            partial(mm, a),
            b,
            solve=lambda _, b: one_at_a_time(jnp.linalg.solve, a, b),
            transpose_solve=lambda _, b: one_at_a_time(jnp.linalg.solve, a.T, b),
        )
    places = np.arange(size, dtype=np.int32)

    def eliminate(i: Index, table: Array) -> Array:
        sizes = jnp.where(places >= i, jnp.abs(entry(lax.stop_gradient(table).T, i)), -1)
        chosen = first_largest(sizes)[:, None]
        row = jnp.sum(jnp.where(chosen, table, 0), axis=0)
        table = jnp.where(chosen, entry(table, i)[None], table)
        row = row / entry(row, i)
        return jnp.where((places == i)[:, None], row[None], table - outer(entry(table.T, i), row))

    return flow.sweep(size, eliminate, jnp.hstack([a, b]))[:, size:]
