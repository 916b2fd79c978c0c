"""One-dimensional densities with their intervals, alone or several in a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from matplotlib.axes import Axes

from hepcount._util.checks import ONE_SIGMA, check_choice, check_name
from hepcount._util.tables import format_level
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN
from hepcount.plot._frame.options import Look, Options, checked_names, expect, levels_of
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import latex_if_valid, number_text
from hepcount.plot._posteriors.curves import (
    DENSITY_AXIS,
    Pieces,
    Span,
    ceiling_of,
    credible_set,
    curve_of,
    draw_curve,
    draw_limit,
    ends_of,
    frame_span,
    pieces_text,
    shade_under,
    shades,
    span_of,
)
from hepcount.plot._posteriors.priors import draw_prior, slice_of

if TYPE_CHECKING:
    from hepcount.bayes.priors import Prior
    from hepcount.distributions.univariate import Distribution
    from hepcount.results.result import Result

#: The size of one panel among several, in inches.
PANEL = (4.9, 4.3)


def density(
    distribution: Distribution,
    ax: AxesLike = None,
    *,
    name: str = "Value",
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    kind: str = "central",
    limit_cl: float | None = None,
    prior: Distribution | Prior | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """A density with its intervals shaded. Where it diverges, the curve ends in an arrowhead.

    Parameters
    ----------
    distribution
        A posterior, a marginal, a `Beta`, a `GammaMixture` or a `Gamma` of one bin.
    ax
        The axes to draw on; by default, a new figure.
    name
        The quantity, for the x axis. LaTeX is honoured.
    cl, kind
        The level of each interval, and whether they are "central" or the "shortest". Where the smallest region
        is in pieces, those are shaded instead.
    limit_cl
        Marks the upper limit at this level.
    prior
        Another distribution, or `Result.prior`, to draw as a dashed line.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "density", "intervals" (from the lowest level up) and, if asked for, "prior" and "limit".
    """
    expect(distribution, "ppf", "a one-dimensional distribution, such as result.posterior")
    intervals = [credible_set(distribution, level, kind) for level in levels_of(cl)]
    limits = [] if limit_cl is None else [distribution.upper_limit(limit_cl)]
    span = span_of(distribution, [*ends_of(intervals[-1]), *limits])
    with open_canvas(ax, Look.from_options(options)) as canvas:
        (panel,) = canvas.axes
        entries = draw_density(canvas, panel, distribution, intervals, span, prior)
        if limit_cl is not None:
            height = max(min(distribution.pdf(limits[0]), panel.get_ylim()[1]), 0.3 * panel.get_ylim()[1])
            line = draw_limit(panel, limits[0], height, BAYESIAN)
            label = f"{format_level(limit_cl)} upper limit {number_text(limits[0])}"
            entries.append((canvas.keep("limit", line), label))
        panel.set(xlabel=latex_if_valid(check_name(name, "name")), ylabel=DENSITY_AXIS)
        canvas.write(panel, Overlay(entries))
        return canvas.finish()


def marginals(
    result: Result,
    names: Sequence[str],
    ax: AxesLike = None,
    *,
    priors: Mapping[str, Distribution] | None = None,
    cl: float | Sequence[float] = ONE_SIGMA,
    kind: str = "central",
    **options: Unpack[Options],
) -> Drawing:
    """Prior against posterior, in one panel for each quantity.

    Parameters
    ----------
    result
        From `Fitter.fit`.
    names
        Anything that `Result.marginal` knows.
    ax
        One for each name.
    priors
        Distributions to draw as dashed lines, by name. A parameter of interest has the result's own.
    cl, kind
        As for `density`.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<name>/density", "<name>/intervals" and "<name>/prior".
    """
    expect(result, "marginal", "the Result of Fitter.fit()")
    posteriors = {name: result.marginal(name) for name in checked_names(names, 1)}
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors must map names to distributions, not {priors!r:.80}")
    given = {check_choice(name, posteriors, "name in priors"): prior for name, prior in (priors or {}).items()}
    with open_canvas(ax, Look.from_options(options, result), PanelGrid(PANEL, cells=len(posteriors))) as canvas:
        for panel, (name, posterior) in zip(canvas.axes, posteriors.items(), strict=True):
            intervals = [credible_set(posterior, level, kind) for level in levels_of(cl)]
            prior = given.get(name, slice_of(result.prior, name))
            span = span_of(posterior, ends_of(intervals[-1]))
            entries = draw_density(canvas, panel, posterior, intervals, span, prior, name)
            if prior is None:
                entries.insert(0, (canvas.artists[f"{name}/density"], "Posterior"))
            panel.set(xlabel=canvas.look.axis(name), ylabel=DENSITY_AXIS)
            is_first = panel is canvas.axes[0]
            canvas.write(panel, Overlay(entries, warnings=result.warnings * is_first, has_header=is_first), name)
        return canvas.finish()


def draw_density(
    canvas: Canvas,
    ax: Axes,
    distribution: Distribution,
    intervals: Sequence[Pieces],
    span: Span,
    prior: Any = None,
    owner: str = "",
) -> list[Entry]:
    """The curve, its nested intervals and the prior."""
    ceiling = ceiling_of(distribution, span)
    if hasattr(prior, "ppf"):
        # Room for the prior too, as long as that leaves the posterior large enough to read.
        margin = 0.7 * (span[1] - span[0])
        ends = np.clip(prior.ppf([0.02, 0.98]), span[0] - margin, span[1] + margin)
        span = span_of(distribution, [*ends_of(intervals[-1]), *span, *np.clip(ends, *distribution.support())])
        ceiling = float(np.clip(prior.pdf(np.linspace(*span, 200)[5:-5]).max() * 1.02, ceiling, 2 * ceiling))
    nested = list(zip(intervals, shades(len(intervals)), strict=True))
    fills = [shade_under(ax, distribution, interval, span, ceiling, shade) for interval, shade in nested[::-1]][::-1]
    curve = draw_curve(ax, *curve_of(distribution, span), ceiling)
    canvas.keep_all({"density": curve, "intervals": tuple(fills)}, owner)
    entries: list[Entry] = []
    if prior is not None:
        line, label = draw_prior(ax, prior, distribution, span, ceiling)
        entries += [(curve, "Posterior"), (canvas.keep("prior", line, owner), label)]
    canvas.keep("boundary", tuple(frame_span([ax], span, distribution.support())), owner)
    ax.set_ylim(0, 1.08 * ceiling)
    return entries + [
        (fill, f"{format_level(pieces[0].cl)}: {pieces_text(pieces, intervals[-1])}")
        for fill, pieces in zip(fills, intervals, strict=True)
    ]
