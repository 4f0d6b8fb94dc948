"""The log-likelihood, and the rule that gives it the closed-form gradient."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.gating import GateLike
from jkf._inference.running import answer
from jkf._inference.series import announce, for_each_series
from jkf._inference.state import State
from jkf._linalg.derivatives import custom_jvp, jvp_of_moving
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.placing import is_eager
from jkf._model.switching import DiscreteModel
from jkf._passes.forward import Outcome, forward_pass, nothing
from jkf._passes.problem import Problem, by_plan
from jkf._passes.regression import regressed_pass
from jkf._passes.score import Score, scored_pass
from jkf._passes.totals import Verdict
from jkf._passes.trace import Needs
from jkf._types import Numeric


class Likelihood(NamedTuple):
    value: Array
    verdict: Verdict

    @staticmethod
    def of(out: Outcome) -> "Likelihood":
        return Likelihood(out.log_likelihood, out.verdict)

    @property
    def status(self) -> Array:
        return self.verdict.status


def _value_job(form: str, plan: Plan, problem: Problem) -> Likelihood:
    if plan.regresses:
        return Likelihood.of(regressed_pass(plan, problem, form, Needs()))
    return Likelihood.of(forward_pass(plan, problem, form, nothing))


def _score_job(
    form: str, wanted: frozenset[str], plan: Plan, problem: Problem
) -> tuple[Likelihood, Score]:
    out, score = scored_pass(plan, problem, form, wanted)
    return Likelihood.of(out), score


def _through_the_loop(form: str, problem: Problem) -> Likelihood:
    return by_plan(Job(_value_job, form), problem)


_in_closed_form = custom_jvp(_through_the_loop, nondiff_argnums=(0,))


def _likelihood(form: str, problem: Problem) -> Likelihood:
    """The closed form leaves out how a linearisation, a mixture or a weight moves."""
    is_gaussian = problem.is_linear and problem.screen_only_skips
    return (_in_closed_form if is_gaussian else _through_the_loop)(form, problem)


def _moves(tangent: PyTree) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def _differentiate(
    form: str, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Likelihood, Likelihood]:
    (problem,), (change,) = primals, tangents
    fields, start = change.constant | change.varying, change.start
    if _moves((start.covariance.diffuse, start.evidence)):
        # It also leaves out what an earlier call knew of δ.
        return jvp_of_moving(partial(_through_the_loop, form), problem, change)

    wanted = frozenset(name for name in fields.present() if _moves(getattr(fields, name)))
    out, score = by_plan(Job(_score_job, form, wanted), problem)
    pairs: list[tuple[PyTree, PyTree]] = [
        *zip(score.constant | score.varying, fields, strict=True),
        (score.mean, start.mean),
        (score.cov, start.covariance.cov),
    ]
    terms = [jnp.sum(own * tangent) for own, tangent in pairs if _moves(tangent)]
    slope = sum(terms, jnp.zeros_like(out.value))
    # A gradient is as void as its value.
    slope *= jnp.where(jnp.isfinite(out.value), jnp.ones_like(out.value), jnp.nan)
    fixed = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), out.verdict)
    return out, Likelihood(slope, fixed)  # type: ignore[arg-type]


_in_closed_form.defjvp(_differentiate, symbolic_zeros=True)


@partial(jax.jit, static_argnames="form")
def run_likelihood(arguments: Arguments, form: str) -> Likelihood:
    return for_each_series(partial(_likelihood, form), arguments)


def log_likelihood(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    form: str | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    state: State | None = None,
) -> Array:
    """log p(y) of each series, storing nothing per step. The arguments are those of `filter`.

        log p(y) = -½ Σ (log det(2π S) + vᵀ S⁻¹ v)

    Its gradient, in the model, `y` and `u`, is computed in closed form. The value is -inf for
    impossible data, and NaN for a series whose filter broke down. Readings that a gate rejects add
    nothing, so gated likelihoods cannot be compared: those under `robust` can.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> value, slope = jax.value_and_grad(jkf.log_likelihood)(model, [1.0, None, 3.0])
    >>> print(f"{value:.4f} {slope.Q[0, 0]:.4f}")
    -3.9537 0.2245
    """
    arguments = read_arguments(model, y, u, state, gate, robust=robust, mask=mask)
    form = read_form(form, state)
    if is_eager(arguments):
        return answer(lambda form: Job(_value_job, form), form, arguments, may_regress=True)
    out = run_likelihood(arguments, form)
    announce(
        arguments.y,
        out.verdict,
        out.value.dtype,
        form,
        lambda form: run_likelihood(arguments, form).status,
    )
    return out.value
