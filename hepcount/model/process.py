"""A signal or background of one channel, as clean arrays over the channel's bins."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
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
from hepcount.model.modifiers import ByBin, Formula, Free, Modifier, Norm, Scale, Shape, factor_of, per_bin_parameters
from hepcount.model.modifiers.datacard import Shift
from hepcount.model.parameters import scaled_mixture
from hepcount.model.sample import Sample

GAMMA_KEYS = ("mean", "std", "shape", "rate")

SHARED = "shared_background"
BACKGROUND_SHIFT = "background_shift"
#: Processes that only carry an uncertainty: they count in the totals, and are not listed.
SHIFTS = (BACKGROUND_SHIFT, "mc_stat_shift", "signal_mc_stat_shift")
#: Groups of parameters; those of a Gamma are grouped under the name of its process.
MC_STATISTICS, FRACTIONS, COVARIANCE = "MC statistics", "fractions", "covariance"
#: The source of a parameter that is a process's own yield.
OWN_GAMMA = "process"
_RESERVED_NAMES = (SHARED, *SHIFTS, MC_STATISTICS, FRACTIONS, COVARIANCE)


#: What a channel takes as one process, and as its signal or background.
ProcessLike: TypeAlias = "YieldsLike | Gamma | GammaMixture | Sample"
Processes: TypeAlias = "ProcessLike | Mapping[str, ProcessLike] | Iterable[YieldsLike]"


class GammaBins(NamedTuple):
    """A Gamma in each bin, with the counts of its auxiliary measurement. Known bins have shape inf."""

    shape: Array
    rate: Array
    counts: Array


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
        return tuple(modifier for modifier in self.modifiers if not isinstance(modifier, (Norm, Shape, Shift)))

    def at_start(self, others: Mapping[str, float] | None = None) -> Array:
        """The yields with each factor at its start.

        A formula counts as 1 unless it brings all of its parameters, or `others` has the starts of the rest.
        """
        return reduce(np.multiply, (_start_of(factor, others or {}) for factor in self.factors), self.nominal)

    def single_bin(self, index: int) -> Process:
        one = slice(index, index + 1)

        def part_of(modifier: Modifier) -> Modifier:
            if isinstance(modifier, Free) and modifier.per_bin:
                return Scale(per_bin_parameters(modifier, len(self.nominal))[one])
            return modifier._in_bins(one)

        return replace(
            self,
            nominal=self.nominal[one],
            variances=None if self.variances is None else self.variances[one],
            gamma=None if self.gamma is None else GammaBins(*(column[one] for column in self.gamma)),
            modifiers=tuple(map(part_of, self.modifiers)),
        )

    def scaled(self, factor: float) -> Process:
        """At `factor` times the exposure. Every relative uncertainty stays as it is."""
        return replace(
            self,
            nominal=factor * self.nominal,
            variances=None if self.variances is None else factor**2 * self.variances,
            gamma=self.gamma and self.gamma._replace(rate=self.gamma.rate / factor),
            mixture=None if self.mixture is None else scaled_mixture(self.mixture, factor),
            modifiers=tuple(modifier._scaled(factor) for modifier in self.modifiers),
        )

    def as_sample(self) -> Sample:
        """The process on the channel's fitted bins, as a user could have written it."""
        yields: Binned | Gamma | GammaMixture = Binned(frozen(self.nominal), self.variances)
        if self.mixture is not None:
            yields = self.mixture
        elif self.gamma is not None:
            yields = Gamma._build(
                BinValues(self.nominal), *self.gamma, np.where(np.isinf(self.gamma.shape), self.nominal, np.nan)
            )
            yields._mean = frozen(self.nominal)  # to the last digit, as a Shape's side may equal it
        sample = Sample(yields, mc_stat=True if self.variances is not None else None)
        sample._modifiers = tuple(
            factor_of(m._parameters[0]) if isinstance(m, Scale) and set(m.parameters) == set(m._parameters[:1]) else m
            for m in self.modifiers
        )
        return sample


def _start_of(modifier: Modifier, others: Mapping[str, float]) -> Array | float:
    if isinstance(modifier, Scale):
        return np.array([1.0 if parameter is None else parameter.nominal for parameter in modifier.parameters])
    starts = {parameter.name: parameter.nominal for parameter in modifier._parameters}
    if not isinstance(modifier, Formula):
        return starts[modifier.name]
    known, expression = {**others, **starts}, modifier._expression
    return expression.evaluate(known) if all(name in known for name in expression.names) else 1.0


def named_samples(given: Processes | None, role: str, channel: str) -> dict[str, Sample]:
    """What was passed as ``signal=`` or ``background=``, as samples by name."""
    if given is None:
        return {}
    samples = {}
    for name, item in _named_items(given, role, channel):
        check_process_name(name, role, f"channel {channel!r}")
        if name in samples:
            raise InputError(f"channel {channel!r}: two histograms of the {role} stack are called {name!r}")
        if isinstance(item, GammaDirichlet):
            raise InputError(f"channel {channel!r}: a GammaDirichlet goes to Fitter(shared_background=...)")
        if not isinstance(item, Sample | Gamma | GammaMixture):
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
    for modifier in sample._modifiers:
        if isinstance(modifier, Shape):
            yield f"{modifier!r} up of {what}", modifier._up
            yield f"{modifier!r} down of {what}", modifier._down


def build_process(name: str, role: str, sample: Sample, binning: Binning) -> Process:
    what = describe(name, role)

    def on_bins(modifier: Modifier) -> Modifier:
        if isinstance(modifier, Shape):
            up = finite_values(modifier._up, f"{modifier!r} up of {what}", binning)[0]
            down = finite_values(modifier._down, f"{modifier!r} down of {what}", binning)[0]
            # Flat arrays, as files give them, are on the bins already.
            is_flat = modifier._up.values.ndim == modifier._down.values.ndim == 1
            is_flat &= modifier._up.axes is None and modifier._down.axes is None
            return modifier if is_flat else modifier._with_templates(up, down)
        if isinstance(modifier, ByBin) and len(modifier.parameters) != binning.size:
            raise InputError(
                f"channel {binning.channel!r}: {what} has {len(modifier.parameters)} factors for its bins, "
                f"of which there are {binning.size}"
            )
        return modifier

    is_plain = sample._is_implied and isinstance(sample._yields, Binned) and not sample._yields.is_from_histogram
    modifiers = tuple(map(on_bins, sample.modifiers))
    return replace(_unmodified(name, role, sample, binning), modifiers=modifiers, is_plain=is_plain)


def finite_values(binned: Binned, what: str, binning: Binning) -> tuple[Array, Array | None]:
    values, variances = binning.flatten(binned, what)
    if np.count_nonzero(is_finite := np.isfinite(values)) < values.size:  # quicker than all() on a few bins
        index = int(np.argmin(is_finite))
        raise InputError(f"{binning.where(index)}: {what} is {values[index]}; it must be a finite number")
    return values, variances


def _named_items(given: Any, role: str, channel: str) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from given.items()
    elif is_stack(given):
        for position, histogram in enumerate(given):
            yield str(getattr(histogram, "name", None) or f"{role}_{position}"), histogram
    elif isinstance(given, list | tuple) and any(
        isinstance(item, Sample | Gamma | GammaMixture) or is_histogram(item) for item in given
    ):
        raise InputError(
            f"channel {channel!r}: several {role}s need names; write {role}={{'first': ..., 'second': ...}}"
        )
    else:
        yield role, given


def _unmodified(name: str, role: str, sample: Sample, binning: Binning) -> Process:
    what, yields, is_signal = describe(name, role), sample._yields, role == "signal"
    if not isinstance(yields, Binned) and sample._mc_stat:
        raise InputError(f"channel {binning.channel!r}: {what} is a Gamma, which has no MC variances to add")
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
                f"channel {binning.channel!r}: mc_stat=True, but {what} tracks no variances and is not "
                "whole numbers; fill it with Weight storage, or give Gamma(mean=..., std=...)"
            )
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
    return Process(name, is_signal, values, variances, untracked=untracked, has_ambiguous_variances=is_ambiguous)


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
    # BinValues are moved by number, as an infinite shape would not survive the sums of folding.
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
