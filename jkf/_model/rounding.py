"""The warning that float32 is too coarse for the measurements."""

import numpy as np

from jkf._model.arrays import concrete
from jkf._model.status import warn


def warn_of_rounding(model: object, y: object, cause: str) -> None:
    """Warn if float32 is too coarse for measurements of this size."""
    values, noise = concrete(y), _noise_deviations(getattr(model, "modes", [model])[0])
    if values is not None and noise is not None:
        warn_if_coarse(values, noise, cause)


def warn_if_coarse(values: np.ndarray, noise: np.ndarray, cause: str) -> None:
    """`noise` holds a deviation for each column."""
    sizes = np.abs(values if values.dtype.kind == "f" else values.astype(np.float64))
    largest = np.fmax.reduce(sizes.reshape(-1, values.shape[-1]), axis=0, initial=0)
    error = largest * np.finfo(np.float32).eps / 2
    for sensor in np.flatnonzero(np.isfinite(error) & (noise > 0) & (error > 0.02 * noise))[:1]:
        warn(
            f"{cause}. Rounding moves sensor {sensor} by up to {error[sensor]:.2g}, beside noise "
            f"of {noise[sensor]:.2g}. Use float64, with jax.config.update('jax_enable_x64', True) "
            "at start-up, or subtract an origin."
        )


def _noise_deviations(model: object) -> np.ndarray | None:
    """Each sensor's least noise; for a perfect sensor, what one step's process noise adds."""

    def variances(cov: str, *loadings: str) -> np.ndarray | None:
        total = None if vars(model)[cov] is None else concrete(vars(model)[cov])
        if total is not None and cov == "R" and vars(model)["_diagonal"]:
            total = np.diag(total.reshape(-1, total.shape[-1]).min(axis=0))
        for loading in (vars(model).get(name) for name in loadings):
            if loading is not None:
                matrix = concrete(loading)
                if matrix is None or total is None:
                    return None
                total = total.reshape(-1, *total.shape[-2:])[0]
                matrix = matrix.reshape(-1, *matrix.shape[-2:])[0]
                total = matrix @ total @ matrix.T
        if total is None:
            return None
        return np.diagonal(total, axis1=-2, axis2=-1).reshape(-1, total.shape[-1]).min(axis=0)

    own = variances("R", "E")
    if own is not None and not own.all() and "H" in vars(model):
        driven = variances("Q", "G", "H")
        own = own if driven is None else np.where(own > 0, own, driven)
    return None if own is None else np.sqrt(np.abs(own))
