"""The gains and covariances of a linear filter, which need no data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jkf._inference.arguments import Arguments, read_form
from jkf._inference.series import announce, for_each_series
from jkf._linalg.products import mm
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model import data
from jkf._model.arrays import as_array, as_count, common_dtype
from jkf._model.labels import check_time_axis
from jkf._model.linear import Model
from jkf._model.results import result
from jkf._passes.forward import forward_pass
from jkf._passes.per_step import PER_STEP
from jkf._passes.problem import Problem, by_plan
from jkf._passes.totals import Verdict
from jkf._steps.forward import predictor_gain
from jkf._steps.records import Step
from jkf._types import Numeric


@result
class Schedule:
    """What `gain_schedule` returns. None of it depends on the measurements."""

    gain: Float[Array, "*batch steps states sensors"]
    """(T, n, m): the update gain P Hᵀ S⁻¹."""
    predictor_gain: Float[Array, "*batch steps states sensors"]
    """(T, n, m): the gain from an innovation to the next predicted mean."""
    cov: Float[Array, "*batch steps states states"]
    """(T, n, n): the covariance after each update."""
    predicted_cov: Float[Array, "*batch steps states states"]
    """(T, n, n): the covariance before it."""
    innovation_cov: Float[Array, "*batch steps sensors sensors"]
    """(T, m, m): S = H P Hᵀ + R."""
    closed_loop: Float[Array, "*batch steps states states"]
    """(T, n, n): F - predictor_gain H, which carries one prediction error to the next."""
    status: Int[Array, "*batch"]
    """A `Status` for each model."""

    @property
    def poles(self) -> Array:
        """(T, n): the eigenvalues of `closed_loop`, the largest in modulus first."""
        return sorted_poles(self.closed_loop)


def sorted_poles(closed_loop: Array) -> Array:
    poles = jnp.linalg.eigvals(closed_loop)
    return jnp.take_along_axis(poles, jnp.argsort(-jnp.abs(poles), axis=-1), axis=-1)


def _record(step: Step) -> dict[str, Array]:
    f, h = step.fields.F, step.fields.H
    kept = {
        name: PER_STEP[name](step) for name in ("gain", "cov", "predicted_cov", "innovation_cov")
    }
    ahead = predictor_gain(f, h, kept["gain"], step.gains.noise_gain)
    return kept | {"predictor_gain": ahead, "closed_loop": f - mm(ahead, h)}


def _job(form: str, plan: Plan, problem: Problem) -> tuple[Schedule, Verdict]:
    # Data of zeros suit any model, once nothing drives its mean away from zero.
    undriven = {"B", "D", "state_offset", "measurement_offset"}
    problem = problem._replace(
        constant=problem.constant.without(undriven),
        varying=problem.varying.without(undriven),
        start=problem.start._replace(mean=jnp.zeros_like(problem.start.mean)),
    )
    out = forward_pass(plan, problem, form, _record)
    return Schedule(**out.records, status=out.verdict.status), out.verdict


@partial(jax.jit, static_argnames="form")
def _run(model: Model, observed: Array, form: str) -> tuple[Schedule, Verdict]:
    y = jnp.where(observed, 0, jnp.nan).astype(common_dtype(jax.tree.leaves(model)))
    return for_each_series(partial(by_plan, Job(_job, form)), Arguments(model, y))


def gain_schedule(
    model: Model, steps: int, *, observed: Numeric | None = None, form: str = "joseph"
) -> Schedule:
    """The filter's gains, covariances and poles over time.

    `observed` is a boolean `(steps, m)` that says which values will be there; by default, all.
    `filter(model, y, gain=jkf.per_step(schedule.gain))` then needs no covariance work.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.gain_schedule(model, 3).gain.ravel().round(4))
    [0.5    0.6    0.6154]
    """
    data.check_linear(model, "gain_schedule")
    shape = (as_count("steps", steps), model.H.shape[-2])
    data.check_steps(model, shape[0])
    check_time_axis("observed", observed, -2)
    observed = np.ones(shape, bool) if observed is None else as_array("observed", observed)
    observed = observed[:, None] if observed.ndim == 1 and shape[1] == 1 else observed
    if observed.dtype != bool or observed.shape[-2:] != shape:
        raise ValueError(
            f"observed must be booleans of shape {shape}, such as ~isnan(y), "
            f"but it is {observed.dtype} of shape {observed.shape}."
        )
    out, verdict = _run(model, observed, read_form(form))
    announce(observed, verdict, out.gain.dtype, form, lambda f: _run(model, observed, f)[1].status)
    return out
