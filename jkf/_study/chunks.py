"""How many runs of a study a device takes at once."""

import math

import jax
import numpy as np

from jkf._loop.batching import batch_shape
from jkf._loop.room import Workload, record_of
from jkf._study.design import Design

_UNIT = 32
"""Chunks are multiples of this, to fill vector lanes, unless memory forbids."""
_COST = 100
"""Nanoseconds a step, at the least."""
_CACHE = 2**24
_MEMORY = 2**32
"""In bytes: what a chunk may take, where the device does not say how much it has."""


def bytes_per_run(design: Design) -> int:
    """A bound on the tables that one run fills, each of which may be copied once."""
    n, m = len(design.model.diffuse), design.model.sensors
    each_step = 4 * n + 3 * m + 4  # draws, states, readings, errors, variances, NEES and NIS
    if design.screen is not None:
        each_step += 2 * n + 4
    if design.statistics is not None:
        each_step += 2 * n * n + n * m + m * m + 2 * n + m + 2
    numbers = 2 * design.steps * each_step + 16 * (n + m) ** 2
    filters = math.prod(batch_shape(model=(design.model, None), truth=(design.truth, None)))
    return numbers * filters * design.model._dtype.itemsize


def default_chunk(design: Design, needed: int) -> int:
    """On a CPU, what stays in the cache. On a GPU, what fits in a quarter of its memory."""
    device, size = jax.local_devices()[0], bytes_per_run(design)
    room = (device.memory_stats() or {}).get("bytes_limit", 4 * _MEMORY) // 4
    most = max(room // size, 1)
    if device.platform == "cpu":
        most = min(most, max(_CACHE // size, _UNIT))
    if most < _UNIT:
        return most
    if needed < most:
        shapes = tuple(map(np.shape, jax.tree.leaves(design)))
        work = Workload(design.steps, needed, _COST, narrowest=needed, pads_time=False)
        needed = record_of((jax.tree.structure(design), shapes)).room_for(work).series or needed
    return _UNIT * min(most // _UNIT, math.ceil(needed / _UNIT))
