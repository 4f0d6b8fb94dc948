"""A route that depends on whether XLA will split the program over several devices.

Tracing cannot tell: `in_shardings`, `out_shardings` and a sharded array elsewhere in the program
leave no mark on our arguments. So the choice waits until the program is lowered.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Effects, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, AxisType

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Route = Callable[[AbstractMesh | None, Sequence[Array]], list[Array]]

_by_devices_p = Primitive("jkf_by_devices")
_by_devices_p.multiple_results = True


def by_devices(
    alone: Callable[[Tree], Result],
    among: Callable[[AbstractMesh | None, Tree], Result],
    argument: Tree,
) -> Result:
    """`alone(argument)` where one device runs it all, and else the equal `among(mesh, argument)`.

    The mesh holds all the devices, on automatic axes. It is None inside a `shard_map` that leaves
    some axes to XLA. `vmap` sees only `alone`, and there is no derivative.
    """
    jaxpr, shapes = jax.make_jaxpr(alone, return_shape=True)(argument)
    leaves, tree = jax.tree.flatten(argument)

    def flat(mesh: AbstractMesh | None, leaves: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(among(mesh, jax.tree.unflatten(tree, leaves)))

    outputs = _by_devices_p.bind(*leaves, jaxpr=jaxpr, among=flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _evaluate(*args: Array, jaxpr: ClosedJaxpr, among: Route) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*args)


def _types(*_: ShapedArray, jaxpr: ClosedJaxpr, among: Route) -> tuple[list[ShapedArray], Effects]:
    return jaxpr.out_avals, jaxpr.effects


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr, among: Route
) -> tuple[list[Array], list[int]]:
    outputs = jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*args)
    return outputs, [0] * len(outputs)


def _automatic_mesh(devices: int) -> AbstractMesh:
    """The axes of the mesh that is set, as JAX lowers every `shard_map` on those; or else one."""
    shape = jax.sharding.get_abstract_mesh().shape or {"devices": devices}
    return AbstractMesh(tuple(shape.values()), tuple(shape), (AxisType.Auto,) * len(shape))


def _lower(
    context: mlir.LoweringRuleContext, *args: mlir.Value, jaxpr: ClosedJaxpr, among: Route
) -> Sequence[mlir.Value]:
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        if any(size > 1 and name not in axes.manual_axes for name, size in axes.mesh.shape.items()):
            return mlir.lower_fun(lambda *leaves: among(None, leaves))(context, *args)
    elif axes.num_devices > 1:
        mesh = _automatic_mesh(axes.num_devices)
        types = cast(Sequence[ShapedArray], context.avals_in)
        unplaced = [ShapedArray(a.shape, a.dtype, a.weak_type) for a in types]
        with jax.sharding.use_abstract_mesh(mesh):
            lower = mlir.lower_fun(lambda *leaves: among(mesh, leaves))
            return lower(context.replace(avals_in=unplaced), *args)
    return mlir.lower_fun(jaxpr_as_fun(jaxpr))(context, *args)


_by_devices_p.def_impl(_evaluate)
_by_devices_p.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_by_devices_p] = _batch
mlir.register_lowering(_by_devices_p, _lower)
