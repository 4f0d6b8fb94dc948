"""Which values of a program differ between the series of a tile, given which inputs do."""

from collections.abc import Sequence
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jkf._loop import jaxprs


def _of_program(program: ClosedJaxpr, wide: Sequence[bool]) -> list[bool]:
    return jaxprs.Scope(program, wide, lambda _: False).run(wide_results)


def _fixed_point(
    body: ClosedJaxpr, before: list[bool], carry: list[bool], after: list[bool]
) -> list[bool]:
    """The results of a loop's body, once its carry is wide wherever any step makes it so."""
    while True:
        again, outputs = jaxprs.split(_of_program(body, before + carry + after), len(carry))
        wider = [a or b for a, b in zip(carry, again, strict=True)]
        if wider == carry:
            return carry + outputs
        carry = wider


class WhileCarry(NamedTuple):
    wide: list[bool]
    apart: bool
    """Whether the series may stop at different steps."""


def wide_carry(equation: JaxprEqn, wide: list[bool]) -> WhileCarry:
    params = equation.params
    for_test, for_body, start = jaxprs.split(wide, params["cond_nconsts"], params["body_nconsts"])
    carry = _fixed_point(params["body_jaxpr"], for_body, start, [])
    (apart,) = _of_program(params["cond_jaxpr"], for_test + carry)
    return WhileCarry([own or apart for own in carry], apart)


def wide_results(equation: JaxprEqn, wide: list[bool]) -> list[bool]:
    name, count = equation.primitive.name, len(equation.outvars)
    if not any(wide):
        return [False] * count
    if name in jaxprs.CALLS:
        return _of_program(jaxprs.called(equation), wide)
    if name == "scan":
        scan = jaxprs.Scan.of(equation)
        return _fixed_point(scan.body, *jaxprs.split(wide, scan.constants, scan.carried))
    if name == "while":
        return wide_carry(equation, wide).wide
    if name == "cond" and not wide[0]:
        each = [_of_program(branch, wide[1:]) for branch in equation.params["branches"]]
        return [any(marks) for marks in zip(*each, strict=True)]
    return [True] * count
