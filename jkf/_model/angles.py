"""Entries of the state and the measurement that are angles, in radians."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._model.arrays import read_indices

TURN = 2 * math.pi


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Angles:
    state: tuple[int, ...] = ()
    measurement: tuple[int, ...] = ()


def read_angles(name: str, given: object, size: int, noun: str) -> tuple[int, ...]:
    return () if given is None else tuple(sorted(read_indices(name, given, size, noun)))


def among(angles: tuple[int, ...], like: Array) -> np.ndarray:
    """Which entries along the last axis those are."""
    return np.isin(np.arange(like.shape[-1]), angles).reshape(*[1] * (like.ndim - 1), -1)


def wrapped(values: Array, angles: tuple[int, ...]) -> Array:
    """With those entries along the last axis between -π and π. What is there stays exact."""
    if not angles:
        return values
    return values - jnp.where(among(angles, values), TURN * jnp.round(values / TURN), 0)
