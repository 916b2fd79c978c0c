"""hepcount's own analysis file, in TOML, as a Model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hepcount._util.checks import check_choice
from hepcount.errors import InputError, WarningText
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import Node, located
from hepcount.io.toml.channels import Channels, read_edges
from hepcount.io.toml.modifiers import STRENGTH_KINDS, Modifiers
from hepcount.io.toml.priors import Values, one_of
from hepcount.io.toml.syntax import decimal_comma_hint, parse_toml
from hepcount.model.changes import ModelChange
from hepcount.model.channel import Channel
from hepcount.model.hidden import Hidden
from hepcount.model.keywords import Keywords, check_channels, check_constraints, with_keywords
from hepcount.model.model import Model, model_of, with_warnings
from hepcount.model.parameters import Kind
from hepcount.model.specification import (
    AsimovOrigin,
    FormulaConstraint,
    Specification,
    Strengths,
    count_bins,
    signal_channels,
)

FORMAT_VERSION = 1
_FILE_KEYWORDS = (
    "format_version",
    *("strengths", "poi", "fixed", "floor", "groups", "parameters"),
    *("fractions", "shared_background", "correlations", "covariance", "constraints"),
    *("auxiliary_data", "asimov", "warnings", "changes", "edit"),
)
#: Each edit by its method of `Model`, with the other keys that it takes.
_EDITS = {
    "rebin": ("edges", "min_background", "max_mc_error", "z_signal", "z_background"),
    "smooth": (),
    "prune": ("norm", "shape"),
    "decorrelate": ("by",),
    "drop": ("within",),
    "hold_out": (),
    "fix": (),
    "regularise": ("parameters",),
}


def read_analysis(text: str, files: HistogramFiles, hidden: Hidden | None = None) -> Model:
    document = Node(parse_toml(text), any_case=True)
    try:
        return _model(document, Values(files), hidden or Hidden())
    except InputError as error:
        raise InputError(f"{error}{decimal_comma_hint(text)}") from None


def _model(document: Node, values: Values, hidden: Hidden) -> Model:
    # The version comes first, so that a later format's keys are not reported as misspelt.
    version = document.table((), open=True).get("format_version")
    if version is not None and version.number() != FORMAT_VERSION:
        version.fail(f"is {version.value}, but this hepcount reads version {FORMAT_VERSION}; a later release may")
    top = document.table(("channel",), _FILE_KEYWORDS)
    modifiers = Modifiers(values, top.get("parameters"))
    channels = _channels(top["channel"], Channels(values, modifiers, hidden))
    keywords = _across_channels(top, channels, values) | _choices(top, modifiers)
    constraints = [_constraint(one, modifiers) for one in _listed(top, "constraints", "constraint")]
    modifiers.check_all_used()
    given = with_keywords(Specification(channels=check_channels(channels), constraints=tuple(constraints)), keywords)
    if "asimov" in top:
        origin = top["asimov"].table(("stage", "unmasked"))
        stage = origin["stage"].choice(("pre-fit", "post-fit"))
        given = replace(given, asimov=AsimovOrigin(stage, tuple(origin["unmasked"].texts())))
    model = model_of(given.with_changes(map(_change, _listed(top, "changes", "change"))))
    if "auxiliary_data" in top:
        model = _with_auxiliary_data(model, top["auxiliary_data"])
    if "fixed" in top:
        model = _with_fixed(model, top["fixed"])
    for entry in _listed(top, "edit", "edit"):
        model = _edited(model, entry)
    tables = [entry.table(("code", "text")) for entry in _listed(top, "warnings", "warning")]
    return with_warnings(model, (WarningText(table["code"].text(), table["text"].text()) for table in tables))


def _listed(top: dict[str, Node], key: str, noun: str) -> list[Node]:
    return top[key].entries(noun) if key in top else []


def _change(node: Node) -> ModelChange:
    table = node.table(("edit", "text"), ModelChange._fields)
    return ModelChange(*(table[key].text() if key in table else "" for key in ModelChange._fields))


def _edited(model: Model, node: Node) -> Model:
    """The key that names the edit holds its first argument; true stands for none."""
    name = one_of(node, node.table((), [key for edit, keys in _EDITS.items() for key in (edit, *keys)]), list(_EDITS))
    table = node.table((name,), _EDITS[name])
    first, options = table.pop(name), dict[str, Any]()
    for key, item in table.items():
        if key == "edges":
            options[key] = read_edges(item)
        elif key in ("within", "parameters"):
            options[key] = item.texts()
        else:
            options[key] = item.text() if key == "by" else item.number()
    if name == "fix":
        return _with_fixed(model, first)
    if name == "prune" and not first.flag():
        return model
    arguments = [first.number()] if name == "regularise" else [] if first.value is True else [first.texts()]
    with located(node.where):
        if name == "drop":
            return model.drop(parameters=first.texts(), **options)
        edited: Model = getattr(model, name)(*arguments, **options)
        return edited


def _channels(node: Node, reader: Channels) -> list[Channel]:
    if isinstance(node.value, dict):
        node.fail("start each channel with [[channel]], in double brackets")
    entries = node.entries("channel", at_least=1)
    for entry in entries:
        if misplaced := [key for key in entry.table((), open=True) if key in _FILE_KEYWORDS]:
            entry.fail(f"{misplaced[0]} belongs to the whole file; move it above the first [[channel]]")
    return [channel for entry in entries for channel in reader.read(entry)]


def _across_channels(top: dict[str, Node], channels: list[Channel], values: Values) -> Keywords:
    keywords = Keywords()
    if "fractions" in top:
        keywords["fractions"] = values.dirichlet(top["fractions"], [one.name for one in signal_channels(channels)])
    if "shared_background" in top:
        bins = count_bins(channels)
        entries = [channel.name for channel in channels] if bins == len(channels) else bins
        keywords["shared_background"] = values.gamma_dirichlet(top["shared_background"], entries)
    if "correlations" in top:
        keywords["correlations"] = _correlations(top["correlations"])
    if "covariance" in top:
        matrix = values.yields(top["covariance"])
        keywords["covariance"] = matrix.values() if hasattr(matrix, "axes") else matrix
    return keywords


def _choices(top: dict[str, Node], modifiers: Modifiers) -> Keywords:
    keywords = Keywords()
    strengths = _strengths(top["strengths"], modifiers) if "strengths" in top else {}
    if isinstance(strengths, dict) and (default := modifiers.default_strength()):
        strengths = strengths | {"*": strengths.get("*", default)} if strengths else default
    keywords["strengths"] = strengths
    if "poi" in top:
        keywords["poi"] = top["poi"].texts()
    if (floor := top.get("floor")) is not None:
        by_pattern = floor.named() if isinstance(floor.value, dict) else {"*": floor}
        rules = {pattern: rule.choice(("bin", "process")) for pattern, rule in by_pattern.items()}
        keywords["floor"] = rules if isinstance(floor.value, dict) else rules["*"]
    if "groups" in top:
        keywords["groups"] = {name: members.texts() for name, members in top["groups"].named().items()}
    return keywords


def _strengths(node: Node, modifiers: Modifiers) -> Strengths:
    """One for all signals, or a table of them by pattern. Only a modifier has text after such a word as "free"."""
    items: dict[str, Any] = node.value if isinstance(node.value, dict) else {}
    if not isinstance(node.value, dict) or any(
        key.lower() in STRENGTH_KINDS and isinstance(item, str) for key, item in items.items()
    ):
        return modifiers.strength(node)
    return {pattern: modifiers.strength(item) for pattern, item in node.named().items()}


def _correlations(node: Node) -> dict[tuple[str, str], float]:
    found: dict[tuple[str, str], float] = {}
    for entry in node.entries("correlation"):
        table = entry.table(("between", "value"))
        names = [name.text() for name in table["between"].entries("name")]
        if len(names) != 2:
            table["between"].expected("two names")
        pair = names[0], names[1]
        if found.setdefault(pair, table["value"].number()) != table["value"].number():
            entry.fail(f"the correlation of {pair} is given twice, with different values")
    return found


def _constraint(node: Node, modifiers: Modifiers) -> FormulaConstraint:
    table = node.table(("formula", "mean", "std"), ("parameters", "penalty"))
    formula = modifiers.modifier(node.without("mean", "std", "penalty"))
    mean, std = table["mean"].number(), table["std"].number()
    with located(node.where):
        (constraint,) = check_constraints({formula: (mean, std)})
    return constraint._replace(is_penalty="penalty" in table and table["penalty"].flag())


def _with_auxiliary_data(model: Model, node: Node) -> Model:
    known, measurements = {one.name: one for one in model._terms.declared}, {}
    for name, item in node.named().items():
        if name not in known:
            with located(node.where):
                check_choice(name, known, "parameter")
        measurements[name], kind = item.number(), known[name].kind
        most = known[name].rate if kind == Kind.BINOMIAL else float("inf")
        if kind in (Kind.POISSON, Kind.BINOMIAL) and not 0 <= measurements[name] <= most:
            item.expected(f"a count from 0 to {most:g}")
    return model_of(replace(model._specification, measurements=measurements))


def _with_fixed(model: Model, node: Node) -> Model:
    is_by_value = isinstance(node.value, dict)
    held = {pattern: item.number() for pattern, item in node.named().items()} if is_by_value else node.texts()
    with located(node.where):
        return model.fix(held) if held else model
