"""The matrices of the usual parts of a time series, for `jkf.models` and `jkf.components`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jkf._model.arrays import as_array, as_count, concrete
from jkf._model.dtypes import Numbers
from jkf._model.harmonics import rotation


class Part(NamedTuple):
    """With one sensor."""

    F: Numbers
    H: np.ndarray
    G: Numbers | None = None


def trend(states: int) -> Part:
    """A level, or a level and its slope."""
    return Part(np.eye(states, dtype=int) + np.eye(states, k=1, dtype=int), _first_of(states))


def _first_of(states: int) -> np.ndarray:
    return np.eye(1, states, dtype=int)[0]


class Season(NamedTuple):
    period: float
    harmonics: int

    @staticmethod
    def read(period: float, harmonics: int | None) -> "Season":
        known = concrete(as_array("period", period))
        if known is None or known.ndim or not 2 <= known < np.inf:
            raise ValueError(f"period must be a Python number of at least 2, but it is {period}.")
        period = float(known)
        count = as_count("harmonics", int(period // 2) if harmonics is None else harmonics)
        if count > period / 2:
            raise ValueError(
                f"harmonics must be at most half the period, {period:g}, but it is {count}."
            )
        return Season(period, count)

    def sinusoids(self) -> Part:
        blocks = [rotation(harmonic, self.period) for harmonic in range(1, self.harmonics + 1)]
        h = np.concatenate([np.eye(len(block))[0] for block in blocks])
        return Part(scipy.linalg.block_diag(*blocks), h)

    def dummies(self) -> Part:
        """The effects of a whole period add up to one noise."""
        states = int(self.period) - 1
        h = _first_of(states)
        return Part(np.eye(states, k=-1) - h[:, None], h, h[:, None])


def arma(ar: Array, ma: Array) -> Part:
    """In Harvey's form, whose first state is the process."""
    states = max(len(ar), len(ma) + 1)
    first = _first_of(states)
    column = jnp.pad(ar, (0, states - len(ar)))[:, None]
    f = jnp.where(first[None] == 1, column, np.eye(states, k=1, dtype=ar.dtype))
    g = jnp.pad(jnp.pad(ma, (1, 0), constant_values=1), (0, states - len(ma) - 1))
    return Part(f, first, g[:, None])
