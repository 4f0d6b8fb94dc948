"""The Hessian of the loss, and the coordinates in which it is the identity.

Probes along the axes miss the curvature of a narrow valley, such as an origin far from the data
makes. So each weak direction is probed again along itself, until it is resolved or proves flat.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.matrix_free import survey_without_matrix
from jkf._fit.probing import DENSE_UP_TO, Probe, Shape, Slopes, precision, probe, rounding_of
from jkf._linalg.products import eps

_MOST_PASSES = 10


class _Basis(NamedTuple):
    """Directions that are conjugate under the Hessian, as far as the passes so far can tell."""

    passes: Array
    base: Probe
    directions: Array
    """One in each row. Each has a curvature of ±1, unless it is flat."""
    curvatures: Array
    weak: Array
    """Which directions need a probe."""
    spacing: Array
    scales: Array
    misfit: Array
    curved: Array
    """Whether the loss is not quadratic along some weak direction."""


def _stretch(directions: Array, scales: Array) -> Array:
    return arithmetic_of(scales).sqrt(((directions / scales[None]) ** 2).sum(axis=1))


def _probe_weak(slopes: Slopes, x: Array, last: _Basis) -> tuple[Probe, Probe]:
    """The probe at x, and one along each weak direction. Other rows have a step of zero."""
    xp = arithmetic_of(x)
    first, limits, size = last.passes == 0, precision(x), len(x)
    trials = last.directions * xp.where(first, 1.0, limits.bend**0.5)
    longest = xp.where(first, np.inf, limits.stretch / _stretch(last.directions, last.scales))
    leeway = xp.where(first, limits.leeway, 10).astype(x.dtype)

    def following(i: Array) -> Array:
        numbers = xp.arange(size, dtype=np.int32)
        return xp.min(xp.where(last.weak & (numbers > i), numbers, size))

    def along_one(state: tuple[Array, Probe, Probe]) -> tuple[Array, Probe, Probe]:
        # Row -1 is the point itself: one call site keeps one copy of the filter in the program.
        i, base, rows = state
        row = xp.maximum(i, 0)
        direction = xp.where(i < 0, 0, xp.entry(trials, row))
        found = probe(slopes, x, base, direction, xp.entry(longest, row), leeway)
        rows = Probe(*(xp.with_row(old, row, new) for old, new in zip(rows, found, strict=True)))
        return following(i), xp.select(i < 0, found, base), rows

    rows = Probe(xp.zeros_like(trials), xp.zeros_like(x), xp.zeros_like(trials))
    start = (xp.where(first, -1, following(xp.int32(-1))), last.base, rows)
    return xp.while_loop(lambda state: state[0] < size, along_one, start)[1:]


def _refine(slopes: Slopes, x: Array, movable: Array, last: _Basis) -> _Basis:
    first, limits, xp = last.passes == 0, precision(x), arithmetic_of(x)
    base, rows = _probe_weak(slopes, x, last)
    probed = xp.any(rows.step != 0, axis=1)
    steps = xp.where(probed[:, None], rows.step, last.directions)
    changes = xp.where(probed[:, None] & movable[None], rows.gradient - base.gradient[None], 0)
    hessian = xp.mm(changes, steps.T)
    bends = xp.abs(xp.diagonal(hessian))

    # A number without curvature keeps its size.
    bent, own = bends > 0, xp.diagonal(steps)
    scales = xp.where(bent, xp.abs(own) / xp.sqrt(bends), xp.maximum(xp.abs(x), 1))
    scales = xp.where(first, scales, last.scales)
    capped = xp.minimum(1 / xp.sqrt(bends), limits.stretch / _stretch(steps, scales))
    lengths = xp.where(first, scales / own, xp.where(probed, capped, 1))
    unit = hessian * lengths[:, None] * lengths[None]
    unit = (unit + unit.T) / xp.where(probed[:, None] & probed[None], 2, 1).astype(x.dtype)
    known = xp.where(xp.where(first, bent, probed), 0, last.curvatures)
    whole = xp.where(xp.isfinite(unit), unit, 0) + xp.diag(known)
    curvatures, mix = xp.eigh(whole)

    directions = xp.mm(mix.T, steps * lengths[:, None])
    room = limits.stretch / _stretch(directions, scales)
    lengths = xp.minimum(1 / xp.sqrt(xp.maximum(xp.abs(curvatures), limits.weak**3)), room)
    rises = 0.5 * xp.sum(rows.step * (rows.gradient + base.gradient[None]), axis=1)
    misfits = xp.where(probed, xp.abs(rows.value - base.value - rises), 0)
    return _Basis(
        passes=last.passes + 1,
        base=base,
        directions=directions * lengths[:, None],
        curvatures=curvatures * lengths**2,
        weak=(xp.abs(curvatures) < limits.weak) & (room > 2),
        spacing=xp.where(first & bent, own, last.spacing),
        scales=scales,
        misfit=xp.fmax(last.misfit, xp.max(misfits)),
        curved=last.curved | (~first & xp.any(misfits > 0.02 * bends)),
    )


def survey(
    slopes: Slopes, x: Array, spacing: Array, movable: Array, dense_up_to: int = DENSE_UP_TO
) -> Shape:
    """The shape of the loss in the `movable` numbers. `spacing` is a guess of steps to probe by."""
    if len(x) > dense_up_to:
        return survey_without_matrix(slopes, x, spacing, movable)
    xp = arithmetic_of(x)
    zero, ones, limits = xp.zeros((), x.dtype), xp.ones_like(x), precision(x)
    unknown = Probe(xp.zeros_like(x), zero, xp.zeros_like(x))
    axes = _Basis(
        xp.int32(0), unknown, xp.diag(spacing), ones, movable, spacing, ones, zero, zero > 0
    )
    end = xp.while_loop(
        lambda last: (last.passes == 0) | (xp.any(last.weak) & (last.passes < _MOST_PASSES)),
        lambda last: _refine(slopes, x, movable, last),
        axes,
    )
    gradient = xp.where(movable, end.base.gradient, 0)
    directions = xp.where(movable[None], end.directions, 0)
    along = xp.mv(directions, gradient)
    # To follow a slope of mere rounding would carry the search far along a flat direction.
    doubt = 10 * eps(x) * limits.stretch * xp.maximum(xp.max(xp.abs(along)), 1)
    level = (xp.abs(end.curvatures) < 0.01) & (xp.abs(along) < doubt)
    scaled = directions / end.scales[None]
    flat = xp.where(level[:, None], scaled / _stretch(scaled, ones)[:, None], 0)
    whiten = (
        xp.where(level[:, None], 0, scaled - xp.mm(scaled, flat.T, flat)) * end.scales[None]
    ).T
    saddle = end.curvatures[0] < -0.1
    errors = end.scales * _stretch(scaled.T, ones)
    return Shape(
        value=end.base.value,
        gradient=end.base.gradient,
        spacing=end.spacing,
        scales=end.scales,
        whiten=whiten,
        promise=0.5 * xp.sum(xp.where(level, 0, along) ** 2),
        lead=xp.where(saddle, directions[0], 0),
        saddle=saddle,
        noise=rounding_of(end.base.value) + xp.minimum(end.misfit, 3 * limits.bend),
        ridge=xp.where((end.curved | xp.any(level)) & (errors > 2 * end.scales), errors, 0),
    )
