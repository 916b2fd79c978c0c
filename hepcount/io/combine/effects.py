"""A datacard's lines of systematics (lnN, gmN, shape and their relatives), and its ``nuisance edit`` lines."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from difflib import SequenceMatcher, get_close_matches

from hepcount._util.checks import suggest
from hepcount.errors import WarningText
from hepcount.io.combine.card import STRENGTH, Card, CardColumn, CardEffect, CardLine
from hepcount.io.conventions import NUMBER

_SHAPES = ("shape", "shape2", "shape1", "shapeN", "shapeN2", "shapeU")
#: A question mark makes the entry an lnN wherever the templates are missing.
EFFECTS = ("lnN", "lnU", "gmN", "gmM", *_SHAPES, *(f"{shape}?" for shape in _SHAPES if shape != "shapeU"))
_UNSUPPORTED = {
    **dict.fromkeys(("trg", "unif", "dfd", "dfd2"), "use lnN or lnU, or a rateParam with a range or a param line"),
    **dict.fromkeys(("shapel", "shapel2", "shape2a"), "use shape or shapeN"),
    "discrete": "it chooses between RooFit shapes, and hepcount takes only histograms",
}
_NOT_FINITE = re.compile(r"(^|/)[-+]?(nan|inf)($|/)", re.IGNORECASE)
_ENTRY = re.compile(r"[-+.,/\d]+")
_FORMS = {
    "rename": "OLD NEW [ifexists], or PROCESS BIN OLD NEW [ifexists]",
    "freeze": "NAME [ifexists]",
    "drop": "PROCESS BIN NAME [ifexists]",
    "add": "PROCESS BIN NAME TYPE VALUE [addq or overwrite]",
}


def read_effect(line: CardLine, kind: str, card: Card) -> CardEffect:
    words, events, columns = line.words[2:], 0.0, card.columns
    if kind == "gmN" and words:
        events = line.size(words.pop(0), "gmN's number of events")
        if events < 0 or not events.is_integer():
            line.fail(f"gmN's number of events must be whole and not negative, not {events:g}")
    if len(words) < len(columns):
        line.fail(f"has {len(words)} entries, but there are {len(columns)} columns; write - for no effect")
    # Words after the last column are a comment, but numbers alone may be a miscount.
    if (surplus := words[len(columns) :]) and all(map(_ENTRY.fullmatch, surplus)):
        text = f"has {len(words)} entries for {len(columns)} columns; those past the last are ignored, as in Combine"
        card.remarks.append(WarningText("surplus-entries", line.says(text)))
    entries = {
        position: entry
        for position, (column, word) in enumerate(zip(columns, words, strict=False))
        if not _is_blank(word, column, kind) and (entry := read_entry(line, word, kind, f"the entry for {column}"))
    }
    name = nuisance_name(line, line.words[0])
    return CardEffect(line, name, kind, entries, name, events)


def _is_blank(word: str, column: CardColumn, kind: str) -> bool:
    """A script that divides by a rate of zero writes nan or inf, in a column that Combine leaves out."""
    is_left_out = column.rate == 0 and kind != "gmN"
    return not word.strip("-") or (is_left_out and _NOT_FINITE.search(word) is not None)


def read_entry(line: CardLine, word: str, kind: str, what: str) -> tuple[float, ...]:
    """One number, or down and up; nothing for an entry of zero, which has no effect."""
    if NUMBER.fullmatch(word) and float(word) == 0:
        return ()
    parts = word.split("/")
    if len(parts) > (2 if kind in ("lnN", "lnU") or kind.endswith("?") else 1):
        line.fail(f"{word!r:.40} has too many parts; only lnN and lnU take down/up")
    return tuple(line.positive(part, what) for part in parts)


def nuisance_name(line: CardLine, word: str) -> str:
    if word.endswith("[nofloat]"):
        line.fail("[nofloat] is not supported; remove the mark, or the line")
    if word == STRENGTH:
        line.fail("'r' is Combine's name for the signal strength, and cannot be a nuisance parameter; rename it")
    return line.name(word)


def read_kind(line: CardLine, word: str, kinds: tuple[str, ...]) -> str:
    """The type of a line, in any letter case."""
    for kind in kinds:
        if kind.lower() == word.lower():
            return kind
    if word.lower() in _UNSUPPORTED:
        line.fail(f"{word} is not supported; {_UNSUPPORTED[word.lower()]}")
    # Among names that are equally near, the first is the most common.
    nearest = max(kinds, key=lambda kind: SequenceMatcher(None, kind.lower(), word.lower()).ratio())
    meant = nearest if get_close_matches(word.lower(), [nearest.lower()]) else ""
    return line.fail(f"unknown type {word!r:.40} (a comment starts with #); {suggest(meant, kinds)}")


def apply_edit(line: CardLine, card: Card) -> None:
    command, words = "".join(line.words[2:3]).lower(), line.words[3:]
    if command not in _FORMS:
        line.fail(f"nuisance edit {command!r:.40} is not supported; {suggest(command, _FORMS)}")
    options = ("addq", "overwrite") if command == "add" else ("ifexists",)
    option = words.pop().lower() if words and words[-1].lower() in options else ""
    match command, words:
        case "rename", [old, new]:
            problem = _rename_everywhere(card, old, nuisance_name(line, new))
        case "rename", [process, channel, old, new]:
            problem = _rename(line, card, _columns(line, card, process, channel), old, nuisance_name(line, new))
        case "freeze", [pattern]:
            problem = _freeze(line, card, pattern)
        case "drop", [process, channel, pattern]:
            problem = _drop(line, card, _columns(line, card, process, channel), pattern)
            option = "ifexists" if channel == "*" else option  # Combine passes over that case too
        case "add", [process, channel, name, kind, value]:
            added = _added(line, card, _columns(line, card, process, channel), nuisance_name(line, name), kind, value)
            problem = _add(card, added, option)
            option = "ifexists"
        case _:
            line.fail(f"expected: nuisance edit {command} {_FORMS[command]}")
    if problem and option != "ifexists":
        line.fail(f"{problem}; correct the line, or end it with ifexists")
    if problem and line.words[-1].lower() != "ifexists":
        card.remarks.append(WarningText("idle-edit", line.says(f"the edit changes nothing, as {problem}")))


# Each edit returns why it found nothing to act on, or None.
_NO_COLUMN = "no column matches its process and bin"


def _rename_everywhere(card: Card, old: str, new: str) -> str | None:
    names = [*(effect.name for effect in card.effects), *(param.name for param in card.params)]
    if old not in names:
        return _unknown(old, names)
    for effect in card.effects:
        if effect.name == old:
            effect.name = new
    card.params = [param._replace(name=new) if param.name == old else param for param in card.params]
    for members in card.groups.values():
        if old in members:
            members[new] = members.pop(old)
    if old in card.frozen:
        card.frozen.add(new)
    return None


def _rename(line: CardLine, card: Card, columns: list[int], old: str, new: str) -> str | None:
    effects = [effect for effect in card.effects if effect.name == old]
    if not effects:
        return _unknown(old, (effect.name for effect in card.effects))
    taken = [i for one in card.effects if one.name == new != old for i in columns if i in one.entries]
    if taken:
        text = (
            f"{new!r} already acts on {card.columns[taken[0]]}. hepcount keeps that entry, and Combine overwrites it "
            f"with that of {old!r}, be it blank, so their results differ"
        )
        card.departures.append(WarningText("rename-onto-existing", line.says(text)))
    for effect in effects:
        moved = {position: effect.entries.pop(position) for position in columns if position in effect.entries}
        card.effects.append(replace(effect, line=line, name=new, entries=moved))
    return None if columns else _NO_COLUMN


def _freeze(line: CardLine, card: Card, pattern: str) -> str | None:
    names = card.names()
    found = set(_matching_regex(line, pattern, names))
    free = found & {definition.name for definition in card.definitions}
    if free and found != free:
        text = (
            f"{min(found - free)!r} is frozen too, where Combine freezes only the rateParams and extArgs of a "
            "pattern that matches any; give the systematics a freeze line of their own"
        )
        card.departures.append(WarningText("mixed-freeze", line.says(text)))
    card.frozen |= found
    return None if found else _unknown(pattern, names)


def _drop(line: CardLine, card: Card, columns: list[int], pattern: str) -> str | None:
    names = [effect.name for effect in card.effects]
    found = set(_matching_regex(line, pattern, names))
    for effect in card.effects:
        if effect.name in found:
            for position in columns:
                effect.entries.pop(position, None)
    if not found:
        return _unknown(pattern, names)
    return None if columns else _NO_COLUMN


def _added(line: CardLine, card: Card, columns: list[int], name: str, written: str, value: str) -> CardEffect:
    kind = read_kind(line, written, tuple(kind for kind in EFFECTS if kind != "gmN"))
    entry = read_entry(line, value, kind, "the value") if value.strip("-") else ()
    effect = CardEffect(line, name, kind, dict.fromkeys(columns, entry), name)
    if effect.is_shape and entry == (1.0,):
        text = "this shape is added, but some versions of Combine take 1 for no effect; write it as a line of its own"
        card.departures.append(WarningText("added-shape", line.says(text)))
    return effect


def _add(card: Card, added: CardEffect, option: str) -> str | None:
    if not added.entries:
        return _NO_COLUMN
    earlier = [effect for effect in card.effects if (effect.name, effect.kind) == (added.name, added.kind)]
    neutral = [()] if added.is_shape else [(), (1.0,)]
    added.entries = {position: entry for position, entry in added.entries.items() if entry not in neutral}
    for effect in earlier:
        for position in added.entries.keys() & effect.entries.keys():
            existing = effect.entries.pop(position)
            if existing in neutral or option == "overwrite":
                continue
            if option != "addq":
                added.line.fail(f"{added.name!r} already acts on {card.columns[position]}; add addq or overwrite")
            added.entries[position] = _in_quadrature(added, existing, added.entries[position])
    card.effects.append(added)
    return None if added.entries else "its value stands for no effect"


def _in_quadrature(added: CardEffect, first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    """The logarithms are added in quadrature, down with down and up with up."""
    if added.kind not in ("lnN", "lnU"):
        added.line.fail(f"addq is for lnN and lnU, not {added.kind}")
    if len(first) != len(second):
        first, second = (entry if len(entry) == 2 else (1 / entry[0], entry[0]) for entry in (first, second))
    logs = [(math.log(one), math.log(other)) for one, other in zip(first, second, strict=True)]
    if any(one * other < 0 for one, other in logs):
        added.line.fail(f"addq cannot add two effects of {added.name!r} that go in opposite directions")
    return tuple(math.exp(math.copysign(math.hypot(one, other), one + other)) for one, other in logs)


def _columns(line: CardLine, card: Card, process: str, channel: str) -> list[int]:
    processes = _matching_regex(line, process, card.processes)
    # A plus in the pattern of a bin is a letter of its name, as in "e+jets".
    channels = _matching_regex(line, re.sub(r"(?<!\\)\+", r"\\+", channel), card.observed)
    return [card.positions[c, p] for c in channels for p in processes if (c, p) in card.positions]


def _matching_regex(line: CardLine, pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a regular expression matches in full."""
    try:
        compiled = re.compile(".*" if pattern == "*" else pattern)
    except (re.error, OverflowError, RecursionError) as error:
        line.fail(f"{pattern!r:.60} is no regular expression ({error}); any text is written as .*")
    return [name for name in names if compiled.fullmatch(name)]


def _unknown(name: str, names: Iterable[str]) -> str:
    return f"no nuisance parameter above matches {name!r:.60} ({suggest(name, dict.fromkeys(names))})"
