"""The sum Σ Aᵏ Q Aᵏᵀ, by doubling its terms: in the float type, or with twice its digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import diagonal, identity, mm, sandwich
from jkf._linalg.solve import solve
from jkf._linalg.twofold import Twofold


class Doubled(NamedTuple):
    total: Array
    power: Array
    """The last power of A."""
    memory: Array
    """About how many terms matter. Squaring adds up one rounding error for each."""
    strain: Array
    """The largest sum of the sizes of the terms in a square's diagonal entry. It has no unit, and
    is above 1 only where terms cancel."""


def most_doublings(like: Array) -> int:
    """More would take a mode on the unit circle for stable, by rounding."""
    return jnp.finfo(like.dtype).nmant + 3


def _goes_on(power: Array) -> Array:
    """Until Aᵏ underflows, which is a test without units, or is about to overflow."""
    ceiling = float(jnp.finfo(power.dtype).max) ** (1 / 8)
    return (jnp.max(jnp.abs(power)) > 0) & (jnp.abs(jnp.sum(diagonal(power))) < ceiling)


def sum_by_doubling(a: Array, q: Array, most: int | Array) -> Doubled:
    """The terms are doubled at `most` so many times."""

    def double(carry: tuple[Array, Doubled]) -> tuple[Array, Doubled]:
        total, power, memory, strain = carry[1]
        size = jnp.max(jnp.sum(jnp.abs(power * power.T), axis=1))
        return carry[0] + 1, Doubled(
            total + sandwich(power, total),
            mm(power, power),
            memory * (1 + jnp.minimum(size, 1)),
            jnp.maximum(strain, size),
        )

    one = jnp.ones((), a.dtype)
    start = jnp.int32(0), Doubled(q, a, one, one)
    return flow.while_loop(lambda c: (c[0] < most) & _goes_on(c[1].power), double, start)[1]


def rate_of(a: Array) -> Array:
    """The size of the eigenvalues, whatever the units."""
    rate = jnp.sqrt(jnp.sum(jnp.abs(a * a.T)) / len(a))
    return jnp.where(rate > 0, rate, 1)


def as_discrete(a: Array, q: Array) -> tuple[Array, Array]:
    """The discrete equation with the same solution as A X + X Aᵀ + Q = 0: a Cayley transform."""
    eye, rate = identity(len(a), a), rate_of(a)
    inverse = solve(rate * eye - a, eye)
    return 2 * rate * inverse - eye, 2 * rate * sandwich(inverse, q)


def _as_discrete_twofold(a: Twofold, q: Twofold) -> tuple[Twofold, Twofold]:
    """The same, at a rate that is a power of two and so multiplies exactly."""
    eye = identity(len(a.high), a.high)
    rate = jnp.ldexp(eye[0, 0], jnp.frexp(rate_of(a.high))[1])
    shifted = a.plus(Twofold.of(-rate * eye))

    def newton(inverse: Twofold, _: None) -> tuple[Twofold, None]:
        defect = shifted.times(inverse).plus(Twofold.of(eye))
        return inverse.plus(Twofold.of(mm(inverse.high, defect.high))), None

    inverse = flow.scan(newton, Twofold.of(solve(-shifted.high, eye)), None, length=3)[0]
    scaled = Twofold(*(2 * rate * part for part in inverse))
    return scaled.plus(Twofold.of(-eye)), scaled.times(q).times(inverse.T)


def twofold_sums(continuous: bool, a: Array, q: Array, needed: Array) -> Array:
    """The whole sum twice, on a first axis, with different rounding errors; NaN unless A is stable.

    Where it is not `needed`, nothing is doubled, even under `vmap`.
    """
    most = most_doublings(a) + 5 * continuous

    def unfinished(carry: tuple[Array, Twofold, Twofold]) -> Array:
        return needed & (carry[0] < most) & _goes_on(carry[1].high)

    def double(carry: tuple[Array, Twofold, Twofold]) -> tuple[Array, Twofold, Twofold]:
        doublings, power, total = carry
        both = power.times(Twofold(*map(jnp.hstack, zip(power, total, strict=True))))
        square, half = (Twofold(*(jnp.hsplit(part, 2)[i] for part in both)) for i in (0, 1))
        return doublings + 1, square, total.plus(half.times(power.T))

    def summed(nudges: Array) -> Array:
        start = Twofold(a, nudges * a), Twofold.of(q)
        start = _as_discrete_twofold(*start) if continuous else start
        _, power, total = flow.while_loop(unfinished, double, (jnp.int32(0), *start))
        return jnp.where(jnp.all(power.high == 0), total.high, jnp.nan)

    pattern = np.cos(np.arange(a.size) ** 2).reshape(a.shape) * float(jnp.finfo(a.dtype).eps) ** 2
    return jax.vmap(summed)(jnp.asarray(np.stack([0 * pattern, pattern]), a.dtype))
