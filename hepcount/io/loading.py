"""The one way in for every file format."""

from __future__ import annotations

import gc
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hepcount._util.checks import check_choice
from hepcount.errors import InputError, warn
from hepcount.io.combine.card import Card
from hepcount.io.combine.reader import read_datacard
from hepcount.io.combine.syntax import parse_cards
from hepcount.io.combine.templates import CardTemplates, keyword_values
from hepcount.io.conventions import FileModel, parameter_name, warn_of_look_alikes
from hepcount.io.foreign import refuse_foreign
from hepcount.io.histfactory.reader import read_histfactory
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import located
from hepcount.io.pyhf.patches import SignalPoint, apply_patches, read_patches, with_signal_patch
from hepcount.io.pyhf.reader import read_workspace
from hepcount.io.spreadsheet.grid import is_table
from hepcount.io.spreadsheet.reader import read_spreadsheet
from hepcount.io.text import parse_json, read_text
from hepcount.io.toml.reader import read_analysis
from hepcount.model.combination import combine
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, with_sources
from hepcount.model.modifiers import factor_of
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind
from hepcount.model.patterns import select

FilePath: TypeAlias = str | os.PathLike[str]
#: A file, or a pyhf workspace as a dict.
ModelSource: TypeAlias = FilePath | Mapping[str, Any]
#: One, several, or several by the prefix for their channels.
ModelFiles: TypeAlias = ModelSource | Sequence[ModelSource]

_JSON_START = re.compile(r"\s*+(\{|\[\s*+[\[\]{]\s*+[^\w\s])")
_XML_START = re.compile(r"\s*+<[!?A-Za-z]")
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
    hidden: Hidden = field(default_factory=Hidden)

    def __post_init__(self) -> None:
        keyword_values(self.mass, self.keywords)
        if self.limits is not None:
            check_choice(self.limits, ("file", "combine"), "value of limits")

    @property
    def patches(self) -> list[Path]:
        listed = [] if self.patch is None else self.patch if isinstance(self.patch, list | tuple) else [self.patch]
        return [as_path(one, "patch") for one in listed]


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
    read: Callable[[_Reading], FileModel]
    #: The keywords of `load` that apply to it and not to every format.
    options: tuple[str, ...] = ()


class _ModelFile(NamedTuple):
    path: Path
    text: str
    format: _Format
    #: False for a workspace that was given as a dict.
    is_file: bool = True


def _is_workspace(text: str, suffix: str) -> object:
    return _JSON_START.match(text) and (suffix != ".toml" or text.lstrip().startswith("{"))


def _is_table(text: str, suffix: str) -> bool:
    """A table may start a row with "bin" or "process", and have "L = 139" in its title."""
    is_card = any(word.lower() not in ("bin", "process", "observation") for word in _CARD_LINE.findall(text))
    return not is_card and not _TOML_CHANNEL.search(text) and (suffix in (".csv", ".tsv") or is_table(text))


def _read_workspace(given: _Reading) -> FileModel:
    options = given.options
    given.files.paths += options.patches
    document = apply_patches(parse_json(given.text), options.patches, options.signal_point)
    return read_workspace(document, options.measurement, options.hidden, has_file_limits=bool(options.limits))


def _read_xml(given: _Reading) -> FileModel:
    options = given.options
    return read_histfactory(
        given.text, given.files, options.measurement, options.hidden, has_file_limits=bool(options.limits)
    )


def _read_datacard(given: _Reading) -> FileModel:
    assert given.card is not None
    options = given.options
    templates = CardTemplates(given.card, given.files, keyword_values(options.mass, options.keywords))
    return FileModel(read_datacard(given.card, templates, options.mass, options.limits, options.hidden))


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
    _Format(
        "HistFactory XML",
        "HistFactory XML",
        lambda text, suffix: suffix == ".xml" or _XML_START.match(text),
        _read_xml,
        ("measurement",),
    ),
    _WORKSPACE,
    _Format(
        "a table of yields",
        "tables of yields",
        _is_table,
        lambda given: FileModel(read_spreadsheet(given.text, given.options.hidden)),
    ),
    _DATACARD,
    _Format(
        "an analysis file",
        "analysis files",
        lambda text, suffix: suffix == ".toml" or _TOML_LINE.search(text),
        lambda given: FileModel(read_analysis(given.text, given.files, given.options.hidden)),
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
def read_model(path: ModelFiles, options: LoadOptions) -> FileModel:
    """The model of one file, or of several side by side."""
    is_named = isinstance(path, Mapping) and not _is_document(path)
    given = list(path.values()) if isinstance(path, Mapping) and is_named else path
    sources = [_open(one) for one in (given if isinstance(given, list | tuple) else [given])]
    if not sources:
        raise InputError("there is no file to load: the list is empty")
    for first, second in combinations((source.path for source in sources if source.is_file), 2):
        if first.samefile(second):
            raise InputError(f"{second} is given twice, so its data would count twice")
    _check_options(options, sources)
    cards = parse_cards({source.path: source.text for source in sources if source.format is _DATACARD})
    if not is_named and len(sources) == 1:
        loaded = _read(sources[0], options, cards.get(sources[0].path))
    else:
        prefixes = list(path) if isinstance(path, Mapping) else _prefixes([source.path for source in sources])
        parts = {}
        for prefix, source in zip(prefixes, sources, strict=True):
            own = replace(options, hidden=replace(options.hidden, prefix=f"{prefix}_"))
            parts[prefix] = _read(source, own, cards.get(source.path))
        with computable():
            lowest = min(part.lowest_strength for part in parts.values())
            loaded = FileModel(_combined(parts), lowest, sources=[one for p in parts.values() for one in p.sources])
    return loaded._replace(model=_finished(loaded.model, options.hidden))


class PatchedWorkspace:
    """A workspace that is parsed once, with the patches of its signal points."""

    def __init__(self, workspace: ModelSource, patches: FilePath, options: LoadOptions) -> None:
        self._source, self._path, self._options = _open(workspace), as_path(patches, "patches"), options
        with located(self._source.path):
            if self._source.format is not _WORKSPACE:
                raise InputError(f"patches are for {_WORKSPACE.plural}, but this is {self._source.format.name}")
            self._document = parse_json(self._source.text)
        _check_options(options, [self._source])
        own = [self._source.path] if self._source.is_file else []
        with located(self._path), computable():
            self.patches = read_patches(self._path, self._document, next(iter(own), None))
        files = [one.content for one in self.patches.by_name.values() if isinstance(one.content, Path)]
        self.sources = own + (files or [self._path])

    @_no_collections()
    def read(self, name: str) -> FileModel:
        options, where = self._options, f"{self._source.path}, signal point {name!r}"
        with located(where), computable():
            document = with_signal_patch(self._document, self.patches.by_name[name])
            read = read_workspace(document, options.measurement, options.hidden, has_file_limits=bool(options.limits))
        model = with_sources(_finished(read.model, options.hidden), (path.absolute() for path in self.sources))
        return read._replace(model=model, sources=self.sources, name=where)


def _finished(model: Model, hidden: Hidden) -> Model:
    """What holds for the model of any file. Masking again drops the stored warnings that quote a fit."""
    warn_of_look_alikes(name for name, one in model.parameters.items() if one.origin in ("strength", "modifier"))
    if not hidden:
        return model
    channels = model.channels
    names = select(hidden.patterns, [channel.name for channel in channels], "channel")
    names += [channel.name for channel in channels if hidden.signal_regions and channel.signal.any()]
    if not names:
        raise InputError("no channel has a signal, so blinding needs the names of those to hide")
    return model.mask(names)


def _combined(parts: Mapping[str, FileModel]) -> Model:
    """The files' strengths are all "mu", except one that another file has as a free factor: it is that factor."""
    known = {one.name: one for part in parts.values() for one in part.model._terms.declared if one.kind == Kind.FREE}
    models, merged = {}, []
    for prefix, part in parts.items():
        model, name = part.model, part.strength_name
        if shared := known.get(parameter_name(name, ())):
            model = model.replace(strengths=factor_of(shared))
        elif name:
            merged.append(name)
        models[prefix] = model
    if len(names := list(dict.fromkeys(merged))) > 1:
        warn(
            "merged-poi",
            f"the parameters of interest {names!r:.200} become one strength, mu; if they are different quantities, "
            "load each file by itself, rename its mu, and combine them",
        )
    model = combine(models)
    has_kept_names = any(models[prefix] is not part.model for prefix, part in parts.items())
    return model.replace(poi=DEFAULT_STRENGTH) if has_kept_names and DEFAULT_STRENGTH in model.parameters else model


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


def _is_document(given: Mapping[str, Any]) -> bool:
    return any(isinstance(given.get(key), list | tuple) for key in ("channels", "observations", "measurements"))


def _open(given: object) -> _ModelFile:
    if isinstance(given, Mapping):
        try:
            text = json.dumps(dict(given), default=lambda item: item.tolist())
        except (AttributeError, TypeError, ValueError):
            raise InputError("a workspace given as a dict may hold only dicts, lists, text and numbers") from None
        return _ModelFile(Path("workspace"), text, _WORKSPACE, is_file=False)
    path = as_path(given, "path")
    with located(path):
        text, suffix = read_text(path), Path(path.name.lower().removesuffix(".gz")).suffix
        found = next((one for one in _FORMATS if one.recognises(text, suffix)), None)
        if found is None and suffix != ".json":
            refuse_foreign(text)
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
    if options.limits == "combine" and _DATACARD not in formats:
        raise InputError(f"Combine's limits are for {_DATACARD.plural}, but {found}")
    if options.patches and formats.count(_WORKSPACE) > 1:
        raise InputError("a patch is for one workspace, but there are several; load each by itself, and combine them")


def _read(source: _ModelFile, options: LoadOptions, card: Card | None) -> FileModel:
    with located(source.path), computable(), HistogramFiles(source.path.parent) as files:
        try:
            read = source.format.read(_Reading(source.text, files, options, card))
        except InputError:
            refuse_foreign(source.text)
            raise
    paths = [source.path, *files.paths] if source.is_file else files.paths
    model = with_sources(read.model, (path.absolute() for path in paths))
    return read._replace(model=model, sources=paths, name=str(source.path))


def as_path(path: object, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be the name of a file, not {path!r:.60}")
    return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 - Path's own raises for "~name" of no user
