"""Other channels or processes, and what that leaves of the rest of a specification."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from hepcount.errors import InputError
from hepcount.model import formula
from hepcount.model.channel import Channel
from hepcount.model.edits.mc_errors import redo_auto_statistics, redo_stat_errors
from hepcount.model.keywords import Keywords, check_channels, with_keywords
from hepcount.model.modifiers import Formula, Strength
from hepcount.model.response import true_bin_of
from hepcount.model.specification import FormulaConstraint, Place, Specification, signal_channels, signal_places
from hepcount.model.terms.spelling import spell_out


def with_channels(specification: Specification, channels: Iterable[Channel]) -> Specification:
    """Other processes in the same bins."""
    return _without_lost_parameters(_moved(specification, tuple(channels)))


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
    # Only what was said of the old channels may be dropped. The keywords go in again, so that mistakes are reported.
    moved = _without_lost_parameters(with_keywords(_moved(specification, channels), keywords))
    return with_keywords(moved, keywords)


def _moved(specification: Specification, channels: tuple[Channel, ...]) -> Specification:
    sharing = [[one.name for one in signal_channels(each)] for each in (specification.channels, channels)]
    if specification.fractions is not None and sharing[0] != sharing[1]:
        raise InputError(
            f"the fractions share the signal among the channels {sharing[0]!r:.200}, and this edit would change which "
            "those are; mask a channel instead, or give other fractions with replace(fractions=...) first"
        )
    simulated = [
        {(c.name, one.name) for c in each for one in c._processes if one.shifts}
        for each in (specification.channels, channels)
    ]
    # A channel under a new name comes from elsewhere, with its parameters as they should be.
    edited = {name for name, _ in simulated[0] ^ simulated[1]} & {channel.name for channel in specification.channels}
    channels = tuple(redo_auto_statistics(one) if one.name in edited else one for one in channels)
    strengths, floored = _strengths_for(specification, channels), specification.floored
    floored &= {channel.name for channel in channels}
    return redo_stat_errors(replace(specification, channels=channels, strengths=strengths, floored=floored))


def _without_lost_parameters(specification: Specification) -> Specification:
    """Without the correlations, groups and poi of parameters that an edit has removed."""
    # Of each constraint, only the parameters that it declares are sure to be there.
    declared = (one for constraint in specification.constraints for one in constraint.formula._declared)
    alone = tuple(FormulaConstraint(Formula(str(formula.name(one.name)), one), 0.0, 1.0) for one in declared)
    bare = replace(specification, correlations={}, poi=None, groups={}, constraints=alone)
    left = {one.name for one in spell_out(bare)[1].parameters}
    for constraint in specification.constraints:
        if lost := [name for name in constraint.formula._names if name not in left]:
            remedy = "regularise(0)" if constraint.is_penalty else "replace(constraints=...)"
            raise InputError(
                f"this edit leaves no parameter {lost[0]!r}, which the constraint on {constraint.formula.name!r:.80} "
                f"needs; remove that first, with {remedy}"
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
