"""Reading the Gamma and Dirichlet structure, which integrates exactly, out of a compiled likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepcount._numerics.logarithms import log_rising
from hepcount._util.arrays import Array
from hepcount.bayes.exact.backgrounds import GammaSource, IndependentBins
from hepcount.bayes.exact.counts import log_poisson
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import Simplex

#: Known yields that cancel leave this many events of rounding behind.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class SharedBackground:
    """Bin i expects ``total * share[i] * sizes[i]``. The total, or the shares, may be absent: then 1."""

    sizes: Array
    total: int | None
    shares: Simplex | None
    #: The total's prior; infinite if there is no total.
    shape: float
    rate: float

    @property
    def unit(self) -> float:
        """The events that a total of 1 stands for."""
        return float(self.sizes.sum() if self.shares is None else self.sizes[0])

    def total_logs(self, highest: int) -> Array:
        """The part of a split's log weight that depends on the sum of its background events, from 0 to `highest`."""
        z = np.arange(highest + 1)
        logs = z * math.log(self.unit)
        if self.total is not None:
            logs = log_rising(self.shape, highest) - z * math.log1p(self.rate / self.unit)
        return logs if self.shares is None else logs - log_rising(self.shares.concentration.sum(), highest)


@dataclass(frozen=True, eq=False)
class Conjugate:
    """A model of Gammas and Dirichlets alone. With `fractions`, the signal is that at a fraction of 1."""

    poi: ParameterOfInterest
    bins: IndependentBins
    fractions: Simplex | None
    #: For each bin, the position of its fraction in `fractions`, or -1.
    fraction_of_bin: Array
    shared: SharedBackground | None

    @property
    def is_independent(self) -> bool:
        return self.fractions is None and self.shared is None

    @property
    def signal_per_mu(self) -> float:
        """The events that mu = 1 stands for."""
        return float(self.bins.signal.sum() / (1 if self.fractions is None else len(self.fractions.index)))

    def background_logs(self, index: int, highest: int) -> Array:
        """The log weight of 0 to `highest` background events in a bin."""
        if (shared := self.shared) is None:
            return self.bins.background(index).log_table(highest, np.zeros(1))[:, 0]
        if shared.shares is None:
            return log_poisson(np.arange(highest + 1.0), shared.sizes[index] / shared.sizes.sum())
        return log_rising(shared.shares.concentration[index], highest) - log_rising(1.0, highest)


def read_conjugate(pois: Sequence[ParameterOfInterest]) -> Conjugate | str:
    """The structure, or else the reason why the model has none."""
    if len(pois) != 1:
        return "the model has several parameters of interest" if pois else "the model has no parameter of interest"
    poi, likelihood = pois[0], pois[0].likelihood
    parameters, structure = likelihood.parameters, likelihood.structure
    if poi.is_constrained or not poi.is_linear:
        return f"the yields are not linear in {poi.name!r}" if not poi.is_linear else f"{poi.name!r} has a constraint"
    is_nuisance = ~parameters.fixed
    is_nuisance[poi.index] = False
    is_gamma = np.isin(parameters.kind, (Kind.POISSON, Kind.MIXTURE))
    if is_nuisance[structure.indirect_rows].any() or not is_gamma[is_nuisance].all():
        return "the model has systematics or free factors"
    if np.isfinite(parameters.upper[is_nuisance]).any() or parameters.lower[is_nuisance].any():
        return "a Gamma parameter has bounds"
    if not structure.is_used[is_nuisance].all() or any(simplex.total != 1 for simplex in parameters.simplices):
        return "some of its Gammas or fractions are fixed, or act on masked channels alone"
    x = np.repeat(np.where(parameters.fixed, parameters.nominal, 1.0)[:, None], 2, axis=1)
    x[poi.index] = 0.0, 1.0
    if poi.index in structure.formula_rows:
        x[poi.index, 1] = poi.scale
    sizes, raised = structure.cell_yields(x).T
    slopes = (raised - sizes) / x[poi.index, 1]
    is_signal = (slopes != 0) | structure.cells_scaled_by(poi.index)
    fractions = likelihood.signal_fractions
    shares = next((simplex for simplex in parameters.simplices if simplex is not fractions), None)
    share_rows = [row for simplex in parameters.simplices for row in simplex.index]
    gammas_in_cell, gamma = structure.factors_among(np.setdiff1d(np.flatnonzero(is_nuisance), share_rows))
    if gammas_in_cell[is_signal].any():
        return "the signal has an uncertainty"
    if (gammas_in_cell > 1).any():
        return "a background is a product of Gammas"
    has_fraction = structure.cells_scaled_by(() if fractions is None else fractions.index)
    is_shared = structure.cells_scaled_by(share_rows) & ~has_fraction
    if (fractions is not None and (has_fraction != is_signal).any()) or (is_shared & is_signal).any():
        return "the fractions do not share out the whole signal"
    is_shared |= (gamma >= 0) & (structure.only_bin[gamma] < 0)
    shared = None
    if is_shared.any():
        if (~is_shared & ~is_signal).any() or len(np.unique(gamma[is_shared])) > 1:
            return "a background that is shared between bins has another one beside it"
        total = int(gamma[is_shared][0])
        prior = (parameters.prior_shape[total], parameters.rate[total]) if total >= 0 else (math.inf, math.inf)
        if total >= 0 and parameters.kind[total] == Kind.MIXTURE:
            return "a mixture is shared between bins"
        shared = SharedBackground(
            structure.sum_by_bin(sizes * is_shared), total if total >= 0 else None, shares, *prior
        )

    is_own = (gamma >= 0) & ~is_shared
    units = np.bincount(gamma[is_own], sizes[is_own], len(parameters))
    signal, known = structure.sum_by_bin(slopes), structure.sum_by_bin(sizes * ((gamma < 0) & ~is_shared))
    known[(known < 0) & (known > -_ROUNDING)] = 0.0
    if (units < 0).any() or (shared is not None and (shared.sizes < 0).any()):
        return "an uncertain yield is negative"
    if not signal.any() or (structure.is_floored & ((known < 0) | (signal < 0) | (poi.lower < 0))).any():
        return "a fixed Shape can take a yield below zero" if signal.any() else f"{poi.name!r} moves no yield"
    bins = IndependentBins(signal, known, _sources(likelihood, units))
    fraction_of_bin = np.full(len(signal), -1)
    for position, index in enumerate(() if fractions is None else fractions.index):
        fraction_of_bin[structure.bins_of(structure.cells_scaled_by(index))] = position
    model = Conjugate(poi, bins, fractions, fraction_of_bin, shared)
    if not model.is_independent and ((signal < 0).any() or (known < 0).any() or sizes[is_signal].any()):
        return "a negative yield stands beside an uncertain one that ties the bins together"
    return model


def own_gammas(likelihood: Likelihood, rows: Array, centre: Array) -> IndependentBins:
    """Of any model's parameters in `rows`, the Gammas that add to one bin whatever the others are."""
    parameters, jacobian = likelihood.parameters, likelihood.jacobian
    # Steps of no simple ratio, so that no two effects cancel.
    moved = centre + likelihood.scales * ~parameters.fixed * (0.2 + 0.1 * np.sin(np.arange(len(centre))))
    slopes = np.zeros((len(centre), 2))
    slopes[jacobian.per_bin_rows] = jacobian(likelihood.yields.expand(np.column_stack([centre, moved]))).of_per_bin
    is_own = np.isin(parameters.kind, (Kind.POISSON, Kind.MIXTURE)) & np.isin(np.arange(len(centre)), rows)
    is_own &= (parameters.lower == 0) & np.isinf(parameters.upper) & (slopes[:, 0] == slopes[:, 1]) & (slopes[:, 0] > 0)
    bins = len(likelihood.counts)
    return IndependentBins(np.ones(bins), np.zeros(bins), _sources(likelihood, np.where(is_own, slopes[:, 0], 0.0)))


def _sources(likelihood: Likelihood, units: Array) -> dict[int, list[GammaSource]]:
    parameters, index = likelihood.parameters, np.flatnonzero(units)
    sources: dict[int, list[GammaSource]] = {}
    columns = (index, likelihood.structure.only_bin[index], units[index], parameters.prior_shape[index])
    for position, where, unit, shape in zip(*(column.tolist() for column in columns), strict=True):
        member = parameters.members[position]
        if member.mixture is None:
            source = GammaSource(position, unit, (1.0,), (shape,), (member.rate / unit,))
        else:
            parts = member.mixture.components
            shapes, rates = tuple(part.shape for part in parts), tuple(part.rate / unit for part in parts)
            source = GammaSource(position, unit, tuple(member.mixture.weights), shapes, rates)
        sources.setdefault(where, []).append(source)
    return sources
