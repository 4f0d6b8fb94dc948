"""The numbers of a fit, for a user's own training loop: by name, without units, always valid."""

from collections.abc import Callable
from typing import Generic, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit.result import Fitted
from jkf._fit.structures import JOINT, Free, FreeFields, Part, field_of, with_fields
from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import diagonal, eps, identity, mm
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.base import STATIONARY, BaseModel
from jkf._model.results import result, static
from jkf._model.stacking import Shared
from jkf._model.switching import field_in, owner
from jkf._types import Square

Params = dict[str, PyTree[Array]]


def _units(part: Part, given: Array) -> Array | float:
    """Of each number, from the deviations of the covariance that is given."""
    if part.kind not in ("factor", "entries", "mix"):
        return 1.0
    typical = jnp.mean(lax.stop_gradient(given).reshape(-1, *part.shape), axis=0)
    deviations = root(diagonal(typical))
    deviations = jnp.where(deviations > 0, deviations, 1)
    rows, columns = (deviations[own] for own in part.places)
    if part.kind == "entries":
        return jnp.where(np.equal(*part.places), rows, rows * columns)
    return rows if part.kind == "factor" else rows / columns


def _share_that_is_valid(given: Square, trial: Square) -> Array:
    """How far one can go from a covariance towards a symmetric matrix, and still have one."""
    units = reciprocal(root(jnp.maximum(diagonal(given), jnp.abs(diagonal(trial)))))
    given, trial = (own * units[:, None] * units[None, :] for own in (given, trial))
    parts = ldl(given + 8 * eps(given) * identity(len(given), given), jnp.zeros_like(units))
    whiten = reciprocal(root(parts.pivots))[:, None] * parts.decorrelation
    loss = jnp.linalg.eigvalsh(mm(whiten, given - trial, whiten.T))[-1]
    return 1 / jnp.maximum(loss / (1 - eps(given) ** 0.5), 1)


@result
class Build(Generic[Fitted]):
    """From a dict of numbers to a model. It is a pytree, so it can be an argument of `jit`."""

    _given: Fitted
    _fields: FreeFields = static()

    def _of_one(self, model: BaseModel) -> Params:
        def numbers(part: Part, given: Array) -> PyTree[Array]:
            return given if part.kind == "tree" else part.start(given) / _units(part, given)

        parts = self._fields.parts
        return {part.name: numbers(part, field_of(model, part.name)) for part in parts}

    def _one(self, model: BaseModel, numbers: "Shared") -> BaseModel:
        def field(part: Part, own: PyTree[Array], given: Array) -> PyTree[Array]:
            return own if part.kind == "tree" else part.build(own * _units(part, given), given)

        made = {
            part.name: field(part, numbers.tree[part.name], field_of(model, part.name))
            for part in self._fields.parts
        }
        built = with_fields(model, made)
        for name in self._fields.doubtful(model):
            before, after = (field_of(own, name) for own in (model, built))
            share = _share_that_is_valid(before, after)
            is_diagonal = jnp.all(np.eye(len(after), dtype=bool) | (after == 0)) & (name != JOINT)
            valid = with_fields(
                built, {name: jnp.where(is_diagonal, after, before + share * (after - before))}
            )
            built = built._with(**{own: valid._field(own) for own in self._fields.names})
        return built

    def _start(self) -> Params:
        if not self._given._is_stack:
            return self._of_one(self._given)
        return over_batch(self._of_one, model=(self._given, None))

    def __call__(self, params: Params) -> Fitted:
        expected, found = jax.eval_shape(Build._start, self), jax.tree.map(jnp.asarray, params)
        if jax.tree.map(jnp.shape, expected) != jax.tree.map(jnp.shape, found):
            raise ValueError(
                f"params must have the shapes {jax.tree.map(jnp.shape, expected)}, but it has "
                f"{jax.tree.map(jnp.shape, found)}. For a batch of them, use jax.vmap(build)."
            )
        made = _free_fields(self, found)
        return cast(Fitted, self._given._with(**made))


@jax.jit
def _free_fields(build: Build, params: Params) -> dict[str, PyTree[Array]]:
    def one(model: BaseModel, numbers: Shared) -> dict[str, PyTree[Array]]:
        built = build._one(model, numbers)
        return {name: built._field(name) for name in build._fields.names}

    given = build._given
    if not given._is_stack:
        return one(given, Shared(params))
    numbers = Shared(params, len(given.batch_shape))
    return over_batch(one, model=(given, None), numbers=(numbers, None))


def _check_always_valid(model: BaseModel, names: set[str]) -> None:
    moving = [owner(model, name) for name in names if field_in(name) == "F"]
    if any(own is STATIONARY for mode in moving for own in (mode.m0, mode.P0)):
        raise ValueError(
            "A free F may become unstable, and then has no stationary prior. Give m0 and P0."
        )
    if vars(model).get("N") is not None and names & set("QRN") and set("QRN") & set(model.varying):
        raise ValueError(
            "With N, per-step noise cannot be kept valid while Q, R or N is free. Build each "
            "step's [[Q, N], [N.T, R]] from a factor, and pass its blocks to model.replace."
        )


def read_build(model: Fitted, free: Free) -> Build[Fitted]:
    fields = FreeFields.read(model, free, wary=True)
    _check_always_valid(model, set(fields.names))
    return Build(model, fields)


def trainable(model: Fitted, free: Free = ("Q", "R")) -> tuple[Params, Callable[[Params], Fitted]]:
    """Unconstrained numbers for some fields of a model, and the function from them to a model.

    `free` is as in `fit`, and the numbers are a dict by the same names. Any values give valid
    covariances. A covariance's numbers are its Cholesky factor in units of its present deviations,
    so one learning rate suits all units. Those of a nonlinear model's `params` are `params` itself.

    >>> params, build = jkf.trainable(jkf.Model(F=1.0, H=1.0, Q=4.0, R=9.0, P0=1.0), "Q")
    >>> params["Q"].tolist(), build({"Q": -3 * params["Q"]}).Q.round(4).tolist()
    ([1.0], [[36.0]])
    """
    data.check_model(model)
    build = read_build(model, free)
    return jax.jit(Build._start)(build), build
