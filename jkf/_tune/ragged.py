"""Letting series of different lengths share their gains.

What a filter reads after a series has ended changes none of its estimates before. So those steps
may as well have readings, and the series then differ in no gap.
"""

import numpy as np

from jkf._loop.gaps import KnownGaps
from jkf._model.arrays import concrete
from jkf._model.linear import Model
from jkf._tune.reading import Choice, Data


def _takes_any_reading(model: object) -> bool:
    if not isinstance(model, Model) or model.varying or model._is_batch or model.E is not None:
        return False
    r = concrete(model.R)
    return r is not None and bool(np.linalg.slogdet(r).sign > 0)


def with_even_ends(data: Data, choice: Choice) -> Data:
    """With readings of zero after each series' end, if that makes their gaps the same."""
    arguments, gaps = data.arguments, data.arguments.gaps
    if gaps is None or all(gaps.shared) or data.weights is None or choice.estimate == "smoothed":
        return data
    observed, weights = concrete(arguments.observed), concrete(data.weights)
    if observed is None or weights is None or not _takes_any_reading(arguments.model):
        return data
    matters = np.asarray(observed.any(axis=-1) | weights.any(axis=-1))
    ended = np.cumsum(matters[..., ::-1], axis=-1)[..., ::-1, None] == 0
    even = KnownGaps.of(observed | ended)
    if even is None or not all(even.shared) or ended.shape[:-1] != observed.shape[:-1]:
        return data
    return data._replace(
        arguments=arguments._replace(observed=observed | ended, gaps=even), ended=ended
    )
