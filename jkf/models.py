"""Ready-made models. Every number may be traced, so each can be built inside `fit_params`.

Unless `P0` is given, states that wander start diffuse, and ARMA states start stationary.
To estimate the parameters of a time series by name, use `jkf.components`.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag
from scipy.special import factorial

from jkf._linalg.exponential import discretize
from jkf._model import checks, time_series
from jkf._model.arrays import (
    as_count,
    as_floats,
    common_dtype,
    concrete,
    on_host_if_plain,
)
from jkf._model.base import STATIONARY
from jkf._model.dtypes import Numbers
from jkf._model.fields import split_fields
from jkf._model.linear import Model
from jkf._model.nonlinear import NonlinearModel
from jkf._model.shapes import FieldLike, PerStep, shape_field
from jkf._model.turning import along_circle, position, turn
from jkf._passes.prior import prior_cov
from jkf._types import Numeric

__all__ = [
    "add",
    "arma",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "local_level",
    "local_linear_trend",
    "seasonal",
    "singer",
]


def _wandering(m0: Numeric | None, P0: Numeric | None, **fields: FieldLike) -> Model:
    return Model(**fields, m0=m0, P0=P0, diffuse=P0 is None)


class _Powers(NamedTuple):
    """A matrix whose entries are multiples of powers of the time step."""

    scale: np.ndarray
    power: np.ndarray

    def at(self, dt: Numbers) -> Numbers:
        powers = [dt**k for k in range(self.power.max() + 1)]
        stacked = jnp.stack(powers) if isinstance(dt, jax.Array) else np.array(powers)
        return self.scale.astype(dt.dtype) * stacked[self.power]


@functools.cache
def _integrals(order: int) -> tuple[_Powers, _Powers]:
    """F and Q of a position and its derivatives, in one dimension and for a density of 1."""
    depths = np.arange(order)[::-1]
    i, j = depths[:, None], depths[None, :]
    ahead, both = np.maximum(i - j, 0), i + j + 1
    noise = 1 / (both * factorial(i) * factorial(j))
    return _Powers((i >= j) / factorial(ahead), ahead), _Powers(noise, both)


def _read_number(name: str, value: Numeric, *, positive: bool = False) -> Numbers:
    number = on_host_if_plain(
        as_floats(name, value.values if isinstance(value, PerStep) else value)
    )
    known = concrete(number)
    if number.ndim or not (known is None or (known > 0 if positive else known >= 0)):
        raise ValueError(
            f"{name} must be one number, {'above 0' if positive else 'not negative'}, but it is "
            f"{number}."
            + " For uneven steps, use ContinuousModel.at_times or jkf.integrate."
            * (name == "dt")
        )
    return number


def _kron(a: Numbers, b: Numbers) -> Numbers:
    dtype = common_dtype([a, b])
    a, b = a.astype(dtype), b.astype(dtype)
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


def _read_per_axis(cov: Numeric, dims: int) -> Numbers:
    full = on_host_if_plain(shape_field("Q", as_floats("Q", cov), 0, {"k": as_count("dims", dims)}))
    checks.check_finite("Q", full)
    checks.check_covariance("Q", full)
    return full


def _along_each_axis(f: Numbers, q: Numbers, scale: Numbers) -> dict[str, Numbers]:
    """F, H and Q, from those of one axis. The positions come first, and are measured."""
    dims = len(scale)
    return {"F": _kron(f, np.eye(dims)), "H": np.eye(dims, len(f) * dims), "Q": _kron(q, scale)}


def _integrated_noise(order: int, dims: int, dt: Numeric, density: Numeric) -> dict[str, Numbers]:
    """Position and its derivatives up to one that white noise drives."""
    f, q = (own.at(_read_number("dt", dt)) for own in _integrals(order))
    return _along_each_axis(f, q, _read_per_axis(density, dims))


def constant_velocity(
    dims: int = 1,
    *,
    dt: Numeric = 1.0,
    density: Numeric = 1.0,
    R: Numeric = 1.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model:
    """Measured positions, then velocities, driven by white acceleration of this `density`.

    >>> jkf.models.constant_velocity(dt=2.0).Q.round(4).tolist()
    [[2.6667, 2.0], [2.0, 2.0]]
    """
    return _wandering(m0, P0, **_integrated_noise(2, dims, dt, density), R=R)


def constant_acceleration(
    dims: int = 1,
    *,
    dt: Numeric = 1.0,
    density: Numeric = 1.0,
    R: Numeric = 1.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model:
    """Measured positions, then velocities and accelerations, driven by white jerk.

    >>> jkf.models.constant_acceleration(2).F.shape
    (6, 6)
    """
    return _wandering(m0, P0, **_integrated_noise(3, dims, dt, density), R=R)


def singer(
    dims: int = 1,
    *,
    dt: Numeric = 1.0,
    time_constant: Numeric = 10.0,
    variance: Numeric = 1.0,
    R: Numeric = 1.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model:
    """Measured positions, then velocities and accelerations that fade (Singer, 1970).

    An acceleration has this `variance` in the long run, and the correlation exp(-t / time_constant)
    over a time t. Without `P0` it starts so, and the other states are diffuse.

    >>> print(jkf.models.singer(dt=2.0, time_constant=2.0).F[2].round(4))
    [0.     0.     0.3679]
    """
    step = jnp.asarray(_read_number("dt", dt))
    rate = 1 / _read_number("time_constant", time_constant, positive=True).astype(step.dtype)
    scale, last = _read_per_axis(variance, dims), np.diag([0, 0, 1]).astype(step.dtype)
    f, _, q = jax.jit(discretize)(
        np.eye(3, k=1, dtype=step.dtype) - rate * last, 2 * rate * last, step
    )
    diffuse = [P0 is None] * 2 * dims + [False] * dims
    first = _kron(last, scale) if P0 is None else P0
    return Model(**_along_each_axis(f, q, scale), R=R, m0=m0, P0=first, diffuse=diffuse)


def coordinated_turn(
    rate: Numeric | None = None,
    *,
    dt: Numeric = 1.0,
    density: Numeric = 1.0,
    rate_density: Numeric | None = None,
    R: Numeric = 1.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model | NonlinearModel:
    """Motion in a plane along a circle, anticlockwise at a positive `rate`, in radians per time.

    With a given `rate` it is linear, and has the states and noise of `constant_velocity(2)`.
    Without one, the rate is a fifth state, which white noise of `rate_density` drives, by default
    1e-4. That model is nonlinear, and needs `P0`. For another `dt`, build it again, as Q changes.

    >>> quarter = jkf.models.coordinated_turn(np.pi / 2)
    >>> print((quarter.F @ np.array([0, 0, 1.0, 0])).round(4))
    [0.6366 0.6366 0.     1.    ]
    """
    fields = _integrated_noise(2, 2, dt, density)
    step = jnp.asarray(_read_number("dt", dt), common_dtype([fields["Q"]]))
    if rate is None:
        drift = _read_number("rate_density", 1e-4 if rate_density is None else rate_density) * step
        q = block_diag(fields["Q"], drift.reshape(1, 1))
        return NonlinearModel(turn, position, q, R, m0, P0, params={"dt": step})
    if rate_density is not None:
        raise ValueError("rate_density drives a rate that is a state. Leave out either it or rate.")
    if (speed := as_floats("rate", rate)).ndim:
        raise ValueError(f"rate must be one number, but it has shape {speed.shape}.")
    columns = jnp.eye(4, dtype=step.dtype)
    fields["F"] = jax.vmap(along_circle, (1, None, None), 1)(
        columns, jnp.asarray(speed, step.dtype), step
    )
    return _wandering(m0, P0, **fields, R=R)


def local_level(
    level: Numeric = 1.0, *, R: Numeric = 1.0, m0: Numeric | None = None, P0: Numeric | None = None
) -> Model:
    """A random walk whose steps have the variance `level`, measured with variance `R`.

    >>> jkf.models.local_level(2.0).diffuse
    (True,)
    """
    return _wandering(m0, P0, F=1.0, H=1.0, Q=level, R=R)


def local_linear_trend(
    level: Numeric = 1.0,
    slope: Numeric = 1.0,
    *,
    R: Numeric = 1.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model:
    """A level that moves by a slope. Both take random steps, of these variances.

    >>> jkf.models.local_linear_trend(0.5, 0.25).Q.tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    f, h, _ = time_series.trend(2)
    return _wandering(m0, P0, F=f, H=h, Q=[level, slope], R=R)


def seasonal(
    period: float,
    variance: Numeric = 0.0,
    *,
    harmonics: int | None = None,
    R: Numeric = 0.0,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model:
    """A sum of sinusoids of this `period` in steps, each drifting with this `variance`.

    The period need not be whole, but cannot be traced. By default, all harmonics are in.

    >>> jkf.models.seasonal(12).F.shape
    (11, 11)
    """
    f, h, _ = time_series.Season.read(period, harmonics).sinusoids()
    return _wandering(m0, P0, F=f, H=h, Q=variance, R=R)


def _coefficients(name: str, value: object) -> jax.Array:
    array = as_floats(name, value)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must hold one number for each lag, but it has shape {array.shape}."
        )
    return jnp.atleast_1d(array)


def arma(ar: Numeric = (), ma: Numeric = (), variance: Numeric = 1.0, *, R: Numeric = 0.0) -> Model:
    """y[t] = Σ ar[i] y[t-1-i] + e[t] + Σ ma[i] e[t-1-i], where e has this `variance`.

    >>> print(jkf.init(jkf.models.arma([0.9])).cov.round(4))
    [[5.2632]]
    """
    f, h, g = time_series.arma(_coefficients("ar", ar), _coefficients("ma", ma))
    return Model(F=f, G=g, H=h, Q=variance, R=R, P0=STATIONARY)


def _in_type(model: Model, dtype: np.dtype) -> Model:
    if model._dtype == dtype:
        return model
    return model._with(**{name: a.astype(dtype) for name, a in model._arrays().items()})


def _is_plain(leaf: Numbers) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and not getattr(leaf, "committed", False)


def _are_numpy(arrays: Sequence[Numbers]) -> bool:
    """NumPy is used where it can be, as JAX would compile each operation."""
    return all(isinstance(on_host_if_plain(array), np.ndarray) for array in arrays)


def _joined(arrays: Sequence[Numbers], axis: int = 0) -> Numbers:
    return np.concatenate(arrays, axis) if _are_numpy(arrays) else jnp.concatenate(arrays, axis)


def _diagonal_blocks(blocks: Sequence[Numbers]) -> Numbers:
    return (scipy.linalg.block_diag if _are_numpy(blocks) else block_diag)(*blocks)


def _joined_mean(components: Sequence[Model]) -> Numbers | str:
    """The word "stationary" where it fits all, so that the mean goes on following the fields."""

    def fits(part: Model) -> bool:
        rests_at_zero = part.P0 is STATIONARY and part.state_offset is None
        return part.m0 is STATIONARY or (
            part._has_default_mean() and (rests_at_zero or all(part.diffuse))
        )

    if any(part.m0 is STATIONARY for part in components) and all(map(fits, components)):
        return STATIONARY
    return _joined([part._first_mean() for part in components])


def add(*components: Model) -> Model:
    """The model of the sum of independent components' measurements. Their states are joined.

    >>> model = jkf.models.add(jkf.models.local_level(), jkf.models.arma([0.5]))
    >>> model.H.tolist(), model.diffuse
    ([[1.0, 1.0]], (True, False))
    """
    if not components or not all(isinstance(part, Model) for part in components):
        raise ValueError("add takes one or more jkf.Model, as separate arguments.")
    if any(part.varying or part.batch_shape for part in components):
        raise ValueError(
            "add needs constant, single models. Make fields per_step, or stack, afterwards."
        )
    for what, sizes in (
        ("sensors", {len(part.H) for part in components}),
        ("inputs", {x.shape[1] for part in components for x in (part.B, part.D) if x is not None}),
    ):
        if len(sizes) > 1:
            raise ValueError(
                f"Components must have the same number of {what}, not {sorted(sizes)}."
            )

    default_mean = all(part._has_default_mean() for part in components)
    dtype = common_dtype(jax.tree.leaves(components))
    components = tuple(_in_type(part, dtype) for part in components)
    if all(map(_is_plain, leaves := jax.tree.leaves(components))) and not all(
        leaf.weak_type for leaf in leaves if isinstance(leaf, jax.Array)
    ):
        components = jax.tree.map(np.asarray, components)
    parts = [split_fields(part)[0] for part in components]
    fields = {name: _diagonal_blocks([getattr(part, name) for part in parts]) for name in "FQ"}
    fields["H"] = _joined([part.H for part in parts], axis=1)
    for name in sorted(set().union(*(part.present() for part in parts)) - set("FQH")):
        values = [getattr(part, name) for part in parts]
        like = next(value for value in values if value is not None)
        if name in ("R", "D", "measurement_offset"):
            fields[name] = functools.reduce(operator.add, (a for a in values if a is not None))
        else:
            blanks = [np.zeros((len(part.F), *like.shape[1:]), like.dtype) for part in parts]
            fields[name] = _joined(
                [b if v is None else v for v, b in zip(values, blanks, strict=True)]
            )

    p0: Numbers | str | None = (
        STATIONARY if any(part.P0 is STATIONARY for part in components) else None
    )
    if any(not (part.P0 is STATIONARY or all(part.diffuse)) for part in components):
        p0 = _diagonal_blocks([prior_cov(part)[0] for part in components])
    diffuse = [flag for part in components for flag in part.diffuse]
    model = Model(**fields, m0=_joined_mean(components), P0=p0, diffuse=diffuse)
    return model._with(_default_mean=default_mean)
