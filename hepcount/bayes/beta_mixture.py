"""A fraction's exact posterior, a mixture of Betas, and the posterior of that fraction times its total."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, expit, log_expit, polygamma

from hepcount.arrays import Array, batches
from hepcount.bayes.split import log_sum
from hepcount.distributions.density import Density


class BetaMixture(NamedTuple):
    """Components Beta(a, b), in ascending order of the `column` of the total that each belongs to."""

    weight: Array
    a: Array
    b: Array
    column: Array
    columns: int

    @classmethod
    def of_counts(cls, concentration: Array, entry: int, own: Array, totals: Array, joint: Array) -> BetaMixture:
        """A Dirichlet's entry after `own` of `totals` events, whose probability is `joint` (own, totals)."""
        column, row = np.nonzero(joint.T > 1e-13)
        a, others = concentration[entry] + own[row], np.delete(concentration, entry).sum()
        return cls(joint[row, column], a, others + (totals[column] - own[row]), column, len(totals))

    def distribution(self, total: float = 1.0) -> Density:
        """The density of the fraction times a known total."""
        offset = np.log(self.weight) - betaln(self.a, self.b)
        powers = np.array([self.a - 1, self.b - 1])

        def log_density(x: Array) -> Array:
            logs = np.column_stack([np.log(x / total), np.log((total - x) / total)])
            return np.concatenate([log_sum(logs[part] @ powers + offset) for part in batches(len(x), len(offset))])

        mean, std = self._moments()
        return Density(log_density, total * mean, total * std, upper=total)

    def times(self, log_total: Callable[[Array], Array], reach: Array, width: float) -> Density:
        """The density of the fraction times a total that is independent of it within each column.

        `log_total` gives the total's log density for each column; it lives within `reach` and has at
        least the relative `width`. The integral runs over the fraction's logit, in which all is smooth.
        """
        spread = np.sqrt(polygamma(1, self.a) + polygamma(1, self.b))
        centre, margin = digamma(self.a) - digamma(self.b), 7.5 * np.minimum(spread, 1.5)
        step = 0.6 * min(width, spread.min(), 0.6)
        low = max((centre - margin - 25 / self.a).min(), -45.0)
        logits = np.arange(low, min((centre + margin + 25 / self.b).max(), 30.0), step)
        # Shares of each column's weight: rows are nodes, and the last takes the tail towards a fraction of 1.
        offset, powers = np.log(self.weight) - betaln(self.a, self.b), np.array([self.a, self.b])
        shares = np.zeros((len(logits), self.columns))
        present, starts = np.unique(self.column, return_index=True)
        for part in batches(len(logits), len(offset)):
            terms = np.exp(np.column_stack([log_expit(logits[part]), log_expit(-logits[part])]) @ powers + offset)
            if part.stop == len(logits):
                terms[-1] /= -np.expm1(-self.b * step)
            shares[part, present] = np.add.reduceat(terms, starts, axis=1)
        with np.errstate(divide="ignore"):
            log_shares = np.log(shares) - log_expit(logits)[:, None]
        fractions = expit(logits)

        def log_density(x: Array) -> Array:
            logs = np.full(len(x), -np.inf)
            for i, value in enumerate(x):
                rows = np.flatnonzero((value < 2 * reach[1] * fractions) & (value > reach[0] / 2 * fractions))
                if len(rows):
                    logs[i] = log_sum((log_shares[rows] + log_total(value / fractions[rows])).ravel())
            return logs

        mean, std = self._moments()
        middle = float(np.sqrt(reach).mean() ** 2)
        return Density(log_density, mean * middle, math.hypot(std * middle, mean * np.ptp(reach) / 15))

    def _moments(self) -> tuple[float, float]:
        means = self.a / (self.a + self.b)
        mean = self.weight @ means
        return float(mean), math.sqrt(self.weight @ (means * (1 - means) / (self.a + self.b + 1) + (means - mean) ** 2))
