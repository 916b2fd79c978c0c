"""The arguments of `Model`: checked, and put into a specification."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_choice, check_covariance, check_name, check_number
from hepcount.distributions.dirichlet import Dirichlet, dirichlet_with_auxiliary
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError
from hepcount.model.channel import Channel
from hepcount.model.matching import order_for_bins, order_for_channels
from hepcount.model.modifiers import Formula, Free, Strength
from hepcount.model.modifiers.factors import as_strength
from hepcount.model.parameters import DEFAULT_STRENGTH
from hepcount.model.patterns import Patterns, as_patterns, select, select_processes
from hepcount.model.specification import (
    FormulaConstraint,
    Place,
    Specification,
    Strengths,
    count_bins,
    signal_channels,
    signal_places,
)

FLOORS = ("bin", "process")

_MAX_COVARIANCE_BINS = 5000

#: The mean and the standard deviation of each formula, which is text or a `Formula`.
ConstraintsByFormula = Mapping[Any, tuple[float, float]]

CORRELATIONS_FORM = "correlations must map pairs of names to numbers, as in {('a', 'b'): 0.6}"


class Keywords(TypedDict, total=False):
    """The arguments of `Model`."""

    channels: Channel | Iterable[Channel]
    fractions: Dirichlet | None
    shared_background: GammaDirichlet | None
    correlations: Mapping[tuple[str, str], float] | None
    covariance: ArrayLike | None
    strengths: Strengths | None
    poi: Patterns | None
    floor: str | Mapping[str, str]
    groups: Mapping[str, Patterns] | None
    constraints: ConstraintsByFormula | None


def with_keywords(specification: Specification, keywords: Keywords) -> Specification:
    channels, new = specification.channels, specification
    if "fractions" in keywords:
        new = replace(new, fractions=check_fractions(keywords["fractions"], channels))
    if "shared_background" in keywords:
        new = replace(new, shared_background=check_shared_background(keywords["shared_background"], channels))
    if "covariance" in keywords:
        new = replace(new, covariance=check_background_covariance(keywords["covariance"], channels))
    if "correlations" in keywords:
        if not isinstance(correlations := keywords["correlations"], Mapping | None):
            raise InputError(f"{CORRELATIONS_FORM}, not {correlations!r:.80}")
        new = replace(new, correlations=check_correlations((correlations or {}).items()))
    if "strengths" in keywords:
        strengths, default = check_strengths(keywords["strengths"], channels)
        new = replace(new, strengths=strengths, default_strength=default)
    if "poi" in keywords:
        new = replace(
            new, poi=None if (poi := keywords["poi"]) is None else tuple(as_patterns(poi, "parameter of interest"))
        )
    if "floor" in keywords:
        new = replace(new, floored=check_floor(keywords["floor"], channels))
    if "groups" in keywords:
        if not isinstance(groups := keywords["groups"], Mapping | None):
            raise InputError(f"groups must map names to patterns, as in {{'jets': ['jes*']}}, not {groups!r:.80}")
        new = replace(
            new,
            groups={
                check_name(n, "a group's name"): tuple(as_patterns(p, "parameter")) for n, p in (groups or {}).items()
            },
        )
    if "constraints" in keywords:
        penalties = (one for one in new.constraints if one.is_penalty)
        new = replace(new, constraints=(*check_constraints(keywords["constraints"]), *penalties))
    return new


def check_channels(channels: Channel | Iterable[Channel]) -> tuple[Channel, ...]:
    found = tuple([channels] if isinstance(channels, Channel) or not isinstance(channels, Iterable) else channels)
    if not found:
        raise InputError("a model needs at least one Channel")
    names = set()
    for channel in found:
        if not isinstance(channel, Channel):
            raise InputError(f"a model takes a Channel or a list of them, not {channel!r:.80}")
        if channel.name in names:
            raise InputError(f"two channels are called {channel.name!r}; give each its own name")
        names.add(channel.name)
    return found


def check_fractions(fractions: Dirichlet | None, channels: Sequence[Channel]) -> Dirichlet | None:
    if fractions is None:
        return None
    if not isinstance(fractions, Dirichlet):
        raise InputError(f"fractions must be a Dirichlet, not {fractions!r:.80}; fixed ones go into the signals")
    sharing = signal_channels(channels)
    if len(fractions) != len(sharing):
        raise InputError(
            f"the concentration of fractions has length {len(fractions)}, but {len(sharing)} channels have "
            "a signal; give one entry for each, or use Channel.split() for one fraction a bin"
        )
    return entries_of(fractions, order_for_channels(fractions._bins, [one._binning for one in sharing], "fractions"))


def check_shared_background(shared: GammaDirichlet | None, channels: Sequence[Channel]) -> GammaDirichlet | None:
    if shared is None:
        return None
    if not isinstance(shared, GammaDirichlet):
        raise InputError(f"shared_background must be a GammaDirichlet, not {shared!r:.80}")
    if len(shared) != (bins := count_bins(channels)):
        raise InputError(f"shared_background has {len(shared)} fractions, but the channels have {bins} bins")
    order = order_for_bins(shared._bins, [channel._binning for channel in channels], "the shared background")
    shares = shared.fractions
    return GammaDirichlet(shared.total, entries_of(shares, order) if isinstance(shares, Dirichlet) else shares[order])


def check_background_covariance(covariance: ArrayLike | None, channels: Sequence[Channel]) -> Array | None:
    if covariance is None:
        return None
    if (bins := count_bins(channels)) > _MAX_COVARIANCE_BINS:
        raise InputError(f"covariance= stops at {_MAX_COVARIANCE_BINS:,} bins; this model has {bins:,}")
    if bins == 1 and as_floats(covariance, "covariance").ndim == 0:
        covariance = np.reshape(covariance, (1, 1))
    return frozen(check_covariance(covariance, bins, "covariance (one row for each bin)"))


def check_correlations(pairs: Iterable[tuple[tuple[str, str], float]]) -> dict[tuple[str, str], float]:
    """Each pair once, with its names in order."""
    found: dict[tuple[str, str], float] = {}
    for pair, value in pairs:
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2 and all(isinstance(n, str) for n in pair)):
            raise InputError(f"{CORRELATIONS_FORM}; {pair!r} is not a pair of two different names")
        rho = check_number(value, f"the correlation of {pair}")
        if abs(rho) > 1:
            raise InputError(f"the correlation of {pair} is {rho:g}; it must lie between -1 and 1")
        if found.setdefault((min(pair), max(pair)), rho) != rho:
            raise InputError(f"the correlation of {pair} is given twice, with different values")
    return found


def check_constraints(given: ConstraintsByFormula | None) -> tuple[FormulaConstraint, ...]:
    form = "constraints must map formulas to a mean and a standard deviation, as in {'a - b': (0, 0.1)}"
    if not isinstance(given, Mapping | None):
        raise InputError(f"{form}, not {given!r:.80}")
    found = []
    for key, pair in (given or {}).items():
        formula = key if isinstance(key, Formula) else Formula(key)
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{form}, but {formula.name!r:.80} has {pair!r:.80}")
        if not formula._names:
            raise InputError(f"the constrained formula {formula.name!r:.80} names no parameter")
        what = f"of the constraint on {formula.name!r:.80}"
        mean, std = check_number(pair[0], f"the mean {what}"), check_number(pair[1], f"the std {what}", positive=True)
        found.append(FormulaConstraint(formula, mean, std))
    return tuple(found)


def check_strengths(given: Strengths | None, channels: Sequence[Channel]) -> tuple[dict[Place, Strength], Strength]:
    """The strength of each signal that a pattern names, and that of all others.

    Where patterns overlap, an exact name wins over a wildcard, and "channel/process" over "process".
    """
    if not isinstance(given, Mapping):
        return {}, Free(DEFAULT_STRENGTH) if given is None else as_strength(given)
    places, claims = signal_places(channels), dict[Place, tuple[int, str]]()
    strengths = {pattern: as_strength(strength) for pattern, strength in given.items()}
    for pattern in given:
        if not isinstance(pattern, str):
            raise InputError(f"the keys of strengths are patterns of 'process' or 'channel/process', not {pattern!r}")
        for place in select_processes(pattern, places, "signal process"):
            rank = 3 if pattern == "/".join(place) else 2 if pattern == place[1] else int(pattern != "*")
            best, rival = claims.setdefault(place, (rank, pattern))
            if rank == best and repr(strengths[rival]) != repr(strengths[pattern]):
                raise InputError(
                    f"the patterns {rival!r} and {pattern!r} of strengths both match {'/'.join(place)!r}; "
                    "narrow one, or add that name itself"
                )
            claims[place] = max((best, rival), (rank, pattern))
    order = list(given)
    ordered = sorted(claims, key=lambda place: order.index(claims[place][1]))
    return {place: strengths[claims[place][1]] for place in ordered}, Free(DEFAULT_STRENGTH)


def check_floor(floor: str | Mapping[str, str], channels: Sequence[Channel]) -> frozenset[str]:
    names = [channel.name for channel in channels]
    if not isinstance(floor, Mapping):
        return frozenset(names if check_choice(floor, FLOORS, "floor") == "process" else ())
    rules = {name: rule for pattern, rule in floor.items() for name in select(pattern, names, "channel")}
    return frozenset(name for name, rule in rules.items() if check_choice(rule, FLOORS, "floor") == "process")


def entries_of(dirichlet: Dirichlet, order: Array) -> Dirichlet:
    return dirichlet_with_auxiliary(dirichlet.concentration[order], dirichlet._auxiliary_counts[order])
