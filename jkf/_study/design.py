"""What a study repeats: how one run's data arise, and which filter takes them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jkf._inference.arguments import Arguments, read_form
from jkf._inference.filtering import PER_STEP, FilterResult, run_filter, with_gain
from jkf._inference.gating import GateLike, read_screen
from jkf._inference.series import in_one_dtype
from jkf._inference.simulation import check_simulable, read_key
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.arrays import as_array, as_count, concrete, read_indices
from jkf._model.base import BaseModel
from jkf._model.dtypes import Numbers
from jkf._model.masks import read_mask
from jkf._model.results import result, static
from jkf._model.shapes import FieldLike, PerStep
from jkf._model.switching import DiscreteModel
from jkf._model.tracing import TracedFunction, traced
from jkf._passes.simulation import simulate_one
from jkf._steps.screen import Screen
from jkf._types import ABSENT, Numeric

Result = TypeVar("Result")
_RICHER = "If the truth has more states, pick the model's with jkf.Candidate(model, states=[...])."
Simulator: TypeAlias = Callable[[Array], tuple[Array, ...]]
"""From a key to the states and measurements of one run, and perhaps its inputs."""


@result
class Run:
    """One run of a study, in full."""

    x: Float[Array, "steps states"]
    """(T, n): the true states."""
    y: Float[Array, "steps sensors"]
    """(T, m): the measurements, with NaN where they dropped out."""
    filtered: FilterResult
    """What `filter` makes of `y`."""
    u: Float[Array, "steps inputs"] | None = None
    """(T, p): the inputs, if the simulator made them."""


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model with the options that it is filtered under, for `monte_carlo` to compare.

    `gate`, `robust`, `gain` and `form` are as in `filter`; one that is None takes the study's.
    If the truth has more states than the model, `states` lists which of them the model has.

    >>> model = jkf.models.local_level(P0=1.0)
    >>> designs = {"plain": model, "robust": jkf.Candidate(model, robust=4.0)}
    >>> found = jkf.monte_carlo(jax.random.key(0), designs, steps=20, runs=500)
    >>> bool(found["plain"].rmse.mean() < found["robust"].rmse.mean())
    True
    """

    model: DiscreteModel
    _: dataclasses.KW_ONLY
    gate: GateLike | None = None
    robust: Numeric | None = None
    gain: FieldLike | None = None
    form: str | None = None
    states: Sequence[int] | None = None


class World(NamedTuple):
    """How the data of a study arise, as the user gave it."""

    key: Array
    steps: int
    u: Numeric | None
    truth: DiscreteModel | Simulator
    dropout: Numeric | None
    mask: Numeric | None


class Draw(NamedTuple):
    """One run's data."""

    x: Array
    """All the states of the truth."""
    y: Array
    u: Numbers | None
    mode: Array | None
    """Of a truth that switches."""


@result
class Design:
    key: Array
    """As plain integers, which every host and file can hold."""
    model: DiscreteModel
    truth: DiscreteModel | None
    u: Numbers | None
    gain: Numbers | PerStep | None
    screen: Screen | None
    dropout: Numbers | None
    mask: Numbers | None
    simulator: TracedFunction[tuple[Array, ...]] | None
    statistics: TracedFunction[PyTree] | None
    steps: int = static()
    form: str = static()
    states: tuple[int, ...] | None = static()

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

    def draw(self, number: Array) -> Draw:
        """It depends on the run's number alone."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        dtype, u, mode = self.model._dtype, self.u, None
        if self.simulator is None:
            x, y, mode = simulate_one(key, cast(BaseModel, self.truth), u, self.steps)
        else:
            x, y, *own = (
                jnp.asarray(a, dtype).reshape(self.steps, -1) for a in self.simulator(key)
            )
            u = own[0] if own else u
        if self.dropout is not None:
            shape = (self.steps, *(self.dropout.shape or (1,)))
            chance = jax.random.uniform(jax.random.fold_in(key, np.uint32(2**32 - 1)), shape, dtype)
            with jax.numpy_dtype_promotion("standard"):
                y = jnp.where(chance < self.dropout.reshape(1, -1), jnp.nan, y)
        return Draw(x, y if self.mask is None else jnp.where(self.mask, y, jnp.nan), u, mode)

    def estimated(self, values: Array) -> Array:
        """Of all the truth's states along the last axis, those that the filter has."""
        return values if self.states is None else values[..., np.array(self.states)]

    def arguments(self, draw: Draw) -> Arguments:
        u = draw.u if data.takes_inputs(self.model) else None
        return Arguments(self.model, draw.y, u, None, self.screen, self.gain)

    def run(self, draw: Draw) -> Run:
        filtered = run_filter(self.arguments(draw), self.form, tuple(PER_STEP))
        own_inputs = cast(Array, draw.u) if self.u is None else None
        return Run(self.estimated(draw.x), draw.y, filtered, own_inputs)


def _read_simulator(
    function: Simulator, key: Array, steps: int, states: int | None, sensors: int
) -> TracedFunction[tuple[Array, ...]]:
    """`states` is None if it may have any number."""

    def fits(array: object, width: int | None) -> bool:
        shape = getattr(array, "shape", ())
        return shape[:1] == (steps,) and len(shape) < 3 and width in (None, math.prod(shape[1:]))

    simulator = traced(function, key)
    out = simulator.shapes
    is_listed = isinstance(out, tuple | list) and len(out) in (2, 3)
    if not is_listed or not all(map(fits, out, (states, sensors, None))):
        raise ValueError(
            f"truth(key) must return one run's states {(steps, states or 'n')} and measurements "
            f"{(steps, sensors)}, and perhaps its inputs, but it returns "
            f"{jax.tree.map(jnp.shape, out)}. {_RICHER}"
        )
    return simulator


@jax.jit
def _example_run(design: Design) -> Run:
    """A run of one filter of the batch, to be traced for its shapes."""
    runs = design.over_filters(lambda one: one.run(one.draw(jnp.uint32(0))))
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


def _read_schedule(mask: Numeric | None, steps: int, sensors: int) -> Numbers | None:
    if mask is None:
        return None
    flags = read_mask("mask", mask, (steps, sensors))
    if flags.ndim > 2:
        raise ValueError(
            f"A study's mask serves all its runs, so it must have shape ({steps}, {sensors}), but "
            f"it has shape {flags.shape}. For gaps that differ, let the truth return NaN."
        )
    return (jnp if isinstance(flags, Array) else np).broadcast_to(flags, (steps, sensors))


def read_design(
    world: World, candidate: Candidate, statistics: Callable[[Run], PyTree] | None
) -> Design:
    key, steps, model = read_key(world.key), as_count("steps", world.steps), candidate.model
    data.check_model(model)
    data.check_steps(model, steps)
    n, m, u = len(model.diffuse), model.sensors, world.u
    truth, simulator, picks = None, None, candidate.states is not None
    if isinstance(world.truth, BaseModel):
        check_simulable(truth := world.truth, steps)
        if truth.sensors != m or not (picks or len(truth.diffuse) == n):
            raise ValueError(f"truth must have the model's {n} states and {m} sensors. {_RICHER}")
        true_states = len(truth.diffuse)
    elif callable(world.truth):
        simulator = _read_simulator(world.truth, key, steps, None if picks else n, m)
        true_states, own = simulator.shapes[0].size // steps, simulator.shapes[2:]
        if own and u is not None:
            raise ValueError("truth(key) returns each run's inputs, so u must be left out.")
        u = np.zeros(own[0].shape) if own and data.takes_inputs(model) else u
    else:
        raise ValueError(
            f"truth must be a model or a function of a key, but it is {world.truth!r}."
        )
    states = read_indices("states", candidate.states, true_states, "true state") if picks else None
    if states is not None and len(states) != n:
        raise ValueError(f"states must list one for each of the model's {n}, but it is {states}.")
    takers = [own for own in (model, truth) if own is not None and data.takes_inputs(own)]
    inputs = [data.read_inputs(own, u, steps) for own in takers or [model]][-1]
    screen = read_screen(candidate.gate, candidate.robust, m)
    design = Design(
        key=jax.random.key_data(key),
        model=model._as_of_now(inputs),
        truth=truth and truth._as_of_now(inputs),
        u=None if world.u is None else inputs,
        gain=with_gain(Arguments(model, ABSENT, screen=screen), candidate.gain, steps).gain,
        screen=screen,
        dropout=_read_dropout(world.dropout, m),
        mask=_read_schedule(world.mask, steps, m),
        simulator=simulator,
        statistics=None,
        steps=steps,
        form=read_form(candidate.form),
        states=states,
    )
    return _with_statistics(design, statistics)
