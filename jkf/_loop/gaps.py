"""What the gaps of a batch mean for its route. They are given as `as_mask` takes them."""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.products import as_mask
from jkf._loop import plan


def _are_none(gaps: Array) -> Array:
    """A plain sum is three times as fast as a comparison, and settles most cases."""
    return jnp.all(gaps) if gaps.dtype == bool else ~jnp.isnan(jnp.sum(gaps))


def are_same(gaps: Array, axis: int) -> Array:
    def compared() -> Array:
        mask = as_mask(gaps)
        return jnp.all(mask == lax.index_in_dim(mask, 0, axis))

    return flow.either(_are_none(gaps), lambda: jnp.array(True), compared)


def are_frequent(gaps: Array) -> Array:
    def counted() -> Array:
        mask = as_mask(gaps)
        changes = jnp.any(mask[..., 1:, :] != mask[..., :-1, :], axis=-1)
        each = jnp.sum(changes, axis=-1, dtype=jnp.float32)
        return jnp.asarray(plan.are_frequent(jnp.mean(each), gaps.shape[-2]))

    return flow.either(_are_none(gaps), lambda: jnp.array(False), counted)
