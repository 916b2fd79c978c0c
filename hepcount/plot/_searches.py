"""The significance along a scan, and the steps between the Bayesian and the CLs limit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from scipy.special import ndtr

from hepcount._util.tables import format_level
from hepcount.plot._frame.canvas import AxesLike, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, FREQUENTIST, GUIDE
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import latex_if_valid
from hepcount.plot._frame.ticks import make_logarithmic, name_columns, name_rows

if TYPE_CHECKING:
    from hepcount.studies.comparisons.explanation import Explanation
    from hepcount.studies.comparisons.significance_scan import SignificanceScan


def significance_scan(
    scan: SignificanceScan, ax: AxesLike = None, *, xlabel: str = "Hypothesis", **options: Unpack[Options]
) -> Drawing:
    """The local p-value of each hypothesis with the global significance, and below it any Bayes factors.

    Parameters
    ----------
    scan
        From `hepcount.significance_scan`.
    ax
        The axes to draw on. With Bayes factors two, or one that is divided in two.
    xlabel
        What the hypotheses differ in, such as "Mass [GeV]".
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "local" and, if the scan has them, "bayes_factors" and "bayes_factor".
    """
    expect(scan, "local_z", "the record of hepcount.significance_scan()")
    look, is_curve = Look.from_options(options, scan), scan.values is not None and scan.values.ndim == 1
    x = scan.values if scan.values is not None and is_curve else np.arange(len(scan.names))
    style = "-" if is_curve and len(x) > 1 else "o"
    grid = PanelGrid((7.0, 5.5)) if scan.bayes_factors is None else PanelGrid((7.0, 7.4), (2.0, 1.0))
    with open_canvas(ax, look, grid) as canvas:
        top, bottom = canvas.axes[0], canvas.axes[-1]
        p, highest = np.maximum(scan.local_p_values, 1e-300), min(float(scan.local_z.max()), 37.0)
        label = f"{look.observed}, local: up to {scan.local_z.max():.2f}$\\sigma$"
        entries: list[Entry] = [(canvas.keep("local", top.plot(x, p, style, color=FREQUENTIST)[0]), label)]
        last = max(3, math.ceil(highest))
        for z in range(1, last + 1, 1 + last // 8):
            top.axhline(ndtr(-z), color=GUIDE, linestyle=":", linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
            top.annotate(f" {z}$\\sigma$", (1, ndtr(-z)), xycoords=top.get_yaxis_transform(), color=GUIDE, va="center")
        top.set(ylim=(ndtr(-last) / 3, 1), ylabel="Local p-value")
        make_logarithmic(top, "y")
        top.set_yticks([tick for tick in top.get_yticks() if ndtr(-last) / 3 <= tick <= 1])
        if scan.global_z is not None:
            sign = "> " if scan.is_bound else ""
            entries.append((top.plot([], [], " ")[0], f"Global: {sign}{scan.global_z:.2f}$\\sigma$"))
        if scan.bayes_factors is not None and scan.bayes_factor is not None:
            curve = bottom.plot(x, np.clip(scan.bayes_factors, 1e-300, 1e300), style, color=BAYESIAN)[0]
            average = bottom.axhline(min(scan.bayes_factor, 1e300), color=BAYESIAN, linestyle="--")
            canvas.keep("bayes_factors", curve)
            entries.append((canvas.keep("bayes_factor", average), f"Average Bayes factor: {scan.bayes_factor:.3g}"))
            bottom.axhline(1, color=GUIDE, linewidth=mpl.rcParams["patch.linewidth"], zorder=1)
            bottom.set_yscale("log")
            bottom.set_ylabel("Bayes factor", loc="center")
        bottom.set_xlabel(latex_if_valid(xlabel))
        if style == "-":
            bottom.set_xlim(x[0], x[-1])
        elif not is_curve:
            bottom.set_xlim(-0.5, len(x) - 0.5)
            name_columns(bottom, x.tolist(), [look.name(name) for name in scan.names])
        canvas.write(top, Overlay(entries, warnings=scan.warnings))
        return canvas.finish()


def explanation(explanation: Explanation, ax: AxesLike = None, **options: Unpack[Options]) -> Drawing:
    """The four limits one below the other, with an arrow for each change.

    Parameters
    ----------
    explanation
        From `Result.explain`.
    ax
        The axes to draw on; by default, a new figure.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With a bar for each of "posterior", "flat", "profiled" and "cls".
    """
    expect(explanation, "cause", "the record of result.explain()")
    look, limits = Look.from_options(options, explanation), np.array(list(explanation.limits.values()))
    edge = 1.6 * max(np.abs(limits[np.isfinite(limits)]), default=1.0)
    shown = np.minimum(limits, edge)
    names = [f"Prior: {look.name(explanation.prior)}", "Flat prior", "Flat prior, profiled", "CL$_\\mathrm{s}$"]
    reasons = ["", "prior", "profiling", "question"]
    with open_canvas(ax, look, PanelGrid((8.4, 4.8))) as canvas:
        (panel,) = canvas.axes
        for row, step in enumerate(explanation.limits):
            canvas.keep(
                step, panel.barh(-row, shown[row], 0.5, color=BAYESIAN if row < 2 else FREQUENTIST, alpha=0.8)[0]
            )
            text = f"{limits[row]:.3g}" if np.isfinite(limits[row]) else "infinite"
            panel.annotate(f" {text}", (0, -row), color="white", va="center", fontweight="bold")
            if row and np.isfinite(limits[row - 1 : row + 1]).all():
                change = f"  {round(100 * (limits[row] / limits[row - 1] - 1)):+d}% {reasons[row]}"
                panel.plot(shown[row - 1 : row + 1], [0.75 - row, 0.25 - row], color="black", linewidth=1)
                weight = "bold" if step == explanation.cause else "normal"
                panel.annotate(change, (shown[row - 1 : row + 1].max(), 0.5 - row), va="center", fontweight=weight)
        name_rows(panel, names)
        label = f"{format_level(explanation.cl)} upper limit on {look.with_unit(explanation.parameter)}"
        panel.set(xlim=(min(0.0, 1.1 * shown.min()), edge), xlabel=label)
        canvas.write(panel, Overlay(warnings=explanation.warnings, keep_range=True))
        return canvas.finish()
