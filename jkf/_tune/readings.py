"""The errors with which estimated states predict readings."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments
from jkf._inference.series import for_each_series
from jkf._linalg import flow
from jkf._model.fields import Fields
from jkf._passes.problem import Problem
from jkf._steps.gaussian import Covariance
from jkf._steps.parts import move
from jkf._steps.records import Context, Moments
from jkf._steps.update import compare
from jkf._types import ABSENT


def _of_one_series(steps_ahead: int, problem: Problem, mean: Array, cov: Array) -> Array:
    context = Context(problem.constant, functions=problem.functions, angles=problem.angles)
    rows = problem.varying._replace(R=ABSENT, variances=ABSENT)

    def moved(now: Moments, row: Fields) -> Moments:
        return move(context, now, (None, None), problem.constant | row).ahead

    def one_step_on(each: Moments, _: None) -> tuple[Moments, None]:
        return jax.tree.map(partial(jnp.roll, shift=1, axis=0), jax.vmap(moved)(each, rows)), None

    def error(now: Moments, row: Fields) -> Array:
        return compare(context, now, problem.constant | row).innovation

    each = Moments(mean, ABSENT if problem.functions is None else Covariance(cov))
    if steps_ahead:
        each = flow.scan(one_step_on, each, jnp.arange(steps_ahead))[0]
    return jax.vmap(error)(each, rows)


def reading_errors(arguments: Arguments, mean: Array, cov: Array, steps_ahead: int = 0) -> Array:
    """Each reading, less its prediction from the state of so many steps before.

    The errors of the first `steps_ahead` steps mean nothing.
    """
    solve = partial(_of_one_series, steps_ahead)
    return for_each_series(solve, arguments._replace(gaps=None), mean=(mean, 2), cov=(cov, 3))
