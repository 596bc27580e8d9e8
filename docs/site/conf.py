"""Sphinx's settings for the pages that build.py collects."""

import re
import sys

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import wpcn_jax

project = "wpcn-jax"
release = wpcn_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
copybutton_prompt_text = r"\$ |>>> |\.\.\. "
copybutton_prompt_is_regexp = True

smartquotes_action = "D"  # Only dashes: the quotes in docstrings are those of code.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The site shows their stored outputs, and the tests run them.
nb_merge_streams = True

default_role = "code"
add_module_names = False
autodoc_typehints = "none"  # The docstrings give the shapes and the units.
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]
napoleon_custom_sections = [("Attributes", "params_style")]

# These two are attributes of the package, and autodoc wants modules that it can import.
for name in ("baselines", "causal"):
    sys.modules[f"wpcn_jax.{name}"] = getattr(wpcn_jax, name)


def _write_mathml(writer, node):
    """Browsers render MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    formula = re.sub(r"<mi([^>]*>\w\w)", r'<mi class="function"\1', formula)  # Such as log.
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
