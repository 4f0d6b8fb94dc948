"""A search as one loop around one likelihood, which the host runs a burst at a time.

Between bursts it moves the progress bar, and hears Ctrl-C. Where they end changes no result.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit.evaluation import (
    GRADIENT,
    HELD_OUT,
    NONE_DROPPED,
    VALUE,
    Answer,
    Question,
    Route,
    answer,
)
from jkf._fit.evaluator import Answering
from jkf._fit.objective import Objective
from jkf._fit.progress import Tick
from jkf._fit.restarts import Found, traced_search
from jkf._fit.status import FitStatus
from jkf._fit.task import Settings, Task
from jkf._linalg import flow
from jkf._loop import jaxprs, memory
from jkf._loop.job import Job
from jkf._loop.memory import Memory
from jkf._loop.resumable import Paused, Resumable, ask
from jkf._loop.whole import compiled
from jkf._types import Index

_SECONDS_IN_A_BURST = 0.2
_MOST_EVALUATIONS = 2**31 - 1


class _Asking:
    """The `Losses` of a search that leaves them to the loop around it."""

    def _asked(self, x: Array, wants: int) -> list[Array]:
        return ask([x, jnp.int32(wants)], like=[x[0], x])

    def loss(self, x: Array) -> Array:
        return self._asked(x, VALUE)[0]

    def loss_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self._asked(x, GRADIENT)
        return value, gradient

    def held_out_loss(self, x: Array) -> Array:
        return self._asked(x, HELD_OUT)[0]


class _Report(NamedTuple):
    evaluations: Array
    best: Array
    """The highest log-likelihood so far."""
    has_skipped: Array
    """Whether a point was turned down on a first try's word."""
    needs_care: Array


class _Standing(NamedTuple):
    paused: Paused
    report: _Report
    last: Answer


class _Order(NamedTuple):
    evaluations: Array
    """How many to have made by the end. Zero asks for the answer to `question` alone."""
    question: Question


class _Burst(NamedTuple):
    memory: Memory
    """Of the `_Standing`."""
    report: _Report
    is_done: Array
    last: Answer
    found: Found


_search = jax.jit(partial(traced_search, _Asking()), static_argnums=0)


class _Machine(NamedTuple):
    search: Resumable
    types: _Standing
    found: jax.tree_util.PyTreeDef

    @staticmethod
    def of(settings: Settings, task: Task) -> "_Machine":
        traced = _search.trace(settings, task)
        search = Resumable(jaxprs.pruned(traced.jaxpr), jax.tree.leaves(task))
        x = traced.out_info.outcome.path.x
        real, count, flag = (jax.ShapeDtypeStruct((), own) for own in (x.dtype, jnp.int32, bool))
        types: PyTree = search.types(), (count, real, flag, flag), (real, real, flag, x)
        standing = _Standing(types[0], _Report(*types[1]), Answer(*types[2]))
        return _Machine(search, standing, jax.tree.structure(traced.out_info))


def blank_memory(settings: Settings, task: Task) -> Memory:
    """That of a search which has not begun."""
    return memory.zeros(_Machine.of(settings, task).types)


def _burst(settings: Settings, route: Route, task: Task, stored: Memory, order: _Order) -> _Burst:
    search, types, found = _Machine.of(settings, task)
    alone = order.evaluations == 0

    def go_on(now: _Standing) -> Array:
        goes_on = ~search.is_done(now.paused) & ~now.report.needs_care
        return jnp.where(
            alone,
            now.report.evaluations == 0,
            goes_on & (now.report.evaluations < order.evaluations),
        )

    def evaluate(question: Question, report: _Report) -> tuple[_Report, Answer]:
        last = answer(route, task.objective, question)
        best = jnp.where(report.evaluations == 0, -jnp.inf, report.best)
        return _Report(
            report.evaluations + 1,
            jnp.where(last.loss < jnp.inf, jnp.maximum(best, last.log_likelihood), best),
            report.has_skipped | last.doubtful,
            jnp.asarray(last.needs_care(best)),
        ), last

    def turn(now: _Standing) -> _Standing:
        paused = jax.jit(search.advanced)(now.paused)  # a call can be a kernel of its own
        own = Question(*search.question(paused), jnp.int32(NONE_DROPPED))  # type: ignore[call-arg]
        question = flow.select(alone, order.question, own)
        report, last = lax.cond(
            alone | search.is_asking(paused),
            lambda: evaluate(question, now.report),
            lambda: (now.report, now.last),
        )
        return _Standing(search.answered(paused, [last.loss, last.gradient]), report, last)

    end = lax.while_loop(go_on, turn, memory.unpacked(stored, types))
    results = jax.tree.unflatten(found, search.results(end.paused))
    return _Burst(memory.packed(end), end.report, search.is_done(end.paused), end.last, results)


class Runner(NamedTuple):
    """A search that is ready to run."""

    settings: Settings
    task: Task
    blank: Memory
    x: Array
    """Of the type of its numbers."""

    def _program(self, route: Route) -> Callable[..., _Burst]:
        return compiled(Job(_burst, self.settings, route), route.is_small)

    def _order(
        self,
        evaluations: int,
        x: Array,
        wants: Index = VALUE,
        dropped: Index = NONE_DROPPED,
    ) -> _Order:
        order: PyTree = np.int32(evaluations), x, np.int32(wants), np.int32(dropped)
        return _Order(order[0], Question(*order[1:]))

    def lowered(self, route: Route) -> jax.stages.Lowered:
        return self._program(route).lower(self.task, self.blank, self._order(0, self.x))  # type: ignore[attr-defined]

    def answering(self, route: Route, objective: Objective) -> Answering:
        """The same program, for single evaluations of an objective of the same types."""
        program, task = self._program(route), self.task._replace(objective=objective)

        def answering(question: Question) -> Answer:
            found = program(task, self.blank, self._order(0, *question)).last
            return Answer(*(np.asarray(own)[()] for own in found))  # type: ignore[arg-type]

        return answering

    def run(self, route: Route, first_burst: int, tick: Tick) -> tuple[Route, Found]:
        """What it finds, and the route that did."""
        program, stored, done, size = self._program(route), self.blank, 0, first_burst
        while True:
            start = time.perf_counter()
            burst = program(
                self.task, stored, self._order(min(done + size, _MOST_EVALUATIONS), self.x)
            )
            report = _Report(*map(np.asarray, burst.report))  # type: ignore[arg-type]
            tick(report.best, int(report.evaluations) - done)
            if report.needs_care or np.asarray(burst.is_done):
                break
            stored, done = burst.memory, int(report.evaluations)
            size = math.ceil(size * min(_SECONDS_IN_A_BURST / (time.perf_counter() - start), 8))
        converged = np.asarray(burst.found.outcome.status) == FitStatus.CONVERGED
        if report.needs_care or (report.has_skipped and not converged):
            return self.run(route.careful(), first_burst, tick)
        return route, burst.found
