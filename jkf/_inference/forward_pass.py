"""The filter's pass over one series, which every other call builds on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.problem import Problem
from jkf._inference.state import in_form, prior_status
from jkf._linalg import flow
from jkf._linalg.factor import root
from jkf._linalg.products import diagonal, entry, mv, outer
from jkf._loop.recursion import Recursion, Runner
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import forward
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Noise, Spread


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    predicted_mean: Array
    expected: Array
    """The predicted measurement."""
    gains: Gains
    update: Update
    offered: Update
    """The update that the measurement asked for: another one only if the gate rejected it."""
    rejected: Array
    epoch: Any = None


class Tally(NamedTuple):
    """The running totals of a series."""

    total: Array
    dropped: Array
    """What rounding has cost `total`, so that a long float32 sum keeps its digits."""
    status: Array
    failed_step: Array
    magnitude: Array
    """The largest that each channel has been."""

    @staticmethod
    def start(status: Array, y: Array) -> "Tally":
        zero = jnp.zeros((), y.dtype)
        return Tally(zero, zero, status, jnp.int32(-1), jnp.zeros(y.shape[-1], y.dtype))

    def add(self, step: Step, t: Any) -> "Tally":
        gains, update, offered = lax.stop_gradient((step.gains, step.update, step.offered))
        terms = jnp.abs(offered.innovation) + jnp.abs(lax.stop_gradient(step.expected))
        terms += lax.stop_gradient(mv(jnp.abs(step.fields.H), jnp.abs(step.predicted_mean)))
        magnitude = jnp.maximum(self.magnitude, terms)
        finite = jnp.isfinite(offered.nis + jnp.sum(update.mean))
        status = forward.worst(
            (forward.contradicts(gains, update, magnitude), Status.IMPOSSIBLE_DATA),
            (~finite, Status.NOT_FINITE),
        )
        status = jnp.maximum(status, gains.status)
        term = step.update.log_likelihood + self.dropped
        total = self.total + term
        return Tally(
            total,
            lax.stop_gradient(term - (total - self.total)),
            jnp.maximum(self.status, status),
            jnp.where(status > self.status, t, self.failed_step),
            magnitude,
        )

    @property
    def log_likelihood(self) -> Array:
        void = jnp.where(self.status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, jnp.nan)
        return self.total + jnp.where(self.status > Status.ILL_CONDITIONED.value, void, 0)


def observe(y: Array) -> tuple[Array, Array]:
    """Which channels are there, and y without the NaN that would spoil a gradient."""
    observed = ~jnp.isnan(y)
    return observed, jnp.where(observed, y, 0)


def take_measurement(
    form: str, mean: Array, spread: Spread, fields: Fields, noise: Noise, gate: Any
) -> Step:
    """Both halves of an update, for when the covariance depends on the data's values."""
    observed, y = observe(fields.y)
    expected = forward.expected_measurement(mean, fields)
    gains = forward.update_spread(form, spread, fields, noise, observed)
    update = offered = forward.update_mean(mean, gains, y - expected)
    rejected = jnp.array(False)
    if gate is not None:
        magnitude = jnp.abs(y) + mv(jnp.abs(fields.H), jnp.abs(mean))
        rejected = offered.nis > entry(gate, gains.correction.precision.rank())
        rejected |= forward.contradicts(gains, offered, magnitude)
        gains = flow.select(rejected, forward.skipped(gains), gains)
        update = forward.update_mean(mean, gains, y - expected)
    return Step(fields, mean, expected, gains, update, offered, rejected)


def next_mean(mean: Array, noise_mean: Any, fields: Fields) -> Array:
    expected = forward.expected_state(mean, fields)
    return expected if noise_mean is None else expected + noise_mean


def rounding_sizes(cov: Array) -> Array:
    deviations = root(diagonal(cov))
    return outer(deviations, deviations)


def _spread_sizes(spread: Spread) -> Spread:
    factor = None if spread.factor is None else root(diagonal(spread.cov))[:, None]
    return Spread(rounding_sizes(spread.cov), factor, None if spread.flat is None else 0)


def has_constant_gains(problem: Problem) -> bool:
    """Whether the covariance half reads nothing of a step but its gaps."""
    return problem.gate is None and not problem.varying.present() & set("FHQRN")


class Outcome(NamedTuple):
    """The prediction for the step after the last, the totals, and what was recorded."""

    mean: Array
    spread: Spread
    tally: Tally
    records: Any


def _recursion(problem: Problem, form: str, record: Callable[[Step], Any]) -> Recursion:
    constant, varying = problem.constant, problem.varying.present()
    factored = form == "sqrt"
    fixed_r = None if constant.R is None else Noise.of(constant.R, factored)
    fixed_q = None if constant.Q is None else Noise.of(constant.Q, factored)

    def advance(gains: Gains, fields: Fields) -> tuple[Spread, Gains]:
        spread = forward.predict_spread(gains.correction.posterior, fields, fixed_q, gains.coupling)
        status = jnp.maximum(gains.status, forward.noise_status(fields, varying))
        return spread, gains._replace(status=status)

    def finish(tally: Tally, step: Step, t: Array) -> tuple[tuple[Array, Tally], Any]:
        mean = next_mean(step.update.mean, step.update.noise_mean, step.fields)
        return (mean, tally.add(step, t)), record(step)

    @jax.jit
    def covariance_half(spread: Spread, x: tuple[Array, Fields]) -> tuple[Spread, Any]:
        fields = constant | x[1]
        noise = fixed_r or Noise.of(fields.R, factored)
        gains = forward.update_spread(form, spread, fields, noise, observe(fields.y)[0])
        spread, gains = advance(gains, fields)
        return spread, (gains, x[0])

    @jax.jit
    def mean_half(carry: Any, terms: Any, x: tuple[Array, Fields]) -> tuple[Any, Any]:
        (mean, tally), (gains, epoch), fields = carry, terms, constant | x[1]
        expected = forward.expected_measurement(mean, fields)
        update = forward.update_mean(mean, gains, observe(fields.y)[1] - expected)
        step = Step(fields, mean, expected, gains, update, update, jnp.array(False), epoch)
        return finish(tally, step, x[0])

    def whole_step(carry: Any, _: None, x: tuple[Array, Fields]) -> tuple[Any, Any]:
        (mean, tally, spread), fields = carry, constant | x[1]
        noise = fixed_r or Noise.of(fields.R, factored)
        step = take_measurement(form, mean, spread, fields, noise, problem.gate)
        spread, gains = advance(step.gains, fields)
        carry, recorded = finish(tally, step._replace(gains=gains, epoch=x[0]), x[0])
        return (*carry, spread), recorded

    if problem.gate is not None:
        return Recursion(lambda *_: (None, None), whole_step)
    pattern = (lambda x: jnp.isnan(x[1].y)) if has_constant_gains(problem) else None
    return Recursion(covariance_half, mean_half, pattern, _spread_sizes)


def forward_pass(
    run: Runner, problem: Problem, form: str, record: Callable[[Step], Any] = lambda _: None
) -> Outcome:
    y, constant = problem.varying.y, problem.constant
    status = jnp.maximum(problem.status, prior_status(problem.spread))
    if (constant | problem.varying).N is None or constant.present() >= set("QRN"):
        status = jnp.maximum(status, forward.noise_status(constant, constant.present()))
    recursion = _recursion(problem, form, record)
    spread, carry = in_form(problem.spread, form), (problem.mean, Tally.start(status, y))
    xs = (jnp.arange(len(y), dtype=jnp.int32), problem.varying)
    if problem.gate is not None:
        _, (mean, tally, spread), records = run(recursion, None, (*carry, spread), xs)
    else:
        spread, (mean, tally), records = run(recursion, spread, carry, xs)
    return Outcome(mean, spread, tally, records)
