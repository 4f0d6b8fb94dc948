"""Reading and checking the fields of a model with Gaussian noise."""

from collections.abc import Collection, Mapping
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jkf._model import checks
from jkf._model.arrays import as_array, common_dtype, concrete
from jkf._model.base import STATIONARY, BaseModel
from jkf._model.dtypes import Numbers, check_range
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


class GaussianModel(BaseModel):
    """A model with one prior and one pair of noises."""

    ARRAYS: ClassVar[tuple[str, ...]] = ()
    REQUIRED: ClassVar[tuple[str, ...]]
    KEEPS_VARIANCES: ClassVar[bool] = True
    """Whether a diagonal R may be held as its variances."""

    def _assign(self, given: dict[str, object], batch: tuple[int, ...] = ()) -> None:
        """Read and check the given fields, and set them beside those that are there."""
        fields = vars(self)
        varying = set(fields.get("varying", ())) - given.keys()
        fields.update(given)
        for name in self.REQUIRED:
            if getattr(self, name) is None:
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
                    sizes.setdefault(noise, sizes[size])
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
        checks.check_lengths({name: arrays[name].shape[-self._rank(name)] for name in self.varying})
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
