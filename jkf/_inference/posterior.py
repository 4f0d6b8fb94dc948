"""Whole trajectories drawn from the posterior.

A draw is the smoothed mean plus the smoother's error on simulated data. Only the filter's
errors are simulated, never the states, which an unstable model would blow up.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form, refuse_switching
from jkf._inference.gating import GateLike
from jkf._inference.running import padded
from jkf._inference.series import announce, for_each_series
from jkf._inference.simulation import read_key
from jkf._linalg.products import diagonal, mv
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.angles import Angles, wrapped
from jkf._model.arrays import as_count
from jkf._model.fields import OF_COVARIANCES, Fields
from jkf._model.placing import is_at_hand
from jkf._model.switching import DiscreteModel
from jkf._passes.problem import Problem, by_plan
from jkf._passes.simulation import covariance_factor, noise_factors, standard_normals
from jkf._passes.smoothing import smoothing_passes
from jkf._passes.totals import Verdict
from jkf._steps.records import Moments
from jkf._types import Numeric


class _Smoothed(NamedTuple):
    mean: Array
    """NaN for a state that stays diffuse."""
    linear: Fields
    """The per-step fields that linearising made, and the channels that the gate let through."""
    verdict: Verdict


def _smoothed(form: str, plan: Plan, problem: Problem) -> _Smoothed:
    out, back = smoothing_passes(plan, problem, form, ("mean", "cov"))
    unknown = jnp.isinf(jax.vmap(diagonal)(back.moments.cov))
    linear = out.records.linearized
    if problem.screen is not None:
        linear = linear._replace(observed=out.records.observed)
    return _Smoothed(
        jnp.where(unknown, jnp.nan, back.moments.mean), linear, back.judge(out.verdict)
    )


def _smoothed_mean(form: str, plan: Plan, problem: Problem) -> Array:
    return smoothing_passes(plan, problem, form, ("mean",))[1].moments.mean


def _smoothing_error(form: str, problem: Problem, linear: Fields, key: Array) -> Array:
    """The smoother's error where the truth stays at zero, and the noise acts on the estimate."""
    (steps, m), (mean, covariance, evidence, _) = problem.varying.y.shape, problem.start
    n = len(mean)
    used = None if problem.length is None else n + problem.length * (n + m)
    normals = standard_normals(key, n + steps * (n + m), mean.dtype, used)
    constant = problem.constant.only(OF_COVARIANCES)
    varying = (problem.varying | linear).only(OF_COVARIANCES | {"observed"})
    varying = varying if linear.R is None else varying.in_full()

    def noises(now: Fields, draws: Array) -> tuple[Array, Array]:
        fields = (constant | now).with_R()
        process, measurement = noise_factors(fields.Q, fields.R, fields.N, None, None)
        return mv(process, draws), mv(measurement, draws)

    w, v = jax.vmap(noises)(varying, normals[n:].reshape(steps, n + m))
    simulated = problem._replace(
        constant=constant.without(varying.present()),
        varying=varying._replace(state_offset=-w, y=v),
        start=Moments(-mv(covariance_factor(covariance.cov), normals[:n]), covariance, evidence),
        screen=None,
        angles=Angles(),
        functions=None,
    )
    return by_plan(Job(_smoothed_mean, form), simulated)


@partial(jax.jit, static_argnums=(0, 1))
def _sample(
    form: str, draws: int | None, key: Array, arguments: Arguments
) -> tuple[Array, Verdict]:
    batch = arguments.batch_shape

    def one(problem: Problem, keys: Array) -> tuple[Array, Verdict]:
        mean, linear, verdict = by_plan(Job(_smoothed, form), problem)
        errors = jax.vmap(partial(_smoothing_error, form, problem, linear))(keys)
        return wrapped(mean[None] + errors, problem.angles.state), verdict

    keys = jax.random.split(key, (*batch, draws or 1))
    x, verdict = for_each_series(one, arguments, keys=(keys, 1))
    x = jnp.moveaxis(x, len(batch), 0)
    return x if draws else x[0], verdict


def _drawn(key: Array, arguments: Arguments, draws: int | None, form: str) -> tuple[Array, Verdict]:
    job = Job(_sample, form, draws)
    if not is_at_hand((key, arguments)):
        return job(key, arguments)
    # The keys of the series depend on the batch's shape, so only the time is padded.
    given = padded(job, arguments, cuts_batch=False, passes=draws or 1)
    time_axis = len(arguments.batch_shape) + (draws is not None)
    return given.run(Job(job, key), lambda found: found[:1], time_axis)


def sample_posterior(
    key: Array,
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    draws: int | None = None,
    form: str = "joseph",
    gate: GateLike | None = None,
    robust: Numeric | None = None,
) -> Array:
    """Draw trajectories `(T, n)` from p(x | y). `draws` adds a first axis.

    For a nonlinear model, they come from the smoother's Gaussian approximation. A state that
    stays diffuse has no draws, and is NaN.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> x = jkf.sample_posterior(jax.random.key(0), model, [1.0, 2.0, 3.0], draws=100_000)
    >>> print(x.mean(axis=0).ravel().round(1))
    [0.9 1.8 2.4]
    """
    refuse_switching(model, "sample_posterior", "Use jkf.smooth for its moments.")
    arguments = read_arguments(model, y, u, gate=gate, robust=robust, mask=mask)
    draws = None if draws is None else as_count("draws", draws)
    sample = partial(_drawn, read_key(key), arguments, draws)
    x, verdict = sample(read_form(form))
    announce(arguments.y, verdict, x.dtype, form, lambda form: sample(form)[1].status)
    return x
