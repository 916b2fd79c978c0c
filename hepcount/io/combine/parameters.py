"""The parameter or formula that each name of a datacard stands for."""

from __future__ import annotations

import math
from graphlib import CycleError, TopologicalSorter

from hepcount._util.checks import suggest
from hepcount.errors import WarningText
from hepcount.io.combine.card import STRENGTH, Card, CardEffect, CardLine, Definition, FreeValue, Param
from hepcount.io.conventions import LARGEST, factor_from, parameter_name, restricted
from hepcount.io.node import located
from hepcount.model import formula
from hepcount.model.formula import Expression
from hepcount.model.modifiers import Strength
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind, Parameter, gamma_parameter, standard_normal

#: Combine's bounds on pulls: of a shape, and of any other line or a shift of autoMCStats.
_SHAPE_PULL, _OTHER_PULL = 4.0, 7.0
_PLAIN_SHAPES = ("shape", "shape1", "shape2", "shape?", "shape1?", "shape2?")
#: The range of a param line that states none, in sigmas.
_PARAM_RANGE = 4.0
#: The range of gmM in relative errors, and the least of its lower end.
_GAMMA_RANGE, _GAMMA_FLOOR = 5.0, 0.01
#: The mass, as formulas name it.
_MASS = "MH"


class CardParameters:
    """Lookups take the card's names; parameters and expressions hold the model's."""

    def __init__(self, card: Card, mass: float | None, *, has_bounds: bool = False) -> None:
        """With `has_bounds`, pulls stop where Combine stops them."""
        self._card, taken = card, card.names()
        self.model_names = {name: parameter_name(name, taken) for name in taken} | {STRENGTH: DEFAULT_STRENGTH}
        self._parameters: dict[str, Parameter] = {}
        #: Where Combine starts a parameter, if not at its nominal value.
        self._starts: dict[str, float] = {}
        self._add_constrained()
        #: The bound on the shifts of autoMCStats.
        self.shift_bound = _OTHER_PULL if has_bounds else math.inf
        if has_bounds:
            self._bound_pulls()
        formulas = self._add_free()
        if mass is not None and _MASS not in taken:
            self.model_names[_MASS] = _MASS
            self._parameters[_MASS] = Parameter(_MASS, Kind.FREE, float(mass), -math.inf, fixed=True)
        #: The values of the frozen parameters, by their names in the model.
        self.frozen = {self.model_names[name]: self._start(name) for name in self._parameters if name in card.frozen}
        self._by_model_name = {parameter.name: parameter for parameter in self._parameters.values()}
        self._expressions = {name: formula.name(self.model_names[name]) for name in (*self._parameters, STRENGTH)}
        self._values = {self.model_names[name]: self._start(name) for name in self._parameters} | {DEFAULT_STRENGTH: 1}
        self._write_out(formulas)

    def parameter(self, name: str) -> Parameter:
        return self._parameters[name]

    def modifier(self, name: str, power: int = 1) -> Strength:
        """A parameter or a formula as a factor, with the parameters that it needs."""
        expression = self._expressions[name]
        if power > 1:
            expression = formula.parse(f"x**{power}").substituted({"x": expression})
        return factor_from(expression, self._by_model_name)

    def start(self, name: str) -> float:
        """The value before any fit."""
        return float(self._expressions[name].evaluate(self._values))

    def _start(self, name: str) -> float:
        return self._starts.get(name, self._parameters[name].nominal)

    def _add_constrained(self) -> None:
        """Lines of one name are one parameter, so they must agree on its constraint."""
        card = self._card
        first: dict[str, CardEffect | Param] = {}
        records: list[CardEffect | Param] = [*card.effects, *card.params]
        own_file = card.rate_line.file
        for record in sorted(records, key=lambda record: (record.line.file != own_file, record.line.number)):
            name = self.model_names[record.name]
            if isinstance(record, CardEffect) and record.kind == "gmM" and not record.entries:
                continue
            own = _from_param(name, record) if isinstance(record, Param) else _from_effect(name, record)
            earlier, defined = first.setdefault(record.name, record), self._parameters.setdefault(record.name, own)
            if isinstance(record, Param) and _constraint(own) == _constraint(defined):
                self._parameters[record.name] = own  # for its range
            elif isinstance(earlier, Param) and isinstance(record, Param):
                self._remark_redefined(record.line, record.name, earlier.line)
            elif _constraint(own) != _constraint(defined) and not (
                isinstance(earlier, Param) and own.kind == Kind.NORMAL
            ):
                record.line.fail(
                    f"{record.name!r} is a {_describe(record)} here and a {_describe(earlier)} on {earlier.line}, "
                    "which constrain it differently; rename one"
                )
            if isinstance(record, CardEffect) and record.kind == "gmN":
                self._starts[record.name] = (record.events + 1) / max(record.events, 1)
            elif isinstance(record, CardEffect) and record.kind == "gmM":
                self._starts[record.name] = 1.0

    def _bound_pulls(self) -> None:
        """The last line of a name gives its range, unless a param line does."""
        constrained = {param.name for param in self._card.params}
        ends = {
            effect.name: _SHAPE_PULL if effect.kind in _PLAIN_SHAPES else _OTHER_PULL for effect in self._card.effects
        }
        for name, end in ends.items():
            if name in self._parameters and name not in constrained and self._parameters[name].kind == Kind.NORMAL:
                self._parameters[name] = restricted(self._parameters[name], -end, end)

    def _add_free(self) -> dict[str, Definition]:
        """A param comes before an extArg, and that before a rateParam's first line. Returns the formulas."""
        card = self._card
        effects = {effect.name: effect for effect in card.effects}
        constrained = {param.name: param for param in card.params}
        first: dict[str, Definition] = {}
        for definition in sorted(card.definitions, key=lambda d: (not d.is_external, isinstance(d.value, Expression))):
            line, name, value = definition.line, definition.name, definition.value
            if name in constrained:
                if isinstance(value, Expression):
                    self._remark_redefined(line, name, constrained[name].line)
            elif name in effects:
                line.fail(
                    f"{name!r} is a {line.words[1]} here and a {effects[name].kind} on {effects[name].line}; rename one"
                )
            elif first.setdefault(name, definition).value != value:
                self._remark_redefined(line, name, first[name].line)
        for name, definition in first.items():
            if isinstance(definition.value, FreeValue):
                self._parameters[name] = _free(self.model_names[name], definition.value, definition.line)
        return {name: definition for name, definition in first.items() if name not in self._parameters}

    def _write_out(self, formulas: dict[str, Definition]) -> None:
        """Each formula after those that it uses."""
        written = {name: value for name, (_, _, value, *_) in formulas.items() if isinstance(value, Expression)}
        try:
            order = list(TopologicalSorter({name: value.names for name, value in written.items()}).static_order())
        except CycleError as error:
            cycle = error.args[1]
            formulas[cycle[0]].line.fail(f"the formula of {cycle[0]!r} depends on itself: {' -> '.join(cycle):.200}")
        has_signal = any(column.is_signal for column in self._card.columns)
        for name in filter(written.__contains__, order):
            line = formulas[name].line
            for used in written[name].names:
                if used == STRENGTH and not has_signal:
                    line.fail("the formula uses r, but the card has no signal")
                if used not in self._expressions:
                    hint = "give the mass when the card is loaded" if used == _MASS else suggest(used, self.model_names)
                    line.fail(f"no line defines the argument {used!r:.40}; {hint}")
            with located(line):
                self._expressions[name] = written[name].substituted(self._expressions)
            if not abs(start := self.start(name)) < LARGEST:
                line.fail(f"the formula is {start:g} at the starting values of its arguments; start them elsewhere")
            if name in self._card.frozen:
                text = f"{name!r} is a formula, so it cannot be frozen, and follows its arguments"
                self._card.remarks.append(WarningText("idle-edit", line.says(text)))

    def _remark_redefined(self, line: CardLine, name: str, defining: CardLine) -> None:
        text = f"{name!r} is defined by {defining}; as in Combine, the other definition here is ignored"
        self._card.remarks.append(WarningText("redefined-parameter", line.says(text)))


def _constraint(parameter: Parameter) -> tuple[float | None, ...]:
    return parameter.kind, parameter.auxiliary, parameter.sigma, parameter.sigma_below, parameter.rate


def _describe(record: CardEffect | Param) -> str:
    if isinstance(record, Param):
        return "param"
    return f"gmN {record.events:.0f}" if record.kind == "gmN" else record.kind


def _from_effect(name: str, effect: CardEffect) -> Parameter:
    if effect.kind in ("lnU", "shapeU"):
        return Parameter(name, Kind.FREE, 0.0, -1.0, 1.0)
    if effect.kind == "gmN":  # the sideband's true count, over N (or over 1 if N is 0)
        return gamma_parameter(name, effect.events + 1, max(effect.events, 1.0), effect.events)
    if effect.kind != "gmM":
        return standard_normal(name)
    error, *others = sorted({entry[0] for entry in effect.entries.values()})
    if others:
        effect.line.fail(
            f"gmM is one factor for the whole line, so its entries must agree, unlike {error:g} and {others[0]:g}"
        )
    if error > 1:
        effect.line.fail(f"gmM takes a relative error of at most 1, not {error:g}; write 0.25 for 25%, or use lnN")
    # The density of a Gamma of shape k and mean 1 is, in x, the Poisson term of k - 1 counts given k x.
    shape = error**-2
    gamma = gamma_parameter(name, shape, shape, shape - 1)
    return restricted(gamma, max(_GAMMA_FLOOR, 1 - _GAMMA_RANGE * error), 1 + _GAMMA_RANGE * error)


def _from_param(name: str, param: Param) -> Parameter:
    mean, below, above = param.mean, param.sigma_below, param.sigma_above
    normal = Parameter(
        name, Kind.NORMAL, mean, auxiliary=mean, sigma=above, sigma_below=None if below == above else below
    )
    return restricted(normal, *(param.bounds or (mean - _PARAM_RANGE * below, mean + _PARAM_RANGE * above)))


def _free(name: str, value: FreeValue, line: CardLine) -> Parameter:
    lower, upper = value.bounds or (-math.inf, math.inf)
    if not lower <= value.start <= upper:
        line.fail(
            f"the starting value {value.start:g} is outside the range [{lower:g},{upper:g}]; state one that holds it"
        )
    free = Parameter(name, Kind.FREE, value.start, -math.inf)
    return restricted(free, lower, upper, fixed_at=value.start if value.is_constant else None)
