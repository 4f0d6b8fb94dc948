"""Standing in for a nonlinear function with a linear one, so that the linear steps apply.

Probing calls the user's function. Placing the probes and fitting the line are jkf's own
arithmetic, and are kept apart from it so that a loop can treat them differently.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import mm, outer, symmetrize

Placement = tuple[float, float, float] | None
"""Alpha, beta and kappa of the unscented transform, or None for a Jacobian."""


class Line(NamedTuple):
    """g(x) ≈ value + slope (x - mean) + N(0, scatter)."""

    value: Array
    slope: Array
    scatter: Any = None
    status: Array | None = None
    """Whether the fit can be trusted. None if it always can."""


class Probes(NamedTuple):
    """A function at the sigma points."""

    centre: Array
    around: Array
    """As columns, less the centre's value: so angles on both sides of ±π average properly."""
    whiten: Array
    """The inverse of the factor along whose columns the points lie."""


def _reach(placement: tuple[float, float, float], states: int) -> float:
    return placement[0] ** 2 * (states + placement[2])


def sigma_points(placement: tuple[float, float, float], state: tuple[Array, Array]) -> Any:
    """The points as columns, the mean first; and `whiten`."""
    mean, parts = state[0], ldl(state[1])
    offsets = _reach(placement, len(mean)) ** 0.5 * parts.factor()
    points = mean[:, None] + jnp.hstack([jnp.zeros_like(offsets[:, :1]), offsets, -offsets])
    return points, reciprocal(root(parts.pivots))[:, None] * parts.unmix


def probe(g: Callable[[Array], Array], difference: Any, mean: Array, sigma: Any) -> Line | Probes:
    if sigma is None:
        slope, value = jax.jacfwd(lambda x: (g(x),) * 2, has_aux=True)(mean)
        return Line(value, slope)
    values = jax.vmap(g, 1, 1)(sigma[0])
    around = jax.vmap(difference, (1, None), 1)(values[:, 1:], values[:, 0])
    return Probes(values[:, 0], around, sigma[1])


def _shift(placement: Any, probes: Probes) -> Array:
    return jnp.sum(probes.around, axis=1) / (2 * _reach(placement, len(probes.whiten)))


def expected_value(placement: Placement, probes: Line | Probes) -> Array:
    return probes.value if isinstance(probes, Line) else probes.centre + _shift(placement, probes)


def fit_line(placement: Any, probes: Line | Probes) -> Line:
    """The least-squares line through sigma points has the unscented transform's moments."""
    if isinstance(probes, Line):
        return probes
    (alpha, beta, _), n, shift = placement, len(probes.whiten), _shift(placement, probes)
    reach, ahead, behind = _reach(placement, n), probes.around[:, :n], probes.around[:, n:]
    bends = (ahead + behind) / 2 - shift[:, None]
    centre_weight = 2 - n / reach - alpha**2 + beta
    scatter = symmetrize(mm(bends, bends.T) / reach + centre_weight * outer(shift, shift))
    slope = mm(ahead - behind, probes.whiten) / (2 * reach**0.5)
    return Line(probes.centre + shift, slope, scatter)


def with_scatter(cov: Array, line: Line) -> Array:
    return cov if line.scatter is None else cov + line.scatter
