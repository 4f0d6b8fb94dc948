"""Numbers by name, and statuses as words."""

import jax
import numpy as np
from jax import Array

from jkf._fit.status import FitStatus
from jkf._model.results import describe


@jax.tree_util.register_pytree_with_keys_class
class Named(dict[str, Array]):
    """A dict that keeps its order as a pytree, and prints a line for each name."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), value) for name, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Array]) -> "Named":
        return cls(zip(names, values, strict=True))

    def __missing__(self, name: str) -> Array:
        raise KeyError(f"There is no parameter {name!r}. There are {', '.join(self)}.")

    def __repr__(self) -> str:
        lines = [f"{name!r}: {describe(value)}" for name, value in self.items()]
        return "{" + ",\n ".join(lines) + "}"


class Verdicts(np.ndarray):
    """An array of `FitStatus` codes that prints them as words."""

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: object = None, scalar: bool = False
    ) -> np.ndarray:
        """What is computed from it is plain."""
        return np.asarray(array)[()] if scalar else np.asarray(array)

    def __getitem__(self, index: object) -> "Verdicts":  # type: ignore[override]
        return np.asarray(np.asarray(self)[index]).view(Verdicts)  # type: ignore[call-overload]

    def __repr__(self) -> str:
        words = {"int": lambda code: FitStatus(code).name}
        return np.array2string(np.asarray(self), separator=", ", formatter=words)  # type: ignore[arg-type]

    __str__ = __repr__

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self), spec) if spec.endswith("d") else format(str(self), spec)
