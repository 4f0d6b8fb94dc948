"""Errors and intervals that respect each parameter's range, and what to say of them."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jkf._components.constraints import Invertible, Period, Real, Stationary, Variance
from jkf._components.layout import Outline
from jkf._components.named import Named
from jkf._fit.report import Report
from jkf._fit.status import FitStatus
from jkf._model.arrays import as_floats, concrete
from jkf._model.dtypes import Numbers
from jkf._model.placing import arrays_for, as_jax, is_traced
from jkf._model.results import describe

_AS_GOOD_AS_ZERO = 0.01
"""In standard errors. The likelihood at zero is then lower by 2e-4 at most."""
_MOST_NAMED = 10


class _Entry(NamedTuple):
    name: str
    free: bool
    constraint: Real
    limits: tuple[float, float]


def _entries(outline: Outline) -> Iterator[_Entry]:
    for slot in outline.slots:
        own, free = slot.parameter.constraint, np.tile(slot.free, slot.copies)
        for name, is_free in zip(outline.labels(slot), free, strict=True):
            yield _Entry(name, is_free, own, own.limits(slot.parameter.size))


def are_free(outline: Outline) -> list[bool]:
    return [entry.free for entry in _entries(outline)]


class Estimates(NamedTuple):
    """Each with a last axis for the parameters."""

    estimate: Numbers
    std_error: Numbers
    lower: Numbers
    upper: Numbers


def normal_quantile(probability: float) -> float:
    """How many standard deviations either side hold this probability."""
    known = concrete(as_floats("probability", probability))
    if known is None or known.ndim or not 0 < known < 1:
        raise ValueError(f"probability must be a number between 0 and 1, but it is {probability}.")
    return float(ndtri((1 + known) / 2))


def table(outline: Outline, params: Named, errors: Named, quantile: float) -> Estimates:
    """`errors` are those of the delta method."""
    xp = arrays_for(params, errors)
    value, error = (xp.stack(list(own.values()), axis=-1) for own in (params, errors))
    error = xp.where(xp.isnan(value), np.nan, error)
    rows = [(own.free and own.constraint == Variance(), *own.limits) for own in _entries(outline)]
    is_variance, least, most = (
        np.broadcast_to(own, value.shape) for own in zip(*rows, strict=True)
    )
    with np.errstate(all="ignore"):
        root = xp.sqrt(xp.where(is_variance, value, 1))
        half = quantile * xp.where(is_variance, error / (2 * root), error)
        lower = xp.where(is_variance, xp.maximum(root - half, 0) ** 2, value - half)
        upper = xp.where(is_variance, (root + half) ** 2, value + half)
    is_free = np.broadcast_to(are_free(outline), value.shape)
    lower, upper = (
        xp.where(is_free, xp.clip(own, least.astype(own.dtype), most.astype(own.dtype)), value)
        for own in (lower, upper)
    )
    at_zero = is_variance & xp.isfinite(error) & (value <= _AS_GOOD_AS_ZERO * error)
    return Estimates(value, xp.where(at_zero, np.nan, error), lower, upper)


def standard_errors(outline: Outline, params: Named, errors: Named) -> Named:
    found = table(outline, params, errors, 1.0).std_error
    columns = [found[..., i] for i in range(len(params))]
    arrays = map(jnp.asarray, columns) if is_traced(found) else as_jax(list(map(np.array, columns)))
    return Named(zip(params, arrays, strict=True))


_AT_THE_EDGE: dict[type[Real], str] = {
    Variance: "is at zero",
    Stationary: "is at the edge of stationarity. The series may need a mean, or a difference",
    Invertible: "is at the edge of invertibility. The series may be differenced once too often",
    Period: "is at the end of its range, so the data show no cycle within it",
}


def remarks(outline: Outline, at_the_edge: Sequence[str]) -> list[str]:
    """A polynomial gets one for all its lags."""
    found = []
    for name, _, constraint, _ in _entries(outline):
        if name in at_the_edge:
            subject = name.rpartition("[")[0] if isinstance(constraint, Stationary) else name
            found.append(
                f"{subject} {_AT_THE_EDGE.get(type(constraint), 'is at the end of its range')}."
            )
    return list(dict.fromkeys(found))


def of_a_batch(
    outline: Outline, params: Named, status: np.ndarray, labels: Sequence[Hashable]
) -> Report:
    """Its verdicts, and the spread of the estimates among the fits that converged."""
    sound = status == FitStatus.CONVERGED
    rows = {
        name: [
            f"{own:.4g}" for own in np.quantile(np.asarray(params[name])[sound], [0.05, 0.5, 0.95])
        ]
        for name, free, _, _ in _entries(outline)
        if free and sound.any()
    }
    opening = f"{status.size} fits: {describe(status, 'status', FitStatus)}"
    closing = []
    for code in np.unique(status[~sound]):
        failed = np.flatnonzero((status == code).reshape(len(labels), -1).any(axis=1))
        named = ", ".join(repr(labels[i]) for i in failed[:_MOST_NAMED])
        closing.append(f"{FitStatus(code)}: {named}{', ...' * (len(failed) > _MOST_NAMED)}")
    return Report([opening], ["5%", "median", "95%"], rows, closing)
