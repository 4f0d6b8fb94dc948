"""Where the filter of a constant model ends up."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._inference.schedule import sorted_poles
from jkf._inference.series import in_one_dtype
from jkf._loop.batching import over_batch
from jkf._model.arrays import concrete
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.results import result, static
from jkf._model.status import EXPLANATIONS, Status, report, warn
from jkf._steps.gaussian import unbounded
from jkf._systems.riccati import Riccati, check_constant
from jkf._systems.stabilizing import stabilizing_solution


@result
class SteadyState:
    """What `steady_state` returns. Batch axes come first."""

    predicted_cov: Array
    """The covariance before an update. Infinite where it grows for ever, and NaN where its limit
    depends on the prior."""
    cov: Array
    """The covariance after an update; in continuous time, the same as `predicted_cov`."""
    gain: Array
    """The update gain P Hᵀ S⁻¹; in continuous time, (P Hᵀ + N) R⁻¹."""
    predictor_gain: Array
    """(F P Hᵀ + N) S⁻¹; in continuous time, the same as `gain`."""
    closed_loop: Array
    """F - predictor_gain H."""
    growth: Array
    """What the covariance gains in a step, or a unit of time. Its columns span the directions
    that grow, and it is zero if none does."""
    status: Array
    """A `Status` for each model."""
    continuous: bool = static()
    """Whether the model was one in continuous time."""

    @property
    def poles(self) -> Array:
        """The eigenvalues of `closed_loop`, the slowest first."""
        if not self.continuous:
            return sorted_poles(self.closed_loop)
        return jnp.sort(jnp.linalg.eigvals(self.closed_loop), axis=-1)[..., ::-1]


def _steady_one(model: Model | ContinuousModel) -> SteadyState:
    equation = Riccati.of(model)
    p, growth, unsettled, status, _ = stabilizing_solution(equation)
    terms, growth = equation.at(p), lax.stop_gradient(growth)

    def limit(cov: Array) -> Array:
        return unbounded(jnp.where(unsettled[:, None] & unsettled[None, :], jnp.nan, cov), growth)

    gains = terms.gain, terms.predictor_gain, terms.closed_loop
    return SteadyState(limit(p), limit(terms.cov), *gains, growth, status, equation.continuous)


@jax.jit
def _steady(model: Model | ContinuousModel) -> SteadyState:
    return over_batch(_steady_one, model=(in_one_dtype(model, None)[0], None))


def steady_state(model: Model | ContinuousModel) -> SteadyState:
    """The stabilising solution of the Riccati equation, with its gains and poles.

        P = F P Fᵀ + Q - (F P Hᵀ + N) (H P Hᵀ + R)⁻¹ (F P Hᵀ + N)ᵀ
        0 = A P + P Aᵀ + Q - (P Hᵀ + N) R⁻¹ (P Hᵀ + N)ᵀ           for a `ContinuousModel`

    Without one, `status` says why. If it is `UNDETECTABLE`, the gains are still their limits.

    >>> steady = jkf.steady_state(jkf.Model(F=0.5, H=1.0, Q=1.0, R=1.0, P0=1.0))
    >>> print(f"{steady.gain.item():.6f} {steady.predictor_gain.item():.6f}")
    0.531129 0.265564
    """
    check_constant(model, "steady_state")
    out = _steady(model)
    status, growth = concrete(out.status), concrete(out.growth)
    if (
        status is not None
        and growth is not None
        and status.ndim == 0
        and growth.any()
        and status == Status.UNDETECTABLE
    ):
        states = np.flatnonzero(growth.diagonal()).tolist()
        warn(f"UNDETECTABLE: the states {states} grow; {EXPLANATIONS[Status.UNDETECTABLE]}.")
    else:
        report(out.status, subject="model")
    return out
