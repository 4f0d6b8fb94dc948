"""The shape of each field, and the shorthands that stand for it."""

import dataclasses
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jkf._model.arrays import on_host_if_plain
from jkf._model.dtypes import Numbers
from jkf._model.exporting import exportable
from jkf._types import Numeric

AXES = {
    # Read in this order: the first field to mention a size sets it.
    "F": "nn",
    "A": "nn",
    "H": "mn",
    "m0": "n",
    "P0": "nn",
    "G": "nk",
    "E": "ml",
    "B": "np",
    "D": "mp",
    "Q": "kk",
    "R": "ll",
    "R_density": "ll",
    "N": "kl",
    "state_offset": "n",
    "measurement_offset": "m",
}
MEANINGS = {
    "n": "states",
    "m": "sensors",
    "p": "inputs",
    "k": "process noises",
    "l": "measurement noises",
}
COVARIANCES = ("P0", "Q", "R", "R_density")
PRIOR = ("m0", "P0")


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerStep:
    """A field marked by `per_step`."""

    values: Numeric
    diagonal: bool = dataclasses.field(default=False, metadata={"static": True})


FieldLike: TypeAlias = Numeric | PerStep


def per_step(values: Numeric, *, diagonal: bool = False) -> PerStep:
    """Mark a field as time-varying: entry `t` along its first axis applies at step `t`.

    The shorthands hold for each entry, so a vector is one scalar per step. Axes in front of the
    field's full shape are batch axes, as those of `y` are, and the other fields stay shared.

    With `diagonal`, the values are a covariance's variances, `(..., T, m)`. R is kept in that
    shape, and so is its gradient.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=jkf.per_step([1.0, 4.0, 9.0]), P0=1.0)
    >>> model.R.shape, model.varying
    ((3, 1, 1), ('R',))
    >>> model.replace(R=jkf.per_step(np.ones((8, 3, 1)), diagonal=True)).batch_shape
    (8,)
    """
    if isinstance(values, PerStep):
        return PerStep(values.values, values.diagonal or bool(diagonal))
    return PerStep(values, bool(diagonal))


def from_variances(variances: Numbers) -> Numbers:
    """Diagonal matrices, with any leading axes."""
    xp: ModuleType = jnp if isinstance(variances, jax.Array) else np
    eye = np.eye(variances.shape[-1], dtype=bool)
    return xp.where(eye.reshape((1,) * (variances.ndim - 1) + eye.shape), variances[..., None], 0)


def read_variances(name: str, variances: Numbers, sizes: dict[str, int]) -> Numbers:
    """Those of `per_step(..., diagonal=True)`, as `(..., T, size)`."""
    if name not in COVARIANCES:
        raise ValueError(f"diagonal=True is for covariances, but {name} is not one.")
    axis = AXES[name][0]
    if variances.ndim == 1 and sizes.get(axis, 1) == 1:
        variances = variances[:, None]
    if variances.ndim < 2 or 0 in variances.shape or not _reveal(axis, variances.shape[-1:], sizes):
        raise ValueError(
            f"With diagonal=True, {name} must have shape (T, {sizes.get(axis, axis)}), one column "
            f"for each of the {MEANINGS[axis]} after any batch axes, but it has shape "
            f"{variances.shape}."
        )
    return variances


def _expand(name: str, value: Numbers, lead: int, known: list[int | None]) -> Numbers:
    """Write a shorthand out in full. `lead` axes come before those of the field itself."""
    own = value.shape[lead:]
    if len(own) < len(known):
        value = on_host_if_plain(value)
    xp: ModuleType = jnp if isinstance(value, jax.Array) else np
    if len(known) == 1:
        return value[..., None] if not own else value
    rows, columns = known
    if name in COVARIANCES and len(own) < 2:
        size = own[0] if own else rows or 1
        if rows not in (None, size):
            return value
        entries = value[..., None] if own else value[..., None, None]
        return xp.where(np.eye(size, dtype=bool), entries, 0)
    if not own:
        return value[..., None, None]
    if len(own) == 1 and (name == "H" or (rows == 1 and columns == own[0])):
        return value[..., None, :]
    return value[..., None] if len(own) == 1 else value


def _refuse(name: str, shape: tuple[int, ...], lead: int, sizes: dict[str, int]) -> ValueError:
    axes = AXES[name]
    expected = ["T"] * lead + [str(sizes.get(axis, axis)) for axis in axes]
    meaning = " by ".join(MEANINGS[axis] for axis in axes)
    message = (
        f"{name} must have shape ({', '.join(expected)}{',' * (len(expected) == 1)}), "
        f"{meaning}{' at each step' * lead}, but it has shape {shape}."
    )
    all_ones = all(sizes.get(axis, 1) == 1 for axis in axes)
    if lead and len(shape) > 1:
        cure = "put their axis in front of that full shape"
        if name in COVARIANCES:
            cure += (
                f", or pass jkf.per_step(variances, diagonal=True) with (series, T, {expected[1]})"
            )
        return ValueError(f"{message} If each series has its own, {cure}.")
    if len(shape) > lead + len(axes) or (len(shape) == 1 and all_ones):
        if not lead and name not in PRIOR:
            message += f" If it varies over time, pass {name}=jkf.per_step(...)."
        message += " For a batch of models, use jkf.stack(models) or build them under jax.vmap."
    return ValueError(message)


def shape_field(name: str, value: Numbers, lead: int, sizes: dict[str, int]) -> Numbers:
    """Give a field its full shape, or refuse it. Sizes that it reveals go into `sizes`."""
    axes = AXES[name]
    full = _expand(name, value, lead, [sizes.get(axis) for axis in axes])
    if value.ndim < lead or 0 in full.shape or not _reveal(axes, full.shape[lead:], sizes):
        raise _refuse(name, value.shape, lead, sizes)
    return full


def _reveal(axes: str, shape: tuple[int, ...], sizes: dict[str, int]) -> bool:
    """Whether the shape agrees with `sizes`. If so, it adds its own."""
    revealed = dict(sizes)
    if len(shape) != len(axes):
        return False
    if any(revealed.setdefault(a, size) != size for a, size in zip(axes, shape, strict=True)):
        return False
    sizes.update(revealed)
    return True


def check_shape(name: str, shape: tuple[int, ...], lead: int, sizes: dict[str, int]) -> None:
    """As `shape_field`, for a field that has its full shape already."""
    if not _reveal(AXES[name], shape[lead:], sizes):
        raise _refuse(name, shape, lead, sizes)
