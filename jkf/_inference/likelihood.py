"""The log-likelihood, and the rule that gives it the closed-form gradient."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.forward_pass import Outcome, forward_pass
from jkf._inference.problem import Problem, announce, for_each_series
from jkf._inference.score import Score, scored_pass
from jkf._inference.state import State
from jkf._inference.tally import Verdict
from jkf._linalg.derivatives import custom_jvp
from jkf._loop.dispatch import jvp_of_moving, run_job
from jkf._loop.recursion import Runner, run_every_step


class Likelihood(NamedTuple):
    value: Array
    verdict: Verdict

    @staticmethod
    def of(out: Outcome) -> "Likelihood":
        return Likelihood(out.log_likelihood, out.verdict)

    @property
    def status(self) -> Array:
        return self.verdict.status


def _value_job(form: str, run: Runner, problem: Problem) -> Likelihood:
    return Likelihood.of(forward_pass(run, problem, form))


def _score_job(
    form: str, wanted: frozenset[str], run: Runner, problem: Problem
) -> tuple[Likelihood, Score]:
    out, score = scored_pass(run, problem, form, wanted)
    return Likelihood.of(out), score


@partial(custom_jvp, nondiff_argnums=(0,))
def _likelihood(form: str, problem: Problem) -> Likelihood:
    return run_job(partial(_value_job, form), problem, share_gains=True)


def _moves(tangent: Any) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def _differentiate(form: str, primals: Any, tangents: Any) -> tuple[Likelihood, Likelihood]:
    (problem,), (change,) = primals, tangents
    fields, start = change.constant | change.varying, change.start
    if problem.functions is not None or _moves((start.spread.diffuse, start.evidence)):
        # The closed form leaves out how a linearisation moves, or what an earlier call knew of δ.
        plain = partial(_value_job, form, run_every_step)
        return _likelihood(form, problem), jvp_of_moving(plain, problem, change)[1]

    wanted = frozenset(name for name in fields.present() if _moves(getattr(fields, name)))
    out, score = run_job(partial(_score_job, form, wanted), problem)
    pairs = [
        *zip(score.constant | score.varying, fields, strict=True),
        (score.mean, start.mean),
        (score.cov, start.spread.cov),
    ]
    slope = sum(jnp.sum(own * tangent) for own, tangent in pairs if _moves(tangent))
    # A gradient is as void as its value.
    slope *= jnp.where(jnp.isfinite(out.value), jnp.ones_like(out.value), jnp.nan)
    fixed = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), out.verdict)
    return out, Likelihood(slope, fixed)  # type: ignore[arg-type]


_likelihood.defjvp(_differentiate, symbolic_zeros=True)


@partial(jax.jit, static_argnames="form")
def run_likelihood(arguments: Arguments, form: str) -> Likelihood:
    return for_each_series(partial(_likelihood, form), arguments)


def log_likelihood(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    form: str | None = None,
    gate: Any = None,
    state: State | None = None,
) -> Array:
    """log p(y) of each series, storing nothing per step. The arguments are those of `filter`.

        log p(y) = -½ Σ (log det(2π S) + vᵀ S⁻¹ v)

    Its gradient, in the model, `y` and `u`, is computed in closed form. The value is -inf for
    impossible data, and NaN for a series whose filter broke down.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> value, slope = jax.value_and_grad(jkf.log_likelihood)(model, [1.0, None, 3.0])
    >>> print(f"{value:.4f} {slope.Q[0, 0]:.4f}")
    -3.9537 0.2245
    """
    arguments = read_arguments(model, y, u, state, gate)
    form = read_form(form, state)
    out = run_likelihood(arguments, form)
    announce(
        arguments.y,
        out.verdict,
        out.value.dtype,
        form,
        lambda form: run_likelihood(arguments, form).status,
    )
    return out.value
