"""Signal hypotheses for a workspace: JSON Patch files (RFC 6902), and pyhf's sets of them."""

from __future__ import annotations

import copy
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hepcount._util.checks import suggest
from hepcount.errors import InputError
from hepcount.io.node import Node, located
from hepcount.io.text import check_file, parse_json, read_text

SignalPoint = str | float | Sequence[float | str]
_PATCH_FILE = re.compile(r"(?:patch[._-])?([^.].*?)(?:[._-]patch)?\.json(?:\.gz)?", re.IGNORECASE)
#: A number that stands by itself, or after one letter such as m; "1p5" is 1.5.
_NUMBER_IN_NAME = re.compile(r"(?<![^\W_])[mM]?(\d+(?:[p.]\d+)?)(?:[GT]eV)?(?![^\W_])")
# Each copy can double the document, so a short patch could fill the memory. What is many times the size
# of the workspace and the patch together can only be made of copies of copies.
_MOST_GROWTH = 10
_MOST_COPIED_CHARACTERS = 32 * 2**20


class SignalPatch(NamedTuple):
    """One signal point: its values, such as masses, and its operations or the file that holds them."""

    values: tuple[Any, ...]
    content: Node | Path


class SignalPatches(NamedTuple):
    by_name: dict[str, SignalPatch]
    #: What each of the values is, if the set says so.
    labels: tuple[str, ...] = ()


def apply_patches(workspace: Any, paths: Sequence[Path], point: SignalPoint | None) -> Any:
    """The workspace after each patch in turn."""
    point_was_used = False
    for path in paths:
        with located(f"patch {path}"):
            patch = Node(parse_json(read_text(path)), "patch")
            if isinstance(patch.value, dict):
                patches, point_was_used = _read_set(Node(patch.value), workspace), True
                workspace = with_signal_patch(workspace, patches.by_name[pick(patches, point)])
            else:
                workspace = _apply(patch, workspace)
    if point is not None and not point_was_used:
        raise InputError("a signal point picks one patch of a patch set, but no patch set was given as the patch")
    return workspace


def read_patches(path: Path, workspace: Any, workspace_path: Path | None) -> SignalPatches:
    """A patch set, or a folder of patches. Those are not opened yet; their values are the numbers in their names."""
    if not path.is_dir():
        document = parse_json(read_text(path))
        if not isinstance(document, dict):
            raise InputError("is a single patch; give a patch set, or a folder of patches")
        return _read_set(Node(document), workspace)
    files: dict[str, Path] = {}
    for file in sorted(path.iterdir()):
        match = _PATCH_FILE.fullmatch(file.name)
        if match and not (workspace_path and file.exists() and file.samefile(workspace_path)):
            check_file(file)
            if files.setdefault(match[1], file) is not file:
                raise InputError(f"{files[match[1]].name!r} and {file.name!r} are one signal point; keep one")
    # Published folders call their patches so, and hold other files beside them.
    files = {name: file for name, file in files.items() if "patch" in file.name.lower()} or files
    if not files:
        raise InputError("the folder has no patch: no other file's name ends in .json")
    values = {name: tuple(float(n.replace("p", ".")) for n in _NUMBER_IN_NAME.findall(name)) for name in files}
    return SignalPatches(
        {name: SignalPatch(values[name], files[name]) for name in sorted(files, key=values.__getitem__)}
    )


def with_signal_patch(workspace: Any, patch: SignalPatch) -> Any:
    if isinstance(patch.content, Node):
        return _apply(patch.content, workspace)
    with located(f"patch {patch.content}"):
        return _apply(Node(parse_json(read_text(patch.content)), "patch"), workspace)


def _read_set(patch_set: Node, workspace: Any) -> SignalPatches:
    top = patch_set.table(("patches", "metadata", "version"))
    top["version"].choice(["1.0.0"])
    metadata = top["metadata"].table(("digests",), open=True)
    _verify(metadata["digests"], workspace)
    patches: dict[str, SignalPatch] = {}
    for entry in top["patches"].entries("patch", at_least=1):
        parts = entry.table(("metadata", "patch"))
        about = parts["metadata"].table(("name", "values"), open=True)
        name = about["name"].text()
        if name in patches:
            entry.fail(f"two patches are called {name!r}")
        values = tuple(_comparable(item.value) for item in about["values"].entries("value"))
        patches[name] = SignalPatch(values, Node(parts["patch"].value, f"{name!r}, patch"))
    return SignalPatches(patches, tuple(metadata["labels"].texts()) if "labels" in metadata else ())


def pick(given: SignalPatches, point: SignalPoint | None) -> str:
    """The name of the patch that has this name or these values."""
    patches = given.by_name
    if point is None and len(patches) > 1:
        raise InputError(
            f"the set has {len(patches)} patches; pick one as the signal point, by name or by values: "
            + suggest("", patches)
        )
    if point is None or (isinstance(point, str) and point in patches):
        return point or next(iter(patches))
    # Text such as "1300,205,60" is how values come from the command line.
    listed = point.split(",") if isinstance(point, str) else point if hasattr(point, "__iter__") else [point]
    wanted = tuple(map(_comparable, listed))
    matches = [name for name in patches if patches[name].values == wanted]
    if len(matches) > 1:
        raise InputError(f"patches {matches[0]!r} and {matches[1]!r} have the same values; pick one by name")
    if not matches:
        labels = f" of {list(given.labels)}" if given.labels else ""
        raise InputError(f"no patch has the name or the values{labels} {point!r}; {suggest(str(point), patches)}")
    return matches[0]


def _comparable(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return value.strip() if isinstance(value, str) else value


def _verify(digests: Node, workspace: Any) -> None:
    """Patches address samples by position, so on another workspace they would land in the wrong place."""
    stated = digests.table((), ("sha256", "md5"))
    if not stated:
        digests.fail("is empty, so the workspace cannot be verified")
    # The digest is of the content, not of the file: sorted keys, in json's default layout.
    content = json.dumps(workspace, sort_keys=True, ensure_ascii=False).encode(errors="replace")
    for algorithm, digest in stated.items():
        found = hashlib.new(algorithm, content, usedforsecurity=False).hexdigest()
        if found != digest.text().lower():
            raise InputError(
                f"the set was made for another workspace: it states the {algorithm} digest {digest.value:.12}..., "
                f"and this one has {found:.12}...; use the background-only file that was published with it"
            )


def _apply(patch: Node, workspace: Any) -> Any:
    """The `workspace` stays as it is, and the result shares with it all that the patch leaves alone."""
    import jsonpatch

    copied, largest_copy = 0, 0
    for operation in patch.entries("operation"):
        parts = operation.table(("op", "path"), open=True)
        kind, step = parts["op"].choice(["add", "remove", "replace", "move", "copy", "test"]), operation.value
        if kind == "copy":
            largest_copy = largest_copy or _MOST_GROWTH * len(json.dumps([workspace, patch.value]))
            with _fitting(operation):
                text = json.dumps(jsonpatch.JsonPointer(step["from"]).resolve(workspace))
            copied += len(text)
            if len(text) > largest_copy:
                operation.fail(f"the patch copies more than {_MOST_GROWTH} times the whole workspace in one step")
            if copied > _MOST_COPIED_CHARACTERS:
                operation.fail(
                    f"the patch copies more than {_MOST_COPIED_CHARACTERS // 2**20} MB, where hepcount stops"
                )
            step = {"op": "add", "path": step["path"], "value": json.loads(text)}  # much quicker than a deep copy
        with _fitting(operation):
            if kind == "move":  # taking the value out may shift the target, so that happens first
                moved = jsonpatch.JsonPointer(step["from"])
                step = {"op": "add", "path": step["path"], "value": moved.resolve(workspace)}
                workspace = _copied_along(workspace, moved.parts[:-1])
                jsonpatch.JsonPatch([{"op": "remove", "path": moved.path}]).apply(workspace, in_place=True)
            workspace = _copied_along(workspace, jsonpatch.JsonPointer(step["path"]).parts[:-1])
            parent, key = jsonpatch.JsonPointer(step["path"]).to_last(workspace)
            if step["op"] == "add" and isinstance(parent, list) and isinstance(key, int) and key <= len(parent):
                parent.insert(key, step["value"])  # a new sample, which jsonpatch would first copy number by number
            else:
                workspace = jsonpatch.JsonPatch([step]).apply(workspace, in_place=True)
    return workspace


def _copied_along(value: Any, path: Sequence[str]) -> Any:
    """A copy of each list and table on the path. Where it leads nowhere, jsonpatch will say so."""
    value = copy.copy(value)
    if path and isinstance(value, dict) and path[0] in value:
        value[path[0]] = _copied_along(value[path[0]], path[1:])
    elif path and isinstance(value, list) and path[0].isdecimal() and int(path[0]) < len(value):
        value[int(path[0])] = _copied_along(value[int(path[0])], path[1:])
    return value


@contextmanager
def _fitting(operation: Node) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # jsonpatch lets TypeError, KeyError and others through
        reason = str(error).partition(" in {")[0]  # its messages may go on with the whole document
        kind, path = operation.value["op"], operation.value["path"]
        operation.fail(f"{kind!r} at {path!r:.80} does not fit the workspace: {reason:.120}")
