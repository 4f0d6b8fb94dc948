"""What the smoother's and the score's passes back over a series have in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._loop.recursion import Row
from jkf._model.fields import Fields
from jkf._passes.forward import split_rows
from jkf._steps.backward import DiffuseTrace, Trace
from jkf._steps.gaussian import Covariance
from jkf._steps.records import Step
from jkf._types import ABSENT


class Needs(NamedTuple):
    """What a pass back reads, beyond the gains and innovations."""

    state: bool = False
    smoothing: bool = False
    linearized: bool = False
    observed: bool = False
    every_start: bool = False
    """Whether it may start at any step."""


def _of_delta(needs: Needs, step: Step) -> DiffuseTrace:
    if step.gains.diffuse is None or step.update.evidence is None:
        return ABSENT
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
    correction, fields = step.gains.correction, step.fields | step.applied
    return Trace(
        epoch=step.epoch,
        gain=correction.gain,
        precision=correction.precision,
        noise_gain=step.gains.noise_gain,
        innovation=step.update.innovation,
        mean=step.update.mean if needs.state else ABSENT,
        posterior=Covariance(*correction.posterior[:2]) if needs.state else ABSENT,
        linearized=fields.only(set("FHQRN" * needs.linearized)),
        observed=step.gains.observed if needs.observed else ABSENT,
        perfect=step.gains.perfect if needs.smoothing else None,
        diffuse=_of_delta(needs, step),
        widening=step.widening,
    )


def with_widening(q: Array, widening: Array | None) -> Array:
    """The table of process noise, with what a gate added to it as the next step began."""
    return q if widening is None else q + jnp.concatenate([widening[1:], 0 * widening[:1]])


class Known(NamedTuple):
    """What a step back reads, or the tables of that."""

    trace: Trace
    fields: Fields


class Data(NamedTuple):
    """The part of it that covariances do not depend on."""

    innovation: Array
    mean: Array
    fields: Fields


def split_tables(traces: Trace, varying: Fields) -> tuple[Known, Data]:
    system, data = split_rows(varying._replace(y=ABSENT, observed=ABSENT))
    rest = traces._replace(innovation=ABSENT, mean=ABSENT)
    return Known(rest, system), Data(traces.innovation, traces.mean, data)


def joined(row: Row) -> Known:
    (trace, system), (innovation, mean, data) = row.system, row.data
    return Known(trace._replace(innovation=innovation, mean=mean), system | data)
