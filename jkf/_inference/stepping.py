"""Online steps of a small model outside `jit`, which run in Python and so call no compiled code."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._inference.state import State
from jkf._loop import jaxprs, plan
from jkf._loop.deferred import Packing, Scalars, as_scalars
from jkf._loop.in_python import Step, Untranslatable, translated
from jkf._loop.inline import with_plain_operations
from jkf._model.dtypes import Numbers, common_dtype
from jkf._model.nonlinear import FixedModel
from jkf._model.placing import ArrayType, blank, holds_a_key, is_at_hand, is_eager, type_of
from jkf._model.switching import DiscreteModel
from jkf._passes.problem import outline_of
from jkf._steps.screen import Screen

_MOST_NUMBERS = 2000
"""In a model. With more, it holds a network or a batch."""


class Reading(NamedTuple):
    """What one step takes beside the model and the state."""

    y: Numbers | None = None
    u: Numbers | None = None
    screen: Screen | None = None
    observed: Numbers | None = None


class Faults(NamedTuple):
    """Of one step alone."""

    status: Array
    losses: Array


class Stepped(NamedTuple):
    state: State
    seen: PyTree
    """What an update saw. None after a prediction."""
    faults: Faults


OneStep = Callable[[DiscreteModel, State, Reading], Stepped]


class _Translation(NamedTuple):
    prepare: Callable[[Scalars], Step]
    state: Packing
    seen: Packing | None


class _Kind(NamedTuple):
    """The structure and types of a model, or of a reading."""

    tree: jax.tree_util.PyTreeDef
    types: tuple[ArrayType, ...]

    def blank(self) -> PyTree:
        return jax.tree.unflatten(self.tree, map(blank, self.types))

    def in_type(self, dtype: np.dtype, kinds: str = "f") -> "_Kind":
        own = [(shape, dtype if old.kind in kinds else old, False) for shape, old, _ in self.types]
        return self._replace(types=tuple(own))


class _Call(NamedTuple):
    """All else that a translation depends on."""

    step: OneStep
    state: Packing
    x64: bool
    reading: _Kind


@functools.lru_cache(256)
def _translation(kind: _Kind, call: _Call) -> _Translation | None:
    model, reading = kind.blank(), call.reading.blank()
    is_batch = model._is_batch or any(own.ndim > 1 for own in jax.tree.leaves(reading))
    if is_batch or not plan.steps_in_python(outline_of(model, reading.screen)):
        return None
    # In the step's own float type, one translation serves whatever the arguments came in.
    dtype = common_dtype(jax.tree.leaves((model, call.state.like, reading.y, reading.u)))
    plain = kind.in_type(dtype), call._replace(reading=call.reading.in_type(dtype, "fiu"))
    if plain != (kind, call):
        return _translation(*plain)
    try:
        return _translate(call.step, model, call.state, reading)
    except Untranslatable:
        return None


def _translate(
    step: OneStep, model: DiscreteModel, state: Packing, reading: Reading
) -> _Translation:
    whole, found = jax.make_jaxpr(step, return_shape=True)(model, state.like, reading)
    plain = functools.partial(with_plain_operations, lambda *inputs: jaxprs.replay(whole, inputs))
    program = jaxprs.traced(plain, *whole.in_avals)
    ahead, seen = Packing.of(found.state), found.seen and Packing.of(found.seen)
    first, held, inputs = len(jax.tree.leaves(model)), len(state.order), len(program.in_avals)
    takes = range(first), [first + i for i in state.order], range(first + held, inputs)
    last, count = len(ahead.order), len(program.out_avals)
    gives = ahead.order, [last + i for i in seen.order] if seen else [], (count - 2, count - 1)
    return _Translation(translated(program, takes, gives), ahead, seen)


class _Prepared(NamedTuple):
    step: Step
    state: Packing
    seen: Packing | None


class _Model(NamedTuple):
    kind: _Kind
    scalars: Scalars
    steps: dict[Hashable, _Prepared | None]
    """With all that depends on the model alone worked out."""

    def prepare(self, call: _Call) -> _Prepared | None:
        found = _translation(self.kind, call)
        self.steps[call] = found and _Prepared(found.prepare(self.scalars), found.state, found.seen)
        return self.steps[call]


_models: weakref.WeakKeyDictionary[DiscreteModel, _Model] = weakref.WeakKeyDictionary()
"""Those whose arrays cannot change."""


def _read(model: DiscreteModel) -> _Model | None:
    leaves, tree = jax.tree.flatten(model)
    if not is_at_hand(leaves) or sum(leaf.size for leaf in leaves) > _MOST_NUMBERS:
        return None
    if isinstance(model, FixedModel) and holds_a_key(leaves):
        return None
    found = _Model(_Kind(tree, tuple(map(type_of, leaves))), as_scalars(leaves), {})
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):
        _models[model] = found
    return found


def in_python(
    step: OneStep, model: DiscreteModel, state: State, reading: Reading
) -> Stepped | None:
    """`step(model, state, reading)`, with plain numbers as faults. None if XLA has to do it."""
    if not is_eager() or (known := _models.get(model) or _read(model)) is None:
        return None
    packing, scalars = state.__dict__.get("_packing"), state.__dict__.get("_scalars")
    if packing is None:
        if state.status.ndim or not is_at_hand(state):
            return None
        packing = Packing.of(state)
    given, tree = jax.tree.flatten(reading)
    types = _Kind(tree, tuple(map(type_of, given)))
    call = step, packing, jax.config.jax_enable_x64, types  # type: ignore[attr-defined]
    if (prepared := known.steps.get(call) or known.prepare(_Call(*call))) is None:
        return None
    ahead, seen, faults = prepared.step(scalars or packing.packed(state), as_scalars(given))
    try:
        return Stepped(
            prepared.state.holding(ahead),
            prepared.seen and prepared.seen.holding(seen),
            Faults(*faults),  # type: ignore[arg-type]
        )
    except OverflowError:
        return None
