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
from jkf._components.timeline import column_names
from jkf._linalg.factor import reciprocal
from jkf._model.arrays import as_floats
from jkf._model.checks import check_finite
from jkf._model.dtypes import Numbers
from jkf._model.labels import check_time_axis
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
