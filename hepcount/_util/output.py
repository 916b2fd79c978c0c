"""Output files: written whole or not at all, and never over an input."""

from __future__ import annotations

import gzip
import hashlib
import io
import json
import os
import re
import secrets
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hepcount.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_STEM = 60


def strict_json(data: dict[str, Any]) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def save_json(data: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Packed with gzip if the name ends in ".gz"."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a result is saved under the name of a file, not {path!r:.80}")
    target, content = Path(path), strict_json(data).encode()
    check_target(target)
    write_whole(target, gzip.compress(content, mtime=0) if target.suffix == ".gz" else content)


def check_target(path: Path, inputs: Sequence[Path] = ()) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    with _writing(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input of this analysis, and is not overwritten; choose another name")
        folder = Path(os.path.realpath(path)).parent
        if not path.exists() and not folder.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path if path.exists() else folder, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")


def make_folder(path: Path) -> None:
    """Make the folder if need be, and refuse now one that takes no files."""
    with _writing(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; give the name of a folder")
        path.mkdir(parents=True, exist_ok=True)
        # Only a trial tells for sure: permissions say nothing of a read-only or a full disk.
        tempfile.TemporaryFile(dir=path).close()


def write_whole(path: Path, content: bytes) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new one."""
    with _writing(path):
        if path.exists() and not path.is_file():  # a pipe or /dev/null must not be replaced by a file
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        partial = target.with_name(f".hepcount-{secrets.token_hex(8)}.part")
        try:
            with partial.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def save_figure(figure: Figure, path: Path) -> None:
    """In the format that the name's ending says, and close the figure. The same figure gives the same bytes."""
    from matplotlib import pyplot, rc_context

    ending = path.suffix[1:].lower()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(ending)
    try:
        content = io.BytesIO()
        with rc_context({"svg.hashsalt": "hepcount"}):
            figure.savefig(content, format=ending, bbox_inches="tight", metadata=undated)
    finally:
        pyplot.close(figure)
    write_whole(path, content.getvalue())


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each of the user's names, a part of a file name that is safe, and distinct on any file system."""
    listed = list(names)
    lower_case = Counter(name.lower() for name in listed)
    stems = {}
    for name in listed:
        stem = re.sub(r"[^A-Za-z0-9_+.-]+", "_", name)[:_LONGEST_STEM]
        if stem != name or lower_case[name.lower()] > 1:
            stem += "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
        stems[name] = stem
    return stems


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:  # a name with a zero byte is a ValueError
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None
