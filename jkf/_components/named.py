"""Numbers by name."""

import jax
from jax import Array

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
