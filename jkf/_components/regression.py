"""The effect of known series."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components.component import Block, Component, Guess, Parameter, Values
from jkf._components.constraints import Real, Variance
from jkf._components.sample import Glance
from jkf._components.timeline import Timeline, column_labels, column_names
from jkf._linalg.factor import reciprocal
from jkf._model.arrays import as_floats
from jkf._model.checks import check_finite
from jkf._model.dtypes import Numbers
from jkf._model.labels import check_same_times, check_time_axis
from jkf._model.placing import arrays_for
from jkf._types import Numeric


def read_regressors(given: Numeric) -> Numbers:
    """As `(..., steps, columns)`."""
    check_time_axis("X", given, -2)
    table = as_floats("X", given)
    if not table.ndim or not table.size:
        raise ValueError(f"X must have a row for each step, but it has shape {table.shape}.")
    check_finite("X", table)
    return table[:, None] if table.ndim == 1 else table


@dataclasses.dataclass(frozen=True, repr=False)
class Regression(Component):
    """The columns of `X`, `(T, k)`, each times a `coefficient`. It adds no constant.

    Rows beyond those of the data serve `forecast`, and leading axes give each series of a batch its
    own. If the coefficients are `drifting`, they are states that take random steps of this
    `variance`, one for each column.
    """

    X: Numeric
    coefficient: Numeric | None = dataclasses.field(default=None, kw_only=True)
    drifting: bool = dataclasses.field(default=False, kw_only=True)
    variance: Numeric | None = dataclasses.field(default=None, kw_only=True)
    _columns: tuple[str, ...] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        if (self.coefficient if self.drifting else self.variance) is not None:
            raise ValueError("variance goes with drifting=True, and coefficient without it.")
        width = read_regressors(self.X).shape[-1]
        self._set(_columns=column_names("X", self.X, width), drifting=bool(self.drifting))
        super().__post_init__()

    def _outline(self, sensors: tuple[str, ...]) -> Self:
        return super()._outline(sensors)._with(X=None)

    @property
    def _regressors(self) -> int:
        return len(self._columns)

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return (True,) * self._regressors * self.drifting

    @property
    def _is_random(self) -> bool:
        return self.drifting

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        if self.drifting:
            return (Parameter("variance", Variance(), self._columns),)
        return (Parameter("coefficient", Real(), self._columns),)

    def _block(self, values: Values, regressors: Array) -> Block:
        if not self.drifting:
            return Block(offset=regressors @ values["coefficient"])
        eye = np.eye(self._regressors)
        return Block(eye, regressors, jnp.where(eye != 0, values["variance"][None], 0))

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        if not self.drifting:
            return [{"coefficient": glance.coefficients}]
        whole = glance.scale * jnp.where(glance.sizes > 0, reciprocal(glance.sizes), 1)
        return [{"variance": share * whole} for share in (1e-3, 0.05)]


def joined(parts: Sequence[Component], y: Numeric, steps: int) -> Numbers | None:
    """The regressors of all parts side by side, for as many steps as all of them cover."""
    tables = []
    for part in (part for part in parts if isinstance(part, Regression)):
        tables.append(read_regressors(part.X))
        if (shape := tables[-1].shape)[-2] < steps:
            raise ValueError(f"X needs a row for each of the {steps} steps, but has shape {shape}.")
        check_same_times(y, part.X, "X")
    rows = min((own.shape[-2] for own in tables), default=0)
    return _concatenated([own[..., :rows, :] for own in tables], -1) if tables else None


def _concatenated(tables: Sequence[Numbers], axis: int) -> Numbers:
    xp, lead = arrays_for(tables), np.broadcast_shapes(*(own.shape[:-2] for own in tables))
    return xp.concatenate([xp.broadcast_to(own, lead + own.shape[-2:]) for own in tables], axis)


def extended(
    parts: Sequence[Component],
    known: Numbers | None,
    timeline: Timeline,
    steps: int,
    given: Numeric | None,
) -> Numbers | None:
    """The regressors of the data, then those of so many more steps: `given`, or else `known`."""
    past = timeline.steps
    if known is None:
        if given is not None:
            raise ValueError("X was given, but there is no Regression among the components.")
        return None
    if given is None:
        if known.shape[-2] < past + steps:
            raise ValueError(
                f"A forecast needs the regressors of its {steps} steps, but X has "
                f"{known.shape[-2] - past} rows beyond the data. Pass forecast({steps}, X=...)."
            )
        return known[..., : past + steps, :]
    future = read_regressors(given)
    names = [name for part in parts if isinstance(part, Regression) for name in part._columns]
    if future.shape[-2:] != (steps, len(names)):
        raise ValueError(
            f"X must have shape {steps, len(names)}, the steps to forecast by the regressors, but "
            f"it has shape {future.shape}."
        )
    labels = [str(label) for label in column_labels(given) or names]
    pairs = zip(labels, names, strict=True)
    if len(names) > 1 and any(a != b and not (a.isdigit() or b.isdigit()) for a, b in pairs):
        raise ValueError(f"X must have the columns {names}, in that order, but it has {labels}.")
    timeline.check_future("X", given, steps)
    return _concatenated([known[..., :past, :], future.astype(known.dtype)], -2)
