"""The log-likelihood's gradient in closed form, by one pass back over the filter's gains.

It costs about as much as the filter, and unlike reverse mode through the loop it can settle.
By Fisher's identity it is the expected score of the states, and of δ if they are diffuse.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jkf._linalg import flow
from jkf._linalg.products import gram, identity, mv, outer, sandwich
from jkf._loop import settling
from jkf._loop.plan import Plan
from jkf._loop.recursion import Carry, Recursion, Row, Watched
from jkf._model.fields import Fields
from jkf._passes.forward import Outcome, rounding_sizes
from jkf._passes.problem import Problem
from jkf._passes.regression import traced_pass
from jkf._passes.trace import Known, Needs, joined, split_tables
from jkf._steps import backward, diffuse_backward
from jkf._steps.backward import Adjoint, Trace
from jkf._steps.diffuse_backward import Collapse, Columns
from jkf._types import (
    DiffuseVector,
    StateMatrix,
    StateVector,
)


class Score(NamedTuple):
    """The gradient in the wanted fields, and in the first state's moments."""

    constant: Fields
    varying: Fields
    mean: StateVector
    cov: StateMatrix


class _Context(NamedTuple):
    constant: Fields
    collapse: Collapse | None


class _Covariances(NamedTuple):
    n: StateMatrix
    columns: Columns | None
    settles: Bool[Array, ""]


class _Means(NamedTuple):
    r: StateVector
    delta: DiffuseVector | None
    totals: Fields


def _covariance_half(
    wanted: frozenset[str], context: _Context, later: _Covariances, known: Known
) -> tuple[_Covariances, tuple[Adjoint, Fields]]:
    (trace, now), collapse = known, context.collapse
    n, columns, fields = later.n, later.columns, context.constant | now
    if columns is None or collapse is None:
        back = backward.adjoint(n, fields, trace)
        score = backward.score_covariance(n, back, trace, wanted)
        if columns is not None:
            columns, score = diffuse_backward.score_of_columns(columns, back, fields, trace, score)
        return later._replace(n=back.n, columns=columns), (back, score)

    def parted() -> tuple[Array, Columns]:
        cov = identity(len(collapse.root), n) - sandwich(collapse.added.T, n)
        unused = jnp.zeros_like(collapse.added)
        return diffuse_backward.uncollapsed(n, columns, collapse.added, cov, unused)[:2]

    given_delta, own = flow.cond(trace.diffuse.ready, parted, lambda: (n, columns))
    back = backward.adjoint(given_delta, fields, trace)
    score = backward.score_covariance(given_delta, back, trace, wanted)

    with_delta = partial(diffuse_backward.score_of_columns, own, back, fields, trace, score)
    earlier, total = flow.cond(trace.diffuse.active, with_delta, lambda: (own, score))
    return _Covariances(back.n, earlier, ~trace.diffuse.active), (back, total)


def _at_estimate(
    trace: Trace, delta: DiffuseVector, collapse: Collapse, r: StateVector
) -> tuple[Trace, Array]:
    revised = flow.cond(
        trace.diffuse.ready,
        lambda: delta + mv(collapse.root, mv(collapse.added.T, r)),
        lambda: delta,
    )
    return diffuse_backward.at_estimate(trace, revised)


def _mean_half(
    wanted: frozenset[str],
    context: _Context,
    later: _Means,
    terms: tuple[Adjoint, Fields],
    known: Known,
) -> tuple[_Means, Fields]:
    (r, delta, totals), (back, covariance_part), (trace, now) = later, terms, known
    fields, collapse = context.constant | now, context.collapse
    if delta is not None and collapse is not None:
        trace, delta = _at_estimate(trace, delta, collapse, r)
    pull, earlier = backward.step_back(r, back, fields, trace)
    score = backward.score(r, pull, back, covariance_part, fields, trace, wanted)
    totals = jax.tree.map(jnp.add, totals, score.only(totals.present()))
    return _Means(earlier, delta, totals), score.only(wanted - totals.present())


@partial(jax.jit, static_argnums=0)
def _step(
    wanted: frozenset[str], context: _Context, later: Carry, row: Row
) -> tuple[Carry, Fields]:
    known = joined(row)
    covariance, terms = _covariance_half(wanted, context, later.covariances, row.system)
    means, per_step = _mean_half(wanted, context, later.means, terms, known)
    return Carry(covariance, means), per_step


def scored_pass(
    plan: Plan, problem: Problem, form: str, wanted: frozenset[str]
) -> tuple[Outcome[Trace], Score]:
    needs = Needs(state=bool(wanted & {"F", "H"}))
    out = traced_pass(plan, problem, form, needs)
    (mean, (cov, _, diffuse, _), evidence, _), constant = out.ahead, problem.constant

    columns = out.delta and Columns.at_the_end(out.delta, len(mean))
    totals = jax.tree.map(jnp.zeros_like, constant.only(wanted))
    length = problem.length
    if problem.wants_score is not None:
        length = jnp.where(problem.wants_score, jnp.int32(problem.last + 1), 0)
    recursion = Recursion(
        partial(_step, wanted, _Context(constant, diffuse and Collapse.of(diffuse))),
        Carry(
            _Covariances(jnp.zeros_like(cov), columns, jnp.array(True)),
            _Means(jnp.zeros_like(mean), evidence and evidence.estimate, totals),
        ),
        *split_tables(out.records, problem.varying),
        reverse=True,
        pattern=out.records.epoch,
        watch=lambda covariance: Watched(
            covariance.n, rounding_sizes(covariance.n), covariance.settles
        ),
        length=length,
    )
    (covariance, means), per_step = settling.run(plan, recursion)
    first = covariance.columns
    second_moment = outer(means.r, means.r) + (0 if first is None else gram(first.r))
    return out, Score(means.totals, per_step, means.r, 0.5 * (second_moment - covariance.n))
