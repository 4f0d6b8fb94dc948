"""What all pictures need: axes, and the arrays of one series."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jkf._study.comparison import Comparison
from jkf._study.design import Run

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
