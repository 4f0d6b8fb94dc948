"""Motion along a circle. The state is x, y, their velocities, and perhaps the turn rate."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jkf._types import Scalar

_SERIES_BELOW, _TERMS = 0.5, 8


def _sinc(angle: Scalar) -> Scalar:
    """sin(a) / a. Near zero its series keeps the digits of the derivatives too."""
    small, series = jnp.abs(angle) < _SERIES_BELOW, jnp.zeros_like(angle)
    square, safe = jnp.where(small, angle, 0) ** 2, jnp.where(small, 1, angle)
    for term in reversed(range(_TERMS)):
        series = 1 / math.factorial(2 * term + 1) - square * series
    return jnp.where(small, series, jnp.sin(safe) / safe)


def _turned(vector: Float[Array, "2"], angle: Scalar) -> Float[Array, "2"]:
    return jnp.cos(angle) * vector + jnp.sin(angle) * jnp.stack([-vector[1], vector[0]])


def along_circle(x: Float[Array, "4"], rate: Scalar, dt: Scalar) -> Float[Array, "4"]:
    angle, velocity = rate * dt, x[2:]
    chord = dt * _sinc(angle / 2) * _turned(velocity, angle / 2)
    return jnp.concatenate([x[:2] + chord, _turned(velocity, angle)])


def turn(x: Float[Array, "5"], _: Array | None, params: dict[str, Array]) -> Float[Array, "5"]:
    return jnp.concatenate([along_circle(x[:4], x[4], params["dt"]), x[4:]])


def position(x: Float[Array, "5"], *_: object) -> Float[Array, "2"]:
    return x[:2]
