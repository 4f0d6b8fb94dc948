"""A step that meets the strong Wolfe conditions (Nocedal and Wright, section 3.5).

optax's search calls the loss in two places, and each call compiles a filter of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._fit.probing import Loss, Probe
from jkf._linalg import flow

_MOST_TRIES = 20


class _Bracket(NamedTuple):
    tries: Array
    length: Array
    """The next to try."""
    short: Array
    short_value: Array
    short_slope: Array
    long: Array
    long_value: Array
    best: Probe


def line_search(
    loss: Loss, z: Array, value: Array, gradient: Array, direction: Array, noise: Array
) -> Probe:
    """A step along `direction`, or one of zeros if none is sound.

    The loss may rise by `noise`: slopes stay accurate after rounding has drowned the gains.
    """
    first_slope = jnp.sum(gradient * direction)

    def attempt(last: _Bracket) -> _Bracket:
        length, step = last.length, last.length * direction
        found = Probe(step, *jax.value_and_grad(loss)(z + step))
        slope = jnp.sum(found.gradient * direction)
        lower = (found.value <= value + noise + 1e-4 * length * first_slope) & jnp.isfinite(slope)
        done = lower & (jnp.abs(slope) <= -0.9 * first_slope)
        is_short = lower & (slope < 0)
        short, short_value, short_slope = flow.select(
            is_short,
            (length, found.value, slope),
            (last.short, last.short_value, last.short_slope),
        )
        long, long_value = flow.select(
            is_short, (last.long, last.long_value), (length, found.value)
        )
        # The lowest point of the parabola through both ends, kept away from them.
        fall = -short_slope * (long - short)
        share = 0.5 * fall / (long_value - short_value + fall)
        share = jnp.where(long_value < jnp.inf, jnp.fmin(jnp.fmax(share, 0.1), 0.9), 0.3)
        return _Bracket(
            tries=jnp.where(done, _MOST_TRIES, last.tries + 1),
            length=jnp.where(long < jnp.inf, short + share * (long - short), 3 * length),
            short=short,
            short_value=short_value,
            short_slope=short_slope,
            long=long,
            long_value=long_value,
            best=flow.select(done | (lower & (found.value < last.best.value)), found, last.best),
        )

    zero, far = jnp.zeros_like(value), jnp.full_like(value, jnp.inf)
    tries = jnp.where(first_slope < 0, 0, _MOST_TRIES).astype(jnp.int32)
    stay = Probe(jnp.zeros_like(z), value, gradient)
    start = _Bracket(tries, zero + 1, zero, value, first_slope, far, far, stay)
    return flow.while_loop(lambda last: last.tries < _MOST_TRIES, attempt, start).best
