"""The Kalman-Bucy filter, on a finely sampled signal."""

from jax import Array

from jkf._inference.filtering import filter
from jkf._model.continuous import ContinuousModel
from jkf._model.results import result
from jkf._types import Numeric


@result
class BucyResult:
    """What `kalman_bucy` returns. Row t belongs to the time t dt, given the signal before it."""

    mean: Array
    """(T, n): the estimate of the state."""
    cov: Array
    """(T, n, n): the covariance of its error."""
    status: Array
    """A `Status` for each series."""


def kalman_bucy(
    system: ContinuousModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    dt: Numeric,
    form: str = "joseph",
) -> BucyResult:
    """Estimate the state from a signal, of which `y[t]` is the mean over the next `dt`.

        dm/dt = A m + B u + (P Hᵀ + N) R⁻¹ (y - H m - D u)

    The equation is stepped as the filter of `system.discretize(dt)`, which is stable at any `dt`
    and differs from it by O(dt). `covariance_at` gives the exact P.

    >>> system = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R_density=1.0, P0=1.0)
    >>> out = jkf.kalman_bucy(system, np.ones(10_001), dt=1e-4)
    >>> print(f"{out.mean[-1, 0]:.3f} {1 - np.exp(-1):.3f}")
    0.632 0.632
    """
    if not isinstance(system, ContinuousModel) or system.R_density is None:
        raise ValueError(
            "kalman_bucy needs a jkf.ContinuousModel with R_density. For separate samples of "
            "covariance R, use jkf.filter(system.discretize(dt), y)."
        )
    out = filter(system.discretize(dt), y, u, form=form, keep=("predicted_mean", "predicted_cov"))
    return BucyResult(out.predicted_mean, out.predicted_cov, out.status)
