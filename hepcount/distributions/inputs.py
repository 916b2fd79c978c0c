"""Reading the per-bin arguments of the conjugate distributions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import as_floats, check_integer, check_name, suggest
from hepcount._util.tables import Cell, Table
from hepcount.errors import InputError, warn
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import Binned, check_bin_count, is_histogram, read_binned

#: Files may keep variances in single precision.
_SINGLE_PRECISION = 1e-5
_MOST_ROWS = 30


@dataclass(frozen=True, eq=False)
class BinValues:
    """Finite values without flow bins, and what is known of the bins that they stand in."""

    values: Array
    labels: tuple[str, ...] | None = None
    axes: tuple[Axis, ...] | None = None
    has_flow_entries: bool = False

    def require(self, good: Array, message: str) -> None:
        """Raise `message`, with the value and the name of the first bin that is not good."""
        if np.all(good):
            return
        index = int(np.argmin(np.ravel(good)))
        if self.labels is not None:
            place = f" in bin {self.labels[index]!r}"
        elif self.values.ndim > 1:
            place = f" in bin {tuple(int(i) for i in np.unravel_index(index, self.values.shape))}"
        else:
            place = f" in bin {index}" if self.values.ndim else ""
        raise InputError(message.format(found=f"{self.values.flat[index]:.12g}{place}"))

    def position(self, key: int | str) -> int:
        """Where the entry of this index or label stands."""
        size = self.values.size
        if isinstance(key, str):
            labels = self.labels or ()
            if key not in labels:
                raise InputError(f"unknown label {key!r}; {suggest(key, labels)}")
            if labels.count(key) > 1:
                raise InputError(f"several bins have the label {key!r}; give an index")
            return labels.index(key)
        if isinstance(key, bool) or not isinstance(key, Integral) or not -size <= key < size:
            raise InputError(f"expected a label or an index from 0 to {size - 1}, not {key!r}")
        return int(key) % size

    def table(self, title: str, header: list[str], rows: Iterable[Sequence[Cell]]) -> Table:
        """With a row for each of the first bins, which starts with its name."""
        shown = [[name, *row] for name, row in zip(self.names()[:_MOST_ROWS], rows, strict=False)]
        hidden = self.values.size - len(shown)
        return Table(title, header, shown, [f"and {hidden:,} more"] if hidden else [])

    def names(self) -> tuple[str, ...]:
        """The labels, or else the indices."""
        return self.labels or tuple(str(i) for i in range(self.values.size))


def read_bins(source: Any, what: str, like: BinValues | None = None, reference: str = "") -> BinValues:
    """Yields in any form. A histogram is put in the order of `like`, which `reference` names in errors."""
    binned: Binned = read_binned(source, what)
    if like is not None and like.axes is not None and binned.axes is not None:
        binned = binned.aligned(like.axes, what, reference)
    check_bin_count(binned.inner.size, what)
    names = binned.labels
    labels = None if names is None else tuple(names)
    return _finite(BinValues(np.asarray(binned.inner), labels, binned.axes, binned.has_flow_entries), what)


def broadcast(first: BinValues, second: BinValues, names: tuple[str, str]) -> tuple[BinValues, BinValues]:
    """Both on the same bins. Only a single number is repeated."""
    if first.values.ndim and second.values.ndim and first.values.shape != second.values.shape:
        raise InputError(f"{names[0]} has shape {first.values.shape}, but {names[1]} has shape {second.values.shape}")
    one, other = np.broadcast_arrays(first.values, second.values)
    flow = first.has_flow_entries or second.has_flow_entries
    shared = BinValues(one, first.labels or second.labels, first.axes or second.axes, flow)
    return shared, replace(shared, values=other)


def read_entries(source: Any, what: str, like: BinValues | None = None, reference: str = "") -> BinValues:
    """A flat list of values out of yields or a mapping, in the order of `like`. Flow entries warn."""
    if isinstance(source, Mapping):
        values = as_floats(list(source.values()), what)
        if values.ndim != 1:
            raise InputError(f"{what} must hold one number for each label")
        bins = _finite(BinValues(values, check_labels(list(source), len(source))), what)
    else:
        bins = read_bins(source, what, like, reference)
    if bins.has_flow_entries:
        warn(
            "flow-entries",
            f"the entries in the flow bins of {what} are left out; add them to a bin if they should count",
        )
    flat = BinValues(bins.values.ravel(), bins.labels, bins.axes)
    if like is None:
        return flat
    if flat.values.size != like.values.size:
        raise InputError(f"{what} has length {flat.values.size}, but {reference} has length {like.values.size}")
    if like.axes is not None and bins.values.ndim > 1 and bins.values.shape != tuple(map(len, like.axes)):
        raise InputError(
            f"{what} has shape {bins.values.shape}, but {reference} has shape {tuple(map(len, like.axes))}"
        )
    if like.labels is None:
        return flat
    if flat.labels is None or flat.labels == like.labels or (like.axes and flat.axes):
        return replace(like, values=flat.values)
    position = {label: i for i, label in enumerate(flat.labels)}
    if set(position) != set(like.labels) or len(position) != len(like.labels):
        raise InputError(
            f"{what} has the labels {list(flat.labels)!r:.120}, but {reference} has "
            f"{list(like.labels)!r:.120}; use the same labels, or a plain array to match by position"
        )
    return replace(like, values=flat.values[[position[label] for label in like.labels]])


def check_labels(labels: Any, size: int, what: str = "labels") -> tuple[str, ...]:
    """Distinct names, one for each entry."""
    if isinstance(labels, str) or not isinstance(labels, Sequence | np.ndarray):
        raise InputError(f"{what} must be a list of strings, not {labels!r:.80}")
    names = tuple(check_name(label, f"each of the {what}") for label in labels)
    if len(names) != size:
        raise InputError(f"{what} has length {len(names)}, but there are {size} entries")
    if len(set(names)) != size:
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{what} must differ, but {repeated!r} is repeated")
    return names


def read_counts(source: Any, like: BinValues | None, reference: str) -> BinValues:
    """Numbers of events, as `read_bins` gives them."""
    return _check_counts(read_bins(_unweighted(source), "counts", like, reference))


def read_count_entries(source: Any, like: BinValues, reference: str) -> BinValues:
    """Numbers of events, as `read_entries` gives them."""
    return _check_counts(
        read_entries(source if isinstance(source, Mapping) else _unweighted(source), "counts", like, reference)
    )


def _unweighted(source: Any) -> Any:
    """The source, unless its variances show weights. Weights can add up to whole numbers."""
    binned = read_binned(source, "counts")
    binned.warn_if_weighted("the histogram of counts")
    if binned.variances is not None and binned.variances.any():
        variances = replace(binned, values=binned.variances).inner
        BinValues(np.asarray(binned.inner), tuple(binned.labels or ()) or None).require(
            np.isclose(variances, binned.inner, rtol=_SINGLE_PRECISION) | ~np.isfinite(binned.inner),
            "counts must be unweighted events, but found {found} with another variance, so it is weighted. "
            "For a weighted estimate use Gamma(mean=..., std=...) or Dirichlet.from_moments",
        )
    return source


def _check_counts(counts: BinValues) -> BinValues:
    """Numbers of events: whole and not negative."""
    counts.require(counts.values >= 0, "counts cannot be negative, but found {found}")
    counts.require(
        counts.values == np.round(counts.values),
        "counts must be whole numbers of unweighted events, but found {found}",
    )
    return counts


def check_positive(bins: BinValues, what: str) -> BinValues:
    bins.require(bins.values > 0, what + " must be positive, but found {found}")
    return bins


def check_not_negative(bins: BinValues, what: str) -> BinValues:
    bins.require(bins.values >= 0, what + " cannot be negative, but found {found}")
    return bins


def _finite(bins: BinValues, what: str) -> BinValues:
    bins.require(np.isfinite(bins.values), what + " must be finite, but found {found}")
    return bins


def read_labelled(source: Any, what: str, labels: Sequence[str] | None) -> BinValues:
    bins = read_entries(source, what)
    if labels is None:
        return bins
    if bins.labels is not None:
        raise InputError(f"{what} already has labels; leave labels out, or give a plain sequence")
    return replace(bins, labels=check_labels(labels, bins.values.size))


def read_layout(k: Any) -> BinValues:
    """Empty bins out of their number, their labels or a histogram."""
    if isinstance(k, Real):
        size = check_integer(k, "the number of fractions", minimum=2)
        check_bin_count(size, "the Dirichlet")
        return BinValues(np.zeros(size))
    if isinstance(k, Mapping) or (isinstance(k, np.ndarray) and k.ndim == 1):
        k = list(k)
    if isinstance(k, list | tuple) and k and all(isinstance(label, str) for label in k):
        return BinValues(np.zeros(len(k)), check_labels(k, len(k)))
    if is_histogram(k) or isinstance(k, tuple):
        binned = read_binned(k, "the histogram")
        if binned.labels is not None:
            return BinValues(np.zeros(binned.inner.size), tuple(binned.labels), binned.axes)
    raise InputError(
        f"expected the number of fractions, a list of their labels or a histogram, not {k!r:.80}; "
        "counts go in afterwards, with .update(counts)"
    )
