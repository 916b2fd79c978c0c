"""Pre-fit and post-fit yields with their errors, back on the user's axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from hepcount._util.arrays import Array, batches
from hepcount._util.checks import check_choice
from hepcount._util.drawable import Drawable
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.bayes.inference import Draws
from hepcount.distributions.empirical import chain_error
from hepcount.likelihood.effects import Matrix
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.yields import YieldModel
from hepcount.model.process import SHIFTS
from hepcount.optimize.covariance import STEP, Covariance, places_within, prior_covariance
from hepcount.studies.fitted import BAYESIAN, Fitted, data_remark
from hepcount.studies.systematics.templates import at_unit_strength

if TYPE_CHECKING:
    import hist

SUMS = ("total", "signal", "background")
#: A step of at least this share of a parameter's value keeps seven digits in the difference.
_SMALLEST_STEP = 1e-9


class Moments(NamedTuple):
    """One entry for each row of `YieldSums`."""

    mean: Array
    variance: Array


class YieldSums:
    """One matrix from the cells of all channels, masked ones too, to every reported yield.

    Each of a channel's `SUMS`, and each of its processes, has a row for each bin and then one for their sum.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._model = likelihood.predicted
        layout, cells = likelihood.layout, self._model.cells
        sizes, channel = np.diff(layout.offsets), layout.channel_of_bin[cells.bin]
        # A block of rows for each sum in each channel, and then one for each process.
        channel_of_block = [*np.repeat(np.arange(len(sizes)), len(SUMS)), *(one.channel for one in layout.processes)]
        first = np.cumsum([0, *(sizes[channel_of_block] + 1)])
        rows = [slice(start, stop) for start, stop in zip(first[:-1].tolist(), first[1:].tolist(), strict=True)]
        #: For each channel, the rows of its sums, of its signals and of its backgrounds, by name.
        self.sums = [dict(zip(SUMS, rows[len(SUMS) * i :], strict=False)) for i in range(len(sizes))]
        self.signals: list[dict[str, slice]] = [{} for _ in sizes]
        self.backgrounds: list[dict[str, slice]] = [{} for _ in sizes]
        for process, own in zip(layout.processes, rows[len(SUMS) * len(sizes) :], strict=True):
            if process.name not in SHIFTS:
                (self.signals if process.is_signal else self.backgrounds)[process.channel][process.name] = own

        total = len(SUMS) * channel
        starts = first[
            np.array([total, total + np.where(cells.is_signal, 1, 2), len(SUMS) * len(sizes) + cells.process])
        ]
        targets = np.concatenate([starts + cells.bin - layout.offsets[channel], starts + sizes[channel]]).ravel()
        entries = targets, np.resize(np.arange(len(channel)), len(targets))
        self._matrix = sparse.csr_array((np.ones(len(targets)), entries), shape=(first[-1], len(channel)))

    def at(self, x: Array) -> Array:
        return np.asarray(self._matrix @ self._model.expand(x[:, None]).cells[:, 0])

    def linearised(self, x: Array, covariance: Covariance) -> Moments:
        slopes = self._matrix @ _cell_slopes(self._model, x, covariance.std)
        return Moments(self.at(x), covariance.propagate(slopes))

    def sampled(self, draws: Draws) -> tuple[Moments, float]:
        """Also the largest Monte Carlo error of a mean, in standard deviations."""
        origin, (chains, length) = self.at(draws.x[:, 0, 0]), draws.x.shape[1:]
        by_chain, squares = np.zeros((chains, len(origin))), np.zeros(len(origin))
        for chain, means in enumerate(by_chain):
            for at in self._model.expand_in_batches(draws.x[:, chain]):
                shifts = self._matrix @ at.cells - origin[:, None]
                means += shifts.sum(axis=1) / length
                squares += (shifts**2).sum(axis=1) / (chains * length)
        mean = by_chain.mean(axis=0)
        variance = np.maximum(squares - mean**2, 0)
        varies = variance > (_SMALLEST_STEP * origin) ** 2
        noise = (chain_error(by_chain)[varies] / np.sqrt(variance[varies])).max(initial=0)
        return Moments(origin + mean, variance * varies), float(noise)


def _cell_slopes(model: YieldModel, x: Array, std: Array) -> Matrix:
    """Each cell's derivative by each parameter that has an error, as a sparse matrix, from central differences.

    Per-bin parameters of different bins are varied together, so the work does not grow with their number.
    """
    varies, steps = (std > 0) & model.is_used, np.maximum(STEP * std, _SMALLEST_STEP * np.abs(x))
    global_rows, per_bin = (np.flatnonzero(varies & ((model.only_bin >= 0) == side)) for side in (False, True))
    direction = np.full(len(x), -1)
    direction[global_rows] = np.arange(len(global_rows))
    direction[per_bin] = len(global_rows) + places_within(model.only_bin[per_bin])
    #: The parameter that each direction varies in each bin.
    varied = np.zeros((direction.max() + 1, model.bins), dtype=int)
    varied[: len(global_rows)], varied[direction[per_bin], model.only_bin[per_bin]] = global_rows[:, None], per_bin
    entries = [(np.zeros(0), global_rows[:0], global_rows[:0])]
    for part in batches(len(varied), 2 * model.floats_per_point):
        shifts = steps[:, None] * (direction[:, None] == np.arange(len(varied))[part])
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(model.expand(x[:, None] + shifts).cells - model.expand(x[:, None] - shifts).cells)
        cell, column = np.nonzero(changes)
        rows = varied[part][column, model.cells.bin[cell]]
        entries.append((changes[cell, column] / (2 * steps[rows]), cell, rows))
    values, cells, rows = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (cells, rows)), shape=(len(model.cells.bin), len(x)))


#: More channels than this are printed as a row each, without their processes.
_MOST_COLUMNS = 6
_MOST_STRENGTHS_NAMED = 4


class Yield(NamedTuple):
    """A number of events with its error.

    Attributes
    ----------
    value, error
        The error includes the correlations of all that was summed.
    """

    value: float
    error: float


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelYields:
    """Histograms of one channel. Their variances are the squared errors of the yields.

    Attributes
    ----------
    counts
        The data or the Asimov data; None in a masked channel.
    signal, background, total
        The summed signals (strengths included), the summed backgrounds, and both.
    signals, backgrounds
        Each process by name. A shift by ``covariance=`` belongs to none, and is in the sums only.
    nominal_signals
        Each signal before the fit and at a strength of 1, without errors.
    sums
        The `Yield` of "total", "signal" and "background" over all bins. Its error includes their correlations.
    signal_sums, background_sums
        The same for each process.
    is_asimov
        Whether the counts are Asimov data.
    flow
        The channel's flow option; with "keep" the flow bins of these histograms were fitted too.
    """

    counts: hist.Hist[Any] | None
    signal: hist.Hist[Any]
    background: hist.Hist[Any]
    total: hist.Hist[Any]
    signals: Mapping[str, hist.Hist[Any]]
    backgrounds: Mapping[str, hist.Hist[Any]]
    nominal_signals: Mapping[str, hist.Hist[Any]]
    sums: Mapping[str, Yield]
    signal_sums: Mapping[str, Yield]
    background_sums: Mapping[str, Yield]
    is_asimov: bool
    flow: str

    @property
    def observed(self) -> hist.Hist[Any] | None:
        """The same as `counts`."""
        return self.counts

    @property
    def masked(self) -> bool:
        """Whether the channel was left out of the fit, so that its yields are predictions."""
        return self.counts is None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Yields(Record, Drawable, Mapping[str, ChannelYields]):
    """Yields by channel and process; ``yields["SR"]`` gives one channel's `ChannelYields`.

    Exports have a row for each process and a column for each channel. So has the printed table, unless there are
    over six channels or no processes to tell apart.

    Attributes
    ----------
    channels
        `ChannelYields` by name.
    stage, approach
        "pre-fit" or "post-fit", and "frequentist" or "bayesian".
    is_asimov, masked
        Whether there are Asimov data, and the channels that have no data.
    method, warnings
        How the numbers were made, and what may be wrong with them.
    """

    channels: Mapping[str, ChannelYields]
    stage: str
    approach: str
    is_asimov: bool
    masked: tuple[str, ...]

    _figure = "yields"

    def __getitem__(self, channel: str) -> ChannelYields:
        return self.channels[channel]

    def __iter__(self) -> Iterator[str]:
        return iter(self.channels)

    def __len__(self) -> int:
        return len(self.channels)

    def _table(self) -> Table:
        processes = {name for one in self.values() for name in (*one.signals, *one.backgrounds)}
        if len(self) <= _MOST_COLUMNS and not processes <= set(SUMS):
            return self._full_table()
        rows = [[name, self._counts(one), *(Measurement(*one.sums[key]) for key in SUMS)] for name, one in self.items()]
        return Table(self._title(), ("channel", self._counts_name(), *SUMS), rows, self._notes())

    def _full_table(self) -> Table:
        channels = list(self.values())

        def block(kind: str, sums: list[Mapping[str, Yield]]) -> list[list[Cell]]:
            names = list(dict.fromkeys(name for of_channel in sums for name in of_channel))
            rows: list[list[Cell]] = [
                [name, *(Measurement(*one[name]) if name in one else "" for one in sums)] for name in names
            ]
            return rows * (names != [kind]) + [[f"total {kind}", *(Measurement(*one.sums[kind]) for one in channels)]]

        rows = block("background", [one.background_sums for one in channels])
        if any(any(one.sums["signal"]) for one in channels):
            rows += block("signal", [one.signal_sums for one in channels])
            rows.append(["total", *(Measurement(*one.sums["total"]) for one in channels)])
        elif any(one.signals for one in channels):
            nominal = (sum(h.values(flow=True).sum() for h in one.nominal_signals.values()) for one in channels)
            rows.append(["signal at strength 1", *(Number(float(value)) for value in nominal)])
        rows.append([self._counts_name(), *map(self._counts, channels)])
        return Table(self._title(), ("process", *self), rows, self._notes())

    def _title(self) -> str:
        return f"{self.stage.capitalize()} yields{data_remark(self.is_asimov, self.masked)}"

    def _counts_name(self) -> str:
        if self.is_asimov:
            return "Asimov data" if all(one.is_asimov or one.masked for one in self.values()) else "counts"
        return "data" if self.masked else "observed"

    def _counts(self, channel: ChannelYields) -> Cell:
        if channel.counts is None:
            return "blinded"
        total, note = float(channel.counts.values(flow=True).sum()), "(Asimov)" * (self._counts_name() == "counts")
        if total.is_integer() and not channel.is_asimov:
            return Number(int(total), decimals=0)
        return Number(total, scale=channel.sums["total"].error or None, note=note * channel.is_asimov)


def yields(fitted: Fitted, stage: str, approach: str) -> Yields:
    likelihood, sums = fitted.likelihood, YieldSums(fitted.likelihood)
    parameters, layout = likelihood.parameters, likelihood.layout
    if check_choice(stage, ("pre-fit", "post-fit"), "stage") == "pre-fit":
        x = parameters.prior_mean if approach == BAYESIAN else parameters.nominal
        moments = sums.linearised(x, prior_covariance(parameters))
        centre = "Prior means" if approach == BAYESIAN else "Nominal values"
        at = _at_strengths(likelihood, fixed_only=False)
        method = f"{centre}{at}; errors of the priors, propagated linearly. Free factors add none"
    elif approach == BAYESIAN:
        moments, noise = sums.sampled(fitted.draws)
        method = (
            f"Posterior means and standard deviations{_at_strengths(likelihood, fixed_only=True)}, from "
            f"{fitted.draws.method}; the MC error of a mean is at most {noise:.1g} standard deviations"
        )
    else:
        moments = sums.linearised(fitted.best.x[:, 0], fitted.covariance)
        at = _at_strengths(likelihood, fixed_only=True)
        method = f"Best fit{at}; Hessian errors, propagated linearly. A parameter on its bound is held there"
    nominal = sums.at(at_unit_strength(likelihood))
    channels = {one.channel: _channel(likelihood, i, sums, moments, nominal) for i, one in enumerate(layout.channels)}
    return Yields(
        channels=channels,
        stage=stage,
        approach=approach,
        is_asimov=likelihood.is_asimov,
        masked=tuple(name for name, one in channels.items() if one.masked),
        method=method,
        warnings=likelihood.warnings if stage == "pre-fit" else fitted.warnings(approach),
    )


def _at_strengths(likelihood: Likelihood, *, fixed_only: bool) -> str:
    """' at mu = 1', or nothing if there is no such strength."""
    parameters = likelihood.parameters
    rows = [row for row in map(parameters.position, parameters.strengths) if parameters.fixed[row] or not fixed_only]
    values = [f"{parameters.names[row]} = {parameters.nominal[row]:g}" for row in rows]
    listed = ", ".join(values[:_MOST_STRENGTHS_NAMED]) + ", ..." * (len(values) > _MOST_STRENGTHS_NAMED)
    return f" at {listed}" if values else ""


def _channel(likelihood: Likelihood, position: int, sums: YieldSums, moments: Moments, nominal: Array) -> ChannelYields:
    layout, (mean, variance) = likelihood.layout, moments
    binning, counts, is_asimov = (
        layout.channels[position],
        likelihood.counts[layout.bins_of(position)],
        layout.is_asimov[position],
    )

    def histograms(
        rows: Mapping[str, slice], values: Array = mean, variances: Array = variance
    ) -> dict[str, hist.Hist[Any]]:
        return {name: binning.to_hist(values[own][:-1], variances[own][:-1], name) for name, own in rows.items()}

    def summed(rows: Mapping[str, slice]) -> dict[str, Yield]:
        return {name: Yield(float(mean[own][-1]), float(np.sqrt(variance[own][-1]))) for name, own in rows.items()}

    data = binning.to_hist(counts, counts, "Asimov data" if is_asimov else "data")
    return ChannelYields(
        counts=None if layout.is_masked[position] else data,
        **histograms(sums.sums[position]),
        signals=histograms(sums.signals[position]),
        backgrounds=histograms(sums.backgrounds[position]),
        nominal_signals=histograms(sums.signals[position], nominal, 0 * nominal),
        sums=summed(sums.sums[position]),
        signal_sums=summed(sums.signals[position]),
        background_sums=summed(sums.backgrounds[position]),
        is_asimov=is_asimov,
        flow=binning.flow,
    )
