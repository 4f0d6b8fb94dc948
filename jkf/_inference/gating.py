"""`gate=` and `robust=` as users pass them."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence, Sized
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc
from jaxtyping import PyTree
from scipy.special import chdtri

from jkf._linalg import flow
from jkf._model.arrays import as_array, as_count, as_floats, concrete, read_indices
from jkf._model.dtypes import Numbers
from jkf._model.exporting import exportable
from jkf._steps.screen import Screen
from jkf._types import Index, Numeric


def _traced_quantiles(probability: Array, freedoms: np.ndarray) -> Array:
    def halve(_: Index, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        below = gammainc(half, middle / 2) < probability
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    half = jnp.asarray(freedoms / 2, probability.dtype)
    upper = flow.sweep(64, halve, (0 * half, 4 * half + 200))[1]
    return jnp.where(probability < 1, upper, jnp.inf)


def _read_probability(name: str, probability: Numeric) -> Numbers:
    given = as_array(name, probability)
    known = concrete(given)
    if given.ndim or not (known is None or 0 < known <= 1):
        raise ValueError(
            f"{name} must be one probability above 0 and at most 1, such as 0.999, "
            f"but it is {probability}."
        )
    return given


def chi_squared_quantiles(name: str, probability: Numeric, most: int) -> Numbers:
    """The quantiles for 1 to `most` degrees of freedom."""
    given = _read_probability(name, probability)
    known, freedoms = concrete(given), np.arange(1, most + 1)
    if known is None:
        return _traced_quantiles(lax.stop_gradient(jnp.asarray(given)), freedoms)
    return chdtri(freedoms, 1 - float(known))


@dataclasses.dataclass(frozen=True, init=False)
class Gate:
    """A validation gate, for `gate=`. A plain probability stands for `Gate(probability)`.

    Args:
        probability: A reading is rejected if its NIS is beyond this chi-squared quantile.
        groups: Lists of sensors, which name each once. Every group is tested alone, and only
            those that fail are left out. Under `robust=`, each also has a weight of its own.
        patience: After so many rejections of a group in a row, the filter takes the next reading
            that fails for the truth: it widens its covariance to allow for it, and takes it in.

    >>> model = jkf.Model(F=1.0, H=[[1], [1]], Q=0.1, R=1.0, P0=1.0)
    >>> out = jkf.filter(model, [[0.5, 50.0]], gate=jkf.Gate(0.999, groups=[[0], [1]]))
    >>> out.mean.tolist(), out.rejected_sensors.tolist()
    ([[0.25]], [[False, True]])
    """

    probability: Numeric
    groups: tuple[tuple[int, ...], ...] | None
    patience: int | None

    def __init__(
        self,
        probability: Numeric = 0.999,
        groups: Sequence[Sequence[int]] | None = None,
        patience: int | None = None,
    ) -> None:
        _read_probability("probability", probability)
        vars(self).update(
            probability=probability,
            groups=None if groups is None else _read_groups(groups),
            patience=None if patience is None else as_count("patience", patience),
        )


def _unchecked_gate(settings: tuple[object, object], leaves: Sequence[object]) -> Gate:
    gate = object.__new__(Gate)
    vars(gate).update(probability=leaves[0], groups=settings[0], patience=settings[1])
    return gate


jax.tree_util.register_pytree_node(
    Gate, lambda gate: ([gate.probability], (gate.groups, gate.patience)), _unchecked_gate
)
exportable(Gate)

GateLike: TypeAlias = Numeric | Gate


def _read_groups(groups: object) -> tuple[tuple[int, ...], ...]:
    listed = list(groups) if isinstance(groups, Iterable) else []
    if not listed or not all(isinstance(own, Sized) and len(own) for own in listed):
        raise ValueError(
            f"groups must hold lists of sensors, such as [[0, 1], [2]], but it is {groups!r}."
        )
    return tuple(read_indices("Each group", own, None, "sensor") for own in listed)


def _partition(gate: Gate, sensors: int) -> tuple[tuple[int, ...], ...]:
    if gate.groups is None:
        return (tuple(range(sensors)),)
    groups = tuple(read_indices("A gate's group", own, sensors, "sensor") for own in gate.groups)
    if sorted(sensor for group in groups for sensor in group) != list(range(sensors)):
        raise ValueError(
            f"A gate's groups must name each of the {sensors} sensors once, but they are "
            f"{[list(group) for group in gate.groups]}."
        )
    return groups


def gate_limits(probability: Numeric, sensors: int) -> Numbers:
    """The largest NIS to accept with 0, 1, ..., `sensors` degrees of freedom."""
    limits = chi_squared_quantiles("gate", probability, sensors)
    xp: ModuleType = np if isinstance(limits, np.ndarray) else jnp
    return xp.concatenate([xp.full(1, np.inf, limits.dtype), limits])


def _read_robust(robust: Numeric) -> Numbers:
    given = as_array("robust", robust)
    known = concrete(given)
    if given.ndim or given.dtype == bool or not (known is None or 0 < known < np.inf):
        raise ValueError(
            "robust must be the degrees of freedom of Student-t noise: one finite number above 0, "
            f"such as 4.0. But it is {robust}."
        )
    return as_floats("robust", given)


def _screen(gate: GateLike | None, robust: Numeric | None, sensors: int) -> Screen:
    freedom: PyTree = None if robust is None else _read_robust(robust)
    if gate is None:
        return Screen(None, freedom, _partition(Gate(), sensors), None)
    gate = gate if isinstance(gate, Gate) else _unchecked_gate((None, None), [gate])
    limits: PyTree = gate_limits(gate.probability, sensors)
    return Screen(limits, freedom, _partition(gate, sensors), gate.patience)


_known_screen = functools.lru_cache(64)(_screen)
"""An online loop asks at every step."""


def read_screen(gate: GateLike | None, robust: Numeric | None, sensors: int) -> Screen | None:
    if gate is None and robust is None:
        return None
    numbers = gate.probability if isinstance(gate, Gate) else gate, robust
    is_plain = all(own is None or type(own) is float for own in numbers)
    return (_known_screen if is_plain else _screen)(gate, robust, sensors)  # type: ignore[arg-type]


def in_type(screen: Screen | None, like: Numbers) -> Screen | None:
    """A screen follows the float type of a call, and has no say in it."""
    return jax.tree.map(lambda own: jnp.asarray(own, like.dtype), screen)
