"""What a search is given."""

from typing import NamedTuple, Protocol

from jax import Array

from jkf._fit.jumps import Jumps
from jkf._fit.objective import Objective
from jkf._fit.optimizer import Optimizer
from jkf._fit.probing import DENSE_UP_TO


class Early(NamedTuple):
    """When the loss on other data stops a search."""

    patience: int
    every: int = 1
    """How many steps pass between two looks at it."""


class Settings(NamedTuple):
    """The static choices of a fit."""

    max_steps: int
    starts: int
    batch_size: int | None
    jumps: Jumps
    opening: Jumps
    """The jumps that come before the first descent."""
    early: Early | None = None
    dense_up_to: int = DENSE_UP_TO
    is_rough: bool = False
    """Whether the loss has small steps, so that its slope promises gains that are not there."""
    screens: bool = False
    """Whether some of the objective's `starts` have a finite leeway."""


class Task(NamedTuple):
    """The arrays of one fit."""

    objective: Objective
    optimizer: Optimizer | None
    key: Array
    """Absent if nothing is drawn."""


class Losses(Protocol):
    """An `Objective`, or what stands for one."""

    def loss(self, x: Array) -> Array: ...

    def loss_and_gradient(self, x: Array) -> tuple[Array, Array]: ...

    def held_out_loss(self, x: Array) -> Array: ...


class Search(NamedTuple):
    task: Task
    settings: Settings
    losses: Losses
    observed: Array
    """How many values were."""
    rival: Array | None = None
    """A loss that another search has reached. This one is given up if it settles no lower."""
