"""A fitted time series: its parameters by name, its parts, and its forecasts."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components import batches, estimates
from jkf._components.assembling import Shares
from jkf._components.batches import Data
from jkf._components.estimates import normal_quantile
from jkf._components.layout import Outline
from jkf._components.named import Named, Verdicts
from jkf._components.regression import extended
from jkf._components.timeline import Table, Timeline
from jkf._fit.report import Report
from jkf._fit.result import FitResult, Row
from jkf._fit.status import FitStatus
from jkf._fit.uncertainty import Errors, errors
from jkf._inference.forecasting import forecast
from jkf._inference.smoothing import smooth
from jkf._model.arrays import as_count, concrete
from jkf._model.dtypes import Numbers
from jkf._model.linear import Model
from jkf._model.placing import arrays_for, is_at_hand, is_traced
from jkf._model.results import result, static
from jkf._model.status import warn
from jkf._types import Numeric


def in_words(fit: "ComponentFit") -> "ComponentFit":
    if is_at_hand(fit.status):
        vars(fit)["status"] = np.asarray(fit.status).view(Verdicts)
    return fit


def rebuilt(fit: "ComponentFit", regressors: Numbers | None) -> Model:
    """The fitted model, for as many steps as the regressors have."""
    return batches.models(fit._outline, fit._objective.given.held, fit._x, regressors)


@result
class ComponentFit(FitResult[Model]):
    """What `fit` returns for components: a `FitResult` whose `params` are numbers by name.

    `model` is a plain `Model`, with any regressors in its per-step fields. `fit[i]`, or
    `fit["label"]`, picks one of a batch of independent fits.
    """

    _searched: Model
    """That of the objective, which may be of the differences."""
    _data: Data
    _outline: Outline = static()
    _timeline: Timeline = static()

    def __getitem__(self, series: Hashable) -> "ComponentFit":
        labels, is_number = self._labels, isinstance(series, int | np.integer)
        if series in labels:
            place = labels.index(series)
        elif is_number and not any(
            isinstance(own, int | np.integer) for own in self._timeline.series or ()
        ):
            place = range(len(labels))[series]  # type: ignore[call-overload]
        else:
            raise KeyError(f"There is no series {series!r}. The first is {labels[0]!r}.")
        own = jax.tree.map(lambda leaf: arrays_for(leaf).asarray(leaf)[place], self)
        timeline = self._timeline.of_one(labels[place])
        return in_words(
            dataclasses.replace(jax.device_put(own), _data=own._data, _timeline=timeline)
        )

    @property
    def _labels(self) -> list[Hashable]:
        if self._x.ndim == 1:
            raise TypeError("This is one fit, not a batch. Its estimates are in .params.")
        return list(self._timeline.batch_labels(self._x.shape[:-1])[0])

    def __iter__(self) -> Iterator["ComponentFit"]:
        return map(self.__getitem__, self._labels)

    def __contains__(self, series: Hashable) -> bool:
        return series in self._labels

    def __len__(self) -> int:
        return len(self._labels)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) else self.summary()

    @functools.cached_property
    def _uncertainty(self) -> Errors:
        return errors(self._optimum, self._searched)

    @property
    def standard_errors(self) -> Named:
        """By name, from the Hessian, which is computed on first use.

        Zero for a parameter that is held fixed, infinite for one that the data do not identify, and
        NaN for one at the end of its range, such as a variance at zero.
        """
        return estimates.standard_errors(self._outline, self.params, self._uncertainty.standard)

    def table(self, probability: float = 0.95, *, frame: bool | None = None) -> Table:
        """The `estimate`, `std_error`, `lower` and `upper` limit of each parameter, in a row each.

        The intervals are normal ones, cut to the parameter's range. That of a variance is the
        square of that of its root. `frame` is as in `forecast`.
        """
        found = estimates.table(
            self._outline, self.params, self._uncertainty.standard, normal_quantile(probability)
        )
        columns = {name: own[..., None] for name, own in found._asdict().items()}
        return self._timeline.table(columns, np.array(list(self.params), object), frame)

    def _rows(self) -> Iterator[Row]:
        self._check_is_one()
        found = estimates.table(
            self._outline, self.params, self._uncertainty.standard, normal_quantile(0.95)
        )
        for name, free, *numbers in zip(
            self.params, estimates.are_free(self._outline), *found, strict=True
        ):
            if free:
                yield Row(name, *map(float, numbers))

    def _remarks(self, rows: list[Row]) -> list[str]:
        rejected = int(np.sum(~np.isnan(self._data.y) & ~np.asarray(self._data.kept)))
        found = estimates.remarks(
            self._outline, [row.name for row in rows if math.isnan(row.error)]
        )
        if self._lacks_a_level():
            found.append(
                "y lies far from zero, but no component has a level or a mean, so the others "
                "stand in for one. Add Level(), or Level(variance=0) for a constant."
            )
        return found + [f"The gate left out {rejected} of the readings."] * bool(rejected)

    def _lacks_a_level(self) -> bool:
        if any(
            own._carries_level or hasattr(own, "mean") or (own._regressors and own._is_random)
            for own in self._outline.parts
        ):
            return False
        offset = self.model.measurement_offset
        rest = np.asarray(self._readings) - np.asarray(0 if offset is None else offset)
        rest = rest[~np.isnan(rest)]
        return bool(abs(rest.mean()) > max(0.5, 4 / rest.size**0.5) * rest.std())

    def _notes(self) -> list[str]:
        pairs = zip(self.params.items(), estimates.are_free(self._outline), strict=True)
        held = [f"{name} = {float(value):g}" for (name, value), free in pairs if not free]
        return [f"Held fixed: {', '.join(held)}."] * bool(held)

    def _report(self) -> Report:
        if self._x.ndim == 1:
            return super()._report()
        return estimates.of_a_batch(
            self._outline, self.params, np.asarray(self.status), self._labels
        )

    def _repr_html_(self) -> str:
        return self._report().as_html()

    @property
    def _readings(self) -> Numbers:
        """As the fit took them."""
        xp = arrays_for(self._data)
        return self._void_unless_started(xp.where(self._data.kept, self._data.y, np.nan))

    @property
    def _robust(self) -> Array | None:
        screen = self._objective.screen
        return None if screen is None else jnp.ravel(screen.robust)[0]

    def _void_unless_started(self, values: Numbers) -> Numbers:
        """A fit that could not start has no estimates to go by."""
        xp = arrays_for(values, self.status)
        failed = xp.asarray(self.status) == FitStatus.BAD_START.value
        return xp.where(
            failed.reshape(failed.shape + (1,) * (values.ndim - failed.ndim)), np.nan, values
        )

    def components(self, *, std: bool = False, frame: bool | None = None) -> Table:
        """Each part's share of `y` given all the data, in a column each. They add up to `y`.

        In a gap the noise is 0, and the sum fills it in. With `std`, the table holds their standard
        deviations, which take the parameters as known. `frame` is as in `forecast`.
        """
        found = jax.tree.map(self._void_unless_started, self._shares)
        values = found.variance**0.5 if std else found.mean
        columns = {name: values[..., i] for i, name in enumerate(self._outline.names)}
        variance = concrete(found.variance)
        if variance is not None and np.isinf(variance).any():
            which = np.isinf(variance).reshape(-1, len(columns)).any(axis=0)
            warn(
                f"The data do not fix the share of {', '.join(np.array(list(columns))[which])}, "
                "so it is arbitrary. Seasons must not share a harmonic, and each step of a season "
                "needs a reading."
            )
        return self._timeline.table(columns, self._timeline.past(), frame)

    @property
    def _shares(self) -> Shares:
        out = smooth(
            self.model,
            self._readings,
            robust=self._robust,
            form=self._objective.form,
            keep=("mean", "cov"),
        )
        return batches.shares(
            self._outline, self._objective.given.held, self._x, self._data, out.mean, out.cov
        )

    def forecast(
        self,
        steps: int,
        X: Numeric | None = None,
        *,
        probability: float = 0.95,
        frame: bool | None = None,
    ) -> Table:
        """The `mean`, `std`, `lower` and `upper` limit of the next `steps` readings.

        Args:
            steps: How many.
            X: The regressors of those steps, those of several `Regression`s side by side. By
                default, the rows that they have beyond the data.
            probability: That of the interval. It takes the parameters as known.
            frame: Whether to return a pandas frame, whose index carries the dates of `y` on, or
                a dict of arrays. By default a frame, if pandas is installed and nothing is traced.
                A batch, and several columns, add outer levels to its index.
        """
        steps, quantile = as_count("steps", steps), normal_quantile(probability)
        regressors = extended(self._outline.parts, self._data.regressors, self._timeline, steps, X)
        model = self.model if regressors is None else rebuilt(self, regressors)
        out = forecast(
            model, self._readings, robust=self._robust, steps=steps, form=self._objective.form
        )
        mean, cov = map(self._void_unless_started, (out.measurement_mean, out.measurement_cov))
        std = cov.diagonal(axis1=-2, axis2=-1) ** 0.5
        # The mean of a state that is still flat says nothing.
        mean = arrays_for(mean).where(std < np.inf, mean, np.nan)
        columns = {
            "mean": mean,
            "std": std,
            "lower": mean - quantile * std,
            "upper": mean + quantile * std,
        }
        return self._timeline.table(columns, self._timeline.future(steps), frame)
