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

    def by_dynamax(y: Any) -> Any:
        if method == "extended":
            out = dynamax.extended_kalman_filter(params, y)
        else:
            out = dynamax.unscented_kalman_filter(params, y, points)
        return out.filtered_means, out.filtered_covariances

    def contender(function: Any) -> Contender:
        compiled = jax.jit(jax.vmap(function) if runs else function)
        return Contender(lambda: compiled(y))

    # dynamax adds 1e-9 to each innovation variance, which shows beside a bearing's 1e-4.
    times = race({"jkf": contender(by_jkf), "dynamax": contender(by_dynamax)}, 1e-4)
    row(f"{method}, {runs or 1:,} series of {steps:,} steps", times, 1e-9 * y[..., 0].size)


def main() -> None:
    heading("Range and bearing", "ns a step")
    for method in ("extended", "unscented"):
        compare(method, None, 20_000)
        compare(method, 1024, 200)
