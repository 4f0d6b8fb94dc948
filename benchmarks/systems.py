"""Dense random stable systems, data from them, and how dynamax takes them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference as dynamax

import jkf


class System(NamedTuple):
    """One step before the first measurement, the state is standard normal."""

    F: Any
    H: Any
    Q: Any
    R: Any

    @property
    def P0(self) -> Any:
        return self.F @ self.F.mT + self.Q

    def model(self) -> jkf.Model:
        build: Any = lambda s: jkf.Model(*s, P0=s.P0)  # noqa: E731
        return (jax.vmap(build) if self.F.ndim == 3 else build)(self)


def random_system(n: int, m: int, count: int | None = None, seed: int = 0) -> System:
    rng, lead = np.random.default_rng(seed), () if count is None else (count,)

    def covariance(size: int) -> np.ndarray:
        factor = rng.normal(size=(*lead, size, size))
        return factor @ factor.mT / size + 0.1 * np.eye(size)

    f = rng.normal(size=(*lead, n, n))
    f *= 0.95 / np.abs(np.linalg.eigvals(f)).max(axis=-1)[..., None, None]
    return System(f, rng.normal(size=(*lead, m, n)), covariance(n), covariance(m))


def measurements(system: System, steps: int, runs: int | None = None, missing: float = 0) -> Any:
    y = np.array(jkf.simulate(jax.random.key(0), system.model(), steps, runs=runs)[1])
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    return y


def first_cov(system: System) -> Any:
    """P0, also when F has a leading time axis."""
    return system._replace(F=system.F[0]).P0 if system.F.ndim == 3 else system.P0


def dynamax_params(system: System) -> Any:
    m, n = system.H.shape
    zeros = [jnp.zeros(shape, system.H.dtype) for shape in (n, m, (n, 0), (m, 0))]
    f = jnp.roll(system.F, 1, 0) if system.F.ndim == 3 else system.F  # its entry t leads into t
    return dynamax.ParamsLGSSM(
        dynamax.ParamsLGSSMInitial(zeros[0], first_cov(system)),
        dynamax.ParamsLGSSMDynamics(f, zeros[0], zeros[2], system.Q),
        dynamax.ParamsLGSSMEmissions(system.H, zeros[1], zeros[3], system.R),
    )


def dynamax_study(key: jax.Array, system: System, steps: int, runs: int) -> tuple[jax.Array, ...]:
    """The RMSE and the NEES, as a user of dynamax would find them."""
    params = dynamax_params(system)

    def one_run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, y = dynamax.lgssm_joint_sample(params, key, steps)
        out = dynamax.lgssm_filter(params, y)
        error = out.filtered_means - x
        weights = jnp.linalg.inv(out.filtered_covariances)
        return error**2, jnp.einsum("ti,tij,tj->t", error, weights, error)

    squares, nees = jax.vmap(one_run)(jax.random.split(key, runs))
    return jnp.sqrt(squares.mean(0)), nees.mean(0)
