"""The frame of every figure: its axes, its style while it is drawn, its colour bar, and the record that comes back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

import matplotlib as mpl
import matplotlib.style
import mplhep
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.plot._frame.options import Look
from hepcount.plot._frame.overlay import (
    Entry,
    Overlay,
    WrittenPanel,
    add_legends,
    make_legend,
    make_room,
    write_header,
    write_inside,
)
from hepcount.plot._frame.style import FONT_SIZE, STYLES, apply_style, settings
from hepcount.plot._frame.ticks import make_logarithmic, without_minor_ticks

AxesLike: TypeAlias = Axes | Iterable[Any] | None
_Drawn = TypeVar("_Drawn")


@dataclass(frozen=True, eq=False, repr=False)
class Drawing:
    """What a plot function drew.

    Attributes
    ----------
    figure
        The matplotlib figure; ``drawing.figure.savefig("name.pdf")`` saves it.
    axes
        Its panels, in reading order; a tuple even if there is only one.
    artists
        Lines, bands, texts and legends by name. Where a figure has one for each channel, method or
        parameter, that name comes first, as in "SR/data".
    """

    figure: Figure
    axes: tuple[Axes, ...]
    artists: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<Drawing: {len(self.axes)} axes, {len(self.artists)} artists>"


@dataclass(frozen=True)
class PanelGrid:
    """A grid of `cells`, each of `size` inches and made of panels that share x, with these relative `heights`."""

    size: tuple[float, float] = (7.0, 5.25)
    heights: tuple[float, ...] = (1.0,)
    cells: int = 1
    columns: int = 3
    #: Between rows of cells, as a share of the figure's height.
    gap: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        rows = math.ceil(self.cells / self.columns)
        return rows, math.ceil(self.cells / rows)


class Canvas:
    """Axes in their style, and the artists drawn on them so far."""

    def __init__(self, figure: Figure, axes: list[Axes], look: Look) -> None:
        self.figure, self.axes, self.look = figure, axes, look
        self.artists: dict[str, Any] = {}
        self._overlays: list[tuple[Axes, Overlay, str]] = []
        self._headers_above: list[tuple[Axes, str]] = []
        self._beside: dict[Axes, Axes] = {}

    def keep(self, name: str, artist: _Drawn, owner: str = "") -> _Drawn:
        """List an artist in the `Drawing`."""
        self.artists[f"{owner}/{name}" if owner else name] = artist
        return artist

    def keep_all(self, artists: Mapping[str, Any], owner: str = "") -> None:
        for name, artist in artists.items():
            self.keep(name, artist, owner)

    def add_beside(self, ax: Axes, share: float) -> Axes:
        """New axes with the same rows, which take this share of the place of `ax`, on its right."""
        if (spec := ax.get_subplotspec()) is not None:
            grid = spec.subgridspec(1, 2, width_ratios=(1 - share, share), wspace=0.0)
            ax.set_subplotspec(grid[0])
            added = ax.figure.add_subplot(grid[1])
        else:
            left, right = ax.get_position().splitx(1 - share)
            ax.set_position(left)
            added = ax.figure.add_axes(right.bounds)
        apply_style(added)
        self._beside[ax] = added
        added.sharey(ax)
        added.tick_params(axis="y", which="both", length=0, labelleft=False)
        return added

    def write(self, ax: Axes, overlay: Overlay, owner: str = "") -> None:
        """Ask for words on a panel. They are placed at the end, when its size is known."""
        self._overlays.append((ax, overlay, owner))

    def write_above(self, ax: Axes, owner: str = "") -> None:
        """Ask for the header above a panel that has no room inside, whatever the style."""
        self._headers_above.append((ax, owner))

    def write_below(self, entries: Sequence[Entry]) -> Legend:
        """One legend under all panels, for a figure that is not the caller's. The figure grows to hold it."""
        size, (width, height) = mpl.rcParams["font.size"], self.figure.get_size_inches()
        for columns in range(len(entries), 0, -1):
            legend = make_legend(self.figure, entries, loc="outside lower center", ncols=columns, fontsize=size)
            box = legend.get_window_extent()
            if columns == 1 or box.width < 0.94 * self.figure.bbox.width:
                break
            legend.remove()
        self.figure.set_size_inches(width, height + box.height / self.figure.dpi + 0.2)
        return legend

    def finish(self) -> Drawing:
        """Lay the figure out, and then place the words."""
        if self.look.own_conditions and all(self.look.for_panel(owner) is self.look for *_, owner in self._overlays):
            raise InputError(
                f"luminosity is given by channel, but no panel here shows one of {list(self.look.own_conditions)} alone"
            )
        for upper, lower in itertools.pairwise(self.axes):
            if upper.get_shared_x_axes().joined(upper, lower) and lower.get_ylabel():
                self.figure.align_ylabels([upper, lower])
        if STYLES[self.look.style].is_header_above:
            self._headers_above += [(ax, owner) for ax, one, owner in self._overlays if one.has_header and ax.axison]
        self._lay_out()
        for ax, owner in self._headers_above:
            self.keep_all(self._write_above(ax, owner), owner)
        panels = []
        for ax, overlay, owner in self._overlays:
            is_inside = overlay.has_header and (ax, owner) not in self._headers_above
            header = write_header(ax, self.look.for_panel(owner), above=False) if is_inside else {}
            texts = write_inside(ax, self._as_shown(overlay), header, shows_notes=self.look.shows_notes)
            panels.append(WrittenPanel(ax, overlay, texts))
        add_legends(panels)
        for panel, (*_, owner) in zip(panels, self._overlays, strict=True):
            make_room(panel)
            self.keep_all(panel.words, owner)
        return Drawing(self.figure, tuple(self.axes), MappingProxyType(self.artists))

    def _write_above(self, ax: Axes, owner: str) -> dict[str, Text]:
        """With axes beside these, the header runs over both."""
        if ax not in self._beside:
            return write_header(ax, self.look.for_panel(owner), above=True)
        left = write_header(ax, replace(self.look, conditions=""), above=True)
        return left | write_header(self._beside[ax], replace(self.look, experiment="", status=""), above=True)

    def _lay_out(self) -> None:
        """With trial headers, which claim their room above the frames."""
        if (engine := self.figure.get_layout_engine()) is None:
            return
        trials = [text for ax, owner in self._headers_above for text in self._write_above(ax, owner).values()]
        with without_minor_ticks([*self.axes, *self._beside.values()]):
            engine.execute(self.figure)
        for text in trials:
            text.remove()

    def _as_shown(self, overlay: Overlay) -> Overlay:
        """Asimov and masked data are always named, and warnings are left out unless the user asked for them."""
        if overlay.has_header:
            overlay = replace(overlay, title=f"{overlay.title}\n{self.look.data_remark}".strip())
        return overlay if self.look.shows_warnings else replace(overlay, warnings=())


@contextmanager
def open_canvas(ax: AxesLike, look: Look, layout: PanelGrid | None = None) -> Iterator[Canvas]:
    """Draw on the caller's axes or on a new figure. The style ends with the block."""
    layout = layout or PanelGrid()
    given = None if ax is None else _checked_axes(ax, layout)
    rows, columns = layout.shape
    if given is None:
        # Made outside the style: the first figure of a notebook switches on settings that must stay on.
        figure = pyplot.figure(figsize=(columns * layout.size[0], rows * layout.size[1]), facecolor="white")
        figure.set_layout_engine("constrained", h_pad=0.05, w_pad=0.08, hspace=0, wspace=0, rect=(0, 0, 1, 0.99))
        size = FONT_SIZE
    else:
        root: Any = given[0].figure
        figure, size = root.figure, _font_size(given, layout)
    try:
        with matplotlib.style.context("default"), mpl.rc_context(settings(look.style, size)):  # type: ignore[arg-type, unused-ignore]
            if given is None:
                grid = figure.add_gridspec(rows, columns, hspace=layout.gap)
                given = [figure.add_subplot(grid[i]) for i in range(layout.cells)]
            axes = given if len(given) > layout.cells else [part for one in given for part in _split(one, layout)]
            for i, panel in enumerate(axes):
                apply_style(panel)
                if i % len(layout.heights):
                    _share_x(axes[i - 1], panel)
            yield Canvas(figure, axes, look)
    except BaseException:
        if ax is None:
            pyplot.close(figure)
        raise


def _checked_axes(ax: Any, layout: PanelGrid) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    counts = sorted({layout.cells, layout.cells * len(layout.heights)})
    if not all(isinstance(one, Axes) for one in axes):
        raise InputError(f"ax must be matplotlib axes, not {ax!r:.80}")
    if len(axes) not in counts:
        raise InputError(f"this figure takes {' or '.join(map(str, counts))} axes, but ax has {len(axes)}")
    if len({one.figure.figure for one in axes}) > 1:
        raise InputError("all the axes in ax must belong to one figure")
    return axes


def _font_size(axes: Sequence[Axes], layout: PanelGrid) -> float:
    """Text keeps its proportion to the panel, however large the caller made it."""
    cell = axes[: len(axes) // layout.cells]
    sizes = np.array([_nominal_inches(ax) for ax in cell])
    inches = np.array([sizes[0, 0], sizes[:, 1].sum()])
    return float(np.clip(FONT_SIZE * min(inches / (0.75 * np.array(layout.size))), 6, 28))


def _nominal_inches(ax: Any) -> Any:
    """Before any automatic layout, so that equal subplots get equal fonts in whatever order they are drawn."""
    spec = ax.get_subplotspec()
    box = ax.get_position() if spec is None else spec.get_position(ax.figure)
    return box.size * ax.figure.bbox.size / ax.figure.dpi


def _split(ax: Axes, layout: PanelGrid) -> list[Axes]:
    """The axes become the top panel, and the others are added in the space that they had."""
    if len(layout.heights) == 1:
        return [ax]
    figure: Any = ax.figure
    if (spec := ax.get_subplotspec()) is not None:
        grid = spec.subgridspec(len(layout.heights), 1, height_ratios=layout.heights, hspace=0.0)
        ax.set_subplotspec(grid[0])
        return [ax, *(figure.add_subplot(grid[i]) for i in range(1, len(layout.heights)))]
    box, shares = ax.get_position(), np.array(layout.heights) / sum(layout.heights)
    top, *others = (
        (box.x0, box.y1 - end * box.height, box.width, share * box.height)
        for share, end in zip(shares, shares.cumsum(), strict=True)
    )
    ax.set_position(top)
    return [ax, *map(figure.add_axes, others)]


def _share_x(upper: Axes, lower: Axes) -> None:
    if not upper.get_shared_x_axes().joined(upper, lower):
        lower.sharex(upper)
    upper.tick_params(which="both", labelbottom=False)


def draw_cells(ax: Axes, values: Array, x_edges: Array, y_edges: Array, **style: Any) -> Any:
    """mplhep's artists for `values`, which are indexed (x, y)."""
    with _pyplot_left_alone(ax):
        return mplhep.hist2dplot(values, x_edges, y_edges, ax=ax, cbar=False, flow=None, **style)


def add_colour_bar(canvas: Canvas, mesh: QuadMesh, label: str) -> None:
    """Matplotlib's bar takes part in the figure's layout, which mplhep's does not."""
    ax = canvas.axes[0]
    bar = canvas.keep("colorbar", ax.figure.colorbar(mesh, ax=ax, fraction=0.05, pad=0.02, aspect=28))
    apply_style(bar.ax)
    if bar.ax.get_yscale() == "log":
        make_logarithmic(bar.ax, "y")
    bar.ax.set_xticks([])
    bar.ax.tick_params(which="both", left=False)
    bar.set_label(label)


@contextmanager
def _pyplot_left_alone(ax: Axes) -> Iterator[None]:
    """`hist2dplot` makes its axes pyplot's current ones, which needs a figure that pyplot manages. This undoes both."""
    figure = ax.figure.figure
    canvas, current = figure.canvas, pyplot.gcf() if pyplot.get_fignums() else None
    current_axes, is_managed = figure.gca(), canvas.manager is not None and pyplot.fignum_exists(canvas.manager.num)
    manager = canvas.manager
    if not is_managed:
        FigureManagerBase(canvas, max(pyplot.get_fignums(), default=0) + 1)
    try:
        yield
    finally:
        figure.sca(current_axes)
        if not is_managed:
            pyplot.close(figure)
            figure.set_canvas(canvas)
            canvas.manager = manager
        if current is not None:
            pyplot.figure(current)
