import ast
import dataclasses
import enum
import inspect
import itertools
import re
import textwrap

import pytest

import jkf
from tests.cases import ROOT, slow_but_first

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def public(module=jkf):
    for value in (getattr(module, name) for name in module.__all__):
        yield from public(value) if inspect.ismodule(value) else [value]


@pytest.mark.lenient
@pytest.mark.parametrize("page", slow_but_first(filter(code_of, PAGES)), ids=name_of)
def test_the_code_runs(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_has_every_name():
    listed = re.findall(r"^::: jkf\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(jkf.__all__)


def test_each_public_function_has_an_example():
    assert [f for f in public() if inspect.isfunction(f) and ">>>" not in f.__doc__] == []


def without_meaning(cls):
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    fields = cls.__members__ if issubclass(cls, enum.Enum) else cls.__dataclass_fields__
    for node, following in itertools.pairwise([*body, None]):
        if isinstance(node, ast.FunctionDef):
            name, has_meaning = node.name, ast.get_docstring(node)
        else:
            name = re.match(r"\w*", ast.unparse(node))[0]
            has_meaning = name not in fields or name == "CODES" or isinstance(following, ast.Expr)
        if not has_meaning and not name.startswith("_"):
            yield f"{cls.__name__}.{name}"


def test_each_field_of_each_result_has_a_meaning():
    made_by_users = jkf.Gate, jkf.Candidate, jkf.components.Component
    results = [
        cls
        for cls in filter(inspect.isclass, public())
        if (dataclasses.is_dataclass(cls) or issubclass(cls, enum.Enum))
        and not (issubclass(cls, made_by_users) or cls.__name__.endswith("Model"))
    ]
    assert {jkf.Study, jkf.Status, jkf.components.ComponentFit} <= set(results)
    assert [name for cls in results for name in without_meaning(cls)] == []
