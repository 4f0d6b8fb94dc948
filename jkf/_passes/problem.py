"""One series as a pass takes it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import diagonal
from jkf._loop.gaps import KnownGaps
from jkf._loop.plan import Plan, Structure
from jkf._loop.planned import planned
from jkf._loop.program import Role
from jkf._model.fields import OF_COVARIANCES, Fields
from jkf._model.nonlinear import Functions
from jkf._passes.totals import Lingering
from jkf._steps.update import Moments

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
    variances: Array | None = None
    """The diagonal of R, where that is all of R and worth knowing."""
    gaps: KnownGaps | None = None

    @property
    def steps(self) -> int:
        return len(self.varying.observed)

    @property
    def structure(self) -> Structure:
        fields, nonlinear = self.constant | self.varying, self.functions is not None
        plain = fields.N is None and fields.gain is None and not nonlinear
        return Structure(
            states=len(self.start.mean),
            sensors=self.varying.observed.shape[1],
            steps=self.steps,
            constant=not self.varying.present() & OF_COVARIANCES,
            gated=self.gate is not None,
            nonlinear=nonlinear,
            diffuse=self.start.evidence is not None,
            separable=plain and self.constant.R is not None,
            frequent_gaps=None if self.gaps is None else self.gaps.frequent,
        )

    def roles(self, gaps: Role = Role.GAPS) -> list[Role]:
        """That of each leaf."""
        model, data = Role.MODEL, Role.DATA
        named = dict.fromkeys(OF_COVARIANCES, model) | {"observed": gaps}
        fields = Fields._make(named.get(name, data) for name in Fields._fields)
        start = Moments._make((data, model, data))
        roles = Problem._make((fields, fields, start, data, data, model, model, model, data))
        return jax.tree.leaves(jax.tree.broadcast(roles, self))


def _with_sensors_collapsed(
    run_pass: Callable[[Plan, Problem], Result], plan: Plan, problem: Problem
) -> Result:
    """At a cost linear in the sensors, if the plan allows and they prove to be uncorrelated."""
    if not plan.collapses_sensors:
        return run_pass(plan, problem)
    r = problem.constant.R
    variances = diagonal(r)
    return flow.cond(
        jnp.all(variances > 0) & (jnp.count_nonzero(r) == len(r)),
        lambda: run_pass(plan, problem._replace(variances=variances)),
        lambda: run_pass(plan, problem),
    )


def by_plan(
    run_pass: Callable[[Plan, Problem], Result], problem: Problem, *, own_gaps: bool = False
) -> Result:
    """`run_pass(plan, problem)`. `own_gaps` spares compiling the route for shared ones."""
    roles = problem.roles(Role.MODEL if own_gaps else Role.GAPS)
    return planned(partial(_with_sensors_collapsed, run_pass), problem, problem.structure, roles)
