"""Cutting one histogram with region, process and variation axes into the inputs of channels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hepcount.checks import check_choice, suggest
from hepcount.errors import InputError, warn
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import Binned, drop_invented_variances, is_histogram, read_padded
from hepcount.model.modifiers import Shape
from hepcount.model.sample import Sample

_VARIATION = re.compile(r"(.+?)[_\-. ]*(up|down)", re.IGNORECASE | re.DOTALL)
_ROLES = ("region", "process", "variation")


class _CategoryTable:
    """The histogram, looked up by (region, process, variation)."""

    def __init__(self, h: Any, wanted: tuple[str | int | None, ...]) -> None:
        if not is_histogram(h):
            raise InputError(f"from_categories needs a histogram with category axes, not {h!r:.80}")
        self._whole = read_padded(h, "the histogram")
        self._axes = self._whole.axes or ()
        region, process, variation = wanted
        if variation is None:
            variation = next((a.name for a in self._axes if a.name in ("variation", "systematic")), None)
        self._positions = [
            None if key is None else _find_axis(self._axes, key, role)
            for key, role in zip((region, process, variation), _ROLES, strict=True)
        ]
        used = [position for position in self._positions if position is not None]
        if len(set(used)) < len(used):
            raise InputError("region, process and variation must be different axes")
        self.labels = [
            None if position is None else [str(label) for label in self._axes[position].categories or ()]
            for position in self._positions
        ]
        for position in used:
            if self._whole.values.take(-1, axis=position).any():
                warn(f"entries outside the categories of axis {self._axes[position].name!r} are left out")

    def select(self, *key: str) -> Binned:
        index: list[Any] = [slice(None)] * len(self._axes)
        for position, labels, label in zip(self._positions, self.labels, key, strict=True):
            if position is not None and labels is not None:
                index[position] = labels.index(label) + 1
        rest = tuple(axis for i, axis in enumerate(self._axes) if i not in self._positions)
        values, variances, where = self._whole.values, self._whole.variances, (*index, ...)
        return drop_invented_variances(
            Binned(values[where], None if variances is None else variances[where], rest or None)
        )


def split_categories(
    h: Any,
    axes: tuple[str | int | None, ...],
    data: str,
    signal: str | Sequence[str],
    background: Sequence[str] | None,
    nominal: str,
    modifiers: Mapping[str, Sequence[Any]],
) -> Iterator[tuple[str, Binned, dict[str, Sample], dict[str, Sample]]]:
    """Name, data, signals and backgrounds of each region; `Channel.from_categories` has the rules."""
    table = _CategoryTable(h, axes)
    regions, processes, variations = table.labels
    signals = _as_list(signal)
    backgrounds = (
        [p for p in processes or () if p != data and p not in signals] if background is None else _as_list(background)
    )
    for label in (data, *signals, *backgrounds):
        check_choice(label, processes or (), "process")
    if data in signals + backgrounds:
        raise InputError(f"process {data!r} cannot be both the data and a part of the model")
    for label in modifiers:
        check_choice(label, signals + backgrounds, "process in modifiers=")
    pairs = {} if variations is None else _variation_pairs(variations, nominal)

    def samples(region: str, names: list[str]) -> dict[str, Sample]:
        found = {}
        for process in names:
            central, shapes = table.select(region, process, nominal), []
            for name, labels in pairs.items():
                up, down = (table.select(region, process, label) for label in labels)
                if up.values.any() != down.values.any() and central.values.any():
                    warn(
                        f"region {region!r}: process {process!r} is empty in one of {labels[0]!r} and "
                        f"{labels[1]!r}, which is read as a change of 100%; fill both if that is not meant"
                    )
                if up.values.any() or down.values.any():
                    shapes.append(Shape(name, up=up, down=down))
            if central.values.any() or shapes:
                found[process] = Sample(central, *shapes, *modifiers.get(process, ()))
        return found

    for region in ["all"] if regions is None else regions:
        yield (
            region,
            table.select(region, data, nominal),
            samples(region, signals),
            samples(region, backgrounds),
        )


def _as_list(labels: str | Sequence[str]) -> list[str]:
    return [labels] if isinstance(labels, str) else list(labels)


def _find_axis(axes: tuple[Axis, ...], key: str | int, role: str) -> int:
    names = [axis.name for axis in axes]
    if isinstance(key, int) and 0 <= key < len(axes):
        position = key
    elif isinstance(key, str) and key in names:
        position = names.index(key)
    else:
        raise InputError(
            f"the histogram has no axis {key!r}; pass the name or position of the {role} axis as {role}=: "
            + suggest(str(key), filter(None, names))
        )
    if axes[position].categories is None:
        raise InputError(f"the {role} axis {key!r} must be a category axis")
    return position


def _variation_pairs(labels: list[str], nominal: str) -> dict[str, tuple[str, str]]:
    check_choice(nominal, labels, "nominal variation")
    sides: dict[str, dict[str, str]] = {}
    for label in labels:
        if label == nominal:
            continue
        match = _VARIATION.fullmatch(label)
        if match is None:
            raise InputError(f"variation {label!r} ends in neither 'up' nor 'down'; rename or remove it")
        if sides.setdefault(match[1], {}).setdefault(match[2].lower(), label) != label:
            raise InputError(f"variation {label!r} is given twice, in two spellings")
    for name, found in sides.items():
        if len(found) < 2:
            raise InputError(f"variation {next(iter(found.values()))!r} of {name!r} lacks its other side")
    return {name: (found["up"], found["down"]) for name, found in sides.items()}
