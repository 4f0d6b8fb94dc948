"""Pictures of a fitted time series: its parameters, its parts, and its forecast."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jkf._components.estimates import are_free
from jkf._components.result import ComponentFit
from jkf._model.arrays import as_count
from jkf._types import Numeric
from jkf.plot._drawing import labelled, read_times, stacked_axes, with_band, with_short_dates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check(fit: object) -> None:
    if not isinstance(fit, ComponentFit):
        raise ValueError(
            f"This picture needs a fit of jkf.components, not a {type(fit).__name__}. "
            "jkf.plot.estimates shows the states and forecasts of a model."
        )


class _Column:
    """One column of the data of one fit."""

    def __init__(self, fit: ComponentFit, column: Hashable | None):
        _check(fit)
        if fit._data.y.ndim > 2:
            raise ValueError("This picture needs one series. Of independent fits, pass fit[i].")
        self._width, known = fit._data.y.shape[-1], fit._timeline.sensors
        labels = list(known or range(self._width))
        if column is not None and column not in labels:
            raise ValueError(f"column must be one of {labels}, but it is {column!r}.")
        self._place = 0 if column is None else labels.index(column)
        self.name = str(labels[self._place]) if known else "y"
        self.y = self.of(fit._data.y)
        times = fit._timeline.times
        self.times = read_times(np.arange(len(self.y)) if times is None else times, len(self.y))

    def of(self, values: Numeric) -> np.ndarray:
        return np.reshape(values, (-1, self._width))[:, self._place]  # type: ignore[arg-type]


def components(
    fit: ComponentFit,
    column: Hashable | None = None,
    *,
    probability: float = 0.95,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The data, and below them a panel for each part, with its band. It returns their axes.

    `column` picks one of several series that were fitted together, by default the first.

    >>> fit = jkf.fit(jkf.components.ARIMA((0, 0, 0)), [1.0, 2.0, 3.0, 6.0])
    >>> [ax.get_ylabel() for ax in jkf.plot.components(fit)]
    ['y', 'arima']
    """
    data = _Column(fit, column)
    means, stds = (fit.components(std=std, frame=False) for std in (False, True))
    axes = stacked_axes(axes, 1 + len(means), 1.3)
    labelled(axes[0], ylabel=data.name).plot(data.times, data.y, color="0.3")
    for ax, name in zip(axes[1:], means, strict=True):
        mean, variance = data.of(means[name]), data.of(stds[name]) ** 2
        with_band(labelled(ax, ylabel=name), data.times, mean, variance, probability, name)
    for ax in axes:
        ax.lines[-1].set_linewidth(1)
        with_short_dates(ax)
    return axes


def forecast(
    fit: ComponentFit,
    steps: int,
    X: Numeric | None = None,
    *,
    column: Hashable | None = None,
    past: int | None = None,
    probability: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """`fit.forecast(steps, X)` with its band, after the last `past` readings, by default 4 `steps`.

    >>> fit = jkf.fit(jkf.components.ARIMA((0, 0, 0)), [1.0, 2.0, 3.0, 6.0])
    >>> [line.get_label() for line in jkf.plot.forecast(fit, 2).lines]
    ['measured', 'forecast']
    """
    data, ahead = _Column(fit, column), fit.forecast(steps, X, frame=False)
    shown = slice(-as_count("past", 4 * steps if past is None else past), None)
    future = fit._timeline.future(steps)
    times = np.arange(len(data.y)) if isinstance(future, np.ndarray) else data.times
    ax = labelled(ax, ylabel=data.name)
    ax.plot(
        times[shown], data.y[shown], ".-", color="0.3", linewidth=1, markersize=3, label="measured"
    )
    mean, variance = data.of(ahead["mean"]), data.of(ahead["std"]) ** 2
    with_band(ax, read_times(future, steps), mean, variance, probability, "forecast")
    ax.legend()
    with_short_dates(ax)
    return ax


def parameters(
    fit: ComponentFit, *, probability: float = 0.95, axes: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Each free parameter with its interval, on a scale of its own that includes zero.

    Of a batch, it shows a histogram of the estimates of the fits that converged.

    >>> fit = jkf.fit(jkf.components.ARIMA((0, 0, 0)), [1.0, 2.0, 3.0, 6.0])
    >>> [ax.get_ylabel() for ax in jkf.plot.parameters(fit)]
    ['arima.mean', 'arima.variance']
    """
    _check(fit)
    names, shown = list(fit.params), np.flatnonzero(are_free(fit._outline))
    if not len(shown):
        raise ValueError("This picture needs a free parameter, but all were held fixed.")
    table = None if fit.converged.ndim else fit.table(probability, frame=False)
    axes = stacked_axes(axes, len(shown), 0.9 if table is None else 0.4, sharex=False)
    for ax, i in zip(axes, shown, strict=True):
        if table is None:
            ax.hist(np.asarray(fit.params[names[i]])[np.asarray(fit.converged)], bins=40)
        else:
            ax.axvline(0, color="0.8", linewidth=1)
            ax.plot([table["lower"][i], table["upper"][i]], [0, 0], linewidth=3, alpha=0.4)
            ax.plot(table["estimate"][i], 0, "o", color="C0")
        ax.set_ylabel(names[i], rotation=0, ha="right", va="center")
        ax.set_yticks([])
        ax.spines[["left", "right", "top"]].set_visible(False)
    return axes
