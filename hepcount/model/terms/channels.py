"""What one channel adds to the likelihood: its processes, their Gammas and their MC statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError
from hepcount.model.binning import Binning
from hepcount.model.channel import Channel
from hepcount.model.modifiers import Free, Norm, Strength
from hepcount.model.modifiers.datacard import CombineShape, Morphing
from hepcount.model.modifiers.mc_errors import StatError
from hepcount.model.parameters import MC_STATISTICS, Kind, Parameter, gamma_parameter, mixture_parameter
from hepcount.model.process import OWN_GAMMA, Process
from hepcount.model.specification import Specification
from hepcount.model.terms.assembly import Assembly, ProcessDraft, is_negligible, origin_in
from hepcount.model.terms.tables import NO_FACTOR, CombineRules, ProcessInfo

#: A sum of weights below this share of its error is what is left of weights that cancel.
_CANCELLED = 1e-9


def add_channel(
    assembly: Assembly, specification: Specification, position: int, fraction: int | None, background: Array
) -> None:
    """`fraction` is the parameter that scales the signal, if any; `background` is the total in each bin."""
    channel = specification.channels[position]
    binning, processes = channel._binning, channel._processes
    strengths = {p.name: specification.strength_of((channel.name, p.name)) for p in processes if p.is_signal}
    by_fraction = [] if fraction is None else [np.full(binning.size, fraction)]
    on_signal = {name: [given._slots(assembly, binning), *by_fraction] for name, given in strengths.items()}
    if strengths:
        assembly.reserve(f"signal[{channel.name}]")
    mc_factors, own_shifts = {}, {}
    for stem, weighted in mc_groups(specification, channel).items():
        factor, shift = _mc_parameters(assembly, binning, weighted, stem, background)
        mc_factors.update({process.name: [factor] for process in weighted})
        if weighted[0].has_own_mc_stat:
            own_shifts[weighted[0].name] = shift
        else:
            _add_mc_shift(assembly, position, weighted[0], shift, on_signal.get(weighted[0].name, ()))
    for process in processes:
        _refuse_strength_twice(process, strengths.get(process.name), channel.name)
        own, per_unit = _own_parameters(assembly, process, binning)
        slots = [factor._slots(assembly, binning) for factor in process.factors]
        factors = [*on_signal.get(process.name, ()), own, *mc_factors.get(process.name, ()), *slots]
        errors = [
            (slot, one.errors) for slot, one in zip(slots, process.factors, strict=True) if isinstance(one, StatError)
        ]
        if process.variances is not None:
            errors.append((mc_factors[process.name][0], np.sqrt(process.variances)))
        is_floored = channel.name in specification.floored
        rules, shapes = _combine_rules(process, channel.name, is_floored), process.shapes
        template = ProcessDraft(
            ProcessInfo(position, process.name, process.is_signal),
            process.nominal / per_unit,
            factors,
            process.norms,
            type(shapes[0])._changes(shapes, process.nominal, per_unit) if shapes else None,
            is_floored,
            rules,
            process.shifts,
            errors,
        )
        assembly.add_process(template)
        if process.name in own_shifts:
            followed = [*on_signal.get(process.name, ()), *slots]
            _add_mc_shift(assembly, position, process, own_shifts[process.name], followed, process.norms)


def _add_mc_shift(
    assembly: Assembly,
    position: int,
    process: Process,
    shift: Array,
    factors: Sequence[Array],
    norms: Sequence[Norm] = (),
) -> None:
    if (is_shifted := shift != NO_FACTOR).any():
        info = ProcessInfo(
            position, "signal_mc_stat_shift" if process.is_signal else "mc_stat_shift", process.is_signal
        )
        assembly.add_process(ProcessDraft(info, 1.0 * is_shifted, [*factors, shift], norms))


def _combine_rules(process: Process, channel: str, is_floored: bool) -> CombineRules | None:
    """Combine's floors hold only with floor="process"."""
    shapes = [shape for shape in process.shapes if isinstance(shape, CombineShape)]
    if not shapes and not process.shifts:
        return None
    morphing, *others = {shape.morphing for shape in shapes} or {Morphing()}
    if others or 0 < len(shapes) < len(process.shapes) or process.gamma or process.mixture:
        raise InputError(
            f"channel {channel!r}: {process.name!r} has a datacard's shapes or MC errors, so it must be plain yields "
            "whose shapes all come from the card and are morphed in one way"
        )
    unfloored, size = shapes[0].unfloored if shapes and is_floored else None, len(process.nominal)
    return CombineRules.none(process.nominal if unfloored is None else unfloored)._replace(
        is_logarithmic=np.full(size, morphing.is_logarithmic),
        keeps_total=np.full(size, morphing.keeps_total),
        is_clipped=np.full(size, is_floored and bool(process.shifts)),
    )


def mc_groups(specification: Specification, channel: Channel) -> dict[str, list[Process]]:
    """The processes that share their MC statistics, by the stem of its parameters: all backgrounds, or one strength."""
    processes = channel._processes
    weighted = [process for process in processes if process.variances is not None and not process.has_own_mc_stat]
    owners = [process for process in processes if process.has_own_mc_stat]
    by_strength: dict[str, list[Process]] = {}
    for process in weighted:
        if process.is_signal:
            by_strength.setdefault(specification.strength_of((channel.name, process.name)).name, []).append(process)
    groups = {"mc_stat": [process for process in weighted if not process.is_signal]}
    for members in by_strength.values():
        groups[f"signal_mc_stat_{members[0].name}" if len(by_strength) > 1 else "signal_mc_stat"] = members
    groups |= {f"signal_mc_stat_{one.name}" if one.is_signal else f"mc_stat_{one.name}": [one] for one in owners}
    return {stem: members for stem, members in groups.items() if members}


def _refuse_strength_twice(process: Process, strength: Strength | None, channel: str) -> None:
    if isinstance(strength, Free) and any(isinstance(m, Free) and m.name == strength.name for m in process.modifiers):
        raise InputError(
            f"channel {channel!r}: {strength.name!r} is the parameter of interest and multiplies the signal "
            f"{process.name!r} already; remove the Free, or give it as strengths="
        )


def _own_parameters(assembly: Assembly, process: Process, binning: Binning) -> tuple[Array, Array]:
    """The parameter that is each bin's yield, if any, and its mean, by which the templates are divided."""
    index, stem = np.full(binning.size, NO_FACTOR), gamma_stem(process.name, process.is_signal)
    if process.mixture is not None:
        origin = origin_in(binning, 0, OWN_GAMMA, stem, process.name)
        index[0] = assembly.declare_own(mixture_parameter(origin.name, process.mixture, origin))
    elif process.gamma is not None:
        shape, rate, counts = (column.tolist() for column in process.gamma)
        is_known = is_negligible(process.gamma.shape, process.gamma.rate, is_scaled=_is_scaled(process))
        for i in np.flatnonzero(~is_known).tolist():
            origin = origin_in(binning, i, OWN_GAMMA, stem, process.name)
            index[i] = assembly.declare_own(
                gamma_parameter(origin.name, shape[i], rate[i], counts[i], process.name, origin)
            )
    return index, np.where(index == NO_FACTOR, 1.0, process.nominal)


def gamma_stem(process: str, is_signal: bool) -> str:
    """A signal's Gamma has another name, since "signal[ee]" is the number of signal events, strength included."""
    return f"expected_{process}" if is_signal else process


def _is_scaled(process: Process) -> bool:
    return process.is_signal or bool(process.factors)


def _mc_parameters(
    assembly: Assembly, binning: Binning, weighted: list[Process], stem: str, background: Array
) -> tuple[Array, Array]:
    """One Gamma of mean 1 in each bin, on the sum of the weighted processes (Barlow and Beeston's "lite" method).

    Where negative weights leave that sum at or below zero no Gamma can describe it, and a normal
    shift of the same variance is added to the bin instead. Returns each bin's factor and shift.
    """
    is_signal, is_scaled = weighted[0].is_signal, any(map(_is_scaled, weighted))
    total = np.sum([process.nominal for process in weighted], axis=0)
    variance = np.sum([process.variances for process in weighted if process.variances is not None], axis=0)
    factor, shift = np.full(binning.size, NO_FACTOR), np.full(binning.size, NO_FACTOR)
    owner = weighted[0].name if stem not in ("mc_stat", "signal_mc_stat") else None
    for i in np.flatnonzero(variance > 0).tolist():
        origin, mean, std = origin_in(binning, i, MC_STATISTICS, stem, owner), float(total[i]), math.sqrt(variance[i])
        shape = (mean / std) ** 2
        if mean > _CANCELLED * std:
            if not is_negligible(shape, shape / mean, is_scaled=is_scaled):
                factor[i] = assembly.declare_own(
                    gamma_parameter(origin.name, shape, shape, shape, MC_STATISTICS, origin)
                )
        elif is_signal or background[i] > _CANCELLED * std:
            shift[i] = assembly.declare_own(
                Parameter(origin.name, Kind.NORMAL, 0.0, -math.inf, sigma=std, group=MC_STATISTICS, origin=origin)
            )
        else:
            raise InputError(
                f"{binning.where(i)}: the background's MC weights sum to {mean:.3g} +- {std:.3g}, and the "
                "channel's total is not positive; rebin until it is"
            )
    return factor, shift
