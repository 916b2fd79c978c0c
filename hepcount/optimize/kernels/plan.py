"""How a compiled fit arranges a likelihood's parameters and floors, as flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.kernels.tables import Tables
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.covariance import places_within


class FitPlan(NamedTuple):
    """The Jacobian has a column for each of G global parameters, and then a few that each bin uses for its own."""

    #: For each parameter its column, and the number of columns.
    column: Array
    columns: int
    global_rows: Array
    per_bin_rows: Array
    bin_of: Array
    #: A mask of the global parameters that are solved for directly, and whether that is all of them. The others are
    #: eliminated in the space of bins.
    is_direct: Array
    is_all_direct: bool
    #: The parameters of correlated blocks and equalities, their precision, and each parameter's place there or -1.
    coupled: Array
    precision: Array
    place_in_coupled: Array
    #: (equalities, P)
    equalities: Array
    #: The cells with a floor. The entries of `Tables.interpolated` of the k-th are ``entry[first[k]:first[k + 1]]``.
    floored: Array
    first: Array
    entry: Array


def plan_of(likelihood: Likelihood, tables: Tables, is_unmeasured: Array) -> FitPlan:
    """A per-bin parameter whose constraint term has no curvature, as the mask says, is taken for a global one."""
    parameters, jacobian, size = likelihood.parameters, likelihood.jacobian, len(likelihood.parameters)
    per_bin = jacobian.per_bin_rows[~is_unmeasured[jacobian.per_bin_rows]]
    rows, bins = np.setdiff1d(np.arange(size), per_bin), likelihood.structure.only_bin[per_bin]
    column = np.empty(size, dtype=int)
    # Parameters that move no bin share one column, which stays zero.
    column[rows], column[per_bin] = np.arange(len(rows)), len(rows) + np.where(bins < 0, 0, 1 + places_within(bins))
    is_coupled = np.array(parameters.equalities.any(axis=0))
    for block in parameters.blocks:
        is_coupled[block.index] = True
    coupled = np.flatnonzero(is_coupled)
    place = np.where(is_coupled, np.cumsum(is_coupled) - 1, -1)
    # Curvature across the equalities changes no step that keeps them, and makes the matrix regular.
    ties = parameters.equalities[:, coupled]
    ties = ties / np.linalg.norm(ties * likelihood.scales[coupled], axis=1, keepdims=True)
    precision = ties.T @ ties
    for block in parameters.blocks:
        precision[np.ix_(place[block.index], place[block.index])] += block.precision
    is_all_direct = len(rows) <= likelihood.yields.bins
    targets = tables.interpolated.target
    floored = np.intersect1d(np.flatnonzero(np.isfinite(tables.cells.floor) & ~tables.cells.is_logarithmic), targets)
    entry = np.flatnonzero(np.isin(targets, floored))
    entry = entry[np.argsort(targets[entry], kind="stable")]
    return FitPlan(
        column=column.astype(np.uint32),
        columns=int(column.max()) + 1,
        global_rows=rows.astype(np.uint32),
        per_bin_rows=per_bin.astype(np.uint32),
        bin_of=np.maximum(bins, 0).astype(np.uint32),
        is_direct=is_all_direct | is_coupled[rows],
        is_all_direct=bool(is_all_direct),
        coupled=coupled.astype(np.uint32),
        precision=precision,
        place_in_coupled=place,
        equalities=np.array(parameters.equalities, order="C"),
        floored=floored.astype(np.uint32),
        first=np.append(np.searchsorted(targets[entry], floored), len(entry)).astype(np.uint32),
        entry=entry.astype(np.uint32),
    )
