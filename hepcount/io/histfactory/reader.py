"""A HistFactory model, from its top-level XML file, with the likelihood that ROOT builds from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import WarningText, warn
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import Binned, check_bin_count, read_padded, uproot_contents
from hepcount.io.conventions import (
    LARGEST,
    FileModel,
    choose_measurement,
    mark_asimov,
    process_name,
    strength_of_file,
)
from hepcount.io.histfactory.elements import XmlElement, find_file, parse_xml
from hepcount.io.histfactory.parameters import MeasurementParameters
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import located
from hepcount.io.text import read_text
from hepcount.model.channel import Channel
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, with_warnings
from hepcount.model.modifiers import Modifier, Scale, Shape, with_parameter
from hepcount.model.modifiers.mc_errors import StatError
from hepcount.model.process import MC_STATISTICS
from hepcount.model.sample import Sample

#: The relative MC error below which a bin gets no parameter, unless StatErrorConfig says otherwise.
_THRESHOLD = 0.05


def read_histfactory(
    text: str, files: HistogramFiles, measurement: str | None, hidden: Hidden, *, has_file_limits: bool
) -> FileModel:
    top = parse_xml(text)
    if top.tag != "Combination":
        top.fail("this is the file of one channel; load the top-level file, whose <Input> names it")
    for tag in ("Input", "Measurement"):
        if not top.find(tag):
            top.fail(f"the Combination has no <{tag}>")
    measurements = _by_name(top.find("Measurement"))
    chosen = measurements[choose_measurement(measurements, measurement)]
    elements = _by_name([_read_input(element, files) for element in top.find("Input")])
    samples = [sample for channel in elements.values() for sample in channel.find("Sample")]
    factors = [factor for sample in samples for factor in sample.find("NormFactor")]
    parameters = MeasurementParameters(chosen, top.find("Function"), factors, has_bounds=has_file_limits)
    found: dict[str, str] = {}
    readers = [_XmlChannel(element, files, found, parameters) for element in elements.values()]
    uses = Counter(one.name for sample in samples for one in sample.find("ShapeSys"))
    shared = {name for name, count in uses.items() if count > 1}
    channels = [reader.read(hidden, shared) for reader in readers]
    parameters.warn_of_unused_settings()
    unscaled = [sample for sample in samples if not sample.flag("NormalizeByTheory", default=True)]
    if unscaled and parameters.luminosity():
        text = 'NormalizeByTheory="False" changes nothing, as in ROOT: Lumi multiplies this sample too'
        parameters.warnings.append(WarningText("ignored-attribute", f"{unscaled[0].where}: {text}"))
    strengths: Any = {place: names for reader in readers for place, names in reader.strengths.items()}
    stated = parameters.by_root_name.get(parameters.strength)
    is_plain = stated is not None and all(names == [parameters.strength] for names in strengths.values())
    with located(chosen.where):
        if stated is not None and is_plain:
            strengths, poi = strength_of_file(stated, has_file_limits), None
        else:  # the range of a coupling, or of one of several strengths, is part of its meaning
            strengths = {place: parameters.factor(names) for place, names in strengths.items()} or None
            poi = [parameters.by_root_name[name].name for name in parameters.poi if name in parameters.by_root_name]
        # ROOT floors a sample that has a HistoSys at zero.
        floor = "process" if any(sample.find("HistoSys") for sample in samples) else "bin"
        model = Model(channels, strengths=strengths, poi=poi or None, floor=floor)
    model = with_warnings(model, parameters.warnings)
    return FileModel(model, stated.lower, parameters.strength) if stated is not None and is_plain else FileModel(model)


def _by_name(elements: Sequence[XmlElement]) -> dict[str, XmlElement]:
    found: dict[str, XmlElement] = {}
    for element in elements:
        if (first := found.setdefault(element.name, element)) is not element:
            element.fail(
                f"the {element.tag} {element.name!r} comes twice, here and in {first.where}; keep or rename one"
            )
    return found


def _read_input(element: XmlElement, files: HistogramFiles) -> XmlElement:
    path = find_file(element.text.strip(), files.folder, element)
    files.paths.append(path)
    with located(f"{element.where}: {path}"):
        text = read_text(path)
    channel = parse_xml(text, path.name)
    if channel.tag != "Channel":
        element.fail(f"{path.name} holds a {channel.tag}, where a Channel is needed")
    return channel


class _XmlChannel:
    """Reads one channel. Histograms are matched by position, and their flow bins are left out, as in ROOT."""

    def __init__(
        self, element: XmlElement, files: HistogramFiles, found: dict[str, str], parameters: MeasurementParameters
    ) -> None:
        """`found` has the path of each file that was sought so far, by the way it is written."""
        self._element, self._files, self._found, self._parameters = element, files, found, parameters
        self._samples = _by_name(element.find("Sample"))
        if not self._samples:
            element.fail(f"the channel {element.name!r} has no <Sample>")
        first = next(iter(self._samples.values()))
        name, histogram = self._open(first)
        self._edges = [Axis(edges=axis.edges()) for axis in histogram.axes]
        with located(first.where):
            check_bin_count(int(np.prod([len(axis) for axis in self._edges])), repr(name))
            self._bins = read_padded(histogram, repr(name)).emptied()
        #: For each signal, as "channel/process", its NormFactors that depend on a parameter of interest.
        self.strengths: dict[str, list[str]] = {}

    def read(self, hidden: Hidden, shared: Container[str]) -> Channel:
        """`shared` names the ShapeSys that several samples have, whose widths are those of the first."""
        name, parameters = self._element.name, self._parameters
        contents = {process: self._contents(sample) for process, sample in self._samples.items()}
        statistics = self._mc_statistics(contents)
        signal: dict[str, Sample] = {}
        background: dict[str, Sample] = {}
        for process, sample in self._samples.items():
            factors = list(_by_name(sample.find("NormFactor")))
            strengths = list(filter(parameters.scales_with_poi, factors))
            modifiers = [parameters.factor([factor]) for factor in factors if factor not in strengths]
            modifiers += [
                *parameters.luminosity(),
                *self._systematics(sample, contents[process][0], shared),
                *statistics.get(process, ()),
            ]
            own = process_name(process, self._samples)
            with located(sample.where):
                yields = Binned(np.pad(contents[process][0], 1), None, self._bins.axes)
                (signal if strengths else background)[own] = Sample(yields, *modifiers, mc_stat=False)
            if strengths:
                self.strengths[f"{name}/{own}"] = strengths
        datasets = self._element.find("Data")
        data = datasets[0] if datasets else None
        observed = None
        has_signal = any(
            contents[process][0].any() for process in contents if process_name(process, contents) in signal
        )
        if data is not None and data.attributes.get("HistoName") and not hidden.covers(name, has_signal):
            observed = mark_asimov({name: self._contents(data)[0]})[name]
        for other in datasets[1:]:
            warn("ignored-line", f"{other.where}: only the first <Data> of a channel is fitted, as in ROOT's obsData")
        with located((data or self._element).where):
            return Channel(name, observed, signal=signal, background=background)

    def _systematics(self, sample: XmlElement, nominal: Array, shared: Container[str]) -> list[Modifier]:
        parameters = self._parameters
        modifiers = [
            one for element in _by_name(sample.find("OverallSys")).values() for one in parameters.overall(element)
        ]
        for name, element in _by_name(sample.find("HistoSys")).items():
            up, down = (self._contents(element, side)[0].ravel() for side in ("High", "Low"))
            pull = parameters.pull(name)
            modifiers.append(with_parameter(Shape(pull.name, up=up, down=down), pull))
        for name, element in _by_name([*sample.find("ShapeSys"), *sample.find("ShapeFactor")]).items():
            if element.tag == "ShapeSys":
                kind, sizes = _constraint(element, "Gaussian"), self._contents(element, has_edges=False)[0]
            else:
                has_start = bool(element.attributes.get("HistoName"))
                kind, sizes = (
                    "Free",
                    self._contents(element, has_edges=False)[0] if has_start else np.ones(nominal.shape),
                )
                if sizes.min() < 0:
                    element.fail("the ShapeFactor starts below zero")
            factors = parameters.per_bin(name, name, kind, sizes, name)
            if element.flag("Const"):
                factors = [one and one.held_at(one.nominal) for one in factors]
            if any(factors):
                is_own_error = element.tag == "ShapeSys" and name not in shared
                modifiers.append(
                    StatError(factors, np.abs(nominal * np.maximum(sizes, 0))) if is_own_error else Scale(factors)
                )
        return modifiers

    def _mc_statistics(self, contents: dict[str, tuple[Array, Array]]) -> dict[str, list[Modifier]]:
        """One factor in each bin for all samples with a StatError, whose own histogram holds relative errors."""
        errors, channel = {}, self._element.name
        for process, sample in self._samples.items():
            for element in sample.find("StatError")[-1:]:
                values, variances = contents[process]
                if not element.flag("Activate"):
                    continue
                if element.attributes.get("HistoName"):
                    errors[process] = np.abs(values * self._contents(element, has_edges=False)[0])
                elif ((variances >= 0) & (variances < LARGEST**2)).all():
                    errors[process] = np.sqrt(variances)
                else:
                    sample.fail("the histogram holds NaN or infinite errors, or a negative variance")
        if not errors:
            return {}
        config = (self._element.find("StatErrorConfig") or [XmlElement("StatErrorConfig", {}, self._element.where)])[-1]
        total = np.sum([contents[process][0] for process in errors], axis=0)
        error = np.linalg.norm(list(errors.values()), axis=0)
        relative = error / np.where(total > 0, total, np.inf)
        if (is_dropped := (total <= 0) & (error > 0)).any():
            text = (
                f"channel {channel!r}, bin {int(is_dropped.argmax())}: the MC error is left out, as in ROOT, since the "
                "yield is not positive; results are too precise by that much"
            )
            self._parameters.warnings.append(WarningText("dropped-error", text))
        threshold = config.number("RelErrorThreshold", _THRESHOLD)
        relative[relative < threshold] = 0
        kind = _constraint(config, "Poisson")
        factors = self._parameters.per_bin(f"stat_{channel}", f"staterror_{channel}", kind, relative, MC_STATISTICS)
        return {process: [StatError(factors, errors[process], threshold)] for process in errors if any(factors)}

    def _open(self, element: XmlElement, side: str = "") -> tuple[str, Any]:
        """The name, and uproot's histogram. `side` is "High" or "Low" for a HistoSys."""
        own, around = element.attributes, element.parent or element
        file = own.get(f"HistoFile{side}" if side else "InputFile") or around.inherited("InputFile")
        folder = own.get(f"HistoPath{side}", around.inherited("HistoPath"))
        if element.tag == "StatError":  # for which ROOT takes an empty path as none
            folder = folder or around.inherited("HistoPath")
        if not file:
            element.fail(f"{element.tag} has no InputFile, and nor has the Channel")
        if file not in self._found:
            self._found[file] = str(Path(find_file(file, self._files.folder, element)).absolute())
        name = "/".join(filter(None, f"{folder}/{own[f'HistoName{side}']}".split("/")))
        with located(element.where):
            if text := self._files.other_cycle(self._found[file], name):
                self._parameters.warnings.append(WarningText("two-cycles", f"{element.where}: {text}"))
            return name, self._files.from_root(self._found[file], name)

    def _contents(self, element: XmlElement, side: str = "", *, has_edges: bool = True) -> tuple[Array, Array]:
        """Values and variances. Without `has_edges` only the numbers of bins must agree, as for a list of errors."""
        name, histogram = self._open(element, side)
        axes = [Axis(edges=axis.edges()) for axis in histogram.axes]
        is_alike = list(map(len, axes)) == list(map(len, self._edges))
        if not is_alike or (has_edges and any(a.order_in(b) is None for a, b in zip(axes, self._edges, strict=True))):
            own, wanted = (" by ".join(axis.describe() for axis in one) for one in (axes, self._edges))
            element.fail(f"{name!r} has {own}, but the channel's first sample has {wanted}")
        with located(element.where):
            values, squares = uproot_contents(histogram, repr(name))
        inner = (slice(1, -1),) * len(axes)
        if not (np.abs(values[inner]) < LARGEST).all():
            element.fail(f"{name!r} holds NaN or infinite entries")
        return values[inner], (np.abs(values) if squares is None else squares)[inner]


def _constraint(element: XmlElement, default: str) -> str:
    word = element.choice("ConstraintType", tuple(dict.fromkeys((default, "Poisson", "Gaussian", "Pois", "Gauss"))))
    return "Poisson" if word.startswith("P") else "Gaussian"
