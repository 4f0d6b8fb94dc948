"""How a fit is carried out. One that runs now searches on the host if it is small, or in bursts."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jkf._fit import progress as bars
from jkf._fit.arithmetic import run_now
from jkf._fit.batches import Request
from jkf._fit.bursts import Runner, blank_memory
from jkf._fit.descent import compile_lbfgs
from jkf._fit.driver import in_one_go, in_type_of, result_of, with_data
from jkf._fit.evaluation import Route
from jkf._fit.evaluator import Alone, Answering, Evaluator, compiled_already
from jkf._fit.objective import Objective, Series
from jkf._fit.progress import Tick
from jkf._fit.restarts import Found, find
from jkf._fit.result import FitResult
from jkf._fit.search import Outcome
from jkf._fit.status import FitStatus
from jkf._fit.task import Search, Settings, Task
from jkf._fit.uncertainty import compile_errors
from jkf._inference.arguments import Arguments
from jkf._inference.running import structure_of
from jkf._loop import cores, plan
from jkf._loop.job import Job
from jkf._loop.plan import Structure
from jkf._loop.room import record_of
from jkf._model.switching import DiscreteModel

_LONGEST_FIRST_BURST = 2e8
"""In nanoseconds."""
_MOST_NUMBERS_AHEAD = 32
"""With more, the standard errors are not compiled until they are asked for."""


class _Begun(NamedTuple):
    task: Task
    x: Array
    observed: Array


def _begin(task: Task, arguments: Arguments) -> _Begun:
    arguments = in_type_of(task, arguments)
    task = with_data(task, arguments.model, Series.pooled(arguments))
    return _Begun(task, task.objective.start, task.objective.count)


class Searched(NamedTuple):
    found: Found
    answering: Callable[[Objective], Answering] | None = None
    """The search's own program, if that holds the likelihood."""


class Running(NamedTuple):
    """One search that runs now."""

    settings: Settings
    task: Task
    x: Array
    observed: Array
    model: DiscreteModel
    route: Route

    @property
    def size(self) -> tuple[Structure, int]:
        """That of one series, and how many there are."""
        y = self.task.objective.series.y
        arguments = Arguments(self.model, y, screen=self.task.objective.screen)
        return structure_of(arguments), math.prod(y.shape[:-2])

    def _on_host(self, beside: Callable[[], object] | None, tick: Tick) -> Searched:
        objective = self.task.objective
        if beside is not None:
            with cores.compiling(Alone(self.route, objective).lowered(self.x)):
                compile_lbfgs(self.x)
                beside()
        evaluator = Evaluator(objective, self.route, tick)
        search = Search(self.task, self.settings, evaluator, self.observed)
        with np.errstate(all="ignore"):
            found = find(search, self.x)
            if evaluator.has_skipped and found.outcome.status != FitStatus.CONVERGED:
                evaluator.take_care()
                found = find(search, self.x)
        return Searched(found)

    def _in_bursts(self, beside: Callable[[], object] | None, tick: Tick) -> Searched:
        blank = run_now(Job(blank_memory, self.settings), self.task)
        runner, (structure, series) = Runner(self.settings, self.task, blank, self.x), self.size
        if beside is not None:
            with cores.compiling(runner.lowered(self.route)):
                beside()
        cost = series * structure.steps * plan.cost_of_a_step(structure, shares_gains=False)
        route, found = runner.run(self.route, math.ceil(_LONGEST_FIRST_BURST / cost), tick)
        return Searched(found, partial(runner.answering, route))

    def search(
        self,
        progress: bool,
        conclude: Callable[[Found], object],
        described: Callable[[float], str] = bars.as_likelihood,
    ) -> Searched:
        """While one core compiles the loss, the other compiles `conclude`, by a run on blanks."""
        settings, task, x = self.settings, self.task, self.x
        leaves, tree = jax.tree.flatten(task)
        record = record_of((settings, self.route, tree, *((a.shape, a.dtype) for a in leaves)))
        is_new, record.calls = record.calls == 0, record.calls + 1
        beside = partial(conclude, Found(Outcome.before(x, settings), x == x)) if is_new else None
        is_plain = (
            task.optimizer is None and settings.starts == 1 and len(x) <= settings.dense_up_to
        )
        on_host = is_plain and plan.searches_on_host(*self.size, len(x), record.calls)
        with bars.showing(progress, "evaluations", described) as tick:
            return (self._on_host if on_host else self._in_bursts)(beside, tick)


def carry_out(settings: Settings, task: Task, request: Request) -> FitResult:
    """The task has no data yet, and for `fit` no model."""
    if not request.is_single_and_eager(task):
        return in_one_go(settings, task, request)
    arguments, trimmed = request.single(task)
    task, *numbers = run_now(_begin, task, arguments)
    x, observed = (cast(Array, np.asarray(own)[()]) for own in numbers)
    model = arguments.model

    def compile_the_rest(blank: Found) -> None:
        fit = run_now(result_of, task, blank)
        if len(x) <= _MOST_NUMBERS_AHEAD and cores.count() > 1:
            compile_errors(fit._optimum, model)

    running = Running(settings, task, x, observed, model, Route.of(task.objective, model))
    found, answering = running.search(request.progress, compile_the_rest)
    fit = trimmed(run_now(result_of, task, found))
    if answering is not None:
        compiled_already[fit._objective] = answering
    return fit
