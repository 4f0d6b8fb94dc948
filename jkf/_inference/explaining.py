"""Which route a call takes, why, and what would make it faster."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.filtering import run_filter
from jkf._inference.gating import GateLike
from jkf._inference.running import first_try, padded
from jkf._inference.state import State
from jkf._linalg.factor import SMALL
from jkf._loop import jaxprs
from jkf._loop.kernel import obstacles
from jkf._loop.plan import (
    FEWEST_IN_LANES,
    Batch,
    Layout,
    Plan,
    Structure,
    are_frequent,
    choose,
    kernel_obstacle,
    may_share_gains,
)
from jkf._loop.planned import planned_p
from jkf._loop.program import Program
from jkf._loop.routes import main_batch, one_series
from jkf._model.arrays import concrete, one_of
from jkf._model.fields import OF_COVARIANCES
from jkf._model.linear import Model
from jkf._model.placing import is_at_hand
from jkf._model.switching import DiscreteModel
from jkf._types import Numeric


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` returns. Print it: its words may change between releases."""

    problem: str
    """The size and structure that the route follows from."""
    route: tuple[str, ...]
    """What the call does, and why."""
    advice: tuple[str, ...]
    """What would make it faster."""

    def __repr__(self) -> str:
        def listed(title: str, items: tuple[str, ...]) -> list[str]:
            wrap = partial(textwrap.fill, width=100, initial_indent="- ", subsequent_indent="  ")
            return [title, *map(wrap, items)] if items else []

        return "\n".join(
            [self.problem, *listed("Route:", self.route), *listed("Faster:", self.advice)]
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _program(arguments: Arguments, form: str) -> Program:
    traced = jax.make_jaxpr(partial(run_filter, form=form, keep=()))(arguments)
    calls = (own for own in jaxprs.all_equations(traced.jaxpr) if own.primitive is planned_p)
    return next(calls).params["program"]


class _Call(NamedTuple):
    """All that the plan is chosen from."""

    structure: Structure
    batch: Batch
    device: str
    differentiated: bool

    @property
    def plan(self) -> Plan:
        return choose(*self)

    def with_structure(self, **changes: bool) -> "_Call":
        return self._replace(structure=self.structure._replace(**changes))  # type: ignore[arg-type]

    def with_batch(self, **changes: int) -> "_Call":
        return self._replace(batch=self.batch._replace(**changes))  # type: ignore[arg-type]

    @property
    def functions_matter(self) -> bool:
        """Whether only the user's functions can keep the call out of a kernel."""
        return self.structure.nonlinear and self.structure.states + self.structure.sensors <= SMALL


def _sharing(call: _Call, series: int) -> str:
    structure, batch = call.structure, call.batch
    if call.plan.shares_gains:
        who = "The series" if batch.series == series else f"Groups of {batch.series:,} series"
        return f"{who} share their gains, as they have one model and the same gaps."
    if may_share_gains(structure, batch):
        return "If their gaps prove the same at run time, the series share their gains. If not:"
    if structure.coupled:
        reason = "they depend on the data under a gate, robust=, or a nonlinear or switching model"
    elif not batch.shared_model:
        reason = "the models differ"
    else:
        reason = "the gaps differ" if batch.shared_gaps is False else "the batch is small"
    return f"Each series has its own covariances, as {reason}."


def _layout(call: _Call) -> str:
    plan = call.plan
    return plan.layout.value + f", {plan.tile:,} at a time" * (1 < plan.tile < call.batch.series)


def _repeats(structure: Structure) -> Iterator[str]:
    """What makes a step several updates."""
    if structure.modes:
        yield f"Every step runs a filter for each mode, {structure.modes} in all, and mixes them."
    if structure.iterations > 1:
        yield f"An update takes {structure.iterations} iterations, and smooth as many passes."
    if structure.groups > 1:
        yield f"The gate tests {structure.groups} groups alone. A rejection repeats the update."
    if structure.groups and structure.modes:
        yield "The gate rejects a reading only if every mode does."
    if structure.robust:
        yield "Each reading is weighed in a few rounds on the sensors alone, and then taken in."


def _route(call: _Call, series: int) -> Iterator[str]:
    plan, frequent = call.plan, call.with_batch(frequent_gaps=True)
    if series > 1:
        yield _sharing(call, series)
        yield f"They go {_layout(call)}."
    if not plan.settles:
        yield "Every step works out its covariances."
    elif call.batch.frequent_gaps or are_frequent(0, call.structure.steps):
        yield "Most steps work out their covariances, as no long stretch has the same gaps."
    else:
        yield "If the covariances converge, a step costs only its mean, until the gaps change."
    if call.batch.frequent_gaps is None and frequent.plan != plan:
        yield f"If the gaps prove frequent, the series go {_layout(frequent)}, instead."
    yield from _repeats(call.structure)
    if call.structure.diffuse:
        yield "The diffuse prior makes the first steps dearer, and the compilation longer."
    if plan.recomputes:
        yield "Reverse mode keeps the moments and gains, and works out the rest of a step again."
    if plan.collapses_sensors:
        condition = "As" if call.structure.diagonal else "If"
        yield f"{condition} R is diagonal, the cost grows only in proportion to the sensors."
    if plan.optimistic:
        yield "A first try leaves out the rare branches, and is repeated if a step needs one."


def _outside_jit(arguments: Arguments) -> Iterator[str]:
    """What a plain call adds to the route that a traced one takes."""
    given = padded(explain, arguments)
    if not arguments.batch_shape and (shortcuts := first_try(arguments, given.dtype, True)):
        calls = "smooth and log_likelihood first try" if shortcuts.regresses else "it first tries"
        yield f"Outside jit, {calls} a smaller program, which compiles sooner."
    series, piece = given.work.series, given.room.series
    if series and piece and series > piece:
        yield f"Outside jit, the cores share the batch, in pieces of about {piece:,} series."


def _kernel(call: _Call, unsafe: set[str]) -> str:
    if obstacle := kernel_obstacle():
        return f"The single kernel is off, which is several times slower: {obstacle}."
    if unsafe and call.functions_matter:
        return f"The call is not one kernel, as f or h uses {', '.join(sorted(unsafe))}."
    if unsafe or not call.plan.kernel:
        return "The call is not one kernel, as a library handles matrices of this size faster."
    return f"The whole call is one kernel{', with f and h inside' * call.structure.nonlinear}."


def _gained(call: _Call, changed: _Call) -> str:
    """What the covariances could do after a change, and cannot now."""
    before, after = call.plan, changed.plan
    gains = {
        "converge": after.settles > before.settles,
        "be shared": after.shares_gains > before.shares_gains,
    }
    return " and ".join(name for name, is_new in gains.items() if is_new)


def _advice(arguments: Arguments, call: _Call, unsafe: set[str]) -> Iterator[str]:
    """Only changes that would alter the plan."""
    structure, batch, plan = call.structure, call.batch, call.plan
    if batch.series > 1 and not structure.coupled and not plan.shares_gains:
        if not batch.shared_model:
            yield "If the models are equal, pass one model and a batch of data."
        elif batch.shared_gaps is False:
            yield "Series with the same gaps would share their gains: batch those together."
    larger = call.with_batch(series=FEWEST_IN_LANES).plan
    if plan.layout is Layout.IN_TURN and not plan.settles and larger.layout is Layout.LANES:
        yield f"A batch of {FEWEST_IN_LANES} or more series would fill the vector lanes."
    if gained := _gained(call, call.with_structure(constant=True)):
        varying = [name for name in arguments.model.varying if name in OF_COVARIANCES | {"G", "E"}]
        yield f"With a constant {' and '.join(varying)}, the covariances could {gained}."
    ungated = call.with_structure(gated=False, robust=False).with_batch(shared_gaps=True)
    if structure.gated and (gained := _gained(call, ungated)):
        screen = "robust=" if structure.robust else "the gate"
        yield f"Without {screen}, the covariances could {gained}."
    r = (
        None
        if structure.diagonal or not plan.collapses_sensors
        else concrete(arguments.model._field("R"))
    )
    if r is not None and np.any(r * (1 - np.eye(r.shape[-1]))):
        yield "R is not diagonal. Whiten y and H beforehand, if the gaps allow it."
    diagonal = call.with_structure(separable=True, diagonal=True).plan.collapses_sensors
    plain = (
        isinstance(arguments.model, Model) and arguments.model.N is None and not structure.robust
    )
    if plain and diagonal and "R" in arguments.model.varying and not arguments.model._diagonal:
        yield "If R is diagonal, pass jkf.per_step(variances, diagonal=True)."
    if unsafe and call.functions_matter:
        yield "Functions of elementwise operations, small products and indexing go into the kernel."
    if plan.recomputes and not (structure.nonlinear or structure.modes or structure.robust):
        yield "The gradient of jkf.log_likelihood is in closed form, and cheaper."
    if isinstance(arguments.y, Tracer) and batch.series > 1 and not structure.coupled:
        yield "Where y is not traced, as when jit closes over it, only one route is compiled."
    yield "To filter or smooth, pass keep= with the fields that you read."


def explain(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    form: str | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    state: State | None = None,
    gradient: bool = False,
    device: str | None = None,
) -> Explanation:
    """The route that `filter`, `smooth` and `log_likelihood` take with these arguments.

    Nothing is compiled or run. `gradient` asks about derivatives through the loop: those of a
    filter's or smoother's results, or of a nonlinear model. The gradient of a linear model's
    likelihood, and so `fit`, takes the route without it. `device` is `"cpu"` or `"gpu"`, and by
    default the one that JAX uses. A `vmap` around this call is not seen: pass batch axes.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.explain(model, np.zeros((100, 50, 1))).route[0])
    The series share their gains, as they have one model and the same gaps.
    """
    arguments = read_arguments(model, y, u, state, gate, robust=robust, mask=mask)
    device = jax.default_backend() if device is None else one_of("device", device, ("cpu", "gpu"))
    program = _program(arguments, read_form(form, state))
    structure = program.structure
    call = _Call(structure, main_batch(program), device, bool(gradient))
    unsafe = obstacles(one_series(program, call.plan).jaxpr) if call.plan.kernel else set()
    series, steps = math.prod(program.sizes), _counted(structure.steps, "step")
    sizes = f"{_counted(structure.states, 'state')} and {_counted(structure.sensors, 'sensor')}"
    on_cpu = [_kernel(call, unsafe)] if device == "cpu" else []
    if on_cpu and is_at_hand(arguments):
        on_cpu[:0] = _outside_jit(arguments)
    return Explanation(
        f"{series:,} series of {steps}, with {sizes}, on a {device.upper()}.",
        (*_route(call, series), *on_cpu),
        tuple(_advice(arguments, call, unsafe)),
    )
