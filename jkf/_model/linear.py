"""The linear Gaussian state-space model."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from jaxtyping import Array, Float

from jkf._model import checks
from jkf._model.assigning import GaussianModel
from jkf._model.base import STATIONARY
from jkf._model.shapes import FieldLike
from jkf._model.stationary import stationary_mean, warn_of_zero_mean
from jkf._types import Numeric


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(GaussianModel):
    """A linear Gaussian state-space model: a frozen pytree whose leaves are its arrays.

        x[t+1] = F x[t] + B u[t] + state_offset       + G w[t]      w ~ N(0, Q)
        y[t]   = H x[t] + D u[t] + measurement_offset + E v[t]      v ~ N(0, R)
        cov(w[t], v[t]) = N                                          x[0] ~ N(m0, P0)

    The prior describes the state at the first measurement. `P0="stationary"` is the stationary
    covariance, and `m0="stationary"` the mean (I - F)⁻¹ state_offset, as if u had been 0 until
    then. `diffuse=True`, or one bool per state, is the exact flat prior. Any field but the prior
    may be marked `per_step`; `varying` names those that are.

    A scalar covariance is a multiple of the identity, a 1-D covariance is a diagonal, and a 1-D
    `H` is one sensor. Fields are stored at their full shape, and absent ones as None.

    >>> model = jkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[0.0, 0.1], R=4.0, P0=100.0)
    >>> model.H.shape, model.Q.shape
    ((1, 2), (2, 2))
    """

    F: Float[Array, "... n n"]
    """The transition."""
    H: Float[Array, "... m n"]
    """What the sensors see of the state."""
    Q: Float[Array, "... k k"]
    """The covariance of the process noise."""
    R: Float[Array, "... l l"]
    """The covariance of the measurement noise."""
    m0: Float[Array, "... n"] | str
    """The mean of the first state."""
    P0: Float[Array, "... n n"] | str | None
    """Its covariance."""
    B: Float[Array, "... n p"] | None
    """How the inputs move the state."""
    D: Float[Array, "... m p"] | None
    """How they enter the measurement."""
    G: Float[Array, "... n k"] | None
    """How the process noise enters the state. Without it, each state has its own."""
    E: Float[Array, "... m l"] | None
    """How the measurement noise enters the sensors. Without it, each has its own."""
    N: Float[Array, "... k l"] | None
    """The covariance between the two noises."""
    state_offset: Float[Array, "... n"] | None
    """Added to the state at each step."""
    measurement_offset: Float[Array, "... m"] | None
    """Added to each measurement."""
    diffuse: tuple[bool, ...]
    """For each state, whether its prior is flat."""
    varying: tuple[str, ...] = dataclasses.field(init=False)
    """The names of the per-step fields."""

    ARRAYS: ClassVar = (
        *("F", "H", "m0", "P0", "G", "E", "B", "D", "Q", "R", "N"),
        *("state_offset", "measurement_offset"),
    )
    REQUIRED: ClassVar = ("F", "H", "Q", "R")

    def __init__(
        self,
        F: FieldLike,
        H: FieldLike,
        Q: FieldLike,
        R: FieldLike,
        m0: Numeric | None = None,
        P0: Numeric | None = None,
        *,
        B: FieldLike | None = None,
        D: FieldLike | None = None,
        G: FieldLike | None = None,
        E: FieldLike | None = None,
        N: FieldLike | None = None,
        state_offset: FieldLike | None = None,
        measurement_offset: FieldLike | None = None,
        diffuse: bool | Sequence[bool] = False,
    ) -> None:
        given = locals()
        self._assign({name: given[name] for name in (*self.ARRAYS, "diffuse")})

    def _check_together(self) -> None:
        self._check_correlation()
        for field, sources in (("P0", ("F", "G", "Q")), ("m0", ("F", "state_offset"))):
            if vars(self)[field] is STATIONARY:
                for name in set(sources).intersection(self.varying):
                    raise ValueError(
                        f"{field}='stationary' needs constant {', '.join(sources[:-1])} and "
                        f"{sources[-1]}, but {name} is per_step. Give {field}."
                    )
                checks.check_stationary(field, self.F, self.diffuse)

    def _assign(self, given: dict[str, object], batch: tuple[int, ...] = ()) -> None:
        super()._assign(given, batch)
        offset, is_news = self.state_offset, given.keys() & {"m0", "P0", "state_offset", "diffuse"}
        if is_news and offset is not None and self.P0 is STATIONARY and self._has_default_mean():
            warn_of_zero_mean(offset, self.diffuse, varies="state_offset" in self.varying)

    def _first_mean(self) -> Array:
        if isinstance(self.m0, str):
            return stationary_mean(self.F, self.state_offset, self.diffuse)
        return self.m0
