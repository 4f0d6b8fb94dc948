"""The product of two arrays as one operation, so that each route can carry it out in its own way.

XLA runs a `dot` as a library call, which costs more than all the arithmetic of a small filter
step. A small product is therefore a broadcast and a sum, which compile to inline code. That
choice is made last, after `vmap` and derivatives have given the product its final shape.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jkf._linalg import flow

LIBRARY_TERMS = 4096
"""From this many terms on, XLA hands even a plain sum to a library."""
_LONGEST_FUSED_ON_A_GPU = 32

Sum = Callable[[Array, tuple[int, ...]], Array]


class Indices(NamedTuple):
    """A letter for each axis, as in `einsum`. Those that the result lacks are summed over."""

    left: str
    right: str
    result: str

    @property
    def summed(self) -> str:
        return "".join(index for index in self.left if index not in self.result)

    def sizes(self, left: Sequence[int], right: Sequence[int]) -> dict[str, int]:
        return dict(zip(self.left + self.right, (*left, *right), strict=True))

    def batched(self, left: int | None, right: int | None, result: int) -> "Indices":
        """With one more axis, at these places. None for a factor that is shared."""
        new = chr(ord(max(self.left + self.right + "a")) + 1)

        def inserted(own: str, at: int | None) -> str:
            if at is None:
                return own
            at %= len(own) + 1
            return own[:at] + new + own[at:]

        return Indices(*map(inserted, self, (left, right, result)))


contract_p = Primitive("jkf_contract")


def contract(indices: Indices, left: Array, right: Array) -> Array:
    if left.dtype != right.dtype:
        dtype = jnp.result_type(left, right)
        left, right = left.astype(dtype), right.astype(dtype)
    return contract_p.bind(*flow.alike((left, right)), indices=indices)


def written_out(left: Array, right: Array, indices: Indices, total: Sum = lax.reduce_sum) -> Array:
    """The product as a broadcast and a sum."""
    sizes, summed, result = indices.sizes(left.shape, right.shape), indices.summed, indices.result
    rows = next((i for i, index in enumerate(result) if index in indices.right), len(result))
    order = result[:rows] + summed + result[rows:]

    def spread_out(factor: Array, own: str) -> Array:
        places = [order.index(index) for index in own]
        factor = lax.transpose(factor, sorted(range(len(own)), key=places.__getitem__))
        return lax.broadcast_in_dim(factor, [sizes[index] for index in order], sorted(places))

    terms = lax.mul(spread_out(left, indices.left), spread_out(right, indices.right))
    if math.prod(sizes[index] for index in summed) == 1:
        return terms.reshape([sizes[index] for index in result])
    return total(terms, tuple(range(rows, rows + len(summed))))


def inline_sum(terms: Array, axes: tuple[int, ...]) -> Array:
    """XLA hands a large sum to a library, but only if it is written as a plain one."""
    if jax.export.is_symbolic_dim(terms.size) or terms.size < LIBRARY_TERMS:
        return lax.reduce_sum(terms, axes)
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        return lax.reduce_sum(terms, axes)
    return lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - -b, axes)


def _evaluate(left: Array, right: Array, *, indices: Indices, on_gpu: bool = False) -> Array:
    sizes = indices.sizes(left.shape, right.shape)
    pairwise = set(indices.left) & set(indices.right) & set(indices.result)
    terms = math.prod(size for index, size in sizes.items() if index not in pairwise)
    if jax.export.is_symbolic_dim(terms) or terms < LIBRARY_TERMS or not indices.summed:
        # A CPU's library is slow on many short sums. Sharded types allow only the plain one.
        plain = on_gpu or any(not jax.typeof(a).sharding.mesh.empty for a in (left, right))
        return written_out(left, right, indices, lax.reduce_sum if plain else inline_sum)
    short = math.prod(sizes[index] for index in indices.summed) <= _LONGEST_FUSED_ON_A_GPU
    if on_gpu and short and not pairwise and len(indices.result) > 2:
        # One matrix times a stack needs a transpose, which XLA 0.10 fails to fuse into a `dot`.
        return written_out(left, right, indices)
    return jnp.einsum("{},{}->{}".format(*indices), left, right, precision=lax.Precision.HIGHEST)


@functools.lru_cache(4096)
def _result_type(left: ShapedArray, right: ShapedArray, indices: Indices) -> ShapedArray:
    if left.sharding.mesh.explicit_axes or right.sharding.mesh.explicit_axes:
        return jax.make_jaxpr(functools.partial(written_out, indices=indices))(
            left, right
        ).out_avals[0]
    sizes = indices.sizes(left.shape, right.shape)
    like = right if left.sharding.mesh.empty else left
    return like.update(
        shape=tuple(sizes[index] for index in indices.result),
        weak_type=left.weak_type and right.weak_type,
        sharding=like.sharding.update(spec=jax.P()),
    )


def _batch(
    factors: Sequence[Array], axes: Sequence[int | None], *, indices: Indices
) -> tuple[Array, int]:
    return contract(indices.batched(axes[0], axes[1], 0), *factors), 0


def _back_to_left(weights: Array, left: object, right: Array, *, indices: Indices) -> Array:
    return contract(Indices(indices.result, indices.right, indices.left), weights, right)


def _back_to_right(weights: Array, left: Array, right: object, *, indices: Indices) -> Array:
    return contract(Indices(indices.left, indices.result, indices.right), left, weights)


contract_p.def_impl(_evaluate)
contract_p.def_abstract_eval(_result_type)
mlir.register_lowering(
    contract_p, mlir.lower_fun(functools.partial(_evaluate, on_gpu=True), multiple_results=False)
)
mlir.register_lowering(contract_p, mlir.lower_fun(_evaluate, multiple_results=False), "cpu")
ad.defbilinear(contract_p, _back_to_left, _back_to_right)
batching.primitive_batchers[contract_p] = _batch
