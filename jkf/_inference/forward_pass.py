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
from jkf._steps.update import (
    Context,
    Step,
    Wrap,
    measurement_noise,
    move,
    take_measurement,
    unwrapped,
)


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


def _checked(gains: Gains, fields: Fields, now: Fields) -> Gains:
    """The gains, with the status of this step's own noise covariances."""
    return gains._replace(
        status=jnp.maximum(gains.status, forward.noise_status(fields, now.present()))
    )


@partial(jax.jit, static_argnums=0)
def _covariance_half(form: str, context: Context, spread: Spread, x: tuple[Array, Fields]) -> Any:
    t, fields = x[0], context.constant | x[1]
    noise = measurement_noise(form, context.r, fields)
    gains = forward.update_spread(form, spread, fields, noise, ~jnp.isnan(fields.y))
    spread = forward.predict_spread(gains.correction.posterior, fields, context.q, gains.coupling)
    ahead = forward.predictor_gain(fields.F, fields.H, gains.correction.gain, gains.noise_gain)
    return spread, (_checked(gains, fields, x[1]), ahead, t)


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


@partial(jax.jit, static_argnums=(0, 1))
def whole_step(
    form: str, wrap: Wrap, context: Context, carry: Any, _: None, x: tuple[Array, Fields]
) -> Any:
    (mean, tally, spread), (t, now) = carry, x
    step = take_measurement(form, context, mean, spread, context.constant | now, wrap)
    gains, update = _checked(step.gains, context.constant | now, now), step.update
    revealed = update.noise_mean, gains.coupling
    mean, spread, fields = move(
        context, update.mean, gains.correction.posterior, revealed, step.fields, wrap
    )
    step = step._replace(fields=fields, gains=gains, epoch=t)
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
    r: Any
    r, q = (None if a is None else Noise.of(a, form == "sqrt") for a in (constant.R, constant.Q))
    if problem.variances is not None:
        r = SeparateNoise(problem.variances)
    if problem.functions is not None and problem.functions.method == "unscented":
        r = q = None  # the sigma points add to both at each step
    context = Context(problem.constant, r, q, problem.gate, problem.functions)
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

        def with_wrap(wrap: Wrap) -> Recursion:
            return Recursion(no_covariance_half, partial(recorded, partial(whole_step, form, wrap)))

        recursion = with_wrap(unwrapped)._replace(
            in_parts=with_wrap if problem.holds_user_code else None
        )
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
