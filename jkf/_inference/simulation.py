"""Drawing states and measurements from a model."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import threefry_2x32
from jax.scipy.special import ndtri

from jkf._inference.prior import prior_cov
from jkf._inference.problem import in_one_dtype
from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import mm, mv, symmetrize
from jkf._loop.batching import batch_shape, over_batch
from jkf._loop.means import run_means
from jkf._loop.recursion import Recursion, no_covariance_half, run_every_step
from jkf._model import data
from jkf._model.arrays import as_count
from jkf._model.fields import split_fields
from jkf._model.nonlinear import functions_of
from jkf._steps import forward


def covariance_factor(cov: Array) -> Array:
    """C with C Cᵀ = cov, singular or not. NaN if it is not a covariance."""
    cov = symmetrize(cov)
    return jnp.where(is_semidefinite(cov), ldl(cov).factor(), jnp.nan)


def noise_factors(q: Array, r: Array, n: Any, g: Any, e: Any) -> tuple[Array, Array]:
    """The maps from one vector of standard normals to G w and to E v."""
    n = jnp.zeros((len(q), len(r)), q.dtype) if n is None else n
    joint = covariance_factor(jnp.block([[q, n], [n.T, r]]))
    process, measurement = joint[: len(q)], joint[len(q) :]
    return process if g is None else mm(g, process), measurement if e is None else mm(
        e, measurement
    )


def standard_normals(key: Array, size: int, dtype: Any) -> Array:
    """Draws from 32 random bits each, good to 7 digits and out to 6.3 standard deviations.

    JAX's float64 normals take three times as long, which would be most of a study. These also
    give float32 and float64 the same noise.
    """
    # `jax.random.bits` would throw away half of each block that the generator makes.
    bits = threefry_2x32(jax.random.key_data(key), jnp.arange(size + size % 2, dtype=jnp.uint32))[
        :size
    ]
    depth = ndtri(((bits >> 1).astype(jnp.float32) + 0.5) * 2.0**-32)
    return jnp.where(bits & 1 == 0, depth, -depth).astype(dtype)


def _step(context: Any, x: Array, _: None, now: Any) -> tuple[Array, tuple[Array, Array]]:
    (constant, factors, functions), (_, ((own, own_factors), draws)) = context, now
    fields, (process, measurement) = constant | own, own_factors or factors
    if functions is None:
        following, y = forward.expected_state(x, fields), forward.expected_measurement(x, fields)
    else:
        following, y = functions.transition(x, fields.u), functions.measurement(x, fields.u)
    return following + mv(process, draws), (x, y + mv(measurement, draws))


def simulate_one(key: Array, model: Any, u: Any, steps: int) -> tuple[Array, Array]:
    constant, varying = split_fields(model)
    axes = [0 if name in model.varying else None for name in "QRNGE"]
    factor_of = jax.vmap(noise_factors, axes) if 0 in axes else noise_factors
    factors = factor_of(*map(vars(model).get, "QRNGE"))

    states, noises = len(model.diffuse), factors[0].shape[-1]
    normals = standard_normals(key, states + steps * noises, model._dtype)
    first = model._first_mean() + mv(covariance_factor(prior_cov(model)[0]), normals[:states])
    context = (constant, None if 0 in axes else factors, functions_of(model))
    xs = (
        (varying._replace(u=u), factors if 0 in axes else None),
        normals[states:].reshape(steps, noises),
    )
    if functions_of(model) is None:
        return run_means(_step, context, first, xs)
    return run_every_step(Recursion(no_covariance_half, _step), context, None, first, xs)[2]


def read_key(key: Any) -> Array:
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        typed = key
    elif getattr(key, "dtype", None) == jnp.uint32 and key.ndim:
        typed = jax.random.wrap_key_data(key)
    else:
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), but it is {key!r}.")
    if typed.ndim:
        raise ValueError(f"key must be one key, but it has shape {typed.shape}. Use runs= or vmap.")
    if str(jax.random.key_impl(typed)) != "threefry2x32":
        typed = jax.random.wrap_key_data(
            jax.random.bits(typed, (2,), jnp.uint32), impl="threefry2x32"
        )
    return typed


def check_simulable(model: Any, steps: int) -> None:
    data.check_model(model)
    data.check_steps(model, steps)
    if any(model.diffuse):
        raise ValueError(
            "A diffuse prior has no draws. Simulate model.replace(diffuse=False, P0=...)."
        )


@partial(jax.jit, static_argnames=("steps", "runs"))
def _simulate(key: Array, model: Any, u: Any, steps: int, runs: int | None) -> tuple[Array, Array]:
    model, _, u = in_one_dtype(model, None, u)
    shape = batch_shape(model=(model, None), u=(u, 2))
    shape = shape if runs is None else (runs, *shape)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)

    def one(number: Array, model: Any, u: Any) -> tuple[Array, Array]:
        return simulate_one(jax.random.fold_in(key, number), model, u, steps)

    return over_batch(one, number=(numbers, 0), model=(model, None), u=(u, 2))


def simulate(
    key: Any, model: Any, steps: int, u: Any = None, *, runs: int | None = None
) -> tuple[Array, Array]:
    """Draw states `(steps, n)` and measurements `(steps, m)`.

    `runs` adds a first axis, in front of any batch axes of `model` and `u`. Each series has
    noise of its own, which depends only on `key` and its number.

    >>> model = jkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=0.1, R=1.0, P0=1.0)
    >>> x, y = jkf.simulate(jax.random.key(0), model, steps=50, runs=8)
    >>> x.shape, y.shape
    ((8, 50, 2), (8, 50, 1))
    """
    steps = as_count("steps", steps)
    check_simulable(model, steps)
    runs = None if runs is None else as_count("runs", runs)
    u = data.read_inputs(model, u, steps)
    x, y = _simulate(read_key(key), model._as_of_now(u), u, steps, runs)
    if y.dtype == jnp.float32:
        data.warn_of_rounding(model, y, "The simulation is in float32")
    return x, y
