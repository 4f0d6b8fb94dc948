"""Spreading a batch over devices."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import P
from jax.sharding import AbstractMesh, AxisType, Mesh

from jkf._loop.devices import by_devices

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def is_explicitly_sharded(leaf: Any) -> bool:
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
    on_shard: Callable[[int, Any], Any], size: int, marks: Any, batch: Any
) -> Any:
    """`on_shard(size, batch)`, with each device taking its own series if their type says so.

    Left to itself, XLA would gather the whole batch on every device to loop over it.
    """
    placement = _placement(batch, marks)
    if placement is None:
        return on_shard(size, gathered(batch))
    return _split(on_shard, size, marks, batch, *placement)


def over_all_devices(
    on_shard: Callable[[int, Tree], Result], size: int, marks: Tree, batch: Tree
) -> Result:
    """`where_the_data_lie`, also on automatic axes, where types do not say how the data lie."""

    def among(mesh: AbstractMesh | None, batch: Tree) -> Result:
        if mesh is None:
            return on_shard(size, batch)
        return _split(on_shard, size, marks, batch, mesh, mesh.axis_names)

    if _placement(batch, marks) is None:
        return by_devices(partial(on_shard, size), among, gathered(batch))
    return where_the_data_lie(on_shard, size, marks, batch)


def _split(
    on_shard: Callable[[int, Tree], Result],
    size: int,
    marks: Tree,
    batch: Tree,
    mesh: AbstractMesh,
    axes: tuple[str, ...],
) -> Result:
    devices = math.prod(mesh.shape[axis] for axis in axes)
    own = -(-size // devices)

    def laid_out(leaf: Any, mark: bool) -> Any:
        if mark and own * devices > size:
            leaf = jnp.pad(leaf, [(0, own * devices - size)] + [(0, 0)] * (leaf.ndim - 1), "edge")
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
    out = sharded(jax.tree.map(laid_out, batch, marks))
    return out if own * devices == size else jax.tree.map(lambda leaf: leaf[:size], out)


def as_automatic(tree: Any) -> Any:
    """The same shards on a mesh of automatic axes, if they are explicit and no mesh is set.

    JAX needs a set mesh to compute on explicit axes, and `jax.make_mesh` makes them by default.
    """

    if jax.device_count() == 1:
        return tree

    def view(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        mesh = getattr(leaf.sharding, "mesh", None)
        if mesh is None or not mesh.explicit_axes or not jax.sharding.get_abstract_mesh().empty:
            return leaf
        return jax.device_put(leaf, jax.NamedSharding(_automatic(mesh), leaf.sharding.spec))  # type: ignore[attr-defined]

    return jax.tree.map(view, tree)


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def summed_over_devices(mesh: Any, function: Callable[[Any, Any], Any], shared: Any) -> Any:
    """The sum of `function(device number, shared)` over a mesh, which may span hosts."""
    if mesh is None:
        return function(jnp.int32(0), shared)
    names = mesh.axis_names

    def on_device(shared: Any) -> Any:
        return jax.lax.psum(function(jax.lax.axis_index(names), shared), names)

    return jax.shard_map(
        on_device, mesh=_automatic(mesh), in_specs=P(), out_specs=P(), check_vma=False
    )(shared)
