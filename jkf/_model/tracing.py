"""A user's function, taken by what it computes now.

`jit` knows a function by its identity. It would miss a global that has changed, compile again
for an equal lambda, and hide a closed-over value from `grad` and `vmap`.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from jkf._linalg.users_rules import keeping_rules
from jkf._model.outline import outline, outline_value

Out = TypeVar("Out")
Value = Array | np.ndarray


class Program(Generic[Out]):
    """The operations of one trace, without the values closed over. Equal if they do the same."""

    def __init__(
        self, function: Callable[..., Out], args: PyTree, jaxpr: Jaxpr, shapes: Out
    ) -> None:
        self.function, self.jaxpr, self.shapes = function, jaxpr, shapes
        self.mesh = jax.sharding.get_abstract_mesh()
        self.takes, self.returns = jax.tree.structure(args), jax.tree.structure(shapes)
        self.outline = outline(jaxpr), self.takes, self.returns
        self.hash = hash(self.outline)
        self.slots = [cast(jax.core.ShapedArray, var.aval) for var in jaxpr.constvars]
        self.others: list[Program[Out]] = []

    def suited_to(self, args: PyTree) -> "Program[Out]":
        """Other traces are kept: a derivative may ask for one after the function has changed."""
        for program in (self, *self.others):
            if program.fits(args):
                return program
        self.others.append(traced(self.function, *args).program)
        return self.others[-1]

    def fits(self, args: PyTree) -> bool:
        """Whether the trace holds for these arguments: their float types, and their devices."""
        leaves, takes = jax.tree.flatten(args)
        return (
            takes == self.takes  # type: ignore[operator]
            and jax.sharding.get_abstract_mesh() == self.mesh
            and all(
                jax.typeof(leaf).update(weak_type=False) == var.aval.update(weak_type=False)
                for leaf, var in zip(leaves, self.jaxpr.invars, strict=True)
            )
        )

    @functools.cached_property
    def _runnable(self) -> Jaxpr:
        return keeping_rules(self.jaxpr)

    def run(self, values: Sequence[Value], args: PyTree) -> Out:
        if [value.shape for value in values] != [slot.shape for slot in self.slots]:
            raise ValueError(
                f"{getattr(self.function, '__name__', 'A function')} reads other arrays each time "
                "it is called. It must compute the same for the same arguments."
            )
        values = [
            value if value.dtype == slot.dtype else lax.convert_element_type(value, slot.dtype)
            for value, slot in zip(values, self.slots, strict=True)
        ]
        out = jax.core.eval_jaxpr(self._runnable, values, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.returns, map(jnp.asarray, out))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.outline == other.outline)

    def __repr__(self) -> str:
        return f"Program({_digest(self.outline)})"


def _digest(value: object) -> str:
    return hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode()).hexdigest()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction(Generic[Out]):
    """A callable pytree. Pass it to a jitted function as an ordinary argument, not a static one."""

    values: tuple[Value, ...]
    """The arrays and tracers that the function closes over. Concrete scalars are in the program."""
    program: Program[Out] = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> Out:
        return self.program.suited_to(args).run(self.values, args)

    @property
    def shapes(self) -> Out:
        """The result for the example arguments, with a `ShapeDtypeStruct` for each array."""
        return self.program.shapes

    def digest(self) -> str:
        """Of the program and the values. The same in any process with the same version of JAX.

        A callback counts by its name, and a traced value not at all.
        """
        return _digest((self.program, outline_value(self.values)))


def traced(function: Callable[..., Out], *example_args: PyTree) -> TracedFunction[Out]:
    """Trace `function` afresh, on pytrees of arrays or of `ShapeDtypeStruct`s.

    Called with other types, or inside `shard_map`, the result traces `function` again and puts
    its own values in. Programs are compared at the example's types, so give the widest in use.
    """
    # JAX has never seen this lambda, so it cannot answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*example_args)
    # A NumPy array is copied, as its owner may write to it.
    values = tuple(np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
    return TracedFunction(values, Program(function, example_args, closed.jaxpr, shapes))
