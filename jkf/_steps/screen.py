"""What stands between a filter and its outliers, and the rulings that it makes at each step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from jkf._model.results import result, static

GroupMask = Bool[Array, "groups"]


@result
class Screen:
    """A gate, Student-t weights, or both."""

    limits: PyTree
    """The largest NIS to accept with 0, 1, 2, ... degrees of freedom. None without a gate."""
    robust: PyTree
    """The degrees of freedom of the measurement noise. None if it is normal."""
    groups: tuple[tuple[int, ...], ...] = static()
    """The sensors that are judged together. Each is in one group."""
    patience: int | None = static()

    @property
    def only_skips(self) -> bool:
        """Whether all that it does to a reading is to leave it out."""
        return self.robust is None and self.patience is None

    @property
    def is_plain_gate(self) -> bool:
        return self.only_skips and len(self.groups) == 1

    @property
    def members(self) -> np.ndarray:
        """(groups, sensors)."""
        sensors = np.arange(sum(map(len, self.groups)))
        return np.array([np.isin(sensors, group) for group in self.groups])

    def totals(self, values: Float[Array, "sensors"]) -> Float[Array, "groups"]:
        return jnp.sum(jnp.where(self.members, values[None], 0), axis=1)

    def of_sensors(self, values: Shaped[Array, "groups"]) -> Shaped[Array, "sensors"]:
        """Each one's, from that of its group."""
        if values.dtype == bool:
            return jnp.any(self.members & values[:, None], axis=0)
        return jnp.sum(jnp.where(self.members, values[:, None], 0), axis=0)


class Doubts(NamedTuple):
    """What one model makes of each group's reading."""

    tested: GroupMask
    beyond_gate: GroupMask
    faint: GroupMask
    """Whether its weight is so low that it is all but ignored."""


class Ruling(NamedTuple):
    rejected: GroupMask
    taken_up: GroupMask
    """Whether patience has run out, so that the covariance is widened to take the reading in."""
    streaks: Int[Array, "groups"]
    """How many readings in a row have now been rejected or faint."""

    @staticmethod
    def of(screen: Screen, doubts: Doubts, streaks: Int[Array, "groups"]) -> "Ruling":
        doubted = doubts.beyond_gate | doubts.faint
        taken_up = jnp.zeros_like(doubted)
        if screen.patience is not None:
            taken_up = doubted & (streaks >= screen.patience)
        streaks = jnp.where(
            doubted & ~taken_up, streaks + 1, jnp.where(doubts.tested | taken_up, 0, streaks)
        )
        return Ruling(doubts.beyond_gate & ~taken_up, taken_up, streaks)
