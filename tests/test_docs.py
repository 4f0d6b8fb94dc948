import inspect
import re

import pytest

from docs import write_api
from tests.cases import ROOT, slow_but_first

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


@pytest.mark.lenient
@pytest.mark.parametrize(
    "page", slow_but_first(page for page in PAGES if code_of(page)), ids=lambda page: page.name
)
def test_the_code_runs(page):
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_is_current():
    assert (ROOT / "docs/api.md").read_text("utf-8") == write_api.page(), "Run make docs."


def test_each_public_function_has_an_example():
    functions = [
        (name, value) for name, value in write_api.public_names() if inspect.isfunction(value)
    ]
    assert [name for name, value in functions if ">>>" not in value.__doc__] == []
