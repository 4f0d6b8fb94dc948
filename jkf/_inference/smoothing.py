"""The fixed-interval smoother."""

from collections.abc import Iterable
from functools import partial

from jax import Array
from jaxtyping import Float, Int

from jkf._inference.arguments import (
    Arguments,
    check_parallel,
    read_arguments,
    read_form,
    read_keep,
    refuse_switching,
)
from jkf._inference.gating import GateLike
from jkf._inference.running import answer, carried_out
from jkf._inference.state import State
from jkf._linalg.symbolic import refuse_if_symbolic
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.arrays import as_count
from jkf._model.results import result
from jkf._model.switching import DiscreteModel
from jkf._passes.parallel import parallel_pass, parallel_pass_back
from jkf._passes.problem import Problem
from jkf._passes.smoothing import smoothers_needs, smoothing_passes
from jkf._passes.smoothing_step import Moments
from jkf._passes.switching import switching_passes
from jkf._passes.totals import Verdict
from jkf._passes.trace import leave_trace
from jkf._types import Numeric


@result
class SmoothResult:
    """What `smooth` returns. Batch axes come first; a field left out by `keep` is None."""

    mean: Float[Array, "*batch steps states"]
    """(T, n): the state at step t, given all measurements."""
    cov: Float[Array, "*batch steps states states"]
    """(T, n, n). Infinite along diffuse directions that no measurement fixes."""
    cross_cov: Float[Array, "*batch steps-1 states states"]
    """(T - 1, n, n): entry t is cov(x[t + 1], x[t])."""
    log_likelihood: Float[Array, "*batch"]
    """log p(y), as from `filter`."""
    status: Int[Array, "*batch"]
    """A `Status` for each series, of the filter and the pass back together."""
    failed_step: Array
    """The step at which `status` arose, or -1."""
    mode_probability: Float[Array, "*batch steps modes"] | None = None
    """(T, modes): under a switching model, each one's chance, given all measurements."""


_PER_STEP = (*Moments._fields, "mode_probability")


def _job(
    form: str, keep: tuple[str, ...], lag: int | None, plan: Plan | None, problem: Problem
) -> tuple[SmoothResult, Verdict]:
    """Without a plan, the passes are parallel."""
    if plan is None:
        out = parallel_pass(problem, form, partial(leave_trace, smoothers_needs(problem)))
        back = parallel_pass_back(problem, out)
    elif problem.modes:
        out, back = switching_passes(plan, problem, form)
    else:
        out, back = smoothing_passes(plan, problem, form, keep, lag)
    (mean, cov, cross_cov), verdict = back.moments.only(keep), back.judge(out.verdict)
    cross_cov = None if cross_cov is None else cross_cov[:-1]
    chances = back.mode_probability if "mode_probability" in keep else None
    found = SmoothResult(
        mean, cov, cross_cov, out.log_likelihood, verdict.status, verdict.failed_step, chances
    )
    return found, verdict


def run_smoother(arguments: Arguments, form: str) -> SmoothResult:
    return carried_out(Job(_job, form, _PER_STEP, None), arguments, _PER_STEP)[0]


def smooth(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    form: str | None = None,
    keep: str | Iterable[str] | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    lag: int | None = None,
    parallel: bool = False,
    state: State | None = None,
) -> SmoothResult:
    """Estimate each state from all the measurements. The arguments are those of `filter`.

    `keep` names those to store of `mean`, `cov`, `cross_cov` and `mode_probability`.
    With `lag`, step t uses only the measurements up to t + lag, at `lag` times the cost.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.smooth(model, [1.0, 2.0, 3.0]).mean[:, 0].round(4))
    [0.9231 1.7692 2.3846]
    """
    arguments = read_arguments(model, y, u, state, gate, robust=robust, mask=mask)
    form, keep = read_form(form, state), read_keep(keep, _PER_STEP)
    lag = None if lag is None else as_count("lag", lag, least=0)
    if parallel and lag is not None:
        raise ValueError("parallel=True cannot be used with lag. Use parallel=False.")
    if parallel:
        check_parallel(arguments, form)
    if lag is not None:
        refuse_switching(model, "lag", "Smooth the last steps alone, from the filter's state=.")
        refuse_if_symbolic(arguments.y.shape[-2], "lag")
    if lag is not None and lag >= arguments.y.shape[-2] - 1:
        lag = None
    return answer(
        lambda form: Job(_job, form, keep, lag),
        form,
        arguments,
        keep,
        may_regress=lag is None,
        parallel=bool(parallel),
    )
