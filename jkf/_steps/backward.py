"""One step back in time: the recursion behind the smoother and the likelihood's gradient.

`r` is the gradient of the later measurements' log-likelihood in the predicted mean, and `n` is
its covariance. Neither needs the inverse of a state covariance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import diagonal, eps, mm, mv, outer, sandwich, symmetrize
from jkf._model.fields import Fields
from jkf._steps.diffuse import condition
from jkf._steps.forward import Coupling, decoupled, predictor_gain
from jkf._steps.gaussian import Precision, Spread, flat_product, outer_flat


class Trace(NamedTuple):
    """What the filter leaves behind at each step. Parts that nobody needs are None."""

    epoch: Array
    """Equal from one step to the next only where the covariance half was reused."""
    gain: Array
    precision: Precision
    noise_gain: Any
    innovation: Array
    mean: Any
    posterior: Any
    linearized: Fields
    """The linear stand-in for a nonlinear model; empty for a linear one."""


class Adjoint(NamedTuple):
    """The covariance half of a step back."""

    transition: Array
    """F less the feedback of correlated noise."""
    predictor_gain: Array
    closed_loop: Array
    n: Array
    """At the step before."""


def adjoint(n: Array, fields: Fields, trace: Trace) -> Adjoint:
    direct = trace.noise_gain
    transition = fields.F if direct is None else fields.F - mm(direct, fields.H)
    ahead = predictor_gain(fields.F, fields.H, trace.gain, direct)
    closed_loop = fields.F - mm(ahead, fields.H)
    before = symmetrize(trace.precision.between(fields.H) + sandwich(closed_loop.T, n))
    return Adjoint(transition, ahead, closed_loop, before)


def step_back(r: Array, back: Adjoint, fields: Fields, trace: Trace) -> tuple[Array, Array]:
    """The gradient in the predicted measurement, and `r` at the step before."""
    pull = trace.precision.solve(trace.innovation)
    before = mv(fields.H.T, pull) + mv(back.closed_loop.T, r)
    return pull - mv(back.predictor_gain.T, r), before


def score_spread(n: Array, back: Adjoint, trace: Trace, wanted: frozenset[str]) -> Fields:
    """The part of one step's score that does not depend on the data."""
    cross = mm(n, back.predictor_gain)
    parts = {"Q": -0.5 * n, "N": cross}
    if "R" in wanted:
        parts["R"] = -0.5 * (trace.precision.dense() + mm(back.predictor_gain.T, cross))
    if wanted & {"F", "H"}:
        carried = mm(back.transition, trace.posterior.cov)
        parts |= {"F": -mm(n, carried), "H": mm(cross.T, carried) - trace.gain.T}
    return Fields(**{name: part for name, part in parts.items() if name in wanted})


def score(
    r: Array,
    pull: Array,
    back: Adjoint,
    spread_part: Fields,
    fields: Fields,
    trace: Trace,
    wanted: frozenset[str],
) -> Fields:
    """The gradient of the whole log-likelihood in this step's wanted fields."""

    def smoothed() -> Array:
        return trace.mean + mv(trace.posterior.cov, mv(back.transition.T, r))

    def in_u() -> Any:
        loadings = [(fields.B, r), (fields.D, pull)]
        return sum(mv(loading.T, x) for loading, x in loadings if loading is not None)

    formulas = {
        "F": lambda: spread_part.F + outer(r, smoothed()),
        "H": lambda: spread_part.H + outer(pull, smoothed()),
        "Q": lambda: spread_part.Q + 0.5 * outer(r, r),
        "R": lambda: spread_part.R + 0.5 * outer(pull, pull),
        "N": lambda: spread_part.N + outer(r, pull),
        "B": lambda: outer(r, fields.u),
        "D": lambda: outer(pull, fields.u),
        "state_offset": lambda: r,
        "measurement_offset": lambda: pull,
        "y": lambda: -pull,
        "u": in_u,
    }
    return Fields(**{name: formulas[name]() for name in formulas if name in wanted})


class Smoothed(NamedTuple):
    """The covariance half of a smoothing step."""

    cov: Array
    flat_cov: Any
    """Not zero where the whole series leaves the state flat."""
    cross_cov: Array
    flat_cross_cov: Any
    from_r: Array
    from_next: Array
    """The mean moves by `from_r @ r + from_next @ (the next state's move)`."""


def smooth_spread(
    form: str,
    n: Array,
    next_cov: Array,
    next_flat_cov: Any,
    back: Adjoint,
    fields: Fields,
    trace: Trace,
) -> Smoothed:
    """Each step takes the one of two equal formulas that keeps its digits there.

    Subtracting (Bryson and Frazier) is stable under singular covariances, but cancels under a
    wide one. Conditioning on the next state (Rauch, Tung and Striebel) is the other way round.
    """
    filtered: Spread = trace.posterior
    coupling = None if trace.noise_gain is None else Coupling.of(trace.noise_gain, fields)
    f, noise = decoupled(fields, None, coupling, filtered.factor is not None)
    carried = mm(f, filtered.cov)
    weighted = mm(n, carried)
    cov = symmetrize(filtered.cov - mm(carried.T, weighted))
    nothing = jnp.zeros_like(cov)

    def by_subtraction() -> Smoothed:
        cross = carried - mm(mm(carried, f.T) + noise.cov, weighted)
        flat = None if filtered.flat is None else nothing
        return Smoothed(cov, flat, cross, flat, carried.T, nothing)

    def by_conditioning() -> Smoothed:
        given_next = condition("sqrt" if form == "sqrt" else "joseph", filtered, f, noise)
        gain, rest = given_next.gain, given_next.posterior
        cross = mm(next_cov, gain.T)
        flat_cov = flat_cross = None
        if rest.flat is not None:
            flat_cross = flat_product(next_flat_cov, gain.T)
            flat_cov = outer_flat(rest.flat) + flat_product(gain, flat_cross)
        cov = symmetrize(rest.cov + mm(gain, cross))
        return Smoothed(cov, flat_cov, cross, flat_cross, nothing, gain)

    terms = diagonal(filtered.cov) + mv(carried.T**2, diagonal(n))
    cancels = jnp.any((diagonal(cov) < eps(cov) ** 0.25 * terms) & (diagonal(filtered.cov) > 0))
    if filtered.flat is not None:
        cancels |= jnp.any(filtered.flat != 0)
    return flow.cond(cancels, by_conditioning, by_subtraction)
