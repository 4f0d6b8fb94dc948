"""The parts of a structural time series (Harvey, 1989)."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components.component import Block, Component, Guess, Held, Parameter, Values
from jkf._components.constraints import Damping, Period, Variance
from jkf._components.sample import Glance
from jkf._model import time_series
from jkf._model.arrays import as_floats, concrete
from jkf._model.time_series import Season
from jkf._types import Numeric

_VARIANCE = Parameter("variance", Variance())


def _shares(glance: Glance, *shares: float) -> list[Guess]:
    return [{"variance": share * glance.scale} for share in shares]


@dataclasses.dataclass(frozen=True, repr=False)
class Noise(Component):
    """White noise of this `variance`: the irregular part."""

    variance: Numeric | None = None

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return (_VARIANCE,)

    def _block(self, values: Values, regressors: Array) -> Block:
        return Block(R=values["variance"][0])

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        return _shares(glance, 0.3, 1.0)


@dataclasses.dataclass(frozen=True, repr=False)
class Level(Component):
    """A random walk whose steps have this `variance`. With 0 it is an unknown constant."""

    variance: Numeric | None = None

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return (True,)

    @property
    def _differences(self) -> tuple[int, ...]:
        return (1,)

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return (_VARIANCE,)

    def _block(self, values: Values, regressors: Array) -> Block:
        f, h, _ = time_series.trend(1)
        return Block(f, h, values["variance"][None])

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        return _shares(glance, 0.5, 1e-3)


@dataclasses.dataclass(frozen=True, repr=False)
class Trend(Component):
    """A level that moves by a slope. Both take random steps, of these variances.

    `level_variance=0` gives a smooth trend, `slope_variance=0` a random walk with drift, and both
    a straight line.
    """

    level_variance: Numeric | None = None
    slope_variance: Numeric | None = None

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return True, True

    @property
    def _differences(self) -> tuple[int, ...]:
        return 1, 1

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return Parameter("level_variance", Variance()), Parameter("slope_variance", Variance())

    def _block(self, values: Values, regressors: Array) -> Block:
        f, h, _ = time_series.trend(2)
        variances = jnp.concatenate([values["level_variance"], values["slope_variance"]])
        return Block(f, h, jnp.where(np.eye(2, dtype=bool), variances[None], 0))

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        return [
            {"level_variance": level * glance.scale, "slope_variance": slope * glance.scale}
            for level, slope in ((0.5, 1e-5), (1e-3, 1e-5), (1e-2, 0.05))
        ]


@dataclasses.dataclass(frozen=True, repr=False)
class Seasonal(Component):
    """A pattern that repeats after `period` steps, and drifts with this `variance`.

    It is a sum of sinusoids, by default of all `harmonics`, and the period need not be whole. With
    `dummy`, each step of a whole period has an effect of its own, and a period's sum is the noise.
    """

    period: float
    variance: Numeric | None = None
    harmonics: int | None = dataclasses.field(default=None, kw_only=True)
    dummy: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        period, harmonics = self._season
        if self.dummy and (period % 1 or self.harmonics is not None):
            raise ValueError("dummy=True needs a whole period, and takes no harmonics.")
        self._set(period=period if period % 1 else int(period), dummy=bool(self.dummy))
        self._set(harmonics=self.harmonics and harmonics)

    @property
    def _season(self) -> Season:
        return Season.read(self.period, self.harmonics)

    @property
    def _part(self) -> time_series.Part:
        return self._season.dummies() if self.dummy else self._season.sinusoids()

    @property
    def _surname(self) -> str:
        return f"{self.period:g}"

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return (True,) * len(self._part.H)

    @property
    def _differences(self) -> tuple[int, ...]:
        return (round(self.period),)

    @property
    def _carries_level(self) -> bool:
        return False

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return (_VARIANCE,)

    def _block(self, values: Values, regressors: Array) -> Block:
        f, h, g = self._part
        driven = np.eye(len(h)) if g is None else g @ g.T
        return Block(f, h, jnp.where(driven != 0, values["variance"][0], 0))

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        return _shares(glance, 0.03 / (1 if self.dummy else self._season.harmonics**2))


@dataclasses.dataclass(frozen=True, repr=False)
class Cycle(Component):
    """A swing of about `period` steps, which shrinks by the factor `damping` in each.

    Noise of this `variance` keeps it up. It starts stationary, unless `damping` is held at 1.
    A free period is sought within `bounds`, the shortest and the longest.
    """

    period: Numeric | None = None
    damping: Numeric | None = None
    variance: Numeric | None = None
    bounds: tuple[float, float] | None = dataclasses.field(default=None, kw_only=True)
    _is_undamped: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        if self.bounds is not None:
            known = concrete(as_floats("bounds", self.bounds))
            if known is None or known.shape != (2,) or not 2 <= known[0] < known[1]:
                raise ValueError(
                    "bounds must be the shortest period, of at least 2 steps, and a longer one, "
                    f"but it is {self.bounds}."
                )
            if self.period is not None:
                raise ValueError("bounds are for a period that is free. Leave out either.")
            self._set(bounds=tuple(known.tolist()))
        super().__post_init__()
        damping = concrete(Held.read(Parameter("damping", Damping()), self.damping).values)
        self._set(_is_undamped=damping is not None and bool(damping[0] == 1))

    @property
    def _range(self) -> Period:
        return Period(*self.bounds or ())

    @property
    def _diffuse(self) -> tuple[bool, ...]:
        return (self._is_undamped,) * 2

    def _parameters(self, sensors: tuple[str, ...]) -> Sequence[Parameter]:
        return Parameter("period", self._range), Parameter("damping", Damping()), _VARIANCE

    def _stretch(self, values: Values) -> Values:
        """The search sees the variance of the cycle itself, which stays as the damping nears 1."""
        return {} if self._is_undamped else {"variance": 1 - values["damping"] ** 2}

    def _block(self, values: Values, regressors: Array) -> Block:
        angle, damping = 2 * math.pi / values["period"][0], values["damping"][0]
        eye = np.eye(2, dtype=angle.dtype)
        turn = jnp.cos(angle) * eye + jnp.sin(angle) * np.array([[0, 1], [-1, 0]], angle.dtype)
        q = values["variance"][0] * eye
        return Block(damping * turn, eye[0], q, None if self._is_undamped else q / (1 - damping**2))

    def _guesses(self, glance: Glance) -> Sequence[Guess]:
        """The likelihood has a maximum near each peak of the spectrum, so each band has a start."""
        shortest, longest = self._range.limits(1)
        longest = min(longest, max(glance.steady.values.shape[1] / 3, 2 * shortest))
        edges, spectrum = np.geomspace(shortest, longest, 5).tolist(), glance.steady.periodogram()
        bands, lines, scale = (
            list(itertools.pairwise(edges)),
            spectrum.above_its_surroundings(),
            glance.scale,
        )
        return [
            *(
                {"period": spectrum.peak(*bands[i]), "damping": 0.9, "variance": 2 * scale}
                for i in (1, 2, 3, 0)
            ),
            *(
                {"period": lines.peak(*band), "damping": 0.995, "variance": scale / 8}
                for band in bands
            ),
            *({"period": middle, "damping": 0.5, "variance": scale} for middle in edges[1:3]),
            {"period": math.sqrt(math.prod(bands[0])), "damping": 0.7, "variance": scale / 8},
        ]
