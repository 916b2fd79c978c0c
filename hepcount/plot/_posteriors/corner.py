"""The corner plot: every pair of several quantities."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import WARNING
from hepcount.plot._frame.options import Look, Options, checked_names, expect, levels_of
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._posteriors.curves import credible_set, ends_of, span_of
from hepcount.plot._posteriors.densities import draw_density
from hepcount.plot._posteriors.regions import (
    THREE_LEVELS,
    draw_contours,
    draw_regions,
    drawn_points,
    extent,
    profile_contours,
)

if TYPE_CHECKING:
    from hepcount.results.result import Result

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
