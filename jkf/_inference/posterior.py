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
from jkf._inference.forward_pass import Outcome
from jkf._inference.problem import Problem, conclude, for_each_series
from jkf._inference.simulation import covariance_factor, noise_factors, read_key, standard_normals
from jkf._inference.smoothing import pass_back, traced_pass
from jkf._linalg import flow
from jkf._linalg.products import mv
from jkf._loop.batching import batch_shape
from jkf._loop.recursion import run_every_step
from jkf._model.arrays import as_count
from jkf._steps.forward import predictor_gain


def _smoothing_error(form: str, problem: Problem, out: Outcome, key: Array) -> Array:
    (steps, m), n = problem.varying.y.shape, len(problem.mean)
    normals = standard_normals(key, n + steps * (n + m), problem.mean.dtype)

    def step(error: Array, x: Any) -> tuple[Array, tuple[Array, Array]]:
        trace, now, draws = x
        fields = problem.constant | now | trace.linearized
        process, measurement = noise_factors(fields.Q, fields.R, fields.N, None, None)
        innovation = mv(fields.H, error) + mv(measurement, draws)
        ahead = predictor_gain(fields.F, fields.H, trace.gain, trace.noise_gain)
        following = mv(fields.F, error) + mv(process, draws) - mv(ahead, innovation)
        return following, (innovation, mv(trace.gain, innovation) - error)

    first = mv(covariance_factor(problem.spread.cov), normals[:n])
    xs = (out.records, problem.varying, normals[n:].reshape(steps, n + m))
    innovations, misses = flow.scan(step, first, xs)[1]
    simulated = out._replace(records=out.records._replace(innovation=innovations, mean=misses))
    return pass_back(run_every_step, form, problem, simulated)[0]


@partial(jax.jit, static_argnames=("form", "draws"))
def _sample(key: Array, arguments: Arguments, form: str, draws: int) -> Any:
    model, y, u, *_ = arguments
    batch = batch_shape(model=(model, None), y=(y, 2), u=(u, 2))

    def one(problem: Problem, keys: Array) -> Any:
        out = traced_pass(run_every_step, form, problem)
        mean, cov, _ = pass_back(run_every_step, form, problem, out)
        errors = jax.vmap(partial(_smoothing_error, form, problem, out))(keys)
        mean = jnp.where(jnp.isinf(jnp.diagonal(cov, axis1=1, axis2=2)), jnp.nan, mean)
        return mean[None] + errors, out.tally.status, out.tally.failed_step

    x, *outcome = for_each_series(one, arguments, keys=(jax.random.split(key, (*batch, draws)), 1))
    return jnp.moveaxis(x, len(batch), 0), *outcome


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
    x, *outcome = _sample(read_key(key), arguments, read_form(form), count)
    conclude(arguments.y, *outcome)
    return x[0] if draws is None else x
