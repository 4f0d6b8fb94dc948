"""Pictures of one series: its estimates, its gains, and its fit."""

from typing import TYPE_CHECKING

import numpy as np

from jkf import gaussian
from jkf._fit.result import FitResult
from jkf._inference.filtering import FilterResult
from jkf._inference.forecasting import Forecast
from jkf._inference.schedule import Schedule
from jkf._inference.smoothing import SmoothResult
from jkf._model.arrays import as_array
from jkf._model.labels import check_time_axis
from jkf._steps.student import FAINT
from jkf._types import Numeric
from jkf.plot._drawing import labelled, one_series, read_times, with_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _moments(
    result: FilterResult | SmoothResult | Forecast, states: list[int], noun: str = "state"
) -> tuple[np.ndarray, np.ndarray]:
    of = "measurement_" * (noun == "sensor")
    mean, cov = one_series(result, f"{of}mean", 2), one_series(result, f"{of}cov", 3)
    if not all(-mean.shape[1] <= state < mean.shape[1] for state in states):
        raise ValueError(f"This picture needs the {noun}s {states}, but there are {mean.shape[1]}.")
    return mean[:, states], cov[:, states][:, :, states]


def _columns(
    values: object, steps: int | None, states: list[int], name: str = "truth", noun: str = "state"
) -> np.ndarray:
    check_time_axis(name, values, 0)
    given = np.asarray(as_array(name, values))
    table = given.reshape(len(given), -1) if given.ndim and given.size else np.empty((0, 0))
    if steps != 1 and given.shape[:2] == (1, steps):  # a batch of one run
        table = given.reshape(given.shape[1], -1)
    width = table.shape[1]
    if steps not in (None, len(table)) or not all(-width <= state < width for state in states):
        raise ValueError(
            f"{name} must have shape ({steps or 'T'}, n), with a column for each {noun}, "
            f"but it has shape {given.shape}."
        )
    return table[:, states]


def estimates(
    result: FilterResult | SmoothResult | Forecast,
    state: int = 0,
    *,
    sensor: int | None = None,
    times: Numeric | None = None,
    truth: Numeric | None = None,
    probability: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state of a filtered, smoothed or forecast series, with its band. `truth` is `(T, n)`.

    With `sensor`, it shows a forecast of that measurement, noise included, and `truth` is `(T, m)`.

    >>> out = jkf.smooth(jkf.models.local_level(), [1.0, 2.0, 3.0])
    >>> jkf.plot.estimates(out).get_ylabel()
    'state 0'
    """
    if sensor is not None and (state or not isinstance(result, Forecast)):
        raise ValueError(
            "sensor takes the place of state, and needs the result of jkf.forecast(model, ...). "
            "For a fit of components, use jkf.plot.forecast(fit, steps)."
        )
    noun, shown = ("state", state) if sensor is None else ("sensor", sensor)
    mean, cov = (moment.ravel() for moment in _moments(result, [shown], noun))
    ax = labelled(ax, xlabel="step" if times is None else "time", ylabel=f"{noun} {shown}")
    x = np.arange(len(mean)) if times is None else read_times(times, len(mean))
    with_band(ax, x, mean, cov, probability, "estimate" if sensor is None else "forecast")
    if truth is not None:
        ax.plot(
            x,
            _columns(truth, len(mean), [shown], noun=noun)[:, 0],
            "k--",
            linewidth=1,
            label="truth",
        )
    ax.legend()
    return ax


def _ignored(result: FilterResult | SmoothResult | Forecast, sensors: list[int]) -> np.ndarray:
    """For each step."""
    flags = np.zeros((len(result.mean), 1), bool)
    if (rejected := getattr(result, "rejected_sensors", None)) is not None:
        flags = flags | np.asarray(rejected)
    if (weight := getattr(result, "weight", None)) is not None:
        flags = flags | np.asarray((weight > 0) & (weight < FAINT))
    return np.asarray(flags[:, sensors if flags.shape[1] > 1 else [0]].any(axis=1))


def track(
    result: FilterResult | SmoothResult | Forecast,
    states: tuple[int, int] = (0, 1),
    *,
    truth: Numeric | None = None,
    measurements: Numeric | None = None,
    sensors: tuple[int, int] = (0, 1),
    probability: float = 0.95,
    every: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Two states against each other, with a confidence ellipse `every` so many steps.

    `measurements` is `(T, m)`, and its columns `sensors` are drawn as points: turn ranges and
    bearings into positions first. Crosses mark those that a filter rejected, or all but ignored.

    >>> out = jkf.filter(jkf.models.constant_velocity(2), np.ones((5, 2)))
    >>> len(jkf.plot.track(out).patches)
    5
    """
    pair = list(states)
    mean, cov = _moments(result, pair)
    ax = labelled(ax, xlabel=f"state {pair[0]}", ylabel=f"state {pair[1]}")
    is_shared = ax in ax.get_shared_x_axes() and ax in ax.get_shared_y_axes()
    ax.set_aspect("equal", adjustable="box" if is_shared else "datalim")
    (line,) = ax.plot(*mean.T, label="estimate")
    shown = np.flatnonzero(np.isfinite(cov).all(axis=(1, 2)))[:: every or max(len(mean) // 20, 1)]
    regions, turn = gaussian.ellipsoid(cov[shown], probability), np.linspace(0, 2 * np.pi, 61)
    for centre, axes, radii in zip(
        mean[shown], np.asarray(regions.axes), np.asarray(regions.radii), strict=True
    ):
        outline = centre[:, None] + (axes * radii) @ np.array([np.cos(turn), np.sin(turn)])
        ax.fill(*outline, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        ax.plot(*_columns(truth, None, pair).T, "k--", linewidth=1, label="truth")
    if measurements is not None:
        points = _columns(measurements, len(mean), list(sensors), "measurements", "sensor")
        ignored = _ignored(result, list(sensors))
        ax.plot(*points[~ignored].T, ".", color="0.45", markersize=4, zorder=1, label="measured")
        if ignored.any():
            ax.plot(*points[ignored].T, "x", color="tab:red", label="rejected")
    ax.legend()
    return ax


def gains(result: FilterResult | Schedule, *, ax: "Axes | None" = None) -> "Axes":
    """Each entry of the gain of a filter or a `gain_schedule`, at the steps where it is used.

    >>> len(jkf.plot.gains(jkf.gain_schedule(jkf.models.constant_velocity(), 10)).lines)
    2
    """
    gain, ax = one_series(result, "gain", 3), labelled(ax, xlabel="step", ylabel="gain")
    for state, sensor in np.ndindex(gain.shape[1:]):
        read = np.flatnonzero(gain[:, :, sensor].any(axis=1))
        ax.plot(read, gain[read, state, sensor], label=f"state {state}, sensor {sensor}")
    ax.legend()
    return ax


def poles(schedule: Schedule, *, ax: "Axes | None" = None) -> "Axes":
    """The poles of a `gain_schedule` in the complex plane, coloured by step.

    >>> jkf.plot.poles(jkf.gain_schedule(jkf.models.constant_velocity(), 10)).get_xlabel()
    'real part'
    """
    values, turn = one_series(schedule, "poles", 2), np.linspace(0, 2 * np.pi, 181)
    ax = labelled(ax, xlabel="real part", ylabel="imaginary part", aspect="equal")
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
    values = one_series(fit, "history", 1)[: int(fit.steps) + 1]
    ax = labelled(ax, xlabel="step", ylabel="log-likelihood still to gain")
    ax.plot(values[-1] - values, ".-")
    ax.set_yscale("symlog", linthresh=1e-3)
    return ax
