"""How text, HTML, Markdown and LaTeX spell names and numbers. A name is no markup unless the user says so."""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

_LATEX_CHARACTERS = {
    **{character: "\\" + character for character in "_%&$#{}"},
    # After the end of a row, a bracket or a star would be read as an argument of the line break.
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
#: Symbols of physics that pdfLaTeX does not read as text, by their Unicode names.
_LATEX_SYMBOLS = {
    "MICRO SIGN": r"\mu",
    "SCRIPT SMALL L": r"\ell",
    "PLUS-MINUS SIGN": r"\pm",
    "MINUS-OR-PLUS SIGN": r"\mp",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "RIGHTWARDS ARROW": r"\to",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "INFINITY": r"\infty",
    "SUPERSCRIPT PLUS SIGN": "^+",
    "SUPERSCRIPT MINUS": "^-",
    "SUPERSCRIPT ZERO": "^0",
    "GREEK SMALL LETTER LAMDA": r"\lambda",
    "GREEK CAPITAL LETTER LAMDA": r"\Lambda",
    **{
        f"GREEK SMALL LETTER {name.upper()}": "\\" + name
        for name in re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon phi chi psi "
            "omega",
        )
    },
    **{
        f"GREEK CAPITAL LETTER {name.upper()}": "\\" + name
        for name in ("Gamma", "Delta", "Theta", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
    },
}


@dataclass(frozen=True, kw_only=True)
class Markup:
    """One format's spelling. `math` stands on both sides of a cell's numbers."""

    escape: Callable[[str], str] = lambda text: text
    number: Callable[[str], str] = str
    math: str = ""
    symmetric: str = " +- {error}"
    asymmetric: str = " +{up} -{down}"
    boundary: str = " (boundary)"


class WithMath(str):
    """Text whose formulas, between dollar signs, the user wants typeset. LaTeX and Markdown leave them as they are."""

    __slots__ = ()


def _outside_math(escape: Callable[[str], str], bar: str) -> Callable[[str], str]:
    """`bar` stands for a vertical bar in a formula, which would end a cell of Markdown."""

    def escaped(text: str) -> str:
        if not isinstance(text, WithMath):
            return escape(text)
        parts = re.split(r"(\$[^$]+\$)", _one_line(text))
        return "".join(part.replace("|", bar) if i % 2 else escape(part) for i, part in enumerate(parts))

    return escaped


def plain_label(label: str) -> str:
    r"""A label's formulas as plain text, such as "mu_ggH" for ``$\mu_\mathrm{ggH}$``."""

    def spelled(found: re.Match[str]) -> str:
        formula = re.sub(r"\\(math[a-z]+|text[a-z]*|left|right)(?![a-zA-Z])\s*", "", found[1])
        formula = re.sub(r"\\frac{([^{}]*)}{([^{}]*)}", r"(\1)/(\2)", formula)
        formula = re.sub(r"\\(?:bar|overline){([^{}]*)}", r"\1bar", formula)
        return re.sub(r"[\\{}]", "", re.sub(r"\\[,;: ]|(?<=[a-zA-Z])(?=\\[a-zA-Z])", " ", formula))

    return re.sub(r"\$([^$]+)\$", spelled, label)


def _escape_html(text: str) -> str:
    # Dollar signs in elements of their own cannot pair up as a formula for MathJax.
    return html.escape(text).replace("$", "<span>$</span>")


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_{}\[\]<>|$#~^&%])", r"\\\1", _one_line(text))


def _escape_latex(text: str) -> str:
    def spell(character: str) -> str:
        symbol = _LATEX_SYMBOLS.get(unicodedata.name(character, ""))
        return f"${symbol}$" if symbol else _LATEX_CHARACTERS.get(character, character)

    return re.sub("-(?=-)", "-{}", "".join(map(spell, _one_line(text))))


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _latex_number(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    if exponent:
        return rf"{mantissa} \times 10^{{{int(exponent)}}}"
    return text.replace("inf", r"\infty").replace("nan", r"\mathrm{nan}")


TEXT = Markup()
HTML = Markup(escape=_escape_html, symmetric=" ± {error}")
MARKDOWN = Markup(escape=_outside_math(_escape_markdown, r"\vert "), symmetric=" ± {error}")
LATEX = Markup(
    escape=_outside_math(_escape_latex, "|"),
    number=_latex_number,
    math="$",
    symmetric=r" \pm {error}",
    asymmetric=r"\,{{}}^{{+{up}}}_{{-{down}}}",
    boundary=r"\mbox{ (boundary)}",
)
