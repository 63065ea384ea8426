"""How Sphinx builds the site. Run `make docs`."""

import uvlearn

project = "uvlearn"
release = uvlearn.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "code"
smartquotes = False  # options such as "never" are to be copied as they stand

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
numpydoc_attributes_as_param_list = True

html_theme = "pydata_sphinx_theme"
html_title = "uvlearn"
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": [], "development": []}
