"""Exact steps of linear differential equations: a series over a short step, then doubling."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.products import diagonal, identity, mm, sandwich, symmetrize
from jkf._linalg.solve import solve
from jkf._types import Index

T = TypeVar("T")

_TERMS = 18
_MOST_HALVINGS = 100


def _integral(operator: Callable[[Array], Array], start: Array, h: Array) -> Array:
    """∫ exp(τ operator) start dτ over one short step, by Horner's rule."""

    def nest(i: Index, total: Array) -> Array:
        return start + operator(total) * h / jnp.asarray(_TERMS - i, h.dtype)

    return h * flow.sweep(_TERMS - 1, nest, start)


def short_step(generator: Array, dt: Array) -> tuple[Array, Array]:
    """A step over which the series converges fast, and how often to double it to reach `dt`."""
    reach = lax.stop_gradient(4 * jnp.max(jnp.sum(jnp.abs(generator), axis=1)) * dt)
    halvings = jnp.ceil(jnp.log2(jnp.maximum(reach, 1)))
    valid = (halvings <= _MOST_HALVINGS) & (dt >= 0)
    halvings = jnp.where(valid, halvings, 0).astype(jnp.int32)
    return dt * jnp.where(valid, jnp.ldexp(jnp.ones_like(dt), -halvings), jnp.nan), halvings


def doubled(double: Callable[[T], T], value: T, times: Array) -> T:
    """`double` applied so many `times`, in a loop of fixed length that reverse mode can take."""

    def step(i: Index, value: T) -> T:
        return flow.cond(i < times, lambda: double(value), lambda: value)

    return flow.sweep(_MOST_HALVINGS, step, value)


def _change_of_square(f: Array, change: Array) -> Array:
    """The diagonal of F² - I from that of F - I. A slow mode's entry of F is too near 1 to tell."""
    return change * (1 + diagonal(f)) + jnp.sum(f * f.T * (1 - identity(len(f), f)), axis=1)


def _with_change(f: Array, change: Array) -> Array:
    near_one = (identity(len(f), f) == 1) & (jnp.abs(change) < 0.5)[:, None]
    return jnp.where(near_one, 1 + change[:, None], f)


def discretize(a: Array, q: Array, dt: Array) -> tuple[Array, Array, Array]:
    """exp(A dt), ∫ exp(A τ) dτ and ∫ exp(A τ) Q exp(A τ)ᵀ dτ. No step runs backwards in time,
    so a stable system cannot overflow."""
    eye = identity(len(a), a)
    h, halvings = short_step(a, dt)
    hold = _integral(lambda x: mm(a, x), eye, h)
    noise = _integral(lambda x: mm(a, x) + mm(x, a.T), q, h)

    def double(state: PyTree[Array]) -> PyTree[Array]:
        f, change, hold, noise = state
        change = _change_of_square(f, change)
        squared = _with_change(mm(f, f), change)
        return squared, change, hold + mm(f, hold), noise + sandwich(f, noise)

    change = mm(a, hold)
    f, _, hold, noise = doubled(double, (eye + change, diagonal(change), hold, noise), halvings)
    return f, hold, symmetrize(noise)


class Flow(NamedTuple):
    short: Stretch
    change: Array
    """The diagonal of its matrix, less 1."""
    halvings: Array


def riccati_flow(a: Array, q: Array, information: Array, dt: Array) -> Flow:
    """A short stretch of dP/dt = A P + P Aᵀ + Q - P information P, and its doublings to `dt`."""
    n = len(a)
    # Scaling P so that Q and the information weigh the same keeps the step from being too short.
    sizes = jnp.max(jnp.abs(q)), jnp.max(jnp.abs(information))
    unit = lax.stop_gradient(jnp.where(sizes[0] * sizes[1] > 0, jnp.sqrt(sizes[0] / sizes[1]), 1))
    hamiltonian = jnp.block([[a, q / unit], [information * unit, -a.T]])
    h, halvings = short_step(hamiltonian, dt)
    change = _integral(lambda x: mm(hamiltonian, x), hamiltonian, h)
    inverse = solve(identity(n, a) + change[n:, n:], identity(n, a))
    zero = jnp.zeros_like(a[0])
    end = Affine(inverse.T, zero, symmetrize(mm(change[:n, n:], inverse)) * unit)
    short = Stretch(end, zero, symmetrize(mm(inverse, change[n:, :n])) / unit)
    return Flow(short, -jnp.sum(change[n:, n:] * inverse.T, axis=1), halvings)


def riccati_stretch(a: Array, q: Array, information: Array, dt: Array) -> Stretch:
    """The whole stretch of `dt`."""

    def double(state: tuple[Stretch, Array]) -> tuple[Stretch, Array]:
        half, change = state
        f, seam = half.end.matrix, half.seam(half)
        shrunk = mm(seam.cov, half.information, f)
        change = _change_of_square(f, change) - jnp.sum(f * shrunk.T, axis=1)
        whole = half.then(half, seam)
        end = whole.end._replace(matrix=_with_change(whole.end.matrix, change))
        return whole._replace(end=end), change

    short, change, halvings = riccati_flow(a, q, information, dt)
    return doubled(double, (short, change), halvings)[0]
