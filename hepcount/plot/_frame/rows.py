"""Figures with a row for each parameter: which rows are shown, and how much room they need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount._util.checks import check_integer
from hepcount.errors import InputError
from hepcount.model.patterns import Patterns, select
from hepcount.plot._frame.canvas import PanelGrid
from hepcount.plot._frame.colours import approach_colour
from hepcount.plot._frame.ticks import text_width

#: How far above and below the middle of a row the Bayesian and the frequentist result are drawn.
APART = {"bayesian": 0.18, "frequentist": -0.18}
#: The size of the rows' names, relative to other text.
NAME_SCALE = 0.85
MARKERS = {"bayesian": "o", "frequentist": "s"}


@dataclass(frozen=True, kw_only=True)
class Filter:
    """Which parameters a figure may show. `include` is obeyed whatever the kind of what it matches."""

    include: Patterns | None
    exclude: Patterns | None
    mc_stat: bool

    def apply(self, names: Sequence[str], kinds: Sequence[str]) -> Array:
        """Positions in `names`. Parameters of interest stay unless they are excluded."""
        kind_of = dict(zip(names, kinds or [""] * len(names), strict=True))
        if self.include is not None:
            chosen = {*select(self.include, names, "parameter"), *(name for name in names if kind_of[name] == "poi")}
        else:
            is_all_mc_stat = set(kind_of.values()) - {"poi"} == {"mc-stat"}
            chosen = {name for name in names if self.mc_stat or is_all_mc_stat or kind_of[name] != "mc-stat"}
        if self.exclude is not None:
            chosen -= set(select(self.exclude, names, "parameter"))
        if not chosen:
            raise InputError(f"exclude={self.exclude!r} leaves no parameter to draw")
        return np.flatnonzero([name in chosen for name in names])


def largest(scores: Array, top: int, which: str) -> tuple[Array, list[str]]:
    """All in their own order if they fit; otherwise the highest scores first, and a note."""
    if len(scores) <= (top := check_integer(top, "top", minimum=1)):
        return np.arange(len(scores)), []
    return np.argsort(-scores, kind="stable")[:top], [
        f"The {f'{top} {which}' if top > 1 else which} of {len(scores):,}"
    ]


def name_room(labels: Sequence[str]) -> float:
    """The inches that the longest label needs."""
    return 0.3 + 0.17 * max(map(text_width, labels))


def row_layout(labels: Sequence[str], width: float = 5.4, row: float = 0.3) -> PanelGrid:
    """A figure whose panel is `width` inches wide, with `row` inches for each label."""
    return PanelGrid((width + name_room(labels), 2.3 + row * max(len(labels), 3)))


def draw_points(ax: Axes, x: ArrayLike, y: ArrayLike, errors: ArrayLike, approach: str) -> ErrorbarContainer:
    """Values with horizontal error bars, in the colour and with the marker of their approach."""
    size, width = 0.8 * mpl.rcParams["lines.markersize"], 0.75 * mpl.rcParams["lines.linewidth"]
    colour = approach_colour(approach)
    return ax.errorbar(x, y, xerr=errors, fmt=MARKERS[approach], color=colour, ms=size, mew=0, lw=width, zorder=3)
