"""From a specification to its terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError, WarningText
from hepcount.histograms.binned import check_bin_count
from hepcount.model.modifiers import Strength
from hepcount.model.parameters import Kind, Parameter
from hepcount.model.patterns import select
from hepcount.model.response import true_bin_of
from hepcount.model.specification import AsimovOrigin, Place, Specification, count_bins, signal_places
from hepcount.model.terms import joint
from hepcount.model.terms.assembly import Assembly
from hepcount.model.terms.channels import add_channel
from hepcount.model.terms.remarks import reading_notes, reading_warnings
from hepcount.model.terms.tables import CONSTRAINT_COUNT, Cells, Layout, Terms

#: A strength whose signal vanishes only at infinity, as with 1 / T, is held at this multiple of its start.
_FAR_OUT = 1e20


def spell_out(specification: Specification) -> tuple[Specification, Terms]:
    """The terms, and the specification with names in place of its patterns.

    What it fixes or measures anew but no longer has, after an edit, is left out.
    """
    specification = replace(specification, asimov=_asimov_origin(specification), strengths=_strengths(specification))
    assembly, strengths = _assemble(specification)
    cells, members, channels = assembly.cells(), assembly.members, specification.channels
    strength_names = assembly.names_in(strengths)
    own_groups = _own_groups(members)
    groups = {
        name: tuple(select(patterns, assembly.positions, "parameter", own_groups))
        for name, patterns in specification.groups.items()
    }
    poi = specification.poi and tuple(
        dict.fromkeys(
            n for one in specification.poi for n in select(one, assembly.positions, "parameter", own_groups | groups)
        )
    )
    fixed, measurements = (
        {name: value for name, value in given.items() if name in assembly.positions}
        for given in (specification.fixed, specification.measurements)
    )
    _measure(assembly, measurements)
    declared = tuple(members)
    joint.hold(assembly, fixed)
    idle = _hold_idle_factors(assembly, cells, strength_names)
    _check_formulas(cells, members)
    by_default = [name for name in strength_names if members[assembly.positions[name]].kind == Kind.FREE]
    counts = [np.zeros(one._binning.size) if one.observed is None else one.observed for one in channels]
    terms = Terms(
        parameters=tuple(members),
        declared=declared,
        simplices=tuple(assembly.simplices),
        blocks=tuple(assembly.blocks),
        cells=cells,
        counts=np.concatenate([*counts, np.full(len(assembly.layout.constraints), CONSTRAINT_COUNT)]),
        layout=replace(assembly.layout, processes=tuple(assembly.processes)),
        strengths=tuple(strength_names),
        poi=tuple(name for name in (by_default if poi is None else poi) if not members[assembly.positions[name]].fixed),
        groups=own_groups | groups,
        warnings=(*specification.warnings, *reading_warnings(specification), *idle),
        shared_errors=assembly.shared_errors(),
        centres=frozenset(assembly.centres),
    )
    return replace(specification, poi=poi, groups=groups, fixed=fixed, measurements=measurements), terms


def _asimov_origin(specification: Specification) -> AsimovOrigin | None:
    """The record of how Asimov data were made, less the channels that an edit has given other data or none."""
    filled = [one.name for one in specification.channels if one._is_asimov and not one._is_held_out]
    if specification.asimov is None or not filled:
        return None
    return specification.asimov._replace(unmasked=tuple(n for n in specification.asimov.unmasked if n in filled))


def _strengths(specification: Specification) -> Mapping[Place, Strength]:
    """The strengths that were given, and then those of the true bins of each `Response`."""
    signals = ((place, one) for place, one in specification.processes.items() if one.is_signal)
    marked = ((place, true_bin_of(one.modifiers)) for place, one in signals if place not in specification.strengths)
    return {**specification.strengths, **{place: mark.strength for place, mark in marked if mark}}


def _assemble(specification: Specification) -> tuple[Assembly, list[Strength]]:
    """All parameters and cells, and the strengths that are in use."""
    specification = specification.with_processes(lambda channel, one: one.placed(channel._binning, channel.observed))
    channels, shared = specification.channels, specification.shared_background
    check_bin_count(count_bins(channels), "the model")
    layout = Layout(
        channels=tuple(channel._binning for channel in channels),
        is_masked=tuple(channel.observed is None for channel in channels),
        is_asimov=tuple(channel._is_asimov and not channel._is_held_out for channel in channels),
        is_held_out=tuple(channel._is_held_out for channel in channels),
        held_out_counts=tuple(channel._counts if channel._is_held_out else None for channel in channels),
        notes=reading_notes(specification),
        asimov=specification.asimov,
    )
    assembly, binnings = Assembly(layout), {binning.channel: binning for binning in layout.channels}
    # Strengths come first among the parameters, in the order in which they were given.
    places = dict.fromkeys([*specification.strengths, *signal_places(channels)])
    strengths = [specification.strength_of(place) for place in places]
    for (name, _), strength in zip(places, strengths, strict=True):
        strength._slots(assembly, binnings[name])
    fractions = (
        {} if specification.fractions is None else joint.add_fractions(assembly, channels, specification.fractions)
    )
    background = np.concatenate([channel.background for channel in channels]) + (0 if shared is None else shared.mean())
    for position, channel in enumerate(channels):
        add_channel(
            assembly, specification, position, fractions.get(channel.name), background[layout.bins_of(position)]
        )
    if shared is not None:
        joint.add_shared_background(assembly, shared)
    if specification.covariance is not None:
        joint.add_covariance(assembly, specification.covariance, _background_at_start(assembly, specification))
    if specification.correlations:
        joint.add_correlations(assembly, specification.correlations)
    constraints = joint.add_constraints(assembly, specification.constraints, specification.fixed)
    assembly.layout = replace(layout, constraints=constraints)
    return assembly, strengths


def _background_at_start(assembly: Assembly, specification: Specification) -> Array:
    """The total in each bin. Unlike a channel alone, the model knows every parameter that a formula names."""
    channels, shared = specification.channels, specification.shared_background
    starts = specification.factor_starts(assembly.members)
    totals = [np.zeros(channel._binning.size) for channel in channels]
    for total, channel in zip(totals, channels, strict=True):
        total += sum(one.at_start(channel._binning, starts) for one in channel._processes if not one.is_signal)
    return np.asarray(np.concatenate(totals) + (0 if shared is None else shared.mean()))


def _own_groups(members: list[Parameter]) -> dict[str, tuple[str, ...]]:
    groups: dict[str, list[str]] = {}
    for member in members:
        if member.group:
            groups.setdefault(member.group, []).append(member.name)
    return {group: tuple(names) for group, names in groups.items()}


def _measure(assembly: Assembly, measurements: Mapping[str, float]) -> None:
    members = assembly.members
    for name, value in measurements.items():
        members[assembly.positions[name]] = members[assembly.positions[name]].measured_as(value)
    if measurements:
        assembly.simplices = [
            replace(simplex, concentration=np.array([members[i].prior_shape for i in simplex.index]))
            for simplex in assembly.simplices
        ]


def _hold_idle_factors(assembly: Assembly, cells: Cells, strengths: list[str]) -> list[WarningText]:
    """A free parameter that moves no fitted bin has no best fit and no posterior.

    A strength whose signal is all masked is held at zero: that is the background-only fit of a blind analysis.
    """
    members, layout, names = assembly.members, assembly.layout, tuple(assembly.positions)
    is_used = is_fitted = cells.used_parameters(names)
    if any(layout.is_masked):
        is_fitted = cells.take(layout.fitted_bins[cells.bin]).used_parameters(names)
        if layout.constraints:  # constraints alone do not measure the strengths
            counted = cells.take(layout.fitted_bins[cells.bin] & (cells.bin < layout.offsets[-1]))
            is_strength = np.isin(names, strengths)
            is_fitted &= ~is_strength | counted.used_parameters(names)[is_strength].any()
    empty, masked = list[str](), list[str]()
    for i in np.flatnonzero(~is_fitted).tolist():
        member = members[i]
        if member.kind != Kind.FREE or member.fixed:
            continue
        if is_used[i] and member.name in strengths:
            members[i] = member.held_at(_value_for_no_signal(member, cells, members))
        else:
            members[i] = member.held_at(member.nominal)
            (masked if is_used[i] else empty).append(member.name)
    if all(layout.is_masked):
        masked = []  # nothing is fitted, so nothing is missed
    reasons = (empty, "scales only empty bins"), (masked, "scales only masked channels, whose errors leave it out,")
    return [
        WarningText(
            "idle-factor",
            f"the free factor {found[0]!r} {reason} and is held fixed"
            + (f", like {len(found) - 1} more" if len(found) > 1 else ""),
        )
        for found, reason in reasons
        if found
    ]


def _value_for_no_signal(strength: Parameter, cells: Cells, members: list[Parameter]) -> float:
    """Zero. Where a formula has a pole there, as 1 / T has, a value so far out that it vanishes; else the start."""
    starts = {member.name: member.start for member in members}

    def formulas_at(value: float) -> Array:
        return np.array(
            [one.evaluate(starts | {strength.name: value}) for one in cells.formulas if strength.name in one.names]
        )

    if strength.lower <= 0 <= strength.upper and np.isfinite(formulas_at(0.0)).all():
        return 0.0
    far = _FAR_OUT * strength.nominal
    if strength.lower <= far <= strength.upper and len(values := formulas_at(far)):
        has_vanished = np.abs(values) <= _FAR_OUT**-0.25 * np.abs(formulas_at(strength.nominal))
        return far if has_vanished.all() else strength.nominal
    return strength.nominal


def _check_formulas(cells: Cells, members: list[Parameter]) -> None:
    if not cells.formulas:
        return
    starts = {member.name: member.start for member in members}
    for expression in cells.formulas:
        if not np.isfinite(value := expression.evaluate(starts)):
            at = ", ".join(f"{name} = {starts[name]:g}" for name in expression.names)
            raise InputError(
                f"the formula {str(expression)!r:.200} is {value} at the start ({at:.200}): it divides by zero or "
                "leaves a function's domain there. Give its parameters another start= or limits="
            )
