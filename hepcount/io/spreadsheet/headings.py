"""What the heading of a column says that the column holds."""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    LABEL = auto()
    DATA = auto()
    SIGNAL = auto()
    BACKGROUND = auto()
    ERROR = auto()
    #: Remarks, and what is worked out from the yields.
    REMARK = auto()
    #: What may be meant to multiply the yields.
    FACTOR = auto()


_WORD = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[^\W\d_][^\W\d_A-Z]*|\d+|[%±/]|(?<![\w+])[-+]|[-+](?![\w-])")
_GLUED_ERROR = re.compile(r"(.{2,}?)(errors?|err|uncertainty|unc|stat|syst)")
_FILLERS = {"n", "no", "num", "number", "of", "the", "on", "in", "events", "event", "evts", "yield", "yields", "value"}
_ERROR_WORDS = re.compile(r"±|pm|err(or)?s?|unc|uncert(aint(y|ies))?|sigma|\u03c3|δ|delta|sd|std|stdev|stddev")
_SOURCES = {"stat": re.compile(r"stats?|statistical"), "syst": re.compile(r"sys|systs?|systematics?")}
_SIDES = {"up": ("up", "upper", "plus", "hi", "high", "+"), "down": ("down", "dn", "lower", "minus", "lo", "low", "-")}
_QUALIFIERS = {
    "percent": ("%", "percent", "pct"),
    "relative": ("rel", "relative", "frac", "fractional"),
    "absolute": ("abs", "absolute"),
    "correlated": ("corr", "correlated"),
    "independent": ("uncorr", "uncorrelated", "independent"),
}
_SIGNAL = r"(signals?|sig)"
_BACKGROUND = r"(backgrounds?|bkgs?|bkgd|bgd|bg|b)"
_WHOLE_BACKGROUND = rf"({_BACKGROUND}|sm|mc|exp|expected|expectation|pred|predicted|prediction|fitted|est|estimated)"
_TOTAL = r"(totals?|tot|sum)"
_PART_OF_ANOTHER = re.compile(r"\W*(of[ _]which|thereof|including|incl\.)", re.IGNORECASE)
_STAGES = {"before": r"pre ?-? ?fit|before fit|mc exp(ected)?", "after": r"post ?-? ?fit|after fit|fitted"}
#: Tried in turn on the heading's words, joined by spaces.
_ROLES = [
    (re.compile(pattern), role)
    for pattern, role in (
        (r"notes?|comments?|remarks?|description|source|reference|date|units?|cuts?", Role.REMARK),
        (
            rf"({_SIGNAL}|s|data|obs|observed) (/|over) .*|(.* )?(significance|pull|purity|ratio|limit)( .*)?",
            Role.REMARK,
        ),
        (rf"(data|obs|observed) (- |minus )?{_WHOLE_BACKGROUND}", Role.REMARK),
        (r"(local |global )?p( s)?( 0| b| values?)?|cls|c ls|z (score|a|bi|0|obs|exp)|excess|residual", Role.REMARK),
        (
            r"(.* )?(eff|efficiency|acceptance|lumi|luminosity|weight|scale|factor|exposure|xsec|section)( .*)?",
            Role.FACTOR,
        ),
        (
            r"((signal|control|search) )?(regions?|channels?|bins?|categor(y|ies))( (name|label|id|index|\d+))?",
            Role.LABEL,
        ),
        (r"(bin )?(mass|cent(re|er)|p ?t|met|h ?t|energy)( cent(re|er))?( [mgt]e ?v)?", Role.LABEL),
        (r"name|label|sr|selection|id|index|year|era|period|process|sample|unnamed \d+", Role.LABEL),
        (r"(total )?(n?data|n?obs|observed|observations?)( (data|obs|observed|counts?|\d+))*|counts?", Role.DATA),
        (rf"s|nsig|(.* )?{_SIGNAL}( .*)?", Role.SIGNAL),
    )
]


class Heading(NamedTuple):
    role: Role
    #: Its words in lower case; for an error, those that are left to name the yield and the source.
    words: tuple[str, ...]
    #: For an error: "stat", "syst", "up", "down", and the keys of `_QUALIFIERS`.
    marks: frozenset[str] = frozenset()

    @property
    def is_total(self) -> bool:
        """Whether it says that it is a sum, as "Total SM" does."""
        part = rf"({_TOTAL}|all|{_WHOLE_BACKGROUND}|{_SIGNAL}|s|\+)"
        return self._is(rf"{part}( {part})*") and any(re.fullmatch(rf"{_TOTAL}|all", word) for word in self.words)

    @property
    def is_generic(self) -> bool:
        """Whether it names no process, as "Expected background" and "Signal" do."""
        part = rf"({_WHOLE_BACKGROUND}|{_SIGNAL}|s)"
        return self._is(rf"{part}( {part})*")

    @property
    def is_bin_edge(self) -> bool:
        """Whether it reads like "pT min" or "MET [GeV]". So may the name of a process."""
        return self._is(r"(bin|.* edge)( .*)?|edges?|low|high|from|to|(.* )?(min|max|range|ge ?v|te ?v)")

    @property
    def stage(self) -> str:
        """Whether it says that it is "before" or "after" a fit."""
        return next((stage for stage, pattern in _STAGES.items() if self._is(rf"(.* )?({pattern})( .*)?")), "")

    @property
    def without_stage(self) -> str:
        return " ".join(re.sub("|".join(_STAGES.values()), "", " ".join(self.words)).split())

    @property
    def is_whole(self) -> bool:
        """Whether it stands for all of the background or the signal, at whatever stage."""
        rest = self._replace(words=tuple(self.without_stage.split()))
        return not rest.words or rest.is_total or rest.is_generic

    @property
    def names_a_background(self) -> bool:
        return self._is(rf"(.* )?{_BACKGROUND}( .*)?") and "b" not in self.words

    def _is(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, " ".join(self.words)))


def read_heading(text: str) -> Heading:
    words = split_words(text)
    if _PART_OF_ANOTHER.match(text):
        return Heading(Role.REMARK, words)
    marks = {mark for mark, pattern in _SOURCES.items() if any(map(pattern.fullmatch, words))}
    rest = [word for word in words if not any(kind.fullmatch(word) for kind in (_ERROR_WORDS, *_SOURCES.values()))]
    # "ttbar ± error" heads cells that hold both.
    if len(rest) < len(words) and not ("±" in words[1:-1] and words[0] in rest):
        for mark, spellings in (_SIDES | _QUALIFIERS).items():
            # The sign of "W+ error" belongs to the name.
            found = [
                w for w in rest if w in spellings and (w not in "+-" or words.index(w) != 1 or words[0] not in rest)
            ]
            if found:
                marks.add(mark)
                rest.remove(found[-1])
        return Heading(Role.ERROR, tuple(rest), frozenset(marks))
    if "±" in words:
        words = words[: words.index("±")]
    # The signal region of "background in the signal region" is no signal.
    words = tuple(re.sub(r"(?<=.) (signal region|sr)$", "", " ".join(words)).split())
    heading = Heading(Role.BACKGROUND, words)
    role = next((role for pattern, role in _ROLES if pattern.fullmatch(" ".join(words))), Role.BACKGROUND)
    if "+" in text and heading._is(rf"({_SIGNAL}|s)( \+)? {_BACKGROUND}|{_BACKGROUND}( \+)? ({_SIGNAL}|s)"):
        return heading._replace(words=("total",))
    return heading._replace(role=role if words or text.strip().lower() not in ("n", "events") else Role.DATA)


def split_words(text: str) -> tuple[str, ...]:
    """The words of "N_ttbarStatErr" or "ttbar (stat. err.)", in lower case and without those that say nothing."""
    words: list[str] = []
    for word in _WORD.findall(re.sub(r"\+/?[-\u2212]|\\pm", "±", text[:200]).replace("Δ", "δ ")):
        glued = _GLUED_ERROR.fullmatch(word.lower())
        words += glued.groups() if glued and not _ERROR_WORDS.fullmatch(word.lower()) else [word.lower()]
    return tuple(word for word in words if word not in _FILLERS)


def is_side(word: str) -> bool:
    return word not in "+-" and any(word in spellings for spellings in _SIDES.values())


def generic_role(words: tuple[str, ...]) -> Role | None:
    """The role that "sig" or "bkg" stands for in the heading of an error."""
    if not Heading(Role.ERROR, words).is_generic:
        return None
    return Role.SIGNAL if any(re.fullmatch(rf"{_SIGNAL}|s", word) for word in words) else Role.BACKGROUND
