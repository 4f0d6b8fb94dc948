"""What a step of the filter reads, and what it leaves."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jkf._model.angles import Angles
from jkf._model.calling import Functions
from jkf._model.exporting import exportable
from jkf._model.fields import Fields
from jkf._steps import diffuse
from jkf._steps.drift import Tolerance
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Covariance, Noise
from jkf._steps.least_squares import Evidence
from jkf._steps.linearize import Placement
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.missing import Blanks
from jkf._steps.screen import Ruling, Screen
from jkf._types import ABSENT, SensorMask, SensorMatrix, SensorVector, StateMatrix, StateVector


@exportable
class Modes(NamedTuple):
    """The state given each mode of a switching model."""

    log_probability: Float[Array, "modes"]
    each: tuple[PyTree[Array], ...]
    """Their `Moments`."""


@exportable
class Moments(NamedTuple):
    """A state's distribution. Under a diffuse prior, `mean` takes δ as zero."""

    mean: StateVector
    covariance: Covariance
    evidence: Evidence | None = None
    modes: Modes = ABSENT
    """Under a switching model, what these moments sum up."""

    def shift(self) -> StateVector | float:
        """What the estimate of δ adds to the mean."""
        return diffuse.mean_shift(self.covariance and self.covariance.diffuse, self.evidence)

    def total_mean(self) -> StateVector:
        return self.mean if self.evidence is None else self.mean + self.shift()


class Context(NamedTuple):
    """What every step reads."""

    constant: Fields
    r: Noise | SeparateNoise | None = None
    """The constant R as a `Noise`, where that could be worked out beforehand."""
    q: Noise | None = None
    screen: Screen | None = None
    functions: Functions | None = None
    angles: Angles = Angles()
    modes: tuple[PyTree[Array], ...] = ()
    """The `Context` of each mode of a switching model."""

    @property
    def placement(self) -> Placement:
        unscented = self.functions is not None and self.functions.method == "unscented"
        return self.functions.sigma_points if unscented else None  # type: ignore[union-attr]


class Link(NamedTuple):
    """How one mode moved the state: about `start`, x' = ahead + F (x - start) + N(0, Q)."""

    start: StateVector
    ahead: StateVector
    F: StateMatrix
    Q: StateMatrix


class Mixture(NamedTuple):
    """What a step of a switching model has beyond the mixture's own moments."""

    posterior: Modes
    innovation_cov: SensorMatrix
    widenings: tuple[StateMatrix | None, ...]
    shifts: tuple[StateVector, ...]
    """How far each mode's update moved its mean, before any angle was wrapped."""


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    """With a nonlinear model, F, H, Q and R are those of its linear stand-in. With a switching
    model, they are averages over the modes."""
    prior_mean: StateVector
    expected: SensorVector
    """The predicted measurement. Like `prior_mean`, it takes δ as zero."""
    gains: Gains
    update: Update
    offered: Update
    """The update that the measurement asked for: another one only under a screen."""
    rejected: Bool[Array, ""]
    """Whether the gate rejected any of it."""
    freedom: Int[Array, ""]
    """The degrees of freedom of the NIS that was offered."""
    epoch: Int[Array, ""] = ABSENT
    tolerance: Tolerance | None = None
    """In float32, how much rounding the mean can bear."""
    blanks: Blanks | None = None
    applied: Fields = Fields()
    """The H, R and N that `update` took, where a screen has changed them."""
    weights: SensorVector | None = None
    """Under Student-t noise."""
    ruling: Ruling | None = None
    rejected_sensors: SensorMask | None = None
    widening: StateMatrix | None = None
    """Under a gate with patience, what was added to the prior's covariance."""
    mixture: Mixture | None = None
    links: tuple[Link, ...] = ()
    """Of a switching model, to the next step."""

    @property
    def posterior(self) -> Moments:
        modes = ABSENT if self.mixture is None else self.mixture.posterior
        update = self.update
        return Moments(update.mean, self.gains.correction.posterior, update.evidence, modes)


class Move(NamedTuple):
    ahead: Moments
    fields: Fields
    status: Array | None = None
    """Of the noise, and of the linear stand-in for `f`. None where nothing can be wrong."""
    links: tuple[Link, ...] = ()
