"""Searching again: from other starts, from the far end of a ridge, and off a zero pivot.

A ridge that rises ever more slowly towards an infinite model looks like a maximum from nearby.
Its profile tells them apart: level for a long way around, and lower far inward.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.objective import Objective, Starts
from jkf._fit.optimizer import Constraints
from jkf._fit.pivots import Factors
from jkf._fit.search import Outcome, enough, minimize
from jkf._fit.status import FitStatus
from jkf._fit.task import Losses, Search, Settings, Task
from jkf._linalg.products import eps, identity
from jkf._linalg.solve import first_largest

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

    @staticmethod
    def none(x: Array) -> "_Ridge":
        xp = arithmetic_of(x)
        return _Ridge(xp.zeros(len(x), bool), xp.ones((), x.dtype), xp.ones((), x.dtype))


class _Profile(NamedTuple):
    """The best outcome so far, and the search to run next."""

    searches: Array
    best: Outcome
    stage: Array
    start: Array
    ridge: _Ridge


class _Attempts(NamedTuple):
    go_on: Array
    searches: Array
    best: Outcome
    start: Array


def _merit(found: Outcome) -> Array:
    return (found.path.watch or found.path).value


def _lead_of_ridge(objective: Objective, x: Array, shares: Array) -> _Ridge:
    """`shares` are how far each number could move along the ridge, beside its size."""

    def growth(step: Array) -> Array:
        before, after = (jnp.abs(objective.entries(point)) for point in (x, x + step))
        ratio = jnp.max(jnp.where(before > 0, after / before, 1))
        return jnp.log(jnp.fmin(ratio, jnp.finfo(x.dtype).max))

    growths = lax.map(growth, identity(len(x), x) * (shares * x)[None])
    candidates = growths > math.log(1.25)
    chosen = first_largest(jnp.where(candidates, jnp.abs(x), 0))
    growth_of, share = (jnp.sum(jnp.where(chosen, own, 0)) for own in (growths, shares))
    # The model grows as this power of the number. An exponential would overflow on a whole step.
    power = growth_of / jnp.log1p(share)
    outward = jnp.where(growth_of > math.log(100 / eps(x)), 4 ** (1 / power), 1 + share)
    return _Ridge(candidates & chosen, outward, 0.1 ** (1 / power))


def _find_ridge(objective: Objective, found: Outcome) -> _Ridge:
    x, xp = found.path.x, arithmetic_of(found.path.x)
    shares = xp.where(x == 0, 0, xp.fmin(4 * found.shape.ridge / xp.abs(x), 1))
    return xp.cond(
        xp.any(shares > 0),
        lambda: _Ridge(*map(xp.read, xp.call(_lead_of_ridge, objective, x, shares))),
        lambda: _Ridge.none(x),
    )


def _minimize_off_ridges(search: Search, start: Array, movable: Array) -> Outcome:
    task, xp = search.task, arithmetic_of(start)

    def one_search(last: _Profile) -> _Profile:
        stage, best = last.stage, last.best
        own = movable & ((stage == _FREE) | ~last.ridge.leading)
        found = minimize(search, last.start, own, last.searches == 0)
        slack, rise = (
            enough(task, last.start) + best.shape.noise,
            found.path.value - best.path.value,
        )
        level = rise <= xp.where(stage == _OUTWARD, slack, 0.1 + 10 * slack)
        # Where the filter gives out, the ridge need not end.
        level |= (stage == _OUTWARD) & (found.status == FitStatus.BAD_START.value)
        runaway = (stage >= _FAR_INWARD) & ~level & (found.status == FitStatus.CONVERGED.value)

        # A new start that ends at the same height has climbed the same ridge, seen or not.
        is_no_worse = xp.where(
            best.status == FitStatus.RUNAWAY.value, rise < -slack, ~(rise > slack)
        )
        taken = (stage == _FREE) & is_no_worse
        status = xp.where(runaway, FitStatus.RUNAWAY.value, best.status)
        best = xp.select(taken, found, best._replace(status=status))
        ridge = xp.select(taken, _find_ridge(task.objective, found), last.ridge)
        suspect = taken & xp.any(ridge.leading) & (found.shape.promise < 1)
        stage = xp.where(xp.where(stage == _FREE, suspect, level), stage + 1, _DONE)
        # The maximum often lies on the other side of zero, where no climb of the ridge leads.
        stage = xp.where(runaway & (last.searches < _RESTART_WITHIN), _FREE, stage)
        zero = xp.zeros_like(rise)
        factors = xp.stack([zero, ridge.outward, ridge.inward, zero + 1e-3, zero + 1e-6, zero])
        others = xp.where(stage == _INWARD, best.path.x, found.path.x)
        start = xp.where(ridge.leading, xp.entry(factors, stage) * best.path.x, others)
        return _Profile(last.searches + 1, best, stage, start, ridge)

    before = Outcome.before(start, search.settings)
    first = _Profile(xp.int32(0), before, xp.int32(_FREE), start, _Ridge.none(start))
    return xp.while_loop(lambda last: last.stage != _DONE, one_search, first).best


def _from_one_start(search: Search, start: Array, movable: Array) -> Outcome:
    task, xp = search.task, arithmetic_of(start)
    is_dense = 1 < len(start) <= search.settings.dense_up_to
    once = _minimize_off_ridges if is_dense and task.objective.may_run_away else minimize
    factors = Factors.of(task.objective) if is_dense and task.optimizer is None else None
    if factors is None:
        return once(search, start, movable)

    def again(last: _Attempts) -> _Attempts:
        found = once(search, last.start, movable)
        converged = found.status == FitStatus.CONVERGED.value
        gains = _merit(found) < _merit(last.best) - enough(task, start)
        taken, x = (last.searches == 0) | (gains & converged), found.path.x
        filled = factors.filled(x, found.shape.scales)
        go_on = taken & converged & xp.any(filled != x) & (last.searches < _RESTART_WITHIN)
        return _Attempts(go_on, last.searches + 1, xp.select(taken, found, last.best), filled)

    first = _Attempts(xp.bool_(True), xp.int32(0), Outcome.before(start, search.settings), start)
    return xp.while_loop(lambda last: last.go_on, again, first).best


def _random_starts(count: int, key: Array, x: Array, movable: Array) -> Array:
    """The first is x itself."""
    draws = jax.random.normal(key, (2, count - 1, len(x)), x.dtype)
    others = jnp.where(x[None] == 0, 0.3 * draws[0], x[None] * jnp.exp(1.5 * draws[1]))
    return jnp.vstack([x, jnp.where(movable[None], others, x[None])])


def _starts_of(search: Search, x: Array, movable: Array) -> Starts | None:
    """The objective's own, then the random ones. None if there is only x."""
    xp, given, count = arithmetic_of(x), search.task.objective.starts, search.settings.starts
    if given is not None:
        given = Starts(
            xp.where(movable[None], xp.read(given.points), x[None]), xp.read(given.leeway)
        )
    if count == 1:
        return given
    drawn = Starts(
        _random_starts(count, search.task.key, x, movable), jnp.full(count, jnp.inf, x.dtype)
    )
    return (
        drawn
        if given is None
        else jax.tree.map(lambda a, b: jnp.concatenate([a, b[1:]]), given, drawn)
    )


def _first_losses(search: Search, points: Array) -> Array:
    xp = arithmetic_of(points)

    def one_more(so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        i, losses = so_far
        return i + 1, xp.with_row(losses, i, search.losses.loss(xp.entry(points, i)))

    first = xp.int32(0), xp.zeros(len(points), points.dtype)
    return xp.while_loop(lambda so_far: so_far[0] < len(points), one_more, first)[1]


def _is_better(search: Search, found: Outcome, best: Outcome) -> Array:
    """Of two ends at the same height, one that has converged is the better."""
    xp, slack = arithmetic_of(found.path.x), enough(search.task, found.path.x)
    own, other = (
        xp.fmin(_merit(end), np.inf) - xp.where(end.status == FitStatus.CONVERGED.value, slack, 0.0)
        for end in (found, best)
    )
    return own < other


class _Tour(NamedTuple):
    waiting: Array
    """The starts that are still worth a search."""
    best: Outcome


def _best_of_starts(search: Search, x: Array, movable: Array) -> Outcome:
    xp, starts = arithmetic_of(x), _starts_of(search, x, movable)
    if starts is None:
        return _from_one_start(search, x, movable)
    points, leeway = starts
    numbers = xp.arange(len(points), dtype=np.int32)
    losses = _first_losses(search, points) if search.settings.screens else xp.zeros_like(leeway)
    losses = xp.fmin(losses, np.finfo(x.dtype).max)

    def one_more(last: _Tour) -> _Tour:
        lowest = last.waiting & (losses == xp.min(xp.where(last.waiting, losses, np.inf)))
        i = xp.min(xp.where(lowest, numbers, len(points) - 1))
        own = search
        if search.task.objective.starts is not None:
            is_set = last.best.status == FitStatus.CONVERGED.value
            own = search._replace(rival=xp.where(is_set, _merit(last.best), np.inf))
        found = _from_one_start(own, xp.entry(points, i), movable)
        taken = xp.all(last.waiting) | _is_better(search, found, last.best)
        best = xp.select(taken, found, last.best)
        is_sure = (best.status == FitStatus.CONVERGED.value) & (losses > _merit(best) + leeway)
        return _Tour(last.waiting & (numbers != i) & ~is_sure, best)

    first = _Tour(numbers >= 0, Outcome.before(x, search.settings))
    return xp.while_loop(lambda last: xp.any(last.waiting), one_more, first).best


class Found(NamedTuple):
    outcome: Outcome
    movable: Array
    """Which numbers were free to move."""


def find(search: Search, x: Array) -> Found:
    (objective, optimizer, _), movable = search.task, arithmetic_of(x).ones(len(x), bool)
    if optimizer is not None:
        movable = Constraints(optimizer, objective.params).movable(x, search.settings.max_steps)
    return Found(_best_of_starts(search, x, movable), movable)


def traced_search(losses: Losses | None, settings: Settings, task: Task) -> Found:
    """From the objective's start. `losses` may stand in for the objective's own."""
    objective = task.objective
    return find(Search(task, settings, losses or objective, objective.count), objective.start)
