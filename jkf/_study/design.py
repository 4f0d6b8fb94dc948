"""What a study repeats: how one run's data arise, and which filter takes them."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.arguments import Arguments, read_form
from jkf._inference.filtering import PER_STEP, FilterResult, run_filter, with_gain
from jkf._inference.gating import gate_limits
from jkf._inference.problem import in_one_dtype
from jkf._inference.simulation import check_simulable, read_key, simulate_one
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.arrays import as_array, as_count, concrete
from jkf._model.base import BaseModel
from jkf._model.results import result, static
from jkf._model.shapes import PerStep


@result
class Run:
    """One run of a study, in full."""

    x: Array
    """(T, n): the true states."""
    y: Array
    """(T, m): the measurements, with NaN where they dropped out."""
    filtered: FilterResult


@result
class Design:
    key: Array
    """As plain integers, which every host and file can hold."""
    model: Any
    truth: Any
    u: Any
    gain: Any
    gate: Any
    dropout: Any
    steps: int = static()
    form: str = static()
    simulator: Callable[[Array], Any] | None = static()
    statistics: Callable[[Run], Any] | None = static()

    def over_filters(self, function: Callable[["Design"], Any]) -> Any:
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
            x, y = simulate_one(key, self.truth, self.u, self.steps)
        else:
            x, y = (jnp.asarray(a, dtype).reshape(self.steps, -1) for a in self.simulator(key))
        if self.dropout is not None:
            shape = (self.steps, *(self.dropout.shape or (1,)))
            chance = jax.random.uniform(jax.random.fold_in(key, np.uint32(2**32 - 1)), shape, dtype)
            y = jnp.where(chance < self.dropout.reshape(1, -1), jnp.nan, y)
        return x, y

    def arguments(self, y: Array) -> Arguments:
        u = self.u if data.takes_inputs(self.model) else None
        return Arguments(self.model, y, u, None, self.gate, self.gain)

    def run(self, x: Array, y: Array) -> Run:
        return Run(x, y, run_filter(self.arguments(y), self.form, tuple(PER_STEP)))

    def fingerprint(self) -> str:
        """Equal for designs whose runs are the same. Functions count by name only."""
        models = [model for model in (self.model, self.truth) if model is not None]
        settings = [self.steps, self.form, self.simulator, self.statistics]
        settings += [vars(model)[name] for model in models for name in model.SETTINGS]
        digest = hashlib.sha256(repr([getattr(s, "__qualname__", s) for s in settings]).encode())
        for path, leaf in jax.tree.leaves_with_path(self):
            digest.update(f"{jax.tree_util.keystr(path)}{leaf.shape}".encode())
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()


def _check_simulator(simulator: Any, key: Array, shapes: list[tuple[int, int]]) -> None:
    out = jax.eval_shape(simulator, key)
    found = [getattr(a, "shape", None) for a in out] if isinstance(out, tuple | list) else []
    if len(found) != 2 or any(
        f != s and (f, 1) != (s[:1], s[1]) for f, s in zip(found, shapes, strict=True)
    ):
        raise ValueError(
            f"truth(key) must return one run's states {shapes[0]} and measurements {shapes[1]}, "
            f"but it returns {jax.tree.map(jnp.shape, out)}."
        )


def _read_dropout(dropout: Any, sensors: int) -> Any:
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
    return chance * 1.0


def read_design(
    key: Any,
    model: Any,
    steps: Any,
    u: Any,
    truth: Any,
    form: str,
    gate: Any,
    gain: Any,
    dropout: Any,
    statistics: Any,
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
        _check_simulator(truth, key, shapes)
        truth, simulator = None, truth
    else:
        raise ValueError(f"truth must be a model or a function of a key, but it is {truth!r}.")

    takers = [own for own in (model, truth) if own is not None and data.takes_inputs(own)]
    for own in takers or [model]:
        u = data.read_inputs(own, u, steps)
    gain = with_gain(Arguments(model, None), gain, steps).gain
    return Design(
        jax.random.key_data(key),
        model,
        truth,
        u,
        gain,
        gate_limits(gate, model.sensors),
        _read_dropout(dropout, model.sensors),
        steps,
        read_form(form),
        simulator,
        statistics,
    )
