"""Tables of text, for a notebook and for Markdown. The first column aligns left."""

import html
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def html_text(words: str) -> str:
    return html.escape(words).replace("\n", "<br>")


def html_table(header: Sequence[str], rows: Rows) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    def line(cells: Sequence[str]) -> str:
        plain = (re.sub(r"([|\\*_<`])", r"\\\1", cell).replace("\n", " ") for cell in cells)
        return f"| {' | '.join(plain)} |"

    return "\n".join([line(header), "|---" + "|--:" * (len(header) - 1) + "|", *map(line, rows)])
