"""Dense random stable systems, and data from them."""

from typing import Any, NamedTuple

import jax
import numpy as np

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
