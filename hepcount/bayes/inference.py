"""What every engine hands back for one prior."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.priors import Prior
from hepcount.distributions.empirical import Empirical, joint_from_draws
from hepcount.distributions.joint import JointDensity
from hepcount.distributions.univariate import Distribution
from hepcount.errors import Advice, InputError
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.quantities import Quantity, find_quantity, support_of, values_of
from hepcount.model.modifiers import Formula

if TYPE_CHECKING:
    from hepcount.bayes.mcmc.diagnostics import Diagnostics

#: Independent draws are dealt into this many groups, so that their errors come about like those of chains.
GROUPS = 32
#: The numbers that one set of draws may hold: 160 MB.
MOST_FLOATS = 20_000_000
#: The draws for the density of a quantity, and for `chains`, where they are cheap.
_DENSITY_DRAWS, _CHAIN_DRAWS = 400_000, 20_000


class Draws(NamedTuple):
    """Points (P, chains, length) from the posterior, and how they were made."""

    x: Array
    method: str

    @property
    def flat(self) -> Array:
        return self.x.reshape(len(self.x), math.prod(self.x.shape[1:]))


class Inference(ABC):
    """The joint posterior of a model's parameters under one prior of those of interest."""

    engine: str
    #: How the backgrounds were integrated out, in words.
    description: str
    warnings: tuple[str, ...] = ()
    #: False if the posterior is improper, or its chains never came to agree.
    is_sound = True
    _kept: tuple[int, Draws] | None = None

    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        self.likelihood, self.prior = likelihood, prior

    @cached_property
    def posterior(self) -> Distribution:
        """Of the first parameter of interest. An engine either sets this, or gives `posteriors`."""
        if not self.likelihood.terms.poi:
            raise InputError(
                f"this is a background-only fit, with no parameter of interest; "
                f"use {Advice.MARGINAL}, {Advice.YIELDS} or {Advice.PULLS}"
            )
        return self.posteriors[0]

    @property
    def posteriors(self) -> tuple[Distribution, ...]:
        """One for each parameter of interest, in the prior's order."""
        return (self.posterior,)

    def diagnostics(self) -> Diagnostics | None:
        """Of the Markov chains behind the posterior, if there are any."""
        return None

    def log_evidence(self, rng: np.random.Generator, precision: float) -> tuple[float, float]:
        """ln of the integral of the likelihood times the priors, and its error.

        Those of the constrained parameters are normalised. `prior` counts as it stands, and any other free one as 1.
        """
        raise InputError(f"this posterior ({self.description}) has no evidence")

    def chains(self, rng: np.random.Generator) -> Draws:
        """Unbroken Markov chains, or independent draws in groups."""
        return self.draws_for_summaries(_CHAIN_DRAWS, rng)

    @abstractmethod
    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        """At least `size` draws of all parameters."""

    def draws_for_summaries(self, size: int, rng: np.random.Generator) -> Draws:
        """About `size` draws, or fewer if they are costly. They are kept, as one figure asks many times."""
        size = min(size, self._affordable_draws, MOST_FLOATS // max(len(self.likelihood.parameters), 1))
        if self._kept is None or self._kept[0] != size:
            self._kept = size, self.draws(max(size, self._draws_at_hand), rng)
        return self._kept[1]

    @property
    def _affordable_draws(self) -> int:
        return MOST_FLOATS

    @property
    def _draws_at_hand(self) -> int:
        return 0

    def marginal(self, name: str | Formula, rng: np.random.Generator) -> Distribution:
        quantity = self._find(name)
        if quantity.expression is not None:
            return self._marginal_from_draws(quantity, rng)
        if quantity.name in self.prior.parameters:
            return self.posteriors[self.prior.parameters.index(quantity.name)]
        return self._marginal(quantity, rng)

    def joint(self, x: str | Formula, y: str | Formula, rng: np.random.Generator) -> JointDensity:
        pair = [self._find(x), self._find(y)]
        if (first := pair[0].name) == (second := pair[1].name):
            raise InputError(f"a joint density needs two different quantities, not {first!r} twice")
        draws = self.draws_for_summaries(_DENSITY_DRAWS, rng)
        values = np.array([values_of(self.likelihood, quantity, draws.flat) for quantity in pair])
        if abs(np.corrcoef(values)[0, 1]) > 1 - 1e-10:
            raise InputError(f"{first!r} determines {second!r}, so the two have no joint density; use marginal()")
        simplices = self.likelihood.parameters.simplices
        return joint_from_draws(
            (first, second),
            values,
            [support_of(self.likelihood, quantity) for quantity in pair],
            f"smoothed histogram of {draws.method}",
            on_simplex=any(all(q.parameter in simplex.index for q in pair) for simplex in simplices),
        )

    def _find(self, name: str | Formula) -> Quantity:
        quantity = find_quantity(self.likelihood, name)
        if quantity.parameter is not None and self.likelihood.parameters.fixed[quantity.parameter]:
            raise InputError(f"parameter {name!r} is fixed, so it has no posterior")
        return quantity

    def _marginal(self, quantity: Quantity, rng: np.random.Generator) -> Distribution:
        """Of a nuisance parameter or a yield."""
        return self._marginal_from_draws(quantity, rng)

    def _marginal_from_draws(self, quantity: Quantity, rng: np.random.Generator) -> Distribution:
        draws, support = self.draws_for_summaries(_DENSITY_DRAWS, rng), support_of(self.likelihood, quantity)
        values = values_of(self.likelihood, quantity, draws.flat)
        if not np.ptp(values):
            raise InputError(f"{quantity.name!r} is {values[0]:g} in every draw, so it has no posterior")
        found = Empirical(values.reshape(draws.x.shape[1:]), support, f"sampled: {draws.method}")
        some = slice(None, None, 1 + len(values) // _CHAIN_DRAWS)
        rows = [self.likelihood.parameters.position(name) for name in self.prior.parameters]
        return self.prior._propagate(found, values[some], draws.flat[rows, some])


class NothingVaries(Inference):
    """A background-only fit in which every yield is known."""

    engine, description = "exact", "known backgrounds"

    @property
    def posteriors(self) -> tuple[Distribution, ...]:
        return ()

    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        nominal = self.likelihood.parameters.nominal
        return Draws(np.tile(nominal[:, None, None], (1, GROUPS, math.ceil(size / GROUPS))), "known values")


def draw_categories(log_weights: Array, rng: np.random.Generator, rows: Array | None = None) -> Array:
    """One index along the last axis of a matrix, for each of its rows or for each entry of `rows`."""
    running = log_weights - log_weights.max(axis=1, keepdims=True)
    np.cumsum(np.exp(running, out=running), axis=1, out=running)
    if rows is None:
        return np.asarray((running > running[:, -1:] * rng.random((len(running), 1))).argmax(axis=1))
    # Laid end to end, all rows are searched at once.
    ladder = running / running[:, -1:] + np.arange(len(running))[:, None]
    places = np.searchsorted(ladder.ravel(), rows + rng.uniform(1e-9, 1 - 1e-9, len(rows)))
    return np.asarray(places - rows * running.shape[1])
