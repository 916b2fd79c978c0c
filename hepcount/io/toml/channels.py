"""The channels of an analysis file, with their axes and processes."""

from __future__ import annotations

import difflib
import math
import warnings
from typing import Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import Binned, read_binned
from hepcount.io.node import Node, located
from hepcount.io.toml.modifiers import Modifiers
from hepcount.io.toml.priors import GAMMA_KEYWORDS, Values, one_of
from hepcount.model.binning import Binning
from hepcount.model.channel import Channel
from hepcount.model.hidden import Hidden
from hepcount.model.modifiers.curves import ComputedYields
from hepcount.model.patterns import select
from hepcount.model.sample import Asimov, Sample

_SAMPLE_KEYWORDS = ("yields", "modifiers", "mc_stat")
#: A table with one of these keys is one process. The list is part of the format: a word added to it
#: would change the meaning of files that have a process of that name.
_PROCESS_KEYWORDS = (*_SAMPLE_KEYWORDS, *GAMMA_KEYWORDS)
#: These are keywords only in a table that is one process.
_LATER_KEYWORDS = ("variances", "auxiliary_counts")
# As process names, these would add an uncertainty to the yield.
_WORDS_FOR_STD = ("err", "error", "errors", "sd", "sigma", "stddev", "stdev", "unc", "uncertainty")
_CATEGORY_AXES = ("region", "process", "variation")
_CATEGORY_LABELS = ("data", "signal", "background", "nominal")
_CATEGORY_KEYWORDS = (*_CATEGORY_AXES, *_CATEGORY_LABELS, "modifiers", "variations", "blind", "sets")
_CHANNEL_KEYWORDS = ("observed", "masked", "signal", "background", "axes", "flow", "split", "from_categories")


class Channels:
    """Reads the channels of one analysis file."""

    def __init__(self, values: Values, modifiers: Modifiers, hidden: Hidden) -> None:
        self._values, self._modifiers, self._hidden = values, modifiers, hidden

    def read(self, node: Node) -> list[Channel]:
        if "from_categories" in node.table((), open=True):
            table = node.table(("from_categories",), (*_CATEGORY_KEYWORDS, "flow", "split"))
        else:
            table = node.table(("name",), (*_CHANNEL_KEYWORDS, "held_out"))
        flow = table["flow"].choice(("drop", "fold", "keep")) if "flow" in table else "drop"
        is_split = "split" in table and table["split"].flag()
        if "from_categories" not in table:
            parts = self._channel(node, table, flow, is_split)
            return [part._held_out() for part in parts] if "held_out" in table and table["held_out"].flag() else parts
        histogram = self._values.yields(table["from_categories"])
        options = {key: self._category_option(key, table[key]) for key in _CATEGORY_KEYWORDS if key in table}
        with located(node.where):
            if self._hidden and options.get("blind") is not True:
                with warnings.catch_warnings(action="ignore"):  # the second reading gives them
                    empty = Channel.from_categories(histogram, flow=flow, **dict[str, Any](options, blind=True))
                options["blind"] = [
                    *select(options.get("blind") or (), [one.name for one in empty], "region"),
                    *(one.name for one in empty if all(map(self._is_hidden, one.split() if is_split else [one]))),
                ]
            channels = Channel.from_categories(histogram, flow=flow, **options)
        return [part for channel in channels for part in channel.split()] if is_split else channels

    def _is_hidden(self, channel: Channel) -> bool:
        return self._hidden.covers(channel.name, bool(channel.signal.any()))

    def _channel(self, node: Node, table: dict[str, Node], flow: str, is_split: bool) -> list[Channel]:
        name, is_masked = table["name"].text(), "masked" in table and table["masked"].flag()
        if "observed" not in table and not is_masked:
            node.fail("the key 'observed' is missing; for a channel with no data write masked = true")
        roles = {role: self._processes(table[role]) for role in ("signal", "background") if role in table}
        # Masked counts are opened only where nothing else says how many bins there are.
        observed = self._observed(table["observed"]) if "observed" in table and not (is_masked and roles) else None
        given = observed._yields if isinstance(observed, Asimov) else observed
        data = None if given is None else read_binned(given, f"channel {name!r}: the data")
        # Counts that may be hidden lend the channel their bins, and go in once its signal and its parts are known.
        is_deferred = is_masked or bool(self._hidden)
        first = data.emptied() if is_deferred and data else observed
        if "axes" in table and _has_curve(roles):  # which needs the axes as soon as it is put on the channel
            axes = tuple(map(_axis, table["axes"].entries("axis", at_least=1)))
            empty = Binned(np.zeros([len(axis) + 2 for axis in axes]), None, axes)
            channel = Channel(name, empty, flow=flow, **roles)._with_data(first)
            binning = channel._binning
        else:
            channel = Channel(name, first, flow=flow, **roles)
            binning = channel._binning
            if "axes" in table:
                channel = channel._with(binning=_binning(table["axes"], binning, flow))
        parts = channel.split() if is_split else [channel]
        if not is_deferred or data is None:
            return parts
        shown: list[Any] = [observed]
        if is_split:
            counts = binning.flatten(data, "the data")[0]
            shown = [Asimov(count) if isinstance(observed, Asimov) else count for count in counts]
        return [
            part._with_data(None if is_masked or self._is_hidden(part) else own)
            for part, own in zip(parts, shown, strict=True)
        ]

    def _category_option(self, key: str, node: Node) -> Any:
        if key == "modifiers":
            return {process: self._modifiers.listed(listed) for process, listed in node.named().items()}
        if key == "variations" and isinstance(node.value, dict):
            return {pattern: treatment.text() for pattern, treatment in node.named().items()}
        if key == "sets":
            sets = {name: one.table(("members", "method")) for name, one in node.named().items()}
            return {name: (one["members"].texts(), one["method"].text().lower()) for name, one in sets.items()}
        if key == "blind" and isinstance(node.value, bool):
            return node.value
        if key in ("region", "signal", "background", "variations", "blind") and isinstance(node.value, list):
            return [label.value if type(label.value) is int else label.text() for label in node.entries("label")]
        if key == "region" and node.value is False:  # TOML has no None
            return None
        return node.value if type(node.value) is int and key not in ("variations", "blind") else node.text()

    def _observed(self, node: Node) -> Any:
        if not isinstance(node.value, dict):
            return self._values.yields(node)
        expected = self._values.yields(node.table(("asimov",))["asimov"])
        with located(node.where):
            return Asimov(expected)

    def _processes(self, node: Node) -> Any:
        """One process, or several by name: as a table of names, or as a list of tables that each have a name."""
        if isinstance(node.value, list) and any(isinstance(item, dict) for item in node.value):
            found = {}
            for entry in node.entries(node.where.rpartition(", ")[2]):
                name = entry.table(("name",), (*_PROCESS_KEYWORDS, *_LATER_KEYWORDS))["name"].text()
                if name in found:
                    entry.fail("two processes have this name; give each its own")
                found[name] = self._process(entry.without("name"))
            return found
        if not isinstance(node.value, dict) or any(key.lower() in _PROCESS_KEYWORDS for key in node.value):
            return self._process(node)
        _check_process_names(node)
        return {name: self._process(item) for name, item in node.named().items()}

    def _process(self, node: Node) -> Any:
        if not isinstance(node.value, dict):
            return self._values.yields(node)
        table = node.table((), (*_PROCESS_KEYWORDS, *_LATER_KEYWORDS))
        mc_stat: Any = True if "variances" in table else None
        if (choice := table.get("mc_stat")) is not None:
            mc_stat = "own" if str(choice.value).lower() == "own" else choice.flag()
        if "yields" in table:
            given = node.table((), (*_SAMPLE_KEYWORDS, "variances"))["yields"]
            if not isinstance(given.value, dict):
                yields = self._values.yields(given)
            elif given.table((), open=True).keys() & {"curve", "morph"}:
                yields = self._modifiers.modifier(given)
            else:
                yields = self._values.gamma(given)
            if "variances" in table:
                yields = self._with_variances(yields, table["variances"])
        elif table.keys() <= {*_SAMPLE_KEYWORDS, "variances"}:
            node.fail("the key 'yields' is missing")
        else:
            yields = self._values.gamma(node.without(*_SAMPLE_KEYWORDS))
        modifiers = self._modifiers.listed(table["modifiers"]) if "modifiers" in table else []
        with located(node.where):
            return Sample(yields, *modifiers, mc_stat=mc_stat)

    def _with_variances(self, yields: Any, node: Node) -> Binned:
        given = yields, self._values.yields(node)
        if not all(isinstance(part, float | list | np.ndarray) for part in given):
            node.fail("these are numbers, and go with yields that are numbers; a histogram or a Gamma has its own")
        with located(node.where):
            values, variances = (read_binned(part, "each of yields and variances").values for part in given)
        if values.shape != variances.shape:
            node.fail(f"has the shape {variances.shape}, but the yields have {values.shape}")
        return Binned(values, variances)


def _has_curve(given: Any) -> bool:
    if isinstance(given, dict):
        return any(map(_has_curve, given.values()))
    return isinstance(given, Sample) and any(
        isinstance(one, ComputedYields) for one in (given.yields, *given.modifiers)
    )


def _check_process_names(node: Node) -> None:
    """``{ value = 10, error = 2 }`` must not pass for two processes that add up to 12."""
    if not node.value:
        node.fail("is empty; give its yields, or leave it out")

    def is_nearly_keyword(name: str) -> bool:
        swapped = any(sorted(name) == sorted(keyword) for keyword in GAMMA_KEYWORDS)
        return swapped or bool(difflib.get_close_matches(name, GAMMA_KEYWORDS, cutoff=0.8))

    plain = [name.lower() for name, item in node.value.items() if not isinstance(item, dict)]
    if len(plain) > 1 and (set(plain) & set(_WORDS_FOR_STD) or all(map(is_nearly_keyword, plain))):
        node.fail(
            f"{list(node.value)!r:.100} would be processes that add up. For a yield and its uncertainty write "
            "{ mean = ..., std = ... }; for processes of these names write each as name = { yields = ... }"
        )


def _binning(node: Node, bare: Binning, flow: str) -> Binning:
    """Axes for a channel of plain numbers, which are its fitted bins."""
    if bare.axes is not None:
        node.fail("the channel's histograms have their own; leave these out")
    axes = tuple(map(_axis, node.entries("axis", at_least=1)))
    binning = Binning(bare.channel, tuple(map(len, axes)), axes, flow, source="the channel")
    if bare.shape not in (binning.fitted_shape, (binning.size,)) and not bare.size == binning.size == 1:
        node.fail(f"they have the shape {binning.fitted_shape}, but the yields have {bare.shape}")
    return binning


def _axis(node: Node) -> Axis:
    table = node.table((), ("edges", "categories", "name", "label", "underflow", "overflow"))
    name, label = (table[key].text() if key in table else "" for key in ("name", "label"))
    underflow, overflow = (key in table and table[key].flag() for key in ("underflow", "overflow"))
    if one_of(node, table, ("edges", "categories")) == "categories":
        categories = tuple(entry.value for entry in table["categories"].entries("category", at_least=1))
        if not all(isinstance(one, str | int) for one in categories) or len(set(categories)) < len(categories):
            table["categories"].expected("names or whole numbers that all differ")
        return Axis(None, categories, name, label or name, overflow=overflow)
    edges = read_edges(table["edges"])
    if not ((edges[1:] > edges[:-1]).all() or (edges[1:] < edges[:-1]).all()):
        table["edges"].fail("must increase, or all decrease")
    return Axis(edges, None, name, label or name, underflow, overflow)


def read_edges(node: Node) -> Array:
    entries = node.entries("edges", at_least=2)
    return frozen([edge.value if edge.value in (-math.inf, math.inf) else edge.number() for edge in entries])
