"""The manual as a site that works offline. `make docs` builds it."""

import re
from importlib.metadata import distribution

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import lensscan

project = "lensscan"
release = lensscan.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4  # named as GitHub names them, so that one link serves both
smartquotes_action = "D"  # dashes only: quoted values must stay as they are typed

default_role = "literal"  # docstrings put names between single backquotes
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
toc_object_entries_show_parents = "hide"

# This build of MathJax is one file, with its fonts and every TeX extension inside.
mathjax_path = "tex-svg-full.js"
_mathjax = distribution("sphinx-mathjax-offline").locate_file("sphinx-mathjax-offline/static/mathjax")

html_theme = "furo"
html_title = f"lensscan {release}"
html_static_path = ["_static", f"{_mathjax}/{mathjax_path}"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_search_summary = False  # excerpts are fetched, which a browser refuses for local files
html_show_copyright = False


def register_options(app: Sphinx, document: nodes.document) -> None:
    """Make each option in the command reference a target of the search, which leads to its own row.

    The search of the text alone ignores words such as "by" and "all".
    """
    if app.env.docname != "commands":
        return
    for row in document.findall(nodes.row):
        section = row.parent
        while not isinstance(section, nodes.section):
            section = section.parent
        command = section[0].astext()
        for option in re.findall(r"--[\w-]+", row[0].astext()):
            row["ids"].append(anchor := f"{command}{option}")
            app.env.domains.standard_domain.add_program_option(command, option, "commands", anchor)


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)  # Pygments has none
    app.connect("doctree-read", register_options)
