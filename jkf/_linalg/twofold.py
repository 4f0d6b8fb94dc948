"""Matrices with twice the digits of their float type, as the sum of two of them.

Every product here is of half-length numbers, and so exact: a fused multiply-add changes nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg import flow


def _halves(a: Array) -> tuple[Array, Array]:
    bits = np.dtype(f"u{a.dtype.itemsize}")
    mask = ~bits.type(2 ** ((jnp.finfo(a.dtype).nmant + 2) // 2) - 1)
    upper = lax.bitcast_convert_type(lax.bitcast_convert_type(a, bits) & mask, a.dtype)
    return upper, a - upper


class Twofold(NamedTuple):
    high: Array
    low: Array

    @staticmethod
    def of(a: Array) -> "Twofold":
        return Twofold(a, jnp.zeros_like(a))

    @property
    def T(self) -> "Twofold":
        return Twofold(self.high.T, self.low.T)

    def _with_term(self, term: Array) -> "Twofold":
        """Knuth's error-free sum. Only `term` may be a constant: XLA would fold a `high` one."""
        total = self.high + term
        taken = total - self.high
        return Twofold(total, self.low + ((self.high - (total - taken)) + (term - taken)))

    def _normalized(self) -> "Twofold":
        return Twofold.of(self.high)._with_term(self.low)

    def plus(self, other: "Twofold") -> "Twofold":
        return Twofold(self.high, self.low + other.low)._with_term(other.high)._normalized()

    def times(self, other: "Twofold") -> "Twofold":
        """The matrix product."""

        def add_outer(total: Twofold, pair: tuple[Twofold, Twofold]) -> tuple[Twofold, None]:
            a, b = Twofold(*(x[:, None] for x in pair[0])), Twofold(*(x[None] for x in pair[1]))
            (a1, a2), (b1, b2) = _halves(a.high), _halves(b.high)
            total = total._replace(low=total.low + (a.high * b.low + a.low * b.high))
            for term in (a1 * b1, a1 * b2, a2 * b1, a2 * b2):
                total = total._with_term(term)
            return total, None

        zero = jnp.zeros((len(self.high), other.high.shape[1]), self.high.dtype)
        return flow.scan(add_outer, Twofold.of(zero), (self.T, other))[0]._normalized()
