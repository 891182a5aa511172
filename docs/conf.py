"""Sphinx's settings. Its source is the project's root, so links work here and in the repository."""

import re

from docutils import nodes
from latex2mathml.converter import convert

from ppl_faraday import __version__

project, release = "ppl_faraday", __version__
copyright = "the ppl_faraday developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "demo", "run*", "tests"]
myst_heading_anchors, highlight_language = 3, "text"
myst_enable_extensions, html_math_renderer = ["dollarmath"], "mathml"
smartquotes = False  # they would turn the two hyphens of a flag into a dash

# The notebooks hold their output, which `make tutorials` renews. Their plain text reads better
# than the LaTeX that astropy offers for it.
nb_execution_mode = "off"
nb_mime_priority_overrides = [("html", "text/latex", None)]

default_role = "literal"
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_copy_source = False


def _keep_bars(*arguments):
    """|b| is a latitude, and not one of reStructuredText's substitutions."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"\|(\S[^|]*)\|", r"\\|\1\\|", line) for line in lines]


def _mathml(node, display):
    """Browsers typeset MathML themselves, so the equations need no script and no network."""
    return convert(node.astext().replace(r"\log ", r"\log\, "), display=display)


def _inline_math(writer, node):
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _displayed_math(writer, node):
    writer.body.append(f'<div class="equation">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline_math, None), (_displayed_math, None))
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("sphinx-click-process-options", _keep_bars)
