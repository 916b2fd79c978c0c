"""The one way in for every file format."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from hepcount._util.checks import check_choice
from hepcount.errors import InputError
from hepcount.io.combine.card import Card
from hepcount.io.combine.reader import read_datacard
from hepcount.io.combine.syntax import parse_cards
from hepcount.io.combine.templates import CardTemplates, keyword_values
from hepcount.io.conventions import warn_of_look_alikes
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import located
from hepcount.io.pyhf.patches import SignalPoint, apply_patches
from hepcount.io.pyhf.reader import read_workspace
from hepcount.io.spreadsheet.grid import is_table
from hepcount.io.spreadsheet.reader import read_spreadsheet
from hepcount.io.text import parse_json, read_text
from hepcount.io.toml.reader import read_analysis
from hepcount.model.combination import combine
from hepcount.model.model import Model, with_sources

FilePath: TypeAlias = str | os.PathLike[str]
#: One file, several, or several by the prefix for their channels.
ModelFiles: TypeAlias = FilePath | Sequence[FilePath] | Mapping[str, FilePath]

_JSON_START = re.compile(r"\s*+(\{|\[\s*+[\[\]{]\s*+[^\w\s])")
_CARD_LINE = re.compile(r"^[^\S\n]*+([ijk]max|shapes|bin|observation|process|rate)[^\S\n]++[^=\s]", re.I | re.M)
_TOML_LINE = re.compile(r"^[^\S\n]*+(\[\[?[^\S\n]*+\w|\w++[^\S\n]*+=)", re.M)
_TOML_CHANNEL = re.compile(r"^[^\S\n]*+(\[\[?[^\S\n]*+channel|channel[^\S\n]*+=)", re.I | re.M)


@dataclass(frozen=True)
class LoadOptions:
    """The keywords of `load`."""

    measurement: str | None = None
    patch: FilePath | Sequence[FilePath] | None = None
    signal_point: SignalPoint | None = None
    mass: float | None = None
    keywords: Mapping[str, str | float] | None = None
    limits: str | None = None

    def __post_init__(self) -> None:
        keyword_values(self.mass, self.keywords)
        if self.limits is not None:
            check_choice(self.limits, ("file",), "value of limits")

    @property
    def patches(self) -> list[Path]:
        listed = [] if self.patch is None else self.patch if isinstance(self.patch, list | tuple) else [self.patch]
        return [as_path(one, "patch") for one in listed]


class LoadedModel(NamedTuple):
    model: Model
    #: Every file that was read for it, the model's own first, so that no output replaces one of them.
    sources: list[Path]
    #: The lowest strength that a workspace's own range allows.
    lowest_strength: float = 0.0


class _Reading(NamedTuple):
    """All that the reader of a format is handed."""

    text: str
    #: Opens the histograms that the file names, and lists every other file that is read for it.
    files: HistogramFiles
    options: LoadOptions
    #: A datacard's own lines, with those of the other cards that bear on it.
    card: Card | None


class _Format(NamedTuple):
    name: str
    plural: str
    #: Takes the file's text and its ending.
    recognises: Callable[[str, str], object]
    #: Gives the model, and the lowest strength that the file's own range allows.
    read: Callable[[_Reading], tuple[Model, float]]
    #: The keywords of `load` that apply to it and not to every format.
    options: tuple[str, ...] = ()


class _ModelFile(NamedTuple):
    path: Path
    text: str
    format: _Format


def _is_workspace(text: str, suffix: str) -> object:
    return _JSON_START.match(text) and (suffix != ".toml" or text.lstrip().startswith("{"))


def _is_table(text: str, suffix: str) -> bool:
    """A table may start a row with "bin" or "process", and have "L = 139" in its title."""
    is_card = any(word.lower() not in ("bin", "process", "observation") for word in _CARD_LINE.findall(text))
    return not is_card and not _TOML_CHANNEL.search(text) and (suffix in (".csv", ".tsv") or is_table(text))


def _read_workspace(given: _Reading) -> tuple[Model, float]:
    options = given.options
    given.files.paths += options.patches
    document = apply_patches(parse_json(given.text), options.patches, options.signal_point)
    return read_workspace(document, options.measurement, has_file_limits=bool(options.limits))


def _read_datacard(given: _Reading) -> tuple[Model, float]:
    assert given.card is not None
    options = given.options
    templates = CardTemplates(given.card, given.files, keyword_values(options.mass, options.keywords))
    return read_datacard(given.card, templates, options.mass, options.limits), 0.0


_WORKSPACE = _Format(
    "a pyhf workspace", "pyhf workspaces", _is_workspace, _read_workspace, ("measurement", "patch", "signal_point")
)
_DATACARD = _Format(
    "a Combine datacard",
    "Combine datacards",
    lambda text, _: _CARD_LINE.search(text),
    _read_datacard,
    ("mass", "keywords"),
)
#: The first that recognises a file reads it. The content decides; the ending only settles what that leaves open.
_FORMATS = (
    _WORKSPACE,
    _Format("a table of yields", "tables of yields", _is_table, lambda given: (read_spreadsheet(given.text), 0.0)),
    _DATACARD,
    _Format(
        "an analysis file",
        "analysis files",
        lambda text, suffix: suffix == ".toml" or _TOML_LINE.search(text),
        lambda given: (read_analysis(given.text, given.files), 0.0),
    ),
)


@contextmanager
def _no_collections() -> Iterator[None]:
    """A large file makes many objects and no garbage, and looking for some would take a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_no_collections()
def read_model(path: ModelFiles, options: LoadOptions) -> LoadedModel:
    """The model of one file, or of several side by side."""
    if isinstance(path, Mapping):
        prefixes, paths = list(path), [as_path(one, "each path") for one in path.values()]
    else:
        paths = [as_path(one, "path") for one in (path if isinstance(path, list | tuple) else [path])]
        prefixes = _prefixes(paths) if len(paths) > 1 else []
    if not paths:
        raise InputError("there is no file to load: the list is empty")
    sources = [_open(one) for one in paths]
    for first, second in combinations(paths, 2):
        if first.samefile(second):
            raise InputError(f"{second} is given twice, so its data would count twice")
    _check_options(options, sources)
    cards = parse_cards({source.path: source.text for source in sources if source.format is _DATACARD})
    parts = [_read(source, options, cards.get(source.path)) for source in sources]
    warn_of_look_alikes(one.name for part in parts for one in part.model._terms.parameters if not one.origin)
    if not prefixes:
        return parts[0]
    with computable():
        model = combine({prefix: part.model for prefix, part in zip(prefixes, parts, strict=True)})
    lowest = min(part.lowest_strength for part in parts)
    return LoadedModel(model, [one for part in parts for one in part.sources], lowest)


@contextmanager
def computable() -> Iterator[None]:
    """Turn an overflow, while a model is built from a file, into an error about the file."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except RecursionError:
        raise InputError("the file is nested too deeply to be a model") from None
    except ArithmeticError:
        raise InputError("its numbers are too large or too small to compute with; check their exponents") from None


def _prefixes(paths: Sequence[Path]) -> list[str]:
    """The files' stems. Equal ones get their folders' names, and failing that their places in the list."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    with_folders = [
        stem if stems.count(stem) == 1 else f"{path.absolute().parent.name}_{stem}"
        for path, stem in zip(paths, stems, strict=True)
    ]
    if len(set(with_folders)) == len(paths):
        return with_folders
    return [f"{stem}_{place}" for place, stem in enumerate(stems, start=1)]


def _open(path: Path) -> _ModelFile:
    with located(path):
        text, suffix = read_text(path), Path(path.name.lower().removesuffix(".gz")).suffix
        if text.lstrip().startswith("<"):
            raise InputError("this is XML or a web page; a HistFactory XML model can be converted with `pyhf xml2json`")
        found = next((one for one in _FORMATS if one.recognises(text, suffix)), None)
        if found is None and suffix != ".json":
            raise InputError(
                "cannot tell the format: it has neither the [[channel]] of an analysis file, nor the opening brace of "
                "a pyhf workspace, nor the bin and rate lines of a Combine datacard, nor the header of a table of "
                "yields, with columns for the data and the signal"
            )
        return _ModelFile(path, text, found or _WORKSPACE)


def _check_options(options: LoadOptions, sources: Sequence[_ModelFile]) -> None:
    """An option that no file takes is an error, and is never passed over."""
    formats = [source.format for source in sources]
    found = f"this is {formats[0].name}" if len(sources) == 1 else "there is none among the files"
    for option, value in vars(options).items():
        if value is None or (isinstance(value, list | tuple | Mapping) and not value):
            continue
        takers = [one for one in _FORMATS if option in one.options]
        if takers and not any(one in formats for one in takers):
            with located(sources[0].path if len(sources) == 1 else ""):
                kinds = " and ".join(one.plural for one in takers)
                raise InputError(f"the option {option!r} is for {kinds}, but {found}")
    if options.patches and formats.count(_WORKSPACE) > 1:
        raise InputError("a patch is for one workspace, but there are several; load each by itself, and combine them")


def _read(source: _ModelFile, options: LoadOptions, card: Card | None) -> LoadedModel:
    with located(source.path), computable(), HistogramFiles(source.path.parent) as files:
        model, lowest = source.format.read(_Reading(source.text, files, options, card))
    paths = [source.path, *files.paths]
    return LoadedModel(with_sources(model, (path.absolute() for path in paths)), paths, lowest)


def as_path(path: object, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be the name of a file, not {path!r:.60}")
    return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 - Path's own raises for "~name" of no user
