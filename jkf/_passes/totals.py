"""The running totals of a series: its log-likelihood, and its worst fault."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.products import entry
from jkf._linalg.rarity import rarely
from jkf._model.exporting import exportable
from jkf._model.status import Loss, Status
from jkf._steps import drift, forward
from jkf._steps.records import Step
from jkf._steps.screen import Screen
from jkf._types import ABSENT

_STEPS = 2**27
_NEVER = _STEPS
LOCKED_AFTER = 20
"""So many rejections in a row are a lock-out, or more if the gate rejects over 10% anyway."""


def _fault(status: Array, t: Array | int) -> Array:
    """A status and its step as one integer: the largest is the earliest of the worst."""
    return status * _STEPS + (_STEPS - 2 - jnp.minimum(t, jnp.int32(_STEPS - 2)))


def _unless_finite(value: Array) -> Array:
    return forward.worst((~jnp.isfinite(value), Status.NOT_FINITE))


@exportable
class Lingering(NamedTuple):
    """What builds up towards a fault from step to step, and so goes on from call to call."""

    rejections: Array
    """For each group of sensors, how many readings in a row a screen has doubted. There is room
    for a group of each sensor, so that a state keeps its shape whatever gate it meets."""
    drift: Array | None
    """The rounding error of a float32 mean, as `_steps.drift` counts it. None to ignore it."""

    @staticmethod
    def none(mean: Array, sensors: int) -> "Lingering":
        return Lingering(jnp.zeros(sensors, jnp.int32), jnp.zeros_like(lax.stop_gradient(mean)))


def _resized(streaks: Array, size: int) -> Array:
    return jnp.pad(streaks[:size], (0, max(size - len(streaks), 0)))


def _is_locked_out(screen: Screen, streaks: Array) -> Array:
    if screen.patience is not None:
        return jnp.array(False)
    locked = streaks >= LOCKED_AFTER
    if screen.limits is not None:  # the limit for one channel is 2.7 at a gate of 0.9
        locked &= streaks.astype(screen.limits.dtype) * entry(screen.limits, 1) > 2.7 * LOCKED_AFTER
    return jnp.any(locked)


class Watch(NamedTuple):
    """One such level, and the first step at which it was too high."""

    level: Array
    since: Array

    def at(self, level: Array, too_high: Array, t: Array | int) -> "Watch":
        return Watch(level, jnp.where(too_high, jnp.minimum(self.since, t), self.since))


class Verdict(NamedTuple):
    """How a series fared."""

    status: Array
    failed_step: Array
    losses: Array
    """A `Loss`."""

    def with_loss(self, loss: Loss, applies: Array, t: Array | int) -> "Verdict":
        news = applies & ((self.status == 0) | (self.status == Status.LOCKED_OUT.value))
        return Verdict(
            jnp.where(news, Status.ILL_CONDITIONED.value, self.status),
            jnp.where(news, t, self.failed_step),
            jnp.where(applies, self.losses | loss.value, self.losses),
        )


def worse(earlier: Array, later: Array) -> Array:
    """Of two statuses, the one to report."""
    a, b = (jnp.where(status == Status.LOCKED_OUT.value, 0, status) for status in (earlier, later))
    return jnp.where(a + b > 0, jnp.maximum(a, b), jnp.maximum(earlier, later))


class Totals(NamedTuple):
    total: Array
    dropped: Array | None
    """What rounding has cost a float32 `total`, so that a long sum keeps its digits."""
    fault: Array
    magnitude: Array
    """The largest that each channel has been, which sets the rounding error of exact ones."""
    rejections: Watch | None
    drift: Watch | None

    @staticmethod
    def start(status: Array, y: Array, lingering: Lingering, screen: Screen | None) -> "Totals":
        zero, narrow, never = jnp.zeros((), y.dtype), y.dtype == jnp.float32, jnp.int32(_NEVER)
        status = jnp.where(status == Status.LOCKED_OUT.value, 0, status)
        return Totals(
            total=zero,
            dropped=zero if narrow else None,
            fault=_fault(status, jnp.int32(-1)),
            magnitude=jnp.zeros(y.shape[-1], y.dtype),
            rejections=None
            if screen is None
            else Watch(_resized(lingering.rejections, len(screen.groups)), never),
            drift=Watch(lingering.drift, never) if narrow and lingering.drift is not None else None,
        )

    def add(self, step: Step, t: Array | int, screen: Screen | None = None) -> "Totals":
        seen = step.gains, step.update, step.expected, step.fields.H, step.prior_mean
        gains, update, *terms = lax.stop_gradient(seen)

        def with_exact_channels() -> tuple[Array, Array]:
            magnitude = jnp.maximum(self.magnitude, forward.magnitude(update, *terms))
            impossible = (forward.contradicts(gains, update, magnitude), Status.IMPOSSIBLE_DATA)
            return forward.worst(impossible), magnitude

        status, magnitude = rarely(
            gains.has_exact, with_exact_channels, lambda: (forward.worst(), self.magnitude)
        )
        status = jnp.maximum(jnp.maximum(status, gains.status), _unless_finite(step.offered.nis))
        out = self.with_fault(status, t).plus(step.update.log_likelihood)
        out = out._replace(magnitude=magnitude)
        if self.drift is not None and step.tolerance is not None:
            expected, _, mean = terms
            found = drift.drifted(self.drift.level, step.tolerance, mean, expected)
            out = out._replace(drift=self.drift.at(*found, t))
        if self.rejections is not None and screen is not None and step.ruling is not None:
            streaks = step.ruling.streaks
            watch = self.rejections.at(streaks, _is_locked_out(screen, streaks), t)
            out = out._replace(rejections=watch)
        return out

    def plus(self, log_likelihood: Array) -> "Totals":
        if self.dropped is None:
            return self._replace(total=self.total + log_likelihood)
        term = log_likelihood + self.dropped
        total = self.total + term
        return self._replace(total=total, dropped=lax.stop_gradient(term - (total - self.total)))

    def with_fault(self, status: Array, t: Array | int) -> "Totals":
        return self._replace(fault=jnp.maximum(self.fault, _fault(status, t)))

    def closed(self, mean: Array, t: Array | int) -> "Totals":
        """A mean that overflows spoils the next NIS. After the last step there is none."""
        return self.with_fault(_unless_finite(jnp.sum(mean)), t)

    def lingering(self, before: Lingering) -> Lingering:
        streaks = jnp.zeros_like(before.rejections)
        if self.rejections is not None:
            streaks = _resized(self.rejections.level, max(len(streaks), len(self.streaks)))
        return Lingering(streaks, before.drift if self.drift is None else self.drift.level)

    @property
    def streaks(self) -> Array:
        return ABSENT if self.rejections is None else self.rejections.level

    def verdict(self, earlier: Array) -> Verdict:
        """`earlier` is the status that the series started with."""
        status = lax.div(self.fault, jnp.int32(_STEPS))
        failed_step = _STEPS - 2 - (self.fault - status * _STEPS)
        rounded = (status == Status.ILL_CONDITIONED.value) & (failed_step >= 0)
        out = Verdict(status, failed_step, Loss.COVARIANCE.value * rounded.astype(jnp.int32))
        if self.drift is not None:
            out = out.with_loss(Loss.MEAN, self.drift.since < _NEVER, self.drift.since)
        since = jnp.int32(_NEVER) if self.rejections is None else self.rejections.since
        since = jnp.where(earlier == Status.LOCKED_OUT.value, -1, since)
        locked = (out.status == 0) & (since < _NEVER)
        return flow.select(locked, Verdict(jnp.int32(Status.LOCKED_OUT), since, out.losses), out)

    @property
    def log_likelihood(self) -> Array:
        status = lax.div(self.fault, jnp.int32(_STEPS))
        void = jnp.where(status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, jnp.nan)
        return self.total + jnp.where(status > Status.ILL_CONDITIONED.value, void, 0)
