"""Sizes that `jax.export` leaves open. Such a size has no `len`, and cannot be compared."""

from jax import Array
from jax.core import ShapedArray, max_dim
from jax.export import is_symbolic_dim

_NOMINAL_LENGTH = 1024


def nominal(size: int, usual: int = _NOMINAL_LENGTH) -> int:
    """The size, or one to plan for if it is open."""
    return usual if type(size) is not int and is_symbolic_dim(size) else size


def refuse_if_symbolic(size: int, what: str) -> None:
    if is_symbolic_dim(size):
        raise ValueError(f"{what} needs a fixed size, but y has the symbolic size {size}.")


def has_entries(array: Array | ShapedArray) -> bool:
    """Whatever its open sizes prove to be."""
    return all(max_dim(size, 1) == size for size in array.shape)
