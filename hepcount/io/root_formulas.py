"""Formulas in ROOT's syntax, translated into hepcount's. No text is evaluated."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from hepcount._util.checks import suggest
from hepcount.errors import InputError
from hepcount.model.formula import Expression, name, parse

#: Each function of x and y, by its name in lower case and without TMath:: or std::.
_FUNCTIONS = {
    **{function: f"{function}(x)" for function in ("sqrt", "exp", "log", "abs", "sin", "cos")},
    "fabs": "abs(x)",
    "pow": "x**y",
    "power": "x**y",
    "sq": "x**2",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "tan": "sin(x) / cos(x)",
    "max": "(x + y + abs(x - y)) / 2",
    "min": "(x + y - abs(x - y)) / 2",
    "pi": repr(math.pi),
}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|@(?P<at>\d{1,9})|x\[(?P<indexed>\d{1,9})\]"
    r"|(?:TMath::|std::)?(?P<call>[A-Za-z_]\w*)\(|(?P<name>[A-Za-z_]\w*)|\*\*|\S",
    re.ASCII,
)


class _Bracket(NamedTuple):
    """An open parenthesis: the function before it, if any, and the translated tokens of each argument."""

    function: str
    arguments: list[list[str]]


def translate(text: str, arguments: list[str]) -> Expression:
    """``@0`` and ``x[0]`` stand for the first of the `arguments`, as does its name."""
    brackets = [_Bracket("", [[]])]
    for token in _TOKEN.finditer(text):
        if token["call"] or token[0] == "(":
            brackets.append(_Bracket(token["call"] or "", [[]]))
        elif token[0] == "," and brackets[-1].function:
            brackets[-1].arguments.append([])
        elif token[0] == ")" and len(brackets) > 1:
            closed = _close(brackets.pop())
            brackets[-1].arguments[-1].append(f"({closed})")
        else:
            brackets[-1].arguments[-1].append(_translate_token(token, arguments))
    if len(brackets) > 1:
        raise InputError(f"the formula {text!r:.80} has a '(' that is never closed")
    return _close(brackets[0])


def _translate_token(token: re.Match[str], arguments: list[str]) -> str:
    if index := token["at"] or token["indexed"]:
        if int(index) >= len(arguments):
            raise InputError(f"the formula uses {token[0]}, but its arguments end at @{len(arguments) - 1}")
        return str(name(arguments[int(index)]))
    if token["name"] in arguments:
        return str(name(token["name"]))
    if token["name"] == "pi":
        return _FUNCTIONS["pi"]
    if token["name"]:
        raise InputError(f"{token[0]!r:.40} is no argument of the formula; {suggest(token[0], arguments)}")
    if token["number"] or token[0] in ("+", "-", "*", "/", "**", "^", ")"):
        return token[0].replace("^", "**")
    raise InputError(f"{token[0]!r} is not supported in a formula; the operators are + - * / ^")


def _close(bracket: _Bracket) -> Expression:
    if not bracket.function:
        return parse(" ".join(bracket.arguments[0]))
    if (meaning := _FUNCTIONS.get(bracket.function.lower())) is None:
        raise InputError(
            f"the function {bracket.function!r:.40} is not supported; {suggest(bracket.function, _FUNCTIONS)}"
        )
    function = parse(meaning)
    given = [] if bracket.arguments == [[]] else [parse(" ".join(tokens)) for tokens in bracket.arguments]
    if len(given) != len(function.names):
        raise InputError(f"{bracket.function} takes {len(function.names)} arguments, not {len(given)}")
    return function.substituted(dict(zip(function.names, given, strict=True)))
