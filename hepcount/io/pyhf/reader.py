"""A pyhf JSON workspace as a Model with pyhf's own likelihood.

A published one has ten thousand modifiers, so little is done for each.
"""

from __future__ import annotations

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, filterfalse
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import suggest
from hepcount.errors import InputError, WarningText, warn
from hepcount.io.conventions import (
    FileModel,
    choose_measurement,
    mark_asimov,
    parameter_name,
    process_name,
    strength_of_file,
)
from hepcount.io.node import Node, located
from hepcount.io.pyhf.parameters import DEFAULT_BOUNDS, MODIFIER_TYPES, PER_BIN, SETTINGS, make_parameters
from hepcount.model.channel import Channel
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, with_warnings
from hepcount.model.modifiers import Modifier, Norm, Scale, Shape, with_parameter
from hepcount.model.modifiers.mc_errors import StatError
from hepcount.model.parameters import DEFAULT_STRENGTH, Parameter, standard_normal
from hepcount.model.process import MC_STATISTICS
from hepcount.model.sample import Sample

_SIDES = ("hi_data", "lo_data")
_PULLS = ("normsys", "histosys")
_WITHOUT_DATA = ("lumi", "normfactor", "shapefactor")
#: A modifier's parameters in each channel: one for each bin, or a single one.
_Parameters = dict[str, list[Parameter | None]]
_Settings = dict[str, Node]
_PER_BIN_ERRORS = ("staterror", "shapesys")


class FileSample(NamedTuple):
    channel: str
    nominal: Array
    where: str
    #: The data of each modifier, by its type and name.
    modifiers: dict[tuple[str, str], Any]


class ModifierUse(NamedTuple):
    """One modifier on one sample."""

    name: str
    kind: str
    sample: FileSample

    @property
    def data(self) -> Node:
        content = self.sample.modifiers[self.kind, self.name]
        return Node(content, f"{self.sample.where}, modifier {self.name!r}, data")


def _by_name(node: Node, noun: str, *keys: str) -> dict[str, dict[str, Node]]:
    found: dict[str, dict[str, Node]] = {}
    for entry in node.entries(noun, at_least=1):
        table = entry.table(("name", *keys))
        if found.setdefault(table["name"].text(), table) is not table:
            entry.fail(f"two {noun}s have this name; give each its own")
    return found


def _read_samples(channel: str, node: Node, data: dict[str, Node]) -> dict[str, FileSample]:
    if channel not in data:
        raise InputError(f"channel {channel!r} has no observation of its name; {suggest(channel, data)}")
    if not isinstance(data[channel].value, list) or not data[channel].value:
        data[channel].expected("a list of numbers")
    samples = {}
    for name, table in _by_name(node, "sample", "data", "modifiers").items():
        nominal, listed = table["data"].numbers(len(data[channel].value)), table["modifiers"]
        where = listed.where.removesuffix(", modifiers")
        samples[name] = FileSample(channel, nominal, where, _modifier_data(listed))
    return samples


def _modifier_data(listed: Node) -> dict[tuple[str, str], Any]:
    """A list that is plainly right skips the checks that would say where it is wrong."""
    with suppress(KeyError, TypeError):
        found = {(entry["type"], entry["name"]): entry["data"] for entry in listed.value}
        if isinstance(listed.value, list) and sum(map(len, listed.value)) == 3 * len(found):
            return found
    found = {}
    for entry in listed.entries("modifier"):
        table = entry.table(("name", "type", "data"))
        key = table["type"].choice(MODIFIER_TYPES), table["name"].text()
        if key in found:
            table["data"].fail(f"the sample has this {key[0]} twice; give it once")
        found[key] = table["data"].value
    return found


def _uses(samples: Iterable[FileSample]) -> dict[str, list[ModifierUse]]:
    """By name. Of each normsys and histosys only the first is listed, as the others add nothing to its parameter."""
    uses: dict[str, list[ModifierUse]] = {}
    pulls: set[tuple[str, str]] = set()
    for sample in samples:
        for kind, name in filterfalse(pulls.__contains__, sample.modifiers):
            place = Node(None, f"{sample.where}, modifier {name!r}")
            use = ModifierUse(
                place.child(name, "name").text(), place.child(kind, "type").choice(MODIFIER_TYPES), sample
            )
            if kind in _WITHOUT_DATA and use.data.value is not None:
                use.data.expected(f"null, as a {kind} has no data")
            if kind in _PULLS:
                pulls.add((kind, name))
            uses.setdefault(name, []).append(use)
    return uses


def read_workspace(document: Any, measurement: str | None, hidden: Hidden, *, has_file_limits: bool) -> FileModel:
    top = _top_level(Node(document))
    data = {name: entry["data"] for name, entry in _by_name(top["observations"], "observation", "data").items()}
    channels = {
        name: _read_samples(name, entry["samples"], data)
        for name, entry in _by_name(top["channels"], "channel", "samples").items()
    }
    uses = _uses(sample for samples in channels.values() for sample in samples.values())
    poi, settings = _read_measurement(top["measurements"], measurement, uses)
    parameters = {name: _parameters(parameter_name(name, uses), uses[name], settings.get(name, {})) for name in uses}
    chosen = _parameters_of_interest(poi, uses, parameters)
    strength = None if chosen else poi.value
    stated = _stated_strength(settings.get(poi.value, {}) if chosen is None else {})
    modifiers = _ModifierMaker(parameters, strength, settings)
    # Published files keep the observations of validation regions that their model leaves out.
    counts = {
        name: data[name].numbers()
        for name, samples in channels.items()
        if not hidden.covers(name, any(modifiers.is_signal(one) and one.nominal.any() for one in samples.values()))
    }
    observed = mark_asimov(counts)
    model = Model(
        [_channel(name, observed.get(name), samples, modifiers) for name, samples in channels.items()],
        strengths=strength_of_file(stated, has_file_limits),
        poi=chosen,
    )
    name = strength if strength in uses else ""
    return FileModel(with_warnings(model, _dropped_errors(uses, settings)), stated.lower, name or "")


def _top_level(document: Node) -> dict[str, Node]:
    if isinstance(document.value, list) or (isinstance(document.value, dict) and "patches" in document.value):
        document.fail("this looks like a patch, not a workspace; load the workspace and give this file as its patch")
    if isinstance(document.value, dict) and "hepcount_version" in document.value:
        document.fail("this is a result of hepcount, not a model; open it with hepcount.load_result")
    top = document.table(("channels", "observations", "measurements", "version"))
    top["version"].choice(["1.0.0"])
    return top


def _read_measurement(
    node: Node, wanted: str | None, uses: dict[str, list[ModifierUse]]
) -> tuple[Node, dict[str, _Settings]]:
    """The name of the parameter of interest, and the settings of each parameter."""
    measurements = _by_name(node, "measurement", "config")
    name = choose_measurement(measurements, wanted)
    config = measurements[name]["config"].table(("poi", "parameters"))
    settings: dict[str, _Settings] = {}
    for entry in config["parameters"].entries("parameter"):
        table = entry.table(("name",), SETTINGS)
        if settings.setdefault(table["name"].text(), table) is not table:
            entry.fail("is set twice; merge the two entries")
    poi = config["poi"].value and config["poi"].text()  # pyhf writes "" for none
    if not isinstance(poi, str):
        config["poi"].expected("a name in quotes")
    for unused in settings:
        # HistFactory writes the settings of lumi whether or not a sample has it.
        if unused not in uses and unused not in ("lumi", poi):
            warn(
                "unused-setting",
                f"measurement {name!r} sets {unused!r}, but no sample has such a modifier; {suggest(unused, uses)}",
            )
    return config["poi"], settings


def _parameters_of_interest(
    poi: Node, uses: dict[str, list[ModifierUse]], parameters: dict[str, _Parameters]
) -> list[str] | None:
    """None where the measurement names a normfactor, or one that a signal has yet to bring: that is the strength."""
    modifier = poi.value if poi.value in uses else poi.value.rpartition("[")[0]
    if modifier not in uses:
        if twins := [name for name in uses if _letters(name) == _letters(poi.value) != ""]:
            poi.fail(f"no sample has the modifier {poi.value!r}; did you mean {twins[0]!r}?")
        return None
    if poi.value in uses and uses[modifier][0].kind == "normfactor":
        return None
    known = [one.name for part in parameters[modifier].values() for one in part if one]
    if not (names := [name for name in dict.fromkeys(known) if poi.value in (modifier, name)]):
        poi.fail(f"{poi.value!r} is no parameter; {suggest(poi.value, known)}")
    return names


def _letters(name: str) -> str:
    """What is left of a name whatever its letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _stated_strength(settings: _Settings) -> Parameter:
    """The strength with the start and the range that it has in pyhf."""
    bounds = {"bounds": Node([list(DEFAULT_BOUNDS)])}
    (strength,) = make_parameters(DEFAULT_STRENGTH, "normfactor", np.zeros(1), bounds | settings, "")
    assert strength is not None
    return strength


def _parameters(name: str, uses: list[ModifierUse], settings: _Settings) -> _Parameters:
    first, kind = uses[0], uses[0].kind
    by_channel: defaultdict[str, list[ModifierUse]] = defaultdict(list)
    for use in uses:
        by_channel[use.sample.channel].append(use)
        if use.kind != kind and {use.kind, kind} != set(_PULLS):
            use.data.fail(f"this {use.kind} has the name of a {kind}; only normsys and histosys can share one")
        if kind == "shapesys" and use is not first:
            use.data.fail("a shapesys belongs to one sample, but another has one of this name; rename it")
    if kind == "lumi" and not {"auxdata", "sigmas"} <= settings.keys():
        first.data.fail(f"the measurement must give auxdata and sigmas for {first.name!r}")
    if kind in _PULLS and not settings:
        return {channel: [standard_normal(name)] for channel in by_channel}
    if kind not in _PER_BIN_ERRORS:
        # Channels share the parameters of a shapefactor by the numbers of their bins.
        size, group = (max(len(use.sample.nominal) for use in uses), name) if kind in PER_BIN else (1, "")
        return dict.fromkeys(by_channel, make_parameters(name, kind, np.zeros(size), settings, group))
    # A staterror of one name in several channels runs through their bins, in the order of their names.
    errors = {channel: _relative_errors(by_channel[channel]) for channel in sorted(by_channel)}
    group = MC_STATISTICS if kind == "staterror" else name
    made = iter(make_parameters(name, kind, np.concatenate(list(errors.values())), settings, group))
    return {channel: [next(made) for _ in part] for channel, part in errors.items()}


def _total_and_error(uses: list[ModifierUse]) -> tuple[Array, Array]:
    """Of the samples of one channel that share a staterror or shapesys."""
    total = np.sum([use.sample.nominal for use in uses], axis=0)
    errors = np.array([use.data.numbers(len(total)) for use in uses])
    if uses[0].kind == "shapesys" and (errors < 0).any():
        uses[0].data.expected("uncertainties that are not negative")
    return total, np.hypot.reduce(errors, axis=0, initial=0.0)


def _relative_errors(uses: list[ModifierUse]) -> Array:
    """Zero where the total is not positive, as in pyhf."""
    total, error = _total_and_error(uses)
    relative: Array = error / np.where(total > 0, total, np.inf)
    if (relative > 1e100).any():
        uses[0].data.fail("the uncertainty is over 1e100 times the yield")
    return relative


def _dropped_errors(uses: dict[str, list[ModifierUse]], settings: dict[str, _Settings]) -> Iterator[WarningText]:
    """pyhf gives an error no parameter where the yield is not positive, and does not say so."""
    places = []
    for name, found in uses.items():
        if found[0].kind not in _PER_BIN_ERRORS or "fixed" in settings.get(name, {}):
            continue
        for channel in dict.fromkeys(use.sample.channel for use in found):
            total, error = _total_and_error([use for use in found if use.sample.channel == channel])
            places += [
                f"channel {channel!r}, bin {i}: the {found[0].kind} {name!r} of {error[i]:.3g} on {total[i]:.3g} events"
                for i in np.flatnonzero((total <= 0) & (error > 0))
            ]
    if places:
        more = f" (like {len(places) - 1} more)" if len(places) > 1 else ""
        yield WarningText(
            "dropped-error",
            f"{places[0]}{more} is left out, as in pyhf, since the "
            "yield is not positive; results are too precise by that much. A histosys can carry such an error",
        )


class _ModifierMaker:
    """Makes the modifiers of each sample, in the order of the model."""

    def __init__(
        self, parameters: dict[str, _Parameters], strength: str | None, settings: dict[str, _Settings]
    ) -> None:
        self._parameters, self._strength = parameters, strength
        #: The modifiers whose widths the measurement sets, whatever the samples' errors are.
        self._has_set_widths = {name for name, given in settings.items() if given.keys() & {"sigmas", "factors"}}
        #: The parameter of each normsys and histosys so far.
        self._pulls: dict[str, Parameter] = {}

    def is_signal(self, sample: FileSample) -> bool:
        return ("normfactor", self._strength) in sample.modifiers

    def of(self, sample: FileSample) -> tuple[Modifier, ...]:
        """Most histosys of published files change nothing. One is kept only if it is the first to bring its name."""
        made: list[Modifier] = []
        nominal, pulls = sample.nominal.tolist(), self._pulls
        idle = {"hi_data": nominal, "lo_data": nominal}
        varied = {
            name: content
            for (kind, name), content in sample.modifiers.items()
            if kind == "histosys" and (content != idle or name not in pulls)
        }
        templates = iter(_templates(varied, sample))
        for (kind, name), content in sample.modifiers.items():
            if kind == "histosys":
                if name in varied:
                    made.append(Shape._of(pulls.get(name) or self._pull(name), next(templates), next(templates)))
            elif kind == "normsys":
                made.append(_norm(pulls.get(name) or self._pull(name), content, name, sample))
            elif kind in _PER_BIN_ERRORS and name not in self._has_set_widths:
                made.append(StatError(self._parameters[name][sample.channel], content))
            elif name != self._strength:
                parameters, size = self._parameters[name][sample.channel], len(nominal)
                made.append(Scale(parameters[:size] if kind in PER_BIN else parameters * size))
        return tuple(made)

    def _pull(self, name: str) -> Parameter:
        (pull,) = next(iter(self._parameters[name].values()))
        assert pull is not None
        self._pulls[name] = pull
        return pull


def _norm(pull: Parameter, content: Any, name: str, sample: FileSample) -> Norm:
    """Here and in `_templates`, data that are plainly right skip the checks that would say where they are wrong."""
    if type(content) is dict and len(content) == 2:
        up, down = content.get("hi"), content.get("lo")
        if type(up) is float and type(down) is float and 0 < up < math.inf and 0 < down < math.inf:
            return Norm._of(pull, up, down)
    node = ModifierUse(name, "normsys", sample).data
    data = node.table(("hi", "lo"))
    up, down = data["hi"].number(), data["lo"].number()
    with located(node.where):
        return with_parameter(Norm(pull.name, up=up, down=down), pull)


def _templates(contents: dict[str, Any], sample: FileSample) -> Array:
    """The rows up and down of each of a sample's histosys in turn."""
    size = len(sample.nominal)
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        rows = [content[side] for content in contents.values() for side in _SIDES]
        is_plain = sum(map(len, contents.values())) == len(rows) and {*map(type, chain(*rows))} <= {float, int}
        if is_plain and (values := frozen(rows)).shape[1:] == (size,) and np.isfinite(values).all():
            return values
    tables = [ModifierUse(name, "histosys", sample).data.table(_SIDES) for name in contents]
    return frozen([table[side].numbers(size) for table in tables for side in _SIDES])


def _channel(name: str, observed: Any, samples: dict[str, FileSample], modifiers: _ModifierMaker) -> Channel:
    """The modifiers are checked and on the channel's bins already, so they join its processes as they are."""
    named = {process_name(process, samples): sample for process, sample in samples.items()}
    signal, background = (
        {process: Sample(sample.nominal) for process, sample in named.items() if modifiers.is_signal(sample) == role}
        for role in (True, False)
    )
    bare = Channel(name, observed, signal=signal, background=background)
    return bare._with_modifiers({process: modifiers.of(named[process]) for process in (*signal, *background)})
