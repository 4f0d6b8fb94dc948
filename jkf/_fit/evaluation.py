"""The one place in a compiled program where a fit's likelihood is worked out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._fit.objective import Objective
from jkf._inference.arguments import Arguments
from jkf._inference.running import structure_of
from jkf._linalg import flow
from jkf._linalg.factor import SMALL
from jkf._loop import plan
from jkf._loop.plan import FirstTry
from jkf._model.placing import is_at_hand
from jkf._model.status import Loss
from jkf._model.switching import DiscreteModel
from jkf._types import Flag

NONE_DROPPED = -1
_FAR_WORSE = 100


class Route(NamedTuple):
    is_small: bool
    """Whether the program can be one kernel."""
    first_try: FirstTry | None
    through_the_loop: bool
    """Whether the gradient has no closed form."""

    @staticmethod
    def of(objective: Objective, model: DiscreteModel) -> "Route":
        """`model` is any that the objective makes."""
        y = objective.series.y
        structure = structure_of(Arguments(model, y, screen=objective.screen))
        is_small = y.ndim == 2 and structure.states <= SMALL and is_at_hand(objective)
        shortcuts = plan.first_try(structure, may_regress=True, plain=False) if is_small else None
        return Route(is_small, shortcuts, structure.coupled)

    def careful(self) -> "Route":
        return self._replace(first_try=None)


VALUE, GRADIENT, HELD_OUT = range(3)


class Question(NamedTuple):
    x: Array
    wants: Array
    """The `VALUE` of the loss, its `GRADIENT` too, or the loss on `HELD_OUT` data."""
    dropped: Array
    """Which of the objective's `variances` to put at zero, if any."""


class Answer(NamedTuple):
    loss: Array
    log_likelihood: Array
    doubtful: Array
    """Whether the full program might not have flagged what a first try has."""
    gradient: Array

    def needs_care(self, best: Array | float) -> Flag:
        """Beside the `best` log-likelihood so far, a wild trial is not worth a compilation."""
        near = (best - _FAR_WORSE < self.log_likelihood) & (self.log_likelihood < jnp.inf)
        return (self.doubtful != 0) & (near | (best == -jnp.inf))


def answer(route: Route, objective: Objective, question: Question) -> Answer:
    x, wanted, dropped = question.x, question.wants == GRADIENT, question.dropped
    series = objective.series._replace(first_try=route.first_try, wants_score=wanted)
    objective = dataclasses.replace(objective, series=series)

    def loss(x: Array) -> tuple[Array, Answer]:
        model = objective.without_variance(objective.model(x), dropped)
        out = objective.likelihood(model)
        value, losses = objective.loss_of(x, model, out), out.verdict.losses
        doubtful = jnp.any((losses != 0) & (losses & Loss.COVARIANCE.value == 0))
        doubtful &= route.first_try is not None
        return value, Answer(value, jnp.sum(out.value).astype(x.dtype), doubtful, 0 * x)

    def with_gradient() -> Answer:
        gradient, found = jax.grad(loss, has_aux=True)(x)
        return found._replace(gradient=gradient)

    if not route.through_the_loop:
        return with_gradient()

    def trained() -> Answer:
        # A gradient through the loop cannot be skipped, and costs several times the value.
        return flow.cond(wanted, with_gradient, lambda: loss(x)[1])

    def held_out() -> Answer:
        value = objective.held_out_loss(x)
        return Answer(value, jnp.full_like(value, -jnp.inf), jnp.array(False), 0 * x)

    return (
        flow.cond(question.wants == HELD_OUT, held_out, trained)
        if objective.validates
        else trained()
    )
