"""The likelihood of a sum of parts, for the search of `fit`."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._components.assembling import model_of
from jkf._components.constraints import Stationary
from jkf._components.layout import Layout
from jkf._components.named import Named
from jkf._components.starts import starts_of
from jkf._fit.objective import Objective, Series
from jkf._fit.status import FitStatus, is_without_noise
from jkf._inference.arguments import Arguments
from jkf._inference.likelihood import Likelihood
from jkf._model.base import BaseModel
from jkf._model.linear import Model
from jkf._model.results import result
from jkf._model.switching import DiscreteModel

_EDGE = 0.02
"""A slack below this, over the number of readings, is none that they could show."""


@result
class ComponentObjective(Objective):
    """Its inputs are the regressors, which go into the model."""

    given: Layout

    def with_series(self, series: Series) -> Self:
        starts = starts_of(
            *lax.stop_gradient((self.given, Series(series.y, series.u, observed=series.observed)))
        )
        return dataclasses.replace(
            self,
            series=series,
            params=starts.points[0],
            starts=starts if len(starts.points) > 1 else None,
            movable=jnp.ones(len(self.params), bool),
        )

    @property
    def _informative(self) -> Array:
        """How many readings are left once the diffuse states are fixed."""
        each = jnp.sum(self.series.counted, axis=(-2, -1), dtype=jnp.int32)
        return jnp.sum(jnp.maximum(each - sum(self.given.outline.diffuse), 0))

    @property
    def count(self) -> Array:
        return jnp.maximum(self._informative, 1).astype(self.start.dtype)

    @property
    def rescaled(self) -> np.ndarray:
        return np.ones(len(self.start), bool)

    @property
    def may_run_away(self) -> bool:
        return False

    def model(self, x: Array) -> Model:
        return model_of(self.given, self.unravel(x), self.series.u)  # type: ignore[arg-type]

    def estimates(self, x: Array) -> Named:
        return self.given.estimates(self.unravel(x))

    def effective(self, x: Array) -> Array:
        return jnp.asarray(self.movable) & (self.given.outline.unknowns > 0)

    def variances(self, model: DiscreteModel) -> dict[str, int]:
        return {}

    def judged(self, status: Array, guess: BaseModel, model: BaseModel) -> Array:
        """On a series that the parts match exactly, even the start has next to no noise."""
        is_exact = is_without_noise(model, self.series.sizes) & (self.given.outline.variances > 0)
        is_exact &= status != FitStatus.BAD_START.value
        return jnp.where(is_exact, FitStatus.UNBOUNDED.value, super().judged(status, guess, model))

    def at_edge(self, x: Array) -> Array:
        slack = jnp.ones_like(x)
        for slot in self.given.outline.slots:
            slack = slack.at[slot.numbers].set(slot.constraint.slack(x[slot.numbers]))
        for slot, margin in self.given.margins(x):
            slack = slack.at[slot.numbers].set(jnp.repeat(margin, int(slot.free.sum())))
        return slack < _EDGE / self.count

    def estimates_of(self, numbers: Array) -> Array:
        outline, values, found = self.given.outline, self.given.values(self.start), []
        for slot in outline.slots:
            rows = slot.rows_of(numbers.astype(self.start.dtype)) > 0
            if isinstance(slot.constraint, Stationary):  # each number has a part in all lags
                rows |= jnp.any(rows, axis=1, keepdims=True)
            stretch = outline.parts[slot.part]._stretch(values[slot.part]).get(slot.parameter.field)
            if stretch is not None and slot.free.all():
                rows |= stretch < _EDGE / self.count
            found.append(rows.ravel())
        return jnp.concatenate(found)

    def _likelihood(self, arguments: Arguments) -> Likelihood:
        return super()._likelihood(arguments._replace(u=None))

    def cost(self, x: Array) -> Array:
        if self.penalty is None:
            return super().cost(x)
        return jnp.sum(jnp.asarray(self.penalty(self.estimates(x)), x.dtype))

    def loss_of(
        self, x: Array, model: DiscreteModel, out: Likelihood, weight: float = 1.0
    ) -> Array:
        sound = self._informative >= self.given.outline.unknowns
        for _, margin in self.given.margins(self.unravel(x)):
            sound &= jnp.all(margin > 0)
        return jnp.where(sound, super().loss_of(x, model, out, weight), jnp.inf)
