"""The solution of a Riccati equation at a given time, by doubling, with a check of its digits.

Doubling carries the distance of P from a base, and is exact for any base. But from a low one an
unstable mode without noise overflows, and from a high one small variances cancel. So bases are
tried until the equation gives the same result in three sets of units, whose rounding differs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.exponential import riccati_stretch
from jkf._linalg.factor import is_semidefinite, ldl, reciprocal, root
from jkf._linalg.lyapunov import TOLERANCE
from jkf._linalg.products import diagonal, entry, eps, identity, mv, outer, zero_outside
from jkf._model.status import Status
from jkf._passes.prior import as_carried
from jkf._steps import forward
from jkf._steps.gaussian import Covariance, Noise
from jkf._systems.riccati import Riccati, as_stretch
from jkf._types import Index

_TRIALS = 6


class Transient(NamedTuple):
    cov: Array
    status: Array


class Trial(NamedTuple):
    base: Array
    error: Array
    """Beside the standard deviations; infinite if the result is not finite."""


def _only(kept: Array, cov: Array) -> Array:
    """The other variances are the rounding of a zero. Their derivatives stay."""
    return cov - lax.stop_gradient(cov - zero_outside(kept, cov))


def _first_steps(equation: Riccati, prior: Array) -> Transient:
    """The filter's own n + 1 steps and the prior, on a first axis. They use up a wide prior, and
    what perfect sensors tell of it through any chain of delays."""
    f = equation.fields
    noise, everything = Noise.of(f.R, True), jnp.ones(len(f.H), bool)

    def step(
        carry: tuple[Covariance, Array], _: None
    ) -> tuple[tuple[Covariance, Array], Transient]:
        covariance, status = carry
        gains = forward.update_covariance("sqrt", covariance, f, noise, everything)
        after = gains.correction.posterior
        # What perfect sensors leave of a variance would pass for news at their next reading.
        kept = ~(gains.perfect & (diagonal(after.cov) <= diagonal(after.error)))
        after = Covariance(
            _only(kept, after.cov),
            after.factor * kept[:, None].astype(prior.dtype),
            error=zero_outside(kept, after.error),
        )
        ahead = forward.predict_covariance(after, f, None, gains.coupling)
        return (ahead, jnp.maximum(status, gains.status)), Transient(covariance.cov, status)

    start = as_carried(Covariance(prior), "sqrt"), forward.worst()
    return flow.scan(step, start, None, length=len(prior) + 2)[1]


def _swamps_noise(equation: Riccati, variances: Array) -> Array:
    """Whether a variance that noise leaves would pass for a perfect sensor's zero beside these."""
    zero = eps(variances) ** 1.5 * variances
    noises = jnp.stack([equation.driven(), equation.unseen()])
    return jnp.any((noises > 0) & (zero[None] > 10 * TOLERANCE * noises))


def _cancelled(equation: Riccati, least: Array, widest: Array) -> Array:
    """The size of the terms that perfect sensors may cancel in each state's variance."""
    loads, driven = equation.fields.H**2, equation.driven()
    # A state without noise gets the rounding error of the others through the sensors they share.
    shared = mv(loads, least + driven)[:, None] * reciprocal(loads)
    shared = jnp.min(jnp.where(shared > 0, shared, jnp.inf), axis=0)
    shared = jnp.where((driven == 0) & (shared < jnp.inf), shared, 0)
    return least + driven + shared + 0.1 * eps(least) ** 0.5 * widest


def _applied(stretch: Stretch, distance: Array) -> Array:
    zero, origin = jnp.zeros_like(distance), stretch.evidence
    return Stretch(Affine(zero, origin, distance), origin, zero).then(stretch).end.cov


@partial(jax.jit, static_argnums=0)
def _advance(bits: int, t: Array, equation: Riccati, base: Array, start: Array) -> Array:
    """P a time `t` after `start`."""
    terms = equation.at(base)
    if equation.continuous:
        whole = riccati_stretch(terms.closed_loop, terms.change, terms.information, t)
        return base + _applied(whole, start - base)

    def take_bit(_: Index, state: tuple[Array, Stretch, Array]) -> tuple[Array, Stretch, Array]:
        left, stretch, distance = state
        distance = flow.cond(left % 2 == 1, lambda: _applied(stretch, distance), lambda: distance)
        stretch = flow.cond(left > 1, lambda: stretch.then(stretch), lambda: stretch)
        return left // 2, stretch, distance

    return base + flow.sweep(bits, take_bit, (t, as_stretch(terms), start - base))[2]


def _best_base(
    bits: int, t: Array, equation: Riccati, start: Array, low: Array, floor: Array
) -> Trial:
    """`low` is the least base. Variances below `floor` may be zeros but for rounding."""
    all_units = np.exp(0.3 * np.sin(np.outer(range(3), 1 + np.arange(len(start)) ** 2)))

    def in_units(base: Array, units: Array, t: Array) -> Array:
        squares, rescaled = outer(units, units), equation.rescaled(units)
        return squares * _advance(bits, t, rescaled, base / squares, start / squares)

    def three_times(base: Array) -> Array:
        each = partial(jax.vmap(partial(in_units, base)), all_units.astype(base.dtype))
        if equation.continuous:
            return each(jnp.stack([t, t, t]))
        # A base can be blind to what a perfect sensor sees, which a last plain step shows up.
        one, other, early = each(jnp.stack([t, t, t - 1]))
        return jnp.stack([one, other, early + equation.at(early).change])

    def attempt(state: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
        count, refined, best = state
        base = jnp.select(
            [count == 0, count == 1, count == 3],
            [low, start, low + identity(len(low), low)],
            refined,
        )
        found = three_times(base)
        one, doubt = found[0], jnp.ptp(found, axis=0) + eps(base) * jnp.abs(base)
        deviations = root(jnp.maximum(diagonal(one), 0) + floor)
        error = jnp.max(doubt / deviations[:, None] / deviations[None, :])
        trial = Trial(base, jnp.where(jnp.isfinite(jnp.sum(doubt)), error, jnp.inf))
        refined = low + zero_outside(diagonal(one - low) > 8 * diagonal(doubt), one - low)
        return count + 1, refined, flow.select(trial.error < best.error, trial, best)

    def unfinished(state: tuple[Array, Array, Trial]) -> Array:
        return (state[0] < _TRIALS) & (state[2].error > eps(start) ** 0.7) & (t > 0)

    none = Trial(low, jnp.where(t > 0, jnp.inf, jnp.zeros_like(floor[0])))
    return flow.while_loop(unfinished, attempt, (jnp.int32(0), low, none))[2]


def solution_at(bits: int, equation: Riccati, prior: Array, t: Array) -> Transient:
    """P at `t`, which in discrete time has at most so many `bits`."""
    fields, low = equation.fields, jnp.zeros_like(prior)
    exact = jnp.any(ldl(lax.stop_gradient(fields.R)).pivots == 0)
    fault = forward.worst(
        (~is_semidefinite(prior), Status.NOT_A_COVARIANCE),
        (exact & equation.continuous, Status.NEEDS_NOISE),
    )
    fault = jnp.maximum(fault, forward.noise_status(fields, set("QRN")))
    cancelled = jnp.zeros_like(prior[0]) if fields.N is None else diagonal(fields.Q)
    start, left = Transient(prior, forward.worst()), t
    if equation.continuous:
        cancelled *= jnp.minimum(t, 1 / equation.rate())
    else:
        paths = jax.vmap(partial(_first_steps, equation))(jnp.stack([prior, low]))
        taken = jnp.minimum(t, len(prior) + 1)
        start, left = Transient(*(entry(part[0], taken) for part in paths)), t - taken
        widest = jnp.max(jax.vmap(diagonal)(paths.cov[0]), axis=0)
        swamped = exact & _swamps_noise(equation, widest)
        start = start._replace(
            status=jnp.maximum(
                start.status, forward.worst((swamped & (t > 0), Status.ILL_CONDITIONED))
            )
        )
        # The P of a known first state holds the noise that stands in for a singular R.
        low = jnp.where(exact, paths.cov[1, -1], 0)
        cancelled += jnp.where(exact, _cancelled(equation, diagonal(low), widest), 0)

    units = lax.stop_gradient(jnp.ldexp(jnp.ones_like(prior[0]), jnp.frexp(equation.units())[1]))
    scaled, squares = equation.rescaled(units), outer(units, units)
    floor = 4096 * eps(low) * cancelled / units**2 + float(jnp.finfo(low.dtype).tiny) / eps(low)
    first = start.cov / squares
    best = _best_base(bits, *lax.stop_gradient((left, scaled, first, low / squares, floor)))
    cov = jnp.where(left > 0, squares * _advance(bits, left, scaled, best.base, first), start.cov)
    status = forward.worst(
        (best.error > TOLERANCE, Status.ILL_CONDITIONED),
        (~jnp.isfinite(jnp.sum(cov)) | ~(t >= 0), Status.NOT_FINITE),
    )
    cov = _only(~(diagonal(cov) < 0), cov)
    return Transient(cov, jnp.maximum(jnp.maximum(status, start.status), fault))
