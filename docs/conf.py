"""Sphinx's settings: `make docs` builds these pages, and an API reference from the docstrings."""

from sphinx.util.inspect import TypeAliasForwardRef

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
# Spelt out, these would be long unions of private types.
_ALIASES = ("ArrayLike", "DTypeLike", "Location", "MatrixLike", "Problem", "Vector")
autodoc_type_aliases = {name: name for name in _ALIASES}
# Inside a union, Sphinx prints an alias by its repr.
TypeAliasForwardRef.__repr__ = lambda alias: alias.name
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

smartquotes = False
html_theme = "furo"
html_show_copyright = False
