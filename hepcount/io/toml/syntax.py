"""TOML text into tables, with errors that name the cause; and tables into text that reads as if typed by hand."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from hepcount.errors import InputError
from hepcount.io.text import NOT_UTF8, UNREADABLE

_DEEPEST = 32
_TOO_DEEP = f"the file is nested more than {_DEEPEST} levels deep, which no analysis is"
# The parser's time and memory grow with the square of a dotted key's length.
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{2 * _DEEPEST}}}""")
_HINTS = (
    ("^```", "remove the lines of backticks, which mark code in a manual or a chat"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, and thousands with no comma"),
    ("[\u201c\u201d\u2018\u2019]", 'use straight quotes, "like these"'),
    (r'"[^"]*\\', "write a path with forward slashes, or in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "a decimal point needs a digit on each side, as in 0.5 and 5.0"),
    (r"=\s*(?!true|false)[A-Za-z]", "put text in quotes"),
    ("\u00a0", "it has a no-break space, as text from a web page does; type a plain one"),
)
_COMMAS_IN_LIST = re.compile(r"\d,\d+, +[-+]?\d+,\d")
#: Text, a number, true or false, or a list, an array or a table of those.
Value: TypeAlias = object
Table: TypeAlias = dict[str, Value]

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_LINE_LENGTH = 120


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("the file holds a number with thousands of digits") from None
    _check_contents(document, 0)
    return document


def decimal_comma_hint(text: str) -> str:
    """``[1,5, 2,5]`` is valid TOML for four numbers, so it fails later, for its length."""
    match = _COMMAS_IN_LIST.search(text)
    if match is None:
        return ""
    line = text.count("\n", 0, match.start()) + 1
    return f" (line {line} seems to have decimal commas; write decimals with a point)"


def _explain(message: str, text: str) -> str:
    match = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    if match is None:
        cause, number = message.removesuffix(" (at end of document)") + " at the end, so it may be truncated", 0
    else:
        cause, number = match[1], int(match[2])
    lines = text.split("\n")
    number = number or len(lines)
    line = lines[number - 1].partition("#")[0][:2000]
    if UNREADABLE in line:  # in Shift-JIS and Big5, the second byte of a character can pass for a backslash
        return f"line {number} {NOT_UTF8}"
    hint = next((f"; {remedy}" for pattern, remedy in _HINTS if re.search(pattern, line)), "")
    return f"line {number}: not valid TOML: {cause:.200}{hint}"


def _check_contents(value: Any, depth: int) -> None:
    if depth > _DEEPEST:
        raise InputError(_TOO_DEEP)
    if isinstance(value, str) and UNREADABLE in value:
        raise InputError(f"the text {value!r:.60} {NOT_UTF8}")
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            if not isinstance(item, int | float):
                _check_contents(item, depth + 1)


def section(header: str, table: Mapping[str, Value]) -> str:
    """A header such as ``[[channel]]``, and a line for each key. A long list of lists or tables gets several."""
    lines = [header] if header else []
    for key, value in table.items():
        line = f"{_key(key)} = {_inline(value)}"
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if len(line) > _LINE_LENGTH and isinstance(items, list) and isinstance(items[0], list | dict):
            line = "\n".join([f"{_key(key)} = [", *(f"    {_inline(item)}," for item in items), "]"])
        lines.append(line)
    return "\n".join(lines) + "\n"


def _inline(value: Value) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return _inline(value.tolist())
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # the fewest digits that give the same number
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {_inline(item)}' for key, item in value.items())} }}" if value else "{}"
    # JSON's text, whole numbers, true and false are TOML's, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _inline(key)
