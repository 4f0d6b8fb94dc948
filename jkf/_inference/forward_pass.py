"""The filter's pass over one series, which every other call builds on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.problem import Problem
from jkf._inference.state import in_form, prior_status
from jkf._inference.tally import Tally
from jkf._linalg.factor import root
from jkf._linalg.products import diagonal, mv, outer
from jkf._loop.recursion import Recursion, Runner, no_covariance_half
from jkf._model.fields import Fields
from jkf._steps import forward
from jkf._steps.forward import Gains
from jkf._steps.gaussian import Noise, Spread
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.update import Step, next_mean, take_measurement


def rounding_sizes(cov: Array) -> Array:
    deviations = root(diagonal(cov))
    return outer(deviations, deviations)


def _spread_sizes(spread: Spread) -> Spread:
    factor = None if spread.factor is None else root(diagonal(spread.cov))[:, None]
    return Spread(rounding_sizes(spread.cov), factor, None if spread.flat is None else 0)


class Outcome(NamedTuple):
    """The prediction for the step after the last, the totals, and what was recorded."""

    mean: Array
    spread: Spread
    tally: Tally
    records: Any


class Context(NamedTuple):
    """What every step reads."""

    constant: Fields
    r: Any
    q: Noise | None
    gate: Any

    def measurement_noise(self, fields: Fields, form: str) -> Noise:
        return self.r or Noise.of(fields.R, form == "sqrt")


def _advance(context: Context, gains: Gains, now: Fields) -> tuple[Spread, Gains]:
    fields = context.constant | now
    spread = forward.predict_spread(gains.correction.posterior, fields, context.q, gains.coupling)
    status = jnp.maximum(gains.status, forward.noise_status(fields, now.present()))
    return spread, gains._replace(status=status)


@partial(jax.jit, static_argnums=0)
def _covariance_half(form: str, context: Context, spread: Spread, x: tuple[Array, Fields]) -> Any:
    t, fields = x[0], context.constant | x[1]
    noise = context.measurement_noise(fields, form)
    gains = forward.update_spread(form, spread, fields, noise, ~jnp.isnan(fields.y))
    spread, gains = _advance(context, gains, x[1])
    ahead = forward.predictor_gain(fields.F, fields.H, gains.correction.gain, gains.noise_gain)
    return spread, (gains, ahead, t)


@jax.jit
def _mean_step(
    context: Context, carry: Any, terms: Any, x: tuple[Array, Fields]
) -> tuple[Any, Step]:
    (mean, tally), (gains, ahead, epoch), fields = carry, terms, context.constant | x[1]
    expected = forward.expected_measurement(mean, fields)
    update = forward.update_mean(mean, gains, fields.y - expected)
    freedom = gains.correction.precision.rank()
    step = Step(fields, mean, expected, gains, update, update, jnp.array(False), freedom, epoch)
    # Going straight to the next prediction shortens the chain that each step must wait for.
    mean = forward.expected_state(mean, fields) + mv(ahead, update.innovation)
    return (mean, tally.add(step, x[0])), step


@partial(jax.jit, static_argnums=0)
def whole_step(form: str, context: Context, carry: Any, _: None, x: tuple[Array, Fields]) -> Any:
    (mean, tally, spread), t, fields = carry, x[0], context.constant | x[1]
    noise = context.measurement_noise(fields, form)
    step = take_measurement(form, mean, spread, fields, noise, context.gate)
    spread, gains = _advance(context, step.gains, x[1])
    step = step._replace(gains=gains, epoch=t)
    mean = next_mean(step.update.mean, step.update.noise_mean, fields)
    return (mean, tally.add(step, t), spread), step


def prepare(problem: Problem, form: str) -> tuple[Context, Any, Tally]:
    """All that is done once, before the first step."""
    constant, spread, status = problem.constant, problem.spread, problem.status
    if spread is not None:
        spread, status = in_form(spread, form), jnp.maximum(status, prior_status(spread))
    if problem.variances is not None:
        constant = constant._replace(R=None)
    if (constant | problem.varying).N is None or constant.present() >= set("QRN"):
        status = jnp.maximum(status, forward.noise_status(constant, constant.present()))
    r, q = (None if a is None else Noise.of(a, form == "sqrt") for a in (constant.R, constant.Q))
    separate = None if problem.variances is None else SeparateNoise(problem.variances)
    context = Context(problem.constant, separate or r, q, problem.gate)
    return context, spread, Tally.start(status, problem.varying.y)


def forward_pass(
    run: Runner, problem: Problem, form: str, record: Callable[[Step], Any] = lambda _: None
) -> Outcome:
    def recorded(half: Callable[..., tuple[Any, Step]], *args: Any) -> tuple[Any, Any]:
        carry, step = half(*args)
        return carry, record(step)

    context, spread, tally = prepare(problem, form)
    xs = problem.varying
    if problem.is_coupled:
        recursion = Recursion(no_covariance_half, partial(recorded, partial(whole_step, form)))
        _, (mean, tally, spread), records = run(
            recursion, context, None, (problem.mean, tally, spread), xs
        )
    else:
        pattern = (lambda x: jnp.isnan(x[1].y)) if problem.has_constant_gains and spread else None
        recursion = Recursion(
            partial(_covariance_half, form), partial(recorded, _mean_step), pattern, _spread_sizes
        )
        spread, (mean, tally), records = run(recursion, context, spread, (problem.mean, tally), xs)
    return Outcome(mean, spread, tally.closed(mean, len(xs.y) - 1), records)
