"""The data that a loss is taken on, and how a share of them is set aside."""

import jax
import jax.numpy as jnp
from jax import Array

from jkf._fit.objective import Series, rows_of
from jkf._model.dtypes import Numbers
from jkf._model.results import result, static
from jkf._model.switching import DiscreteModel


@result
class Log:
    """Series with what their estimates are compared with. All have the batch axes of `y`."""

    series: Series
    """Always with a mask."""
    target: Array | None
    """The true states, or the readings to predict. Zero where they have no weight."""
    weights: Array | None
    """Of the same shape. None for a user's own loss, which gets the truth as it was given."""
    lead_in: Series | None = None
    """The steps before these, which only bring the filter to their start."""
    ended: Numbers | None = None
    """As in `Data`."""
    rows: Array | None = None
    """Which series of the model's per-step fields these are, if not all."""
    steps: tuple[int, int] | None = static(default=None)
    """And which steps."""

    def some(self, rows: Array) -> "Log":
        tables = self.target, self.weights, self.ended
        target, weights, ended = jax.tree.map(lambda own: own[rows], tables)
        among = rows if self.rows is None else self.rows[rows]
        return Log(self.series.some(rows), target, weights, ended=ended, rows=among)

    def during(self, first: int, end: int) -> "Log":
        """Of a single series."""

        def cut(series: Series, first: int, end: int) -> Series:
            y, u, observed = jax.tree.map(
                lambda own: own[first:end], (series.y, series.u, series.observed)
            )
            return series._replace(y=y, u=u, observed=observed)

        target, weights = jax.tree.map(lambda own: own[first:end], (self.target, self.weights))
        lead_in = cut(self.series, 0, first) if first else None
        return Log(cut(self.series, first, end), target, weights, lead_in, steps=(first, end))

    def split(self, kept: int) -> tuple["Log", "Log"]:
        """So many series, or steps of the only one, and the rest."""
        count = len(self.series.y)
        if self.series.y.ndim == 2:
            return self.during(0, kept), self.during(kept, count)
        numbers = jnp.arange(count, dtype=jnp.int32)
        return self.some(numbers[:kept]), self.some(numbers[kept:])

    def model_for(self, model: DiscreteModel, *, lead_in: bool = False) -> DiscreteModel:
        """With the per-step fields of these series and steps, or of those before."""
        if self.rows is not None:
            model = rows_of(model, self.rows, self.series.y.ndim - 2)
        if self.steps is None:
            return model
        steps = slice(self.steps[0]) if lead_in else slice(*self.steps)
        return model._with(**{name: model._field(name)[steps] for name in model.varying})
