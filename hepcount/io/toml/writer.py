"""A Model as an analysis file that holds all of it, axes and variances included."""

from __future__ import annotations

import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.histograms.axis import Axis
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import Node, located
from hepcount.io.toml.priors import (
    Values,
    dirichlet_table,
    gamma_table,
    mixture_table,
    parameter_table,
    shared_background_table,
)
from hepcount.io.toml.reader import FORMAT_VERSION, read_analysis
from hepcount.io.toml.syntax import Table, Value, section
from hepcount.model.channel import Channel
from hepcount.model.keywords import check_strengths
from hepcount.model.model import Model
from hepcount.model.modifiers import Factor, Free, Modifier, Scale, Shape, Strength
from hepcount.model.modifiers.base import Writing
from hepcount.model.parameters import DEFAULT_STRENGTH
from hepcount.model.process import Process
from hepcount.model.specification import FormulaConstraint, Place, Specification, signal_places
from hepcount.model.terms.remarks import reading_warnings


def write_analysis(model: Model) -> str:
    """The text, once it is seen to read back as the same model."""
    text = "\n".join(_AnalysisWriter(model._specification).sections())
    with located("the model cannot be saved, as its file would not read back"), HistogramFiles(Path()) as files:
        if read_analysis(text, files) != model:
            raise InputError("it would be another model")
    return text


class _AnalysisWriter:
    """Collects the parameters that the modifiers name while it writes those."""

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self._file = Writing()

    def sections(self) -> Iterator[str]:
        specification, strengths = self._specification, self._strengths()
        channels = [text for channel in specification.channels for text in self._channel(channel)]
        is_by_pattern = any(isinstance(value, dict) for value in strengths.values())
        top = {"strengths": strengths} if strengths and not is_by_pattern else {}
        constraints = [self._constraint(one) for one in specification.constraints]
        settings = _settings(specification) | ({"constraints": constraints} if constraints else {})
        yield section("", {"format_version": FORMAT_VERSION, **top, **settings})
        tables: dict[str, Mapping[str, Value]] = {
            "strengths": strengths if is_by_pattern else {},
            "parameters": {name: parameter_table(one) for name, one in self._file.parameters.items()},
            "groups": specification.groups,
            "fixed": specification.fixed,
            "auxiliary_data": specification.measurements,
        }
        yield from (section(f"[{name}]", table) for name, table in tables.items() if table)
        yield from channels

    def _strengths(self) -> Table:
        """One for all signals, or by process, or by channel and process: the first that says the same."""
        specification = self._specification
        places = dict.fromkeys([*specification.strengths, *signal_places(specification.channels)])
        wanted = {place: self._strength(specification.strength_of(place)) for place in places}
        first = next(iter(wanted.values()), None) or self._strength(specification.default_strength)
        if all(table == first for table in wanted.values()):
            is_default = first == {"free": DEFAULT_STRENGTH} and DEFAULT_STRENGTH not in self._file.parameters
            return {} if is_default else first
        by_process = {process: specification.strength_of((channel, process)) for channel, process in places}
        again = check_strengths(by_process, specification.channels)[0]
        if _same_in_order({place: self._strength(one) for place, one in again.items()}, wanted):
            return {process: self._strength(one) for process, one in by_process.items()}
        return {"/".join(place): table for place, table in wanted.items()}

    def _strength(self, strength: Strength) -> Table:
        return strength._written(self._file)

    def _constraint(self, constraint: FormulaConstraint) -> Table:
        table = constraint.formula._written(self._file) | {"mean": constraint.mean, "std": constraint.std}
        return table | ({"penalty": True} if constraint.is_penalty else {})

    def _channel(self, channel: Channel) -> Iterator[str]:
        binning, table = channel._binning, Table(name=channel.name)
        self._file.shape = shape = binning.fitted_shape if binning.size > 1 else ()
        if channel._is_held_out:
            table["held_out"] = True
        if channel._counts is not None:
            counts = channel._counts.reshape(shape)
            table["observed"] = {"asimov": counts} if channel._is_asimov else counts
        else:
            table |= {"masked": True} | ({} if channel._processes else {"observed": np.zeros(shape)})
        if binning.axes is not None:
            table["axes"] = list(map(_axis_table, binning.axes))
            table |= {"flow": binning.flow} if binning.flow != "drop" else {}
        yield section("[[channel]]", table)
        for process in channel._processes:
            role = "signal" if process.is_signal else "background"
            yield section(f"[[channel.{role}]]", self._process(process, shape))

    def _process(self, process: Process, shape: tuple[int, ...]) -> Table:
        table, nominal = Table(name=process.name), process.nominal.reshape(shape)
        if process.mixture is not None:
            table["yields"] = mixture_table(process.mixture)
        elif process.gamma is not None:
            shapes, rates, counts = (column.reshape(shape) for column in process.gamma)
            table["yields"] = gamma_table(shapes, rates, counts, nominal)
        elif isinstance(computed := process.as_sample().yields, Modifier):
            table["yields"] = computed._written(self._file)
        else:
            table["yields"] = nominal
        if process.variances is not None:
            table["variances"] = process.variances.reshape(shape)
        if process.has_own_mc_stat:
            table["mc_stat"] = "own"
        if modifiers := _as_saved(process, table["yields"]):
            table["modifiers"] = [modifier._written(self._file) for modifier in modifiers]
        return table


def _settings(specification: Specification) -> Table:
    names = [one.name for one in specification.channels]
    by_channel = {name: "process" for name in names if name in specification.floored}
    shared, pairs = specification.shared_background, specification.correlations.items()
    texts = (*specification.warnings, *reading_warnings(specification))
    settings: dict[str, Value | None] = {
        "poi": specification.poi,
        "floor": "process" if len(by_channel) == len(names) else by_channel or None,
        "fractions": None if specification.fractions is None else dirichlet_table(specification.fractions),
        "shared_background": None if shared is None else shared_background_table(shared),
        "correlations": [{"between": pair, "value": value} for pair, value in pairs] or None,
        "covariance": specification.covariance,
        "asimov": specification.asimov and specification.asimov._asdict(),
        "changes": [{k: v for k, v in one._asdict().items() if v} for one in specification.changes] or None,
        "warnings": [{"code": text.code, "text": str(text)} for text in texts] or None,
    }
    return {key: value for key, value in settings.items() if value is not None}


def _same_in_order(first: dict[Place, Table], second: dict[Place, Table]) -> bool:
    """The order in which strengths first appear is that of their parameters."""
    orders = [list(dict.fromkeys(map(repr, each.values()))) for each in (first, second)]
    return first == second and orders[0] == orders[1]


def _as_saved(process: Process, yields: Value) -> list[Modifier]:
    """The process's modifiers, in forms that a `Sample` takes and that read back the same."""
    modifiers, size = list(process.as_sample().modifiers), len(process.nominal)
    uses = Counter(one.name for one in modifiers if one._is_factor)
    for position, one in enumerate(modifiers):
        # Renaming can put one factor on a process twice, which only a factor by bin allows.
        if uses[one.name] > 1 and isinstance(one, Free | Factor):
            parts = one._bin_by_bin(size)
            modifiers[position] = Scale([one._parameter] * size) if parts is one else parts
    if not (isinstance(yields, dict) and process.shapes):
        return modifiers
    # A Gamma's mean may read back with another last digit. Its Shapes follow it.
    mean = _mean_of(yields)
    return [
        one._with_templates(*(side + (mean - process.nominal) for side in (one.up, one.down)))
        if isinstance(one, Shape)
        else one
        for one in modifiers
    ]


def _mean_of(gamma: Table) -> Array:
    with HistogramFiles(Path()) as files:
        return np.ravel(Values(files).gamma(Node(tomllib.loads(section("", gamma)))).mean())


def _axis_table(axis: Axis) -> Table:
    bins: Table = {"categories": axis.categories} if axis.edges is None else {"edges": axis.edges}
    texts = {"name": axis.name, "label": "" if axis.label == axis.name else axis.label}
    flows = {key: True for key, is_set in (("underflow", axis.underflow), ("overflow", axis.overflow)) if is_set}
    return bins | {key: text for key, text in texts.items() if text.strip()} | flows
