"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, which is the `plot` extra.
"""

from collections.abc import Sized
from typing import TYPE_CHECKING, cast

import numpy as np

from jkf import gaussian
from jkf._fit.result import FitResult
from jkf._inference.filtering import FilterResult
from jkf._inference.forecasting import Forecast
from jkf._inference.schedule import Schedule
from jkf._inference.smoothing import SmoothResult
from jkf._model.arrays import as_array, one_of
from jkf._model.frames import is_from
from jkf._model.labels import check_time_axis
from jkf._study.study import Study
from jkf._types import Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["consistency", "errors", "estimates", "gains", "history", "poles", "track"]


def _axes(ax: "Axes | None", **labels: str) -> "Axes":
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("jkf.plot needs matplotlib: pip install matplotlib") from error
        ax = plt.subplots(layout="constrained")[1]
    ax.set(**labels)
    return ax


def _field(result: object, name: str, rank: int) -> np.ndarray:
    value = getattr(result, name, None)
    if value is None:
        raise ValueError(f"This picture needs a result with {name}. Was it left out of keep?")
    if value.ndim != rank:
        raise ValueError(
            f"This picture needs one series, but {name} has shape {value.shape}. "
            "Pick one with jax.tree.map(lambda leaf: leaf[i], result)."
        )
    return np.asarray(value)


def _moments(
    result: FilterResult | SmoothResult | Forecast, states: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    mean, cov = _field(result, "mean", 2), _field(result, "cov", 3)
    if not all(-mean.shape[1] <= state < mean.shape[1] for state in states):
        raise ValueError(f"This picture needs the states {states}, but there are {mean.shape[1]}.")
    return mean[:, states], cov[:, states][:, :, states]


def _truth(truth: object, steps: int | None, states: list[int]) -> np.ndarray:
    check_time_axis("truth", truth, 0)
    given = np.asarray(as_array("truth", truth))
    table = given.reshape(len(given), -1) if given.ndim and given.size else np.empty((0, 0))
    if steps != 1 and given.shape[:2] == (1, steps):  # a batch of one run
        table = given.reshape(given.shape[1], -1)
    width = table.shape[1]
    if steps not in (None, len(table)) or not all(-width <= state < width for state in states):
        raise ValueError(
            f"truth must have shape ({steps or 'T'}, n), with a column for each state, "
            f"but it has shape {given.shape}."
        )
    return table[:, states]


def _times(times: Numeric, steps: int) -> np.ndarray:
    """Numbers, dates or text, as matplotlib takes them."""
    if not isinstance(times, Sized) or len(times) != steps:
        found = len(times) if isinstance(times, Sized) else f"a {type(times).__name__}"
        raise ValueError(f"times must hold one entry for each of the {steps} steps, not {found}.")
    if is_from(getattr(times, "dtype", None), "pandas", "PeriodDtype"):
        return np.array([period.start_time for period in times])  # type: ignore[union-attr]
    return cast(np.ndarray, times)


def estimates(
    result: FilterResult | SmoothResult | Forecast,
    state: int = 0,
    *,
    times: Numeric | None = None,
    truth: Numeric | None = None,
    probability: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state of a filtered, smoothed or forecast series, with its band. `truth` is `(T, n)`.

    >>> out = jkf.smooth(jkf.models.local_level(), [1.0, 2.0, 3.0])
    >>> jkf.plot.estimates(out).get_ylabel()
    'state 0'
    """
    mean, cov = (moment.ravel() for moment in _moments(result, [state]))
    half = np.sqrt(
        gaussian.ellipsoid([[1.0]], probability).limit * np.where(np.isfinite(cov), cov, np.nan)
    )
    ax = _axes(ax, xlabel="step" if times is None else "time", ylabel=f"state {state}")
    x = np.arange(len(mean)) if times is None else _times(times, len(mean))
    (line,) = ax.plot(x, mean, label="estimate")
    label, color = f"{100 * probability:g}%", line.get_color()
    ax.fill_between(x, mean - half, mean + half, label=label, color=color, alpha=0.2, linewidth=0)
    if truth is not None:
        ax.plot(x, _truth(truth, len(mean), [state])[:, 0], "k--", linewidth=1, label="truth")
    ax.legend()
    return ax


def track(
    result: FilterResult | SmoothResult | Forecast,
    states: tuple[int, int] = (0, 1),
    *,
    truth: Numeric | None = None,
    probability: float = 0.95,
    every: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Two states against each other, with a confidence ellipse `every` so many steps.

    >>> out = jkf.filter(jkf.models.constant_velocity(2), np.ones((5, 2)))
    >>> len(jkf.plot.track(out).patches)
    5
    """
    pair = list(states)
    mean, cov = _moments(result, pair)
    ax = _axes(ax, xlabel=f"state {pair[0]}", ylabel=f"state {pair[1]}")
    ax.set_aspect("equal", adjustable="datalim")
    (line,) = ax.plot(*mean.T, label="estimate")
    shown = np.flatnonzero(np.isfinite(cov).all(axis=(1, 2)))[:: every or max(len(mean) // 20, 1)]
    regions, turn = gaussian.ellipsoid(cov[shown], probability), np.linspace(0, 2 * np.pi, 61)
    for centre, axes, radii in zip(
        mean[shown], np.asarray(regions.axes), np.asarray(regions.radii), strict=True
    ):
        outline = centre[:, None] + (axes * radii) @ np.array([np.cos(turn), np.sin(turn)])
        ax.fill(*outline, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        ax.plot(*_truth(truth, None, pair).T, "k--", linewidth=1, label="truth")
    ax.legend()
    return ax


def consistency(study: Study, statistic: str = "nees", *, ax: "Axes | None" = None) -> "Axes":
    """A study's mean `"nees"` or `"nis"`, against the band of its verdict.

    >>> study = jkf.monte_carlo(jax.random.key(0), jkf.models.local_level(P0=1.0), 20, 2000)
    >>> jkf.plot.consistency(study, "nis").get_ylabel()
    'mean NIS'
    """
    values = _field(study, one_of("statistic", statistic, ("nees", "nis")), 1)
    ax = _axes(ax, xlabel="step", ylabel=f"mean {statistic.upper()}")
    bounds = _field(study, f"{statistic}_bounds", 2)
    ax.fill_between(np.arange(len(values)), *bounds.T, color="0.88", label="consistent")
    ax.plot(values, label=statistic.upper())
    ax.legend()
    return ax


def errors(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """A study's RMSE in each state, against the error that the filter predicts.

    >>> study = jkf.monte_carlo(jax.random.key(0), jkf.models.local_level(P0=1.0), 20, 2000)
    >>> len(jkf.plot.errors(study).lines)
    2
    """
    rmse, predicted = _field(study, "rmse", 2), _field(study, "predicted_std", 2)
    ax = _axes(ax, xlabel="step", ylabel="RMSE, and its prediction (dashed)")
    for state in range(rmse.shape[1]):
        (line,) = ax.plot(rmse[:, state], label=f"state {state}")
        ax.plot(predicted[:, state], "--", color=line.get_color())
    ax.legend()
    return ax


def gains(result: FilterResult | Schedule, *, ax: "Axes | None" = None) -> "Axes":
    """Each entry of the gain over time, from a filter's result or a `gain_schedule`.

    >>> len(jkf.plot.gains(jkf.gain_schedule(jkf.models.constant_velocity(), 10)).lines)
    2
    """
    gain, ax = _field(result, "gain", 3), _axes(ax, xlabel="step", ylabel="gain")
    for state, sensor in np.ndindex(gain.shape[1:]):
        ax.plot(gain[:, state, sensor], label=f"state {state}, sensor {sensor}")
    ax.legend()
    return ax


def poles(schedule: Schedule, *, ax: "Axes | None" = None) -> "Axes":
    """The poles of a `gain_schedule` in the complex plane, coloured by step.

    >>> jkf.plot.poles(jkf.gain_schedule(jkf.models.constant_velocity(), 10)).get_xlabel()
    'real part'
    """
    values, turn = _field(schedule, "poles", 2), np.linspace(0, 2 * np.pi, 181)
    ax = _axes(ax, xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.plot(np.cos(turn), np.sin(turn), color="0.7", linewidth=1)
    dots = ax.scatter(values.real, values.imag, c=np.indices(values.shape)[0], s=14)
    ax.figure.colorbar(dots, ax=ax, label="step")
    return ax


def history(fit: FitResult, *, ax: "Axes | None" = None) -> "Axes":
    """How far a fit's log-likelihood was from its last value, at each step.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> jkf.plot.history(jkf.fit(model, [2.0, -2.0, 2.0, -2.0], free="R")).get_xlabel()
    'step'
    """
    values = _field(fit, "history", 1)[: int(fit.steps) + 1]
    ax = _axes(ax, xlabel="step", ylabel="log-likelihood still to gain")
    ax.plot(values[-1] - values, ".-")
    ax.set_yscale("symlog", linthresh=1e-3)
    return ax
