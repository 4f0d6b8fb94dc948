"""Bring the README and the examples into the site. The pages link to them as files of the clone."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    programs = sorted((ROOT / "examples").glob("*.py"))
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    pages["examples/index.md"] = "# Examples\n\n" + "".join(
        f"- [{path.name}]({path.stem}.md)\n" for path in programs
    )
    for path in programs:
        code = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{code}```\n"
    for path in (ROOT / "examples/data").glob("*.md"):
        pages[f"examples/data/{path.name}"] = path.read_text("utf-8")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = markdown.replace("](docs/", "](").replace("](examples)", "](examples/index.md)")
    markdown = markdown.replace("../examples/", "examples/")
    return re.sub(r"(\]\([./]*examples/\w+)\.py\)", r"\1.md)", markdown)
