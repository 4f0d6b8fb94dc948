"""The filter's pass in logarithmic depth.

An associative scan finds the moments that enter each step. The ordinary steps then run on all
of them at once, so everything that they report means the same as in the sequential filter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.arguments import Arguments
from jkf._inference.forward_pass import Outcome, prepare, whole_step
from jkf._inference.problem import Problem
from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.products import mm, mv
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import forward
from jkf._steps.gaussian import Spread, cancelled
from jkf._steps.update import Context, Step, move, take_measurement, unwrapped


def check_parallel(arguments: Arguments, form: str) -> None:
    model, state = arguments.model, arguments.state
    obstacles = {
        "gate, where each step's verdict depends on all before": arguments.gate is not None,
        "gain": arguments.gain is not None,
        "form='sqrt', as it combines covariances": form == "sqrt",
        "a diffuse prior": any(model.diffuse) if state is None else state._spread.flat is not None,
        "a nonlinear model": "F" not in vars(model),
    }
    for obstacle in (name for name, applies in obstacles.items() if applies):
        raise ValueError(f"parallel=True cannot be used with {obstacle}. Use parallel=False.")


def running_total(parts: Any, *, reverse: bool = False) -> Any:
    """Entry t is all the parts up to t, joined by their `then`."""
    return lax.associative_scan(jax.vmap(type(parts).then), parts, reverse=reverse)


def shifted(first: Any, rest: Any) -> Any:
    """Each entry one step later, with `first` in front and the last one dropped."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, rest)


def _transition(form: str, context: Context, now: Fields) -> Affine:
    """From this state to the next, given this step's measurement."""
    fields = context.constant | now
    origin, known = jnp.zeros_like(fields.F[0]), Spread(jnp.zeros_like(fields.F))
    step = take_measurement(form, context, origin, known, fields)
    mean, noise, _ = move(
        context, origin, known, (step.update.noise_mean, step.gains.coupling), fields
    )
    return Affine(
        forward.decoupled(fields, context.q, step.gains.coupling, False)[0], mean, noise.cov
    )


def _stretch(form: str, context: Context, arrival: Affine, now: Fields) -> tuple[Stretch, Array]:
    """One step, and whether it measures the state before it without any noise."""
    fields = context.constant | now
    step = take_measurement(form, context, arrival.mean, Spread(arrival.cov), fields)
    correction, seen = step.gains.correction, mm(fields.H, arrival.matrix)
    end = Affine(
        arrival.matrix - mm(correction.gain, seen), step.update.mean, correction.posterior.cov
    )
    evidence = mv(seen.T, correction.precision.solve(step.update.innovation))
    unmixed = mm(correction.precision.unmix, seen)
    terms = mm(jnp.abs(correction.precision.unmix), jnp.abs(seen))
    exact = (correction.slack < jnp.inf)[:, None] & (cancelled(unmixed, terms) != 0)
    return Stretch(end, evidence, correction.precision.between(seen)), jnp.any(exact)


def parallel_pass(problem: Problem, form: str, record: Callable[[Step], Any]) -> Outcome:
    context, spread, tally = prepare(problem, form)
    varying, times = problem.varying, jnp.arange(len(problem.varying.y), dtype=jnp.int32)
    transitions = jax.vmap(lambda now: _transition(form, context, now))(varying)
    prior = Affine(jnp.zeros_like(spread.cov), problem.mean, spread.cov)
    arrivals = shifted(prior, transitions)
    stretches, exact = jax.vmap(lambda *x: _stretch(form, context, *x))(arrivals, varying)
    predicted = shifted(prior, jax.vmap(Affine.then)(running_total(stretches).end, transitions))

    def step(before: Affine, exact: Array, t: Array, now: Fields) -> Any:
        start = tally.with_fault(forward.worst((exact, Status.NEEDS_NOISE)), t)
        after, seen = whole_step(
            form, unwrapped, context, (before.mean, start, Spread(before.cov)), None, (t, now)
        )
        return after, record(seen)

    (means, tallies, spreads), records = jax.vmap(step)(predicted, exact, times, varying)
    tally = tally._replace(total=jnp.sum(tallies.total), fault=jnp.max(tallies.fault))
    return Outcome(means[-1], Spread(spreads.cov[-1]), tally.closed(means[-1], times[-1]), records)
