"""Drawing states and measurements from a model."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.series import in_one_dtype
from jkf._loop.batching import batch_shape, over_batch
from jkf._model import data
from jkf._model.arrays import as_count
from jkf._model.nonlinear import DiscreteModel
from jkf._passes.simulation import simulate_one
from jkf._types import Numeric


def read_key(key: Array) -> Array:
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


def check_simulable(model: DiscreteModel, steps: int) -> None:
    data.check_model(model)
    data.check_steps(model, steps)
    if any(model.diffuse):
        raise ValueError(
            "A diffuse prior has no draws. Simulate model.replace(diffuse=False, P0=...)."
        )


@partial(jax.jit, static_argnames=("steps", "runs"))
def _simulate(
    key: Array, model: DiscreteModel, u: Array | None, steps: int, runs: int | None
) -> tuple[Array, Array]:
    model, _, u = in_one_dtype(model, None, u)
    shape = batch_shape(model=(model, None), u=(u, 2))
    shape = shape if runs is None else (runs, *shape)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)

    def one(number: Array, model: DiscreteModel, u: Array | None) -> tuple[Array, Array]:
        return simulate_one(jax.random.fold_in(key, number), model, u, steps)

    return over_batch(one, number=(numbers, 0), model=(model, None), u=(u, 2))


def simulate(
    key: Array,
    model: DiscreteModel,
    steps: int,
    u: Numeric | None = None,
    *,
    runs: int | None = None,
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
