"""The models and the shares of one fit, or of each in a batch."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jkf._components.assembling import Shares, model_of, shares_of
from jkf._components.layout import Layout, Outline
from jkf._loop.batching import over_batch
from jkf._model.dtypes import Numbers
from jkf._model.linear import Model


class Data(NamedTuple):
    y: Numbers
    """NaN where it is missing or masked."""
    kept: Numbers
    """Which readings no gate has rejected either."""
    regressors: Numbers | None
    """With any rows beyond the data."""


@partial(jax.jit, static_argnums=0)
def models(outline: Outline, held: Array, x: Array, regressors: Array | None) -> Model:
    def one(held: Array, x: Array, regressors: Array | None) -> Model:
        return model_of(Layout(held, outline), x, regressors)

    if x.ndim == 1:
        return one(held, x, regressors)
    return over_batch(one, held=(held, 1), x=(x, 1), regressors=(regressors, 2))


@partial(jax.jit, static_argnums=0)
def shares(outline: Outline, held: Array, x: Array, data: Data, mean: Array, cov: Array) -> Shares:
    def one(
        held: Array, x: Array, regressors: Array | None, y: Array, mean: Array, cov: Array
    ) -> Shares:
        past = None if regressors is None else regressors[: len(y)]
        return shares_of(Layout(held, outline), x, past, y.astype(x.dtype), mean, cov)

    own = {"y": (data.y, 2), "mean": (mean, 2), "cov": (cov, 3)}
    return over_batch(one, held=(held, 1), x=(x, 1), regressors=(data.regressors, 2), **own)
