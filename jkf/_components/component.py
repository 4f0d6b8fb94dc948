"""What every part of a time series offers, and their sum."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jkf._components.constraints import Real
from jkf._components.sample import Glance
from jkf._fit.specification import Options, Specification
from jkf._model.arrays import as_floats, concrete
from jkf._model.dtypes import Numbers
from jkf._model.placing import arrays_for
from jkf._types import Numeric

if TYPE_CHECKING:
    from jkf._components.result import ComponentFit

Values = Mapping[str, Array]
"""A vector for each of a part's parameters."""


class Parameter(NamedTuple):
    field: str
    """The argument that holds it fixed."""
    constraint: Real
    entries: tuple[str, ...] | None = None
    """Their names, unless it is one number."""

    @property
    def size(self) -> int:
        return 1 if self.entries is None else len(self.entries)


class Held(NamedTuple):
    values: Numbers
    free: np.ndarray

    @staticmethod
    def read(parameter: Parameter, given: Numeric | None) -> "Held":
        """None or NaN is free."""
        name, size = parameter.field, parameter.size
        if given is None:
            return Held(np.zeros(size), np.ones(size, bool))
        values = as_floats(name, given)
        if values.size != size and values.ndim:
            wanted = (
                "one number"
                if parameter.entries is None
                else f"{size} numbers, or None for each that is free"
            )
            raise ValueError(f"{name} must be {wanted}, but it has shape {values.shape}.")
        known = concrete(values)
        if known is None:
            gaps = [own is None for own in given] if isinstance(given, Sequence) else False
            free = np.broadcast_to(gaps if np.size(gaps) == size else False, size)
        else:
            known = np.broadcast_to(known.ravel(), size)
            if fault := "finite" if np.isinf(known).any() else parameter.constraint.fault(known):
                raise ValueError(f"{name} must be {fault}, but it is {given}.")
            free = np.isnan(known)
        xp = arrays_for(values)
        return Held(xp.where(free, 0, xp.broadcast_to(xp.ravel(values), size)), free)


def read_switch(given: Numeric | bool | None) -> Numeric | bool | None:
    """Of an argument that is True, False or a value. NumPy's True must not be taken for a 1."""
    is_flag = getattr(given, "dtype", None) == np.dtype(bool) and np.ndim(given) == 0  # type: ignore[arg-type]
    return bool(given) if is_flag else given


class Block(NamedTuple):
    """A part's share of the model of one sensor. It has no states unless it has F."""

    F: Numbers | None = None
    H: Numbers | None = None
    """With axes for the steps in front, if it varies."""
    Q: Array | None = None
    P0: Array | None = None
    """Zero in the diffuse states, and None if all are."""
    R: Array | None = None
    state_offset: Array | None = None
    offset: Array | None = None
    """Added to the measurement: one number, or one for each step."""


Guess = Mapping[str, Array | float]
"""A start. A part's first goes with the first of each other part, and so on."""


class Company(NamedTuple):
    """What a part needs to know of the sum that it is in."""

    sensors: tuple[str, ...]
    has_level: bool
    """Whether the series has its level from a part that is sure to carry one."""
    is_alone: bool
    """Whether no other part is random."""


@dataclasses.dataclass(frozen=True, repr=False)
class Component(Specification["ComponentFit"]):
    """A part of a time series, or a sum of them. Pass it to `jkf.fit` in place of a model.

    An argument that is None is estimated, and one that is given is held at that value. `name` is
    the part's column in `components()`, and stands in front of the names of its parameters.
    """

    name: str | None = dataclasses.field(default=None, kw_only=True)

    _has_mean: bool = dataclasses.field(default=False, init=False)

    IS_COMMON: ClassVar[bool] = False
    """Whether one serves all sensors, with a leading axis for them, or each has its own."""

    def __post_init__(self) -> None:
        if not (self.name is None or (isinstance(self.name, str) and self.name)):
            raise ValueError(f"name must be some text, but it is {self.name!r}.")
        for parameter in () if self.IS_COMMON else self._parameters(()):
            Held.read(parameter, self._given(parameter.field))

    def __add__(self, other: "Component") -> "Component":
        if not isinstance(other, Component):
            cure = (
                "Call it, as in Noise()."
                if isinstance(other, type)
                else "jkf.models.add joins models."
            )
            raise TypeError(f"Only components can be added to one, not {other!r:.60}. {cure}")
        return Sum(self._parts + other._parts)

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            shape = getattr(value, "shape", ())
            return f"<{'×'.join(map(str, shape))}>" if math.prod(shape) > 4 else repr(value)

        fields = sorted(dataclasses.fields(self), key=lambda field: field.name == "name")
        arguments = [
            f"{field.name}=" * (field.default is not dataclasses.MISSING) + shown(value)
            for field in fields
            if field.init and (value := getattr(self, field.name)) is not field.default
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _fitted(self, y: Numeric, options: Options) -> "ComponentFit":
        from jkf._components.fitting import fit_components  # which needs every kind of part

        return fit_components(self._parts, y, options)

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def _with(self, **fields: object) -> Self:
        """A copy with some fields set as they are, unchecked."""
        copy = object.__new__(type(self))
        copy._set(**vars(self) | fields)
        return copy

    @property
    def _parts(self) -> tuple["Component", ...]:
        return (self,)

    def _given(self, field: str) -> Numeric | None:
        return getattr(self, field)

    def _among(self, company: Company) -> Self:
        """With the choices made that depend on the other parts."""
        return self

    def _outline(self, sensors: tuple[str, ...]) -> Self:
        """Without its numbers, so that equal outlines can share compiled code."""
        return self._with(**{own.field: None for own in self._parameters(sensors)})

    @property
    def _surname(self) -> str | None:
        """What tells it from another of its kind."""
        return None

    @property
    def _regressors(self) -> int:
        return 0

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        """For each of its states."""
        return ()

    @property
    def _differences(self) -> tuple[int, ...]:
        """The lags of those that stop it from wandering."""
        return ()

    @property
    def _carries_level(self) -> bool:
        return bool(self._differences)

    @property
    def _is_random(self) -> bool:
        return True

    @property
    def _leeway(self) -> float:
        """That of `Starts`. It is finite only if the guesses are good enough to be compared."""
        return math.inf

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        raise NotImplementedError

    def _stretch(self, values: Values) -> Values:
        """Factors on free parameters, which make the numbers of a search more nearly unrelated."""
        return {}

    def _block(self, values: Values, regressors: Array) -> Block:
        raise NotImplementedError

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Component):
    parts: tuple[Component, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def _parts(self) -> tuple[Component, ...]:
        return self.parts

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return ()
