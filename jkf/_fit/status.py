"""Why a fit stopped, and what to do about it."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._linalg import flow
from jkf._linalg.products import diagonal, eps
from jkf._loop.batching import over_batch
from jkf._model.base import BaseModel
from jkf._model.fields import split_fields
from jkf._model.nonlinear import has_noise_functions
from jkf._model.status import Code
from jkf._model.switching import SwitchingModel, modes_of
from jkf._types import Index

Method = Literal["L-BFGS", "optimizer", "EM", "components"]


class FitStatus(Code):
    """Why a fit stopped."""

    CONVERGED = 0
    """It is at a maximum, which may be a local one."""
    MAX_STEPS = 1
    """It was still improving when it had used `max_steps`."""
    STALLED = 2
    """No step improves the likelihood, although its slope is not zero."""
    UNBOUNDED = 3
    """The likelihood grows without bound as a variance goes to zero."""
    BAD_START = 4
    """The likelihood is not finite, or not to be trusted, at the start and all that was tried."""
    RUNAWAY = 5
    """The likelihood keeps rising, ever more slowly, as an entry of the model goes to infinity."""
    STOPPED_EARLY = 6
    """From `tune`: the validation loss is lowest short of the least training loss. No fault."""


_REASONS = {
    FitStatus.MAX_STEPS: (
        "did not converge within max_steps. Raise it, or fit again from the estimates returned"
    ),
    FitStatus.STALLED: (
        "stalled where no step improves the likelihood although its slope is not zero. In "
        "float32, use float64. Otherwise the best model lies at the edge of the valid ones, or at "
        "a kink: give jkf.fit_params a smooth function that is valid for all numbers"
    ),
    FitStatus.UNBOUNDED: (
        "found that the likelihood has no maximum: it is unbounded as a variance goes to zero, "
        "because the model can match some data to within rounding. Drop that sensor, or hold its "
        "variance fixed above zero. If float32 has rounded the noise away, use float64"
    ),
    FitStatus.BAD_START: (
        "could not start, as the likelihood or the penalty is not finite there, or has lost its "
        "digits, as it may in float32. Run jkf.filter on the first guess for the cause and the cure"
    ),
    FitStatus.RUNAWAY: (
        "found no maximum: the likelihood keeps rising along a ridge on which an entry of the "
        "model grows without end. Hold that entry fixed, or add a penalty on its size"
    ),
}
_SHORT_OF_THE_TOP = {
    ("optimizer", FitStatus.MAX_STEPS): (
        "did not converge within max_steps. Leave out optimizer, or raise max_steps with a "
        "learning rate that suits the parameters and decays"
    ),
    ("optimizer", FitStatus.STALLED): (
        "stalled, as the optimizer's steps do not improve the likelihood although its slope is "
        "not zero. Leave out optimizer, or lower its learning rate"
    ),
    ("components", FitStatus.MAX_STEPS): "did not converge within max_steps. Raise it",
    ("components", FitStatus.STALLED): (
        "stalled where no step improves the likelihood although its slope is not zero. In "
        "float32, use float64. Otherwise the model has more parameters than the data support: "
        "lower its order, drop a part, or hold a parameter fixed"
    ),
    ("components", FitStatus.UNBOUNDED): (
        "found that the likelihood has no maximum, because the components match the series to "
        "within rounding, as they do a constant one. If float32 has rounded the noise away, use "
        "float64"
    ),
    ("components", FitStatus.BAD_START): (
        "could not start. The series has too few readings for its parameters, or the values that "
        "are held fixed rule it out, or float32 has lost its digits"
    ),
    ("EM", FitStatus.MAX_STEPS): (
        "did not converge within max_steps, and EM can take very many. Go on with jkf.fit from "
        "the model returned"
    ),
    ("EM", FitStatus.STALLED): (
        "stalled where EM's steps gain nothing although the likelihood's slope is not zero. Go "
        "on with jkf.fit from the model returned"
    ),
}


def reasons(method: Method) -> dict[FitStatus, str]:
    """For each way to fail."""
    return {code: _SHORT_OF_THE_TOP.get((method, code), text) for code, text in _REASONS.items()}


def first_that_holds(*cases: tuple[Array, int], otherwise: int | Array) -> Array:
    xp = arithmetic_of(cases[0][0])
    status = xp.int32(otherwise)
    for holds, code in reversed(cases):
        status = xp.where(holds, int(code), status)
    return status


def _variances(cov: Array) -> Array:
    """The diagonal, at its largest over the steps."""
    return jax.vmap(diagonal)(cov.reshape(-1, *cov.shape[-2:])).max(axis=0)


def _noise_at_sensors(model: BaseModel) -> tuple[Array, Array]:
    """Each sensor's own variance, and roughly the most that one step of the state adds to it."""
    if model._is_batch:
        each = over_batch(_noise_at_sensors, model=(model, None))
        own, process = (a.reshape(-1, a.shape[-1]).max(axis=0) for a in each)
        return own, process
    constant, varying = split_fields(model, in_full=False)
    fields = constant | varying
    own = _variances(fields.R) if fields.variances is None else fields.variances.max(axis=0)
    process = _variances(fields.Q)
    if fields.H is None:
        return own, jnp.full_like(own, jnp.max(process))
    f, h = (jnp.abs(a).reshape(-1, *a.shape[-2:]).max(axis=0) for a in (fields.F, fields.H))

    def passed_on(_: Index, sizes: Array) -> Array:
        return jnp.maximum(sizes, jnp.max(jnp.where(f > 0, sizes[None], 0), axis=1))

    return own, jnp.max(h**2 * flow.sweep(len(f) - 1, passed_on, process)[None], axis=1)


def _lost_in(readings: Array) -> Array:
    """The deviation at which a search loses its way, some digits before the last."""
    return eps(readings) ** 0.75 / 5 * readings


def is_without_noise(model: BaseModel, y: Array) -> Array:
    """Whether that of some sensor is no more than rounding. `y` is as in `refine_status`."""
    noise = jnp.add(*_noise_at_sensors(model))
    readings = jnp.max(y.reshape(-1, len(noise)), axis=0)
    return jnp.any((noise <= _lost_in(readings) ** 2) & (readings >= 0))


def refine_status(
    status: Array, guess: BaseModel, model: BaseModel, y: Array, steps: Array | int
) -> Array:
    """A search that drove a sensor's noise down to rounding was climbing without end.

    `y` holds the sizes of the readings, and -1 for those that are missing.
    """
    if isinstance(model, SwitchingModel):
        for first, mode in zip(modes_of(guess), model.modes, strict=True):
            status = refine_status(status, first, mode, y, steps)
        return status
    if has_noise_functions(model):
        return status
    own, process = (a.astype(y.dtype) for a in _noise_at_sensors(model))
    own_at_first, process_at_first = (a.astype(y.dtype) for a in _noise_at_sensors(guess))
    readings = jnp.max(y.reshape(-1, len(own)), axis=0)
    noise, underflow = own + process, np.sqrt(jnp.finfo(y.dtype).tiny)
    stalled = status == FitStatus.STALLED.value
    resolution = jnp.where(stalled, _lost_in(readings), eps(y) * readings)
    rounding = jnp.where(readings > 0, resolution**2, underflow)
    exact = (noise < own_at_first + process_at_first) & (noise < rounding) & (readings >= 0)
    # The prior alone can explain as many steps as there are states.
    beyond_prior = (noise > 0) & (jnp.asarray(steps) > len(model.diffuse))
    # Sensors that repeat each other lose their noise beside that of the state.
    repeated = jnp.sum((own < own_at_first) & (own < 1e4 * eps(y) * process)) > 1
    gave_up = stalled | (status == FitStatus.MAX_STEPS.value)
    return first_that_holds(
        (status == FitStatus.BAD_START.value, FitStatus.BAD_START),
        (jnp.any(exact & (gave_up | beyond_prior)), FitStatus.UNBOUNDED),
        (repeated & stalled, FitStatus.UNBOUNDED),
        otherwise=status,
    )
