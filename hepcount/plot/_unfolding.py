"""An unfolded spectrum, and the choice of its regularisation."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.histograms.binned import YieldsLike, read_binned
from hepcount.model.binning import Binning
from hepcount.plot._frame.canvas import AxesLike, Drawing, open_canvas
from hepcount.plot._frame.colours import FREQUENTIST, GUIDE, LINE_STYLES, approach_colour, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.rows import MARKERS
from hepcount.plot._frame.text import name_text, number_text
from hepcount.plot._frame.ticks import make_logarithmic
from hepcount.plot._histograms.bins import Flattener, frame_ratio, frame_x, ratio_layout
from hepcount.plot._histograms.marks import draw_steps

if TYPE_CHECKING:
    from hepcount.studies.unfolding import Spectrum, TauScan

_THEORY_COLOURS = ("black", "#009e73", "#832db6", "#717581")


def spectrum(
    spectrum: Spectrum,
    ax: AxesLike = None,
    *,
    theory: YieldsLike | Mapping[str, YieldsLike] | None = None,
    log: bool = False,
    per_width: bool = True,
    **options: Unpack[Options],
) -> Drawing:
    """The unfolded spectrum by both methods over a prediction, and their ratio below.

    The thick inner bars of the best fit are its statistical errors.

    Parameters
    ----------
    spectrum
        From `Result.spectrum`.
    ax
        Two axes, or one that is divided in two.
    theory
        The predicted contents of the true bins, in the spectrum's units, or several by name; the ratio is to the first.
        They are normalised if the spectrum is. By default, the generated spectrum.
    log
        A logarithmic y axis.
    per_width
        Divides by the width of each bin, where the axis is one of numbers.
    **options
        See `hepcount.plot`. ``labels={"value": ...}`` names the y axis.

    Returns
    -------
    Drawing
        With "posterior", "profile", "stat" and "theory/<name>", and each of them with "ratio/" in front.
    """
    expect(spectrum, "stat_covariance", "the record of result.spectrum()")
    look = Look.from_options(options, spectrum)
    predictions, flat = _predictions(spectrum, theory), Flattener([spectrum.generated], spectrum.name, "drop", look)
    bins, first = flat.bins, next(iter(predictions.values()))
    answers = {
        ("posterior", "bayesian", "Posterior mean ± std"): spectrum.posterior,
        ("profile", "frequentist", "Best fit ± error"): spectrum.profile,
    }
    shown = {key: one for key, one in answers.items() if one is not None}
    with open_canvas(ax, look, ratio_layout([bins], "spectra", "name")) as canvas:
        half_widths = bins.centres - bins.edges[:-1]
        apart = 0.5 * (half_widths if bins.is_log else np.minimum(half_widths, 0.05 * np.ptp(bins.edges)))
        (main, below), entries, ends = canvas.axes, list[Entry](), list[Array]()
        width = mpl.rcParams["lines.linewidth"]
        for panel, owner, divisor in (
            (below, "ratio", np.where(first > 0, first, np.nan)),
            (main, "", bins.divisor(per_width)),
        ):
            entries, ends = [], []
            for i, ((key, approach, label), answer) in enumerate(shown.items()):
                x = bins.centres + (i - (len(shown) - 1) / 2) * apart
                y, errors = flat.values(answer) / divisor, flat.errors(answer) / divisor
                style = {"color": approach_colour(approach), "linewidth": 0.7 * width, "mew": 0, "zorder": 3}
                entries.append(
                    (canvas.keep(key, panel.errorbar(x, y, errors, fmt=MARKERS[approach], **style), owner), label)
                )
                ends += [y - errors, y, y + errors]
                if key == "profile":
                    stat = spectrum.uncertainties["statistical"] / divisor
                    bars = panel.vlines(x, y - stat, y + stat, color=tint(FREQUENTIST, 0.4), linewidth=3.6 * width)
                    entries.append((canvas.keep("stat", bars, owner), "Statistical part"))
            styles = zip(itertools.cycle(_THEORY_COLOURS), itertools.cycle(LINE_STYLES))
            for (name, values), (colour, dashes) in zip(predictions.items(), styles, strict=False):
                line = draw_steps(panel, bins, values / divisor, color=colour, linewidth=0.6 * width)
                line.set_linestyle(dashes)
                default = name.capitalize() if name in ("generated", "theory") else name_text(name)
                entries.append((canvas.keep(f"theory/{name}", line, owner), look.name(name, default)))
                ends.append(values / divisor)
            _frame_y(panel, np.array(ends), is_ratio=panel is below, log=log)
        frame_x(main, below, bins)
        main.set_ylabel(
            look.name(
                "value", _quantity(spectrum, bins.unit or "unit" if per_width and bins.widths is not None else "")
            )
        )
        canvas.write(main, Overlay(entries, warnings=spectrum.warnings))
        return canvas.finish()


def _predictions(spectrum: Spectrum, theory: YieldsLike | Mapping[str, YieldsLike] | None) -> dict[str, Array]:
    if theory is None:
        return {"generated": spectrum.generated.values()}
    own, found = read_binned(spectrum.generated, "the spectrum"), {}
    for name, given in (theory if isinstance(theory, Mapping) else {"theory": theory}).items():
        what = f"the theory {name!r}"
        values = Binning.shared_by(spectrum.name, {"the spectrum": own}, "drop").flatten(
            read_binned(given, what), what
        )[0]
        if not (np.isfinite(values).all() and values.sum() > 0):
            raise InputError(f"{what} must be finite, and add up to more than zero")
        found[str(name)] = values / values.sum() if spectrum.normalised else values
    if not found:
        raise InputError("theory= is empty; leave it out for the generated spectrum")
    return found


def _frame_y(ax: Any, drawn: Array, *, is_ratio: bool, log: bool) -> None:
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    if is_ratio:
        reach = 1.15 * max(high - 1, 1 - low) or 0.1
        frame_ratio(ax, 1 - reach, 1 + reach, "Ratio")
    elif log:
        ax.set_ylim(drawn[drawn > 0].min() / 2, 2 * high)
        make_logarithmic(ax, "y")
    else:
        ax.set_ylim(min(1.1 * low, 0), 1.08 * high)


def _quantity(spectrum: Spectrum, unit: str) -> str:
    what = "Fraction" if spectrum.normalised else "Events" if spectrum.exposure == 1 else "Cross section"
    return f"{what} / {unit}" if unit else what


def tau_scan(scan: TauScan, ax: AxesLike = None, **options: Unpack[Options]) -> Drawing:
    """The mean global correlation of the true bins against the strength of the regularisation.

    Parameters
    ----------
    scan
        From `Fitter.scan_tau`.
    ax, **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "correlation" and "best".
    """
    expect(scan, "tau", "the record of fitter.scan_tau()")
    with open_canvas(ax, Look.from_options(options, scan)) as canvas:
        (panel,) = canvas.axes
        canvas.keep("correlation", panel.plot(scan.tau, scan.correlation, color=GUIDE)[0])
        (best,) = panel.plot(scan.best, np.nanmin(scan.correlation), "o", color=FREQUENTIST)
        panel.set(
            xlim=(scan.tau[0] / 1.2, 1.2 * scan.tau[-1]),
            ylim=(0, 1),
            xlabel=r"$\tau$",
            ylabel="Mean global correlation",
        )
        make_logarithmic(panel, "x")
        canvas.write(
            panel, Overlay([(canvas.keep("best", best), rf"$\tau$ = {number_text(scan.best)}")], warnings=scan.warnings)
        )
        return canvas.finish()
