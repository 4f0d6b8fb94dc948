"""Standing in for a nonlinear function with a linear one, so that the linear steps apply.

Probing calls the user's function. Placing the probes and fitting the line are jkf's own
arithmetic, and are kept apart from it so that a loop can treat them differently.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jkf._linalg.factor import reciprocal, root, saved_ldl
from jkf._linalg.products import diagonal, mm, mv, outer, symmetrize, zero_outside
from jkf._model.calling import Functions
from jkf._model.status import Status
from jkf._steps import sigma_checks
from jkf._steps.folding import unfold, unwrap
from jkf._steps.missing import Blanks, Shielded, only_backwards, shielded
from jkf._types import (
    SensorMask,
    SigmaPoints,
    Square,
    StateMatrix,
    StateVector,
    Vector,
)

Placement = tuple[float, float, float] | None
"""Alpha, beta and kappa of the unscented transform, or None for a Jacobian."""


class Line(NamedTuple):
    """g(x) ≈ value + slope (x - mean) + N(0, scatter)."""

    value: Vector
    slope: Float[Array, "size states"]
    scatter: Square | None = None
    status: Int[Array, ""] | None = None
    """Whether the fit can be trusted. None if it always can."""
    blanks: Blanks | None = None
    """For `h`, the missing channels whose rows hold mere stand-ins."""


class Sigma(NamedTuple):
    points: SigmaPoints
    """As columns, the mean first."""
    whiten: StateMatrix
    """The inverse of the factor along whose columns the points lie."""
    collapsed: Bool[Array, ""] | None
    """Whether rounding has moved the points too far. None if they are never that close."""


class Probes(NamedTuple):
    """A function at the sigma points."""

    sigma: Sigma
    centre: Vector
    around: Float[Array, "size points-1"]
    """As columns, less the centre's value: so angles on both sides of ±π average properly."""
    folded: Bool[Array, "size"] | None = None
    """The channels in which those differences may be off by whole turns."""
    spoiled: Bool[Array, "size"] | None = None
    """For `h`, the missing channels that are not finite at some point."""


def _reach(placement: tuple[float, float, float], states: int) -> float:
    return placement[0] ** 2 * (states + placement[2])


def _are_close(reach: float, states: int) -> bool:
    """Whether rounding counts several times as much as it does in the mean itself."""
    return 4 * reach < states


@partial(jax.jit, static_argnums=0)
def sigma_points(
    placement: tuple[float, float, float], mean: StateVector, cov: StateMatrix
) -> Sigma:
    reach = _reach(placement, len(mean))
    parts, collapsed = saved_ldl(cov), None
    offsets = reach**0.5 * parts.factor()
    points = mean[:, None] + jnp.hstack([jnp.zeros_like(offsets[:, :1]), offsets, -offsets])
    if _are_close(reach, len(mean)):
        collapsed = jnp.any(sigma_checks.rounded_away(jnp.abs(mean), diagonal(cov), reach**-0.5))
    return Sigma(points, reciprocal(root(parts.pivots))[:, None] * parts.decorrelation, collapsed)


def with_slope(g: Callable[[Array], Array], x: StateVector) -> tuple[Array, Array]:
    jacobian = jax.jacrev if only_backwards(g, x) else jax.jacfwd
    slope, value = jacobian(lambda x: (g(x),) * 2, has_aux=True)(x)
    return value, slope


def probe_transition(
    functions: Functions, u: Float[Array, "inputs"] | None, mean: StateVector, sigma: Sigma | None
) -> Line | Probes:
    f = partial(functions.transition, u=u)
    if sigma is None:
        return Line(*with_slope(f, mean))
    values = jax.vmap(f, 1, 1)(sigma.points)
    if not functions.angles.state:
        return Probes(sigma, values[:, 0], values[:, 1:] - values[:, :1])
    still, u = lax.stop_gradient((functions, u))
    f = partial(still.transition, u=u)
    return Probes(sigma, values[:, 0], *unwrap(f, functions.angles.state, sigma.points, values))


def _measure(sloped: bool, x: Array, given: tuple[Functions, Array | None]) -> tuple[Array, ...]:
    h = partial(given[0].measurement, u=given[1])
    return with_slope(h, x) if sloped else (h(x),)


def probe_measurement(
    functions: Functions,
    u: Float[Array, "inputs"] | None,
    mean: StateVector,
    sigma: Sigma | None,
    observed: SensorMask,
) -> Line | Probes:
    def measure(x: Array) -> Shielded:
        return shielded(partial(_measure, sigma is None), observed, x, (functions, u))

    if sigma is None:
        (value, slope), (no_value, no_slope) = measure(mean)
        return Line(value, slope, blanks=Blanks(no_value, no_value | no_slope))
    (values,), (spoiled,) = jax.vmap(measure, 1, 1)(sigma.points)
    around = jax.vmap(functions.difference, (1, None), 1)(values[:, 1:], values[:, 0])
    folded = None
    if functions.residual is not None or functions.angles.measurement:
        still, u = lax.stop_gradient((functions, u))
        h = partial(still.measurement, u=u)
        if functions.residual is None:
            around, folded = unwrap(h, functions.angles.measurement, sigma.points, values)
        else:
            around, folded = unfold(h, still.difference, sigma.points, values, around)
    return Probes(sigma, values[:, 0], around, folded, jnp.any(spoiled, axis=1))


def _shift(placement: Placement, probes: Probes) -> Vector:
    assert placement is not None
    return jnp.sum(probes.around, axis=1) / (2 * _reach(placement, len(probes.sigma.whiten)))


def expected_value(placement: Placement, probes: Line | Probes) -> Vector:
    return probes.value if isinstance(probes, Line) else probes.centre + _shift(placement, probes)


def fit_line(
    placement: Placement,
    probes: Line | Probes,
    noise: Square,
    observed: Bool[Array, "size"] | None = None,
) -> Line:
    """The least-squares line through sigma points has the unscented transform's moments.

    It is judged beside the `noise` that is added to the function: Q, or R and what is `observed`.
    """
    if placement is None or isinstance(probes, Line):
        return probes  # type: ignore[return-value]
    (alpha, beta, kappa), n = placement, len(probes.sigma.whiten)
    reach, shift = _reach(placement, n), _shift(placement, probes)
    ahead, behind = probes.around[:, :n], probes.around[:, n:]
    # The centre's weight is near -n / reach. About the mean bend, no term of that size is left.
    bends, weight = (ahead + behind) / 2 - reach / n * shift[:, None], beta + alpha**2 * kappa / n
    scatter = symmetrize(mm(bends, bends.T) / reach + weight * outer(shift, shift))
    slope = mm(ahead - behind, probes.sigma.whiten) / (2 * reach**0.5)
    line = Line(probes.centre + shift, slope, scatter)
    return _judged(line, probes, reach, weight, noise, observed)


def _judged(
    line: Line,
    probes: Probes,
    reach: float,
    weight: float,
    noise: Square,
    observed: Bool[Array, "size"] | None,
) -> Line:
    n, scatter = len(probes.sigma.whiten), jnp.asarray(line.scatter)
    if observed is None and weight >= 0 and probes.sigma.collapsed is probes.folded is None:
        return line
    spread = jnp.sum((probes.around[:, :n] - probes.around[:, n:]) ** 2, axis=1) / (4 * reach)
    doubtful = jnp.zeros(len(noise), bool) if probes.folded is None else probes.folded
    if probes.sigma.collapsed is not None:
        size = jnp.abs(probes.centre) + mv(jnp.abs(line.slope), jnp.abs(probes.sigma.points[:, 0]))
        moved, own = jnp.any(probes.around != 0, axis=1), diagonal(noise)
        if observed is None:  # a measurement is weighed against its noise, and a state is not
            own += spread
        doubtful |= probes.sigma.collapsed
        doubtful |= sigma_checks.is_amplified(size, moved, spread, own, reach, n)

    if observed is None or probes.spoiled is None:
        bad = jnp.any(doubtful)
        if weight < 0:  # Q is often singular, and the spread of the state covers a slight lack
            bad |= sigma_checks.is_indefinite(noise + scatter, spread, 1e-3)
        return line._replace(status=_status(bad))
    bad, blank = jnp.any(doubtful & observed), (doubtful | probes.spoiled) & ~observed
    if weight < 0:
        bad |= sigma_checks.is_indefinite(zero_outside(observed, noise + scatter), spread, 0.0)
        blank |= sigma_checks.is_indefinite(noise + scatter, spread, 0.0) & ~observed
    scatter = zero_outside(~blank, scatter)
    return line._replace(scatter=scatter, status=_status(bad), blanks=Blanks(blank, blank))


def _status(bad: Array) -> Array:
    return jnp.where(bad, jnp.int32(Status.BAD_SIGMA_POINTS), jnp.int32(Status.OK))


def with_scatter(cov: Square, line: Line) -> Square:
    return cov if line.scatter is None else cov + line.scatter


def with_status(status: Array, line_status: Array | None) -> Array:
    return status if line_status is None else jnp.maximum(status, line_status)
