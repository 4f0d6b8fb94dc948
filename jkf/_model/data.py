"""Reading measurements and inputs, and checking them against a model."""

from typing import Any

import jax
import numpy as np

from jkf._model.arrays import as_array, concrete
from jkf._model.base import BaseModel
from jkf._model.checks import check_finite, first_index
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.nonlinear import NonlinearModel
from jkf._model.shapes import PerStep
from jkf._model.status import warn


def check_model(model: Any) -> None:
    if isinstance(model, ContinuousModel):
        raise ValueError("model is continuous. Pass model.discretize(dt) or model.at_times(times).")
    if not isinstance(model, Model | NonlinearModel):
        raise ValueError(
            f"model must be a jkf.Model or jkf.NonlinearModel, but it is a {type(model).__name__}."
        )


def check_linear(model: Any, caller: str) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"{caller} needs a linear jkf.Model, not a {type(model).__name__}.")


def read_gain(model: Any, gain: Any, steps: int) -> Any:
    """An `(n, m)` array, or a `PerStep` of them. A batch of models may bring a batch of gains."""
    check_linear(model, "gain")
    varies = isinstance(gain, PerStep)
    array = as_array("gain", gain.values if varies else gain)
    m, n = model.H.shape[-2:]
    expected = (steps,) * varies + (n, m)
    if m == 1 and array.shape in (expected[:-1], expected[:-2] if n == 1 else None):
        array = array.reshape(expected)
    if array.shape not in (expected, model.batch_shape + expected):
        raise ValueError(
            f"gain must have shape {expected}, states by sensors, but it has shape {array.shape}."
            + " If it varies over time, pass gain=jkf.per_step(...)." * (array.ndim > len(expected))
        )
    check_finite("gain", array)
    return PerStep(array) if varies else array


def _read_series(name: str, value: Any, width: int, noun: str) -> Any:
    array = as_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}. Give at least one step.")
    if array.ndim == 1 and width == 1:
        return array[:, None]
    if array.ndim >= 2 and array.shape[-1] == width:
        return array
    message = (
        f"{name} must have shape (T, {width}), one column for each {noun} after any batch axes, "
        f"but it has shape {array.shape}."
    )
    if array.ndim >= 2 and array.shape[-2] == width:
        message += f" It looks transposed: pass {name}.{'T' if array.ndim == 2 else 'mT'}."
    elif array.shape == (width,):
        message += f" For a single step, pass {name}[None]."
    if array.ndim >= 2 and width == 1:
        message += f" For a batch of series with one {noun}, pass {name}[..., None]."
    raise ValueError(message)


def _read_one_step(name: str, value: Any, width: int, noun: str) -> Any:
    array = as_array(name, value)
    if array.ndim == 0 and width == 1:
        return array[None]
    if array.ndim == 0 or array.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape ({width},), one value for each {noun} after any batch axes, "
            f"but it has shape {array.shape}."
        )
    return array


def read_measurements(model: Any, y: Any, *, one_step: bool = False) -> Any:
    sensors = model.sensors
    if one_step and y is None:
        return np.full(sensors, np.nan, np.float32)
    y = (_read_one_step if one_step else _read_series)("y", y, sensors, "sensor")
    if isinstance(y, np.ndarray) and y.dtype.kind != "f":
        y = y.astype(np.int64)
    if isinstance(y, np.ndarray) and y.itemsize >= 8 and not jax.config.read("jax_enable_x64"):
        warn_of_rounding(model, y, "JAX's 64-bit mode is off, so y becomes float32")
    return y


def takes_inputs(model: Any) -> bool:
    return isinstance(model, NonlinearModel) or model.B is not None or model.D is not None


def _input_width(model: Model, u: Any, needed_by: str) -> int:
    loadings = {name: vars(model)[name] for name in "BD" if vars(model)[name] is not None}
    for name in loadings.keys() & set(needed_by) if u is None else ():
        raise ValueError(f"The model has {name}, so it needs inputs, but u is None. Pass u.")
    if u is not None and not loadings:
        raise ValueError("u was given, but the model has neither B nor D. Add one, or drop u.")
    return max((loading.shape[-1] for loading in loadings.values()), default=0)


def read_inputs(
    model: Any, u: Any, steps: int | None, needed_by: str = "BD", counted: str = ""
) -> Any:
    """The inputs for so many steps, or for a single step without a time axis."""
    if isinstance(model, NonlinearModel):
        u = None if u is None else as_array("u", u)
        width = 1 if u is None or u.ndim <= (steps is not None) else u.shape[-1]
        names = needed_by.replace("B", "f").replace("D", "h")
        model._check_functions(None if u is None else np.empty(width), names)
    else:
        width = _input_width(model, u, needed_by)
    if u is None:
        return None
    u = (_read_one_step if steps is None else _read_series)("u", u, width, "input")
    if steps is not None and u.shape[-2] != steps:
        raise ValueError(
            f"u must have one row for each of the {steps} steps{counted}, but it has "
            f"{u.shape[-2]}. Row t moves the state from step t to t + 1."
        )
    check_finite("u", u)
    return u.astype(np.float64) if isinstance(u, np.ndarray) and u.dtype.kind != "f" else u


def check_steps(model: BaseModel, steps: int, counted: str = "") -> None:
    for name in model.varying:
        length = vars(model)[name].shape[-model._rank(name)]
        if length != steps:
            raise ValueError(
                f"{name} is per_step, so it needs one entry for each of the {steps} steps"
                f"{counted}, but it has {length}. The last entry of F or Q moves past the data."
            )


def refuse_infinite(y: Any) -> None:
    """Raise on an infinite measurement. Callers spare clean runs this pass over the data."""
    values = concrete(y)
    if values is not None and np.isinf(values).any():
        raise ValueError(
            f"y must not be infinite, but y{first_index(np.isinf(values))} is. "
            "Mark a missing value with NaN."
        )


def refuse_unfittable(y: Any) -> None:
    refuse_infinite(y)
    values = concrete(y)
    if values is not None and np.isnan(values).all():
        raise ValueError("y must hold at least one value to fit to, but all are missing.")


def warn_of_rounding(model: Any, y: Any, cause: str) -> None:
    """Warn if float32 is too coarse for measurements of this size."""
    values, noise = concrete(y), _noise_deviations(model)
    if values is None or noise is None:
        return
    largest = np.fmax.reduce(np.abs(values).reshape(-1, values.shape[-1]), axis=0, initial=0)
    error = largest * np.finfo(np.float32).eps / 2
    for sensor in np.flatnonzero(np.isfinite(error) & (noise > 0) & (error > 0.02 * noise))[:1]:
        warn(
            f"{cause}. Rounding moves sensor {sensor} by up to {error[sensor]:.2g}, beside noise "
            f"of {noise[sensor]:.2g}. Use float64, with jax.config.update('jax_enable_x64', True) "
            "at start-up, or subtract an origin."
        )


def _noise_deviations(model: Any) -> np.ndarray | None:
    """Each sensor's least noise; for a perfect sensor, what one step's process noise adds."""

    def variances(cov: str, *loadings: str) -> np.ndarray | None:
        total = concrete(vars(model)[cov])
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
