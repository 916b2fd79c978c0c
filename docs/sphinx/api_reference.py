"""Writes docs/api, a page for each public class and function, from the list that the tests hold the interface to."""

import inspect
import re
import shutil
from pathlib import Path

from docstrings import described, is_property
from numpydoc.docscrape import NumpyDocString
from public_surface import exported, members, public_classes
from sphinx import addnodes

#: The headings, by the layer that defines a name. Every other layer holds records.
_GROUPS = {
    "Models": ("model",),
    "Fitting and loading": ("fitter", "files", "results"),
    "Distributions": ("distributions",),
    "Records": (),
    "Plots": ("plot",),
    "Errors and warnings": ("errors",),
}
_PATHS = {item: path for path, item, _ in exported() if callable(item)}
_CALLED = {item for _, item, function in exported() if function}


def _group(item):
    layer = item.__module__.split(".")[1]
    return next((heading for heading, layers in _GROUPS.items() if layer in layers), "Records")


def _title(item):
    return _PATHS.get(item, item.__name__).removeprefix("hepcount.")


def _file(item):
    """Names differ by more than their case, which some file systems ignore."""
    return f"{'class' if isinstance(item, type) else 'function'}-{_title(item)}"


def _heading(text, rule):
    return f"{text}\n{rule * len(text)}\n\n"


def _page(item):
    path = _PATHS.get(item, f"{item.__module__}.{item.__name__}")
    if not isinstance(item, type):
        return f"{_heading(_title(item), '=')}.. autofunction:: {path}\n"
    text = f"{_heading(_title(item), '=')}.. autoclass:: {path}{'' if item in _CALLED else '()'}\n\n"
    for name, function in members(item).items():
        if function:
            text += f"   .. automethod:: {name}\n"
        elif is_property(item, name) and not any(name in described(base, "Attributes") for base in item.__mro__):
            text += f"   .. autoproperty:: {name}\n"
    return text


def _group_page(heading, items):
    text = _heading(heading, "=")
    if heading == "Plots":
        text += ".. automodule:: hepcount.plot\n\n"
    text += ".. list-table::\n\n"
    for item in items:
        summary = " ".join(NumpyDocString(inspect.getdoc(item))["Summary"])
        text += f"   * - :doc:`{_file(item)}`\n     - {_with_math_roles(summary)}\n"
    return text + "\n.. toctree::\n   :hidden:\n\n" + "".join(f"   {_file(item)}\n" for item in items)


def _write(app):
    items = sorted({*_PATHS, *public_classes()}, key=lambda item: (item not in _PATHS, _title(item)))
    pages = {_file(item): _page(item) for item in items}
    index = _heading("API reference", "=") + "Examples take ``import hepcount as hc`` for granted.\n\n"
    index += ".. toctree::\n   :maxdepth: 1\n\n"
    for heading in _GROUPS:
        name = heading.split()[0].lower()
        pages[name] = _group_page(heading, [item for item in items if _group(item) == heading])
        index += f"   {name}\n"
    folder = Path(app.srcdir, "docs", "api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in (pages | {"index": index}).items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def _with_math_roles(text):
    """Docstrings may write formulae as the manual does. Text between backticks is left alone."""
    return re.sub(r"``.*?``|`.*?`|\$([^$\n]+)\$", lambda found: f":math:`{found[1]}`" if found[1] else found[0], text)


def _complete_docstring(app, what, name, item, options, lines):
    """Adds the fields that a record inherits to its own."""
    if what == "class":
        docstring = NumpyDocString("\n".join(lines))
        known = described(item, "Attributes", "Parameters")
        for base in (base for base in item.__mro__[1:] if base.__module__.startswith("hepcount")):
            for entry in NumpyDocString(inspect.getdoc(base) or "")["Attributes"]:
                if not (names := set(entry.name.split(", "))) <= known:
                    docstring["Attributes"].append(entry)
                    known |= names
        lines[:] = str(docstring).splitlines()
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else _with_math_roles(line) for line in lines]


def _link_classes(app, document):
    """Lets `Fitter.fit` find its target from any module."""
    for node in document.findall(addnodes.pending_xref):
        if node.get("refdomain") == "py" and node["reftarget"][:1].isupper():
            node["refspecific"] = True


def setup(app):
    app.connect("builder-inited", _write)
    # Before numpydoc turns the sections into markup.
    app.connect("autodoc-process-docstring", _complete_docstring, priority=400)
    app.connect("doctree-read", _link_classes)
    return {"parallel_read_safe": True}
