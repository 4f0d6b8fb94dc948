"""The log-likelihood, and its gradient in closed form.

Reverse mode through the loop costs tens of times the filter. One pass back over the filter's
gains gives the same gradient for about the cost of the filter itself.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.backward_pass import epoch_pattern, leave_trace
from jkf._inference.forward_pass import forward_pass, rounding_sizes
from jkf._inference.problem import Problem, conclude, for_each_series
from jkf._inference.state import State
from jkf._inference.tally import Tally
from jkf._linalg.factor import LDL, ldl, rounding
from jkf._linalg.products import diagonal, dot, gram, mv, outer, sandwich
from jkf._loop.dispatch import jvp_of_moving, run_job
from jkf._loop.recursion import Recursion, Runner, run_every_step
from jkf._model.fields import Fields
from jkf._steps import backward
from jkf._steps.gaussian import Spread


class Likelihood(NamedTuple):
    value: Array
    status: Array
    failed_step: Array


def _summed(tally: Tally) -> Likelihood:
    return Likelihood(tally.log_likelihood, tally.status, tally.failed_step)


def _value_job(form: str, run: Runner, problem: Problem) -> Likelihood:
    return _summed(forward_pass(run, problem, form).tally)


def _only(fields: Fields, names: frozenset[str] | set[str]) -> Fields:
    return Fields(**{name: getattr(fields, name) for name in names})


@partial(jax.jit, static_argnums=0)
def _covariance_half(wanted: frozenset[str], constant: Fields, n: Array, x: Any) -> Any:
    _, (trace, now) = x
    back = backward.adjoint(n, constant | now, trace)
    return back.n, (back, backward.score_spread(n, back, trace, wanted))


@partial(jax.jit, static_argnums=0)
def _mean_half(wanted: frozenset[str], constant: Fields, carry: Any, terms: Any, x: Any) -> Any:
    (r, totals), (back, spread_part), (_, (trace, now)) = carry, terms, x
    fields = constant | now
    pull, earlier = backward.step_back(r, back, fields, trace)
    score = backward.score(r, pull, back, spread_part, fields, trace, wanted)
    totals = jax.tree.map(jnp.add, totals, _only(score, totals.present()))
    return (earlier, totals), _only(score, wanted - totals.present())


def _score_job(
    form: str, wanted: frozenset[str], run: Runner, problem: Problem
) -> tuple[Likelihood, tuple[Fields, Fields, Array, Array]]:
    """The likelihood, and its gradient in the wanted constant and varying fields; then its
    gradient in the first mean, and its curvature there."""
    constant = problem.constant
    summed = wanted & constant.present()
    record = partial(leave_trace, with_state=bool(wanted & {"F", "H"}))
    out = forward_pass(run, problem, form, record)

    recursion = Recursion(
        partial(_covariance_half, wanted),
        partial(_mean_half, wanted),
        epoch_pattern(problem),
        rounding_sizes,
    )
    n, carry = jax.tree.map(jnp.zeros_like, (out.spread.cov, (out.mean, _only(constant, summed))))
    xs = (out.records, problem.varying._replace(y=None))
    n, (r, totals), per_step = run(recursion, constant, n, carry, xs, reverse=True)
    return _summed(out.tally), (totals, per_step, r, n)


def _integrated_over_flat(form: str, problem: Problem) -> Likelihood:
    """The diffuse likelihood, as a proper one integrated over shifts of the first mean.

    Unlike the filter's own limit, this is smooth in F and H wherever the likelihood is.
    """
    (cov, _, flat), fields = problem.spread, problem.constant | problem.varying
    # A flat direction absorbs any variance, and some keeps a perfect sensor's S from being zero.
    width = lax.stop_gradient(jnp.max(fields.Q) + jnp.max(fields.R))
    proper = problem._replace(spread=Spread(cov + jnp.where(width > 0, width, 1) * gram(flat)))
    job = partial(_score_job, form, frozenset())

    def peak(r: Array, n: Array) -> tuple[Array, Array, LDL]:
        slope, curvature = mv(flat.T, r), sandwich(flat.T, n)
        parts = ldl(curvature, 64 * rounding(r) * diagonal(curvature))
        return mv(parts.inverse(), slope), slope, parts

    # From the peak, no large terms cancel.
    shift = lax.stop_gradient(peak(*run_job(job, lax.stop_gradient(proper))[1][2:])[0])
    out, (*_, r, n) = job(run_every_step, proper._replace(mean=problem.mean + mv(flat, shift)))
    rest, slope, parts = peak(r, n)
    fixed = parts.pivots > 0
    stretch = ldl(gram(jnp.where(fixed[:, None], parts.lower.T, 0))).pivots
    volume = jnp.sum(jnp.log(jnp.where(fixed, parts.pivots * stretch / (2 * jnp.pi), 1)))
    return out._replace(value=out.value + 0.5 * (dot(rest, slope) - volume))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _likelihood(form: str, problem: Problem) -> Likelihood:
    return run_job(partial(_value_job, form), problem, share_gains=True)


def _moves(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _differentiate(form: str, primals: Any, tangents: Any) -> tuple[Likelihood, Likelihood]:
    (problem,), (change,) = primals, tangents
    fields = change.constant | change.varying
    wanted = frozenset(name for name in fields.present() if _moves(getattr(fields, name)))
    turns_flat = problem.spread.flat is not None and (
        wanted & {"F", "H"} or _moves(change.spread.flat)
    )
    if turns_flat or problem.functions is not None:
        # The closed form leaves out how flat directions turn, and how a linearisation moves.
        plain = partial(_value_job, form, run_every_step)
        if turns_flat and not problem.is_coupled:
            plain = partial(_integrated_over_flat, form)
        return _likelihood(form, problem), jvp_of_moving(plain, problem, change)[1]

    job = partial(_score_job, form, wanted)
    out, (constant, varying, r, n) = run_job(job, problem)
    pairs = [
        *zip(constant | varying, fields, strict=True),
        (r, change.mean),
        (0.5 * (outer(r, r) - n), change.spread.cov),
    ]
    slope = sum(jnp.sum(score * tangent) for score, tangent in pairs if _moves(tangent))
    # A gradient is as void as its value.
    slope *= jnp.where(jnp.isfinite(out.value), jnp.ones_like(out.value), jnp.nan)
    fixed = zero_from_primal(out.status, symbolic_zeros=True)
    return out, Likelihood(slope, fixed, fixed)  # type: ignore[arg-type]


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
    out = run_likelihood(arguments, read_form(form, state))
    conclude(arguments.y, out.status, out.failed_step)
    return out.value
