"""The cells of the table, how one is checked, and samples that cover it."""

import math
import random
from functools import cache, partial
from itertools import combinations, product
from typing import NamedTuple

import jax
import numpy as np
import pytest

from tests.cases import FORMS, close
from tests.transformations.calls import CALLS, Given, batchings
from tests.transformations.kinds import SERIES, Case
from tests.transformations.oracle import Series
from tests.transformations.stacks import STACKS, THETA, Stack

TOLERANCES = {"value": 1e-9, "grad": 1e-6, "jvp": 1e-6, "hessian": 1e-5}
"""Differences lose digits with each order."""


def _weighted(arrays, shares):
    """One number from the results for a batch, in which every entry has a weight of its own."""

    def weights(array):
        own = array.shape[shares.ndim :]
        pattern = np.cos(np.arange(np.prod(own))).reshape((1,) * shares.ndim + own)
        return shares.reshape(shares.shape + (1,) * len(own)) * pattern

    return sum((weights(array) * array).sum() for array in arrays)


# Under `jit`, what surrounds a call is traced once, and not for each cell.
_y_of, _spec_of = (jax.jit(own, static_argnums=0) for own in (Case.y, Case.spec))
_traced_sum = jax.jit(_weighted)


class Cell(NamedTuple):
    """A factor that the call does not have is None."""

    call: str
    kind: str
    form: str | None
    batching: str
    derivative: str = "value"
    wrapper: str = "eager"
    order: str | None = None

    def __str__(self):
        return "-".join(filter(None, self))

    @property
    def case(self):
        return Case(self.kind, self.form, self.batching)

    @property
    def stack(self):
        return Stack(self.derivative, self.wrapper, self.order)

    @property
    def refusal(self):
        refuses = CALLS[self.call].refuses
        return refuses.get(self.kind) or refuses.get(self.form)

    @property
    def _shares(self):
        shares = np.zeros(SERIES[self.batching])
        for number, index in enumerate(self.case.checked):
            shares[index] = 1 + number / 2
        return shares

    def computed(self, theta):
        case, y = self.case, _y_of(self.case, theta)

        def build(make):
            if self.batching != "models":
                return make(_spec_of(case, theta))
            thetas = self.stack.place(theta[None] + case.shifts)
            return jax.vmap(lambda theta: make(_spec_of(case, theta)))(thetas)

        given = Given(case, build, self.stack.place(y) if y.ndim == 3 else y)
        return _traced_sum(CALLS[self.call].run(given), self._shares)

    def _by_oracle(self, theta):
        case, y = self.case, self.case.y(theta)

        def one(index):
            spec, own = case.spec(theta + case.shifts[index]), y[index] if y.ndim == 3 else y
            series = Series(self.kind, spec, own, case.u, number=sum(index))
            arrays = map(np.asarray, CALLS[self.call].expected(series))
            return _weighted(arrays, np.asarray(self._shares[index]))

        return sum(map(one, case.checked))

    def expected(self):
        if CALLS[self.call].expected is None:
            return self.stack.by_differences(jax.jit(Cell(*self[:4]).computed))
        return self.stack.by_differences(self._by_oracle)

    def trace(self):
        """It traces, to a result of the right shape; or it is refused, with a message."""
        with self.stack.context():
            run = partial(jax.eval_shape, self.stack.of(self.computed), THETA)
            if self.refusal:
                with pytest.raises(ValueError, match=self.refusal):
                    run()
            else:
                assert run().shape == (2,) * {"grad": 1, "hessian": 2}.get(self.derivative, 0)

    def check(self):
        with self.stack.context():
            found = np.asarray(self.stack.of(self.computed)(THETA))
        expected = self.expected()
        assert np.isfinite(expected).all()
        close(found, expected, max(TOLERANCES[self.derivative], CALLS[self.call].noise))


UNTRANSFORMED = [
    Cell(name, *levels)
    for name, call in CALLS.items()
    for levels in product(call.kinds, FORMS if call.has_form else [None], batchings(call))
]


def every_cell():
    return [Cell(*cell[:4], *stack) for cell in UNTRANSFORMED for stack in STACKS]


def _combinations(levels, strength, first=0):
    present = [(factor, level) for factor, level in enumerate(levels, first) if level is not None]
    return combinations(present, strength)


def _holders(rows, strength, first):
    """For each combination of up to `strength` levels, the rows that have it."""
    holders = {}
    for row, size in product(rows, range(strength + 1)):
        for levels in _combinations(row, size, first):
            holders.setdefault(levels, []).append(row)
    return holders


_COSTS = (
    {"hessian": 5, "grad": 2.5, "jvp": 1.8, "diffuse": 2.2, "shared_gains": 2, "sqrt": 1.2}
    | dict.fromkeys(("parallel", "lag", "sample_posterior", "resumed", "covariance_at"), 2)
    | dict.fromkeys(("grouped", "robust", "iterated", "switching"), 2)
    | dict.fromkeys(("many_sensors", "unscented", "shard_map", "in_shardings"), 1.4)
)
"""By how much each level lengthens a cell's compilation. A sample keeps the costly ones apart."""


@cache
def covering(strength, seed=0):
    """Cells that work, among which every possible combination of `strength` levels occurs."""
    rng = random.Random(seed)
    calls = _holders([cell[:4] for cell in UNTRANSFORMED if not cell.refusal], strength, 0)
    stacks = _holders(STACKS, strength, 4)
    wanted = [(a, b) for a, b in product(calls, stacks) if len(a + b) == strength]
    missing, cells = {a + b for a, b in wanted}, []

    def merit(cell):
        news = len(missing.intersection(_combinations(cell, strength)))
        return news / math.prod(_COSTS.get(level, 1) for level in cell) ** 0.5

    rng.shuffle(wanted)
    # The rarest combinations go first, and the others fit in beside them.
    for a, b in sorted(wanted, key=lambda pair: len(calls[pair[0]]) * len(stacks[pair[1]])):
        if a + b in missing:
            tries = [Cell(*rng.choice(calls[a]), *rng.choice(stacks[b])) for _ in range(150)]
            cells.append(max(tries, key=merit))
            missing.difference_update(_combinations(cells[-1], strength))
    return sorted(cells, key=str)


GROUPS = {
    "filters": ("filter", "gated", "grouped", "fixed_gain"),
    "steps": ("resumed", "online", "forecast"),
    "smoothers": ("smooth", "robust", "lag", "parallel"),
    "likelihood": ("log_likelihood", "diagnose", "sample_posterior", "simulate"),
    "systems": (
        "gain_schedule",
        "steady_state",
        "covariance_at",
        "stationary_covariance",
        "discretize",
    ),
}
"""The calls of each test file. Files are what parallel workers share out."""


def sample_of(*calls):
    """A test's parameters: the part of the sample of all pairs that makes these calls."""
    return pytest.mark.parametrize("cell", [c for c in covering(2) if c.call in calls], ids=str)
