"""Modifiers and their parameters as an analysis file writes them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hepcount._util.checks import check_integer
from hepcount.io.node import Node, located
from hepcount.io.toml.priors import Values, one_of
from hepcount.model.line_shapes import NAMED
from hepcount.model.modifiers import (
    CombineNorm,
    Factor,
    Formula,
    Free,
    Modifier,
    Norm,
    Scale,
    Shape,
    Strength,
    factor_of,
    with_parameter,
)
from hepcount.model.modifiers.base import changed
from hepcount.model.modifiers.curves import Curve, Morph
from hepcount.model.modifiers.datacard import MORPHING_FLAGS, CombineShape, Morphing
from hepcount.model.modifiers.factors import check_limits
from hepcount.model.modifiers.mc_errors import AutoStatsRule, Shift, StatError
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind, Origin, Parameter, standard_normal
from hepcount.model.response import TrueBin

_PRIORS = ("flat", "mean", "gamma", "beta", "distribution")
_FREE_KEYWORDS = ("start", "limits", "label", "unit")
_FACTOR_KEYWORDS = ("mean", "std", "std_below", "gamma", "beta", "distribution", "limits", "label", "unit")
_PARAMETER_KEYWORDS = ("flat", "start", *_FACTOR_KEYWORDS, "fixed", "group", "origin")
#: Each kind of modifier with its required and its optional keys. The method `_read_<kind>` reads it.
_KINDS = {
    "norm": ((), ("factor", "up", "down", "combine")),
    "shape": (("up", "down"), ("combine",)),
    "free": ((), (*_FREE_KEYWORDS, "per_bin")),
    "factor": ((), (*_FACTOR_KEYWORDS, "errors", "threshold")),
    "formula": ((), ("parameters",)),
    "shift": (("errors",), AutoStatsRule._fields),
    "true_bin": (("spectrum", "generated"), ("edges", "category", "label")),
    "morph": (("values", "templates"), ("method",)),
}
_KEYWORDS = tuple(dict.fromkeys([*_KINDS, *(key for keys in _KINDS.values() for part in keys for key in part)]))
STRENGTH_KINDS = ("free", "factor", "formula")


class Modifiers:
    """Reads the modifiers of one analysis file, whose table of `parameters` may define some by name."""

    def __init__(self, values: Values, parameters: Node | None) -> None:
        self._values = values
        self._definitions = {} if parameters is None else parameters.named()
        self._used: dict[tuple[str, bool], Parameter] = {}

    def listed(self, node: Node) -> list[Modifier]:
        return [self.modifier(entry) for entry in node.entries("modifier")]

    def strength(self, node: Node) -> Strength | float:
        if not isinstance(node.value, dict):
            if isinstance(node.value, str):
                node.expected('a number, or a table such as { free = "mu" }')
            return node.number()
        if not isinstance(strength := self.modifier(node), Strength):
            node.fail("a strength is one free, factor or formula, or a number")
        return strength

    def default_strength(self) -> Strength | None:
        """The strength of signals that are given no other, if the parameters define it."""
        if DEFAULT_STRENGTH not in self._definitions:
            return None
        return factor_of(self._defined(Node(DEFAULT_STRENGTH), is_pull=False))

    def check_all_used(self) -> None:
        for name, node in self._definitions.items():
            if (name, False) not in self._used and (name, True) not in self._used:
                node.fail("no modifier has this name; check its spelling")

    def modifier(self, node: Node) -> Modifier:
        if "curve" in node.table((), open=True):  # its keys depend on its form
            return self._read_curve(node, node.table((), open=True)["curve"])
        keys = node.table((), _KEYWORDS)
        is_size = "factor" in keys and ("norm" in keys or not isinstance(keys["factor"].value, str | list))
        kind = one_of(node, {key: keys[key] for key in keys if not (key == "factor" and is_size)}, list(_KINDS))
        required, optional = _KINDS[kind]
        table = node.table((kind, *required), optional)
        read: Callable[[Node, Node, dict[str, Node]], Modifier] = getattr(self, f"_read_{kind}")
        return read(node, table.pop(kind), table)

    def _read_formula(self, node: Node, name: Node, table: dict[str, Node]) -> Modifier:
        text, declared = name.text(), self._declared(table)
        with located(node.where):
            return Formula(text, *declared)

    def _declared(self, table: dict[str, Node]) -> list[Any]:
        parts = table["parameters"].entries("parameter") if "parameters" in table else []
        return [self.modifier(part) for part in parts]

    def _read_shift(self, node: Node, names: Node, table: dict[str, Node]) -> Modifier:
        parameters = self._by_bin(names, is_pull=True)
        includes_signal = "include_signal" in table and table["include_signal"].flag()
        bound = table["bound"].number() if "bound" in table else math.inf
        rule = AutoStatsRule(table["threshold"].number(), includes_signal, bound) if "threshold" in table else None
        return Shift(parameters, table["errors"].numbers(len(parameters)), rule)

    def _read_true_bin(self, node: Node, index: Node, table: dict[str, Node]) -> Modifier:
        edges = tuple(map(float, table["edges"].numbers(2))) if "edges" in table else ()
        if (generated := table["generated"].number()) <= 0 or (edges and edges[0] >= edges[1]):
            node.fail("a true bin needs generated events, and edges that rise")
        category, label = (_any_text(table[key]) if key in table else "" for key in ("category", "label"))
        spectrum, number = table["spectrum"].text(), check_integer(index.value, index.where)
        return TrueBin(
            spectrum=spectrum, index=number, generated=generated, edges=edges, category=category, axis_label=label
        )

    def _read_curve(self, node: Node, form: Node) -> Modifier:
        """The keys are the arguments of the named shape. A curve that is a text has a formula in place of a name."""
        make: Callable[..., Curve] = Curve
        given, required, optional = list[Any](), list[str](), ["events"]
        if isinstance(form.value, dict):
            formula = form.table(("formula",), ("parameters",))
            given = [formula["formula"].text(), *self._declared(formula)]
        else:
            make = getattr(Curve, form.choice(list(NAMED)))
            keys = inspect.signature(make).parameters
            required, optional = [key for key in keys if keys[key].default is keys[key].empty], list(keys)
        table = node.table(("curve", *required), open=True)
        arguments = {key: self._curve_argument(key, table[key]) for key in optional if key in table}
        with located(node.where):
            curve = make(*given, **arguments)
        # A saved projection also has the parameters that the curve would have brought by itself.
        node.table(("curve",), (*optional, "span", *curve._left_out))
        own = {role: self.strength(table[role]) for role in curve._left_out if role in table}
        span = tuple(table["span"].numbers(2).tolist()) if "span" in table else None
        return changed(curve, _given=curve._given | own, _span=span)

    def _curve_argument(self, key: str, node: Node) -> Any:
        if key not in ("coefficients", "powers"):
            return node.text() if key == "tail" else self.strength(node)
        if isinstance(node.value, list):
            return [self.strength(entry) for entry in node.entries("argument")]
        return check_integer(node.value, node.where)

    def _read_morph(self, node: Node, parameter: Node, table: dict[str, Node]) -> Modifier:
        templates = [self._values.yields(entry) for entry in table["templates"].entries("template", at_least=2)]
        if len(set(values := table["values"].numbers(len(templates)).tolist())) < len(values):
            table["values"].fail("must all differ")
        argument = self.strength(parameter)
        method = table["method"].text().lower() if "method" in table else "horizontal"
        with located(node.where):
            return Morph(argument, dict(zip(values, templates, strict=True)), method=method)

    def _read_norm(self, node: Node, name: Node, table: dict[str, Node]) -> Modifier:
        kind = CombineNorm if "combine" in table and table.pop("combine").flag() else Norm
        text, arguments = name.text(), {key: item.number() for key, item in table.items()}
        with located(node.where):
            norm = kind(text, **arguments)
        return self._with_pull(norm, name)

    def _read_shape(self, node: Node, name: Node, table: dict[str, Node]) -> Modifier:
        text, arguments = name.text(), {side: self._values.yields(table[side]) for side in ("up", "down")}
        if "combine" in table:
            rules = table["combine"].table((), (*MORPHING_FLAGS, "smoothing", "unfloored"))
            arguments["morphing"] = Morphing(*(key in rules and rules[key].flag() for key in MORPHING_FLAGS))
            arguments["smoothing"] = rules["smoothing"].number() if "smoothing" in rules else 1.0
            arguments["unfloored"] = rules["unfloored"].numbers() if "unfloored" in rules else None
        with located(node.where):
            shape = (CombineShape if "combine" in table else Shape)(text, **arguments)
        return self._with_pull(shape, name)

    def _with_pull(self, modifier: Modifier, name: Node) -> Modifier:
        is_defined = modifier.name in self._definitions
        return with_parameter(modifier, self._defined(name, is_pull=True)) if is_defined else modifier

    def _read_free(self, node: Node, name: Node, table: dict[str, Node]) -> Modifier:
        per_bin = "per_bin" in table and table.pop("per_bin").flag()
        if (parameter := self._factor_parameter(node, name, table)).kind != Kind.FREE:
            node.fail(f'{name.value!r} has a constraint among the parameters, so it is not free; write factor = "..."')
        return with_parameter(Free(parameter.name, per_bin=per_bin), parameter)

    def _read_factor(self, node: Node, name: Node, table: dict[str, Node]) -> Modifier:
        if isinstance(name.value, list) and table.keys() in (set(), {"errors"}, {"errors", "threshold"}):
            parameters = self._by_bin(name, is_pull=False)
            if any(one is not None and one.quantiles for one in parameters):
                node.fail("a factor with a distribution multiplies all bins; give its name alone")
            if not table:
                return Scale(parameters)
            if any(
                one is not None and not (one.kind == Kind.NORMAL or (one.kind == Kind.POISSON and one.rate))
                for one in parameters
            ):
                node.fail("errors go with parameters that have a mean and std, or a gamma")
            threshold = table["threshold"].number() if "threshold" in table else 0.0
            return StatError(parameters, table["errors"].numbers(len(parameters)), threshold)
        node.table(("factor",), _FACTOR_KEYWORDS)
        if (parameter := self._factor_parameter(node, name, table)).kind == Kind.FREE and not parameter.fixed:
            node.fail(
                f"{name.value!r} needs mean and std, a gamma, a beta or a distribution, here or among the parameters"
            )
        return factor_of(parameter)

    def _factor_parameter(self, node: Node, name: Node, table: dict[str, Node]) -> Parameter:
        if name.text() not in self._definitions:
            return self._parameter(node, name.value, table, is_pull=False)
        if table:
            node.fail(f"{name.value!r} is defined among the parameters already; move {next(iter(table))} there")
        return self._defined(name, is_pull=False)

    def _by_bin(self, node: Node, *, is_pull: bool) -> list[Parameter | None]:
        """TOML has no None, so false leaves a bin alone."""
        entries = node.entries("bin", at_least=1)
        return [None if entry.value is False else self._defined(entry, is_pull=is_pull) for entry in entries]

    def _defined(self, reference: Node, *, is_pull: bool) -> Parameter:
        name = reference.text()
        if name not in self._definitions:
            reference.fail(f"{name!r} must be defined among the parameters")
        if (name, is_pull) not in self._used:
            node = self._definitions[name]
            self._used[name, is_pull] = self._parameter(node, name, node.table((), _PARAMETER_KEYWORDS), is_pull)
        return self._used[name, is_pull]

    def _parameter(self, node: Node, name: str, table: dict[str, Node], is_pull: bool) -> Parameter:
        """What the table leaves open is as in a `Norm` for a pull, and else as in a `Free` or a `Factor`."""
        parameter = replace(self._prior(node, table, is_pull), name=name)
        if "limits" in table:
            lower, upper = _limits(table["limits"])
            is_counted = parameter.kind not in (Kind.FREE, Kind.NORMAL)
            if is_counted and (lower < parameter.lower or upper > parameter.upper):
                table["limits"].fail(f"its prior reaches only from {parameter.lower:g} to {parameter.upper:g}")
            parameter = replace(parameter, lower=lower, upper=upper)
        is_fixed = parameter.fixed or ("fixed" in table and table["fixed"].flag())
        if "start" in table:
            parameter = replace(parameter, nominal=table["start"].number())
        elif parameter.kind != Kind.FREE:
            parameter = replace(parameter, nominal=min(max(parameter.nominal, parameter.lower), parameter.upper))
        if not (is_fixed or parameter.lower <= parameter.nominal <= parameter.upper):
            node.fail(f"{name!r} starts at {parameter.nominal:g}, outside its limits; give a start within them")
        label, unit, group = (_any_text(table[key]) if key in table else "" for key in ("label", "unit", "group"))
        origin = _origin(table["origin"]) if "origin" in table else None
        return replace(parameter, fixed=is_fixed, label=label, unit=unit, group=group, origin=origin)

    def _prior(self, node: Node, table: dict[str, Node], is_pull: bool) -> Parameter:
        is_normal = bool(table.keys() & {"mean", "std", "std_below"})
        if is_normal and not table.keys() >= {"mean", "std"}:
            node.fail("a normal prior needs both mean and std")
        if not table.keys() & set(_PRIORS):
            return standard_normal("x") if is_pull else Free("x")._parameter
        kind = one_of(node, table, _PRIORS)
        if kind == "flat":
            if not table["flat"].flag():
                table["flat"].fail("can only be true; leave it out")
            return Parameter("x", Kind.FREE, 0.0, -math.inf) if is_pull else Free("x")._parameter
        if kind == "distribution":
            if is_pull:
                table[kind].fail("is for a factor; a norm or a shape counts sigmas")
            return replace(standard_normal("x"), quantiles=self._values.quantiles(table[kind]))
        if not is_normal:
            distribution = (self._values.gamma if kind == "gamma" else self._values.beta)(table[kind])
            with located(node.where):
                return Factor(kind, distribution)._parameter
        mean, std = table["mean"].number(), table["std"].number()
        below = table["std_below"].number() if "std_below" in table else None
        if std < 0 or (below is not None and below <= 0):
            node.fail("a standard deviation must be positive")
        normal = replace(Factor("x", mean=mean, std=std)._parameter, sigma_below=below)
        return replace(normal, lower=-math.inf) if is_pull else normal


def _limits(node: Node) -> tuple[float, float]:
    """TOML has no None, so an open end is inf or -inf."""
    ends = tuple(end.value if end.value in (-math.inf, math.inf) else end.number() for end in node.entries("limit"))
    if len(ends) != 2:
        node.expected("a pair such as [0, inf]")
    with located(node.where):
        return check_limits((ends[0], ends[1]), "the parameter")


def _any_text(node: Node) -> str:
    return node.value if isinstance(node.value, str) and not node.value.strip() else node.text()


def _origin(node: Node) -> Origin:
    table = node.table(("source", "stem", "channel"), ("bin", "process"))
    return Origin(
        table["source"].text(),
        table["stem"].text(),
        table["channel"].text(),
        check_integer(table["bin"].value, table["bin"].where) if "bin" in table else None,
        table["process"].text() if "process" in table else None,
    )
