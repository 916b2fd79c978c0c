"""Which entry of a Dirichlet belongs to which channel or bin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import suggest
from hepcount.distributions.inputs import BinValues
from hepcount.errors import InputError, warn
from hepcount.histograms.binned import Binned
from hepcount.model.binning import Binning


def order_for_channels(entries: BinValues, channels: Sequence[Binning], what: str) -> Array:
    """The entry for each channel. Channels of one bin, as from `split`, also answer to that bin's label."""
    namings = [[channel.channel for channel in channels]]
    if all(channel.size == 1 for channel in channels):
        namings += _bin_namings(channels)
    return _order(entries, namings, channels, what)


def order_for_bins(entries: BinValues, channels: Sequence[Binning], what: str) -> Array:
    """The entry for each bin of the channels."""
    if entries.axes is not None and len(channels) == 1 and channels[0].axes is not None:
        numbers = np.arange(float(entries.values.size)).reshape([len(axis) for axis in entries.axes])
        return channels[0].flatten(Binned(np.pad(numbers, 1), None, entries.axes), what)[0].astype(int)
    if all(channel.size == 1 for channel in channels):
        return order_for_channels(entries, channels, what)
    return _order(entries, [] if entries.labels is None else _bin_namings(channels), channels, what)


def _bin_namings(channels: Sequence[Binning]) -> list[list[str]]:
    """Bins as `Dirichlet.concatenate` calls them, and by their labels alone."""
    bins = [(channel.channel, i, channel.label(i)) for channel in channels for i in range(channel.size)]
    namings = [[f"{name}: {label}" for name, _, label in bins], [f"{name}: {i}" for name, i, _ in bins]]
    if all(channel.axes is not None for channel in channels):
        namings.append([label for *_, label in bins])
    return namings


def _order(entries: BinValues, namings: list[list[str]], channels: Sequence[Binning], what: str) -> Array:
    """By label if the labels are the names of one of the `namings`, and by position if they are none of them."""
    labels, by_position = entries.labels, np.arange(entries.values.size)
    if labels is None:
        return by_position
    position = {label: i for i, label in enumerate(labels)}
    for names in namings:
        if names == list(labels):
            return by_position
        if len(position) == len(labels) and set(names) == position.keys():
            return np.array([position[name] for name in names])
    for names in namings:
        if len(set(names)) == len(names) and position.keys() & names:
            missing = next(name for name in names if name not in position)
            raise InputError(f"{what} has labels, but none for {missing!r}; {suggest(missing, labels)}")
    # Edges have an order of their own, and so do the bins of a single array.
    has_edges = entries.axes is not None and all(axis.edges is not None for axis in entries.axes)
    is_natural = all(channel.axes is None for channel in channels) and (has_edges or len(channels) == 1)
    if not is_natural and np.ptp(entries.values) > 0:
        warn(
            "matched-by-position",
            f"the labels of {what}, {list(labels)!r:.80}, name no channel or bin, so they are matched by "
            f"position, {labels[0]!r} with {channels[0].channel!r}; use the channels' names, or no labels",
        )
    return by_position
