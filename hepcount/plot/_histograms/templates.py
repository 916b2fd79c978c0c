"""Templates: a process with one systematic up and down, over its nominal yields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.model.patterns import Patterns, select
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, open_canvas
from hepcount.plot._frame.colours import GUIDE, PROCESS_COLOURS, SIGNAL_COLOURS, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.rows import largest
from hepcount.plot._frame.text import name_text
from hepcount.plot._frame.ticks import make_logarithmic
from hepcount.plot._histograms.bins import Flattener, events_label, frame_ratio, frame_x, ratio_layout
from hepcount.plot._histograms.marks import draw_error_band, draw_steps

if TYPE_CHECKING:
    from hepcount.studies.systematics.templates import Template, Templates

_SIDES = {"up": (r"$+1\sigma$", SIGNAL_COLOURS[0], "-"), "down": (r"$-1\sigma$", PROCESS_COLOURS[0], "--")}
#: The ratio panel goes no farther from 1, unless most bins do; a larger variation runs off it.
_LARGEST_CHANGE = 3.0
_NO_SHAPE = 1e-6


def templates(
    templates: Templates,
    ax: AxesLike = None,
    *,
    channel: Patterns | None = None,
    process: Patterns | None = None,
    parameter: Patterns | None = None,
    top: int = 6,
    log: bool = False,
    per_width: bool = False,
    before: Templates | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """A process with one parameter at plus and minus one sigma, over its nominal yields, and their ratios below.

    Each combination of channel, process and parameter gets a panel. The band is the nominal yields' Monte Carlo error.

    Parameters
    ----------
    templates
        From `Fitter.templates`.
    ax
        For each panel, a main and a ratio axes in turn, or one that is divided in two.
    channel, process, parameter
        Names or patterns with ``*`` and ``?``; by default, all.
    top
        The most panels. Of more, those are shown whose variation moves the most events, relative to the square root
        of the channel's yield in each bin, changes of shape before mere factors; a note says so.
    log
        A logarithmic y axis.
    per_width
        Divides by the width of each bin, where the axis is one of numbers.
    before
        The templates of the model before an edit, such as `Model.smooth`, to draw as thin pale lines. Of more than
        `top` panels, those that the edit changed come first. After `Model.rebin`, add ``per_width=True``.
    **options
        See `hepcount.plot`. With ``warnings=True``, one-sided, same-sided and noisy templates are flagged.

    Returns
    -------
    Drawing
        With "<channel>/<process>/<parameter>/nominal", "/up", "/down", "/up_ratio", "/down_ratio" and, where the
        Monte Carlo error is known, "/band" and "/ratio_band". With `before`, also "/up_before",
        "/up_ratio_before" and the same for "down".
    """
    expect(templates, "labels", "the record of fitter.templates()")
    expect(templates, "templates", "the record of fitter.templates()")
    look, every = Look.from_options(options, templates), templates.templates
    found = _selected(every, {"channel": channel, "process": process, "parameter": parameter})
    earlier, sizes = _earlier(found, before), _sizes(found, every)
    is_changed = [_key(one) in earlier and not _is_same(one, earlier[_key(one)]) for one in found]
    chosen, notes = largest(sizes + (1 + sizes.max()) * np.array(is_changed), top, "largest")
    shown = [found[i] for i in chosen.tolist()]
    flats = [Flattener([one.nominal, one.up, one.down], one.channel, one.flow, look) for one in shown]
    with open_canvas(ax, look, ratio_layout([flat.bins for flat in flats], "templates", "top")) as canvas:
        for one, flat, main, below in zip(shown, flats, canvas.axes[::2], canvas.axes[1::2], strict=True):
            owner = "/".join(_key(one))
            entries = _draw_yields(canvas, main, one, flat, owner, flat.bins.divisor(per_width), log)
            _draw_ratios(canvas, below, one, flat, owner)
            if _key(one) in earlier:
                entries.append(_draw_before(canvas, main, below, earlier[_key(one)], per_width))
            frame_x(main, below, flat.bins)
            main.set_ylabel(events_label(flat.bins, per_width))
            place = ", ".join(look.name(name, name_text(name)) for name in (one.channel, one.process))
            title = f"{place}\n{look.name(one.parameter)}"
            canvas.write(main, Overlay(entries, 1, title, notes if main is canvas.axes[0] else (), one.flags), owner)
        return canvas.finish()


def _selected(every: Sequence[Template], patterns: dict[str, Patterns | None]) -> list[Template]:
    """Each choice is made among what the earlier ones left, so that an error lists the names that are possible."""
    if not every:
        raise InputError("no process has a systematic variation, so there are no templates to draw")
    found = list(every)
    for field, pattern in patterns.items():
        if pattern is not None:
            names = set(select(pattern, (getattr(one, field) for one in found), field))
            found = [one for one in found if getattr(one, field) in names]
    if not found:
        raise InputError("an empty list of patterns leaves no template to draw")
    return found


def _key(template: Template) -> tuple[str, str, str]:
    return template.channel, template.process, template.parameter


def _earlier(found: Sequence[Template], before: Templates | None) -> dict[tuple[str, str, str], Template]:
    if before is None:
        return {}
    expect(before, "templates", "the record of fitter.templates() as before=")
    earlier = {_key(one): one for one in before.templates}
    if earlier.keys().isdisjoint(map(_key, found)):
        raise InputError("before= has none of these templates; they are matched by channel, process and parameter")
    return earlier


def _is_same(one: Template, other: Template) -> bool:
    first, second = (np.array([each.up.values(), each.down.values()]) for each in (one, other))
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)


def _draw_before(canvas: Canvas, main: Axes, below: Axes, template: Template, per_width: bool) -> Entry:
    """On their own bins, and over their own nominal yields. The ratio panel grows to hold them."""
    flat = Flattener([template.nominal, template.up, template.down], template.channel, template.flow, canvas.look)
    nominal, owner, (low, high) = flat.values(template.nominal), "/".join(_key(template)), below.get_ylim()
    style = {"linewidth": mpl.rcParams["patch.linewidth"], "zorder": 1.8}
    for side, (_, colour, _) in _SIDES.items():
        values, pale = flat.values(getattr(template, side)), tint(colour, 0.55)
        heights, ratio = values / flat.bins.divisor(per_width), values / np.where(nominal == 0, np.nan, nominal)
        canvas.keep(f"{side}_before", draw_steps(main, flat.bins, heights, color=pale, **style), owner)
        canvas.keep(f"{side}_ratio_before", draw_steps(below, flat.bins, ratio, color=pale, **style), owner)
        main.set_ylim(top=max(main.get_ylim()[1], 1.08 * heights.max()))
        reach = 1.2 * min(np.nan_to_num(np.abs(ratio - 1)).max(), _LARGEST_CHANGE)
        low, high = min(low, max(1 - reach, 0)), max(high, 1 + reach)
    frame_ratio(below, low, high, below.get_ylabel())
    return canvas.artists[f"{owner}/up_before"], canvas.look.name("before", "Before the edit")


def _sizes(found: Sequence[Template], every: Sequence[Template]) -> Array:
    """The chi-squared of each template's larger variation, against the Poisson error of its channel's templates."""
    totals: dict[str, Array] = {}
    for (channel, _), one in {(one.channel, one.process): one for one in every}.items():
        totals[channel] = totals.get(channel, 0) + np.abs(one.nominal.values(flow=True))
    sizes = []
    for one in found:
        changes = np.array([side.values(flow=True) for side in (one.up, one.down)]) - one.nominal.values(flow=True)
        sizes.append((changes**2 / np.maximum(totals[one.channel], 1.0)).reshape(2, -1).sum(axis=1).max())
    # A mere factor makes a dull picture.
    return np.asarray(np.array(sizes) + (1 + max(sizes)) * np.array([one.shape_change > _NO_SHAPE for one in found]))


def _draw_side(ax: Axes, flat: Flattener, values: Array, side: str) -> Entry:
    label, colour, dashes = _SIDES[side]
    width = 0.8 * mpl.rcParams["lines.linewidth"]
    return draw_steps(ax, flat.bins, values, color=colour, linestyle=dashes, linewidth=width, zorder=2), label


def _draw_yields(
    canvas: Canvas, ax: Axes, template: Template, flat: Flattener, owner: str, widths: Array, log: bool
) -> list[Entry]:
    nominal, errors = flat.values(template.nominal) / widths, flat.errors(template.nominal) / widths
    line = draw_steps(ax, flat.bins, nominal, color="black", linewidth=1.3 * mpl.rcParams["patch.linewidth"])
    entries: list[Entry] = [(canvas.keep("nominal", line, owner), "Nominal")]
    varied = {side: flat.values(getattr(template, side)) / widths for side in _SIDES}
    for side, values in varied.items():
        entries.append(_draw_side(ax, flat, values, side))
        canvas.keep(side, entries[-1][0], owner)
    if errors.any():
        entries.append(
            (canvas.keep("band", draw_error_band(ax, flat.bins, nominal, errors, "#999999"), owner), "MC stat.")
        )
    drawn = np.array([nominal, nominal + errors, *varied.values()])
    if log and (drawn > 0).any():
        ax.set_ylim(drawn[drawn > 0].min() / 3, 2 * drawn.max())
        make_logarithmic(ax, "y")
    else:
        ax.set_ylim(1.08 * min(drawn.min(), 0), 1.08 * max(drawn.max(), 0.1 * np.abs(drawn).max()) or 1.0)
    return entries


def _draw_ratios(canvas: Canvas, ax: Axes, template: Template, flat: Flattener, owner: str) -> None:
    """A bin with no nominal yield has no ratio."""
    nominal = flat.values(template.nominal)
    nominal[nominal == 0] = np.nan
    ax.axhline(1, color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
    ratios = {side: flat.values(getattr(template, side)) / nominal for side in _SIDES}
    for side, ratio in ratios.items():
        canvas.keep(f"{side}_ratio", _draw_side(ax, flat, ratio, side)[0], owner)
    if (band := np.nan_to_num(flat.errors(template.nominal) / np.abs(nominal))).any():
        canvas.keep("ratio_band", draw_error_band(ax, flat.bins, np.ones(len(band)), band, "#999999"), owner)
    changes = np.nan_to_num(np.abs(np.array(list(ratios.values())) - 1)).max(axis=0)
    farthest = max(_LARGEST_CHANGE, float(np.median(changes)))
    reach = 1.3 * min(max(changes.max(), float(np.median(band))) or 0.1, farthest)
    lowest = np.nan_to_num(list(ratios.values())).min()
    frame_ratio(ax, max(1 - reach, min(1.3 * lowest, 0)), 1 + reach, "Var. / nom.")
