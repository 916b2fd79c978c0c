"""The parameters of one HistFactory measurement, and the modifiers that they drive."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import suggest
from hepcount.errors import WarningText, warn
from hepcount.io.conventions import factor_from, restricted
from hepcount.io.histfactory.elements import XmlElement
from hepcount.io.node import located
from hepcount.io.root_formulas import translate
from hepcount.model import formula
from hepcount.model.formula import Expression
from hepcount.model.modifiers import Modifier, Norm, factor_of, with_parameter
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind, Parameter, gamma_parameter, standard_normal

#: ROOT's ranges: of a pull, and of a per-bin error, in standard deviations; and of a ShapeFactor.
_PULL_RANGE, _SHAPE_FACTOR_RANGE = 5.0, 1000.0
#: A relative error outside this range cannot be squared and inverted with any precision.
_LEAST_ERROR, _MOST_ERROR = 1e-16, 1e16
_DEPENDENT = re.compile(r"\s*(\w+)\s*(?:\[([^\[\]]*)\])?\s*(?:,|$)")


class MeasurementParameters:
    """Each parameter is made once, under ROOT's name for it, and the measurement's settings are applied to it."""

    def __init__(
        self,
        measurement: XmlElement,
        functions: Sequence[XmlElement],
        factors: Sequence[XmlElement],
        *,
        has_bounds: bool,
    ) -> None:
        """`factors` are the NormFactors of all channels. With `has_bounds`, ROOT's own ranges hold too."""
        self._measurement, self._has_bounds = measurement, has_bounds
        self.by_root_name: dict[str, Parameter] = {}
        #: Where the likelihood departs from ROOT's or from what the file seems to say, for every result to repeat.
        self.warnings: list[WarningText] = []
        self.poi = {name: element for element in measurement.find("POI") for name in element.text.split()}
        self._terms = {name: one for one in measurement.find("ConstraintTerm") for name in one.text.split()}
        self._values: dict[str, float] = {}
        self._constant: set[str] = set()
        for setting in measurement.find("ParamSetting"):
            if setting.flag("Const"):
                if setting.attributes["Const"] != "True":
                    setting.fail('ROOT passes over any Const here but "True"; write that, or remove the attribute')
                self._constant.update(setting.text.split())
            if "Val" in setting.attributes:
                self._values |= dict.fromkeys(setting.text.split(), setting.number("Val"))
        ranged = {name for one in functions for name, _ in _DEPENDENT.findall(one.attributes["Dependents"])}
        self._taken = {"Lumi", DEFAULT_STRENGTH, *ranged, *(one.name for one in factors)}
        #: ROOT's name for "mu": the one parameter of interest, if that is a free factor.
        self.strength = next(iter(self.poi), "") if len(self.poi) == 1 else ""
        if self.strength not in ranged and all(one.name != self.strength for one in factors):
            self.strength = ""
        self._expressions: dict[str, Expression] = {}
        for function in functions:
            self._add_function(function)
        for factor in factors:
            self._add_factor(factor)

    def factor(self, names: Sequence[str]) -> Modifier:
        """The product of these NormFactors, each a parameter or a Function."""
        product = formula.parse(" * ".join(f"x{i}" for i in range(len(names))))
        return self._modifier(product.substituted({f"x{i}": self._expressions[name] for i, name in enumerate(names)}))

    def scales_with_poi(self, factor: str) -> bool:
        chosen = {self.by_root_name[name].name for name in self.poi if name in self.by_root_name}
        return not chosen.isdisjoint(self._expressions[factor].names)

    def luminosity(self) -> list[Modifier]:
        """The factor on every sample; none where it is held at 1."""
        element = self._measurement
        value, error = element.number("Lumi", 1.0), element.number("LumiRelErr", 0.1)
        if value <= 0 or error < 0:
            element.fail("Lumi must be positive, and LumiRelErr cannot be negative")
        normal = Parameter("Lumi", Kind.NORMAL, value, auxiliary=value, sigma=value * error or 1.0, fixed=not error)
        parameter = self._declare("Lumi", normal)
        return [] if parameter.fixed and parameter.nominal == 1 else [factor_of(parameter)]

    def pull(self, name: str) -> Parameter:
        """Of an OverallSys or a HistoSys. ROOT's uniform term is a normal one of width 100, within five."""
        own = f"alpha_{name}" if name in self._taken else name
        if self._term(name) == "Uniform":
            return self._declare(f"alpha_{name}", Parameter(own, Kind.FREE, 0.0, -_PULL_RANGE, _PULL_RANGE))
        return self._declare(f"alpha_{name}", standard_normal(own), (-_PULL_RANGE, _PULL_RANGE))

    def overall(self, element: XmlElement) -> list[Modifier]:
        """An OverallSys. A Gamma or log-normal term makes its coordinate a function of the constrained parameter."""
        name, up, down = element.name, element.number("High"), element.number("Low")
        if min(up, down) <= 0:
            element.fail("High and Low are factors, such as 1.1 and 0.9, and must be positive")
        if (kind := self._term(name)) == "NoConstraint":
            self._remark(name, f"NoConstraint leaves out each OverallSys {name!r}, as in ROOT")
            return []
        if kind not in ("Gamma", "LogNormal"):
            parameter = self.pull(name)
            return [with_parameter(Norm(parameter.name, up=up, down=down), parameter)]
        if not _LEAST_ERROR < (error := self._terms[name].number("RelativeUncertainty")) < _MOST_ERROR:
            self._terms[name].fail(f"a {kind} term needs a positive RelativeUncertainty")
        if kind == "LogNormal":
            parameter, coordinate = self.pull(name), f"({1 + error!r}**x - 1) / {error!r}"
        else:
            count, own = error**-2, f"beta_{name}"
            parameter, coordinate = (
                self._declare(own, gamma_parameter(own, count + 1, count, count)),
                f"(x - 1) / {error!r}",
            )
            text = (
                f"the Gamma term of {name!r} is Poisson({count:.4g} | {count:.4g} {own}). ROOT caps that count at 10, "
                "and normalises the term over counts up to 10, which all but frees the parameter, so its results differ"
            )
            self._remark(name, text)
        alpha = formula.parse(coordinate).substituted({"x": formula.name(parameter.name)})
        return [self._modifier(_code_four(up, down).substituted({"x": alpha}))]

    def per_bin(self, root_name: str, name: str, kind: str, sizes: Array, group: str) -> list[Parameter | None]:
        """One for each bin: "Poisson" or "Gaussian" with these relative errors, or "Free" with these starts."""
        made: list[Parameter | None] = []
        for flat, (index, size) in enumerate(zip(np.ndindex(sizes.shape), sizes.ravel().tolist(), strict=True)):
            own, root = f"{name}[{flat}]", f"gamma_{root_name}_bin_{'_'.join(map(str, index))}"
            if kind == "Free":
                made.append(self._declare(root, Parameter(own, Kind.FREE, size, group=group), (0, _SHAPE_FACTOR_RANGE)))
            elif size > _LEAST_ERROR:
                count = min(size, _MOST_ERROR) ** -2
                normal = Parameter(own, Kind.NORMAL, 1.0, auxiliary=1.0, sigma=size, group=group)
                term = gamma_parameter(own, count + 1, count, count, group) if kind == "Poisson" else normal
                made.append(self._declare(root, term, (0, 1 + _PULL_RANGE * size)))
            else:  # ROOT holds it at 1, or at the value that a ParamSetting gives
                held = Parameter(own, Kind.FREE, 1.0, group=group, fixed=True)
                made.append(self._declare(root, held) if root in self._values or root in self.by_root_name else None)
                self._constant.discard(root)
        return made

    def warn_of_unused_settings(self) -> None:
        used = {*self.by_root_name, *(name.partition("_")[2] for name in self.by_root_name if "_" in name)}
        unused = [name for name in (*self.poi, *self._values, *sorted(self._constant)) if name not in self.by_root_name]
        unused += [name for name in self._terms if name not in used and self._term(name) != "NoConstraint"]
        if unused:
            warn(
                "unused-setting",
                f"{self._measurement.where}: the measurement names {list(dict.fromkeys(unused))!r:.200}, but the model "
                f"has no such parameter; {suggest(unused[0], self.by_root_name)}",
            )

    def _declare(self, root_name: str, parameter: Parameter, bounds: tuple[float, float] | None = None) -> Parameter:
        """As in ROOT, the first definition of a name counts."""
        if root_name not in self.by_root_name:
            if bounds and self._has_bounds:
                parameter = restricted(parameter, *bounds)
            value = min(max(self._values.get(root_name, parameter.nominal), parameter.lower), parameter.upper)
            if root_name in self._constant or parameter.fixed:
                parameter = parameter.held_at(value)
            elif parameter.kind == Kind.FREE:
                parameter = replace(parameter, nominal=value)
            self.by_root_name[root_name] = parameter
        return self.by_root_name[root_name]

    def _add_free(self, name: str, element: XmlElement, start: float, lower: float, upper: float) -> None:
        if not lower <= start <= upper:
            element.fail(f"{name!r} starts at {start:g}, outside its range from {lower:g} to {upper:g}")
        own = DEFAULT_STRENGTH if name == self.strength else f"{name}_" if name == DEFAULT_STRENGTH else name
        free = restricted(Parameter(own, Kind.FREE, start, -math.inf), lower, upper)
        with located(element.where):
            self._expressions[name] = formula.name(self._declare(name, free).name)

    def _add_factor(self, element: XmlElement) -> None:
        if element.name not in self._expressions:
            self._add_free(element.name, element, *map(element.number, ("Val", "Low", "High")))
        if element.flag("Const") and element.name not in (*self.poi, *self._constant):
            text = (
                f"Const on the NormFactor {element.name!r} is ignored, as in the ROOTs that read it; use a ParamSetting"
            )
            if all(text not in earlier for earlier in self.warnings):
                self.warnings.append(WarningText("ignored-attribute", f"{element.where}: {text}"))

    def _add_function(self, element: XmlElement) -> None:
        """A dependent is x[lower,upper], x[start,lower,upper], a constant x[value], or a name from further up."""
        listed = element.attributes["Dependents"]
        if _DEPENDENT.sub("", listed) or element.name in self._expressions:
            element.fail('a Function needs a name of its own, and Dependents such as "a[1,0,3],b[0,5]"')
        dependents = _DEPENDENT.findall(listed)
        for name, given in dependents:
            if name in self._expressions:
                continue
            numbers = [element.value(word.strip(), f"the range of {name!r}") for word in given.split(",") if given]
            if not 1 <= len(numbers) <= 3:
                element.fail(f"{name!r} needs a range, as in {name}[1,0,3]")
            lower, upper = numbers[-2:] if len(numbers) > 1 else numbers * 2
            self._add_free(name, element, numbers[0] if len(numbers) == 3 else (lower + upper) / 2, lower, upper)
        with located(element.where):
            written = translate(element.attributes["Expression"], [name for name, _ in dependents])
            self._expressions[element.name] = written.substituted(self._expressions)

    def _modifier(self, expression: Expression) -> Modifier:
        return factor_from(expression, {one.name: one for one in self.by_root_name.values()})

    def _term(self, name: str) -> str:
        """The type of a systematic's constraint term."""
        if name not in self._terms:
            return "Gaussian"
        term = self._terms[name]
        kind = term.choice("Type", ("Gaussian", "Gamma", "LogNormal", "Uniform", "NoConstraint", "NoSyst"))
        if kind == "NoSyst" or (kind == "NoConstraint" and term.number("RelativeUncertainty")):
            text = f'{name!r} keeps its normal term, as ROOT reads only Type="NoConstraint" with no RelativeUncertainty'
            self._remark(name, text)
            return "Gaussian"
        return kind

    def _remark(self, name: str, text: str) -> None:
        if (warning := WarningText("constraint-term", f"{self._terms[name].where}: {text}")) not in self.warnings:
            self.warnings.append(warning)


def _code_four(up: float, down: float) -> Expression:
    """HistFactory's interpolation code 4 as a formula in x, for a coordinate that is no parameter itself.

    It is up**x above 1 and down**-x below -1. Between them a polynomial meets both in value, slope and curvature.
    """
    powers = np.arange(1, 7)
    derivatives = np.array([np.ones(6), powers, powers * (powers - 1)])
    ends = [derivatives * side ** (powers - np.c_[:3]) for side in (1.0, -1.0)]
    targets = [
        up - 1,
        up * math.log(up),
        up * math.log(up) ** 2,
        down - 1,
        -down * math.log(down),
        down * math.log(down) ** 2,
    ]
    polynomial = "0"
    for coefficient in np.linalg.solve(np.vstack(ends), targets)[::-1].tolist():
        polynomial = f"c * ({coefficient!r} + {polynomial})"
    parts = {
        "c": "(abs(x + 1) - abs(x - 1)) / 2",
        "above": "(x - 1 + abs(x - 1)) / 2",
        "below": "(abs(x + 1) - x - 1) / 2",
    }
    whole = formula.parse(f"(1 + {polynomial}) * {up!r}**above * {down!r}**below")
    return whole.substituted({name: formula.parse(text) for name, text in parts.items()})
