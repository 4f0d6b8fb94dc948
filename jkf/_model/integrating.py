"""Nonlinear dynamics in continuous time."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._model.arrays import as_count, as_floats, concrete
from jkf._model.functions import Function
from jkf._model.shapes import PerStep
from jkf._types import Index, Numeric

Duration = Numeric | Callable[[Array], ArrayLike]


def _duration(dt: Duration, u: Array | None, like: Array) -> Array:
    if callable(dt):
        if u is None:
            raise ValueError("dt is a function of u, but u is None.")
        dt = jnp.asarray(dt(u))
    duration = jnp.asarray(dt, like.dtype)
    if duration.size != 1:
        raise ValueError(f"dt(u) must return one number, but it returns shape {duration.shape}.")
    return jnp.where(duration < 0, jnp.nan, duration).reshape(())  # which gets a status


def _runge_kutta(
    dynamics: Function, dt: Duration, substeps: int, x: Array, u: Array | None, params: PyTree
) -> Array:
    x = jnp.asarray(x) * 1.0
    step = _duration(dt, u, x) / substeps

    def slope(x: Array) -> Array:
        found = jnp.asarray(dynamics(x, u, params), x.dtype)
        if found.size != x.size or found.ndim > x.ndim:
            raise ValueError(f"dynamics must return shape {x.shape}, not {found.shape}.")
        return found.reshape(x.shape)

    def substep(_: Index, x: Array) -> Array:
        first = slope(x)
        second = slope(x + step / 2 * first)
        third = slope(x + step / 2 * second)
        return x + step / 6 * (first + 2 * (second + third) + slope(x + step * third))

    return flow.sweep(substeps, substep, x)


def integrate(dynamics: Function, dt: Duration, substeps: int = 4) -> Callable[..., Array]:
    """The `f` of a `NonlinearModel`, from dx/dt = `dynamics(x, u, params)`.

    It takes `substeps` equal steps of the classical Runge-Kutta method, of fourth order, and holds
    `u` meanwhile. For uneven steps, `dt` is a function of `u`, such as `lambda u: u[0]`. A substep
    must be short beside the fastest time constant: no error is estimated.

    >>> f = jkf.integrate(lambda x, u, params: -x, dt=1.0, substeps=8)
    >>> print(f(jnp.ones(1), None, None).round(4))
    [0.3679]
    """
    if not callable(dynamics):
        raise ValueError(f"dynamics must be a function of (x, u, params), but it is {dynamics!r}.")
    if not callable(dt):
        step = as_floats("dt", dt.values if isinstance(dt, PerStep) else dt)
        if step.ndim:
            raise ValueError(
                f"dt must be one number, but it has shape {step.shape}. For uneven steps, put them "
                "in a column of u, and pass a function such as dt=lambda u: u[0]."
            )
        if not ((known := concrete(step)) is None or 0 <= known < float("inf")):
            raise ValueError(f"dt must be finite and not negative, but it is {dt}.")
        dt = step if isinstance(step, Array) else float(step)
    return partial(_runge_kutta, dynamics, dt, as_count("substeps", substeps))
