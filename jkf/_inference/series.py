"""From the arguments of a public call to problems of one series each, and back to its verdict."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._inference.arguments import Arguments
from jkf._inference.gating import in_type
from jkf._inference.state import State
from jkf._linalg import flow
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.arrays import common_dtype, concrete
from jkf._model.calling import functions_of
from jkf._model.fields import split_fields
from jkf._model.shapes import PerStep
from jkf._model.status import Loss, Setting, Status, all_known_ok, report
from jkf._model.switching import DiscreteModel, SwitchingModel
from jkf._passes.prior import prior_moments
from jkf._passes.problem import Problem
from jkf._passes.totals import Lingering, Verdict, worse
from jkf._steps.forward import worst
from jkf._steps.screen import Screen

Result = TypeVar("Result")


def in_one_dtype(model: PyTree, state: State | None, *series: PyTree) -> tuple[PyTree, ...]:
    """The same arguments, with every real array in the type that JAX's rules give."""
    dtype = common_dtype(jax.tree.leaves((model, state, series)))

    def convert(leaf: Array) -> Array:
        return jax.lax.convert_element_type(leaf, dtype)

    def convert_floats(leaf: Array) -> Array:
        return convert(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return *jax.tree.map(convert_floats, (model, state)), *jax.tree.map(convert, series)


def in_one_type(arguments: Arguments) -> Arguments:
    """The same for a model and its data alone."""
    model, _, y, u = in_one_dtype(arguments.model, None, arguments.y, arguments.u)
    return arguments._replace(model=model, y=y, u=u)


def pose(
    model: DiscreteModel,
    y: Array,
    u: Array | None,
    state: State | None = None,
    screen: Screen | None = None,
    gain: Array | PerStep | None = None,
) -> Problem:
    constant, varying = split_fields(model, in_full=False)
    if state is None:
        start, status = prior_moments(model)
        lingering = Lingering.none(start.mean, model.sensors)
    else:
        start, status, lingering = state._moments(), state.status, state._lingering
        if state._noise_estimate is not None:
            # Only reached under a trace: `read_arguments` cannot see the values there.
            midway = jnp.any(state._noise_estimate[1].explained != 0)
            status = worse(status, worst((midway, Status.NOT_FINITE)))
            start = start._replace(mean=jnp.where(midway, jnp.nan, start.mean))
    if isinstance(gain, PerStep):
        varying = varying._replace(gain=jnp.asarray(gain.values))
    elif gain is not None:
        constant = constant._replace(gain=gain)
    return flow.alike(
        Problem(
            constant,
            varying._replace(y=y, u=u, observed=jax.lax.stop_gradient(y)),
            start,
            status,
            lingering,
            in_type(screen, y),
            functions_of(model),
            tuple(map(functions_of, model.modes)) if isinstance(model, SwitchingModel) else (),
            model._angles,
        )
    )


def for_each_series(
    solve: Callable[..., Result], arguments: Arguments, **more: tuple[Array, int]
) -> Result:
    """`solve(problem)` over the batch, and over `more` arguments given as `(value, rank)`."""
    model, y, u, state, screen, gain, gaps, length, first_try, wants_score, observed = arguments
    model, state, y, u, gain = in_one_dtype(model, state, y, u, gain)

    def one(
        model: DiscreteModel,
        y: Array,
        u: Array | None,
        state: State | None,
        gain: Array | PerStep | None,
        **own: Array,
    ) -> Result:
        problem = pose(model, y, u, state, screen, gain)._replace(
            length=length, first_try=first_try, wants_score=wants_score
        )
        if "gaps" in own:
            observed = jax.lax.stop_gradient(own.pop("gaps"))
            varying = problem.varying._replace(observed=observed)
            problem = flow.alike(problem._replace(varying=varying, gaps=gaps))
        return solve(problem, **own)

    if gaps is not None or observed is not None:
        marks = y if observed is None else jnp.asarray(observed)
        more["gaps"] = marks if gaps is None else gaps.distinct(marks), 2
    return over_batch(
        one,
        model=(model, None),
        y=(y, 2),
        u=(u, 2),
        state=(state, None),
        gain=(gain, 3 if isinstance(gain, PerStep) else 2),
        **more,
    )


def announce(
    y: object,
    verdict: Verdict,
    dtype: np.dtype,
    form: str,
    status_in_form: Callable[[str], Array] | None = None,
    *,
    parallel: bool = False,
) -> None:
    """Raise or warn about the verdict of a run, which was in this float type and form.

    `status_in_form` runs it again, sequentially, so that a form is tried before it is advised.
    """
    if all_known_ok(verdict.status):
        return
    data.refuse_infinite(y)
    losses, trial = concrete(verdict.losses), None
    if losses is None:
        return report(verdict.status, verdict.failed_step)
    if status_in_form is not None and form != "sqrt" and (losses & Loss.of_variances()).any():
        trial = concrete(status_in_form("sqrt"))
    setting = Setting(dtype == np.float32, form, parallel, losses, trial)
    report(verdict.status, verdict.failed_step, setting=setting)
