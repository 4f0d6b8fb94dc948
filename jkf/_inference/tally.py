"""The running totals of a series: its log-likelihood, and its worst fault."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._model.status import Status
from jkf._steps import forward
from jkf._steps.update import Step

_STEPS = 2**28


def _fault(status: Array, t: Any) -> Array:
    """A status and its step as one integer: the largest is the earliest of the worst."""
    return status * _STEPS + (_STEPS - 2 - jnp.minimum(t, jnp.int32(_STEPS - 2)))


def _unless_finite(value: Array) -> Array:
    return forward.worst((~jnp.isfinite(value), Status.NOT_FINITE))


class Tally(NamedTuple):
    total: Array
    dropped: Any
    """What rounding has cost a float32 `total`, so that a long sum keeps its digits."""
    fault: Array
    magnitude: Array
    """The largest that each channel has been, which sets the rounding error of exact ones."""

    @staticmethod
    def start(status: Array, y: Array) -> "Tally":
        zero, before = jnp.zeros((), y.dtype), _fault(status, jnp.int32(-1))
        dropped = zero if y.dtype == jnp.float32 else None
        return Tally(zero, dropped, before, jnp.zeros(y.shape[-1], y.dtype))

    def add(self, step: Step, t: Any) -> "Tally":
        seen = step.gains, step.update, step.expected, step.fields.H, step.predicted_mean
        gains, update, *terms = lax.stop_gradient(seen)

        def with_exact_channels() -> tuple[Array, Array]:
            magnitude = jnp.maximum(self.magnitude, forward.magnitude(update, *terms))
            impossible = (forward.contradicts(gains, update, magnitude), Status.IMPOSSIBLE_DATA)
            return forward.worst(impossible), magnitude

        status, magnitude = flow.cond(
            gains.has_exact, with_exact_channels, lambda: (forward.worst(), self.magnitude)
        )
        status = jnp.maximum(jnp.maximum(status, gains.status), _unless_finite(step.offered.nis))
        fault = self.with_fault(status, t).fault
        if self.dropped is None:
            return Tally(self.total + step.update.log_likelihood, None, fault, magnitude)
        term = step.update.log_likelihood + self.dropped
        total = self.total + term
        return Tally(total, lax.stop_gradient(term - (total - self.total)), fault, magnitude)

    def with_fault(self, status: Array, t: Any) -> "Tally":
        return self._replace(fault=jnp.maximum(self.fault, _fault(status, t)))

    def closed(self, mean: Array, t: Any) -> "Tally":
        """A mean that overflows spoils the next NIS. After the last step there is none."""
        return self.with_fault(_unless_finite(jnp.sum(mean)), t)

    @property
    def status(self) -> Array:
        return lax.div(self.fault, jnp.int32(_STEPS))

    @property
    def failed_step(self) -> Array:
        return _STEPS - 2 - (self.fault - self.status * _STEPS)

    @property
    def log_likelihood(self) -> Array:
        void = jnp.where(self.status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, jnp.nan)
        return self.total + jnp.where(self.status > Status.ILL_CONDITIONED.value, void, 0)
