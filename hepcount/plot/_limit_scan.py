"""Limits over hypotheses: the Brazil plot over one number, and exclusion contours over two."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import LineStyleType
from scipy.interpolate import LinearNDInterpolator

from hepcount._util.arrays import Array
from hepcount._util.checks import as_floats, check_name
from hepcount._util.tables import format_level
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colour_map import add_colour_bar, draw_cells
from hepcount.plot._frame.colours import BAND_COLOURS, BAYESIAN, GUIDE, THEORY, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import latex_if_valid, number_text
from hepcount.plot._frame.ticks import make_logarithmic
from hepcount.plot._limits import CLS, draw_band, draw_observed, limit_axis

if TYPE_CHECKING:
    from hepcount.studies.comparisons.limit_scan import LimitScan

#: One number, one for each hypothesis in the scan's order, a mapping from the hypotheses, or a function of them.
PerHypothesis: TypeAlias = float | Sequence[float] | Array | Mapping[Any, float] | Callable[..., float]
#: ln(limit / prediction) of an infinite or a zero limit: far enough to count as such, and fit for interpolation.
_FARTHEST_LOG = 10.0


@dataclass(frozen=True, kw_only=True)
class ScaledLimits:
    """`scan`'s limits are to be multiplied by `scale`; the hypothesis predicts `theory`, within `theory_band`."""

    scan: LimitScan
    scale: Array
    theory: Array
    theory_band: Array | None
    is_cross_section: bool

    @classmethod
    def of(
        cls,
        scan: LimitScan,
        cross_section: PerHypothesis | None,
        theory: PerHypothesis | None,
        theory_error: PerHypothesis | None,
    ) -> ScaledLimits:
        scale = _per_hypothesis(1.0 if cross_section is None else cross_section, scan, "cross_section")
        predicted = scale if theory is None else _per_hypothesis(theory, scan, "theory")
        for what, values in (("cross_section", scale), ("theory", predicted)):
            if not values.all():
                raise InputError(f"{what} must be above zero for every hypothesis")
        band = None
        if theory_error is not None:
            error = _per_hypothesis(theory_error, scan, "theory_error")
            if error.max() >= 1:
                raise InputError(f"theory_error is relative, as 0.15 for 15%, and must be below 1, not {error.max():g}")
            band = predicted * np.array([1 - error, 1 + error])
        is_cross_section = cross_section is not None or theory is not None
        return cls(scan=scan, scale=scale, theory=predicted, theory_band=band, is_cross_section=is_cross_section)

    @property
    def deciding(self) -> Array:
        """The limits that say what is excluded: the observed CLs ones, else the expected, else the Bayesian ones."""
        return np.asarray(next(filter(is_known, (self.scan.observed, self.scan.expected[2])), self.scan.bayesian))

    @property
    def is_expected(self) -> bool:
        """Whether `deciding` is the expected limit."""
        return not is_known(self.scan.observed) and is_known(self.scan.expected)

    @property
    def exclusion_label(self) -> str:
        return "Expected exclusion" if self.is_expected or self.scan.is_asimov else "Excluded"

    def log_ratio(self, limits: Array, theory: Array | None = None) -> Array:
        """ln(limit / prediction), which is negative where a hypothesis is excluded, and NaN where it was not tested."""
        with np.errstate(divide="ignore"):
            logs = np.log(limits * self.scale / (self.theory if theory is None else theory))
        return np.asarray(np.nan_to_num(logs, nan=np.nan, posinf=_FARTHEST_LOG, neginf=-_FARTHEST_LOG))


def is_known(limits: Array) -> bool:
    """False for limits that were not computed, or are left out."""
    return not np.isnan(limits).all()


def excluded_ranges(x: Array, log_ratio: Array) -> list[tuple[float, float]]:
    """Where straight lines through the points lie below zero. Nothing is claimed past the scan, or across a NaN."""
    ranges: list[tuple[float, float]] = []
    for (x0, y0), (x1, y1) in itertools.pairwise(zip(x, log_ratio, strict=True)):
        if math.isnan(y0) or math.isnan(y1) or min(y0, y1) >= 0:
            continue
        crossing = x0 + (x1 - x0) * y0 / (y0 - y1) if max(y0, y1) >= 0 else math.nan
        start, stop = x0 if y0 < 0 else crossing, x1 if y1 < 0 else crossing
        if ranges and y0 < 0 and ranges[-1][1] == x0:
            start = ranges.pop()[0]
        ranges.append((float(start), float(stop)))
    return ranges


def _per_hypothesis(given: PerHypothesis, scan: LimitScan, what: str) -> Array:
    points = scan.values.reshape(len(scan.values), -1).tolist()
    if isinstance(given, Mapping):
        keys = [point[0] if len(point) == 1 else tuple(point) for point in points]
        if missing := [key for key in keys if key not in given]:
            raise InputError(f"{what} has no value for the hypothesis {missing[0]}")
        given = [given[key] for key in keys]
    elif callable(given):
        given = [given(*point) for point in points]
    values = as_floats(given, what)
    if values.shape not in ((), (len(points),)):
        raise InputError(f"{what} must be one number, or one for each of {len(points)} hypotheses, not {values.size}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{what} must be finite and not negative, not {values.tolist()!r:.80}")
    return np.broadcast_to(values, len(points))


#: The y range follows a prediction this factor beyond the limits; farther out, it would squeeze them.
_REACH = 10.0
#: The height of the strip that marks the excluded range, as a share of the panel.
_STRIP = 0.035
_MOST_MARKED, _MOST_RANGES_LISTED = 30, 3


def limit_scan(
    scan: LimitScan,
    ax: AxesLike = None,
    *,
    name: str | Sequence[str] = "Hypothesis",
    log: bool = True,
    log_x: bool = False,
    cross_section: PerHypothesis | None = None,
    theory: PerHypothesis | None = None,
    theory_error: PerHypothesis | None = None,
    observed: bool = True,
    bayesian: bool = True,
    heatmap: bool = False,
    **options: Unpack[Options],
) -> Drawing:
    """The Brazil plot of a scan over one number, or the exclusion contours of a scan over two.

    A hypothesis is excluded where its CLs limit lies below the prediction; in a scan without CLs, its Bayesian one.
    Between the points of the scan, ln(limit / prediction) is interpolated linearly, over two numbers on Delaunay
    triangles. Nothing is extrapolated.

    Parameters
    ----------
    scan
        From `hepcount.limit_scan`.
    ax
        The axes to draw on; by default, a new figure.
    name
        What the hypotheses' numbers are, for the x axis; two names for a scan over two. LaTeX is honoured.
    log, log_x
        A logarithmic scale for the limits, and for the x axis.
    cross_section
        The cross section that a strength of 1 stands for; the limits are multiplied by it. It is one number, one
        for each hypothesis in the order of ``scan.values``, a mapping from the hypotheses, or a function of them.
        ``labels={"cross_section": ...}`` names it and its unit.
    theory
        The prediction, in the same forms and on the same scale; by default, a strength of 1.
        ``labels={"theory": ...}`` names it.
    theory_error
        The prediction's relative error, in the same forms.
    observed
        False leaves out both limits from the counts, as for the Asimov data of a blinded search.
    bayesian
        False leaves out the Bayesian limits.
    heatmap
        For a scan over two numbers, shows the limit itself in colour.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "observed", "bayesian", "expected", "band_1sigma", "excluded" and, with `theory_error`, "theory_band".
        Over one number also with "band_2sigma" and "theory"; over two with "points", and "heatmap" and "colorbar" in
        place of "excluded". Limits that were not computed have no artists.
    """
    expect(scan, "bayesian", "the record of hepcount.limit_scan()")
    if not observed:
        unknown = np.full(len(scan.values), np.nan)
        scan = replace(scan, observed=unknown, bayesian=unknown)
    if not (is_known(scan.expected) or (bayesian and is_known(scan.bayesian))):
        raise InputError("this scan has Bayesian limits alone, so leaving them out leaves nothing to draw")
    look, limits = Look.from_options(options, scan), ScaledLimits.of(scan, cross_section, theory, theory_error)
    is_plane, names = scan.values.ndim == 2, _axis_names(name, scan.values.ndim)
    if heatmap and not is_plane:
        raise InputError("heatmap=True needs a scan over two numbers")
    if log_x and (first := scan.values.reshape(len(scan.values), -1)[:, 0].min()) <= 0:
        raise InputError(f"log_x=True needs hypotheses above zero, but one is {first:g}")
    quantity = look.with_unit(scan.parameter) if cross_section is None else look.name("cross_section", r"$\sigma$")
    size = (7.0 + heatmap, 6.6) if is_plane else (7.0, 6.0)
    with open_canvas(ax, look, PanelGrid(size)) as canvas:
        (panel,), shows_bayesian = canvas.axes, bayesian and is_known(scan.bayesian)
        if is_plane:
            overlay = draw_exclusion(canvas, limits, log_x=log_x, bayesian=shows_bayesian, is_filled=not heatmap)
            panel.set_ylabel(names[1])
        else:
            overlay = _draw_brazil(canvas, limits, log=log, log_x=log_x, bayesian=shows_bayesian)
            panel.set_ylabel(limit_axis(scan.cl, quantity))
        if heatmap:
            draw_heatmap(canvas, limits, limit_axis(scan.cl, quantity), log=log, log_x=log_x)
        if log_x:
            make_logarithmic(panel, "x")
        panel.set_xlabel(names[0])
        canvas.write(panel, overlay)
        return canvas.finish()


def _axis_names(name: str | Sequence[str], count: int) -> list[str]:
    names = list(name) if isinstance(name, list | tuple) else [name]
    if count == 2 and names == ["Hypothesis"]:
        return ["First number of the hypothesis", "Second number of the hypothesis"]
    if len(names) != count:
        raise InputError(f"name must be {'one text' if count == 1 else 'two texts, for x and y'}, not {name!r:.80}")
    return [latex_if_valid(check_name(one, "name")) for one in names]


def _draw_brazil(canvas: Canvas, limits: ScaledLimits, *, log: bool, log_x: bool, bayesian: bool) -> Overlay:
    (ax,), scan, look, scale = canvas.axes, limits.scan, canvas.look, limits.scale
    # A lone hypothesis gets a band of some width.
    x = scan.values if len(scan.values) > 1 else scan.values + np.array([-0.5, 0.5]) * (abs(scan.values[0]) / 10 or 1)
    expected = np.broadcast_to(scan.expected * scale, (5, len(x)))
    entries = draw_band(canvas, ax, x, expected, f"Expected {CLS} ({scan.stage})") if is_known(expected) else []
    curves = [expected.ravel()]
    size, is_marked = mpl.rcParams["lines.markersize"], len(scan.values) <= _MOST_MARKED
    if is_known(scan.observed):
        marks: dict[str, Any] = {"marker": "o" * is_marked, "markersize": 0.7 * size, "zorder": 4}
        line = draw_observed(ax, scan.values, scan.observed * scale, scan.observed_error * scale, **marks)
        entries.insert(0, (canvas.keep("observed", line).lines[0], f"{look.observed} {CLS}"))
        curves.append(scan.observed * scale)
    if bayesian:
        # The two limits often agree, and then the open square shows around the dot.
        marks = {"marker": "s" * is_marked, "markersize": 1.25 * size, "fillstyle": "none", "linestyle": "-."}
        marks |= {"color": BAYESIAN, "linewidth": 0.7 * mpl.rcParams["lines.linewidth"]}
        line = draw_observed(ax, scan.values, scan.bayesian * scale, scan.bayesian_error * scale, **marks)
        entries.append((canvas.keep("bayesian", line).lines[0], look.bayesian(scan.prior)))
        curves.append(scan.bayesian * scale)
    drawn = np.concatenate(curves)
    low, high, shows_theory = _y_range(drawn, limits.theory)
    theory = _draw_theory(canvas, ax, limits, x)
    entries += [theory] * shows_theory + _draw_excluded(canvas, ax, limits, log_x)
    ax.set(xlim=(x[0], x[-1]), ylim=(low / 1.3 / (high / low) ** 0.1, 1.2 * high) if log else (0, 1.08 * high))
    if log:
        make_logarithmic(ax, "y")
    notes = ["Infinite limits are left out"] * bool(np.isinf(drawn).any())
    return Overlay(entries, 2 if len(entries) > 5 else 1, notes=notes, warnings=scan.warnings, handle_length=2.4)


def _y_range(drawn: Array, theory: Array) -> tuple[float, float, bool]:
    """The lowest and highest value to show, and whether the prediction comes into that range."""
    shown = drawn[np.isfinite(drawn) & (drawn > 0)]
    low, high = (shown.min(), shown.max()) if shown.size else (theory.min(), theory.max())
    if theory.max() < low / _REACH or theory.min() > high * _REACH:
        return low, high, False
    near = np.clip(theory, low / _REACH, high * _REACH)
    return min(low, near.min()), max(high, near.max()), True


def _draw_theory(canvas: Canvas, ax: Axes, limits: ScaledLimits, x: Array) -> Entry:
    width = 0.75 * mpl.rcParams["lines.linewidth"]
    (line,) = ax.plot(x, np.broadcast_to(limits.theory, len(x)), color=THEORY, linewidth=width, zorder=2.5)
    canvas.keep("theory", line)
    unit_strength = f"{canvas.look.name(limits.scan.parameter)} = 1"
    label = canvas.look.name("theory", "Theory" if limits.is_cross_section else unit_strength)
    if limits.theory_band is None:
        return line, label
    low, high = np.broadcast_to(limits.theory_band, (2, len(x)))
    band = ax.fill_between(x, low, high, color=tint(THEORY, 0.3), linewidth=0, zorder=1.5)
    return (canvas.keep("theory_band", band), line), label


def _draw_excluded(canvas: Canvas, ax: Axes, limits: ScaledLimits, log_x: bool) -> list[Entry]:
    """A strip along the x axis."""
    scan, ratio = limits.scan, limits.log_ratio(limits.deciding)
    ranges = np.exp(excluded_ranges(np.log(scan.values), ratio)) if log_x else excluded_ranges(scan.values, ratio)
    style: dict[str, Any] = {"facecolor": "#d9d9d9", "edgecolor": GUIDE, "hatch": "xxxx", "linewidth": 0, "zorder": 0}
    strips = canvas.keep("excluded", tuple(ax.axvspan(low, high, 0, _STRIP, **style) for low, high in ranges))
    if not strips:
        return []
    label = limits.exclusion_label
    if len(ranges) <= _MOST_RANGES_LISTED:
        scale = np.ptp(scan.values)
        ends = [[number_text(end, min(scale, abs(end) or scale)) for end in one] for one in ranges]
        label += ": " + ", ".join(" to ".join(pair) for pair in ends)
    return [(strips[0], label)]


#: Lines of the grid on which the interpolation is drawn: finer than the eye resolves in print.
_GRID = 401
#: A grey through which the band shows.
_EXCLUDED = "#00000018"
_BAND = r"Expected ± 1$\sigma$"


class _Plane:
    """A fine grid over the scanned points, with linear interpolation inside their convex hull."""

    def __init__(self, points: Array, log_x: bool) -> None:
        self._points = np.column_stack([np.log(points[:, 0]) if log_x else points[:, 0], points[:, 1]])
        spread = np.ptp(self._points, axis=0)
        if not spread.all() or np.linalg.matrix_rank((self._points - self._points[0]) / spread) < 2:
            raise InputError("exclusion contours need three hypotheses that do not lie on one line")
        along_x, self.y = np.linspace(self._points.min(axis=0), self._points.max(axis=0), _GRID).T
        self.x, self._mesh = np.exp(along_x) if log_x else along_x, np.meshgrid(along_x, self.y)

    def interpolate(self, values: Array) -> Array:
        """As (y, x); NaN outside the hull and in the triangles of a point whose value is NaN."""
        return np.asarray(LinearNDInterpolator(self._points, values, rescale=True)(*self._mesh))


def draw_exclusion(canvas: Canvas, limits: ScaledLimits, *, log_x: bool, bayesian: bool, is_filled: bool) -> Overlay:
    """The curves on which limit and prediction are equal. The band is filled, or else given by its edges."""
    (ax,), scan, look = canvas.axes, limits.scan, canvas.look
    plane, entries = _Plane(scan.values, log_x), list[Entry]()

    def contour(ratio: Array, colour: str, dashes: LineStyleType, weight: float) -> tuple[Any, Line2D]:
        """The curve, and its stand-in for the legend."""
        width, z = weight * mpl.rcParams["lines.linewidth"], plane.interpolate(ratio)
        drawn = ax.contour(plane.x, plane.y, z, [0.0], colors=colour, linestyles=[dashes], linewidths=width)
        return drawn, Line2D([], [], color=colour, linestyle=dashes, linewidth=width)

    def add(key: str, label: str, curves: list[tuple[Any, Line2D]]) -> None:
        canvas.keep(key, curves[0][0] if len(curves) == 1 else tuple(drawn for drawn, _ in curves))
        entries.append((curves[0][1], label))

    def fill(key: str, label: str, inside: Array, colour: str, zorder: float) -> None:
        canvas.keep(key, ax.contourf(plane.x, plane.y, inside, [0.0, np.inf], colors=colour, zorder=zorder))
        entries.append((Patch(color=colour, linewidth=0), label))

    main = limits.deciding
    if is_known(scan.observed):
        add("observed", f"{look.observed} {CLS}", [contour(limits.log_ratio(main), "black", "-", 1.1)])
    if limits.theory_band is not None:
        edges = [contour(limits.log_ratio(main, edge), "black", ":", 0.6) for edge in limits.theory_band]
        whose = "Expected" if limits.is_expected else look.observed
        add("theory_band", rf"{whose} ± 1$\sigma_\mathdefault{{theory}}$", edges)
    low, median, high = (limits.log_ratio(row) for row in scan.expected[1:4])
    if is_known(scan.expected):
        add("expected", f"Expected {CLS} ({scan.stage})", [contour(median, "black", "--", 0.8)])
        if is_filled:
            # Positive where the lower edge of the band excludes a hypothesis and the upper edge does not.
            inside = np.minimum(-plane.interpolate(low), plane.interpolate(high))
            fill("band_1sigma", _BAND, inside, BAND_COLOURS[2], 0.5)
        else:
            add("band_1sigma", _BAND, [contour(edge, "black", "--", 0.35) for edge in (low, high)])
    if is_filled:
        fill("excluded", limits.exclusion_label, -plane.interpolate(limits.log_ratio(main)), _EXCLUDED, 0.6)
    if bayesian:
        curve = contour(limits.log_ratio(scan.bayesian), BAYESIAN, "-.", 0.8)
        add("bayesian", look.bayesian(scan.prior), [curve])
    (points,) = ax.plot(*scan.values.T, ".", color=GUIDE, markersize=0.4 * mpl.rcParams["lines.markersize"], zorder=1)
    entries.append((canvas.keep("points", points), "Tested hypotheses"))
    ax.set(xlim=plane.x[[0, -1]], ylim=plane.y[[0, -1]])
    title = f"Exclusion at {format_level(scan.cl)} CL"
    notes = _notes(limits.log_ratio(main))
    return Overlay(entries, 2, title, notes, scan.warnings, keep_range=True, handle_length=2.4)


def draw_heatmap(canvas: Canvas, limits: ScaledLimits, label: str, *, log: bool, log_x: bool) -> None:
    """In colour, the limit that says what is excluded."""
    (ax,), scan = canvas.axes, limits.scan
    plane = _Plane(scan.values, log_x)
    values = limits.deciding * limits.scale
    at_nodes = plane.interpolate(np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan)))
    in_cells = np.exp((at_nodes[1:, 1:] + at_nodes[:-1, :-1]) / 2)
    if not np.isfinite(in_cells).any():
        raise InputError("heatmap=True needs finite limits at three neighbouring hypotheses")
    # The light part of the map, on which black and blue curves stay visible.
    colours = mpl.colors.ListedColormap(mpl.colormaps["YlOrRd"](np.linspace(0, 0.7, 256)))
    style = {"cmap": colours, "norm": LogNorm() if log else Normalize(), "zorder": 0, "rasterized": True}
    mesh = canvas.keep("heatmap", draw_cells(ax, in_cells.T, plane.x, plane.y, **style).pcolormesh)
    add_colour_bar(canvas, mesh, f"Expected {label}" if limits.is_expected else label)


def _notes(log_ratio: Array) -> list[str]:
    """A plane without a curve is either all excluded or not at all."""
    if not (log_ratio < 0).any():
        return ["No tested hypothesis is excluded"]
    return ["Every tested hypothesis is excluded"] * bool((log_ratio < 0).all())
