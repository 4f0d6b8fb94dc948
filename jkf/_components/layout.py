"""Where each parameter of a sum lies among the numbers of a search, and among the estimates."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._components.component import Company, Component, Held, Parameter
from jkf._components.constraints import Real, Stationary, Variance
from jkf._components.named import Named
from jkf._components.structural import Noise
from jkf._linalg.products import mv
from jkf._model.dtypes import Numbers
from jkf._model.placing import arrays_for
from jkf._model.results import result, static
from jkf._types import Vector

Result = TypeVar("Result")


def for_each_copy(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`vmap` over the sensors. One goes without, so that its rare branches stay branches."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    found = function(*jax.tree.map(lambda own: own[0], arguments))
    return jax.tree.map(lambda own: jnp.asarray(own)[None], found)


class Slot(NamedTuple):
    """One parameter of one part, with a row for each of the part's copies."""

    part: int
    parameter: Parameter
    copies: int
    free: np.ndarray
    """For each entry of a row."""
    entries: slice
    numbers: slice

    @property
    def is_partly_held(self) -> bool:
        return bool(self.free.any() and not self.free.all())

    @property
    def constraint(self) -> Real:
        """A polynomial with some lags held has no map of its own. See `Layout.margins`."""
        own = self.parameter.constraint
        return Real() if isinstance(own, Stationary) and self.is_partly_held else own

    def rows_of(self, x: Vector) -> Array:
        """Its numbers, with zeros for the entries that are held."""
        own = x[self.numbers].reshape(self.copies, int(self.free.sum()))
        if self.free.all():
            return own
        if not self.free.any():
            return jnp.zeros((self.copies, len(self.free)), x.dtype)
        places = np.eye(len(self.free), dtype=x.dtype)[:, self.free]
        return for_each_copy(functools.partial(mv, jnp.asarray(places)), own)


@dataclasses.dataclass(frozen=True)
class Outline:
    """All of a sum but its numbers."""

    parts: tuple[Component, ...]
    names: tuple[str, ...]
    sensors: tuple[str, ...]
    free: tuple[tuple[bool, ...], ...]
    """For each slot."""

    def copies(self, part: Component) -> int:
        return 1 if part.IS_COMMON else len(self.sensors)

    @functools.cached_property
    def slots(self) -> list[Slot]:
        """The variances have the first numbers, as only those jump."""
        owned = [
            (i, own) for i, part in enumerate(self.parts) for own in part._parameters(self.sensors)
        ]
        slots, end = [], 0
        for (i, parameter), free in zip(owned, self.free, strict=True):
            copies = self.copies(self.parts[i])
            start, end = end, end + copies * parameter.size
            slots.append(Slot(i, parameter, copies, np.array(free), slice(start, end), slice(0)))
        end = 0
        for i, slot in sorted(enumerate(slots), key=lambda pair: pair[1].constraint != Variance()):
            start, end = end, end + slot.copies * int(slot.free.sum())
            slots[i] = slot._replace(numbers=slice(start, end))
        return slots

    @property
    def unknowns(self) -> int:
        return max(slot.numbers.stop for slot in self.slots)

    @property
    def variances(self) -> int:
        """How many are free."""
        return max(
            (own.numbers.stop for own in self.slots if own.constraint == Variance()), default=0
        )

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """A model needs a state, so one without gets a state that is always zero."""
        return sum((part._diffuse * self.copies(part) for part in self.parts), ()) or (False,)

    def labels(self, slot: Slot) -> list[str]:
        """The names of its entries."""
        stem, entries = f"{self.names[slot.part]}.{slot.parameter.field}", slot.parameter.entries
        places = [
            ", ".join([sensor] * (slot.copies > 1) + [entry] * (entries is not None))
            for sensor in self.sensors[: slot.copies]
            for entry in entries or [""]
        ]
        return [f"{stem}[{place}]" if place else stem for place in places]


def _names_of(parts: Sequence[Component]) -> tuple[str, ...]:
    names = [part.name or type(part).__name__.lower() for part in parts]
    uses, found = collections.Counter(names), list[str]()
    for i, (name, part) in enumerate(zip(names, parts, strict=True)):
        is_shared = uses[name] > 1 and part.name is None
        found.append(f"{name}_{part._surname or names[: i + 1].count(name)}" if is_shared else name)
    for name in (name for name in found if found.count(name) > 1):
        raise ValueError(f"Two components are called {name!r}. Give one another name=.")
    return tuple(found)


def _completed(parts: Sequence[Component], sensors: tuple[str, ...]) -> list[Component]:
    """The parts, once each knows of the others."""
    levels = [part for part in parts if part._carries_level]
    for same in (levels, [part for part in parts if isinstance(part, Noise)]):
        if len(same) > 1:
            raise ValueError(
                f"No data can tell {same[0]} from {same[1]}, as both "
                f"{'carry the level' if same is levels else 'are white noise'}. Leave out one."
            )
    own = [part for part in parts if part._is_random and not part.IS_COMMON]
    if not own and not any(part.IS_COMMON for part in parts):
        raise ValueError("These components hold nothing random. Add Noise(), or an ARIMA.")
    parts = [*parts, *[Noise()] * (not own)]
    is_alone, has_level, found = sum(part._is_random for part in parts) == 1, bool(levels), []
    for part in parts:
        found.append(part._among(Company(sensors, has_level, is_alone)))
        has_level |= found[-1]._has_mean
    return found


@result
class Layout:
    held: Numbers
    """All entries, with zeros for those that are free."""
    outline: Outline = static()

    @staticmethod
    def of(parts: Sequence[Component], sensors: tuple[str, ...], dtype: np.dtype) -> "Layout":
        parts, values, free = _completed(parts, sensors), [], []
        for part in parts:
            for parameter in part._parameters(sensors):
                held = Held.read(parameter, part._given(parameter.field))
                values += [held.values.astype(dtype)] * (1 if part.IS_COMMON else len(sensors))
                free.append(tuple(held.free.tolist()))
        outlines = tuple(part._outline(sensors) for part in parts)
        xp = arrays_for(values)
        return Layout(
            xp.concatenate(values), Outline(outlines, _names_of(parts), sensors, tuple(free))
        )

    def held_in(self, slot: Slot) -> Array:
        return jnp.asarray(self.held)[slot.entries].reshape(slot.copies, -1)

    def values(self, x: Vector) -> list[dict[str, Array]]:
        """For each part, its parameters on their natural scale, with a row for each copy."""
        found: list[dict[str, Array]] = [{} for _ in self.outline.parts]
        for slot in self.outline.slots:
            own = self.held_in(slot)
            if slot.free.any():
                own = jnp.where(
                    slot.free[None], for_each_copy(slot.constraint.values, slot.rows_of(x)), own
                )
            found[slot.part][slot.parameter.field] = own
        for slot in self.outline.slots:
            values, field = found[slot.part], slot.parameter.field
            if slot.free.all() and field in (
                stretch := self.outline.parts[slot.part]._stretch(values)
            ):
                values[field] *= stretch[field]
        return found

    def estimates(self, x: Vector) -> Named:
        values, found = self.values(x), Named()
        for slot in self.outline.slots:
            own = values[slot.part][slot.parameter.field].ravel()
            found.update(zip(self.outline.labels(slot), own, strict=True))
        return found

    def margins(self, x: Vector) -> Iterator[tuple[Slot, Array]]:
        """For each polynomial that is partly held, how far each copy lies within its range."""
        values = self.values(x)
        for slot in self.outline.slots:
            if isinstance(own := slot.parameter.constraint, Stationary) and slot.is_partly_held:
                yield slot, for_each_copy(own.margin, values[slot.part][slot.parameter.field])
