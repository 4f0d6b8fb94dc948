"""What a study repeats: how one run's data arise, and which filter takes them."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jkf._inference.arguments import Arguments, read_form
from jkf._inference.filtering import PER_STEP, FilterResult, run_filter, with_gain
from jkf._inference.gating import gate_limits
from jkf._inference.series import in_one_dtype
from jkf._inference.simulation import check_simulable, read_key
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.arrays import as_array, as_count, concrete
from jkf._model.base import BaseModel
from jkf._model.dtypes import Numbers
from jkf._model.nonlinear import DiscreteModel
from jkf._model.results import result, static
from jkf._model.shapes import FieldLike, PerStep
from jkf._model.tracing import TracedFunction, traced
from jkf._passes.simulation import simulate_one
from jkf._types import ABSENT, Numeric

Result = TypeVar("Result")
Simulator: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From a key to the states and measurements of one run."""


@result
class Run:
    """One run of a study, in full."""

    x: Float[Array, "steps states"]
    """(T, n): the true states."""
    y: Float[Array, "steps sensors"]
    """(T, m): the measurements, with NaN where they dropped out."""
    filtered: FilterResult


@result
class Design:
    key: Array
    """As plain integers, which every host and file can hold."""
    model: DiscreteModel
    truth: DiscreteModel | None
    u: Numbers | None
    gain: Numbers | PerStep | None
    gate: Numbers | None
    dropout: Numbers | None
    simulator: TracedFunction[tuple[Array, Array]] | None
    statistics: TracedFunction[PyTree] | None
    steps: int = static()
    form: str = static()

    def over_filters(self, function: Callable[["Design"], Result]) -> Result:
        """`function` on each single design of a batch, in one float type."""
        models, _, u, gain = in_one_dtype((self.model, self.truth), None, self.u, self.gain)
        return over_batch(
            lambda **own: function(dataclasses.replace(self, **own)),
            model=(models[0], None),
            truth=(models[1], None),
            u=(u, 2),
            gain=(gain, 3 if isinstance(gain, PerStep) else 2),
        )

    def draw(self, number: Array) -> tuple[Array, Array]:
        """The states and measurements of one run: they depend on its number alone."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        dtype = self.model._dtype
        if self.simulator is None:
            x, y = simulate_one(key, cast(BaseModel, self.truth), self.u, self.steps)
        else:
            x, y = (jnp.asarray(a, dtype).reshape(self.steps, -1) for a in self.simulator(key))
        if self.dropout is not None:
            shape = (self.steps, *(self.dropout.shape or (1,)))
            chance = jax.random.uniform(jax.random.fold_in(key, np.uint32(2**32 - 1)), shape, dtype)
            with jax.numpy_dtype_promotion("standard"):
                y = jnp.where(chance < self.dropout.reshape(1, -1), jnp.nan, y)
        return x, y

    def arguments(self, y: Array) -> Arguments:
        u = self.u if data.takes_inputs(self.model) else None
        return Arguments(self.model, y, u, None, self.gate, self.gain)

    def run(self, x: Array, y: Array) -> Run:
        return Run(x, y, run_filter(self.arguments(y), self.form, tuple(PER_STEP)))


def _read_simulator(
    function: Callable[[Array], tuple[Array, Array]], key: Array, shapes: list[tuple[int, int]]
) -> TracedFunction[tuple[Array, Array]]:
    simulator = traced(function, key)
    out = simulator.shapes
    found = [getattr(a, "shape", None) for a in out] if isinstance(out, tuple | list) else []
    if len(found) != 2 or any(
        f != s and (f, 1) != (s[:1], s[1]) for f, s in zip(found, shapes, strict=True)
    ):
        raise ValueError(
            f"truth(key) must return one run's states {shapes[0]} and measurements {shapes[1]}, "
            f"but it returns {jax.tree.map(jnp.shape, out)}."
        )
    return simulator


@jax.jit
def _example_run(design: Design) -> Run:
    """A run of one filter of the batch, to be traced for its shapes."""
    runs = design.over_filters(lambda one: one.run(*one.draw(jnp.uint32(0))))
    return jax.tree.map(lambda leaf: leaf[(0,) * (runs.x.ndim - 2)], runs)


def _with_statistics(design: Design, function: Callable[[Run], PyTree] | None) -> Design:
    if function is None:
        return design
    if not callable(function):
        raise ValueError(f"statistics must be a function of a Run, but it is {function!r}.")
    statistics = traced(function, _example_run.eval_shape(design))
    return dataclasses.replace(design, statistics=statistics)


def _read_dropout(dropout: Numeric | None, sensors: int) -> Numbers | None:
    if dropout is None:
        return None
    chance = as_array("dropout", dropout)
    known = concrete(chance)
    if chance.shape not in ((), (sensors,)) or not (
        known is None or ((known >= 0) & (known <= 1)).all()
    ):
        raise ValueError(
            f"dropout must be a probability, or one for each of the {sensors} sensors, "
            f"but it is {dropout}."
        )
    return chance if jnp.issubdtype(chance.dtype, jnp.floating) else chance.astype(float)


def read_design(
    key: Array,
    model: DiscreteModel,
    steps: int,
    u: Numeric | None,
    truth: DiscreteModel | Simulator | None,
    form: str,
    gate: Numeric | None,
    gain: FieldLike | None,
    dropout: Numeric | None,
    statistics: Callable[[Run], PyTree] | None,
) -> Design:
    key, steps = read_key(key), as_count("steps", steps)
    data.check_model(model)
    data.check_steps(model, steps)
    shapes = [(steps, len(model.diffuse)), (steps, model.sensors)]
    truth, simulator = model if truth is None else truth, None
    if isinstance(truth, BaseModel):
        check_simulable(truth, steps)
        if [len(truth.diffuse), truth.sensors] != [size for _, size in shapes]:
            raise ValueError(
                f"truth must have the model's {shapes[0][1]} states and {shapes[1][1]} sensors. "
                "For a richer truth, pass a function that returns those."
            )
    elif callable(truth):
        simulator, truth = _read_simulator(truth, key, shapes), None
    else:
        raise ValueError(f"truth must be a model or a function of a key, but it is {truth!r}.")

    takers = [own for own in (model, truth) if own is not None and data.takes_inputs(own)]
    inputs = [data.read_inputs(own, u, steps) for own in takers or [model]][-1]
    gain = with_gain(Arguments(model, ABSENT), gain, steps).gain
    design = Design(
        key=jax.random.key_data(key),
        model=model._as_of_now(inputs),
        truth=truth and truth._as_of_now(inputs),
        u=inputs,
        gain=gain,
        gate=gate_limits(gate, model.sensors),
        dropout=_read_dropout(dropout, model.sensors),
        simulator=simulator,
        statistics=None,
        steps=steps,
        form=read_form(form),
    )
    return _with_statistics(design, statistics)
