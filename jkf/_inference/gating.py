"""The chi-squared limits of a validation gate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc
from scipy.special import chdtri

from jkf._linalg import flow
from jkf._model.arrays import as_array, concrete


def _traced_quantiles(probability: Any, freedoms: np.ndarray) -> Any:
    def halve(_: Any, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (bounds[0] + bounds[1]) / 2
        below = gammainc(half, middle / 2) < probability
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    half = jnp.asarray(freedoms / 2, probability.dtype)
    upper = flow.sweep(64, halve, (0 * half, 4 * half + 200))[1]
    return jnp.where((probability > 0) & (probability < 1), upper, jnp.inf)


def gate_limits(gate: Any, sensors: int) -> Any:
    """The largest NIS to accept with 0, 1, ..., `sensors` degrees of freedom."""
    if gate is None:
        return None
    given = as_array("gate", gate)
    probability, freedoms = concrete(given), np.arange(1, sensors + 1)
    if given.ndim or not (probability is None or 0 < probability <= 1):
        raise ValueError(
            f"gate must be one probability above 0 and at most 1, such as 0.999, but it is {gate}."
        )
    if probability is None:
        limits = _traced_quantiles(lax.stop_gradient(given), freedoms)
        return jnp.concatenate([jnp.full(1, jnp.inf, limits.dtype), limits])
    return np.concatenate([[np.inf], chdtri(freedoms, 1 - float(probability))])
