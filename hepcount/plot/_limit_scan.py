"""Limits over hypotheses: the Brazil plot over one number, and exclusion contours over two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import LineStyleType

from hepcount._util.arrays import Array
from hepcount._util.checks import check_name
from hepcount._util.tables import format_level
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, add_colour_bar, draw_cells, open_canvas
from hepcount.plot._frame.colours import BAND_COLOURS, BAYESIAN, GUIDE, THEORY, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import latex_if_valid, number_text, unit_of
from hepcount.plot._frame.ticks import make_logarithmic
from hepcount.plot._limits import CLS, draw_band, draw_observed, limit_axis
from hepcount.studies.exclusion import (
    PerHypothesis,
    ScanPlane,
    check_log_x,
    excluded_ranges,
    log_ratio,
    per_hypothesis,
    scale_and_theory,
)

if TYPE_CHECKING:
    from hepcount.studies.comparisons.limit_scan import LimitScan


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
        scale, predicted = scale_and_theory(scan.values, cross_section, theory)
        band = None
        if theory_error is not None:
            error = per_hypothesis(theory_error, scan.values, "theory_error")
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
        return log_ratio(limits * self.scale, self.theory if theory is None else theory)


def is_known(limits: Array) -> bool:
    """False for limits that were not computed, or are left out."""
    return not np.isnan(limits).all()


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
    Between the points of the scan, ln(limit / prediction) is interpolated: linearly over one number, and by
    radial basis functions over two. Nothing is extrapolated. `LimitScan.excluded` gives the same as numbers.

    Parameters
    ----------
    scan
        From `hepcount.limit_scan`.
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
    ax, **options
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
    check_log_x(scan.values, log_x)
    quantity = look.with_unit(scan.parameter) if cross_section is None else look.name("cross_section", r"$\sigma$")
    size = (7.0 + heatmap, 6.6) if is_plane else (7.0, 6.0)
    with open_canvas(ax, look, PanelGrid(size)) as canvas:
        (panel,), shows_bayesian = canvas.axes, bayesian and is_known(scan.bayesian)
        if is_plane:
            overlay = draw_exclusion(canvas, limits, log_x=log_x, bayesian=shows_bayesian, is_filled=not heatmap)
            panel.set_ylabel(names[1])
        else:
            overlay = _draw_brazil(canvas, limits, unit_of(names[0]), log=log, log_x=log_x, bayesian=shows_bayesian)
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


def _draw_brazil(canvas: Canvas, limits: ScaledLimits, unit: str, *, log: bool, log_x: bool, bayesian: bool) -> Overlay:
    (ax,), scan, look, scale = canvas.axes, limits.scan, canvas.look, limits.scale
    # A lone hypothesis gets a band of some width.
    x = scan.values if len(scan.values) > 1 else scan.values + np.array([-0.5, 0.5]) * (abs(scan.values[0]) / 10 or 1)
    expected = np.broadcast_to(scan.expected * scale, (5, len(x)))
    entries = draw_band(canvas, ax, x, expected, f"Expected limit ({scan.stage})") if is_known(expected) else []
    curves = [expected.ravel()]
    size, is_marked = mpl.rcParams["lines.markersize"], len(scan.values) <= _MOST_MARKED
    if is_known(scan.observed):
        marks: dict[str, Any] = {"marker": "o" if is_marked else "", "markersize": 0.7 * size, "zorder": 4}
        line = draw_observed(ax, scan.values, scan.observed * scale, scan.observed_error * scale, **marks)
        entries.insert(0, (canvas.keep("observed", line).lines[0], f"{look.observed} limit ({CLS})"))
        curves.append(scan.observed * scale)
    if bayesian:
        # The two limits often agree, and then the open square shows around the dot.
        marks = {"marker": "s" if is_marked else "", "markersize": 1.25 * size, "fillstyle": "none", "linestyle": "-."}
        marks |= {"color": BAYESIAN, "linewidth": 0.7 * mpl.rcParams["lines.linewidth"]}
        line = draw_observed(ax, scan.values, scan.bayesian * scale, scan.bayesian_error * scale, **marks)
        entries.append((canvas.keep("bayesian", line).lines[0], look.bayesian(scan.prior)))
        curves.append(scan.bayesian * scale)
    drawn = np.concatenate(curves)
    low, high, shows_theory = _y_range(drawn, limits.theory)
    theory = _draw_theory(canvas, ax, limits, x)
    if shows_theory:
        entries.append(theory)
    entries += _draw_excluded(canvas, ax, limits, unit, log_x)
    ax.set(xlim=(x[0], x[-1]), ylim=(low / 1.3 / (high / low) ** 0.1, 1.2 * high) if log else (0, 1.08 * high))
    if log:
        make_logarithmic(ax, "y")
    notes = ["Infinite limits are left out"] if np.isinf(drawn).any() else []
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


def _draw_excluded(canvas: Canvas, ax: Axes, limits: ScaledLimits, unit: str, log_x: bool) -> list[Entry]:
    """A strip along the x axis."""
    scan, ratio = limits.scan, limits.log_ratio(limits.deciding)
    ranges = excluded_ranges(scan.values, ratio, log_x)
    style: dict[str, Any] = {"facecolor": "#d9d9d9", "edgecolor": GUIDE, "hatch": "xxxx", "linewidth": 0, "zorder": 0}
    strips = canvas.keep("excluded", tuple(ax.axvspan(low, high, 0, _STRIP, **style) for low, high in ranges))
    if not strips:
        return []
    label = limits.exclusion_label
    if len(ranges) <= _MOST_RANGES_LISTED:
        scale = np.ptp(scan.values)
        ends = [[number_text(end, min(scale, abs(end) or scale)) for end in one] for one in ranges]
        label += ": " + ", ".join(" to ".join(pair) for pair in ends) + f" {unit}".rstrip()
    return [(strips[0], label)]


#: A grey through which the band shows.
_EXCLUDED = "#00000018"
_BAND = r"Expected ± 1$\sigma$"


def draw_exclusion(canvas: Canvas, limits: ScaledLimits, *, log_x: bool, bayesian: bool, is_filled: bool) -> Overlay:
    """The curves on which limit and prediction are equal. The band is filled, or else given by its edges."""
    (ax,), scan, look = canvas.axes, limits.scan, canvas.look
    plane, entries = ScanPlane(scan.values, log_x), list[Entry]()

    def contour(ratio: Array, colour: str, dashes: LineStyleType, weight: float) -> tuple[Any, Line2D]:
        """The curve, and its stand-in for the legend."""
        width, z = weight * mpl.rcParams["lines.linewidth"], plane.exclusion_surface(ratio)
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
        add("observed", f"{look.observed} limit ({CLS})", [contour(limits.log_ratio(main), "black", "-", 1.1)])
    if limits.theory_band is not None:
        edges = [contour(limits.log_ratio(main, edge), "black", ":", 0.6) for edge in limits.theory_band]
        whose = "Expected" if limits.is_expected else look.observed
        add("theory_band", rf"{whose} ± 1$\sigma_\mathdefault{{theory}}$", edges)
    low, median, high = (limits.log_ratio(row) for row in scan.expected[1:4])
    if is_known(scan.expected):
        add("expected", f"Expected limit ({scan.stage})", [contour(median, "black", "--", 0.8)])
        if is_filled:
            # Positive where the lower edge of the band excludes a hypothesis and the upper edge does not.
            inside = np.minimum(-plane.exclusion_surface(low), plane.exclusion_surface(high))
            fill("band_1sigma", _BAND, inside, BAND_COLOURS[2], 0.5)
        else:
            add("band_1sigma", _BAND, [contour(edge, "black", "--", 0.35) for edge in (low, high)])
    if is_filled:
        fill("excluded", limits.exclusion_label, -plane.exclusion_surface(limits.log_ratio(main)), _EXCLUDED, 0.6)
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
    plane = ScanPlane(scan.values, log_x)
    values = limits.deciding * limits.scale
    at_nodes = plane.surface(np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan)))
    in_cells = np.exp((at_nodes[1:, 1:] + at_nodes[:-1, :-1]) / 2)
    if not np.isfinite(in_cells).any():
        raise InputError("heatmap=True needs finite limits at three neighbouring hypotheses")
    # The light part of the map, on which black and blue curves stay visible.
    colours = mpl.colors.ListedColormap(mpl.colormaps["YlOrRd"](np.linspace(0, 0.7, 256)))
    style = {"cmap": colours, "norm": LogNorm() if log else Normalize(), "zorder": 0, "rasterized": True}
    mesh = canvas.keep("heatmap", draw_cells(ax, in_cells.T, plane.x, plane.y, **style).pcolormesh)
    add_colour_bar(canvas, mesh, f"Expected {label}" if limits.is_expected else label)


def _notes(logs: Array) -> list[str]:
    """A plane without a curve is either all excluded or not at all."""
    if not (logs < 0).any():
        return ["No tested hypothesis is excluded"]
    return ["Every tested hypothesis is excluded"] if (logs < 0).all() else []
