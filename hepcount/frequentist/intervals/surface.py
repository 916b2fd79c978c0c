"""The likelihood of the observed data around one best fit, with some parameters held there."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import FitError
from hepcount.model.parameters import Kind
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.crossing import Crossing, find_sure_crossing
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.minimum import ROUGH, TOLERANCE, Minimum
from hepcount.optimize.scans import inner_values
from hepcount.optimize.search import is_convex, local_minima

#: A unit vector that others reproduce to this precision adds nothing to them.
_DEPENDENT = 1e-6
#: A step of this many widths raises -ln L by about 1e-3, unless the profile is flat.
_PROBE, _FLAT = 0.05, 1e-9
#: A bin whose processes cancel to fewer events than this rests on the rule of negative yields.
_EMPTY = 1e-6
#: A calculation starts again this often at most, each time from a better fit that it has found.
_MOST_RESTARTS = 5

Answer = TypeVar("Answer")


class BetterFitError(Exception):
    """A conditional fit went below the best fit and has replaced it, so the surface is out of date."""


class LikelihoodSurface:
    """Every fit here keeps the `held` parameters at their best fit, and reports a better minimum if it finds one."""

    def __init__(self, fits: ObservedFits, held: Collection[int] = ()) -> None:
        self.fits, self.likelihood, self.best = fits, fits.likelihood, fits.best
        self.hold = {row: float(self.best.x[row, 0]) for row in held}

    @property
    def is_outdated(self) -> bool:
        """Whether a better fit has been found since."""
        return bool(self.fits.best.is_below(self.best.value[0], ROUGH)[0])

    @cached_property
    def minima(self) -> Minimum:
        """The local minima, the best fit among them."""
        if is_convex(self.likelihood):
            return self.best
        found = local_minima(self.likelihood, self.likelihood.data, self.best.x, self.hold) if self.hold else None
        return self._checked(self.fits.minima if found is None else found)

    @cached_property
    def values(self) -> Array:
        """The best fit (P,) as a user sees it: infinite for a parameter that the fit has followed that far."""
        values = self.best.x[:, 0].copy()
        for row in self.likelihood.structure.nonlinear_rows.tolist():
            if np.isfinite(inner_values(self.likelihood, self.best.x, row)[0]):
                lower, upper = self.likelihood.parameters.support(row)
                values[row] = (
                    upper if np.isfinite(lower) else lower if np.isfinite(upper) else np.copysign(np.inf, values[row])
                )
        return np.asarray(values)

    def is_at_boundary(self, index: int) -> bool:
        """Whether this parameter's best fit is at a limit, or empties a bin that the parameter acts on."""
        structure, yields = self.likelihood.structure, self.likelihood.yields
        if self.values[index] in self.likelihood.parameters.support(index):
            return True
        bins = structure.bins_of(structure.cells_moved_by([index]) & structure.is_signed)
        if not len(bins := bins[structure.can_be_negative[bins]]):
            return False
        at = yields.expand(self.best.x)
        sizes = structure.sum_by_bin(np.abs(at.cells))[bins]
        return bool(((yields.unshaped_total(at)[bins] < _EMPTY) & (sizes > _EMPTY)).any())

    def rise(self, found: Minimum) -> Array:
        """-2 ln(L / L_max) of these fits."""
        return np.asarray(2 * np.maximum(found.value - self.best.value[0], 0))

    def at(
        self,
        fix: Mapping[int, Array | float],
        start: Array | None = None,
        *,
        tolerance: float = TOLERANCE,
        effort: Effort = Effort.RESCUED,
    ) -> Minimum:
        """Conditional fits; by default they start from the best fit."""
        start = self.best.x if start is None else start
        found = fit(self.likelihood, fix={**self.hold, **fix}, start=start, tolerance=tolerance, effort=effort)
        return self._checked(found)

    def crossings(self, index: int, z: Array, sides: Array, origins: Array, bound: Array | None = None) -> Crossing:
        """Where the profile of one parameter reaches `z`, outwards from `origins` (P, N), which lie below that."""
        likelihood, size = self.likelihood, len(sides)
        inside = self.best.take(np.zeros(size, dtype=int))._replace(x=np.broadcast_to(origins, (len(origins), size)))
        found = find_sure_crossing(likelihood, likelihood.data, inside, index, z, sides, hold=self.hold, bound=bound)
        self._checked(found.last)
        if not found.converged.all():
            raise FitError(
                f"the profile likelihood of {likelihood.parameters.names[index]!r} could not be followed to "
                f"{z[np.argmin(found.converged)]:.3g} sigma"
            )
        return found

    def is_degenerate(self, index: int) -> bool:
        """Whether other free parameters can make up for a change of this one, at no cost in likelihood."""
        likelihood, jacobian = self.likelihood, self.likelihood.jacobian
        free = likelihood.parameters.of_kind(Kind.FREE)
        if index not in free or not len(others := np.setdiff1d(free, [index, *self.hold])):
            return False
        slopes = jacobian(likelihood.yields.expand(self.best.x)).of_global[..., 0]
        slopes = slopes[np.searchsorted(jacobian.global_rows, [index, *others])]
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        if np.isfinite(lengths).all():
            own, *rest = slopes / np.where(lengths > 0, lengths, 1.0)
            columns = np.transpose(rest)
            if np.linalg.norm(own - columns @ np.linalg.lstsq(columns, own, rcond=None)[0]) > _DEPENDENT:
                return False
        # Limits may still stand in the way.
        centre, step = self.best.x[index, 0], _PROBE * likelihood.scales[index]
        nearby = np.clip(centre + np.array([-step, step]), *likelihood.parameters.support(index))
        found = self.at({index: nearby[np.abs(nearby - centre) > step / 2]}, effort=Effort.QUICK)
        return bool((found.value < self.best.value[0] + _FLAT).any())

    def _checked(self, found: Minimum) -> Minimum:
        if found.is_below(self.best.value[0], ROUGH).any():
            self.fits.improve(found)
        if self.is_outdated:
            raise BetterFitError
        return found


def around_best_fit(
    fits: ObservedFits, calculation: Callable[[LikelihoodSurface], Answer], held: Collection[int] = ()
) -> Answer:
    """The calculation's answer, from the first surface on which it finds no better fit."""
    for _ in range(_MOST_RESTARTS):
        try:
            return calculation(LikelihoodSurface(fits, held))
        except BetterFitError:
            continue
    raise FitError("the likelihood has too many maxima to find the highest")
