"""Tables of text as HTML for a notebook, as Markdown, and as LaTeX.

The LaTeX is in ASCII alone, so that it needs no choice of font or input encoding.
"""

import html
import re
import unicodedata
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]

PACKAGES = r"% Needs \usepackage{booktabs, graphicx}"

# The LaTeX commands for characters: those that need maths mode, and those for running text.
_GREEK = {
    **{"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon", "ζ": "zeta"},
    **{"η": "eta", "θ": "theta", "ι": "iota", "κ": "kappa", "λ": "lambda", "μ": "mu", "ν": "nu"},
    **{"ξ": "xi", "π": "pi", "ρ": "rho", "σ": "sigma", "τ": "tau", "υ": "upsilon", "φ": "phi"},
    **{"χ": "chi", "ψ": "psi", "ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta"},
    **{"Λ": "Lambda", "Ξ": "Xi", "Π": "Pi", "Σ": "Sigma", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega"},
}
_MATHS = _GREEK | {"µ": "mu", "×": "times", "±": "pm", "≥": "geq", "≤": "leq", "→": "to"}
_WORDS = {
    **{"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar"},
    **{"<": "textless", ">": "textgreater", "`": "textasciigrave", "…": "dots", "ß": "ss"},
    **{"æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i"},
}
# The LaTeX for each character that cannot stand for itself.
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{name}{{}}" for sign, name in _WORDS.items()},
    **{"−": "$-$", "–": r"\textendash{}", "—": r"\textemdash{}", "’": "'", "\n": " "},
    '"': r"\texttt{\char34}",  # the usual font has a closing quote in its place
}
# The LaTeX accents, by the combining mark that Unicode splits from a letter.
_ACCENTS = {
    **{"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u"},
    **{"\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c"},
}


def html_text(words: str) -> str:
    """Return HTML that shows these words as they are, with their line breaks."""
    return html.escape(words).replace("\n", "<br>")


def html_table(header: Sequence[str], rows: Rows) -> str:
    """Return an HTML table of a header and rows of plain text, which is escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        """Return one HTML row, with each cell's text escaped and inside a `tag` element."""
        return f"<tr>{''.join(f'<{tag}>{html_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    """Return a Markdown table of plain text. The first column aligns left, and the others right."""

    def line(cells: Sequence[str]) -> str:
        """Return one Markdown row, with special characters escaped and line breaks as spaces."""
        plain = (re.sub(r"([|\\*_<`])", r"\\\1", cell).replace("\n", " ") for cell in cells)
        return f"| {' | '.join(plain)} |"

    return "\n".join([line(header), "|---" + "|--:" * (len(header) - 1) + "|", *map(line, rows)])


def latex_text(words: str) -> str:
    """Return LaTeX that prints these words. A character that it lacks is printed as <U+4E2D>."""
    text = "".join(map(_latex_character, unicodedata.normalize("NFC", words)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # or two hyphens would be set as one dash


def latex_table(header: Sequence[str], rows: Rows, caption: str, notes: Sequence[str] = ()) -> str:
    """Return a floating LaTeX table, with `notes` beneath it. The first column aligns left.

    The table is shrunk if it is wider than the text.
    """
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{latex_text(caption)}}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\toprule",
        *map(_latex_row, _header_rows(header)),
        r"\midrule",
        *map(_latex_row, rows),
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    if notes:
        lines += [r"\par\smallskip", r"\begin{minipage}{\linewidth}\footnotesize\raggedright"]
        lines += [*map(latex_text, notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}"])


def _latex_character(character: str) -> str:
    """Return the LaTeX for one character: itself, a command, an accented letter, or its number."""
    if character in _SIGNS:
        return _SIGNS[character]
    if character.isascii() and character.isprintable():
        return character
    parts = unicodedata.normalize("NFD", character)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and mark in _ACCENTS:
        return f"\\{_ACCENTS[mark]}{{{letter}}}"
    return latex_text(f"<U+{ord(character):04X}>")


def _header_rows(header: Sequence[str]) -> Rows:
    """Split titles of several lines into header rows, so that all titles end in the last row."""
    titles = [title.split("\n") for title in header]
    height = max(map(len, titles))
    return list(zip(*([""] * (height - len(lines)) + lines for lines in titles), strict=True))


def _latex_row(cells: Sequence[str]) -> str:
    """Return one row of a LaTeX table: a name, and then figures with true minus signs."""
    name, *figures = map(latex_text, cells)
    if name.lstrip().startswith(("[", "*")):  # the line before would take it for an argument
        name = "{}" + name
    figures = [re.sub(r"(^|[ \[])-(?=\d)", r"\1$-$", figure) for figure in figures]
    return " & ".join([name, *figures]) + r" \\"
