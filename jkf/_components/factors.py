"""Factors that several series have in common."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components.component import (
    Block,
    Company,
    Component,
    Guess,
    Parameter,
    Values,
    read_switch,
)
from jkf._components.constraints import Real, Stationary
from jkf._components.sample import Glance, Sample
from jkf._linalg import jacobi
from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.lyapunov import solve_lyapunov
from jkf._linalg.products import mm
from jkf._model.arrays import as_count, as_floats
from jkf._types import Numeric

_MOST_COLUMNS = 8
"""How many get a start of their own."""


@dataclasses.dataclass(frozen=True, repr=False)
class Factors(Component):
    """So many unseen series, of which each column of the data holds a multiple: its `loading`.

    They follow a stationary vector autoregression of this `order`, with the coefficients `ar`,
    `(order, count, count)`, and noises of unit variance. To tell them apart, a free `loading`,
    `(m, count)`, is zero above its diagonal. A factor's sign means nothing.

    `mean` is True, False or one value for each column. By default there is one unless another part
    carries the level. Each column gets a `Noise()` unless another part is random.
    """

    count: int = 1
    order: int = 1
    mean: Numeric | bool | None = None
    loading: Numeric | None = dataclasses.field(default=None, kw_only=True)
    ar: Numeric | None = dataclasses.field(default=None, kw_only=True)
    _sensors: int = dataclasses.field(default=0, init=False)

    IS_COMMON: ClassVar = True

    def __post_init__(self) -> None:
        self._set(count=as_count("count", self.count), order=as_count("order", self.order, least=0))
        self._set(mean=read_switch(self.mean))
        if not self.order and self.ar is not None:
            raise ValueError("ar is given, but order is 0.")
        super().__post_init__()

    def _among(self, company: Company) -> Self:
        sensors = len(company.sensors)
        if sensors <= self.count:
            raise ValueError(
                f"{self} needs more columns in y than factors, but there are {sensors}."
            )
        shape = () if self.loading is None else as_floats("loading", self.loading).shape
        if len(shape) > 1 and shape != (sensors, self.count):
            raise ValueError(f"loading must have shape {sensors, self.count}, but it has {shape}.")
        has_mean = not company.has_level if self.mean is None else self.mean is not False
        return self._with(_has_mean=has_mean, _sensors=sensors)

    def _given(self, field: str) -> Numeric | None:
        if field == "loading" and self.loading is None:
            return np.where(np.tri(self._sensors, self.count), np.nan, 0)
        return None if (value := getattr(self, field)) is True else value

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return (False,) * self.count * max(self.order, 1)

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        factors = [f", {i + 1}" for i in range(self.count)] if self.count > 1 else [""]
        lags = [f"{lag + 1}{i}{j}" for lag in range(self.order) for i in factors for j in factors]
        # The filter turns down a vector autoregression that is not stationary.
        ar = Parameter("ar", Stationary() if self.count == 1 else Real(), tuple(lags))
        loading = Parameter("loading", Real(), tuple(own + i for own in sensors for i in factors))
        return [*[Parameter("mean", Real(), sensors)] * self._has_mean, loading, *[ar] * bool(lags)]

    def _block(self, values: Values, regressors: Array) -> Block:
        count, states, loading = self.count, len(self._diffuse), values["loading"]
        f = jnp.asarray(np.eye(states, k=-count), loading.dtype)
        if self.order:
            top = jnp.hstack(list(values["ar"].reshape(self.order, count, count)))
            f += jnp.pad(top, ((0, states - count), (0, 0)))
        q = jnp.asarray(np.diag(np.arange(states) < count), loading.dtype)
        h = jnp.pad(loading.reshape(-1, count), ((0, 0), (0, states - count)))
        return Block(f, h, q, solve_lyapunov(f, q), offset=values.get("mean"))

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        """From the principal components. Many maxima instead have a factor follow one column."""
        sizes = jax.vmap(lambda own: root(own.power))(glance.steady)
        columns = glance.steady.values.reshape(self._sensors, -1) * reciprocal(sizes)[:, None]
        inside = jnp.any(glance.steady.inside, axis=0)
        correlations = columns @ columns.T / Sample(columns, inside).size
        axes, count = jacobi.eigh(correlations)[1][:, ::-1], self.count
        lasts = [
            axes[:, count - 1],
            axes[:, count],
            *np.eye(self._sensors, dtype=axes.dtype)[:_MOST_COLUMNS],
        ]
        mixes = jnp.stack([jnp.column_stack([axes[:, : count - 1], last]) for last in lasts])

        def following(mix: Array) -> tuple[Array, Array]:
            """The loadings on factors that are these mixes of the columns, and their memory."""
            explained = mm(correlations, mix)
            shared = mm(explained, ldl(mm(mix.T, explained)).inverse(), explained.T)
            top = ldl(shared[:count, :count])
            loading = mm(
                shared[:, :count], top.decorrelation.T * reciprocal(root(top.pivots))[None]
            )
            scores = Sample(
                (mix.T @ columns).reshape(-1, inside.shape[1]), jnp.tile(inside, (count, 1))
            )
            return 0.9 * sizes[:, None] * loading, jnp.clip(
                scores.autoregression([1]).coefficients[0], -0.9, 0.9
            )

        loadings, memories = jax.vmap(following)(mixes)
        first_lag = np.eye(count * max(self.order, 1), count, dtype=sizes.dtype).ravel()
        mean = jax.vmap(lambda own: own.mean)(glance.series)
        return [
            {"mean": mean, "loading": loading.ravel() * root(1 - ar**2), "ar": ar * first_lag}
            for loading, ar in [
                *zip(loadings, memories, strict=True),
                (loadings[0], jnp.full_like(memories[0], 0.9)),
            ]
        ]
