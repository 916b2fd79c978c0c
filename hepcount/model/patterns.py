"""Choosing channels, processes and parameters by patterns."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from hepcount._util.checks import suggest
from hepcount.errors import InputError

Patterns = str | Iterable[str]


def as_patterns(patterns: Patterns, what: str) -> list[str]:
    listed = list(patterns) if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]
    if not all(isinstance(pattern, str) for pattern in listed):
        raise InputError(f"a {what} is chosen by a name or a pattern such as 'SR*', not by {patterns!r:.80}")
    return listed


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """An exact name wins. Otherwise * and ? are wild, and nothing else is: names often hold brackets."""
    if pattern in names:
        return [pattern]
    # Atomic groups keep a pattern of many stars from backtracking.
    first, *rest = (re.escape(part).replace(r"\?", ".") for part in pattern.split("*"))
    tail = "".join(f"(?>.*?{part})" for part in rest[:-1]) + "".join(f".*{part}" for part in rest[-1:])
    expression = re.compile(first + tail, re.DOTALL)
    return [name for name in names if expression.fullmatch(name)]


def select(
    patterns: Patterns, names: Iterable[str], what: str, groups: Mapping[str, Sequence[str]] | None = None
) -> list[str]:
    """The names that any pattern matches, in their own order. A group's name stands for its members."""
    known, groups = dict.fromkeys(names), groups or {}
    chosen: set[str] = set()
    for pattern in as_patterns(patterns, what):
        is_group = pattern in groups and pattern not in known
        found = [name for name in groups[pattern] if name in known] if is_group else matching(pattern, known)
        if not found:
            useful = [group for group, members in groups.items() if any(name in known for name in members)]
            raise InputError(f"no {what} matches {pattern!r}; {suggest(pattern, [*known, *useful])}")
        chosen.update(found)
    return [name for name in known if name in chosen]


def select_processes(pattern: str, places: Collection[tuple[str, str]], what: str) -> list[tuple[str, str]]:
    """The (channel, process) pairs that a pattern of "process" or "channel/process" matches."""
    processes = dict.fromkeys(process for _, process in places)
    paths = {f"{channel}/{process}": (channel, process) for channel, process in places}
    if names := set(matching(pattern, processes)):
        return [place for place in places if place[1] in names]
    if "/" in pattern and (found := matching(pattern, paths)):
        return [paths[path] for path in found]
    raise InputError(f"no {what} matches {pattern!r}; {suggest(pattern, paths if '/' in pattern else processes)}")
