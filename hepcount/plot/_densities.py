"""One-dimensional densities as curves, with their intervals and their priors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from hepcount._util.arrays import Array
from hepcount._util.checks import ONE_SIGMA, as_floats, check_choice, check_name
from hepcount._util.tables import format_ends, format_level
from hepcount.bayes.priors import Prior
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, tint
from hepcount.plot._frame.options import About, Look, Options, checked_names, expect, levels_of
from hepcount.plot._frame.overlay import BACKDROP, Entry, Overlay
from hepcount.plot._frame.text import latex_if_valid, name_text, number_text, sentence, typeset_numbers
from hepcount.results.curves import StoredPrior

if TYPE_CHECKING:
    from hepcount.bayes.priors import Prior
    from hepcount.distributions.interval import Interval
    from hepcount.distributions.univariate import Distribution
    from hepcount.results.result import Result

Span = tuple[float, float]
#: An interval, or the pieces of a region.
Pieces = Sequence["Interval"]
DENSITY_AXIS = "Probability density"
_POINTS = 400
#: A spike at the end of a range is left out if it holds less probability than this.
_NEGLIGIBLE = 3e-4
_MOST_PIECES_LISTED = 2


def shades(count: int) -> list[tuple[float, float, float]]:
    """For nested credible regions, from the innermost out."""
    return [tint(BAYESIAN, strength) for strength in np.geomspace(0.3 if count == 1 else 0.55, 0.13, count)]


def is_proper(distribution: Distribution) -> bool:
    return math.isfinite(distribution.median())


def credible_set(distribution: Distribution, cl: float, kind: str = "central") -> Pieces:
    """The interval of this kind, unless that would bridge a gap between peaks: then the smallest region."""
    check_choice(kind, ("central", "shortest"), "kind of interval")
    return distribution.region(cl) if distribution._region_warnings(cl) else (distribution.interval(cl, kind),)


def ends_of(pieces: Pieces) -> list[float]:
    return [end for piece in pieces for end in piece]


def pieces_text(pieces: Pieces, widest: Pieces = (), joint: str = r" $\cup$ ") -> str:
    """Sets that stand together are rounded alike, by the `widest` of them. Pieces get a digit less, to fit."""
    if len(pieces) > _MOST_PIECES_LISTED:
        return f"in {len(pieces)} pieces"
    width = max(piece.upper - piece.lower for piece in widest or pieces)
    scale = width * (5 if len(pieces) > 1 else 0.5)
    return joint.join(typeset_numbers(format_ends(piece, scale if math.isfinite(scale) else None)) for piece in pieces)


def span_of(distribution: Distribution, include: Iterable[float] = ()) -> Span:
    """The range worth showing. It cuts a heavy tail short, and goes on to a boundary that is near."""
    if not is_proper(distribution):
        raise InputError("this posterior is improper, so it has no density to draw; use a prior that falls faster")
    far_low, low, median, high, far_high = distribution.ppf([0.001, 0.16, 0.5, 0.84, 0.999])
    ends = [max(far_low, low - 5 * (median - low)), min(far_high, high + 5 * (high - median)), *include]
    if len(pieces := credible_set(distribution, 0.99)) > 1:
        ends += ends_of(pieces)
    ends = [end for end in ends if math.isfinite(end)]
    start, stop = min(ends), max(ends)
    width, (least, most) = stop - start, distribution.support()
    if width <= 0:
        raise InputError(f"this distribution lies wholly at {start:g}, so it has no density to draw")
    return (
        least if start - least < 0.3 * width else start - 0.06 * width,
        most if most - stop < 0.3 * width else stop + 0.06 * width,
    )


def grid_over(span: Span) -> Array:
    """Even steps, and finer ones at both ends, where a density may diverge."""
    near = np.geomspace(1e-6, 0.02, 40)
    shares = np.union1d(np.linspace(0, 1, _POINTS), np.concatenate([near, 1 - near]))
    return np.asarray(np.clip(span[0] + shares * (span[1] - span[0]), *span))


def curve_of(distribution: Distribution, span: Span) -> tuple[Array, Array]:
    """Points of the density. A spike at the very end that holds next to no probability is left out."""
    x = grid_over(span)
    from_end, below = np.minimum(x - span[0], span[1] - x) / (span[1] - span[0]), distribution.cdf(x)
    x = x[(from_end > 0.5 / _POINTS) | (np.minimum(below, 1 - below) > _NEGLIGIBLE)]
    return x, distribution.pdf(x)


def ceiling_of(distribution: Distribution, span: Span) -> float:
    """The density's peak or, where it diverges, a height that shows the bulk of it."""
    bulk = distribution.pdf(distribution.ppf(np.linspace(0.2, 0.8, 13)))
    density = np.append(curve_of(distribution, span)[1], bulk)
    if np.isfinite(density).all() and density.max() < 4 * bulk.max():
        return float(density.max())
    inner = np.linspace(*span, 50)[1:-1]
    return float(1.4 * max(distribution.pdf(inner).max(), np.median(bulk)))


def draw_curve(ax: Axes, x: Array, y: Array, ceiling: float, **style: Any) -> Line2D:
    """A curve that stops at the ceiling, with an arrowhead wherever it goes on above."""
    above = ~(y <= ceiling * (1 + 1e-9))
    exits = above & (np.append(~above[1:], False) | np.append(False, ~above[:-1]))
    (line,) = ax.plot(x, np.where(exits, ceiling, np.where(above, np.nan, y)), **{"color": BAYESIAN, **style})
    if exits.any():
        ax.plot(x[exits], np.full(exits.sum(), ceiling), "^", color=line.get_color())
    return line


def shade_under(
    ax: Axes, distribution: Distribution, pieces: Pieces, span: Span, ceiling: float, colour: ColorType
) -> PolyCollection:
    grids = [grid_over((max(piece.lower, span[0]), min(piece.upper, span[1]))) for piece in pieces]
    # A NaN after each piece breaks the shading.
    x = np.concatenate([np.append(grid, np.nan) for grid in grids])
    y = np.concatenate([np.append(np.minimum(distribution.pdf(grid), ceiling), np.nan) for grid in grids])
    return ax.fill_between(x, y, color=colour, linewidth=0)


def draw_limit(ax: Axes, limit: float, height: float, colour: ColorType) -> Line2D:
    """An upright line from the x axis."""
    width = 0.75 * mpl.rcParams["lines.linewidth"]
    return ax.plot([limit, limit], [0, height], color=colour, linestyle="-.", linewidth=width)[0]


def frame_span(axes: Sequence[Axes], span: Span, support: Span) -> list[Patch]:
    """Set the x range. Where it ends at a boundary, a hatched strip shows that nothing lies beyond."""
    strip = 0.025 * (span[1] - span[0])
    limits = [end + side * strip * (end == edge) for end, edge, side in zip(span, support, (-1, 1), strict=True)]
    style: dict[str, Any] = {"facecolor": "#f0f0f0", "edgecolor": "#999999", "hatch": "/////", "zorder": BACKDROP}
    strips: list[Patch] = []
    for ax in axes:
        strips += [ax.axvspan(end, limit, **style) for end, limit in zip(span, limits, strict=True) if end != limit]
        ax.set_xlim(*limits)
    return strips


#: How many widths of the likelihood the figure of a prior shows on either side of the best fit.
_REACH = 5.0


class PriorSlice:
    """A fit's prior along one parameter, with any other parameters of interest at their best fit."""

    def __init__(self, prior: Prior, parameter: str | None = None) -> None:
        names = prior.parameters
        self.parameter = names[0] if parameter is None else check_choice(parameter, names, "parameter of interest")
        self._prior, self._name, self._row = prior, prior.name, names.index(self.parameter)
        axis = prior._axes[self._row]
        self.limits, self.is_slice = (axis.lower, axis.upper), len(names) > 1
        self.is_normalised = math.isfinite(axis.std) and not self.is_slice
        centre, reach = float(prior._centre[self._row]), _REACH * axis.scale
        ends = [centre - reach, centre + reach]
        if math.isfinite(axis.std):
            ends += axis.cuts
        self.span = max(min(ends), axis.lower), min(max(ends), axis.upper)

    def pdf(self, x: Array) -> Array:
        return np.asarray(self._prior.pdf(*self._points(x)))

    def relative_error(self, x: Array, anchor: float) -> Array:
        """The Monte Carlo error of the density's ratio to its value at `anchor`."""
        errors = self._prior._errors(self._points(np.append(x, anchor)))
        return np.asarray(np.linalg.norm(errors[:, :-1] - errors[:, -1:], axis=0))

    def label(self, look: Look) -> str:
        if (name := self._name) in ("reference", "flat"):
            return f"{name} prior"
        return "prior " + (look.inverse_root(self.parameter) if name == "jeffreys" else name_text(name))

    def _points(self, x: Array) -> Array:
        points = np.repeat(self._prior._centre[:, None], len(x), axis=1).astype(float)
        points[self._row] = x
        return points


class StoredSlice(PriorSlice):
    """The same from a stored result, as far as the figure of that result needs it."""

    def __init__(self, prior: StoredPrior, parameter: str) -> None:
        self.parameter, self.is_slice, self._name = parameter, len(prior.curves) > 1, prior.name
        self._curve = prior.curves[parameter]

    def pdf(self, x: Array) -> Array:
        return self._curve.pdf(x)


def slice_of(prior: Prior | StoredPrior | None, parameter: str) -> PriorSlice | None:
    """None for a parameter that is not of interest."""
    if isinstance(prior, StoredPrior):
        return StoredSlice(prior, parameter) if parameter in prior.curves else None
    return PriorSlice(prior, parameter) if prior is not None and parameter in prior.parameters else None


def prior(
    prior: Prior,
    ax: AxesLike = None,
    *,
    parameter: str | None = None,
    span: tuple[float, float] | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """The prior of a parameter of interest, with its Monte Carlo error as a band if it was sampled.

    A prior that is not normalised is scaled to 1 in the middle of the range. A joint prior of several parameters is
    drawn along one of them, with the others at their best fit.

    Parameters
    ----------
    prior
        `Result.prior`.
    parameter
        Its name; by default, the first.
    span
        The range (low, high) to show; by default, five widths of the likelihood around the best fit.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "prior", "boundary" and, for a sampled prior, "band".
    """
    if not isinstance(prior, Prior):
        raise InputError(f"this plot takes the prior of a fit, as in result.prior, not {type(prior).__name__}")
    about = About(
        {one.name: one.label for one in prior._axes if one.label},
        {one.name: one.unit for one in prior._axes if one.unit},
    )
    look, along = Look.from_options(options, about), PriorSlice(prior, parameter)
    shown = along.span if span is None else _checked_span(span, along.limits)
    x, inner = grid_over(shown), np.linspace(*shown, 51)[1:-1]
    heights = along.pdf(inner)
    anchor = len(inner) // 2 if heights[len(inner) // 2] > 0.1 * np.median(heights) else int(heights.argmax())
    unit = 1.0 if along.is_normalised else float(heights[anchor]) or 1.0
    density, error = along.pdf(x) / unit, along.relative_error(x, inner[anchor])
    # A pole at an end runs off the top.
    ceiling = float(min(density.max(), 2 * heights.max() / unit)) or 1.0
    with open_canvas(ax, look) as canvas:
        (panel,) = canvas.axes
        entries: list[Entry] = [
            (canvas.keep("prior", draw_curve(panel, x, density, ceiling)), sentence(along.label(look)))
        ]
        if error.any():
            low, high = np.minimum(density * np.exp([-error, error]), 1.08 * ceiling)
            band = panel.fill_between(x, low, high, color=tint(BAYESIAN, 0.3), linewidth=0)
            entries.append((canvas.keep("band", band), "Monte Carlo error"))
        canvas.keep("boundary", tuple(frame_span([panel], shown, along.limits)))
        panel.set(xlabel=look.axis(along.parameter), ylim=(0, 1.08 * ceiling))
        panel.set_ylabel("Prior density" if along.is_normalised else "Prior density (arbitrary scale)")
        notes = ["The other parameters are at their best fit"] if along.is_slice else []
        canvas.write(panel, Overlay(entries, notes=notes))
        return canvas.finish()


def draw_prior(
    ax: Axes, prior: Distribution | Prior | PriorSlice, posterior: Distribution, span: Span, ceiling: float
) -> tuple[Line2D, str]:
    """A distribution is drawn as it is. The prior of a fit may have no integral, so it is scaled to be seen."""
    expect(prior, "pdf", "a distribution or result.prior as a prior")
    prior = PriorSlice(prior) if isinstance(prior, Prior) else prior
    x, label = grid_over(span), "Prior"
    density = np.asarray(prior.pdf(x), dtype=float)
    if isinstance(prior, PriorSlice):
        at_median = prior.pdf(np.clip([posterior.median()], *span))
        typical = np.append(density[len(x) // 5 : -len(x) // 5], at_median).max()
        density = density * (0.4 * ceiling / typical if typical else 1.0)
        label = "Prior (slice, arbitrary scale)" if prior.is_slice else label + " (arbitrary scale)"
    width = 0.75 * mpl.rcParams["lines.linewidth"]
    return draw_curve(ax, x, density, ceiling, linestyle="--", linewidth=width), label


def _checked_span(span: Span, limits: Span) -> Span:
    ends = np.clip(as_floats(span, "span"), *limits)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"span must be a finite (low, high) that overlaps the parameter's limits, not {span!r:.80}")
    return float(ends[0]), float(ends[1])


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
    name
        The quantity, for the x axis. LaTeX is honoured.
    cl, kind
        The level of each interval, and whether they are "central" or the "shortest". Where the smallest region
        is in pieces, those are shaded instead.
    limit_cl
        Marks the upper limit at this level.
    prior
        Another distribution, or `Result.prior`, to draw as a dashed line.
    ax, **options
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
            canvas.write(
                panel, Overlay(entries, warnings=result.warnings if is_first else (), has_header=is_first), name
            )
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
