"""Yields in any accepted form, copied into one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats
from hepcount.errors import InputError, WarningText, warn
from hepcount.histograms.axis import Axis, as_categories, bin_labels, match_axes, read_axis

MAX_BINS = 100_000
#: A copy of the values may have been through single precision.
_COPY_PRECISION = 1e-6


class HistogramLike(Protocol):
    """The part of UHI's plotting protocol that is read; boost-histogram, hist, uproot and PyROOT follow it."""

    # Libraries type their axes and kinds in ways that no one annotation covers.
    @property
    def axes(self) -> Any: ...

    @property
    def kind(self) -> Any: ...

    def values(self) -> Any: ...

    def variances(self) -> Any: ...


class WeightedSumLike(Protocol):
    """One bin, or the sum, of a histogram with Weight storage."""

    @property
    def value(self) -> float: ...

    @property
    def variance(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Binned:
    """Values with their axes, or a bare array or number (`axes` is None).

    With axes, `values` and `variances` have an underflow and an overflow slot on every axis, which
    hold zero where the histogram had no such bin. `variances` is None unless the storage tracks them.
    """

    values: Array
    variances: Array | None = None
    axes: tuple[Axis, ...] | None = None
    #: One bin out of a histogram: it has no axes, but is no number that the user typed either.
    is_single_bin: bool = False
    #: The variances equal values that are not whole. Some writers store that for want of real variances.
    has_ambiguous_variances: bool = False
    #: Those of `axes` that gain a category when it is filled, so that one which they lack is empty.
    growing_axes: tuple[Axis, ...] = ()
    #: Whether its plain storage has no variances, as after weighted fills. Whole numbers may then be no counts.
    may_be_weighted: bool = False

    def emptied(self) -> Binned:
        """The same bins with nothing in them, which stand for hidden counts."""
        return Binned(
            frozen(np.zeros_like(self.values)), None, self.axes, self.is_single_bin, growing_axes=self.growing_axes
        )

    def warn_if_weighted(self, what: str) -> None:
        """For contents that are about to be taken as numbers of events."""
        if self.may_be_weighted and self.values.any():
            warn(
                "untracked-weights",
                f"{what} is taken as unweighted events, but its storage has no variances, as after weighted fills, "
                "scaling or adding; fill it with Weight storage, or pass its values() if they are counts",
            )

    @property
    def is_indexed(self) -> bool:
        """Whether it is a pandas object: an array with labels, and no histogram."""
        return self.axes is not None and all(axis.is_index for axis in self.axes)

    @property
    def is_from_histogram(self) -> bool:
        return (self.axes is not None and not self.is_indexed) or self.is_single_bin

    @property
    def has_entries(self) -> bool:
        """Weights that cancel leave their variance behind."""
        return bool(self.values.any() or (self.variances is not None and self.variances.any()))

    @property
    def inner(self) -> Array:
        """The values without the flow slots."""
        return self.values if self.axes is None else self.values[(slice(1, -1),) * len(self.axes)]

    @property
    def labels(self) -> list[str] | None:
        """A label for each inner bin, if there are axes. An index of integers names nothing."""
        if self.axes is None:
            return None
        is_numbered = all(isinstance(label, int) for axis in self.axes for label in axis.categories or ())
        return None if self.is_indexed and is_numbered else bin_labels(self.axes)

    @property
    def has_flow_entries(self) -> bool:
        return bool(np.count_nonzero(self.values) > np.count_nonzero(self.inner))

    def aligned(self, axes: tuple[Axis, ...], what: str, reference: str) -> Binned:
        """The same histogram with its bins in the order of `axes`, which `reference` names in errors."""
        own = self.axes or ()
        if len(own) != len(axes) and any(axis.is_index for axis in (*own, *axes)):
            return self  # a flat Series beside a grid of bins, which the caller treats as an array
        permutation = match_axes(own, axes, what, reference)
        pairs = [(own[source], target) for source, target in zip(permutation, axes, strict=True)]
        slots = []
        for axis, target in pairs:
            order = target.order_in(axis, may_lack=axis in self.growing_axes)
            if order is None:
                order = _by_position(axis, target, what, reference)
            # Slot 0 of a category axis is always empty, so it serves for the categories that are lacking.
            slots.append(np.concatenate([[0], order + 1, [len(axis) + 1]]))

        def reorder(values: Array) -> Array:
            return np.asarray(values.transpose(permutation)[np.ix_(*slots)])

        return replace(
            self,
            values=reorder(self.values),
            variances=None if self.variances is None else reorder(self.variances),
            axes=tuple(replace(target, underflow=axis.underflow, overflow=axis.overflow) for axis, target in pairs),
            growing_axes=(),
        )


#: Yields in any accepted form: a histogram, NumPy's ``(values, edges, ...)``, an array, a pandas Series or a number.
YieldsLike: TypeAlias = HistogramLike | WeightedSumLike | Binned | tuple[ArrayLike, ...] | ArrayLike


def ambiguous_variances_warning(what: str) -> WarningText:
    """For every result that uses the variances of a `Binned` that `has_ambiguous_variances`."""
    return WarningText(
        "ambiguous-variances",
        f"{what} has variances equal to its values, which are not whole numbers. They are used as MC statistics, "
        "but some programs write such a copy where no variances were tracked; say which with mc_stat=True or False",
    )


def is_histogram(source: Any) -> bool:
    """Whether it follows the UHI plotting protocol."""
    return all(hasattr(source, name) for name in ("axes", "kind", "values", "variances"))


def is_stack(source: Any) -> bool:
    """Whether it is a `hist.Stack`, told without importing hist."""
    return any(kind.__name__ == "Stack" for kind in type(source).__mro__)


def read_binned(source: Any, what: str) -> Binned:
    """Copy what should be `YieldsLike`; anything else is refused."""
    if isinstance(source, Binned):
        return source
    # NumPy would take these for the rows of one array.
    if is_stack(source) or (isinstance(source, list | tuple) and source and is_histogram(source[0])):
        raise InputError(f"{what} must be one histogram, not several; add them up, or name each as a process")
    if is_histogram(source):
        check_bin_count(math.prod(max(len(axis), _can_grow(axis)) for axis in source.axes), what)
        return drop_invented_variances(read_padded(source, what))
    if type(source).__name__ == "WeightedSum":  # one bin, or the sum, of a histogram with Weight storage
        return drop_invented_variances(Binned(frozen(source.value), frozen(source.variance), is_single_bin=True))
    if isinstance(source, tuple) and (edges := _numpy_edges(source)) is not None:
        return _read_numpy_histogram(source[0], edges, what)
    values = _read_array(source, what)
    if any(kind.__name__ == "NDFrame" for kind in type(source).__mro__):  # a pandas Series or DataFrame
        axes = tuple(
            Axis(categories=as_categories(index), name=str(index.name or ""), is_index=True) for index in source.axes
        )
        return Binned(frozen(np.pad(values, 1)), None, axes)
    return Binned(frozen(values))


def check_bin_count(size: int, what: str) -> None:
    if size == 0:
        raise InputError(f"{what} has no bins")
    if size > MAX_BINS:
        raise InputError(f"{what} has {size:,} bins, and hepcount stops at {MAX_BINS:,}; merge bins")


def read_padded(source: Any, what: str) -> Binned:
    """Copy a UHI histogram of any size, with its variances as they are."""
    if source.kind != "COUNT":
        raise InputError(f"{what} is a profile (Mean) histogram, which holds averages; a fit needs counts")
    values, variances = _contents_with_flow(source, what)
    if values.ndim != len(source.axes):
        raise InputError(f"{what} holds several values in each bin; select one of its weights first")
    axes = tuple(read_axis(axis, size - len(axis)) for axis, size in zip(source.axes, values.shape, strict=True))
    kept = tuple(map(_with_one_other_category, axes))
    return Binned(
        _pad(values, axes),
        None if variances is None else _pad(variances, axes),
        kept or None,
        is_single_bin=not axes,
        growing_axes=tuple(axis for axis, given in zip(kept, source.axes, strict=True) if _can_grow(given)),
        may_be_weighted=variances is None and hasattr(source, "storage_type") and source.variances() is None,
    )


def drop_invented_variances(binned: Binned) -> Binned:
    """Forget variances that no fill can have made, and mark those that may be a writer's copy of the values.

    Contents that were set by hand have none. A copy is certain where a negative bin has no positive variance.
    """
    values, variances = binned.values, binned.variances
    if variances is None or not values.any():
        return binned
    if not variances.any():
        return replace(binned, variances=None)
    sizes, is_impossible = np.abs(values), (values < 0) & (variances <= 0)
    with np.errstate(invalid="ignore"):
        is_copy = np.abs(np.abs(variances) - sizes) <= _COPY_PRECISION * sizes
    if not (is_copy | (is_impossible & (variances == 0))).all():
        return binned
    if is_impossible.any():
        return replace(binned, variances=None)
    # Weights of +1 give whole numbers with equal variances.
    return replace(binned, has_ambiguous_variances=not np.array_equal(sizes, np.round(sizes)))


def _by_position(axis: Axis, target: Axis, what: str, reference: str) -> Array:
    """The order of bins that do not match. Only a pandas index may say nothing of the other side's bins."""
    is_index = axis.is_index or target.is_index
    are_row_numbers = is_index and all(one.is_row_numbers for one in (axis, target) if one.is_index)
    if not is_index or len(axis) != len(target) or (set(axis.labels) & set(target.labels) and not are_row_numbers):
        remedy = "give them the same labels, or pass plain arrays" if is_index else "fill them with the same binning"
        raise InputError(f"{what} has {axis.describe()}, but {reference} has {target.describe()}; {remedy}")
    if not are_row_numbers:
        warn(
            "matched-by-position",
            f"{what} has {axis.describe()}, but {reference} has {target.describe()}, so they are matched by "
            "position; give them the same labels, or pass plain arrays",
        )
    return np.arange(len(axis))


def _can_grow(axis: Any) -> bool:
    """Whether it is a growing category axis of boost-histogram."""
    traits = getattr(axis, "traits", None)
    return bool(getattr(traits, "growth", False) and not getattr(traits, "ordered", True))


def _pad(contents: Array, axes: tuple[Axis, ...]) -> Array:
    """Give every axis both flow slots. ROOT's underflow of a labelled axis joins its overflow."""
    padded = np.zeros([len(axis) + 2 for axis in axes])
    padded[recorded_slots(axes)] = contents
    for dimension, axis in enumerate(axes):
        if axis.edges is None and axis.underflow:
            slots = np.moveaxis(padded, dimension, 0)
            slots[-1] += slots[0]
            slots[0] = 0
    return frozen(padded)


def recorded_slots(axes: tuple[Axis, ...]) -> tuple[slice, ...]:
    """The part of padded values that holds the inner bins and the flow bins that the axes have."""
    return tuple(slice(int(not axis.underflow), len(axis) + 1 + axis.overflow) for axis in axes)


def _with_one_other_category(axis: Axis) -> Axis:
    return replace(axis, underflow=False, overflow=True) if axis.edges is None and axis.underflow else axis


def _read_array(source: Any, what: str) -> Array:
    if isinstance(source, np.ndarray):
        check_bin_count(source.size, what)  # before it is copied
    values = as_floats(source, what)
    check_bin_count(values.size, what)
    return values


def _contents_with_flow(source: Any, what: str) -> tuple[Array, Array | None]:
    if hasattr(source, "GetSumw2N"):
        return _pyroot_contents(source)
    if hasattr(source, "all_members") and source.has_member("fBuffer"):
        return uproot_contents(source, what)
    try:
        values, variances = source.values(flow=True), source.variances(flow=True)
    except TypeError:  # flow= is outside the protocol
        values, variances = source.values(), source.variances()
    values = np.asarray(values, dtype=float)
    if hasattr(source, "storage_type"):
        tracked = source.storage_type.__name__ == "Weight"
    else:
        tracked = getattr(source, "weighted", not np.array_equal(values, variances))
    return values, np.asarray(variances, dtype=float) if tracked and variances is not None else None


def _pyroot_contents(source: Any) -> tuple[Array, Array | None]:
    """Values and Sumw2 with the flow bins. PyROOT's own variances() makes them up where there is no Sumw2."""
    shape = [len(axis) + 2 for axis in source.axes]
    cells = range(source.GetNcells())
    values = np.reshape([source.GetBinContent(i) for i in cells], shape, order="F")
    if source.GetSumw2N() == 0:
        return values, None
    squares = source.GetSumw2()
    return values, np.reshape([squares.At(i) for i in cells], shape, order="F")


def uproot_contents(source: Any, what: str) -> tuple[Array, Array | None]:
    """Values and Sumw2 with the flow bins, with the entries that still wait in a ROOT histogram's buffer.

    uproot's own variances() cannot tell a Sumw2 of zeros, which means no error, from none.
    """
    values, stored = np.array(source.values(flow=True), dtype=float), np.array(source.member("fSumw2"), dtype=float)
    if stored.size not in (0, values.size):
        raise InputError(f"{what} is damaged: its errors do not fit its bins")
    squares = stored.reshape(values.shape, order="F") if stored.size else None
    # The buffer holds the number of entries, negative once they are in the bins, then each one's weight and place.
    buffer = source.member("fBuffer")
    if buffer is None or not len(buffer) or buffer[0] <= 0:
        return values, squares
    count, edges = int(buffer[0]), [axis.edges() for axis in source.axes]
    if any(one[0] >= one[-1] for one in edges):
        raise InputError(
            f"{what} has no range yet, and its entries are in its buffer; call BufferEmpty() before Write()"
        )
    weights, *places = np.reshape(buffer[1 : 1 + count * (values.ndim + 1)], (count, -1)).T
    bins = tuple(np.searchsorted(one, place, side="right") for one, place in zip(edges, places, strict=True))
    if squares is None and (weights != 1).any():
        squares = np.abs(values)
    np.add.at(values, bins, weights)
    if squares is not None:
        np.add.at(squares, bins, weights**2)
    return values, squares


def _numpy_edges(source: tuple[Any, ...]) -> list[Any] | None:
    """The edges, if this is what numpy's histogram, histogram2d or histogramdd returns."""
    if len(source) < 2 or not all(isinstance(item, np.ndarray | list | tuple) for item in source):
        return None
    if any(isinstance(item, np.ndarray) and item.ndim == 0 for item in source):
        return None
    edges = list(source[1:])
    # Rows typed by hand make an array. Two arrays of one length are rather values with centres or errors.
    is_typed = not any(isinstance(item, np.ndarray) for item in source)
    if is_typed and all(len(item) == len(source[0]) for item in edges) and not _is_nested(source[0]):
        return None
    return list(edges[0]) if len(edges) == 1 and _is_nested(edges[0]) else edges


def _is_nested(items: Any) -> bool:
    return len(items) > 0 and isinstance(items[0], np.ndarray | list | tuple)


def _read_numpy_histogram(contents: Any, all_edges: list[Any], what: str) -> Binned:
    values = _read_array(contents, what)
    edges = [as_floats(one, f"the edges of {what}") for one in all_edges]
    if [one.shape for one in edges] != [(size + 1,) for size in values.shape]:
        raise InputError(
            f"{what} is read as (values, edges), but values of shape {values.shape} do not go with "
            f"{' and '.join(str(one.size) for one in edges)} edges"
        )
    if not all((one[1:] > one[:-1]).all() for one in edges):
        raise InputError(f"the edges of {what} must increase")
    return Binned(frozen(np.pad(values, 1)), None, tuple(Axis(edges=frozen(one)) for one in edges))
