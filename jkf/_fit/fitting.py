"""Maximum-likelihood fits by gradient."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._fit import progress as bars
from jkf._fit.objective import Objective
from jkf._fit.result import FitResult, conclude
from jkf._fit.search import FitStatus, Path, Settings, minimize
from jkf._fit.structures import FreeFields
from jkf._fit.survey import SCALINGS, SHIFTS
from jkf._fit.uncertainty import curvature
from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.problem import in_one_dtype
from jkf._inference.simulation import read_key
from jkf._linalg import flow
from jkf._loop.batching import batch_shape, over_batch
from jkf._loop.dispatch import fastest, jvp_of_moving
from jkf._loop.progress import someone_is_watching
from jkf._model import data
from jkf._model.arrays import as_array, as_count, common_dtype


class Plan(NamedTuple):
    """The static choices of a fit."""

    settings: Settings
    form: str
    penalty: Any
    starts: int
    batch_size: int | None
    independent: bool


def _best_of_starts(plan: Plan, task: tuple[Objective, Array]) -> tuple[Path, Array]:
    objective, key = task
    x = objective.start

    def search(x: Array) -> tuple[Path, Array]:
        sampled = plan.batch_size and partial(objective.sampled_loss, key, plan.batch_size)
        return minimize(objective, sampled or None, x, plan.settings)

    if plan.starts == 1:
        return search(x)
    draws = jax.random.normal(key, (2, plan.starts - 1, len(x)), x.dtype)
    others = jnp.where(x[None] == 0, 0.3 * draws[0], x[None] * jnp.exp(1.5 * draws[1]))
    found = flow.scan(lambda _, x: (None, search(x)), None, jnp.vstack([x, others]))[1]
    best = jnp.argmin(jnp.where(jnp.isnan(found[0].value), jnp.inf, found[0].value))
    return jax.tree.map(lambda leaf: leaf[best], found)


@jax.custom_jvp
def with_optimum_derivative(objective: Objective, x: Array, value: Array) -> tuple[Array, Array]:
    """A minimum and its value, however they were found, made differentiable in the objective."""
    return x, value


def _differentiate(primals: Any, tangents: Any) -> Any:
    """The minimum moves so that the gradient stays zero there."""
    objective, out = primals[0], with_optimum_derivative(*primals)

    def value_and_slope(objective: Objective) -> tuple[Array, Array]:
        return jax.value_and_grad(objective.loss)(out[0])

    d_value, d_slope = jvp_of_moving(value_and_slope, objective, tangents[0])[1]
    return out, (-curvature(objective, out[0]).solve(d_slope), d_value)


with_optimum_derivative.defjvp(_differentiate, symbolic_zeros=True)


def refine_status(model: Any, status: Array) -> Array:
    """A search that gave up with a variance close to underflow was climbing without end."""
    covs = [cov for cov in map(vars(model).get, ("Q", "R", "P0")) if isinstance(cov, jax.Array)]
    variances = jnp.concatenate([jnp.diagonal(c, axis1=-2, axis2=-1).ravel() for c in covs])
    vanished = jnp.any((variances > 0) & (variances < np.sqrt(jnp.finfo(variances.dtype).tiny)))
    gave_up = (status == FitStatus.STALLED.value) | (status == FitStatus.MAX_STEPS.value)
    return jnp.where(vanished & gave_up, FitStatus.UNBOUNDED.value, status)


def _fit_one(plan: Plan, objective: Objective, key: Array) -> FitResult:
    search = fastest(partial(_best_of_starts, plan), own_arithmetic=False)
    path, status = search((lax.stop_gradient(objective), key))
    x, loss = with_optimum_derivative(objective, path.x, path.value)
    status = refine_status(objective.model(x), status)
    return FitResult._of(objective, x, objective.cost(x) - loss, status, path.steps, -path.history)


def for_each_fit(fit_one: Callable[..., Any], model: Any, y: Any, u: Any, independent: bool) -> Any:
    """`fit_one(model=, y=, u=)` on all the series at once, or on each alone."""
    if independent or (model is not None and model.batch_shape):
        return over_batch(fit_one, model=(model, None), y=(y, 2), u=(u, 2))
    shape = batch_shape(y=(y, 2), u=(u, 2))
    return fit_one(model=model, y=jnp.broadcast_to(y, shape + y.shape[-2:]), u=u)


@partial(jax.jit, static_argnames=("plan", "free"))
def _fit_fields(plan: Plan, free: FreeFields, arguments: Arguments, key: Array) -> FitResult:
    def one(model: Any, y: Array, u: Any) -> FitResult:
        start = lax.stop_gradient(free.start(model))
        return _fit_one(plan, Objective(start, model, y, u, free, plan.penalty, plan.form), key)

    model, _, y, u = in_one_dtype(arguments.model, None, arguments.y, arguments.u)
    return for_each_fit(one, model, y, u, plan.independent)


@dataclasses.dataclass(frozen=True)
class _Builder:
    """A user's `build`, with the traced values that it closed over as a second argument."""

    converted: Callable[..., Any]

    def __call__(self, params: Any, closed_over: Any) -> Any:
        return self.converted(params, *closed_over)


@partial(jax.jit, static_argnames=("plan", "build"))
def _fit_params(
    plan: Plan, build: _Builder, params: Any, given: Any, series: Any, key: Array
) -> Any:
    def one(model: None, y: Array, u: Any) -> FitResult:
        return _fit_one(plan, Objective(params, given, y, u, build, plan.penalty, plan.form), key)

    y, u = in_one_dtype(params, None, *series)[2:]
    return for_each_fit(one, None, y, u, plan.independent)


def read_progress(progress: bool | None, arguments: Arguments, independent: bool) -> bool:
    """A bar suits one fit that runs now."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    one_fit = not (traced or independent or arguments.model.batch_shape)
    if progress and not one_fit:
        raise ValueError("progress=True needs a single fit outside jit, vmap and grad.")
    return one_fit and someone_is_watching() if progress is None else progress


def _plan(
    arguments: Arguments,
    jumps: Any,
    rescale: bool,
    *,
    optimizer: Any,
    form: str,
    penalty: Any,
    max_steps: int,
    starts: int,
    batch_size: int | None,
    independent: bool,
    progress: bool | None,
) -> Plan:
    data.refuse_unfittable(arguments.y)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be one such as optax.adam(0.05), but it is {optimizer!r}."
        )
    if batch_size is not None:
        batch_size = as_count("batch_size", batch_size)
        pooled = not independent and not arguments.model.batch_shape and arguments.y.ndim > 2
        if optimizer is None or not pooled or batch_size > len(arguments.y):
            raise ValueError(
                "batch_size needs a stochastic optimizer, such as optax.adam(0.05), and at least "
                f"that many series that share one model, but y has shape {arguments.y.shape}."
            )
    shown = read_progress(progress, arguments, independent)
    settings = Settings(optimizer, as_count("max_steps", max_steps), jumps, rescale, shown)
    starts = as_count("starts", starts)
    return Plan(settings, read_form(form), penalty, starts, batch_size, independent)


def _key_or_default(key: Any) -> Array:
    return jax.random.key(0) if key is None else read_key(key)


def fit(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    free: Any = ("Q", "R"),
    optimizer: Any = None,
    form: str = "joseph",
    penalty: Callable[[Any], Array] | None = None,
    max_steps: int = 1000,
    starts: int = 1,
    batch_size: int | None = None,
    key: Any = None,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood over some fields of a model. The others come back bit for bit.

    Args:
        model: The first guess, which may be far off. A batch of models gives a fit for each.
        y: Measurements. A batch of series shares the one model, unless `independent`.
        u: Inputs.
        free: Names of fields, or a dict from name to `"full"`, `"diagonal"`, `"scale"` or a
            boolean mask.
        optimizer: An optax optimiser, in place of L-BFGS.
        form: As in `filter`.
        penalty: A function of the model, subtracted from the log-likelihood: a negative log prior.
        max_steps: The most steps that the optimiser may take.
        starts: How many searches to run, keeping the best. All but the first start at random.
        batch_size: How many series to draw for each step of a stochastic `optimizer`.
        key: For `starts` and `batch_size`.
        independent: Whether each series gets a fit of its own.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> fit = jkf.fit(model, [2.0, -2.0, 2.0, -2.0], free="R")
    >>> print(fit.converged, fit.model.R.round(2))
    True [[3.]]
    """
    arguments = read_arguments(model, y, u)
    fields = FreeFields.read(model, free)
    plan = _plan(
        arguments,
        SCALINGS + SHIFTS * fields.has_shifts,
        rescale=True,
        optimizer=optimizer,
        form=form,
        penalty=penalty,
        max_steps=max_steps,
        starts=starts,
        batch_size=batch_size,
        independent=independent,
        progress=progress,
    )
    with bars.showing(plan.settings.progress):
        out = _fit_fields(plan, fields, arguments, _key_or_default(key))
    return conclude(out)


def fit_params(
    build: Callable[[Any], Any],
    params: Any,
    y: Any,
    u: Any = None,
    *,
    optimizer: Any = None,
    form: str = "joseph",
    penalty: Callable[[Any], Array] | None = None,
    max_steps: int = 1000,
    starts: int = 1,
    batch_size: int | None = None,
    key: Any = None,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood of `build(params)` over any pytree of unconstrained numbers.

    The options are those of `fit`, but `penalty` is a function of the parameters. Pass the same
    `build` again, not a new lambda, and nothing is compiled again.

    >>> def build(log_r):
    ...     return jkf.Model(F=0.0, H=1.0, Q=1.0, R=jkf.positive(log_r), P0=1.0)
    >>> print(jkf.fit_params(build, 0.0, [2.0, -2.0, 2.0, -2.0]).model.R.round(2))
    [[3.]]
    """
    params = jax.tree.map(partial(as_array, "params"), params)
    if not jax.tree.leaves(params):
        raise ValueError("params must hold at least one number, but it is empty.")
    dtype = common_dtype(jax.tree.leaves(params))
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
    arguments = read_arguments(build(params), y, u)
    plan = _plan(
        arguments,
        SHIFTS + SCALINGS,
        rescale=False,
        optimizer=optimizer,
        form=form,
        penalty=penalty,
        max_steps=max_steps,
        starts=starts,
        batch_size=batch_size,
        independent=independent,
        progress=progress,
    )
    converted, closed_over = jax.closure_convert(build, params)
    series, key = (arguments.y, arguments.u), _key_or_default(key)
    with bars.showing(plan.settings.progress):
        out = _fit_params(plan, _Builder(converted), params, closed_over, series, key)
    return conclude(out)
