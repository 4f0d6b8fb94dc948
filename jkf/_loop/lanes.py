"""Running the program of one series on a tile of them.

This is `vmap` with two differences. The series keep to one axis of every intermediate value: as
the last, one vector instruction spans several series, however tiny the matrices. And a rare branch
stays a branch, which is taken only if some series needs it.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jkf._linalg import flow
from jkf._loop import jaxprs
from jkf._loop.placement import Placement, Value
from jkf._loop.widths import wide_carry, wide_results

_LONG_BRANCH = 60
"""In operations. LLVM takes several times as long over a branch in lanes as over a plain one."""


class Rare(enum.Enum):
    """How a branch is run that only some series take."""

    ALONE = enum.auto()
    """For each of those series in turn, unless it is short."""
    IF_ANY = enum.auto()
    """For the whole tile, if any series takes it."""
    ALWAYS = enum.auto()
    """For the whole tile, so that the host need not wait for the answer."""


class Lanes(NamedTuple):
    """An interpreter of programs."""

    place: Placement
    rare: Rare
    keeps_rules: bool = False
    """Whether the result is yet to be differentiated."""

    def apply(self, function: jaxprs.Function, inputs: Sequence[Value]) -> list[Value]:
        """`function` of one series, on the tile."""
        one = [self.place.first(a) if wide else a for a, wide in inputs]
        return self.run(jaxprs.traced(function, *one), inputs)

    def run(self, program: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        return jaxprs.Scope(program, inputs, Value).run(self._rule)

    def _as(self, values: Sequence[Value], wide: Sequence[bool]) -> list[Array]:
        return [
            self.place.widened(v) if own else v.array for v, own in zip(values, wide, strict=True)
        ]

    def _rule(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        arrays, wide = [value.array for value in inputs], [value.wide for value in inputs]
        if not any(wide):
            return list(map(Value, jaxprs.bind(equation, arrays)))
        marks = wide_results(equation, wide)
        if name == "scan":
            outputs = self._scan(equation, inputs, marks)
        elif name == "cond":
            outputs = self._cond(params["branches"], inputs[0], inputs[1:], marks)
        elif name == "while" and not (
            jaxprs.is_many_loops(equation) or wide_carry(equation, wide).apart
        ):
            outputs = self._while(equation, inputs, marks)
        elif name in jaxprs.PLAIN_CALLS or (name in jaxprs.CALLS and not self.keeps_rules):
            return self.run(jaxprs.called(equation), inputs)
        elif name == "remat2":
            body = self._function(jaxprs.called(equation), wide, marks)
            outputs = jax.checkpoint(body, prevent_cse=False, policy=params["policy"])(*arrays)
        else:
            found = zip(self.place.carry_out(equation, inputs), marks, strict=True)
            outputs = [array if own else self.place.first(array) for array, own in found]
        return list(map(Value, outputs, marks))

    def _function(
        self, program: ClosedJaxpr, wide: Sequence[bool], marks: Sequence[bool]
    ) -> Callable[..., list[Array]]:
        """The program on arrays, of which the `wide` inputs and the marked results have lanes."""
        return lambda *arrays: self._as(self.run(program, list(map(Value, arrays, wide))), marks)

    def _scan(self, equation: JaxprEqn, inputs: list[Value], marks: list[bool]) -> list[Array]:
        scan = jaxprs.Scan.of(equation)
        constants, start, tables = jaxprs.split(inputs, scan.constants, scan.carried)
        carried = marks[: scan.carried]
        wide = [*(v.wide for v in constants), *carried, *(v.wide for v in tables)]
        body, fixed = self._function(scan.body, wide, marks), [v.array for v in constants]

        def time_first(table: Array, wide: bool) -> Array:
            return table.swapaxes(0, 1) if wide and not self.place.last else table

        outputs = scan.over(
            lambda carry, row: body(*fixed, *carry, *row),
            self._as(start, carried),
            [time_first(*table) for table in tables],
        )
        last, found = jaxprs.split(outputs, scan.carried)
        return last + list(map(time_first, found, marks[scan.carried :]))

    def _while(self, equation: JaxprEqn, inputs: list[Value], marks: list[bool]) -> list[Array]:
        params = equation.params
        for_test, for_body, start = jaxprs.split(
            inputs, params["cond_nconsts"], params["body_nconsts"]
        )

        def run(name: str, constants: list[Value], carry: list[Array]) -> list[Value]:
            return self.run(params[name], [*constants, *map(Value, carry, marks)])

        return lax.while_loop(
            lambda carry: run("cond_jaxpr", for_test, carry)[0].array,
            lambda carry: self._as(run("body_jaxpr", for_body, carry), marks),
            self._as(start, marks),
        )

    def _cond(
        self, branches: Sequence[ClosedJaxpr], index: Value, inputs: list[Value], marks: list[bool]
    ) -> list[Array]:
        def branch(i: int) -> list[Array]:
            return self._as(self.run(branches[i], inputs), marks)

        if not index.wide:
            return lax.switch(
                index.array, [functools.partial(branch, i) for i in range(len(branches))]
            )

        # The cheapest branch runs for all, unless it holds the loop over time.
        costs = list(map(_cost, branches))
        order = sorted(range(len(branches)), key=costs.__getitem__)
        if costs[order[0]].over_time:
            types = branches[0].out_avals
            zeros = [flow.varying_like(jnp.zeros(a.shape, a.dtype), a) for a in types]
            outputs = [self.place.widened(Value(zero)) for zero in zeros]
        else:
            outputs = branch(order.pop(0))
        for i in order:
            chosen = index.array == i
            selected = functools.partial(self._where, chosen, branches[i], inputs)
            if self.rare is Rare.ALWAYS:
                outputs = selected(outputs)
            elif (
                self.rare is Rare.ALONE
                and costs[i].operations > _LONG_BRANCH
                and not costs[i].over_time
            ):
                outputs = self._alone(chosen, branches[i], inputs, outputs)
            else:
                outputs = lax.cond(jnp.any(chosen), selected, lambda same: same, outputs)
        return outputs

    def _where(
        self, chosen: Array, branch: ClosedJaxpr, inputs: list[Value], others: list[Array]
    ) -> list[Array]:
        masks = [self.place.widened(Value(chosen, True), own.shape) for own in branch.out_avals]
        found = map(self.place.widened, self.run(branch, inputs))
        return list(map(lax.select, masks, found, others))

    def _alone(
        self, chosen: Array, branch: ClosedJaxpr, inputs: list[Value], others: list[Array]
    ) -> list[Array]:
        width, axis = self.place.width, self.place.axis
        lanes = jnp.arange(width, dtype=jnp.int32)

        def next_after(lane: Array | int) -> Array:
            return jnp.min(jnp.where(chosen & (lanes > lane), lanes, width))

        def one(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            lane, outputs = state
            at = {"index": lane, "allow_negative_indices": False}
            own = [
                lax.dynamic_index_in_dim(a, axis=axis % a.ndim, keepdims=False, **at) if wide else a
                for a, wide in inputs
            ]
            pairs = zip(outputs, jaxprs.replay(branch, own), strict=True)
            return next_after(lane), [
                lax.dynamic_update_index_in_dim(a, new, axis=axis % a.ndim, **at)
                for a, new in pairs
            ]

        return lax.while_loop(lambda state: state[0] < width, one, (next_after(-1), others))[1]


class _Cost(NamedTuple):
    over_time: bool
    operations: int


def _cost(program: ClosedJaxpr) -> _Cost:
    return _Cost(jaxprs.loops_over_time(program), jaxprs.length(program))
