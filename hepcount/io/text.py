"""Files as people save them, turned into text. Every reader gets its input from here."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import re
import stat
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

from hepcount._util.checks import suggest
from hepcount.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
#: Stands for a byte that is not UTF-8. It does no harm in a comment, and is refused anywhere else.
UNREADABLE = "\ufffd"
NOT_UTF8 = "has a character that is not UTF-8, and its code page cannot be told; save the file as UTF-8"

# UTF-32 comes first, as its mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_BINARY = {
    b"root\0": "a ROOT file, which holds histograms but no model; name them in an analysis file or a datacard",
    b"\x89HDF": "an HDF5 file, which holds histograms but no model; name them in an analysis file",
    b"PK\3\4": "a ZIP archive or a workbook; unpack it, save a sheet as CSV, or name its histograms in an analysis",
    b"\xd0\xcf\x11\xe0": "a workbook or another Office document; save its sheet as CSV",
    _GZIP: "compressed with gzip twice; unpack it first",
}
_MOST_NEIGHBOURS = 2000
#: Western code pages agree on this byte for the sign ±. After a digit or a space it is never UTF-8.
_PLUS_MINUS = re.compile(rb"(?<=[0-9 ])\xa0?\xb1\xa0?(?=[ 0-9.,])")


def check_file(path: Path) -> int:
    """The size of a regular file. Pipes and devices are refused, as reading one may never end."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"no such file{_nearest_file(path)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be opened: {getattr(error, 'strerror', None) or error}") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"is {'a folder' if stat.S_ISDIR(status.st_mode) else 'a pipe or device'}, not a file")
    return status.st_size


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name that is too long, or a folder that is closed to us
        return False


def check_size(size: int, what: str = "the file") -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{what} has {size / 2**20:,.0f} MB, and hepcount stops at {MAX_FILE_BYTES // 2**20} MB")


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with every line ending in a line feed. gzip is unpacked."""
    check_size(check_file(path))
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if raw.startswith(_GZIP):
        raw = _unpack(raw)
    if raw.startswith(b"root\0") and b"RooWorkspace" in raw:
        raise InputError(
            "the file holds a RooWorkspace, which only ROOT can read; load the HistFactory XML or the datacard that it "
            "was made from. Measurement.PrintXML writes the XML"
        )
    if raw[257:262] == b"ustar":
        raise InputError("the file is a tar archive; unpack it, and load the files in it")
    for start, kind in _BINARY.items():
        if raw.startswith(start):
            raise InputError(f"the file is {kind}")
    encoding = _encoding(raw)
    if encoding == "utf-8" and b"\xb1" in raw:
        raw = _PLUS_MINUS.sub("±".encode(), raw)
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise InputError("the file is not text, or is damaged: it holds zero bytes")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def parse_json(text: str) -> Any:
    """JSON in which no key comes twice, since the second would silently replace the first."""
    if (position := text.find(UNREADABLE)) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"line {line} {NOT_UTF8}")
    sizes: list[int] = []

    def counted(table: dict[str, Any]) -> dict[str, Any]:
        sizes.append(len(table))
        return table

    try:
        document = json.loads(text, object_hook=counted)
        # Each key has one colon. Only where there are more, in names or of repeated keys, is the slower reading needed.
        return document if sum(sizes) == text.count(":") else json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {_cause(error)}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply to be a model") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("the JSON holds a number with thousands of digits") from None


def _unpack(raw: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            unpacked = stream.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("the file is compressed with gzip, and is damaged or truncated") from None
    if len(unpacked) > MAX_FILE_BYTES:
        raise InputError(f"the file unpacks to more than {MAX_FILE_BYTES // 2**20} MB, where hepcount stops")
    return unpacked


def _cause(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].strip()
    if not after or error.msg.startswith("Unterminated"):
        return "it ends too early, so it may be truncated"
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments; remove this one"
    if before.endswith(",") and after[0] in "]}":
        return "a comma cannot come before a closing bracket; remove it"
    if after[0].isdigit() and before.endswith(",") and before[-2:-1].isdigit():
        return "write decimals with a point"
    return f"{error.msg}, but found {after[:12]!r}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {key!r} comes twice in one object; keep one")
    return table


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    start = raw[:200]
    for zeros, others, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 4:
            return encoding
    return "utf-8"


def _nearest_file(path: Path) -> str:
    try:
        neighbours = [item.name for item, _ in zip(path.parent.iterdir(), range(_MOST_NEIGHBOURS), strict=False)]
    except OSError:
        return f", and no folder {str(path.parent)!r}"
    guess, found, _ = suggest(path.name, sorted(neighbours)).partition("? the choices")
    return f"; {guess}?" if found else ""
