"""`fit` of a sum of parts: read the data, leave the search to `fit`, and put the names back."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkf._components.arima import ARIMA
from jkf._components.batches import Data
from jkf._components.component import Component
from jkf._components.layout import Layout
from jkf._components.objective import ComponentObjective
from jkf._components.regression import joined
from jkf._components.result import ComponentFit, in_words, rebuilt
from jkf._components.starts import leeway_of
from jkf._components.timeline import Timeline, column_labels, column_names
from jkf._fit.batches import Request
from jkf._fit.fitting import fitted, read_batch_size, read_key_for, traced_penalty
from jkf._fit.jumps import SCALINGS, Jumps
from jkf._fit.optimizer import Optimizer
from jkf._fit.result import FitResult, conclude
from jkf._fit.specification import Options
from jkf._fit.status import FitStatus
from jkf._fit.task import Settings, Task
from jkf._inference.arguments import read_form
from jkf._model import data
from jkf._model.arrays import as_array, as_count, concrete
from jkf._model.dtypes import Numbers
from jkf._model.frames import is_from
from jkf._model.labels import check_same_times
from jkf._model.linear import Model
from jkf._model.masks import masked
from jkf._model.placing import arrays_for, is_traced
from jkf._model.rounding import warn_if_coarse
from jkf._types import ABSENT, Numeric


class _Read(NamedTuple):
    y: Numbers
    """`(..., steps, sensors)`, with NaN for what does not count."""
    sensors: tuple[str, ...]
    timeline: Timeline


def _read(parts: Sequence[Component], given: Numeric, options: Options) -> _Read:
    shape, labels = as_array("y", given).shape, column_labels(given)
    width = shape[-1] if len(shape) > 1 else 1
    are_series = width > 1 and not any(part.IS_COMMON for part in parts)
    if are_series and not (options.independent and labels and len(shape) == 2):
        raise ValueError(
            f"These components describe one series, but y has shape {shape}. Many series are the "
            "columns of a frame, with independent=True; or an array (series, T, 1), such as "
            "y[..., None] if they are its rows, or y.T[..., None] if its columns. For series that "
            "move together, add components.Factors(k)."
        )
    y = data.read_series("y", given, width, "series")
    y, observed = masked(y if y.dtype.kind == "f" else y.astype(float), options.mask)
    if options.mask is not None:
        check_same_times(given, options.mask, "mask")
    xp = jnp if isinstance(y, jax.Array) else arrays_for(observed)  # it may be sharded
    y = xp.where(True if observed is None else observed, y, np.nan)
    y = y.astype(np.float32) if y.itemsize < 4 else y
    timeline = Timeline.of(given, y.shape[-2])
    names = column_names("y", given, width)
    if are_series:
        return _Read(y.mT[..., None], ("0",), dataclasses.replace(timeline, series=labels))
    if is_from(given, "xarray", "DataArray") and y.ndim == 3:
        index = given.indexes.get(given.dims[0])  # type: ignore[union-attr]
        timeline = dataclasses.replace(timeline, series=None if index is None else list(index))
    return _Read(y, names if width > 1 else ("0",), dataclasses.replace(timeline, sensors=labels))


def _in_type(y: Numbers, dtype: np.dtype) -> Numbers:
    """There is no model yet to judge the rounding by, so the changes of each series stand in."""
    if y.dtype != dtype and isinstance(y, np.ndarray):
        columns = np.moveaxis(y, -2, 0).reshape(y.shape[-2], -1)
        noise = np.ma.masked_invalid(np.diff(columns, axis=0)).std(axis=0).filled(0)
        warn_if_coarse(columns, noise, "JAX's 64-bit mode is off, so y becomes float32")
    return y.astype(dtype)


def _differences_that_do(layout: Layout, y: Numbers, options: Options) -> tuple[int, ...]:
    """Without gaps, an ARIMA process has the likelihood of its differences, in fewer states."""
    random = [part for part in layout.outline.parts if part._is_random]
    known = concrete(y)
    if known is None or len(random) > 1 or not isinstance(random[0], ARIMA):
        return ()
    stretches = np.diff(~np.isnan(known), axis=-2, prepend=False, append=False).sum(axis=-2) // 2
    is_plain = options.gate is None and options.robust is None and stretches.max() <= 1
    return random[0]._differences if is_plain else ()


def _differenced(values: Numbers, lags: tuple[int, ...]) -> Numbers:
    for lag in lags:
        values = values[..., lag:, :] - values[..., :-lag, :]
    return values


def _check_enough(layout: Layout, y: Numbers) -> None:
    """In a batch of fits, a series with too few readings gets a status."""
    diffuse, unknowns = sum(layout.outline.diffuse), layout.outline.unknowns
    known = concrete(y)
    counts = math.prod(y.shape[-2:]) if known is None else (~np.isnan(known)).sum(axis=(-2, -1))
    if np.sum(np.maximum(counts - diffuse, 0)) < max(unknowns, 1):
        raise ValueError(
            f"These components need {diffuse + max(unknowns, 1)} readings, {diffuse} for the "
            f"states that wander and {unknowns} for the parameters, but y has {np.max(counts)}."
        )


def _searched(
    layout: Layout, y: Numbers, regressors: Numbers | None, options: Options
) -> FitResult:
    outline, dtype = layout.outline, layout.held.dtype
    eye, sensors = np.eye(len(outline.diffuse), dtype=dtype), len(outline.sensors)
    # Only its sizes count, and that it takes the regressors as inputs.
    example = Model(
        F=eye,
        H=np.ones((sensors, len(eye)), dtype),
        Q=eye,
        R=1.0,
        P0=eye,
        diffuse=outline.diffuse,
        D=None if regressors is None else np.ones((sensors, regressors.shape[-1]), dtype),
    )
    request = Request.read(example, y, regressors, None, options.independent, options.progress)
    is_pooled = regressors is not None and regressors.ndim > 2 and not options.independent
    request = request._replace(built=True, exact_length=is_pooled)
    leeway = leeway_of(outline)
    jumps = Jumps(SCALINGS, SCALINGS, among=0 if leeway < math.inf else outline.variances)
    settings = Settings(
        as_count("max_steps", options.max_steps),
        as_count("starts", options.starts),
        read_batch_size(options.batch_size, request.pooled_series, options.optimizer),
        jumps=jumps,
        opening=jumps._replace(alone=()),
        screens=leeway < math.inf,
    )
    x = np.zeros(max(outline.unknowns, 1), dtype)
    cost = options.penalty and traced_penalty(options.penalty, jax.eval_shape(layout.estimates, x))
    objective = ComponentObjective(x, layout, ABSENT, cost, None, read_form(options.form))  # type: ignore[arg-type]
    optimizer = None if options.optimizer is None else Optimizer.read(options.optimizer, x)
    task = Task(objective, optimizer, read_key_for(settings, options.key))
    return fitted(settings, task, request, options.gate, options.robust)


def _of_differences(layout: Layout) -> Layout:
    parts = (
        own._undifferenced() if isinstance(own, ARIMA) else own for own in layout.outline.parts
    )
    return Layout(layout.held, dataclasses.replace(layout.outline, parts=tuple(parts)))


def _data_of(fit: FitResult, y: Numbers, regressors: Numbers | None, options: Options) -> Data:
    """With the axes of a batch of fits in every array, so that one fit can be picked from it."""
    xp = arrays_for(fit._x, y, regressors)
    batch = np.broadcast_shapes(y.shape[:-2], () if regressors is None else regressors.shape[:-2])
    y = xp.broadcast_to(y, batch + y.shape[-2:])
    kept = ~xp.isnan(y) if options.gate is None else xp.asarray(fit._objective.series.counted)
    if regressors is not None:
        lead = batch if options.independent else regressors.shape[:-2]
        regressors = xp.broadcast_to(regressors.astype(y.dtype), lead + regressors.shape[-2:])
    return Data(y, kept[..., : y.shape[-2], :], regressors)


def fit_components(parts: Sequence[Component], given: Numeric, options: Options) -> ComponentFit:
    y, sensors, timeline = _read(parts, given, options)
    data.refuse_unfittable(y, None)
    steps, dtype = y.shape[-2], np.dtype(jax.dtypes.canonicalize_dtype(y.dtype))
    layout, regressors = Layout.of(parts, sensors, dtype), joined(parts, given, steps)
    _check_enough(layout, y)
    past = None if regressors is None else regressors[..., :steps, :]
    lags = _differences_that_do(layout, y, options)
    inputs = None if past is None else _differenced(past, lags).astype(dtype)
    fit = _searched(
        _of_differences(layout) if lags else layout,
        _in_type(_differenced(y, lags), dtype),
        inputs,
        options,
    )

    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    fields["_method"] = "components" if options.optimizer is None else "optimizer"
    found = ComponentFit(
        **fields,
        _searched=fit.model,
        _data=_data_of(fit, _in_type(y, dtype) if lags else y.astype(dtype), regressors, options),
        _outline=layout.outline,
        _timeline=timeline,
    )
    if lags:
        found = dataclasses.replace(
            found, model=rebuilt(found, None if past is None else past.astype(dtype))
        )
    if is_traced(fit.status) or (np.asarray(fit.status) == FitStatus.BAD_START).any():
        void = jax.tree.map(found._void_unless_started, found.params)
        found = dataclasses.replace(found, params=jax.tree.map(jnp.asarray, void))
    return in_words(conclude(found, timeline.series if fit.status.ndim == 1 else None))
