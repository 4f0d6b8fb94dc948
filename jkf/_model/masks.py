"""`mask=`, which marks gaps without any NaN."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkf._model.arrays import as_array, concrete, on_host_if_plain
from jkf._model.dtypes import Numbers
from jkf._model.labels import check_time_axis
from jkf._types import Numeric


class Masked(NamedTuple):
    y: Numbers
    """Zero wherever it does not count."""
    observed: Numbers | None
    """Of the same shape. None without a mask, when NaN in `y` marks the gaps."""


def _broadcasts(shape: tuple[int, ...], y: tuple[int, ...], rank: int) -> bool:
    """Only batch axes may be new to `y`, or longer than its own."""
    pairs = enumerate(zip(reversed(shape), reversed(y), strict=False))
    return all(a == b or a == 1 or (b == 1 and i >= rank) for i, (a, b) in pairs)


def _by_channel(name: str, mask: Numbers, y: tuple[int, ...], rank: int) -> Numbers:
    by_channel, by_step = _broadcasts(mask.shape, y, rank), rank == 2 and mask.shape == y[:-1]
    if by_step and by_channel and mask.size != 1 and mask.shape[-1] != 1:
        raise ValueError(
            f"{name} has shape {mask.shape}, which could mark the steps or the sensors of y, of "
            f"shape {y}. Pass {name}[..., None] for steps, or {name}[None] for sensors."
        )
    if by_step:
        return mask[..., None]
    if not by_channel:
        raise ValueError(
            f"{name} must have the shape of y, {y}, or broadcast to it, but it has shape "
            f"{mask.shape}." + f" To mark whole steps, pass {name}[..., None]." * (rank == 2)
        )
    return mask


def read_mask(name: str, mask: Numeric, y: tuple[int, ...], rank: int = 2) -> Numbers:
    """Booleans that broadcast with `y`. `rank` counts the axes that are no batch axes."""
    if rank == 2 and len(getattr(mask, "dims", ())) == len(y):
        check_time_axis(name, mask, -2)
    flags = as_array(name, mask)
    if flags.dtype != bool:
        values = concrete(flags)
        if values is not None and not np.isin(values, (0, 1)).all():
            raise ValueError(
                f"{name} must hold True and False, or 1 and 0, but it holds "
                f"{values[~np.isin(values, (0, 1))].flat[0]}. To weigh a reading, change its R."
            )
        flags = flags != 0
    return _by_channel(name, flags, y, rank)


def masked(y: Numbers, mask: Numeric | None, rank: int = 2) -> Masked:
    """A value counts where the mask is True, unless it is NaN."""
    if mask is None:
        return Masked(y, None)
    flags, plain = map(on_host_if_plain, (read_mask("mask", mask, y.shape, rank), y))
    xp: ModuleType = np if type(flags) is type(plain) is np.ndarray else jnp
    flags, y = xp.broadcast_arrays(flags, plain if xp is np else y)
    observed = flags & ~xp.isnan(y)
    return Masked(xp.where(observed, y, xp.zeros_like(y)), observed)
