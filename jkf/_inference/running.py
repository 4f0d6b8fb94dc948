"""Carrying out a pass for a public call: as it is traced, or padded and by a first try."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._inference.arguments import Arguments
from jkf._inference.series import announce, for_each_series
from jkf._linalg.symbolic import nominal
from jkf._loop import plan as plans
from jkf._loop.job import Job
from jkf._loop.kernel import as_one_kernel
from jkf._loop.optimistic import usual_side_only
from jkf._loop.padding import Axes, Padded
from jkf._loop.plan import Batch, FirstTry, Structure
from jkf._loop.room import Workload
from jkf._loop.whole import UNOPTIMIZED
from jkf._model.base import BaseModel
from jkf._model.linear import Model
from jkf._model.placing import ArrayType, blank, is_at_hand, type_of
from jkf._model.shapes import PerStep
from jkf._model.status import all_known_ok
from jkf._passes.problem import Problem, by_plan, outline_of
from jkf._passes.totals import Verdict

_BRIEF, _CHEAP_TO_REPEAT = 2e4, 1e6
"""In nanoseconds. Brief work is not worth the time of LLVM's optimiser."""


def axes_of(
    argument: PyTree, batch: tuple[int, ...], rank: int | None = None, *, timed: bool = False
) -> list[Axes]:
    """For each leaf. A model or a state knows its own ranks, and a model its per-step fields."""
    leaves = jax.tree.leaves(argument)
    ranks = argument._ranks() if rank is None and leaves else [rank or 0] * len(leaves)
    marks = argument._timed() if isinstance(argument, BaseModel) else [timed] * len(leaves)
    return [
        Axes(
            bool(batch) and leaf.ndim - own == len(batch) and leaf.shape[0] == batch[0],
            -own if mark else None,
        )
        for leaf, own, mark in zip(leaves, ranks, marks, strict=True)
    ]


def structure_of(arguments: Arguments) -> Structure:
    """As far as it shows before anything is traced."""
    return outline_of(arguments.model, arguments.screen)._replace(
        steps=nominal(arguments.y.shape[-2]),
        diffuse=any(arguments.model.diffuse)
        if (state := arguments.state) is None
        else state._diffuse is not None,
    )


def padded(
    call: Hashable,
    arguments: Arguments,
    *,
    cuts_batch: bool = True,
    pads_time: bool = True,
    passes: int = 1,
) -> Padded:
    """The arguments in their room, for a call that takes so many `passes` over each series."""
    if pads_time:
        arguments = arguments._replace(length=cast(Array, np.int32(arguments.y.shape[-2])))
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple(map(type_of, leaves))
    return _padded_types(call, tree, types, cuts_batch, passes)._replace(leaves=leaves)


@functools.lru_cache(1024)
def _padded_types(
    call: Hashable,
    tree: jax.tree_util.PyTreeDef,
    types: tuple[ArrayType, ...],
    cuts_batch: bool,
    passes: int,
) -> Padded:
    arguments: Arguments = jax.tree.unflatten(tree, map(blank, types))
    model, y, u, state, screen, gain, gaps, length, *_ = arguments
    pads_time = length is not None
    whole, structure = arguments.batch_shape, structure_of(arguments)
    batch, varies = whole * cuts_batch, isinstance(gain, PerStep)
    axes = [
        *axes_of(model, batch),
        axes_of(y, batch, 2, timed=True)[0]._replace(gaps=True),
        *axes_of(u, batch, 2, timed=True),
        *axes_of(state, batch),
        *[Axes()] * len(jax.tree.leaves(screen)),
        *axes_of(gain, batch, 2 + varies, timed=varies),
        *[Axes()] * pads_time,
        *(own._replace(mask=True) for own in axes_of(arguments.observed, batch, 2, timed=True)),
    ]
    shares = gaps is not None and all(gaps.shared) and not model._is_batch
    series = batch[0] if batch else None
    cost = passes * math.prod(whole[cuts_batch:]) * plans.cost_of_a_step(structure, shares)
    narrowest = plans.narrowest_piece(series or 1, shares)
    work = Workload(structure.steps, series, cost, narrowest, pads_time)
    return Padded.of(call, arguments, axes, work, arguments.dtype)


def _cancels_few_digits(model: Model, dtype: np.dtype) -> bool:
    """Whether the sensors are not far sharper than the prior and the process noise are wide."""
    if model.varying or isinstance(model.P0, str) or vars(model)["E"] is not None:
        return False
    covs = model.P0, model.Q if vars(model)["G"] is None else None
    widths = sum(np.asarray(cov).diagonal() for cov in covs if cov is not None)
    seen = np.square(vars(model)["H"]) @ (widths + np.zeros(len(model.diffuse)))
    return all(seen < np.finfo(dtype).eps ** -0.25 / 4 * np.asarray(model.R).diagonal())


def first_try(arguments: Arguments, dtype: np.dtype, may_regress: bool) -> FirstTry | None:
    """The shortcuts that are likely to do, for one series at hand."""
    if arguments.state is not None or arguments.gain is not None:
        return None
    structure, screen = structure_of(arguments), arguments.screen
    if not isinstance(arguments.model, Model) or not (screen is None or screen.is_plain_gate):
        return None
    return plans.first_try(structure, may_regress, _cancels_few_digits(arguments.model, dtype))


@partial(jax.jit, static_argnums=0)
def _run(job: Job, arguments: Arguments) -> PyTree:
    return for_each_series(partial(by_plan, job), arguments)


def _first_try(job: Job, arguments: Arguments) -> tuple[PyTree, Verdict]:
    """Its status is `OK` only if the shortcuts did no harm."""
    shortcuts = arguments.first_try
    assert shortcuts is not None

    def solve(problem: Problem) -> tuple[PyTree, Verdict]:
        return job(plans.choose(problem.structure, Batch(), "cpu"), problem)

    def whole(arguments: Arguments) -> tuple[PyTree, Verdict]:
        if not shortcuts.leaves_out_rare:
            return for_each_series(solve, arguments)
        (found, verdict), doubt = usual_side_only(partial(for_each_series, solve), arguments)
        return found, verdict._replace(status=jnp.where(doubt, 1, verdict.status))

    return whole(arguments) if plans.kernel_obstacle() else as_one_kernel(whole, arguments)


_try = jax.jit(_first_try, static_argnums=0)
_try_unoptimized = jax.jit(_first_try, static_argnums=0, compiler_options=UNOPTIMIZED)


def carried_out(
    job: Job, arguments: Arguments, per_step: Sequence[str] = (), *, may_regress: bool = False
) -> tuple[PyTree, Verdict]:
    """`job(plan, problem)` for each series, which gives a result and its verdict.

    `per_step` names the result's fields that have a row for each step of the data. A job
    `may_regress` if it needs no filtered state under a diffuse prior.
    """
    if not is_at_hand(arguments):
        return _run(job, arguments)

    def timed(found: tuple[PyTree, Verdict]) -> list[Array]:
        return [getattr(found[0], name) for name in per_step]

    given = padded(job, arguments)
    time_axis = len(arguments.batch_shape) if given.work.series else 0
    may_try = not (time_axis or given.record.first_try_failed)
    if may_try and (shortcuts := first_try(arguments, given.dtype, may_regress)):
        is_brief = given.room.steps * given.work.cost < _BRIEF
        found = (_try_unoptimized if is_brief else _try)(
            job, given.piece()._replace(first_try=shortcuts)
        )
        if all_known_ok(found[1].status):
            return given.trimmed(found, timed, time_axis)
        given.record.first_try_failed = given.work.total > _CHEAP_TO_REPEAT
    return given.run(Job(_run, job), timed, time_axis)


def answer(
    job_in_form: Callable[[str], Job],
    form: str,
    arguments: Arguments,
    per_step: Sequence[str] = (),
    *,
    may_regress: bool = False,
    parallel: bool = False,
) -> PyTree:
    """The result of a public call, after a warning if that is due. A `parallel` job has no plan."""
    if parallel:
        found, verdict = _in_parallel(job_in_form(form), arguments)
    else:
        found, verdict = carried_out(
            job_in_form(form), arguments, per_step, may_regress=may_regress
        )
    if all_known_ok(verdict.status):
        return found
    announce(
        arguments.y,
        verdict,
        arguments.dtype,
        form,
        lambda form: carried_out(job_in_form(form), arguments)[1].status,
        parallel=parallel,
    )
    return found


@partial(jax.jit, static_argnums=0)
def _in_parallel(job: Job, arguments: Arguments) -> tuple[PyTree, Verdict]:
    return for_each_series(partial(job, None), arguments)
