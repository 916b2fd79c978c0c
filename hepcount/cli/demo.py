"""``hepcount demo``: a search for a mass peak in simulated events, from filling to figure."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from hepcount._util.output import check_target, save_figure
from hepcount.cli.messages import note
from hepcount.cli.output import FIGURE_FORMATS
from hepcount.errors import InputError
from hepcount.fitter import Fitter
from hepcount.model.channel import Channel
from hepcount.results.result import Result

_SIGNAL_EVENTS, _BACKGROUND_EVENTS = 40, 400
#: Simulated events for each expected one; the background's MC statistics enter the fit.
_OVERSAMPLING = 50
_LOW, _HIGH, _PEAK, _WIDTH, _SLOPE = 100.0, 160.0, 125.0, 2.5, 35.0


def simulate(seed: int) -> Channel:
    """A narrow peak on a falling background. The data are drawn at mu = 1."""
    import hist

    rng = np.random.default_rng(seed)

    def peak(size: int) -> Any:
        return rng.normal(_PEAK, _WIDTH, size)

    def continuum(size: int) -> Any:  # an exponential, cut to the axis
        return _LOW - _SLOPE * np.log1p(rng.random(size) * np.expm1((_LOW - _HIGH) / _SLOPE))

    axis = hist.axis.Regular(20, _LOW, _HIGH, name="mass", label="mass [GeV]")
    data: hist.Hist[Any] = hist.Hist(axis)
    data.fill(np.append(peak(rng.poisson(_SIGNAL_EVENTS)), continuum(rng.poisson(_BACKGROUND_EVENTS))))
    signal, background = (hist.Hist(axis, storage=hist.storage.Weight()) for _ in range(2))
    signal.fill(peak(_OVERSAMPLING * _SIGNAL_EVENTS), weight=1 / _OVERSAMPLING)
    background.fill(continuum(_OVERSAMPLING * _BACKGROUND_EVENTS), weight=1 / _OVERSAMPLING)
    return Channel("simulated", data, signal=signal, background={"continuum": background})


def run_demo(path: Path, seed: int) -> None:
    if path.suffix[1:].lower() not in FIGURE_FORMATS:
        raise InputError(f"the figure's name must end in one of .{', .'.join(FIGURE_FORMATS)}, unlike {str(path)!r}")
    check_target(path)
    result = Fitter(simulate(seed)).fit()
    print(
        f"Simulated events (seed {seed}), not real data: a peak at {_PEAK:g} GeV over {_BACKGROUND_EVENTS} "
        f"expected background events.\nThe true signal strength is mu = 1, which is {_SIGNAL_EVENTS} events.\n"
    )
    print(result, flush=True)
    save_figure(_draw(result), path)
    note(f"Saved {path}")


def _draw(result: Result) -> Any:
    """The events on the left, and what they say of mu on the right."""
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("Agg")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(14, 6.2), layout="constrained")
    result.yields().plot(ax=left, labels={"simulated": "Simulated events", "continuum": "Continuum"})
    result.plot(right)
    return figure
