"""What `fit` takes in place of a model: a description that makes its own."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import optax
from jax import Array
from jaxtyping import PyTree

from jkf._inference.gating import GateLike
from jkf._types import Numeric

Result = TypeVar("Result", covariant=True)


class Options(NamedTuple):
    """Those of `fit`, as they were passed."""

    mask: Numeric | None
    gate: GateLike | None
    robust: Numeric | None
    optimizer: optax.GradientTransformation | None
    form: str
    penalty: Callable[[PyTree], Array] | None
    max_steps: int
    starts: int
    batch_size: int | None
    key: Array | None
    independent: bool
    progress: bool | None


class Specification(abc.ABC, Generic[Result]):
    @abc.abstractmethod
    def _fitted(self, y: Numeric, options: Options) -> Result: ...
