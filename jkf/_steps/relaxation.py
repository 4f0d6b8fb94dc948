"""Damping the iteration of a linearisation point, which may swing about its limit or diverge.

Steps are whole for as long as each halves the one before. After that, Aitken's secant rule sets
their share. Unlike a line search it needs no cost function, so it also serves perfect sensors and
sigma points, and does not crawl along the curved valley of a precise sensor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg.products import eps
from jkf._model.angles import wrapped
from jkf._types import Scalar


class Iterate(NamedTuple):
    point: Array
    """A state, or a whole path."""
    step: Array
    """The whole step that was proposed from the point before."""
    share: Scalar
    """How much of it was taken."""

    @staticmethod
    def at(point: Array) -> "Iterate":
        return Iterate(point, jnp.zeros_like(point), jnp.ones((), point.dtype))

    def towards(self, target: Array, precisions: Array, angles: tuple[int, ...]) -> "Iterate":
        """`precisions` are inverse variances, which take the units out of the steps' lengths."""

        def inner(a: Array, b: Array) -> Array:
            return jnp.sum(a * precisions * b)

        step = wrapped(target - self.point, angles)
        change, last = step - self.step, inner(self.step, self.step)
        telling = (last > eps(last)) & (inner(change, change) > eps(last))
        secant = -inner(self.step, change) / jnp.where(telling, inner(change, change), 1)
        share = jnp.minimum(self.share * jnp.where(secant > 0, secant, 2), 1)
        is_quick = (self.share == 1) & (4 * inner(step, step) < last)
        share = jnp.where(telling & ~is_quick, share, self.share)
        return Iterate(self.point + share * step, step, share)
