"""Warnings and notes: each once, and with flags where the library names Python calls."""

from __future__ import annotations

import os
import sys
from dataclasses import replace

from hepcount._util.records import WARNING_MARK, warning_notes
from hepcount._util.tables import Table
from hepcount.errors import in_flags


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Messages:
    """A warning goes to standard error when it arises. It also stands under the first table that it concerns, unless
    both streams go to one place.
    """

    def __init__(self) -> None:
        self._given: dict[str, None] = {}
        self._noted: set[str] = set()
        self._is_one_stream = _is_one_stream()

    @property
    def warnings(self) -> list[str]:
        return list(self._given)

    def warn(self, message: Warning | str, *_: object, **__: object) -> None:
        """Takes the place of `warnings.showwarning`."""
        if (text := in_flags(str(message))) not in self._given:
            self._given[text] = None
            note(f"hepcount: warning: {text}")

    def for_reading(self, table: Table) -> Table:
        """The table as it is printed: without the warnings that its reader has seen."""
        seen = self._noted | set(warning_notes(self._given) if self._is_one_stream else ())
        notes = [text for text in table.notes if text not in seen]
        self._noted.update(text for text in notes if text.startswith(WARNING_MARK))
        return replace(table, notes=notes)


def _is_one_stream() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):  # a stream that is no file
        return False
