"""Small tools for Gaussians. Leading axes are batch axes, and covariances may be singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.gating import chi_squared_quantiles
from jkf._inference.simulation import read_key
from jkf._linalg.factor import root
from jkf._linalg.products import mv
from jkf._loop.batching import over_batch
from jkf._model import checks
from jkf._model.arrays import as_array, as_count, common_dtype
from jkf._model.dtypes import check_range
from jkf._model.results import result
from jkf._passes.simulation import covariance_factor
from jkf._steps.gaussian import Covariance, Noise
from jkf._steps.propagate import propagate
from jkf._types import Numeric

__all__ = ["Ellipsoid", "ellipsoid", "sample", "transform"]


def _read(**given: tuple[Numeric | None, str]) -> dict[str, tuple[Array | None, int]]:
    """Checked arrays of one type with their ranks, from `name=(value, names of its axes)`."""
    arrays = {
        name: as_array(name, value) for name, (value, _) in given.items() if value is not None
    }
    dtype, sizes = common_dtype(arrays.values()), dict[str, int]()
    for name, array in arrays.items():
        axes = given[name][1]
        own = zip(axes, array.shape[-len(axes) :], strict=False)
        if array.ndim < len(axes) or any(sizes.setdefault(a, size) != size for a, size in own):
            expected = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
            raise ValueError(f"{name} must have shape (..., {expected}), not {array.shape}.")
        checks.check_finite(name, array)
        check_range(name, array, dtype)
        if name.endswith("cov"):
            checks.check_covariance(name, array)
    return {
        name: (jnp.asarray(arrays[name], dtype) if name in arrays else None, len(axes))
        for name, (_, axes) in given.items()
    }


def transform(
    mean: Numeric,
    cov: Numeric,
    matrix: Numeric,
    offset: Numeric | None = None,
    noise_cov: Numeric | None = None,
) -> tuple[Array, Array]:
    """The mean and covariance of `matrix @ x + offset + noise`.

    >>> mean, cov = jkf.gaussian.transform([1, 0], [[1, 0], [0, 4]], [[2, 0.5], [0.5, 0.5]])
    >>> mean.tolist(), cov.tolist()
    ([2.0, 0.5], [[5.0, 2.0], [2.0, 1.25]])
    """

    def one(
        mean: Array, cov: Array, matrix: Array, offset: Array | None, noise_cov: Array | None
    ) -> tuple[Array, Array]:
        noise = Noise(0 if noise_cov is None else noise_cov, None)  # type: ignore[arg-type]
        moved = mv(matrix, mean) + (0 if offset is None else offset)
        return moved, propagate(Covariance(cov), matrix, noise).cov

    return over_batch(
        one,
        **_read(
            mean=(mean, "n"),
            cov=(cov, "nn"),
            matrix=(matrix, "mn"),
            offset=(offset, "m"),
            noise_cov=(noise_cov, "mm"),
        ),
    )


def sample(key: Array, mean: Numeric, cov: Numeric, shape: int | tuple[int, ...] = ()) -> Array:
    """Draws from N(mean, cov), with `shape` in front of any batch axes.

    >>> x = jkf.gaussian.sample(jax.random.key(0), [0, 0], [[1, 2], [2, 4]], 100)
    >>> x.shape, bool(jnp.allclose(x[:, 1], 2 * x[:, 0]))
    ((100, 2), True)
    """
    means, factors = over_batch(
        lambda mean, cov: (mean, covariance_factor(cov)), **_read(mean=(mean, "n"), cov=(cov, "nn"))
    )
    sizes = shape if np.iterable(shape) else [shape]
    shape = tuple(as_count("shape", size, least=0) for size in sizes)  # type: ignore[union-attr]
    normals = jax.random.normal(read_key(key), shape + means.shape, means.dtype)
    return over_batch(lambda m, c, z: m + mv(c, z), m=(means, 1), c=(factors, 2), z=(normals, 1))


@result
class Ellipsoid:
    """The points `mean + axes @ (radii * z)` with |z| ≤ 1."""

    radii: Array
    """The half-lengths of the axes, the longest first."""
    axes: Array
    """Their directions, as columns."""
    limit: Array
    """The same region is xᵀ cov⁻¹ x ≤ limit."""


def ellipsoid(cov: Numeric, probability: Numeric = 0.95) -> Ellipsoid:
    """The smallest region around the mean that holds this probability.

    Under a singular covariance it is flat, and holds more.

    >>> print(jkf.gaussian.ellipsoid(np.eye(2), 0.9).limit.round(3))
    4.605
    """
    cov = jnp.asarray(_read(cov=(cov, "nn"))["cov"][0])
    limit = jnp.asarray(
        chi_squared_quantiles("probability", probability, cov.shape[-1])[-1], cov.dtype
    )
    variances, axes = jnp.linalg.eigh(cov)
    return Ellipsoid(root(limit * variances[..., ::-1]), axes[..., ::-1], limit)
