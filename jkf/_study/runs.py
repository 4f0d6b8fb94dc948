"""One chunk of runs, from their numbers to their sums."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jkf._inference.filtering import PER_STEP
from jkf._inference.series import for_each_series
from jkf._linalg.derivatives import custom_jvp, jvp_of_moving
from jkf._linalg.products import diagonal
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.angles import Angles, wrapped
from jkf._model.status import Status
from jkf._passes.forward import forward_pass
from jkf._passes.problem import Problem, by_plan
from jkf._steps.records import Step
from jkf._study import normalized
from jkf._study.design import Design, Draw
from jkf._study.normalized import Leftover, Square
from jkf._study.sums import Sums, Ungated
from jkf._types import ABSENT


class Record(NamedTuple):
    error: Array
    variance: Array
    nees: Square
    nis: Square
    leftover: Leftover


class Filtered(NamedTuple):
    records: Record
    status: Array
    wrongly_certain: Array


def _record(diffuse: bool, angles: Angles, step: Step) -> Record:
    error = wrapped(PER_STEP["mean"](step) - step.fields.truth.x, angles.state)
    nees, leftover = normalized.nees(step, error, diffuse)
    return Record(error, diagonal(PER_STEP["cov"](step)), nees, normalized.nis(step), leftover)


def _job(form: str, diffuse: bool, plan: Plan, problem: Problem) -> Filtered:
    # The mean's rounding is part of the error that a study measures, and fails no run.
    problem = problem._replace(lingering=problem.lingering._replace(drift=None))
    zeros = jnp.zeros_like(problem.start.mean)
    peaks = Record(ABSENT, ABSENT, ABSENT, ABSENT, Leftover(zeros, zeros))
    out = forward_pass(plan, problem, form, partial(_record, diffuse, problem.angles), peaks)
    records, links = out.records, normalized.influence(problem)
    wrong = normalized.wrongly_certain(records.leftover, links, problem.steps)
    return Filtered(records, out.verdict.status, wrong)


def _filtered(design: Design, draw: Draw, gated: bool) -> Filtered:
    def solve(problem: Problem) -> Filtered:
        if design.dropout is None and design.simulator is None:
            shared = jnp.broadcast_to(True if design.mask is None else design.mask, draw.y.shape)
            problem = problem._replace(varying=problem.varying._replace(observed=shared))
        job = Job(_job, design.form, any(design.model.diffuse))
        known = normalized.with_known(problem, design.estimated(draw.x))
        return by_plan(job, known, own_gaps=design.dropout is not None)

    arguments = design.arguments(draw)
    return for_each_series(solve, arguments if gated else arguments._replace(screen=None))


def _one_run(design: Design, number: Array) -> Sums:
    draw = design.draw(number)
    records, status, wrong = _filtered(design, draw, gated=True)
    locked_out = ungated = None
    if design.screen is not None:
        plain = _filtered(design, draw, gated=False)
        spoilt = plain.wrongly_certain | (plain.status != 0)
        ungated = Ungated(jnp.array(True), spoilt, plain.records.nees, plain.records.nis)
        # A rejection leaves more error than the filter allows for, which is no false certainty.
        locked_out, wrong = status == Status.LOCKED_OUT.value, wrong & spoilt
    good = (status == 0) | (status == Status.LOCKED_OUT.value)
    good &= ~wrong & jnp.isfinite(jnp.sum(records.nees.total))
    flat = jnp.isinf(records.variance) if any(design.model.diffuse) else None
    return Sums(
        good=good,
        failed=~good,
        error=records.error,
        squared_error=records.error**2,
        variance=records.variance if flat is None else jnp.where(flat, 0, records.variance),
        flat=flat,
        nees=records.nees,
        nis=records.nis,
        statistics=design.statistics and design.statistics(design.run(draw)),
        magnitude=jnp.nan_to_num(jnp.abs(draw.y)) if draw.y.dtype == jnp.float32 else None,
        locked_out=locked_out,
        ungated=ungated,
    )


def _each_run(design: Design, numbers: Array) -> Sums:
    return jax.vmap(partial(_one_run, design))(numbers)


_runs = custom_jvp(_each_run)


def _differentiate(primals: tuple[Design, Array], tangents: PyTree) -> tuple[Sums, Sums]:
    """A good run stands in for each that failed, whose weight of zero would not stop its NaN."""
    (design, numbers), runs = primals, _runs(*primals)
    numbers = jnp.where(runs.good, numbers, numbers[jnp.argmax(runs.good)])

    def unless_all_failed(change: Array) -> Array:
        return (
            change if isinstance(change, SymbolicZero) else jnp.where(jnp.any(runs.good), change, 0)
        )

    changes = jax.tree.map(unless_all_failed, tangents[0])
    return runs, jvp_of_moving(lambda own: _each_run(own, numbers), design, changes)[1]


_runs.defjvp(_differentiate, symbolic_zeros=True)


def chunk_sums(design: Design, numbers: Array, wanted: Array) -> Sums:
    """The sums of one filter over the `wanted` ones of these runs."""
    runs = _runs(design, numbers)
    good = wanted & runs.good

    def total(values: Array) -> Array:
        flat = values.astype(design.model._dtype).reshape(len(good), -1)
        return jnp.sum(jnp.where(good[:, None], flat, 0), axis=0).reshape(values.shape[1:])

    def count(flags: Array) -> Array:
        return jnp.sum(flags, dtype=jnp.uint32)

    sums = jax.tree.map(total, runs)._replace(good=count(good), failed=count(wanted & runs.failed))
    if runs.ungated is None or runs.locked_out is None:
        return sums
    ungated = sums.ungated._replace(runs=sums.good, failed=count(good & runs.ungated.failed))
    return sums._replace(
        locked_out=count(good & runs.locked_out), ungated=jax.lax.stop_gradient(ungated)
    )
