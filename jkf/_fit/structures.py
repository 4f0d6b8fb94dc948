"""Which entries of a model are free, and unconstrained numbers that stand for them.

A covariance is its Cholesky factor, with a diagonal of either sign. A variance of zero is then
an ordinary point, where a logarithm would put it at the far end of a plateau.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jkf._linalg import flow
from jkf._linalg.factor import is_semidefinite, ldl, reciprocal, root
from jkf._linalg.products import diagonal, eps, gram, identity
from jkf._model.arrays import concrete, one_of
from jkf._model.base import BaseModel
from jkf._model.exporting import may_be_static
from jkf._model.shapes import COVARIANCES
from jkf._model.switching import SwitchingModel, field_in, owner
from jkf._types import Numeric

JOINT = "QRN"
"""The one part of Q, R and N, if all their entries are free."""
_MOST_SELECTED = 24

FieldStructure: TypeAlias = str | Numeric | None
"""A word, a mask of the entries that are free, or None for the default."""
Free: TypeAlias = str | Iterable[str] | Mapping[str, FieldStructure]


def positive(x: Numeric) -> Array:
    """A positive number from any number, for `fit_params`: exp(x). Its inverse is `jnp.log`.

    >>> float(jkf.positive(0.0))
    1.0
    """
    return jnp.exp(jnp.asarray(x))


def _definite(cov: Array) -> Array:
    """Lift the diagonal by its rounding error, so that no eigenvalue comes out negative."""
    return cov * (1 + 4 * len(cov) * eps(cov) * identity(len(cov), cov))


def covariance(factor: Numeric) -> Array:
    """A covariance from any square matrix, for `fit_params`: L Lᵀ, with L its lower triangle.

    Its inverse is `jnp.linalg.cholesky`. Entries above the diagonal have no effect.

    >>> jkf.covariance([[1.0, 0.0], [2.0, 3.0]]).round(4).tolist()
    [[1.0, 2.0], [2.0, 13.0]]
    """
    factor = jnp.asarray(factor) * 1.0
    if factor.ndim != 2 or len(factor) != len(factor.T):
        raise ValueError(f"factor must be a square matrix, but it has shape {factor.shape}.")
    return _definite(gram(jnp.where(np.tri(len(factor), dtype=bool), factor, 0)))


def _placed(numbers: Array, places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Array:
    """The numbers at these places, among zeros. A kernel can hold a selection, but no scatter."""
    if len(numbers) > _MOST_SELECTED:
        return jnp.zeros(shape, numbers.dtype).at[places].set(numbers)
    order = np.full(shape, -1, np.int32)
    order[places] = np.arange(len(numbers))
    chosen = np.equal.outer(order, np.arange(len(numbers)))
    return jnp.sum(jnp.where(chosen, numbers.reshape(*[1] * len(shape), -1), 0), axis=-1)


@may_be_static
@dataclasses.dataclass(frozen=True)
class Part:
    """One free field. `kind` says how its numbers make it:

    scale       a multiple of the given field
    shift       added to the masked entries, the same at every step
    factor      the Cholesky factor of the masked blocks of a covariance
    entries     a covariance's masked entries, whose validity the likelihood guards
    tree        added to every number in the `params` of a nonlinear model
    mix         A in A S[t] Aᵀ, for a per-step covariance
    factors     the same with a diagonal A, for one that is held as its variances
    odds        the roots of each masked probability's odds against one other of its row
    """

    name: str
    kind: str
    shape: tuple[int, ...] = ()
    flags: tuple[bool, ...] = ()

    @property
    def mask(self) -> np.ndarray:
        return np.reshape(self.flags, self.shape)

    @property
    def is_covariance(self) -> bool:
        return field_in(self.name) in COVARIANCES

    @property
    def _reference(self) -> np.ndarray:
        """For `odds`: staying in a mode, or else the first free entry of the row."""
        mask = self.mask
        staying = mask & np.eye(len(mask), dtype=bool) if mask.ndim == 2 else np.zeros_like(mask)
        first = mask & (np.cumsum(mask, axis=-1) == 1)
        return np.where(staying.any(axis=-1, keepdims=True), staying, first)

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        if self.kind == "odds":
            return np.nonzero(self.mask & ~self._reference)
        return np.nonzero(self.mask if self.kind in ("shift", "factors") else np.tril(self.mask))

    def start(self, given: Array) -> Array:
        if self.kind == "tree":
            return jnp.zeros_like(ravel_pytree(given)[0])
        if self.kind == "scale":
            return jnp.ones(1, given.dtype)
        if self.kind == "shift":
            return jnp.zeros(len(self.places[0]), given.dtype)
        if self.kind == "factors":
            return jnp.ones(len(self.places[0]), given.dtype)
        if self.kind == "mix":
            return identity(self.shape[0], given)[self.places]
        if self.kind == "odds":
            reference = jnp.sum(jnp.where(self._reference, given, 0), axis=-1, keepdims=True)
            return root(given * reciprocal(reference))[self.places]
        on_diagonal, deviations = np.eye(len(given), dtype=bool), root(diagonal(given))
        if self.kind == "entries":
            return jnp.where(on_diagonal, deviations[None], given)[self.places]
        # On a diagonal of exactly zero the slope is zero, and no search would leave it.
        factor, nudge = ldl(given).factor(), 1e-3 * jnp.where(deviations > 0, deviations, 1)
        return jnp.where(on_diagonal & (factor == 0), nudge[None], factor)[self.places]

    def build(self, numbers: Array, given: Array) -> Array:
        if self.kind == "tree":
            values, unravel = ravel_pytree(given)
            return unravel(values + numbers)
        if self.kind == "scale":
            return given * numbers[0] ** (2 if self.is_covariance else 1)
        placed = _placed(numbers.astype(given.dtype), self.places, self.shape)
        if self.kind == "shift":
            mask, shift = (jnp.broadcast_to(a, given.shape) for a in (self.mask, placed))
            return jnp.where(mask, given + shift, given)
        if self.kind == "factors":
            return given * jnp.broadcast_to(jnp.where(self.mask, placed**2, 1), given.shape)
        if self.kind == "odds":
            odds = jnp.where(self._reference, 1, placed**2)
            total = jnp.sum(jnp.where(self.mask, given, 0), axis=-1, keepdims=True)
            shares = odds * reciprocal(jnp.sum(odds, axis=-1, keepdims=True))
            return jnp.where(self.mask, total * shares, given)
        if self.kind == "mix":
            mix = placed + np.diag(~self.mask.diagonal()).astype(given.dtype)
            mixed = jnp.einsum(
                "ij,...jk,lk->...il", mix, given, mix, precision=lax.Precision.HIGHEST
            )
            return (mixed + mixed.mT) / 2
        if self.kind == "entries":
            full = jnp.where(np.eye(len(given), dtype=bool), placed**2, placed + placed.T)
        else:
            full = covariance(placed)
        return jnp.where(self.mask, full, given)


def _read_mask(name: str, structure: FieldStructure, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(structure, str):
        one_of(f"The structure of {name}", structure, ("full", "diagonal", "scale"))
        if structure == "diagonal" and len(shape) != 2:
            raise ValueError(f"{name} is a vector, so it has no diagonal. Use 'full' or a mask.")
        return np.ones(shape, bool) if structure == "full" else np.eye(*shape, dtype=bool)
    mask = concrete(structure)
    if mask is None or mask.shape != shape or not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError(
            f"The mask of {name} must be booleans of shape {shape}, at least one of them True, "
            f"but it is {structure!r}."
        )
    if field_in(name) in COVARIANCES and (mask != mask.T).any():
        raise ValueError(f"The mask of {name} must be symmetric, as {name} is.")
    return mask.astype(bool)


def _has_whole_blocks(mask: np.ndarray, given: Array, wary: bool) -> bool:
    """Whether the free entries fill blocks that are uncorrelated with everything else.

    Traced entries are taken to be, unless one is `wary`.
    """
    touched = mask.any(axis=0)
    fixed = ~mask & np.logical_or.outer(touched, touched)
    values = concrete(given)
    apart = not (wary and fixed.any()) if values is None else not values[..., fixed].any()
    return bool(((mask @ mask) == mask).all()) and apart


def _read_factors(name: str, structure: FieldStructure, sensors: int) -> Part:
    mask = _read_mask("R", structure, (sensors, sensors))
    if mask.sum() > mask.trace():
        raise ValueError(
            "R was given with diagonal=True, so only its diagonal can be free. Use 'diagonal' or "
            "'scale', or give R as matrices."
        )
    return Part(name, "factors", (sensors,), tuple(mask.diagonal().tolist()))


def _read_odds(model: BaseModel, name: str, structure: FieldStructure) -> Part:
    """A probability of zero stays so."""
    given = model._field(name)
    if name in model.varying or (isinstance(structure, str) and structure != "full"):
        raise ValueError(
            f"{name} can be free only if it is constant, and its structure is 'full' or a mask. "
            "For any other, use jkf.fit_params."
        )
    shape = given.shape[-model._rank(name) :]
    mask = _read_mask(name, "full" if structure is None else structure, shape)
    if (values := concrete(given)) is not None:
        mask &= (values > 0).reshape(-1, *shape).any(axis=0)
    if not (mask.sum(axis=-1) > 1).any():
        raise ValueError(
            f"{name} has nothing to fit: zeros stay zero, and no row has two other free entries."
        )
    return Part(name, "odds", shape, tuple(mask.ravel().tolist()))


def _read_part(model: BaseModel, name: str, structure: FieldStructure, wary: bool) -> Part:
    mode, field = owner(model, name), field_in(name)
    one_of("Each name in free", field, [own for own in mode.ARRAYS if own != "modes"])
    if isinstance(mode, SwitchingModel):
        return _read_odds(model, name, structure)
    given, varies = model._field(name), name in model.varying
    if field != "params" and callable(getattr(mode, field)):
        raise ValueError(
            f"{name} is a function, so it cannot be free. Put its numbers in params, and name the "
            "fields to fit, such as free='params'."
        )
    if given is None or isinstance(given, str):
        raise ValueError(f"{name} cannot be free, because it is {given!r}. Give a first guess.")
    if field == "params":
        if structure is not None and not (isinstance(structure, str) and structure == "full"):
            raise ValueError(
                "params is free as a whole, so its structure is 'full'. To hold a part of it, "
                "freeze that in an optimizer, or use jkf.fit_params."
            )
        return Part(name, "tree")
    if structure is None:
        structure = "scale" if varies and field in COVARIANCES else "full"
    if isinstance(structure, str) and structure == "scale":
        return Part(name, "scale")
    if field == "R" and mode._diagonal:
        return _read_factors(name, structure, given.shape[-1])
    shape = given.shape[varies - model._rank(name) :]
    mask, kind = _read_mask(name, structure, shape), "shift"
    if field in COVARIANCES:
        kind = "mix" if varies else "factor" if _has_whole_blocks(mask, given, wary) else "entries"
    return Part(name, kind, shape, tuple(mask.ravel().tolist()))


def read_free(free: Free) -> dict[str, FieldStructure]:
    """The structure of each free field, None for the default."""
    if isinstance(free, str):
        return {free: None}
    if not isinstance(free, Iterable) or not free:
        raise ValueError(f"free must name at least one field, such as ('Q', 'R'), not {free!r}.")
    return dict(free) if isinstance(free, Mapping) else dict.fromkeys(free)


def field_of(model: BaseModel, name: str) -> Array:
    if name == JOINT:
        q, n, r = (vars(model)[name] for name in "QNR")
        return jnp.block([[q, n], [n.T, r]])
    return model._field(name)


def with_fields(model: BaseModel, fields: dict[str, Array]) -> BaseModel:
    fields = dict(fields)
    if JOINT in fields:
        joint, k = fields.pop(JOINT), len(model.Q)
        fields |= {"Q": joint[:k, :k], "N": joint[:k, k:], "R": joint[k:, k:]}
    return model._with(**fields)


@may_be_static
@dataclasses.dataclass(frozen=True)
class FreeFields:
    """Makes a model from a given one and the numbers of its free parts."""

    parts: tuple[Part, ...]
    names: tuple[str, ...]

    @staticmethod
    def read(model: BaseModel, free: Free, wary: bool = False) -> "FreeFields":
        parts = {
            name: _read_part(model, name, how, wary)
            for field, how in read_free(free).items()
            for name in model._names_of(field)
        }
        names = tuple(parts)
        noises = [parts[name] for name in "QRN" if name in parts and name not in model.varying]
        if len(noises) == 3 and all(part.flags and all(part.flags) for part in noises):
            size = sum(parts["N"].shape)
            parts = {name: part for name, part in parts.items() if part not in noises}
            parts[JOINT] = Part(JOINT, "factor", (size, size), (True,) * size**2)
        return FreeFields(tuple(parts.values()), names)

    @property
    def has_shifts(self) -> bool:
        return any(part.kind in ("shift", "tree") for part in self.parts)

    @property
    def are_covariances(self) -> bool:
        """Or probabilities, which cannot grow without end either."""
        return all(
            part.is_covariance or part.kind == "odds" or part.name in ("N", JOINT)
            for part in self.parts
        )

    def start(self, model: BaseModel) -> list[Array]:
        return [part.start(field_of(model, part.name)) for part in self.parts]

    def build(
        self, numbers: list[Array], model: BaseModel, movable: Array | None = None
    ) -> BaseModel:
        """A part without any `movable` number stays as it is given, bit for bit."""
        fields, first = {}, 0
        for part, own in zip(self.parts, numbers, strict=True):
            given = field_of(model, part.name)
            fields[part.name] = part.build(own, given)
            if movable is not None:
                moves = jnp.any(movable[first : first + len(own)])
                fields[part.name] = flow.select(moves, fields[part.name], given)
            first += len(own)
        return with_fields(model, fields)

    def doubtful(self, model: BaseModel) -> list[str]:
        """The covariances that their construction does not keep valid."""
        names = [part.name for part in self.parts if part.kind == "entries"]
        apart = any(part.name in ("Q", "R", "N") for part in self.parts)
        if apart and vars(model).get("N") is not None and not set("QRN") & set(model.varying):
            names.append(JOINT)
        return names

    def admits(self, model: BaseModel) -> Array:
        covs = [lax.stop_gradient(field_of(model, name)) for name in self.doubtful(model)]
        return jnp.all(jnp.array([True, *(is_semidefinite(cov, 8 * eps(cov)) for cov in covs)]))
