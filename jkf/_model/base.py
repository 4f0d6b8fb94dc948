"""What all model types share: the pytree, batch axes, and `replace`."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._model.angles import Angles
from jkf._model.arrays import as_array, concrete
from jkf._model.dtypes import Numbers
from jkf._model.exporting import exportable
from jkf._model.shapes import (
    AXES,
    PRIOR,
    from_variances,
)
from jkf._types import Numeric

STATIONARY = "stationary"


class BaseModel:
    """A frozen pytree of named arrays, checked when it is built and never when unflattened."""

    ARRAYS: ClassVar[tuple[str, ...]]
    """The array fields, in the order in which they are read."""
    SETTINGS: ClassVar[tuple[str, ...]] = ("diffuse", "varying", "_diagonal")
    """The static fields."""

    Q: Array
    m0: Array | str
    P0: Array | str | None
    diffuse: tuple[bool, ...]
    varying: tuple[str, ...]
    _diagonal: bool
    """Whether R holds only the variances of each step."""

    def __init_subclass__(cls) -> None:
        # A stationary prior is no child, not even an empty one, which Orbax would fill.
        children: dict[Hashable, list[str]] = {
            words: [
                name for name in cls.ARRAYS if not dict(zip(PRIOR, words, strict=True)).get(name)
            ]
            for words in itertools.product((False, True), repeat=2)
        }

        priors = {name: STATIONARY for name in PRIOR if name in cls.ARRAYS}

        def flatten(model: Self) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            fields = vars(model)
            stationary = fields.get("m0") is STATIONARY, fields.get("P0") is STATIONARY
            leaves = [fields[name] for name in children[stationary]]
            return leaves, (*stationary, *[fields[name] for name in cls.SETTINGS])

        def flatten_with_keys(model: Self) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            leaves, static = flatten(model)
            keys = map(jax.tree_util.GetAttrKey, children[static[:2]])
            return list(zip(keys, leaves, strict=True)), static

        def unflatten(static: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> BaseModel:
            model = object.__new__(cls)
            vars(model).update(priors)
            vars(model).update(zip(children[static[:2]], leaves, strict=True))
            vars(model).update(zip(cls.SETTINGS, static[2:], strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        exportable(cls)

    def __setstate__(self, fields: dict[str, object]) -> None:
        # Unpickling makes a new string, and the marker is recognised by identity.
        words = {name: STATIONARY for name in PRIOR if isinstance(fields.get(name), str)}
        vars(self).update({"_diagonal": False} | fields | words)

    def _arrays(self) -> dict[str, Numbers]:
        fields = {name: vars(self)[name] for name in self.ARRAYS if name in AXES}
        return {k: v for k, v in fields.items() if v is not None and v is not STATIONARY}

    def _field(self, name: str) -> PyTree:
        """By its name in `_arrays`. None if there is no such field."""
        return vars(self).get(name)

    def _names_of(self, field: str) -> list[str]:
        """Those that `_field` knows such a field by: in a switching model, one for each mode."""
        return [field]

    def _rank(self, name: str) -> int:
        """How many axes the field has in a model that is not a batch."""
        return len(AXES[name]) + (name in self.varying) - (name == "R" and self._diagonal)

    def _ranks(self) -> list[int]:
        """That number for each leaf."""
        return [self._rank(name) for name in self._arrays()]

    def _timed(self) -> list[bool]:
        """For each leaf, whether it is per-step."""
        marks = [name in self.varying for name in self._arrays()]
        return marks + [False] * (len(self._ranks()) - len(marks))

    def _with(self, **fields: object) -> Self:
        """A copy with some fields set as they are, unchecked."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **fields)
        return model

    def _in_full(self) -> Self:
        """With R as matrices."""
        if not self._diagonal:
            return self
        return self._with(R=from_variances(vars(self)["R"]), _diagonal=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, or `()` for one model."""
        shapes = {a.shape[: a.ndim - self._rank(name)] for name, a in self._arrays().items()}
        return shapes.pop() if len(shapes) == 1 else jnp.broadcast_shapes(*shapes)

    @property
    def _is_batch(self) -> bool:
        return any(a.ndim > self._rank(name) for name, a in self._arrays().items())

    def _with_all_batch_axes(self, *, in_full: bool = False) -> Self:
        """Where a field is shared, they have a length of one, or their `in_full` length."""
        batch, (leaves, tree) = self.batch_shape, jax.tree.flatten(self)
        lead = batch if in_full else (1,) * len(batch)
        pairs = zip(leaves, self._ranks(), strict=True)
        return jax.tree.unflatten(
            tree,
            [jnp.broadcast_to(a, lead + a.shape) if a.ndim == rank else a for a, rank in pairs],
        )

    def _check_batch_axes(self) -> None:
        """`vmap` puts its axis first in each field, and broadcasting pairs the last."""
        axes = {name: a.ndim - self._rank(name) for name, a in self._arrays().items()}
        most = max(self.varying, key=axes.__getitem__)
        for name in (name for name, count in axes.items() if 0 < count < axes[most]):
            raise ValueError(
                f"{most} has {axes[most]} batch axes and {name} has {axes[name]}, so it is not "
                "clear which belong together. Join such models with jkf.stack, or keep the whole "
                "call inside jax.vmap."
            )

    @property
    def _is_stack(self) -> bool:
        """Whether it is several models, and not one with per-step fields for each series."""
        constant = [(name, a) for name, a in self._arrays().items() if name not in self.varying]
        return any(a.ndim > self._rank(name) for name, a in constant)

    @property
    def sensors(self) -> int:
        """The length of a measurement."""
        return vars(self)["H"].shape[-2]

    @property
    def _typical(self) -> Array:
        """A field that is always an array, and so shows the float type."""
        return vars(self)["Q"]

    @property
    def _dtype(self) -> np.dtype:
        return self._typical.dtype

    def _first_mean(self) -> jax.Array:
        """The prior mean of one model."""
        return vars(self)["m0"]

    def _has_default_mean(self) -> bool:
        """Whether m0 was left out. A pytree does not carry that, so after one, zeros count."""
        if (known := vars(self).get("_default_mean")) is not None:
            return known
        values = None if self.m0 is STATIONARY else concrete(self.m0)
        return values is not None and not values.any()

    def _as_of_now(self, u: jax.Array | np.ndarray | None, names: str = "fh") -> Self:
        """The model with its named functions fixed to what they compute now, given such inputs."""
        return self

    def _with_arrays_of(self, fixed: Self) -> Self:
        """The way back from `_as_of_now`, for a call that returns a model."""
        return fixed

    @property
    def _angles(self) -> Angles:
        return Angles()

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed, and checked as in a new model.

        In a batch of models, a new value serves them all, unless it has the batch's axes in
        front of the field's full shape. A model of labels or flags, for optax, takes any value.
        """
        known = [
            name for name in self.ARRAYS + self.SETTINGS if name != "varying" and name[0] != "_"
        ]
        for name in changes.keys() - known:
            raise ValueError(
                f"{type(self).__name__} has no field {name!r}. It has {', '.join(known)}."
            )
        if not hasattr(self._typical, "shape"):
            return self._with(**changes)
        model, batch = self._with(), self.batch_shape
        shares_some = any(a.ndim == self._rank(name) for name, a in self._arrays().items())
        model._assign(changes, () if shares_some else batch)
        return model

    def at(self, t: Numeric) -> Self:
        """The model at step `t`, with each per-step field fixed at its entry `t`."""
        picked = {}
        t = as_array("t", t) if self.varying else np.asarray(0)
        if t.dtype.kind not in "iu":
            raise ValueError(f"t counts steps, so it must be an integer, but it is {t.dtype}.")
        for name in self.varying:
            field, axis = self._field(name), -self._rank(name)
            index = concrete(t)
            if index is not None and not -field.shape[axis] <= index < field.shape[axis]:
                raise ValueError(f"t is {index}, but {name} has {field.shape[axis]} steps.")
            picked[name] = jnp.take(field, t, axis=axis)
        return self._with(**picked)._as_constant()

    def _as_constant(self) -> Self:
        return self._with(varying=())._in_full()

    def _assign(self, given: dict[str, object], batch: tuple[int, ...] = ()) -> None:
        """Read and check the given fields, and set them beside those that are there."""
        raise NotImplementedError

    def __repr__(self) -> str:
        def show(value: object) -> str:
            if not isinstance(value, jax.Array):
                return getattr(value, "__name__", None) or repr(value)
            array = concrete(value)
            if array is None or array.size > 4:
                return f"{value.dtype}{list(value.shape)}"
            return np.array2string(array, separator=", ", precision=6).replace("\n", "")

        shown = [
            f"{name}=per_step({show(value)}{', diagonal=True' * (name == 'R' and self._diagonal)})"
            if name in self.varying
            else f"{name}={show(value)}"
            for name in (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
            if (value := getattr(self, name)) is not None
            and name != "varying"
            and (name != "diffuse" or any(value))
            and not (isinstance(value, tuple | int) and value in ((), 1))
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
