"""Adds what Sphinx needs to pages that are plain Markdown, so that they hold no directive in the repository."""

import re
import shutil
from pathlib import Path

_TITLED_BLOCK = re.compile(r'^```(\w+) title="([^"]+)"$', re.MULTILINE)


def _toctree(entries, caption=""):
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```", ""])


def _sidebar(readme, root):
    """The notebooks by their numbers, and the guide and the reference in the README's order."""
    notebooks = sorted(f"tutorials/{path.stem}" for path in (root / "tutorials").glob("*.ipynb"))
    pages = dict.fromkeys(re.findall(r"\]\((docs/[\w/-]+)\.md\)", readme.partition("\n## Manual\n")[2]))
    guide = [page for page in pages if page.startswith("docs/guide/")]
    return (
        _toctree(guide, "Guide")
        + _toctree(["Overview <tutorials/README>", *notebooks], "Tutorials")
        + _toctree([*(page for page in pages if page not in guide), "docs/api/index"], "Reference")
    )


def _complete(app, name, source):
    source[0] = _TITLED_BLOCK.sub(r"```{code-block} \1\n:caption: \2\n", source[0])
    if name == app.config.root_doc:
        source[0] += _sidebar(source[0], Path(app.srcdir))


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _complete)
    app.connect("build-finished", _add_index)
    return {"parallel_read_safe": True}
