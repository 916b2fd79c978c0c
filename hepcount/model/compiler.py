"""Channels in, one likelihood out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hepcount.arrays import Array
from hepcount.checks import check_choice, check_covariance, check_number
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError, warn
from hepcount.histograms.binned import Binned, check_bin_count
from hepcount.model.assembly import SHARED, Assembly, bin_name, is_negligible
from hepcount.model.channel import Channel
from hepcount.model.channel_terms import add_channel, mc_statistics_notes
from hepcount.model.likelihood import Layout, Likelihood
from hepcount.model.parameters import Kind, NormalBlock, Parameter, gamma_parameter, standard_normal
from hepcount.model.yields import YieldModel

_MAX_COVARIANCE_BINS = 5000


def as_channels(channels: Channel | Iterable[Channel]) -> tuple[Channel, ...]:
    listed = [channels] if isinstance(channels, Channel) or not isinstance(channels, Iterable) else channels
    found = tuple(listed)
    if not found:
        raise InputError("a Fitter needs at least one Channel")
    names = set()
    for channel in found:
        if not isinstance(channel, Channel):
            raise InputError(f"a Fitter takes a Channel or a list of them, not {channel!r:.80}")
        if channel.name in names:
            raise InputError(f"two channels are called {channel.name!r}; give each its own name")
        names.add(channel.name)
    return found


def compile_likelihood(
    channels: Sequence[Channel],
    fractions: Dirichlet | None = None,
    shared_background: GammaDirichlet | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    covariance: Any = None,
) -> Likelihood:
    counts = np.concatenate([channel.observed for channel in channels])
    check_bin_count(len(counts), "the model")
    layout = Layout(tuple(channel._binning for channel in channels), (), mc_statistics_notes(channels))
    assembly = Assembly(layout)
    fraction_of = {} if fractions is None else _add_fractions(assembly, channels, fractions)
    for position, channel in enumerate(channels):
        add_channel(assembly, position, channel, fraction_of.get(position))
    background = np.concatenate([channel.background for channel in channels])
    if shared_background is not None:
        background += _add_shared_background(assembly, shared_background)
    if covariance is not None:
        _add_covariance(assembly, covariance, background)
    if correlations is not None:
        _add_correlations(assembly, correlations)
    parameters = assembly.parameters()
    likelihood = Likelihood(
        parameters,
        YieldModel(assembly.cells(), len(counts), len(parameters)),
        counts,
        replace(layout, processes=tuple(assembly.processes)),
        is_asimov=any(channel._is_asimov for channel in channels),
        signal_fractions=None if fractions is None else assembly.simplices[0],
    )
    _check_expectations(likelihood, channels)
    return likelihood


def _add_fractions(assembly: Assembly, channels: Sequence[Channel], fractions: Dirichlet) -> dict[int, int]:
    if not isinstance(fractions, Dirichlet):
        raise InputError(f"fractions must be a Dirichlet, not {fractions!r:.80}; fixed ones go into the signals")
    sharing = [i for i, channel in enumerate(channels) if any(p.is_signal for p in channel._processes)]
    names = [channels[i].name for i in sharing]
    if len(fractions) != len(sharing):
        raise InputError(
            f"the concentration of fractions has length {len(fractions)}, but {len(sharing)} channels have "
            "a signal; give one entry for each, or use Channel.split() for one fraction a bin"
        )
    order = _order_by_label(fractions.labels, names)
    concentration, counts = fractions.concentration[order], fractions._auxiliary_counts[order]
    index = assembly.add_simplex([f"fraction[{name}]" for name in names], concentration, counts, "fractions")
    return dict(zip(sharing, map(int, index), strict=True))


def _order_by_label(labels: Sequence[str] | None, names: list[str]) -> Array:
    """Entries are matched by label where the labels name channels, and by position otherwise."""
    if labels is None or not set(labels) & set(names):
        return np.arange(len(names))
    return np.array([labels.index(check_choice(name, labels, "label among the fractions:")) for name in names])


def _add_shared_background(assembly: Assembly, shared: GammaDirichlet) -> Array:
    layout = assembly.layout
    bins = int(layout.offsets[-1])
    if not isinstance(shared, GammaDirichlet):
        raise InputError(f"shared_background must be a GammaDirichlet, not {shared!r:.80}")
    if len(shared) != bins:
        raise InputError(f"shared_background has {len(shared)} fractions, but the channels have {bins} bins")
    order = _shared_order(layout, shared)
    total, factors, nominal = shared.total, [], np.ones(bins)
    if is_negligible(total.shape, total.rate):
        nominal *= total.mean()
    else:
        parameter = gamma_parameter(SHARED, total.shape, total.rate, float(total._auxiliary_counts), SHARED)
        factors.append(np.full(bins, assembly.declare(parameter)))
    if isinstance(shared.fractions, Dirichlet):
        places = [(channel, i) for channel in layout.channels for i in range(channel.size)]
        concentration, counts = (
            shared.fractions.concentration[order],
            shared.fractions._auxiliary_counts[order],
        )
        names = [bin_name("shared_fraction", channel, i) for channel, i in places]
        factors.append(assembly.add_simplex(names, concentration, counts, SHARED))
        shares = concentration / concentration.sum()
    else:
        shares = shared.fractions[order]
        nominal *= shares
    for position in range(len(layout.channels)):
        part = layout.bins_of(position)
        assembly.add_process(position, SHARED, nominal[part], [factor[part] for factor in factors])
    means: Array = total.mean() * shares
    return means


def _shared_order(layout: Layout, shared: GammaDirichlet) -> Array:
    """Which of the shared background's fractions belongs to each bin."""
    axes, first = shared._bins.axes, layout.channels[0]
    if axes is not None and first.axes is not None and len(layout.channels) == 1:
        numbers = np.arange(float(len(shared))).reshape([len(axis) for axis in axes])
        return first.flatten(Binned(np.pad(numbers, 1), None, axes), "the shared background")[0].astype(int)
    names = [channel.channel for channel in layout.channels]
    return _order_by_label(shared._bins.labels, names) if len(names) == len(shared) else np.arange(len(shared))


def _add_covariance(assembly: Assembly, covariance: Any, background: Array) -> None:
    layout = assembly.layout
    if len(background) > _MAX_COVARIANCE_BINS:
        raise InputError(f"covariance= stops at {_MAX_COVARIANCE_BINS:,} bins; this model has {len(background):,}")
    if len(background) == 1 and np.ndim(covariance) == 0:
        covariance = [[covariance]]
    matrix = check_covariance(covariance, len(background), "covariance (one row for each bin)")
    sigma, index = np.sqrt(np.diag(matrix)), np.full(len(background), -1)
    for position, channel in enumerate(layout.channels):
        part = layout.bins_of(position)
        for i in np.flatnonzero(sigma[part]).tolist():
            where = part.start + i
            name, lower = bin_name("background_shift", channel, i), -max(background[where], 0.0)
            shift = Parameter(name, Kind.CORRELATED, 0.0, lower, sigma=sigma[where], group="covariance")
            index[where] = assembly.declare(shift)
        assembly.add_process(position, "background_shift", 1.0 * (sigma[part] > 0), [index[part]])
    if sigma.any():
        assembly.blocks.append(NormalBlock(index[sigma > 0], matrix[np.ix_(sigma > 0, sigma > 0)]))


def _add_correlations(assembly: Assembly, correlations: Mapping[tuple[str, str], float]) -> None:
    form = "correlations must map pairs of names to numbers, as in {('a', 'b'): 0.6}"
    if not isinstance(correlations, Mapping):
        raise InputError(f"{form}, not {correlations!r:.80}")
    eligible = {p.name: i for i, p in enumerate(assembly.members) if p == standard_normal(p.name)}
    given: dict[frozenset[str], float] = {}
    for pair, value in correlations.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"{form}; {pair!r} is not a pair of two different names")
        for name in pair:
            check_choice(name, eligible, "Norm or Shape in correlations:")
        rho = check_number(value, f"the correlation of {pair}")
        if abs(rho) > 1:
            raise InputError(f"the correlation of {pair} is {rho:g}; it must lie between -1 and 1")
        if given.setdefault(frozenset(pair), rho) != rho:
            raise InputError(f"the correlation of {pair} is given twice, with different values")
    names = sorted({name for pair in given for name in pair}, key=eligible.__getitem__)
    if not names:
        return
    matrix = [[1.0 if a == b else given.get(frozenset((a, b)), 0.0) for a in names] for b in names]
    index = np.array([eligible[name] for name in names])
    assembly.blocks.append(NormalBlock(index, check_covariance(matrix, len(names), "the matrix of correlations")))
    for i in index:
        assembly.members[i] = replace(assembly.members[i], kind=Kind.CORRELATED)


def _check_expectations(likelihood: Likelihood, channels: Sequence[Channel]) -> None:
    signal, background, counts = likelihood.signal, likelihood.background, likelihood.counts
    cells = likelihood.yields.cells
    # Samples that cancel leave rounding errors behind.
    noise = 1e-12 * (likelihood.yields.to_bins @ (np.abs(cells.nominal) * ~cells.is_signal))
    can_vary = np.zeros(len(counts), dtype=bool)
    for block in likelihood.parameters.blocks:
        can_vary[cells.bin[np.isin(cells.factors, block.index).any(axis=0)]] = True
    empty = (background <= noise) & ~can_vary

    def first(bad: Array) -> tuple[int, str]:
        index = int(np.argmax(bad))
        return index, likelihood.layout.where(index)

    if not (signal > 0).any():
        raise InputError("no channel has a positive signal, so there is nothing to measure; pass signal=")
    if (bad := background < -noise).any():
        index, where = first(bad)
        raise InputError(f"{where}: the backgrounds add up to {background[index]:.4g}; rebin until they are positive")
    if (bad := empty & (signal < 0)).any():
        index, where = first(bad)
        raise InputError(
            f"{where}: the signal is {signal[index]:.4g} over no background, which forbids every mu above "
            "zero; rebin until the total is positive"
        )
    if (bad := empty & (signal == 0) & (counts > 0)).any():
        index, where = first(bad)
        raise InputError(
            f"{where}: {counts[index]:g} events are observed, but neither signal nor background is "
            "expected; add the missing background, or rebin"
        )
    has_background = np.array([any(not p.is_signal for p in channel._processes) for channel in channels])
    if (bad := empty & (counts > 0) & has_background[likelihood.layout.channel_of_bin]).any():
        index, where = first(bad)
        others = f" (and in {bad.sum() - 1} more bins)" if bad.sum() > 1 else ""
        warn(
            f"{where}: the background is empty here{others}, so the observed events can only be signal; "
            "if the simulation ran out of events, rebin or give the bin a Gamma.from_counts(0, exposure)"
        )
