"""Checks on the values of fields. Traced values pass here, and get a status when they run."""

import jax.numpy as jnp
import numpy as np

from jkf._model.arrays import concrete
from jkf._model.dtypes import Numbers

TOTAL_WITHIN = 1e-4
"""How far from 1 probabilities may add up to. They are then scaled to do so exactly."""


def first_index(faults: np.ndarray) -> str:
    return f"[{', '.join(map(str, np.argwhere(faults)[0]))}]" if faults.ndim else ""


def check_finite(name: str, value: Numbers) -> None:
    array = concrete(value)
    if array is not None and not np.isfinite(array).all():
        faults = ~np.isfinite(array)
        raise ValueError(
            f"{name} must be finite, but {name}{first_index(faults)} is {array[faults][0]}."
            + " For a flat prior, pass diffuse=True." * (name == "P0")
            + " Only y may have missing values: in its gaps, any valid number will do."
            * bool(np.isnan(array).any())
        )


def check_variances(name: str, value: Numbers) -> None:
    variances = concrete(value)
    if variances is not None and (variances < 0).any():
        raise ValueError(
            f"{name} must be positive semi-definite, but its diagonal entry "
            f"{first_index(variances < 0)} is {variances[variances < 0][0]:.6g}."
        )


def check_probabilities(name: str, value: Numbers) -> None:
    """Those along the last axis must add up to 1."""
    chances = concrete(value)
    if chances is None:
        return
    if (chances < 0).any():
        raise ValueError(
            f"{name} holds probabilities, but {name}{first_index(chances < 0)} is negative."
        )
    totals = chances.sum(axis=-1)
    if (faults := np.abs(totals - 1) > TOTAL_WITHIN).any():
        transposed = chances.ndim > 1 and np.allclose(chances.sum(axis=-2), 1)
        raise ValueError(
            f"{name}{first_index(faults)} must add up to 1, but it adds up to "
            f"{totals[faults].flat[0]:.6g}."
            + " It looks transposed: entry [i, j] leads from mode i to mode j."
            * transposed
        )


def check_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Per-step fields must have the same number of steps, but {found}.")


def check_batches(leading: dict[str, tuple[int, ...]]) -> None:
    """Refuse fields whose batch axes do not broadcast."""
    batched = {name: shape for name, shape in leading.items() if shape}
    try:
        if len(batched) > 1:
            jnp.broadcast_shapes(*batched.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in batched.items())
        raise ValueError(f"The batch axes of a model's fields must agree, but {found}.") from None


def check_covariance(name: str, value: Numbers) -> None:
    """Refuse what is not symmetric and semi-definite, judged on the scale of correlations."""
    array = concrete(value)
    if array is None:
        return
    variances = array.diagonal(0, -2, -1)
    if np.count_nonzero(array) == np.count_nonzero(variances) and variances.min(initial=0) >= 0:
        return
    narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    tolerance = array.shape[-1] * (1e-6 if narrow else 1e-10)
    array = array.astype(np.float64)
    variances = np.diagonal(array, axis1=-2, axis2=-1)
    check_variances(name, variances)
    deviations = np.sqrt(variances)
    scale = deviations[..., :, None] * deviations[..., None, :]
    lopsided = np.abs(array - array.swapaxes(-1, -2)) > 100 * tolerance * scale
    if lopsided.any():
        raise ValueError(
            f"{name} must be symmetric, but entry {first_index(lopsided)} is "
            f"{array[lopsided][0]:.6g} and its mirror is {array.swapaxes(-1, -2)[lopsided][0]:.6g}."
            " If it is a Cholesky factor L, pass L @ L.T."
        )
    correlations = np.divide(array, scale, out=2.0 * (array != 0), where=scale > 0)
    indefinite = np.linalg.eigvalsh(correlations)[..., 0] < -tolerance
    if indefinite.any():
        lowest = np.linalg.eigvalsh(array[indefinite][0])[0]
        raise ValueError(
            f"{name} must be positive semi-definite, but {name}{first_index(indefinite)} "
            f"has the eigenvalue {lowest:.6g}."
        )


def check_correlation(q: np.ndarray, r: np.ndarray, n: np.ndarray) -> None:
    """Refuse an N that is too large for Q and R. Leading axes must broadcast."""
    if q is None or r is None or n is None:
        return
    lead = np.broadcast_shapes(q.shape[:-2], r.shape[:-2], n.shape[:-2])
    q, r, n = (np.broadcast_to(a, lead + a.shape[-2:]) for a in (q, r, n))
    try:
        check_covariance("[[Q, N], [N.T, R]]", np.block([[q, n], [n.swapaxes(-1, -2), r]]))
    except ValueError as error:
        raise ValueError(f"N is too large for Q and R: {error}") from None


def check_stationary(
    field: str, transition: Numbers, diffuse: tuple[bool, ...], *, continuous: bool = False
) -> None:
    """Refuse dynamics under which the states that are not diffuse never settle."""
    f, flat, name = concrete(transition), np.array(diffuse), "A" if continuous else "F"
    if f is None or flat.all():
        return
    rows = f[..., ~flat, :].astype(np.float64)
    if rows[..., flat].any():
        raise ValueError(
            f"{field}='stationary' needs states that no diffuse state drives, but {name} feeds a "
            f"diffuse state into the others. Mark those as diffuse too, or give {field}."
        )
    modes, margin = np.linalg.eigvals(rows[..., ~flat]), 16 * np.finfo(f.dtype).eps
    measure, worst = (
        ("real part", modes.real.max()) if continuous else ("modulus", np.abs(modes).max())
    )
    if worst >= (-margin * np.abs(modes).max() if continuous else 1 - margin):
        raise ValueError(
            f"{field}='stationary' needs a stable {name}, but {name} has an eigenvalue of "
            f"{measure} {worst:.6g}. Give {field}, or mark the states that wander with diffuse=."
        )
