"""Cutting one histogram with region, process and variation axes into the inputs of channels."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from types import EllipsisType
from typing import NamedTuple, TypeAlias

from hepcount._util.checks import suggest
from hepcount.errors import InputError, warn
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import (
    Binned,
    HistogramLike,
    check_bin_count,
    drop_invented_variances,
    is_histogram,
    read_padded,
)
from hepcount.model.categories.variations import (
    Sets,
    Systematic,
    Variations,
    read_systematics,
    shapes_of_set,
    side_of,
    symmetrised,
)
from hepcount.model.modifiers import Modifier, Shape
from hepcount.model.patterns import Patterns, select, select_processes
from hepcount.model.sample import Sample

#: The labels of an integer axis are looked up as text.
Labels: TypeAlias = str | int | Sequence[str | int]
ModifiersByPattern: TypeAlias = Mapping[str, Modifier | Sequence[Modifier]]

_ROLES = ("region", "process", "variation")
_SIGNAL_WORD = re.compile(r"signal|(?<![a-z])sig(?![a-z])", re.IGNORECASE)
_UP_TO_NUMBER = re.compile(r"(\D*[^\W\d_])\D?\d")
#: With more events expected than this, none are seen in fewer than 5% of experiments.
_MOST_EXPECTED_FOR_NONE = 3.0


class AxisKeys(NamedTuple):
    """The name or position of each category axis."""

    region: Labels | None
    process: str | int
    variation: str | int | None


@dataclass(frozen=True)
class CategoryOptions:
    """What the labels stand for; `Channel.from_categories` has the rules."""

    data: str | int
    signal: Labels
    background: Labels | None
    nominal: str | int
    modifiers: ModifiersByPattern
    variations: Variations | None
    blind: Patterns | bool
    sets: Sets | None = None


class CategoryRegion(NamedTuple):
    name: str
    #: None if the region is blinded.
    observed: Binned | None
    signals: dict[str, Sample]
    backgrounds: dict[str, Sample]


class _CategoryTable:
    """The histogram, looked up by (region, process, variation). The data of blind regions are not in it."""

    def __init__(self, h: HistogramLike | Binned, wanted: AxisKeys, options: CategoryOptions) -> None:
        if not (is_histogram(h) or isinstance(h, Binned)):
            raise InputError(f"from_categories needs a histogram with category axes, not {h!r:.80}")
        whole = h if isinstance(h, Binned) else read_padded(h, "the histogram")
        self._axes = whole.axes or ()
        region, process, variation = wanted
        if variation is None:
            variation = next((name for name in _names(self._axes) if name in ("variation", "systematic")), None)
        keys = [(key, "region") for key in ([region] if isinstance(region, str | int | None) else region)]
        keys += [(process, "process"), (variation, "variation")]
        used = [(_find_axis(self._axes, key, role), role) for key, role in keys if key is not None]
        roles = dict(used)
        if len(roles) < len(used):
            raise InputError("region, process and variation must be different axes")
        #: The axes that are the channels' bins.
        self.rest = {i: axis for i, axis in enumerate(self._axes) if i not in roles}
        check_bin_count(math.prod(map(len, self.rest.values())), "each region of the histogram")
        self._slots = [self._slots_of([i for i in roles if roles[i] == role], role) for role in _ROLES]
        self.regions, self.processes = list(self._slots[0]), list(self._slots[1])
        self.variations = list(self._slots[2]) if variation is not None else None
        self.blind = self.regions if options.blind is True else select(options.blind or (), self.regions, "region")
        self._whole = drop_invented_variances(self._without_blind_data(whole, str(options.data)))
        for position, role in roles.items():
            if self._whole.values.take(-1, axis=position).any():
                warn("flow-entries", f"entries outside the categories of the {role} axis are left out")
        if list(roles.values()).count("region") > 1:  # not every combination of labels is a region
            self.regions = [
                name for name in self.regions if self._whole.values[self._index(self._slots[0][name])].any()
            ]

    def select(self, region: str, process: str, variation: str) -> Binned:
        regions, processes, variations = self._slots
        where = self._index(regions[region] | processes[process] | variations.get(variation, {}))
        values, variances, axes = self._whole.values, self._whole.variances, tuple(self.rest.values())
        return drop_invented_variances(
            Binned(values[where], None if variances is None else variances[where], axes or None, not axes)
        )

    def _slots_of(self, positions: list[int], role: str) -> dict[str, dict[int, int]]:
        """For each name, its slot on each of these axes. The labels of several are joined, as in "2018_SR"."""
        found: dict[str, dict[int, int]] = {}
        for labelled in product(*(enumerate(self._axes[i].labels, start=1) for i in positions)):
            name = "_".join(label for _, label in labelled) if positions else "all"
            if name in found:
                raise InputError(f"the {role} axis has one label on several bins, {name!r}; give each its own")
            found[name] = {i: slot for i, (slot, _) in zip(positions, labelled, strict=True)}
        return found

    def _index(self, slots: Mapping[int, int]) -> tuple[slice | int | EllipsisType, ...]:
        return (*(slots.get(i, slice(None)) for i in range(len(self._axes))), ...)

    def _without_blind_data(self, whole: Binned, data: str) -> Binned:
        if not self.blind or data not in self.processes:
            return whole
        values, variances = whole.values.copy(), None if whole.variances is None else whole.variances.copy()
        # With every region blind, so are the data that belong to none.
        for slots in [{}] if self.blind == self.regions else map(self._slots[0].__getitem__, self.blind):
            for contents in [values] if variances is None else [values, variances]:
                contents[self._index(slots | self._slots[1][data])] = 0
        return replace(whole, values=values, variances=variances)


def split_categories(h: HistogramLike | Binned, axes: AxisKeys, options: CategoryOptions) -> Iterator[CategoryRegion]:
    """The data, signals and backgrounds of each region."""
    table = _CategoryTable(h, axes, options)
    regions, processes, variations, blind = table.regions, table.processes, table.variations, table.blind
    data, nominal = str(options.data), str(options.nominal)
    if not set(regions) <= set(blind) and data not in processes:
        raise InputError(f"unknown process {data!r}; {suggest(data, processes)}. With no data, pass blind=True")
    signals, backgrounds = _roles(processes, options)
    places = list(product(regions, [*signals, *backgrounds]))
    modifiers = _modifiers_by_place(options.modifiers, places)
    if variations is None:
        _refuse_variations_as_bins(table.rest, nominal)
        if options.variations or options.sets:
            option = "variations=" if options.variations else "sets="
            raise InputError(f"{option} needs a variation axis; pass its name or position as variation=")
    systematics, sets = read_systematics(variations or [nominal], nominal, options.variations, options.sets)
    set_shapes = [shapes_of_set(one, places, table.select, nominal) for one in sets]

    def samples(region: str, names: list[str]) -> dict[str, Sample]:
        found = {}
        for process in names:
            central = table.select(region, process, nominal)
            shapes = [shape for one in systematics if (shape := _shape(table, region, process, central, one))]
            shapes += [shape for by_place in set_shapes for shape in by_place.get((region, process), ())]
            if central.has_entries or shapes:
                found[process] = Sample(central, *shapes, *modifiers.get((region, process), ()))
        return found

    for region in regions:
        observed = None if region in blind else table.select(region, data, nominal)
        if observed is not None and not observed.has_entries:
            if any(table.select(region, data, label).has_entries for label in variations or ()):
                raise InputError(f"region {region!r}: the data are filled for a variation, but not for {nominal!r}")
            _warn_of_no_data(region, sum(table.select(region, one, nominal).values.sum() for one in backgrounds))
        # One background stays even if all are empty, for the warning about events that nothing explains.
        found = samples(region, backgrounds) or {
            process: Sample(table.select(region, process, nominal)) for process in backgrounds[:1]
        }
        yield CategoryRegion(region, observed, samples(region, signals), found)


def _roles(processes: list[str], options: CategoryOptions) -> tuple[list[str], list[str]]:
    """The signals and the backgrounds. A pattern with wildcards passes over what has a role already."""
    data = str(options.data)

    def chosen(labels: Labels, taken: Sequence[str]) -> list[str]:
        patterns = [str(label) for label in ([labels] if isinstance(labels, str | int) else labels)]
        free = [process for process in processes if process not in taken or process in patterns]
        return list(dict.fromkeys(name for pattern in patterns for name in select(pattern, free, "process")))

    signals = chosen(options.signal, [data])
    backgrounds = [process for process in processes if process != data and process not in signals]
    if options.background is not None:
        backgrounds = chosen(options.background, [data, *signals])
    elif alike := [process for process in backgrounds if _looks_like_a_signal(process, signals)]:
        warn(
            "signal-as-background",
            f"{alike!r:.200} are added to the background, but look like other signals; name the backgrounds "
            f"with background={[process for process in backgrounds if process not in alike]!r:.200}",
        )
    if data in signals + backgrounds:
        raise InputError(f"process {data!r} cannot be both the data and a part of the model")
    return signals, backgrounds


def _looks_like_a_signal(process: str, signals: Sequence[str]) -> bool:
    """Whether it is called a signal, or is one of the `signals` up to its first number, as another mass is."""
    stems = [match and match[1].lower() for match in map(_UP_TO_NUMBER.match, (process, *signals))]
    return bool(_SIGNAL_WORD.search(process) or (stems[0] and stems[0] in stems[1:]))


def _modifiers_by_place(
    given: ModifiersByPattern, places: list[tuple[str, str]]
) -> dict[tuple[str, str], list[Modifier]]:
    found: dict[tuple[str, str], list[Modifier]] = {}
    for pattern, modifiers in given.items():
        listed = list(modifiers) if isinstance(modifiers, Iterable) else [modifiers]
        for place in select_processes(str(pattern), places, "process in modifiers="):
            earlier = found.get(place, [])
            found[place] = earlier + [modifier for modifier in listed if modifier not in earlier]
    return found


def _shape(table: _CategoryTable, region: str, process: str, central: Binned, systematic: Systematic) -> Shape | None:
    """None if the process was never filled for it."""
    up, down = (
        None if label is None else table.select(region, process, label) for label in (systematic.up, systematic.down)
    )
    filled = [one if one is not None and one.has_entries else None for one in (up, down)]
    if filled == [None, None]:
        return None
    if systematic.treatment != "keep" or up is None or down is None:
        up, down = symmetrised(central, filled[0], filled[1], systematic.treatment)
    elif None in filled and central.has_entries:
        warn(
            "empty-variation",
            f"region {region!r}: process {process!r} is empty in one of {systematic.up!r} and {systematic.down!r}, "
            f"which is read as a change of 100%; fill both, or pass variations={ {systematic.name: 'symmetrise'} }",
        )
    return Shape(systematic.name, up=up, down=down)


def _warn_of_no_data(region: str, expected: float) -> None:
    if expected > _MOST_EXPECTED_FOR_NONE:
        warn(
            "no-data",
            f"region {region!r} has no data where {expected:.3g} events are expected, and is fitted as if none were "
            f"seen; if its data were never filled, mask it with blind={region!r}",
        )


def _refuse_variations_as_bins(rest: dict[int, Axis], nominal: str) -> None:
    """Fitted as bins, variations would count every expected event again, against no data."""
    for position, axis in rest.items():
        labels = axis.labels
        if len(labels) > 1 and (nominal in labels or {"up", "down"} <= set(map(side_of, labels))):
            key = axis.name or position
            raise InputError(
                f"axis {key!r} holds variations, which would be fitted as bins; pass variation={key!r}, "
                "or select its nominal category first"
            )


def _names(axes: tuple[Axis, ...]) -> list[str]:
    """A ROOT file may keep an axis's name as its title only."""
    return [axis.name or axis.label for axis in axes]


def _find_axis(axes: tuple[Axis, ...], key: str | int, role: str) -> int:
    names = _names(axes)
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
