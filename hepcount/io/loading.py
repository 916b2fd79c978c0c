"""The one way in for every file format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from hepcount.errors import InputError
from hepcount.fitter import Fitter
from hepcount.io.node import located
from hepcount.io.text import parse_json, read_text

FilePath = str | os.PathLike[str]


def load(
    path: FilePath,
    *,
    measurement: str | None = None,
    patch: FilePath | Sequence[FilePath] | None = None,
    signal_point: str | float | Sequence[float | str] | None = None,
) -> Fitter:
    """A `Fitter` from a pyhf JSON workspace."""
    from hepcount.io.patches import apply_patches
    from hepcount.io.workspace import read_workspace

    file = _as_path(path, "path")
    listed = [] if patch is None else patch if isinstance(patch, list | tuple) else [patch]
    patches = [_as_path(one, "patch") for one in listed]
    with located(file):
        return read_workspace(apply_patches(parse_json(read_text(file)), patches, signal_point), measurement)


def _as_path(path: object, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be the name of a file, not {path!r:.60}")
    return Path(os.fsdecode(path))
