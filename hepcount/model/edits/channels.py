"""Other channels or processes, and what that leaves of the rest of a specification."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from hepcount.errors import InputError
from hepcount.model.channel import Channel
from hepcount.model.keywords import Keywords, check_channels, with_keywords
from hepcount.model.modifiers import Strength
from hepcount.model.specification import Place, Specification, signal_channels, signal_places
from hepcount.model.terms.spelling import spell_out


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
    return replace(
        specification,
        channels=channels,
        strengths=_strengths_for(specification, signal_places(channels)),
        floored=specification.floored & {channel.name for channel in channels},
    )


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


def _strengths_for(specification: Specification, places: Sequence[Place]) -> dict[Place, Strength]:
    """A signal in a new place takes the strength that its name had elsewhere, or the one that all signals had."""
    old = {place: specification.strength_of(place) for place in signal_places(specification.channels)}
    strengths = {place: one for place, one in specification.strengths.items() if place in places}
    for channel, process in places:
        if (channel, process) in old or not specification.strengths:
            continue
        namesakes = [one for (_, name), one in old.items() if name == process]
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
