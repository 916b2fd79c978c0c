"""Histograms out of local ROOT files, and out of UHI's JSON, ZIP and HDF5 files."""

from __future__ import annotations

import importlib
import math
import os
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar, cast

import numpy as np

from hepcount._util.checks import suggest
from hepcount.errors import InputError
from hepcount.histograms.binned import HistogramLike
from hepcount.io.node import located, number_hint
from hepcount.io.text import check_file, check_size, parse_json, read_text

_REFERENCE = re.compile(r"(.+?\.(?:root|json|zip|h5|hdf5))\s*(?::(.*))?", re.IGNORECASE | re.DOTALL)
_ADDRESS = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_FLOW_KEYS = ("underflow", "overflow", "flow")
_ROOT_HISTOGRAM = re.compile(r"TH[123][CSILFD]")


class _HistogramFile(Protocol):
    def __init__(self, path: Path, stack: ExitStack) -> None: ...

    def get(self, name: str) -> HistogramLike: ...


_Kind = TypeVar("_Kind", bound=_HistogramFile)


class HistogramFiles(ExitStack):
    """The files that one analysis names, relative to its `folder`. Each stays open until the block ends."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.paths: list[Path] = []
        self._open: dict[tuple[str, type], _HistogramFile] = {}

    def reference(self, text: str) -> HistogramLike:
        """The histogram that ``"hists.root:SR/data"`` names."""
        match = _REFERENCE.fullmatch(text.strip())
        if match is None:
            hint = number_hint(text) or '; write it as "hists.root:SR/data", with a .root, .json, .zip or .h5 file'
            raise InputError(f"{text!r:.80} is text, but names no histogram{hint}")
        file, name = match[1], (match[2] or "").strip().strip("/")
        with located(file), _unreadable():
            return self._file(file, _BY_ENDING[file.rpartition(".")[2].lower()]).get(name)

    def from_root(self, file: str, name: str) -> HistogramLike:
        with located(file), _unreadable():
            return self._file(file, _RootFile).root_histogram(name)

    def serialised(self, file: str, name: str) -> tuple[str, bytes]:
        """The class and the bytes of a histogram in a ROOT file."""
        with located(file), _unreadable():
            key = self._file(file, _RootFile).key(name)
            chunk, cursor = key.get_uncompressed_chunk_cursor()
            return key.fClassName, bytes(cursor.bytes(chunk, key.data_uncompressed_bytes, {}))

    def other_cycle(self, file: str, name: str) -> str:
        """The text of a warning if ROOT would read other contents under this name, and else nothing."""
        with located(file), _unreadable():
            opened = self._file(file, _RootFile)
            first = opened.first_cycles.get(name.strip("/"))
            if first is None or self.serialised(file, first) == self.serialised(file, name):
                return ""
        return (
            f"{name!r} was written twice with different contents; hepcount reads the last, and ROOT {first!r}, which "
            "the file lists first, so their results differ. Write the file again with each name once"
        )

    def is_in_root(self, file: str, name: str) -> bool:
        with located(file), _unreadable():
            return name.strip("/") in self._file(file, _RootFile).classes

    def _file(self, file: str, kind: type[_Kind]) -> _Kind:
        if (file, kind) not in self._open:
            if _ADDRESS.match(file):
                raise InputError("only local files are read; copy it here first")
            path = self.folder / file
            if "\\" in file and not path.exists():  # written on Windows
                path = self.folder / file.replace("\\", "/")
            check_file(path)
            self.paths.append(path)
            self._open[file, kind] = kind(path, self)
        return cast(_Kind, self._open[file, kind])


@contextmanager
def _unreadable() -> Iterator[None]:
    """On a damaged file, uproot, zipfile, h5py and boost-histogram raise errors of every kind."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"cannot be read, and may be damaged ({type(error).__name__}: {reason:.120})") from None


def _missing(name: str, names: list[str]) -> InputError:
    start = f"there is no histogram {name!r}" if name else "name a histogram after a colon"
    return InputError(f"{start}; {suggest(name, names)}")


class _RootFile:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        import uproot

        stream = stack.enter_context(path.open("rb"))
        if stream.read(4) != b"root":
            raise InputError("is not a ROOT file")
        # uproot never sees the true name, which it might take for an address or split at a colon.
        top = stack.enter_context(uproot.open("histograms.root", handler=_plain_source(stream), array_cache=None))
        self.classes: dict[str, str] = {}
        #: The cycle that is listed first, of each name that has several. ROOT reads it, and writes its newest there.
        self.first_cycles: dict[str, str] = {}
        listed: dict[str, str] = {}
        for cycle, kind in top.classnames().items():
            name = cycle.rpartition(";")[0]
            self.classes[name] = kind
            if listed.setdefault(name, cycle) != cycle:
                self.first_cycles[name] = listed[name]
        # uproot's own cache would drop a folder among its histograms, and read all its keys again.
        self._folders = {"": top}

    def get(self, name: str) -> HistogramLike:
        if not self.classes.get(name, "").endswith("RNTuple"):
            return self.root_histogram(name)
        if "uhi" not in self._folders[""][name].keys():  # noqa: SIM118 - an RNTuple is no dict
            raise InputError(f"{name!r} is an RNTuple of events, but a histogram is needed")
        try:
            reader = importlib.import_module("uhi.io.uproot")
        except ImportError:
            raise InputError(f"{name!r} is a UHI histogram, which needs a newer uhi; run: pip install -U uhi") from None
        return _from_uhi(reader.read(self._folders[""], name))

    def root_histogram(self, name: str) -> HistogramLike:
        histogram = self.key(name).get()
        # uproot decodes on demand; a damaged histogram is to fail here, where its name is known.
        histogram.values(flow=True), histogram.variances(flow=True), [axis.edges() for axis in histogram.axes]
        return cast(HistogramLike, histogram)

    def key(self, name: str) -> Any:
        """uproot's key of a histogram."""
        name = name.strip("/")
        if name.partition(";")[0] not in self.classes:
            raise _missing(name, [key for key, kind in self.classes.items() if _ROOT_HISTOGRAM.fullmatch(kind)])
        folder, _, own_name = name.rpartition("/")
        if folder and not self.classes.get(folder, "").startswith("TDirectory"):
            raise InputError(f"{name!r} has a slash in its own name, and is in no folder; write it again without one")
        if folder not in self._folders:
            self._folders[folder] = self._folders[""][folder]
        key = self._folders[folder].key(own_name)
        if not _ROOT_HISTOGRAM.fullmatch(key.fClassName):
            inside = [other for other in self.classes if other.startswith(f"{name}/")]
            hint = f"; {suggest(name, inside)}" if inside else ""
            raise InputError(f"{name!r} is a {key.fClassName}, but a TH1, TH2 or TH3 is needed{hint}")
        check_size(key.data_uncompressed_bytes, repr(name))
        return key


def _plain_source(stream: BinaryIO) -> type:
    """A source of bytes for uproot. Its own for an open file starts a thread for every read, which doubles the time."""
    from uproot.source.chunk import Chunk, Source

    size = stream.seek(0, os.SEEK_END)

    class PlainSource(Source):  # type: ignore[misc]
        closed = False

        def __init__(self, file_path: str, **options: object) -> None:
            self._file_path, self._num_bytes = file_path, size

        def chunk(self, start: int, stop: int) -> object:
            stream.seek(start)
            return Chunk.wrap(self, np.frombuffer(stream.read(max(min(stop, size) - start, 0)), np.uint8), start)

        def __enter__(self) -> None:
            """The stream has an owner of its own."""

        def __exit__(self, *error: object) -> None:
            self.closed = True

    return PlainSource


class _JsonFile:
    """One UHI histogram, or objects of them by name, nested like folders."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._found = dict(_histograms_in(parse_json(read_text(path)), ""))

    def get(self, name: str) -> HistogramLike:
        from uhi.io.json import object_hook

        _check_name(name, list(self._found))
        found = self._found[name]
        axes = [object_hook(dict(axis)) if "edges" in axis else axis for axis in found["axes"]]
        return _from_uhi({**found, "axes": axes, "storage": object_hook(dict(found["storage"]))})


class _ZipFile:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(path.open("rb"))))
        check_size(sum(member.file_size for member in self._archive.infolist()), "the unpacked archive")
        members = self._archive.namelist()
        self._names = dict.fromkeys(name.removesuffix(".json") for name in members if name.endswith(".json"))

    def get(self, name: str) -> HistogramLike:
        from uhi.io.zip import read

        _check_name(name, self._names)
        return _from_uhi(read(self._archive, name))


class _Hdf5File:
    """One UHI histogram, or one in each of some groups."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        try:
            import h5py  # type: ignore[import-untyped, import-not-found, unused-ignore]
        except ImportError:
            raise InputError("reading HDF5 needs h5py, which is not installed; run: pip install h5py") from None

        self._file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
        self._groups = {"": self._file} if "uhi_schema" in self._file.attrs else {}
        self._file.visititems(
            lambda name, item: self._groups.update({name: item} if "uhi_schema" in item.attrs else {})
        )

    def get(self, name: str) -> HistogramLike:
        from uhi.io.hdf5 import read

        _check_name(name, self._groups)
        group = self._groups[name]
        check_size(group["axes"].nbytes, repr(name))
        # A compressed array states its size before it is unpacked.
        parts = [group["storage"], *(self._file[axis] for axis in group["axes"])]
        check_size(sum(getattr(item, "nbytes", 0) for part in parts for item in part.values()), repr(name))
        return _from_uhi(dict(read(group)))


_BY_ENDING: dict[str, type[_HistogramFile]] = {
    "root": _RootFile,
    "json": _JsonFile,
    "zip": _ZipFile,
    "h5": _Hdf5File,
    "hdf5": _Hdf5File,
}


def _check_name(name: str, names: Collection[str]) -> None:
    if not names:
        raise InputError("holds no histogram in the UHI format: no object has the key 'uhi_schema'")
    if name and len(names) == 1 and "" in names:
        raise InputError(f"holds a single histogram, with no name; leave out ':{name}'")
    if name not in names:
        raise _missing(name, list(names))


def _histograms_in(value: object, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(value, dict) and "uhi_schema" in value:
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _histograms_in(item, f"{name}/{key}" if name else key)


def _from_uhi(content: dict[str, Any]) -> HistogramLike:
    import hist

    if content["uhi_schema"] != 1:
        raise InputError(f"has uhi_schema {content['uhi_schema']!r:.20}, and hepcount reads 1")
    storage = content["storage"]
    if "values" not in storage or (storage["type"] == "weighted" and "variances" not in storage):
        raise InputError("the histogram was stored without its contents")
    # The axes say how much memory is taken, before any content is looked at.
    shape = [_length(axis) + sum(bool(axis.get(key)) for key in _FLOW_KEYS) for axis in content["axes"]]
    if "index" in storage:
        content = {**content, "storage": _dense(storage, shape)}
    elif math.prod(shape) > np.size(storage["values"]):
        stated = math.prod(map(_length, content["axes"]))
        raise InputError(f"the histogram's axes have {stated:,} bins, but it holds fewer values")
    return hist.Hist(content)


def _length(axis: dict[str, Any]) -> int:
    if "categories" in axis:
        return len(axis["categories"])
    if "edges" in axis:
        return len(axis["edges"]) - 1
    return 2 if axis["type"] == "boolean" else int(axis["bins"])


def _dense(storage: dict[str, Any], shape: list[int]) -> dict[str, Any]:
    """UHI's sparse storage as a dense one. uhi's own conversion lets a negative or repeated index pass."""
    arrays = {key: np.asarray(item) for key, item in storage.items() if key not in ("type", "index", "writer_info")}
    check_size(math.prod(shape) * len(arrays) * np.dtype(float).itemsize, "the histogram, with its empty bins,")
    index = np.asarray(storage["index"])
    if index.ndim != 2 or len(index) != len(shape) or any(item.shape != index.shape[1:] for item in arrays.values()):
        raise InputError("the histogram's sparse index needs a row for each axis and a column for each value")
    if not ((index == index.astype(int)) & (index >= 0) & (index < np.c_[shape])).all():
        raise InputError("the histogram's sparse index names a bin that its axes do not have")
    cells = np.ravel_multi_index(tuple(index.astype(int)), shape)
    if np.unique(cells).size < cells.size:
        raise InputError("the histogram's sparse index names a bin twice")
    dense = {key: np.zeros(shape) for key in arrays}
    for key, item in arrays.items():
        dense[key].flat[cells] = item
    return {"type": "double" if storage["type"] == "int" else storage["type"], **dense}
