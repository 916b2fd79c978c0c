"""A channel's histograms along one axis (numbers, categories, flow bins, or unrolled), and the frame around them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import PanelGrid
from hepcount.plot._frame.colours import GUIDE
from hepcount.plot._frame.options import Look
from hepcount.plot._frame.text import latex_if_valid, name_text, unit_of
from hepcount.plot._frame.ticks import FittingLocator, make_logarithmic, name_columns, text_width

if TYPE_CHECKING:
    from hist import Hist


@dataclass(frozen=True)
class DrawnBins:
    """Where the bins are drawn, and how the x axis is marked."""

    edges: Array
    label: str
    #: The true widths; None where the bins have none.
    widths: Array | None = None
    unit: str = ""
    #: Names by position. They replace the numbers, unless the bins have widths.
    names: Mapping[float, str] = field(default_factory=dict)
    dividers: tuple[float, ...] = ()
    is_log: bool = False

    def divisor(self, per_width: bool) -> Array:
        """What yields are divided by."""
        return self.widths if per_width and self.widths is not None else np.ones(len(self.edges) - 1)

    @property
    def centres(self) -> Array:
        low, high = self.edges[:-1], self.edges[1:]
        return np.asarray(np.sqrt(low * high) if self.is_log else (low + high) / 2)


class Flattener:
    """Reads a channel's histograms as flat arrays over its `bins`.

    With ``flow="keep"``, a flow bin is among them if any of the `histograms` has something in it: an axis may have
    one without the fit having used it.
    """

    def __init__(self, histograms: Sequence[Hist[Any]], channel: str, flow: str, look: Look) -> None:
        axes, used = histograms[0].axes, np.any([one.values(flow=True) != 0 for one in histograms], axis=0)
        region, flows = [], []
        for i, axis in enumerate(axes):
            filled = np.moveaxis(used, i, 0).reshape(used.shape[i], -1).any(axis=1) & (flow == "keep")
            under, over = bool(axis.traits.underflow and filled[0]), bool(axis.traits.overflow and filled[-1])
            first = int(axis.traits.underflow)
            region.append(slice(first - under, first + len(axis) + over))
            flows.append((under, over))
        self._region = tuple(region)
        if len(axes) > 1:
            self.bins = _unrolled(axes, flows, look)
        elif _is_single_count(axes[0]) and not any(flows[0]):
            self.bins = named_bins([look.name(channel, name_text(channel))], "Channel")
        else:
            self.bins = _one_axis(axes[0], *flows[0], look)

    def values(self, histogram: Hist[Any]) -> Array:
        return np.array(histogram.values(flow=True)[self._region], dtype=float).ravel()

    def errors(self, histogram: Hist[Any]) -> Array:
        return np.ravel(np.sqrt(np.array(histogram.variances(flow=True), dtype=float)[self._region]))


def named_bins(names: Iterable[str], label: str) -> DrawnBins:
    positions = {i + 0.5: name for i, name in enumerate(names)}
    return DrawnBins(np.arange(len(positions) + 1.0), label, names=positions)


def _is_numeric(axis: Any) -> bool:
    return bool(axis.traits.ordered and not axis.traits.discrete)


def _is_single_count(axis: Any) -> bool:
    """Such a channel has no axis to speak of."""
    return len(axis) == 1 and _label(axis) in ("", "Bin") and axis.traits.discrete and axis.value(0) == 0


def _label(axis: Any) -> str:
    """A label is the user's LaTeX; the name, which hist gives in its absence, is only text."""
    label, name = getattr(axis, "label", ""), getattr(axis, "name", "")
    if re.fullmatch(r"Axis \d+", label):  # what hist makes up for an axis with neither
        return ""
    return name_text(name) if not label or label == name else latex_if_valid(label)


def _bin_names(axis: Any, under: bool, over: bool, look: Look) -> list[str]:
    if _is_numeric(axis):
        names = [f"[{low:g}, {high:g})" for low, high in itertools.pairwise(axis.edges)]
    else:
        names = [look.name(str(axis.value(i)), name_text(str(axis.value(i)))) for i in range(len(axis))]
    if under:
        names.insert(0, f"<{axis.edges[0]:g}")
    if over:
        names.append(f"≥{axis.edges[-1]:g}" if axis.traits.ordered else "other")
    return names


def _one_axis(axis: Any, under: bool, over: bool, look: Look) -> DrawnBins:
    label = _label(axis)
    edges = np.pad(axis.edges, (int(under), int(over)), constant_values=(-math.inf, math.inf))
    finite = edges[np.isfinite(edges)]
    if not _is_numeric(axis) or len(finite) < 2:
        return named_bins(_bin_names(axis, under, over, look), label or "Bin")
    growth = np.diff(np.log(finite)) if finite[0] > 0 else np.zeros(1)
    is_log = len(finite) > 3 and finite[-1] >= 30 * finite[0] > 0 and np.allclose(growth, growth[0], rtol=1e-3)
    # An endless bin is drawn wide enough for its name.
    steps = np.log(finite) if is_log else finite
    reach = max((steps[-1] - steps[0]) / 12, np.diff(steps).min())
    ends = [steps[0] - reach, steps[-1] + reach]
    drawn = np.clip(edges, *(np.exp(ends) if is_log else ends))
    widths = np.diff(edges)
    bins = DrawnBins(drawn, label or "Observable", widths, unit_of(label), is_log=bool(is_log))
    endless = [(i, sign) for i, sign in ((0, "<"), (-1, "≥")) if math.isinf(widths[i])]
    return replace(
        bins,
        widths=np.where(np.isinf(widths), np.diff(drawn), widths),
        names={bins.centres[i]: f"{sign}{finite[i]:g}" for i, sign in endless},
        dividers=tuple(finite[i] for i, _ in endless),
    )


def _unrolled(axes: Any, flows: list[tuple[bool, bool]], look: Look) -> DrawnBins:
    """The bins of the last axis, in one block for each bin of the others."""
    *outer, inner = (_bin_names(axis, *flow, look) for axis, flow in zip(axes, flows, strict=True))
    blocks, size = [", ".join(parts) for parts in itertools.product(*outer)], len(inner)
    *outer_labels, inner_label = (_label(axis) or f"axis {i}" for i, axis in enumerate(axes))
    return DrawnBins(
        np.arange(len(blocks) * size + 1.0),
        f"{', '.join(outer_labels)}, each in {size} bins of {inner_label}",
        names={(i + 0.5) * size: block for i, block in enumerate(blocks)},
        dividers=tuple(float(i * size) for i in range(1, len(blocks))),
    )


_MOST_PANELS = 36


def ratio_layout(bins: Sequence[DrawnBins], what: str, keyword: str) -> PanelGrid:
    """A cell for each of `bins`. A lone one grows to fit the names along its axis."""
    if (count := len(bins)) > _MOST_PANELS:
        raise InputError(f"one figure holds up to {_MOST_PANELS} {what}, not {count}; select some with {keyword}=")
    if count > 1:
        return PanelGrid((5.8, 5.6), (3.0, 1.0), count, 2 if count == 4 else 3 if count < 10 else 4, gap=0.04)
    names = list(bins[0].names.values()) if bins[0].widths is None else []
    width, longest = float(np.clip(1.5 + 0.3 * len(names), 7.0, 16.0)), 0.17 * max(map(text_width, names), default=0)
    is_upright = longest * len(names) > 0.7 * width
    return PanelGrid((width, 6.2 + longest * is_upright), (3.0, 1.0))


def frame_ratio(ax: Axes, low: float, high: float, label: str) -> None:
    """No tick stands at the very top, where it would meet the panel above."""
    ax.set_ylim(low, high)
    ax.yaxis.set_major_locator(FittingLocator(high - 0.04 * (high - low), spacing=1.25))
    ax.set_ylabel(label, loc="center", fontsize=mpl.rcParams["font.size"])


def frame_x(main: Axes, ratio: Axes, bins: DrawnBins) -> None:
    """Call it once the y range of `main` is set: dividers between bins reach that high."""
    ratio.set(xlim=bins.edges[[0, -1]], xlabel=bins.label)
    if bins.is_log:
        make_logarithmic(ratio, "x")
    for x in bins.dividers:
        style: dict[str, Any] = {"color": GUIDE, "linestyle": ":", "linewidth": mpl.rcParams["patch.linewidth"]}
        main.plot([x, x], main.get_ylim(), **style)
        ratio.axvline(x, **style)
    if bins.widths is None:
        name_columns(ratio, list(bins.names), list(bins.names.values()))
        main.tick_params(axis="x", length=0)
    elif bins.names:
        _name_endless_bins(ratio, bins)


def _name_endless_bins(ax: Axes, bins: DrawnBins) -> None:
    """Their names take the place of any number that would stand near them."""
    ticks = np.asarray(ax.get_xticks())
    ticks = ticks[(ticks >= bins.edges[0]) & (ticks <= bins.edges[-1])]
    labels = dict(zip(ticks, ax.xaxis.get_major_formatter().format_ticks(list(ticks)), strict=True))

    def share(x: float) -> float:
        return float((ax.transScale + ax.transLimits).transform((x, 1))[0])

    kept = {x: label for x, label in labels.items() if all(abs(share(x) - share(at)) > 0.11 for at in bins.names)}
    marks = dict(sorted({**kept, **bins.names}.items()))
    ax.set_xticks(list(marks), list(marks.values()))
    ax.set_xticks([], minor=True)


def events_label(bins: DrawnBins, per_width: bool) -> str:
    if bins.widths is None:
        return "Events"
    if per_width:
        return f"Events / {bins.unit or 'unit'}"
    inner = bins.widths[~np.isin(bins.centres, list(bins.names))]
    is_even = np.allclose(inner, inner[0], rtol=1e-6, atol=0)
    return f"Events / {inner[0]:.3g} {bins.unit}".strip() if is_even else "Events / bin"
