"""The one table from a problem's structure, size and device to the route that it takes."""

import dataclasses
import enum
import math
import os
from typing import NamedTuple

import jax
from jax import Array

from jkf._linalg.factor import SMALL
from jkf._model.placing import COVERED_VERSIONS, is_covered
from jkf._types import Flag

LARGEST_INLINE = 64
"""A library multiplies larger matrices faster than a kernel does."""
FEWEST_IN_LANES = 16
"""LLVM unrolls a shorter loop, and makes no vector instructions of it."""
_LANES = {4: 64, 8: 32, 12: 16}
"""How many series of up to each size stay in the cache. Larger ones go in turn."""
_LANES_IN_RESERVE = 32
"""A derivative's route for differing gaps takes its memory even where the gaps prove the same."""
_SHARING_TILE, _SHARING_TILE_WITH_TABLES = 256, 128
"""Reverse mode keeps several tables for each series of a tile."""
_STACKED_TILE = 16
_FEWEST_TO_TEST_GAPS = 8
"""Where only the data show whether the gaps are shared, two routes must be compiled."""
_STEPS_TO_SETTLE, _STEPS_TO_SETTLE_AGAIN = 40, 15
"""Typical numbers: at the start, and after each change in the gaps."""
_TINY, _SHORT = 2, 256
"""Up to this size and length, lanes save more than settling does."""
_FEWEST_TINY, FEWEST_FITS = 48, 256
"""Lanes take twice as long to compile, which a smaller batch does not win back."""
_MOST_UNKNOWNS = 16
_MOST_UNKNOWNS_ON_HOST, _MOST_FITS_ON_HOST = 4, 200
_COST_OF_THE_HOST = 3e5
"""In nanoseconds, for each evaluation of a likelihood."""
_MANY_SENSORS = 30
_LARGEST_IN_PYTHON = 9
_LONGEST_REGRESSED = 600
"""A regression's steps neither settle nor collapse, which a longer series would notice."""
_LARGEST_BY_ENTRIES = 6
"""The program grows as the cube of the size, and so does the time to compile it."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FirstTry:
    """Shortcuts that make a program quick to compile. If they will not do, its status says so."""

    regresses: bool = False
    """Whether δ of a diffuse prior is estimated only once, after the last step."""
    leaves_out_rare: bool = False


class Structure(NamedTuple):
    """What the plan needs to know of one series."""

    states: int
    sensors: int
    steps: int
    constant: bool = False
    """Whether the covariances depend on nothing of a step but its gaps."""
    gated: bool = False
    """Whether outliers are screened, by a gate or by weights."""
    nonlinear: bool = False
    diffuse: bool = False
    separable: bool = False
    """Whether the sensors could be taken as uncorrelated, if R proves to be diagonal."""
    diagonal: bool = False
    """Whether it is known to be."""
    frequent_gaps: bool | None = None
    """None unless the gaps have been examined. They then differ along each axis they have."""
    first_try: FirstTry | None = None
    modes: int = 0
    """Of a switching model."""
    iterations: int = 1
    groups: int = 0
    """Of sensors that a gate tests."""
    robust: bool = False

    @property
    def updates(self) -> int:
        """How many an ordinary step works out."""
        tests = self.groups if self.groups > 1 else 0
        return max(self.modes, 1) * self.iterations * (1 + self.robust + tests)

    @property
    def coupled(self) -> bool:
        """Whether the covariances depend on the data's values."""
        return self.gated or self.nonlinear or self.modes > 0


class Batch(NamedTuple):
    series: int = 1
    shared_model: bool = False
    shared_gaps: bool | None = False
    """None if only the data can tell."""
    frequent_gaps: bool | None = None
    """Whether they keep the covariances from settling for long. None if only the data can tell."""


class Layout(enum.Enum):
    """How the series of a batch are arranged."""

    IN_TURN = "one after another"
    LANES = "side by side in vector lanes"
    STACKED = "stacked, for batched matrix products"
    ENTRIES = "entry by entry, each a vector over the series"


class Plan(NamedTuple):
    """A route. The default is a plain scan, which every device and transformation can take."""

    layout: Layout = Layout.IN_TURN
    tile: int = 1
    """How many series go through the loop over time together."""
    shares_gains: bool = False
    """Whether one covariance recursion serves a whole tile."""
    settles: bool = False
    """Whether converged covariances are reused until the gaps change."""
    recomputes: bool = False
    """Whether reverse mode works each step out again, and keeps only moments and gains."""
    collapses_sensors: bool = False
    """Whether many sensors with a diagonal R cost in proportion to their number."""
    regresses: bool = False
    """As in `FirstTry`."""
    optimistic: bool = False
    """Whether to try without the rare branches first, and again with them only if need be."""
    kernel: bool = False
    """Whether to ask XLA for one CPU kernel around the loop, or else around its parts."""

    def of_one_series(self) -> "Plan":
        """The part that a pass itself follows. The rest is done to its trace."""
        return Plan(
            settles=self.settles,
            recomputes=self.recomputes,
            collapses_sensors=self.collapses_sensors,
            regresses=self.regresses,
        )

    @staticmethod
    def simplest(structure: Structure) -> "Plan":
        return Plan(regresses=structure.first_try is not None and structure.first_try.regresses)


def kernel_obstacle() -> str | None:
    """Why no call can have the single kernel, if that is so."""
    if os.environ.get("JKF_SINGLE_KERNEL") == "0":
        return "JKF_SINGLE_KERNEL=0 has turned it off"
    if not is_covered():
        tested = " or ".join("{}.{}".format(*version) for version in COVERED_VERSIONS)
        return f"it is untested on JAX {jax.__version__}, and needs {tested}"
    return None


def may_share_gains(structure: Structure, batch: Batch) -> bool:
    if structure.coupled or not batch.shared_model or batch.shared_gaps is False:
        return False
    large = max(structure.states, structure.sensors) > SMALL
    return batch.series >= (2 if batch.shared_gaps or large else _FEWEST_TO_TEST_GAPS)


def are_frequent(changes: float | Array, steps: int) -> Flag:
    """Whether so many changes in a series' gaps leave most of its steps unsettled."""
    return _STEPS_TO_SETTLE + _STEPS_TO_SETTLE_AGAIN * changes > steps / 2


def _even_tile(series: int, most: int) -> int:
    """The last tile repeats some series, so all are as narrow as whole vectors allow."""
    tiles = math.ceil(series / most)
    return min(series, 8 * math.ceil(series / tiles / 8))


def _arrangement(size: int, series: int, shares: bool, most: int) -> tuple[Layout, int]:
    """The layout and the tile on a CPU."""
    if size > SMALL and series > 1:
        return Layout.STACKED, series if shares else _even_tile(series, _STACKED_TILE)
    if shares:
        return Layout.LANES, _even_tile(series, min(_SHARING_TILE, most))
    lanes = next((lanes for largest, lanes in _LANES.items() if size <= largest), None)
    if lanes and series >= FEWEST_IN_LANES:
        return Layout.LANES, _even_tile(series, min(lanes, most))
    return Layout.IN_TURN, 1


def _is_tiny(structure: Structure) -> bool:
    return max(structure.states, structure.sensors) <= _TINY and structure.steps <= _SHORT


def first_try(structure: Structure, may_regress: bool, plain: bool) -> FirstTry | None:
    """For one series outside `jit`. A `plain` model is unlikely to need a rare branch."""
    if max(structure.states, structure.sensors) > _MANY_SENSORS:
        return None
    if structure.nonlinear or structure.modes:
        return None
    if not structure.diffuse:
        return FirstTry(leaves_out_rare=True) if plain else None
    regresses = may_regress and not structure.gated and structure.steps <= _LONGEST_REGRESSED
    return FirstTry(regresses, plain) if regresses else None


def steps_in_python(structure: Structure) -> bool:
    """Whether an online step outside `jit` takes less time there than a call to XLA does."""
    return structure.updates * max(structure.states, structure.sensors) <= _LARGEST_IN_PYTHON


def cost_of_a_step(structure: Structure, shares_gains: bool) -> float:
    """In nanoseconds for one series, to within a factor of five or so."""
    size = max(structure.states, structure.sensors)
    return 4 + size**2 / 2 if shares_gains else structure.updates * (40 + size**3)


def narrowest_piece(series: int, shares_gains: bool) -> int:
    """Into pieces of how many series a batch can be cut, and keep its route."""
    widths = (_SHARING_TILE_WITH_TABLES,) if shares_gains else (_LANES[4], FEWEST_IN_LANES, 1)
    return next((width for width in widths if series >= width), series)


def searches_on_host(structure: Structure, series: int, unknowns: int, fits: int) -> bool:
    """Whether one fit's search stays in Python, after so many `fits` of the same shapes.

    That saves seconds of compiling, and slows each evaluation. It suits a search that needs few,
    or whose evaluations are slow anyway.
    """
    quick = series > 1 or not (structure.diffuse or structure.coupled)  # shared or settled gains
    evaluation = 2 * series * structure.steps * cost_of_a_step(structure, quick)
    is_short = unknowns <= _MOST_UNKNOWNS_ON_HOST and fits <= _MOST_FITS_ON_HOST
    return is_short or evaluation > _COST_OF_THE_HOST


def fits_in_a_tile(structure: Structure, unknowns: int, many: bool, fits: int) -> int:
    """How many independent fits a CPU takes at once. All of them wait for the slowest.

    If there are `many`, these `fits` may be only a piece of the batch.
    """
    many = fits >= (FEWEST_IN_LANES if many else FEWEST_FITS)
    together = _is_tiny(structure) and unknowns <= _MOST_UNKNOWNS and many
    return _even_tile(fits, _LANES[4]) if together else 1


def choose(structure: Structure, batch: Batch, device: str, differentiated: bool = False) -> Plan:
    """`differentiated` is for derivatives through the loop, not for those in closed form."""
    size, series, cpu = max(structure.states, structure.sensors), batch.series, device == "cpu"
    may_share = may_share_gains(structure, batch)
    shares = may_share and bool(batch.shared_gaps)
    settles = cpu and structure.constant and not structure.coupled and not differentiated
    regresses = Plan.simplest(structure).regresses
    if structure.first_try is not None and (regresses or structure.steps <= _SHORT):
        settles = False
    alone = not shares and not (_is_tiny(structure) and series >= _FEWEST_TINY)
    if not cpu:
        layout, tile = Layout.ENTRIES if size <= _LARGEST_BY_ENTRIES else Layout.STACKED, series
    elif alone and settles and not (batch.frequent_gaps or are_frequent(0, structure.steps)):
        # Each series settles at its own step, which saves more than going side by side would.
        layout, tile = Layout.IN_TURN, 1
    elif alone and structure.diffuse:
        # The diffuse steps are rare branches, which lanes take one series at a time anyway.
        layout, tile = Layout.IN_TURN, 1
    else:
        most = series
        if may_share and differentiated:
            most = _SHARING_TILE_WITH_TABLES if shares else _LANES_IN_RESERVE
        layout, tile = _arrangement(size, series, shares, most)
    many_sensors = structure.sensors > max(_MANY_SENSORS, 3 * structure.states)
    # A test of R would keep both routes' tables for reverse mode.
    separable = structure.separable and (structure.diagonal or not differentiated)
    return Plan(
        layout,
        tile,
        shares_gains=shares,
        settles=settles and (shares or layout is Layout.IN_TURN),
        recomputes=differentiated,
        collapses_sensors=many_sensors and separable,
        regresses=regresses,
        optimistic=not cpu and not structure.diffuse,
        kernel=cpu and layout is not Layout.STACKED and kernel_obstacle() is None,
    )
