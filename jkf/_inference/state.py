"""The state of a filter between steps, and where it starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._inference.prior import prior_cov, prior_error
from jkf._inference.tally import Lingering
from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import diagonal, eps
from jkf._model.base import STATIONARY, BaseModel
from jkf._model.results import result, static
from jkf._model.status import Status
from jkf._steps.diffuse import flat_prior
from jkf._steps.forward import Coupling, worst
from jkf._steps.gaussian import Spread
from jkf._steps.least_squares import Evidence
from jkf._steps.rounding import with_diagonal
from jkf._steps.update import Moments


class _DiffuseMean(NamedTuple):
    """The mean in parts. A faint estimate of δ is huge, so they cannot be had by subtraction."""

    without_delta: Array
    evidence: Evidence
    total: Array


@result
class State:
    """Where a filter stands. `init`, `update`, `predict` and `filter` make one.

    `mean` and `cov` describe the current state. `status` is the worst so far.
    """

    mean: Array
    status: Array
    _spread: Any
    _revealed: tuple[Array, Coupling] | None
    """With correlated noise, what this step's measurements said of the coming process noise."""
    _diffuse: _DiffuseMean | None
    _lingering: Lingering
    form: str = static()

    @staticmethod
    def _of(
        now: Moments,
        status: Array,
        revealed: tuple[Array, Coupling] | None,
        lingering: Lingering,
        form: str,
    ) -> "State":
        mean = now.total_mean()
        parts = now.evidence and _DiffuseMean(now.mean, now.evidence, mean)
        return State(mean, status, now.spread, revealed, parts, lingering, form)

    def _moments(self) -> Moments:
        if self._diffuse is None:
            return Moments(self.mean, self._spread)
        without_delta, evidence, total = self._diffuse
        return Moments(without_delta + (self.mean - total), self._spread, evidence)

    @property
    def cov(self) -> Any:
        """None after a fixed-gain filter that did no covariance work."""
        if self._spread is None:
            return None
        total: Any = Spread.total
        for _ in self.status.shape if self._diffuse else ():
            total = jax.vmap(total)
        return total(self._spread)

    def _ranks(self) -> list[int]:
        hidden = jax.tree.leaves(self)[2:]
        return [1, 0, *(leaf.ndim - self.status.ndim for leaf in hidden)]


def nothing_revealed(model: Any, mean: Array) -> tuple[Array, Coupling] | None:
    if getattr(model, "N", None) is None:
        return None
    zeros = jnp.zeros((len(mean), len(mean)), mean.dtype)
    return jnp.zeros_like(mean), Coupling(zeros, zeros)


def prior_moments(model: BaseModel) -> tuple[Moments, Array]:
    """One model's first state, and whether it has a stationary one if asked."""
    diffuse, mean = np.array(model.diffuse), model._first_mean()
    cov, status = prior_cov(model)
    if model.m0 is STATIONARY:
        status = jnp.maximum(status, worst((jnp.isnan(mean[0]), Status.NOT_STATIONARY)))
    spread = Spread(cov, error=prior_error(model, cov))
    if not diffuse.any():
        return Moments(mean, spread), status
    loading = jnp.asarray(np.eye(len(diffuse), dtype=cov.dtype)[:, diffuse])
    spread = spread._replace(diffuse=flat_prior(loading))
    return Moments(mean, spread, Evidence.none(loading.shape[1], cov)), status


def in_form(spread: Spread, form: str) -> Spread:
    """The spread as a filter carries it: with its error, and a factor if the form has one."""
    cov = lax.stop_gradient(spread.cov)
    error = jnp.zeros_like(cov) if spread.error is None else spread.error
    if form != "sqrt":
        return spread._replace(factor=None, error=error)
    if spread.factor is not None:
        return spread._replace(error=error)
    # A factor cannot win back the digits that its pivots cancel.
    parts = ldl(cov)
    error = with_diagonal(error, eps(cov) * (diagonal(cov) - parts.pivots) + parts.dropped(cov))
    return spread._replace(factor=parts.factor(), error=error)


def prior_status(spread: Spread) -> Array:
    return worst((~is_semidefinite(spread.cov), Status.NOT_A_COVARIANCE))


def check_state(model: Any, state: Any, needs_cov: bool = True) -> None:
    if not isinstance(state, State):
        raise ValueError(
            f"state must be a jkf.State, but it is a {type(state).__name__}. "
            "Take it from jkf.init(model), or from the .state of a filter's result."
        )
    if needs_cov and state._spread is None:
        raise ValueError(
            "state has no covariance, because it comes from a fixed-gain filter that kept none. "
            "Add 'cov' to that filter's keep."
        )
    if state.mean.shape[-1] != len(model.diffuse):
        raise ValueError(
            f"state must have the model's {len(model.diffuse)} states, "
            f"but it has {state.mean.shape[-1]}."
        )
