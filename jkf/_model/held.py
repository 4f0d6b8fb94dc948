"""A function as a model holds it: in the pytree's structure, which a user's own `jit` compares.

Two models have one structure if their functions computed the same when the models were built.
The inputs are not known by then, so the evidence is partly traces and partly snapshots.
"""

import dataclasses
import types
from collections.abc import Hashable
from typing import NamedTuple

import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jkf._model.exporting import may_be_static
from jkf._model.functions import Function, Signature, attempt, while_unchanged, widest_float
from jkf._model.outline import Itself, outline_value
from jkf._model.snapshot import snapshot


class Stamp(NamedTuple):
    """What a function computed at one time."""

    digests: tuple[str | None, ...]
    """Of its traces without inputs and with some, or None where it failed."""
    tracers: tuple[Itself, ...] = ()
    """The traced values that it closed over, which a digest leaves out."""
    programs: Hashable = None
    """If it does not read `u`, all that it computes."""
    state: Hashable = None
    """Its snapshot, if it has one that calling it does not change."""


@while_unchanged
def stamp(function: Function, signature: Signature) -> Stamp:
    dtype, state = widest_float(), snapshot(function)
    traces = [attempt(function, signature, dtype)]
    if signature.params is not None:
        # Anything that it does with this `u`, but to compare it with None, fails.
        traces.append(traces[0] and attempt(lambda x, _, p: function(x, ..., p), signature, dtype))
    programs = None
    if all(traces):
        programs = tuple((t.program.outline, outline_value(t.values)) for t in traces if t)
    elif signature.params is not None:
        traces[1] = attempt(function, signature._replace(inputs=1), dtype)
    values = [value for found in traces if found for value in found.values]
    return Stamp(
        tuple(found.digest() if found else None for found in traces),
        tuple(Itself(value) for value in values if isinstance(value, jax.core.Tracer)),
        programs,
        state if state == snapshot(function) else None,
    )


@may_be_static
@dataclasses.dataclass(frozen=True, eq=False)
class Exported:
    """What a serialised export knows of a function. It equals those that compute the same."""

    name: str
    digests: tuple[str | None, ...]

    def __call__(self, *_: PyTree) -> ArrayLike:
        raise ValueError(
            f"{self.name} stayed behind when its model went through jax.export. Put it back with "
            "model.replace(f=..., h=...)."
        )

    def __eq__(self, other: object) -> bool:
        return self.digests == getattr(getattr(other, "stamp", other), "digests", None)

    def __hash__(self) -> int:
        return hash(self.digests)


class HeldFunction:
    """Named and shown as the function itself."""

    def __init__(self, function: Function, stamp: Stamp) -> None:
        self.function, self.stamp = function, stamp
        for name in ("__name__", "__qualname__"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))

    def __call__(self, *args: PyTree) -> ArrayLike:
        return self.function(*args)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HeldFunction):
            return NotImplemented
        own, its = self.stamp, other.stamp
        if own.digests != its.digests or own.tracers != its.tracers:
            return False
        if own.programs is not None and own.programs == its.programs:
            return True
        has_states = own.state is not None and its.state is not None
        if has_states and own.state == its.state:
            return True
        is_same = self.function is other.function or (
            isinstance(self.function, types.MethodType) and self.function == other.function
        )
        return is_same and (own.digests[-1] is not None or not has_states)

    def __hash__(self) -> int:
        return hash(self.stamp.digests)

    @property
    def stand_in(self) -> Exported:
        name = getattr(self, "__name__", "A function")
        if self.stamp.programs is None:
            raise ValueError(
                f"jax.export cannot serialise a model as an argument or result, since {name} reads "
                "u, and so could not be told from another function. Close over the model, and pass "
                "its arrays or the numbers of jkf.trainable."
            )
        return Exported(name, self.stamp.digests)

    def __reduce__(self) -> tuple[type, tuple[Function, Stamp]]:
        return HeldFunction, (self.function, Stamp(self.stamp.digests))

    def __repr__(self) -> str:
        return repr(self.function)


def own_function(name: str) -> property:
    """Gives the user's own function, where the model's `vars` have a `HeldFunction`."""

    def read(model: object) -> Function | None:
        held = vars(model)[name]
        return held.function if isinstance(held, HeldFunction) else held

    return property(read)
