"""Write api.md from the docstrings, whose examples the tests run."""

import ast
import enum
import inspect
import itertools
import re
import textwrap
from pathlib import Path
from typing import Any

import jkf

HEADER = """# API reference

Written from the docstrings by `make docs`. The examples assume `jax`, `jnp`, `jkf`, `np` and a
temporary `folder`. A result type is shown by the example of the call that returns it.
"""


def public_names() -> list[tuple[str, Any]]:
    found = []
    for name in sorted(jkf.__all__, key=str.lower):
        value = getattr(jkf, name)
        members = value.__all__ if inspect.ismodule(value) else None
        found += (
            [(f"{name}.{own}", getattr(value, own)) for own in members]
            if members
            else [(name, value)]
        )
    return found


def call_of(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def prose(value: Any) -> str:
    def block(paragraph: str) -> str:
        if paragraph.startswith(">>>"):
            return f"```pycon\n{paragraph}\n```"
        if paragraph.startswith("Args:"):
            joined = re.sub(r"\n {8}", " ", paragraph.removeprefix("Args:\n"))
            return re.sub(r"(?m)^ {4}(.+?):", r"- `\1`:", joined)
        return paragraph

    return "\n\n".join(map(block, inspect.getdoc(value).split("\n\n")))


def members_of(cls: type) -> list[str]:
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    lines, plain = [], []
    for node, following in itertools.pairwise([*body, None]):
        is_member = isinstance(node, ast.Assign) and issubclass(cls, enum.Enum)
        if is_member or (isinstance(node, ast.AnnAssign) and "ClassVar" not in ast.unparse(node)):
            name = (node.targets[0] if is_member else node.target).id
            if isinstance(following, ast.Expr) and not name.startswith("_"):
                lines.append(f"- `{name}`: {' '.join(following.value.value.split())}")
            elif not name.startswith("_"):
                plain.append(f"`{name}`")
    lines = [f"- {', '.join(plain)}"] * bool(plain) + lines
    for name, value in inspect.getmembers(cls):
        if not name.startswith("_") and (isinstance(value, property) or inspect.isfunction(value)):
            title = name if isinstance(value, property) else call_of(name, value)
            text = textwrap.indent(inspect.getdoc(value) or "", "  ").strip()
            lines.append(f"- `{title}`: {text}" if text else f"- `{title}`")
    return lines


def page() -> str:
    sections = [HEADER]
    for name, value in public_names():
        built_by_users = inspect.isfunction(value) or name.endswith("Model")
        parts = [f"## `{name}`", prose(value)]
        if built_by_users:
            parts.insert(1, f"`{call_of(name, value)}`")
        if inspect.isclass(value) and not issubclass(value, Warning):
            parts.append("\n".join(members_of(value)))
        sections.append("\n\n".join(parts) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
