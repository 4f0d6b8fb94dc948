"""Conditioning while part of the state is flat: the exact limit of an ever wider prior.

A channel that sees a flat direction spends itself on fixing that direction. The other channels
then act as ordinary measurements. Together they give the limit of the gain, and the Joseph
form, which holds for any gain, gives the finite part of the covariance.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal, root, rounding
from jkf._linalg.products import (
    diagonal,
    dot,
    entry,
    identity,
    mm,
    mv,
    outer,
    sandwich,
    with_entry,
    zero_outside,
)
from jkf._linalg.solve import first_largest
from jkf._steps import conditioning, joseph
from jkf._steps.gaussian import (
    Correction,
    Noise,
    Spread,
    cancelled,
    corrected,
    drop_level,
    flat_product,
    innovation_sizes,
)
from jkf._steps.propagate import apply_gain


def _remove_direction(flat: Array, seen: Array) -> Array:
    """Reflect the columns so that one alone is seen, and clear it: the rank falls exactly."""
    sizes = jnp.abs(lax.stop_gradient(seen))
    pivot = first_largest(sizes) & (sizes > 0)
    normal = seen + jnp.where(pivot, jnp.sign(seen) * root(dot(seen, seen)), 0)
    scaled = 2 * normal * reciprocal(dot(normal, normal))
    terms = jnp.abs(flat) + outer(mv(jnp.abs(flat), jnp.abs(normal)), jnp.abs(scaled))
    reflected = cancelled(flat - outer(mv(flat, normal), scaled), terms)
    return jnp.where(pivot[None, :], 0, reflected)


def _fix_flat_directions(flat: Array, h: Array) -> tuple[Array, ...]:
    """The flat directions left, the gain so far, the unmixing, and each channel's flat variance."""
    eye = identity(len(h), h)

    def take_in(i: Any, carry: Any) -> Any:
        flat, gains, unmix, variances = carry
        row = entry(h, i)
        seen = flat_product(row[None], flat)[0]
        variance = dot(seen, seen)
        unmixed = entry(eye, i) - mv(gains.T, row)
        return (
            _remove_direction(flat, seen),
            gains + outer(mv(flat, seen) * reciprocal(variance), unmixed),
            with_entry(unmix, i, unmixed),
            with_entry(variances, i, variance),
        )

    return flow.sweep(len(h), take_in, (flat, jnp.zeros_like(h.T), eye, jnp.zeros_like(eye[0])))


@jax.custom_jvp
def _without_derivative(unseen: Array, applies: Array) -> Array:
    """Zero, whose derivative is NaN where it `applies` and `unseen` can move.

    A channel blind to a direction that stays flat would begin to fix it under the least change
    of F or H. This recursion cannot follow that, and NaN is better than a wrong slope.
    """
    return 0 * jnp.sum(unseen)


def _void_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = _without_derivative(*primals)
    if isinstance(tangents[0], SymbolicZero):
        return zero, jnp.zeros_like(zero)
    return zero, jnp.sum(tangents[0]) * jnp.where(primals[1], jnp.nan, zero)


_without_derivative.defjvp(_void_derivative, symbolic_zeros=True)


def _while_flat(prior: Spread, h: Array, noise: Noise) -> Correction:
    flat, flat_gain, unmix, flat_variances = _fix_flat_directions(prior.flat, h)
    spent = flat_variances != 0
    # Zero in value, but if F or H moves, a channel starts to see what a later one fixes.
    leak = identity(len(h), h) - mm(h, flat_gain) - unmix
    unmix += jnp.where(spent[:, None], 0, leak - lax.stop_gradient(leak))
    blind = jnp.any(~spent & jnp.any(h != 0, axis=1)) & jnp.any(flat != 0)
    flat_gain += _without_derivative(mm(h, flat), blind)

    s = sandwich(h, prior.cov) + noise.cov
    floors = rounding(h) * mv(unmix**2, innovation_sizes(prior.cov, h, noise.cov))
    exact = noise.exact | spent
    rest = ldl(zero_outside(~spent, sandwich(unmix, s)), drop_level(floors, exact))
    unmix = mm(rest.unmix, unmix)
    cross = mm(prior.cov, h.T) - mm(flat_gain, s)
    gain = flat_gain + mm(mm(cross, unmix.T) * reciprocal(rest.pivots)[None, :], unmix)

    after = apply_gain(prior._replace(flat=None), gain, h, noise)
    sizes = diagonal(prior.cov) + mv(flat_gain**2, diagonal(s))
    perfect = jnp.any(noise.exact & (spent | (rest.pivots != 0)))
    known = perfect & (diagonal(after.cov) < rounding(h) * sizes)
    factor = None if after.factor is None else jnp.where(known[:, None], 0, after.factor)
    posterior = Spread(joseph.without_residue(after.cov, known), factor, flat)

    correction = corrected(gain, unmix, rest.pivots, floors, exact, posterior)
    return correction._replace(
        log_scale=correction.log_scale + jnp.sum(jnp.log(jnp.where(spent, flat_variances, 1))),
        slack=jnp.where(spent, jnp.inf, correction.slack),
    )


def condition(form: str, prior: Spread, h: Array, noise: Noise) -> Correction:
    """What observing H x + noise does to x."""

    def proper() -> Correction:
        out = conditioning.condition(form, prior._replace(flat=None), h, noise)
        return out._replace(posterior=out.posterior._replace(flat=prior.flat))

    if prior.flat is None:
        return proper()
    return flow.cond(jnp.any(prior.flat != 0), lambda: _while_flat(prior, h, noise), proper)
