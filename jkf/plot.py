"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, which is the `plot` extra.
"""

from collections.abc import Mapping, Sequence, Sized
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

from jkf import gaussian
from jkf._fit.result import FitResult
from jkf._inference.filtering import FilterResult
from jkf._inference.forecasting import Forecast
from jkf._inference.schedule import Schedule
from jkf._inference.smoothing import SmoothResult
from jkf._model.arrays import as_array, one_of, read_indices
from jkf._model.frames import is_from
from jkf._model.labels import check_time_axis
from jkf._steps.student import FAINT
from jkf._study.comparison import Comparison
from jkf._study.study import Study
from jkf._types import Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["comparison", "consistency", "errors", "estimates", "gains", "history", "poles", "track"]


_FAR_APART = 10


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jkf.plot needs matplotlib: pip install matplotlib") from error
    return plt


def _axes(ax: "Axes | None", **labels: str) -> "Axes":
    ax = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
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
        ax.plot(x, _columns(truth, len(mean), [state])[:, 0], "k--", linewidth=1, label="truth")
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
        ax.plot(*_columns(truth, None, pair).T, "k--", linewidth=1, label="truth")
    if measurements is not None:
        points = _columns(measurements, len(mean), list(sensors), "measurements", "sensor")
        ignored = _ignored(result, list(sensors))
        ax.plot(*points[~ignored].T, ".", color="0.45", markersize=4, zorder=1, label="measured")
        if ignored.any():
            ax.plot(*points[ignored].T, "x", color="tab:red", label="rejected")
    ax.legend()
    return ax


def consistency(study: Study, statistic: str = "nees", *, ax: "Axes | None" = None) -> "Axes":
    """A study's mean `"nees"` or `"nis"`, against the band of its verdict.

    >>> study = jkf.monte_carlo(jax.random.key(0), jkf.models.local_level(P0=1.0), 20, 2000)
    >>> jkf.plot.consistency(study, "nis").get_ylabel()
    'mean NIS'
    """
    values = _field(study, one_of("statistic", statistic, ("nees", "nis")), 1)
    bounds, label = _field(study, f"{statistic}_bounds", 2), f"mean {statistic.upper()}"
    freedoms = np.asarray(study._mean(getattr(study._sums, statistic).freedom))
    if statistic == "nis" and freedoms.max() > 1.5 * freedoms.min():
        return _by_kind_of_step(values, bounds, freedoms, ax)
    ax = _axes(ax, xlabel="step", ylabel=label)
    ax.fill_between(np.arange(len(values)), *bounds.T, color="0.88", label="consistent")
    ax.plot(values, label=statistic.upper())
    ax.legend()
    return ax


def _by_kind_of_step(
    nis: np.ndarray, bounds: np.ndarray, freedoms: np.ndarray, ax: "Axes | None"
) -> "Axes":
    """With sensors of different rates, a line through all steps would only show their schedule."""
    ax, kinds = (
        _axes(ax, xlabel="step", ylabel="mean NIS for each reading"),
        np.ceil(freedoms - 1e-3),
    )
    for kind in np.unique(kinds[kinds > 0]):
        steps, label = np.flatnonzero(kinds == kind), f"{kind:.0f} reading{'s' * int(kind > 1)}"
        (line,) = ax.plot(steps, nis[steps] / freedoms[steps], ".-", linewidth=1, label=label)
        band = bounds[steps].T / freedoms[steps]
        ax.fill_between(steps, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.legend(title="steps with")
    return ax


def _log_if_far_apart(ax: "Axes", sizes: np.ndarray) -> None:
    """Lines in different units would otherwise lie flat along zero."""
    if (sizes > 0).all() and sizes.max() > _FAR_APART * sizes.min():
        ax.set_yscale("log")


def errors(
    study: Study,
    states: Sequence[int] | None = None,
    *,
    bound: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A study's RMSE in some `states`, by default all, against the error that the filter predicts.

    `bound` adds the Cramér-Rao bound. `comparison` gives each state a panel of its own.

    >>> study = jkf.monte_carlo(jax.random.key(0), jkf.models.local_level(P0=1.0), 20, 2000)
    >>> len(jkf.plot.errors(study).lines)
    2
    """
    rmse, predicted = _field(study, "rmse", 2), _field(study, "predicted_std", 2)
    count = rmse.shape[1]
    shown = list(range(count) if states is None else read_indices("states", states, count, "state"))
    others = (
        "its prediction (dashed) and bound (dotted)" if bound else "and its prediction (dashed)"
    )
    ax = _axes(ax, xlabel="step", ylabel=f"RMSE, {others}")
    for state in shown:
        (line,) = ax.plot(rmse[:, state], label=f"state {state}")
        ax.plot(predicted[:, state], "--", color=line.get_color())
        if bound:
            ax.plot(np.asarray(study.bound)[:, state], ":", color=line.get_color())
    _log_if_far_apart(ax, np.median(rmse[:, shown], axis=0))
    ax.legend()
    return ax


def comparison(
    studies: Comparison | Study,
    panels: Mapping[str, int | Sequence[int]] | None = None,
    *,
    bound: bool | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The RMSE of each design, in a panel for each state, beside the Cramér-Rao bound.

    `panels` maps a label to a state, or to several in one unit, whose errors then make one length:
    `{"position (m)": [0, 1], "heading (rad)": 2}`. By default the bound is drawn if the truth is a
    model. It returns the axes of the panels.

    >>> model = jkf.models.constant_velocity(P0=1.0)
    >>> found = jkf.monte_carlo(jax.random.key(0), [model, model.replace(R=9.0)], 20, 200)
    >>> [len(ax.lines) for ax in jkf.plot.comparison(found)]
    [3, 3]
    """
    named = studies.items() if isinstance(studies, Comparison) else [("RMSE", studies)]
    tables, first = {name: _field(study, "rmse", 2) for name, study in named}, named[0][1]
    count = min(table.shape[1] for table in tables.values())
    panels = {f"state {i}": i for i in range(count)} if panels is None else panels
    if axes is None:
        size = 7.0, 1.2 + 1.9 * len(panels)
        grid = _pyplot().subplots(
            len(panels), sharex=True, squeeze=False, figsize=size, layout="constrained"
        )
        axes = grid[1][:, 0]
    if len(axes) != len(panels):
        raise ValueError(
            f"axes must hold one for each of the {len(panels)} panels, not {len(axes)}."
        )
    for ax, (label, own) in zip(axes, panels.items(), strict=True):
        states = list(read_indices(f"The panel {label!r}", own, count, "state"))
        lengths = np.array([np.linalg.norm(table[:, states], axis=1) for table in tables.values()])
        for name, length in zip(tables, lengths, strict=True):
            ax.plot(length, label=name)
        if first._design.truth is not None if bound is None else bound:
            ax.plot(np.linalg.norm(np.asarray(first.bound)[:, states], axis=1), "k:", label="bound")
        _log_if_far_apart(ax, np.r_[np.median(lengths, axis=1), lengths.max()])
        ax.set(ylabel=label)
    axes[0].set(title="RMSE")
    axes[0].legend(ncols=3)
    axes[-1].set(xlabel="step")
    return list(axes)


def gains(result: FilterResult | Schedule, *, ax: "Axes | None" = None) -> "Axes":
    """Each entry of the gain of a filter or a `gain_schedule`, at the steps where it is used.

    >>> len(jkf.plot.gains(jkf.gain_schedule(jkf.models.constant_velocity(), 10)).lines)
    2
    """
    gain, ax = _field(result, "gain", 3), _axes(ax, xlabel="step", ylabel="gain")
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
