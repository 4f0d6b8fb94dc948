"""Products and indexing for matrices that are usually tiny.

XLA runs a `dot` as a library call, which costs more than all the arithmetic of a small filter
step. Small products are therefore a broadcast and a sum, which compile to inline code.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_2PI = 1.8378770664093453

INLINE_TERMS = 4096
"""From this many terms on, XLA hands even a plain sum to a library."""


def _product(a: Array, b: Array) -> Array:
    rows, inner = a.shape
    if inner == 1:
        return a * b
    if rows * inner * b.shape[1] >= INLINE_TERMS:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    shape = (rows, inner, b.shape[1])
    terms = lax.broadcast_in_dim(a, shape, (0, 1)) * lax.broadcast_in_dim(b, shape, (1, 2))
    return lax.reduce_sum(terms, (1,))


def mm(*matrices: Array) -> Array:
    """The product of matrices, taken from the left."""
    return reduce(_product, matrices)


def mv(a: Array, x: Array) -> Array:
    """A matrix times a vector."""
    if a.size >= INLINE_TERMS:
        return jnp.matmul(a, x, precision=lax.Precision.HIGHEST)
    return lax.reduce_sum(a * lax.broadcast_in_dim(x, a.shape, (1,)), (1,))


def dot(x: Array, y: Array) -> Array:
    return lax.reduce_sum(x * y, (0,))


def outer(x: Array, y: Array) -> Array:
    shape = (len(x), len(y))
    return lax.broadcast_in_dim(x, shape, (0,)) * lax.broadcast_in_dim(y, shape, (1,))


def symmetrize(a: Array) -> Array:
    return 0.5 * (a + a.mT)


def sandwich(a: Array, p: Array) -> Array:
    """A P Aᵀ, symmetric up to rounding."""
    return mm(a, p, a.T)


def gram(a: Array) -> Array:
    """A Aᵀ, exactly symmetric."""
    return symmetrize(mm(a, a.T))


def identity(size: int, like: Array) -> Array:
    return jnp.asarray(np.eye(size, dtype=like.dtype))


def diagonal(a: Array) -> Array:
    """The diagonal, by a strided slice: `jnp.diagonal` is a gather."""
    return lax.slice(a.reshape(-1), (0,), (a.size,), (len(a) + 1,))


def entry(a: Array, i: Any) -> Array:
    """`a[i]` for an index known to be in range, without a gather."""
    if isinstance(i, int):
        return lax.index_in_dim(a, i, keepdims=False)
    return lax.dynamic_index_in_dim(a, i, keepdims=False, allow_negative_indices=False)


def with_entry(a: Array, i: Any, value: Array) -> Array:
    """`a.at[i].set(value)` for a small array, without a scatter."""
    here = np.arange(len(a), dtype=np.int32).reshape(-1, *[1] * (a.ndim - 1)) == i
    return jnp.where(here, value[None], a)


def zero_outside(keep: Array | np.ndarray, cov: Array) -> Array:
    """A covariance with only the rows and columns in `keep`."""
    return jnp.where(keep[:, None] & keep[None, :], cov, 0)


def eps(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def cancelled(value: Array, terms: Array | float, tolerance: Array | float) -> Array:
    """Zero where `value` is only what rounding left of terms of this size. Its derivative stays."""
    residue = jnp.abs(value) <= tolerance * terms
    return value - lax.stop_gradient(jnp.where(residue, value, 0))


def clean_product(a: Array, b: Array, tolerance: Array | float) -> Array:
    """A B, with exact zeros where the terms cancel."""
    return cancelled(mm(a, b), mm(jnp.abs(a), jnp.abs(b)), tolerance)
