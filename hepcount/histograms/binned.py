"""Yields in any accepted form, copied into one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hepcount.arrays import Array, frozen
from hepcount.checks import as_floats
from hepcount.errors import InputError
from hepcount.histograms.axis import Axis, bin_labels, read_axis

MAX_BINS = 100_000


@dataclass(frozen=True, eq=False)
class Binned:
    """Values with their axes, or a bare array or number (`axes` is None).

    With axes, `values` and `variances` have an underflow and an overflow slot on every axis, which
    hold zero where the histogram had no such bin. `variances` is None unless the storage tracks them.
    """

    values: Array
    variances: Array | None = None
    axes: tuple[Axis, ...] | None = None

    @property
    def inner(self) -> Array:
        """The values without the flow slots."""
        return self.values if self.axes is None else self.values[(slice(1, -1),) * len(self.axes)]

    @property
    def labels(self) -> list[str] | None:
        """A label for each inner bin, if there are axes."""
        return None if self.axes is None else bin_labels(self.axes)

    @property
    def has_flow_entries(self) -> bool:
        return bool(np.count_nonzero(self.values) > np.count_nonzero(self.inner))

    def aligned(self, axes: tuple[Axis, ...], what: str, reference: str) -> Binned:
        """The same histogram with its bins in the order of `axes`, which `reference` names in errors."""
        own = self.axes or ()
        if len(own) != len(axes):
            raise InputError(f"{what} has {len(own)} axes, but {reference} has {len(axes)}")
        names, wanted = [axis.name for axis in own], [axis.name for axis in axes]
        by_name = all(names) and len(set(names)) == len(names) and set(names) == set(wanted)
        permutation = [names.index(name) for name in wanted] if by_name else list(range(len(own)))
        slots = []
        for target, source in zip(axes, permutation, strict=True):
            order = target.order_in(own[source])
            if order is None:
                raise InputError(
                    f"{what} has {own[source].describe()}, but {reference} has {target.describe()}; "
                    "fill them with the same binning"
                )
            slots.append(np.concatenate([[0], order + 1, [len(order) + 1]]))

        def reorder(values: Array) -> Array:
            return np.asarray(values.transpose(permutation)[np.ix_(*slots)])

        return Binned(
            reorder(self.values),
            None if self.variances is None else reorder(self.variances),
            tuple(
                replace(target, underflow=own[source].underflow, overflow=own[source].overflow)
                for target, source in zip(axes, permutation, strict=True)
            ),
        )


def is_histogram(source: Any) -> bool:
    """Whether it follows the UHI plotting protocol."""
    return all(hasattr(source, name) for name in ("axes", "kind", "values", "variances"))


def read_binned(source: Any, what: str) -> Binned:
    """Copy a UHI histogram, a NumPy ``(values, edges)`` pair, an array or a number."""
    if isinstance(source, Binned):
        return source
    if is_histogram(source):
        return _read_histogram(source, what)
    if isinstance(source, tuple) and (edges := _numpy_edges(source)) is not None:
        return _read_numpy_histogram(source[0], edges, what)
    values = as_floats(source, what)
    check_bin_count(values.size, what)
    return Binned(frozen(values))


def check_bin_count(size: int, what: str) -> None:
    if size == 0:
        raise InputError(f"{what} has no bins")
    if size > MAX_BINS:
        raise InputError(f"{what} has {size:,} bins, and hepcount stops at {MAX_BINS:,}; merge bins")


def read_padded(source: Any, what: str) -> Binned:
    """Copy a UHI histogram of any size, with no judgement of its variances."""
    if source.kind != "COUNT":
        raise InputError(f"{what} is a profile (Mean) histogram, which holds averages; a fit needs counts")
    values, variances = _contents_with_flow(source)
    if values.ndim != len(source.axes):
        raise InputError(f"{what} holds several values in each bin; select one of its weights first")
    axes = tuple(read_axis(axis, size - len(axis)) for axis, size in zip(source.axes, values.shape, strict=True))
    padding = [(int(not axis.underflow), int(not axis.overflow)) for axis in axes]
    if not axes:
        return Binned(frozen(values), None if variances is None else frozen(variances))
    return Binned(
        frozen(np.pad(values, padding)),
        None if variances is None else frozen(np.pad(variances, padding)),
        axes,
    )


def drop_invented_variances(binned: Binned) -> Binned:
    """A weighted fill into plain storage comes back from a file with its values as variances."""
    values, variances = binned.values, binned.variances
    if variances is not None and np.array_equal(np.abs(values), np.abs(variances)):
        unit_weights = np.array_equal(np.abs(np.round(values)), values)
        return binned if unit_weights else replace(binned, variances=None)
    return binned


def _read_histogram(source: Any, what: str) -> Binned:
    check_bin_count(int(np.prod([len(axis) for axis in source.axes])), what)
    return drop_invented_variances(read_padded(source, what))


def _contents_with_flow(source: Any) -> tuple[Array, Array | None]:
    if hasattr(source, "GetSumw2N"):
        return _pyroot_contents(source)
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
    shape = [len(axis) + 2 for axis in source.axes]
    cells = range(source.GetNcells())
    values = np.reshape([source.GetBinContent(i) for i in cells], shape, order="F")
    if source.GetSumw2N() == 0:
        return values, None
    return values, np.reshape([source.GetSumw2().At(i) for i in cells], shape, order="F")


def _numpy_edges(source: tuple[Any, ...]) -> list[Any] | None:
    """The edges, if this is what numpy's histogram, histogram2d or histogramdd returns."""
    if len(source) < 2 or not all(isinstance(item, np.ndarray | list | tuple) for item in source):
        return None
    edges = list(source[1:])
    if len(edges) == 1 and len(edges[0]) and np.ndim(edges[0][0]) == 1:
        return list(edges[0])
    is_nested_array = all(len(item) == len(source[0]) for item in edges) and np.ndim(source[0][:1]) == 1
    return None if is_nested_array else edges


def _read_numpy_histogram(contents: Any, all_edges: list[Any], what: str) -> Binned:
    values = as_floats(contents, what)
    check_bin_count(values.size, what)
    edges = [as_floats(one, f"the edges of {what}") for one in all_edges]
    if [one.shape for one in edges] != [(size + 1,) for size in values.shape]:
        raise InputError(
            f"{what} is read as (values, edges), but values of shape {values.shape} do not go with "
            f"{' and '.join(str(one.size) for one in edges)} edges"
        )
    if not all((np.diff(one) > 0).all() for one in edges):
        raise InputError(f"the edges of {what} must increase")
    return Binned(frozen(np.pad(values, 1)), None, tuple(Axis(edges=frozen(one)) for one in edges))
