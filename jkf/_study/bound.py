"""The posterior Cramér-Rao bound (Tichavský, Muravchik and Nehorai, 1998), from simulated runs.

Their recursion is on information matrices. Here it is on covariances, so that Q may be singular:

    P⁺ = (P⁻¹ + E[Hᵀ R⁻¹ H])⁻¹        P' = F̄ (P⁺⁻¹ + E[(F - F̄)ᵀ Q⁻¹ (F - F̄)])⁻¹ F̄ᵀ + Q̄

with Q̄ = E[Q⁻¹]⁻¹ and F̄ = Q̄ E[Q⁻¹ F]. Noise that depends on the state adds its own information.

If the runs differ in a direction that has no process noise, or in which direction that is, the
information is infinite and the bound says nothing. There, and where modes switch, each run gets
the recursion for itself, and the bound is the mean of those.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.factor import ldl, root
from jkf._linalg.products import diagonal, eps, identity, mm, sandwich, symmetrize, zero_outside
from jkf._model.base import BaseModel
from jkf._model.calling import Functions, functions_of
from jkf._model.fields import Fields, split_fields
from jkf._model.switching import SwitchingModel, modes_of
from jkf._passes.prior import prior_cov
from jkf._passes.simulation import of_mode
from jkf._steps.gaussian import Covariance, Noise
from jkf._steps.linearize import with_slope
from jkf._steps.smoother import given_next
from jkf._study.design import Design
from jkf._types import Square, StateMatrix, Vector

_MOST_RUNS, _FEWEST_RUNS, _MOST_NUMBERS = 4096, 32, 2**25
"""All the runs are in memory at once."""


def _precision(noise: Square, sizes: Vector) -> Square:
    """Its inverse, where a variance of zero counts as a small share of those `sizes`."""
    parts, least = ldl(noise), eps(noise) ** 0.5 * jnp.where(sizes > 0, sizes, 1)
    return parts._replace(pivots=jnp.where(parts.pivots > 0, parts.pivots, least)).inverse()


class _Local(NamedTuple):
    """A transition or a measurement, about one true state."""

    slope: Array
    noise: Square
    noise_slopes: Array
    """Along the last axis, in each state."""

    @staticmethod
    def of(mean: Callable[[Array], Array], noise: Callable[[Array], Array], x: Array) -> "_Local":
        return _Local(with_slope(mean, x)[1], *with_slope(noise, x))

    def only(self, observed: Array) -> "_Local":
        both = observed[:, None] & observed[None]
        return _Local(
            jnp.where(observed[:, None], self.slope, 0),
            zero_outside(observed, self.noise),
            jnp.where(both[..., None], self.noise_slopes, 0),
        )

    def precision(self, cov: StateMatrix) -> Square:
        return _precision(self.noise, diagonal(sandwich(self.slope, cov) + self.noise))

    def information(self, precision: Square, about: Array | float = 0.0) -> StateMatrix:
        """Fisher's, on the state."""
        relative = jnp.einsum("ab,bci->aci", precision, self.noise_slopes, precision="highest")
        of_noise = jnp.einsum("abi,baj->ij", relative, relative, precision="highest") / 2
        return sandwich((self.slope - about).T, precision) + of_noise


def _locally(functions: Functions | None, fields: Fields, x: Array) -> tuple[_Local, _Local]:
    observed = ~jnp.isnan(fields.y)
    if functions is not None:
        sensing = partial(functions.measurement_noise, fields=fields, sensors=len(observed))
        shaking = partial(functions.process_noise, fields=fields)
        return (
            _Local.of(partial(functions.measurement, u=fields.u), sensing, x).only(observed),
            _Local.of(partial(functions.transition, u=fields.u), shaking, x),
        )
    f, q = fields.F, fields.Q
    if fields.N is not None:  # a reading reveals some of the process noise
        revealed = mm(fields.N, ldl(zero_outside(observed, fields.R)).inverse())
        f, q = f - mm(revealed, fields.H), symmetrize(q - mm(revealed, fields.N.T))
    reading = _Local(fields.H, fields.R, jnp.zeros((*fields.R.shape, len(x)), x.dtype))
    return reading.only(observed), _Local(f, q, jnp.zeros((*q.shape, len(x)), x.dtype))


def _informed(cov: StateMatrix, information: StateMatrix) -> StateMatrix:
    rows, eye = ldl(symmetrize(information)).factor().T, identity(len(cov), cov)
    return given_next(Covariance(cov), rows, Noise.of(eye, True)).posterior.cov


def _harmonic_mean(covs: Array, precisions: Array) -> Square:
    """Exact if they are all the same, even if singular."""
    return jnp.where(jnp.all(covs == covs[:1]), covs[0], ldl(precisions.mean(axis=0)).inverse())


def _is_degenerate(motions: _Local) -> Array:
    parts, slopes = ldl(motions.noise[0]), motions.slope
    certain = jnp.where((parts.pivots == 0)[:, None], parts.decorrelation, 0)
    away = jax.vmap(partial(mm, certain))(slopes - slopes[:1])
    rounding = eps(slopes) ** 0.5 * mm(jnp.abs(certain), jnp.abs(slopes[0]))
    differs = jnp.any(motions.noise != motions.noise[:1]) & jnp.any(parts.pivots == 0)
    return differs | jnp.any(jnp.abs(away) > rounding[None])


class _Bounds(NamedTuple):
    """Covariances, or their diagonals."""

    common: Array
    of_each_run: Array
    degenerate: Array


def _alone(cov: StateMatrix, reading: _Local, motion: _Local) -> tuple[StateMatrix, Vector]:
    filtered = _informed(cov, reading.information(reading.precision(cov)))
    return symmetrize(sandwich(motion.slope, filtered) + motion.noise), diagonal(filtered)


def _together(cov: StateMatrix, readings: _Local, motions: _Local) -> tuple[StateMatrix, Vector]:
    seen = jax.vmap(lambda own: own.information(own.precision(cov)))(readings)
    filtered = _informed(cov, seen.mean(axis=0))
    precisions = jax.vmap(lambda own: own.precision(filtered))(motions)
    q, first = _harmonic_mean(motions.noise, precisions), motions.slope[0]
    away = motions.slope - first[None]
    shares = mm(q, jax.vmap(mm)(precisions, away).mean(axis=0))
    f = first + jnp.where(jnp.all(motions.noise == q[None]), away.mean(axis=0), shares)
    spread = jax.vmap(partial(_Local.information, about=f))(motions, precisions).mean(axis=0)
    return symmetrize(sandwich(f, _informed(filtered, spread)) + q), diagonal(filtered)


class _Row(NamedTuple):
    """One step of all the runs."""

    x: Array
    y: Array
    u: PyTree[Array]
    mode: Array | None
    next_mode: Array | None


def _of_one_design(numbers: Array, design: Design) -> Array:
    model: BaseModel = design.truth or design.model
    draws, modes = jax.vmap(design.draw, out_axes=1)(numbers), modes_of(model)
    constant, varying = zip(*map(split_fields, modes), strict=True)

    def of_one_run(now: tuple[Fields, ...], row: _Row) -> tuple[_Local, _Local]:
        each = [
            _locally(functions_of(mode), (fixed | own)._replace(y=row.y, u=row.u), row.x)
            for mode, fixed, own in zip(modes, constant, now, strict=True)
        ]
        readings, motions = zip(*each, strict=True)
        return of_mode(row.mode, readings), of_mode(row.next_mode, motions)

    def step(before: _Bounds, given: tuple[tuple[Fields, ...], _Row]) -> tuple[_Bounds, _Bounds]:
        readings, motions = jax.vmap(partial(of_one_run, given[0]))(given[1])
        common, variances = _together(before.common, readings, motions)
        each, own = jax.vmap(_alone)(before.of_each_run, readings, motions)
        degenerate = before.degenerate | _is_degenerate(motions)
        return _Bounds(common, each, degenerate), _Bounds(variances, own.mean(axis=0), degenerate)

    priors = [prior_cov(mode)[0] for mode in modes]
    firsts = jax.vmap(lambda _, mode: of_mode(mode, priors))(
        numbers, draws.mode if draws.mode is None else draws.mode[0]
    )
    first = _Bounds(priors[0], firsts, jnp.array(draws.mode is not None))
    x = draws.x if design.truth is not None else design.estimated(draws.x)
    following = None if draws.mode is None else jnp.roll(draws.mode, -1, axis=0)
    rows = _Row(x, draws.y, draws.u, draws.mode, following)
    last, found = flow.scan(step, first, (varying, rows))
    bound = root(jnp.where(last.degenerate, found.of_each_run, found.common))
    return bound if design.truth is None else design.estimated(bound)


@jax.jit
def _of_each_design(design: Design, numbers: Array) -> Array:
    return design.over_filters(partial(_of_one_design, numbers))


def cramer_rao_bound(design: Design, runs: range) -> Array:
    """As a standard deviation of each state at each step, from the first of those runs."""
    model = design.truth or design.model
    if design.truth is None and (isinstance(model, SwitchingModel) or any(model.diffuse)):
        raise ValueError(
            "With a simulator as the truth, the bound takes the filter's model to be true. That "
            "needs a P0, and cannot be a switching model. Pass a model as truth=."
        )
    room = _MOST_NUMBERS // (design.steps * (len(model.diffuse) + model.sensors))
    runs = runs[: min(max(room, _FEWEST_RUNS), _MOST_RUNS)]
    return _of_each_design(design, jnp.arange(runs.start, runs.stop, dtype=jnp.uint32))
