"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they also read well in a clone. What only a site can have is
added here: the side bar, the pages of docstrings, and the text of the gallery's scripts.
"""

import inspect
import re
import textwrap
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import NumpyDocstring
from sphinx.util.inspect import stringify_signature

import dorkdask as dk
from dorkdask.analysis.accessor import DorkAccessor
from dorkdask.analysis.plots import Plots

project = "dorkdask"
release = dk.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

# The source folder is the repository, because the pages link to its other folders.
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "deploy/**.md", "examples/**.md"]
exclude_patterns = [".*", "build", "**.zarr"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "code"
smartquotes = False  # quotes in docstrings are mostly those of Python's strings
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "dorkdask"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
suppress_warnings = ["misc.highlighting_failure"]  # such a block is shown as plain text
html_static_path = ["style.css"]
html_css_files = ["style.css"]

# The public methods of these classes. Whatever else a class has is private.
METHODS = {
    "Calibration": "plot_posterior, plot_fit",
    "Ensemble": "from_member, from_step, restart",
    "Forcing": "__call__",
    "LowRank": "rank, singular_values, norm, to_dense",
    "RandomField": "__call__",
    "Surrogate": "__call__, jacobian",
}


def public_names(module):
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        if not inspect.ismodule(value):
            kind = "class" if inspect.isclass(value) else "function"
            yield f".. auto{kind}:: {module.__name__}.{name}"
            if name in METHODS:
                yield f"   :members: {METHODS[name]}\n   :inherited-members:"


def accessor_methods(prefix, kind, config):
    """Under the names by which users call them, which autodoc cannot give."""
    for name, method in vars(kind).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            bound = inspect.signature(method.__get__(kind))
            signature = stringify_signature(bound, show_annotation=False)
            yield f".. py:function:: {prefix}.{name}{signature}\n"
            yield textwrap.indent(str(NumpyDocstring(inspect.getdoc(method), config)), "   ")


def docstrings(config):
    parts = {module.__name__: public_names(module) for module in (dk, dk.problems, dk.measures)}
    for prefix, kind in {"ds.dork": DorkAccessor, "ds.dork.plot": Plots}.items():
        parts[prefix] = accessor_methods(prefix, kind, config)
    for title, lines in parts.items():
        yield from (f"## `{title}`", "```{eval-rst}", *lines, "```")


def side_bar(index):
    """One group for each section of the index, with the pages of its table."""
    for section in index.split("\n## ")[1:]:
        yield from ("```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}")
        for title, page in re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE):
            yield f"{title} <{page}>"
        yield "```"


def complete(app, page, source):
    (text,) = source
    if page == root_doc:
        text = "\n".join([text, *side_bar(text)])
    elif page == "docs/api":
        text = "\n".join([text, *docstrings(app.config)])
    elif not page.startswith("docs/") and "/" in page:
        text = f"---\norphan: true\n---\n{text}"  # links lead to these, and the side bar need not
    script = r"^Script: \[.*\]\((.*)\)$"
    source[0] = re.sub(script, r"\g<0>\n```{literalinclude} \1\n```", text, flags=re.MULTILINE)


def typeset(writer, node):
    """As MathML, which browsers draw without a script or a font from elsewhere."""
    block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if block else "inline")
    # The converter drops a last row that ends in an empty cell, without a word.
    if re.search(r"&\s*\\end", node.astext()):
        raise ValueError(f"a row is lost from {node.astext()}; fill its last cell")
    writer.body.append(f'<div class="math">{math}</div>' if block else math)
    raise nodes.SkipNode


def front_door(app, error):
    target = f"{root_doc}.html"
    page = f'<!doctype html><meta http-equiv="refresh" content="0; url={target}">'
    Path(app.outdir, "index.html").write_text(f'{page}<a href="{target}">The manual</a>')


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", front_door)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
