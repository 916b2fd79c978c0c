"""The summary of a measurement: a row for each parameter of interest, with both answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from hepcount._util.checks import ONE_SIGMA, check_choice, check_cl, check_number
from hepcount._util.tables import format_level
from hepcount.errors import InputError
from hepcount.model.patterns import Patterns, select
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, open_canvas
from hepcount.plot._frame.colours import FREQUENTIST, GUIDE, approach_colour, tint
from hepcount.plot._frame.options import Look, Options
from hepcount.plot._frame.overlay import BACKDROP, Entry, Overlay
from hepcount.plot._frame.rows import APART, MARKERS, row_layout
from hepcount.plot._frame.text import typeset_measurements
from hepcount.plot._frame.ticks import FittingLocator, name_rows
from hepcount.plot._posteriors.curves import Pieces, Span, credible_set, ends_of, pieces_text
from hepcount.plot._posteriors.scan import confidence_set, statistical_profile, with_profile
from hepcount.results.result import FrequentistResult, Result

if TYPE_CHECKING:
    from hepcount.frequentist.profile import Profile

#: In inches: the width that the points get, and that of each approach's column of numbers.
_POINTS_WIDTH, _COLUMN_WIDTH = 4.4, 1.7
_KEYS = {"bayesian": "posterior", "frequentist": "profile"}
_STRIPE = "#f4f4f4"


class _Estimate(NamedTuple):
    value: float
    pieces: Pieces


def summary(
    result: Result | Profile,
    names: Patterns | None = None,
    ax: AxesLike = None,
    *,
    cl: float = ONE_SIGMA,
    mark: float | Mapping[str, float] | None = None,
    stat_only: bool = True,
    **options: Unpack[Options],
) -> Drawing:
    """A row for each parameter: the posterior's mean and the best fit, with their intervals as bars and as numbers.

    The credible interval is central. A region in pieces has a bar for each, and an endless one runs to the edge.

    Parameters
    ----------
    result
        From `Fitter.fit`, or from `Fitter.profile` for the best fits alone.
    names
        Names or patterns of parameters; by default, all parameters of interest.
    ax
        The axes to draw on; by default, a new figure.
    cl
        The level of the intervals.
    mark
        The prediction, for all rows or by name, drawn as a line. ``labels={"mark": ...}`` names it.
    stat_only
        Adds the profile likelihood's interval with the constrained nuisance parameters held at their best fit.
    **options
        See `hepcount.plot`. ``labels={"value": ...}`` names the x axis.

    Returns
    -------
    Drawing
        With "<name>/posterior", "/posterior_interval", "/posterior_text", the same three for "profile",
        "<name>/stat_only" and, if asked for, "mark".
    """
    fit = with_profile(result)
    look, cl = Look.from_options(options, fit), check_cl(cl)
    shown = list(fit.poi) if names is None else select(names, fit.parameters, "parameter")
    if not shown:
        raise InputError("this fit has no parameter of interest; choose the rows with names=")
    marks, rows = _checked_marks(mark, shown), {name: _estimates(fit, name, cl) for name in shown}
    span = _span([one for row in rows.values() for one in row.values()], list(marks.values()))
    labels, approaches = [look.with_unit(name) for name in shown], list(rows[shown[0]])
    width = _POINTS_WIDTH + _COLUMN_WIDTH * len(approaches)
    with open_canvas(ax, look, row_layout(labels, width, 0.46)) as canvas:
        (panel,), others = canvas.axes, dict[str, Entry]()
        for i, (name, row) in enumerate(rows.items()):
            _draw_row(canvas, panel, name, row, -i, span, width)
            if stat_only and (held := statistical_profile(fit, name)) is not None:
                box = _draw_bars(
                    panel, confidence_set(held, cl, name), (APART["frequentist"] if len(row) > 1 else 0) - i, span
                )
                box.set(color=tint(FREQUENTIST, 0.4), linewidth=3.6 * mpl.rcParams["lines.linewidth"], zorder=1.5)
                others["stat_only"] = canvas.keep("stat_only", box, name), "Stat. only"
        if marks:
            x = np.repeat([marks.get(name, np.nan) for name in shown], 2)
            y = np.add.outer(-np.arange(len(shown)), [0.5, -0.5]).ravel()
            (line,) = panel.plot(x, y, "--", color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
            others["mark"] = canvas.keep("mark", line), look.name("mark", "Prediction")
        name_rows(panel, labels)
        panel.set_xlim(span[0], span[0] + (span[1] - span[0]) * width / _POINTS_WIDTH)
        panel.set_xlabel(look.name("value", look.axis(shown[0]) if len(shown) == 1 else "Parameter value"))
        # The axis ends where the numbers begin.
        panel.xaxis.label.set_x(_POINTS_WIDTH / width)
        panel.xaxis.set_major_locator(FittingLocator(span[1]))
        panel.xaxis.set_minor_locator(NullLocator())
        entries = [*_legend(cl, approaches), *others.values()]
        warnings = [*result.warnings, *fit.profile.warnings]
        canvas.write(panel, Overlay(entries, 1 + (len(entries) > 2), warnings=warnings, keep_range=True))
        return canvas.finish()


def _checked_marks(mark: float | Mapping[str, float] | None, names: Sequence[str]) -> dict[str, float]:
    given = {} if mark is None else mark if isinstance(mark, Mapping) else dict.fromkeys(names, mark)
    return {check_choice(name, names, "name in mark"): check_number(value, "mark") for name, value in given.items()}


def _estimates(fit: FrequentistResult, name: str, cl: float) -> dict[str, _Estimate]:
    best = {"frequentist": _Estimate(fit.profile.values[name], confidence_set(fit.profile, cl, name))}
    if not isinstance(fit, Result):
        return best
    posterior = fit.marginal(name)
    return {"bayesian": _Estimate(posterior.mean(), credible_set(posterior, cl)), **best}


def _span(estimates: Sequence[_Estimate], marks: Sequence[float]) -> Span:
    numbers = np.array([*marks, *(x for one in estimates for x in (one.value, *ends_of(one.pieces)))])
    low, high = numbers[np.isfinite(numbers)].min(), numbers[np.isfinite(numbers)].max()
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def _draw_bars(ax: Axes, pieces: Pieces, y: float, span: Span) -> Line2D:
    x = np.clip([[*piece, np.nan] for piece in pieces], *span).ravel()[:-1]
    return ax.plot(x, np.full(len(x), y), solid_capstyle="butt")[0]


def _draw_row(
    canvas: Canvas, ax: Axes, name: str, row: Mapping[str, _Estimate], y: float, span: Span, width: float
) -> None:
    size, texts = 1.08 * mpl.rcParams["font.size"], _texts(list(row.values()))
    if round(y) % 2:
        ax.axhspan(y - 0.5, y + 0.5, color=_STRIPE, linewidth=0, zorder=BACKDROP)
    for column, (approach, estimate) in enumerate(row.items()):
        key, colour, height = _KEYS[approach], approach_colour(approach), y + (APART[approach] if len(row) > 1 else 0)
        bars = _draw_bars(ax, estimate.pieces, height, span)
        bars.set(color=colour, linewidth=0.75 * mpl.rcParams["lines.linewidth"])
        (point,) = ax.plot(estimate.value, height, MARKERS[approach], color=colour, markeredgewidth=0)
        if is_split := len(estimate.pieces) > 1:
            # A mean between two peaks is no estimate.
            point.set_visible(any(estimate.value in piece for piece in estimate.pieces))
        place = ((_POINTS_WIDTH + (column + 0.47) * _COLUMN_WIDTH) / width, y)
        numbers = ax.annotate(texts[column], place, xycoords=("axes fraction", "data"), color=colour)
        numbers.set(fontsize=size * (0.8 if is_split else 1), horizontalalignment="center", verticalalignment="center")
        canvas.keep_all({key: point, f"{key}_interval": bars, f"{key}_text": numbers}, name)


def _texts(row: Sequence[_Estimate]) -> list[str]:
    """The distances to the interval's ends, where those say it all."""
    texts = typeset_measurements(
        [one.value for one in row], [(one.pieces[0].lower, one.pieces[0].upper) for one in row]
    )
    for i, one in enumerate(row):
        if not np.isfinite(one.pieces[0].lower) and not np.isfinite(one.value):
            texts[i] = "improper"
        elif len(one.pieces) > 1 or not np.isfinite(one.value) or one.value not in one.pieces[0]:
            texts[i] = pieces_text(one.pieces, joint="\n")
    return texts


def _legend(cl: float, approaches: Sequence[str]) -> list[Entry]:
    level, width = format_level(cl), 0.75 * mpl.rcParams["lines.linewidth"]
    labels = {"bayesian": f"Mean, {level} credible", "frequentist": f"Best fit, {level} confidence"}
    return [
        (Line2D([], [], color=approach_colour(one), marker=MARKERS[one], mew=0, linewidth=width), labels[one])
        for one in approaches
    ]
