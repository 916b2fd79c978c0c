"""Edits of systematic variations: smoothing, pruning and decorrelating. None of them reads the data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hepcount._numerics.smoothing import smooth_ratio
from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.model.changes import ModelChange
from hepcount.model.channel import Channel
from hepcount.model.edits.channels import with_channels
from hepcount.model.edits.mc_errors import with_own_errors
from hepcount.model.edits.rebinning import ordered_edges
from hepcount.model.modifiers import CombineNorm, Modifier, Norm, Shape, with_parameter
from hepcount.model.modifiers.datacard import CombineShape
from hepcount.model.modifiers.systematics import SystematicModifier
from hepcount.model.parameters import Kind, Parameter
from hepcount.model.patterns import Patterns, select
from hepcount.model.process import Process
from hepcount.model.specification import Specification
from hepcount.model.terms.tables import Terms

#: A relative change below this is rounding.
_NO_CHANGE = 1e-12
#: A change of shape is kept, however small, if the expected counts would show it with this chi-squared.
_VISIBLE = 1.0


def smooth(specification: Specification, terms: Terms, patterns: Sequence[Patterns]) -> Specification:
    known = [shape.name for process in specification.processes.values() for shape in process.shapes]
    names = {name for item in patterns or ["*"] for name in select(item, known, "Shape", terms.groups)}
    with_errors = replace(specification, channels=tuple(map(with_own_errors, specification.channels))).processes
    changes = []

    def smoothed(channel: Channel, process: Process) -> Process:
        variances, nominal = with_errors[channel.name, process.name].statistical_variances, process.nominal

        def edit(shape: Modifier) -> Modifier:
            if not isinstance(shape, Shape) or shape.name not in names:
                return shape
            if ordered_edges(channel._binning) is None:
                text, result = "left alone, as its bins are not along one axis", shape
            else:
                up, down = (_smoothed(side, nominal, variances) for side in (shape.up, shape.down))
                moved = np.abs([up - shape.up, down - shape.down]).sum(axis=1).max() / 2
                if not moved > _NO_CHANGE * np.abs(nominal).sum():
                    return shape
                text = f"{100 * moved / np.abs(nominal).sum():.2g}% of the events moved between bins"
                result = shape._with_templates(up, down)
            changes.append(ModelChange("smooth", channel.name, process.name, shape.name, text))
            return result

        return process.with_modifiers(edit)

    return specification.with_processes(smoothed).with_changes(changes)


def _smoothed(varied: Array, nominal: Array, variances: Array) -> Array:
    """A smooth template of the same sum. Bins whose nominal yield has the other sign than the sum stay as they are."""
    sign = -1.0 if nominal.sum() < 0 else 1.0
    used, result = sign * nominal >= 0, varied.copy()
    result[used] = sign * smooth_ratio(sign * varied[used], sign * nominal[used], variances[used])
    return result


def prune(specification: Specification, terms: Terms, least_norm: float, least_shape: float) -> Specification:
    """Sizes are judged at one sigma, so only standard normal parameters that vary or are fixed at zero are pruned."""
    # A fixed parameter narrows those that are correlated with it, even where it moves no yield.
    correlated = {name for pair in specification.correlations for name in pair}
    held = (name for name, value in specification.fixed.items() if value or name in correlated)
    kept = {*specification.formula_names, *(specification.poi or ()), *held}
    normal = (one for one in terms.declared if one.kind in (Kind.NORMAL, Kind.CORRELATED) and one.sigma == 1)
    names = {one.name for one in normal if not (one.fixed and one.nominal) and (one.sigma_below or 1) == 1} - kept
    starts, changes = specification.factor_starts(terms.declared), []
    # A curve may take its size from the data, so it is left out of the counts that are expected.
    expected = {
        channel.name: sum(one.at_start(channel._binning, starts) for one in channel._processes if not one.is_computed)
        for channel in specification.channels
    }

    def pruned(channel: Channel, process: Process) -> Process:
        factor = process.factor_at_start(channel._binning, starts) if process.shapes else 1.0
        weights = np.asarray(factor**2 / np.maximum(expected[channel.name], 1.0))
        by_name: defaultdict[str, list[SystematicModifier]] = defaultdict(list)
        for one in (*process.norms, *process.shapes):
            by_name[one.name].append(one)
        edited: dict[Modifier, Modifier | None] = {}
        for name, modifiers in by_name.items():
            if name in names:
                left, text = _pruned(modifiers, process.nominal, weights, least_norm, least_shape)
                edited |= left
                if text:
                    changes.append(ModelChange("prune", channel.name, process.name, name, text))
        return replace(process, modifiers=tuple(filter(None, (edited.get(one, one) for one in process.modifiers))))

    edited = specification.with_processes(pruned)
    left = {name for one in edited.modifiers for name in one._names}
    gone = (one.name for one in terms.declared if one.name in names and one.name not in left and one.origin is None)
    changes += [ModelChange("prune", "", "", name, "parameter removed") for name in gone]
    return with_channels(specification, edited.channels).with_changes(changes)


def _pruned(
    modifiers: Sequence[SystematicModifier], nominal: Array, weights: Array, least_norm: float, least_shape: float
) -> tuple[dict[Modifier, Modifier | None], str]:
    """What replaces the Norm and the Shape that one parameter has on one process, and what that drops, in words.

    `weights` times a squared change of `nominal` is its chi-squared against the channel's expected counts.
    """
    norms = [one for one in modifiers if isinstance(one, Norm)]
    shape = next((one for one in modifiers if isinstance(one, Shape)), None)
    totals, shape_size, is_visible = np.ones(2), 0.0, False
    if shape is not None:
        if (parts := _split(shape, nominal)) is None:
            return {}, ""
        totals, normalised = parts
        with np.errstate(divide="ignore", invalid="ignore"):  # events in an empty bin are an infinite change
            shape_size = float(np.nan_to_num(np.abs(normalised / nominal - 1), nan=0.0).max())
        is_visible = bool((weights * (normalised - nominal) ** 2).sum(axis=1).max() > _VISIBLE)
    factors = np.array([totals, *((norm.up, norm.down) for norm in norms)])
    norm_size = float(np.abs(factors.prod(axis=0) - 1).max())
    drops_norm = norm_size < least_norm and np.abs(factors - 1).max() > _NO_CHANGE
    drops_shape = _NO_CHANGE < shape_size < least_shape and not is_visible
    left: dict[Modifier, Modifier | None] = dict.fromkeys(norms if norm_size < least_norm else ())
    if shape is not None:
        is_flat = drops_shape or shape_size <= _NO_CHANGE
        if is_flat and (norm_size < least_norm or np.abs(totals - 1).max() <= _NO_CHANGE):
            left[shape] = None
        elif drops_norm or drops_shape:
            # What is left stays a Shape, since a Norm would be extrapolated in another way.
            left[shape] = shape._with_templates(*(normalised if drops_norm else totals[:, None] * nominal))
    sizes = {"normalisation": (drops_norm, norm_size), "shape": (drops_shape, shape_size)}
    dropped = " and ".join(f"{part} ({100 * size:.2g}%)" for part, (drops, size) in sizes.items() if drops)
    return left, dropped and f"{dropped} dropped"


def _split(shape: Shape, nominal: Array) -> tuple[Array, Array] | None:
    """Factors on the total, up and down, and both templates at the nominal total. None unless all are positive."""
    sides = np.array([shape.up, shape.down])
    if not (sides.sum(axis=1) * nominal.sum() > 0).all():
        return None
    totals = sides.sum(axis=1) / nominal.sum()
    keeps_total = isinstance(shape, CombineShape) and shape.morphing.keeps_total
    return np.ones(2) if keeps_total else totals, sides / totals[:, None]


def decorrelate(specification: Specification, terms: Terms, patterns: Sequence[Patterns], by: str) -> Specification:
    processes = specification.processes.values()
    if by == "shape":
        known, what = [one.name for p in processes for one in (*p.norms, *p.shapes)], "Norm or Shape"
    else:
        shared = (one.name for one in terms.declared if one.origin is None and not one.name.endswith("]"))
        known, what = [name for name in shared if name not in terms.strengths], "shared nuisance parameter"
    names = {name for item in patterns for name in select(item, known, what, terms.groups)}
    _check_untied(specification, names, by)
    declared = {
        one.name: one for modifier in specification.modifiers for one in modifier._parameters if one.name in names
    }
    #: The old parameter and the part that each new name stands for.
    taken: dict[str, tuple[str, ...]] = {one.name: () for one in terms.declared}
    copies: defaultdict[str, dict[str, None]] = defaultdict(dict)

    def renamed(modifier: Modifier, part: str) -> Modifier:
        def rewrite(parameter: Parameter) -> Parameter:
            if parameter.name not in names:
                return parameter
            name = f"{parameter.name}_{part}"
            if taken.setdefault(name, (parameter.name, part)) != (parameter.name, part):
                raise InputError(f"a part of {parameter.name!r} would be called {name!r}, like another parameter")
            copies[parameter.name][name] = None
            return replace(parameter, name=name)

        # A formula may be all that is left to declare its part.
        return modifier if names.isdisjoint(modifier._names) else modifier._declaring(declared)._rewritten(rewrite)

    def apart(channel: Channel, process: Process) -> Process:
        if by != "shape":
            return process.with_modifiers(lambda one: renamed(one, channel.name if by == "channel" else process.name))
        process = _with_totals_as_norms(process, names, channel.name)
        return process.with_modifiers(lambda one: renamed(one, "shape" if isinstance(one, Shape) else "norm"))

    def each(old: Sequence[str]) -> tuple[str, ...]:
        return tuple(new for name in old for new in (copies[name] if name in names else [name]))

    def for_each(values: Mapping[str, float]) -> dict[str, float]:
        return {new: value for name, value in values.items() for new in each([name])}

    edited = specification.with_processes(apart)
    return replace(
        edited,
        poi=specification.poi and each(specification.poi),
        groups={group: each(members) for group, members in specification.groups.items() if each(members)},
        fixed=for_each(specification.fixed),
        measurements=for_each(specification.measurements),
    ).with_changes(ModelChange("decorrelate", "", "", old, f"becomes {', '.join(new)}") for old, new in copies.items())


def _check_untied(specification: Specification, names: set[str], by: str) -> None:
    """Refuse a parameter if a correlation, a constraint or (by shape) a formula could mean any of its parts."""
    tied = {name for pair in specification.correlations for name in pair}
    tied |= {name for constraint in specification.constraints for name in constraint.formula._names}
    if stuck := sorted(names & (tied | specification.formula_names if by == "shape" else tied)):
        raise InputError(
            f"{stuck[0]!r} has a correlation, a constraint or a formula, which would fit none of its parts; "
            "decorrelate it first, and then give those with replace(...)"
        )


def _with_totals_as_norms(process: Process, names: set[str], channel: str) -> Process:
    """Each of these Shapes at the nominal total, with the change of the total in a Norm of the same parameter."""
    modifiers = list(process.modifiers)
    for shape in (one for one in process.shapes if one.name in names):
        if (parts := _split(shape, process.nominal)) is None:
            raise InputError(
                f"channel {channel!r}: {shape!r} empties {process.name!r} or changes its sign, which no Norm can do"
            )
        (up, down), normalised = parts
        position = modifiers.index(shape)
        is_flat = np.allclose(normalised, process.nominal, rtol=_NO_CHANGE, atol=0)
        modifiers[position : position + 1] = [] if is_flat else [shape._with_templates(*normalised)]
        if max(abs(up - 1), abs(down - 1)) > _NO_CHANGE:
            kind = CombineNorm if isinstance(shape, CombineShape) else Norm
            norm = with_parameter(kind(shape.name, up=up, down=down), shape._parameter)
            if twin := next((one for one in process.norms if one.name == shape.name), None):
                modifiers[modifiers.index(twin)] = twin._plus(norm, process.nominal)
            else:
                modifiers.insert(position, norm)
    return replace(process, modifiers=tuple(modifiers))
