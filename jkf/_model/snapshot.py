"""All that a Python function can read, so that it need not be traced while none of it changes.

A trace takes a millisecond or more, which is several online steps. Whatever is not understood
here gives no snapshot, and so a trace at every call: slower, but as right.
"""

import dis
import functools
import types
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jkf._model.outline import Itself

_LIBRARIES = frozenset(("jax", "jaxlib", "jkf", "numpy", "math", "operator", "_operator"))
"""Their functions read nothing but their arguments, unless `_IMPURE` names them."""

_IMPURE = frozenset(
    """__import__ eval exec fromfile genfromtxt globals input load loadtxt memmap open
    random""".split()  # noqa: SIM905
)
_UNREAD = frozenset(("__repr__", "__setattr__", "__delattr__", "__annotate_func__"))
"""Methods that Python writes for a class, and which bear on no result."""
_OF_NAMED_TUPLES = ("__new__", "__getnewargs__", "__replace__", "_make", "_replace", "_asdict")
_PLAIN = frozenset((type(None), type(...), int, str, bytes, range))
_MOST_OBJECTS = 400
"""Beyond this, a trace is about as quick."""


class _Unknown(Exception):
    """Something whose state cannot be read."""


def snapshot(function: object) -> Hashable | None:
    """Equal for two functions, or for one at two times, only if they compute the same."""
    try:
        return _Reader().read(function)
    except (_Unknown, RecursionError):
        return None


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES and "numpy.random" not in (module or "")


@functools.lru_cache(1024)
def _globals_read(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """Each global's name, with the attributes that are taken from it at once."""
    paths: list[tuple[str, ...]] = []
    last, in_path = None, False
    for op in dis.get_instructions(code):
        impure = ("config",) if last == "jax" else _IMPURE
        if op.opname == "IMPORT_NAME" or (op.opcode in dis.hasname and op.argval in impure):
            raise _Unknown
        if op.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            paths.append((op.argval,))
            in_path = True
        elif in_path := in_path and op.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1] += (op.argval,)
        last = op.argval
    for inner in code.co_consts:
        paths += _globals_read(inner) if isinstance(inner, types.CodeType) else ()
    return tuple(dict.fromkeys(paths))


def _look_up(scope: dict[str, object], path: tuple[str, ...]) -> object:
    """A user's module is too large to read whole, so only what is taken from it is."""
    value = scope.get(path[0])
    for name in path[1:]:
        if not isinstance(value, types.ModuleType) or _is_library(value.__name__):
            break
        value = vars(value).get(name, value)
    return value


@functools.cache
def _immutable_types() -> tuple[type, ...]:
    """A jitted function counts as one: JAX itself goes on using its first trace."""
    return jax.Array, np.dtype, np.ufunc, jnp.ufunc, type(jnp.where)


class _Reader:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, object]] = {}

    def each(self, values: Iterable[object]) -> Hashable:
        return tuple([self.read(value) for value in values])

    def read(self, value: object) -> Hashable:
        kind = type(value)
        if kind in _PLAIN:
            return value  # type: ignore[return-value]
        if kind in (float, bool, complex):
            return kind, repr(value)
        if isinstance(value, types.ModuleType):
            if _is_library(value.__name__):
                return value
            raise _Unknown
        if id(value) in self.seen:
            return "again", self.seen[id(value)][0]
        if len(self.seen) > _MOST_OBJECTS:
            raise _Unknown
        self.seen[id(value)] = len(self.seen), value
        return self.contents(value)

    def contents(self, value: object) -> Hashable:
        kind = type(value)
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.hasobject or kind.__module__ != "numpy":
                raise _Unknown
            return kind.__name__, value.dtype, value.shape, value.tobytes()
        if isinstance(value, jax.core.Tracer):
            raise _Unknown  # remembering it would keep it past its trace
        if isinstance(value, _immutable_types()):
            return Itself(value)
        if isinstance(value, tuple | list) and kind in (tuple, list):
            return kind, self.each(value)
        if isinstance(value, tuple) and hasattr(value, "_fields") and kind.__dictoffset__ == 0:
            return self.read(kind), self.each(value)
        if isinstance(value, dict) and kind is dict:
            return kind, self.each(value), self.each(value.values())
        if isinstance(value, functools.partial) and kind is functools.partial:
            return kind, self.each((value.func, value.args, value.keywords))
        if isinstance(value, types.MethodType):
            return kind.__name__, self.each((value.__func__, value.__self__))
        if isinstance(value, property):
            return kind.__name__, self.read(value.fget)
        if isinstance(value, staticmethod | classmethod):
            return kind.__name__, self.read(value.__func__)
        if isinstance(value, types.BuiltinFunctionType) and _is_library(value.__module__):
            return value
        if isinstance(value, type):
            return self.members(value)
        return self.instance(value)

    def function(self, function: types.FunctionType) -> Hashable:
        code, scope = function.__code__, function.__globals__
        paths = () if _is_library(scope.get("__name__")) else _globals_read(code)
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable that has no value yet
            raise _Unknown from None
        own = function.__defaults__, function.__kwdefaults__, vars(function) or None
        return Itself(code), self.each((*own, *cells, *[_look_up(scope, path) for path in paths]))

    def members(self, cls: type) -> Hashable:
        if cls.__module__ == "builtins" or _is_library(cls.__module__):
            return Itself(cls)
        unread = _UNREAD
        if issubclass(cls, tuple) and (fields := vars(cls).get("_fields")):
            unread = unread.union(fields, _OF_NAMED_TUPLES)
        members = {
            name: member
            for name, member in vars(cls).items()
            if name not in unread and (callable(member) or not name.startswith("__"))
        }
        return Itself(cls), self.read(members), self.each(cls.__bases__)

    def instance(self, value: object) -> Hashable:
        """Only of classes that keep all their state in `__dict__`."""
        kind = type(value)
        if kind is types.SimpleNamespace:
            return kind, self.read(vars(value))
        plain = kind.__new__ is object.__new__ and not hasattr(value, "__slots__")
        foreign = _is_library(kind.__module__) and not kind.__module__.startswith("jkf")
        if foreign:
            plain = kind in (jax.custom_jvp, jax.custom_vjp)
        if not (plain and hasattr(value, "__dict__")):
            raise _Unknown
        return self.read(kind), self.read(vars(value))
