"""Reading and replaying traced programs, which is how the routes rearrange a pass."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters import partial_eval

from jkf._linalg.factor import SMALL
from jkf._linalg.symbolic import nominal

Held = TypeVar("Held")
Function = Callable[..., Sequence[Array]]
"""From arrays to a list of arrays."""
Rule = Callable[[JaxprEqn, list[Array]], list[Array]]

PLAIN_CALLS = frozenset(("jit", "closed_call", "eval_jaxpr"))
CALLS = PLAIN_CALLS | {"remat2", "custom_jvp_call", "custom_vjp_call", "jkf_custom_jvp"}
"""Operations whose value is that of the one program they hold."""
CONTROL_FLOW = frozenset(("scan", "while", "cond"))


def traced(function: Function, *args: Array | jax.core.AbstractValue) -> ClosedJaxpr:
    """The program of `function`, less all that its results do not need."""
    return pruned(jax.make_jaxpr(lambda *args: list(function(*args)))(*args))


def pruned(whole: ClosedJaxpr) -> ClosedJaxpr:
    jaxpr, _ = partial_eval.dce_jaxpr(whole.jaxpr, [True] * len(whole.out_avals), instantiate=True)
    return ClosedJaxpr(jaxpr, whole.consts)


def called(equation: JaxprEqn) -> ClosedJaxpr:
    """The program of one of the `CALLS`."""
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        yield from inner_equations(equation)


def inner_equations(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """All equations of the programs that it holds, at any depth."""
    for inner in jaxprs_in_params(equation.params):
        yield from all_equations(inner)


def bind(equation: JaxprEqn, inputs: Sequence[Array], **changes: object) -> list[Array]:
    """The equation's operation on these inputs, with some of its parameters changed."""
    primitive, params = equation.primitive, equation.params | changes
    if isinstance(placed := params.get("sharding"), jax.NamedSharding) and not any(placed.spec):
        params["sharding"] = None  # it names the mesh of the trace, which may not be today's
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(outputs) if primitive.multiple_results else [outputs]


class Scope(Generic[Held]):
    """What an interpreter holds for each variable of a program."""

    def __init__(self, program: ClosedJaxpr, inputs: Sequence[Held], lift: Callable[[Array], Held]):
        self.jaxpr, self.lift = program.jaxpr, lift
        self.known = dict(zip(self.jaxpr.constvars, map(lift, program.consts), strict=True))
        self.known.update(zip(self.jaxpr.invars, inputs, strict=True))

    def read(self, atoms: Iterable[Var | Literal]) -> list[Held]:
        return [self.lift(a.val) if isinstance(a, Literal) else self.known[a] for a in atoms]

    def run(
        self,
        rule: Callable[[JaxprEqn, list[Held]], Sequence[Held]],
        equations: Iterable[JaxprEqn] | None = None,
    ) -> list[Held]:
        """The program's results, after `rule` has carried out its equations, or just these."""
        for equation in self.jaxpr.eqns if equations is None else equations:
            outputs = rule(equation, self.read(equation.invars))
            self.known.update(zip(equation.outvars, outputs, strict=True))
        return self.read(self.jaxpr.outvars)


def replay(program: ClosedJaxpr, inputs: Sequence[Array], rule: Rule = bind) -> list[Array]:
    return Scope(program, inputs, lambda constant: constant).run(rule)


def is_many_loops(equation: JaxprEqn) -> bool:
    """Whether `vmap` has made it a loop with a test for each case, which `lax` cannot build."""
    is_loop = equation.primitive.name == "while"
    return is_loop and equation.params["cond_jaxpr"].out_avals[0].shape != ()


def with_bodies(
    equation: JaxprEqn, inputs: list[Array], run: Callable[[ClosedJaxpr, list[Array]], list[Array]]
) -> list[Array]:
    """A loop or a branch as it was, but with `run` carrying out the programs that it holds."""
    params = equation.params

    def body(program: ClosedJaxpr) -> Function:
        return lambda *args: run(program, list(args))

    if is_many_loops(equation):
        return bind(equation, inputs)
    if equation.primitive.name == "cond":
        return jax.lax.switch(inputs[0], list(map(body, params["branches"])), *inputs[1:])
    if equation.primitive.name == "while":
        for_test, for_body, start = split(inputs, params["cond_nconsts"], params["body_nconsts"])
        return jax.lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], for_test + carry)[0],
            lambda carry: run(params["body_jaxpr"], for_body + carry),
            start,
        )
    scan = Scan.of(equation)
    constants, start, rows = split(inputs, scan.constants, scan.carried)
    return scan.over(lambda carry, row: run(scan.body, constants + carry + row), start, rows)


def flattened(program: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
    """Replay a program with its calls written out. That drops their derivative rules."""

    def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if equation.primitive.name in CALLS:
            return flattened(called(equation), inputs)
        return bind(equation, inputs)

    return replay(program, inputs, rule)


def split(items: Sequence[Held], *counts: int) -> list[list[Held]]:
    """Parts of these lengths, and the rest."""
    parts, rest = [], list(items)
    for count in counts:
        parts.append(rest[:count])
        rest = rest[count:]
    return [*parts, rest]


class Scan(NamedTuple):
    """A `scan` equation. Its inputs are constants, then the carry, then tables of rows."""

    body: ClosedJaxpr
    constants: int
    carried: int
    length: int
    reverse: bool

    @staticmethod
    def of(equation: JaxprEqn) -> "Scan":
        """Tables are told by their extra axis, as JAX's versions name the counts differently."""
        params = equation.params
        body = params["jaxpr"]

        def whole(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
            return sum(rank(a) == rank(b) for a, b in zip(outer, inner, strict=True))

        carried = whole(equation.outvars, body.jaxpr.outvars)
        constants = whole(equation.invars, body.jaxpr.invars) - carried
        return Scan(body, constants, carried, params["length"], params["reverse"])

    def over(
        self,
        step: Callable[[list[Array], list[Array]], list[Array]],
        start: list[Array],
        rows: list[Array],
    ) -> list[Array]:
        """The same loop around another `step`, from a carry and a row to the body's results."""

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = step(carry, row)
            return results[: len(start)], results[len(start) :]

        length = None if rows else self.length  # JAX takes a symbolic one only from the rows
        last, tables = jax.lax.scan(body, start, rows, length, self.reverse)
        return last + tables


def shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def rank(atom: Var | Literal) -> int:
    return len(shape(atom))


def length(program: ClosedJaxpr) -> int:
    return sum(1 for _ in all_equations(program.jaxpr))


def loops_over_time(program: ClosedJaxpr) -> bool:
    """Whether it has a loop that is longer than those over a small matrix's rows."""
    return any(
        equation.primitive.name == "while" or nominal(equation.params.get("length", 0)) > SMALL
        for equation in all_equations(program.jaxpr)
    )


def size(atom: Var | Literal) -> int:
    return math.prod(map(nominal, shape(atom)))
