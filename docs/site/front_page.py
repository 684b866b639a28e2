"""A Sphinx extension that makes the README the site's front page, with a menu of all pages."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

# A git host would print the menu's directives as code, so they are not in the README itself.
MENU = Path(__file__).with_name("menu.myst")


def add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    """Append the menu to the front page's Markdown, as Sphinx reads it."""
    if name == app.config.root_doc:
        app.env.note_dependency(str(MENU))
        source[0] += "\n" + MENU.read_text(encoding="utf-8")


def write_index(app: Sphinx, error: Exception | None) -> None:
    """Copy the finished front page to `index.html`, where a web server looks for it."""
    if error is None and app.builder.name == "html":
        site = Path(app.outdir)
        shutil.copyfile(site / f"{app.config.root_doc}.html", site / "index.html")


def setup(app: Sphinx) -> None:
    """Register this extension with Sphinx."""
    app.connect("source-read", add_menu)
    app.connect("build-finished", write_index)
