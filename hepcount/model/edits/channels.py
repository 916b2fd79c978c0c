"""Other channels or processes, and what that leaves of the rest of a specification."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hepcount.errors import InputError
from hepcount.model.channel import Channel
from hepcount.model.keywords import Keywords, check_channels, with_keywords
from hepcount.model.modifiers import Modifier, Scale, Strength
from hepcount.model.modifiers.mc_errors import Shift, Simulated, StatError, auto_mc_statistics
from hepcount.model.parameters import MC_STATISTICS, Kind, Parameter
from hepcount.model.process import Process
from hepcount.model.response import true_bin_of
from hepcount.model.specification import Place, Specification, signal_channels, signal_places
from hepcount.model.terms.spelling import spell_out

#: A width that is worked out again agrees with the file's to this, if nothing has changed.
_ROUNDING = 1e-10

AnyScale = TypeVar("AnyScale", bound=Scale)


def with_channels(specification: Specification, channels: Iterable[Channel]) -> Specification:
    """Other processes in the same bins."""
    return _pruned(_moved(specification, tuple(channels)))


def with_other_channels(specification: Specification, keywords: Keywords) -> Specification:
    """Any other channels. What stands in the order of the old ones must be among the keywords too."""
    channels = check_channels(keywords["channels"])
    old, new = ([(one.name, one._binning.size) for one in each] for each in (specification.channels, channels))
    for keyword in ("shared_background", "covariance"):
        if keyword not in keywords and old != new and getattr(specification, keyword) is not None:
            raise InputError(
                f"the model's {keyword} belongs to its own channels and bins; pass {keyword}= for the new ones"
            )
    specification = replace(
        specification,
        fractions=None if "fractions" in keywords else specification.fractions,
        strengths={} if "strengths" in keywords else specification.strengths,
        floored=frozenset(dict(new)) if len(specification.floored) == len(old) else specification.floored,
    )
    # Only what was said of the old channels may be pruned: a mistake in a keyword must be reported.
    pruned = _pruned(with_keywords(_moved(specification, channels), keywords))
    return with_keywords(pruned, keywords)


def _moved(specification: Specification, channels: tuple[Channel, ...]) -> Specification:
    sharing = [[one.name for one in signal_channels(each)] for each in (specification.channels, channels)]
    if specification.fractions is not None and sharing[0] != sharing[1]:
        raise InputError(
            f"the fractions share the signal among the channels {sharing[0]!r:.200}, and this edit would change which "
            "those are; mask a channel instead, or give other fractions with replace(fractions=...) first"
        )
    before = {channel.name: _with_shifts(channel) for channel in specification.channels}
    channels = tuple(
        redo_auto_statistics(one) if before.get(one.name, _with_shifts(one)) != _with_shifts(one) else one
        for one in channels
    )
    strengths, floored = _strengths_for(specification, channels), specification.floored
    floored &= {channel.name for channel in channels}
    return redo_stat_errors(replace(specification, channels=channels, strengths=strengths, floored=floored))


def _with_shifts(channel: Channel) -> list[str]:
    return [process.name for process in channel._processes if process.shifts]


def redo_auto_statistics(channel: Channel) -> Channel:
    """With the parameters that autoMCStats gives to its present processes and bins."""

    def is_own(modifier: Modifier) -> bool:
        origins = (one.origin for one in modifier._parameters)
        return isinstance(modifier, Shift) or any(origin and origin.source == MC_STATISTICS for origin in origins)

    binning, rules = channel._binning, {shift.rule for one in channel._processes for shift in one.shifts}
    if len(rules) != 1 or (rule := rules.pop()) is None:
        return channel
    bare = {
        one: replace(one, modifiers=tuple(m for m in one.modifiers if not is_own(m)))
        for one in channel._processes
        if one.shifts
    }
    starts = {one.name: one.nominal for p in channel._processes for m in p.factors for one in m._parameters}
    simulated = [
        Simulated(
            p.name,
            p.is_signal,
            p.nominal,
            p.shifts[0].errors,
            replace(rest, nominal=np.ones(binning.size)).at_start(binning, starts),
        )
        for p, rest in bare.items()
    ]
    added = auto_mc_statistics(channel.name, simulated, rule)
    redone = {
        p: replace(rest, modifiers=(*rest.modifiers, *own)) for (p, rest), own in zip(bare.items(), added, strict=True)
    }
    return channel._with(processes=[redone.get(process, process) for process in channel._processes])


def redo_stat_errors(specification: Specification) -> Specification:
    """With the width of each staterror worked out from the samples that share it now."""
    measurements, redone = dict(specification.measurements), dict[Modifier, Modifier]()
    for channel in specification.channels:
        for sharing in _sharing(channel, StatError):
            total = np.sum([process.nominal for process, _ in sharing], axis=0)
            errors = np.hypot.reduce([one.errors for _, one in sharing], axis=0, initial=0.0)
            first, parameters = sharing[0][1], list[Parameter | None]()
            for index, width in enumerate((errors / np.where(total > 0, total, np.inf)).tolist()):
                old = next((one.parameters[index] for _, one in sharing if one.parameters[index]), None)
                old = old or first._numbered(first._parameters[0], index)
                parameters.append(new := _with_width(old, width if width >= first.threshold else 0.0))
                if new is not None and old.name in measurements and old.kind == Kind.POISSON:
                    measurements[old.name] *= new.rate / old.rate
            for _, one in sharing:
                # A sample from which a parameter was dropped has no error left, and stays without it.
                had_none = [
                    theirs is None and not error for theirs, error in zip(one.parameters, one.errors, strict=True)
                ]
                was_shared = [any(other.parameters[i] for _, other in sharing) for i in range(len(total))]
                redone[one] = one._with(
                    None if is_out and is_old else new
                    for new, is_out, is_old in zip(parameters, had_none, was_shared, strict=True)
                )
    edited = specification.with_modifiers(lambda one: redone.get(one, one)) if redone else specification
    return replace(edited, measurements=measurements)


def with_own_errors(channel: Channel) -> Channel:
    """With errors for each measured per-bin factor that has none: its width, shared out by the samples' sizes."""
    found: dict[Modifier, Modifier] = {}
    for sharing in _sharing(channel, Scale):
        first, yields = sharing[0][1], np.array([process.nominal for process, _ in sharing])
        is_measured = all(one.kind in (Kind.NORMAL, Kind.POISSON) and not one.origin for one in first._parameters)
        if is_measured and len(first._parameters) == sum(map(bool, first.parameters)):
            widths = np.array([0.0 if one is None else _width(one) for one in first.parameters])
            length = np.hypot.reduce(yields, axis=0, initial=0.0)
            errors = widths * np.abs(yields.sum(axis=0) * yields) / np.where(length > 0, length, 1.0)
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


def _pruned(specification: Specification) -> Specification:
    """Without what it says of parameters that it does not have."""
    bare = replace(specification, correlations={}, poi=None, groups={}, constraints=())
    left = {one.name for one in spell_out(bare)[1].parameters}
    left |= {one.name for constraint in specification.constraints for one in constraint.formula._parameters}
    for constraint in specification.constraints:
        if lost := [name for name in constraint.formula._names if name not in left]:
            raise InputError(
                f"this edit leaves no parameter {lost[0]!r}, which the constraint on {constraint.formula.name!r:.80} "
                "needs; give other constraints with replace(constraints=...) first"
            )
    return replace(
        specification,
        correlations={pair: rho for pair, rho in specification.correlations.items() if set(pair) <= left},
        groups={group: kept for group, names in specification.groups.items() if (kept := _among(names, left))},
        poi=specification.poi and (_among(specification.poi, left) or None),
    )


def _strengths_for(specification: Specification, channels: Sequence[Channel]) -> dict[Place, Strength]:
    """A signal in a new place takes the strength that its name had elsewhere, or the one that all signals had."""
    places = {(channel.name, one.name): one for channel in channels for one in channel._processes if one.is_signal}
    old = {place: specification.strength_of(place) for place in signal_places(specification.channels)}
    strengths = {place: one for place, one in specification.strengths.items() if place in places}
    for channel, process in places:
        if (channel, process) in old or not specification.strengths:
            continue
        namesakes = [one for (_, name), one in old.items() if name == process]
        if not namesakes and true_bin_of(places[channel, process].modifiers):
            continue
        first, *others = {repr(one): one for one in namesakes or old.values()}.values()
        if others:
            raise InputError(
                f"the model has several strengths, such as {first!r} and {others[0]!r}, and none is plainly that of "
                f"'{channel}/{process}'; use replace(channels=..., strengths=...)"
            )
        strengths[channel, process] = first
    return strengths


def _among(names: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name in known)
