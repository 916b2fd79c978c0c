"""Methods and priors beside each other: their answers, their posteriors and their coverage."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hepcount._util.checks import check_choice
from hepcount._util.records import not_stored
from hepcount._util.tables import format_level
from hepcount.plot._densities import (
    DENSITY_AXIS,
    Span,
    ceiling_of,
    curve_of,
    draw_curve,
    frame_span,
    is_proper,
    span_of,
)
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import APPROACH_COLOURS, GUIDE, LINE_STYLES, MARKERS, approach_colour
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.ticks import FittingLocator, name_rows
from hepcount.plot._limits import CLS, draw_band

if TYPE_CHECKING:
    from hepcount.studies.comparisons.comparison import Comparison, PriorSensitivity
    from hepcount.studies.comparisons.coverage import Coverage

_METHOD_NAMES = {
    "reference": "Reference prior",
    "flat": "Flat prior",
    "limiting": "Limiting form",
    "profile": "Profile likelihood",
    "cls": f"Asymptotic {CLS}",
    "cls_toys": f"{CLS} with toys",
    "feldman_cousins": "Feldman\N{EN DASH}Cousins",
}


def method_label(name: str, look: Look, parameter: str, how: str = "") -> str:
    if name == "cls_toys" and "exact" in how.lower():
        return look.name(name, f"Exact {CLS}")
    if name == "jeffreys":
        return look.name(name, f"Prior {look.inverse_root(parameter)}")
    return look.name(name, _METHOD_NAMES.get(name))


def comparison(comparison: Comparison, ax: AxesLike = None, **options: Unpack[Options]) -> Drawing:
    """One row for each method: its estimate, interval and upper limit, and for CLs the expected band.

    Parameters
    ----------
    comparison
        From `Fitter.compare`.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<method>/estimate", "<method>/interval" and "<method>/limit", where the method gives them.
    """
    expect(comparison, "answers", "the record of fitter.compare()")
    look = Look.from_options(options, comparison)
    height = 2.8 + 0.5 * len(comparison.answers) + 0.6 * min(len(comparison.warnings), 2) * look.shows_warnings
    colours = {name: approach_colour(answer.approach) for name, answer in comparison.answers.items()}
    with open_canvas(ax, look, PanelGrid((7.6, height))) as canvas:
        (panel,) = canvas.axes
        entries = _draw_answers(canvas, panel, comparison, _span_of_answers(comparison), colours)
        canvas.write(panel, Overlay(entries, 2, warnings=comparison.warnings, keep_range=True))
        return canvas.finish()


def prior_sensitivity(sensitivity: PriorSensitivity, ax: AxesLike = None, **options: Unpack[Options]) -> Drawing:
    """The posteriors under several priors, each in a colour of its own, above their means, intervals and limits.

    Parameters
    ----------
    sensitivity
        From `Fitter.prior_sensitivity`.
    ax
        Two axes, or one that is divided in two.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<prior>/posterior", unless that is improper, and the artists of `comparison`.
    """
    expect(sensitivity, "answers", "the record of fitter.prior_sensitivity()")
    look, answers = Look.from_options(options, sensitivity), sensitivity.answers
    if not any(answer.posterior for answer in answers.values()):
        raise not_stored("the posteriors, though hepcount.plot.comparison can draw its numbers")
    colours = {name: approach_colour("bayesian", i) for i, name in enumerate(answers)}
    posteriors = {name: one.posterior for name, one in answers.items() if one.posterior and is_proper(one.posterior)}
    spans = np.array([_span_of_answers(sensitivity), *map(span_of, posteriors.values())])
    # The median end, so that one heavy tail does not squeeze the rest.
    span = float(spans[:, 0].min()), float(max(spans[0, 1], np.median(spans[:, 1])))
    rows = 0.2 + 0.33 * len(answers)
    with open_canvas(ax, look, PanelGrid((7.6, 4.7 + rows), (4.0, rows))) as canvas:
        top, bottom = canvas.axes
        entries = list[Entry]()
        ceilings = [ceiling_of(posterior, span) for posterior in posteriors.values()] or [1.0]
        # One very narrow posterior runs off the top, rather than flatten the others.
        ceiling = min(max(ceilings), 4 * float(np.median(ceilings)))
        for (name, posterior), style in zip(posteriors.items(), itertools.cycle(LINE_STYLES)):
            curve = draw_curve(top, *curve_of(posterior, span), ceiling, linestyle=style, color=colours[name])
            entries.append((canvas.keep("posterior", curve, name), method_label(name, look, sensitivity.parameter)))
        frame_span([top], span, sensitivity.limits)
        top.set(ylim=(0, 1.08 * ceiling), ylabel=DENSITY_AXIS)
        entries += _draw_answers(canvas, bottom, sensitivity, span, colours)
        canvas.write(top, Overlay(entries, warnings=sensitivity.warnings, handle_length=3.2))
        return canvas.finish()


def _span_of_answers(comparison: Comparison) -> Span:
    numbers = [
        number
        for one in comparison.answers.values()
        for number in (one.upper_limit, one.estimate, *(one.interval or ()), *(one.expected or ()))
        if number is not None and math.isfinite(number)
    ]
    low, high = min(numbers, default=0.0), max(numbers, default=0.0) or 1.0
    margin, (least, most) = 0.08 * ((high - low) or abs(high)), comparison.limits
    return least if low - least < 6 * margin else low - margin, min(high + margin, most)


def _draw_answers(
    canvas: Canvas, ax: Axes, comparison: Comparison, span: Span, colours: Mapping[str, str]
) -> list[Entry]:
    """An infinite end runs to the edge and gets an arrowhead there."""
    size, width = mpl.rcParams["lines.markersize"], mpl.rcParams["lines.linewidth"]
    limit_style: dict[str, Any] = {"marker": "|", "markersize": 2.6 * size, "mew": 1.2 * width, "linestyle": "none"}
    look, parameter, band = canvas.look, comparison.parameter, list[Entry]()
    start, edge = span[0] + 0.02 * (span[1] - span[0]), span[1] - 0.02 * (span[1] - span[0])
    for row, (name, answer) in enumerate(comparison.answers.items()):
        colour, y = colours[name], -row
        if answer.expected is not None:
            expected = np.repeat(np.minimum(answer.expected, span[1])[:, None], 2, axis=1)
            along = y + np.array([-0.32, 0.32])
            band = draw_band(canvas, ax, along, expected, "Expected (post-fit)", is_upright=True, owner=name)
        if answer.interval is not None and answer.interval.lower < math.inf:
            ends = np.nan_to_num(list(answer.interval), neginf=start, posinf=edge)
            canvas.keep("interval", ax.plot(ends, [y, y], color=colour, solid_capstyle="butt")[0], name)
            for end, drawn, arrowhead in zip(answer.interval, ends, "<>", strict=True):
                if math.isinf(end):
                    ax.plot(drawn, y, arrowhead, color=colour)
        if answer.estimate is not None and math.isfinite(answer.estimate):
            canvas.keep("estimate", ax.plot(answer.estimate, y, "o", color=colour)[0], name)
        if math.isfinite(answer.upper_limit):
            canvas.keep("limit", ax.plot(answer.upper_limit, y, color=colour, **limit_style)[0], name)
        elif math.isinf(answer.upper_limit):
            canvas.keep("limit", ax.plot(edge, y, ">", color=colour)[0], name)
    flags = {name: " (!)" if one.warnings and look.shows_warnings else "" for name, one in comparison.answers.items()}
    name_rows(
        ax, [method_label(name, look, parameter, comparison.answers[name].method) + flags[name] for name in flags]
    )
    frame_span([ax], span, comparison.limits)
    ax.set_xlabel(look.axis(parameter))
    entries: list[Entry] = [
        (Line2D([], [], color="black", marker="o"), f"Estimate, {format_level(comparison.cl)} interval"),
        (Line2D([], [], color="black", **limit_style | {"markersize": 2 * size}), _limit_label(comparison)),
    ]
    if any(math.isinf(one.upper_limit) for one in comparison.answers.values()):
        entries.append((Line2D([], [], color="black", marker=">", linestyle="none"), "No finite limit"))
    return entries + band


def _limit_label(comparison: Comparison) -> str:
    return f"{format_level(comparison.limit_cl)} upper limit"


def coverage(coverage: Coverage, ax: AxesLike = None, *, show: str = "coverage", **options: Unpack[Options]) -> Drawing:
    """How often each method's interval (above) and upper limit (below) contain the true value.

    Parameters
    ----------
    coverage
        From `Fitter.coverage`.
    ax
        Two axes, or one that is divided in two.
    show
        "coverage", or "length" for the mean length of the interval and the mean limit.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<method>/interval" and "<method>/limit".
    """
    expect(coverage, "curves", "the record of fitter.coverage()")
    is_length = check_choice(show, ("coverage", "length"), "quantity to show") == "length"
    look, parameter, order = Look.from_options(options, coverage), coverage.parameter, np.argsort(coverage.mu)
    parts = [("interval", "mean_length", coverage.cl), ("limit", "mean_limit", coverage.limit_cl)]
    with open_canvas(ax, look, PanelGrid((7.0, 7.0), (1.5, 1.0))) as canvas:
        entries: dict[str, Entry] = {}
        for panel, (part, length, level) in zip(canvas.axes, parts, strict=True):
            field, counters = length if is_length else part, {one: itertools.count() for one in APPROACH_COLOURS}
            for name, curve in coverage.curves.items():
                style, values = (
                    _curve_style(curve.approach, next(counters[curve.approach]), len(order)),
                    getattr(curve, field),
                )
                if values is not None:
                    errors, known = getattr(curve, f"{field}_error")[order], np.isfinite(values[order])
                    bars = np.nan_to_num(errors, posinf=0.0) if np.any(errors > 0) else None
                    drawn = panel.errorbar(coverage.mu[order], np.where(known, values[order], np.nan), bars, **style)
                    entries[name] = canvas.keep(part, drawn, name).lines[0], method_label(name, look, parameter)
            if not is_length:
                nominal = panel.axhline(level, color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
                entries[""] = canvas.keep(f"nominal_{part}", nominal), "Nominal level"
                panel.yaxis.set_major_locator(FittingLocator(1.0))
            panel.margins(x=0.03, y=0.1)
            panel.set_ylim(panel.get_ylim())
            what = field.replace("_", " ").capitalize() if is_length else "Coverage"
            panel.set_ylabel(f"{what}\n{format_level(level)} {part}", loc="center")
        canvas.axes[1].set_xlabel(f"True {look.with_unit(parameter)}")
        legend = [entries[name] for name in (*coverage.curves, "") if name in entries]
        canvas.write(canvas.axes[0], Overlay(legend, 2, warnings=coverage.warnings, handle_length=3.2))
        return canvas.finish()


def _curve_style(approach: str, position: int, points: int) -> dict[str, Any]:
    """Methods often agree exactly, so the frequentist ones, drawn last, are thin and have open markers."""
    is_open = approach == "frequentist"
    return {
        "color": approach_colour(approach, position),
        "linestyle": LINE_STYLES[position % len(LINE_STYLES)],
        "linewidth": (0.55 if is_open else 0.9) * mpl.rcParams["lines.linewidth"],
        "marker": MARKERS[position % len(MARKERS)] if points <= 20 else "",
        "markersize": (1.15 if is_open else 0.7) * mpl.rcParams["lines.markersize"],
        "fillstyle": "none" if is_open else "full",
    }
