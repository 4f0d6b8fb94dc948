"""What a jaxpr computes, as nested tuples that hash and compare.

Its printed form will not do: that rounds numbers, and leaves out constants and derivative rules.
"""

import hashlib
import types
import weakref
from collections.abc import Hashable, Mapping

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
"""The parameters that hold a derivative rule, which JAX has not traced yet."""

_DERIVATIVES = 4
"""Rules may call on new rules without end. The Hessian of an extended filter needs three."""

_known: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, Hashable] = weakref.WeakKeyDictionary()
"""Most of `jax.numpy` is jitted, so the same inner jaxprs come up again and again."""

Within = tuple[Hashable, ...]
"""The calls whose derivative rules are being outlined."""


class Itself:
    """Stands for an object that can be compared by identity only."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Itself) and other.value is self.value

    def __repr__(self) -> str:
        return type(self.value).__name__


def outline(jaxpr: Jaxpr, within: Within = ()) -> Hashable:
    """Equal only for jaxprs that compute the same, given the same constants and arguments."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def operand(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, outline_value(np.asarray(atom.val))
        return numbers[atom]

    equations = []
    for eqn in jaxpr.eqns:
        equations.append((eqn.primitive, *map(operand, eqn.invars), _parameters(eqn, within)))
        numbers.update({var: (len(equations), i) for i, var in enumerate(eqn.outvars)})  # type: ignore[misc]
    return tuple(var.aval for var in inputs), tuple(equations), tuple(map(operand, jaxpr.outvars))


def _parameters(eqn: JaxprEqn, within: Within) -> Hashable:
    rules = _RULES.get(eqn.primitive.name, ())
    ignored = ("name",) if eqn.primitive.name == "jit" else rules
    plain = tuple(
        (name, outline_value(value, within))
        for name, value in sorted(eqn.params.items())
        if name not in ignored
    )
    if not rules:
        return plain
    call = plain, eqn.params[rules[0]].debug_info.func_src_info
    if call in within or len(within) == _DERIVATIVES:  # a rule usually calls its own function
        return plain, within.index(call) if call in within else None
    try:
        derivative = _derivative(eqn)
    except Exception as error:  # a rule that fails matters only to those who differentiate
        return call, type(error).__name__
    return plain, outline_value(derivative, (*within, call))


def _derivative(eqn: JaxprEqn) -> ClosedJaxpr:
    """The rule of a call with a custom derivative, traced."""
    avals = [atom.aval for atom in eqn.invars]
    moving = [
        i
        for i in range(eqn.params["num_consts"], len(avals))
        if jax.dtypes.issubdtype(avals[i].dtype, np.inexact)  # type: ignore[attr-defined]
    ]

    def differentiate(*args: jax.Array) -> object:
        def call(moved: dict[int, jax.Array]) -> list[jax.Array]:
            operands = [moved.get(i, arg) for i, arg in enumerate(args)]
            return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))

        point = {i: args[i] for i in moving}
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (point,), ({i: -a for i, a in point.items()},))

        def floats(moved: dict[int, jax.Array]) -> list[jax.Array]:
            return [a for a in call(moved) if jax.dtypes.issubdtype(a.dtype, np.inexact)]

        out, pull_back = jax.vjp(floats, point)
        return out, pull_back([-a for a in out])  # negated, to tell cotangents from values

    return jax.make_jaxpr(differentiate)(*avals)


def outline_value(value: object, within: Within = ()) -> Hashable:
    """A constant, or a parameter of an operation."""
    if value is None or type(value) in (int, str):
        return value
    if isinstance(value, bool | float | complex):
        return type(value).__name__, repr(value)  # 1 == 1.0 == True, and 0.0 == -0.0
    if isinstance(value, tuple | list):
        return tuple(outline_value(item, within) for item in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _inner(value, within)
    if isinstance(value, jax.Array) and (
        isinstance(value, jax.core.Tracer) or not value.is_fully_addressable
    ):
        return Itself(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), outline_value(jax.random.key_data(value))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return value.dtype.name, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
    if isinstance(value, Mapping):
        return tuple((key, outline_value(item, within)) for key, item in value.items())
    if isinstance(value, types.FunctionType) and value.__name__ == "_flat_callback":
        # `jax.debug.callback` wraps the user's function anew at each trace.
        return tuple(outline_value(cell.cell_contents) for cell in value.__closure__ or ())
    try:
        hash(value)
    except TypeError:
        return Itself(value)
    return value  # a callback reads its globals when it runs, so its identity is what counts


def _inner(jaxpr: Jaxpr | ClosedJaxpr, within: Within) -> Hashable:
    if not within and jaxpr in _known:
        return _known[jaxpr]
    body = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    found = outline(body, within), outline_value(getattr(jaxpr, "consts", ()))
    if not within:
        _known[jaxpr] = found
    return found
