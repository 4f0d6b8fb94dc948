"""What the gaps of a batch mean for its route. They are given as `as_mask` takes them.

Data that are at hand are examined before anything is traced, so that only one route is compiled.
Traced data are tested when the program runs.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jkf._linalg import flow
from jkf._linalg.products import as_mask
from jkf._linalg.symbolic import nominal
from jkf._loop import plan
from jkf._model.exporting import exportable, may_be_static


def _same_along(mask: Array | np.ndarray, axis: int) -> Array | np.bool_:
    return (mask == mask[(slice(None),) * axis + (slice(1),)]).all()


def _change_often(mask: Array | np.ndarray) -> Array | bool:
    changes = (mask[..., 1:, :] != mask[..., :-1, :]).any(axis=-1)
    return plan.are_frequent(changes.sum(axis=-1, dtype=np.float32).mean(), nominal(mask.shape[-2]))


def _are_none(gaps: Array) -> Array:
    """A plain sum is three times as fast as a comparison, and settles most cases."""
    return jnp.all(gaps) if gaps.dtype == bool else ~jnp.isnan(jnp.sum(gaps))


def are_same(gaps: Array, axis: int) -> Array:
    return flow.either(
        _are_none(gaps),
        lambda: jnp.array(True),
        lambda: jnp.asarray(_same_along(as_mask(gaps), axis)),
    )


def are_frequent(gaps: Array) -> Array:
    return flow.either(
        _are_none(gaps), lambda: jnp.array(False), lambda: jnp.asarray(_change_often(as_mask(gaps)))
    )


@exportable
@may_be_static
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KnownGaps:
    """What examining the measurements has shown. It holds for those measurements alone."""

    shared: tuple[bool, ...]
    """For each of their batch axes, whether the gaps are the same along it."""
    frequent: bool

    @staticmethod
    def of(y: Array | np.ndarray) -> "KnownGaps | None":
        """None unless the host can read `y` without a copy."""
        if isinstance(y, Tracer) or (isinstance(y, Array) and not _is_on_one_cpu(y)):
            return None
        y, axes = np.asarray(y), range(y.ndim - 2)
        if y.all() if y.dtype == bool else not np.isnan(y.max()):
            return KnownGaps((True,) * len(axes), bool(plan.are_frequent(0, y.shape[-2])))
        missing = ~y if y.dtype == bool else np.isnan(y)
        shared = tuple(bool(_same_along(missing, axis)) for axis in axes)
        return KnownGaps(shared, bool(_change_often(missing)))

    def distinct(self, y: Array) -> Array:
        """The measurements with a length of one along the shared axes."""
        return y[tuple(slice(1 if own else None) for own in self.shared)]


def _is_on_one_cpu(y: Array) -> bool:
    return [device.platform for device in y.devices()] == ["cpu"]
