"""Pictures of studies."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jkf._model.arrays import one_of, read_indices
from jkf._study.comparison import Comparison
from jkf._study.study import Study
from jkf.plot._drawing import labelled, one_series, stacked_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAR_APART = 10


def _legend_above(ax: "Axes", title: str | None = None) -> None:
    ax.legend(title=title, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def consistency(study: Study, statistic: str = "nees", *, ax: "Axes | None" = None) -> "Axes":
    """A study's mean `"nees"` or `"nis"`, against the band of its verdict.

    >>> study = jkf.monte_carlo(jax.random.key(0), jkf.models.local_level(P0=1.0), 20, 2000)
    >>> jkf.plot.consistency(study, "nis").get_ylabel()
    'mean NIS'
    """
    values = one_series(study, one_of("statistic", statistic, ("nees", "nis")), 1)
    bounds, label = one_series(study, f"{statistic}_bounds", 2), f"mean {statistic.upper()}"
    freedoms = np.asarray(study._mean(getattr(study._sums, statistic).freedom))
    if statistic == "nis" and freedoms.max() > 1.5 * freedoms.min():
        return _by_kind_of_step(values, bounds, freedoms, ax)
    ax = labelled(ax, xlabel="step", ylabel=label)
    ax.fill_between(np.arange(len(values)), *bounds.T, color="0.88", label="consistent")
    ax.plot(values, label=statistic.upper())
    ax.legend()
    return ax


def _by_kind_of_step(
    nis: np.ndarray, bounds: np.ndarray, freedoms: np.ndarray, ax: "Axes | None"
) -> "Axes":
    """With sensors of different rates, a line through all steps would only show their schedule."""
    ax, kinds = (
        labelled(ax, xlabel="step", ylabel="mean NIS for each reading"),
        np.ceil(freedoms - 1e-3),
    )
    for kind in np.unique(kinds[kinds > 0]):
        steps, label = np.flatnonzero(kinds == kind), f"{kind:.0f} reading{'s' * int(kind > 1)}"
        (line,) = ax.plot(steps, nis[steps] / freedoms[steps], ".-", linewidth=1, label=label)
        band = bounds[steps].T / freedoms[steps]
        ax.fill_between(steps, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    _legend_above(ax, "Kinds of step, each with its consistent band")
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
    rmse, predicted = one_series(study, "rmse", 2), one_series(study, "predicted_std", 2)
    count = rmse.shape[1]
    shown = list(range(count) if states is None else read_indices("states", states, count, "state"))
    others = (
        "its prediction (dashed) and bound (dotted)" if bound else "and its prediction (dashed)"
    )
    ax = labelled(ax, xlabel="step", ylabel=f"RMSE, {others}")
    for state in shown:
        (line,) = ax.plot(rmse[:, state], label=f"state {state}")
        ax.plot(predicted[:, state], "--", color=line.get_color())
        if bound:
            ax.plot(np.asarray(study.bound)[:, state], ":", color=line.get_color())
    _log_if_far_apart(ax, np.median(rmse[:, shown], axis=0))
    _legend_above(ax)
    return ax


def comparison(
    studies: Comparison | Study,
    panels: Mapping[str, int | Sequence[int]] | Sequence[int] | None = None,
    *,
    bound: bool | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The RMSE of each design, in a panel for each state, beside the Cramér-Rao bound.

    `panels` lists states. Or it maps a label to a state, or to several in one unit, whose errors
    then make one length: `{"position (m)": [0, 1], "heading (rad)": 2}`. By default the bound is
    drawn if the truth is a model. It returns the axes of the panels.

    >>> model = jkf.models.constant_velocity(P0=1.0)
    >>> found = jkf.monte_carlo(jax.random.key(0), [model, model.replace(R=9.0)], 20, 200)
    >>> [len(ax.lines) for ax in jkf.plot.comparison(found)]
    [3, 3]
    """
    named = studies.items() if isinstance(studies, Comparison) else [("RMSE", studies)]
    tables, first = {name: one_series(study, "rmse", 2) for name, study in named}, named[0][1]
    count = min(table.shape[1] for table in tables.values())
    if not isinstance(panels, Mapping):
        panels = {f"state {i}": i for i in (range(count) if panels is None else panels)}
    axes = stacked_axes(axes, len(panels), 1.9)
    for ax, (label, own) in zip(axes, panels.items(), strict=True):
        states = list(read_indices(f"The panel {label!r}", own, count, "state"))
        lengths = np.array([np.linalg.norm(table[:, states], axis=1) for table in tables.values()])
        for name, length, style in zip(tables, lengths, itertools.cycle(("-", "--", "-."))):
            ax.plot(length, style, label=name)
        if first._design.truth is not None if bound is None else bound:
            ax.plot(np.linalg.norm(np.asarray(first.bound)[:, states], axis=1), "k:", label="bound")
        _log_if_far_apart(ax, np.r_[np.median(lengths, axis=1), lengths.max()])
        ax.set(ylabel=label)
    _legend_above(axes[0], "RMSE")
    axes[-1].set(xlabel="step")
    return list(axes)
