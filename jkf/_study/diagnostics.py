"""Checking a model against real data, where there is no truth but the innovations."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.gating import GateLike
from jkf._inference.series import announce, for_each_series
from jkf._linalg import flow
from jkf._linalg.factor import reciprocal
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.arrays import as_count
from jkf._model.status import Status
from jkf._model.switching import DiscreteModel
from jkf._passes.forward import forward_pass
from jkf._passes.problem import Problem, by_plan
from jkf._passes.totals import Verdict
from jkf._steps.records import Step
from jkf._study import chi_squared, normalized
from jkf._study.diagnosis import Diagnosis
from jkf._study.normalized import Square
from jkf._study.rejections import Gating, Innovations, judge_gate, widened
from jkf._types import Numeric

_FEW_PAIRS = 100
"""With fewer, the sum of their products is too far from normal to go by its expected variance."""


class Filtered(NamedTuple):
    innovations: Innovations
    verdict: Verdict


class Measures(NamedTuple):
    means: dict[str, Array]
    """Fields of the `Diagnosis`."""
    squares: dict[str, Square]
    """The tests that are chi-squared."""
    of_gate: dict[str, Array]
    """The p-values of the others."""
    gating: Gating | None
    verdict: Verdict


def _record(step: Step) -> Innovations:
    z, usable = normalized.standardized(step)
    # All tests must see the same steps, so one that is too faint to standardise has no NIS either.
    nis = Square(*(jnp.where(jnp.any(usable), part, 0) for part in normalized.nis(step)))
    return Innovations(z, usable, nis, step.rejected)


def _job(form: str, plan: Plan, problem: Problem) -> Filtered:
    out = forward_pass(plan, problem, form, _record)
    return Filtered(out.records, out.verdict)


def _moments(innovations: Innovations, lags: int) -> tuple[dict[str, Array], dict[str, Square]]:
    z, there = innovations.z, innovations.usable.astype(innovations.z.dtype)
    count, squares = there.sum(0), (z**2).sum(0)
    nis, variance = Square(*map(jnp.sum, innovations.nis)), squares * reciprocal(count)

    def lagged(a: Array) -> Array:
        later, steps = jnp.pad(a, ((0, lags), (0, 0))), a.shape[0]
        return jnp.stack([jnp.sum(a * later[k : k + steps], axis=0) for k in range(1, lags + 1)])

    # Each lag is weighed by its own number of complete pairs, which is how gaps count.
    pairs, products = lagged(there), lagged(z)
    scatter = jnp.where(pairs < _FEW_PAIRS, lagged(z**2), pairs * variance[None] ** 2)
    whiteness = jnp.sum(products**2 * reciprocal(scatter), axis=0)
    means = {
        "nis": nis.total / nis.freedom,
        "variance": squares / count,
        "bias": z.sum(0) / count,
        "autocorrelation": products * reciprocal(pairs * (squares / count)[None]),
    }
    return means, {
        "nis": nis,
        "variance": Square(squares, count),
        "bias": Square(z.sum(0) ** 2 * reciprocal(squares), jnp.minimum(count, 1)),
        "whiteness": Square(whiteness, jnp.sum(pairs > 0, 0, z.dtype)),
    }


def _measure_one(form: str, lags: int, blank: float, problem: Problem) -> Measures:
    def under(gate: Array | None) -> Filtered:
        own = screen and dataclasses.replace(screen, limits=gate)
        return by_plan(Job(_job, form), known._replace(screen=own))

    known, screen = normalized.with_known(problem), problem.screen
    gate = None if screen is None else screen.limits
    of_gate: dict[str, Array] = {}
    if gate is None:
        own = under(None)
        tested, gating = own.innovations, None
    else:
        both = flow.scan(
            lambda _, gate: (None, under(gate)), None, jnp.stack([gate, widened(gate)])
        )
        own, wide = (jax.tree.map(lambda leaf, i=i: leaf[i], both[1]) for i in (0, 1))
        tested, gating, of_gate = judge_gate(own.innovations, wide.innovations, gate)
    means, squares = _moments(tested, lags)
    shown = own.innovations.without(own.innovations.rejected)
    means["standardized"] = jnp.where(shown.usable, shown.z, blank)
    return Measures(means, squares, of_gate, gating, own.verdict)


@partial(jax.jit, static_argnames=("form", "lags"))
def _measure(arguments: Arguments, form: str, lags: int) -> Measures:
    blank = jnp.nan if arguments.observed is None else 0.0
    return for_each_series(partial(_measure_one, form, lags, blank), arguments)


def diagnose(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    lags: int = 10,
    false_alarm: float = 0.01,
    form: str = "joseph",
    gate: GateLike | None = None,
) -> Diagnosis:
    """Test whether the innovations are unbiased, white, and as large as the model says.

    Under a `gate`, also whether it rejects more steps than the model explains, or more in a row.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> y = np.random.default_rng(0).normal(0, 2, 500)
    >>> print(jkf.diagnose(model, y))
    The data contradict the model: NIS is 2.06 times what it expects.
    R looks too small for sensor 0: its innovations have 2.06 times the variance expected.
    """
    arguments = read_arguments(model, y, u, gate=gate, mask=mask)
    if arguments.screen is not None and not arguments.screen.is_plain_gate:
        raise ValueError(
            "diagnose has no tests for a gate with groups or patience. Pass its probability alone, "
            "or mask=~jkf.filter(model, y, gate=gate).rejected_sensors."
        )
    form, false_alarm = read_form(form), chi_squared.read_false_alarm(false_alarm)
    lags = as_count("lags", lags)
    found = _measure(arguments, form, lags)
    two_sided = dict.fromkeys(("nis", "variance"), chi_squared.both_tails)
    p_values = found.of_gate | {
        name: two_sided.get(name, chi_squared.upper_tail)(*square)
        for name, square in found.squares.items()
    }
    out = Diagnosis(**found.means, p_values=p_values, false_alarm=false_alarm, _gating=found.gating)
    status = found.verdict.status
    if found.gating is not None:
        # A lock-out that a right model meets by chance is left to the summary.
        status = jnp.where((status == Status.LOCKED_OUT.value) & out.consistent, 0, status)
    announce(
        arguments.y,
        found.verdict._replace(status=status),
        out.nis.dtype,
        form,
        lambda form: _measure(arguments, form, lags).verdict.status,
    )
    return out
