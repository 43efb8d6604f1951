"""Sphinx's settings. The package must be installed, with its `docs` extra."""

import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path

from docutils import nodes

import kzlinop

os.environ["MPLBACKEND"] = "agg"
sys.path.append(str(Path(__file__).parents[1] / "examples"))

project = "kzlinop"
release = kzlinop.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinx.ext.doctest"]
exclude_patterns = ["_build"]

default_role = "py:obj"
smartquotes = False  # quotes mark strings, which readers copy
myst_heading_anchors = 3
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True
toc_object_entries = False

html_theme = "furo"
html_title = f"kzlinop {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False

doctest_show_successes = False
doctest_global_setup = "import warnings; warnings.filterwarnings('ignore', '.*non-interactive')"


def lacks_library(code):
    """JAX and PyTorch are too large for the `docs` extra, so their examples run only if at hand."""
    imported = re.findall(r"^import (jax|torch)$", code, re.MULTILINE)
    return not all(map(find_spec, imported))


def mark_examples(app, doctree):
    """Hand each `python` block to the doctest builder, with the `text` block after it as output.

    Plain fences, unlike Sphinx's directives, can also be read where the Markdown is.
    A comment that begins `<!-- setup` holds code that runs first, and is not shown.
    """
    for raw in doctree.findall(nodes.raw):
        if setup := re.fullmatch(r"<!-- setup\n(.*)-->\s*", raw.astext(), re.DOTALL):
            raw.replace_self(nodes.comment("", setup[1], testnodetype="testsetup"))
    for block in doctree.findall(nodes.literal_block):
        if block.get("language") != "python" or lacks_library(block.astext()):
            continue
        block["testnodetype"] = "testcode"
        after = block.next_node(descend=False, siblings=True)
        if isinstance(after, nodes.literal_block) and after.get("language") == "text":
            after["testnodetype"] = "testoutput"


def hide_unknown(app, what, name, obj, options, signature, returns):
    """`**unknown` only catches misspelt options."""
    return signature and signature.replace(", **unknown", ""), returns


def link_from_the_top(app, what, name, obj, options, lines):
    """A docstring names a guide as the manual's top folder does, but its page lies below that."""
    lines[:] = [re.sub(r":doc:`(?=[\w-]+`)", ":doc:`/", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_from_the_top)
    app.connect("autodoc-process-signature", hide_unknown)
    app.connect("doctree-read", mark_examples)
