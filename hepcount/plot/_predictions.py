"""What a distribution says bin by bin: predictive counts, and efficiencies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hepcount._util.checks import ONE_SIGMA
from hepcount._util.tables import format_level
from hepcount.distributions.beta import Beta
from hepcount.errors import InputError
from hepcount.model.binning import Binning
from hepcount.model.patterns import Patterns, select
from hepcount.plot._frame.canvas import AxesLike, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, tint
from hepcount.plot._frame.options import Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._histograms.bins import Flattener, events_label, frame_ratio, frame_x, ratio_layout
from hepcount.plot._histograms.marks import draw_counts

if TYPE_CHECKING:
    from hist import Hist

    from hepcount.studies.predictive_counts import ChannelPrediction, PredictiveCounts

#: The rows of a band of quantiles that enclose each level, and the strength of its colour.
_BANDS = (("95%", 0, 4, 0.2), ("68%", 1, 3, 0.45))


def predictive(
    predictive: PredictiveCounts, ax: AxesLike = None, *, channels: Patterns | None = None, **options: Unpack[Options]
) -> Drawing:
    """The bands of simulated counts with the data, and below them the same in standard deviations from the mean.

    Parameters
    ----------
    predictive
        From `Result.predictive`.
    ax
        For each channel two axes, or one that is divided in two.
    channels
        Names or patterns; by default, all.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "<channel>/68%", "<channel>/95%", "<channel>/median" and, unless they are hidden, "<channel>/data".
    """
    expect(predictive, "stage", "the record of result.predictive()")
    look = Look.from_options(options, predictive)
    names = list(predictive.channels) if channels is None else select(channels, list(predictive.channels), "channel")
    flats = [Flattener([_occupied(predictive[name])], name, predictive[name].flow, look) for name in names]
    kind = "Prior" if predictive.stage == "pre-fit" else "Posterior"
    with open_canvas(ax, look, ratio_layout([flat.bins for flat in flats], "channels", "channels")) as canvas:
        for name, flat, main, lower in zip(names, flats, canvas.axes[::2], canvas.axes[1::2], strict=True):
            one, bins, entries = predictive[name], flat.bins, list[Entry]()
            mean, std = flat.values(one.mean), np.maximum(flat.errors(one.mean), 0.5)
            band, scaled = one.band, (one.band - mean) / std
            for level, low, high, strength in _BANDS:
                style: dict[str, Any] = {"fill": True, "color": tint(BAYESIAN, strength), "linewidth": 0}
                lower.stairs(scaled[high], bins.edges, baseline=scaled[low], **style)
                patch = main.stairs(band[high], bins.edges, baseline=band[low], **style)
                entries.insert(0, (canvas.keep(level, patch, name), level))
            median = main.stairs(band[2], bins.edges, baseline=None, color=BAYESIAN)
            entries.insert(0, (canvas.keep("median", median, name), f"{kind} median"))
            reach, title, top = 3.4, look.name(name), band.max()
            if one.observed is not None:
                observed = one.observed
                points, pulls = np.zeros((2, len(mean))), (observed - mean) / std
                data = draw_counts(main, bins, observed, points, is_open=predictive.is_asimov)
                draw_counts(lower, bins, pulls, points, is_open=predictive.is_asimov)
                entries.insert(0, (canvas.keep("data", data.lines[0], name), "Asimov" if look.is_asimov else "Data"))
                reach, top = max(reach, 1.15 * np.abs(pulls).max()), max(top, observed.max())
                title += f", p = {one.p_value:.2g}" if one.p_value else f", p < {3 / len(one.counts):.1g}"
            main.set(ylim=(0, 1.05 * max(top, 1)), ylabel=events_label(bins, per_width=False))
            frame_ratio(lower, -reach, reach, "Pull")
            frame_x(main, lower, bins)
            canvas.write(main, Overlay(entries, title=title, warnings=predictive.warnings), name)
        return canvas.finish()


def _occupied(channel: ChannelPrediction) -> Hist[Any]:
    """A histogram with something in every fitted bin, so that a kept flow bin is drawn even if it is always empty."""
    occupied = channel.mean.copy()
    occupied.view(flow=True)["value"] += 1
    return occupied


def efficiency(efficiency: Beta, ax: AxesLike = None, *, cl: float = ONE_SIGMA, **options: Unpack[Options]) -> Drawing:
    """The posterior mean in each bin, with its shortest credible interval. A bin without trials is left empty.

    Parameters
    ----------
    efficiency
        From `Beta.from_counts` with two histograms or arrays.
    ax
        The axes to draw on; by default, a new figure.
    cl
        The level of the intervals.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "efficiency".
    """
    if not isinstance(efficiency, Beta) or not np.ndim(efficiency.a):
        raise InputError("this plot takes a Beta with bins, as Beta.from_counts(passed, total) makes of two histograms")
    look, mean = Look.from_options(options), efficiency.mean()
    ends = efficiency._shortest_intervals(cl)
    histogram = Binning("efficiency", mean.shape, efficiency._bins.axes).to_hist(mean.ravel(), 0 * mean.ravel(), "")
    bins = Flattener([histogram], "efficiency", "drop", look).bins
    with open_canvas(ax, look, PanelGrid((7.0, 5.25))) as canvas:
        (panel,) = canvas.axes
        # The mean need not lie within the shortest interval, so the two are drawn apart.
        panel.vlines(bins.centres, *ends, color="black", linewidth=1.2)
        shown = np.where(np.isnan(ends[0]), np.nan, mean.ravel())
        points = draw_counts(panel, bins, shown, np.zeros(ends.shape))
        panel.set(ylim=(0, 1.05), ylabel=look.name("efficiency", "Efficiency"))
        frame_x(panel, panel, bins)
        entry = canvas.keep("efficiency", points), f"Mean, shortest {format_level(cl)} interval"
        canvas.write(panel, Overlay([entry]))
        panel.set_yticks(np.linspace(0, 1, 6))
        return canvas.finish()
