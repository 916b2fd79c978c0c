"""Figures of a fit: the posterior above the profile likelihood, its scan, and a row for each parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from scipy.special import ndtri

from hepcount._util.checks import ONE_SIGMA, check_choice, check_cl, check_number
from hepcount._util.tables import format_level
from hepcount.errors import Advice, FitError, InputError
from hepcount.frequentist.profile import Profile
from hepcount.model.patterns import Patterns, select
from hepcount.plot._densities import (
    DENSITY_AXIS,
    Pieces,
    PriorSlice,
    Span,
    ceiling_of,
    credible_set,
    curve_of,
    draw_curve,
    draw_limit,
    draw_prior,
    ends_of,
    frame_span,
    is_proper,
    pieces_text,
    shade_under,
    slice_of,
    span_of,
)
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, GUIDE, approach_colour, tint
from hepcount.plot._frame.options import Look, Options, expect, levels_of
from hepcount.plot._frame.overlay import BACKDROP, Entry, Overlay
from hepcount.plot._frame.rows import APART, MARKERS, row_layout
from hepcount.plot._frame.text import number_text, typeset_measurements
from hepcount.plot._frame.ticks import FittingLocator, name_rows
from hepcount.plot._limits import CLS
from hepcount.results.result import FrequentistResult, Result, frequentist_result
from hepcount.results.stored import StoredResult

if TYPE_CHECKING:
    from hepcount.distributions.univariate import Distribution
    from hepcount.frequentist.profile import Profile
    from hepcount.results.result import Result
    from hepcount.studies.summary import ParameterSummary


def with_profile(record: Result | Profile) -> FrequentistResult:
    if isinstance(record, Profile):
        return frequentist_result(record, record._likelihood)
    expect(record, "marginal", "the Result of Fitter.fit(), or fitter.profile()")
    return record


def chosen_parameter(result: FrequentistResult, parameter: str | None) -> str:
    """The one that was asked for, or the first parameter of interest."""
    if parameter is not None:
        return check_choice(parameter, result.parameters, "parameter")
    if not result.poi:
        raise InputError(f"this fit has no parameter of interest; choose one to draw {Advice.PARAMETER}")
    return result.poi[0]


def confidence_set(profile: Profile, cl: float, parameter: str) -> Pieces:
    """The profile likelihood's interval, or its pieces if it has several."""
    pieces = profile.region(cl, parameter=parameter)
    return pieces if len(pieces) > 1 else (profile.interval(cl, parameter=parameter),)


DEVIANCE_AXIS = "\N{MINUS SIGN}2 Δ ln $L$"
_SCAN_POINTS = 61
#: The scan goes this many sigma beyond its highest level.
_BEYOND = 0.9


def likelihood_scan(
    result: Result | Profile,
    ax: AxesLike = None,
    *,
    parameter: str | None = None,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    stat_only: bool = True,
    **options: Unpack[Options],
) -> Drawing:
    """The rise of -2 ln L against one parameter, with all others profiled, and its statistics-only curve.

    The legend gives the best fit with the distances to the ends of its one-sigma interval.

    Parameters
    ----------
    result
        From `Fitter.fit` or `Fitter.profile`.
    parameter
        Its name; by default, the first parameter of interest.
    cl
        The levels to mark, at the quantiles of a chi-squared with one degree of freedom.
    stat_only
        Adds the scan with the constrained nuisance parameters held at their best fit, if that is another curve.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "profile", "stat_only", "levels" and "boundary".
    """
    fit = with_profile(result)
    look, name, levels = Look.from_options(options, fit), chosen_parameter(fit, parameter), levels_of(cl)
    highest = math.sqrt(deviance_at(levels[-1])) + _BEYOND
    profiles = {"profile": fit.profile}
    if stat_only and (held := statistical_profile(fit, name)) is not None:
        profiles["stat_only"] = held
    sets = {key: confidence_set(profile, ONE_SIGMA, name) for key, profile in profiles.items()}
    span, limits = _scan_span(fit.profile, name, 1.05 * highest)
    with open_canvas(ax, look, PanelGrid((7.0, 5.6))) as canvas:
        (panel,), entries = canvas.axes, list[Entry]()
        for key, text in zip(profiles, _scan_texts(fit.profile.values[name], list(sets.values())), strict=True):
            style = {"linestyle": "--", "color": "black"} if key == "stat_only" else {}
            curve = draw_scan(panel, profiles[key], name, sets[key], span, highest**2, **style)
            what = "Stat. only:" if key == "stat_only" else "Total:" if len(profiles) > 1 else "Best fit:"
            entries.append((canvas.keep(key, curve), f"{what} {text} {look.units.get(name, '')}".strip()))
        canvas.keep("levels", tuple(_draw_level(panel, level) for level in levels))
        canvas.keep("boundary", tuple(frame_span([panel], span, limits)))
        panel.set(xlabel=look.axis(name), ylabel=DEVIANCE_AXIS, ylim=(0, highest**2))
        canvas.write(
            panel,
            Overlay(entries, warnings=fit.profile.warnings, keep_range=True, handle_length=2.4, text_scale=1.15),
        )
        return canvas.finish()


def statistical_profile(result: FrequentistResult, name: str) -> Profile | None:
    """The profile without systematics, unless there are none, or `name` is one of them."""
    held: Profile | None = result.stat_only
    if held is None or name not in held.values:
        return None
    total = ends_of(confidence_set(result.profile, ONE_SIGMA, name))
    try:
        alone = ends_of(confidence_set(held, ONE_SIGMA, name))
    except InputError:
        return None
    is_same = len(total) == len(alone) and np.allclose(total, alone, rtol=1e-6, atol=0)
    return None if is_same or len(set(alone)) == 1 else held


def deviance_at(cl: float) -> float:
    """The chi-squared quantile for one degree of freedom."""
    return float(ndtri((1 - cl) / 2) ** 2)


def draw_scan(ax: Axes, profile: Profile, name: str, pieces: Pieces, span: Span, top: float, **style: Any) -> Line2D:
    """The curve up to `top`. Each piece gets points of its own, since it may be a small part of the span."""
    parts = [np.linspace(*span, _SCAN_POINTS), np.array([profile.values[name]])]
    for piece in pieces:
        low, high = np.clip(list(piece), *span)
        parts += [np.linspace(low, high, 21), np.linspace(3 * low - 2 * high, 3 * high - 2 * low, 31)]
    scan = profile.scan(np.unique(np.clip(np.concatenate(parts), *span)), parameter=name)
    (curve,) = ax.plot(scan.values, np.minimum(scan.deviance, 100 * top), **{"color": FREQUENTIST, **style})
    # The y range may grow to make room for the legend; the curve still ends at the top.
    curve.set_clip_path(mpl.patches.Rectangle((0, -top), 1, 2 * top, transform=ax.get_yaxis_transform()))
    return curve


def _scan_span(profile: Profile, name: str, sigmas: float) -> tuple[Span, Span]:
    """The range that stays within so many sigma, and the parameter's limits where it reaches them."""
    pieces = confidence_set(profile, min(math.erf(sigmas / math.sqrt(2)), 1 - 1e-15), name)
    first, last = pieces[0], pieces[-1]
    low, high = first.lower, last.upper
    if not math.isfinite(high - low):
        low, high = profile.scan(parameter=name).values[[0, -1]]
    limits = first.lower if first.lower_at_boundary else -math.inf, last.upper if last.upper_at_boundary else math.inf
    return (low, high), limits


def _scan_texts(best: float, sets: Sequence[Pieces]) -> list[str]:
    """The best fit with its errors, all to the same digit; or the pieces, where there are several."""
    texts = typeset_measurements([best] * len(sets), [(pieces[0].lower, pieces[-1].upper) for pieces in sets])
    return [text if len(one) == 1 else pieces_text(one, sets[0]) for text, one in zip(texts, sets, strict=True)]


def _draw_level(ax: Axes, cl: float) -> Line2D:
    """A line across, named just outside the frame, where no curve can cross the name."""
    size, height = 0.75 * mpl.rcParams["font.size"], deviance_at(cl)
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    ax.annotate(format_level(cl), (1, height), (0.4 * size, 0), color=GUIDE, fontsize=size, **place)
    return ax.axhline(height, color=GUIDE, linestyle=":", linewidth=0.5 * mpl.rcParams["lines.linewidth"])


@dataclass(frozen=True)
class _ShownAnswer:
    """One approach's interval, and its limit at `limit_cl`, which is NaN if none is wanted."""

    pieces: Pieces
    limit: float
    limit_cl: float | None
    is_lower: bool
    #: The median limit without a signal, for CLs.
    expected: float = math.nan

    @property
    def ends(self) -> list[float]:
        return [*ends_of(self.pieces), self.limit]


def result(
    result: Result,
    ax: AxesLike = None,
    *,
    cl: float = ONE_SIGMA,
    limit_cl: float | None = 0.95,
    parameter: str | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """The posterior with its prior, above the profile likelihood, each with its interval and its limit.

    A hatched strip marks a limit of the parameter's range. Where a region is in pieces, all are shaded. A profile
    that failed is named on the figure.

    Parameters
    ----------
    result
        From `Fitter.fit`.
    ax
        Two axes, or one that is divided in two.
    cl
        The level of both intervals.
    limit_cl
        The level of both limits, or None to leave them out. They are those of the printed table: the
        Bayesian limit, and that of CLs with its median. A stored result has CLs only at the level that it was saved at.
    parameter
        Its name; by default, the first parameter of interest.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "posterior", "prior", "credible_interval", "credible_limit", "profile", "confidence_interval",
        "confidence_limit" (of CLs), "expected_limit" and "best_fit".
        "confidence_region" has all pieces, of which "confidence_interval" is
        the one with the best fit.
    """
    expect(result, "marginal", "the Result of Fitter.fit()")
    look, name, cl = Look.from_options(options, result), chosen_parameter(result, parameter), check_cl(cl)
    posterior = result.posterior if result.poi[:1] == (name,) else result.marginal(name)
    profile, has_density = result.profile, is_proper(posterior)
    limit_cl = None if limit_cl is None else check_cl(limit_cl)
    if name not in result.poi or posterior.support()[0] != 0:
        limit_cl = None
    if (block := _block_of(result, name, limit_cl)) and not block.has_limit:
        limit_cl = None
    cls = block.cls if block and limit_cl else None
    observed, median = (math.nan if x is None else x for x in ((cls.observed, cls.median) if cls else (None, None)))
    # Far below a clear signal, the median without one would only stretch the axis.
    near_median = median if median > observed / 10 else math.nan
    is_lower = block is not None and block.posterior.lower_limit is not None
    limit = math.nan if limit_cl is None else (posterior.lower_limit if is_lower else posterior.upper_limit)(limit_cl)
    credible = _ShownAnswer(credible_set(posterior, cl), limit, limit_cl, is_lower)
    if not has_density:
        look = replace(look, shows_notes=True)  # the note says why there is no curve
    with open_canvas(ax, look, PanelGrid((7.0, 6.8), (2.4, 1.0))) as canvas:
        (top, bottom), frequentist, failures = canvas.axes, list[Entry](), list[str]()
        span = span_of(posterior, credible.ends) if has_density else (0.0, 1.0)
        try:
            confidence = _ShownAnswer(confidence_set(profile, cl, name), observed, limit_cl, is_lower, median)
            if has_density:
                span = span_of(posterior, [*credible.ends, *confidence.ends, profile.values[name], near_median])
            else:
                low, high = profile.scan(parameter=name).values[[0, -1]]
                span = 0.0 if posterior.support()[0] == 0 else low, high
            frequentist = _draw_profile(canvas, bottom, profile, name, confidence, span)
        except FitError as error:
            failures.append(f"The profile likelihood FAILED: {error}")
        bayesian = _draw_posterior(canvas, top, posterior, slice_of(result.prior, name), credible, span)
        canvas.keep("boundary", tuple(frame_span(canvas.axes, span, posterior.support())))
        bottom.set_xlabel(look.axis(name))
        bottom.set_ylabel(DEVIANCE_AXIS, loc="center")
        notes, warnings = [] if has_density else ["The posterior is improper"], [*result.warnings, *profile.warnings]
        canvas.write(top, Overlay(bayesian + frequentist, notes=notes, warnings=warnings, failures=failures))
        return canvas.finish()


def _block_of(result: Result, name: str, limit_cl: float | None) -> ParameterSummary | None:
    """The parameter's part of the printed table, which has the limits."""
    if limit_cl is None:
        return None
    try:
        return result.summary(limit_cl=limit_cl).parameters[name]
    except InputError:
        if isinstance(result, StoredResult):
            return None
        raise


def _draw_limit(canvas: Canvas, ax: Axes, answer: _ShownAnswer, kind: str, height: float, span: Span) -> list[Entry]:
    if answer.limit_cl is None or not math.isfinite(answer.limit):
        return []
    line = draw_limit(ax, answer.limit, height, BAYESIAN if kind == "credible" else FREQUENTIST)
    whose = "Bayesian" if kind == "credible" else CLS
    what = "lower limit" if answer.is_lower else "limit"
    label = f"{format_level(answer.limit_cl)} {whose} {what} {number_text(answer.limit)}"
    entries: list[Entry] = [(canvas.keep(f"{kind}_limit", line), label)]
    if span[0] <= answer.expected <= span[1]:
        line = draw_limit(ax, answer.expected, height, tint(FREQUENTIST, 0.7))
        line.set_linestyle(":")
        entries.append((canvas.keep("expected_limit", line), f"Median without signal {number_text(answer.expected)}"))
    return entries


def _draw_posterior(
    canvas: Canvas, ax: Axes, posterior: Distribution, prior: PriorSlice | None, answer: _ShownAnswer, span: Span
) -> list[Entry]:
    ceiling, entries = ceiling_of(posterior, span) if is_proper(posterior) else 1.0, list[Entry]()
    ax.set(ylim=(0, 1.08 * ceiling), ylabel=DENSITY_AXIS)
    if prior is not None:
        line, label = draw_prior(ax, prior, posterior, span, ceiling)
        entries.append((canvas.keep("prior", line), label))
    if not is_proper(posterior):
        ax.set_yticks([])
        return entries
    shading = shade_under(ax, posterior, answer.pieces, span, ceiling, tint(BAYESIAN, 0.3))
    curve = draw_curve(ax, *curve_of(posterior, span), ceiling)
    canvas.keep_all({"posterior": curve, "credible_interval": shading})
    return [
        (curve, "Posterior" if prior is None else f"Posterior, {prior.label(canvas.look)}"),
        *entries,
        *_draw_limit(canvas, ax, answer, "credible", 0.3 * ceiling, span),
        (shading, f"{format_level(answer.pieces[0].cl)} credible {pieces_text(answer.pieces)}"),
    ]


def _draw_profile(
    canvas: Canvas, ax: Axes, profile: Profile, name: str, answer: _ShownAnswer, span: Span
) -> list[Entry]:
    cl, best = answer.pieces[0].cl, profile.values[name]
    top = max(4.7, 1.9 * deviance_at(cl))
    curve = draw_scan(ax, profile, name, answer.pieces, span, top)
    shadings = tuple(
        ax.axvspan(*np.clip(list(piece), *span), color=tint(FREQUENTIST, 0.25), linewidth=0, zorder=BACKDROP)
        for piece in answer.pieces
    )
    main = shadings[int(np.argmax([best in piece for piece in answer.pieces]))]
    ax.axhline(deviance_at(cl), color=GUIDE, linestyle=":", linewidth=0.5 * mpl.rcParams["lines.linewidth"])
    (point,) = ax.plot(best, 0, "o", color=FREQUENTIST, clip_on=False, zorder=3, in_layout=False)
    ax.set_ylim(0, top)
    canvas.keep_all({"profile": curve, "confidence_interval": main, "confidence_region": shadings, "best_fit": point})
    return [
        (curve, "Profile likelihood"),
        *_draw_limit(canvas, ax, answer, "confidence", top, span),
        (main, f"{format_level(cl)} confidence {pieces_text(answer.pieces)}"),
    ]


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
    cl
        The level of the intervals.
    mark
        The prediction, for all rows or by name, drawn as a line. ``labels={"mark": ...}`` names it.
    stat_only
        Adds the profile likelihood's interval with the constrained nuisance parameters held at their best fit.
    ax, **options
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
    span = _rows_span([one for row in rows.values() for one in row.values()], list(marks.values()))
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


def _rows_span(estimates: Sequence[_Estimate], marks: Sequence[float]) -> Span:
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
    size, texts = 1.08 * mpl.rcParams["font.size"], _row_texts(list(row.values()))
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


def _row_texts(row: Sequence[_Estimate]) -> list[str]:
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
