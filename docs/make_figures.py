"""Make the pictures in docs/figures from simulated data: ``python docs/make_figures.py``.

The gallery's pictures come from the examples in the manual, so a page and its pictures cannot part ways.
"""

from __future__ import annotations

import argparse
import doctest
import io
import re
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).parent
#: A block of examples, and the picture of the `drawing` that it leaves behind if one follows it.
BLOCK = re.compile(r"```pycon\n(.*?)```\n(?:\n!\[[^\]]*\]\(\.\./figures/([\w-]+\.png)\))?", re.DOTALL)
PAGES = ("plots.md", "unfolding.md")
DPI, WIDEST, COLOURS = 100, 1200, 96


def save(figure: Any, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    rendered = io.BytesIO()
    figure.savefig(rendered, dpi=min(DPI, WIDEST / figure.get_figwidth()))
    image = Image.open(rendered).convert("RGB")
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DOCS / "figures")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    for page in PAGES:
        draw_page(DOCS / "reference" / page, folder)


def draw_page(page: Path, folder: Path) -> None:
    names: dict[str, Any] = {}
    for code, picture in BLOCK.findall(page.read_text(encoding="utf-8")):
        for example in doctest.DocTestParser().get_examples(code):
            if ".savefig(" not in example.source:
                exec(example.source, names)
        if picture:
            save(names["drawing"].figure, folder / picture)
        pyplot.close("all")


if __name__ == "__main__":
    main()
