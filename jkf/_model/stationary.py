"""The mean that a stable model's state settles at, and a warning where a prior ignores it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.lyapunov import solve_lyapunov
from jkf._linalg.products import identity, zero_outside
from jkf._linalg.solve import solve
from jkf._model.arrays import concrete
from jkf._model.status import warn


def stationary_mean(
    f: Array, offset: Array | None, diffuse: tuple[bool, ...], *, continuous: bool = False
) -> Array:
    """m = F m + offset, or 0 = A m + offset, with zeros for the diffuse states.

    NaN unless the other states are stable, and driven by no diffuse one.
    """
    settles = ~np.array(diffuse)
    driven = jnp.any(jnp.where(np.outer(settles, ~settles), f, 0) != 0)
    eye, f = identity(len(f), f), zero_outside(settles, f)
    f = f - np.diag(~settles).astype(f.dtype) if continuous else f
    # Stability is judged as for the covariance, so that the two fail together.
    cov = solve_lyapunov(lax.stop_gradient(f), jnp.zeros_like(f), continuous=continuous)
    unstable = jnp.isnan(cov[0, 0])
    if offset is None:
        mean = jnp.zeros_like(f[0])
    else:
        mean = solve(-f if continuous else eye - f, jnp.where(settles, offset, 0)[:, None])[:, 0]
    # A product, so that the derivatives are NaN as well.
    return mean * jnp.where(driven | unstable, jnp.nan, 1.0)


def warn_of_zero_mean(offset: Array, diffuse: tuple[bool, ...], *, varies: bool) -> None:
    """Warn if the offset moves a state that starts with the stationary covariance about 0."""
    values, settles = concrete(offset), ~np.array(diffuse)
    # A traced offset may well be the drift of a diffuse state alone.
    if settles.all() if values is None else values[..., settles].any():
        cure = "Give m0" + ", or pass m0='stationary' for the mean that it settles at" * (
            not varies
        )
        warn(
            "P0='stationary' leaves the prior mean at 0, although state_offset moves the state "
            f"away from there. {cure}."
        )
