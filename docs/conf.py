"""This file tells Sphinx to build the README and the pages of docs/ as they are, with an API reference."""

import re
from importlib.metadata import version as version_of

from sphinx.application import Sphinx

project = "omamrc_jax"
author = copyright = "The omamrc_jax contributors"
release = version_of("omamrc-jax")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_title = project

default_role = "code"  # for the single backticks of docstrings
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

_REFERENCE = """
## Reference

```{eval-rst}
.. automodule:: omamrc_jax
   :members:

.. automodule:: omamrc_jax.gym
   :members:
```
"""


def _add_directives(_: Sphinx, page: str, source: list[str]) -> None:
    """Add the sidebar and the reference here, so that the pages stay plain Markdown."""
    if page == root_doc:
        table = source[0].partition("## Manual")[2]
        pages = "\n".join(re.findall(r"\((docs/[\w-]+)\.md\)", table))
        source[0] += f"\n```{{toctree}}\n:hidden:\n{pages}\n```\n"
    elif page == "docs/api":
        source[0] += _REFERENCE


def setup(app: Sphinx) -> None:
    """Register the hook with Sphinx."""
    app.connect("source-read", _add_directives)
