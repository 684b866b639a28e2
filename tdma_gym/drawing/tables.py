"""Tables of text, for a notebook and for Markdown. The first column aligns left.

Tables for LaTeX, in ASCII alone, so that they need no choice of font or input encoding.
"""

import html
import re
import unicodedata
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


PACKAGES = r"% Needs \usepackage{booktabs, graphicx}"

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
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{name}{{}}" for sign, name in _WORDS.items()},
    **{"−": "$-$", "–": r"\textendash{}", "—": r"\textemdash{}", "’": "'", "\n": " "},
    '"': r"\texttt{\char34}",  # the usual font has a closing quote in its place
}
# By the combining mark that Unicode splits from a letter.
_ACCENTS = {
    **{"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u"},
    **{"\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c"},
}


def latex_text(words: str) -> str:
    """LaTeX that prints these words. A character that it lacks is given by number, as <U+4E2D>."""
    text = "".join(map(_character, unicodedata.normalize("NFC", words)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # or two hyphens would be set as one dash


def latex_table(header: Sequence[str], rows: Rows, caption: str, notes: Sequence[str] = ()) -> str:
    """A floating table, shrunk if it is wider than the text. The first column aligns left."""
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{latex_text(caption)}}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\toprule",
        *map(_line, _header_rows(header)),
        r"\midrule",
        *map(_line, rows),
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    if notes:
        lines += [r"\par\smallskip", r"\begin{minipage}{\linewidth}\footnotesize\raggedright"]
        lines += [*map(latex_text, notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}"])


def _character(character: str) -> str:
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
    """A row for each line of the titles, which all end in the last."""
    titles = [title.split("\n") for title in header]
    height = max(map(len, titles))
    return list(zip(*([""] * (height - len(lines)) + lines for lines in titles), strict=True))


def _line(cells: Sequence[str]) -> str:
    name, *figures = map(latex_text, cells)
    if name.lstrip().startswith(("[", "*")):  # the line before would take it for an argument
        name = "{}" + name
    figures = [re.sub(r"(^|[ \[])-(?=\d)", r"\1$-$", figure) for figure in figures]
    return " & ".join([name, *figures]) + r" \\"
