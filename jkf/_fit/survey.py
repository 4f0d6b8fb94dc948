"""The Hessian of the loss, and the coordinates in which it is the identity.

Probes along the axes miss the curvature of a narrow valley, such as an origin far from the data
makes. So each weak direction is probed again along itself, until it is resolved or proves flat.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._fit.matrix_free import survey_without_matrix
from jkf._fit.probing import Loss, Probe, Shape, precision, probe, rounding_of
from jkf._linalg import flow
from jkf._linalg.lapack import one_at_a_time
from jkf._linalg.products import entry, eps, mm, mv

DENSE_UP_TO = 500
"""With more numbers than this, the matrix costs too much."""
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
    return jnp.sqrt(jnp.sum((directions / scales[None]) ** 2, axis=1))


def _probe_weak(loss: Loss, x: Array, last: _Basis) -> tuple[Probe, Probe]:
    """The probe at x, and one along each weak direction. Other rows have a step of zero."""
    first, limits, size = last.passes == 0, precision(x), len(x)
    trials = last.directions * jnp.where(first, 1, limits.bend**0.5)
    longest = jnp.where(first, jnp.inf, limits.stretch / _stretch(last.directions, last.scales))
    leeway = jnp.where(first, limits.leeway, 10).astype(x.dtype)

    def following(i: Array) -> Array:
        numbers = jnp.arange(size, dtype=jnp.int32)
        return jnp.min(jnp.where(last.weak & (numbers > i), numbers, size))

    def along_one(state: tuple[Array, Probe, Probe]) -> tuple[Array, Probe, Probe]:
        # Row -1 is the point itself: one call site keeps one copy of the filter in the program.
        i, base, rows = state
        row = jnp.maximum(i, 0)
        direction = jnp.where(i < 0, 0, entry(trials, row))
        found = probe(loss, x, base, direction, entry(longest, row), leeway)
        rows = Probe(*(old.at[row].set(new) for old, new in zip(rows, found, strict=True)))
        return following(i), flow.select(i < 0, found, base), rows

    rows = Probe(jnp.zeros_like(trials), jnp.zeros_like(x), jnp.zeros_like(trials))
    start = (jnp.where(first, -1, following(jnp.int32(-1))), last.base, rows)
    return flow.while_loop(lambda state: state[0] < size, along_one, start)[1:]


def _refine(loss: Loss, x: Array, movable: Array, last: _Basis) -> _Basis:
    first, limits = last.passes == 0, precision(x)
    base, rows = _probe_weak(loss, x, last)
    probed = jnp.any(rows.step != 0, axis=1)
    steps = jnp.where(probed[:, None], rows.step, last.directions)
    changes = jnp.where(probed[:, None] & movable[None], rows.gradient - base.gradient[None], 0)
    hessian = mm(changes, steps.T)
    bends = jnp.abs(jnp.diagonal(hessian))

    # A number without curvature keeps its size.
    bent, own = bends > 0, jnp.diagonal(steps)
    scales = jnp.where(bent, jnp.abs(own) / jnp.sqrt(bends), jnp.maximum(jnp.abs(x), 1))
    scales = jnp.where(first, scales, last.scales)
    capped = jnp.minimum(1 / jnp.sqrt(bends), limits.stretch / _stretch(steps, scales))
    lengths = jnp.where(first, scales / own, jnp.where(probed, capped, 1))
    unit = hessian * lengths[:, None] * lengths[None]
    unit = (unit + unit.T) / jnp.where(probed[:, None] & probed[None], 2, 1).astype(x.dtype)
    known = jnp.where(jnp.where(first, bent, probed), 0, last.curvatures)
    whole = jnp.where(jnp.isfinite(unit), unit, 0) + jnp.diag(known)
    curvatures, mix = one_at_a_time(jnp.linalg.eigh, whole)

    directions = mm(mix.T, steps * lengths[:, None])
    room = limits.stretch / _stretch(directions, scales)
    lengths = jnp.minimum(1 / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), limits.weak**3)), room)
    rises = 0.5 * jnp.sum(rows.step * (rows.gradient + base.gradient[None]), axis=1)
    misfits = jnp.where(probed, jnp.abs(rows.value - base.value - rises), 0)
    return _Basis(
        passes=last.passes + 1,
        base=base,
        directions=directions * lengths[:, None],
        curvatures=curvatures * lengths**2,
        weak=(jnp.abs(curvatures) < limits.weak) & (room > 2),
        spacing=jnp.where(first & bent, own, last.spacing),
        scales=scales,
        misfit=jnp.fmax(last.misfit, jnp.max(misfits)),
        curved=last.curved | (~first & jnp.any(misfits > 0.02 * bends)),
    )


def survey(loss: Loss, x: Array, spacing: Array, movable: Array) -> Shape:
    """The shape of the loss in the `movable` numbers. `spacing` is a guess of steps to probe by."""
    if len(x) > DENSE_UP_TO:
        return survey_without_matrix(loss, x, spacing, movable)
    zero, ones, limits = jnp.zeros((), x.dtype), jnp.ones_like(x), precision(x)
    unknown = Probe(jnp.zeros_like(x), zero, jnp.zeros_like(x))
    axes = _Basis(
        jnp.int32(0), unknown, jnp.diag(spacing), ones, movable, spacing, ones, zero, zero > 0
    )
    end = flow.while_loop(
        lambda last: (last.passes == 0) | (jnp.any(last.weak) & (last.passes < _MOST_PASSES)),
        lambda last: _refine(loss, x, movable, last),
        axes,
    )
    gradient = jnp.where(movable, end.base.gradient, 0)
    directions = jnp.where(movable[None], end.directions, 0)
    slopes = mv(directions, gradient)
    # To follow a slope of mere rounding would carry the search far along a flat direction.
    doubt = 10 * eps(x) * limits.stretch * jnp.maximum(jnp.max(jnp.abs(slopes)), 1)
    level = (jnp.abs(end.curvatures) < 0.01) & (jnp.abs(slopes) < doubt)
    scaled = directions / end.scales[None]
    flat = jnp.where(level[:, None], scaled / _stretch(scaled, ones)[:, None], 0)
    whiten = (jnp.where(level[:, None], 0, scaled - mm(scaled, flat.T, flat)) * end.scales[None]).T
    saddle = end.curvatures[0] < -0.1
    errors = end.scales * _stretch(scaled.T, ones)
    return Shape(
        value=end.base.value,
        gradient=end.base.gradient,
        spacing=end.spacing,
        scales=end.scales,
        whiten=whiten,
        promise=0.5 * jnp.sum(jnp.where(level, 0, slopes) ** 2),
        lead=jnp.where(saddle, directions[0], 0),
        saddle=saddle,
        noise=rounding_of(end.base.value) + jnp.minimum(end.misfit, 3 * limits.bend),
        ridge=jnp.where((end.curved | jnp.any(level)) & (errors > 2 * end.scales), errors, 0),
    )
