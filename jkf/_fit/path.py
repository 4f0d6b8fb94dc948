"""Where a search has been, and what other data say of it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.task import Search, Settings


def _padded(history: Array, steps: Array, last: Array) -> Array:
    xp = arithmetic_of(history)
    return xp.where(xp.arange(len(history), dtype=np.int32) < steps, history, last)


class Watch(NamedTuple):
    """The point of the lowest loss on held-out data, and that loss after each step."""

    x: Array
    value: Array
    step: Array
    last: Array
    history: Array


class Path(NamedTuple):
    """The best point so far, and the loss after each step."""

    x: Array
    value: Array
    steps: Array
    history: Array
    watch: Watch | None = None

    @staticmethod
    def before(x: Array, settings: Settings) -> "Path":
        xp = arithmetic_of(x)
        unknown, worst = (xp.full((), own, x.dtype)[()] for own in (np.nan, np.inf))
        history = xp.full(settings.max_steps + 1, unknown)
        watch = settings.early and Watch(x, worst, xp.int32(0), worst, history)
        return Path(x, unknown, xp.int32(0), history, watch)

    def then(self, x: Array, value: Array, shown: Array | None = None) -> "Path":
        """A step beyond the last place may take that place, which `padded` then puts right."""
        shown, xp = value if shown is None else shown, arithmetic_of(value)
        history, watch = xp.with_row(self.history, self.steps + 1, shown), self.watch
        if watch is not None:
            watch = watch._replace(history=xp.with_row(watch.history, self.steps + 1, watch.last))
        return Path(x, value, self.steps + 1, history, watch)

    def padded(self) -> "Path":
        """With the final values from the last step on."""
        watch = self.watch
        watch = watch and watch._replace(history=_padded(watch.history, self.steps, watch.last))
        return self._replace(history=_padded(self.history, self.steps, self.value), watch=watch)

    def is_patient(self, settings: Settings) -> Array | bool:
        if self.watch is None or settings.early is None:
            return True
        return self.steps < self.watch.step + settings.early.patience


def watched(search: Search, path: Path, due: Array | bool = True) -> Path:
    """After a look at the held-out loss, if there is one and it is `due`."""
    if path.watch is None:
        return path
    xp = arithmetic_of(path.x)

    def look(state: tuple[Array, Watch]) -> tuple[Array, Watch]:
        before, found = state[1], search.losses.held_out_loss(path.x)
        now = before._replace(last=found, history=xp.with_row(before.history, path.steps, found))
        best = now._replace(x=path.x, value=found, step=path.steps)
        return xp.bool_(False), xp.select(found < before.value, best, now)

    # A loop, as a search that runs in bursts can ask for nothing inside a branch.
    return path._replace(
        watch=xp.while_loop(lambda state: state[0], look, (xp.bool_(due), path.watch))[1]
    )
