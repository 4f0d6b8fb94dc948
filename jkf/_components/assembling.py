"""The model of a sum of parts, and the parts of its measurement."""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jkf._components.component import Block
from jkf._components.layout import Layout, Outline, for_each_copy
from jkf._model.linear import Model
from jkf._model.shapes import FieldLike, per_step
from jkf._types import Vector


def columns_by_part(outline: Outline) -> Iterator[slice]:
    """Of the regressors."""
    end = 0
    for part in outline.parts:
        start, end = end, end + part._regressors
        yield slice(start, end)


def _for_all_sensors(copies: Block) -> Block:
    """From one for each sensor, along the first axis, which share nothing."""

    def side_by_side(own: Array | None, has_rows: bool) -> Array | None:
        """Of `(copies, ..., rows, columns)`."""
        if own is None:
            return None
        own = jnp.moveaxis(own if has_rows else own[..., None, :], 0, -3)
        *lead, count, _, columns = own.shape
        mine = np.eye(count, dtype=bool).reshape(*[1] * len(lead), count, 1, count, 1)
        return jnp.where(mine, own[..., None, :], 0).reshape(*lead, -1, count * columns)

    f, h, q, p0, r, drift, offset = (own if own is None else jnp.asarray(own) for own in copies)
    return Block(
        F=side_by_side(f, True),
        H=side_by_side(h, False),
        Q=side_by_side(q, True),
        P0=side_by_side(p0, True),
        R=r,
        state_offset=None if drift is None else drift.ravel(),
        offset=None if offset is None else jnp.moveaxis(offset, 0, -1),
    )


def _blocks(layout: Layout, x: Vector, regressors: Array | None) -> list[Block]:
    outline, found = layout.outline, []
    table = jnp.zeros((1, 0), x.dtype) if regressors is None else regressors
    for part, values, columns in zip(
        outline.parts, layout.values(x), columns_by_part(outline), strict=True
    ):
        make = functools.partial(part._block, regressors=table[..., columns])
        if part.IS_COMMON:
            block = make({name: own[0] for name, own in values.items()})
        else:
            block = _for_all_sensors(for_each_copy(make, values))
        found.append(jax.tree.map(lambda own: own.astype(x.dtype), block))
    return found


def _alike(arrays: list[Array], rank: int) -> list[Array]:
    """With the same axes in front of their own."""
    lead = jnp.broadcast_shapes(*(own.shape[: own.ndim - rank] for own in arrays))
    return [jnp.broadcast_to(own, lead + own.shape[own.ndim - rank :]) for own in arrays]


def _field(array: Array, rank: int) -> FieldLike:
    return per_step(array) if array.ndim > rank else array


def model_of(layout: Layout, x: Vector, regressors: Array | None) -> Model:
    """The states are those of each part in turn."""
    blocks, sensors = _blocks(layout, x, regressors), len(layout.outline.sensors)
    zero = jnp.zeros((1, 1), x.dtype)
    moving = [own for own in blocks if own.F is not None] or [
        Block(zero, jnp.tile(zero, (sensors, 1)), zero, zero)
    ]
    qs = [jnp.asarray(own.Q) for own in moving]
    noise = sum((own.R for own in blocks if own.R is not None), jnp.zeros(sensors, x.dtype))
    fields: dict[str, FieldLike] = {}
    if offsets := [own.offset for own in blocks if own.offset is not None]:
        fields["measurement_offset"] = _field(functools.reduce(operator.add, _alike(offsets, 1)), 1)
    if any(own.state_offset is not None for own in moving):
        drifts = zip((own.state_offset for own in moving), qs, strict=True)
        fields["state_offset"] = jnp.concatenate(
            [jnp.zeros_like(q[0]) if d is None else d for d, q in drifts]
        )
    priors = [
        jnp.zeros_like(q) if own.P0 is None else own.P0 for own, q in zip(moving, qs, strict=True)
    ]
    return Model(
        F=block_diag(*(own.F for own in moving)),
        H=_field(jnp.concatenate(_alike([jnp.asarray(own.H) for own in moving], 2), axis=-1), 2),
        Q=block_diag(*qs),
        R=noise,
        P0=None if all(layout.outline.diffuse) else block_diag(*priors),
        diffuse=layout.outline.diffuse,
        **fields,  # type: ignore[arg-type]
    )


class Shares(NamedTuple):
    """Each `(steps, sensors, parts)`."""

    mean: Array
    variance: Array


def _seen(h: Array, cov: Array) -> Array:
    """The diagonal of H P Hᵀ at each step, infinite if an infinite entry of P has a part in it."""
    is_open = ~jnp.isfinite(cov)
    variance, lost = (
        jnp.einsum("tmi,tij,tmj->tm", a, b, a)
        for a, b in ((h, jnp.where(is_open, 0, cov)), (jnp.abs(h), is_open.astype(h.dtype)))
    )
    return jnp.where(lost > 0, jnp.inf, jnp.maximum(variance, 0))


def shares_of(
    layout: Layout, x: Vector, regressors: Array | None, y: Array, mean: Array, cov: Array
) -> Shares:
    """Given the smoothed states of one series. The noise is what the other parts leave."""
    blocks, loadings, means, end = _blocks(layout, x, regressors), [], [], 0
    for block in blocks:
        h = jnp.zeros((y.shape[-1], 0), y.dtype) if block.H is None else jnp.asarray(block.H)
        start, end = end, end + h.shape[-1]
        h = jnp.broadcast_to(h, y.shape + h.shape[-1:])
        loadings.append(jnp.pad(h, ((0, 0), (0, 0), (start, mean.shape[-1] - end))))
        offset = jnp.broadcast_to(0 if block.offset is None else block.offset, y.shape)
        means.append(jnp.einsum("tmi,ti->tm", loadings[-1], mean) + offset)
    variances, gaps = [_seen(h, cov) for h in loadings], jnp.isnan(y)
    for i, block in enumerate(blocks):
        if block.R is not None:
            means[i] = jnp.where(gaps, 0, y - sum(means))
            variances[i] = jnp.where(gaps, block.R[None], _seen(jnp.asarray(sum(loadings)), cov))
    return Shares(jnp.stack(means, axis=-1), jnp.stack(variances, axis=-1))
