"""The Dirichlet distribution: what is known of fractions that add up to 1."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, softmax

from hepcount._numerics.quantiles import beta_ppf
from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_integer, check_name, make_rng
from hepcount._util.immutable import Immutable
from hepcount._util.tables import Printable, Table, format_measurement
from hepcount.distributions.beta import Beta, beta_with_auxiliary
from hepcount.distributions.dirichlet_moments import OBJECTIVE_TOTAL, complete_means, match_moments
from hepcount.distributions.inputs import (
    BinValues,
    check_labels,
    check_not_negative,
    check_positive,
    read_count_entries,
    read_entries,
    read_labelled,
    read_layout,
)
from hepcount.distributions.joint import JointDensity
from hepcount.distributions.multivariate import MomentReport, Multivariate
from hepcount.distributions.univariate import check_size
from hepcount.errors import InputError

#: The probability that the grid of `Dirichlet.joint` leaves out on each side.
_OUTSIDE_GRID = 1e-7
_NEGLIGIBLE = 1e-12
_NODES = 32


class Dirichlet(Immutable, Printable, Multivariate):
    """Fractions with density proportional to the product of ``fraction**(concentration - 1)``.

    The means are the concentrations over their sum, and every pair is anticorrelated.
    In a fit it is the Bayesian prior. The likelihood fit reads it as an auxiliary measurement, the
    product of ``fraction**concentration``, which peaks at the means.

    Parameters
    ----------
    concentration
        At least two positive numbers: a sequence, a mapping by label, or a histogram.
    labels
        Names for the entries of a sequence. Wherever a method takes an index, it takes a label too.
    """

    def __init__(self, concentration: Any, *, labels: Sequence[str] | None = None) -> None:
        bins = check_positive(read_labelled(concentration, "concentration", labels), "concentration")
        self._fill(bins, bins.values, objective=False)

    def _fill(self, bins: BinValues, auxiliary_counts: Array, *, objective: bool) -> None:
        if bins.values.size < 2:
            raise InputError(f"a Dirichlet needs at least two fractions, but its length would be {bins.values.size}")
        self._bins = replace(bins, values=frozen(bins.values))
        self._auxiliary_counts = frozen(auxiliary_counts)
        # Whether all that it knows is the counts, which are then `_auxiliary_counts`.
        self._objective = objective

    @staticmethod
    def _build(bins: BinValues, auxiliary_counts: Array, *, objective: bool) -> Dirichlet:
        dirichlet = Dirichlet.__new__(Dirichlet)
        dirichlet._fill(bins, auxiliary_counts, objective=objective)
        return dirichlet

    @staticmethod
    def _informative(layout: BinValues, concentration: Array, report: MomentReport | None) -> Dirichlet:
        prior = Dirichlet._build(replace(layout, values=concentration), concentration, objective=False)
        prior._report = report
        return prior

    @classmethod
    def objective(cls, k: Any) -> Dirichlet:
        """The overall objective prior of Berger, Bernardo and Sun. A likelihood fit leaves these fractions free.

        Parameters
        ----------
        k
            The number of fractions, a list of their labels, or a histogram, whose contents are unused.

        Returns
        -------
        Dirichlet
            Every concentration is 0.8 / k.
        """
        bins = read_layout(k)
        size = bins.values.size
        prior = replace(bins, values=np.full(size, OBJECTIVE_TOTAL / size))
        return cls._build(prior, np.zeros(size), objective=True)

    @classmethod
    def from_moments(
        cls,
        means: Any,
        *,
        stds: Any = None,
        variances: Any = None,
        cov: Any = None,
        labels: Sequence[str] | None = None,
    ) -> Dirichlet:
        """The Dirichlet with these means that comes nearest to the given spreads.

        The means fix every correlation and leave one number, the summed concentration, for all the
        variances. It is fitted by least squares in their logarithms.

        Parameters
        ----------
        means
            A sequence, a mapping or a histogram. If they add up to within 0.01 of 1, they are rescaled.
        stds, variances, cov
            Exactly one of them: a number for each fraction, or the covariance matrix.
        labels
            Names for the entries of a sequence.

        Returns
        -------
        Dirichlet
            See its `moment_report`. A miss above 10% in a standard deviation, or 0.1 in a correlation, warns.
        """
        centres = check_positive(read_labelled(means, "means", labels), "means")
        return cls._informative(centres, *match_moments(centres, stds, variances, cov))

    @classmethod
    def from_partial(cls, k: Any, means: Mapping[Any, float], *, stds: Mapping[Any, float] | None = None) -> Dirichlet:
        """A prior for fractions of which only some are known. The others share the rest evenly.

        Without `stds` this is the two-step prior: start from `objective`, then move the concentrations
        of the known fractions until their means are met. The unknown ones keep 0.8 / k, so it is wide.
        With `stds`, the summed concentration is fitted as in `from_moments`. A Dirichlet has only that
        one scale, so narrow known fractions make the unknown ones narrow too.

        Parameters
        ----------
        k
            All the fractions, as for `objective`.
        means, stds
            Mappings from the index or label of each known fraction.

        Returns
        -------
        Dirichlet
            Of all the fractions.
        """
        layout = read_layout(k)
        return cls._informative(layout, *complete_means(layout, means, stds))

    @classmethod
    def concatenate(cls, parts: Mapping[str, Dirichlet]) -> Dirichlet:
        """Several histograms taken together, as fractions of all their events.

        Each part keeps its own distribution, and `subset` gives it back. The parts' shares follow their summed
        concentrations, and mean something only if the totals were counted in one experiment, not chosen in advance.

        Parameters
        ----------
        parts
            Dirichlets by name.

        Returns
        -------
        Dirichlet
            With the labels "part: label".
        """
        if not isinstance(parts, Mapping) or not parts or not all(isinstance(p, Dirichlet) for p in parts.values()):
            raise InputError(f"parts must map names to Dirichlets, not {parts!r:.80}")
        labels = [
            f"{check_name(name, 'the name of a part')}: {label}"
            for name, part in parts.items()
            for label in part._bins.names()
        ]
        return cls._build(
            BinValues(np.concatenate([part.concentration for part in parts.values()]), tuple(labels)),
            np.concatenate([part._auxiliary_counts for part in parts.values()]),
            objective=all(part._objective for part in parts.values()),
        )

    @property
    def concentration(self) -> Array:
        """The concentration parameters, as a flat read-only array."""
        return self._bins.values

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The names of the fractions, if they have any."""
        return self._bins.labels

    def __len__(self) -> int:
        return self.concentration.size

    def update(self, counts: Any) -> Dirichlet:
        """The posterior after these counts.

        Parameters
        ----------
        counts
            A sequence. A histogram or mapping is matched by label, or lends its labels if the fractions have none.

        Returns
        -------
        Dirichlet
            The counts are added to the concentrations.
        """
        return self._updated(read_count_entries(counts, self._bins, "the Dirichlet"))

    def _updated(self, events: BinValues) -> Dirichlet:
        bins = replace(events, values=self.concentration + events.values)
        return self._build(bins, self._auxiliary_counts + events.values, objective=self._objective)

    def mean(self) -> Array:
        return np.asarray(self.concentration / self.concentration.sum())

    def mode(self) -> Array:
        """The joint maximum, which needs every concentration a to be at least 1.

        Returns
        -------
        array
            (a - 1) / (A - k), with A the summed concentration.
        """
        excess = self.concentration - 1
        self._bins.require(
            (excess >= 0) & excess.any(),
            "with a concentration of {found} the density has no single maximum; use .mean() or .marginal(i).mode()",
        )
        return np.asarray(excess / excess.sum())

    def var(self) -> Array:
        total = self.concentration.sum()
        return np.asarray(self.mean() * (_sum_of_others(self.concentration) / total) / (total + 1))

    def cov(self) -> Array:
        matrix: Array = -np.outer(self.mean(), self.mean()) / (self.concentration.sum() + 1)
        np.fill_diagonal(matrix, self.var())
        return matrix

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        rng, shape, a = make_rng(seed), (*check_size(size), len(self)), self.concentration
        # Ga(a) = Ga(a + 1) U^(1/a), in logarithms: at small concentrations every plain draw can underflow.
        logs = np.log(rng.standard_gamma(a + 1, shape)) - rng.standard_exponential(shape) / a
        return np.asarray(softmax(logs, axis=-1))

    def marginal(self, i: int | str) -> Beta:
        """The distribution of one fraction.

        Parameters
        ----------
        i
            Its index or label.

        Returns
        -------
        Beta
            Beta(a, A - a), with A the summed concentration.
        """
        index = self._bins.position(i)
        (a, b), counts = ((x[index], np.delete(x, index).sum()) for x in (self.concentration, self._auxiliary_counts))
        return beta_with_auxiliary(a, b, counts)

    def reference_marginal(self, i: int | str) -> Beta:
        """The reference posterior if this fraction alone is of interest, for a Dirichlet that began as `objective`.

        Parameters
        ----------
        i
            Its index or label.

        Returns
        -------
        Beta
            Beta(x + 1/2, n - x + 1/2), for x of n counts. The objective prior brings `marginal` close to it.
        """
        if not self._objective:
            raise InputError(
                "the reference posterior would ignore this informative prior; "
                "use .marginal, or start from Dirichlet.objective"
            )
        return Beta.from_counts(self._auxiliary_counts[self._bins.position(i)], self._auxiliary_counts.sum())

    def joint(self, i: int | str, j: int | str, *, bins: int = 100) -> JointDensity:
        """The distribution of two fractions.

        Parameters
        ----------
        i, j
            Their indices or labels.
        bins
            The number of cells along each.

        Returns
        -------
        JointDensity
            With exact moments.
        """
        pair = self._positions([i, j])
        if len(self) == 2:
            raise InputError("two fractions that add up to 1 lie on a line and have no joint density; use .marginal")
        cells = check_integer(bins, "bins", minimum=2)
        (a, b), c = self.concentration[pair], np.delete(self.concentration, pair).sum()
        x_edges, y_edges = _beta_edges(a, b + c, cells), _beta_edges(b, a + c, cells)
        merged = Dirichlet([a, b, c])
        first, second = (f"fraction[{self._bins.names()[index]}]" for index in pair)
        return JointDensity(
            names=(first, second),
            x_edges=x_edges,
            y_edges=y_edges,
            probability=_cell_probabilities(a, b, c, x_edges, y_edges),
            method="exact",
            moments=(merged.mean()[:2], merged.cov()[:2, :2]),
        )

    def merge(self, groups: Iterable[int | str] | Mapping[str, Iterable[int | str]]) -> Dirichlet:
        """Add fractions together, which adds their concentrations.

        Parameters
        ----------
        groups
            One list of entries, or a mapping from new labels to such lists.

        Returns
        -------
        Dirichlet
            A merged entry stands where the earliest of its members stood; the others stay as they are.
        """
        names = self._bins.names()
        if isinstance(groups, Mapping):
            merged = {label: self._positions(members) for label, members in groups.items()}
        else:
            members = self._positions(groups)
            merged = {" + ".join(names[i] for i in members): members}
        taken = set(self._positions([i for members in merged.values() for i in members]))
        entries = [*merged.items(), *((name, [i]) for i, name in enumerate(names) if i not in taken)]
        entries.sort(key=lambda entry: min(entry[1]))
        labelled = self.labels is not None or isinstance(groups, Mapping)
        labels = check_labels([label for label, _ in entries], len(entries)) if labelled else None
        return self._regrouped([members for _, members in entries], labels)

    def subset(self, entries: Iterable[int | str]) -> Dirichlet:
        """The fractions among the events in some entries alone, rescaled to add up to 1.

        Parameters
        ----------
        entries
            Their indices or labels.

        Returns
        -------
        Dirichlet
            They keep their concentrations, and are independent of the subset's share of the whole.
        """
        chosen = self._positions(entries)
        labels = None if self.labels is None else tuple(self.labels[i] for i in chosen)
        return self._regrouped([[i] for i in chosen], labels)

    def _positions(self, entries: Any) -> list[int]:
        if isinstance(entries, str) or not isinstance(entries, Iterable):
            raise InputError(f"expected a list of indices or labels, not {entries!r}")
        positions = [self._bins.position(entry) for entry in entries]
        if not positions:
            raise InputError("the list of indices or labels is empty")
        if len(set(positions)) < len(positions):
            repeated = next(i for i in positions if positions.count(i) > 1)
            raise InputError(f"fraction {self._bins.names()[repeated]!r} is named twice")
        return positions

    def _regrouped(self, groups: list[list[int]], labels: tuple[str, ...] | None) -> Dirichlet:
        concentration, counts = (
            np.array([values[members].sum() for members in groups])
            for values in (self.concentration, self._auxiliary_counts)
        )
        return self._build(BinValues(concentration, labels), counts, objective=self._objective)

    def _table(self) -> Table:
        columns = zip(self.concentration, self.mean(), self.std(), strict=True)
        rows = ([f"{a:g}", format_measurement(mean, std)] for a, mean, std in columns)
        return self._bins.table("Dirichlet", ["fraction", "concentration", "mean +- std"], rows)


def dirichlet_with_auxiliary(concentration: ArrayLike, auxiliary_counts: ArrayLike) -> Dirichlet:
    """Dirichlet(concentration) as the prior, with the multinomial of `auxiliary_counts` as the constraint."""
    bins = Dirichlet(concentration)._bins
    counts = read_entries(auxiliary_counts, "auxiliary counts", bins, "concentration")
    counts = check_not_negative(counts, "auxiliary counts")
    objective = np.allclose(bins.values - counts.values, OBJECTIVE_TOTAL / bins.values.size, rtol=1e-9, atol=0)
    return Dirichlet._build(bins, counts.values, objective=bool(objective))


def _sum_of_others(values: Array) -> Array:
    others: Array = values.sum() - values
    # Only the largest entry can cancel against the sum.
    others[values.argmax()] = np.delete(values, values.argmax()).sum()
    return others


def _beta_edges(a: float, b: float, cells: int) -> Array:
    """Even cells over nearly all of Beta(a, b), reaching 0 or 1 if that is less than a cell away."""
    low, high = beta_ppf(a, b, [_OUTSIDE_GRID, 1 - _OUTSIDE_GRID])
    width = max((high - low) / cells, 1e-14)
    low, high = (0.0 if low < width else low), (1.0 if 1 - high < width else high)
    if high - low < width:  # all of it within rounding of an end
        low, high = max(low - cells * width, 0.0), min(high + cells * width, 1.0)
    return np.linspace(low, high, cells + 1)


def _cell_probabilities(a: float, b: float, c: float, x_edges: Array, y_edges: Array) -> Array:
    """The probability in each cell, for (x, y, rest) ~ Dir(a, b, c).

    The density can be infinite on all three sides of the triangle, so it is never evaluated: x is Beta(a, b + c), and
    y / (1 - x) an independent Beta(b, c). The integral over y is an incomplete beta function, and that over x is a
    Gauss-Legendre sum over x's own quantiles.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    t = (nodes + 1) / 2
    # Crowding the nodes at both ends tames the power laws there.
    steps, weights = t**2 * (3 - 2 * t), 3 * weights * t * (1 - t)

    def rest_at_nodes(start: Array, stop: Array) -> Array:
        x = beta_ppf(a, b + c, start[:, None] + (stop - start)[:, None] * steps)
        return np.asarray(np.maximum(1 - x, 1e-300))

    u = betainc(a, b + c, x_edges)
    whole_cells = rest_at_nodes(u[:-1], u[1:])
    ratios = np.maximum(beta_ppf(b, c, [_NEGLIGIBLE, 1 - _NEGLIGIBLE]), 1e-300)
    below = np.zeros((len(x_edges) - 1, len(y_edges)))
    for column, y in enumerate(y_edges):
        if y == 0:
            continue
        # P(below y, given x) rises from 0 to 1 between these two quantiles of x. Cutting the cells there
        # puts the kink at x + y = 1, or the step of a narrow ridge, at the end of an integral.
        rise, top = betainc(a, b + c, np.clip(1 - y / ratios, 0, 1))
        start, stop = np.clip(u[:-1], rise, top), np.clip(u[1:], rise, top)
        live = stop > start
        cut = live & ((start != u[:-1]) | (stop != u[1:]))
        rest = whole_cells.copy()
        rest[cut] = rest_at_nodes(start[cut], stop[cut])
        below[live, column] = (stop - start)[live] * (betainc(b, c, np.minimum(y / rest[live], 1)) @ weights)
        below[:, column] += np.diff(np.maximum(u, top))
    return np.asarray(np.maximum(np.diff(below, axis=1), 0.0))
