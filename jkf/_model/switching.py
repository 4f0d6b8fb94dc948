"""The model that switches between modes."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jkf._model import checks
from jkf._model.angles import Angles
from jkf._model.arrays import as_floats, common_dtype
from jkf._model.base import BaseModel
from jkf._model.dtypes import Numbers
from jkf._model.labels import check_time_axis
from jkf._model.linear import Model
from jkf._model.nonlinear import NonlinearModel
from jkf._model.shapes import FieldLike, PerStep
from jkf._types import Numeric

Mode: TypeAlias = Model | NonlinearModel

_PATH = re.compile(r"modes\[(\d+)\]\.(\w+)")


def field_in(name: str) -> str:
    """Q, for both "Q" and "modes[1].Q"."""
    return name.rpartition(".")[2]


def _read_modes(given: object) -> tuple[Mode, ...]:
    modes = tuple(given) if isinstance(given, Sequence) else ()
    if not modes or not all(isinstance(mode, Mode) for mode in modes):
        raise ValueError(
            "modes must be a list of jkf.Model or jkf.NonlinearModel, but it is "
            f"{[type(mode).__name__ for mode in modes] or type(given).__name__}."
        )
    for i, mode in enumerate(modes):
        if any(mode.diffuse):
            raise ValueError(
                f"modes[{i}] has a diffuse prior, under which modes cannot be weighed against each "
                "other. Give each a P0: ready-made models take one."
            )
        if vars(mode).get("N") is not None:
            raise ValueError(f"modes[{i}] has N, but modes cannot have correlated noise. Drop it.")
    if len(set(states := [len(mode.diffuse) for mode in modes])) > 1:
        raise ValueError(
            f"All modes must have the same states, but they have {states}. Give the smaller ones "
            "the others too, with zeros in F and H."
        )
    if len(set(sensors := [mode.sensors for mode in modes])) > 1:
        raise ValueError(f"All modes must have the same sensors, but they have {sensors}.")
    if len({mode._angles for mode in modes if isinstance(mode, NonlinearModel)}) > 1:
        raise ValueError(
            "All nonlinear modes must have the same state_angles and measurement_angles."
        )
    return modes


def _read_probabilities(name: str, given: object, own: tuple[int, ...], lead: int) -> Numbers:
    """`lead` counts the time axis. Any axes before that are batch axes."""
    array = as_floats(name, given)
    if array.shape[-len(own) :] != own or array.ndim < lead + len(own):
        raise ValueError(
            f"{name} must have shape {own}{' at each step' * lead}, as there are {own[0]} modes, "
            f"but it has shape {array.shape}."
        )
    checks.check_finite(name, array)
    checks.check_probabilities(name, array)
    return array


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class SwitchingModel(BaseModel):
    """Models among which a Markov chain switches, for the interacting multiple model filter.

    `transition[i, j]` is the chance of going from mode i to mode j in one step, and may be
    `per_step`. `prior` gives each mode's chance at the first measurement, by default the same. The
    mode of a step moves the state into that step, and measures it there.

    The modes may be linear or nonlinear. They share their states and sensors, and each has a
    proper prior. Results hold the mean and covariance of the mixture, and `mode_probability`.
    See Blom and Bar-Shalom (1988).

    >>> calm, wild = (jkf.models.local_level(q, P0=1.0) for q in (0.01, 25.0))
    >>> bank = jkf.SwitchingModel([calm, wild], [[0.9, 0.1], [0.1, 0.9]])
    >>> jkf.filter(bank, [0.0, 0.1, 0.0, 9.0]).mode_probability.argmax(axis=1).tolist()
    [0, 0, 0, 1]
    """

    modes: tuple[Mode, ...]
    transition: Float[Array, "... modes modes"]
    prior: Float[Array, "... modes"]

    ARRAYS: ClassVar = ("transition", "prior", "modes")
    SETTINGS: ClassVar = ("_varies",)
    _diagonal = False

    def __init__(
        self, modes: Sequence[Mode], transition: FieldLike, prior: Numeric | None = None
    ) -> None:
        self._assign({"modes": modes, "transition": transition, "prior": prior})

    def _assign(self, given: dict[str, PyTree], batch: tuple[int, ...] = ()) -> None:
        fields = vars(self)
        modes = _read_modes(given.get("modes", fields.get("modes")))
        count, chances = len(modes), given.get("transition", fields.get("transition"))
        varies = isinstance(chances, PerStep) if "transition" in given else fields["_varies"]
        if isinstance(chances, PerStep):
            check_time_axis("transition", chances := chances.values, -3)
        prior = given.get("prior", fields.get("prior"))
        arrays = {
            "transition": _read_probabilities("transition", chances, (count, count), varies),
            "prior": _read_probabilities(
                "prior", np.full(count, 1 / count) if prior is None else prior, (count,), 0
            ),
        }
        of_modes = jax.tree.leaves(modes)
        for name, rank in (("transition", 2), ("prior", 1)):
            shape = arrays[name].shape
            is_plain = name in given and not (varies and rank == 2)
            if is_plain and shape[:-rank] not in ((), batch):
                raise ValueError(
                    f"{name} must have shape {shape[-rank:]}, but it has shape {shape}. For a "
                    "batch use jkf.stack, and for a transition that varies, jkf.per_step."
                )
        # Chances say nothing of the precision that is wanted, so they follow the modes.
        dtype, weak = common_dtype(of_modes), all(getattr(a, "weak_type", 0) for a in of_modes)
        for name, array in arrays.items():
            own = jnp.asarray(array, dtype)
            fields[name] = _weakly(own) if weak else own
        fields.update(modes=modes, _varies=varies)
        shapes = {name: (a.shape, a.ndim - self._rank(name)) for name, a in self._arrays().items()}
        checks.check_batches({name: shape[:axes] for name, (shape, axes) in shapes.items()})
        checks.check_lengths({name: shapes[name][0][shapes[name][1]] for name in self.varying})

    def _each(self, change: Callable[[Mode], Mode]) -> Self:
        return self._with(modes=tuple(map(change, self.modes)))

    def _inside(self, name: str) -> tuple[int, str] | None:
        """The mode and the field that a name such as "modes[1].Q" stands for."""
        found = _PATH.fullmatch(name)
        return (int(found[1]), found[2]) if found and int(found[1]) < len(self.modes) else None

    def _arrays(self) -> dict[str, Numbers]:
        arrays: dict[str, Numbers] = {"transition": self.transition, "prior": self.prior}
        for i, mode in enumerate(self.modes):
            arrays |= {f"modes[{i}].{name}": array for name, array in mode._arrays().items()}
        return arrays

    def _field(self, name: str) -> PyTree:
        inside = self._inside(name)
        return self.modes[inside[0]]._field(inside[1]) if inside else vars(self).get(name)

    def _names_of(self, field: str) -> list[str]:
        names = [f"modes[{i}].{field}" for i in range(len(self.modes))]
        pairs = zip(names, self.modes, strict=True)
        return [name for name, mode in pairs if getattr(mode, field, None) is not None] or [field]

    def _rank(self, name: str) -> int:
        if inside := self._inside(name):
            return self.modes[inside[0]]._rank(inside[1])
        return 1 if name == "prior" else 2 + vars(self)["_varies"]

    def _ranks(self) -> list[int]:
        return [self._rank("transition"), 1, *(own for m in self.modes for own in m._ranks())]

    def _timed(self) -> list[bool]:
        return [vars(self)["_varies"], False, *(own for m in self.modes for own in m._timed())]

    def _with(self, **fields: object) -> Self:
        modes, own = list(self.modes), {}
        for name, value in fields.items():
            if inside := self._inside(name):
                modes[inside[0]] = modes[inside[0]]._with(**{inside[1]: value})
            else:
                own[name] = value
        return super()._with(**{"modes": tuple(modes), **own})

    def _as_constant(self) -> Self:
        return self._with(_varies=False)._each(lambda mode: mode._as_constant())

    def _as_of_now(self, u: jax.Array | np.ndarray | None, names: str = "fh") -> Self:
        return self._each(lambda mode: mode._as_of_now(u, names))

    def _with_arrays_of(self, fixed: Self) -> Self:
        pairs: PyTree = zip(self.modes, fixed.modes, strict=True)
        return fixed._with(modes=tuple(mode._with_arrays_of(own) for mode, own in pairs))

    @property
    def varying(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the per-step fields, such as "modes[1].F"."""
        of_modes = [f"modes[{i}].{name}" for i, m in enumerate(self.modes) for name in m.varying]
        return ("transition",) * vars(self)["_varies"] + tuple(of_modes)

    @property
    def diffuse(self) -> tuple[bool, ...]:  # type: ignore[override]
        """False for each state."""
        return self.modes[0].diffuse

    @property
    def sensors(self) -> int:
        """The length of a measurement."""
        return self.modes[0].sensors

    @property
    def _typical(self) -> Array:
        return self.transition

    @property
    def _angles(self) -> Angles:
        """Linear modes take those of the others."""
        return next((m._angles for m in self.modes if isinstance(m, NonlinearModel)), Angles())


def _weakly(array: Array) -> Array:
    """The same numbers in a type that follows the data's, as those of Python scalars do."""
    if isinstance(array, jax.core.Tracer):
        return array
    entries = [jax.lax.reshape(value, (1,)) for value in np.ravel(array).tolist()]
    return jax.lax.concatenate(entries, 0).reshape(array.shape) if len(entries) < 256 else array


DiscreteModel: TypeAlias = Model | NonlinearModel | SwitchingModel


def modes_of(model: BaseModel) -> tuple[BaseModel, ...]:
    """A model that does not switch is its own only mode."""
    return model.modes if isinstance(model, SwitchingModel) else (model,)


def owner(model: BaseModel, name: str) -> BaseModel:
    """The model or mode that a named field belongs to."""
    if isinstance(model, SwitchingModel) and name not in ("transition", "prior"):
        if (inside := model._inside(name)) is None:
            raise ValueError(
                f"No mode has {name!r}. Name 'transition', 'prior', a field of the modes such as "
                "'Q', or that of one, such as 'modes[0].Q'."
            )
        return model.modes[inside[0]]
    return model
