"""The likelihood as iminuit sees it: the deviance and its analytic gradient, in the user's names and units."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

import numpy as np
from iminuit import Minuit
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount.likelihood.curvature import reduce_parameters
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.floors import with_penalty
from hepcount.optimize.minimum import ROUGH, Minimum
from hepcount.optimize.search import minimise

#: With more one-bin parameters than this, they are profiled inside Minuit's cost.
_MAX_PER_BIN = 50
#: The weight of the penalty on negative yields. A fit then ends about a millionth of an event below zero.
_PENALTY_WEIGHT = 1e6
#: The cost where the likelihood is zero; Minuit cannot work with infinity.
_FORBIDDEN = 1e30


class Cost(Protocol):
    """What `run_migrad` needs to know."""

    names: list[str]
    start: Array
    steps: Array
    limits: Array
    fixed: Array

    def __call__(self, values: Array) -> float: ...

    def gradient(self, values: Array) -> Array: ...


class Deviance:
    """-2 ln L of the parameters that Minuit varies; `shown` are always among those, and `held` stay at `x`.

    One of each set of fractions, and any systematic that others determine, is computed from the rest.
    With `profile_others`, Newton steps take care of all parameters but the `shown` ones. With `rescale`,
    Minuit sees each parameter in units of its rough width, as its limits work badly far from 1. `start`, `steps` and
    `limits` are in Minuit's units.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        data: Data,
        x: Array,
        shown: Sequence[int] = (),
        *,
        held: Collection[int] = (),
        profile_others: bool = False,
        rescale: bool = True,
    ) -> None:
        self.likelihood, self._data, self._x = likelihood, data, x[:, None].copy()
        parameters, per_bin = likelihood.parameters, likelihood.jacobian.per_bin_rows
        is_listed = np.full(len(parameters), not profile_others)
        is_listed[per_bin] &= len(per_bin) <= _MAX_PER_BIN
        is_listed[list(shown)] = True
        self.is_held: Array = parameters.fixed.copy()
        self.is_held[list(held)] = True
        self._is_profiled = not (is_listed | self.is_held).all()
        # What is computed from the rest should be far from its bound, which Minuit cannot see.
        preference = np.minimum(x - parameters.lower, likelihood.scales) + 1e-3 * likelihood.scales
        preference[list(shown)] *= 1e-9
        # An equality is Minuit's to keep if it varies all of its parameters that are not held.
        equalities = parameters.equalities * ~self.is_held
        is_kept = equalities.any(axis=1) & ~(equalities * ~is_listed).any(axis=1)
        ties, values = equalities[is_kept], equalities[is_kept] @ x
        self._reduction = reduce_parameters(is_listed, ties, values, preference)
        self.listed: Array = self._reduction.free
        self.units: Array = likelihood.scales[self.listed] if rescale else np.ones(len(self.listed))
        self.names = [parameters.names[row] for row in self.listed]
        self.start: Array = x[self.listed] / self.units
        self.steps: Array = (likelihood.scales if profile_others else _steps(likelihood, x))[self.listed] / self.units
        self.limits: Array = np.column_stack([parameters.lower, parameters.upper])[self.listed] / self.units[:, None]
        self.fixed: Array = self.is_held[self.listed]
        self._last: tuple[bytes, float, Array] = (b"", 0.0, x)

    def __call__(self, values: Array) -> float:
        return self._evaluate(values)[1]

    def gradient(self, values: Array) -> Array:
        return self._evaluate(values)[2]

    def point(self, values: ArrayLike) -> Array:
        """All parameters (P, 1), given Minuit's values."""
        return self._solve(values)[0]

    def _solve(self, values: ArrayLike) -> tuple[Array, Minimum | None]:
        x = self._x.copy()
        x[self.listed, 0] = self.units * np.asarray(values)
        self._reduction.complete(x)
        if not self._is_profiled:
            return x, None
        held = np.concatenate([self.listed, self._reduction.tied, np.flatnonzero(self.is_held)])
        inner = minimise(self.likelihood, self._data, fix=dict(zip(held, x[held, 0], strict=True)), start=x)
        return inner.x, inner

    def _evaluate(self, values: Array) -> tuple[bytes, float, Array]:
        key = np.asarray(values).tobytes()
        if key != self._last[0]:
            likelihood, tied = self.likelihood, self._reduction.tied
            with np.errstate(all="ignore"):
                x, inner = self._solve(values)
                if inner is None:
                    value, gradient = with_penalty(likelihood, x, self._data, _PENALTY_WEIGHT)[:2]
                else:
                    value, gradient = inner.value, inner.slope
            if len(tied):
                scales = likelihood.scales[tied, None]
                beyond = np.minimum(x[tied] - likelihood.parameters.lower[tied, None], 0) / scales
                value += 0.5 * _PENALTY_WEIGHT * (beyond**2).sum()
                gradient[tied] += _PENALTY_WEIGHT * beyond / scales
            if value[0] < _FORBIDDEN:
                self._last = (key, 2 * float(value[0]), 2 * self.units * self._reduction.project(gradient)[:, 0])
            else:
                self._last = (key, _FORBIDDEN, np.zeros(len(values)))
        return self._last


def run_migrad(cost: Cost, engine: type[Minuit] = Minuit) -> Minuit:
    """Migrad from the cost's own point, with starting steps from the diagonal of the Fisher matrix."""
    minuit = engine(cost, cost.start, grad=cost.gradient, name=cost.names)
    minuit.errordef = Minuit.LEAST_SQUARES
    minuit.errors = cost.steps
    for row in np.flatnonzero(np.isfinite(cost.limits).any(axis=1)).tolist():
        minuit.limits[row] = cost.limits[row]
    for row in np.flatnonzero(cost.fixed).tolist():
        minuit.fixed[row] = True
    minuit.strategy = 0
    if minuit.nfit:
        minuit.migrad(iterate=2)
    return minuit


def refit(likelihood: Likelihood, data: Data, x: Array, fix: Mapping[int, float]) -> Minimum:
    """One fit by Migrad, for when Newton's steps have failed; they then add the last digits if they can."""
    start = x.copy()
    start[list(fix)] = list(fix.values())
    cost = Deviance(likelihood, data, start, held=fix)
    minuit = run_migrad(cost)
    point, value = cost.point(minuit.values), cost(np.array(minuit.values)) / 2
    polished = minimise(likelihood, data, fix=fix, start=point)
    if polished.converged[0] and polished.value[0] <= value + ROUGH:
        return polished
    return Minimum(point, np.array([value]), np.array([minuit.valid and value < _FORBIDDEN / 4]), polished.slope)


def _steps(likelihood: Likelihood, x: Array) -> Array:
    jacobian, at = likelihood.jacobian, likelihood.yields.expand(x[:, None])
    of_global, of_per_bin = jacobian(at)
    weights = 1 / np.maximum(at.total, 1.0)
    information = likelihood.scales**-2.0
    information[jacobian.global_rows] += (of_global**2 * weights).sum(axis=1)[:, 0]
    information[jacobian.per_bin_rows] += (of_per_bin**2 * weights[jacobian.bin_of])[:, 0]
    return np.asarray(information**-0.5)
