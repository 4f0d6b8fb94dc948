"""A fit's loss for the host, from and to NumPy, by the program that found the fit if it can."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._fit.evaluation import (
    GRADIENT,
    HELD_OUT,
    NONE_DROPPED,
    VALUE,
    Answer,
    Question,
    Route,
    answer,
)
from jkf._fit.objective import Objective
from jkf._fit.progress import Tick, unseen
from jkf._loop.job import Job
from jkf._loop.whole import compiled
from jkf._model.dtypes import Numbers

Answering = Callable[[Question], Answer]
"""From and to NumPy."""

compiled_already: weakref.WeakKeyDictionary[Objective, Callable[[Objective], Answering]] = (
    weakref.WeakKeyDictionary()
)
"""For the objective of a result, the program of its search, if that holds the likelihood."""


def _packed_answer(
    route: Route, tree: jax.tree_util.PyTreeDef, packed: Array, *leaves: Array
) -> Array:
    """One array goes in and one out, since each costs a transfer."""
    question = Question(packed[:-2], packed[-2], packed[-1])
    *numbers, gradient = answer(route, jax.tree.unflatten(tree, leaves), question)
    return jnp.concatenate([jnp.stack([own.astype(packed.dtype) for own in numbers]), gradient])


class Alone:
    """The likelihood as a program of its own."""

    def __init__(self, route: Route, objective: Objective):
        self._leaves, tree = jax.tree.flatten(objective)
        self._program = compiled(Job(_packed_answer, route, tree), route.is_small)

    def lowered(self, x: Numbers) -> jax.stages.Lowered:
        return self._program.lower(np.empty(len(x) + 2, x.dtype), *self._leaves)  # type: ignore[attr-defined]

    def __call__(self, question: Question) -> Answer:
        packed = np.empty(len(question.x) + 2, question.x.dtype)
        packed[:-2], packed[-2], packed[-1] = question
        found = cast(Array, np.asarray(self._program(packed, *self._leaves)))
        return Answer(found[0], found[1], found[2], found[3:])


class Evaluator:
    """The `Losses` of a search on the host, and of the standard errors."""

    def __init__(self, objective: Objective, route: Route, tick: Tick = unseen):
        self._objective, self._route, self._tick, self._best = objective, route, tick, -np.inf
        self._answering = compiled_already.get(objective, partial(Alone, route))(objective)
        self.has_skipped = False
        """Whether a point was turned down on a first try's word."""

    def take_care(self) -> None:
        """From now on, without a first try."""
        self._answering, self.has_skipped = Alone(self._route.careful(), self._objective), False

    def _ask(self, x: Numbers, wants: int, dropped: int = NONE_DROPPED) -> Answer:
        found = self._answering(Question(x, wants, dropped))  # type: ignore[arg-type]
        if found.doubtful and found.needs_care(self._best):
            self.take_care()
            return self._ask(x, wants, dropped)
        self.has_skipped |= bool(found.doubtful)
        if found.loss < np.inf:
            self._best = max(self._best, float(found.log_likelihood))
        self._tick(self._best, 1)
        return found

    def loss(self, x: Numbers) -> Array:
        return self._ask(x, VALUE).loss

    def loss_and_gradient(self, x: Numbers) -> tuple[Array, Array]:
        found = self._ask(x, GRADIENT)
        return found.loss, found.gradient

    def held_out_loss(self, x: Numbers) -> Array:
        return self._ask(x, HELD_OUT).loss

    def log_likelihood(self, x: Numbers, dropped: int = NONE_DROPPED) -> Array:
        """With one of the objective's `variances` at zero, or none."""
        found = self._ask(x, VALUE, dropped)
        return -found.loss if found.doubtful else found.log_likelihood
