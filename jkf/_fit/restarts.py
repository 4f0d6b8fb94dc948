"""Searching again: from random starts, and from the far end of a ridge.

A ridge that rises ever more slowly towards an infinite model looks like a maximum from nearby.
Its profile tells them apart: level for a long way around, and lower far inward.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._fit.descent import Settings, Task
from jkf._fit.objective import Objective
from jkf._fit.search import Outcome, enough, minimize
from jkf._fit.status import FitStatus
from jkf._fit.survey import DENSE_UP_TO
from jkf._linalg import flow
from jkf._linalg.products import eps

_FREE, _OUTWARD, _INWARD, _FAR_INWARD, _FARTHEST_INWARD, _DONE = range(6)
_RESTART_WITHIN = 10
"""No new start follows this many searches."""


class _Ridge(NamedTuple):
    """The one number that leads along a ridge to a larger model, if there is one."""

    leading: Array
    outward: Array
    """A factor on that number which makes the model a few times larger."""
    inward: Array
    """One that makes it ten times smaller."""


class _Profile(NamedTuple):
    """The best outcome so far, and the search to run next."""

    searches: Array
    best: Outcome
    stage: Array
    start: Array
    ridge: _Ridge


def _find_ridge(objective: Objective, found: Outcome) -> _Ridge:
    x = found.path.x
    shares = jnp.where(x == 0, 0, jnp.fmin(4 * found.shape.ridge / jnp.abs(x), 1))

    def growth(step: Array) -> Array:
        before, after = (jnp.abs(objective.entries(point)) for point in (x, x + step))
        ratio = jnp.max(jnp.where(before > 0, after / before, 1))
        return jnp.log(jnp.fmin(ratio, jnp.finfo(x.dtype).max))

    growths = flow.cond(
        jnp.any(shares > 0), lambda: lax.map(growth, jnp.diag(shares * x)), lambda: shares
    )
    candidates = growths > math.log(1.25)
    i = jnp.argmax(jnp.where(candidates, jnp.abs(x), 0))
    # The model grows as this power of the number. An exponential would overflow on a whole step.
    power = growths[i] / jnp.log1p(shares[i])
    outward = jnp.where(growths[i] > math.log(100 / eps(x)), 4 ** (1 / power), 1 + shares[i])
    return _Ridge(candidates & (jnp.arange(len(x)) == i), outward, 0.1 ** (1 / power))


def _minimize_off_ridges(task: Task, settings: Settings, start: Array, movable: Array) -> Outcome:
    def search(last: _Profile) -> _Profile:
        stage, best = last.stage, last.best
        own = movable & ((stage == _FREE) | ~last.ridge.leading)
        found = minimize(task, settings, last.start, own, last.searches == 0)
        slack, rise = enough(task) + best.shape.noise, found.path.value - best.path.value
        level = rise <= jnp.where(stage == _OUTWARD, slack, 0.1 + 10 * slack)
        # Where the filter gives out, the ridge need not end.
        level |= (stage == _OUTWARD) & (found.status == FitStatus.BAD_START.value)
        runaway = (stage >= _FAR_INWARD) & ~level & (found.status == FitStatus.CONVERGED.value)

        taken = (stage == _FREE) & ~(rise > slack)
        status = jnp.where(runaway, FitStatus.RUNAWAY.value, best.status)
        best = flow.select(taken, found, best._replace(status=status))
        ridge = flow.select(taken, _find_ridge(task.objective, found), last.ridge)
        suspect = taken & jnp.any(ridge.leading) & (found.shape.promise < 1)
        stage = jnp.where(jnp.where(stage == _FREE, suspect, level), stage + 1, _DONE)
        # The maximum often lies on the other side of zero, where no climb of the ridge leads.
        stage = jnp.where(runaway & (last.searches < _RESTART_WITHIN), _FREE, stage)
        zero = jnp.zeros_like(rise)
        factors = jnp.stack([zero, ridge.outward, ridge.inward, zero + 1e-3, zero + 1e-6, zero])
        others = jnp.where(stage == _INWARD, best.path.x, found.path.x)
        start = jnp.where(ridge.leading, factors[stage] * best.path.x, others)
        return _Profile(last.searches + 1, best, stage, start, ridge)

    before, one = Outcome.before(start, settings.max_steps), jnp.ones((), start.dtype)
    no_ridge = _Ridge(jnp.zeros(len(start), bool), one, one)
    first = _Profile(jnp.int32(0), before, jnp.int32(_FREE), start, no_ridge)
    return flow.while_loop(lambda last: last.stage != _DONE, search, first).best


def best_of_starts(task: Task, settings: Settings, movable: Array) -> Outcome:
    x, fields = task.objective.start, task.objective.fields
    # Covariances alone cannot grow without lowering the likelihood.
    can_run_away = 1 < len(x) <= DENSE_UP_TO and (fields is None or not fields.are_covariances)
    search = _minimize_off_ridges if can_run_away else minimize
    if settings.starts == 1:
        return search(task, settings, x, movable)
    draws = jax.random.normal(task.key, (2, settings.starts - 1, len(x)), x.dtype)
    others = jnp.where(x[None] == 0, 0.3 * draws[0], x[None] * jnp.exp(1.5 * draws[1]))
    starts = jnp.vstack([x, jnp.where(movable[None], others, x[None])])
    found = flow.scan(lambda _, x: (None, search(task, settings, x, movable)), None, starts)[1]
    best = jnp.argmin(jnp.where(jnp.isnan(found.path.value), jnp.inf, found.path.value))
    return jax.tree.map(lambda leaf: leaf[best], found)
