"""Chi-squared tails and quantiles. scipy's stay accurate at millions of degrees of freedom."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.factor import reciprocal
from jkf._model.arrays import concrete

_CLOSEST = 18
"""A square within exp(-18) of a gate counts as that far from it."""


def _on_the_host(function: Callable[..., np.ndarray], *arrays: Array) -> Array:
    arrays = tuple(jax.lax.stop_gradient(jnp.broadcast_arrays(*arrays)))
    like = jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)

    def call(*values: object) -> np.ndarray:
        return np.asarray(
            function(*(np.asarray(value, np.float64) for value in values)), like.dtype
        )

    if all(concrete(array) is not None for array in arrays):
        return jnp.asarray(call(*map(concrete, arrays)))
    return jax.pure_callback(call, like, *arrays, vmap_method="broadcast_all")


def upper_tail(total: Array, freedom: Array) -> Array:
    """The chance of a sum at least this large; 1 without any freedom."""
    return _on_the_host(lambda x, k: np.where(k > 0, special.chdtrc(k, x), 1), total, freedom)


def both_tails(total: Array, freedom: Array) -> Array:
    """The chance of a sum at least this far out, on either side."""

    def chance(x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.where(k > 0, 2 * np.minimum(special.chdtr(k, x), special.chdtrc(k, x)), 1)

    return _on_the_host(chance, total, freedom)


def interval(freedom: Array, outside: float) -> Array:
    """The bounds, on a new last axis, that a sum leaves with the chance `outside`."""

    def quantile(above: float) -> Array:
        return _on_the_host(lambda k: np.where(k > 0, special.chdtri(k, above), 0), freedom)

    return jnp.stack([quantile(1 - outside / 2), quantile(outside / 2)], axis=-1)


def read_false_alarm(rate: float) -> float:
    if not isinstance(rate, float) or not 0 < rate < 1:
        raise ValueError(f"false_alarm must be a float between 0 and 1, but it is {rate!r}.")
    return rate


def too_many(count: Array, trials: Array, limit: Array) -> Array:
    """The chance of so many trials beyond a gate, whose `limit` is for one degree of freedom."""

    def chance(k: np.ndarray, n: np.ndarray, c: np.ndarray) -> np.ndarray:
        return np.where(
            k > 0, special.betainc(np.maximum(k, 1), n - k + 1, special.chdtrc(1, c)), 1
        )

    return _on_the_host(chance, count, trials, limit)


def _stretches(freedom: float, limit: float) -> Callable[[np.ndarray], np.ndarray]:
    """`stretch` against -log(1 - square / limit). A quantile costs more than ten filter steps."""
    from scipy.interpolate import CubicSpline  # slow to import, and needed only under a gate

    closeness = _CLOSEST * np.linspace(0, 1, 600) ** 2
    squares, kept = -limit * np.expm1(-closeness), special.chdtr(freedom, limit)
    below = special.chdtr(freedom, squares) / kept
    above = (special.chdtrc(freedom, squares) - special.chdtrc(freedom, limit)) / kept
    low, high = 2 * special.gammaincinv(freedom / 2, below), special.chdtri(freedom, above)
    at_zero = np.full_like(squares, kept ** (-2 / freedom))
    factors = np.divide(
        np.where(below < 0.5, low, high), squares, out=at_zero, where=below > 1e-200
    )
    return CubicSpline(closeness, factors)


@custom_jvp
def stretch(square: Array, freedom: Array, limit: Array) -> Array:
    """The factor that takes a square known to be below `limit` to the same quantile of all."""

    def factor(x: np.ndarray, k: np.ndarray, c: np.ndarray) -> np.ndarray:
        factors = np.ones(x.shape)
        for own_k in np.unique(k[(k > 0) & (c < np.inf)]):
            for own_c in np.unique(c[(k == own_k) & (c < np.inf)]):
                own = (k == own_k) & (c == own_c)
                closeness = -np.log(np.maximum(1 - x[own] / own_c, np.exp(-_CLOSEST)))
                factors[own] = _stretches(own_k, own_c)(closeness)
        return factors

    return _on_the_host(factor, square, freedom, limit)


@stretch.defjvp
def _stretch_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """A quantile moves by the ratio of the densities."""
    square, freedom, limit = primals
    factor, kept = stretch(*primals), 1 - upper_tail(limit, freedom)
    slope = factor ** (1 - freedom / 2) * jnp.exp((factor - 1) * square / 2) * reciprocal(kept)
    return factor, (slope - factor) * reciprocal(square) * tangents[0]
