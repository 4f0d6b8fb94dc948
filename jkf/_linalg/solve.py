"""General linear systems."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.factor import SMALL
from jkf._linalg.products import entry, outer


def first_largest(sizes: Array) -> Array:
    """A mask of the first largest entry. `argmax` could not go into a single kernel."""
    places = np.arange(len(sizes), dtype=np.int32)
    return places == jnp.min(jnp.where(sizes == jnp.max(sizes), places, len(sizes)))


def solve(a: Array, b: Array) -> Array:
    """A⁻¹ B, by Gauss-Jordan elimination with row pivoting while that can be inline."""
    size = len(a)
    if size > SMALL:
        return jnp.linalg.solve(a, b)
    places = np.arange(size, dtype=np.int32)

    def eliminate(i: Any, table: Array) -> Array:
        sizes = jnp.where(places >= i, jnp.abs(entry(lax.stop_gradient(table).T, i)), -1)
        chosen = first_largest(sizes)[:, None]
        row = jnp.sum(jnp.where(chosen, table, 0), axis=0)
        table = jnp.where(chosen, entry(table, i)[None], table)
        row = row / entry(row, i)
        return jnp.where((places == i)[:, None], row[None], table - outer(entry(table.T, i), row))

    return flow.sweep(size, eliminate, jnp.hstack([a, b]))[:, size:]
