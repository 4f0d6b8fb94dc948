"""Carrying out a program by its plan: over the devices, the batch axes, and tiles of series."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.products import as_mask
from jkf._linalg.symbolic import nominal
from jkf._loop import gaps, jaxprs
from jkf._loop.entries import by_entries
from jkf._loop.inline import with_plain_operations
from jkf._loop.kernel import as_one_kernel
from jkf._loop.lanes import Lanes, Rare
from jkf._loop.placement import Placement, Value
from jkf._loop.plan import FEWEST_IN_LANES, Batch, Layout, Plan, choose, may_share_gains
from jkf._loop.program import Program, Role, Sharing
from jkf._loop.sharding import over_all_devices
from jkf._loop.tiles import Axis, in_tiles, in_turn

_RARE = {Layout.LANES: Rare.ALONE, Layout.STACKED: Rare.IF_ANY, Layout.ENTRIES: Rare.ALWAYS}
_OPEN_BATCH = 32
"""What a batch of symbolic size is planned for: a small one wastes the rest of its tile."""


class _Route(NamedTuple):
    """A program, and the batch axes that its inputs have at this point."""

    device: str
    program: Program
    sizes: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    main: int | None = None
    """The batch axis that goes into tiles. The others are loops around it."""

    def axis(self, number: int) -> Axis:
        return Axis(
            self.sizes[number],
            inputs=[own.index(number) if number in own else None for own in self.axes],
            outputs=[
                o.axes.index(number) if number in o.axes else None for o in self.program.outputs
            ],
            weights=[own.role is Role.WEIGHT for own in self.program.inputs],
        )

    def having(self, role: Role, number: int) -> list[int]:
        """The inputs in this role that differ along a batch axis."""
        inputs = self.program.inputs
        return [i for i, own in enumerate(self.axes) if number in own and inputs[i].role is role]

    def batch(self, number: int) -> Batch:
        frequent = self.program.structure.frequent_gaps if self.gaps is not None else True
        same: bool | None = not self.having(Role.GAPS, number)
        if not same and frequent is None:
            same = None  # only the run can tell
        differ = self.having(Role.MODEL, number) or self.having(Role.LOADING, number)
        return Batch(nominal(self.sizes[number], _OPEN_BATCH), not differ, same, frequent)

    @property
    def gaps(self) -> int | None:
        """The input that holds them, unless they are known to be frequent and to differ."""
        return next((i for i, own in enumerate(self.program.inputs) if own.role is Role.GAPS), None)

    def plan(self, batch: Batch) -> Plan:
        return choose(self.program.structure, batch, self.device, self.program.differentiated)

    def with_main_axis(self) -> "_Route":
        def merit(number: int) -> tuple[bool, int]:
            batch = self.batch(number)
            shares = may_share_gains(self.program.structure, batch)
            return shares and batch.series >= FEWEST_IN_LANES, batch.series

        return self._replace(main=max(range(len(self.sizes)), key=merit, default=None))


def _whole(device: str, program: Program) -> _Route:
    return _Route(device, program, program.sizes, tuple(own.axes for own in program.inputs))


def main_batch(program: Program) -> Batch:
    """The batch that the plan is chosen for."""
    route = _whole("cpu", program).with_main_axis()
    return Batch() if route.main is None else route.batch(route.main)


def one_series(program: Program, plan: Plan) -> ClosedJaxpr:
    """The trace that the routes arrange, of a program that is not differentiated."""
    return jaxprs.traced(partial(run_one_series, program, plan), *program.takes)


def run_on(device: str, program: Program, inputs: Sequence[Array]) -> list[Array]:
    if 0 in program.sizes:
        return [jnp.zeros(output.type.shape, output.type.dtype) for output in program.outputs]
    route = _whole(device, program)
    if not program.sizes:
        return _by_plan(route, Batch(), list(inputs))
    outermost = route.axis(len(program.sizes) - 1)
    summed = [place is None for place in outermost.outputs]

    def on_shard(size: int, inputs: list[Array]) -> list[Array]:
        outputs = _by_gaps(
            route._replace(sizes=(*program.sizes[:-1], size)).with_main_axis(), inputs
        )
        return [a[None] if own else a for a, own in zip(outputs, summed, strict=True)]

    marks: PyTree = [place is not None for place in outermost.inputs]
    outputs = over_all_devices(on_shard, outermost.size, marks, list(inputs), outermost.weights)
    return [a.sum(axis=0) if own else a for a, own in zip(outputs, summed, strict=True)]


def _by_gaps(route: _Route, inputs: list[Array]) -> list[Array]:
    """What the plan needs to know of the gaps may show only when the program runs."""
    assert route.main is not None
    batch, i = route.batch(route.main), route.gaps
    if i is None:
        return _by_plan(route, batch, inputs)
    place = route.axis(route.main).inputs[i]

    def with_gaps(own: Array) -> list[Array]:
        return [*inputs[:i], as_mask(own), *inputs[i + 1 :]]

    def apart() -> list[Array]:
        rare, frequent = (batch._replace(frequent_gaps=own) for own in (False, True))
        if batch.frequent_gaps is not None or route.plan(rare) == route.plan(frequent):
            alone = route.plan(batch).layout is Layout.IN_TURN
            return _by_plan(route, batch, inputs if alone else with_gaps(inputs[i]))
        return flow.either(
            gaps.are_frequent(inputs[i]),
            lambda: _by_plan(route, frequent, with_gaps(inputs[i])),
            lambda: _by_plan(route, rare, inputs),
        )

    if place is None or not may_share_gains(route.program.structure, batch):
        return apart()
    axes = [tuple(a for a in own if a != route.main or k != i) for k, own in enumerate(route.axes)]

    def shared() -> list[Array]:
        first = with_gaps(lax.index_in_dim(inputs[i], 0, place, keepdims=False))
        return _by_plan(route._replace(axes=tuple(axes)), batch._replace(shared_gaps=True), first)

    return flow.either(gaps.are_same(inputs[i], place), shared, apart)


def _by_plan(route: _Route, batch: Batch, inputs: list[Array]) -> list[Array]:
    plan = route.plan(batch)
    if not plan.optimistic:
        return _carry_out(route, plan, inputs)
    *outputs, doubts = _carry_out(route._replace(program=route.program.optimistic()), plan, inputs)
    return flow.either(doubts > 0, lambda: _carry_out(route, plan, inputs), lambda: outputs)


def _carry_out(route: _Route, plan: Plan, inputs: list[Array]) -> list[Array]:
    program, main = route.program, route.main
    function: jaxprs.Function = partial(run_one_series, program, plan)
    order = sorted(range(len(route.sizes)), key=lambda number: number != main)
    for number in order:
        outer = set(order[order.index(number) + 1 :])
        axis = _without(route, outer).axis(number)
        if number == main:
            function = _along_main_axis(route.device, program, plan, number, axis)
        elif route.device == "cpu":
            function = partial(in_turn, function, axis)
        else:
            function = partial(axis.vmapped, function)
    if main is None and plan.layout is Layout.ENTRIES:
        function = partial(by_entries, function, None)
    if not plan.kernel:
        return list(function(*inputs))
    return as_one_kernel(lambda inputs: list(function(*inputs)), inputs)


def _without(route: _Route, taken: set[int]) -> _Route:
    """The route inside the loops over these axes."""

    def left(axes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(axis for axis in axes if axis not in taken)

    outputs = tuple(own._replace(axes=left(own.axes)) for own in route.program.outputs)
    program = replace(route.program, outputs=outputs)
    return route._replace(program=program, axes=tuple(map(left, route.axes)))


def run_one_series(program: Program, plan: Plan, *inputs: Array) -> list[Array]:
    def run(*inputs: Array) -> list[Array]:
        return program.run(plan, list(map(Value, inputs)))

    return with_plain_operations(run, *inputs) if program.structure.nonlinear else run(*inputs)


def _along_main_axis(
    device: str, program: Program, plan: Plan, number: int, axis: Axis
) -> jaxprs.Function:
    one_series = partial(run_one_series, program, plan)
    if plan.layout is Layout.IN_TURN:
        return partial(in_turn, one_series, axis)
    if is_symbolic_dim(axis.size) and device != "cpu":  # a GPU takes no tiles
        return partial(axis.vmapped, one_series)
    tile = Placement(plan.tile, last=plan.layout is not Layout.STACKED)
    wide = [place is not None for place in axis.inputs]

    def each(*inputs: Array) -> list[Array]:
        found = Lanes(tile, _RARE[plan.layout]).apply(one_series, list(map(Value, inputs, wide)))
        outputs = zip(map(tile.widened, found), axis.outputs, strict=True)
        return [a.sum(tile.axis) if place is None else a for a, place in outputs]

    def sharing(*inputs: Array) -> list[Array]:
        inside = Sharing(number, Lanes(tile, Rare.IF_ANY, keeps_rules=True))
        return program.run(plan, list(map(Value, inputs, wide)), inside)

    on_tile: jaxprs.Function = sharing if plan.shares_gains and None in axis.outputs else each
    if plan.layout is Layout.ENTRIES:
        on_tile = partial(by_entries, on_tile, plan.tile)
    return partial(in_tiles, on_tile, axis, tile)
