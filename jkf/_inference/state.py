"""The state of a filter between steps, and where it starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from jkf._loop.deferred import Deferred, shapes_of
from jkf._model.base import BaseModel
from jkf._model.exporting import exportable
from jkf._model.fields import Fields
from jkf._model.results import result, static
from jkf._passes.totals import Lingering
from jkf._steps.forward import Coupling
from jkf._steps.gaussian import Covariance
from jkf._steps.least_squares import Evidence
from jkf._steps.update import Moments
from jkf._types import ABSENT


@exportable
class _DiffuseMean(NamedTuple):
    """The mean in parts. A faint estimate of δ is huge, so they cannot be had by subtraction."""

    without_delta: Array
    evidence: Evidence
    total: Array


@jax.jit
def _total(covariance: Covariance) -> Array:
    total: Callable[[Covariance], Array] = Covariance.total
    for _ in covariance.cov.shape[:-2]:
        total = jax.vmap(total)
    return total(covariance)


@result
class State(Deferred):
    """Where a filter stands. `init`, `update`, `predict` and `filter` make one.

    `mean` and `cov` describe the current state. `status` is the worst so far.
    """

    mean: Float[Array, "*batch states"]
    status: Int[Array, "*batch"]
    _covariance: Covariance
    _noise_estimate: tuple[Array, Coupling] | None
    """With correlated noise, what this step's measurements said of the coming process noise."""
    _diffuse: _DiffuseMean | None
    _lingering: Lingering
    form: str = static()

    @staticmethod
    def _of(
        now: Moments,
        status: Array,
        noise_estimate: PyTree[Array],
        lingering: Lingering,
        form: str,
    ) -> "State":
        mean = now.total_mean()
        parts = now.evidence and _DiffuseMean(now.mean, now.evidence, mean)
        return State(mean, status, now.covariance, noise_estimate, parts, lingering, form)

    def _moments(self) -> Moments:
        if self._diffuse is None:
            return Moments(self.mean, self._covariance)
        without_delta, evidence, total = self._diffuse
        return Moments(without_delta + (self.mean - total), self._covariance, evidence)

    @property
    def cov(self) -> Float[Array, "*batch states states"]:
        """None after a fixed-gain filter that did no covariance work."""
        if self._covariance is None:
            return ABSENT
        covariance = self._covariance
        return covariance.cov if covariance.diffuse is None else _total(covariance)

    def _ranks(self) -> list[int]:
        hidden = jax.tree.leaves(self)[2:]
        return [1, 0, *(leaf.ndim - self.status.ndim for leaf in hidden)]


def no_noise_estimate(model: BaseModel | Fields, mean: Array) -> tuple[Array, Coupling] | None:
    if getattr(model, "N", None) is None:
        return None
    zeros = jnp.zeros((len(mean), len(mean)), mean.dtype)
    return jnp.zeros_like(mean), Coupling(zeros, zeros)


def check_state(model: BaseModel, state: State, needs_cov: bool = True) -> None:
    if not isinstance(state, State):
        raise ValueError(
            f"state must be a jkf.State, but it is a {type(state).__name__}. "
            "Take it from jkf.init(model), or from the .state of a filter's result."
        )
    state = shapes_of(state)
    if needs_cov and state._covariance is None:
        raise ValueError(
            "state has no covariance, because it comes from a fixed-gain filter that kept none. "
            "Add 'cov' to that filter's keep."
        )
    if state.mean.shape[-1] != len(model.diffuse):
        raise ValueError(
            f"state must have the model's {len(model.diffuse)} states, "
            f"but it has {state.mean.shape[-1]}."
        )
