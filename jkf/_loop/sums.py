"""Sums and products inside a CPU kernel, which cannot call a library."""

from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim

from jkf._linalg.contraction import LIBRARY_TERMS, Indices, inline_sum, written_out
from jkf._loop.storing import stored

_LONGEST_UNROLLED, _PART = 16, 8
"""LLVM vectorises along a row only if it can unroll the sum, so a longer one goes in parts."""
_LONGEST_FUSED = 32
"""XLA stores all the terms of a longer sum before it adds them."""
_FEWEST_TO_TRANSPOSE = 64


def largest(terms: Array, axes: tuple[int, ...]) -> Array:
    """As `inline_sum`, for a maximum."""
    return lax.reduce(terms, jnp.array(-jnp.inf, terms.dtype), lambda a, b: -lax.min(-a, -b), axes)


def _along_rows(factor: Array, own: str, other: str, result: str) -> tuple[Array, str]:
    """A factor that would be read across its rows, and more than once, is transposed first."""
    last, reused = result[-1:], set(other) - set(own)
    if not (last and reused and last in own[:-1]) or factor.size < _FEWEST_TO_TRANSPOSE:
        return factor, own
    return stored(jnp.moveaxis(factor, own.index(last), -1)), own.replace(last, "") + last


def _summed_along_rows(indices: Indices, left: Array, right: Array) -> Array:
    """A sum along the last axis of both factors, such as that over the series of a tile."""
    length = left.shape[-1]
    if length <= _LONGEST_FUSED:
        return written_out(left, right, indices, inline_sum)
    whole = length - length % _LONGEST_FUSED
    a, b = (x[..., :whole].reshape(*x.shape[:-1], -1, _LONGEST_FUSED) for x in (left, right))
    sums = stored(written_out(a, b, indices.batched(-1, -1, -1), inline_sum))
    found = inline_sum(sums, (sums.ndim - 1,))
    if whole == length:
        return found
    return found + written_out(left[..., whole:], right[..., whole:], indices, inline_sum)


def product(indices: Indices, left: Array, right: Array) -> Array:
    summed = indices.summed
    if is_symbolic_dim(left.size * right.size):
        return written_out(left, right, indices, inline_sum)
    if summed and summed[-1] == indices.left[-1] == indices.right[-1]:
        return _summed_along_rows(indices, left, right)
    left, of_left = _along_rows(left, indices.left, indices.right, indices.result)
    right, of_right = _along_rows(right, indices.right, indices.left, indices.result)
    indices = Indices(of_left, of_right, indices.result)
    length = left.shape[of_left.index(summed)] if len(summed) == 1 else 0
    if length <= _LONGEST_UNROLLED or left.size * right.size < length * LIBRARY_TERMS:
        return written_out(left, right, indices, inline_sum)

    def part(start: int) -> Array:
        cut = partial(lax.slice_in_dim, start_index=start, limit_index=min(start + _PART, length))
        a, b = cut(left, axis=of_left.index(summed)), cut(right, axis=of_right.index(summed))
        return written_out(a, b, indices, inline_sum)

    return reduce(lambda so_far, more: stored(so_far + more), map(part, range(0, length, _PART)))
