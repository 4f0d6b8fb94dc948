"""A model and its data as the steps see them: one series, with G and E folded in."""

from collections.abc import Callable, Set
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, PyTree, Shaped

from jkf._linalg.products import diagonal, mm, sandwich, symmetrize
from jkf._model.base import BaseModel
from jkf._model.shapes import from_variances
from jkf._model.switching import SwitchingModel
from jkf._types import ABSENT

OF_COVARIANCES = frozenset((*"FHQRN", "variances", "gain"))
"""The fields that a linear filter's covariances depend on, beside the gaps."""


class Fields(NamedTuple):
    """Named arrays, any of which may be absent. Q, R and N act on states and sensors directly."""

    F: Float[Array, "... states states"] = ABSENT
    H: Float[Array, "... sensors states"] = ABSENT
    Q: Float[Array, "... states states"] = ABSENT
    R: Float[Array, "... sensors sensors"] = ABSENT
    N: Float[Array, "... states sensors"] = ABSENT
    B: Float[Array, "... states inputs"] = ABSENT
    D: Float[Array, "... sensors inputs"] = ABSENT
    state_offset: Float[Array, "... states"] = ABSENT
    measurement_offset: Float[Array, "... sensors"] = ABSENT
    y: Float[Array, "... sensors"] = ABSENT
    u: Float[Array, "... inputs"] | None = None
    gain: Float[Array, "... states sensors"] = ABSENT
    observed: Shaped[Array, "... sensors"] = ABSENT
    """Which channels of `y` count. For a whole series it may be `y` itself, so that the mask takes
    no memory: see `as_mask`."""
    truth: PyTree[Array] = None
    """The true state, in a study."""
    variances: Float[Array, "... sensors"] = ABSENT
    """The diagonal of a per-step R, if that is all of it. Tables then leave R out."""
    loading: Float[Array, "... states noises"] = ABSENT
    """G, where Q is a function."""
    source_cov: Float[Array, "... noises noises"] = ABSENT
    """Q, where G is a function."""
    point: Float[Array, "... states"] = ABSENT
    """Where to linearise, if not at the filter's mean."""
    point_cov: Float[Array, "... states states"] = ABSENT
    """How widely sigma points then lie."""
    transition: Float[Array, "... modes modes"] = ABSENT
    modes: PyTree[Array] = ABSENT
    """The `Fields` of each mode of a switching model."""

    @property
    def sensor_variances(self) -> Float[Array, "sensors"]:
        return diagonal(self.R) if self.variances is None else self.variances

    def with_R(self) -> "Fields":
        """XLA drops the matrix where nothing reads it."""
        if self.variances is None or self.R is not None:
            return self
        return self._replace(R=from_variances(self.variances))  # type: ignore[arg-type]

    def in_full(self) -> "Fields":
        return self.with_R()._replace(variances=ABSENT)

    def __or__(self, other: "Fields") -> "Fields":
        both = Fields._make(a if b is None else b for a, b in zip(self, other, strict=True))
        if self.modes is None or other.modes is None:
            return both
        return both._replace(modes=tuple(map(Fields.__or__, self.modes, other.modes)))

    def of_mode(self, number: int) -> "Fields":
        """With the data, which all modes share."""
        return self.modes[number]._replace(y=self.y, u=self.u, observed=self.observed)

    def only(self, names: Set[str]) -> "Fields":
        return Fields(**{name: getattr(self, name) for name in names})

    def without(self, names: Set[str]) -> "Fields":
        return self._replace(**dict.fromkeys(names, ABSENT))

    def present(self) -> set[str]:
        return {name for name in self._fields if getattr(self, name) is not None}


def _noise(cov: jax.Array, loading: jax.Array | None) -> jax.Array:
    return symmetrize(cov if loading is None else sandwich(loading, cov))


def _cross(n: jax.Array, g: jax.Array | None, e: jax.Array | None) -> jax.Array:
    n = n if g is None else mm(g, n)
    return n if e is None else mm(n, e.T)


_FOLDS: dict[str, tuple[Callable[..., jax.Array], str]] = {
    "Q": (_noise, "QG"),
    "R": (_noise, "RE"),
    "N": (_cross, "NGE"),
}


def split_fields(model: BaseModel, *, in_full: bool = True) -> tuple[Fields, Fields]:
    """The constant fields of one model, and those with a leading time axis.

    Unless they are asked for `in_full`, `variances` may stand for R.
    """
    constant: dict[str, PyTree] = {}
    varying: dict[str, PyTree] = {}
    if isinstance(model, SwitchingModel):
        fixed, timed = zip(*map(split_fields, model.modes), strict=True)
        (varying if "transition" in model.varying else constant)["transition"] = model.transition
        return Fields(**constant, modes=fixed), Fields(**varying, modes=timed)
    if vars(model).get("_G") or vars(model).get("_Q"):  # each step folds these for itself
        for name, own in (("G", "loading"), ("Q", "source_cov")):
            (varying if name in model.varying else constant)[own] = vars(model)[name]
        model = model._with(Q=None)
    if model._diagonal and not in_full and vars(model).get("E") is vars(model).get("N") is None:
        varying["variances"], model = vars(model)["R"], model._with(R=None, _diagonal=False)
    model = model._in_full()
    for name in Fields._fields:
        value = vars(model).get(name)
        if value is None:
            continue
        varies = name in model.varying
        if name in _FOLDS:
            fold, sources = _FOLDS[name]
            axes = [0 if source in model.varying else None for source in sources]
            varies = 0 in axes
            value = (jax.vmap(fold, axes) if varies else fold)(*map(vars(model).get, sources))
        (varying if varies else constant)[name] = value
    return Fields(**constant), Fields(**varying)
