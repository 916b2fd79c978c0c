"""A pyhf JSON workspace as a Model with pyhf's own likelihood.

A published one has ten thousand modifiers, so little is done for each.
"""

from __future__ import annotations

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import suggest
from hepcount.errors import InputError, WarningText, warn
from hepcount.histograms.binned import Binned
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
from hepcount.model.parameters import DEFAULT_STRENGTH, Parameter, standard_normal
from hepcount.model.process import MC_STATISTICS
from hepcount.model.sample import Sample

_MODIFIER_KEYS = {"name", "type", "data"}
_WITHOUT_DATA = ("lumi", "normfactor", "shapefactor")
#: A modifier's parameters in each channel: one for each bin, or a single one.
_Parameters = dict[str, list[Parameter | None]]
_Settings = dict[str, Node]
_PER_BIN_ERRORS = ("staterror", "shapesys")


class FileSample(NamedTuple):
    channel: str
    nominal: Array
    where: str


class ModifierUse(NamedTuple):
    """One modifier on one sample."""

    name: str
    kind: str
    content: Any
    sample: FileSample
    #: Whether it is a histosys that changes nothing, as most in published files are.
    is_idle: bool

    @property
    def data(self) -> Node:
        return Node(self.content, f"{self.sample.where}, modifier {self.name!r}, data")


class Modified(NamedTuple):
    """A sample's yields, and its modifiers by kind and name."""

    nominal: Array
    uses: dict[tuple[str, str], ModifierUse]


def _by_name(node: Node, noun: str, *keys: str) -> dict[str, dict[str, Node]]:
    found: dict[str, dict[str, Node]] = {}
    for entry in node.entries(noun, at_least=1):
        table = entry.table(("name", *keys))
        if found.setdefault(table["name"].text(), table) is not table:
            entry.fail(f"two {noun}s have this name; give each its own")
    return found


def _read_samples(channel: str, node: Node, data: dict[str, Node]) -> dict[str, Modified]:
    if channel not in data:
        raise InputError(f"channel {channel!r} has no observation of its name; {suggest(channel, data)}")
    if not isinstance(data[channel].value, list) or not data[channel].value:
        data[channel].expected("a list of numbers")
    samples = {}
    for name, table in _by_name(node, "sample", "data", "modifiers").items():
        nominal, listed = table["data"].numbers(len(data[channel].value)), table["modifiers"]
        sample = FileSample(channel, nominal, listed.where.removesuffix(", modifiers"))
        uses: dict[tuple[str, str], ModifierUse] = {}
        if not isinstance(listed.value, list) or not all(map(_is_plainly_right, listed.value)):
            _check_modifiers(listed)
        idle = {"hi_data": table["data"].value, "lo_data": table["data"].value}
        for entry in listed.value:
            kind, content = entry["type"], entry["data"]
            use = ModifierUse(entry["name"], kind, content, sample, kind == "histosys" and content == idle)
            if content is not None and kind in _WITHOUT_DATA:
                use.data.expected(f"null, as a {kind} has no data")
            if uses.setdefault((kind, use.name), use) is not use:
                use.data.fail(f"the sample has this {kind} twice; give it once")
        samples[name] = Modified(nominal, uses)
    return samples


def _is_plainly_right(entry: Any) -> bool:
    """A quick test that needs no place for a message. What fails it gets the full check."""
    return bool(
        isinstance(entry, dict)
        and entry.keys() == _MODIFIER_KEYS
        and entry["type"] in MODIFIER_TYPES
        and isinstance(entry["name"], str)
        and entry["name"].isascii()
        and entry["name"].strip()
    )


def _check_modifiers(listed: Node) -> None:
    for entry in listed.entries("modifier"):
        table = entry.table(("name", "type", "data"))
        table["name"].text()
        table["type"].choice(MODIFIER_TYPES)


def read_workspace(document: Any, measurement: str | None, hidden: Hidden, *, has_file_limits: bool) -> FileModel:
    top = _top_level(Node(document))
    data = {name: entry["data"] for name, entry in _by_name(top["observations"], "observation", "data").items()}
    channels = {
        name: _read_samples(name, entry["samples"], data)
        for name, entry in _by_name(top["channels"], "channel", "samples").items()
    }
    uses: defaultdict[str, list[ModifierUse]] = defaultdict(list)
    for samples in channels.values():
        for sample in samples.values():
            for use in sample.uses.values():
                uses[use.name].append(use)
    poi, settings = _read_measurement(top["measurements"], measurement, uses)
    parameters = {name: _parameters(parameter_name(name, uses), uses[name], settings.get(name, {})) for name in uses}
    chosen = _parameters_of_interest(poi, uses, parameters)
    strength = None if chosen else poi.value
    stated = _stated_strength(settings.get(poi.value, {}) if chosen is None else {})
    modifiers = _ModifierMaker(parameters, strength)
    # Published files keep the observations of validation regions that their model leaves out.
    counts = {
        name: data[name].numbers()
        for name, samples in channels.items()
        if not hidden.covers(name, any(modifiers.is_signal(one) and one.nominal.any() for one in samples.values()))
    }
    observed = mark_asimov(counts, counts)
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
        if use.kind != kind and {use.kind, kind} != {"normsys", "histosys"}:
            use.data.fail(f"this {use.kind} has the name of a {kind}; only normsys and histosys can share one")
        if kind == "shapesys" and use is not first:
            use.data.fail("a shapesys belongs to one sample, but another has one of this name; rename it")
    if kind == "lumi" and not {"auxdata", "sigmas"} <= settings.keys():
        first.data.fail(f"the measurement must give auxdata and sigmas for {first.name!r}")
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

    def __init__(self, parameters: dict[str, _Parameters], strength: str | None) -> None:
        self._parameters, self._strength = parameters, strength
        self._seen: set[str] = set()
        self._is_standard: dict[str, bool] = {}

    def is_signal(self, sample: Modified) -> bool:
        return ("normfactor", self._strength) in sample.uses

    def of(self, sample: Modified) -> list[Modifier]:
        """An idle histosys is kept only where it is the first to bring its parameter."""
        kept = [use for use in sample.uses.values() if not (use.is_idle and use.name in self._seen)]
        self._seen.update(use.name for use in kept)
        return [self._modifier(use) for use in kept if use.name != self._strength]

    def _modifier(self, use: ModifierUse) -> Modifier:
        parameters = self._parameters[use.name][use.sample.channel]
        if use.kind not in ("normsys", "histosys") or (pull := parameters[0]) is None:
            size = len(use.sample.nominal)
            return Scale(parameters[:size] if use.kind in PER_BIN else parameters * size)
        made = _norm(use, pull.name) if use.kind == "normsys" else _shape(use, pull.name)
        if use.name not in self._is_standard:
            self._is_standard[use.name] = pull == standard_normal(pull.name)
        return made if self._is_standard[use.name] else with_parameter(made, pull)


def _norm(use: ModifierUse, name: str) -> Norm:
    """Here and in `_shape`, data that are plainly right skip the checks that would say where they are wrong."""
    match use.content:
        case {"hi": float(up), "lo": float(down)} if len(use.content) == 2 and 0 < up < np.inf and 0 < down < np.inf:
            return Norm(name, up=up, down=down)
    data = use.data.table(("hi", "lo"))
    up, down = data["hi"].number(), data["lo"].number()
    with located(use.data.where):
        return Norm(name, up=up, down=down)


def _shape(use: ModifierUse, name: str) -> Shape:
    size = len(use.sample.nominal)
    match use.content:
        case {"hi_data": list(high), "lo_data": list(low)} if len(use.content) == 2 and len(high) == len(low) == size:
            if set(map(type, both := high + low)) == {float} and math.isfinite(sum(both)):
                return Shape(name, up=Binned(frozen(high)), down=Binned(frozen(low)))
    data = use.data.table(("hi_data", "lo_data"))
    up, down = (frozen(data[side].numbers(size)) for side in ("hi_data", "lo_data"))
    return Shape(name, up=Binned(up), down=Binned(down))


def _channel(name: str, observed: Any, samples: dict[str, Modified], modifiers: _ModifierMaker) -> Channel:
    signal, background = (
        {
            process_name(process, samples): Sample(sample.nominal, *modifiers.of(sample))
            for process, sample in samples.items()
            if modifiers.is_signal(sample) == is_signal
        }
        for is_signal in (True, False)
    )
    return Channel(name, observed, signal=signal, background=background)
