"""A channel: observed counts, and what is expected in the same bins."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_choice, check_name
from hepcount._util.tables import plural
from hepcount.distributions.gamma import Gamma
from hepcount.errors import InputError, warn
from hepcount.histograms.binned import Binned, HistogramLike, YieldsLike, read_binned
from hepcount.model.binning import Binning
from hepcount.model.categories.splitting import AxisKeys, CategoryOptions, Labels, ModifiersByPattern, split_categories
from hepcount.model.categories.variations import Sets, Variations
from hepcount.model.modifiers import Modifier
from hepcount.model.modifiers.base import finite_values
from hepcount.model.patterns import Patterns
from hepcount.model.process import (
    Process,
    Processes,
    binned_inputs,
    build_process,
    describe,
    named_samples,
)
from hepcount.model.sample import Asimov, Sample

MAX_EVENTS_PER_BIN = 1e12
#: A count this close to a whole number has only been through a sum or a file.
WHOLE_NUMBER_TOLERANCE = 1e-9
#: ROOT may keep an unweighted histogram's variances in single precision.
_SINGLE_PRECISION = 1e-5


class Channel:
    """Counts in one or more bins, each Poisson with mean ``mu * signal + background``.

    "Yields" are a UHI histogram (boost-histogram, hist, uproot, PyROOT; any number of axes), a NumPy
    ``(values, edges)`` pair, an array or, for one bin, a number. Everything is copied.

    Parameters
    ----------
    name
        Any text; it appears in tables, plots and the names of parameters.
    observed
        Yields that are whole numbers, or `Asimov` data. None masks the channel: it is predicted, not fitted.
    signal
        The signal at mu = 1: yields, a `Sample`, or a mapping of names to those. None makes a control region.
    background
        Yields, a `Gamma`, a `GammaMixture`, a `Sample`, a mapping of names to those, or a `hist.Stack`.
        Histograms that track their variances share one Gamma in each bin, for their MC statistics;
        other yields are taken as exactly known.
    flow
        What becomes of underflow and overflow bins: "drop" leaves them out and warns if they have
        entries, "fold" adds them to the edge bins, and "keep" fits them as bins of their own.

    Examples
    --------
    >>> fakes = hc.Gamma(mean=[2, 1], std=[1, 0.5])
    >>> channel = hc.Channel("ee", [7, 4], signal=[2, 1], background={"ZZ": [3, 2], "fakes": fakes})
    >>> channel.background
    array([5., 3.])
    """

    #: What the model that this was taken from said beside its channels, and a new model would lose.
    _left_behind: tuple[str, ...] = ()
    #: Whether its counts are only shown beside the prediction, and never fitted.
    _is_held_out = False

    def __init__(
        self,
        name: str,
        observed: YieldsLike | Asimov | None,
        *,
        signal: Processes | None = None,
        background: Processes | None = None,
        flow: str = "drop",
    ) -> None:
        name = check_name(name, "a channel's name")
        check_choice(flow, ("drop", "fold", "keep"), "flow option")
        data, self._is_asimov = _read_data(observed, name), isinstance(observed, Asimov)
        samples = [*_samples(signal, "signal", name), *_samples(background, "background", name)]
        inputs = {} if data is None else {"the data": data}
        inputs |= _binned_inputs(samples, name, flow)
        if not inputs and not samples:
            raise InputError(f"channel {name!r} has no data, signal or background, so it has no bins")
        self._binning = Binning.shared_by(name, inputs, flow) if inputs else Binning(name, ())
        self._counts = None if data is None else _clean_counts(data, self._binning, self._is_asimov)
        self._processes = tuple(build_process(*sample, self._binning) for sample in samples)
        self._check_processes()

    def _check_processes(self) -> None:
        if len(set(names := [process.name for process in self._processes])) < len(names):
            both = next(name for name in names if names.count(name) > 1)
            raise InputError(f"channel {self.name!r}: {both!r} names both a signal and a background")
        # A curve may need counts to find its size, which the channel has yet to get.
        sized = (one for one in self._processes if not one.is_signal and not one.is_computed)
        total = sum((one.at_start(self._binning) for one in sized), np.zeros(self._binning.size))
        if total.max() > MAX_EVENTS_PER_BIN:
            raise InputError(
                f"{self._binning.where(int(total.argmax()))}: the background is {total.max():.13g}, "
                f"and hepcount stops at {MAX_EVENTS_PER_BIN:.0e} events in a bin"
            )

    @classmethod
    def from_categories(
        cls,
        h: HistogramLike | Asimov,
        *,
        region: Labels | None = "region",
        process: str | int = "process",
        variation: str | int | None = None,
        data: str | int = "data",
        signal: Labels = "signal",
        background: Labels | None = None,
        nominal: str | int = "nominal",
        modifiers: ModifiersByPattern | None = None,
        flow: str = "drop",
        variations: Variations | None = None,
        blind: Patterns | bool = False,
        sets: Sets | None = None,
    ) -> list[Channel]:
        """One channel for each region of a histogram with category axes, as coffea analyses fill it.

        Patterns take ``*`` and ``?``, and one that matches nothing is an error.

        Parameters
        ----------
        h
            The histogram, or ``Asimov(h)`` if its data are expected counts.
        region, process, variation
            The names or positions of the category axes; the other axes are the channel's bins.
            ``region=None`` gives one channel. An axis named "variation" or "systematic" is found unasked.
            Several axes for the region, as ``["year", "region"]``, give channels such as "2018_SR".
        data
            The label of the data on the process axis.
        signal, background
            Labels or patterns on the process axis. By default every process that is neither data nor signal is a
            background, with a warning if it looks like another signal. A region with an empty signal is a control
            region, and ``signal=[]`` gives a model with no signal.
        nominal
            The label of the nominal variation. All others come in pairs, such as "jes_up" and
            "jes_down" or "jesUp" and "jesDown", and each pair becomes a `Shape`. A process that was
            never filled for a pair does not take part in it.
        modifiers
            More modifiers by patterns of "process" or "region/process", such as
            ``{"ttbar": [Norm("xsec", 1.06)], "SR*/fakes": [Norm("closure", 1.3)]}``.
        flow
            As for `Channel`.
        variations
            Patterns of the systematics to use, or a mapping of patterns to treatments; the last that matches counts.
            "keep", the default, takes both templates as they are, and "skip" leaves them out. In each bin,
            "symmetrise" shifts the yield by half of up minus down, and "envelope" by the larger of the two shifts.
            Both mirror a variation that has only one side.
        blind
            Patterns of the regions whose data are not read, or True for all. Their channels are masked.
        sets
            Many variations as one uncertainty, as in ``{"pdf": ("pdf_*", "replicas")}``. "replicas" keeps their
            sample covariance across bins, regions and processes, and "hessian" the sum of their squared shifts, in
            Shapes called "pdf_pc1", "pdf_pc2" and so on: the principal components that hold 99.5% of each bin's
            variance. "envelope" gives one `Shape`, from the lowest to the highest yield of each bin.

        Returns
        -------
        list of Channel
            In the order of the region axis.
        """
        options = CategoryOptions(
            data=data,
            signal=signal,
            background=background,
            nominal=nominal,
            modifiers=modifiers or {},
            variations=variations,
            blind=False if blind is None else blind,
            sets=sets,
        )
        whole = h._yields if isinstance(h, Asimov) else h
        return [
            cls(
                name,
                Asimov(observed) if isinstance(h, Asimov) and observed is not None else observed,
                signal=signals,
                background=backgrounds,
                flow=flow,
            )
            for name, observed, signals, backgrounds in split_categories(
                whole, AxisKeys(region, process, variation), options
            )
        ]

    @property
    def name(self) -> str:
        """The channel's name."""
        return self._binning.channel

    @property
    def observed(self) -> Array | None:
        """The counts of the fitted bins, flattened; None if the channel is masked or held out."""
        return None if self._is_held_out else self._counts

    @property
    def samples(self) -> dict[str, dict[str, Sample]]:
        """Each process with its yields and modifiers, by name, under the keys "signal" and "background"."""
        return {
            role: {one.name: one.as_sample() for one in self._processes if one.is_signal == (role == "signal")}
            for role in ("signal", "background")
        }

    @property
    def signal(self) -> Array:
        """The nominal signal at mu = 1 in each fitted bin."""
        return self._total(is_signal=True)

    @property
    def background(self) -> Array:
        """The nominal total background in each fitted bin; a Gamma counts with its mean."""
        return self._total(is_signal=False)

    def split(self) -> list[Channel]:
        """One channel for each bin, called ``name_0``, ``name_1`` and so on.

        With ``Fitter(fractions=...)`` each then expects ``mu * fraction * signal``, so a signal of 1 in
        every bin leaves the signal's shape free and makes mu the total number of signal events.

        Returns
        -------
        list of Channel
            In the order of the bins; together they have the same likelihood.
        """
        return [
            self._with(
                binning=self._binning.single_bin(index, f"{self.name}_{index}"),
                processes=[process.single_bin(index) for process in self._processes],
            )._with_counts(None if self._counts is None else self._counts[index : index + 1], self._is_asimov)
            for index in range(self._binning.size)
        ]

    def __eq__(self, other: object) -> bool:
        """A model hands out its channels as copies, which equal what it was given."""
        return isinstance(other, Channel) and all(
            getattr(self, part) is getattr(other, part)
            for part in ("_binning", "_counts", "_processes", "_is_held_out")
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        data = "masked" if self._counts is None else plural(self._counts.sum(), "event")
        if self._is_held_out or self._is_asimov:
            data += " (held out)" if self._is_held_out else " (Asimov)"
        return (
            f"<Channel {self.name!r}: {plural(self._binning.size, 'bin')}, {data}, "
            f"signal {self.signal.sum():.4g}, background {self.background.sum():.4g}>"
        )

    def _with(self, *, binning: Binning | None = None, processes: Iterable[Process] | None = None) -> Channel:
        changed = copy.copy(self)
        changed._binning = binning or self._binning
        changed._processes = self._processes if processes is None else tuple(processes)
        return changed

    def _held_out(self) -> Channel:
        changed = copy.copy(self)
        changed._is_held_out = True
        return changed

    def _with_modifiers(self, modifiers: Mapping[str, tuple[Modifier, ...]]) -> Channel:
        """With modifiers for each process that a reader has checked, and put on the channel's bins."""
        made = self._with(processes=[replace(one, modifiers=modifiers[one.name]) for one in self._processes])
        made._check_processes()
        return made

    def _with_counts(self, counts: Array | None, is_asimov: bool = False) -> Channel:
        changed = copy.copy(self)
        changed._counts, changed._is_asimov = counts, is_asimov and counts is not None
        return changed

    def _with_data(self, observed: YieldsLike | Asimov | None) -> Channel:
        data, is_asimov = _read_data(observed, self.name), isinstance(observed, Asimov)
        if data is None:
            return self._with_counts(None)
        binning = self._binning_for({"the data": data})
        return self._with(binning=binning)._with_counts(_clean_counts(data, binning, is_asimov), is_asimov)

    def _with_signal(self, signal: Processes | None) -> Channel:
        samples = _samples(signal, "signal", self.name)
        binning = self._binning_for(_binned_inputs(samples, self.name, self._binning.flow))
        signals = [build_process(*sample, binning) for sample in samples]
        changed = self._with(binning=binning, processes=[*signals, *(p for p in self._processes if not p.is_signal)])
        changed._check_processes()
        return changed

    def _binning_for(self, inputs: Mapping[str, Binned]) -> Binning:
        """The channel's bins. Where those are bare, as a workspace's are, new histograms lend them their axes."""
        if all(one.axes is None or one.is_indexed for one in inputs.values()):
            return self._binning.with_index(inputs)
        theirs, mine = Binning.shared_by(self.name, inputs, self._binning.flow), self._binning
        if (
            mine.axes is None
            and mine.shape not in (theirs.fitted_shape, (theirs.size,))
            and mine.size * theirs.size > 1
        ):
            raise InputError(
                f"channel {self.name!r} has {plural(mine.size, 'bin')}, but {theirs.source} has {theirs.size}"
            )
        return theirs if mine.axes is None else mine.with_index(inputs)

    def _total(self, *, is_signal: bool) -> Array:
        processes = (one.placed(self._binning, self.observed) for one in self._processes if one.is_signal == is_signal)
        parts = (process.at_start(self._binning) for process in processes)
        return frozen(sum(parts, np.zeros(self._binning.size)))


def _read_data(observed: YieldsLike | Asimov | None, channel: str) -> Binned | None:
    if isinstance(observed, Asimov):
        return observed._yields
    return None if observed is None else read_binned(observed, f"channel {channel!r}: the data")


def _samples(given: Processes | None, role: str, channel: str) -> list[tuple[str, str, Sample]]:
    return [(name, role, sample) for name, sample in named_samples(given, role, channel).items()]


def _binned_inputs(samples: list[tuple[str, str, Sample]], channel: str, flow: str) -> dict[str, Binned]:
    inputs: dict[str, Binned] = {}
    for process, role, sample in samples:
        what = describe(process, role)
        inputs.update(binned_inputs(sample, what))
        if flow == "drop" and isinstance(sample._yields, Gamma) and sample._yields._has_flow_entries:
            warn("flow-entries", f"channel {channel!r}: entries in the flow bins of {what} are left out")
    return inputs


def _clean_counts(data: Binned, binning: Binning, is_asimov: bool) -> Array:
    counts, variances = finite_values(data, "the observed count", binning)

    def refuse(bad: Array, reason: str) -> None:
        if bad.any():
            index = int(np.argmax(bad))
            raise InputError(f"{binning.where(index)}: the observed count is {counts[index]:.13g}{reason}")

    refuse(counts < 0, ", and counts cannot be negative; model a subtracted background as a background")
    refuse(counts > MAX_EVENTS_PER_BIN, f", and hepcount stops at {MAX_EVENTS_PER_BIN:.0e} events in a bin")
    if is_asimov:
        return frozen(counts)
    route = "; data must be unweighted counts. Mark expected counts as Asimov(...)"
    refuse(np.abs(counts - np.round(counts)) > WHOLE_NUMBER_TOLERANCE, f", which is not a whole number{route}")
    if variances is not None and variances.any():
        refuse(
            ~np.isclose(variances, counts, rtol=_SINGLE_PRECISION), f" with another variance, so it is weighted{route}"
        )
    data.warn_if_weighted(f"channel {binning.channel!r}: the data")
    return frozen(np.round(counts))
