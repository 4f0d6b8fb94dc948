"""One series as a pass takes it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._linalg import flow
from jkf._linalg.products import diagonal
from jkf._linalg.symbolic import nominal
from jkf._loop.gaps import KnownGaps
from jkf._loop.job import Job
from jkf._loop.plan import FirstTry, Plan, Structure
from jkf._loop.planned import planned
from jkf._loop.program import Role
from jkf._model.angles import Angles
from jkf._model.base import BaseModel
from jkf._model.calling import Functions
from jkf._model.fields import OF_COVARIANCES, Fields
from jkf._model.nonlinear import NonlinearModel
from jkf._model.switching import SwitchingModel, modes_of
from jkf._passes.totals import Lingering
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.records import Moments
from jkf._steps.screen import Screen
from jkf._types import ABSENT

Result = TypeVar("Result")


class Problem(NamedTuple):
    """One series, in one float type."""

    constant: Fields
    varying: Fields
    """With a leading time axis, and the data among them."""
    start: Moments
    status: Array
    """What was wrong before the first step."""
    lingering: Lingering
    screen: Screen | None = None
    functions: Functions | None = None
    modes: tuple[Functions | None, ...] = ()
    """The functions of each mode of a switching model."""
    angles: Angles = Angles()
    separate: SeparateNoise | None = None
    """Where the sensors are uncorrelated, and that is worth knowing."""
    gaps: KnownGaps | None = None
    length: Array | None = None
    """How many steps count, if the rest of `varying` is padding."""
    first_try: FirstTry | None = None
    wants_score: Array | None = None
    """False skips the likelihood's pass back, so that one program serves with it and without."""

    @property
    def steps(self) -> int:
        """With any padding."""
        return self.varying.observed.shape[0]

    @property
    def last(self) -> Array | int:
        return (self.steps if self.length is None else self.length) - 1

    @property
    def is_linear(self) -> bool:
        return self.functions is None and not self.modes

    @property
    def screen_only_skips(self) -> bool:
        return self.screen is None or self.screen.only_skips

    @property
    def structure(self) -> Structure:
        fields, sizes = (
            self.constant | self.varying,
            (len(self.start.mean), self.varying.observed.shape[1]),
        )
        iterations = [own.iterations for own in (self.functions, *self.modes) if own is not None]
        outline = _outline(*sizes, len(self.modes), iterations, self.screen)
        plain = fields.N is None and fields.gain is None and self.is_linear and not outline.robust
        return outline._replace(
            steps=nominal(self.steps),
            constant=not self.varying.present() & OF_COVARIANCES,
            diffuse=self.start.evidence is not None,
            separable=plain and self.varying.R is None,
            diagonal=self.varying.variances is not None,
            frequent_gaps=None if self.gaps is None else self.gaps.frequent,
            first_try=self.first_try,
        )

    def roles(self, gaps: Role = Role.GAPS) -> list[Role]:
        """That of each leaf."""
        model, data = Role.MODEL, Role.DATA
        named = dict.fromkeys(OF_COVARIANCES, model) | {"observed": gaps, "H": Role.LOADING}
        named |= dict.fromkeys(("modes", "transition"), model)
        fields = Fields._make(named.get(name, data) for name in Fields._fields)
        start = Moments._make((data, model, data, model))
        own: dict[str, PyTree] = {"constant": fields, "varying": fields, "start": start}
        own |= {"status": data, "lingering": data}
        roles = Problem._make(own.get(name, model) for name in Problem._fields)
        return jax.tree.leaves(jax.tree.broadcast(roles, self))


def _outline(
    states: int, sensors: int, modes: int, iterations: Sequence[int], screen: Screen | None
) -> Structure:
    """`iterations` are those of each nonlinear mode."""
    return Structure(
        states,
        sensors,
        steps=1,
        gated=screen is not None,
        nonlinear=bool(iterations),
        modes=modes,
        iterations=max(iterations, default=1),
        groups=0 if screen is None or screen.limits is None else len(screen.groups),
        robust=screen is not None and screen.robust is not None,
    )


def outline_of(model: BaseModel, screen: Screen | None) -> Structure:
    """What shows of one step before anything is traced."""
    modes = modes_of(model)
    iterations = [mode.iterations for mode in modes if isinstance(mode, NonlinearModel)]
    switching = len(modes) * isinstance(model, SwitchingModel)
    return _outline(len(model.diffuse), model.sensors, switching, iterations, screen)


def _with_sensors_collapsed(
    run_pass: Callable[[Plan, Problem], Result], plan: Plan, problem: Problem
) -> Result:
    """At a cost linear in the sensors, if the plan allows and they prove to be uncorrelated."""
    if not plan.collapses_sensors:
        return run_pass(plan, problem)
    if problem.varying.variances is not None:
        return run_pass(plan, problem._replace(separate=SeparateNoise(ABSENT)))
    r = problem.constant.R
    variances = diagonal(r)
    return flow.cond(
        jnp.all(variances > 0) & (jnp.count_nonzero(r) == len(r)),
        lambda: run_pass(plan, problem._replace(separate=SeparateNoise(variances))),
        lambda: run_pass(plan, problem),
    )


def by_plan(run_pass: Job, problem: Problem, *, own_gaps: bool = False) -> PyTree:
    """`run_pass(plan, problem)`. `own_gaps` spares compiling the route for shared ones."""
    roles = problem.roles(Role.MODEL if own_gaps else Role.GAPS)
    return planned(Job(_with_sensors_collapsed, run_pass), problem, problem.structure, roles)
