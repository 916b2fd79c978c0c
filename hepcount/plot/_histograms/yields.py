"""Data over the stacked yields, and the order, colours and names of their processes."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.typing import ColorType

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_integer, check_number
from hepcount.errors import InputError
from hepcount.model.patterns import matching
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, open_canvas
from hepcount.plot._frame.colours import LINE_STYLES, PROCESS_COLOURS, SIGNAL_COLOURS, tint
from hepcount.plot._frame.options import Look, Options, checked_names, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import name_text, sentence
from hepcount.plot._frame.ticks import make_logarithmic
from hepcount.plot._histograms.bins import events_label, frame_x, ratio_layout
from hepcount.plot._histograms.marks import draw_error_band, draw_stack, draw_steps
from hepcount.plot._histograms.panels import (
    Panel,
    Prediction,
    draw_data,
    draw_ratio,
    draw_residuals,
    draw_significances,
    panel_of,
    poisson_errors,
    side_by_side,
)

if TYPE_CHECKING:
    from hepcount.studies.yields import Yields

_OTHER_COLOUR = "#d9d9d9"


class Layer(NamedTuple):
    """One process, or a sum of several, with the `key` of its artist."""

    key: str
    label: str
    values: Array
    colour: ColorType


class Processes:
    """Chosen from the whole record, so that figures of different channels agree."""

    def __init__(
        self,
        yields: Yields,
        look: Look,
        *,
        top: int,
        order: Sequence[str] | None,
        colors: Mapping[str, ColorType] | None,
        signal_scale: float | Mapping[str, float],
    ) -> None:
        self._look, self._top = look, check_integer(top, "top", minimum=1)
        shares = _shares(yields)
        signals = list(dict.fromkeys(name for one in yields.values() for name in one.signals))
        known = [*shares, *signals]
        self._listed = [] if order is None else [check_choice(n, known, "process") for n in checked_names(order, 0)]
        by_size = sorted(shares, key=lambda name: -shares[name])
        #: From the top of the stack down.
        self._backgrounds, self._signals = self._ordered(by_size), self._ordered(signals)
        named = {*self._listed, *look.labels, *(colors if isinstance(colors, Mapping) else ())}
        has_one_name = len(signals) > len(SIGNAL_COLOURS) or "signal" in look.labels
        #: Many signals, or those that are labelled as "signal", share one entry, unless the user names one of them.
        self._is_summed = has_one_name and named.isdisjoint(set(signals) - {"signal"}) and signals != ["signal"]
        # In the model's order while the palette lasts, so that pre-fit and post-fit figures agree.
        self._background_colours = _cycled(shares if len(shares) <= len(PROCESS_COLOURS) else by_size, PROCESS_COLOURS)
        self._signal_colours = {"signal": SIGNAL_COLOURS[0]} | _cycled(signals, SIGNAL_COLOURS)
        self._colours = _checked_colours(colors, [*known, "signal", "other"])
        self._scales = _checked_scales(signal_scale, ["signal"] if self._is_summed else signals)

    def backgrounds(self, values: Mapping[str, Array]) -> list[Layer]:
        """From the bottom up. The smallest are added up as "Other", unless the user's order lists them."""
        present = [name for name in self._backgrounds if name in values and values[name].any()]
        ranked = sorted(present, key=lambda name: (name not in self._listed, -np.abs(values[name]).sum()))
        others = [name for name in ranked[self._top :] if name not in self._listed]
        others = others if len(others) > 1 else []
        layers = [
            Layer(f"background/{name}", self._label(name), values[name], self._colour(name, self._background_colours))
            for name in present[::-1]
            if name not in others
        ]
        if not others:
            return layers
        label, summed = self._look.name("other", f"Other ({len(others)})"), np.sum([values[n] for n in others], axis=0)
        return [Layer("other", label, summed, self._colours.get("other", _OTHER_COLOUR)), *layers]

    def signals(self, values: Mapping[str, Array], *, as_lines: bool = False) -> list[Layer]:
        """From the bottom up. Only lines are scaled."""
        if self._is_summed and values:
            values = {"signal": np.sum(list(values.values()), axis=0)}
        names, layers = ["signal"] if self._is_summed else self._signals, list[Layer]()
        for name in (name for name in names[::-1] if name in values and values[name].any()):
            scale = self._scales.get(name, 1.0) if as_lines else 1.0
            key = ("signal_line" if as_lines else "signal") + (f"/{name}" if len(names) > 1 else "")
            label = self._label(name) + ("" if scale == 1 else f" \N{MULTIPLICATION SIGN} {scale:g}")
            layers.append(Layer(key, label, scale * values[name], self._colour(name, self._signal_colours, "signal")))
        return layers

    def _ordered(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*(name for name in self._listed if name in names), *names]))

    def _label(self, name: str) -> str:
        return self._look.name(name, name.capitalize() if name in ("signal", "background") else name_text(name))

    def _colour(self, name: str, defaults: Mapping[str, ColorType], kind: str = "") -> ColorType:
        return self._colours.get(name, self._colours.get(kind, defaults[name]))


def _shares(yields: Yields) -> dict[str, float]:
    """Each background's share of a channel, summed over channels: a small signal region counts as much as any."""
    shares: defaultdict[str, float] = defaultdict(float)
    for channel in yields.values():
        sums = {name: float(np.abs(one.values(flow=True)).sum()) for name, one in channel.backgrounds.items()}
        for name, size in sums.items():
            shares[name] += size and size / sum(sums.values())
    return dict(shares)


def _cycled(names: Iterable[str], palette: Sequence[str]) -> dict[str, ColorType]:
    """Past the end of the palette, colours get paler."""
    count = len(palette)
    return {name: tint(palette[i % count], 0.55 ** (i // count % 3)) for i, name in enumerate(names)}


def _checked_colours(colours: Mapping[str, ColorType] | None, known: Sequence[str]) -> Mapping[str, ColorType]:
    if not isinstance(colours, Mapping | None):
        raise InputError(f"colors must map processes to colours, as in {{'ttbar': 'gold'}}, not {colours!r:.80}")
    for name, colour in (colours or {}).items():
        check_choice(name, dict.fromkeys(known), "process in colors")
        if not is_color_like(colour):
            raise InputError(f"the colour of {name!r} is none that matplotlib knows: {colour!r:.80}")
    return colours or {}


def _checked_scales(scales: float | Mapping[str, float], signals: Sequence[str]) -> dict[str, float]:
    given = scales if isinstance(scales, Mapping) else dict.fromkeys(signals, scales)
    return {
        check_choice(name, signals, "signal in signal_scale"): check_number(scale, "signal_scale", positive=True)
        for name, scale in given.items()
    }


#: A log axis spans no more than this ratio.
_LOG_RANGE = 1e9
#: With more processes than this, panels share a legend, and a lone panel grows.
_MOST_IN_A_PANEL = 6


@dataclass(frozen=True, kw_only=True)
class _Choices:
    """What all panels of one figure have in common."""

    processes: Processes
    stage: str
    is_stacked: bool
    has_lines: bool
    ratio: str
    lower: str | None
    log: bool
    per_width: bool


def yields(
    yields: Yields,
    ax: AxesLike = None,
    *,
    channel: str | Sequence[str] | None = None,
    log: bool = False,
    per_width: bool = False,
    top: int = 8,
    signal: str = "stack",
    signal_scale: float | Mapping[str, float] = 1.0,
    ratio: str | None = None,
    order: Sequence[str] | None = None,
    colors: Mapping[str, ColorType] | None = None,
    summary: bool = False,
    lower: str | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """Data with Poisson error bars over the stacked backgrounds and signals, and their ratio below.

    Each channel gets a panel, except that channels which all have one bin share one. Histograms of several axes are
    unrolled. Negative yields are stacked downwards from zero, and the black line is the sum of the stack. A masked
    channel is marked as blinded, and Asimov counts are named as such. Panels of over six processes share one legend.

    A channel with a `Curve` is drawn with smooth lines, and as a density if its bins are uneven.

    Parameters
    ----------
    yields
        From `Result.yields`.
    ax
        For each panel, a main and a ratio axes in turn, or one that is divided in two.
    channel
        One name or pattern, or several; by default, all.
    log
        A logarithmic y axis.
    per_width
        Divides by the width of each bin, where the axis is one of numbers.
    top
        How many backgrounds a panel names. The smaller ones are added up as "Other".
    signal
        "stack" puts the signals on the backgrounds. "line" overlays them instead, as predicted before the fit at a
        strength of 1. "both" and "none" are possible too.
    signal_scale
        A factor for the lines, or one for each signal by name. The legend gives it.
    ratio
        What the lower panel compares the data with: "total" or "background". By default, whatever is stacked.
    order
        Processes from the top of the stack down. The rest follow by size. No listed one goes into "Other".
    colors
        Matplotlib colours by process, and for "signal" and "other".
    summary
        One panel, with each channel's sum as a bin. The errors include the correlations of the bins.
    lower
        The lower panel: "ratio", "residual" (the difference), or "pull" (each bin's significance). By default pulls
        where channels share a panel and some are held out, and for curves; otherwise the ratio. A pull includes the
        prediction's error only before the fit, and in a held-out channel.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<channel>/data", "/signal", "/background/<process>", "/other", "/total", "/band", "/ratio",
        "/ratio_band", "/signal_line", "/ratio_signal" and "/blinded", where there are such. Several signals have
        "/signal/<process>" and "/signal_line/<process>". Other lower panels have "/residuals" or "/significances".
        A shared panel has them with no channel in front.
    """
    expect(yields, "values", "the record of result.yields()")
    expect(yields, "stage", "the record of result.yields()")
    # Each panel names its own Asimov counts and masked bins.
    look = Look.from_options(options)
    is_stacked = check_choice(signal, ("stack", "line", "both", "none"), "way to draw the signal") in ("stack", "both")
    if signal_scale != 1 and signal not in ("line", "both"):
        raise InputError("signal_scale applies to the signals' lines; add signal='line' or signal='both'")
    ratio = ("total" if is_stacked else "background") if ratio is None else ratio
    choices = _Choices(
        processes=Processes(yields, look, top=top, order=order, colors=colors, signal_scale=signal_scale),
        stage=yields.stage,
        is_stacked=is_stacked,
        has_lines=signal in ("line", "both"),
        ratio=check_choice(ratio, ("total", "background"), "ratio"),
        lower=None if lower is None else check_choice(lower, ("ratio", "residual", "pull"), "lower panel"),
        log=log,
        per_width=per_width,
    )
    panels = [panel_of(name, yields[name], look) for name in _channels(yields, channel)]
    if summary or (len(panels) > 1 and all(len(panel.observed) == 1 for panel in panels)):
        panels = [side_by_side(panels, yields, look)]
    layout = ratio_layout([panel.bins for panel in panels], "channels", "channel")
    is_crowded = max(len(panel.signals) + min(len(panel.backgrounds), top) for panel in panels) > _MOST_IN_A_PANEL
    if is_crowded and len(panels) == 1:
        layout = replace(layout, size=(max(layout.size[0], 7.8), layout.size[1] + 0.9), heights=(3.6, 1.0))
    with open_canvas(ax, look, layout) as canvas:
        mains, ratios = canvas.axes[::2], canvas.axes[1::2]
        overlays = [_draw_panel(canvas, *one, choices) for one in zip(mains, ratios, panels, strict=True)]
        if is_crowded and len(panels) > 1 and ax is None:
            legend = canvas.write_below(_merged([overlay.entries for overlay in overlays]))
            canvas.keep_all({f"{panel.name}/legend": legend for panel in panels})
            overlays = [replace(overlay, entries=()) for overlay in overlays]
        for main, overlay, panel in zip(mains, overlays, panels, strict=True):
            canvas.write(main, overlay, panel.name)
        return canvas.finish()


def _channels(yields: Yields, patterns: str | Sequence[str] | None) -> list[str]:
    """In the order of the patterns."""
    if patterns is None:
        return list(yields)
    found = [matching(one, yields) or [check_choice(one, yields, "channel")] for one in checked_names(patterns, 1)]
    return list(dict.fromkeys(itertools.chain(*found)))


def _draw_panel(canvas: Canvas, main: Axes, below: Axes, panel: Panel, choices: _Choices) -> Overlay:
    processes, drawn = choices.processes, panel.smooth or panel
    # A smooth curve over uneven bins is a density.
    per_width = choices.per_width or (panel.smooth is not None and not _has_even_bins(panel))
    widths, drawn_widths = panel.bins.divisor(per_width), drawn.bins.divisor(per_width)
    signals = processes.signals(drawn.signals) if choices.is_stacked else []
    lines = processes.signals(drawn.nominal_signals, as_lines=True) if choices.has_lines else []
    layers = [
        one._replace(values=one.values / drawn_widths) for one in processes.backgrounds(drawn.backgrounds) + signals
    ]
    lines = [line._replace(values=line.values / drawn_widths) for line in lines]
    prediction = Prediction(*np.array(drawn.total if choices.is_stacked else drawn.background) / drawn_widths)
    total, remark = "Total" if choices.is_stacked else "Total bkg.", "" if choices.stage == "pre-fit" else " (pre-fit)"
    entries = draw_data(canvas, main, panel, widths)
    if panel.smooth:
        entries += _draw_curves(canvas, main, drawn, layers, prediction, total)
    else:
        entries += [
            *_draw_layers(canvas, main, panel, layers),
            _draw_prediction(canvas, main, panel, prediction, total),
        ]
    entries += _draw_lines(canvas, main, panel, lines, remark)
    stacked_signal = panel.total.values - panel.background.values if signals else None
    lower = choices.lower or ("pull" if panel.smooth or (not panel.name and panel.is_held_out.any()) else "ratio")
    if lower == "ratio":
        marks = draw_ratio(canvas, below, panel, choices.ratio, stacked_signal)
    elif lower == "residual":
        marks = draw_residuals(canvas, below, panel, choices.ratio, per_width)
    else:
        marks = draw_significances(canvas, below, panel, choices.ratio, choices.stage)
    counts = np.nan_to_num([panel.observed, panel.observed + poisson_errors(panel)[1]]) / widths
    has_negatives = _frame_y(main, prediction, layers, [*counts, *(line.values for line in lines)], choices.log)
    frame_x(main, below, panel.bins)
    main.set_ylabel(events_label(panel.bins, per_width))
    title = sentence(choices.stage)
    if panel.name:
        title = f"{canvas.look.name(panel.name, name_text(panel.name))}\n{title}"
        title += ", blinded" if panel.is_masked.any() else ", not fitted" if panel.is_held_out.any() else ""
    else:
        entries += marks
    notes = ["Negative yields are hidden by the log scale"] if choices.log and has_negatives else []
    return Overlay(entries, 1 + (len(entries) > 4), title, notes)


def _merged(legends: Sequence[Sequence[Entry]]) -> list[Entry]:
    """Each label once. One that earlier panels lack follows its neighbour."""
    labels, handles = list[str](), {}
    for entries in legends:
        place = 0
        for handle, label in entries:
            if label not in handles:
                labels.insert(place, label)
                handles[label] = handle
            place = labels.index(label) + 1
    return [(handles[label], label) for label in labels]


def _draw_layers(canvas: Canvas, ax: Axes, panel: Panel, layers: Sequence[Layer]) -> list[Entry]:
    """Entries from the top down, as the stack is seen."""
    patches = draw_stack(ax, panel.bins, [layer.values for layer in layers], [layer.colour for layer in layers])
    drawn = list(zip(layers, patches, strict=True))
    if signals := [(layer, patch) for layer, patch in drawn if layer.key.startswith("signal/")]:
        # "signal" is all of them together, as an outline without a line that the user may restyle.
        _, _, base = signals[0][1].get_data()
        outline = draw_steps(ax, panel.bins, base + np.sum([layer.values for layer, _ in signals], axis=0), linewidth=0)
        outline.set_data(baseline=base)
        canvas.keep("signal", outline, panel.name)
    return [(canvas.keep(layer.key, patch, panel.name), layer.label) for layer, patch in drawn[::-1]]


def _has_even_bins(panel: Panel) -> bool:
    widths = np.diff(panel.bins.edges)
    return bool(np.allclose(widths, widths[0], rtol=1e-6, atol=0))


def _draw_curves(
    canvas: Canvas, ax: Axes, panel: Panel, layers: Sequence[Layer], prediction: Prediction, label: str
) -> list[Entry]:
    """Each layer is a dashed line on top of those below it, and each signal is filled. The total has a grey band."""
    x, width, (values, errors) = panel.bins.centres, mpl.rcParams["lines.linewidth"], prediction
    tops, entries = np.cumsum([np.zeros(len(x)), *(layer.values for layer in layers)], axis=0), list[Entry]()
    for layer, (below, top) in zip(layers, itertools.pairwise(tops), strict=True):
        if layer.key.startswith("signal"):
            artist: Any = ax.fill_between(x, below, top, color=tint(layer.colour, 0.55), linewidth=0, zorder=1.1)
        else:
            (artist,) = ax.plot(x, top, "--", color=layer.colour, linewidth=width, zorder=1.7)
        entries.insert(0, (canvas.keep(layer.key, artist, panel.name), layer.label))
    line = canvas.keep("total", ax.plot(x, values, color="black", linewidth=0.6 * width, zorder=1.6)[0], panel.name)
    if not errors.any():
        return [*entries, (line, label)]
    band = ax.fill_between(x, values - errors, values + errors, color="#00000030", linewidth=0, zorder=1.2)
    return [*entries, ((canvas.keep("band", band, panel.name), line), f"{label} ± unc.")]


def _draw_prediction(canvas: Canvas, ax: Axes, panel: Panel, prediction: Prediction, label: str) -> Entry:
    width = mpl.rcParams["patch.linewidth"]
    line = draw_steps(ax, panel.bins, prediction.values, color="black", linewidth=width, zorder=1.6)
    canvas.keep("total", line, panel.name)
    if not prediction.errors.any():
        return line, label
    return (canvas.keep("band", draw_error_band(ax, panel.bins, *prediction), panel.name), line), f"{label} ± unc."


def _draw_lines(canvas: Canvas, ax: Axes, panel: Panel, lines: Sequence[Layer], remark: str) -> list[Entry]:
    entries: list[Entry] = []
    for line in lines[::-1]:
        style = {"color": line.colour, "linewidth": mpl.rcParams["lines.linewidth"], "zorder": 2}
        steps = (
            ax.plot(panel.smooth.bins.centres, line.values, **style)[0]
            if panel.smooth
            else draw_steps(ax, panel.bins, line.values, **style)
        )
        steps.set_linestyle(LINE_STYLES[1])
        entries.append((canvas.keep(line.key, steps, panel.name), line.label + remark))
    return entries


def _frame_y(ax: Axes, prediction: Prediction, layers: Sequence[Layer], others: Sequence[Array], log: bool) -> bool:
    """Show the stack and the `others`, of which the first are the counts. Tells whether anything lies below zero."""
    stack = np.reshape([layer.values for layer in layers], (-1, len(prediction.values)))
    lowest = min(np.minimum(stack, 0).sum(axis=0).min(), *(one.min() for one in others))
    highest = (
        np.concatenate([prediction.values + prediction.errors, np.maximum(stack, 0).sum(axis=0), *others]).max() or 1.0
    )
    if log:
        shown = np.concatenate([prediction.values, others[0], [highest]])
        # Room below the smallest total for the processes that make it up, unless they are negligible.
        least = shown[shown > 0].min()
        peaks = [peak for values in (*stack, *others) if (peak := values.max()) > 0]
        bottom = np.clip(min(peaks, default=least) / 3, least / 500, least / 10)
        ax.set_ylim(max(bottom, highest / _LOG_RANGE), 2 * highest)
        make_logarithmic(ax, "y")
    else:
        ax.set_ylim(lowest - 0.04 * highest if lowest < 0 else 0, 1.08 * highest)
    return bool(lowest < 0)
