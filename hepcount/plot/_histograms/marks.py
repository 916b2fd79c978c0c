"""Steps, stacks, bands and points over bins, all drawn by `mplhep.histplot`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.patches import StepPatch
from matplotlib.typing import ColorType

from hepcount._util.arrays import Array
from hepcount.plot._histograms.bins import DrawnBins

#: With more bins than this, markers of the full size would touch.
_MOST_FULL_MARKERS = 45


def draw_steps(ax: Axes, bins: DrawnBins, values: Array, **style: Any) -> StepPatch:
    (drawn,) = _histplot(ax, bins, values, histtype="step", edges=False, yerr=False, **style)
    steps: StepPatch = drawn.stairs
    return steps


def draw_stack(ax: Axes, bins: DrawnBins, layers: Sequence[Array], colours: Sequence[ColorType]) -> list[StepPatch]:
    """From the bottom up. Negative yields are stacked downwards from zero, so that no layer hides another."""
    if not layers:
        return []
    drawn = _histplot(ax, bins, list(layers), histtype="fill", stack=True, color="none", linewidth=0)
    patches = [one.stairs for one in drawn[::-1]]
    above, below = np.cumsum(np.maximum(layers, 0), axis=0), np.cumsum(np.minimum(layers, 0), axis=0)
    for patch, colour, heights, top, bottom in zip(patches, colours, layers, above, below, strict=True):
        patch.set_facecolor(colour)
        if below.any():
            far_edge = np.where(heights < 0, bottom, top)
            patch.set_data(far_edge, baseline=far_edge - heights)
    return patches


def draw_error_band(ax: Axes, bins: DrawnBins, values: Array, errors: Array, colour: str = "#444444") -> StepPatch:
    style = {"facecolor": "none", "edgecolor": colour, "hatch": "/////", "alpha": None, "linewidth": 0, "zorder": 1.5}
    (drawn,) = _histplot(ax, bins, values, histtype="band", yerr=errors[None], **style)
    band: StepPatch = drawn.stairs
    return band


def draw_counts(ax: Axes, bins: DrawnBins, values: Array, errors: Array, *, is_open: bool = False) -> ErrorbarContainer:
    """Points with (down, up) `errors`; none where a value is NaN."""
    scale = float(np.clip(_MOST_FULL_MARKERS / len(values), 0.3, 1.0))
    size, width = 0.85 * scale * mpl.rcParams["lines.markersize"], 0.6 * scale**0.5 * mpl.rcParams["lines.linewidth"]
    style = {"marker": "o", "markersize": size, "elinewidth": width, "color": "black", "zorder": 3}
    style |= {"markerfacecolor": "white" if is_open else "black", "markeredgewidth": width * is_open}
    offsets = [bins.centres - bins.edges[:-1]]
    (drawn,) = _histplot(ax, bins, values, histtype="errorbar", yerr=errors[None], xoffsets=offsets, **style)
    points: ErrorbarContainer = drawn.errorbar
    return points


def _histplot(ax: Axes, bins: DrawnBins, values: Array | list[Array], **style: Any) -> list[Any]:
    # Kept flow bins are among the bins already.
    return list(mplhep.histplot(values, bins.edges, ax=ax, flow="none", **style))
