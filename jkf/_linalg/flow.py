"""Control flow that also works inside `shard_map`.

There, a loop's carry and the branches of a `cond` must agree on which mesh axes they vary
over. These wrappers see to that. Anywhere else they are the `lax` functions.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jaxtyping import PyTree

from jkf._types import Flag, Index

Carry = TypeVar("Carry")
Result = TypeVar("Result")

_UNROLL_UP_TO = 3


def _varying_axes(aval: ShapedArray) -> frozenset[str]:
    return frozenset(aval.manual_axis_type.varying)


def _varying_over(axes: frozenset[str], leaf: Array) -> Array:
    missing = axes - _varying_axes(jax.typeof(leaf))
    return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf


def varying_like(leaf: Array, like: ShapedArray) -> Array:
    """The leaf, varying over every mesh axis that the type `like` does."""
    return _varying_over(_varying_axes(like), leaf)


def _aligner(*thunks: Callable[[], object]) -> Callable[[Carry], Carry]:
    """A function that makes a tree vary over every axis that a thunk's result varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    avals = [aval for thunk in thunks for aval in jax.make_jaxpr(thunk)().out_avals]
    axes = frozenset().union(*map(_varying_axes, avals))
    return lambda tree: jax.tree.map(partial(_varying_over, axes), tree)


def alike(tree: Carry) -> Carry:
    """The tree with each leaf varying over every mesh axis that any leaf does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*(_varying_axes(jax.typeof(a)) for a in jax.tree.leaves(tree)))
    return jax.tree.map(partial(_varying_over, axes), tree)


def are_alike(types: Iterable[ShapedArray]) -> bool:
    """Whether all vary over the same mesh axes."""
    return len(set(map(_varying_axes, types))) <= 1


def on_automatic_axes(function: Callable[[Carry], Result], argument: Carry) -> Result:
    """`function(argument)`, with any explicit mesh axes left to XLA.

    Along an explicit axis, `vmap` cannot batch a loop or a branch that holds a constant.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    if not axes:
        return function(argument)
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P())(argument)


def cond(predicate: Flag, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    align: Callable[[Carry], Carry] = _aligner(lambda: predicate, if_true, if_false)
    branches: list[Callable[[], Carry]] = [lambda: align(if_true()), lambda: align(if_false())]
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under `vmap`, a constant that is an operand of `cond` would turn varying behind our back.
        branches = [jax.jit(branch) for branch in branches]
    return lax.cond(predicate, *branches)


def either(holds: Array, if_so: Callable[[], Carry], if_not: Callable[[], Carry]) -> Carry:
    """`cond` for whole routes, which it traces only once. They vary over the axes of `holds`."""

    def branch(route: Callable[[], Carry]) -> Carry:
        return alike((holds, route()))[1]

    return lax.switch(holds.astype(int), [partial(branch, if_not), partial(branch, if_so)])


def while_loop(
    go_on: Callable[[Carry], Flag], body: Callable[[Carry], Carry], init: Carry
) -> Carry:
    align: Callable[[Carry], Carry] = _aligner(lambda: (init, go_on(init), body(init)))
    return lax.while_loop(go_on, lambda carry: align(body(carry)), align(init))


def scan(
    body: Callable[[Carry, PyTree], tuple[Carry, Result]],
    init: Carry,
    xs: PyTree,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Result]:
    align: Callable[[Carry], Carry] = _aligner(
        lambda: (init, body(init, jax.tree.map(lambda x: x[0], xs)))
    )

    def aligned_body(carry: Carry, x: PyTree) -> tuple[Carry, Result]:
        carry, y = body(carry, x)
        return align(carry), y

    return lax.scan(aligned_body, align(init), xs, length=length, reverse=reverse)


def sweep(count: int, body: Callable[[Index, Carry], Carry], init: Carry) -> Carry:
    """`body(i, carry)` for each `i < count`. Short sweeps are unrolled, so `i` may be an int."""
    if count <= _UNROLL_UP_TO:
        for i in range(count):
            init = body(i, init)
        return init
    start = (jax.numpy.asarray(0), init)
    counted = scan(lambda c, _: ((c[0] + 1, body(*c)), None), start, None, length=count)
    return counted[0][1]


def select(predicate: Flag, if_true: Carry, if_false: Carry) -> Carry:
    """`where` over two trees of the same structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(predicate, a, b), if_true, if_false)
