"""The site: the README, the manual, the notebooks as stored, and the API reference. ``tox -e docs`` builds it.

The top of the repository is Sphinx's source folder, so that a relative link means the same in both.
"""

import sys
from pathlib import Path

import hepcount

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[2] / "tests" / "support")]

project = "hepcount"
author = "The hepcount developers"
release = hepcount.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc", "api_reference", "mathml", "plain_markdown"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/api/*.rst", "tutorials/README.md", "tutorials/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
myst_dmath_double_inline = True
nb_execution_mode = "off"
smartquotes = False

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
# The annotations are mostly private aliases; the docstrings say in words what an argument takes.
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True

html_theme = "furo"
html_title = f"hepcount {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
