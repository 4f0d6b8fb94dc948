"""The log-likelihood's gradient in closed form, by one pass back over the filter's gains.

Reverse mode through the loop costs tens of times the filter. This costs about as much as the
filter. By Fisher's identity it is the expected score of the states, and of δ if they are diffuse.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.backward_pass import Needs, as_collapsed, epoch_pattern, leave_trace
from jkf._inference.forward_pass import Outcome, forward_pass, rounding_sizes
from jkf._inference.problem import Problem
from jkf._linalg import flow
from jkf._linalg.products import gram, identity, mv, outer, sandwich
from jkf._loop.recursion import Recursion, Runner, Watched
from jkf._model.fields import Fields
from jkf._steps import backward, diffuse_backward
from jkf._steps.backward import Adjoint, Trace
from jkf._steps.diffuse_backward import Collapse, Columns


class Score(NamedTuple):
    """The gradient in the wanted fields, and in the first state's moments."""

    constant: Fields
    varying: Fields
    mean: Array
    cov: Array


class _Context(NamedTuple):
    constant: Fields
    collapse: Collapse | None


class _Spread(NamedTuple):
    n: Array
    columns: Columns | None
    settles: Array


class _Means(NamedTuple):
    r: Array
    delta: Array | None
    totals: Fields


def _only(fields: Fields, names: frozenset[str] | set[str]) -> Fields:
    return Fields(**{name: getattr(fields, name) for name in names})


@partial(jax.jit, static_argnums=0)
def _covariance_half(
    wanted: frozenset[str], context: _Context, later: _Spread, x: tuple[Array, tuple[Trace, Fields]]
) -> tuple[_Spread, tuple[Adjoint, Fields]]:
    (trace, now), collapse = x[1], context.collapse
    n, columns, fields = later.n, later.columns, context.constant | now
    if columns is None or collapse is None:
        back = backward.adjoint(n, fields, trace)
        return later._replace(n=back.n), (back, backward.score_spread(n, back, trace, wanted))

    def parted() -> tuple[Array, Columns]:
        cov = identity(len(collapse.root), n) - sandwich(collapse.added.T, n)
        unused = jnp.zeros_like(collapse.added)
        return diffuse_backward.uncollapsed(n, columns, collapse.added, cov, unused)[:2]

    given_delta, own = flow.cond(trace.diffuse.ready, parted, lambda: (n, columns))
    back = backward.adjoint(given_delta, fields, trace)
    score = backward.score_spread(given_delta, back, trace, wanted)

    def with_delta() -> tuple[Columns, Fields]:
        earlier, added = diffuse_backward.score_of_columns(own, back, fields, trace, wanted)
        return earlier, jax.tree.map(jnp.add, score, added)

    earlier, total = flow.cond(trace.diffuse.active, with_delta, lambda: (own, score))
    return _Spread(back.n, earlier, ~trace.diffuse.active), (back, total)


def _at_estimate(trace: Trace, delta: Array, collapse: Collapse, r: Array) -> tuple[Trace, Array]:
    revised = flow.cond(
        trace.diffuse.ready,
        lambda: delta + mv(collapse.root, mv(collapse.added.T, r)),
        lambda: delta,
    )
    return diffuse_backward.at_estimate(trace, revised)


@partial(jax.jit, static_argnums=0)
def _mean_half(
    wanted: frozenset[str],
    context: _Context,
    later: _Means,
    terms: tuple[Adjoint, Fields],
    x: tuple[Array, tuple[Trace, Fields]],
) -> tuple[_Means, Fields]:
    (r, delta, totals), (back, spread_part), (trace, now) = later, terms, x[1]
    fields, collapse = context.constant | now, context.collapse
    if delta is not None and collapse is not None:
        trace, delta = _at_estimate(trace, delta, collapse, r)
    pull, earlier = backward.step_back(r, back, fields, trace)
    score = backward.score(r, pull, back, spread_part, fields, trace, wanted)
    totals = jax.tree.map(jnp.add, totals, _only(score, totals.present()))
    return _Means(earlier, delta, totals), _only(score, wanted - totals.present())


def scored_pass(
    run: Runner, problem: Problem, form: str, wanted: frozenset[str]
) -> tuple[Outcome, Score]:
    needs = Needs(state=bool(wanted & {"F", "H"}))
    out = forward_pass(run, problem, form, partial(leave_trace, needs))
    (mean, (cov, _, diffuse, _), evidence), constant = out.ahead, problem.constant

    recursion = Recursion(
        partial(_covariance_half, wanted),
        partial(_mean_half, wanted),
        epoch_pattern(problem),
        lambda spread: Watched(spread.n, rounding_sizes(spread.n), spread.settles),
        as_ordinary=diffuse and as_collapsed,
    )
    columns = diffuse and Columns.at_the_end(diffuse.information.posterior, len(mean))
    totals = jax.tree.map(jnp.zeros_like, _only(constant, wanted & constant.present()))
    spread, means, per_step = run(
        recursion,
        _Context(constant, diffuse and Collapse.of(diffuse)),
        _Spread(jnp.zeros_like(cov), columns, jnp.array(True)),
        _Means(jnp.zeros_like(mean), evidence and evidence.estimate, totals),
        (out.records, problem.varying._replace(y=None)),
        reverse=True,
    )
    second_moment = outer(means.r, means.r) + (gram(spread.columns.r) if diffuse else 0)
    return out, Score(means.totals, per_step, means.r, 0.5 * (second_moment - spread.n))
