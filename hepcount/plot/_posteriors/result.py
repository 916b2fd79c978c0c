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
from hepcount.errors import FitError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, GUIDE, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import BACKDROP, Entry, Overlay
from hepcount.plot._frame.text import number_text
from hepcount.plot._posteriors import curves
from hepcount.plot._posteriors.curves import Pieces, Span
from hepcount.plot._posteriors.priors import PriorSlice, draw_prior, slice_of
from hepcount.plot._posteriors.scan import DEVIANCE_AXIS, chosen_parameter, confidence_set, deviance_at, draw_scan

if TYPE_CHECKING:
    from hepcount.distributions.univariate import Distribution
    from hepcount.frequentist.profile import Profile
    from hepcount.results.result import Result


@dataclass(frozen=True)
class _Answer:
    """One approach's interval, and its upper limit at `limit_cl`, which is NaN if none is wanted."""

    pieces: Pieces
    limit: float
    limit_cl: float | None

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
    """The posterior with its prior, above the profile likelihood, each with its interval and its upper limit.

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
        The level of both upper limits, or None to leave them out. They are drawn for a parameter of interest that
        starts at zero. That of the profile likelihood is one-sided, and no CLs limit.
    parameter
        Its name; by default, the first parameter of interest.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "posterior", "prior", "credible_interval", "credible_limit", "profile", "confidence_interval",
        "confidence_limit" and "best_fit". "confidence_region" has all pieces, of which "confidence_interval" is
        the one with the best fit.
    """
    expect(result, "marginal", "the Result of Fitter.fit()")
    look, name, cl = Look.from_options(options, result), chosen_parameter(result, parameter), check_cl(cl)
    posterior = result.posterior if result.poi[:1] == (name,) else result.marginal(name)
    profile, is_proper = result.profile, curves.is_proper(posterior)
    limit_cl = None if limit_cl is None else check_cl(limit_cl)
    if name not in result.poi or posterior.support()[0] != 0:
        limit_cl = None
    limit = math.nan if limit_cl is None else posterior.upper_limit(limit_cl)
    credible = _Answer(curves.credible_set(posterior, cl), limit, limit_cl)
    if not is_proper:
        look = replace(look, shows_notes=True)  # the note says why there is no curve
    with open_canvas(ax, look, PanelGrid((7.0, 6.8), (2.4, 1.0))) as canvas:
        (top, bottom), frequentist, failures = canvas.axes, list[Entry](), list[str]()
        span = curves.span_of(posterior, credible.ends) if is_proper else (0.0, 1.0)
        try:
            confidence = _Answer(confidence_set(profile, cl, name), _profile_limit(profile, name, limit_cl), limit_cl)
            if is_proper:
                span = curves.span_of(posterior, [*credible.ends, *confidence.ends, profile.values[name]])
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


def _profile_limit(profile: Profile, name: str, cl: float | None) -> float:
    return math.nan if cl is None else profile.upper_limit(cl)


def _draw_limit(canvas: Canvas, ax: Axes, answer: _Answer, kind: str, height: float) -> list[Entry]:
    if answer.limit_cl is None or not math.isfinite(answer.limit):
        return []
    line = curves.draw_limit(ax, answer.limit, height, BAYESIAN if kind == "credible" else FREQUENTIST)
    whose = "Bayesian" if kind == "credible" else "profile"
    label = f"{format_level(answer.limit_cl)} {whose} limit {number_text(answer.limit)}"
    return [(canvas.keep(f"{kind}_limit", line), label)]


def _draw_posterior(
    canvas: Canvas, ax: Axes, posterior: Distribution, prior: PriorSlice | None, answer: _Answer, span: Span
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
        *_draw_limit(canvas, ax, answer, "credible", 0.3 * ceiling),
        (shading, f"{format_level(answer.pieces[0].cl)} credible {curves.pieces_text(answer.pieces)}"),
    ]


def _draw_profile(canvas: Canvas, ax: Axes, profile: Profile, name: str, answer: _Answer, span: Span) -> list[Entry]:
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
        *_draw_limit(canvas, ax, answer, "confidence", top),
        (main, f"{format_level(cl)} confidence {curves.pieces_text(answer.pieces)}"),
    ]
