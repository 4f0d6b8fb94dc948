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
from jkf._fit.evaluator import Alone, Evaluator, compiled_already
from jkf._fit.objective import Series
from jkf._fit.probing import DENSE_UP_TO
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
from jkf._model.nonlinear import DiscreteModel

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


class _Fit(NamedTuple):
    settings: Settings
    task: Task
    x: Array
    observed: Array
    model: DiscreteModel
    route: Route
    trimmed: Callable[[FitResult], FitResult]

    @property
    def size(self) -> tuple[Structure, int]:
        """That of one series, and how many there are."""
        y = self.task.objective.series.y
        return structure_of(Arguments(self.model, y)), math.prod(y.shape[:-2])

    def compile_beside(self, large: jax.stages.Lowered, small: Callable[[], object]) -> None:
        """While one core compiles the likelihood, the other runs the small programs on blanks."""
        with cores.compiling(large):
            small()
            blank = Found(Outcome.before(self.x, self.settings.max_steps), self.x == self.x)
            fit = run_now(result_of, self.task, blank)
            if len(self.x) <= _MOST_NUMBERS_AHEAD and cores.count() > 1:
                compile_errors(fit._optimum, self.model)

    def on_host(self, is_new: bool, tick: Tick) -> FitResult:
        objective = self.task.objective
        if is_new:
            likelihood = Alone(self.route, objective).lowered(self.x)
            self.compile_beside(likelihood, partial(compile_lbfgs, self.x))
        evaluator = Evaluator(objective, self.route, tick)
        search = Search(self.task, self.settings, evaluator, self.observed)
        with np.errstate(all="ignore"):
            found = find(search, self.x)
            if evaluator.has_skipped and found.outcome.status != FitStatus.CONVERGED:
                evaluator.take_care()
                found = find(search, self.x)
        return self.trimmed(run_now(result_of, self.task, found))

    def in_bursts(self, is_new: bool, tick: Tick) -> FitResult:
        blank = run_now(Job(blank_memory, self.settings), self.task)
        runner, (structure, series) = Runner(self.settings, self.task, blank, self.x), self.size
        if is_new:
            self.compile_beside(runner.lowered(self.route), lambda: None)
        cost = series * structure.steps * plan.cost_of_a_step(structure, shares_gains=False)
        route, found = runner.run(self.route, math.ceil(_LONGEST_FIRST_BURST / cost), tick)
        fit = self.trimmed(run_now(result_of, self.task, found))
        compiled_already[fit._objective] = partial(runner.answering, route)
        return fit


def carry_out(settings: Settings, task: Task, request: Request) -> FitResult:
    """The task has no data yet, and for `fit` no model."""
    if not request.is_single_and_eager(task):
        return in_one_go(settings, task, request)
    arguments, trimmed = request.single(task)
    task, *numbers = run_now(_begin, task, arguments)
    x, observed = (cast(Array, np.asarray(own)[()]) for own in numbers)
    route = Route.of(task.objective, arguments.model)
    fit = _Fit(settings, task, x, observed, arguments.model, route, trimmed)

    leaves, tree = jax.tree.flatten(task)
    record = record_of((settings, route, tree, *((a.shape, a.dtype) for a in leaves)))
    is_new, record.calls = record.calls == 0, record.calls + 1
    is_plain = task.optimizer is None and settings.starts == 1 and len(x) <= DENSE_UP_TO
    on_host = is_plain and plan.searches_on_host(*fit.size, len(x), record.calls)
    with bars.showing(request.progress, "evaluations") as tick:
        return (fit.on_host if on_host else fit.in_bursts)(is_new, tick)
