"""Whether a call's arrays are at hand, and turning NumPy's into JAX's."""

import functools
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.extend.core import find_top_trace
from jaxlib import xla_client
from jaxtyping import PyTree

COVERED_VERSIONS = ((0, 10), (0, 12))
"""The JAX versions on which the tests have run what is no public contract of it."""


def is_covered() -> bool:
    return jax.__version_info__[:2] in COVERED_VERSIONS


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def arrays_for(*trees: PyTree) -> ModuleType:
    """NumPy if it can hold these, since JAX would compile each operation. Else `jax.numpy`."""
    leaves = jax.tree.leaves(trees)
    is_local = not is_traced(leaves) and all(
        getattr(a, "is_fully_addressable", True) for a in leaves
    )
    return np if is_local else jnp


def is_eager(tree: PyTree = None) -> bool:
    """Whether a call on these arguments runs now, under no transformation.

    JAX's search for NaN would trip over padding and failed trials, so that counts as one.
    """
    if type(find_top_trace(())).__name__ != "EvalTrace":
        return False
    if jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
        return False
    return tree is None or not is_traced(tree)


def is_at_hand(tree: PyTree = None) -> bool:
    """Whether it also runs on the default CPU, which NumPy can read, with no empty array."""
    if not is_eager(tree) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if jax.default_backend() != "cpu" or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return False
    leaves = jax.tree.leaves(tree)
    if jax.device_count() > 1 and any(getattr(leaf, "committed", False) for leaf in leaves):
        return False
    return all(0 not in getattr(leaf, "shape", ()) for leaf in leaves)


def holds_a_key(tree: PyTree) -> bool:
    """NumPy cannot hold one, and a user's function may close over it."""
    return any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(tree))


ArrayType = tuple[tuple[int, ...], np.dtype, bool]
"""A shape, a dtype, and whether that is weak. It is quicker to hash than JAX's own."""


def type_of(array: Array | np.ndarray) -> ArrayType:
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def blank(own: ArrayType) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(own[0], own[1], weak_type=own[2])


_shaped = functools.lru_cache(1024)(ShapedArray)


@functools.cache
def _whole_on(device: object) -> jax.sharding.Sharding:
    """That of an ordinary array. JAX's versions name its class differently."""
    return jax.device_put(np.zeros(1, bool), device).sharding


def as_jax(arrays: Sequence[np.ndarray]) -> list[Array]:
    """`jax.device_put` of arrays that nobody will change, in types that JAX has now.

    That function takes longer over each array than a small filter does over its series.
    """
    if not arrays or not (is_covered() and is_at_hand()):
        return jax.device_put(list(arrays))
    put, devices = xla_client.batched_device_put, jax.local_devices()[:1]
    sharding = _whole_on(devices[0])
    return [
        put(_shaped(a.shape, a.dtype), sharding, [a], devices, committed=False, enable_x64=True)
        for a in arrays
    ]
