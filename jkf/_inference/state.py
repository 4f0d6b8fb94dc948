"""The state of a filter between steps, and where it starts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jkf._linalg.products import symmetrize
from jkf._loop.batching import over_batch
from jkf._loop.deferred import Deferred, shapes_of
from jkf._model import checks
from jkf._model.arrays import as_array, as_floats
from jkf._model.base import BaseModel
from jkf._model.exporting import exportable
from jkf._model.fields import Fields
from jkf._model.results import result, static, summary
from jkf._model.shapes import AXES, shape_field
from jkf._model.switching import SwitchingModel
from jkf._passes.prior import in_form, prior_status
from jkf._passes.totals import Lingering, worse
from jkf._steps.diffuse import diffuse_prior
from jkf._steps.forward import Coupling
from jkf._steps.gaussian import Covariance
from jkf._steps.least_squares import Evidence
from jkf._steps.records import Modes, Moments
from jkf._types import ABSENT, Numeric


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
    """Where a filter stands. `init`, `update`, `predict` and `filter` make one."""

    mean: Float[Array, "*batch states"]
    """(n,): the estimate of the current state."""
    status: Int[Array, "*batch"]
    """The worst `Status` so far."""
    _covariance: Covariance
    _noise_estimate: tuple[Array, Coupling] | None
    """With correlated noise, what this step's measurements said of the coming process noise."""
    _diffuse: _DiffuseMean | None
    _lingering: Lingering
    form: str = static()
    """The form of the filter, which later steps keep."""
    _modes: Modes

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
        return State(
            mean, status, now.covariance, noise_estimate, parts, lingering, form, now.modes
        )

    def _moments(self) -> Moments:
        if self._diffuse is None:
            return Moments(self.mean, self._covariance, modes=self._modes)
        without_delta, evidence, total = self._diffuse
        return Moments(without_delta + (self.mean - total), self._covariance, evidence)

    @property
    def cov(self) -> Float[Array, "*batch states states"]:
        """None after a fixed-gain filter that did no covariance work."""
        if self._covariance is None:
            return ABSENT
        covariance = self._covariance
        return covariance.cov if covariance.diffuse is None else _total(covariance)

    @property
    def mode_probability(self) -> Float[Array, "*batch modes"] | None:
        """Under a switching model, the chance of each mode."""
        return None if self._modes is None else jnp.exp(self._modes.log_probability)

    def replace(
        self,
        *,
        mean: Numeric | None = None,
        cov: Numeric | None = None,
        status: Numeric | None = None,
    ) -> "State":
        """A copy with another mean or covariance, which has a model's shorthands.

        A new `cov` ends a diffuse prior. Under a switching model it is that of every mode, which
        then share one mean, and a new `mean` alone shifts them all. `status=jkf.Status.OK` forgets
        earlier faults.

        >>> state = jkf.init(jkf.models.constant_velocity()).replace(mean=[3, 0], cov=[4, 1])
        >>> state.cov.tolist()
        [[4.0, 0.0], [0.0, 1.0]]
        """
        batch, states = self.status.shape, self.mean.shape[-1]
        changes = {
            name: read_moment(name, value, states, batch, self.mean.dtype)
            for name, value in (("mean", mean), ("cov", cov))
            if value is not None
        }
        state = _edited(self, **changes)
        if status is None:
            return state
        codes = jnp.broadcast_to(jnp.asarray(as_array("status", status), jnp.int32), batch)
        return dataclasses.replace(state, status=codes)

    def __repr__(self) -> str:
        names = ("mean", "cov", "mode_probability", "status", "form")
        if not all(isinstance(leaf, Array | np.ndarray) for leaf in jax.tree.leaves(self)):
            names = ("mean", "status", "form")  # type: ignore[assignment]
        return summary(self, names, most_entries=144)

    def _ranks(self) -> list[int]:
        hidden = jax.tree.leaves(self)[2:]
        return [1, 0, *(leaf.ndim - self.status.ndim for leaf in hidden)]


def _edit_one(state: State, mean: Array | None, cov: Array | None) -> State:
    now = state._moments()
    if cov is None:
        shift = 0 if mean is None else mean - state.mean
        modes = now.modes and now.modes._replace(
            each=tuple(own._replace(mean=own.mean + shift) for own in now.modes.each)
        )
        return dataclasses.replace(state, mean=state.mean if mean is None else mean, _modes=modes)
    new = Moments(state.mean if mean is None else mean, Covariance(symmetrize(cov)))
    status = worse(state.status, prior_status(new))
    if now.modes is not None:
        new = new._replace(modes=now.modes._replace(each=(new,) * len(now.modes.each)))
    if now.evidence is not None:  # it stays, with no effect, so that a loop's carry keeps its shape
        spent = diffuse_prior(0 * now.covariance.diffuse.loading)._replace(active=jnp.array(False))
        none = Evidence.none(len(spent.anchored), cov)
        new = new._replace(covariance=new.covariance._replace(diffuse=spent), evidence=none)
    return State._of(
        in_form(new, state.form), status, state._noise_estimate, state._lingering, state.form
    )


@jax.jit
def _edited(state: State, mean: Array | None = None, cov: Array | None = None) -> State:
    return over_batch(_edit_one, state=(state, None), mean=(mean, 1), cov=(cov, 2))


def read_moment(
    name: str, value: Numeric, states: int, batch: tuple[int, ...], dtype: np.dtype
) -> Array:
    """With the shorthands and checks of a prior, or with the batch's axes before its full shape."""
    array, field = as_floats(name, value), {"mean": "m0", "cov": "P0"}[name]
    full = (states,) * len(AXES[field])
    if array.shape != batch + full:
        try:
            array = shape_field(field, array, 0, {"n": states})
        except ValueError:
            raise ValueError(
                f"{name} must have shape {full}{f' or {batch + full}' * bool(batch)}, but it has "
                f"shape {array.shape}."
            ) from None
    checks.check_finite(name, array)
    if name == "cov":
        checks.check_covariance(name, array)
    return jnp.asarray(array, dtype)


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
    modes = len(model.modes) if isinstance(model, SwitchingModel) else 0
    if (own := 0 if state._modes is None else len(state._modes.each)) != modes:
        raise ValueError(
            f"state must have the model's {modes or 'one'} mode{'s' * (modes > 1)}, but it has "
            f"{own or 'one'}. Pass jkf.init(model).replace(mean=state.mean, cov=state.cov)."
        )
