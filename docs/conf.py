"""Sphinx's settings, for the README and the pages of docs/ as they are, with an API reference."""

import re
from importlib.metadata import version as version_of

from sphinx.application import Sphinx

project = "omamrc_jax"
author = copyright = "The omamrc_jax contributors"
release = version_of("omamrc-jax")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/tutorial.ipynb"]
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
nb_execution_mode = "off"  # the notebook is kept with its outputs

_REFERENCE = """
## Reference

```{eval-rst}
.. automodule:: omamrc_jax
   :members:

.. automodule:: omamrc_jax.gym
   :members:
```
"""


_SECTIONS = {
    "Start": ["examples/tutorial", "docs/model", "docs/assumptions", "docs/primer"],
    "Run a study": [
        "docs/scenarios",
        "docs/results",
        "docs/studies",
        "docs/links",
        "docs/design",
        "docs/long-runs",
    ],
    "Write your own": [
        "docs/strategies",
        "docs/protocols",
        "docs/chains",
        "docs/recipes",
        "docs/building-blocks",
    ],
    "Evidence": ["docs/claims", "docs/validation", "docs/performance"],
    "Reference": ["docs/api", "docs/formats", "docs/code"],
}


def _add_directives(_: Sphinx, page: str, source: list[str]) -> None:
    """Add the sidebar and the reference here, so that the pages stay plain Markdown."""
    if page == root_doc:
        for caption, pages in _SECTIONS.items():
            source[0] += "\n".join(
                ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""]
            )
    elif page == "docs/api":
        source[0] += _REFERENCE


def _short(annotation: str) -> str:
    """Write a type without its modules, and an array as its kind and shape."""
    annotation = re.sub(r"~?(?:\w+\.)+(?=\w)", "", annotation)
    array = r"(Bool|Float|Int|UInt32)\[\w+, (['\"]) ?(.*?)\2\]"
    annotation = re.sub(array, lambda found: f"{found[1]}[{found[3]}]", annotation)
    annotation = re.sub(
        r"(Bool|Float|Int|UInt32)\[([^][]*)\](?: \| (?:\1\[\2\]|bool|int|float|number))+",
        r"\1[\2]",
        annotation,
    )
    annotation = annotation.replace(
        "Array | ndarray | bool | number | bool | int | float | complex", "ArrayLike"
    )
    return re.sub(r"Key\[\] \| UInt32\[2\]|Key\[Array, ''\] \| UInt32\[2\]", "PRNGKey", annotation)


def _shorten_types(app: Sphinx, _kind: str, name: str, *_: object) -> None:
    annotations = app.env.current_document.autodoc_annotations.get(name, {})
    annotations.update({argument: _short(text) for argument, text in annotations.items()})


def _shorten_attribute_types(
    _app: Sphinx, _kind: str, _name: str, _object: object, _: object, lines: list[str]
) -> None:
    lines[:] = [_short(line) if line.startswith(":vartype") else line for line in lines]


def setup(app: Sphinx) -> None:
    """Register the hooks with Sphinx."""
    app.connect("source-read", _add_directives)
    app.connect("autodoc-process-signature", _shorten_types, priority=900)
    app.connect("autodoc-process-docstring", _shorten_attribute_types, priority=900)
