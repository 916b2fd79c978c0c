"""Other names for channels, processes and parameters."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hepcount._util.checks import check_choice, check_name
from hepcount.errors import InputError
from hepcount.model.channel import Channel
from hepcount.model.keywords import check_channels, check_correlations
from hepcount.model.modifiers import Modifier
from hepcount.model.modifiers.curves import OWN_PARAMETERS
from hepcount.model.modifiers.systematics import SystematicModifier
from hepcount.model.parameters import Origin, Parameter
from hepcount.model.process import Process, check_process_name
from hepcount.model.specification import Specification
from hepcount.model.terms.tables import Terms


class NewNames(NamedTuple):
    """Mappings from old names to new ones."""

    channels: Mapping[str, str]
    processes: Mapping[str, str]
    parameters: Mapping[str, str]


def check_names(
    specification: Specification,
    terms: Terms,
    channels: Mapping[str, str] | None,
    processes: Mapping[str, str] | None,
    parameters: Mapping[str, str] | None,
) -> NewNames:
    known_processes = dict.fromkeys(name for _, name in specification.processes)
    names = NewNames(
        _checked(channels, [one.name for one in specification.channels], "channel"),
        _checked(processes, list(known_processes), "process"),
        _checked(parameters, [*(one.name for one in terms.parameters), *terms.per_bin_groups], "parameter"),
    )
    for name in names.processes.values():
        check_process_name(name, "process", "rename")
    return names


def _checked(names: Mapping[str, str] | None, known: list[str], what: str) -> dict[str, str]:
    if not isinstance(names, Mapping | None):
        raise InputError(f"rename takes mappings from old names to new ones, not {names!r:.80}")
    return {
        check_choice(old, known, what): check_name(new, f"the new name of {old!r}")
        for old, new in (names or {}).items()
    }


def rename(specification: Specification, terms: Terms, new_names: NewNames) -> Specification:
    """All three at once. A generated name follows its channel and process."""
    channels, processes, parameters = new_names

    def moved(origin: Origin) -> Origin:
        process, stem = origin.process and processes.get(origin.process, origin.process), origin.stem
        if origin.process and process and origin.source == OWN_PARAMETERS:
            stem = process + stem.removeprefix(origin.process)
        elif origin.process and process and stem.endswith(origin.process):
            stem = stem.removesuffix(origin.process) + process
        channel = origin.channel and channels.get(origin.channel, origin.channel)
        return origin._replace(stem=stem, channel=channel, process=process)

    names = {one.name: moved(one.origin).name for one in terms.parameters if one.origin}
    for old, new in parameters.items():
        if old in names:
            raise InputError(f"{old!r} is named after its channel and process; rename those, or use a shared Factor")
        members = [name for name in terms.groups.get(old, ()) if name.startswith(f"{old}[")]
        names |= {old: new} | {name: new + name.removeprefix(old) for name in members}
    _check_fixed_alike(specification.fixed, terms, names)
    if taken := terms.centres.intersection(names.values()):
        raise InputError(f"a formula reads {min(taken)!r} as the centre of a bin, so no parameter can have that name")
    specification = specification.with_processes(lambda _, process: process.bin_by_bin(names, unless=parameters))

    def rewrite(parameter: Parameter) -> Parameter:
        if (name := names.get(parameter.name, parameter.name)) == parameter.name:
            return parameter
        origin = parameter.origin and moved(parameter.origin)
        return replace(parameter, name=name, origin=origin, group=parameters.get(parameter.group, parameter.group))

    def renamed(channel: Channel) -> Channel:
        parts = [
            replace(one, name=processes.get(one.name, one.name), modifiers=_merged(one)) for one in channel._processes
        ]
        binning = replace(channel._binning, channel=channels.get(channel.name, channel.name))
        changed = channel._with(binning=binning, processes=parts)
        if len({part.name for part in parts}) < len(parts):
            raise InputError(f"two processes of channel {channel.name!r} would have one name; give each its own")
        return changed

    def each(old: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names.get(name, name) for name in old))

    def by_new_name(values: Mapping[str, float]) -> dict[str, float]:
        return merge_values({names.get(name, name): value} for name, value in values.items())

    specification = specification.with_modifiers(lambda modifier: modifier._rewritten(rewrite))
    asimov = specification.asimov
    pairs = [(each(pair), rho) for pair, rho in specification.correlations.items()]
    return replace(
        specification,
        channels=check_channels(map(renamed, specification.channels)),
        correlations=check_correlations(((pair[0], pair[1]), rho) for pair, rho in pairs if len(pair) == 2),
        strengths={
            (channels.get(channel, channel), processes.get(process, process)): strength
            for (channel, process), strength in specification.strengths.items()
        },
        poi=specification.poi and each(specification.poi),
        floored=frozenset(channels.get(name, name) for name in specification.floored),
        asimov=asimov and asimov._replace(unmasked=tuple(channels.get(name, name) for name in asimov.unmasked)),
        groups={group: each(members) for group, members in specification.groups.items()},
        fixed=by_new_name(specification.fixed),
        measurements=by_new_name(specification.measurements),
    )


def _check_fixed_alike(fixed: Collection[str], terms: Terms, names: Mapping[str, str]) -> None:
    """Merging must not fix a parameter that floats."""
    held = {names.get(name, name): name for name in fixed}
    for one in terms.declared:
        if one.name not in fixed and (other := held.get(names.get(one.name, one.name))):
            raise InputError(f"{other!r} is fixed and {one.name!r} is not, so they cannot become one; fix both first")


def _merged(process: Process) -> tuple[Modifier, ...]:
    """The modifiers, where two Norms that have got one name multiply, and two Shapes add."""
    found: dict[object, Modifier] = {}
    for position, modifier in enumerate(process.modifiers):
        key = (type(modifier), modifier._parameter) if isinstance(modifier, SystematicModifier) else position
        twin: Any = found.get(key)
        found[key] = modifier if twin is None else twin._plus(modifier, process.nominal)
    return tuple(found.values())


def merge_values(parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Values by parameter, where several may speak of the same one."""
    merged: dict[str, float] = {}
    for part in parts:
        for name, value in part.items():
            if merged.setdefault(name, value) != value:
                raise InputError(
                    f"{name!r} would stand at both {merged[name]:g} and {value:g}; rename or fix it in one way"
                )
    return merged
