"""Sphinx's settings, for `make docs`."""

from loglin_spark.version import VERSION

project, release = "loglin-spark", VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role, highlight_language = "code", "text"
autodoc_member_order, autodoc_typehints = "bysource", "none"
