"""The passes of the smoother of a switching model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import entry
from jkf._loop import settling
from jkf._loop.plan import Plan
from jkf._loop.recursion import Carry, Recursion, Row
from jkf._passes import smoothing_step
from jkf._passes.forward import Outcome, forward_pass
from jkf._passes.problem import Problem
from jkf._passes.smoothing import PassBack
from jkf._passes.trace import with_widening
from jkf._steps import mixtures
from jkf._steps.gaussian import Covariance
from jkf._steps.records import Link, Modes, Moments, Step
from jkf._steps.switching import as_distributions, origins
from jkf._steps.switching_backward import Smoothed, step_back


class _Trace(NamedTuple):
    filtered: Modes
    links: tuple[Link, ...]
    log_origins: Array
    widenings: tuple[Array | None, ...]
    shifts: tuple[Array, ...]


class _Later(NamedTuple):
    modes: Modes
    lost_at: Array


def _record(step: Step) -> _Trace:
    assert step.mixture is not None
    modes = step.mixture.posterior
    each = tuple(Moments(own.mean, Covariance(*own.covariance[:2])) for own in modes.each)
    came_from = origins(modes.log_probability, as_distributions(step.fields.transition)[0])
    return _Trace(
        modes._replace(each=each),
        step.links,
        came_from.logs,
        step.mixture.widenings,
        step.mixture.shifts,
    )


def _as_smoothed(filtered: Modes) -> Modes:
    covs = (own.covariance.cov for own in filtered.each)
    covariances = (Covariance(cov, error=jnp.zeros_like(cov)) for cov in covs)
    pairs = zip(filtered.each, covariances, strict=True)
    return filtered._replace(each=tuple(Moments(own.mean, new) for own, new in pairs))


def _as_moves(smoothed: Modes, trace: _Trace) -> Modes:
    each = zip(smoothed.each, trace.filtered.each, trace.shifts, strict=True)
    moves = (own._replace(mean=own.mean - before.mean + shift) for own, before, shift in each)
    return smoothed._replace(each=tuple(moves))


def switching_passes(plan: Plan, problem: Problem, form: str) -> tuple[Outcome, PassBack]:
    out, angles = forward_pass(plan, problem, form, _record), problem.angles.state
    pairs = zip(out.records.links, out.records.widenings, strict=True)
    links = tuple(link._replace(Q=with_widening(link.Q, widening)) for link, widening in pairs)
    traces, last = out.records._replace(links=links, widenings=()), jnp.int32(problem.last)

    def step(carry: Carry[None, _Later], row: Row) -> tuple[Carry[None, _Later], Smoothed]:
        later, trace = carry.means, row.data
        found = step_back(later.modes, trace.filtered, trace.links, trace.log_origins, angles)
        whole = mixtures.summed_up(trace.filtered, angles)
        as_filtered = found._replace(
            modes=_as_smoothed(trace.filtered),
            mean=whole.mean,
            cov=whole.covariance.cov,
            lost=jnp.array(False),
        )
        found = flow.select(row.t == last, as_filtered, found)
        earlier = _Later(_as_moves(found.modes, trace), jnp.where(found.lost, row.t, later.lost_at))
        return Carry(None, earlier), found._replace(modes=found.modes._replace(each=()))

    final = jax.tree.map(lambda table: entry(table, last), traces)
    start = Carry(None, _Later(_as_moves(_as_smoothed(final.filtered), final), jnp.int32(-1)))
    (_, first), found = settling.run(
        plan, Recursion(step, start, None, traces, reverse=True, length=problem.length)
    )
    back = PassBack.of(
        smoothing_step.Moments(found.mean, found.cov, found.cross_cov), first.lost_at
    )
    return out, back._replace(mode_probability=jnp.exp(found.modes.log_probability))
