"""The text of datacards, read into a `Card` each: the table down to the rates, then the lines below it."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

from hepcount._util.checks import suggest
from hepcount.errors import WarningText
from hepcount.io.combine.card import (
    INTEGER,
    AutoStats,
    Card,
    CardColumn,
    CardLine,
    Definition,
    FreeValue,
    Param,
    split_lines,
)
from hepcount.io.combine.effects import EFFECTS, apply_edit, nuisance_name, read_effect, read_kind
from hepcount.io.conventions import NUMBER
from hepcount.io.node import located
from hepcount.io.root_formulas import translate
from hepcount.model.formula import Expression

#: A division of whole numbers that stands alone, which C++ rounds down.
_WHOLE_QUOTIENT = re.compile(r"(?:^|(?<=[(,])|(?<=[^eE][-+])|(?<=^[-+]))(\d+)/(\d+)(?![\d.eE^]|\*\*)")
_DEFINED_IN_PLACE = re.compile(r"(\w+)\[([^\[\]]*)\]")
KEYWORDS = ("imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate")
_MOST_LINES = {"shapes": math.inf, "bin": 2, "process": 2}
_SYSTEMATIC = re.compile(
    r"(lnN|lnU|gmN|gmM|rateParam|extArg|autoMCStats) .*|(shape\S*|param) [-+.\d].*|group \+?= .*", re.I
)


@dataclass
class CardHeader:
    lines: dict[str, list[CardLine]] = field(default_factory=lambda: {keyword: [] for keyword in KEYWORDS})
    #: Lines that Combine passes over.
    ignored: list[CardLine] = field(default_factory=list)

    def check_count(self, keyword: str, found: int, what: str) -> None:
        for line in self.lines[keyword]:
            stated = "".join(line.words[1:2])
            if stated != "*" and line.value(stated, line.words[0]) != found:
                line.fail(
                    f"{line.words[0]} is {stated}, but the number of {what} is {found}; "
                    "check that the card is whole, then correct the number or write *"
                )

    def refuse_misspelt(self, keyword: str) -> None:
        """For a line that is missing, point at the one that was meant."""
        for line in self.ignored:
            if _nearest_keyword(line) == keyword:
                line.fail(f"unknown keyword {line.words[0]!r:.40}; did you mean {keyword!r}?")


def _read_header(lines: Iterator[CardLine]) -> CardHeader:
    """Takes the lines up to the rates."""
    header, line = CardHeader(), CardLine(1, [])
    for line in lines:
        first = line.words[0].lower()
        if first in KEYWORDS:
            same = header.lines[first]
            same.append(line)
            if len(same) > _MOST_LINES.get(first, 1):
                line.fail(f"one {first} line too many; merge it with line {same[0].number}")
            if first == "rate":
                return header
        elif not _is_title(line, is_at_top=not any(header.lines.values())):
            header.ignored.append(line)
    header.refuse_misspelt("rate")
    return line.fail("the datacard ends here, and has no rate line; it may be truncated")


def _read_table(header: CardHeader) -> Card:
    columns = _columns(header)
    rate = header.lines["rate"][0]
    observed = _observed(header, list(dict.fromkeys(column.channel for column in columns)))
    observation = (header.lines["observation"] or [rate])[0]
    card = Card(observed, columns, _shapes(header), observation, rate, list(map(_ignored, header.ignored)))
    for (process, channel), line in card.shapes.items():
        for name, known, noun in ((process, card.processes, "process"), (channel, observed, "bin")):
            if name not in known and name != "*" and (noun, name) != ("process", "data_obs"):
                text = f"the card has no {noun} {name!r}, so this line is not used; {suggest(name, known)}"
                card.remarks.append(WarningText("unused-shapes-line", line.says(text)))
    return card


def _is_title(line: CardLine, *, is_at_top: bool) -> bool:
    is_meant = _SYSTEMATIC.fullmatch(" ".join(line.words[1:])) or line.words[1:2] == ["*"] or "$" in line.words[-1]
    return line.words[0].lower() == "date" or (is_at_top and not is_meant)


def _nearest_keyword(line: CardLine) -> str | None:
    return next(iter(difflib.get_close_matches(line.words[0].lower(), KEYWORDS, n=1)), None)


def _ignored(line: CardLine) -> WarningText:
    if _SYSTEMATIC.fullmatch(" ".join(line.words[1:])):
        advice = f"a {line.words[1]} line must come after the rate line"
    else:
        advice = f"did you mean {meant!r}?" if (meant := _nearest_keyword(line)) else "a comment starts with #"
    text = f"{line.words[0]!r:.40} is no keyword, so the line is ignored, as in Combine; {advice}"
    return WarningText("ignored-line", line.says(text))


def _columns(header: CardHeader) -> list[CardColumn]:
    rate, bins = header.lines["rate"][0], header.lines["bin"]
    if not bins or len(header.lines["process"]) != 2:
        header.refuse_misspelt("process" if bins else "bin")
        rate.fail("a bin line and two process lines, of names and of numbers, must come before the rates")
    names, ids = header.lines["process"]
    if not all(map(INTEGER.fullmatch, ids.words[1:])) and all(map(INTEGER.fullmatch, names.words[1:])):
        names, ids = ids, names
    channels = [bins[-1].name(word) for word in bins[-1].words[1:]]
    for line in (names, ids, rate):
        if len(line.words) - 1 != len(channels) or not channels:
            header.refuse_misspelt("bin")
            line.fail(f"has {len(line.words) - 1} entries, but the bin line, {bins[-1]}, has {len(channels)}")
    columns: dict[tuple[str, str], CardColumn] = {}
    is_signal: dict[str, bool] = {}
    for channel, process, number, value in zip(channels, names.words[1:], ids.words[1:], rate.words[1:], strict=True):
        if not INTEGER.fullmatch(number):
            ids.fail(f"a process number must be whole, not {number!r:.40}")
        column = CardColumn(channel, names.name(process), int(number) <= 0, rate.size(value, "a rate"))
        if is_signal.setdefault(process, column.is_signal) != column.is_signal:
            ids.fail(f"{process!r} is a signal (0 or less) in one bin and a background in another")
        if columns.setdefault((channel, process), column) is not column:
            names.fail(f"{column} comes twice")
    return list(columns.values())


def _observed(header: CardHeader, used: list[str]) -> dict[str, float]:
    """Older cards have no bin line above the observation, which then follows the order of the columns."""
    first, last = header.lines["bin"][0], header.lines["bin"][-1]
    if first is last and any(set(line.words[1:]) == set(used) and line.words[1:] != used for line in header.ignored):
        header.refuse_misspelt("bin")  # it lists the bins in another order than the columns
    channels = used if first is last else first.words[1:]
    if missing := sorted(set(used) - set(channels)):
        last.fail(f"bin {missing[0]!r} is not in the first bin line; {suggest(missing[0], channels)}")
    if len(channels) != len(used):
        first.fail(f"names {len(channels)} bins, but {last} gives processes to {len(used)}")
    if not header.lines["observation"]:
        header.refuse_misspelt("observation")
        return dict.fromkeys(channels, -1.0)
    line = header.lines["observation"][0]
    values = [line.size(word, "an observation") for word in line.words[1:]]
    if len(values) != len(channels):
        line.fail(f"has {len(values)} observations, but there are {len(channels)} bins")
    return dict(zip(channels, values, strict=True))


def _shapes(header: CardHeader) -> dict[tuple[str, str], CardLine]:
    shapes: dict[tuple[str, str], CardLine] = {}
    for line in header.lines["shapes"]:
        words = [line.name(word) for word in line.words]
        if not (len(words) in (5, 6) or (len(words) == 4 and words[3].upper() == "FAKE")):
            line.fail("expected: shapes PROCESS BIN FILE HISTOGRAM [VARIATION], or shapes PROCESS BIN FAKE")
        if shapes.setdefault((words[1], words[2]), line) is not line:
            line.fail(f"{shapes[words[1], words[2]]} already gives the shapes of {words[1]!r} in {words[2]!r}")
    return shapes


def _parse_card(text: str, file: str) -> Card:
    lines = split_lines(text, file)
    header = _read_header(lines)
    card = _read_table(header)
    kinds, flat, is_edited = (*EFFECTS, *_READERS, "flatParam"), [], False
    known = {kind.lower() for kind in kinds}
    for line in lines:
        if len(line.words) == 1:
            text = f"{line.words[0]!r:.40} stands alone, so the line is ignored, as in Combine; a comment starts with #"
            card.remarks.append(WarningText("ignored-line", line.says(text)))
            continue
        written = line.words[1]
        if line.words[0].lower() in KEYWORDS and written.lower() not in known:
            line.fail(f"a {line.words[0]} line must come before the rate line, and a card has one rate line")
        kind = read_kind(line, written, kinds)
        if kind in EFFECTS:
            card.effects.append(read_effect(line, kind, card))
        elif kind == "flatParam":
            flat.append(line)
        else:
            _READERS[kind](line, card)
        is_edited |= kind in ("edit", "constr")
    names = card.names()
    for line in flat:
        if line.words[0] not in names:
            text = f"no line defines {line.words[0]!r:.40}, so its flatParam is ignored, as in Combine"
            card.remarks.append(WarningText("ignored-line", line.says(text)))
    header.check_count("imax", len(card.observed), "bins")
    header.check_count("jmax", len(card.processes) - 1, "processes beside the first")
    if not is_edited:
        header.check_count("kmax", len(card.effects) + len(card.params), "lines of systematics and of param")
    return card


def _rate_param(line: CardLine, card: Card) -> None:
    if len(line.words) < 5:
        line.fail("expected: NAME rateParam BIN PROCESS, then VALUE [LOWER,UPPER] or FORMULA ARGUMENTS")
    name, _, channel, process, first, *rest = line.words
    value: FreeValue | Expression
    if rest and not rest[0].startswith("[") and not (NUMBER.fullmatch(first) and NUMBER.match(rest[0])):
        value = _formula(line, line.words[4:], card)
    else:
        value = FreeValue(_start(line, first), line.range(rest))
    channels, processes = (
        _matching(line, channel, card.observed, "bin"),
        _matching(line, process, card.processes, "process"),
    )
    columns = tuple(card.positions[c, p] for c in channels for p in processes if (c, p) in card.positions)
    if not columns:
        text = f"bin {channel!r} has no process {process!r}, so this line scales nothing"
        card.remarks.append(WarningText("unused-rateparam", line.says(text)))
    card.definitions.append(Definition(line, nuisance_name(line, name), value, columns))


def _formula(line: CardLine, words: list[str], card: Card) -> Expression:
    """`words` are the formula and its arguments, ``(@0*@1) a,b``."""
    text, _, listed = re.sub(" ?, ?", ",", " ".join(words)).rpartition(" ")
    arguments = [line.name(argument) for argument in listed.split(",")]
    if not text or not all(arguments):
        line.fail("expected a formula and its arguments, as in (@0*@1) a,b")
    if quotient := _WHOLE_QUOTIENT.search(text):
        message = (
            f"{quotient[0]:.40} is read as a fraction, where C++ would round it down to a whole number; "
            f"write {quotient[1]:.20}./{quotient[2]:.20} to get the fraction in Combine too"
        )
        card.departures.append(WarningText("whole-quotient", line.says(message)))
    with located(line):
        return translate(text, arguments)


def _external(line: CardLine, card: Card) -> None:
    if len(line.words) < 3:
        line.fail("expected: NAME extArg VALUE, then [LOWER,UPPER] or [const] if need be")
    is_constant = [word.lower() for word in line.words[3:]] == ["[const]"]
    value = FreeValue(_start(line, line.words[2]), None if is_constant else line.range(line.words[3:]), is_constant)
    card.definitions.append(Definition(line, nuisance_name(line, line.words[0]), value, is_external=True))


def _start(line: CardLine, word: str) -> float:
    if "@" in word:
        line.fail("a formula needs its arguments after it, as in (@0*@1) a,b")
    if ":" in word:
        line.fail(f"a {line.words[1]} from a workspace is not supported; give a starting value, and a range if need be")
    return line.size(word, "the starting value")


def _param(line: CardLine, card: Card) -> None:
    if len(line.words) < 4:
        line.fail("expected: NAME param MEAN SIGMA [LOWER,UPPER], where SIGMA may be -BELOW/+ABOVE")
    name, _, mean, sigma, *rest = line.words
    below, is_two_sided, above = sigma.partition("/")
    if is_two_sided and not (below.startswith("-") and above.startswith("+")):
        line.fail(f"a two-sided sigma is written as -0.1/+0.2, not {sigma!r:.40}")
    widths = [line.positive(word, "sigma") for word in ((below[1:], above[1:]) if is_two_sided else (sigma, sigma))]
    centre = line.size(mean, "the mean")
    card.params.append(Param(line, nuisance_name(line, name), centre, widths[0], widths[1], line.range(rest)))


def _constraint(line: CardLine, card: Card) -> None:
    """An argument or the width may define itself as RooFit does: x[VALUE], or x[START,LOWER,UPPER]."""
    if len(line.words) < 5:
        line.fail("expected: NAME constr FORMULA ARGUMENTS WIDTH")
    for name, given in _DEFINED_IN_PLACE.findall(line.words[-2]):
        start, *ends = (line.size(word, f"the value of {name!r}") for word in given.split(","))
        if len(ends) not in (0, 2):
            line.fail(f"write {name}[VALUE] for a constant, or {name}[START,LOWER,UPPER]")
        value = FreeValue(start, (ends[0], ends[1]) if ends else None, is_constant=not ends)
        card.definitions.append(Definition(line, nuisance_name(line, name), value, is_external=True))
    arguments = _DEFINED_IN_PLACE.sub(r"\1", line.words[-2]).strip("{}")
    width = line.positive(_DEFINED_IN_PLACE.sub(r"\2", line.words[-1]), "the width")
    name = nuisance_name(line, line.words[0])
    card.definitions.append(Definition(line, name, _formula(line, [*line.words[2:-2], arguments], card)))
    if card.constraints.setdefault(name, (line, width))[0] is not line:
        line.fail(f"{name!r} is the name of the constr on {card.constraints[name][0]} too; rename one")


def _auto_stats(line: CardLine, card: Card) -> None:
    if not 3 <= len(line.words) <= 5:
        line.fail("expected: BIN autoMCStats THRESHOLD [INCLUDE-SIGNAL] [HIST-MODE]")
    flags = [*line.words[3:], *("0", "1")[len(line.words) - 3 :]]
    if not all(map(INTEGER.fullmatch, flags)):
        line.fail(f"include-signal and hist-mode are whole numbers, not {flags[0]!r:.20} and {flags[1]!r:.20}")
    include_signal, mode = map(int, flags)
    setting = AutoStats(line.value(line.words[2], "the threshold"), include_signal != 0, mode != 2)
    if include_signal not in (0, 1) or mode not in (1, 2):
        text = (
            f"include-signal is 0 or 1 and hist-mode is 1 or 2; {include_signal} and {mode} are read as "
            f"{setting.include_signal:d} and {2 - setting.normalises}"
        )
        if mode in (1, 2):
            card.remarks.append(WarningText("automcstats-flags", line.says(text)))
        else:
            text += ". In that hist-mode Combine never loads the shape variations, so its results differ"
            card.departures.append(WarningText("automcstats-flags", line.says(text)))
    card.auto_stats.update(dict.fromkeys(_matching(line, line.words[0], card.observed, "bin"), setting))


def _group(line: CardLine, card: Card) -> None:
    name, operator = line.name(line.words[0]), "".join(line.words[2:3])
    if operator not in ("=", "+="):
        line.fail("expected: NAME group = MEMBERS, or += to add more")
    if operator == "=" and name in card.groups:
        line.fail(f"the group {name!r} exists already; add to it with +=")
    card.groups.setdefault(name, {}).update(dict.fromkeys(line.words[3:], line))


def _matching(line: CardLine, pattern: str, names: Collection[str], noun: str) -> list[str]:
    if pattern in names:
        return [pattern]
    found = [name for name in names if "*" in pattern and fnmatchcase(name, pattern)]
    if not found:
        line.fail(f"no {noun} matches {pattern!r:.60}; {suggest(pattern, names)}")
    return found


_READERS = {
    "rateParam": _rate_param,
    "extArg": _external,
    "param": _param,
    "autoMCStats": _auto_stats,
    "constr": _constraint,
    "group": _group,
    "edit": apply_edit,
}


def parse_cards(texts: Mapping[Path, str]) -> dict[Path, Card]:
    """Each card, with the others' lines that bear on its parameters, as if ``combineCards.py`` had merged them."""
    cards = {}
    for path, text in texts.items():
        with located(path):
            cards[path] = _parse_card(text, str(path) if len(texts) > 1 else "")
    return cards if len(cards) == 1 else {path: _completed(card, [*cards.values()]) for path, card in cards.items()}


def _completed(card: Card, cards: Sequence[Card]) -> Card:
    """The others' lines act on none of its columns. They keep the order of the cards, as the first one counts."""
    own, wanted = card.names(), _wanted(card, cards)
    others = [other for other in cards if other is not card]
    constrained = {param.name for param in card.params}
    return replace(
        card,
        definitions=[
            definition if one is card else definition._replace(columns=())
            for one in cards
            for definition in one.definitions
            if definition.name in wanted
        ],
        params=[
            *card.params,
            *(param for other in others for param in other.params if param.name in wanted - constrained),
        ],
        effects=[
            *card.effects,
            *(
                replace(effect, entries={})
                for other in others
                for effect in other.effects
                if effect.name in wanted and effect.name not in own
            ),
        ],
        frozen=set().union(*(one.frozen for one in cards)),
        used_elsewhere={name for other in others for name in _arguments(other, other.names())}
        | {record.name for other in others for record in other.definitions},
    )


def _wanted(card: Card, cards: Sequence[Card]) -> set[str]:
    """The card's names, the arguments of its formulas, and theirs in turn."""
    wanted, added = set[str](), set(card.names())
    while added:
        wanted |= added
        added = {name for one in cards for name in _arguments(one, added)} - wanted
    return wanted


def _arguments(card: Card, of: Container[str]) -> list[str]:
    formulas = (one.value for one in card.definitions if one.name in of and isinstance(one.value, Expression))
    return [name for formula in formulas for name in formula.names]
