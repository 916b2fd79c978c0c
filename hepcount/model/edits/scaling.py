"""A model at another exposure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from hepcount._util.arrays import frozen
from hepcount.distributions.gamma import Gamma, gamma_with_auxiliary
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.model import formula
from hepcount.model.parameters import MC_STATISTICS, Kind, Parameter
from hepcount.model.process import COVARIANCE, OWN_GAMMA, SHARED
from hepcount.model.specification import Specification
from hepcount.model.terms.tables import Terms


def scale(specification: Specification, terms: Terms, factor: float) -> Specification:
    specification = with_values_scaled(
        specification, terms, {one.name: factor for one in in_events(specification, terms)}
    )
    # A curve that finds its starts from the counts keeps those that it has found.
    specification = specification.with_processes(lambda channel, one: one.placed(channel._binning, channel.observed))
    specification = specification.with_modifiers(lambda modifier: modifier._at_exposure(factor))
    channels = [
        channel._with(processes=[process.scaled(factor) for process in channel._processes])._with_counts(None)
        for channel in specification.channels
    ]
    for channel in channels:
        channel._check_processes()
    shared, covariance = specification.shared_background, specification.covariance
    return replace(
        specification,
        channels=tuple(channels),
        shared_background=shared and GammaDirichlet(scaled_gamma(shared.total, factor), shared.fractions),
        covariance=None if covariance is None else frozen(factor**2 * covariance),
    )


def in_events(specification: Specification, terms: Terms) -> list[Parameter]:
    """The parameters that are yields or additive shifts. A datacard's shifts are modifiers, and count sigmas."""
    modifiers = (modifier for process in specification.processes.values() for modifier in process.modifiers)
    of_modifiers = {one.name for modifier in modifiers for one in modifier._parameters}

    def counts_events(parameter: Parameter) -> bool:
        source = parameter.origin and parameter.origin.source
        is_shift = source == MC_STATISTICS and parameter.kind == Kind.NORMAL
        return is_shift or source in (OWN_GAMMA, COVARIANCE) or parameter.name == SHARED

    return [one for one in terms.declared if one.origin and one.name not in of_modifiers and counts_events(one)]


def with_values_scaled(specification: Specification, terms: Terms, factors: Mapping[str, float]) -> Specification:
    """All that refers to parameters that count events, once each has grown by its factor.

    Fixed values and normal measurements grow with them. Poisson counts and the values of formulas stay what they were.
    """
    kinds = {parameter.name: parameter.kind for parameter in terms.declared if parameter.name in factors}
    unscaled = {name: formula.parse(f"{formula.name(name)} / {factors[name]!r}") for name in kinds}
    normal = (Kind.NORMAL, Kind.CORRELATED)
    return replace(
        specification.with_modifiers(lambda modifier: modifier._substituted(unscaled)),
        fixed={name: value * factors.get(name, 1.0) for name, value in specification.fixed.items()},
        measurements={
            n: value * factors[n] if kinds.get(n) in normal else value
            for n, value in specification.measurements.items()
        },
    )


def scaled_gamma(gamma: Gamma, factor: float) -> Gamma:
    if gamma.std() == 0:
        return Gamma(mean=factor * gamma.mean(), std=0)
    return gamma_with_auxiliary(gamma.shape, gamma.rate / factor, gamma._auxiliary_counts)
