"""Whole trajectories drawn from the posterior.

A draw is the smoothed mean plus the smoother's error on simulated data. Only the filter's
errors are simulated, never the states, which an unstable model would blow up.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.problem import Problem, announce, for_each_series
from jkf._inference.simulation import covariance_factor, noise_factors, read_key, standard_normals
from jkf._inference.smoothing import judged, pass_back, traced_pass
from jkf._inference.tally import Verdict
from jkf._linalg.products import mv
from jkf._loop.batching import batch_shape
from jkf._loop.recursion import run_every_step
from jkf._model.arrays import as_count
from jkf._model.fields import Fields
from jkf._steps.backward import Trace
from jkf._steps.update import Moments


def _smoothing_error(form: str, problem: Problem, traces: Trace, key: Array) -> Array:
    """The smoother's error where the truth stays at zero, and the noise acts on the estimate."""
    (steps, m), (mean, spread, evidence) = problem.varying.y.shape, problem.start
    n = len(mean)
    normals = standard_normals(key, n + steps * (n + m), mean.dtype)
    constant, varying = (
        Fields(**{name: getattr(fields, name) for name in "FHQRN"})
        for fields in (problem.constant, problem.varying | traces.linearized)
    )

    def noises(now: Fields, draws: Array) -> tuple[Array, Array]:
        fields = constant | now
        process, measurement = noise_factors(fields.Q, fields.R, fields.N, None, None)
        return mv(process, draws), mv(measurement, draws)

    w, v = jax.vmap(noises)(varying, normals[n:].reshape(steps, n + m))
    simulated = problem._replace(
        constant=constant._replace(**dict.fromkeys(varying.present())),
        varying=varying._replace(state_offset=-w, y=v, observed=traces.observed),
        start=Moments(-mv(covariance_factor(spread.cov), normals[:n]), spread, evidence),
        gate=None,
        functions=None,
    )
    out = traced_pass(run_every_step, form, simulated)
    return pass_back(run_every_step, simulated, out)[0].mean


@partial(jax.jit, static_argnames=("form", "draws"))
def _sample(key: Array, arguments: Arguments, form: str, draws: int) -> tuple[Array, Verdict]:
    model, y, u, *_ = arguments
    batch = batch_shape(model=(model, None), y=(y, 2), u=(u, 2))

    def one(problem: Problem, keys: Array) -> tuple[Array, Verdict]:
        out = traced_pass(run_every_step, form, problem, observed=True)
        moments, lost_at = pass_back(run_every_step, problem, out)
        errors = jax.vmap(partial(_smoothing_error, form, problem, out.records))(keys)
        flat = jnp.isinf(jnp.diagonal(moments.cov, axis1=1, axis2=2))
        draws = jnp.where(flat, jnp.nan, moments.mean)[None] + errors
        return draws, judged(out.verdict, moments, lost_at)

    x, verdict = for_each_series(one, arguments, keys=(jax.random.split(key, (*batch, draws)), 1))
    return jnp.moveaxis(x, len(batch), 0), verdict


def sample_posterior(
    key: Any,
    model: Any,
    y: Any,
    u: Any = None,
    *,
    draws: int | None = None,
    form: str = "joseph",
    gate: Any = None,
) -> Array:
    """Draw trajectories `(T, n)` from p(x | y). `draws` adds a first axis.

    For a nonlinear model, they come from the smoother's Gaussian approximation. A state that
    stays diffuse has no draws, and is NaN.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> x = jkf.sample_posterior(jax.random.key(0), model, [1.0, 2.0, 3.0], draws=100_000)
    >>> print(x.mean(axis=0).ravel().round(1))
    [0.9 1.8 2.4]
    """
    arguments, count = (
        read_arguments(model, y, u, gate=gate),
        as_count("draws", 1 if draws is None else draws),
    )
    sample = partial(_sample, read_key(key), arguments)
    x, verdict = sample(read_form(form), count)
    announce(arguments.y, verdict, x.dtype, form, lambda form: sample(form, count)[1].status)
    return x[0] if draws is None else x
