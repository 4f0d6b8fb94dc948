"""Stacks of transformations: a derivative, inside or outside a wrapper.

Each stack takes a function from two numbers to one. A wrapper that maps evaluates it at three
points, so the result is always a derivative of a weighted sum of its values.
"""

from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import P
from jax.sharding import AxisType

from tests.cases import slope

THETA = np.array([0.1, -0.2])
_DIRECTION = np.array([0.7, -1.3])
_OFFSETS, _WEIGHTS = np.array([[0, 0], [0.3, 0.2], [-0.2, 0.4]]), np.array([1, 0.5, 0.25])

DERIVATIVES = {
    "value": lambda f: f,
    "grad": jax.grad,
    "jvp": lambda f: lambda theta: jax.jvp(f, (theta,), (_DIRECTION,))[1],
    "hessian": jax.hessian,
}


def mesh_of(axis_type):
    return jax.make_mesh((3,), ("devices",), (axis_type,))


def _in_shardings(f):
    split = jax.NamedSharding(mesh_of(AxisType.Auto), P("devices"))
    return jax.jit(jax.vmap(f), in_shardings=split, out_shardings=split)


def _shard_map(f):
    split = {"in_specs": P("devices"), "out_specs": P("devices")}
    return jax.shard_map(lambda own: f(own[0])[None], mesh=mesh_of(AxisType.Auto), **split)


_MAPS = {
    "vmap": jax.vmap,
    "scan": lambda f: lambda points: jax.lax.map(f, points),
    "in_shardings": _in_shardings,
    "shard_map": _shard_map,
}
WRAPPERS = ("eager", "jit", *_MAPS, "set_mesh")


class Stack(NamedTuple):
    derivative: str
    wrapper: str
    order: str | None
    """Whether the derivative is "inside" or "outside" the wrapper, if there is a difference."""

    def context(self):
        meshed = self.wrapper == "set_mesh"
        return jax.set_mesh(mesh_of(AxisType.Explicit)) if meshed else nullcontext()

    def place(self, batch):
        """Under a mesh that is set, a batch is split over its devices."""
        return jax.reshard(batch, P("devices")) if self.wrapper == "set_mesh" else batch

    def _wrap(self, f):
        if self.wrapper not in _MAPS:
            return jax.jit(f) if self.wrapper == "jit" else f
        mapped = _MAPS[self.wrapper](f)
        return lambda theta: jnp.tensordot(_WEIGHTS, mapped(theta[None] + _OFFSETS), 1)

    def of(self, f):
        derivative = DERIVATIVES[self.derivative]
        whole = derivative(self._wrap(f)) if self.order == "outside" else self._wrap(derivative(f))
        # One program compiles sooner than its parts do.
        return whole if self.wrapper in ("eager", "jit") else jax.jit(whole)

    def by_differences(self, f):
        """What `self.of(f)(THETA)` should be."""

        def total(theta):
            if self.wrapper not in _MAPS:
                return f(theta)
            return _WEIGHTS @ [f(theta + offset) for offset in _OFFSETS]

        def along(direction):
            return slope(lambda h: total(THETA + h * direction), 1e-2)

        def bend(direction):
            values = [total(THETA + 2e-2 * k * direction) for k in range(-2, 3)]
            return np.dot([-1, 16, -30, 16, -1], values) / (12 * 2e-2**2)

        if self.derivative == "hessian":
            first, second, both = map(bend, np.array([[1, 0], [0, 1], [1, 1]]))
            mixed = (both - first - second) / 2
            return np.array([[first, mixed], [mixed, second]])
        if self.derivative == "grad":
            return np.array([along(axis) for axis in np.eye(2)])
        return along(_DIRECTION) if self.derivative == "jvp" else total(THETA)


def _orders(derivative, wrapper):
    alike = derivative == "value" or wrapper in ("eager", "set_mesh")
    return (None,) if alike else ("inside", "outside")


STACKS = [
    Stack(derivative, wrapper, order)
    for derivative in DERIVATIVES
    for wrapper in WRAPPERS
    for order in _orders(derivative, wrapper)
]
