"""Drawing states and measurements from a model."""

import math
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.running import axes_of
from jkf._inference.series import in_one_dtype
from jkf._loop.batching import batch_shape, over_batch
from jkf._loop.job import Job
from jkf._loop.padding import Axes, Padded
from jkf._loop.plan import narrowest_piece
from jkf._loop.room import Workload
from jkf._model import data
from jkf._model.arrays import as_count
from jkf._model.dtypes import Numbers, common_dtype
from jkf._model.placing import is_at_hand
from jkf._model.switching import DiscreteModel
from jkf._passes.simulation import simulate_one
from jkf._types import Numeric

_COST_OF_A_DRAW = 8
"""In nanoseconds."""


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


class _Runs(NamedTuple):
    model: DiscreteModel
    u: Numbers | None
    numbers: Numbers
    """Of the series, in the shape of the batch."""
    steps: np.ndarray
    """It has a row for each, and no entries."""
    length: Array | None


@jax.jit
def _simulate(key: Array, runs: _Runs) -> tuple[Array, Array]:
    model, _, u = in_one_dtype(runs.model, None, runs.u)

    def one(number: Array, model: DiscreteModel, u: Array | None) -> tuple[Array, Array]:
        own = jax.random.fold_in(key, number)
        return simulate_one(own, model, u, len(runs.steps), runs.length)[:2]

    return over_batch(one, number=(runs.numbers, 0), model=(model, None), u=(u, 2))


def _drawn(
    key: Array, model: DiscreteModel, u: Numbers | None, steps: int, batch: tuple[int, ...]
) -> tuple[Array, Array]:
    xp: ModuleType = np if (at_hand := is_at_hand((key, model, u))) else jnp
    numbers = xp.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    runs = _Runs(model, u, numbers, np.empty((steps, 0), bool), None)
    if not at_hand:
        return _simulate(key, runs)
    axes = [*axes_of(model, batch), *axes_of(u, batch, 2, timed=True), *axes_of(numbers, batch, 0)]
    axes += [Axes(time=-2), Axes()]
    series = math.prod(batch[:1])
    cost = math.prod(batch[1:]) * _COST_OF_A_DRAW * (len(model.diffuse) + model.sensors)
    work = Workload(steps, series if batch else None, cost, narrowest_piece(series, True))
    runs, dtype = (
        runs._replace(length=cast(Array, np.int32(steps))),
        common_dtype(jax.tree.leaves((model, u))),
    )
    given = Padded.of(_simulate, runs, axes, work, dtype)
    x, y = given.run(Job(_simulate, key), lambda both: both, len(batch))
    return x, y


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
    batch = (runs,) * (runs is not None) + batch_shape(model=(model, None), u=(u, 2))
    x, y = _drawn(read_key(key), model._as_of_now(u), u, steps, cast(tuple[int, ...], batch))
    if y.dtype == jnp.float32:
        data.warn_of_rounding(model, y, "The simulation is in float32")
    return x, y
