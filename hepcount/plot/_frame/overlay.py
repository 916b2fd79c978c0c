"""What is written over a panel (header, title, notes, legend), and the room that the data leave for it."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox, ScaledTranslation

from hepcount._util.arrays import Array
from hepcount.plot._frame.colours import GUIDE, WARNING
from hepcount.plot._frame.options import Look
from hepcount.plot._frame.style import STYLES
from hepcount.plot._frame.text import literal

#: The z-order of shading that runs the whole height of a panel; text may stand on it.
BACKDROP = 0
#: The legend shrinks rather than reach farther down a panel than the first share; past the second, even below the
#: size that reads well.
_LARGEST_SHARE, _LARGEST_BY_NEED = 0.46, 0.72
_LEGEND_SCALES, _SMALLEST_BY_CHOICE = (1, 0.88, 0.76, 0.64, 0.5), 0.7
_WARNINGS_SHOWN, _LONGEST_MESSAGE = 2, 190

#: An artist, or several drawn over each other, and the label.
Entry = tuple[Any, str]


@dataclass(frozen=True)
class Overlay:
    """The words on one panel. With `keep_range`, they go above the whole y range and not only above the data."""

    entries: Sequence[Entry] = ()
    columns: int = 1
    title: str = ""
    #: Both are printed only if the user asks for them.
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    #: Always printed: they say why a part of the figure is missing.
    failures: Sequence[str] = ()
    has_header: bool = True
    keep_range: bool = False
    #: In units of the font size; line styles need long handles to be told apart.
    handle_length: float = 1.8
    #: Of the legend; stacked errors need larger text to be read.
    text_scale: float = 1.0


class WrittenPanel(NamedTuple):
    """A panel with its texts and its legend, by name."""

    ax: Axes
    overlay: Overlay
    words: dict[str, Artist]

    @property
    def boxes(self) -> list[Bbox]:
        return [one.get_window_extent() for one in self.words.values() if one.get_visible()]


def write_inside(ax: Axes, overlay: Overlay, header: Mapping[str, Text], *, shows_notes: bool) -> dict[str, Artist]:
    """Texts down the left side, under the `header`. Notes that are not shown are there, but invisible."""
    size, points = mpl.rcParams["font.size"], 72 / ax.figure.dpi
    texts = dict(header)
    boxes = [text.get_window_extent() for text in header.values()]
    # In points from the top left corner of the frame: where lines start, and the baseline of the last one.
    indent = min(((box.x0 - ax.bbox.x0) * points for box in boxes), default=1.2 * size)
    depth = max(((ax.bbox.y1 - box.y0) * points for box in boxes), default=0.7 * size)

    def write(text: str, height: float, **style: Any) -> Text:
        nonlocal depth
        depth += 1.25 * height
        return ax.annotate(text, (0, 1), (indent, -depth), "axes fraction", "offset points", **style)

    if overlay.title:
        texts["title"] = write(overlay.title, size * (1.05 + overlay.title.count("\n")))
        room = ax.bbox.width - 2 * indent / points
        texts["title"].set_fontsize(size * min(1.0, room / texts["title"].get_window_extent().width))
    small = 0.8 * size
    characters = max(int((ax.bbox.width * points - 2.4 * size) / (0.52 * small)), 20)
    warnings = [*overlay.failures, *_headlines(overlay.warnings)]
    for key, messages, colour in (("warning", warnings, WARNING), ("note", overlay.notes, GUIDE)):
        lines = [
            line
            for message in messages
            for line in textwrap.wrap(message, characters, max_lines=math.ceil(_LONGEST_MESSAGE / characters))
        ]
        if lines:
            height = small * (len(lines) + 0.25)
            texts[key] = write(literal("\n".join(lines)), height, fontsize=small, color=colour, linespacing=1.2)
    if "note" in texts:
        texts["note"].set_visible(shows_notes)
    return dict(texts)


def _headlines(warnings: Sequence[str]) -> list[str]:
    lines = [f"WARNING: {message}" for message in warnings[:_WARNINGS_SHOWN]]
    hidden = len(warnings) - len(lines)
    return [*lines, f"and {hidden} more in .warnings"] if hidden else lines


def add_legends(panels: Sequence[WrittenPanel]) -> None:
    """At the top right, below any text that is in the way: in the first shape that fits, or else in the flattest.

    Panels of one size get legends of one font size and number of columns, which start at one height.
    """
    alike: dict[tuple[int, int, bool], list[WrittenPanel]] = {}
    for panel in panels:
        if panel.overlay.entries:
            width, height = panel.ax.bbox.size
            is_like = (
                key for key in alike if np.allclose(key[:2], (width, height), rtol=0.1) and key[2] == panel.ax.axison
            )
            alike.setdefault(next(is_like, (int(width), int(height), panel.ax.axison)), []).append(panel)
    for group in alike.values():
        _fit_legends(group)


def _fit_legends(panels: Sequence[WrittenPanel]) -> None:
    figure: Any = panels[0].ax.figure
    inset, texts = 1.1 * mpl.rcParams["font.size"] * figure.dpi / 72, [panel.boxes for panel in panels]

    def place(scale: float, columns: int) -> float:
        """The share of a panel's height above the lowest edge of a legend; more than all if one is too wide."""
        drop, legends = inset, []
        for (ax, overlay, words), boxes in zip(panels, texts, strict=True):
            size = scale * overlay.text_scale * mpl.rcParams["legend.fontsize"]
            style = {"ncols": columns, "fontsize": size, "handlelength": overlay.handle_length}
            words["legend"] = legend = make_legend(ax, overlay.entries, loc="upper right", borderaxespad=0, **style)
            legends.append((ax, legend, box := legend.get_window_extent()))
            in_the_way = [text for text in boxes if text.x1 + 0.6 * inset > ax.bbox.x1 - inset - box.width]
            drop = max([drop, *(ax.bbox.y1 - text.y0 + 0.4 * inset for text in in_the_way)])
        shift, depth = ScaledTranslation(-inset / figure.dpi, -drop / figure.dpi, figure.dpi_scale_trans), 0.0
        for ax, legend, box in legends:
            legend.set_bbox_to_anchor((1, 1), ax.transAxes + shift)
            excess = box.width if box.width > ax.bbox.width - 2 * inset else 0.0
            depth = max(depth, (drop + box.height) / ax.bbox.height + excess)
        return depth

    wanted, depths = max(panel.overlay.columns for panel in panels), dict[tuple[float, int], float]()
    for scale in _LEGEND_SCALES:
        if scale < _SMALLEST_BY_CHOICE and min(depths.values()) < _LARGEST_BY_NEED:
            break
        for columns in [*range(wanted, 0, -1), *range(wanted + 1, 5)]:
            if (depth := place(scale, columns)) <= (_LARGEST_SHARE if panels[0].ax.axison else 1):
                return
            # A smaller font has to gain something.
            depths[scale, columns] = depth + 0.3 * (1 - scale)
    place(*min(depths, key=depths.__getitem__))


def make_legend(parent: Any, entries: Sequence[Entry], **style: Any) -> Legend:
    """Of axes or of a figure. Labels are set afterwards, as matplotlib drops one that starts with an underscore."""
    handles, labels = zip(*entries, strict=True)
    legend: Legend = parent.legend(handles, ["-"] * len(labels), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return legend


def make_room(panel: WrittenPanel) -> None:
    """Raise the top of the y range until all that is drawn passes below the words.

    This works in pixels. `mplhep.yscale_legend` multiplies the top of the range instead, which fails on log axes,
    on rows, and beside shading of the full height.
    """
    ax, keep_range = panel.ax, panel.overlay.keep_range
    for artist in panel.words.values():
        artist.set_in_layout(False)
    if not ax.axison:
        return
    frame, gap = ax.bbox, 0.8 * mpl.rcParams["font.size"] * ax.figure.dpi / 72
    outlines = [] if keep_range else list(_outlines(ax))
    stretch = 1.0
    for box in panel.boxes:
        peak = frame.y1 if keep_range else frame.y0
        for x, y in (outline.T for outline in outlines):
            under = (np.maximum(x[1:], x[:-1]) >= box.x0 - gap) & (np.minimum(x[1:], x[:-1]) <= box.x1 + gap)
            heights = np.maximum(y[1:], y[:-1])[under]
            peak = max(peak, heights[np.isfinite(heights)].max(initial=peak))
        stretch = max(stretch, (min(peak, frame.y1) - frame.y0) / max(box.y0 - gap - frame.y0, 0.15 * frame.height))
    if stretch > 1:
        ax.set_ylim(top=ax.transData.inverted().transform((frame.x0, frame.y0 + stretch * frame.height))[1])


def _outlines(ax: Axes) -> Iterator[Array]:
    """Everything drawn, as polylines in pixels."""
    artists: list[Any] = [*ax.lines, *ax.patches, *ax.collections]
    for artist in artists:
        if artist.get_zorder() <= BACKDROP:
            continue
        for path in artist.get_paths() if hasattr(artist, "get_paths") else [artist.get_path()]:
            points = artist.get_transform().transform(path.vertices)
            if hasattr(artist, "get_linestyle") and artist.get_linestyle() == "None":
                yield from np.repeat(points[:, None], 2, axis=1)
            elif len(points):
                yield np.repeat(points, 2, axis=0)


#: mplhep's codes: above the frame with the luminosity on the right, and inside it with the luminosity below.
_ABOVE, _INSIDE = 0, 4
#: The share of a panel's width that a header above it may fill.
_WIDEST = 0.9


def write_header(ax: Axes, look: Look, *, above: bool) -> dict[str, Text]:
    """The "experiment", "status" and "conditions" that were given. mplhep places them for the panel's present size."""
    if not (look.experiment or look.status or look.conditions):
        return {}
    texts = _write(ax, look, above, mpl.rcParams["font.size"])
    needed = sum(text.get_window_extent().width for text in texts.values())
    if above and needed > _WIDEST * ax.bbox.width:
        for text in texts.values():
            text.remove()
        texts = _write(ax, look, above, mpl.rcParams["font.size"] * _WIDEST * ax.bbox.width / needed)
    return texts


def _write(ax: Axes, look: Look, above: bool, size: float) -> dict[str, Text]:
    style = STYLES[look.style]
    with _not_rendered(ax):
        written = getattr(mplhep, style.experiment).text(
            look.status,
            exp=look.experiment,
            lumi=look.conditions or None,
            loc=_ABOVE if above else _INSIDE,
            ax=ax,
            fontname=None,  # the style's own, where mplhep 1.0 asks for Times New Roman in LHCb's label
            fontsize=(1.3 * size, 1.05 * size, size, size),
            fontstyle=(*style.slants, "normal", "normal"),
        )
    texts = {}
    for key, text in zip(("experiment", "status", "conditions"), written, strict=False):
        if text is not None and text.get_text():
            texts[key] = text
        elif text is not None:
            text.remove()
    if {"experiment", "status"} <= texts.keys():
        # mplhep leaves less than a space between the two.
        space = ScaledTranslation(0.22 * size / 72, 0, ax.figure.dpi_scale_trans)
        texts["status"].set_transform(texts["status"].get_transform() + space)
    return texts


@contextmanager
def _not_rendered(ax: Axes) -> Iterator[None]:
    """mplhep renders the whole figure before it measures a text. A hidden figure skips that, and measures the same."""
    figure = ax.figure.figure
    was_visible = figure.get_visible()
    figure.set_visible(False)
    try:
        yield
    finally:
        figure.set_visible(was_visible)
