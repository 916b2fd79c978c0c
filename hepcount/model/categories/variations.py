"""The labels of a variation axis as systematics, and each process's templates for them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_name
from hepcount.errors import InputError, warn
from hepcount.histograms.binned import Binned
from hepcount.model.modifiers import Shape
from hepcount.model.patterns import Patterns, as_patterns, select

#: The systematics to keep, or how to treat some of them.
Variations: TypeAlias = Patterns | Mapping[str, str]
#: For the name of each set, the patterns of its members and its method.
Sets: TypeAlias = Mapping[str, tuple[Patterns, str]]
#: A region and a process.
Place: TypeAlias = tuple[str, str]

#: Principal components keep this share of every bin's variance, so its error to 0.25%.
_KEPT_VARIANCE = 0.995
_FEWEST_REPLICAS = 4
_SIDED = re.compile(r"(.+?)([_\-. ]*)(up|down)", re.IGNORECASE | re.DOTALL)
_TREATMENTS = ("keep", "skip", "symmetrise", "symmetrize", "envelope")


class Systematic(NamedTuple):
    name: str
    #: The labels of its templates. A one-sided one lacks either.
    up: str | None
    down: str | None
    treatment: str


class VariationSet(NamedTuple):
    """Many variations that are one uncertainty."""

    name: str
    labels: list[str]
    method: str
    #: The positions of labels that are the two sides of one Hessian eigenvector.
    pairs: list[tuple[int, int]]

    def covariance_root(self, shifts: Array) -> Array:
        """Rows R whose R^T R is the set's covariance, from each member's `shifts` against the nominal yields.

        Replicas give their sample covariance, and Hessian members the sum of their squared shifts.
        The shift of a pair is half its difference.
        """
        if self.method == "replicas":
            from_first = shifts - shifts[0]  # exactly zero in a bin where all agree
            return np.asarray((from_first - from_first.mean(axis=0)) / np.sqrt(len(shifts) - 1))
        single = np.delete(shifts, [i for pair in self.pairs for i in pair], axis=0)
        return np.vstack([single, *((shifts[first] - shifts[second]) / 2 for first, second in self.pairs)])


def side_of(label: str) -> str | None:
    """Whether the label ends in "up" or in "down"."""
    match = _SIDED.fullmatch(label)
    return match[3].lower() if match else None


def read_systematics(
    labels: Sequence[str], nominal: str, wanted: Variations | None, sets: Sets | None
) -> tuple[list[Systematic], list[VariationSet]]:
    """Those that are not skipped, in the order of the axis, and the sets."""
    check_choice(nominal, labels, "nominal variation")
    others = [label for label in labels if label != nominal]
    found_sets = _read_sets(sets or {}, others)
    in_sets = {label for one in found_sets for label in one.labels}
    grouped = _by_name([label for label in others if label not in in_sets])
    systematics = []
    for name, treatment in _treatments(grouped, wanted).items():
        if treatment == "skip":
            continue
        own = grouped[name]
        sides = {"up" if label == name else side_of(label): label for label in own}
        if len(sides) < len(own):
            raise InputError(f"variation {own[-1]!r} is given twice, in two spellings")
        if len(sides) == 1 and treatment == "keep":
            problem = "ends in neither 'up' nor 'down'" if own[0] == name else f"of {name!r} lacks its other side"
            raise InputError(
                f"variation {own[0]!r} {problem}; mirror it with variations={ {name: 'symmetrise'} }, or 'skip' it. "
                "Many that are one uncertainty, such as PDF replicas, go in sets="
            )
        systematics.append(Systematic(name, sides.get("up"), sides.get("down"), treatment))
    if twice := {one.name for one in systematics} & {one.name for one in found_sets}:
        raise InputError(f"{min(twice)!r} names both a set and a variation outside it; rename the set")
    _warn_of_replicas(systematics)
    return systematics, found_sets


def shapes_of_set(
    members: VariationSet, places: Sequence[Place], template: Callable[[str, str, str], Binned], nominal: str
) -> dict[Place, list[Shape]]:
    """The Shapes of each (region, process) that was filled for the set; `template` takes those two and a label."""
    centrals, shifts = {}, []
    for place in places:
        central, varied = template(*place, nominal), [template(*place, label) for label in members.labels]
        empty = [label for label, one in zip(members.labels, varied, strict=True) if not one.has_entries]
        if len(empty) == len(varied):
            continue
        where = f"region {place[0]!r}: process {place[1]!r}"
        if empty and central.has_entries:
            raise InputError(f"{where} is filled for the set {members.name!r}, but not for its member {empty[0]!r}")
        centrals[place] = central
        shifts.append(np.array([(one.values - central.values).ravel() for one in varied]))
        if not np.isfinite(shifts[-1]).all():
            raise InputError(f"{where} has NaN or infinite yields in the set {members.name!r}")
    if not centrals:
        raise InputError(f"no signal or background is filled for the set {members.name!r}")
    rows = np.hstack(shifts)
    if members.method == "envelope":
        sides = {members.name: (rows.max(axis=0, initial=0), rows.min(axis=0, initial=0))}
    else:
        components = _principal_components(members.covariance_root(rows))
        sides = {f"{members.name}_pc{number}": (row, -row) for number, row in enumerate(components, start=1)}
    shapes: dict[Place, list[Shape]] = {place: [] for place in centrals}
    for name, pair in sides.items():
        for (place, central), *moves in zip(
            centrals.items(), *(np.split(row, len(centrals)) for row in pair), strict=True
        ):
            if np.any(moves):
                values = [central.values + move.reshape(central.values.shape) for move in moves]
                up, down = (replace(central, values=one, variances=None) for one in values)
                shapes[place].append(Shape(name, up=up, down=down))
    return shapes


def _principal_components(root: Array) -> Array:
    """Few rows R with nearly the covariance of `root`: the diagonal of R^T R keeps `_KEPT_VARIANCE` of each entry.

    They are the components of the correlation matrix, so that a small signal counts as much as a large background.
    """
    widths = np.linalg.norm(root, axis=0)
    if not widths.any():
        return root[:0]
    scaled = root / np.where(widths > 0, widths, 1.0)
    rotation = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1].T
    components = rotation @ scaled
    kept = np.cumsum(components[:, widths > 0] ** 2, axis=0).min(axis=1)
    components = components[: int(np.argmax(kept >= _KEPT_VARIANCE)) + 1] * widths
    largest = np.take_along_axis(components, np.abs(components).argmax(axis=1)[:, None], axis=1)
    return np.asarray(components * np.sign(largest))  # an eigenvector's own sign is arbitrary


def _read_sets(sets: Sets, labels: Sequence[str]) -> list[VariationSet]:
    form = "as in {'pdf': ('pdf_*', 'replicas')}"
    if not isinstance(sets, Mapping):
        raise InputError(f"sets= maps names to patterns with a method, {form}, not {sets!r:.80}")
    found: list[VariationSet] = []
    for name, given in sets.items():
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"the set {name!r} needs its patterns and a method, {form}, not {given!r:.80}")
        method = check_choice(given[1], ("replicas", "hessian", "envelope"), "method of a set")
        members = select(given[0], labels, "variation")
        pairs = [own for own in _by_name(members).values() if {*map(side_of, own)} == {"up", "down"} and len(own) == 2]
        if method != "hessian":
            pairs = []
        if len(members) - len(pairs) < 2:
            raise InputError(f"the set {name!r} has the one member {members[0]!r}; a set needs at least two")
        if shared := [(other.name, label) for other in found for label in members if label in other.labels]:
            raise InputError(f"variation {shared[0][1]!r} is in both the sets {shared[0][0]!r} and {name!r}")
        places = [(members.index(first), members.index(second)) for first, second in pairs]
        found.append(VariationSet(check_name(name, "the name of a set"), members, method, places))
    return found


def _warn_of_replicas(systematics: Sequence[Systematic]) -> None:
    """Numbered variations with one side each are rarely independent uncertainties."""
    stems = Counter(re.sub(r"\d+", "*", one.name) for one in systematics if one.up is None or one.down is None)
    for stem, count in stems.items():
        if count >= _FEWEST_REPLICAS:
            name = re.split(r"[\W_]", stem)[0] or "pdf"
            warn(
                "many-variations",
                f"the {count} variations {stem!r} become {count} independent parameters, whose effects add in "
                f"quadrature; if they are one uncertainty, pass sets={ {name: (stem, 'replicas')} }, or with "
                "'hessian' or 'envelope'",
            )


def symmetrised(nominal: Binned, up: Binned | None, down: Binned | None, treatment: str) -> tuple[Binned, Binned]:
    """Templates at equal distances from the nominal one, bin by bin. A missing side is the mirror of the other."""
    rise = None if up is None else up.values - nominal.values
    fall = None if down is None else nominal.values - down.values
    shifts = [shift for shift in (rise, fall) if shift is not None]
    if treatment == "envelope":
        shift = np.where(np.abs(shifts[0]) >= np.abs(shifts[-1]), shifts[0], shifts[-1])
    else:
        shift = (shifts[0] + shifts[-1]) / 2

    def template(values: Array) -> Binned:
        # Mirroring must not make a yield negative that no template has negative.
        lowest = np.minimum.reduce([one.values for one in (nominal, up, down) if one is not None])
        return replace(nominal, values=np.where(lowest < 0, values, np.maximum(values, 0)), variances=None)

    return template(nominal.values + shift), template(nominal.values - shift)


def _by_name(labels: Sequence[str]) -> dict[str, list[str]]:
    """The labels of each systematic. "pileup" is the upper side of "pile" only if there is a lower one."""
    matches = {label: _SIDED.fullmatch(label) for label in labels}
    with_down = {match[1] for match in matches.values() if match and match[3].lower() == "down"}
    grouped: dict[str, list[str]] = {}
    for label, match in matches.items():
        is_one_word = match and not match[2] and match[3] == "up" and match[1] not in with_down
        grouped.setdefault(label if match is None or is_one_word else match[1], []).append(label)
    return grouped


def _treatments(grouped: Mapping[str, Sequence[str]], wanted: Variations | None) -> dict[str, str]:
    """The treatment of each systematic. Of several patterns that match, the last counts."""
    if wanted is None or isinstance(wanted, Mapping):
        default, chosen = "keep", wanted or {}
    else:
        default, chosen = "skip", dict.fromkeys(as_patterns(wanted, "variation"), "keep")
    treatments = dict.fromkeys(grouped, default)
    by_label = {label: [name] for name, labels in grouped.items() for label in labels}
    for pattern, treatment in chosen.items():
        check_choice(treatment, _TREATMENTS, "treatment of a variation")
        treatments |= dict.fromkeys(select([pattern], grouped, "variation", by_label), treatment)
    return treatments
