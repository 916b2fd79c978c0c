"""The figure of a fit: the posterior above the profile likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hepcount._util.checks import ONE_SIGMA, check_cl
from hepcount._util.tables import format_level
from hepcount.errors import FitError, InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, GUIDE, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import BACKDROP, Entry, Overlay
from hepcount.plot._frame.text import number_text
from hepcount.plot._limits import CLS
from hepcount.plot._posteriors import curves
from hepcount.plot._posteriors.curves import Pieces, Span
from hepcount.plot._posteriors.priors import PriorSlice, draw_prior, slice_of
from hepcount.plot._posteriors.scan import DEVIANCE_AXIS, chosen_parameter, confidence_set, deviance_at, draw_scan
from hepcount.results.stored import StoredResult

if TYPE_CHECKING:
    from hepcount.distributions.univariate import Distribution
    from hepcount.frequentist.profile import Profile
    from hepcount.results.result import Result
    from hepcount.studies.summary import ParameterSummary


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
        return [*curves.ends_of(self.pieces), self.limit]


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
    profile, is_proper = result.profile, curves.is_proper(posterior)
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
    credible = _ShownAnswer(curves.credible_set(posterior, cl), limit, limit_cl, is_lower)
    if not is_proper:
        look = replace(look, shows_notes=True)  # the note says why there is no curve
    with open_canvas(ax, look, PanelGrid((7.0, 6.8), (2.4, 1.0))) as canvas:
        (top, bottom), frequentist, failures = canvas.axes, list[Entry](), list[str]()
        span = curves.span_of(posterior, credible.ends) if is_proper else (0.0, 1.0)
        try:
            confidence = _ShownAnswer(confidence_set(profile, cl, name), observed, limit_cl, is_lower, median)
            if is_proper:
                span = curves.span_of(posterior, [*credible.ends, *confidence.ends, profile.values[name], near_median])
            else:
                low, high = profile.scan(parameter=name).values[[0, -1]]
                span = 0.0 if posterior.support()[0] == 0 else low, high
            frequentist = _draw_profile(canvas, bottom, profile, name, confidence, span)
        except FitError as error:
            failures.append(f"The profile likelihood FAILED: {error}")
        bayesian = _draw_posterior(canvas, top, posterior, slice_of(result.prior, name), credible, span)
        canvas.keep("boundary", tuple(curves.frame_span(canvas.axes, span, posterior.support())))
        bottom.set_xlabel(look.axis(name))
        bottom.set_ylabel(DEVIANCE_AXIS, loc="center")
        notes, warnings = [] if is_proper else ["The posterior is improper"], [*result.warnings, *profile.warnings]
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
    line = curves.draw_limit(ax, answer.limit, height, BAYESIAN if kind == "credible" else FREQUENTIST)
    whose = "Bayesian" if kind == "credible" else CLS
    what = "lower limit" if answer.is_lower else "limit"
    label = f"{format_level(answer.limit_cl)} {whose} {what} {number_text(answer.limit)}"
    entries: list[Entry] = [(canvas.keep(f"{kind}_limit", line), label)]
    if span[0] <= answer.expected <= span[1]:
        line = curves.draw_limit(ax, answer.expected, height, tint(FREQUENTIST, 0.7))
        line.set_linestyle(":")
        entries.append((canvas.keep("expected_limit", line), f"Median without signal {number_text(answer.expected)}"))
    return entries


def _draw_posterior(
    canvas: Canvas, ax: Axes, posterior: Distribution, prior: PriorSlice | None, answer: _ShownAnswer, span: Span
) -> list[Entry]:
    ceiling, entries = curves.ceiling_of(posterior, span) if curves.is_proper(posterior) else 1.0, list[Entry]()
    ax.set(ylim=(0, 1.08 * ceiling), ylabel=curves.DENSITY_AXIS)
    if prior is not None:
        line, label = draw_prior(ax, prior, posterior, span, ceiling)
        entries.append((canvas.keep("prior", line), label))
    if not curves.is_proper(posterior):
        ax.set_yticks([])
        return entries
    shading = curves.shade_under(ax, posterior, answer.pieces, span, ceiling, tint(BAYESIAN, 0.3))
    curve = curves.draw_curve(ax, *curves.curve_of(posterior, span), ceiling)
    canvas.keep_all({"posterior": curve, "credible_interval": shading})
    return [
        (curve, "Posterior" if prior is None else f"Posterior, {prior.label(canvas.look)}"),
        *entries,
        *_draw_limit(canvas, ax, answer, "credible", 0.3 * ceiling, span),
        (shading, f"{format_level(answer.pieces[0].cl)} credible {curves.pieces_text(answer.pieces)}"),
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
        (main, f"{format_level(cl)} confidence {curves.pieces_text(answer.pieces)}"),
    ]
