"""One series as a pass takes it."""

from collections.abc import Callable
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
from jkf._model.fields import OF_COVARIANCES, Fields
from jkf._model.nonlinear import Functions
from jkf._passes.totals import Lingering
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.update import Moments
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
    gate: Array | None = None
    """The largest NIS to accept, for each number of degrees of freedom."""
    functions: Functions | None = None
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
    def structure(self) -> Structure:
        fields, nonlinear = self.constant | self.varying, self.functions is not None
        plain = fields.N is None and fields.gain is None and not nonlinear
        return Structure(
            states=len(self.start.mean),
            sensors=self.varying.observed.shape[1],
            steps=nominal(self.steps),
            constant=not self.varying.present() & OF_COVARIANCES,
            gated=self.gate is not None,
            nonlinear=nonlinear,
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
        fields = Fields._make(named.get(name, data) for name in Fields._fields)
        start = Moments._make((data, model, data))
        own: dict[str, PyTree] = {"constant": fields, "varying": fields, "start": start}
        own |= {"status": data, "lingering": data}
        roles = Problem._make(own.get(name, model) for name in Problem._fields)
        return jax.tree.leaves(jax.tree.broadcast(roles, self))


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
