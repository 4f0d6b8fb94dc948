"""What all model types share: reading fields, the pytree, and `replace`."""

import dataclasses
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jkf._model import checks
from jkf._model.arrays import as_array, common_dtype, concrete
from jkf._model.dtypes import Numbers, check_range
from jkf._model.exporting import exportable
from jkf._model.labels import check_time_axis
from jkf._model.placing import as_jax
from jkf._model.shapes import (
    AXES,
    COVARIANCES,
    PRIOR,
    PerStep,
    check_shape,
    from_variances,
    read_variances,
    shape_field,
)
from jkf._types import Numeric

STATIONARY = "stationary"


def _read_diffuse(diffuse: object, states: int) -> tuple[bool, ...]:
    if isinstance(diffuse, bool):
        return (diffuse,) * states
    flags = concrete(as_array("diffuse", diffuse))
    if flags is None or flags.dtype != bool or flags.shape not in ((), (states,)):
        raise ValueError(
            f"diffuse must be True, False, or one Python bool for each of the {states} states, "
            f"but it is {diffuse!r}."
        )
    return tuple(np.broadcast_to(flags, (states,)).tolist())


class BaseModel:
    """A frozen pytree of named arrays, checked when it is built and never when unflattened."""

    ARRAYS: ClassVar[tuple[str, ...]]
    """The array fields, in the order in which they are read."""
    REQUIRED: ClassVar[tuple[str, ...]]
    SETTINGS: ClassVar[tuple[str, ...]] = ("diffuse", "varying", "_diagonal")
    """The static fields."""
    KEEPS_VARIANCES: ClassVar[bool] = True
    """Whether a diagonal R may be held as its variances."""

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

        def flatten(model: Self) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            fields = vars(model)
            stationary = fields["m0"] is STATIONARY, fields["P0"] is STATIONARY
            leaves = [fields[name] for name in children[stationary]]
            return leaves, (*stationary, *[fields[name] for name in cls.SETTINGS])

        def flatten_with_keys(model: Self) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            leaves, static = flatten(model)
            keys = map(jax.tree_util.GetAttrKey, children[static[:2]])
            return list(zip(keys, leaves, strict=True)), static

        def unflatten(static: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> BaseModel:
            model = object.__new__(cls)
            vars(model).update(m0=STATIONARY, P0=STATIONARY)
            vars(model).update(zip(children[static[:2]], leaves, strict=True))
            vars(model).update(zip(cls.SETTINGS, static[2:], strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        exportable(cls)

    def __setstate__(self, fields: dict[str, object]) -> None:
        # Unpickling makes a new string, and the marker is recognised by identity.
        words = {name: STATIONARY for name in PRIOR if isinstance(fields[name], str)}
        vars(self).update({"_diagonal": False} | fields | words)

    def _arrays(self) -> dict[str, Numbers]:
        fields = {name: vars(self)[name] for name in self.ARRAYS if name in AXES}
        return {k: v for k, v in fields.items() if v is not None and v is not STATIONARY}

    def _rank(self, name: str) -> int:
        """How many axes the field has in a model that is not a batch."""
        return len(AXES[name]) + (name in self.varying) - (name == "R" and self._diagonal)

    def _ranks(self) -> list[int]:
        """That number for each leaf."""
        return [self._rank(name) for name in self._arrays()]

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
    def _dtype(self) -> np.dtype:
        return vars(self)["Q"].dtype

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
        if not hasattr(self.Q, "shape"):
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
            field, axis = vars(self)[name], -self._rank(name)
            index = concrete(t)
            if index is not None and not -field.shape[axis] <= index < field.shape[axis]:
                raise ValueError(f"t is {index}, but {name} has {field.shape[axis]} steps.")
            picked[name] = jnp.take(field, t, axis=axis)
        return self._with(varying=(), **picked)._in_full()

    def _assign(self, given: dict[str, object], batch: tuple[int, ...] = ()) -> None:
        """Read and check the given fields, and set them beside those that are there."""
        fields = vars(self)
        varying = set(fields.get("varying", ())) - given.keys()
        fields.update(given)
        for name in self.REQUIRED:
            if fields[name] is None:
                raise ValueError(f"{type(self).__name__} needs {name}, but it is None.")
        for name, meaning in (("m0", "a vector"), ("P0", "a covariance")):
            if isinstance(word := fields[name], str):
                if word != STATIONARY:
                    raise ValueError(
                        f"{name} must be {meaning} or 'stationary', but it is {word!r}."
                    )
                if "H" not in self.ARRAYS:
                    raise ValueError(f"{name}='stationary' needs a linear model. Give {meaning}.")
                fields[name] = STATIONARY
        if "R" in given:
            fields["_diagonal"] = False
        if "m0" in given:
            fields["_default_mean"] = given["m0"] is None

        arrays = self._arrays()
        new: dict[str, object] = {}
        diagonals: set[str] = set()
        for name in filter(given.__contains__, list(arrays)):
            if isinstance(marked := given[name], PerStep):
                if name in PRIOR:
                    raise ValueError(f"{name} describes the first step, so it cannot be per_step.")
                varying.add(name)
                arrays[name] = cast(Numbers, marked.values)
                if marked.diagonal:
                    diagonals.add(name)
                    check_time_axis(name, arrays[name], -2)
                elif not batch and len(getattr(marked.values, "dims", ())) <= len(AXES[name]) + 1:
                    check_time_axis(name, arrays[name], 0)
            new[name] = arrays[name]
            arrays[name] = as_array(name, arrays[name])
        fields["varying"] = tuple(name for name in self.ARRAYS if name in varying)

        sizes = self._shape(arrays, new.keys(), diagonals, batch)
        for name in new:
            checks.check_finite(name, arrays[name])
            if name == "R" and self._diagonal:
                checks.check_variances(name, arrays[name])
            elif name in COVARIANCES:
                checks.check_covariance(name, arrays[name])
        if self.m0 is None:
            arrays["m0"], new["m0"] = np.zeros(sizes["n"]), 0.0
        self._store(arrays, new, batch)

        if "diffuse" in given or len(self.diffuse) != sizes["n"]:
            diffuse = self.diffuse if "diffuse" in given or any(self.diffuse) else False
            fields["diffuse"] = _read_diffuse(diffuse, sizes["n"])
        if self.P0 is None and not all(self.diffuse):
            raise ValueError(
                "P0 is missing. Give the covariance of the first state, or P0='stationary', or "
                "diffuse=True if nothing is known of any state."
            )
        self._check_together()

    def _first_sizes(
        self, arrays: dict[str, Numbers], diagonals: Collection[str]
    ) -> dict[str, int]:
        """The sizes that are known before any field is read."""
        return {}

    def _shape(
        self,
        arrays: dict[str, Numbers],
        new: Collection[str],
        diagonals: Collection[str],
        batch: tuple[int, ...],
    ) -> dict[str, int]:
        """Give the new arrays their full shapes, and check that all agree. Returns the sizes."""
        sizes = self._first_sizes(arrays, diagonals)
        for name, array in arrays.items():
            for noise, loading, size in (("k", "G", "n"), ("l", "E", "m")):
                if loading not in arrays and size in sizes:
                    sizes[noise] = sizes[size]
            rank, lead = self._rank(name), int(name in self.varying)
            batched = array.ndim == len(batch) + rank and array.shape[: len(batch)] == batch
            if name in diagonals or (name == "R" and self._diagonal):
                arrays[name] = read_variances(name, array, sizes)
                if name == "R" and self.KEEPS_VARIANCES:
                    vars(self)["_diagonal"] = True
                else:
                    arrays[name] = from_variances(arrays[name])
            elif name not in new or (batch and batched) or (lead and array.ndim > rank):
                check_shape(name, array.shape[-rank:], lead, sizes)
            else:
                arrays[name] = shape_field(name, array, lead, sizes)
        leading = {name: a.shape[: a.ndim - self._rank(name)] for name, a in arrays.items()}
        checks.check_batches(leading)
        lengths = {name: arrays[name].shape[-self._rank(name)] for name in self.varying}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"Per-step fields must have the same number of steps, but {found}.")
        return sizes

    def _store(
        self, arrays: dict[str, Numbers], new: Mapping[str, PyTree], batch: tuple[int, ...]
    ) -> None:
        """Set the arrays as fields of one float type, the new ones with the batch's axes."""
        scalars = {name for name, value in new.items() if type(value) in (int, float)}
        typed = [a for name, a in arrays.items() if name not in scalars]
        dtype = common_dtype(typed)
        # A model of Python scalars alone stays weakly typed, and takes its data's type.
        weak = all(getattr(array, "weak_type", False) for array in typed)
        for name, array in arrays.items():
            check_range(name, array, dtype)
        on_host = {
            name: np.array(array, dtype)
            for name, array in arrays.items()
            if not (isinstance(array, jax.Array) or (name in scalars and weak))
        }
        placed = dict(zip(on_host, as_jax(list(on_host.values())), strict=True))
        for name, array in (arrays | placed).items():
            if name in scalars and weak:
                value = float(new[name])
                is_one = array.size == 1  # and so is quicker to compile
                array = lax.reshape(value, array.shape) if is_one else jnp.where(array, value, 0.0)
            elif array.dtype != dtype or (getattr(array, "weak_type", False) and not weak):
                array = lax.convert_element_type(array, dtype)
            if batch and name in new:
                whole = batch + array.shape[-self._rank(name) :]
                array = jnp.broadcast_to(array, jnp.broadcast_shapes(whole, array.shape))
            vars(self)[name] = array

    def _check_together(self) -> None:
        """Check what concerns several fields at once."""

    def _check_correlation(self) -> None:
        if vars(self)["N"] is None:
            return
        fields = {name: concrete(vars(self._in_full())[name]) for name in ("Q", "R", "N")}
        if all(a is not None for a in fields.values()):
            checks.check_correlation(
                *(a if name in self.varying else np.expand_dims(a, -3)  # type: ignore[arg-type]
                  for name, a in fields.items())
            )  # fmt: skip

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
            if (value := vars(self)[name]) is not None
            and name != "varying"
            and (name != "diffuse" or any(value))
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
