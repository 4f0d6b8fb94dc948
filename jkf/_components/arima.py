"""Seasonal ARIMA processes (Box and Jenkins)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components import polynomials
from jkf._components.component import (
    Block,
    Company,
    Component,
    Guess,
    Parameter,
    Values,
    read_switch,
)
from jkf._components.constraints import Invertible, Real, Stationary, Variance
from jkf._components.sample import Glance, Sample, lagged
from jkf._linalg.lyapunov import solve_lyapunov
from jkf._linalg.products import gram
from jkf._model import time_series
from jkf._model.arrays import as_count
from jkf._types import Numeric

_COMMON_FACTORS = (
    *((root,) for root in (0.9, -0.9)),
    *((1.8 * math.cos(math.pi * (i + 0.5) / 6), -0.81) for i in range(6)),
)
"""Many maxima lie near the ridges where both polynomials have the same root, or pair."""


def _read_order(name: str, given: Sequence[int], letters: str) -> tuple[int, ...]:
    if not isinstance(given, Sequence | np.ndarray) or len(given) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}), but it is {given!r}.")
    pairs = zip(letters, given, strict=True)
    return tuple(as_count(f"{own} in {name}", n, least=2 * (own == "s")) for own, n in pairs)


class _Orders(NamedTuple):
    """By the names of the parameters."""

    ar: int
    seasonal_ar: int
    ma: int
    seasonal_ma: int

    def lags(self, period: int) -> dict[str, list[int]]:
        return {
            name: [(period if "seasonal" in name else 1) * (i + 1) for i in range(order)]
            for name, order in self._asdict().items()
        }


def _by_regression(sample: Sample, shocks: Sample, lags: dict[str, list[int]]) -> dict[str, Array]:
    """On the series' own past, and on that of estimated shocks (Hannan and Rissanen, 1982)."""
    columns = [
        lagged((sample if name.endswith("ar") else shocks).values, own)
        for name, own in lags.items()
    ]
    coefficients, residuals = sample.regressed_on(jnp.concatenate(columns, axis=-1))
    ends = np.cumsum([len(own) for own in lags.values()])
    found = dict(zip(lags, jnp.split(coefficients, ends[:-1]), strict=True))
    return found | {"variance": residuals.power}


def _with_common_factor(
    lower: dict[str, Array], factor: Sequence[float | Array]
) -> dict[str, Array]:
    """The same process, with both polynomials times this one."""
    own = jnp.stack([jnp.asarray(c, lower["ar"].dtype) for c in factor])
    ar, ma = (
        polynomials.product(sign * lower[name], own, 1) for name, sign in (("ar", 1), ("ma", -1))
    )
    return lower | {"ar": ar, "ma": -ma}


@dataclasses.dataclass(frozen=True, repr=False)
class ARIMA(Component):
    """A process of `order` (p, d, q), and of `seasonal` order (P, D, Q, s).

        φ(L) Φ(Lˢ) ((1 - L)ᵈ (1 - Lˢ)ᴰ y - mean) = θ(L) Θ(Lˢ) e

    where φ(L) = 1 - Σ ar[i] Lⁱ and θ(L) = 1 + Σ ma[i] Lⁱ, and e has this `variance`. The estimates
    are stationary and invertible. `ar=[None, 0, None]` holds only the second lag fixed.

    `mean` is True, False or its value. After differencing, it is a drift. By default there is one
    unless this or another part wanders.
    """

    order: Sequence[int]
    seasonal: Sequence[int] | None = None
    mean: Numeric | bool | None = None
    ar: Numeric | None = dataclasses.field(default=None, kw_only=True)
    ma: Numeric | None = dataclasses.field(default=None, kw_only=True)
    seasonal_ar: Numeric | None = dataclasses.field(default=None, kw_only=True)
    seasonal_ma: Numeric | None = dataclasses.field(default=None, kw_only=True)
    variance: Numeric | None = dataclasses.field(default=None, kw_only=True)
    _is_alone: bool = dataclasses.field(default=True, init=False)

    def __post_init__(self) -> None:
        self._set(order=_read_order("order", self.order, "pdq"))
        if self.seasonal is not None:
            is_none = isinstance(self.seasonal, Sequence) and tuple(self.seasonal) == (0, 0, 0, 0)
            self._set(seasonal=None if is_none else _read_order("seasonal", self.seasonal, "PDQs"))
        for name, order in self._orders._asdict().items():
            if not order and getattr(self, name) is not None:
                raise ValueError(f"{name} is given, but its order is 0.")
        self._set(mean=read_switch(self.mean))
        self._set(_has_mean=self.mean is not False)
        super().__post_init__()

    @property
    def _orders(self) -> _Orders:
        (p, _, q), (seasonal_p, _, seasonal_q, _) = self.order, self.seasonal or (0, 0, 0, 1)
        return _Orders(p, seasonal_p, q, seasonal_q)

    @property
    def _period(self) -> int:
        return self.seasonal[3] if self.seasonal else 1

    def _given(self, field: str) -> Numeric | None:
        return None if (value := getattr(self, field)) is True else value

    def _among(self, company: Company) -> Self:
        has_mean = not company.has_level if self.mean is None else self._has_mean
        return self._with(_has_mean=has_mean, _is_alone=company.is_alone)

    def _undifferenced(self) -> Self:
        """The process that its differences follow."""
        (p, _, q), seasonal = self.order, self.seasonal
        return self._with(order=(p, 0, q), seasonal=seasonal and (seasonal[0], 0, *seasonal[2:]))

    @property
    def _differences(self) -> tuple[int, ...]:
        return (1,) * self.order[1] + (self._period,) * (self.seasonal[1] if self.seasonal else 0)

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        (p, seasonal_p, q, seasonal_q), period = self._orders, self._period
        states = max(p + period * seasonal_p, q + period * seasonal_q + 1)
        return (True,) * sum(self._differences) + (False,) * states

    @property
    def _leeway(self) -> float:
        return 2.0 * sum(self._orders) ** 2 if self._is_alone else math.inf

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        lags = [
            Parameter(
                name,
                Stationary() if name.endswith("ar") else Invertible(),
                tuple(map(str, range(1, order + 1))),
            )
            for name, order in self._orders._asdict().items()
            if order
        ]
        return [
            *[Parameter("mean", Real())] * self._has_mean,
            *lags,
            Parameter("variance", Variance()),
        ]

    def _block(self, values: Values, regressors: Array) -> Block:
        variance, mean = values["variance"][0], values["mean"][0] if self._has_mean else None
        ar, seasonal_ar, ma, seasonal_ma = (
            values.get(name, values["variance"][:0]) for name in _Orders._fields
        )
        f, h, g = time_series.arma(
            polynomials.product(ar, seasonal_ar, self._period),
            -polynomials.product(-ma, -seasonal_ma, self._period),
        )
        q = variance * gram(jnp.asarray(g))
        block = Block(f, h, q, solve_lyapunov(jnp.asarray(f), q), offset=mean)
        return _integrated(block, self._differences) if self._differences else block

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        own, orders = glance.series.changes(self._differences), self._orders
        mean = {"mean": own.mean}
        sample = own.centred() if self._has_mean else own if self._is_alone else glance.steady
        lags = orders.lags(self._period)
        guesses = [_by_regression(sample, shocks := self._shocks(sample), lags)]
        for factor in _COMMON_FACTORS:
            if (degree := len(factor)) <= min(orders.ar, orders.ma):
                fewer = orders._replace(ar=orders.ar - degree, ma=orders.ma - degree)
                lower = _by_regression(sample, shocks, fewer.lags(self._period))
                guesses.append(_with_common_factor(lower, factor))
        if orders.ma or orders.seasonal_ma:
            silent = shocks.with_values(jnp.zeros_like(shocks.values))
            guesses.append(_by_regression(sample, silent, lags))
        if not self._is_alone:
            guesses = [guess | {"variance": guess["variance"] / 2} for guess in guesses]
            if orders.ar:
                first = np.eye(1, orders.ar, dtype=own.values.dtype)[0]
                guesses += [
                    guesses[-1] | {"ar": ar * first, "variance": glance.scale} for ar in (0.8, 0.3)
                ]
        return [guess | mean for guess in guesses]

    def _shocks(self, sample: Sample) -> Sample:
        """The residuals of a long autoregression."""
        p, seasonal_p, q, seasonal_q = self._orders
        if not q + seasonal_q:
            return sample
        near = range(1, p + 2 * q + 3)
        seasons = range(1, seasonal_p + 2 * seasonal_q + 1)
        return sample.autoregression(
            sorted({*near, *(self._period * i for i in seasons)})
        ).residuals


def _integrated(block: Block, lags: tuple[int, ...]) -> Block:
    """With the process's own last values as diffuse states in front."""
    back, own = polynomials.of_differences(lags), jnp.asarray(block.F)
    size, h = len(back), np.concatenate([back, np.asarray(block.H)])
    shift = np.eye(len(h), k=-1) * (np.arange(len(h)) < size)[:, None]
    first = np.eye(len(h), 1)
    f, q, p0 = (jnp.pad(jnp.asarray(a), (size, 0)) for a in (own, block.Q, block.P0))
    drift = None if block.offset is None else block.offset * first[:, 0].astype(own.dtype)
    f += (shift + first * h[None]).astype(own.dtype)
    return Block(f, h, q, p0, state_offset=drift, offset=block.offset)
