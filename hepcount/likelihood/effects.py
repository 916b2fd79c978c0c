"""What Norms and shared shifts do to the cells, for batches of points (P, N)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hepcount._util.arrays import Array
from hepcount.likelihood.interpolation import CombineFactors, NormFactors, code_4_coefficients
from hepcount.model.terms.tables import NO_FACTOR, Cells

#: A dense array or a SciPy sparse one, which has no type information.
Matrix: TypeAlias = Any


def linear_map(rows: Array, columns: Array, values: Array | float, shape: tuple[int, int]) -> Matrix:
    """A matrix from its entries: dense while that is quicker, sparse beyond."""
    if shape[0] * shape[1] <= 4000 + 12 * len(rows):
        dense = np.zeros(shape)
        np.add.at(dense, (rows, columns), values)
        return dense
    return sparse.csr_array((np.broadcast_to(values, len(rows)).astype(float), (rows, columns)), shape=shape)


class Norms:
    """Processes with the same Norms form one group, which is evaluated once."""

    def __init__(self, cells: Cells) -> None:
        self.rows, row = np.unique(cells.norms.parameter, return_inverse=True)
        table = np.ones((2, 2, len(self.rows), cells.process.max() + 1))
        table[cells.is_combine.astype(int), :, row, cells.norms.target] = np.transpose(cells.norms[2:])
        distinct, group = np.unique(table, axis=3, return_inverse=True)
        #: (HistFactory's or Combine's, up or down, parameters, groups)
        self.factors: Array = distinct
        interpolations: list[type[NormFactors | CombineFactors]] = [NormFactors, CombineFactors]
        kinds = zip(interpolations, distinct, strict=True)
        self._kinds: list[Callable[[Array], tuple[Array, Array]]] = [
            kind(*factors) for kind, factors in kinds if (factors != 1).any()
        ]
        #: ln(up * down) / 2 by parameter and group. It is doubled for Combine, whose two sides join within half a
        #: sigma, so that their curvature at zero is twice as large.
        self.even_parts: Array = np.tensordot([0.5, 1.0], np.log(distinct).sum(axis=1), 1)
        self.group_of_cell, self.groups = group.ravel()[cells.process], distinct.shape[3]
        count = len(cells.bin)
        self.to_groups = linear_map(self.group_of_cell, np.arange(count), 1.0, (self.groups, count))

    @property
    def can_be_negative(self) -> Array:
        """A mask of the cells with a Norm so large, about 25 or more, that its polynomial dips below zero."""
        up, down = self.factors[0]
        rows, groups = np.nonzero(np.abs(np.log(self.factors[0])).max(axis=0) > 1)
        powers = np.linspace(-1, 1, 401) ** np.arange(1, 7)[:, None]
        dips = (code_4_coefficients(up[rows, groups], down[rows, groups]) @ powers).min(axis=1) < -1
        return np.isin(self.group_of_cell, groups[dips])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Each cell's factor (cells, N), and the slopes of the groups' logarithms (parameters, groups, N)."""
        (factors, slopes), *others = (kind(x[self.rows]) for kind in self._kinds)
        for other, other_slopes in others:
            factors, slopes = factors * other, slopes + other_slopes
        return factors[self.group_of_cell], slopes


class SharedShifts:
    """Cells u x of one bin that share the parameter x of a `Shift`, and together add x |u|.

    Each gets the weight u / |u|. Those weights are a unit vector along u, so the sum is stationary in them,
    and its derivatives are exact with the weights taken as constants.
    """

    def __init__(self, cells: Cells) -> None:
        shifted = np.flatnonzero(cells.rules.shift != NO_FACTOR)
        places = cells.rules.shift[shifted] * (cells.bin.max(initial=0) + 1) + cells.bin[shifted]
        _, place, sharing = np.unique(places, return_inverse=True, return_counts=True)
        #: The cells, and the slot of x in each.
        self.cells = shifted[sharing[place] > 1]
        self.slots = (cells.factors[:, self.cells] == cells.rules.shift[self.cells]).argmax(axis=0)
        groups, self._group = np.unique(place[sharing[place] > 1], return_inverse=True)
        self._to_groups = linear_map(self._group, np.arange(len(self.cells)), 1.0, (len(groups), len(self.cells)))
        errors = cells.nominal[self.cells, None]
        self._nominal_weights = errors / self._lengths(errors)

    def weights(self, by_factor: Array) -> Array:
        """From the cells' derivatives by their slots, (slots, cells, N). Where all u vanish, the errors give them."""
        sizes = by_factor[self.slots, self.cells]
        lengths = self._lengths(sizes)
        return np.where(lengths > 0, sizes / np.where(lengths > 0, lengths, 1.0), self._nominal_weights)

    def _lengths(self, sizes: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.sqrt(self._to_groups @ sizes**2)[self._group])
