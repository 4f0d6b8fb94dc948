"""Testing a model on data that go through a gate.

A gate picks the steps to skip by their innovations, so those that follow are not normal even under
the right model. The tests therefore use a second filter, whose gate is so wide that the model's own
data pass. Its innovations are independent: how many fall beyond the user's gate is binomial, and
the others are truncated normals, which can be stretched back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri

from jkf._model.exporting import exportable
from jkf._passes.totals import LOCKED_AFTER
from jkf._study import chi_squared
from jkf._study.normalized import Square

_CHANCE_BEYOND_THE_WIDE_GATE = 1e-7


class Innovations(NamedTuple):
    """Of one filter at each step."""

    z: Array
    """Standardised, and 0 where not `usable`."""
    usable: Array
    nis: Square
    rejected: Array

    def without(self, steps: Array) -> "Innovations":
        usable = self.usable & ~steps[:, None]
        nis = Square(*(jnp.where(steps, 0, part) for part in self.nis))
        return Innovations(jnp.where(usable, self.z, 0), usable, nis, self.rejected)


@exportable
class Gating(NamedTuple):
    """What the user's gate did."""

    rejected: Array
    offered: Array
    expected: Array
    """How many of those a right model would put beyond it."""
    streak: Array
    """The most rejections in a row."""
    streak_start: Array


def widened(limits: Array) -> Array:
    wide = chdtri(np.arange(1, len(limits)), _CHANCE_BEYOND_THE_WIDE_GATE)
    return jnp.maximum(limits, np.r_[np.inf, wide].astype(limits.dtype))


def _since(restarts: Array, values: Array) -> Array:
    """The running sum of values, from the last step that `restarts` it."""

    def add(total: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(now[0], 0, total + now[1])
        return total, total

    return lax.scan(add, jnp.zeros_like(values[0]), (restarts, values))[1]


def _lockout(streaks: Array, taken: Array, wide: Innovations, limits: Array) -> Array:
    """The chance that the model's own data hold a stretch like the one that locked the gate out."""
    # A step that contradicts an exact sensor has no NIS to show for it.
    least = jnp.where(wide.rejected, widened(limits)[1], 0)
    total = _since(taken, jnp.maximum(wide.nis.total, least))
    freedom = jnp.maximum(_since(taken, wide.nis.freedom), 1)
    worst = jnp.argmax(
        jnp.where(streaks >= LOCKED_AFTER, (total - freedom) / jnp.sqrt(freedom), -jnp.inf)
    )
    # Bonferroni's rule, over every start and with less for each longer stretch.
    stretches = len(taken) * streaks[worst] ** 2 / (LOCKED_AFTER - 1)
    chance = jnp.minimum(stretches * chi_squared.upper_tail(total[worst], freedom[worst]), 1)
    return jnp.where(streaks[worst] >= LOCKED_AFTER, chance, 1)


def judge_gate(
    gated: Innovations, wide: Innovations, limits: Array
) -> tuple[Innovations, Gating, dict[str, Array]]:
    """The accepted innovations as if never truncated, what the gate did, and its p-values."""

    def count(flags: Array) -> Array:
        return jnp.sum(flags, dtype=limits.dtype)

    limit = limits[wide.nis.freedom.astype(jnp.int32)]
    beyond = wide.rejected | (wide.nis.total > limit)
    offered, kept = count(beyond | (wide.nis.freedom > 0)), wide.without(beyond)
    factor = chi_squared.stretch(*kept.nis, limit)
    kept = kept._replace(
        z=kept.z * jnp.sqrt(factor)[:, None], nis=kept.nis._replace(total=kept.nis.total * factor)
    )

    taken = ~gated.rejected & (gated.nis.freedom > 0)
    streaks = _since(taken, gated.rejected.astype(limits.dtype))
    steps = jnp.arange(len(taken))
    start = jnp.max(jnp.where((steps <= jnp.argmax(streaks)) & (streaks == 0), steps + 1, 0))
    expected = offered * chi_squared.upper_tail(limits[1], jnp.ones_like(offered))
    p_values = {
        "rejections": chi_squared.too_many(count(beyond), offered, limits[1]),
        "lockout": _lockout(streaks, taken, *lax.stop_gradient((wide, limits))),
    }
    return kept, Gating(count(gated.rejected), offered, expected, streaks.max(), start), p_values
