"""Sphinx's settings for `make docs`.

The root of the repository is the source folder, so a link between two pages is written once, and
works both on a git host and on the site.
"""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))  # for the three extensions beside this file

project = "tdma-gym"
author = "The tdma-gym contributors"
release = metadata.version("tdma-gym")

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "build", "runs", "docs/notebooks/runs"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # so that formulas need no network
    "api_reference",
    "command_reference",
    "front_page",
]

# Markdown, as git hosts read it.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# Notebooks are shown with their stored outputs. The tests run them.
nb_execution_mode = "off"
nb_merge_streams = True

# The API reference.
default_role = "code"  # our docstrings put code in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument takes
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
# Napoleon would take the words before a colon under "Returns:" for a type. This keeps them prose.
napoleon_custom_sections = ["Returns"]
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "tdma-gym"
html_static_path = ["static"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
