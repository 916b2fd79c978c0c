"""Planes of two quantities: credible regions and contours of the profile likelihood, alone or in a corner plot."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hepcount._util.arrays import Array
from hepcount._util.checks import ONE_SIGMA, as_floats
from hepcount._util.tables import format_level
from hepcount.errors import FitError, InputError
from hepcount.frequentist.intervals.records import ProfileContours
from hepcount.plot._densities import (
    DENSITY_AXIS,
    PANEL,
    Span,
    credible_set,
    draw_curve,
    draw_density,
    ends_of,
    shades,
    span_of,
)
from hepcount.plot._fit import with_profile
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, LINE_STYLES, WARNING
from hepcount.plot._frame.options import Look, Options, checked_names, expect, levels_of
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.results.result import FrequentistResult, Result

if TYPE_CHECKING:
    from hepcount.distributions.joint import JointDensity
    from hepcount.frequentist.profile import Profile
    from hepcount.results.result import Result

THREE_LEVELS = (0.683, 0.955, 0.997)


def profile_contours(
    fit: FrequentistResult, pair: tuple[str, str], levels: list[float], size: int = 40
) -> tuple[list[ProfileContours], list[str]]:
    """Those of each level, and a message for each that is missing."""
    if not set(pair) <= set(fit.parameters):
        return [], ["Derived: no profile contour"]
    found, failures = [], []
    for level in levels:
        try:
            found.append(fit.profile.contours(*pair, level, size=size))
        except (FitError, InputError):
            failures.append(f"{format_level(level)} contour FAILED")
    return found, failures


def draw_contours(canvas: Canvas, ax: Axes, found: Sequence[ProfileContours], owner: str = "") -> list[Entry]:
    """One line for each level, which breaks off between its islands."""
    lines, entries, width = list[Line2D](), list[Entry](), 0.8 * mpl.rcParams["lines.linewidth"]
    for level, style in zip(found, itertools.cycle(LINE_STYLES)):
        points = np.vstack([part for line in level.lines for part in (line, line[:1], [[np.nan] * 2])])[:-1]
        lines += ax.plot(*points.T, color=FREQUENTIST, linestyle=style, linewidth=width)
        entries.append((lines[-1], f"{format_level(level.cl)} profile contour"))
    canvas.keep("profile_contours", tuple(lines), owner)
    if found:
        (best,) = ax.plot(*found[0].best, "D", color=FREQUENTIST, mew=0)
        entries.append((canvas.keep("best_fit", best, owner), "Best fit"))
    return entries


def drawn_points(ax: Axes) -> Array:
    """(points, 2) of all lines."""
    points = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in ax.lines)])
    return np.asarray(points[np.isfinite(points).all(axis=1)])


def draw_regions(
    canvas: Canvas, ax: Axes, joint: JointDensity, levels: list[float], owner: str = "", *, has_bars: bool = True
) -> list[Entry]:
    """The smallest regions and the mean, which may have the standard deviations as bars."""
    peak = joint.density.max()
    heights = joint.levels(levels)[::-1] / peak
    # Cells of equal density can give two levels one height, and contours need them to rise.
    heights = heights * (1 - 1e-9 * np.arange(len(heights), 0, -1))
    # The outer cells are carried on to the edge of the grid, where a region at a boundary closes.
    x, y = (np.concatenate([edges[:1], centres(edges), edges[-1:]]) for edges in (joint.x_edges, joint.y_edges))
    z = np.pad(joint.density / peak, 1, mode="edge").T
    colours, width = shades(len(levels)), 0.45 * mpl.rcParams["lines.linewidth"]
    regions = ax.contourf(x, y, z, [*heights, 2.0], colors=colours[::-1])
    contours = ax.contour(x, y, z, heights, colors=BAYESIAN, linewidths=width)
    across, up = np.sqrt(np.diag(joint.cov())) if has_bars else (None, None)
    centre = joint.mean()
    mean = ax.errorbar(centre[0], centre[1], up, across, "o", color=BAYESIAN, linewidth=1.7 * width, mew=0)
    canvas.keep_all({"regions": regions, "contours": contours, "mean": mean}, owner)
    entries: list[Entry] = [
        (Patch(facecolor=colour, edgecolor=BAYESIAN, linewidth=width), f"{format_level(level)} credible")
        for colour, level in zip(colours, levels, strict=True)
    ]
    return [*entries, (mean, "Mean ± std" if has_bars else "Posterior mean")]


def frame_pair(canvas: Canvas, ax: Axes, joint: JointDensity, levels: list[float]) -> list[Span]:
    """Label the axes, and show the widest region and all lines with a margin, unless the region ends at a boundary."""
    points, spans = drawn_points(ax), []
    for (low, high), edges, drawn in zip(extent(joint, levels), (joint.x_edges, joint.y_edges), points.T, strict=True):
        # A region reaches the end of its grid only where the quantity has a limit.
        start, stop = drawn.min(initial=low), drawn.max(initial=high)
        margin = 0.1 * (stop - start)
        least = edges[0] if start == edges[0] else 0.0 if min(edges[0], start) >= 0 else -np.inf
        most = edges[-1] if stop <= edges[-1] and (stop == edges[-1] or edges[-1] == 1) else np.inf
        spans.append((max(start - margin, least), min(stop + margin, most)))
    ax.set(xlim=spans[0], ylim=spans[1])
    ax.set(xlabel=canvas.look.axis(joint.names[0]), ylabel=canvas.look.axis(joint.names[1]))
    return spans


def extent(joint: JointDensity, levels: list[float]) -> list[Span]:
    cells = np.nonzero(joint.density >= joint.levels(levels)[-1])
    return [
        (edges[index.min()], edges[index.max() + 1])
        for edges, index in zip((joint.x_edges, joint.y_edges), cells, strict=True)
    ]


def centres(edges: Array) -> Array:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


#: The points of a contour that fills a figure.
_SMOOTH = 80


def joint(
    joint: JointDensity,
    ax: AxesLike = None,
    *,
    cl: float | Sequence[float] = THREE_LEVELS,
    mark: Sequence[float] | None = None,
    marginals: bool = False,
    **options: Unpack[Options],
) -> Drawing:
    """The smallest regions that hold given probabilities, with the means and standard deviations.

    Parameters
    ----------
    joint
        From `Result.joint` or `Dirichlet.joint`.
    ax
        One, or three with `marginals`.
    cl
        The probability in each region.
    mark
        A point (x, y) to mark with a star, such as a prediction. ``labels={"mark": ...}`` names it.
    marginals
        Adds two panels, with the projections on x and on y.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "regions", "contours", "mean" and, if asked for, "mark", "x_marginal" and "y_marginal".
    """
    expect(joint, "levels", "a joint density, such as result.joint('mu', 'lumi')")
    look, point = Look.from_options(options), _checked_mark(mark)
    with open_canvas(ax, look, PanelGrid(PANEL, cells=3) if marginals else PanelGrid((6.2, 5.6))) as canvas:
        main, levels = canvas.axes[0], levels_of(cl)
        entries = draw_regions(canvas, main, joint, levels) + _draw_mark(canvas, main, point)
        spans = frame_pair(canvas, main, joint, levels)
        for i, panel in enumerate(canvas.axes[1:]):
            edges = (joint.x_edges, joint.y_edges)[i]
            heights = joint.probability.sum(axis=1 - i) / np.diff(edges)
            canvas.keep(f"{'xy'[i]}_marginal", draw_curve(panel, centres(edges), heights, heights.max()))
            panel.set(xlim=spans[i], ylim=(0, 1.08 * heights.max()))
            panel.set(xlabel=canvas.look.axis(joint.names[i]), ylabel=DENSITY_AXIS)
        canvas.write(main, Overlay(entries, columns=2))
        return canvas.finish()


def pairs(
    result: Result,
    names: Sequence[str],
    ax: AxesLike = None,
    *,
    cl: float | Sequence[float] = THREE_LEVELS,
    **options: Unpack[Options],
) -> Drawing:
    """What `joint` draws, side by side for every pair of some quantities.

    Parameters
    ----------
    result
        From `Fitter.fit`.
    names
        Two or more of anything that `Result.marginal` knows. In each pair, the earlier is along x.
    ax
        One for each pair.
    cl
        The probability in each region.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<x>/<y>/regions", "<x>/<y>/contours" and "<x>/<y>/mean".
    """
    expect(result, "marginal", "the Result of Fitter.fit()")
    levels = levels_of(cl)
    joints = [result.joint(*pair) for pair in itertools.combinations(checked_names(names, 2), 2)]
    with open_canvas(ax, Look.from_options(options, result), PanelGrid(PANEL, cells=len(joints))) as canvas:
        for panel, density in zip(canvas.axes, joints, strict=True):
            entries = draw_regions(canvas, panel, density, levels, "/".join(density.names))
            frame_pair(canvas, panel, density, levels)
            if panel is canvas.axes[0]:
                canvas.write(panel, Overlay(entries, columns=2, warnings=result.warnings))
        return canvas.finish()


def contours(
    result: Result | Profile | ProfileContours,
    names: Sequence[str] | None = None,
    ax: AxesLike = None,
    *,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    mark: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """Both answers for two parameters: the contours of the profile likelihood over the smallest credible regions.

    A contour lies where -2 ln L has risen by the quantile of a chi-squared with two degrees of freedom. Every island
    is drawn, and closes along the limit of a parameter that cuts it.

    Parameters
    ----------
    result
        From `Fitter.fit`; or from `Fitter.profile` for the contours alone. The record of `Profile.contours` is drawn
        as it is, with its own parameters and level.
    names
        The parameters along x and y; by default, the first two parameters of interest.
    cl
        The levels of the regions and of the contours.
    mark
        A point (x, y) to mark with a star, such as the Standard Model's. ``labels={"mark": ...}`` names it.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "regions", "contours", "profile_contours", "best_fit", "mean" and, if asked for, "mark". Where a
        contour could not be found, "warning" says so.
    """
    levels, point, density = levels_of(cl), _checked_mark(mark), None
    if isinstance(result, ProfileContours):
        look, pair, found, failures = Look.from_options(options, result), (result.x, result.y), [result], list[str]()
    else:
        fit = with_profile(result)
        look, pair = Look.from_options(options, fit), _checked_pair(fit, names)
        if isinstance(fit, Result):
            density = fit.joint(*pair)
        found, failures = profile_contours(fit, pair, levels, _SMOOTH)
        if density is None and not found:
            found = [fit.profile.contours(*pair, levels[0])]  # raises the error that says why
    with open_canvas(ax, look, PanelGrid((6.6, 6.4))) as canvas:
        (panel,) = canvas.axes
        entries = [] if density is None else draw_regions(canvas, panel, density, levels, has_bars=False)
        entries += draw_contours(canvas, panel, found) + _draw_mark(canvas, panel, point)
        if density is None:
            low, high = drawn_points(panel).min(axis=0), drawn_points(panel).max(axis=0)
            xlim, ylim = np.transpose([low - 0.08 * (high - low), high + 0.08 * (high - low)])
            panel.set(xlim=xlim, ylim=ylim, xlabel=look.axis(pair[0]), ylabel=look.axis(pair[1]))
        else:
            frame_pair(canvas, panel, density, levels)
        canvas.write(panel, Overlay(entries, columns=2, warnings=result.warnings, failures=failures))
        return canvas.finish()


def _checked_pair(fit: FrequentistResult, names: Sequence[str] | None) -> tuple[str, str]:
    pair = list(fit.poi[:2]) if names is None else checked_names(names, 2)
    if len(pair) != 2:
        raise InputError(f"contours need two parameters, not {pair}; give them as names=('x', 'y')")
    return pair[0], pair[1]


def _checked_mark(mark: Sequence[float] | None) -> Array | None:
    point = None if mark is None else as_floats(mark, "mark")
    if point is not None and not (point.shape == (2,) and np.isfinite(point).all()):
        raise InputError(f"mark must be one point (x, y), not {mark!r:.80}")
    return point


def _draw_mark(canvas: Canvas, ax: Axes, point: Array | None) -> list[Entry]:
    if point is None:
        return []
    (star,) = ax.plot(*point, "*", color="black", markersize=2.2 * mpl.rcParams["lines.markersize"], mew=0, zorder=4)
    return [(canvas.keep("mark", star), canvas.look.name("mark", "Prediction"))]


_CORNER_DEFAULT, _CORNER_MOST = 4, 8
#: How many characters fit along one panel of a corner plot, at the full and at a smaller size.
_CORNER_LABEL, _CORNER_LINE = 18, 22


def corner(
    result: Result,
    names: Sequence[str] | None = None,
    ax: AxesLike = None,
    *,
    cl: float | Sequence[float] = THREE_LEVELS[:2],
    profile: bool = True,
    **options: Unpack[Options],
) -> Drawing:
    """Marginals on the diagonal; below it, the profile's contours over the credible regions of each pair.

    A contour or a region that cannot be made is left out, and a note above its panel says so.

    Parameters
    ----------
    result
        From `Fitter.fit`.
    names
        Two to eight of anything that `Result.marginal` knows. By default four: the parameters of interest,
        and then those that are most correlated with the first.
    ax
        A square array of axes, as from ``plt.subplots(n, n)``.
    cl
        The levels of the regions, of the two-dimensional contours, and of the central intervals.
    profile
        False leaves out the profile's contours, which are slow for large models.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<name>/density", "<x>/<y>/regions", "<x>/<y>/profile_contours", "<x>/<y>/best_fit" and,
        where something is missing, "<x>/<y>/failure".
    """
    expect(result, "marginal", "the Result of Fitter.fit()")
    look, levels, notes = Look.from_options(options, result), levels_of(cl), list[str]()
    shown = _most_correlated(result, notes) if names is None else checked_names(names, 2)
    if (count := len(shown)) > _CORNER_MOST:
        raise InputError(f"a corner plot holds up to {_CORNER_MOST} quantities, not {count}")
    posteriors = [result.marginal(name) for name in shown]
    intervals = [[credible_set(posterior, level) for level in levels] for posterior in posteriors]
    side = max(2.5, 6.6 / count)
    with open_canvas(ax, look, PanelGrid((side, side), cells=count**2, columns=count)) as canvas:
        grid = np.array(canvas.axes, dtype=object).reshape(count, count)
        reach = [ends_of(nested[-1]) for nested in intervals]
        entries: dict[str, Entry] = {}
        for (i, x), (j, y) in itertools.combinations(enumerate(shown), 2):
            panel, found = grid[j, i], list[Entry]()
            grid[i, j].set_axis_off()
            try:
                density = result.joint(x, y)
            except InputError:
                _flag(canvas, panel, f"{x}/{y}", ["No joint density"])
                continue
            found += draw_regions(canvas, panel, density, levels, f"{x}/{y}")
            points = np.array(extent(density, levels)).T
            if profile:
                lines, failures = profile_contours(result, (x, y), levels)
                found += draw_contours(canvas, panel, lines, f"{x}/{y}")
                _flag(canvas, panel, f"{x}/{y}", failures)
                points = np.vstack([points, drawn_points(panel)])
            reach[i] += [points[:, 0].min(), points[:, 0].max()]
            reach[j] += [points[:, 1].min(), points[:, 1].max()]
            entries |= {entry[1]: entry for entry in found}
        for i, name in enumerate(shown):
            draw_density(canvas, grid[i, i], posteriors[i], intervals[i], span_of(posteriors[i], reach[i]), owner=name)
            _frame_corner(grid, i, look.with_unit(name))
        legend, words = list(entries.values()), Overlay(notes=notes, warnings=result.warnings)
        if count == 2:
            canvas.write(grid[0, 1], replace(words, entries=legend))
        else:
            canvas.write(grid[0, 1], Overlay(legend, has_header=False))
            canvas.write(grid[0, -1], words)
        return canvas.finish()


def _most_correlated(result: Result, notes: list[str]) -> list[str]:
    correlations = result.correlations("posterior")
    leading = list(result.poi or correlations.names[:1])
    if len(correlations.names) < 2:
        raise InputError(f"the model has no parameter but {leading[0]}, so there is no corner plot; use result.plot()")
    others = [name for name in correlations.names if name not in leading]
    others.sort(key=lambda name: -abs(correlations[leading[0], name]))
    if len(leading) > _CORNER_DEFAULT:
        notes.append(f"The first {_CORNER_DEFAULT} of {len(leading)} parameters of interest")
    elif 0 < (room := _CORNER_DEFAULT - len(leading)) < len(others):
        notes.append(f"The {room} of {len(others)} parameters most correlated with the first")
    return [*leading, *others][:_CORNER_DEFAULT]


def _frame_corner(grid: Array, i: int, label: str) -> None:
    """Give the row and the column of one quantity the range of its marginal, and label their outer ends."""
    diagonal = grid[i, i]
    diagonal.set_yticks([])
    diagonal.set_yticks([], minor=True)
    for panel in grid[i:, i]:
        panel.set_xlim(diagonal.get_xlim())
        panel.tick_params(labelbottom=panel is grid[-1, i])
    for panel in grid[i, :i]:
        panel.set_ylim(diagonal.get_xlim())
        panel.tick_params(labelleft=panel is grid[i, 0])
    size = mpl.rcParams["axes.labelsize"]
    if len(label) > _CORNER_LABEL and "$" not in label:
        label, size = _broken(label), 0.75 * size
    grid[-1, i].set_xlabel(label, fontsize=size)
    grid[i, 0].set_ylabel(label if i else "Density", fontsize=size)
    grid[i, 0].figure.align_ylabels(grid[:, 0])


def _broken(name: str) -> str:
    """Into lines: after an underscore or a space, or before a capital, where there is one."""
    line = f".{{1,{_CORNER_LINE}}}"
    return "\n".join(re.findall(f"{line}$|{line}(?:[_ ]|(?<=[a-z])(?=[A-Z]))|{line}", name))


def _flag(canvas: Canvas, ax: Axes, owner: str, messages: list[str]) -> None:
    if messages:
        size = 0.75 * mpl.rcParams["font.size"]
        canvas.keep("failure", ax.set_title("\n".join(messages), fontsize=size, color=WARNING, pad=0.3 * size), owner)
