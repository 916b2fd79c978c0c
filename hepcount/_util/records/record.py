"""What the frozen results of all methods have in common."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from hepcount._util.output import save_json
from hepcount._util.records.encoding import Tagged, document, encode
from hepcount._util.tables import Printable
from hepcount.errors import InputError, emit

#: How a warning begins among the notes of a table.
WARNING_MARK = "WARNING: "


class Storable(Tagged):
    """A frozen dataclass whose JSON follows from its fields, and is read back by their type hints.

    Public fields are keys of their own, and private ones go under "state". A field that older files lack needs a
    default. A ``Callable[[], T]`` is called when saved. ``metadata={"json": False}`` leaves a field out, and
    ``metadata={"saved_as": f}`` puts ``f(value)`` under "state" in its place.
    """

    def to_dict(self) -> dict[str, Any]:
        """All that the record holds, for `json.dump`; `hepcount.load_result` reads it back.

        Returns
        -------
        dict
            Strict JSON, with a key for each attribute. A number that is not finite is None.
        """
        return document(encode(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON of `to_dict`, whole or not at all.

        Parameters
        ----------
        path
            A name that ends in ".gz" is packed with gzip.
        """
        save_json(self.to_dict(), path)


def not_stored(what: str) -> InputError:
    """The error for asking a record of release 0.1.0 for more than its file holds."""
    return InputError(
        f"this result was stored by hepcount 0.1.0, which did not keep {what}; compute and save it again to get that"
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record(Storable, Printable):
    """A frozen result.

    Attributes
    ----------
    method
        How it was made.
    warnings
        All that was warned of while it was made.
    """

    method: str
    warnings: tuple[str, ...] = ()

    def _notes(self) -> list[str]:
        return [f"{self.method[0].upper()}{self.method[1:]}.", *warning_notes(self.warnings)]


AnyRecord = TypeVar("AnyRecord")


def emit_warnings(record: AnyRecord) -> AnyRecord:
    """Give the record's warnings. Workers only collect them, so they reach the user whatever the executor."""
    emit(getattr(record, "warnings", ()))
    return record


def warning_notes(warnings: Iterable[str]) -> list[str]:
    return [f"{WARNING_MARK}{message}." for message in warnings]
