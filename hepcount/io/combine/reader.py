"""A Combine datacard, for counts or TH1 templates, as a Model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import suggest
from hepcount.errors import WarningText, emit
from hepcount.histograms.binned import Binned
from hepcount.io.combine.card import Card
from hepcount.io.combine.parameters import CardParameters
from hepcount.io.combine.processes import CardProcess, ProcessReader
from hepcount.io.combine.templates import DATA, CardTemplates
from hepcount.io.conventions import and_more, mark_asimov, process_name
from hepcount.io.node import located
from hepcount.model import formula
from hepcount.model.channel import MAX_EVENTS_PER_BIN, Channel
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, model_of, with_warnings
from hepcount.model.modifiers import Formula, Free
from hepcount.model.modifiers.datacard import COMBINE_FLOOR
from hepcount.model.modifiers.mc_errors import AutoStatsRule, Simulated, auto_mc_statistics
from hepcount.model.parameters import DEFAULT_STRENGTH, Parameter
from hepcount.model.sample import Sample

#: The range that Combine gives r in a card's model.
_STRENGTH_RANGE = (0.0, 20.0)
#: Combine's tolerance for a stated observation against its histogram: relative, and absolute for none.
_OBSERVATION_TOLERANCE, _EMPTY_TOLERANCE = 0.005, 0.01
_MOST_OF_A_KIND = 3


def read_datacard(
    card: Card, templates: CardTemplates, mass: float | None, limits: str | None, hidden: Hidden
) -> Model:
    parameters = CardParameters(card, mass, has_bounds=limits == "combine")
    data = {
        channel: templates.bins(line, channel) if (line := templates.line(DATA, channel)) else Binned(np.zeros(()))
        for channel in card.observed
    }
    reader = ProcessReader(card, templates, parameters)
    processes: dict[str, list[CardProcess]] = {channel: [] for channel in card.observed}
    for position, column in enumerate(card.columns):
        if process := reader.read(position):
            processes[column.channel].append(process)
    counts = {
        channel: _counts(card, templates, channel)
        for channel, own in processes.items()
        if not hidden.covers(channel, any(process.column.is_signal for process in own))
    }
    for channel, values in counts.items():
        data[channel] = replace(data[channel], values=values if data[channel].axes is None else np.pad(values, 1))
    samples = {name: _samples(card, parameters, processes[name], name, data[name].inner) for name in data}
    used = {p.name for roles in samples.values() for role in roles for s in role.values() for p in _parameters_of(s)}
    constraints = {_constrained(parameters, name): (0.0, width) for name, (_, width) in card.constraints.items()}
    used |= {parameter.name for one in constraints for parameter in one._parameters}
    groups = _groups(card, parameters, used)
    _remark_unused(card, parameters, used)
    emit(_summary(card.remarks))
    observed = mark_asimov(data)
    has_signal = any(signal for signal, _ in samples.values())
    strength = Free(DEFAULT_STRENGTH, limits=_STRENGTH_RANGE) if limits and has_signal else None
    with located(card.rate_line):
        channels = [Channel(name, observed[name], signal=s, background=b) for name, (s, b) in samples.items()]
        channels = [one if one.name in counts else one._with_counts(None) for one in channels]
        model = Model(channels, strengths=strength, floor="process", groups=groups, constraints=constraints)
        if frozen := {name: value for name, value in parameters.frozen.items() if name in used}:
            model = model_of(replace(model._specification, fixed=frozen))
    return with_warnings(model, _summary(card.departures))


def _counts(card: Card, templates: CardTemplates, channel: str) -> Array:
    stated, where = card.observed[channel], card.observation_line
    line = templates.line(DATA, channel)
    if line is None:
        if not 0 <= stated <= MAX_EVENTS_PER_BIN:
            where.fail(
                f"bin {channel!r} has no data histogram, so it needs an observation from 0 to {MAX_EVENTS_PER_BIN:.0e}"
            )
        return np.array(stated)
    counts = templates.counts(line, channel)
    if stated != -1 and abs(counts.sum() - stated) > (_OBSERVATION_TOLERANCE * stated or _EMPTY_TOLERANCE):
        where.fail(f"bin {channel!r} observes {stated:g}, but {DATA} holds {counts.sum():g}; correct it, or write -1")
    return counts


def _samples(
    card: Card, parameters: CardParameters, processes: list[CardProcess], channel: str, counts: Array
) -> tuple[dict[str, Sample], dict[str, Sample]]:
    """A channel's signals and backgrounds."""
    if not processes:
        card.rate_line.fail(f"every rate of bin {channel!r} is zero; remove the bin")
    names = {process.column.process for process in processes}
    named = {process_name(process.column.process, names): process for process in processes}
    if processes[0].has_histogram:
        _lift_empty_bins(card, processes, channel, counts)
        if setting := card.auto_stats.get(channel):
            simulated = [Simulated(name, p.column.is_signal, p.nominal, p.errors, p.start) for name, p in named.items()]
            rule = AutoStatsRule(setting.threshold, setting.include_signal, parameters.shift_bound)
            for process, modifiers in zip(processes, auto_mc_statistics(channel, simulated, rule), strict=True):
                process.modifiers += modifiers
    signals, backgrounds = (
        {name: process.sample(parameters) for name, process in named.items() if process.column.is_signal == is_signal}
        for is_signal in (True, False)
    )
    return signals, backgrounds


def _lift_empty_bins(card: Card, processes: list[CardProcess], channel: str, counts: Array) -> None:
    """Zero stands for Combine's floor of a nominal yield, except where events are seen over no background."""
    backgrounds = [process.template for process in processes if not process.column.is_signal]
    is_empty = (counts > 0) & (np.max(backgrounds, axis=0, initial=0) <= 0)
    if not is_empty.any():
        return
    for process in processes:
        process.least = is_empty * COMBINE_FLOOR * (process.template.sum() if process.keeps_total else 1.0)
    if backgrounds:
        first, more = int(is_empty.argmax()), and_more(int(is_empty.sum()))
        text = (
            f"bin {channel!r} has events but no background in histogram bin {first}{more}; "
            f"as in Combine, each process expects about {COMBINE_FLOOR:g} there, so they weigh heavily; rebin"
        )
        card.remarks.append(WarningText("empty-background", card.rate_line.says(text)))


def _constrained(parameters: CardParameters, name: str) -> Formula:
    factor = parameters.modifier(name)
    return factor if isinstance(factor, Formula) else Formula(str(formula.name(factor.name)), factor)


def _parameters_of(sample: Sample) -> list[Parameter]:
    return [parameter for modifier in sample.modifiers for parameter in modifier._parameters]


def _groups(card: Card, parameters: CardParameters, used: Collection[str]) -> dict[str, list[str]]:
    """Without the members that act on nothing."""
    groups = {}
    for group, members in card.groups.items():
        for member, line in members.items():
            if member not in parameters.model_names:
                line.fail(f"no line defines the member {member!r:.60}; {suggest(member, parameters.model_names)}")
        if names := [name for member in members if (name := parameters.model_names[member]) in used]:
            groups[group] = names
    return groups


def _remark_unused(card: Card, parameters: CardParameters, used: Collection[str]) -> None:
    for param in card.params:
        if parameters.model_names[param.name] not in used and param.name not in card.used_elsewhere:
            text = f"no rateParam or formula uses the param {param.name!r}, so it is left out"
            card.remarks.append(WarningText("unused-param", param.line.says(text)))


def _summary(warnings: Sequence[WarningText]) -> list[WarningText]:
    """The first few of each kind, as a generated card may repeat one fault on a thousand lines."""
    by_code: defaultdict[str, list[WarningText]] = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        by_code[warning.code].append(warning)
    shown = []
    for code, same in by_code.items():
        shown += same[:_MOST_OF_A_KIND]
        if (more := len(same) - _MOST_OF_A_KIND) > 0:
            shown[-1] = WarningText(code, f"{shown[-1]} (and {more} more of this kind)")
    return shown
