"""Tuning a model to the loss that its user cares about."""

import dataclasses
import math
from functools import partial

import jax
import optax
from jax import Array
from jax.extend.core import Var
from jaxtyping import PyTree

from jkf._fit.batches import read_progress
from jkf._fit.fitting import read_batch_size, read_key_for, with_own_functions
from jkf._fit.jumps import SCALINGS, SHIFTS, Jump, Jumps
from jkf._fit.optimizer import Optimizer
from jkf._fit.result import Fitted
from jkf._fit.structures import Free
from jkf._fit.task import Early, Settings
from jkf._fit.trainable import Build, read_build
from jkf._inference.arguments import read_form
from jkf._inference.gating import GateLike, read_screen
from jkf._loop import jaxprs
from jkf._model import data
from jkf._model.arrays import as_count
from jkf._model.placing import is_eager
from jkf._model.switching import field_in
from jkf._model.tracing import TracedFunction, traced
from jkf._tune import driver
from jkf._tune.criteria import Criterion
from jkf._tune.driver import Inputs, Setup
from jkf._tune.ragged import with_even_ends
from jkf._tune.reading import (
    Choice,
    Given,
    LossFunction,
    Validation,
    is_share,
    read_data,
    read_share,
    read_validation,
    taking_truth,
    usual_nis,
)
from jkf._tune.result import TuneResult, conclude
from jkf._tune.tuning import frees_the_scale
from jkf._types import Numeric

_LARGEST_SURVEYED = 32
"""More `params` than this are a network, whose weights neither jump nor get a full Hessian."""
_PATIENCE, _PATIENCE_OF_OPTIMIZERS = 20, 100
_NUDGES = (Jump(1.2), Jump(1 / 1.2), Jump(1.05), Jump(1 / 1.05))
"""No slope shows what a change does to the gate's verdicts, so small jumps find that out."""
_FREE_OF_SCALE = {"mean", "predicted_mean", "innovation", "gain", "status", "failed_step"}


@partial(jax.jit, static_argnums=(0, 1))
def _examples(setup: Setup, independent: bool, inputs: Inputs) -> tuple[PyTree, PyTree]:
    """The arguments of a user's loss, and the numbers as an optimiser will see them."""
    inputs = driver.in_one_type(inputs)
    log, arguments = driver.log_of(inputs.training), inputs.training.arguments
    model = arguments.model
    found = inputs.criterion.estimates(log.series.under(model)._replace(screen=arguments.screen))
    seen, params = (
        (found.scored, log.target),
        Build(model, setup.fields)._start(),
    )

    def first(tree: PyTree, axes: int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[(0,) * axes], tree)

    stacked = len(model.batch_shape) * model._is_stack
    return first(seen, len(arguments.batch_shape) * independent), first(params, stacked)


def _reads_only_means(function: TracedFunction[Array], example: PyTree) -> bool:
    jaxpr = jaxprs.pruned(jax.make_jaxpr(function)(*example)).jaxpr
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    read = {atom for atom in atoms if isinstance(atom, Var)}
    leaves = zip(jax.tree.leaves_with_path(example[0]), jaxpr.invars, strict=False)
    return all(path[-1].name in _FREE_OF_SCALE for (path, _), var in leaves if var in read)


def _settings(build: Build, max_steps: int, starts: int, gated: bool) -> Settings:
    fields, params = build._fields, jax.eval_shape(Build._start, build)
    fits = math.prod(build._given.batch_shape) if build._given._is_stack else 1
    sizes = {
        name: sum(a.size for a in jax.tree.leaves(own)) // fits for name, own in params.items()
    }
    of_functions = sum(size for name, size in sizes.items() if field_in(name) == "params")
    is_network = of_functions > _LARGEST_SURVEYED
    shifts = any(part.kind == "shift" for part in fields.parts) or (
        of_functions > 0 and not is_network
    )
    kinds = SCALINGS + SHIFTS * shifts + _NUDGES * gated
    among = sum(sizes.values()) - of_functions if is_network else None
    # The opening jumps count as the first step.
    settings = Settings(
        as_count("max_steps", max_steps) - 1,
        as_count("starts", starts),
        None,
        jumps=Jumps(kinds, kinds, among),
        opening=Jumps(SCALINGS, SCALINGS, among),
        is_rough=gated,
    )
    return settings._replace(dense_up_to=0) if is_network else settings


def tune(
    model: Fitted,
    y: Numeric,
    u: Numeric | None = None,
    *,
    truth: Numeric | None = None,
    loss: str | LossFunction = "mse",
    free: Free = ("Q", "R"),
    validation: Validation | None = None,
    estimate: str | None = None,
    weights: Numeric | None = None,
    horizon: int | None = None,
    held_out: Numeric | None = None,
    mask: Numeric | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    form: str = "joseph",
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    max_steps: int = 1000,
    patience: int | None = None,
    starts: int = 1,
    key: Array | None = None,
    independent: bool = False,
    progress: bool | None = None,
) -> TuneResult[Fitted]:
    """Minimise a loss of the filter's results over some fields of a model.

    Args:
        truth: The true states, `(T, n)` for each series. NaN marks what is not known.
        loss: `"mse"`, the mean squared error of an entry of the state; `"nll"`, the negative
            log-density of the truth, for each entry; `"forecast"` or `"held_out"`, the mean squared
            error of predicted readings; or a function `loss(result)`, or `loss(result, truth)`.
        validation: The share of the series, or of the only one's steps, to keep out of training;
            or other data, as a dict or a tuple such as `(y, truth)`. The model with the lowest
            loss on them is returned.
        estimate: `"filtered"`, the default, `"predicted"` or `"smoothed"`.
        weights: One for each state, or for each sensor if readings are scored; or for each entry.
        horizon: How many steps ahead to forecast: by default, one.
        held_out: The share of steps to hide from the smoother, by default 0.2, or a mask of the
            readings to hide.
        mask: As in `filter`.
        gate: As in `filter`.
        robust: As in `filter`.
        optimizer: An optax optimiser, in place of L-BFGS. It sees a dict by the names in `free`.
        patience: How many steps without a lower validation loss end the search: by default 20,
            or 100 with an `optimizer`.

    The other arguments are those of `fit`. If the loss leaves the common scale of the noise open,
    that is set to make the filter consistent.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> tuned = jkf.tune(model, [4.0, -4.0, 4.0], truth=[1.0, -1.0, 1.0], free="R")
    >>> print(tuned.converged, tuned.model.R.round(2))
    True [[3.]]
    """
    given = Given(y, u, truth, mask, weights, held_out)
    choice = Choice.read(loss, estimate, horizon, given)
    data.check_model(model)
    screen = read_screen(gate, robust, model.sensors)
    training = read_data(model, given, choice, screen)
    arguments, kept, others = training.arguments, None, None
    build, independent = read_build(arguments.model, free), bool(independent or model._is_stack)
    batch = () if independent else arguments.batch_shape
    count, noun = (batch[0], "series") if batch else (arguments.y.shape[-2], "steps")

    settings = _settings(build, max_steps, starts, gate is not None)
    if validation is not None:
        if is_share(validation):
            kept = count - read_share("validation", validation, count, noun)
        elif model._is_batch and not model._is_stack:
            raise ValueError("The model has fields for each series, so validation must be a share.")
        else:
            parts = read_validation(validation, given)
            try:
                others = read_data(model, parts, choice, screen)
            except ValueError as error:
                raise ValueError(f"In validation: {error}") from None
        usual = _PATIENCE if optimizer is None else _PATIENCE_OF_OPTIMIZERS
        settings = settings._replace(
            early=Early(usual if patience is None else as_count("patience", patience))
        )
    elif patience is not None:
        raise ValueError("patience needs validation.")
    series = (kept or count) if batch else 0
    if (batch_size := read_batch_size(batch_size, series, optimizer)) and settings.early:
        # A check then costs about as much as the steps between two.
        held = count - kept if kept else math.prod(others.arguments.batch_shape)  # type: ignore[union-attr]
        every = min(math.ceil(held / batch_size / 4), math.ceil(settings.early.patience / 4))
        settings = settings._replace(early=settings.early._replace(every=every))
    settings = settings._replace(batch_size=batch_size)

    if not independent:
        training, others = (own and with_even_ends(own, choice) for own in (training, others))  # type: ignore[assignment]

    criterion = Criterion(None, screen, usual_nis(screen, model.sensors), *choice, read_form(form))
    inputs = Inputs(training, others, criterion, None, read_key_for(settings, key))
    is_open = choice.kind != "nll" and robust is None and frees_the_scale(model, build._fields)
    setup = Setup(settings, build._fields, kept, is_open)
    if callable(loss) or optimizer is not None:
        seen, numbers = _examples.eval_shape(setup, independent, inputs)
        inputs = inputs._replace(optimizer=optimizer and Optimizer.read(optimizer, numbers))
    if callable(loss):
        function = traced(taking_truth(loss, truth is not None), *seen)
        inputs = inputs._replace(criterion=dataclasses.replace(criterion, function=function))
        setup = setup._replace(scale_is_open=is_open and _reads_only_means(function, seen))

    shown = read_progress(progress, independent, inputs)
    if not independent and is_eager(inputs):
        tuned = driver.now(setup, inputs, shown)
    else:
        tuned = driver.traced(setup, independent, inputs)
    return conclude(with_own_functions(tuned, model))
