"""The one way out for a model."""

from __future__ import annotations

import gzip
from collections.abc import Sequence
from pathlib import Path

from hepcount._util.checks import check_choice
from hepcount._util.output import check_target, strict_json, write_whole
from hepcount.errors import InputError, WarningText, emit
from hepcount.io.loading import FilePath, as_path
from hepcount.io.pyhf.writer import write_workspace
from hepcount.io.text import check_size
from hepcount.io.toml.writer import write_analysis
from hepcount.model.model import Model

#: Each format by the ending of its files.
FORMATS = {".toml": "hepcount", ".json": "pyhf"}


def save_model(model: Model, path: FilePath, format: str | None = None) -> None:
    target = as_path(path, "path")
    format = checked_format(target, format, model._specification.sources)
    differences: Sequence[WarningText] = ()
    if format == "pyhf":
        workspace, differences = write_workspace(model)
        content = strict_json(workspace).encode()
    else:
        content = write_analysis(model).encode()
    check_size(len(content), "the model's file")
    # Where warnings are errors, nothing is written.
    emit(differences)
    write_whole(target, gzip.compress(content, mtime=0) if target.suffix.lower() == ".gz" else content)


def checked_format(target: Path, format: str | None, inputs: Sequence[Path] = ()) -> str:
    """The format to write, once the target is known to take a file."""
    check_target(target, inputs)
    if format is not None:
        return check_choice(format, FORMATS.values(), "format")
    ending = Path(target.name.lower().removesuffix(".gz")).suffix
    if ending not in FORMATS:
        raise InputError(
            f"the name {target.name!r} does not tell the format; end it in .toml for an analysis file or in .json "
            "for a pyhf workspace, or give the format, 'hepcount' or 'pyhf'"
        )
    return FORMATS[ending]
