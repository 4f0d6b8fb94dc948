"""Which route a call takes, why, and what would make it faster."""

import dataclasses
import textwrap
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.filtering import run_filter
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
    choose,
    kernel_obstacle,
    may_share_gains,
)
from jkf._loop.planned import planned_p
from jkf._loop.program import Program
from jkf._loop.routes import main_batch, one_series
from jkf._model.arrays import one_of
from jkf._model.fields import OF_COVARIANCES
from jkf._model.nonlinear import DiscreteModel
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


def _sharing(structure: Structure, batch: Batch, plan: Plan) -> str:
    if plan.shares_gains:
        return "The series share their gains, as they have one model and the same gaps."
    if may_share_gains(structure, batch):
        return "If their gaps prove the same at run time, the series share their gains. If not:"
    if structure.coupled:
        reason = "they depend on the data under a gate or a nonlinear model"
    elif not batch.shared_model:
        reason = "the models differ"
    else:
        reason = "the gaps differ" if batch.shared_gaps is False else "the batch is small"
    return f"Each series has its own covariances, as {reason}."


def _functions_matter(structure: Structure) -> bool:
    """Whether only the user's functions can keep the call out of a kernel."""
    return structure.nonlinear and structure.states + structure.sensors <= SMALL


def _route(
    structure: Structure, batch: Batch, plan: Plan, device: str, unsafe: set[str]
) -> Iterator[str]:
    if batch.series > 1:
        yield _sharing(structure, batch, plan)
        tiles = f", {plan.tile:,} at a time" * (1 < plan.tile < batch.series)
        yield f"They go {plan.layout.value}{tiles}."
    if plan.settles:
        yield "Once the covariances converge, a step costs only its mean, until the gaps change."
    else:
        yield "Every step works out its covariances."
    if plan.recomputes:
        yield "Reverse mode keeps the moments and gains, and works out the rest of a step again."
    if plan.collapses_sensors:
        yield "If R is diagonal, the cost grows only in proportion to the sensors."
    if plan.optimistic:
        yield "A first try leaves out the rare branches, and is repeated if a step needs one."
    if device != "cpu":
        return
    if obstacle := kernel_obstacle():
        yield f"The single kernel is off, which is several times slower: {obstacle}."
    elif unsafe and _functions_matter(structure):
        yield f"The call is not one kernel, as f or h uses {', '.join(sorted(unsafe))}."
    elif unsafe or not plan.kernel:
        yield "The call is not one kernel, as a library handles matrices of this size faster."
    else:
        yield f"The whole call is one kernel{', with f and h inside' * structure.nonlinear}."


def _advice(
    arguments: Arguments, structure: Structure, batch: Batch, plan: Plan, unsafe: set[str]
) -> Iterator[str]:
    if batch.series > 1 and not structure.coupled and not plan.shares_gains:
        if not batch.shared_model:
            yield "If the models are equal, pass one model and a batch of data."
        elif batch.shared_gaps is False:
            yield "Series with the same gaps would share their gains: batch those together."
    if (
        batch.series < FEWEST_IN_LANES
        and plan.layout is Layout.IN_TURN
        and not plan.settles
        and choose(structure, Batch(FEWEST_IN_LANES), "cpu").layout is Layout.LANES
    ):
        yield f"A batch of {FEWEST_IN_LANES} or more series would fill the vector lanes."
    if varying := [name for name in arguments.model.varying if name in OF_COVARIANCES | {"G", "E"}]:
        yield f"With a constant {' and '.join(varying)}, the covariances could converge."
    if structure.gated and not structure.nonlinear:
        yield "Without the gate, covariances could converge and be shared."
    if unsafe and _functions_matter(structure):
        yield "Functions of elementwise operations, small products and indexing go into the kernel."
    if plan.recomputes and not structure.nonlinear:
        yield "The gradient of jkf.log_likelihood is in closed form, and cheaper."
    yield "Pass keep= with the fields that you read."


def explain(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    form: str | None = None,
    gate: Numeric | None = None,
    state: State | None = None,
    gradient: bool = False,
    device: str | None = None,
) -> Explanation:
    """The route that `filter`, `smooth` and `log_likelihood` take with these arguments.

    Nothing is compiled or run. `gradient` asks about derivatives of a filter's or smoother's
    results. `device` is `"cpu"` or `"gpu"`, and by default the one that JAX uses.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.explain(model, np.zeros((100, 50, 1))).route[0])
    The series share their gains, as they have one model and the same gaps.
    """
    arguments = read_arguments(model, y, u, state, gate)
    device = jax.default_backend() if device is None else one_of("device", device, ("cpu", "gpu"))
    program = _program(arguments, read_form(form, state))
    structure, batch = program.structure, main_batch(program)
    plan = choose(structure, batch, device, bool(gradient))
    unsafe = obstacles(one_series(program, plan).jaxpr) if plan.kernel else set()
    series, steps = int(np.prod(program.sizes)), _counted(arguments.y.shape[-2], "step")
    sizes = f"{_counted(structure.states, 'state')} and {_counted(structure.sensors, 'sensor')}"
    return Explanation(
        f"{series:,} series of {steps}, with {sizes}, on a {device.upper()}.",
        tuple(_route(structure, batch, plan, device, unsafe)),
        tuple(_advice(arguments, structure, batch, plan, unsafe)),
    )
