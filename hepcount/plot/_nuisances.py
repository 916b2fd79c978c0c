"""Figures of the nuisance parameters: pulls, the ranking of impacts, and correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hepcount._util.arrays import Array
from hepcount._util.checks import check_integer
from hepcount._util.tables import format_measurement
from hepcount.errors import InputError
from hepcount.model.patterns import Patterns
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, add_colour_bar, draw_cells, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, GUIDE, approach_colour, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.rows import APART, NAME_SCALE, Filter, draw_points, largest, name_room, row_layout
from hepcount.plot._frame.text import typeset_numbers
from hepcount.plot._frame.ticks import name_columns, name_rows

if TYPE_CHECKING:
    from hepcount.studies.systematics.impacts import Impact, Impacts
    from hepcount.studies.systematics.nuisances import Correlations, Pulls

_PULL_AXIS = r"Pull $(\theta - \theta_0)\,/\,\sigma_\mathrm{prior}$"
_LABELS = {"bayesian": "Posterior mean ± std", "frequentist": "Best fit ± error"}


class _PullSeries(NamedTuple):
    """One approach's values and errors, a pair for each row, and the `key` of their artists."""

    approach: str
    key: str
    values: Array
    errors: Array


def pulls(
    pulls: Pulls,
    ax: AxesLike = None,
    *,
    top: int = 25,
    include: Patterns | None = None,
    exclude: Patterns | None = None,
    mc_stat: bool = False,
    **options: Unpack[Options],
) -> Drawing:
    """Each nuisance parameter's posterior mean and best fit, in standard deviations of its prior.

    A free factor has no prior to measure it by. Free factors stand apart below a line, with their values as text.

    Parameters
    ----------
    pulls
        From `Result.pulls`.
    top
        The most rows. Of more parameters, those most pulled or constrained are shown, with a note.
    include, exclude
        Names or patterns with ``*`` and ``?``: the only parameters to show, and those to leave out.
    mc_stat
        Shows the per-bin parameters of Monte Carlo statistics too. Otherwise they appear only if `include`
        matches them, or if the model has no others.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "posterior" and "profile", and "<name>/posterior" and "<name>/profile" for a free factor.
    """
    expect(pulls, "constrained", "the record of result.pulls()")
    if not pulls.names:
        raise InputError("the model has no nuisance parameters, so there are no pulls")
    look = Look.from_options(options, pulls)
    allowed = Filter(include=include, exclude=exclude, mc_stat=mc_stat).apply(pulls.names, pulls.kinds)
    width = np.where(np.isnan(pulls.posterior_std), pulls.profile_error, pulls.posterior_std)
    moved = np.fmax(np.abs(pulls.posterior_mean), np.abs(pulls.profile_best)) + np.abs(1 - width)
    # A free factor ranks as a pull of one sigma.
    chosen, notes = largest(np.where(pulls.constrained, moved, 1.0)[allowed], top, "most pulled or constrained")
    rows = allowed[chosen]
    rows = rows[np.argsort(~pulls.constrained[rows], kind="stable")]
    names, is_pull = [pulls.names[i] for i in rows], pulls.constrained[rows]
    labels = [
        look.name(name) if pulled else f"{look.name(name)} (value)" for name, pulled in zip(names, is_pull, strict=True)
    ]
    fits = [
        _PullSeries("bayesian", "posterior", pulls.posterior_mean[rows], pulls.posterior_std[rows]),
        _PullSeries("frequentist", "profile", pulls.profile_best[rows], pulls.profile_error[rows]),
    ]
    with open_canvas(ax, look, row_layout(labels)) as canvas:
        (panel,) = canvas.axes
        entries = draw_pulls(canvas, panel, names, is_pull, fits)
        if is_pull.any() and not is_pull.all():
            divider = panel.axhline(0.5 - is_pull.sum(), color="black", linewidth=mpl.rcParams["patch.linewidth"])
            canvas.keep("divider", divider)
        name_rows(panel, labels, NAME_SCALE)
        canvas.write(panel, Overlay(entries, 2, notes=notes, warnings=pulls.warnings, keep_range=True))
        return canvas.finish()


def draw_pulls(
    canvas: Canvas, ax: Axes, names: Sequence[str], is_pull: Array, fits: Sequence[_PullSeries]
) -> list[Entry]:
    """Points over bands of one and two sigma, and text in the rows of free factors. Row i lies at y = -i."""
    fits = [fit for fit in fits if not np.isnan(fit.values).all()]
    y, entries, reach = -np.arange(len(names)), list[Entry](), 2.3
    # Both edges of each row, so that the bands break off where a free factor stands.
    edges, covered = np.column_stack([y + 0.5, y - 0.5]).ravel(), np.repeat(is_pull, 2)
    for sigmas, grey in ((2, "#f2f2f2"), (1, "#e0e0e0")):
        ax.fill_betweenx(edges, -sigmas, sigmas, where=covered.tolist(), color=grey, linewidth=0)
    ax.plot(np.where(covered, 0, np.nan), edges, color=GUIDE, linewidth=0.8 * mpl.rcParams["patch.linewidth"])
    for approach, key, values, errors in fits:
        shift = APART[approach] if len(fits) > 1 else 0.0
        points = draw_points(ax, values[is_pull], y[is_pull] + shift, errors[is_pull], approach)
        entries.append((canvas.keep(key, points), _LABELS[approach]))
        ends = (np.abs(values) + errors)[is_pull]
        reach = max(reach, ends[np.isfinite(ends)].max(initial=0))
        for i in np.flatnonzero(~is_pull).tolist():
            text = ax.annotate(
                typeset_numbers(format_measurement(values[i], errors[i])),
                (0.5 - 0.24 * np.sign(shift), y[i]),
                xycoords=("axes fraction", "data"),
                color=approach_colour(approach),
                fontsize=0.8 * mpl.rcParams["font.size"],
                ha="center",
                va="center",
            )
            canvas.keep(key, text, names[i])
    ax.set(xlim=(-1.08 * reach, 1.08 * reach), xlabel=_PULL_AXIS)
    return entries


#: The share of the width that the pulls get.
_PULL_SHARE = 0.37
#: Each side's sign, fill and outline, and the thickness of its bars: the thinner lies on top, so that both show.
_SIDES = {"up": ("+", tint(FREQUENTIST, 0.6), "#a03c00", 0.74), "down": ("-", "#f7dc94", "#a87800", 0.48)}


def impacts(
    impacts: Impacts,
    ax: AxesLike = None,
    *,
    top: int = 20,
    groups: bool = False,
    pulls: bool = True,
    include: Patterns | None = None,
    exclude: Patterns | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """The ranking plot: how far each nuisance parameter moves the parameter of interest, beside its pull.

    Filled bars are the shifts of the best fit when a parameter is held one fitted standard deviation up or down
    (post-fit), and open bars when it is held one standard deviation of its prior away (pre-fit). Points are the
    shifts of the posterior mean.

    Parameters
    ----------
    impacts
        From `Fitter.impacts`.
    ax
        The axes to draw on; by default, a new figure. The pulls take a part of their place.
    top
        The most rows; a note says so if there are more.
    groups
        Draws the total uncertainty, its statistical part and each group's part instead.
    pulls
        False leaves out the panel of pulls.
    include, exclude
        Names or patterns with ``*`` and ``?``: the only parameters or groups to show, and those to leave out.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "posterior", "up", "down", "prefit_up", "prefit_down" and "at_boundary"; the panel of pulls is
        "pulls/axes", with "posterior_pull" and "profile_pull".
        With `groups`, only "posterior" and "profile".
    """
    expect(impacts, "groups", "the record of fitter.impacts()")
    look, every = Look.from_options(options, impacts), list(impacts.groups if groups else impacts.parameters)
    allowed = Filter(include=include, exclude=exclude, mc_stat=True).apply(every, ()) if every else np.arange(0)
    # The record lists the largest first.
    chosen, notes = largest(-allowed, top, "largest")
    names = [every[i] for i in allowed[chosen]]
    labels = [*(_totals(impacts) if groups else ()), *map(look.name, names)]
    found = [] if groups else [impacts.parameters[name] for name in names]
    has_pulls = pulls and not np.isnan([_column(found, "pull"), _column(found, "posterior_pull")]).all()
    if not groups and not any(one.up or one.down for one in impacts.parameters.values()):
        notes.append("No parameter moves the best fit, as happens on the boundary")
    with open_canvas(ax, look, row_layout(labels, 8.2 if has_pulls else 5.4, 0.33)) as canvas:
        (panel,) = canvas.axes
        entries = _draw_groups(canvas, panel, impacts, names) if groups else _draw_shifts(canvas, panel, found)
        name_rows(panel, labels, NAME_SCALE)
        panel.set_xlabel(f"{'Uncertainty' if groups else 'Shift'} of {look.with_unit(impacts.parameter)}")
        canvas.write(
            panel, Overlay(entries, 1 if groups else 2, notes=notes, warnings=impacts.warnings, keep_range=True)
        )
        if has_pulls:
            _draw_pull_panel(canvas, panel, names, found)
        return canvas.finish()


def _column(found: Sequence[Impact], field: str) -> Array:
    return np.array([getattr(one, field) for one in found], dtype=float)


def _draw_shifts(canvas: Canvas, ax: Axes, found: Sequence[Impact]) -> list[Entry]:
    y, entries, drawn = -np.arange(len(found)), list[Entry](), list[Array]()
    cut_short: list[tuple[float, float]] = []
    for stage, prefix in (("Post-fit", ""), ("Pre-fit", "prefit_")):
        for side, (sign, fill, outline, thickness) in _SIDES.items():
            if np.isnan(shifts := _column(found, prefix + side)).all():
                continue
            if prefix:
                bars = ax.barh(y, np.nan_to_num(shifts), thickness, fill=False, edgecolor=outline, zorder=1.5)
            else:
                bars = ax.barh(y, shifts, thickness, color=fill, linewidth=0)
            entries.append((canvas.keep(prefix + side, bars), rf"{stage} ${sign}1\sigma$"))
            drawn.append(shifts)
            cut_short += [(shift, -i) for i, shift in enumerate(shifts) if prefix + side in found[i].at_boundary]
    if cut_short:
        (marks,) = ax.plot(*np.transpose(cut_short), "x", color="black", zorder=2.5)
        entries.append((canvas.keep("at_boundary", marks), "Step ends at a bound"))
    if not np.isnan(shifts := _column(found, "posterior")).all():
        errors = _column(found, "posterior_error")
        points = canvas.keep("posterior", draw_points(ax, shifts, y, errors, "bayesian"))
        entries.insert(min(2, len(entries)), (points, r"Posterior mean, $+1\sigma$"))
        drawn.append(np.abs(shifts) + errors)
    ax.plot([0, 0], [0.4 - len(found), 0.6], color=GUIDE, linewidth=0.8 * mpl.rcParams["patch.linewidth"])
    ax.set_xlim(-_reach(drawn), _reach(drawn))
    return entries


def _draw_pull_panel(canvas: Canvas, main: Axes, names: Sequence[str], found: Sequence[Impact]) -> None:
    ax = canvas.keep("axes", canvas.add_beside(main, _PULL_SHARE), "pulls")
    is_pull = np.array([one.kind != "free" for one in found])
    fits = [
        _PullSeries(
            "bayesian", "posterior_pull", _column(found, "posterior_pull"), _column(found, "posterior_pull_error")
        ),
        _PullSeries("frequentist", "profile_pull", _column(found, "pull"), _column(found, "pull_error")),
    ]
    limits = main.get_ylim()
    entries = draw_pulls(canvas, ax, names, is_pull, fits)
    ax.set_ylim(limits)
    notes = [] if is_pull.all() else ["Numbers: values of free factors"]
    canvas.write(ax, Overlay(entries, notes=notes, has_header=False), "pulls")


def _totals(impacts: Impacts) -> dict[str, tuple[float, float]]:
    """The rows above the groups: from the posterior, and from the profile likelihood."""
    rows = {"Total": (impacts.posterior_total, impacts.profile_total)}
    stat = impacts.posterior_stat, impacts.profile_stat
    return rows if np.isnan(stat).all() else {**rows, "Statistical": stat}


def _draw_groups(canvas: Canvas, ax: Axes, impacts: Impacts, names: Sequence[str]) -> list[Entry]:
    by_group = [(impacts.groups[name].posterior, impacts.groups[name].profile) for name in names]
    posterior, profile = np.array([*_totals(impacts).values(), *by_group], dtype=float).T
    y, reach, entries = -np.arange(len(posterior)), _reach([posterior, profile]), list[Entry]()
    is_pair = not (np.isnan(posterior).all() or np.isnan(profile).all())
    for key, label, sizes, shift, colour in (
        ("posterior", "Posterior standard deviation", posterior, APART["bayesian"], BAYESIAN),
        ("profile", "Profile likelihood, upper error", profile, APART["frequentist"], FREQUENTIST),
    ):
        if not np.isnan(sizes).all():
            centres, thickness = (y + shift, 2 * abs(shift)) if is_pair else (y, 0.6)
            # An infinite uncertainty runs off the panel.
            bars = ax.barh(centres, np.minimum(sizes, 2 * reach), thickness, color=colour)
            entries.append((canvas.keep(key, bars), label))
    ax.set_xlim(0, reach)
    return entries


def _reach(values: list[Array]) -> float:
    sizes = np.abs(values)
    return 1.12 * float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0


_MOST_NUMBERED = 20
#: Cells of a stronger correlation are dark, and get white numbers.
_DARK = 0.65
#: Parameters of interest come first, then free factors, then all that is constrained.
_BLOCKS = {"poi": 0, "free": 1}


def correlations(
    correlations: Correlations,
    ax: AxesLike = None,
    *,
    top: int = 15,
    include: Patterns | None = None,
    exclude: Patterns | None = None,
    mc_stat: bool = False,
    **options: Unpack[Options],
) -> Drawing:
    """The correlation matrix, with its entries written out for up to 20 parameters.

    The parameters of interest and the free factors come first, set apart from the constrained parameters by lines.

    Parameters
    ----------
    correlations
        From `Result.correlations`.
    top
        The most parameters. Of more, all those of interest and the most strongly correlated are shown, with a note.
    include, exclude, mc_stat
        As for `pulls`. The parameters of interest stay unless `exclude` matches them.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "matrix", "numbers" and "colorbar".
    """
    expect(correlations, "matrix", "the record of result.correlations()")
    about = correlations
    look, names = Look.from_options(options, about), correlations.names
    # Release 0.1.0 stored no kinds.
    kinds = correlations.kinds or ["poi" if name == "mu" else "constrained" for name in names]
    allowed = Filter(include=include, exclude=exclude, mc_stat=mc_stat).apply(names, kinds)
    blocks = np.array([_BLOCKS.get(kinds[i], len(_BLOCKS)) for i in allowed])
    strongest = np.abs(np.nan_to_num(correlations.matrix[np.ix_(allowed, allowed)]) - np.eye(len(allowed))).max(axis=1)
    is_poi = blocks == _BLOCKS["poi"]
    top = max(check_integer(top, "top", minimum=1), int(is_poi.sum()))
    which = "of interest" if top == is_poi.sum() else "most correlated"
    chosen, notes = largest(np.where(is_poi, 2.0, strongest), top, which)
    chosen = chosen[np.lexsort((chosen, blocks[chosen]))]
    rows, count, is_bayesian = allowed[chosen], len(chosen), correlations.approach == "bayesian"
    if not is_bayesian and count > 1 and not strongest[chosen].all():
        notes.append("A parameter on its bound shows no correlation")
    matrix, labels = correlations.matrix[np.ix_(rows, rows)], [look.name(names[i]) for i in rows]
    side = max(3.8, 0.46 * count if count <= _MOST_NUMBERED else 0.22 * count) + name_room(labels)
    with open_canvas(ax, look, PanelGrid((side + 1.2, side + 0.5))) as canvas:
        (panel,), edges, size = canvas.axes, np.arange(count + 1) - 0.5, mpl.rcParams["font.size"]
        numbers = np.vectorize(_two_digits)(matrix) if count <= _MOST_NUMBERED else None
        cells = draw_cells(panel, matrix, edges, -edges, labels=numbers, labels_fontsize=0.72 * size, cmap="PRGn")
        cells.pcolormesh.set_clim(-1, 1)
        for number, value in zip(cells.text, matrix.ravel(), strict=False):
            number.set(color="white" if abs(value) > _DARK else "black", in_layout=False)
        canvas.keep_all({"matrix": cells.pcolormesh, "numbers": tuple(cells.text)})
        if 0 < (unconstrained := int((blocks[chosen] < len(_BLOCKS)).sum())) < count:
            panel.axvline(unconstrained - 0.5, color="black", linewidth=mpl.rcParams["patch.linewidth"])
            panel.axhline(0.5 - unconstrained, color="black", linewidth=mpl.rcParams["patch.linewidth"])
        name_rows(panel, labels, 0.9)
        name_columns(panel, list(range(count)), labels, every=True)
        panel.set_ylim(0.5 - count, 0.5)
        panel.set_xlabel("\n".join(notes), fontsize=0.8 * size, color=GUIDE, visible=look.shows_notes)
        source = ", ".join(filter(None, ("posterior" if is_bayesian else "profile", look.data_remark)))
        add_colour_bar(canvas, cells.pcolormesh, f"Correlation ({source})")
        canvas.write_above(panel)
        return canvas.finish()


def _two_digits(value: float) -> str:
    return typeset_numbers(f"{round(value, 2) + 0.0:.2f}")
