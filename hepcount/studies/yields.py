"""Pre-fit and post-fit yields with their errors, back on the user's axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import xlog1py

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_choice, check_name
from hepcount._util.drawable import Drawable
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.errors import InputError
from hepcount.likelihood.effects import Matrix
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.structure import Structure
from hepcount.model.binning import Binning
from hepcount.model.patterns import Patterns, select
from hepcount.model.process import SHIFTS
from hepcount.optimize.covariance import prior_covariance
from hepcount.studies.fitted import (
    BAYESIAN,
    FitRecord,
    Fitted,
    at_unit_strength,
    predicted_structure,
)
from hepcount.studies.yield_sums import PropagatedCells, SampledCells

if TYPE_CHECKING:
    import hist

SUMS = ("total", "signal", "background")
#: More channels than this are printed as a row each, without their processes.
_MOST_COLUMNS = 6
_MOST_STRENGTHS_NAMED = 4
_MOST_COVARIANCE_BINS = 5000
#: A curve is tabulated in at least this many steps, and averaged over at most this many draws.
_CURVE_STEPS, _CURVE_DRAWS = 600, 500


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
        The data or the Asimov data; None in a masked channel. A held-out channel has its counts.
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
    is_held_out
        Whether it is a validation region, whose counts were not fitted.
    curve_edges, curves, nominal_curves
        Where a process is a `Curve`: edges that divide each bin evenly, that process's yields between them, and
        the same for a signal before the fit. Otherwise None, and empty.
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
    is_held_out: bool = False
    curve_edges: Array | None = None
    curves: Mapping[str, Array] = field(default_factory=dict)
    nominal_curves: Mapping[str, Array] = field(default_factory=dict)

    @property
    def observed(self) -> hist.Hist[Any] | None:
        """The same as `counts`."""
        return self.counts

    @property
    def masked(self) -> bool:
        """Whether the channel has no counts, so that its yields are predictions."""
        return self.counts is None

    @property
    def significance(self) -> float | None:
        """For a held-out channel, the excess (+) or deficit of its summed counts over the total, in sigma; else None.

        It is the profile likelihood's, for a Poisson count whose prediction has an error; see `count_significance`.
        """
        if self.counts is None or not self.is_held_out:
            return None
        return float(count_significance(self.counts.values(flow=True).sum(), *self.sums["total"]))


def count_significance(counts: ArrayLike, expected: ArrayLike, error: ArrayLike) -> Array:
    """The signed root of the likelihood ratio, with the prediction as an auxiliary count of (expected / error)^2.

    That is Li and Ma's formula (ApJ 272, 317). With no error it is the Poisson deviance residual.
    """
    n, b, variance = np.asarray(counts, dtype=float), np.maximum(expected, 0.0), np.square(error)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The relative change of the prediction when it is fitted to both counts.
        shift = variance * (n - b) / (b * (b + variance))
        fitted = b * (1 + shift)
        auxiliary = np.where(variance > 0, b**2 / variance * np.log1p(shift), n - b)
        half_deviance = xlog1py(n, (n - fitted) / fitted) - auxiliary
    return np.asarray(
        np.sign(n - b) * np.sqrt(2 * np.where(b > 0, np.maximum(half_deviance, 0), np.where(n > 0, np.inf, 0)))
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Yields(FitRecord, Drawable, Mapping[str, ChannelYields]):
    """Yields by channel and process; ``yields["SR"]`` gives one channel's `ChannelYields`.

    Exports have a row for each process and a column for each channel. So has the printed table, unless there are
    over six channels or no processes to tell apart.

    Attributes
    ----------
    channels
        `ChannelYields` by name.
    stage, approach
        "pre-fit" or "post-fit", and "frequentist" or "bayesian".
    """

    channels: Mapping[str, ChannelYields]
    stage: str
    approach: str
    #: None in a record that was read from a file.
    _sums: _YieldSums | None = field(default=None, metadata={"json": False})

    _figure = "yields"

    def __getitem__(self, channel: str) -> ChannelYields:
        return self.channels[channel]

    def __iter__(self) -> Iterator[str]:
        return iter(self.channels)

    def __len__(self) -> int:
        return len(self.channels)

    def merge(
        self, *, channels: Mapping[str, Patterns] | None = None, processes: Mapping[str, Patterns] | None = None
    ) -> Yields:
        """Add up channels or processes, with errors that include their correlations. Nothing is fitted again.

        Channels with the same bins are added bin by bin, and others into one bin. A sum with a masked channel has no
        counts. What no pattern matches stays as it is.

        Parameters
        ----------
        channels, processes
            The name of each sum, with patterns of its members, as in ``{"SR": "*_SR"}``.

        Returns
        -------
        Yields
            With each sum in the place of its first member.
        """
        sums = self._live("merge").merged(channels, processes)
        merged = sums.channels()[0]
        masked = tuple(name for name, one in merged.items() if one.masked)
        return replace(self, channels=merged, masked=masked, _sums=sums)

    def covariance(self, process: str = "background", *, channels: Patterns | None = None) -> Array:
        """The covariance of the yields across bins and channels, as a simplified likelihood needs it.

        Parameters
        ----------
        process
            "background", "signal" or "total" for these sums, or the name of one process.
        channels
            Names or patterns; by default, all.

        Returns
        -------
        numpy.ndarray
            A row and a column for each bin, in the order of the channels. The counts' own fluctuations are not in it.
        """
        names = list(self) if channels is None else select(channels, self, "channel")
        return self._live("covariance").covariance(process, names)

    def _live(self, method: str) -> _YieldSums:
        if self._sums is None:
            raise InputError(f"stored yields do not hold the correlations that {method}() needs; call it before saving")
        return self._sums

    def _table(self) -> Table:
        processes = {name for one in self.values() for name in (*one.signals, *one.backgrounds)}
        if len(self) <= _MOST_COLUMNS and not processes <= set(SUMS):
            return self._full_table()
        rows = [
            [name, self._counts(one), *(Measurement(*one.sums[key]) for key in SUMS), _significance_cell(one)]
            for name, one in self.items()
        ]
        header = "channel", self._counts_name(), *SUMS, "significance"
        return Table(self._title(), header, rows, self._notes()).without_empty_columns()

    def _table_of_channels(self, channels: Patterns) -> Table:
        return replace(self, channels={name: self[name] for name in select(channels, self, "channel")})._full_table()

    def _full_table(self) -> Table:
        channels = list(self.values())

        def block(kind: str, sums: list[Mapping[str, Yield]]) -> list[list[Cell]]:
            names = list(dict.fromkeys(name for of_channel in sums for name in of_channel))
            rows: list[list[Cell]] = [
                [name, *(Measurement(*one[name]) if name in one else "" for one in sums)] for name in names
            ]
            total: list[Cell] = [f"total {kind}", *(Measurement(*one.sums[kind]) for one in channels)]
            return [total] if names == [kind] else [*rows, total]

        rows = block("background", [one.background_sums for one in channels])
        if any(any(one.sums["signal"]) for one in channels):
            rows += block("signal", [one.signal_sums for one in channels])
            rows.append(["total", *(Measurement(*one.sums["total"]) for one in channels)])
        elif any(one.signals for one in channels):
            nominal = (sum(h.values(flow=True).sum() for h in one.nominal_signals.values()) for one in channels)
            rows.append(["signal at strength 1", *(Number(float(value)) for value in nominal)])
        rows.append([self._counts_name(), *map(self._counts, channels)])
        if any(one.significance is not None for one in channels):
            rows.append(["significance", *map(_significance_cell, channels)])
        return Table(self._title(), ("process", *self), rows, self._notes())

    def _notes(self) -> list[str]:
        if all(one.significance is None for one in self.values()):
            return super()._notes()
        note = "Channels with a significance were not fitted. It is in sigma, and includes the error of the total."
        return [note, *super()._notes()]

    def _title(self) -> str:
        return self._titled(f"{self.stage.capitalize()} yields")

    def _counts_name(self) -> str:
        if self.is_asimov:
            return "Asimov data" if all(one.is_asimov or one.masked for one in self.values()) else "counts"
        return "data" if self.masked else "observed"

    def _counts(self, channel: ChannelYields) -> Cell:
        if channel.counts is None:
            return "blinded"
        total = float(channel.counts.values(flow=True).sum())
        if total.is_integer() and not channel.is_asimov:
            return Number(int(total), decimals=0)
        note = "(Asimov)" if channel.is_asimov and self._counts_name() == "counts" else ""
        return Number(total, scale=channel.sums["total"].error or None, note=note)


def _significance_cell(channel: ChannelYields) -> Cell:
    return "" if channel.significance is None else Number(channel.significance, decimals=1, signed=True)


def yields(fitted: Fitted, stage: str, approach: str) -> Yields:
    likelihood = fitted.likelihood
    parameters, at = likelihood.parameters, _at_strengths(likelihood, fixed_only=stage != "pre-fit")
    cells: PropagatedCells | SampledCells
    if check_choice(stage, ("pre-fit", "post-fit"), "stage") == "pre-fit":
        x = parameters.prior_mean if approach == BAYESIAN else parameters.nominal
        cells = PropagatedCells(likelihood, x, prior_covariance(parameters))
        centre = "Prior means" if approach == BAYESIAN else "Nominal values"
        method = f"{centre}{at}; errors of the priors, propagated linearly. Free factors add none"
    elif approach == BAYESIAN:
        cells = SampledCells(likelihood, fitted.draws.x)
        method = f"Posterior means and standard deviations{at}, from {fitted.draws.method}"
    else:
        cells = PropagatedCells(likelihood, fitted.best.x[:, 0], fitted.covariance)
        method = f"Best fit{at}; Hessian errors, propagated linearly. A parameter on its bound is held there"
    sums = _YieldSums.of(likelihood, cells)
    channels, noise = sums.channels()
    if isinstance(cells, SampledCells):
        method += f"; the MC error of a mean is at most {noise:.1g} standard deviations"
    return Yields(
        channels=channels,
        stage=stage,
        approach=approach,
        is_asimov=likelihood.is_asimov,
        masked=tuple(name for name, one in channels.items() if one.masked),
        method=method,
        warnings=likelihood.warnings if stage == "pre-fit" else fitted.warnings(approach),
        _sums=sums,
    )


def _at_strengths(likelihood: Likelihood, *, fixed_only: bool) -> str:
    """' at mu = 1', or nothing if there is no such strength."""
    parameters = likelihood.parameters
    rows = [row for row in map(parameters.position, parameters.strengths) if parameters.fixed[row] or not fixed_only]
    values = [f"{parameters.names[row]} = {parameters.nominal[row]:g}" for row in rows]
    if len(values) > _MOST_STRENGTHS_NAMED:
        values[_MOST_STRENGTHS_NAMED:] = ["..."]
    return f" at {', '.join(values)}" if values else ""


class _Part(NamedTuple):
    """One process of the model, under the name that it is listed by: its cells, and the bin of each."""

    name: str
    is_signal: bool
    cells: Array
    bins: Array
    #: For a Curve, its yields in parts of bins: as fitted, and before the fit at a strength of 1.
    curve: Array | None = None


class _Region(NamedTuple):
    """A channel, or a sum of channels."""

    binning: Binning
    counts: Array | None
    is_asimov: bool
    is_held_out: bool
    parts: tuple[_Part, ...]

    def groups(self) -> dict[tuple[str, str], list[_Part]]:
        """What each reported yield adds up, by its kind ("sum", "signal" or "background") and its name."""
        groups: dict[tuple[str, str], list[_Part]] = {("sum", name): [] for name in SUMS}
        for part in self.parts:
            kind = "signal" if part.is_signal else "background"
            for key in [("sum", "total"), ("sum", kind), *([] if part.name in SHIFTS else [(kind, part.name)])]:
                groups.setdefault(key, []).append(part)
        return groups


@dataclass(frozen=True, eq=False)
class _YieldSums:
    """Which cells of the model make up each reported yield."""

    regions: Mapping[str, _Region]
    cells: PropagatedCells | SampledCells
    #: Each cell before the fit, at a strength of 1.
    nominal: Array

    @classmethod
    def of(cls, likelihood: Likelihood, cells: PropagatedCells | SampledCells) -> _YieldSums:
        layout, structure = likelihood.layout, predicted_structure(likelihood)
        order = np.argsort(structure.process_of_cell, kind="stable")
        starts = np.searchsorted(structure.process_of_cell[order], np.arange(1, len(layout.processes)))
        parts: list[list[_Part]] = [[] for _ in layout.channels]
        unit, spread = at_unit_strength(likelihood)[:, None], cells.points
        spread = spread[:, :: math.ceil(spread.shape[1] / _CURVE_DRAWS)]
        for i, (process, own) in enumerate(zip(layout.processes, np.split(order, starts), strict=False)):
            bins = structure.bin_of_cell[own] - layout.offsets[process.channel]
            part = _Part(process.name, process.is_signal, own, bins)
            if (
                structure.curve_of(i) is not None
                and (edges := _fine_edges(layout.channels[process.channel])) is not None
            ):
                part = _with_curve(
                    part, structure, i, edges, np.hstack([spread, unit]), layout.channels[process.channel].size
                )
            parts[process.channel].append(part)
        regions = {}
        for i, binning in enumerate(layout.channels):
            counts = layout.held_out_counts[i] if layout.is_masked[i] else likelihood.counts[layout.bins_of(i)]
            regions[binning.channel] = _Region(
                binning, counts, layout.is_asimov[i], layout.is_held_out[i], tuple(parts[i])
            )
        return cls(regions, cells, structure.cell_yields(unit)[:, 0])

    def merged(self, channels: Mapping[str, Patterns] | None, processes: Mapping[str, Patterns] | None) -> _YieldSums:
        parts = [part for region in self.regions.values() for part in region.parts if part.name not in SHIFTS]
        renamed, members = _sum_names(processes, (part.name for part in parts), "process"), dict[str, list[_Region]]()
        kinds = {(renamed[part.name], part.is_signal) for part in parts}
        if mixed := [name for name in processes or () if {(name, True), (name, False)} <= kinds]:
            raise InputError(f"{mixed[0]!r} would add signals to backgrounds; the total does that already")
        for name, new in _sum_names(channels, self.regions, "channel").items():
            own = tuple(part._replace(name=renamed.get(part.name, part.name)) for part in self.regions[name].parts)
            members.setdefault(new, []).append(self.regions[name]._replace(parts=own))
        return replace(self, regions={name: _added(name, regions) for name, regions in members.items()})

    def channels(self) -> tuple[dict[str, ChannelYields], float]:
        """Also the largest Monte Carlo error of a mean, in standard deviations."""
        groups = {name: region.groups() for name, region in self.regions.items()}
        blocks = [(parts, self.regions[name].binning.size) for name in groups for parts in groups[name].values()]
        by_bin = self._matrix(blocks)
        whole = self._matrix([([part._replace(bins=0 * part.bins) for part in parts], 1) for parts, _ in blocks])
        mean, variance, noise = self.cells.moments(sparse.vstack([by_bin, whole], format="csr"))
        bins, ends = by_bin.shape[0], np.cumsum([size for _, size in blocks])
        columns = np.split(np.array([mean[:bins], variance[:bins], by_bin @ self.nominal]), ends[:-1], axis=1)
        found = zip(columns, map(Yield, mean[bins:].tolist(), np.sqrt(variance[bins:]).tolist()), strict=True)
        channels = {name: _channel(self.regions[name], {key: next(found) for key in groups[name]}) for name in groups}
        return channels, noise

    def covariance(self, process: str, channels: Sequence[str]) -> Array:
        regions = [self.regions[name] for name in channels]
        groups = [region.groups() for region in regions]
        check_choice(process, dict.fromkeys(name for group in groups for _, name in group), "process or sum")
        kinds = ("sum",) if process in SUMS else ("signal", "background")
        blocks = [
            ([part for kind in kinds for part in group.get((kind, process), ())], region.binning.size)
            for region, group in zip(regions, groups, strict=True)
        ]
        if (bins := sum(size for _, size in blocks)) > _MOST_COVARIANCE_BINS:
            raise InputError(
                f"covariance() stops at {_MOST_COVARIANCE_BINS:,} bins, not {bins:,}; choose with channels="
            )
        return self.cells.covariance(self._matrix(blocks))

    def _matrix(self, blocks: Sequence[tuple[Sequence[_Part], int]]) -> Matrix:
        """Adds up the cells of each block's parts, into as many rows as the block has bins."""
        starts = np.cumsum([0, *(size for _, size in blocks)])
        entries = [
            (start + one.bins, one.cells) for start, (parts, _) in zip(starts, blocks, strict=False) for one in parts
        ]
        rows, cells = np.hstack([np.zeros((2, 0), dtype=int), *entries])
        return sparse.csr_array((np.ones(len(rows)), (rows, cells)), shape=(starts[-1], len(self.nominal)))


def _fine_edges(binning: Binning) -> Array | None:
    """Edges that divide each bin of a single numeric axis into the same number of parts."""
    if binning.axes is None or len(binning.axes) > 1 or (edges := binning.axes[0].edges) is None:
        return None
    if binning.size != len(edges) - 1 or not np.isfinite(edges).all():
        return None
    parts = math.ceil(_CURVE_STEPS / binning.size)
    return np.asarray(np.interp(np.arange(binning.size * parts + 1) / parts, np.arange(len(edges)), edges))


def _with_curve(part: _Part, structure: Structure, process: int, edges: Array, x: Array, bins: int) -> _Part:
    """Each bin's yield is shared out by the curve, so that factors on single bins count. The last point is nominal."""
    if (fine := structure.curve_over(process, edges, x)) is None:
        return part
    fine, whole = fine.reshape(bins, -1, x.shape[1]), np.zeros((bins, 1, x.shape[1]))
    np.add.at(whole[:, 0], part.bins, structure.cell_yields(x)[part.cells])
    sums = fine.sum(axis=1, keepdims=True)
    shares = np.divide(fine, sums, out=np.full(fine.shape, 1 / fine.shape[1]), where=sums > 0)
    found = (whole * shares).reshape(-1, x.shape[1])
    return part._replace(curve=np.array([found[:, :-1].mean(axis=1), found[:, -1]]))


def _sum_names(sums: Mapping[str, Patterns] | None, names: Iterable[str], what: str) -> dict[str, str]:
    """For each name, that of the sum that it goes into, or its own."""
    if not isinstance(sums, Mapping | None):
        raise InputError(f"merge takes the name of each sum with its members, as in {{'SR': '*_SR'}}, not {sums!r:.80}")
    known, taken = dict.fromkeys(names), dict[str, str]()
    for new, patterns in (sums or {}).items():
        if not (members := select(patterns, known, what)):
            raise InputError(f"the sum {new!r} lists no {what}")
        for name in members:
            if taken.setdefault(name, check_name(new, "the name of a sum")) != new:
                raise InputError(f"{what} {name!r} would go into both {taken[name]!r} and {new!r}; narrow a pattern")
    if clashes := [new for new in sums or () if (new in known and new not in taken) or new in SHIFTS]:
        raise InputError(f"the name {clashes[0]!r} is that of a {what} outside this sum; choose another")
    return {name: taken.get(name, name) for name in known}


def _added(name: str, regions: Sequence[_Region]) -> _Region:
    binning, parts = regions[0].binning, tuple(itertools.chain(*(region.parts for region in regions)))
    counts = [region.counts for region in regions if region.counts is not None]
    if any(_bin_labels(region.binning) != _bin_labels(binning) for region in regions[1:]):
        binning, counts = Binning(name, ()), [one.sum(keepdims=True) for one in counts]
        parts = tuple(part._replace(bins=0 * part.bins, curve=None) for part in parts)
    return _Region(
        binning=binning,
        counts=np.sum(counts, axis=0) if len(counts) == len(regions) else None,
        is_asimov=any(region.is_asimov for region in regions),
        is_held_out=all(region.is_held_out for region in regions),
        parts=parts,
    )


def _bin_labels(binning: Binning) -> list[str]:
    """Equal for the same bins of the same quantity."""
    return [*(axis.name for axis in binning.axes or ()), *map(binning.label, range(binning.size))]


def _channel(region: _Region, found: Mapping[tuple[str, str], tuple[Array, Yield]]) -> ChannelYields:
    """`found` has, for each of the region's groups, its yields, variances and nominal yields by bin, and its sum."""
    to_hist, counts = region.binning.to_hist, region.counts

    def histograms(kind: str) -> dict[str, hist.Hist[Any]]:
        return {name: to_hist(bins[0], bins[1], name) for (of, name), (bins, _) in found.items() if of == kind}

    def summed(kind: str) -> dict[str, Yield]:
        return {name: total for (of, name), (_, total) in found.items() if of == kind}

    nominal = {name: bins[2] for (kind, name), (bins, _) in found.items() if kind == "signal"}
    curves = {
        key: np.sum([part.curve for part in parts if part.curve is not None], axis=0)
        for key, parts in region.groups().items()
        if key[0] != "sum" and all(part.curve is not None for part in parts)
    }
    return ChannelYields(
        counts=None if counts is None else to_hist(counts, counts, "Asimov data" if region.is_asimov else "data"),
        **histograms("sum"),
        signals=histograms("signal"),
        backgrounds=histograms("background"),
        nominal_signals={name: to_hist(values, 0 * values, name) for name, values in nominal.items()},
        sums=summed("sum"),
        signal_sums=summed("signal"),
        background_sums=summed("background"),
        is_asimov=region.is_asimov,
        is_held_out=region.is_held_out,
        flow=region.binning.flow,
        curve_edges=_fine_edges(region.binning) if curves else None,
        curves={name: frozen(both[0]) for (_, name), both in curves.items()},
        nominal_curves={name: frozen(both[1]) for (kind, name), both in curves.items() if kind == "signal"},
    )
