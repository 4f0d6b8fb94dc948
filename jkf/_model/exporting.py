"""Letting models and results be arguments and results of a serialised `jax.export`.

JAX stores a pytree's structure by the names of its classes, and asks them to encode what is static.
"""

import dataclasses
import json
from collections.abc import Callable, Hashable
from typing import TypeVar

from jax import export

Class = TypeVar("Class", bound=type)

_STATIC: dict[str, Callable[..., Hashable]] = {}
"""The classes that may be among the static values."""


def may_be_static(cls: Class) -> Class:
    """For a dataclass."""
    _STATIC[cls.__name__] = cls
    return cls


def _encoded(value: object) -> object:
    value = getattr(value, "stand_in", value)
    if type(value).__name__ in _STATIC:
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        return {type(value).__name__: fields}
    raise ValueError(
        f"jax.export cannot serialise a function's argument or result that holds a "
        f"{type(value).__name__}. Pass or return its arrays, and close over the rest."
    )


def _decoded(value: object) -> Hashable:
    if isinstance(value, dict):
        ((name, fields),) = value.items()
        return _STATIC[name](*map(_decoded, fields))
    return tuple(map(_decoded, value)) if isinstance(value, list) else value


def exportable(cls: Class) -> Class:
    """For a named tuple, or a class that is registered as a pytree."""
    name = f"jkf.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
    elif cls.__module__.startswith("jkf."):
        export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static, default=_encoded).encode(),
            deserialize_auxdata=lambda stored: _decoded(json.loads(stored)),
        )
    return cls
