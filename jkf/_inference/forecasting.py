"""Forecasts beyond the end of a series."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.forward_pass import forward_pass
from jkf._inference.per_step import PER_STEP, expected_measurement
from jkf._inference.problem import Problem, announce, for_each_series
from jkf._inference.state import State
from jkf._inference.tally import Verdict, worse
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Runner
from jkf._model.arrays import as_count
from jkf._model.results import result
from jkf._steps.update import Step


@result
class Forecast:
    """What `forecast` returns. Row 0 is the first step after the data."""

    mean: Array
    """(steps, n)."""
    cov: Array
    measurement_mean: Array
    """(steps, m)."""
    measurement_cov: Array
    """(steps, m, m), measurement noise included."""
    status: Array


def _record(step: Step) -> tuple[Array, ...]:
    mean, cov = (PER_STEP[name](step) for name in ("predicted_mean", "predicted_cov"))
    return mean, cov, expected_measurement(step), PER_STEP["innovation_cov"](step)


def _job(form: str, steps: int, run: Runner, problem: Problem) -> tuple[Forecast, Verdict]:
    """The future is steps whose measurements are missing."""
    y = problem.varying.y
    padded = jnp.concatenate([y, jnp.full((steps, y.shape[1]), jnp.nan, y.dtype)])
    varying = problem.varying._replace(y=padded)
    past = jax.tree.map(lambda field: field[: len(y)], varying)
    future = jax.tree.map(lambda field: field[len(y) :], varying)
    now = forward_pass(run, problem._replace(varying=past), form)
    ahead = problem._replace(varying=future, start=now.ahead, status=now.status_ahead, gate=None)
    later = forward_pass(run, ahead, form, _record)
    status = worse(now.verdict.status, later.verdict.status)
    new = status != now.verdict.status
    failed_step = jnp.where(new, len(y) + later.verdict.failed_step, now.verdict.failed_step)
    verdict = Verdict(status, failed_step, now.verdict.losses | later.verdict.losses)
    return Forecast(*later.records, status=status), verdict  # type: ignore[misc]


@partial(jax.jit, static_argnames=("form", "steps"))
def _run(arguments: Arguments, form: str, steps: int) -> tuple[Forecast, Verdict]:
    def solve(problem: Problem) -> Any:
        return run_job(partial(_job, form, steps), problem)

    return for_each_series(solve, arguments)


def forecast(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    steps: int,
    form: str | None = None,
    gate: Any = None,
    state: State | None = None,
) -> Forecast:
    """Filter `y`, then predict the states and measurements of the next `steps` steps.

    Inputs and per-step fields cover the data and the future: `T + steps` entries.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.forecast(model, [1.0, 2.0], steps=2).measurement_cov.ravel().round(4))
    [2.6 3.6]
    """
    steps = as_count("steps", steps)
    arguments = read_arguments(model, y, u, state, gate, ahead=steps)
    form = read_form(form, state)
    out, verdict = _run(arguments, form, steps)
    announce(
        arguments.y,
        verdict,
        out.mean.dtype,
        form,
        lambda form: _run(arguments, form, steps)[1].status,
    )
    return out
