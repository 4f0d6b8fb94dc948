"""What all pictures need: axes, and the arrays of one series."""

from collections.abc import Sequence, Sized
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

from jkf import gaussian
from jkf._model.frames import is_from
from jkf._study.comparison import Comparison
from jkf._study.design import Run
from jkf._types import Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jkf.plot needs matplotlib: pip install matplotlib") from error
    return plt


def labelled(ax: "Axes | None", **labels: str) -> "Axes":
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    ax.set(**labels)
    return ax


def one_series(result: object, name: str, rank: int) -> np.ndarray:
    if isinstance(result, Comparison | Run):
        cure = (
            "run.filtered" if isinstance(result, Run) else f"one study, as in [{result.names[0]!r}]"
        )
        raise ValueError(f"This picture cannot take a {type(result).__name__}. Pass {cure}.")
    value = getattr(result, name, None)
    if value is None:
        raise ValueError(f"This picture needs a result with {name}. Was it left out of keep?")
    if value.ndim != rank:
        raise ValueError(
            f"This picture needs one series, but {name} has shape {value.shape}. "
            "Pick one with jax.tree.map(lambda leaf: leaf[i], result)."
        )
    return np.asarray(value)


def read_times(times: Numeric, steps: int) -> np.ndarray:
    """Numbers, dates or text, as matplotlib takes them."""
    if not isinstance(times, Sized) or len(times) != steps:
        found = len(times) if isinstance(times, Sized) else f"a {type(times).__name__}"
        raise ValueError(f"times must hold one entry for each of the {steps} steps, not {found}.")
    if is_from(getattr(times, "dtype", None), "pandas", "PeriodDtype"):
        return np.array([period.start_time for period in times])  # type: ignore[union-attr]
    return cast(np.ndarray, times)


def with_band(
    ax: "Axes",
    x: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    probability: float,
    label: str,
) -> None:
    """A line, in a band of this probability wherever its variance is finite."""
    limit = gaussian.ellipsoid([[1.0]], probability).limit
    half = np.sqrt(limit * np.where(np.isfinite(variance), variance, np.nan))
    (line,) = ax.plot(x, mean, label=label)
    label, color = f"{100 * probability:g}%", line.get_color()
    ax.fill_between(x, mean - half, mean + half, label=label, color=color, alpha=0.2, linewidth=0)


def stacked_axes(
    axes: "Sequence[Axes] | None", count: int, height: float, sharex: bool = True
) -> "list[Axes]":
    """The given ones, or so many new panels of this height in inches, one above another."""
    if axes is None:
        size = 7.0, 1.2 + height * count
        axes = pyplot().subplots(
            count, sharex=sharex, squeeze=False, figsize=size, layout="constrained"
        )[1][:, 0]
    if len(axes) != count:
        raise ValueError(f"axes must hold one for each of the {count} panels, not {len(axes)}.")
    return list(axes)


def with_short_dates(ax: "Axes") -> None:
    """Whole dates would run into each other."""
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))
