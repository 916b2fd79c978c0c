"""A parameter of interest: what a method is handed beside the likelihood."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import suggest
from hepcount.errors import Advice, InputError
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind


class ParameterOfInterest:
    """Any parameter that is not fixed, with its row (`index`), its range and its rough width."""

    def __init__(self, likelihood: Likelihood, name: str) -> None:
        parameters = likelihood.parameters
        self.likelihood, self.name, self.index = likelihood, name, parameters.position(name)
        member = parameters.members[self.index]
        if member.fixed:
            raise InputError(f"parameter {name!r} is fixed{why_fixed(likelihood, self.index)}")
        self.lower, self.upper = parameters.support(self.index)
        #: As the user wants it shown.
        self.label, self.unit = member.label or name, member.unit
        #: Whether an auxiliary measurement or an equality bears on it too.
        self.is_constrained = member.kind != Kind.FREE

    @property
    def scale(self) -> float:
        return float(self.likelihood.scales[self.index])

    @cached_property
    def is_linear(self) -> bool:
        """Whether the totals, before they are floored, are ``value * signal + background``."""
        return self.likelihood.structure.is_linear_in(self.index)

    def signal_and_background(self, x: Array) -> tuple[Array, Array]:
        """Slope and offset (B, N) of the totals at points x; of the secant over one `scale` if they are not linear."""
        yields, moved = self.likelihood.yields, x.copy()
        if self.is_linear and self.index not in yields.formula_parameters and self.likelihood.kernel_tables is None:
            moved[self.index] = 1.0
            cells, is_scaled = yields.expand(moved).cells, self._scaled_cells[:, None]
            return yields.to_bins @ (cells * is_scaled), yields.to_bins @ (cells * ~is_scaled)
        start = np.zeros(x.shape[1]) if self.is_linear else x[self.index]
        step = np.where(start + self.scale <= self.upper, self.scale, -self.scale)
        moved[self.index] = start
        before = self.likelihood.totals(moved)
        moved[self.index] = start + step
        slope = (self.likelihood.totals(moved) - before) / step
        return slope, before - start * slope

    @property
    def signal(self) -> Array:
        """The slope (B,), with every parameter at its prior mean."""
        return self._at_prior_mean[0][:, 0]

    @property
    def background(self) -> Array:
        """The offset (B,), with every parameter at its prior mean."""
        return self._at_prior_mean[1][:, 0]

    @cached_property
    def _at_prior_mean(self) -> tuple[Array, Array]:
        return self.signal_and_background(self.likelihood.parameters.prior_mean[:, None])

    @cached_property
    def _scaled_cells(self) -> Array:
        return self.likelihood.structure.cells_scaled_by(self.index)


def parameters_of_interest(likelihood: Likelihood) -> tuple[ParameterOfInterest, ...]:
    """Those that the model reports; none for a background-only fit."""
    return tuple(ParameterOfInterest(likelihood, name) for name in likelihood.terms.poi)


def tested_parameter(likelihood: Likelihood, name: str | None) -> ParameterOfInterest:
    """The parameter of this name, or else the first of interest."""
    terms = likelihood.terms
    if name is None and not (name := next(iter(terms.poi or terms.strengths), None)):
        raise InputError(
            f"this needs a parameter of interest, and the model has no signal; {Advice.ADD_SIGNAL}, "
            f"or choose a parameter {Advice.POI}: {suggest('', likelihood.parameters.names)}"
        )
    return ParameterOfInterest(likelihood, name)


def why_fixed(likelihood: Likelihood, index: int) -> str:
    """The end of a message, for a parameter that only masked channels could measure."""
    if likelihood.predicted.is_used[index] and not likelihood.yields.is_used[index]:
        return f", as it acts on masked channels alone; for expected results {Advice.ASIMOV}"
    return ""
