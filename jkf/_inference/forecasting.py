"""Forecasts beyond the end of a series."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.filtering import PER_STEP
from jkf._inference.forward_pass import forward_pass
from jkf._inference.problem import Problem, conclude, for_each_series
from jkf._inference.state import State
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
    cov, measurement_cov = PER_STEP["predicted_cov"](step), PER_STEP["innovation_cov"](step)
    return step.predicted_mean, cov, step.expected, measurement_cov


def _job(form: str, steps: int, run: Runner, problem: Problem) -> tuple[Forecast, Array]:
    y = problem.varying.y
    known = len(y)
    past = jax.tree.map(lambda field: field[:known], problem.varying)
    now = forward_pass(run, problem._replace(varying=past), form)
    future = jax.tree.map(lambda field: field[known:], problem.varying)
    future = future._replace(y=jnp.full((steps, y.shape[1]), jnp.nan, y.dtype))
    ahead = problem._replace(
        varying=future, mean=now.mean, spread=now.spread, status=now.tally.status, gate=None
    )
    _, _, tally, records = forward_pass(run, ahead, form, _record)
    failed_step = jnp.where(tally.failed_step < 0, now.tally.failed_step, known + tally.failed_step)
    return Forecast(*records, status=tally.status), failed_step  # type: ignore[misc]


@partial(jax.jit, static_argnames=("form", "steps"))
def _run(arguments: Arguments, form: str, steps: int) -> tuple[Forecast, Array]:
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
    out, failed_step = _run(arguments, read_form(form, state), steps)
    conclude(arguments.y, out.status, failed_step)
    return out
