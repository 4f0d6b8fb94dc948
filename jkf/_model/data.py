"""Reading measurements and inputs, and checking them against a model."""

import jax
import numpy as np

from jkf._model.arrays import as_array, concrete
from jkf._model.base import BaseModel
from jkf._model.checks import check_finite, first_index
from jkf._model.continuous import ContinuousModel
from jkf._model.dtypes import Numbers, without_wrapping
from jkf._model.labels import check_time_axis
from jkf._model.linear import Model
from jkf._model.nonlinear import NonlinearModel
from jkf._model.rounding import warn_of_rounding
from jkf._model.shapes import FieldLike, PerStep
from jkf._model.switching import DiscreteModel, SwitchingModel
from jkf._types import Numeric

_HALF_PRECISION = (np.dtype(np.float16), np.dtype(jax.numpy.bfloat16))
"""Left as they are, because a study's checkpoint knows its inputs by their bytes."""
_DOUBLE = np.dtype(np.float64)


def check_model(model: object) -> None:
    if isinstance(model, ContinuousModel):
        raise ValueError("model is continuous. Pass model.discretize(dt) or model.at_times(times).")
    if not isinstance(model, DiscreteModel):
        raise ValueError(
            "model must be a jkf.Model, jkf.NonlinearModel or jkf.SwitchingModel, but it is a "
            f"{type(model).__name__}. Only jkf.fit takes components, as in "
            "fit(Level() + Noise(), y), and the .model of its result serves everywhere."
        )
    if model.varying:
        model._check_batch_axes()


def check_linear(model: object, caller: str) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"{caller} needs a linear jkf.Model, not a {type(model).__name__}.")


def _for_jax(name: str, value: object) -> Numbers:
    """Numbers that a compiled call will bring to its own float type."""
    if type(value) is np.ndarray and value.dtype is _DOUBLE:
        return value
    is_ready = isinstance(value, jax.Array) or type(value) is np.ndarray
    if is_ready and value.dtype in _HALF_PRECISION:  # type: ignore[attr-defined]
        return value  # type: ignore[return-value]
    return without_wrapping(as_array(name, value))


def read_gain(model: BaseModel, gain: FieldLike, steps: int) -> Numbers | PerStep:
    """An `(n, m)` array, or a `PerStep` of them. A batch of models may bring a batch of gains."""
    check_linear(model, "gain")
    varies = isinstance(gain, PerStep)
    if isinstance(gain, PerStep) and gain.diagonal:
        raise ValueError("diagonal=True is for covariances, but gain is not one.")
    values = gain.values if isinstance(gain, PerStep) else gain
    if varies and not model.batch_shape:
        check_time_axis("gain", values, 0)
    array = _for_jax("gain", values)
    m, n = model.sensors, len(model.diffuse)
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


def read_series(name: str, value: object, width: int, noun: str) -> Numbers:
    check_time_axis(name, value, -2)
    array = _for_jax(name, value)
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


def _read_one_step(name: str, value: object, width: int, noun: str) -> Numbers:
    array = _for_jax(name, value)
    if array.ndim == 0 and width == 1:
        return array[None]
    if array.ndim == 0 or array.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape ({width},), one value for each {noun} after any batch axes, "
            f"but it has shape {array.shape}."
        )
    return array


def read_measurements(
    model: DiscreteModel, y: Numeric | None, *, one_step: bool = False
) -> Numbers:
    sensors = model.sensors
    if one_step and y is None:
        return np.full(sensors, np.nan, np.float32)
    y = (_read_one_step if one_step else read_series)("y", y, sensors, "sensor")
    if y.itemsize == 2 and y.dtype in _HALF_PRECISION:
        return y.astype(np.float32)
    if y.dtype.kind != "f":
        if y.dtype.itemsize >= 4 and model._dtype == np.float32:
            warn_of_rounding(model, y, "The model is in float32, so y becomes float32 too")
        if isinstance(y, np.ndarray) and y.dtype.itemsize < 8 and y.dtype != np.uint32:
            return y.astype(np.int64)  # so that all of them share one compilation
    elif isinstance(y, np.ndarray) and y.itemsize == 8 and not jax.config.read("jax_enable_x64"):
        warn_of_rounding(model, y, "JAX's 64-bit mode is off, so y becomes float32")
    return y


def takes_inputs(model: DiscreteModel) -> bool:
    if isinstance(model, SwitchingModel):
        return any(map(takes_inputs, model.modes))
    return isinstance(model, NonlinearModel) or model.B is not None or model.D is not None


def _input_width(model: Model, u: Numeric | None, needed_by: str) -> int:
    loadings = {name: vars(model)[name] for name in "BD" if vars(model)[name] is not None}
    for name in loadings.keys() & set(needed_by) if u is None else ():
        raise ValueError(f"The model has {name}, so it needs inputs, but u is None. Pass u.")
    if u is not None and not loadings:
        raise ValueError("u was given, but the model has neither B nor D. Add one, or drop u.")
    return max((loading.shape[-1] for loading in loadings.values()), default=0)


def read_inputs(
    model: DiscreteModel,
    u: Numeric | None,
    steps: int | None,
    needed_by: str = "BD",
    counted: str = "",
) -> Numbers | None:
    """The inputs for so many steps, or for a single step without a time axis."""
    if u is None and not takes_inputs(model):
        return None
    if isinstance(model, SwitchingModel):
        takers = list(filter(takes_inputs, model.modes)) or model.modes[:1]
        return [read_inputs(mode, u, steps, needed_by, counted) for mode in takers][-1]
    if isinstance(model, NonlinearModel):
        if steps is not None:
            check_time_axis("u", u, -2)
        u = None if u is None else _for_jax("u", u)
        width = 1 if u is None or u.ndim <= (steps is not None) else u.shape[-1]
    else:
        width = _input_width(model, u, needed_by)
    if u is None:
        return None
    u = (_read_one_step if steps is None else read_series)("u", u, width, "input")
    if steps is not None and u.shape[-2] != steps:
        raise ValueError(
            f"u must have one row for each of the {steps} steps{counted}, but it has "
            f"{u.shape[-2]}. Row t moves the state from step t to t + 1."
        )
    check_finite("u", u)
    return u.astype(np.float64) if isinstance(u, np.ndarray) and u.dtype.kind != "f" else u


def check_steps(model: BaseModel, steps: int, counted: str = "") -> None:
    for name in model.varying:
        length = model._field(name).shape[-model._rank(name)]
        if length != steps:
            raise ValueError(
                f"{name} is per_step, so it needs one entry for each of the {steps} steps"
                f"{counted}, but it has {length}. The last entry of F or Q moves past the data."
            )


def refuse_infinite(y: object) -> None:
    """Raise on an infinite measurement. Callers spare clean runs this pass over the data."""
    values = None if y is None else concrete(y)
    if values is not None and np.isinf(values).any():
        raise ValueError(
            f"y must not be infinite, but y{first_index(np.isinf(values))} is. "
            "Mark a missing value with NaN."
        )


def refuse_unfittable(y: object, observed: Numbers | None) -> None:
    refuse_infinite(y)
    values = concrete(y if observed is None else observed)
    if values is not None and (np.isnan(values) if observed is None else ~values).all():
        raise ValueError("y must hold at least one value to fit to, but all are missing.")
