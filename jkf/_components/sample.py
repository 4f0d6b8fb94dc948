"""What the data say at a glance, for the starts of a search. All of it may be rough."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.products import mv
from jkf._types import Scalar, Vector

Table = Float[Array, "series steps columns"]

_FINER = 4
"""How many points of a periodogram lie between two Fourier frequencies."""


def lagged(values: Array, lags: Sequence[int]) -> Array:
    """Of `(series, steps)`, with a last axis for the lags, and zeros before the first step."""
    longest, steps = max(lags, default=0), values.shape[1]
    places = longest + np.arange(steps)[:, None] - np.array(lags, int)[None]
    return jnp.pad(values, ((0, 0), (longest, 0)))[:, places]


def differenced(values: Array, lags: Sequence[int]) -> Array:
    """Along the second axis, which keeps its length. The first steps mean nothing."""
    for lag in lags:
        values = values - jnp.roll(values, lag, axis=1)
    return values


class Regressed(NamedTuple):
    coefficients: Vector
    residuals: "Sample"


class Sample(NamedTuple):
    """One sensor of the series that share a model."""

    values: Float[Array, "series steps"]
    """With straight lines across the gaps."""
    inside: Bool[Array, "series steps"]
    """From the first reading to the last."""

    @staticmethod
    def of(y: Array, observed: Array) -> "Sample":
        steps = y.shape[1]
        now, y = np.arange(steps, dtype=np.int32)[None], jnp.where(observed, y, 0)
        before = lax.cummax(jnp.where(observed, now, -1), axis=1)
        after = lax.cummin(jnp.where(observed, now, steps), axis=1, reverse=True)
        left, right = (jnp.take_along_axis(y, own, 1, mode="clip") for own in (before, after))
        share = (now - before).astype(y.dtype) / jnp.maximum(after - before, 1).astype(y.dtype)
        inside = (before >= 0) & (after < steps)
        return Sample(jnp.where(inside, left + share * (right - left), 0), inside)

    @property
    def size(self) -> Scalar:
        return jnp.maximum(jnp.sum(self.inside, dtype=self.values.dtype), 1)

    def mean_of(self, values: Array) -> Array:
        inside = self.inside.reshape(self.inside.shape + (1,) * (values.ndim - 2))
        return jnp.sum(jnp.where(inside, values, 0), axis=(0, 1)) / self.size

    @property
    def mean(self) -> Scalar:
        return self.mean_of(self.values)

    @property
    def power(self) -> Scalar:
        """The mean square."""
        return self.mean_of(self.values**2)

    def with_values(self, values: Array) -> "Sample":
        return Sample(jnp.where(self.inside, values, 0), self.inside)

    def centred(self) -> "Sample":
        return self.with_values(self.values - self.mean)

    def after(self, steps: int) -> "Sample":
        """Without so many of the first."""
        inside = self.inside & lagged(self.inside, [steps])[..., 0]
        return Sample(jnp.where(inside, self.values, 0), inside)

    def changes(self, lags: Sequence[int]) -> "Sample":
        return self.after(sum(lags)).with_values(differenced(self.values, lags)) if lags else self

    def regressed_on(self, columns: Table) -> Regressed:
        """By least squares."""
        if not columns.shape[-1]:
            return Regressed(jnp.zeros(0, self.values.dtype), self)
        x = jnp.where(self.inside[..., None], columns, 0).reshape(-1, columns.shape[-1])
        coefficients = mv(ldl(x.T @ x).inverse(), self.values.ravel() @ x)
        fitted = (x @ coefficients).reshape(self.values.shape)
        return Regressed(coefficients, self.with_values(self.values - fitted))

    def autoregression(self, lags: Sequence[int]) -> Regressed:
        return self.regressed_on(lagged(self.values, lags))

    def periodogram(self) -> "Spectrum":
        size = _FINER * self.values.shape[1]
        heights = jnp.sum(jnp.abs(jnp.fft.rfft(self.values, size)[:, 1:]) ** 2, axis=0)
        return Spectrum(size / np.arange(1, len(heights) + 1), heights)


class Spectrum(NamedTuple):
    periods: np.ndarray
    heights: Vector

    def above_its_surroundings(self) -> "Spectrum":
        window, heights = (
            jnp.ones(min(24 * _FINER, len(self.heights)), self.heights.dtype),
            self.heights,
        )
        total, count = (
            jnp.convolve(own, window, "same") for own in (heights, jnp.ones_like(heights))
        )
        return self._replace(heights=heights * count * reciprocal(total))

    def peak(self, shortest: float, longest: float) -> Array | float:
        """The period of the highest point between these."""
        within = np.flatnonzero((self.periods >= shortest) & (self.periods <= longest))
        if not len(within):
            return (shortest * longest) ** 0.5
        return jnp.asarray(self.periods[within], self.heights.dtype)[
            jnp.argmax(self.heights[within])
        ]


class Glance(NamedTuple):
    """What a part takes its starts from."""

    series: Sample
    """Less what the regressors explain."""
    steady: Sample
    """The same, differenced until no part wanders, and centred."""
    scale: Scalar
    """Roughly the variance of a one-step forecast."""
    coefficients: Vector
    """Of the part's own regressors."""
    sizes: Vector
    """Their mean squares."""
