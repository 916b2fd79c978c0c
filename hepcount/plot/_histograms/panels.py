"""What a panel of yields shows, as flat arrays; its counts as points, and the lower panel that compares them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from hist.intervals import poisson_interval
from matplotlib.axes import Axes

from hepcount._util.arrays import Array
from hepcount.plot._frame.canvas import Canvas
from hepcount.plot._frame.colours import GUIDE, SIGNAL_COLOURS
from hepcount.plot._frame.options import ASIMOV, Look
from hepcount.plot._frame.overlay import BACKDROP, Entry
from hepcount.plot._frame.text import name_text
from hepcount.plot._histograms.bins import DrawnBins, Flattener, frame_ratio, named_bins
from hepcount.plot._histograms.marks import draw_counts, draw_error_band, draw_steps
from hepcount.studies.yields import ChannelYields, count_significance


class Prediction(NamedTuple):
    values: Array
    errors: Array


@dataclass(frozen=True, kw_only=True)
class Panel:
    """One channel, or several as one bin each. `observed` is NaN in the bins of a masked channel."""

    name: str
    bins: DrawnBins
    observed: Array
    is_asimov: Array
    is_held_out: Array
    signals: Mapping[str, Array]
    #: Before the fit and at a strength of 1.
    nominal_signals: Mapping[str, Array]
    backgrounds: Mapping[str, Array]
    background: Prediction
    total: Prediction
    #: Where there are curves, the same panel in finer bins, at the heights that whole bins would have.
    smooth: Panel | None = None

    @property
    def is_masked(self) -> Array:
        return np.asarray(np.isnan(self.observed))


def panel_of(name: str, channel: ChannelYields, look: Look) -> Panel:
    counts = channel.counts
    flat = Flattener([channel.total, *([] if counts is None else [counts])], name, channel.flow, look)
    total = Prediction(flat.values(channel.total), flat.errors(channel.total))
    panel = Panel(
        name=name,
        bins=flat.bins,
        observed=np.full(len(total.values), np.nan) if counts is None else flat.values(counts),
        is_asimov=np.full(len(total.values), channel.is_asimov),
        is_held_out=np.full(len(total.values), channel.is_held_out),
        signals={process: flat.values(one) for process, one in channel.signals.items()},
        nominal_signals={p: flat.values(one) for p, one in channel.nominal_signals.items()},
        backgrounds={process: flat.values(one) for process, one in channel.backgrounds.items()},
        background=Prediction(flat.values(channel.background), flat.errors(channel.background)),
        total=total,
    )
    return panel if channel.curve_edges is None else replace(panel, smooth=_smooth(panel, channel, channel.curve_edges))


def _smooth(panel: Panel, channel: ChannelYields, edges: Array) -> Panel:
    """Processes that are no curves stay steps. Errors are interpolated between the bins' centres."""
    bins, parts = replace(panel.bins, edges=edges), (len(edges) - 1) // len(panel.observed)
    widths = panel.bins.divisor(per_width=True)
    bins = replace(bins, widths=np.repeat(widths, parts))

    def fine(processes: Mapping[str, Array], curves: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: parts * curves[name] if name in curves else np.repeat(one, parts) for name, one in processes.items()
        }

    def prediction(whole: Prediction, processes: Mapping[str, Array]) -> Prediction:
        values = np.repeat(whole.values - sum(processes.values()), parts) + sum(
            fine(processes, channel.curves).values()
        )
        relative = np.divide(whole.errors, whole.values, out=np.zeros(len(widths)), where=whole.values > 0)
        return Prediction(values, np.abs(values) * np.interp(bins.centres, panel.bins.centres, relative))

    return replace(
        panel,
        bins=bins,
        signals=fine(panel.signals, channel.curves),
        nominal_signals=fine(panel.nominal_signals, channel.nominal_curves),
        backgrounds=fine(panel.backgrounds, channel.curves),
        background=prediction(panel.background, panel.backgrounds),
        total=prediction(panel.total, {**panel.backgrounds, **panel.signals}),
    )


def side_by_side(panels: Sequence[Panel], channels: Mapping[str, ChannelYields], look: Look) -> Panel:
    """Each channel's sum as one bin. The errors of the sums are the record's, since the bins are correlated."""

    def sums(parts: list[Mapping[str, Array]]) -> dict[str, Array]:
        processes = dict.fromkeys(name for part in parts for name in part)
        return {name: np.array([np.sum(part.get(name, 0.0)) for part in parts]) for name in processes}

    def prediction(what: str) -> Prediction:
        pairs = [
            np.ravel(getattr(panel, what)) if len(panel.observed) == 1 else channels[panel.name].sums[what]
            for panel in panels
        ]
        return Prediction(*np.array(pairs, dtype=float).T)

    return Panel(
        name="",
        bins=named_bins([look.name(panel.name, name_text(panel.name)) for panel in panels], "Channel"),
        observed=np.array([panel.observed.sum() for panel in panels]),
        is_asimov=np.array([panel.is_asimov.any() for panel in panels]),
        is_held_out=np.array([panel.is_held_out.any() for panel in panels]),
        signals=sums([panel.signals for panel in panels]),
        nominal_signals=sums([panel.nominal_signals for panel in panels]),
        backgrounds=sums([panel.backgrounds for panel in panels]),
        background=prediction("background"),
        total=prediction("total"),
    )


#: The ratio panel goes no higher; a point beyond it becomes an arrowhead.
_HIGHEST_RATIO = 4.4
_BLINDED_SHADE, _FITTED, _HELD_OUT = "#dcdcdc", "#8c8c8c", "#332288"


def poisson_errors(panel: Panel) -> Array:
    """The distances (down, up) to the ends of Garwood's 68.3% interval; zero in a masked bin."""
    counts = np.nan_to_num(panel.observed)
    return np.where(panel.is_masked, 0.0, np.abs(np.nan_to_num(poisson_interval(counts)) - counts))


def draw_data(canvas: Canvas, ax: Axes, panel: Panel, divisor: Array, key: str = "data") -> list[Entry]:
    """The counts over `divisor`. Asimov counts have open markers, and a key of their own beside real ones."""
    entries: list[Entry] = []
    for is_asimov in (False, True):
        shown = (panel.is_asimov == is_asimov) & ~panel.is_masked
        if shown.any():
            values, errors = np.where(shown, panel.observed / divisor, np.nan), poisson_errors(panel) / divisor
            points = draw_counts(ax, panel.bins, values, errors, is_open=is_asimov)
            label = canvas.look.name("asimov", ASIMOV) if is_asimov else canvas.look.name("data", "Data")
            entries.append((canvas.keep(f"{key}_asimov" if entries else key, points, panel.name), label))
    return entries


def draw_ratio(canvas: Canvas, ax: Axes, panel: Panel, to: str, signal: Array | None) -> list[Entry]:
    """The counts over the "total" or the "background". Over the background, a line adds the `signal` to it."""
    prediction = panel.total if to == "total" else panel.background
    divisor = np.where(prediction.values > 0, prediction.values, np.nan)
    ratio, band = panel.observed / divisor, np.nan_to_num(prediction.errors / divisor)
    ax.axhline(1, color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
    canvas.keep("ratio_band", draw_error_band(ax, panel.bins, np.ones(len(band)), band), panel.name)
    draw_data(canvas, ax, panel, divisor, "ratio")
    # Every point is in range, and the typical error bar; the longest bars may run off.
    known = np.isfinite(ratio)
    distance = np.abs(ratio - 1)[known]
    bars = distance + (poisson_errors(panel)[1] / divisor)[known]
    reach = max(distance.max(initial=0), _typical(bars), _typical(band), 0.0 if known.any() else 0.1)
    if to == "background" and signal is not None and signal.any():
        width = 0.75 * mpl.rcParams["lines.linewidth"]
        line = draw_steps(ax, panel.bins, 1 + signal / divisor, color=SIGNAL_COLOURS[0], linewidth=width)
        canvas.keep("ratio_signal", line, panel.name)
        reach = max(reach, np.abs(np.nan_to_num(signal / divisor)).max())
    low, high = max(1 - 1.2 * reach, 0.0), min(1 + 1.2 * reach, _HIGHEST_RATIO)
    if (beyond := (ratio > high) | (~known & (panel.observed > 0))).any():
        (arrows,) = ax.plot(panel.bins.centres[beyond], np.full(beyond.sum(), 0.93 * high), "^", color="black", mfc="w")
        canvas.keep("ratio_beyond", arrows, panel.name)
    frame_ratio(ax, low, high, f"{_numerator(panel)} / {'total' if to == 'total' else 'bkg.'}")
    return _mark_blinded(canvas, ax, panel)


def draw_residuals(canvas: Canvas, ax: Axes, panel: Panel, to: str, per_width: bool) -> list[Entry]:
    """The counts minus the "total" or the "background". Over the background, a line shows the signal."""
    divisor, drawn = panel.bins.divisor(per_width), panel.smooth or panel
    prediction = panel.total if to == "total" else panel.background
    residuals, bars = (panel.observed - prediction.values) / divisor, poisson_errors(panel) / divisor
    band = prediction.errors / divisor
    ax.axhline(0, color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
    canvas.keep("residual_band", draw_error_band(ax, panel.bins, 0 * band, band), panel.name)
    points = draw_counts(ax, panel.bins, residuals, bars, is_open=bool(panel.is_asimov.all()))
    canvas.keep("residuals", points, panel.name)
    signal = (drawn.total.values - drawn.background.values) / drawn.bins.divisor(per_width)
    if to == "total":
        signal = signal[:0]
    elif signal.any():
        style = {"color": SIGNAL_COLOURS[0], "linewidth": 0.75 * mpl.rcParams["lines.linewidth"]}
        line = (
            ax.plot(drawn.bins.centres, signal, **style)[0]
            if panel.smooth
            else draw_steps(ax, drawn.bins, signal, **style)
        )
        canvas.keep("residual_signal", line, panel.name)
    ends = np.nan_to_num(np.concatenate([residuals - bars[0], residuals + bars[1], -band, band, signal]))
    margin = 0.08 * np.ptp(ends) or 1.0
    label = f"{_numerator(panel)} \N{MINUS SIGN} {'total' if to == 'total' else 'bkg.'}"
    frame_ratio(ax, ends.min() - margin, ends.max() + margin, label)
    return _mark_blinded(canvas, ax, panel)


def draw_significances(canvas: Canvas, ax: Axes, panel: Panel, to: str, stage: str) -> list[Entry]:
    """A bar for each bin. The prediction's error counts only where the bin's own counts had no part in it."""
    prediction = panel.total if to == "total" else panel.background
    errors = np.where(panel.is_held_out | (stage == "pre-fit"), prediction.errors, 0.0)
    z = np.where(panel.is_masked, 0.0, count_significance(np.nan_to_num(panel.observed), prediction.values, errors))
    reach = max(2.6, 1.25 * np.abs(z[np.isfinite(z)]).max(initial=0))
    edges, colours = panel.bins.edges, np.where(panel.is_held_out, _HELD_OUT, _FITTED).tolist()
    bars = ax.bar(edges[:-1], np.clip(z, -reach, reach), np.diff(edges), align="edge", color=colours, linewidth=0)
    canvas.keep("significances", bars, panel.name)
    ax.axhline(0, color="black", linewidth=mpl.rcParams["patch.linewidth"])
    frame_ratio(ax, -reach, reach, "Significance" if panel.bins.widths is None else "Pull")
    entries = _mark_blinded(canvas, ax, panel)
    if (shown := panel.is_held_out & ~panel.is_masked).any():
        entries.append((bars[int(shown.argmax())], canvas.look.name("held_out", "Not fitted")))
    return entries


def _typical(sizes: Array) -> float:
    """The largest, unless that dwarfs the rest."""
    return float(min(sizes.max(), 1.5 * np.quantile(sizes, 0.8))) if sizes.size else 0.0


def _numerator(panel: Panel) -> str:
    is_asimov = panel.is_asimov[~panel.is_masked]
    if is_asimov.size and is_asimov.all():
        return "Asimov"
    return "Counts" if panel.is_asimov.any() else "Data"


def _mark_blinded(canvas: Canvas, ax: Axes, panel: Panel) -> list[Entry]:
    """Masked bins are shaded in the ratio panel."""
    edges, label = panel.bins.edges, canvas.look.name("blinded", "Blinded")
    shades = tuple(
        ax.axvspan(edges[start], edges[stop], color=_BLINDED_SHADE, linewidth=0, zorder=BACKDROP)
        for start, stop in np.flatnonzero(np.diff(panel.is_masked, prepend=False, append=False)).reshape(-1, 2)
    )
    if not shades:
        return []
    if panel.is_masked.all():
        size = 0.9 * mpl.rcParams["font.size"]
        word = ax.text(0.5, 0.5, label, transform=ax.transAxes, ha="center", va="center", fontsize=size, zorder=4)
        word.set_bbox({"facecolor": "white", "linewidth": 0})
    return [(canvas.keep("blinded", shades, panel.name)[0], label)]
