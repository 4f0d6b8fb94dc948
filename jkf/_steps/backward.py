"""One step back in time: the recursion behind the smoother and the likelihood's gradient.

`r` is the gradient of the later measurements' log-likelihood in the predicted mean, and `n` is
its covariance. Neither needs the inverse of a state covariance.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jkf._linalg.products import mm, mv, outer, sandwich, symmetrize
from jkf._model.fields import Fields
from jkf._steps.forward import predictor_gain
from jkf._steps.gaussian import Covariance, Precision
from jkf._steps.least_squares import Posterior
from jkf._types import (
    ABSENT,
    DiffuseMatrix,
    DiffuseVector,
    GainMatrix,
    Loading,
    SensorMask,
    SensorVector,
    StateMatrix,
    StateVector,
)


class DiffuseTrace(NamedTuple):
    """The fields of a step's `Diffuse`, after its update, that a pass back reads."""

    active: Bool[Array, ""]
    """Absent, as is `ready`, if δ is never collapsed. The step is then at its estimate already."""
    ready: Bool[Array, ""]
    seen: Float[Array, "sensors diffuse"]
    """How the expected measurement moves with δ."""
    loading: Loading = ABSENT
    change: DiffuseMatrix = ABSENT
    open_loop: Loading = ABSENT
    posterior: Posterior | None = None
    """Of δ, and its `estimate`: for a pass back that starts at this step."""
    estimate: DiffuseVector | None = None


class Trace(NamedTuple):
    """What the filter leaves behind at each step. Parts that nobody needs are None."""

    epoch: Array
    """Equal from one step to the next only where the covariance half was reused."""
    gain: GainMatrix
    precision: Precision
    noise_gain: GainMatrix
    innovation: SensorVector
    mean: StateVector
    posterior: Covariance
    linearized: Fields
    """The linear stand-in for a nonlinear model, or the noise as a screen has changed it."""
    observed: SensorMask
    perfect: Array | None
    diffuse: DiffuseTrace
    """Only under a diffuse prior. The rest then takes δ as zero."""
    widening: StateMatrix | None = None


class Adjoint(NamedTuple):
    """The covariance half of a step back."""

    transition: StateMatrix
    """F less the feedback of correlated noise."""
    predictor_gain: GainMatrix
    closed_loop: StateMatrix
    n: StateMatrix
    """At the step before."""


def transition(fields: Fields, trace: Trace) -> StateMatrix:
    return fields.F if trace.noise_gain is None else fields.F - mm(trace.noise_gain, fields.H)


def adjoint(n: StateMatrix, fields: Fields, trace: Trace) -> Adjoint:
    ahead = predictor_gain(fields.F, fields.H, trace.gain, trace.noise_gain)
    closed_loop = fields.F - mm(ahead, fields.H)
    before = symmetrize(trace.precision.between(fields.H) + sandwich(closed_loop.T, n))
    return Adjoint(transition(fields, trace), ahead, closed_loop, before)


def step_back(
    r: StateVector, back: Adjoint, fields: Fields, trace: Trace
) -> tuple[SensorVector, StateVector]:
    """The gradient in the predicted measurement, and `r` at the step before."""
    pull = trace.precision.solve(trace.innovation)
    before = mv(fields.H.T, pull) + mv(back.closed_loop.T, r)
    return pull - mv(back.predictor_gain.T, r), before


def score_covariance(n: StateMatrix, back: Adjoint, trace: Trace, wanted: frozenset[str]) -> Fields:
    """The part of one step's score that does not depend on the data."""
    cross = mm(n, back.predictor_gain)
    parts = {"Q": -0.5 * n, "N": cross}
    if "R" in wanted:
        parts["R"] = -0.5 * (trace.precision.dense() + mm(back.predictor_gain.T, cross))
    if "variances" in wanted:
        passed_on = jnp.sum(back.predictor_gain * cross, axis=0)
        parts["variances"] = -0.5 * (trace.precision.diagonal() + passed_on)
    if wanted & {"F", "H"}:
        carried = mm(back.transition, trace.posterior.cov)
        parts |= {"F": -mm(n, carried), "H": mm(cross.T, carried) - trace.gain.T}
    return Fields(**{name: part for name, part in parts.items() if name in wanted})


def score(
    r: StateVector,
    pull: SensorVector,
    back: Adjoint,
    covariance_part: Fields,
    fields: Fields,
    trace: Trace,
    wanted: frozenset[str],
) -> Fields:
    """The gradient of the whole log-likelihood in this step's wanted fields."""

    def smoothed() -> Array:
        return trace.mean + mv(trace.posterior.cov, mv(back.transition.T, r))

    def in_u() -> Array:
        loadings = [(fields.B, r), (fields.D, pull)]
        return reduce(jnp.add, (mv(b.T, x) for b, x in loadings if b is not None))

    formulas = {
        "F": lambda: covariance_part.F + outer(r, smoothed()),
        "H": lambda: covariance_part.H + outer(pull, smoothed()),
        "Q": lambda: covariance_part.Q + 0.5 * outer(r, r),
        "R": lambda: covariance_part.R + 0.5 * outer(pull, pull),
        "variances": lambda: covariance_part.variances + 0.5 * pull**2,
        "N": lambda: covariance_part.N + outer(r, pull),
        "B": lambda: outer(r, jnp.asarray(fields.u)),
        "D": lambda: outer(pull, jnp.asarray(fields.u)),
        "state_offset": lambda: r,
        "measurement_offset": lambda: pull,
        "y": lambda: -pull,
        "u": in_u,
    }
    return Fields(**{name: formulas[name]() for name in formulas if name in wanted})
