"""The MC errors of workspaces and datacards, worked out again for the samples and bins that an edit leaves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import filterfalse
from typing import TypeVar

import numpy as np

from hepcount.model.channel import Channel
from hepcount.model.modifiers import Modifier, Scale
from hepcount.model.modifiers.mc_errors import Shift, Simulated, StatError, auto_mc_statistics, errors_of_samples
from hepcount.model.parameters import MC_STATISTICS, Kind, Parameter
from hepcount.model.process import Process
from hepcount.model.specification import Specification

#: A width that is worked out again agrees with the file's to this, if nothing has changed.
_ROUNDING = 1e-10

AnyScale = TypeVar("AnyScale", bound=Scale)


def redo_auto_statistics(channel: Channel) -> Channel:
    """With the parameters that autoMCStats gives to its present processes and bins."""

    def is_own(modifier: Modifier) -> bool:
        origins = (one.origin for one in modifier._parameters)
        return isinstance(modifier, Shift) or any(origin and origin.source == MC_STATISTICS for origin in origins)

    rules = {shift.rule for one in channel._processes for shift in one.shifts}
    if len(rules) != 1 or (rule := rules.pop()) is None:
        return channel
    bare = [replace(one, modifiers=tuple(filterfalse(is_own, one.modifiers))) for one in channel._processes]
    starts = {one.name: one.nominal for process in bare for factor in process.factors for one in factor._parameters}
    simulated = {
        position: Simulated(
            one.name, one.is_signal, one.nominal, one.shifts[0].errors, rest.factor_at_start(channel._binning, starts)
        )
        for position, (one, rest) in enumerate(zip(channel._processes, bare, strict=True))
        if one.shifts
    }
    for position, own in zip(simulated, auto_mc_statistics(channel.name, list(simulated.values()), rule), strict=True):
        bare[position] = replace(bare[position], modifiers=(*bare[position].modifiers, *own))
    return channel._with(processes=bare)


def redo_stat_errors(specification: Specification) -> Specification:
    """With the width of each staterror worked out from the samples that share it now."""
    measurements, redone = dict(specification.measurements), dict[Modifier, Modifier]()
    for channel in specification.channels:
        for sharing in _sharing(channel, StatError):
            # A sample from which a bin's parameter was dropped stays without it, and out of that bin's total.
            has_parameter = np.array([[each is not None for each in one.parameters] for _, one in sharing])
            takes_part = has_parameter | ~has_parameter.any(axis=0) | [one.errors != 0 for _, one in sharing]
            total = np.sum(takes_part * [process.nominal for process, _ in sharing], axis=0)
            errors = np.hypot.reduce([one.errors for _, one in sharing], axis=0, initial=0.0)
            first, parameters = sharing[0][1], list[Parameter | None]()
            for index, width in enumerate((errors / np.where(total > 0, total, np.inf)).tolist()):
                old = next((one.parameters[index] for _, one in sharing if one.parameters[index]), None)
                old = old or first._numbered(first._parameters[0], index)
                parameters.append(new := _with_width(old, width if width >= first.threshold else 0.0))
                if new is not None and old.name in measurements and old.kind == Kind.POISSON:
                    measurements[old.name] *= new.rate / old.rate
            for (_, one), in_bins in zip(sharing, takes_part, strict=True):
                redone[one] = one._with(new if is_in else None for new, is_in in zip(parameters, in_bins, strict=True))
    edited = specification.with_modifiers(lambda one: redone.get(one, one)) if redone else specification
    return replace(edited, measurements=measurements)


def with_own_errors(channel: Channel) -> Channel:
    """With a `StatError` in place of each measured per-bin factor whose samples' own errors are not known."""
    found: dict[Modifier, Modifier] = {}
    for sharing in _sharing(channel, Scale):
        first, yields = sharing[0][1], np.array([process.nominal for process, _ in sharing])
        is_measured = all(one.kind in (Kind.NORMAL, Kind.POISSON) and not one.origin for one in first._parameters)
        if is_measured and len(first._parameters) == sum(map(bool, first.parameters)):
            widths = np.array([0.0 if one is None else _width(one) for one in first.parameters])
            errors = errors_of_samples(widths, yields)
            found |= {one: StatError(one.parameters, own) for (_, one), own in zip(sharing, errors, strict=True)}
    return channel._with(processes=[p.with_modifiers(lambda one: found.get(one, one)) for p in channel._processes])


def _sharing(channel: Channel, kind: type[AnyScale]) -> Iterable[list[tuple[Process, AnyScale]]]:
    """The modifiers of exactly this class with their processes, in groups that have the same parameters."""
    groups = defaultdict(list)
    for process in channel._processes:
        for modifier in process.modifiers:
            if type(modifier) is kind and modifier._parameters:
                groups[modifier._numbered(modifier._parameters[0], 0).name].append((process, modifier))
    return groups.values()


def _width(parameter: Parameter) -> float:
    return float(parameter.rate**-0.5) if parameter.kind == Kind.POISSON else parameter.sigma


def _with_width(parameter: Parameter, width: float) -> Parameter | None:
    """None for no width, as a bin with no error has no parameter."""
    if abs(_width(parameter) - width) <= _ROUNDING * width or (parameter.fixed and parameter.start != 1):
        return parameter
    if width < _ROUNDING:
        return None
    if parameter.kind != Kind.POISSON:
        return replace(parameter, sigma=width)
    return replace(parameter, rate=width**-2, auxiliary=parameter.auxiliary / parameter.rate * width**-2)
