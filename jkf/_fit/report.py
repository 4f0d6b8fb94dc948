"""A table of estimates with some lines around it, as text or for a notebook."""

from html import escape
from typing import NamedTuple


class Report(NamedTuple):
    opening: list[str]
    headings: list[str]
    rows: dict[str, list[str]]
    closing: list[str]

    def as_text(self) -> str:
        width = max(map(len, self.rows), default=0)
        table = [
            f"{name:{width}}" + "".join(f"  {cell:>12}" for cell in cells)
            for name, cells in [("", self.headings), *self.rows.items()]
        ]
        return "\n".join([*self.opening, *table, *self.closing])

    def as_html(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        body = "".join(
            f"<tr>{tagged('th', [name])}{tagged('td', cells)}</tr>"
            for name, cells in self.rows.items()
        )
        head = f"<tr>{tagged('th', ['', *self.headings])}</tr>"
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        return f"<div>{tagged('p', self.opening)}{table}{tagged('p', self.closing)}</div>"
