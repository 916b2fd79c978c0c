"""Merging neighbouring bins, at given edges or until each bin is sound. No rule here reads the data."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats
from hepcount.distributions.dirichlet import Dirichlet, dirichlet_with_auxiliary
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError
from hepcount.model.binning import Binning
from hepcount.model.changes import ModelChange
from hepcount.model.channel import Channel
from hepcount.model.edits.mc_errors import redo_auto_statistics, redo_stat_errors, with_own_errors
from hepcount.model.modifiers.base import BinMerge, ByBin
from hepcount.model.specification import Specification
from hepcount.model.terms.spelling import spell_out
from hepcount.model.terms.tables import Terms

#: An edge that was typed or stored agrees with the histogram's to this share of the narrower bin beside it.
_EDGE_TOLERANCE = 1e-3
#: Sums that meet a bound exactly may miss it by this much in floating point.
_ROUNDING = 1e-12


class MergeRule(NamedTuple):
    """What a merged bin must reach; None asks for nothing."""

    min_background: float | None
    max_mc_error: float | None
    z_signal: float | None
    z_background: float | None


def rebin(
    specification: Specification, terms: Terms, names: Collection[str] | None, edges: ArrayLike | None, rule: MergeRule
) -> Specification:
    """With no `names`, every channel that has several bins along one axis."""
    if (edges is None) == all(value is None for value in rule):
        raise InputError(f"rebin takes either edges, or one or more of {', '.join(rule._fields)}")
    if names is None:
        binnings = (channel._binning for channel in specification.channels)
        names = [one.channel for one in binnings if one.size > 1 and ordered_edges(one) is not None]
        if not names:
            raise InputError("no channel has several bins along one axis, so there is nothing to rebin")
    starts, shared = specification.factor_starts(terms.declared), specification.shared_background
    shared_yields = np.zeros(terms.layout.offsets[-1]) if shared is None else shared.mean()
    merges, changes = [], []
    for position, channel in enumerate(specification.channels):
        binning, old = channel._binning, ordered_edges(channel._binning)
        if channel.name not in names:
            merges.append(BinMerge(np.arange(binning.size + 1)))
            continue
        if old is None:
            raise InputError(f"channel {channel.name!r} has categories or several axes; rebin needs one axis of edges")
        if edges is None:
            bounds, remark = _bounds_by_rule(channel, starts, shared_yields[terms.layout.bins_of(position)], rule)
        else:
            bounds, remark = _bounds_at(edges, old, binning), ""
        merges.append(BinMerge(np.unique([0, *(bounds + _first_inner_bin(binning)), binning.size])))
        if len(bounds) < len(old) or remark:
            text = f"{len(old) - 1} bins to {len(bounds) - 1}, at {', '.join(f'{edge:g}' for edge in old[bounds])}"
            changes.append(ModelChange("rebin", channel.name, "", "", text + remark))
    return _merged(specification, terms, merges).with_changes(changes)


def ordered_edges(binning: Binning) -> Array | None:
    """The edges of a channel's one axis, which for bare arrays count the bins. None if its bins have no order."""
    if len(binning.shape) > 1:
        return None
    return np.arange(binning.size + 1.0) if binning.axes is None else binning.axes[0].edges


def _first_inner_bin(binning: Binning) -> int:
    return int(binning.flow == "keep" and binning.axes is not None and binning.axes[0].underflow)


def _bounds_at(edges: ArrayLike, old: Array, binning: Binning) -> Array:
    """The position of each of `edges` among the `old` ones."""
    wanted, where = as_floats(edges, "edges"), f"channel {binning.channel!r}"
    if wanted.ndim != 1 or len(wanted) < 2 or np.isnan(wanted).any():
        raise InputError(f"edges must be a list of at least two numbers, not {edges!r:.80}")
    with np.errstate(invalid="ignore"):  # an edge may be infinite
        distance = np.where(wanted[:, None] == old, 0.0, np.abs(wanted[:, None] - old))
    widths = np.pad(np.abs(np.diff(old)), 1, mode="edge")
    bounds, narrower = distance.argmin(axis=1), np.nan_to_num(np.minimum(widths[1:], widths[:-1]), posinf=1.0)
    if (is_off := distance.min(axis=1) > _EDGE_TOLERANCE * narrower[bounds]).any():
        bare = "; it has no axis, so its edges count the bins from 0" if binning.axes is None else ""
        raise InputError(
            f"{where} has no edge at {wanted[is_off][0]:g}, and bins can only be merged; its nearest edge is "
            f"{old[bounds[is_off][0]]:g}{bare}"
        )
    if (np.diff(bounds) <= 0).any() or (bounds[0], bounds[-1]) != (0, len(old) - 1):
        raise InputError(f"{where}: the edges must run in order from its first, {old[0]:g}, to its last, {old[-1]:g}")
    return np.asarray(bounds)


def _bounds_by_rule(channel: Channel, starts: Mapping[str, float], shared: Array, rule: MergeRule) -> tuple[Array, str]:
    """From the right, close a bin once it meets the whole rule. An unsound rest joins its neighbour."""
    binning = channel._binning
    sums = np.array([np.zeros(binning.size), shared, np.zeros(binning.size)])
    for process in with_own_errors(channel)._processes:
        try:
            factor = process.placed(binning, None).factor_at_start(binning, starts)
        except InputError:
            raise InputError(
                f"channel {channel.name!r}: the curve of {process.name!r} takes its starts from the data, which no "
                "rule for bins may read; give edges=, or give the curve its arguments"
            ) from None
        sums[0 if process.is_signal else 1] += factor * process.nominal
        sums[2] += 0.0 if process.is_signal else factor**2 * process.statistical_variances
    size = binning.shape[0] if binning.shape else 1
    signal, background, variance = sums[:, _first_inner_bin(binning) :][:, :size]
    # TRExFitter's "transformation D". A channel without signal has only the background's part.
    parts = [(rule.z_signal, signal), (rule.z_background, background)]
    weights = [z * yields / yields.sum() for z, yields in parts if z and yields.sum()]
    if not weights and (rule.z_signal is not None or rule.z_background is not None):
        raise InputError(f"channel {channel.name!r} has no yields that z_signal or z_background would weigh")

    def is_sound(run: slice) -> bool:
        total = background[run].sum() * (1 + _ROUNDING)
        is_precise = rule.max_mc_error is None or (
            total > 0 and variance[run].sum() <= (rule.max_mc_error * total) ** 2
        )
        return bool(is_precise and (rule.min_background is None or total >= rule.min_background))

    bounds = [size]
    for first in range(size - 1, 0, -1):
        run = slice(first, bounds[-1])
        if is_sound(run) and (not weights or sum(part[run].sum() for part in weights) > 1 + _ROUNDING):
            bounds.append(first)
    while len(bounds) > 1 and not is_sound(slice(bounds[-1])):
        bounds.pop()
    return np.array([0, *bounds[::-1]]), "" if is_sound(slice(bounds[-1])) else "; even so it misses the rule"


def _merged(specification: Specification, terms: Terms, merges: Sequence[BinMerge]) -> Specification:
    pairs = list(zip(specification.channels, merges, strict=True))
    changed = {channel.name for channel, merge in pairs if len(merge.runs) < channel._binning.size}
    _check_shared_bins(specification, terms, pairs)
    moved = _moved_parameters(specification, terms, changed)
    firsts = [offset + merge.bounds[:-1] for offset, merge in zip(terms.layout.offsets, merges, strict=False)]
    whole = BinMerge(np.concatenate([*firsts, terms.layout.offsets[-1:]]))
    shared, covariance = specification.shared_background, specification.covariance
    if shared is not None and isinstance(shares := shared.fractions, Dirichlet):
        merged = dirichlet_with_auxiliary(whole.sum(shares.concentration), whole.sum(shares._auxiliary_counts))
        shared = GammaDirichlet(shared.total, merged)
    elif shared is not None:
        shared = GammaDirichlet(shared.total, whole.sum(np.asarray(shared.fractions)))
    edited = replace(
        specification,
        channels=tuple(_channel(channel, merge) if channel.name in changed else channel for channel, merge in pairs),
        shared_background=shared,
        covariance=None if covariance is None else frozen(whole.sum(whole.sum(covariance).T)),
        groups={},
    )
    edited, new_terms = spell_out(redo_stat_errors(edited))
    # A group that had some bins of a per-bin parameter gets all its new ones.
    old_families = {name: _family(name) for name in moved}
    groups = {}
    for group, members in specification.groups.items():
        families = {old_families[name] for name in members if name in moved}
        added = (one.name for one in new_terms.declared if _family(one.name) in families)
        if kept := (*(name for name in members if name not in moved), *added):
            groups[group] = kept
    return replace(edited, groups=groups)


def _family(name: str) -> str:
    """What the parameters of all bins have in common: "fakes[SR, 3]" and "fakes[SR]" give "fakes[SR"."""
    return re.sub(r"(, \d+|\[\d+)?\]$", "", name)


def _channel(channel: Channel, merge: BinMerge) -> Channel:
    binning, first = channel._binning, _first_inner_bin(channel._binning)
    if binning.axes is None or binning.axes[0].edges is None:
        binning = Binning(channel.name, (len(merge.runs),))
    else:
        inner = merge.bounds[(merge.bounds >= first) & (merge.bounds <= first + binning.shape[0])] - first
        axis = replace(binning.axes[0], edges=frozen(binning.axes[0].edges[inner]), original=None)
        binning = replace(binning, shape=(len(axis),), axes=(axis,), index=())
    if any(shift.rule is None for process in channel._processes for shift in process.shifts):
        raise InputError(f"channel {channel.name!r} has shifts without the threshold of autoMCStats; rebin its card")
    try:
        processes = [process.rebinned(merge) for process in with_own_errors(channel)._processes]
    except InputError as error:
        raise InputError(f"channel {channel.name!r} cannot be rebinned: {error}") from None
    counts = None if channel._counts is None else frozen(merge.sum(channel._counts))
    return redo_auto_statistics(channel._with(binning=binning, processes=processes))._with_counts(
        counts, channel._is_asimov
    )


def _per_bin_names(specification: Specification, terms: Terms, channel: Channel) -> set[str]:
    """The parameters that differ from bin to bin: of the channel's modifiers and strengths, and in their formulas."""
    modifiers = [modifier for process in channel._processes for modifier in process.modifiers]
    modifiers += [specification.strength_of((channel.name, p.name)) for p in channel._processes if p.is_signal]
    by_bin = (one for one in modifiers if isinstance(one, ByBin) and len(set(one.parameters)) > 1)
    groups, named = terms.per_bin_groups, {name for one in modifiers for name in one._names}
    in_groups = (member for name in named & groups.keys() for member in groups[name])
    return {*(name for one in by_bin for name in one._names), *in_groups}


def _check_shared_bins(specification: Specification, terms: Terms, pairs: Sequence[tuple[Channel, BinMerge]]) -> None:
    first: dict[str, tuple[Channel, BinMerge]] = {}
    for channel, merge in pairs:
        for name in sorted(_per_bin_names(specification, terms, channel)):
            other, its_merge = first.setdefault(name, (channel, merge))
            is_merged = len(merge.runs) < channel._binning.size or len(its_merge.runs) < other._binning.size
            if is_merged and not np.array_equal(merge.bounds, its_merge.bounds):
                raise InputError(
                    f"the channels {other.name!r} and {channel.name!r} share the per-bin factor {name!r}, so they "
                    "need the same bins; rebin both at the same edges="
                )


def _moved_parameters(specification: Specification, terms: Terms, channels: Collection[str]) -> set[str]:
    """The parameters of single bins of these channels. Nothing may name one, as its name will mean another bin."""
    moved = {
        one.name
        for one in terms.declared
        if one.origin and one.origin.bin is not None and one.origin.channel in channels
    }
    for channel in specification.channels:
        moved |= _per_bin_names(specification, terms, channel) if channel.name in channels else set()
    uses = {
        "is fixed": specification.fixed,
        "has post-fit Asimov data": specification.measurements,
        "is of interest": specification.poi or (),
        "is correlated": [name for pair in specification.correlations for name in pair],
        "is part of a formula": specification.formula_names,
    }
    for use, names in uses.items():
        if stuck := sorted(moved.intersection(names)):
            raise InputError(f"{stuck[0]!r} {use}, but belongs to a bin that rebin would change; rebin first")
    return moved
