"""A signal or background of one channel, as clean arrays over the channel's bins."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_name
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.distributions.inputs import BinValues
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import InputError
from hepcount.histograms.binned import Binned, YieldsLike, is_histogram, is_stack, read_binned
from hepcount.model.binning import Binning
from hepcount.model.modifiers import Modifier, Norm, Scale, Shape, factor_of
from hepcount.model.modifiers.base import BinMerge, finite_values
from hepcount.model.modifiers.mc_errors import Shift, WithErrors
from hepcount.model.parameters import MC_STATISTICS as MC_STATISTICS
from hepcount.model.parameters import scaled_mixture
from hepcount.model.response import Response, true_bin_samples
from hepcount.model.sample import Sample, is_described

GAMMA_KEYS = ("mean", "std", "shape", "rate")

SHARED = "shared_background"
BACKGROUND_SHIFT = "background_shift"
#: Processes that only carry an uncertainty: they count in the totals, and are not listed.
SHIFTS = (BACKGROUND_SHIFT, "mc_stat_shift", "signal_mc_stat_shift")
#: Groups of parameters; those of a Gamma are grouped under the name of its process.
FRACTIONS, COVARIANCE = "fractions", "covariance"
#: The source of a parameter that is a process's own yield.
OWN_GAMMA = "process"
_RESERVED_NAMES = (SHARED, *SHIFTS, MC_STATISTICS, FRACTIONS, COVARIANCE)


#: What a channel takes as one process, and as its signal or background.
ProcessLike: TypeAlias = "YieldsLike | Gamma | GammaMixture | Modifier | Sample | Response"
Processes: TypeAlias = "ProcessLike | Mapping[str, ProcessLike] | Iterable[YieldsLike]"


class GammaBins(NamedTuple):
    """A Gamma in each bin, with the counts of its auxiliary measurement. Known bins have shape inf."""

    shape: Array
    rate: Array
    counts: Array

    def merged(self, mean: Array, merge: BinMerge) -> GammaBins:
        """Gammas with the mean and variance of each sum. Counts of one exposure add up exactly."""
        is_known = np.isinf(self.shape)
        shape, rate, counts = (np.where(is_known, 1.0, column) for column in self)
        variance = merge.sum(np.where(is_known, 0.0, mean / rate))
        with np.errstate(divide="ignore", invalid="ignore"):
            new_rate = merge.sum(mean) / variance
            new_counts = new_rate * merge.sum(np.where(is_known, mean, counts / rate))
        is_whole = np.isclose(new_counts, np.round(new_counts), rtol=1e-12, atol=0)
        new_counts = np.where(is_whole, np.round(new_counts), new_counts)
        new_shape = new_counts + np.maximum.reduceat(shape - counts, merge.bounds[:-1])
        return GammaBins(*(np.where(variance > 0, column, np.inf) for column in (new_shape, new_rate, new_counts)))


@dataclass(frozen=True, eq=False)
class Process:
    name: str
    is_signal: bool
    #: Yields at the nominal parameters; the mean for a Gamma.
    nominal: Array
    #: MC variances that count as an uncertainty.
    variances: Array | None = None
    #: Whether this is a histogram that was taken as exact for want of tracked variances.
    untracked: bool = False
    #: Whether it has MC variances that do not count, as a signal's do not unless asked for.
    has_unused_variances: bool = False
    gamma: GammaBins | None = None
    mixture: GammaMixture | None = None
    #: Shapes hold one value for each fitted bin.
    modifiers: tuple[Modifier, ...] = ()
    #: Whether it was given as a bare number or array, and not as a Sample.
    is_plain: bool = False
    #: Whether its variances equal its values, as a file's writer may have made them up.
    has_ambiguous_variances: bool = False
    #: Whether its `variances` have parameters of their own, which no other process shares.
    has_own_mc_stat: bool = False

    @property
    def norms(self) -> tuple[Norm, ...]:
        return tuple(modifier for modifier in self.modifiers if isinstance(modifier, Norm))

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(modifier for modifier in self.modifiers if isinstance(modifier, Shape))

    @property
    def shifts(self) -> tuple[Shift, ...]:
        return tuple(modifier for modifier in self.modifiers if isinstance(modifier, Shift))

    @property
    def factors(self) -> tuple[Modifier, ...]:
        """The modifiers that multiply by a parameter itself, or by a formula."""
        return tuple(modifier for modifier in self.modifiers if modifier._is_factor)

    @property
    def is_computed(self) -> bool:
        """Whether a curve or a morph gives its yields, so that `nominal` is only a factor on those."""
        return any(modifier._is_yields for modifier in self.modifiers)

    @property
    def statistical_variances(self) -> Array:
        """In each bin, from MC statistics in any form, or from its Gamma."""
        parts = [one.errors**2 for one in self.modifiers if isinstance(one, WithErrors)]
        parts += [] if self.variances is None else [self.variances]
        parts += [] if self.gamma is None else [self.nominal**2 / self.gamma.shape]
        return sum(parts, np.zeros(len(self.nominal)))

    def placed(self, binning: Binning, observed: Array | None) -> Process:
        """As the terms take it; see `Modifier._placed`."""
        if not self.is_computed:
            return self
        parts = (part for modifier in self.modifiers for part in modifier._placed(binning, observed, self.name))
        return replace(self, modifiers=tuple(parts))

    def factor_at_start(self, binning: Binning, others: Mapping[str, float]) -> Array:
        """The product of its factors in each bin, before any fit.

        A formula counts as 1 unless it brings all of its parameters, or `others` has the starts of the rest.
        """
        return reduce(np.multiply, (factor._start(binning, others) for factor in self.factors), np.ones(binning.size))

    def at_start(self, binning: Binning, others: Mapping[str, float] | None = None) -> Array:
        return np.asarray(self.nominal * self.factor_at_start(binning, others or {}))

    def with_modifiers(self, edit: Callable[[Modifier], Modifier]) -> Process:
        return replace(self, modifiers=tuple(map(edit, self.modifiers)))

    def bin_by_bin(self, names: Container[str], unless: Container[str] = ()) -> Process:
        """With a per-bin `Free` taken apart if one of its bins is among `names`, and it is not among `unless`."""

        def apart(modifier: Modifier) -> Modifier:
            parts = modifier._bin_by_bin(len(self.nominal))
            is_touched = parts is not modifier and any(name in names for name in parts._names)
            return parts if is_touched and modifier.name not in unless else modifier

        return self.with_modifiers(apart)

    def single_bin(self, index: int) -> Process:
        one = slice(index, index + 1)
        return replace(
            self,
            nominal=self.nominal[one],
            variances=None if self.variances is None else self.variances[one],
            gamma=None if self.gamma is None else GammaBins(*(column[one] for column in self.gamma)),
            modifiers=tuple(modifier._in_bins(one, len(self.nominal)) for modifier in self.modifiers),
        )

    def rebinned(self, merge: BinMerge) -> Process:
        nominal, gamma = merge.sum(self.nominal), self.gamma and self.gamma.merged(self.nominal, merge)
        modifiers = tuple(modifier._rebinned(merge) for modifier in self.modifiers)
        if self.is_computed:
            if any(np.ptp(self.nominal[run]) for run in merge.runs) or self.statistical_variances.any():
                raise InputError(f"the curve of {self.name!r} has different factors in bins that would become one")
            nominal = self.nominal[merge.bounds[:-1]]
        elif gamma is not None:  # a prior adds its half count once, so the mean is not quite the sum
            is_known = np.isinf(gamma.shape)
            mean = np.divide(
                gamma.shape, gamma.rate, out=nominal.copy(), where=~is_known & (gamma.shape != gamma.counts)
            )
            growth = np.divide(mean, nominal, out=np.ones(len(mean)), where=~is_known)
            nominal, modifiers = mean, tuple(modifier._scaled(growth) for modifier in modifiers)
        variances = None if self.variances is None else merge.sum(self.variances)
        return replace(self, nominal=nominal, variances=variances, gamma=gamma, modifiers=modifiers)

    def scaled(self, factor: Array | float) -> Process:
        """With `factor` times the yields. Every relative uncertainty stays as it is."""
        gamma, is_gone = self.gamma, np.asarray(factor) == 0
        if gamma is not None:  # no Gamma has a mean of zero, so such a bin is known
            gamma = gamma._replace(rate=gamma.rate / np.where(is_gone, 1.0, factor))
            gamma = GammaBins(*(np.where(is_gone, np.inf, column) for column in gamma))
        return replace(
            self,
            nominal=factor * self.nominal,
            variances=None if self.variances is None else factor**2 * self.variances,
            gamma=gamma,
            mixture=None
            if self.mixture is None or is_gone.any()
            else scaled_mixture(self.mixture, np.asarray(factor).item()),
            modifiers=tuple(modifier._scaled(factor) for modifier in self.modifiers),
        )

    def as_sample(self) -> Sample:
        """The process on the channel's fitted bins, as a user could have written it."""
        yields: Binned | Gamma | GammaMixture | Modifier = Binned(frozen(self.nominal), self.variances)
        modifiers = self.modifiers
        if modifiers and modifiers[0]._is_yields and (self.nominal == 1).all() and self.variances is None:
            yields, modifiers = modifiers[0], modifiers[1:]
        elif self.mixture is not None:
            yields = self.mixture
        elif self.gamma is not None:
            yields = Gamma._build(
                BinValues(self.nominal), *self.gamma, np.where(np.isinf(self.gamma.shape), self.nominal, np.nan)
            )
            yields._mean = frozen(self.nominal)  # to the last digit, as a Shape's side may equal it
        sample = Sample(yields, mc_stat="own" if self.has_own_mc_stat else (self.variances is not None) or None)
        sample._modifiers = tuple(
            factor_of(m._parameters[0]) if type(m) is Scale and set(m.parameters) == set(m._parameters[:1]) else m
            for m in modifiers
        )
        return sample


def named_samples(given: Processes | None, role: str, channel: str) -> dict[str, Sample]:
    """What was passed as ``signal=`` or ``background=``, as samples by name."""
    if given is None:
        return {}
    samples: dict[str, Sample] = {}
    for name, item in _named_items(given, role, channel):
        check_process_name(name, role, f"channel {channel!r}")
        if name in samples:
            raise InputError(f"channel {channel!r}: two histograms of the {role} stack are called {name!r}")
        if isinstance(item, Response):
            if role != "signal":
                raise InputError(f"channel {channel!r}: a Response is a signal, and cannot be a {role}")
            samples |= true_bin_samples(item, name)
            continue
        if isinstance(item, GammaDirichlet):
            raise InputError(f"channel {channel!r}: a GammaDirichlet goes to Fitter(shared_background=...)")
        if not (isinstance(item, Sample) or is_described(item)):
            item = read_binned(item, f"channel {channel!r}: {describe(name, role)}")
        if not isinstance(item, Sample):
            item = Sample(item)
            item._is_implied = True
        samples[name] = item
    return samples


def check_process_name(name: str, role: str, where: str) -> None:
    check_name(name, f"{where}: the name of a {role}")
    if name in GAMMA_KEYS:
        raise InputError(
            f"{where}: {name!r} is never the name of a process; for a {role} with an "
            "uncertainty write Gamma(mean=..., std=...) or Gamma(shape=..., rate=...)"
        )
    if name in _RESERVED_NAMES:
        raise InputError(f"{where}: hepcount uses the name {name!r} itself; rename that {role}")


def describe(name: str, role: str) -> str:
    return f"the {role}" if name == role else f"{role} {name!r}"


def binned_inputs(sample: Sample, what: str) -> Iterator[tuple[str, Binned]]:
    """Everything in the sample that has bins, each with its name in messages."""
    if isinstance(sample._yields, Binned):
        yield what, sample._yields
    elif isinstance(sample._yields, Gamma):
        yield what, _on_axes_of(sample._yields, sample._yields.mean())
    for modifier in _all_modifiers(sample):
        yield from ((f"{part} of {what}", one) for part, one in modifier._inputs().items())


def build_process(name: str, role: str, sample: Sample, binning: Binning) -> Process:
    what = describe(name, role)
    is_plain = sample._is_implied and isinstance(sample._yields, Binned) and not sample._yields.is_from_histogram
    modifiers = tuple(modifier._on_bins(binning, what) for modifier in _all_modifiers(sample))
    process = replace(_unmodified(name, role, sample, binning), modifiers=modifiers, is_plain=is_plain)
    if (computed := next((one for one in modifiers if one._is_yields), None)) and process.shapes:
        raise InputError(
            f"channel {binning.channel!r}: {what} is a {type(computed).__name__}, so it cannot have "
            f"{process.shapes[0]!r}; vary its arguments instead, as in Formula('mass * scale', ...)"
        )
    return process


def _all_modifiers(sample: Sample) -> tuple[Modifier, ...]:
    return (sample._yields, *sample.modifiers) if isinstance(sample._yields, Modifier) else sample.modifiers


def _named_items(given: Any, role: str, channel: str) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from given.items()
    elif is_stack(given):
        for position, histogram in enumerate(given):
            yield str(getattr(histogram, "name", None) or f"{role}_{position}"), histogram
    elif isinstance(given, list | tuple) and any(
        isinstance(item, Sample) or is_described(item) or is_histogram(item) for item in given
    ):
        raise InputError(
            f"channel {channel!r}: several {role}s need names; write {role}={{'first': ..., 'second': ...}}"
        )
    else:
        yield role, given


def _unmodified(name: str, role: str, sample: Sample, binning: Binning) -> Process:
    what, yields, is_signal = describe(name, role), sample._yields, role == "signal"
    if not isinstance(yields, Binned) and sample._mc_stat:
        raise InputError(
            f"channel {binning.channel!r}: {what} is a {type(yields).__name__}, which has no MC variances to add"
        )
    if isinstance(yields, Modifier):
        return Process(name, is_signal, np.ones(binning.size))
    if isinstance(yields, GammaMixture):
        if binning.size > 1:
            raise InputError(
                f"channel {binning.channel!r} has {binning.size} bins, but {what} is a mixture, which "
                "describes one; make a channel of each bin"
            )
        return Process(name, is_signal, np.array([yields.mean()]), mixture=yields)
    if isinstance(yields, Gamma):
        return _gamma_process(name, role, yields, binning)
    values, variances = finite_values(yields, what, binning)
    if sample._mc_stat is False or (sample._mc_stat is None and is_signal):
        return Process(name, is_signal, values, has_unused_variances=variances is not None and bool(variances.any()))
    if variances is None and sample._mc_stat:
        if (values != np.abs(np.round(values))).any():
            raise InputError(
                f"channel {binning.channel!r}: mc_stat={sample._mc_stat!r}, but {what} tracks no variances and is not "
                "whole numbers; fill it with Weight storage, or give Gamma(mean=..., std=...)"
            )
        yields.warn_if_weighted(f"channel {binning.channel!r}: {what}")
        variances = values
    if variances is not None and not (usable := np.isfinite(variances) & (variances >= 0)).all():
        index = int(np.argmin(usable))
        raise InputError(
            f"{binning.where(index)}: {what} has variance {variances[index]:g}; it must be finite and not negative"
        )
    untracked, is_ambiguous = (
        variances is None and yields.is_from_histogram,
        yields.has_ambiguous_variances and not sample._mc_stat,
    )
    process = Process(name, is_signal, values, variances, untracked=untracked, has_ambiguous_variances=is_ambiguous)
    return replace(process, has_own_mc_stat=True) if sample._mc_stat == "own" else process


def _gamma_process(name: str, role: str, gamma: Gamma, binning: Binning) -> Process:
    what = describe(name, role)
    if gamma._axes is not None and binning.flow != "drop" and gamma._has_flow_entries:
        raise InputError(
            f"channel {binning.channel!r}: {what} is a Gamma of histograms with flow entries, which it "
            f"does not hold; for flow={binning.flow!r} give it arrays with one value for each fitted bin"
        )
    if np.ndim(gamma.shape) == 0 and binning.size > 1:
        raise InputError(
            f"channel {binning.channel!r} has {binning.size} bins, but {what} is a single Gamma, which "
            "could mean each bin or their sum; give mean and std for each bin, or use "
            "Fitter(shared_background=GammaDirichlet(total, fractions)) for their sum"
        )
    # Bins are moved by number, as an infinite shape would not survive the sums of folding.
    numbers = np.arange(1.0, np.size(gamma.shape) + 1).reshape(np.shape(gamma.shape))
    order = binning.flatten(_on_axes_of(gamma, numbers), what)[0].astype(int)

    def column(values: Any, empty: float) -> Array:
        return np.asarray(np.append(empty, values)[order])

    bins = GammaBins(column(gamma.shape, np.inf), column(gamma.rate, np.inf), column(gamma._auxiliary_counts, 0))
    return Process(name, role == "signal", column(gamma.mean(), 0), gamma=bins)


def _on_axes_of(gamma: Gamma, values: Any) -> Binned:
    if gamma._axes is None:
        return Binned(np.asarray(values, dtype=float))
    return Binned(np.pad(np.reshape(values, [len(axis) for axis in gamma._axes]), 1), None, gamma._axes)
