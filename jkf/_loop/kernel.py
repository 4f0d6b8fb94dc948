"""Asking XLA to compile a whole loop into one CPU kernel.

Otherwise each operation in a loop's body is a task of its own, and dispatch costs more than
the arithmetic. The request is not a public contract of XLA, and it fails on library calls,
scatters and sorts. So it goes only around programs made of operations known to be safe, and
only on JAX versions that the tests cover. `JKF_SINGLE_KERNEL=0` turns it off.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import P
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jax.sharding import AbstractMesh

from jkf._linalg.products import INLINE_TERMS
from jkf._loop.devices import by_devices

COVERED_VERSIONS = ((0, 10), (0, 12))

_INLINE = frozenset(
    """abs add add_any and broadcast_in_dim concatenate cond convert_element_type copy
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice empty empty2 eq ge
    gt integer_pow iota is_finite jit jkf_custom_jvp le log lt max min mul ne neg not or pad
    pvary remat2 reshape reshard rev rsqrt scan select_n sign slice split sqrt square squeeze
    stack stop_gradient sub transpose unstack while""".split()  # noqa: SIM905
)


def _is_inline(jaxpr: Any) -> bool:
    def safe(equation: Any) -> bool:
        name = equation.primitive.name
        if name.startswith("reduce_"):
            return equation.invars[0].aval.size < INLINE_TERMS
        return name in _INLINE and all(map(_is_inline, jaxprs_in_params(equation.params)))

    return all(map(safe, jaxpr.eqns))


def _using_every_argument(function: Callable[..., Any], *args: Any) -> Any:
    """The same results. XLA 0.10 aborts the process on a kernel with an argument that its
    optimiser has left unused, so one result is tied to them all by a test that never holds."""
    leaves, tree = jax.tree.flatten(function(*args))
    arrays = [a for a in jax.tree.leaves(args) if a.size]
    corners = [jax.lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in arrays]
    never = sum((corner == 0).astype(jnp.int32) for corner in corners) < 0
    smallest = min(range(len(leaves)), key=lambda i: leaves[i].size or math.inf)
    leaves[smallest] = jnp.where(never, jnp.zeros_like(leaves[smallest]), leaves[smallest])
    return jax.tree.unflatten(tree, leaves)


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one kernel if it can be."""
    covered = jax.__version_info__[:2] in COVERED_VERSIONS
    if not covered or os.environ.get("JKF_SINGLE_KERNEL") == "0":
        return function(*args)
    function = jax.jit(function)
    if not _is_inline(function.trace(*args).jaxpr.jaxpr):
        return function(*args)

    def kernel(args: tuple[Any, ...]) -> Any:
        # A constant argument would be copied into the kernel, and so be left unused after all.
        args = jax.lax.optimization_barrier(args)
        outputs = jax.jit(partial(_using_every_argument, function))(*args)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    def on_each_device(mesh: AbstractMesh | None, args: tuple[Any, ...]) -> Any:
        """Left to split the kernel, XLA would put collectives inside it."""
        if mesh is None:
            return function(*args)
        return jax.shard_map(kernel, mesh=mesh, in_specs=P(), out_specs=P(), check_vma=False)(args)

    return by_devices(kernel, on_each_device, args)
