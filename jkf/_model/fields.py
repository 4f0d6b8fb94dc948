"""A model and its data as the steps see them: one series, with G and E folded in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jkf._linalg.products import mm, sandwich, symmetrize


class Fields(NamedTuple):
    """Named arrays, any of which may be None. Q, R and N act on states and sensors directly."""

    F: Any = None
    H: Any = None
    Q: Any = None
    R: Any = None
    N: Any = None
    B: Any = None
    D: Any = None
    state_offset: Any = None
    measurement_offset: Any = None
    y: Any = None
    u: Any = None
    gain: Any = None
    observed: Any = None
    """Which channels count, where that is not to be read from the NaN in `y`."""
    truth: Any = None
    """The true state, in a study."""

    def __or__(self, other: "Fields") -> "Fields":
        return Fields(*(a if b is None else b for a, b in zip(self, other, strict=True)))

    def seen(self) -> jax.Array:
        return ~jax.numpy.isnan(self.y) if self.observed is None else self.observed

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


def split_fields(model: Any) -> tuple[Fields, Fields]:
    """The constant fields of one model, and those with a leading time axis."""
    constant: dict[str, Any] = {}
    varying: dict[str, Any] = {}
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
