"""Leaving out channels, processes and parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import suggest
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError
from hepcount.model.changes import ModelChange
from hepcount.model.channel import Channel
from hepcount.model.edits.channels import with_channels
from hepcount.model.edits.parameters import nominal_values
from hepcount.model.edits.scaling import in_events, scaled_gamma, with_values_scaled
from hepcount.model.modifiers.mc_errors import Shift
from hepcount.model.parameters import MC_STATISTICS, Origin
from hepcount.model.patterns import Patterns, as_patterns, matching, select, select_processes
from hepcount.model.process import COVARIANCE, OWN_GAMMA, SHARED, GammaBins, Process
from hepcount.model.specification import Place, Specification
from hepcount.model.terms.channels import mc_groups
from hepcount.model.terms.spelling import spell_out
from hepcount.model.terms.tables import Terms

#: A Gamma whose term peaks at its mean does so to this relative precision.
_ROUNDING = 1e-14


def drop(
    specification: Specification,
    terms: Terms,
    channels: Patterns,
    processes: Patterns,
    parameters: Patterns,
    within: Patterns | None,
) -> Specification:
    # All patterns are matched against the whole model, before any part of it is gone.
    places = list(specification.processes)
    gone = {place for one in as_patterns(processes, "process") for place in select_processes(one, places, "process")}
    names = select(channels, [one.name for one in specification.channels], "channel")
    if chosen := select(parameters, [one.name for one in terms.parameters], "parameter", terms.groups):
        only = None if within is None else _places_within(within, places)
        specification, terms = spell_out(_drop_parameters(specification, terms, chosen, only))
    elif within is not None:
        raise InputError("within= says where parameters are dropped, so it needs parameters=")
    if names:
        specification = _drop_channels(specification, terms, names)
    return _drop_processes(specification, gone) if gone else specification


def _places_within(patterns: Patterns, places: Collection[Place]) -> set[Place]:
    """Each pattern is one of channels, of processes, or of "channel/process"."""
    chosen: set[Place] = set()
    for pattern in as_patterns(patterns, "channel or process"):
        channels = matching(pattern, dict.fromkeys(channel for channel, _ in places))
        chosen |= {place for place in places if place[0] in channels}
        if not channels or matching(pattern, dict.fromkeys(process for _, process in places)):
            chosen.update(select_processes(pattern, places, "channel or process"))
    return chosen


def _drop_channels(specification: Specification, terms: Terms, names: Collection[str]) -> Specification:
    channels = [channel for channel in specification.channels if channel.name not in names]
    if not channels:
        raise InputError(f"dropping every channel leaves nothing to fit; keep one: {suggest('', names)}")
    kept = np.repeat([one.name not in names for one in specification.channels], np.diff(terms.layout.offsets))
    shared, covariance = specification.shared_background, specification.covariance
    if shared is not None:
        if isinstance(shared.fractions, Dirichlet):
            raise InputError(
                "a part of a shared background with Dirichlet fractions is no GammaDirichlet; mask the channel "
                "instead, or give another with replace(shared_background=...) first"
            )
        share = float(shared.fractions[kept].sum())
        shared = GammaDirichlet(scaled_gamma(shared.total, share), shared.fractions[kept] / share) if share else None
        specification = with_values_scaled(specification, terms, {SHARED: share})
    if covariance is not None:
        covariance = frozen(covariance[np.ix_(kept, kept)])
    return with_channels(replace(specification, shared_background=shared, covariance=covariance), channels)


def _drop_processes(specification: Specification, places: Collection[Place]) -> Specification:
    channels = specification.with_processes(lambda c, one: None if (c.name, one.name) in places else one).channels
    if not any(channel._processes for channel in channels) and specification.shared_background is None:
        names = dict.fromkeys(name for _, name in specification.processes)
        raise InputError(f"dropping every process leaves nothing to fit; keep one: {suggest('', names)}")
    return with_channels(specification, channels)


def _drop_parameters(
    specification: Specification, terms: Terms, names: Collection[str], only: Collection[Place] | None
) -> Specification:
    """Modifiers go, and a factor, a Gamma, an MC error or a row of the covariance is known at its nominal value."""
    nominal = nominal_values(specification, terms)
    values = {name: nominal[name] for name in names}
    origins = {one.origin for one in terms.parameters if one.name in values and one.origin}
    touched = specification.with_processes(lambda c, one: one if only is None or (c.name, one.name) in only else None)
    needed = {*terms.strengths, *(touched if only is None else replace(touched, constraints=())).formula_names}
    needed |= {origin.name for origin in origins if origin.source not in (OWN_GAMMA, MC_STATISTICS, COVARIANCE, SHARED)}
    needed |= {origin.name for origin in origins if origin.source == SHARED and origin.channel}
    if stuck := sorted(values.keys() & needed):
        raise InputError(
            f"{stuck[0]!r} is a strength, a fraction or part of a formula, so the model cannot do without it; "
            f"hold it with fix({stuck[0]!r})"
        )
    shared, covariance = specification.shared_background, specification.covariance
    if shared is not None and SHARED in names and only is None:
        shared = GammaDirichlet(Gamma(mean=values[SHARED], std=0), shared.fractions)
    if covariance is not None and only is None:
        starts = dict(zip((one.name for one in specification.channels), terms.layout.offsets, strict=False))
        kept = np.ones(len(covariance))
        kept[[starts[one.channel] + (one.bin or 0) for one in origins if one.source == COVARIANCE and one.channel]] = 0
        covariance = frozen(covariance * np.outer(kept, kept))
    counting_events = [one.origin for one in in_events(specification, terms) if one.origin]
    growth: dict[str, float] = {}
    changes = [ModelChange("drop", "", "", name, "removed") for name in names if only is None]

    def without(channel: Channel, process: Process) -> Process:
        if only is not None and (channel.name, process.name) not in only:
            return process
        stems = [stem for stem, members in mc_groups(specification, channel).items() if process in members]
        own = [o for o in origins if o.channel == channel.name and (o.process == process.name or o.stem in stems)]
        if only is not None:
            had = {
                *(origin.name for origin in own),
                *(n for m in process.bin_by_bin(values).modifiers for n in m._names),
            }
            changes.extend(ModelChange("drop", channel.name, process.name, n, "removed") for n in names if n in had)
        left, factor = _without(process, values, own)
        if (factor == 1).all():
            return left
        if (factor < 0).any() and (process.gamma or process.mixture):
            raise InputError(
                f"channel {channel.name!r}: the Gamma {process.name!r} cannot take over a negative factor; fix it"
            )
        for origin in counting_events:
            follows_factors = origin.source == OWN_GAMMA or process.has_own_mc_stat
            if follows_factors and (origin.channel, origin.process) == (channel.name, process.name):
                growth[origin.name] = float(factor[origin.bin or 0])
        return left.scaled(factor)

    edited = replace(specification.with_processes(without), shared_background=shared, covariance=covariance)
    edited = with_values_scaled(edited, terms, {name: by for name, by in growth.items() if by not in (0, 1)})
    if not changes:
        raise InputError(f"none of the processes within those patterns has any of the parameters {list(names)!r:.200}")
    return with_channels(edited, edited.channels).with_changes(changes)


def _without(process: Process, values: Mapping[str, float], origins: list[Origin]) -> tuple[Process, Array]:
    """The process without these parameters, and the factor in each bin that keeps its yields as they were.

    `origins` are those of its own Gammas and MC errors that go.
    """
    factor, is_uncertain, has_error = np.ones(len(process.nominal)), *np.ones((2, len(process.nominal)), dtype=bool)
    for origin in origins:
        index = origin.bin or 0
        if origin.source == OWN_GAMMA:
            is_uncertain[index], factor[index] = False, values[origin.name] / process.nominal[index]
        elif origin.source == MC_STATISTICS:
            has_error[index] = False
    factor[np.abs(factor - 1) < _ROUNDING] = 1.0
    modifiers = []
    for modifier in process.bin_by_bin(values).modifiers:
        left, held = modifier._without(values)
        if isinstance(left, Shift):  # it also holds the errors of the bins that have a Poisson factor instead
            left = left._scaled(1.0 * has_error)
        modifiers.append(left)
        factor = factor * held
    gamma = process.gamma
    return replace(
        process,
        modifiers=tuple(filter(None, modifiers)),
        variances=None if process.variances is None else process.variances * has_error,
        gamma=gamma and GammaBins(*(np.where(is_uncertain, column, np.inf) for column in gamma)),
        mixture=process.mixture if is_uncertain[0] else None,
    ), factor
