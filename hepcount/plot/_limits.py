"""The upper limit of one model in its Brazil band: CLs against the parameter, and the Bayesian limit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer

from hepcount._util.arrays import Array
from hepcount._util.tables import format_level
from hepcount.plot._frame.canvas import AxesLike, Canvas, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAND_COLOURS, BAYESIAN, THEORY
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import number_text
from hepcount.plot._frame.ticks import FittingLocator, make_logarithmic

if TYPE_CHECKING:
    from hepcount.frequentist.cls_records import CLsLimit
    from hepcount.studies.comparisons.expected_limit import ExpectedLimit

CLS = r"CL$_\mathdefault{s}$"


def draw_band(
    canvas: Canvas,
    ax: Axes,
    along: Array,
    expected: Array,
    label: str,
    *,
    colour: str = "black",
    is_upright: bool = False,
    owner: str = "",
) -> list[Entry]:
    """The median, which gets the `label`, and both bands, from five rows that run from -2 to +2 sigma."""
    fill = ax.fill_betweenx if is_upright else ax.fill_between
    entries: list[Entry] = []
    for sigmas in (2, 1):
        band = fill(along, expected[2 - sigmas], expected[2 + sigmas], color=BAND_COLOURS[sigmas], linewidth=0)
        entries.insert(0, (canvas.keep(f"band_{sigmas}sigma", band, owner), rf"Expected ± {sigmas}$\sigma$"))
    points, width = (expected[2], along) if is_upright else (along, expected[2]), mpl.rcParams["lines.linewidth"]
    (median,) = ax.plot(*points, "--", color=colour, linewidth=0.8 * width)
    return [(canvas.keep("expected", median, owner), label), *entries]


def draw_observed(ax: Axes, x: Array, y: Array, errors: Array, **style: Any) -> ErrorbarContainer:
    """A curve with gaps where it is not finite, and with bars for Monte Carlo errors where there are any."""
    bars = np.nan_to_num(errors, posinf=0.0) if np.any(errors > 0) else None
    style = {"color": "black", "elinewidth": mpl.rcParams["patch.linewidth"], "zorder": 3, **style}
    return ax.errorbar(x, np.where(np.isfinite(y), y, np.nan), bars, **style)


def limit_axis(cl: float, quantity: str) -> str:
    return f"{format_level(cl)} CL upper limit on {quantity}"


def cls_scan(
    limit: CLsLimit, ax: AxesLike = None, *, log: bool = False, observed: bool = True, **options: Unpack[Options]
) -> Drawing:
    """CLs against the parameter of interest, observed and expected, and where it crosses the level of the limit.

    Parameters
    ----------
    limit
        From `Fitter.cls_limit`. Points at which the toys say nothing about a curve are passed over.
    log
        A logarithmic y axis.
    observed
        False leaves out what comes from the counts, as for the Asimov data of a blinded search.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "observed", "expected", "band_1sigma", "band_2sigma", "threshold" and "limit".
    """
    expect(limit, "scan", "the record of fitter.cls_limit()")
    expect(limit, "expected", "the record of fitter.cls_limit()")
    look, parameter = Look.from_options(options, limit), limit.parameter
    scan, alpha = limit.scan(), 1 - limit.cl
    seen, in_band = np.isfinite(scan.observed), np.isfinite(scan.expected).all(axis=0)
    reach = scan.mu[seen | in_band].max()

    def bound(value: float) -> str:
        sign = ">" if limit.kind == "lower" else "<"
        return f"{look.name(parameter)} {sign} {number_text(value)} {look.units.get(parameter, '')}".strip()

    with open_canvas(ax, look) as canvas:
        (panel,) = canvas.axes
        truth = limit.stage if limit.injected is None else f"{look.name(parameter)} = {number_text(limit.injected)}"
        label = f"Expected ({truth}): {bound(limit.expected[2])}"
        entries = draw_band(canvas, panel, scan.mu[in_band], scan.expected[:, in_band], label)
        threshold = panel.axhline(alpha, color=THEORY, linewidth=1.2 * mpl.rcParams["patch.linewidth"])
        entries.append((canvas.keep("threshold", threshold), f"{format_level(limit.cl)} CL"))
        if observed:
            points = np.array([scan.mu, scan.observed, scan.observed_error])[:, seen]
            if np.isfinite(limit.observed):
                # The limit lies between the points of the scan, and may lie beyond them.
                points = np.insert(
                    points, np.searchsorted(points[0], limit.observed), (limit.observed, alpha, 0), axis=1
                )
                reach = max(reach, 1.1 * limit.observed)
                panel.plot([limit.observed] * 2, [alpha / 100, alpha], ":", color="black")
            curve = draw_observed(panel, *points)
            (crossing,) = panel.plot(limit.observed, alpha, "o", color="black", zorder=4)
            canvas.keep_all({"observed": curve, "limit": crossing})
            entries.insert(0, (curve.lines[0], f"{look.observed}: {bound(limit.observed)}"))
        panel.set(xlim=(0, reach), xlabel=look.axis(parameter), ylabel=CLS)
        panel.set_ylim(alpha / 50 if log else 0, 1.0)
        if log:
            make_logarithmic(panel, "y", 1.0)
        else:
            panel.yaxis.set_major_locator(FittingLocator(1.0))
        canvas.write(panel, Overlay(entries, warnings=limit.warnings))
        return canvas.finish()


def expected_limit(limit: ExpectedLimit, ax: AxesLike = None, **options: Unpack[Options]) -> Drawing:
    """The observed Bayesian limit within the band that background alone would give.

    Parameters
    ----------
    limit
        From `Fitter.expected_limit`.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "observed", "expected", "band_1sigma" and "band_2sigma".
    """
    expect(limit, "prior", "the record of fitter.expected_limit()")
    expect(limit, "observed_error", "the record of fitter.expected_limit()")
    look = Look.from_options(options, limit)
    values = np.array([*limit.expected, limit.observed], dtype=float)
    reach = 1.12 * values[np.isfinite(values)].max(initial=0) or 1.0
    with open_canvas(ax, look, PanelGrid((7.0, 3.6))) as canvas:
        (panel,), y = canvas.axes, np.array([-0.3, 0.3])
        values = np.repeat(np.minimum(values, 2 * reach)[:, None], 2, axis=1)
        label = f"Expected ({limit.stage}): {number_text(limit.expected[2])}"
        entries = draw_band(canvas, panel, y, values[:5], label, colour=BAYESIAN, is_upright=True)
        observed = canvas.keep("observed", panel.plot(values[5], 1.3 * y, color=BAYESIAN)[0])
        entries.insert(0, (observed, f"{look.observed}: {number_text(limit.observed)}"))
        panel.set(xlim=(0, reach), ylim=(-0.55, 0.45), yticks=[])
        panel.set_xlabel(f"{format_level(limit.cl)} upper limit on {look.with_unit(limit.parameter)}")
        title = look.bayesian(limit.prior)
        canvas.write(panel, Overlay(entries, 2, title, warnings=limit.warnings, keep_range=True))
        return canvas.finish()
