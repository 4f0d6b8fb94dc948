"""A pass over one series, with the transformations that have been applied to it, as data.

Nothing is batched or differentiated until the whole stack is known. One plan then covers it all.
"""

import enum
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import Effects, unmapped_aval

from jkf._loop.lanes import Lanes
from jkf._loop.optimistic import optimistically
from jkf._loop.placement import Value
from jkf._loop.plan import Plan, Structure


class Role(enum.Enum):
    MODEL = enum.auto()
    """Covariances depend on it."""
    LOADING = enum.auto()
    """The part of the model that leads to the sensors. While it moves, they cannot be collapsed."""
    GAPS = enum.auto()
    DATA = enum.auto()
    """Only means depend on it."""
    CHANGE = enum.auto()
    """A tangent."""
    WEIGHT = enum.auto()
    """A cotangent. A series whose weights are zero adds nothing to a sum over the batch."""


class Input(NamedTuple):
    role: Role
    axes: tuple[int, ...] = ()
    """The batch axes that it has in front, by their numbers in `Program.sizes`."""


class Output(NamedTuple):
    type: ShapedArray
    axes: tuple[int, ...] = ()
    """It is summed over the other batch axes, as the gradient in a shared field is."""


class Batched(NamedTuple):
    axis: int


class Selected(NamedTuple):
    outputs: tuple[int, ...]


class Tangent(NamedTuple):
    """The changes of the outputs. Those of the `moving` inputs come as further inputs."""

    moving: tuple[int, ...]


class Cotangent(NamedTuple):
    """The gradients in the `moving` inputs. The weights of the outputs come as further inputs."""

    moving: tuple[int, ...]


class Optimistic(NamedTuple):
    """Rare branches are left out, and a last output counts the series that needed one."""


Layer = Batched | Selected | Tangent | Cotangent | Optimistic


class Sharing(NamedTuple):
    """A batch axis that goes into lanes before any derivative, so that its sums come early."""

    axis: int
    lanes: Lanes


@contextmanager
def _naming_the_cure() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        raise ValueError(
            "This gradient cannot pass through a while loop in the model's functions, or in their "
            "Jacobians. Give diffrax.diffeqsolve adjoint=diffrax.DirectAdjoint(), or use "
            "jkf.integrate, or a loop of fixed length."
        ) from error


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    function: Callable[[Plan, Sequence[Array]], list[Array]]
    structure: Structure
    takes: Sequence[AbstractValue]
    """The types of the inputs of `function`."""
    effects: Effects
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    sizes: tuple[int, ...] = ()
    """Of the batch axes, the innermost first."""
    layers: tuple[Layer, ...] = ()
    inner: "Program | None" = None
    """The program to which the last layer was applied."""

    def __repr__(self) -> str:
        return f"Program({self.structure}, {self.layers})"

    @property
    def differentiated(self) -> bool:
        return any(isinstance(layer, Tangent | Cotangent) for layer in self.layers)

    @property
    def primal(self) -> "Program | None":
        """The program of which this is the tangent. That layer is kept outermost where it can be,
        as its transpose is then the plain `vjp`."""
        return self.inner if self.layers and isinstance(self.layers[-1], Tangent) else None

    @property
    def moving(self) -> tuple[int, ...]:
        """The inputs of `primal` that change."""
        layer = self.layers[-1]
        assert isinstance(layer, Tangent)
        return layer.moving

    def _with(self, layer: Layer, **changes: tuple) -> "Program":
        moving, structure = getattr(layer, "moving", ()), self.structure
        if any(self.inputs[i].role is Role.LOADING for i in moving):
            structure = structure._replace(separable=False)
        layers = *self.layers, layer
        return replace(self, structure=structure, layers=layers, inner=self, **changes)  # type: ignore[arg-type]

    def batched(self, size: int, marks: Sequence[bool]) -> "Program":
        if self.primal is not None:
            own, changes = marks[: len(self.primal.inputs)], marks[len(self.primal.inputs) :]
            if [own[i] for i in self.moving] == list(changes):
                return self.primal.batched(size, own).tangent(self.moving)
        axis = len(self.sizes)
        pairs = zip(self.inputs, marks, strict=True)
        return self._with(
            Batched(axis),
            sizes=(*self.sizes, size),
            inputs=tuple(Input(role, (axis,) * mark + axes) for (role, axes), mark in pairs),
            outputs=tuple(
                Output(cast(ShapedArray, unmapped_aval(size, 0, own)), (axis, *axes))
                for own, axes in self.outputs
            ),
        )

    def selected(self, outputs: Sequence[int]) -> "Program":
        if len(outputs) == len(self.outputs):
            return self
        if self.primal is not None:
            return self.primal.selected(outputs).tangent(self.moving)
        return self._with(Selected(tuple(outputs)), outputs=tuple(self.outputs[i] for i in outputs))

    def tangent(self, moving: Sequence[int]) -> "Program":
        changes = [self.inputs[i] for i in moving]
        changes = [a if a.role is Role.WEIGHT else a._replace(role=Role.CHANGE) for a in changes]
        return self._with(Tangent(tuple(moving)), inputs=(*self.inputs, *changes))

    def cotangent(self, moving: Sequence[int], types: Sequence[ShapedArray]) -> "Program":
        """`types` are those of the `moving` inputs."""
        return self._with(
            Cotangent(tuple(moving)),
            inputs=(*self.inputs, *(Input(Role.WEIGHT, output.axes) for output in self.outputs)),
            outputs=tuple(map(Output, types, (self.inputs[i].axes for i in moving))),
        )

    def optimistic(self) -> "Program":
        doubts = Output(ShapedArray((), jnp.float32))
        return self._with(Optimistic(), outputs=(*self.outputs, doubts))

    def run(
        self, plan: Plan, inputs: Sequence[Value], sharing: Sharing | None = None
    ) -> list[Array]:
        """The outputs for one series, or with `sharing` for a tile along that axis."""
        arrays = [value.array for value in inputs]
        if self.inner is None:
            return self.function(plan, arrays)
        inner, count = self.inner, len(self.inner.inputs)

        def of_moving(moving: tuple[int, ...]) -> Callable[..., list[Array]]:
            def function(*moved: Array) -> list[Array]:
                own = list(inputs[:count])
                for i, array in zip(moving, moved, strict=True):
                    own[i] = own[i]._replace(array=array)
                return inner.run(plan, own, sharing)

            return function

        match self.layers[-1]:
            case Batched(axis) if sharing is not None and axis == sharing.axis:
                found = sharing.lanes.apply(lambda *a: inner.run(plan, list(map(Value, a))), inputs)
                return list(map(sharing.lanes.place.widened, found))
            case Optimistic():
                return optimistically(of_moving(tuple(range(count))), *arrays)
            case Selected(outputs):
                everything = inner.run(plan, inputs, sharing)
                return [everything[i] for i in outputs]
            case Tangent(moving):
                return jax.jvp(of_moving(moving), [arrays[i] for i in moving], arrays[count:])[1]
            case Cotangent(moving):
                with _naming_the_cure():
                    pull_back = jax.vjp(of_moving(moving), *(arrays[i] for i in moving))[1]
                    return list(map(jnp.asarray, pull_back(arrays[count:])))
        return inner.run(plan, inputs, sharing)
