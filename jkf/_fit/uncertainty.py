"""What the curvature at a fit says: standard errors, and what the data leave open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jkf._fit.arithmetic import run_now
from jkf._fit.curvature import Curvature, curvature
from jkf._fit.differences import curvature_by_differences
from jkf._fit.evaluation import Route
from jkf._fit.evaluator import Evaluator
from jkf._fit.objective import Objective
from jkf._fit.probing import DENSE_UP_TO
from jkf._linalg.products import diagonal, eps, mm
from jkf._loop.sharding import is_explicitly_sharded, where_the_data_lie
from jkf._model.placing import holds_a_key, is_at_hand, is_eager
from jkf._model.switching import DiscreteModel

_MOST_FITS_ON_HOST = 4096
"""More would take longer than the exact Hessian takes to compile."""


class Optimum(NamedTuple):
    """Where a fit ended."""

    objective: Objective
    x: Array
    scales: Array
    """Rough standard errors."""
    at_bound: Array


class Errors(NamedTuple):
    standard: PyTree
    """Shaped like the estimates: infinite where the data do not identify one."""
    free: PyTree
    """Which of the estimates move with the parameters."""
    at_zero: dict[str, Array]
    """For each covariance, the free variances that could as well be zero."""


def _variances_at_zero(objective: Objective, x: Array, likelihoods: Array) -> dict[str, Array]:
    best, at_zero, first = likelihoods[0], {}, 1
    as_good = likelihoods > best - 1e-4 - 8 * eps(best) * jnp.abs(best)
    sizes = objective.variances(objective.model(x))

    def variances(x: Array) -> dict[str, Array]:
        model = objective.model(x)
        return {name: diagonal(model._field(name)) for name in sizes}

    # A logarithm may end so low that its slope underflows.
    slopes = jax.vmap(jax.jacfwd(variances))(jnp.stack([x, objective.start]))
    for name, size in sizes.items():
        at_zero[name] = jnp.any(slopes[name] != 0, axis=(0, 2)) & as_good[first : first + size]
        first += size
    return at_zero


def _by_the_delta_method(optimum: Optimum, shape: Curvature, likelihoods: Array) -> Errors:
    """`likelihoods` are that of the fit, and those with each of its `variances` at zero."""
    objective, x, _, at_bound = optimum
    unravel = ravel_pytree(objective.estimates(x))[1]
    slopes = jax.jacfwd(lambda x: ravel_pytree(objective.estimates(x))[0])(shape.x)
    slopes *= shape.scales[None]
    largest = jnp.max(jnp.abs(slopes), axis=1)
    slopes /= jnp.where(largest > 0, largest, 1)[:, None]
    standard = largest * jnp.linalg.norm(mm(slopes, shape.factor), axis=1)
    open_share = jnp.sum(mm(slopes, shape.flat) ** 2, axis=1)
    standard, free = jnp.where(open_share > 3 * eps(x) ** 0.5, jnp.inf, standard), largest > 0

    # On a boundary, the normal approximation does not hold.
    at_zero = _variances_at_zero(objective, x, likelihoods)
    if objective.fields is None:
        at_bound = objective.estimates_of(at_bound)
        standard, free = jnp.where(at_bound, jnp.nan, standard), free | at_bound
    found = unravel(standard)
    for name, zero in at_zero.items() if objective.fields else ():
        at_zero[name] = zero = zero & jnp.isfinite(diagonal(found[name]))
        found[name] = jnp.where(np.eye(len(zero), dtype=bool) & zero[None], jnp.nan, found[name])
    return Errors(found, unravel(free.astype(x.dtype)), at_zero)


@jax.jit
def _from_exact_hessian(optimum: Optimum) -> Errors:
    objective, x, scales, _ = optimum
    if x.ndim > 1:

        def in_turn(_: int, fits: Optimum) -> Errors:
            return jax.lax.map(_from_exact_hessian, fits)

        if not any(map(is_explicitly_sharded, jax.tree.leaves(optimum))):
            return in_turn(len(x), optimum)
        return where_the_data_lie(in_turn, len(x), jax.tree.map(lambda _: True, optimum), optimum)
    model = objective.model(x)

    def without(dropped: Array) -> Array:
        return jnp.sum(objective.likelihood(objective.without_variance(model, dropped)).value)

    numbers = np.arange(-1, sum(objective.variances(model).values()), dtype=np.int32)
    likelihoods = jax.lax.map(without, numbers)
    return _by_the_delta_method(optimum, curvature(objective, x, scales), likelihoods)


def _of_one_fit(optimum: Optimum, model: DiscreteModel) -> Errors:
    objective, x, scales = optimum.objective, np.asarray(optimum.x), np.asarray(optimum.scales)
    evaluator = Evaluator(objective, Route.of(objective, model))
    with np.errstate(all="ignore"):
        shape = curvature_by_differences(evaluator, x, scales)
    if shape is None:
        return _from_exact_hessian(optimum)
    numbers = range(-1, sum(objective.variances(model).values()))
    likelihoods = np.array([evaluator.log_likelihood(x, i) for i in numbers])
    return run_now(_by_the_delta_method, optimum, shape, likelihoods)


def compile_errors(optimum: Optimum, model: DiscreteModel) -> None:
    """The small program that the standard errors need, by running it on blanks."""
    x, count = np.asarray(optimum.x), 1 + sum(optimum.objective.variances(model).values())
    square: PyTree = np.diag(x)
    shape = Curvature(square[0], square[0], square, square)
    run_now(_by_the_delta_method, optimum, shape, np.zeros(count, x.dtype))


def errors(optimum: Optimum, model: DiscreteModel) -> Errors:
    """Of one fit or a batch, with their fitted `model`."""
    *batch, size = optimum.x.shape
    if not is_eager(optimum) or size > DENSE_UP_TO or 0 in batch:
        return _from_exact_hessian(optimum)
    if not batch:
        return _of_one_fit(optimum, model)
    if np.prod(batch) > _MOST_FITS_ON_HOST or not is_at_hand(optimum) or holds_a_key(optimum):
        return _from_exact_hessian(optimum)
    fits = jax.device_get((optimum, model))
    each = [_of_one_fit(*jax.tree.map(lambda a, i=i: a[i], fits)) for i in np.ndindex(*batch)]
    return jax.device_put(
        jax.tree.map(lambda *own: np.stack(own).reshape(*batch, *own[0].shape), *each)
    )
