"""The language of a `Formula`: a closed grammar, parsed by recursive descent and differentiated in reverse mode.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom ["**" signed]
    atom    = number | name | function "(" sum ")" | "(" sum ")"

A name is an identifier with an optional suffix in square brackets, as ``fakes[ee, 3]``. Any other name stands in
backticks, with a backtick of its own written twice.

Curves, morphs and quantile factors are built from parts that no text can name: a few special functions, a
`CubicTable`, and a `BinIntegral` over each bin.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, ndtr

from hepcount._util.arrays import Array
from hepcount._util.checks import check_name, suggest
from hepcount.errors import InputError

#: Numbers, names, operators and parentheses: room for a quadratic form in 50 couplings.
MOST_TOKENS = 10_000
#: Parentheses, signs and powers inside one another; far below Python's limit on recursion.
MOST_DEPTH = 50
_CONTEXT = 40  # characters shown on either side of an error

_PLAIN_NAME = r"[^\W\d]\w*(?:\[[^\[\]]*\])?"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_PLAIN_NAME})|(?P<quoted>`(?:[^`]|``)++`)|(?P<symbol>\*\*|[-+*/()])|(?P<other>\S)"
)
_HINTS = {"^": "write a power as **", "`": "a name in backticks needs some text and a closing backtick"}


class _Operation(NamedTuple):
    """A function, and its partial derivative by each argument as a function of the arguments and the result."""

    value: Callable[..., Array]
    partials: tuple[Callable[..., Array | float], ...]


_FUNCTIONS = {
    "sqrt": _Operation(np.sqrt, (lambda x, out: 0.5 / out,)),
    "exp": _Operation(np.exp, (lambda x, out: out,)),
    "log": _Operation(np.log, (lambda x, out: 1 / x,)),
    "abs": _Operation(np.abs, (lambda x, out: np.sign(x),)),
    "sin": _Operation(np.sin, (lambda x, out: np.cos(x),)),
    "cos": _Operation(np.cos, (lambda x, out: -np.sin(x),)),
}
#: Below this size the slope of exprel is taken from its series, as its closed form cancels.
EXPREL_SERIES_LIMIT = 1e-3


def _exprel_slope(x: Array, out: Array) -> Array:
    return np.where(np.abs(x) < EXPREL_SERIES_LIMIT, 0.5 + x * (1 / 3 + x / 8), (np.exp(x) - out) / x)


def _normal_probability(low: Array, high: Array) -> Array:
    """Of a standard normal between two values. An upper tail is mirrored, so that it keeps its digits."""
    side = np.where(low + high > 0, -1.0, 1.0)
    return np.asarray(np.abs(ndtr(side * high) - ndtr(side * low)))


def _normal_density(x: Array) -> Array:
    return np.asarray(np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))


_SPECIAL_FUNCTIONS = {
    "atan": _Operation(np.arctan, (lambda x, out: 1 / (1 + x * x),)),
    "exprel": _Operation(exprel, (_exprel_slope,)),
    "positive": _Operation(lambda x: np.maximum(x, 0.0), (lambda x, out: x > 0,)),
    "normal": _Operation(
        _normal_probability, (lambda x, y, out: -_normal_density(x), lambda x, y, out: _normal_density(y))
    ),
}
_OPERATIONS = (
    _FUNCTIONS
    | _SPECIAL_FUNCTIONS
    | {
        "negate": _Operation(np.negative, (lambda x, out: -1.0,)),
        "+": _Operation(np.add, (lambda x, y, out: 1.0, lambda x, y, out: 1.0)),
        "-": _Operation(np.subtract, (lambda x, y, out: 1.0, lambda x, y, out: -1.0)),
        "*": _Operation(np.multiply, (lambda x, y, out: y, lambda x, y, out: x)),
        "/": _Operation(np.divide, (lambda x, y, out: 1 / y, lambda x, y, out: -out / y)),
        "**": _Operation(
            np.power,
            # At x = 0 the general rules give 0 * inf, where x**0 and 0**y are constant.
            (
                lambda x, y, out: np.where(y == 0, 0.0, y * x ** (y - 1)),
                lambda x, y, out: np.where(out == 0, 0.0, out * np.log(x)),
            ),
        ),
    }
)
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)
#: The precedence of each binary operator, and the least that its left and right operands need to go unbracketed.
_PRECEDENCE = {
    "+": (_SUM, _SUM, _PRODUCT),
    "-": (_SUM, _SUM, _PRODUCT),
    "*": (_PRODUCT, _PRODUCT, _SIGNED),
    "/": (_PRODUCT, _PRODUCT, _SIGNED),
    "**": (_POWER, _ATOM, _SIGNED),
}

_T = TypeVar("_T")


def _digest(*arrays: Array) -> str:
    """Of numbers cut to single precision, so that it is the same on any machine."""
    parts = (part for array in arrays for part in np.frexp(np.asarray(array, dtype=float)))
    return hashlib.sha256(b"".join(part.astype(np.float32).tobytes() for part in parts)).hexdigest()[:16]


class CubicTable:
    """A monotone cubic interpolation (PCHIP) of values (knots,), or of (knots, bins) for each bin of a `BinIntegral`.

    Beyond the outer knots it is constant.
    """

    def __init__(self, knots: ArrayLike, values: ArrayLike) -> None:
        from scipy.interpolate import PchipInterpolator

        self.knots = np.array(knots, dtype=float)
        self.values = np.array(values, dtype=float).reshape(len(self.knots), -1)
        with np.errstate(all="ignore"):
            #: (bins, intervals, 4), the highest power first, in the distance from the interval's first knot.
            self.coefficients: Array = PchipInterpolator(self.knots, self.values).c.T.copy()

    def value(self, x: Array) -> Array:
        t, (a, b, c, d) = self._locate(x)
        value = d + t * (c + t * (b + t * a))
        return np.asarray(np.maximum(value, 0.0) if self.is_non_negative else value)

    def slope(self, x: Array, out: Array) -> Array:
        t, (a, b, c, _) = self._locate(x)
        return np.where((x < self.knots[0]) | (x > self.knots[-1]), 0.0, c + t * (2 * b + t * 3 * a))

    @cached_property
    def is_non_negative(self) -> bool:
        return bool((self.values >= 0).all())

    def _locate(self, x: Array) -> tuple[Array, Array]:
        x = np.clip(x, self.knots[0], self.knots[-1])
        interval = np.searchsorted(self.knots[1:-1], x, side="right")
        bins = 0 if len(self.coefficients) == 1 else np.arange(len(self.coefficients))[:, None, None]
        return x - self.knots[interval], np.moveaxis(self.coefficients[bins, interval], -1, 0)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, CubicTable)
            and np.array_equal(self.knots, other.knots)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return self.values.size

    @cached_property
    def label(self) -> str:
        return f"table_{_digest(self.knots, self.values)}"


class FormulaNode(NamedTuple):
    #: "number", "name", "column" (of a `BinIntegral`), "table", or a key of _OPERATIONS.
    kind: str
    leaf: float | str | CubicTable = ""

    @property
    def operation(self) -> _Operation | None:
        if isinstance(self.leaf, CubicTable):
            return _Operation(self.leaf.value, (self.leaf.slope,))
        return _OPERATIONS.get(self.kind)


class Step(NamedTuple):
    """One entry of a tape: a node, the earlier steps that are its operands, and whether a parameter moves it."""

    node: FormulaNode
    operands: tuple[int, ...]
    varies: bool


class _Written(NamedTuple):
    text: str
    precedence: int

    def operand(self, least: int) -> str:
        return self.text if self.precedence >= least else f"({self.text})"


@dataclass(frozen=True, repr=False)
class Expression:
    """A parsed formula. Its tree is kept in postfix order, so that a long sum needs no deep recursion."""

    nodes: tuple[FormulaNode, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, in order of first use."""
        return tuple(dict.fromkeys(str(node.leaf) for node in self.nodes if node.kind == "name"))

    @cached_property
    def tape(self) -> tuple[Step, ...]:
        """The steps that compute it, each distinct part once. The last is the result."""
        positions: dict[tuple[FormulaNode, tuple[int, ...]], int] = {}
        steps: list[Step] = []

        def record(node: FormulaNode, operands: list[int]) -> int:
            if (position := positions.setdefault((node, tuple(operands)), len(steps))) == len(steps):
                steps.append(Step(node, tuple(operands), node.kind == "name" or any(steps[i].varies for i in operands)))
            return position

        self._fold(record)
        return tuple(steps)

    def evaluate(self, values: Mapping[str, ArrayLike]) -> Array:
        """The value, element by element. Outside a function's domain it is NaN or infinite, with no warning."""
        return np.array(_run_tape(self.tape, values, {})[-1])

    def with_slopes(self, values: Mapping[str, ArrayLike]) -> tuple[Array, dict[str, Array]]:
        """The value and its derivative by each name, all of one shape."""
        results = _run_tape(self.tape, values, {})
        slopes = _differentiate(self.tape, results)
        return np.array(results[-1]), {each: np.full(np.shape(results[-1]), slopes[each]) for each in self.names}

    def substituted(self, mapping: Mapping[str, Expression]) -> Expression:
        """This formula with others in place of some names, all at once. The limits on length and depth hold."""
        nodes: list[FormulaNode] = []
        for node in self.nodes:
            nodes.extend(mapping[str(node.leaf)].nodes if node.kind == "name" and node.leaf in mapping else [node])
            if len(nodes) > MOST_TOKENS:
                raise InputError(f"the formula {str(self)!r:.80} has more than {MOST_TOKENS} parts once written out")
        changed = Expression(tuple(nodes))
        has_text = not any(node.kind in ("column", "table", *_SPECIAL_FUNCTIONS) for node in nodes)
        return parse(str(changed)) if has_text else changed

    def is_linear_in(self, name: str) -> bool:
        """Whether the formula has the form a + b * name. It is not simplified first: ``x**2 / x`` has not."""

        def degree(node: FormulaNode, degrees: list[int]) -> int:
            """Whatever is no polynomial counts as 2 or more."""
            if not degrees:
                return int(node == ("name", name))
            if node.kind in ("+", "-", "negate") or (node.kind == "/" and degrees[1] == 0):
                return max(degrees)
            return sum(degrees) if node.kind == "*" else 2 * any(degrees)

        return self._fold(degree) <= 1

    def is_non_negative(self, signed: Container[str]) -> bool:
        """Whether its form alone keeps it from being negative, if only the `signed` parameters can be."""

        def sign(node: FormulaNode, operands: list[tuple[bool, FormulaNode]]) -> tuple[bool, FormulaNode]:
            known = [is_known for is_known, _ in operands]
            if isinstance(node.leaf, CubicTable):
                return node.leaf.is_non_negative, node
            if node.kind == "**":
                exponent = operands[1][1].leaf
                return known[0] or (isinstance(exponent, float) and exponent % 2 == 0), node
            if node.kind in ("+", "*", "/"):
                return all(known), node
            if node.kind == "name":
                return node.leaf not in signed, node
            return node.kind in ("number", "sqrt", "exp", "abs"), node

        return self._fold(sign)[0]

    def __str__(self) -> str:
        return self._fold(_write).text

    def __repr__(self) -> str:
        return f"Expression({str(self)!r})"

    def _fold(self, combine: Callable[[FormulaNode, list[_T]], _T]) -> _T:
        """Work through the tree from its leaves to its root."""
        stack: list[_T] = []
        for node in self.nodes:
            first = len(stack) - (0 if (operation := node.operation) is None else len(operation.partials))
            stack[first:] = [combine(node, stack[first:])]
        return stack[0]


class BinRule(NamedTuple):
    """`sample` gives the columns and weights of a `BinIntegral` from the bins' edges and the points in each bin."""

    sample: Callable[[Array, int], tuple[dict[str, Array], Array]]
    edges: Array
    #: Zero for a closed form.
    points: int = 0


@dataclass(frozen=True, eq=False)
class BinIntegral:
    """For each of some bins, a weighted sum of one formula over a few points: a quadrature, or a closed form.

    The formula's columns take their values from `columns`, and each of those and `weights` is (bins, points).
    """

    integrand: Expression
    columns: Mapping[str, Array]
    weights: Array
    #: What the bins are scaled to add up to, if anything.
    total: float | None = None
    is_non_negative: bool = False
    #: For a curve: how the columns and weights were made, so that they can be made for other bins.
    rule: BinRule | None = None
    _substitutions: dict[object, BinIntegral] = field(default_factory=dict, init=False, repr=False)

    @np.errstate(all="ignore")
    def evaluate(self, values: Mapping[str, ArrayLike]) -> Array:
        """The bins' values (bins, N). A parameter's values are a number, (N,), or (bins, 1, N)."""
        sums = self._sum(_run_tape(self.integrand.tape, values, self._columns)[-1])
        return sums if self.total is None else np.asarray(self.total * (sums / sums.sum(axis=0)))

    @np.errstate(all="ignore")
    def with_slopes(self, values: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        """The same, and the derivatives (bins, names, N)."""
        results, names = _run_tape(self.integrand.tape, values, self._columns), self.integrand.names
        sums, by_name = self._sum(results[-1]), _differentiate(self.integrand.tape, results)
        slopes = np.empty((len(sums), len(names), sums.shape[1]))
        for position, each in enumerate(names):
            slopes[:, position] = self._sum(by_name[each])
        if self.total is None:
            return sums, slopes
        whole = sums.sum(axis=0)
        shares = sums / whole
        slopes -= shares[:, None] * slopes.sum(axis=0)
        slopes *= self.total / whole
        return self.total * shares, slopes

    @property
    def is_quadrature(self) -> bool:
        return self.rule is not None and self.rule.points > 0

    def by_rule(self, rule: BinRule) -> BinIntegral:
        """The same curve on other bins, or with another number of points."""
        columns, weights = rule.sample(rule.edges, rule.points)
        return replace(self, columns=columns, weights=weights, rule=rule)

    def substituted(self, mapping: Mapping[str, Expression]) -> BinIntegral:
        """The result is kept, so that all bins go on sharing one integral."""
        if not (key := tuple((each, mapping[each]) for each in self.integrand.names if each in mapping)):
            return self
        if key not in self._substitutions:
            self._substitutions[key] = replace(self, integrand=self.integrand.substituted(mapping))
        return self._substitutions[key]

    @cached_property
    def by_bin(self) -> tuple[BinValue, ...]:
        return tuple(BinValue(self.integrand.nodes, self, index) for index in range(len(self.weights)))

    @cached_property
    def label(self) -> str:
        return (
            f"integral_{_digest(self.weights, *self.columns.values(), np.array([self.total or 0]))}({self.integrand})"
        )

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return {each: values[..., None] for each, values in self.columns.items()}

    def _sum(self, terms: Array | float) -> Array:
        if self.weights.shape[1] > 1 and np.shape(terms)[:2] == self.weights.shape:
            return np.asarray(self.weights[:, None] @ terms)[:, 0]
        return np.asarray((self.weights[..., None] * terms).sum(axis=1))


@dataclass(frozen=True, repr=False)
class BinValue(Expression):
    """One bin of a `BinIntegral`. It stands wherever a whole formula does, but not inside another."""

    integral: BinIntegral
    index: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.integral.integrand.names

    def evaluate(self, values: Mapping[str, ArrayLike]) -> Array:
        """At one point. Batches and slopes are for the `BinIntegral` as a whole."""
        point = tuple(np.asarray(values[each], dtype=float).item() for each in self.names)
        return np.asarray(_at_one_point(self.integral, point)[self.index])

    def substituted(self, mapping: Mapping[str, Expression]) -> Expression:
        return self.integral.substituted(mapping).by_bin[self.index]

    def is_linear_in(self, name: str) -> bool:
        return super().is_linear_in(name) if self.integral.total is None else name not in self.names

    def is_non_negative(self, signed: Container[str]) -> bool:
        return self.integral.is_non_negative or super().is_non_negative(signed)

    def __str__(self) -> str:
        return f"{self.integral.label}[{self.index}]"


@lru_cache(maxsize=1)
def _at_one_point(integral: BinIntegral, values: tuple[float, ...]) -> Array:
    """The bins of one integral are asked for in turn, and each needs them all for its normalisation."""
    return integral.evaluate(dict(zip(integral.integrand.names, values, strict=True)))[:, 0]


def name(text: str) -> Expression:
    """The formula that is one parameter, whatever characters its name holds."""
    return Expression((FormulaNode("name", check_name(text, "a name in a formula")),))


def number(value: float) -> Expression:
    """The formula that is one finite number."""
    size = Expression((FormulaNode("number", abs(float(value))),))
    return call("negate", size) if value < 0 else size


def column(text: str) -> Expression:
    """What a `BinIntegral` replaces by its column of this name."""
    return Expression((FormulaNode("column", text),))


def call(kind: str, *operands: Expression) -> Expression:
    """An operator or a function of other formulas."""
    return Expression((*(node for operand in operands for node in operand.nodes), FormulaNode(kind)))


def table(knots: ArrayLike, values: ArrayLike, argument: Expression) -> Expression:
    """A `CubicTable` of another formula."""
    return Expression((*argument.nodes, FormulaNode("table", CubicTable(knots, values))))


def parse(text: str, known: Iterable[str] | None = None) -> Expression:
    """The tree of a formula. With `known`, any other name is an error. An error points at its place in the text."""
    return _FormulaParser(check_name(text, "a formula"), known).whole()


@np.errstate(all="ignore")
def _run_tape(tape: tuple[Step, ...], values: Mapping[str, ArrayLike], columns: Mapping[str, Array]) -> list[Array]:
    """The result of every step."""
    results: list[Array] = []
    for node, operands, _ in tape:
        if (operation := node.operation) is not None:
            results.append(operation.value(*[results[i] for i in operands]))
        elif isinstance(node.leaf, str):
            results.append(np.asarray((values if node.kind == "name" else columns)[node.leaf], dtype=float))
        else:
            results.append(np.asarray(node.leaf))
    return results


@np.errstate(all="ignore")
def _differentiate(tape: tuple[Step, ...], results: list[Array]) -> dict[str, Array | float]:
    """The derivative of the last step by each name, by the chain rule from the last step to the first."""
    adjoints: dict[int, Array | float] = {len(tape) - 1: 1.0}
    slopes = {}
    for position in range(len(tape) - 1, -1, -1):
        node, operands, varies = tape[position]
        if not varies:
            continue
        adjoint = adjoints.pop(position)
        if (operation := node.operation) is None:
            slopes[str(node.leaf)] = adjoint
            continue
        arguments = [results[i] for i in (*operands, position)]
        for operand, partial in zip(operands, operation.partials, strict=True):
            if tape[operand].varies:
                slope = partial(*arguments)
                term = adjoint if isinstance(slope, float) and slope == 1 else adjoint * slope
                adjoints[operand] = adjoints[operand] + term if operand in adjoints else term
    return slopes


def _write(node: FormulaNode, operands: list[_Written]) -> _Written:
    kind, leaf = node
    if kind == "number":
        return _Written(repr(leaf).removesuffix(".0"), _ATOM)
    if kind == "column":
        return _Written(f"<{leaf}>", _ATOM)
    if kind == "name":
        is_plain = re.fullmatch(_PLAIN_NAME, str(leaf)) and leaf not in _FUNCTIONS
        return _Written(str(leaf) if is_plain else f"`{str(leaf).replace('`', '``')}`", _ATOM)
    if kind != "negate" and kind not in _PRECEDENCE:
        function = leaf.label if isinstance(leaf, CubicTable) else kind
        return _Written(f"{function}({', '.join(operand.text for operand in operands)})", _ATOM)
    if kind == "negate":
        return _Written(f"-{operands[0].operand(_SIGNED)}", _SIGNED)
    own, left, right = _PRECEDENCE[kind]
    symbol = kind if kind == "**" else f" {kind} "
    return _Written(operands[0].operand(left) + symbol + operands[1].operand(right), own)


class _Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "end"
    text: str
    position: int


class _FormulaParser:
    """One method for each rule of the grammar; each appends its nodes in postfix order."""

    def __init__(self, text: str, known: Iterable[str] | None) -> None:
        self._text = text
        self._known = None if known is None else dict.fromkeys(known)
        self._nodes: list[FormulaNode] = []
        self._tokens = self._tokenize()
        self._next = next(self._tokens)

    def whole(self) -> Expression:
        self._sum(0)
        if self._next.kind != "end":
            raise self._error("this closes no '('" if self._next.text == ")" else "expected an operator", self._next)
        return Expression(tuple(self._nodes))

    def _tokenize(self) -> Iterator[_Token]:
        for count, match in enumerate(_TOKEN.finditer(self._text)):
            token = _Token(str(match.lastgroup), match.group(), match.start())
            if count == MOST_TOKENS:
                raise self._error(f"it has more than {MOST_TOKENS} numbers, names and operators", token)
            if token.kind == "other":
                hint = _HINTS.get(token.text, "the operators are + - * / **, and an unusual name goes in backticks")
                raise self._error(f"unexpected {token.text!r}; {hint}", token)
            yield token
        yield _Token("end", "", len(self._text.rstrip()))

    def _take(self) -> _Token:
        taken, self._next = self._next, next(self._tokens, self._next)
        return taken

    def _accept(self, *symbols: str) -> str | None:
        return self._take().text if self._next.text in symbols else None

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while operator := self._accept("+", "-"):
            self._product(depth)
            self._nodes.append(FormulaNode(operator))

    def _product(self, depth: int) -> None:
        self._signed(depth)
        while operator := self._accept("*", "/"):
            self._signed(depth)
            self._nodes.append(FormulaNode(operator))

    def _signed(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise self._error(f"it is nested more than {MOST_DEPTH} deep", self._next)
        if sign := self._accept("+", "-"):
            self._signed(depth + 1)
            if sign == "-":
                self._nodes.append(FormulaNode("negate"))
            return
        self._atom(depth)
        if self._accept("**"):
            self._signed(depth + 1)
            self._nodes.append(FormulaNode("**"))

    def _atom(self, depth: int) -> None:
        token = self._take()
        if token.text == "(":
            self._bracketed(token, depth)
        elif token.kind == "number":
            if math.isinf(float(token.text)):
                raise self._error("this number is too large", token)
            self._nodes.append(FormulaNode("number", float(token.text)))
        elif token.kind == "name" and self._next.text == "(":
            if token.text not in _FUNCTIONS:
                raise self._error(f"unknown function {token.text!r:.80}; {suggest(token.text, _FUNCTIONS)}", token)
            self._bracketed(self._take(), depth)
            self._nodes.append(FormulaNode(token.text))
        elif token.text in _FUNCTIONS:
            raise self._error(f"expected {token.text}(...); a parameter of that name goes in backticks", token)
        elif token.kind in ("name", "quoted"):
            text = token.text[1:-1].replace("``", "`") if token.kind == "quoted" else token.text
            if self._known is not None and text not in self._known:
                raise self._error(f"unknown name {text!r:.80}; {suggest(text, self._known)}", token)
            self._nodes.append(FormulaNode("name", text))
        else:
            raise self._error("expected a number, a name or '('", token)

    def _bracketed(self, opening: _Token, depth: int) -> None:
        self._sum(depth + 1)
        if self._next.kind == "end":
            raise self._error("this '(' is never closed", opening)
        if not self._accept(")"):
            raise self._error("expected an operator or ')'", self._next)

    def _error(self, problem: str, token: _Token) -> InputError:
        start, end = max(0, token.position - _CONTEXT), token.position + _CONTEXT
        shown = "".join(letter if letter.isprintable() else " " for letter in self._text[start:end])
        before, after = "..." if start > 0 else "", "..." if end < len(self._text) else ""
        caret = " " * (len(before) + token.position - start) + "^"
        return InputError(f"formula, at character {token.position + 1}: {problem}\n  {before}{shown}{after}\n  {caret}")
