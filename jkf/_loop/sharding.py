"""Spreading a batch over devices."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, P
from jax.sharding import AbstractMesh, AxisType, Mesh

from jkf._loop.devices import by_devices

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def is_explicitly_sharded(leaf: Array) -> bool:
    return any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def gathered(tree: Tree) -> Tree:
    """Whole on each device. JAX refuses to loop over an axis that is explicitly sharded."""

    def whole(leaf: jax.Array) -> jax.Array:
        everywhere = jax.NamedSharding(jax.typeof(leaf).sharding.mesh, P())
        return jax.reshard(leaf, everywhere) if is_explicitly_sharded(leaf) else leaf

    return jax.tree.map(whole, tree)


def on_their_mesh(leaves: list[jax.Array]) -> AbstractContextManager[object]:
    """The mesh of explicit axes that leaves are on, as JAX needs it set to compute with them."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return nullcontext()


def _placement(batch: Tree, marks: Tree) -> tuple[AbstractMesh, tuple[str, ...]] | None:
    """The mesh that batched leaves are explicitly split over, and the axes of their first axis."""
    marked = jax.tree.map(lambda leaf, mark: leaf if mark else None, batch, marks)
    for sharding in (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(marked)):
        first = sharding.spec[0] if len(sharding.spec) else None
        if first and sharding.mesh.size > 1 and not sharding.mesh.manual_axes:
            return sharding.mesh, first if isinstance(first, tuple) else (first,)
    return None


def where_the_data_lie(
    on_shard: Callable[[int, Tree], Result],
    size: int,
    marks: Tree,
    batch: Tree,
    weights: Sequence[bool] | None = None,
) -> Result:
    """`on_shard(size, batch)`, with each device taking its own series if their type says so.

    Left to itself, XLA would gather the whole batch on every device to loop over it. A batch that
    does not divide is padded with its last series, but with zeros in the leaves that are `weights`.
    """
    placement = _placement(batch, marks)
    if placement is None:
        return on_shard(size, gathered(batch))
    return _split(on_shard, size, marks, batch, weights, *placement)


def over_all_devices(
    on_shard: Callable[[int, Tree], Result],
    size: int,
    marks: Tree,
    batch: Tree,
    weights: Sequence[bool] | None = None,
) -> Result:
    """`where_the_data_lie`, also on automatic axes, where types do not say how the data lie."""

    def among(mesh: AbstractMesh | None, batch: Tree) -> Result:
        if mesh is None:
            return on_shard(size, batch)
        return _split(on_shard, size, marks, batch, weights, mesh, mesh.axis_names)

    if _placement(batch, marks) is None:
        return by_devices(partial(on_shard, size), among, gathered(batch))
    return where_the_data_lie(on_shard, size, marks, batch, weights)


def _split(
    on_shard: Callable[[int, Tree], Result],
    size: int,
    marks: Tree,
    batch: Tree,
    weights: Sequence[bool] | None,
    mesh: AbstractMesh,
    axes: tuple[str, ...],
) -> Result:
    devices = math.prod(mesh.shape[axis] for axis in axes)
    own = -(-size // devices)

    def laid_out(leaf: Array, mark: bool, is_weight: bool) -> Array:
        if mark and own * devices > size:
            padding = [(0, own * devices - size)] + [(0, 0)] * (leaf.ndim - 1)
            leaf = jnp.pad(leaf, padding, "constant" if is_weight else "edge")
        explicit = set(axes) <= set(mesh.explicit_axes)
        return (
            jax.reshard(leaf, jax.NamedSharding(mesh, P(axes) if mark else P()))
            if explicit
            else leaf
        )

    specs = jax.tree.map(lambda mark: P(axes) if mark else P(), marks)
    sharded = jax.shard_map(
        lambda shard: on_shard(own, shard),
        mesh=mesh,
        in_specs=(specs,),
        out_specs=P(axes),
        check_vma=False,
    )
    leaves, tree = jax.tree.flatten(batch)
    placed = map(laid_out, leaves, jax.tree.leaves(marks), weights or [False] * len(leaves))
    out = sharded(jax.tree.unflatten(tree, placed))
    return out if own * devices == size else jax.tree.map(lambda leaf: leaf[:size], out)


def as_automatic(tree: Tree) -> Tree:
    """The same shards on a mesh of automatic axes, if they are explicit and no mesh is set.

    JAX needs a set mesh to compute on explicit axes, and `jax.make_mesh` makes them by default.
    """

    if jax.device_count() == 1:
        return tree

    def view(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        mesh = getattr(leaf.sharding, "mesh", None)
        if mesh is None or not mesh.explicit_axes or not jax.sharding.get_abstract_mesh().empty:
            return leaf
        return jax.device_put(leaf, jax.NamedSharding(_automatic(mesh), leaf.sharding.spec))  # type: ignore[attr-defined]

    return jax.tree.map(view, tree)


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
