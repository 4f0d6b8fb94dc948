"""The ranges of parameters, as maps from the unconstrained numbers of a search.

Each end of a range lies at a finite number, where the map has no slope. So a maximum on the
boundary is an ordinary one to the search. A logarithm or a tanh would put it at infinity.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components import polynomials
from jkf._linalg.products import eps
from jkf._types import Vector

_FARTHEST_START = 0.98


@dataclasses.dataclass(frozen=True)
class Real:
    """Any number, and what all constraints offer."""

    def values(self, x: Vector) -> Vector:
        return x

    def numbers(self, values: Vector) -> Vector:
        """Where a search may start, at or near these values."""
        return values

    def slack(self, x: Vector) -> Vector:
        """How far each is from an end that it should not reach, as a share of its range."""
        return jnp.ones_like(x)

    def limits(self, size: int) -> tuple[float, float]:
        return -math.inf, math.inf

    def fault(self, held: np.ndarray) -> str | None:
        """What these values should be, if they are out of range. NaN is free."""
        return None


@dataclasses.dataclass(frozen=True)
class Variance(Real):
    def values(self, x: Vector) -> Vector:
        return x**2

    def numbers(self, values: Vector) -> Vector:
        return jnp.sqrt(values)

    def limits(self, size: int) -> tuple[float, float]:
        return 0.0, math.inf

    def fault(self, held: np.ndarray) -> str | None:
        return "at least 0" if (held < 0).any() else None


def _sine(x: Vector) -> Vector:
    """Within (-1, 1). Under it, an autoregression's information is the same everywhere."""
    return (1 - eps(x) ** 0.6) * jnp.sin(x)


@dataclasses.dataclass(frozen=True)
class Damping(Real):
    def values(self, x: Vector) -> Vector:
        return (1 + _sine(x)) / 2

    def numbers(self, values: Vector) -> Vector:
        return jnp.arcsin(jnp.clip(2 * values - 1, -0.999, 0.999))  # at an end it would stay

    def slack(self, x: Vector) -> Vector:
        return 1 - jnp.abs(jnp.sin(x))

    def limits(self, size: int) -> tuple[float, float]:
        return 0.0, 1.0

    def fault(self, held: np.ndarray) -> str | None:
        return "at least 0 and at most 1" if ((held < 0) | (held > 1)).any() else None


@dataclasses.dataclass(frozen=True)
class Period(Damping):
    """Searched for by its frequency."""

    shortest: float = 2.0
    longest: float = math.inf

    def values(self, x: Vector) -> Vector:
        return 1 / (1 / self.longest + (1 / self.shortest - 1 / self.longest) * super().values(x))

    def numbers(self, values: Vector) -> Vector:
        return super().numbers(
            (1 / values - 1 / self.longest) / (1 / self.shortest - 1 / self.longest)
        )

    def limits(self, size: int) -> tuple[float, float]:
        return self.shortest, self.longest

    def fault(self, held: np.ndarray) -> str | None:
        return "at least 2 steps" if (held < 2).any() else None


@dataclasses.dataclass(frozen=True)
class Stationary(Real):
    """The coefficients of an autoregression, searched for by their partial autocorrelations."""

    sign: int = 1

    def values(self, x: Vector) -> Vector:
        return self.sign * polynomials.from_partials(_sine(x))

    def numbers(self, values: Vector) -> Vector:
        return jnp.arcsin(polynomials.to_partials(self.sign * values, _FARTHEST_START))

    def slack(self, x: Vector) -> Vector:
        return 1 - jnp.abs(jnp.sin(x))

    def limits(self, size: int) -> tuple[float, float]:
        return (-1.0, 1.0) if size == 1 else super().limits(size)

    def margin(self, values: Vector) -> Array:
        """Above zero if they are in range."""
        return 1 - jnp.max(jnp.abs(polynomials.to_partials(self.sign * values)))

    def examples(self, size: int) -> np.ndarray:
        """Some that are in range, one in each row: those with one repeated root."""
        roots = np.outer(np.linspace(0.95, 0, 20), [1, -1]).ravel()
        return np.array([-self.sign * np.poly([root] * size)[1:] for root in roots])

    def fault(self, held: np.ndarray) -> str | None:
        if np.isnan(held).any() or (np.abs(np.roots([1, *-held])) < 1).all():
            return None
        return "stationary (for a unit root, difference the series through order)"


@dataclasses.dataclass(frozen=True)
class Invertible(Stationary):
    """Those of a moving average. One that is held fixed need not be invertible."""

    sign: int = -1

    def fault(self, held: np.ndarray) -> str | None:
        return None
