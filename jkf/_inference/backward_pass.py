"""What the smoother's and the score's passes back over a series have in common."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._inference.problem import Problem
from jkf._loop.recursion import Ordinary
from jkf._model.fields import Fields
from jkf._steps.backward import DiffuseTrace, Trace
from jkf._steps.gaussian import Spread
from jkf._steps.update import Step


class Needs(NamedTuple):
    """What a pass back reads, beyond the gains and innovations."""

    state: bool = False
    smoothing: bool = False
    linearized: bool = False
    observed: bool = False
    every_start: bool = False
    """Whether it may start at any step."""


def _of_delta(needs: Needs, step: Step) -> DiffuseTrace | None:
    if step.gains.diffuse is None or step.update.evidence is None:
        return None
    own = step.gains.correction.posterior.diffuse
    trace = DiffuseTrace(own.active, own.ready, step.gains.diffuse.seen)
    if needs.state:
        trace = trace._replace(loading=own.loading, change=own.change)
    if needs.smoothing:
        trace = trace._replace(open_loop=own.open_loop)
    if needs.every_start:
        estimate = step.update.evidence.estimate
        trace = trace._replace(posterior=own.information.posterior, estimate=estimate)
    return trace


def leave_trace(needs: Needs, step: Step) -> Trace:
    correction, names = step.gains.correction, "FHQR" * needs.linearized
    return Trace(
        epoch=step.epoch,
        gain=correction.gain,
        precision=correction.precision,
        noise_gain=step.gains.noise_gain,
        innovation=step.update.innovation,
        mean=step.update.mean if needs.state else None,
        posterior=Spread(*correction.posterior[:2]) if needs.state else None,
        linearized=Fields(**{name: getattr(step.fields, name) for name in names}),
        observed=step.gains.observed if needs.observed else None,
        perfect=step.gains.perfect if needs.smoothing else None,
        diffuse=_of_delta(needs, step),
    )


def epoch_pattern(problem: Problem) -> Any:
    """A backward recursion can settle wherever the forward one had."""
    return (lambda x: x[1][0].epoch) if problem.has_constant_gains else None


def as_collapsed(terms: object, x: tuple[Array, tuple[Trace, Fields]]) -> Ordinary:
    (t, (trace, now)), no = x, jnp.array(False)
    collapsed = trace._replace(diffuse=trace.diffuse._replace(active=no, ready=no))
    return Ordinary(~trace.diffuse.active, terms, (t, (collapsed, now)))
