"""The filter over a whole series."""

from collections.abc import Iterable
from functools import partial

from jax import Array
from jaxtyping import Bool, Float, Int

from jkf._inference.arguments import Arguments, check_parallel, read_arguments, read_form, read_keep
from jkf._inference.gating import GateLike
from jkf._inference.running import answer, carried_out
from jkf._inference.state import State, no_noise_estimate
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.data import read_gain
from jkf._model.results import result
from jkf._model.shapes import FieldLike
from jkf._model.switching import DiscreteModel
from jkf._passes.forward import forward_pass
from jkf._passes.parallel import parallel_pass
from jkf._passes.per_step import PER_STEP, WITHOUT_NAN
from jkf._passes.problem import Problem
from jkf._passes.totals import Verdict
from jkf._steps.records import Moments
from jkf._types import ABSENT, Numeric


@result
class FilterResult:
    """What `filter` returns. Batch axes come first; a field left out by `keep` is None."""

    mean: Float[Array, "*batch steps states"]
    """(T, n): the state at step t, given the measurements up to t."""
    cov: Float[Array, "*batch steps states states"]
    """(T, n, n). Infinite along directions that are still diffuse."""
    predicted_mean: Float[Array, "*batch steps states"]
    """(T, n): the state at step t, given the measurements before t."""
    predicted_cov: Float[Array, "*batch steps states states"]
    """(T, n, n): the covariance of its error."""
    innovation: Float[Array, "*batch steps sensors"]
    """(T, m): y less its prediction. NaN where y is missing, or 0 under a mask."""
    innovation_cov: Float[Array, "*batch steps sensors sensors"]
    """(T, m, m): H P Hᵀ + R, of all channels, observed or not."""
    gain: Float[Array, "*batch steps states sensors"]
    """(T, n, m): P Hᵀ S⁻¹. Zero in the columns of missing channels."""
    nis: Float[Array, "*batch steps"]
    """(T,): the normalised innovation squared of the observed channels; 0 if there are none."""
    rejected: Bool[Array, "*batch steps"]
    """(T,): whether the gate rejected the step, or any group of its sensors."""
    log_likelihood: Float[Array, "*batch"]
    """None under a fixed gain, whose innovations are not independent."""
    status: Int[Array, "*batch"]
    """A `Status` for each series."""
    failed_step: Array
    """The step at which `status` arose, or -1."""
    state: State
    """The prediction for step T. Pass it as `state=` to go on."""
    rejected_sensors: Bool[Array, "*batch steps sensors"] | None = None
    """(T, m): the readings that the gate left out. None without a gate."""
    weight: Float[Array, "*batch steps sensors"] | None = None
    """(T, m): under `robust`, what each reading's variance was divided by; 0 for one left out."""
    mode_probability: Float[Array, "*batch steps modes"] | None = None
    """(T, modes): under a switching model, each one's chance, given the measurements up to t."""


def _needs_cov(keep: tuple[str, ...], screen: object, gain: object) -> bool:
    means = {"mean", "predicted_mean", "innovation", "gain", "rejected", "rejected_sensors"}
    return gain is None or screen is not None or not means.issuperset(keep)


def _job(
    form: str, keep: tuple[str, ...], masked: bool, plan: Plan | None, problem: Problem
) -> tuple[FilterResult, Verdict]:
    """Without a plan, the pass is parallel."""
    fields = problem.constant | problem.varying
    if not _needs_cov(keep, problem.screen, fields.gain):
        problem = problem._replace(start=Moments(problem.start.mean, ABSENT))
    one_pass = partial(forward_pass, plan) if plan else parallel_pass
    picks = WITHOUT_NAN if masked else PER_STEP
    out = one_pass(problem, form, lambda step: {name: picks[name](step) for name in keep})
    noise_estimate = no_noise_estimate(fields, out.ahead.mean)
    return FilterResult(
        **{name: out.records.get(name, ABSENT) for name in PER_STEP},
        log_likelihood=out.log_likelihood if fields.gain is None else ABSENT,
        status=out.verdict.status,
        failed_step=out.verdict.failed_step,
        state=State._of(out.ahead, out.status_ahead, noise_estimate, out.lingering, form),
    ), out.verdict


def run_filter(arguments: Arguments, form: str, keep: tuple[str, ...]) -> FilterResult:
    return carried_out(Job(_job, form, keep, arguments.observed is not None), arguments, keep)[0]


def with_gain(arguments: Arguments, gain: FieldLike | None, steps: int) -> Arguments:
    if gain is None:
        return arguments
    model, state, screen = arguments.model, arguments.state, arguments.screen
    if screen is not None and not screen.only_skips:
        raise ValueError("robust and a gate's patience work by changing the gain. Drop gain.")
    if any(model.diffuse) if state is None else state._diffuse is not None:
        raise ValueError("A fixed gain never resolves a diffuse prior. Give the model a P0.")
    return arguments._replace(gain=read_gain(model, gain, steps))


def filter(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    form: str | None = None,
    keep: str | Iterable[str] | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    gain: FieldLike | None = None,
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
        mask: True where `y` counts, for gaps without NaN. It broadcasts to `y`, or has one entry
            for each step. What `y` holds elsewhere has no effect, and its `innovation` is 0.
        form: `"joseph"`, `"standard"`, `"information"` or `"sqrt"`. By default that of `state`,
            or else `"joseph"`.
        keep: The per-step fields to store. Storing them all can cost more than the filter.
        gate: A probability, or a `Gate`. A step whose NIS is beyond that chi-squared quantile is
            treated as missing.
        robust: The degrees of freedom of Student-t measurement noise, whose scale is R. Outliers
            are then weighted down smoothly. 4 is a common choice.
        gain: An update gain `(n, m)`, or a `per_step` of them, in place of the optimal one.
            `cov` is then that filter's true error covariance, and `log_likelihood` is None.
            If only means are kept, no covariance is computed.
        parallel: Whether to run as an associative scan, for long series on a GPU.
        state: Where to start, in place of the model's prior.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.filter(model, [1.0, 2.0, 3.0]).mean[:, 0].round(4))
    [0.5    1.4    2.3846]
    """
    keep = read_keep(keep, PER_STEP)
    arguments = read_arguments(
        model, y, u, state, gate, robust=robust, mask=mask, needs_cov=_needs_cov(keep, gate, gain)
    )
    arguments, form = with_gain(arguments, gain, arguments.y.shape[-2]), read_form(form, state)
    if parallel:
        check_parallel(arguments, form)
    return answer(
        lambda form: Job(_job, form, keep, mask is not None),
        form,
        arguments,
        keep,
        parallel=bool(parallel),
    )
