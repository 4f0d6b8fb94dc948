"""Lag polynomials 1 - Σ c[i] L^(i+1), and their partial autocorrelations.

The roots lie outside the unit circle just if every partial autocorrelation lies in (-1, 1)
(Barndorff-Nielsen and Schou, 1973).
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._linalg.factor import reciprocal
from jkf._types import Vector


def from_partials(partials: Vector) -> Vector:
    """The Durbin-Levinson recursion."""
    found = partials[:1]
    for k in range(1, len(partials)):
        found = jnp.concatenate([found - partials[k] * found[::-1], partials[k : k + 1]])
    return found


def to_partials(coefficients: Vector, most: float = np.inf) -> Vector:
    """The same recursion backwards. Each is cut to a size of `most`."""
    found = []
    for _ in range(len(coefficients)):
        last, rest = jnp.clip(coefficients[-1], -most, most), coefficients[:-1]
        coefficients = (rest + last * rest[::-1]) * reciprocal(1 - last**2)
        found.append(last)
    return jnp.stack(found[::-1])


def product(plain: Array, seasonal: Array, period: int) -> Array:
    """The coefficients of the product of a polynomial in L and one in L to that power."""
    whole, size = jnp.pad(-plain, (1, 0), constant_values=1), period * len(seasonal)
    total = jnp.pad(whole, (0, size))
    for i in range(len(seasonal)):
        shift = period * (i + 1)
        total -= seasonal[i] * jnp.pad(whole, (shift, size - shift))
    return -total[1:]


def of_differences(lags: Sequence[int]) -> np.ndarray:
    """The coefficients of Π (1 - L^lag)."""
    whole = np.ones(1)
    for lag in lags:
        whole = np.pad(whole, (0, lag)) - np.pad(whole, (lag, 0))
    return -whole[1:]
