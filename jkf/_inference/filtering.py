"""The filter over a whole series."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.forward_pass import forward_pass
from jkf._inference.parallel import check_parallel, parallel_pass
from jkf._inference.per_step import PER_STEP
from jkf._inference.problem import Problem, announce, for_each_series
from jkf._inference.state import State, nothing_revealed
from jkf._inference.tally import Verdict
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Runner
from jkf._model.arrays import one_of
from jkf._model.data import read_gain
from jkf._model.results import result
from jkf._steps.update import Moments


@result
class FilterResult:
    """What `filter` returns. Batch axes come first; a field left out by `keep` is None."""

    mean: Any
    """(T, n): the state at step t, given the measurements up to t."""
    cov: Any
    """(T, n, n). Infinite along directions that are still diffuse."""
    predicted_mean: Any
    """(T, n): the state at step t, given the measurements before t."""
    predicted_cov: Any
    innovation: Any
    """(T, m): y less its prediction. NaN where y is missing."""
    innovation_cov: Any
    """(T, m, m): H P Hᵀ + R, of all channels, observed or not."""
    gain: Any
    """(T, n, m): P Hᵀ S⁻¹. Zero in the columns of missing channels."""
    nis: Any
    """(T,): the normalised innovation squared of the observed channels; 0 if there are none."""
    rejected: Any
    """(T,): whether the gate rejected the step."""
    log_likelihood: Any
    """None under a fixed gain, whose innovations are not independent."""
    status: Array
    failed_step: Array
    """The step at which `status` arose, or -1."""
    state: State
    """The prediction for step T. Pass it as `state=` to go on."""


def read_keep(keep: str | Iterable[str] | None) -> tuple[str, ...]:
    if keep is None:
        return tuple(PER_STEP)
    names = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    return tuple(sorted({one_of("each name in keep", name, PER_STEP) for name in names}))


def _needs_cov(keep: tuple[str, ...], gate: Any, gain: Any) -> bool:
    means = {"mean", "predicted_mean", "innovation", "gain", "rejected"}
    return gain is None or gate is not None or not means.issuperset(keep)


def _job(
    form: str, keep: tuple[str, ...], run: Runner | None, problem: Problem
) -> tuple[FilterResult, Array]:
    """The result and its losses. Without a runner, the pass is parallel."""
    fields = problem.constant | problem.varying
    if not _needs_cov(keep, problem.gate, fields.gain):
        problem = problem._replace(start=Moments(problem.start.mean, None))
    one_pass = partial(forward_pass, run) if run else parallel_pass
    out = one_pass(problem, form, lambda step: {name: PER_STEP[name](step) for name in keep})
    revealed = nothing_revealed(fields, out.ahead.mean)
    return FilterResult(
        **{name: out.records.get(name) for name in PER_STEP},
        log_likelihood=out.log_likelihood if fields.gain is None else None,
        status=out.verdict.status,
        failed_step=out.verdict.failed_step,
        state=State._of(out.ahead, out.status_ahead, revealed, out.lingering, form),
    ), out.verdict.losses


@partial(jax.jit, static_argnames=("form", "keep", "parallel"))
def _run(
    arguments: Arguments, form: str, keep: tuple[str, ...], parallel: bool
) -> tuple[FilterResult, Array]:
    job = partial(_job, form, keep)
    solve = partial(job, None) if parallel else partial(run_job, job, share_gains=True)
    return for_each_series(solve, arguments)


def run_filter(arguments: Arguments, form: str, keep: tuple[str, ...]) -> FilterResult:
    return _run(arguments, form, keep, False)[0]


def with_gain(arguments: Arguments, gain: Any, steps: int) -> Arguments:
    if gain is None:
        return arguments
    model, state = arguments.model, arguments.state
    if any(model.diffuse) if state is None else state._diffuse is not None:
        raise ValueError("A fixed gain never resolves a diffuse prior. Give the model a P0.")
    return arguments._replace(gain=read_gain(model, gain, steps))


def filter(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    form: str | None = None,
    keep: str | Iterable[str] | None = None,
    gate: Any = None,
    gain: Any = None,
    parallel: bool = False,
    state: State | None = None,
) -> FilterResult:
    """Estimate each state from the measurements up to it.

        K = P Hᵀ (H P Hᵀ + R)⁻¹        m⁺ = m + K (y - H m)
        P⁺ = (I - K H) P (I - K H)ᵀ + K R Kᵀ

    Args:
        model: A model, or a batch of them.
        y: Measurements, `(T, m)`, or `(T,)` with one sensor. NaN marks a missing value.
            Leading axes are batch axes.
        u: Inputs, `(T, p)`. Row t enters `y[t]` through D, and `x[t + 1]` through B.
        form: `"joseph"`, `"standard"`, `"information"` or `"sqrt"`. By default that of `state`,
            or else `"joseph"`.
        keep: The per-step fields to store. Storing them all can cost more than the filter.
        gate: A probability. A step whose NIS is beyond that chi-squared quantile is treated as
            missing.
        gain: An update gain `(n, m)`, or a `per_step` of them, in place of the optimal one.
            `cov` is then that filter's true error covariance, and `log_likelihood` is None.
            If only means are kept, no covariance is computed.
        parallel: Whether to run as an associative scan, for long series on a GPU.
        state: Where to start, in place of the model's prior.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.filter(model, [1.0, 2.0, 3.0]).mean[:, 0].round(4))
    [0.5    1.4    2.3846]
    """
    keep = read_keep(keep)
    arguments = read_arguments(model, y, u, state, gate, needs_cov=_needs_cov(keep, gate, gain))
    arguments, form = with_gain(arguments, gain, arguments.y.shape[-2]), read_form(form, state)
    if parallel:
        check_parallel(arguments, form)
    out, losses = _run(arguments, form, keep, bool(parallel))
    announce(
        arguments.y,
        Verdict(out.status, out.failed_step, losses),
        out.state.mean.dtype,
        form,
        lambda form: run_filter(arguments, form, keep).status,
        parallel=bool(parallel),
    )
    return out
