"""The user's words, made safe for matplotlib."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from hepcount._util.tables import format_number

#: It ships with matplotlib, and supplies the characters that a style's own font lacks.
FALLBACK_FONT = "DejaVu Sans"
_LONGEST_NAME = 44


def literal(text: str) -> str:
    """Text that is drawn as it stands. A character that no font has is spelled as its escape."""
    return _drawable(text).replace("$", r"\$")


def name_text(name: str) -> str:
    """A name as literal text. A very long one loses its middle, since names tend to differ at their ends."""
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
    return literal(name.replace(" +- ", " ± "))


def latex_if_valid(text: str) -> str:
    """A label whose formulas are typeset if matplotlib can parse them, and are otherwise left as text."""
    text = _drawable(text)
    if "$" in text:
        try:
            for line in text.split("\n"):
                MathTextParser("path").parse(line, prop=FontProperties(family=[FALLBACK_FONT]))
        except ValueError:
            return literal(text)
    return text


def typeset_numbers(text: str) -> str:
    """Formatted numbers with true plus-minus and minus signs, and powers of ten."""
    text = re.sub(r"(?<=\d)e([+-]?\d+)", lambda found: power_of_ten(int(found[1])), text)
    return re.sub(r"(?<!{)-", "\N{MINUS SIGN}", text.replace("+-", "±").replace("inf", "∞"))


def number_text(value: float, scale: float | None = None) -> str:
    return typeset_numbers(format_number(value, scale))


def power_of_ten(power: int) -> str:
    return f"\N{MULTIPLICATION SIGN}10$^{{\\mathdefault{{{power}}}}}$" if power else ""


def typeset_measurements(values: Sequence[float], intervals: Sequence[tuple[float, float]]) -> list[str]:
    """Each value with the distances to its interval's ends stacked, to two digits of the narrowest interval."""
    rows = np.abs([(value, high - value, value - low) for value, (low, high) in zip(values, intervals, strict=True)])
    sizes = np.where(np.isfinite(rows), rows, 0.0)
    largest, errors = sizes.max() or 1.0, sizes[:, 1:].max(axis=1)
    power = 0 if 1e-3 <= largest < 1e5 else math.floor(math.log10(largest))
    decimals = max(0, 1 + power - math.floor(math.log10(errors[errors > 0].min(initial=largest))))
    texts = []
    for value, row in zip(values, rows / 10.0**power, strict=True):
        size, up, down = (f"{x:.{decimals}f}".replace("inf", r"\infty") for x in row)
        text = "\N{MINUS SIGN}" if value < 0 and row[0].round(decimals) else ""
        text += rf"{size}$^{{\,\mathdefault{{+{up}}}}}_{{\,\mathdefault{{-{down}}}}}$" if row[0] < math.inf else "∞"
        texts.append(f"({text}){power_of_ten(power)}" if power else text)
    return texts


def unit_of(label: str) -> str:
    """What stands in brackets at the end of an axis label, as in "Mass [GeV]"; empty if nothing does."""
    found = re.search(r"[\[(]([^\[\]()]+)[\])]\s*$", label)
    return found[1] if found and found[1].count("$") % 2 == 0 else ""


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _drawable(text: str) -> str:
    return "".join(c if c == "\n" or ord(c) in _known_characters() else ascii(c)[1:-1] for c in text)


@cache
def _known_characters() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(FALLBACK_FONT)).get_charmap())
