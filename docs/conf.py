"""Sphinx's settings: `make docs` builds these pages, and an API reference from the docstrings."""

import l0dist

project = "l0dist"
release = l0dist.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
add_module_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
