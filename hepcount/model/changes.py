"""The record of what edits have done to a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hepcount._util.tables import Printable, Table, plural

_MOST_ROWS_SHOWN = 30


class ModelChange(NamedTuple):
    """One thing that an edit did.

    Attributes
    ----------
    edit
        The method of `Model`, such as "prune".
    channel, process, parameter
        What it touched, under the names of that time; empty where one does not apply.
    text
        What it did.
    """

    edit: str
    channel: str
    process: str
    parameter: str
    text: str


@dataclass(frozen=True, repr=False)
class ModelChanges(Printable):
    """What edits have changed in a model, in order. It prints as a table, and iterates over its `entries`.

    Attributes
    ----------
    entries
        Each `ModelChange`.
    """

    entries: tuple[ModelChange, ...]

    def __iter__(self) -> Iterator[ModelChange]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def _in_brief(self) -> str:
        counts = Counter(entry.edit for entry in self.entries)
        return ", ".join(f"{edit} ({plural(count, 'change')})" for edit, count in counts.items()) or "none"

    def _table(self) -> Table:
        if len(self) <= _MOST_ROWS_SHOWN:
            return self._full_table()
        note = f"The first {_MOST_ROWS_SHOWN} of: {self._in_brief()}. Exports have all."
        return Table("Changes", _HEADER, self.entries[:_MOST_ROWS_SHOWN], [note])

    def _full_table(self) -> Table:
        return Table("Changes" if self.entries else "Changes: none", _HEADER, self.entries)


_HEADER = (*ModelChange._fields[:-1], "change")
