"""One step at a time, for those who own the loop."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jkf._inference.arguments import read_form
from jkf._inference.gating import GateLike, in_type, read_screen
from jkf._inference.series import announce, in_one_dtype
from jkf._inference.state import State, check_state, no_noise_estimate
from jkf._inference.stepping import Faults, OneStep, Reading, Stepped, in_python
from jkf._linalg.factor import triangularize
from jkf._linalg.products import as_mask, mv
from jkf._loop.batching import over_batch
from jkf._loop.deferred import Deferred, shapes_of
from jkf._model import data
from jkf._model.angles import Angles
from jkf._model.base import BaseModel
from jkf._model.calling import functions_of
from jkf._model.dtypes import Numbers, common_dtype
from jkf._model.fields import Fields, split_fields
from jkf._model.linear import Model
from jkf._model.masks import masked
from jkf._model.results import result
from jkf._model.status import FilterWarning, Status, report
from jkf._model.switching import DiscreteModel, SwitchingModel
from jkf._passes.forward import checked, with_diffuse_part
from jkf._passes.per_step import PER_STEP, WITHOUT_NAN
from jkf._passes.prior import in_form, prior_moments, prior_status
from jkf._passes.totals import Lingering, Totals, Verdict, worse
from jkf._steps import forward
from jkf._steps.anchor import anchored
from jkf._steps.linearize import with_status
from jkf._steps.parts import move, take_measurement
from jkf._steps.records import Context, Moments
from jkf._steps.screen import Screen
from jkf._types import ABSENT, Numeric


@result
class UpdateResult(Deferred):
    """What one `update` saw."""

    innovation: Float[Array, "*batch sensors"]
    """(m,): y less its prediction. NaN where y is missing, or 0 under a mask."""
    innovation_cov: Float[Array, "*batch sensors sensors"]
    """(m, m): H P Hᵀ + R, of all channels, observed or not."""
    gain: Float[Array, "*batch states sensors"]
    """(n, m): P Hᵀ S⁻¹. Zero in the columns of missing channels."""
    nis: Float[Array, "*batch"]
    """The normalised innovation squared of the observed channels; 0 if there are none."""
    rejected: Bool[Array, "*batch"]
    """Whether the gate rejected the measurement, or any group of its sensors."""
    log_likelihood: Float[Array, "*batch"]
    """Of this measurement, given the earlier ones."""
    status: Int[Array, "*batch"]
    """Of this update alone."""
    rejected_sensors: Bool[Array, "*batch sensors"] | None
    """(m,): the readings that the gate left out. None without a gate."""
    weight: Float[Array, "*batch sensors"] | None
    """(m,): under `robust`, what each reading's variance was divided by; 0 for one left out."""
    mode_probability: Float[Array, "*batch modes"] | None
    """(modes,): under a switching model, each one's chance after this measurement."""


_SEEN = tuple(name for name in PER_STEP if name in UpdateResult.__annotations__)


def _context(model: BaseModel, screen: Screen | None, angles: Angles) -> Context:
    modes = model.modes if isinstance(model, SwitchingModel) else ()
    return Context(
        split_fields(model)[0],
        screen=screen,
        functions=functions_of(model),
        angles=angles,
        modes=tuple(_context(mode, screen, angles) for mode in modes),
    )


def _check(model: DiscreteModel, state: State) -> None:
    data.check_model(model)
    check_state(model, state)
    if model.varying:
        raise ValueError(
            f"An online step needs the model of that step, but {model.varying[0]} is per_step. "
            "Pass model.at(t)."
        )


def _take(step: OneStep, model: DiscreteModel, state: State, reading: Reading) -> Stepped:
    found = in_python(step, model, state, reading) or step(model, state, reading)
    if not (isinstance(found.faults.status, int) and found.faults.status == 0):
        status, losses = found.faults
        verdict = Verdict(status, ABSENT, losses)  # no step is counted
        announce(reading.y, verdict, shapes_of(found.state).mean.dtype, state.form)
    return found


def _init_one(form: str, model: DiscreteModel) -> State:
    first, status = prior_moments(model)
    status = jnp.maximum(status, prior_status(first))
    noise_estimate = no_noise_estimate(model, first.mean)
    lingering = Lingering.none(first.mean, model.sensors)
    return State._of(in_form(first, form), status, noise_estimate, lingering, form)


@partial(jax.jit, static_argnames="form")
def _init(model: DiscreteModel, form: str) -> State:
    return over_batch(partial(_init_one, form), model=(in_one_dtype(model, None)[0], None))


def init(model: DiscreteModel, *, form: str = "joseph") -> State:
    """The state at the first measurement, before it is seen. Later steps keep its `form`.

    >>> jkf.init(jkf.Model(F=0.6, H=1.0, Q=0.64, R=1.0, P0="stationary")).cov.round(6).tolist()
    [[1.0]]
    """
    data.check_model(model)
    state = _init(model._as_of_now(None, ""), read_form(form))
    report(state.status)
    return state


def _with_square_factors(now: Moments) -> Moments:
    if now.modes is not None:
        each = tuple(map(_with_square_factors, now.modes.each))
        return now._replace(modes=now.modes._replace(each=each))
    if now.covariance.factor is None:
        return now
    factor = triangularize(lax.stop_gradient(now.covariance.factor))
    return now._replace(covariance=now.covariance._replace(factor=factor))


def _update_one(
    model: DiscreteModel,
    state: State,
    y: Array,
    u: Array | None,
    screen: Screen | None,
    observed: Array | None,
) -> Stepped:
    picks = PER_STEP if observed is None else WITHOUT_NAN
    context, prior = _context(model, screen, model._angles), state._moments()
    fields = context.constant._replace(
        y=y, u=u, observed=as_mask(y if observed is None else observed)
    )
    if isinstance(model, Model):
        prior = prior._replace(covariance=anchored(prior.covariance, fields, Fields()))
    totals = Totals.start(forward.worst(), y, state._lingering, screen)
    step = take_measurement(state.form, context, prior, fields, totals.streaks)
    gains, tolerance = checked(step.gains, step.fields | fields._replace(N=ABSENT), {"R"})
    step, now = step._replace(gains=gains, tolerance=tolerance), step.posterior
    totals = with_diffuse_part(totals.add(step, 0, screen), prior, now).closed(now.mean, 0)
    verdict, now = totals.verdict(forward.worst()), _with_square_factors(now)
    noise_estimate = None if fields.N is None else (step.update.noise_mean, step.gains.coupling)
    if state._noise_estimate is not None:
        # What earlier sensors said of the noise shifts with the state that they measured.
        noise_mean, coupling = state._noise_estimate
        earlier = (noise_mean - mv(coupling.feedback, now.mean - prior.mean), coupling)
        noise_estimate = (
            earlier if noise_estimate is None else jax.tree.map(jnp.add, earlier, noise_estimate)
        )

    status, lingering = worse(state.status, verdict.status), totals.lingering(state._lingering)
    seen = {name: picks[name](step) for name in _SEEN}
    return Stepped(
        State._of(now, status, noise_estimate, lingering, state.form),
        UpdateResult(**seen, log_likelihood=totals.log_likelihood, status=verdict.status),
        Faults(verdict.status, verdict.losses),
    )


@jax.jit
def _update(model: DiscreteModel, state: State, reading: Reading) -> Stepped:
    model, state, y, u = in_one_dtype(model, state, reading.y, reading.u)
    one = partial(_update_one, screen=in_type(reading.screen, y))
    return over_batch(
        one,
        model=(model, None),
        state=(state, None),
        y=(y, 1),
        u=(u, 1),
        observed=(reading.observed, 1),
    )


def _read_measurement(model: DiscreteModel, state: State, given: Numeric | None) -> Numbers:
    """Integers and None take the float type of the step, so that they compile nothing more."""
    y = data.read_measurements(model, given, one_step=True)
    if given is None or (y.dtype.kind != "f" and isinstance(y, np.ndarray)):
        return y.astype(common_dtype([model._typical, shapes_of(state).mean]))
    return y


def update(
    model: DiscreteModel,
    state: State,
    y: Numeric | None,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
) -> tuple[State, UpdateResult]:
    """Take in one measurement, `(m,)`. The model may have other sensors at each call.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> state, step = jkf.update(model, jkf.init(model), 1.0)
    >>> state.mean.tolist(), step.nis.tolist()
    ([0.5], 0.5)
    """
    _check(model, state)
    y, observed = masked(_read_measurement(model, state, y), mask, rank=1)
    u = data.read_inputs(model, u, None, needed_by="D")
    reading = Reading(y, u, read_screen(gate, robust, y.shape[-1]), observed)
    return _take(_update, model._as_of_now(u, "h"), state, reading)[:2]


def _predict_one(model: DiscreteModel, state: State, u: Array | None) -> Stepped:
    context = _context(model, None, model._angles)
    fields = context.constant._replace(u=u, N=ABSENT)
    ahead, _, fitted, _ = move(
        context, state._moments(), state._noise_estimate or (None, None), fields
    )
    finite = jnp.isfinite(jnp.sum(ahead.mean) + jnp.sum(ahead.covariance.cov))
    status = with_status(forward.worst((~finite, Status.NOT_FINITE)), fitted)
    status = jnp.maximum(status, forward.noise_status(fields, {"Q"}))
    nothing = jax.tree.map(jnp.zeros_like, state._noise_estimate)
    state = State._of(ahead, worse(state.status, status), nothing, state._lingering, state.form)
    return Stepped(state, None, Faults(status, jnp.zeros_like(status)))


@jax.jit
def _predict(model: DiscreteModel, state: State, reading: Reading) -> Stepped:
    model, state, u = in_one_dtype(model, state, reading.u)
    return over_batch(_predict_one, model=(model, None), state=(state, None), u=(u, 1))


def predict(model: DiscreteModel, state: State, u: Numeric | None = None) -> State:
    """Move the state one step ahead: m' = F m + B u, P' = F P Fᵀ + G Q Gᵀ.

    >>> model = jkf.Model(F=2.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> jkf.predict(model, jkf.init(model)).cov.tolist()
    [[5.0]]
    """
    _check(model, state)
    u = data.read_inputs(model, u, None, needed_by="B")
    return _take(_predict, model._as_of_now(u, "f"), state, Reading(u=u)).state


def warm_up(
    model: DiscreteModel,
    y: Numeric | None = None,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    form: str = "joseph",
    gate: GateLike | None = None,
    robust: Numeric | None = None,
) -> None:
    """Do all the tracing and compiling for a loop of `update` and `predict`, before it starts.

    It then serves every model of the same shapes and kind of prior. `y`, `u` and `mask` are
    examples, of which only the shapes and types count. `y` is needed only for a batch, or for
    float32 readings of a float32 model.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> jkf.warm_up(model)
    """
    data.check_model(model)
    y = np.zeros(model.sensors) if y is None else data.read_measurements(model, y, one_step=True)
    gap = np.full(y.shape, np.nan, y.dtype if y.dtype.kind == "f" else model._dtype)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        first = init(model, form=form)
        # The first step of each kind may widen the state's type, or give it batch axes.
        for state in (first, predict(model, first, u)):
            for reading in (None, gap, gap):
                state, seen = update(model, state, reading, u, mask=mask, gate=gate, robust=robust)
                for found in (seen, state, predict(model, state, u)):
                    jax.block_until_ready((found, state.cov))
