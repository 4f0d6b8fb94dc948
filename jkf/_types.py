"""The names of shapes, and of what users may pass."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int


@runtime_checkable
class HasArray(Protocol):
    """An array of any library, a series or a data frame."""

    def __array__(self) -> np.ndarray: ...


Numeric: TypeAlias = Array | HasArray | Sequence[object] | float
"""Any container of real numbers."""

Index: TypeAlias = int | Int[Array, ""]
Flag: TypeAlias = bool | Bool[Array, ""]
Scalar: TypeAlias = Float[Array, ""]

StateVector: TypeAlias = Float[Array, "states"]
SensorVector: TypeAlias = Float[Array, "sensors"]
SensorMask: TypeAlias = Bool[Array, "sensors"]
StateMatrix: TypeAlias = Float[Array, "states states"]
SensorMatrix: TypeAlias = Float[Array, "sensors sensors"]
MeasurementMatrix: TypeAlias = Float[Array, "sensors states"]
GainMatrix: TypeAlias = Float[Array, "states sensors"]

DiffuseVector: TypeAlias = Float[Array, "diffuse"]
DiffuseMatrix: TypeAlias = Float[Array, "diffuse diffuse"]
Loading: TypeAlias = Float[Array, "states diffuse"]
"""How the state moves with the diffuse part of the first."""
SigmaPoints: TypeAlias = Float[Array, "states points"]
Square: TypeAlias = Float[Array, "size size"]
Vector: TypeAlias = Float[Array, "size"]

ABSENT: Any = None
"""None, for a part whose presence is fixed while tracing, and known wherever it is read."""
