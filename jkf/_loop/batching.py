"""Broadcasting a function of one series over the leading axes of its arguments."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._loop.sharding import gathered, is_explicitly_sharded, on_their_mesh, where_the_data_lie

Result = TypeVar("Result")


def _ranks(argument: PyTree, rank: int | None) -> list[int]:
    """How many axes each leaf has in one series. Models and states know that themselves."""
    if argument is None:
        return []
    return argument._ranks() if rank is None else [rank] * len(jax.tree.leaves(argument))


def batch_shape(**arguments: tuple[PyTree, int | None]) -> tuple[int, ...]:
    """The broadcast batch axes of arguments given as `name=(value, rank)`."""
    shapes = {}
    for name, (argument, rank) in arguments.items():
        pairs = zip(jax.tree.leaves(argument), _ranks(argument, rank), strict=True)
        shapes[name] = jnp.broadcast_shapes(*(a.shape[: a.ndim - own] for a, own in pairs))
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"Batch axes must broadcast as in NumPy, but {found}. "
            "To pair each with each, give one of them an extra axis of length 1."
        ) from None


def over_batch(function: Callable[..., Result], **arguments: tuple[PyTree, int | None]) -> Result:
    """`function(**values)` under one `vmap` per batch axis. What is shared stays unbatched."""
    shape = batch_shape(**arguments)
    values = [argument for argument, _ in arguments.values()]
    leaves, tree = jax.tree.flatten(values)
    ranks = [own for argument, rank in arguments.values() for own in _ranks(argument, rank)]

    squeezed, mapped_axes = [], []
    for leaf, rank in zip(leaves, ranks, strict=True):
        own = leaf.shape[: leaf.ndim - rank]
        axes = [i for i in range(-len(own), 0) if own[i] == shape[i]]
        squeezed.append(leaf.reshape((*(own[i] for i in axes), *leaf.shape[len(own) :])))
        mapped_axes.append(axes)

    def call(*leaves: Array) -> Result:
        return function(**dict(zip(arguments, jax.tree.unflatten(tree, leaves), strict=True)))

    mapped: Callable[..., Result] = call
    for axis in range(-1, -len(shape) - 1, -1):
        mapped = jax.vmap(mapped, [0 if axis in axes else None for axes in mapped_axes])
    with on_their_mesh(squeezed):
        if not any(map(is_explicitly_sharded, squeezed)) or not shape:
            return mapped(*gathered(squeezed))
        marks = [-len(shape) in axes for axes in mapped_axes]
        return where_the_data_lie(lambda _, shard: mapped(*shard), shape[0], marks, squeezed)
