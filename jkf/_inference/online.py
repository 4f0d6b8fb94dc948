"""One step at a time, for those who own the loop."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.arguments import read_form
from jkf._inference.forward_pass import checked, with_diffuse_part
from jkf._inference.gating import gate_limits
from jkf._inference.per_step import PER_STEP
from jkf._inference.problem import announce, in_one_dtype
from jkf._inference.state import (
    State,
    check_state,
    in_form,
    nothing_revealed,
    prior_moments,
    prior_status,
)
from jkf._inference.tally import Lingering, Tally, Verdict, worse
from jkf._linalg.factor import triangularize
from jkf._linalg.products import mv
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.fields import Fields, split_fields
from jkf._model.nonlinear import functions_of
from jkf._model.results import result
from jkf._model.status import Status, report
from jkf._steps import forward
from jkf._steps.anchor import anchored
from jkf._steps.linearize import with_status
from jkf._steps.update import Context, move, take_measurement


@result
class UpdateResult:
    """What one `update` saw. The fields mean what they do in `FilterResult`."""

    innovation: Array
    innovation_cov: Array
    gain: Array
    nis: Array
    rejected: Array
    log_likelihood: Array
    """Of this measurement, given the earlier ones."""
    status: Array
    """Of this update alone."""


def _check(model: Any, state: State) -> None:
    data.check_model(model)
    check_state(model, state)
    if model.varying:
        raise ValueError(
            f"An online step needs the model of that step, but {model.varying[0]} is per_step. "
            "Pass model.at(t)."
        )


def _init_one(form: str, model: Any) -> State:
    first, status = prior_moments(model)
    status = jnp.maximum(status, prior_status(first.spread))
    first = first._replace(spread=in_form(first.spread, form))
    revealed = nothing_revealed(model, first.mean)
    return State._of(first, status, revealed, Lingering.none(first.mean), form)


@partial(jax.jit, static_argnames="form")
def _init(model: Any, form: str) -> State:
    return over_batch(partial(_init_one, form), model=(in_one_dtype(model, None)[0], None))


def init(model: Any, *, form: str = "joseph") -> State:
    """The state at the first measurement, before it is seen. Later steps keep its `form`.

    >>> jkf.init(jkf.Model(F=0.6, H=1.0, Q=0.64, R=1.0, P0="stationary")).cov.round(6).tolist()
    [[1.0]]
    """
    data.check_model(model)
    state = _init(model._as_of_now(None, ""), read_form(form))
    report(state.status)
    return state


def _update_one(model: Any, state: State, y: Array, u: Any, gate: Any) -> Any:
    fields = split_fields(model)[0]._replace(y=y, u=u)
    context, prior = Context(fields, gate=gate, functions=functions_of(model)), state._moments()
    if context.functions is None:
        prior = prior._replace(spread=anchored(prior.spread, fields, Fields()))
    step = take_measurement(state.form, context, prior, fields)
    gains, tolerance = checked(step.gains, step.fields | fields._replace(N=None), {"R"})
    step, now = step._replace(gains=gains, tolerance=tolerance), step.posterior
    tally = Tally.start(forward.worst(), y, state._lingering, gate is not None).add(step, 0, gate)
    tally = with_diffuse_part(tally, prior, now).closed(now.mean, 0)
    verdict = tally.verdict(forward.worst())

    if now.spread.factor is not None:
        factor = triangularize(lax.stop_gradient(now.spread.factor))
        now = now._replace(spread=now.spread._replace(factor=factor))
    revealed = None if fields.N is None else (step.update.noise_mean, step.gains.coupling)
    if state._revealed is not None:
        # What earlier sensors said of the noise shifts with the state that they measured.
        noise_mean, coupling = state._revealed
        earlier = (noise_mean - mv(coupling.feedback, now.mean - prior.mean), coupling)
        revealed = earlier if revealed is None else jax.tree.map(jnp.add, earlier, revealed)

    status, lingering = worse(state.status, verdict.status), tally.lingering(state._lingering)
    names = ("innovation", "innovation_cov", "gain", "nis", "rejected")
    seen = {name: PER_STEP[name](step) for name in names}
    return (
        State._of(now, status, revealed, lingering, state.form),
        UpdateResult(**seen, log_likelihood=tally.log_likelihood, status=verdict.status),
        verdict.losses,
    )


@jax.jit
def _update(
    model: Any, state: State, y: Any, u: Any, gate: Any
) -> tuple[State, UpdateResult, Array]:
    model, state, y, u = in_one_dtype(model, state, y, u)
    one = partial(_update_one, gate=None if gate is None else gate.astype(y.dtype))
    return over_batch(one, model=(model, None), state=(state, None), y=(y, 1), u=(u, 1))


def update(
    model: Any, state: State, y: Any, u: Any = None, *, gate: Any = None
) -> tuple[State, UpdateResult]:
    """Take in one measurement, `(m,)`. The model may have other sensors at each call.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> state, step = jkf.update(model, jkf.init(model), 1.0)
    >>> state.mean.tolist(), step.nis.tolist()
    ([0.5], 0.5)
    """
    _check(model, state)
    y = data.read_measurements(model, y, one_step=True)
    u = data.read_inputs(model, u, None, needed_by="D")
    state, step, losses = _update(
        model._as_of_now(u, "h"), state, y, u, gate_limits(gate, y.shape[-1])
    )
    verdict = Verdict(step.status, None, losses)  # type: ignore[arg-type]  # no step is counted
    announce(y, verdict, state.mean.dtype, state.form)
    return state, step


def _predict_one(model: Any, state: State, u: Any) -> tuple[State, Array]:
    fields = split_fields(model)[0]._replace(u=u, N=None)
    context, revealed = (
        Context(fields, functions=functions_of(model)),
        state._revealed or (None, None),
    )
    ahead, _, fitted = move(context, state._moments(), revealed, fields)
    finite = jnp.isfinite(jnp.sum(ahead.mean) + jnp.sum(ahead.spread.cov))
    status = with_status(forward.worst((~finite, Status.NOT_FINITE)), fitted)
    status = jnp.maximum(status, forward.noise_status(fields, {"Q"}))
    nothing = jax.tree.map(jnp.zeros_like, state._revealed)
    return State._of(
        ahead, worse(state.status, status), nothing, state._lingering, state.form
    ), status


@jax.jit
def _predict(model: Any, state: State, u: Any) -> tuple[State, Array]:
    model, state, u = in_one_dtype(model, state, u)
    return over_batch(_predict_one, model=(model, None), state=(state, None), u=(u, 1))


def predict(model: Any, state: State, u: Any = None) -> State:
    """Move the state one step ahead: m' = F m + B u, P' = F P Fᵀ + G Q Gᵀ.

    >>> model = jkf.Model(F=2.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> jkf.predict(model, jkf.init(model)).cov.tolist()
    [[5.0]]
    """
    _check(model, state)
    u = data.read_inputs(model, u, None, needed_by="B")
    state, status = _predict(model._as_of_now(u, "f"), state, u)
    report(status)
    return state
