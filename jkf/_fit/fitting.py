"""Maximum-likelihood fits by gradient."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from jkf._fit.batches import Request
from jkf._fit.carrying import carry_out
from jkf._fit.jumps import SCALINGS, SHIFTS, Jumps
from jkf._fit.objective import Objective
from jkf._fit.optimizer import Optimizer
from jkf._fit.outliers import screened_fit
from jkf._fit.result import FitResult, Fitted, conclude
from jkf._fit.specification import Options, Specification
from jkf._fit.structures import Free, FreeFields
from jkf._fit.task import Settings, Task
from jkf._inference.arguments import Arguments, read_form
from jkf._inference.gating import GateLike, read_screen
from jkf._inference.series import in_one_dtype
from jkf._inference.simulation import read_key
from jkf._model.arrays import as_array, as_count, common_dtype, concrete
from jkf._model.base import BaseModel
from jkf._model.linear import Model
from jkf._model.nonlinear import FUNCTIONS
from jkf._model.placing import is_eager
from jkf._model.switching import DiscreteModel, modes_of
from jkf._model.tracing import TracedFunction, traced
from jkf._types import ABSENT, Numeric

Result = TypeVar("Result")


@partial(jax.jit, static_argnames="free")
def _one_model(arguments: Arguments, free: FreeFields) -> tuple[BaseModel, list[Array]]:
    """A model as `penalty` will see it, and its numbers as `optimizer` will."""
    model = in_one_dtype(arguments.model, None, arguments.y, arguments.u)[0]
    leaves, tree = jax.tree.flatten(model)
    firsts = [a[(0,) * (a.ndim - rank)] for a, rank in zip(leaves, model._ranks(), strict=True)]
    model = jax.tree.unflatten(tree, firsts)
    return model, free.start(model)


def traced_penalty(
    penalty: Callable[[PyTree], Array] | None, subject: PyTree
) -> TracedFunction[Array] | None:
    if penalty is not None and not callable(penalty):
        raise ValueError(f"penalty must be a function, but it is {penalty!r}.")
    return None if penalty is None else traced(lambda x: jnp.asarray(penalty(x)), subject)


def with_own_functions(found: Result, source: BaseModel) -> Result:
    """A nonlinear model is searched with traces of its functions, but returned with the user's."""
    if isinstance(source, Model):
        return found
    return dataclasses.replace(found, model=source._with_arrays_of(found.model))  # type: ignore[type-var, attr-defined]


def fitted(
    settings: Settings, task: Task, request: Request, gate: GateLike | None, robust: Numeric | None
) -> FitResult:
    sensors = request.arguments.y.shape[-1]
    screen = read_screen(gate, robust, sensors)
    if screen is not None and screen.robust is not None:
        weights = dataclasses.replace(screen, limits=None, patience=None)
        task = task._replace(objective=dataclasses.replace(task.objective, screen=weights))
    return screened_fit(partial(carry_out, settings, task), request, screen, is_eager(task))


def read_key_for(settings: Settings, key: Array | None) -> Array:
    key = key if key is None else read_key(key)
    if settings.starts == 1 and settings.batch_size is None:
        return ABSENT
    return jax.random.key(0) if key is None else key


def read_batch_size(
    batch_size: int | None, series: int, optimizer: optax.GradientTransformation | None
) -> int | None:
    if batch_size is None:
        return None
    batch_size = as_count("batch_size", batch_size)
    if optimizer is None or batch_size > series:
        raise ValueError(
            "batch_size needs a stochastic optimizer, such as optax.adam(0.05), and at least "
            f"that many series that share one model, of which there are {series or 'none'}."
        )
    return batch_size


@overload
def fit(
    model: Fitted,
    y: Numeric,
    u: Numeric | None = ...,
    *,
    mask: Numeric | None = ...,
    gate: GateLike | None = ...,
    robust: Numeric | None = ...,
    free: Free = ...,
    optimizer: optax.GradientTransformation | None = ...,
    form: str = ...,
    penalty: Callable[[PyTree], Array] | None = ...,
    max_steps: int = ...,
    starts: int = ...,
    batch_size: int | None = ...,
    key: Array | None = ...,
    independent: bool = ...,
    progress: bool | None = ...,
) -> FitResult[Fitted]: ...


@overload
def fit(
    model: Specification[Result],
    y: Numeric,
    *,
    mask: Numeric | None = ...,
    gate: GateLike | None = ...,
    robust: Numeric | None = ...,
    optimizer: optax.GradientTransformation | None = ...,
    form: str = ...,
    penalty: Callable[[PyTree], Array] | None = ...,
    max_steps: int = ...,
    starts: int = ...,
    batch_size: int | None = ...,
    key: Array | None = ...,
    independent: bool = ...,
    progress: bool | None = ...,
) -> Result: ...


def fit(
    model: Fitted | Specification[Result],
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    free: Free = ("Q", "R"),
    optimizer: optax.GradientTransformation | None = None,
    form: str = "joseph",
    penalty: Callable[[PyTree], Array] | None = None,
    max_steps: int = 1000,
    starts: int = 1,
    batch_size: int | None = None,
    key: Array | None = None,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult[Fitted] | Result:
    """Maximise the likelihood over some fields of a model. The others come back bit for bit.

    Args:
        model: The first guess, which may be far off. A batch of models gives a fit for each.
            A sum of `jkf.components` needs no guess, `u` or `free`, and gives a `ComponentFit`.
        y: Measurements. A batch of series shares the one model, unless `independent`.
        u: Inputs.
        mask: As in `filter`.
        robust: As in `filter`.
        gate: The fit is repeated without the readings that this rejects, until they stay the same.
        free: Names of fields, or a dict from name to `"full"`, `"diagonal"`, `"scale"` or a
            boolean mask. In a switching model, `"Q"` frees that of each mode, `"modes[1].Q"` that
            of one, and `"transition"` the chances that are not zero.
        optimizer: An optax optimiser, in place of L-BFGS.
        form: As in `filter`.
        penalty: A function of the model, subtracted from the log-likelihood: a negative log prior.
            For components, it is a function of their parameters by name.
        max_steps: The most steps that the optimiser may take.
        starts: How many searches to run, keeping the best. All but the first start at random.
        batch_size: How many series to draw for each step of a stochastic `optimizer`.
        key: For `starts` and `batch_size`.
        independent: Whether each series gets a fit of its own.
        progress: Whether a single fit shows a bar. By default, only on a terminal or in a notebook.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> fit = jkf.fit(model, [2.0, -2.0, 2.0, -2.0], free="R")
    >>> print(fit.converged, fit.model.R.round(2))
    True [[3.]]
    """
    if isinstance(model, Specification):
        if u is not None or free != ("Q", "R"):
            raise ValueError(
                "Components take neither u nor free. Add components.Regression(u) for inputs, and "
                "hold a parameter fixed by giving its value, as in Level(variance=0.5)."
            )
        options = Options(
            mask=mask,
            gate=gate,
            robust=robust,
            optimizer=optimizer,
            form=form,
            penalty=penalty,
            max_steps=max_steps,
            starts=starts,
            batch_size=batch_size,
            key=key,
            independent=independent,
            progress=progress,
        )
        return model._fitted(y, options)
    request = Request.read(model, y, u, mask, independent, progress)
    fields = FreeFields.read(model, free)
    kinds = SCALINGS + SHIFTS * fields.has_shifts
    first = SCALINGS if optimizer is None else kinds
    settings = Settings(
        as_count("max_steps", max_steps),
        as_count("starts", starts),
        read_batch_size(batch_size, request.pooled_series, optimizer),
        jumps=Jumps(kinds, kinds),
        opening=Jumps(first, first),
    )
    example = numbers = None
    if penalty is not None or optimizer is not None:
        example, numbers = _one_model.eval_shape(request.arguments, fields)
    cost = traced_penalty(penalty, example)
    objective = Objective(ABSENT, ABSENT, ABSENT, cost, fields, read_form(form))
    read = None if optimizer is None else Optimizer.read(optimizer, numbers)
    seen = model.varying if penalty else set(model.varying) & set(fields.names)
    task = Task(objective, read, read_key_for(settings, key))
    out = fitted(settings, task, request._replace(exact_length=bool(seen)), gate, robust)
    return conclude(with_own_functions(out, model))


def fit_params(
    build: Callable[[PyTree], Fitted],
    params: PyTree,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    optimizer: optax.GradientTransformation | None = None,
    form: str = "joseph",
    penalty: Callable[[PyTree], Array] | None = None,
    max_steps: int = 1000,
    starts: int = 1,
    batch_size: int | None = None,
    key: Array | None = None,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult[Fitted]:
    """Maximise the likelihood of `build(params)` over any pytree of unconstrained numbers.

    The options are those of `fit`, but `penalty` is a function of the parameters. `build` and
    `penalty` count by what they compute now, and the fit is differentiable in what they close over.

    >>> def build(log_r):
    ...     return jkf.Model(F=0.0, H=1.0, Q=1.0, R=jkf.positive(log_r), P0=1.0)
    >>> print(jkf.fit_params(build, 0.0, [2.0, -2.0, 2.0, -2.0]).model.R.round(2))
    [[3.]]
    """
    params = jax.tree.map(partial(as_array, "params"), params)
    if not jax.tree.leaves(params):
        raise ValueError("params must hold at least one number, but it is empty.")
    dtype = common_dtype(jax.tree.leaves(params))
    params = jax.tree.map(lambda leaf: jax.device_put(leaf.astype(dtype)), params)
    first: DiscreteModel = build(params)
    request = Request.read(first, y, u, mask, independent, progress)
    if (y := request.arguments.y).dtype.kind != "f":  # they follow the parameters, not the model
        request = request._replace(arguments=request.arguments._replace(y=y.astype(dtype)))
    # Until the scale is right, a number that jumps alone may make up for it in the wrong way.
    jumps = Jumps(SHIFTS + SCALINGS, SHIFTS + SCALINGS)
    settings = Settings(
        as_count("max_steps", max_steps),
        as_count("starts", starts),
        read_batch_size(batch_size, request.pooled_series, optimizer),
        jumps=jumps,
        opening=jumps._replace(alone=()) if optimizer is None else jumps,
    )
    made = traced(lambda params: build(params)._as_of_now(request.arguments.u), params)
    cost = traced_penalty(penalty, params)
    objective = Objective(params, made, ABSENT, cost, None, read_form(form))
    read = None if optimizer is None else Optimizer.read(optimizer, params)
    task = Task(objective, read, read_key_for(settings, key))
    request = request._replace(exact_length=bool(first.varying), built=True)
    out = fitted(settings, task, request, gate, robust)
    if jax.tree.leaves(
        [vars(mode).get(name) for mode in modes_of(out.model) for name in FUNCTIONS]
    ):
        # What the functions close over may depend on the parameters.
        is_one = out.status.ndim == 0 and concrete(out._x) is not None
        first = build(out.params) if is_one else out.model
    return conclude(with_own_functions(out, first))
