"""Axes, copied out of the user's histogram."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount.errors import InputError

#: Edges that were stored in single precision agree to this part of the largest one,
_EDGE_PRECISION = 1e-6
#: and must also agree to this part of the bins on either side, which matters on a logarithmic axis.
_EDGE_PART_OF_WIDTH = 1e-3
_DEFAULT_TITLE = re.compile(r"(Axis \d+)?")  # hist gives it to an axis that has none
_DEFAULT_AXIS_NAMES = ("xaxis", "yaxis", "zaxis")


@dataclass(frozen=True, eq=False)
class Axis:
    """Either `edges` or `categories`, with the flow bins that the histogram had."""

    edges: Array | None = None
    categories: tuple[str | int, ...] | None = None
    name: str = ""
    label: str = ""
    underflow: bool = False
    overflow: bool = False
    #: The boost-histogram axis that this was read from, so that yields can go back onto it.
    original: Any = None
    #: Whether the categories are the index of a pandas object, which may be no more than row numbers.
    is_index: bool = False
    #: Titles that other histograms of the channel give this axis.
    other_titles: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.categories or ()) if self.edges is None else len(self.edges) - 1

    @property
    def titles(self) -> frozenset[str]:
        """All that the axis answers to. A ROOT file keeps no more of an axis's name than its title."""
        return self.other_titles | {text for text in (self.name, self.label) if not _DEFAULT_TITLE.fullmatch(text)}

    @property
    def labels(self) -> list[str]:
        """The categories as text, which is how files store integer ones."""
        return [str(category) for category in self.categories or ()]

    @property
    def is_row_numbers(self) -> bool:
        """An index of rising integers, which says no more than the order of the rows."""
        numbers = [category for category in self.categories or () if isinstance(category, int)]
        return self.is_index and len(numbers) == len(self) and numbers == sorted(numbers)

    def bin_label(self, index: int) -> str:
        if self.edges is None:
            return str((self.categories or ())[index])
        return f"[{self.edges[index]:g}, {self.edges[index + 1]:g})"

    def describe(self) -> str:
        if len(self) == 0:
            return "no bins"
        if self.edges is None:
            return f"{'the index' if self.is_index else 'categories'} {list(self.categories or ())!r:.120}"
        return f"{len(self)} bins with edges {np.array2string(self.edges, threshold=8, separator=', ')}"

    def order_in(self, other: Axis, *, may_lack: bool = False) -> Array | None:
        """Where each of these bins stands on the other axis, or None if the two do not match.

        With `may_lack`, a category that the other axis lacks stands at -1.
        """
        if self.edges is not None and other.edges is not None:
            return np.arange(len(self)) if _same_edges(self.edges, other.edges) else None
        if self.categories is None or other.categories is None:
            return None
        mine, theirs = self.labels, other.labels
        if mine == theirs:
            return np.arange(len(self))
        position = {label: i for i, label in enumerate(theirs)}
        if len(position) < len(theirs) or len(set(mine)) < len(mine) or not position.keys() <= set(mine):
            return None
        if len(theirs) < len(mine) and not may_lack:
            return None
        return np.array([position.get(label, -1) for label in mine], dtype=int)


def read_axis(axis: Any, flow_bins: int) -> Axis:
    """Copy a UHI axis; `flow_bins` is how many bins ``values(flow=True)`` adds along it."""
    underflow = flow_bins == 2 or (flow_bins == 1 and bool(getattr(axis.traits, "underflow", False)))
    root_texts = _root_axis_texts(axis)
    name, label, root_labels = root_texts or (_text(axis, "name"), _text(axis, "label"), None)
    is_boost = any(kind.__module__.startswith("boost_histogram") for kind in type(axis).__mro__)
    edges, categories = None, None
    if root_labels is not None:
        categories = as_categories(root_labels)
    elif is_boost and axis.traits.ordered and type(axis).__name__ != "Boolean":
        edges = frozen(axis.edges)  # an Integer axis is discrete, and has edges all the same
    elif axis.traits.discrete:
        categories = as_categories([axis[i] for i in range(len(axis))])
    elif root_texts is not None and callable(getattr(axis, "edges", None)):
        edges = frozen(axis.edges())  # uproot is slow to give its bins one by one
    else:
        lower, upper = np.array([axis[i] for i in range(len(axis))], dtype=float).reshape(-1, 2).T
        edges = frozen(np.append(lower, upper[-1:]))
        if not _same_edges(edges, np.append(lower[:1], upper)):  # bins with gaps between them
            edges, categories = None, tuple(f"[{low:.7g}, {high:.7g})" for low, high in zip(lower, upper, strict=True))
    return Axis(
        edges,
        categories,
        name=name,
        label=label or name,
        underflow=underflow,
        overflow=flow_bins - underflow > 0,
        original=copy.deepcopy(axis) if is_boost else None,
    )


def as_categories(labels: Sequence[object]) -> tuple[str | int, ...]:
    """Labels as plain integers or text. The levels of a pandas MultiIndex are joined as `bin_labels` joins axes."""

    def plain(label: object) -> str | int:
        if isinstance(label, Integral):
            return label if isinstance(label, bool) else int(label)
        return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)

    return tuple(map(plain, labels))


def match_axes(own: Sequence[Axis], wanted: Sequence[Axis], what: str, reference: str) -> list[int]:
    """Which axis stands for each wanted one: by name, else by title, else by position."""
    if len(own) != len(wanted):
        raise InputError(f"{what} has {len(own)} axes, but {reference} has {len(wanted)}")
    positions = list(range(len(own)))
    if len(own) == 1:
        return positions
    by_name = [[i for i in positions if target.name and own[i].name == target.name] for target in wanted]
    by_title = [[i for i in positions if own[i].titles & target.titles] for target in wanted]
    for matches in (by_name, by_title):
        if sorted(matches) == [[i] for i in positions]:
            return [found[0] for found in matches]
        if any(found and position not in found for position, found in enumerate(matches)):
            mine, theirs = ([axis.name or axis.label for axis in axes] for axes in (own, wanted))
            raise InputError(
                f"{what} has the axes {mine}, but {reference} has {theirs}; give them the same names or the same order"
            )
        if all(position in found for position, found in enumerate(matches)):
            break
    return positions


def bin_labels(axes: Sequence[Axis]) -> list[str]:
    """One label for each bin, in the order of the flattened values."""
    return [
        ", ".join(axis.bin_label(i) for axis, i in zip(axes, index, strict=True))
        for index in np.ndindex(*(len(axis) for axis in axes))
    ]


def _same_edges(mine: Array, theirs: Array) -> bool:
    """Equal to single precision, as ROOT may hold them."""
    if mine.shape != theirs.shape:
        return False
    if (mine == theirs).all():
        return True
    finite = np.isfinite(mine)
    if not np.array_equal(mine[~finite], theirs[~finite]):
        return False
    widths = np.pad(np.abs(np.diff(mine[finite])), 1, constant_values=np.inf)
    tolerance = np.minimum(
        _EDGE_PART_OF_WIDTH * np.minimum(widths[:-1], widths[1:]), _EDGE_PRECISION * np.abs(mine[finite]).max(initial=0)
    )
    return bool((np.abs(mine[finite] - theirs[finite]) <= tolerance).all())


def _text(axis: Any, attribute: str) -> str:
    value = getattr(axis, attribute, "")
    return value if isinstance(value, str) else ""


def _root_axis_texts(axis: Any) -> tuple[str, str, tuple[str, ...] | None] | None:
    """Name, title and bin labels of a ROOT axis, or None for any other axis.

    ROOT keeps labels in the order they were set, each with the number of its bin, and often on only
    some of the bins. uproot's view of the axis knows neither.
    """
    if hasattr(axis, "tAx"):
        name, title = axis.tAx.GetName(), axis.tAx.GetTitle()
        labels = {label.GetUniqueID(): label.GetName() for label in axis.tAx.GetLabels() or ()}
    elif hasattr(axis, "all_members"):
        members = axis.all_members
        name, title, stored = members.get("fName", ""), members.get("fTitle", ""), members.get("fLabels") or ()
        numbers = [label.member("@fUniqueID", none_if_missing=True) for label in stored]
        labels = dict(zip(numbers if all(numbers) else range(1, len(stored) + 1), stored, strict=True))
    else:
        return None
    categories = None
    if any(labels.values()):
        categories = tuple(str(labels.get(i + 1) or f"bin {i}") for i in range(len(axis)))
    return "" if name in _DEFAULT_AXIS_NAMES else str(name), str(title), categories
