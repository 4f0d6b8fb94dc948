"""Range-and-bearing tracking, with the extended and the unscented filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax

import jkf
from benchmarks.harness import Contender, heading, race, row

F = np.kron([[0.999, 0.1], [0, 0.95]], np.eye(2))
Q, R, ORIGIN = 0.01 * np.eye(4), np.diag([0.25, 1e-4]), np.array([100.0, 0.0])


def move(x: Any, *_: Any) -> Any:
    return F @ x


def range_and_bearing(x: Any, *_: Any) -> Any:
    east, north = x[:2] + ORIGIN
    return jnp.array([jnp.sqrt(east**2 + north**2), jnp.arctan2(north, east)])


def compare(method: str, runs: int | None, steps: int) -> None:
    points = dynamax.UKFHyperParams()
    model = jkf.NonlinearModel(
        move, range_and_bearing, Q, R, P0=1.0, method=method, sigma_points=points
    )
    params = dynamax.ParamsNLGSSM(
        jnp.zeros(4), jnp.eye(4), move, jnp.asarray(Q), range_and_bearing, jnp.asarray(R)
    )
    y = jkf.simulate(jax.random.key(0), model, steps, runs=runs)[1]

    def by_jkf(y: Any) -> Any:
        out = jkf.filter(model, y, keep=("mean", "cov"))
        return out.mean, out.cov

    def peer(params: Any, y: Any) -> Any:
        if method == "extended":
            return dynamax.extended_kalman_filter(params, y)
        return dynamax.unscented_kalman_filter(params, y, points)

    def by_dynamax(y: Any) -> Any:
        out = peer(params, y)
        return out.filtered_means, out.filtered_covariances

    def our_likelihood(noises: Any, y: Any) -> Any:
        return jkf.log_likelihood(model.replace(Q=noises[0], R=noises[1]), y)

    def their_likelihood(noises: Any, y: Any) -> Any:
        own = params._replace(dynamics_covariance=noises[0], emission_covariance=noises[1])
        return peer(own, y).marginal_loglik

    def filtering(function: Any) -> Contender:
        compiled = jax.jit(jax.vmap(function) if runs else function)
        return Contender(lambda: compiled(y))

    def gradient(likelihood: Any) -> Contender:
        each = jax.vmap(likelihood, (None, 0)) if runs else likelihood
        compiled = jax.jit(jax.value_and_grad(lambda noises, y: each(noises, y).sum()))
        return Contender(
            lambda: compiled((Q, R), y), lambda out: [out[0], *(a + a.T for a in out[1])]
        )

    # dynamax adds 1e-9 to each innovation variance, which shows beside a bearing's 1e-4.
    size, unit = f"{runs or 1:,} × {steps:,}", 1e-9 * y[..., 0].size
    times = race({"jkf": filtering(by_jkf), "dynamax": filtering(by_dynamax)}, 1e-4)
    row(f"{method} filter, {size}", times, unit)
    times = race({"jkf": gradient(our_likelihood), "dynamax": gradient(their_likelihood)}, 1e-2)
    row(f"its likelihood's gradient, {size}", times, unit)


def main() -> None:
    heading("Range and bearing", "ns a step")
    for method in ("extended", "unscented"):
        compare(method, None, 20_000)
        compare(method, 1024, 200)
