"""MC statistics as files give them: a workspace's staterror and shapesys, and a datacard's autoMCStats.

Each keeps its sample's own errors, so that an edit can work out the parameters again as the file's program would.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount.model.modifiers.base import BinMerge, ByBin, Modifier, Scale, Writing, Written, changed, for_each_bin
from hepcount.model.parameters import MC_STATISTICS, Origin, Parameter, gamma_parameter, standard_normal

#: A bin of one simulated event has an error equal to its content, but for rounding.
_ONE_EVENT = 0.999


class WithErrors(ByBin):
    """A parameter for each bin, and the sample's own statistical error there, in events."""

    def __init__(self, parameters: Iterable[Parameter | None], errors: ArrayLike) -> None:
        super().__init__(parameters)
        self.errors = for_each_bin(errors, len(self.parameters), "the errors of a modifier")

    def _scaled(self, factor: Array | float) -> Self:
        return changed(self, errors=frozen(factor * self.errors))

    def _in_bins(self, part: slice, size: int) -> Self:
        return changed(super()._in_bins(part, size), errors=self.errors[part])

    def _rebinned(self, merge: BinMerge) -> Self:
        return changed(super()._rebinned(merge), errors=frozen(merge.in_quadrature(self.errors)))

    def _check_mergeable(self, members: tuple[Parameter | None, ...]) -> None:
        """Errors add up, so all bins can. Only a measurement that is off its nominal value has no sum."""
        if len(members) > 1 and any(one and one.origin is None and abs(one.start - 1) > 1e-9 for one in members):
            super()._check_mergeable(members)

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, Array | float]:
        left, factor = super()._without(values)
        is_kept = [one is None or one.name not in values for one in self.parameters]
        return left and changed(left, errors=frozen(self.errors * is_kept)), factor


class StatError(WithErrors, Scale):
    """A factor in each bin whose width is the relative error of the sum of the samples that share it.

    A bin whose width would be below `threshold` has none.
    """

    def __init__(self, parameters: Iterable[Parameter | None], errors: ArrayLike, threshold: float = 0.0) -> None:
        super().__init__(parameters, errors)
        self.threshold = threshold

    def _written(self, file: Writing) -> Written:
        table = super()._written(file) | {"errors": self.errors}
        return table | ({"threshold": self.threshold} if self.threshold else {})


def errors_of_samples(widths: Array, yields: Array) -> Array:
    """Errors in proportion to the `yields` (samples, bins), whose sum in quadrature has these relative `widths`."""
    length = np.hypot.reduce(yields, axis=0, initial=0.0)
    return np.asarray(widths * (np.abs(yields.sum(axis=0) * yields) / np.where(length > 0, length, 1.0)))


class AutoStatsRule(NamedTuple):
    """A bin with at most `threshold` effective events has a parameter for each process, and any other a shared one."""

    threshold: float
    include_signal: bool
    #: The sigmas at which the shifts stop.
    bound: float = math.inf


class Shift(WithErrors):
    """An additive error in each bin, which follows the sample's factors and Norms but none of its Shapes.

    A bin gains x c e, with x its parameter, e its error and c those factors. Samples that share x in a bin
    add x times the root of the sum of (c e)^2. With floor="process", the total of every bin of a sample that has
    a Shift is floored at zero, whatever takes it below.
    """

    _is_factor = False

    def __init__(
        self, parameters: Iterable[Parameter | None], errors: ArrayLike, rule: AutoStatsRule | None = None
    ) -> None:
        super().__init__(parameters, errors)
        self.rule = rule

    def _written(self, file: Writing) -> Written:
        rule = {key: value for key, value in self.rule._asdict().items() if value != math.inf} if self.rule else {}
        return {"shift": self._written_names(file), "errors": self.errors} | rule

    def __repr__(self) -> str:
        return f"<MC errors in {len(self._parameters)} bins>"


class Simulated(NamedTuple):
    """What autoMCStats reads of a process. `start` is the product of its rate parameters."""

    name: str
    is_signal: bool
    nominal: Array
    errors: Array
    start: Array | float


def auto_mc_statistics(channel: str, processes: Sequence[Simulated], rule: AutoStatsRule) -> list[list[Modifier]]:
    """The modifiers of each process: Barlow and Beeston's method in sparse bins, and its light form in the others."""
    counted = [one for one in processes if rule.include_signal or not one.is_signal]
    size = len(processes[0].errors)
    total = sum((one.start * one.nominal for one in counted), np.zeros(size))
    error = np.sqrt(sum(((one.start * one.errors) ** 2 for one in counted), np.zeros(size)))
    has_error = (error > 0) & (rule.threshold >= 0)
    is_sparse = has_error & (_effective_events(total, error) <= rule.threshold)

    def parameter(stem: str, index: int, process: str | None = None, events: float | None = None) -> Parameter:
        origin = Origin(MC_STATISTICS, stem, channel, None if size == 1 else index, process)
        if events is None:
            return replace(
                standard_normal(origin.name), lower=-rule.bound, upper=rule.bound, group=MC_STATISTICS, origin=origin
            )
        return gamma_parameter(origin.name, events + 1, events, events, MC_STATISTICS, origin)

    shared = {i: parameter("mc_stat", i) for i in np.flatnonzero(has_error & ~is_sparse).tolist()}
    found: list[list[Modifier]] = []
    for name, is_signal, nominal, errors, _ in processes:
        stem, events = f"signal_mc_stat_{name}" if is_signal else f"mc_stat_{name}", _effective_events(nominal, errors)
        shifts: list[Parameter | None] = [None] * size
        factors = shifts.copy()
        for i in np.flatnonzero(has_error & (errors > 0)).tolist():
            if not is_sparse[i]:
                shifts[i] = shared[i]
            elif nominal[i] >= _ONE_EVENT * errors[i] and events[i] <= rule.threshold:
                factors[i] = parameter(stem, i, name, float(events[i]))
            else:
                shifts[i] = parameter(stem, i, name)
        shift = Shift(shifts, errors, rule)
        found.append([Scale(factors), shift] if any(factors) else [shift])
    return found


def _effective_events(total: Array, error: Array) -> Array:
    """Rounded as Combine rounds them."""
    with np.errstate(all="ignore"):
        return np.asarray(np.floor((total / error) ** 2 + 0.5))
