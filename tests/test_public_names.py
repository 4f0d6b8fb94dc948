"""What release 0.1.0 offered is still there. More may be added.

`python tests/test_public_names.py`, with a release on the path, prints that release's record.
"""

import dataclasses
import enum
import inspect
import json
from pathlib import Path

import pytest

import jkf

RECORD = Path(__file__).parent / "data/public_names_0.1.0.json"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def arguments(function):
    """The name, kind and default of each argument."""
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe_class(name, cls):
    found = {name: {"bases": [b.__name__ for b in cls.__mro__[1:] if b.__module__ == "builtins"]}}
    if issubclass(cls, enum.Enum):
        return found | {f"{name}.{k}": {"value": v.value} for k, v in cls.__members__.items()}
    if issubclass(cls, Exception):
        return found
    if name.endswith("Model"):  # results are only ever made by jkf
        found[name]["arguments"] = arguments(cls)
    for member in {*dir(cls), *(field.name for field in dataclasses.fields(cls))}:
        if member == "__add__" or not (member.startswith("_") or member.isupper()):
            value = getattr(cls, member, None)
            # A field may become a property, or the reverse: both are read alike.
            is_method = inspect.isroutine(value) and callable(value)
            found[f"{name}.{member}"] = (
                {"arguments": arguments(value)} if is_method else {"attribute": True}
            )
    return found


def describe(module):
    """Each public name under its full path."""
    found = {}
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            found |= describe(value)
        elif inspect.isclass(value):
            found |= describe_class(name, value)
        else:
            found[name] = {"arguments": arguments(value)}
    return found


def takes_the_same_calls(old, new):
    def positional(listed):
        return [argument for argument in listed if argument[1] in POSITIONAL]

    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(argument in new for argument in old)
        and all(a in old or a[2] != REQUIRED or a[1].startswith("VAR") for a in new)
    )


def breaks(released, today):
    def is_kept(name, aspect, old):
        new = today.get(name, {}).get(aspect)
        if new is None or aspect not in ("arguments", "bases"):
            return new == old
        return takes_the_same_calls(old, new) if aspect == "arguments" else set(old) <= set(new)

    return [
        f"{name}: {aspect} was {old}, and now there is {today.get(name)}"
        for name, aspects in released.items()
        for aspect, old in aspects.items()
        if not is_kept(name, aspect, old)
    ]


def test_the_release_is_still_offered():
    assert breaks(json.loads(RECORD.read_text()), describe(jkf)) == []


@pytest.mark.parametrize(
    ("changed", "is_a_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, d=3, *, e=4, c=2: 0, False),
        (lambda a, b=1: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (None, True),
    ],
)
def test_additions_pass_and_changes_fail(changed, is_a_break):
    released = {"f": {"arguments": arguments(lambda a, b=1, *, c=2: 0)}}
    today = {"g": {"value": 1}} | ({"f": {"arguments": arguments(changed)}} if changed else {})
    assert bool(breaks(released, today)) == is_a_break


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(describe(jkf).items())]
    print("{\n" + ",\n".join(lines) + "\n}")
