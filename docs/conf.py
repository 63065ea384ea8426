"""How Sphinx builds the site. Run `make docs`."""

from docutils import nodes
from latex2mathml.converter import convert
from numpydoc.xref import DEFAULT_LINKS

import uvlearn

project = "uvlearn"
release = uvlearn.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "py:obj"  # a link where the name has a page, and else code
smartquotes = False  # options such as "never" are to be copied as they stand

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# numpydoc's own aliases point into other manuals, which need a network.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    name: f"{module.__name__}.{name}"
    for module in (uvlearn, uvlearn.results)
    for name in module.__all__
}
numpydoc_attributes_as_param_list = True

html_theme = "pydata_sphinx_theme"
html_title = "uvlearn"
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": [], "development": []}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

PREFIXES = ["uvlearn", "uvlearn.results", "uvlearn.plotting", "uvlearn.ClusterRobustOLS"]


def write_inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_block_math(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def link_short_name(app, env, node, text):
    """Docstrings name a public object without its module."""
    domain = env.get_domain("py")
    for prefix in PREFIXES:
        target = f"{prefix}.{node['reftarget']}"
        if node.get("refdomain") == "py" and target in domain.objects:
            page = node.get("refdoc", env.docname)
            return domain.resolve_xref(env, page, app.builder, "obj", target, node, text)
    return None


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline_math, None), (write_block_math, None))
    app.connect("missing-reference", link_short_name)
