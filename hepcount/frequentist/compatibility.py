"""The likelihood-ratio test that several parameters have one common value."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Number, Table
from hepcount.errors import Advice, FitError, InputError, WarningText
from hepcount.frequentist.intervals.profiler import Profiler
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.frequentist.subject import Subject, describe
from hepcount.optimize.diagnostics import conditional_fit_warnings
from hepcount.optimize.fit import Effort, require_converged
from hepcount.optimize.minimum import Minimum

#: Common values that are tried first, across the parameters' own best fits.
_TRIALS = 15
#: In widths of the best measured parameter: the step for a second derivative, and the precision of the minimum.
_STEP, _PRECISION = 1e-3, 1e-6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Compatibility(Subject, Record):
    """The test that several parameters are equal. `Profile.compatibility` makes it.

    Attributes
    ----------
    values
        The best fit of each parameter, by its name.
    common
        The best fit when all are one.
    statistic
        -2 ln of the ratio of these two fits' likelihoods.
    degrees_of_freedom
        One less than the number of parameters.
    p_value
        The chance of a larger statistic if they are equal, from the chi-squared distribution.
    """

    values: Mapping[str, float]
    common: float
    statistic: float
    degrees_of_freedom: int
    p_value: float

    def _table(self) -> Table:
        rows: list[tuple[str, Cell]] = [(self._label(name), Number(x)) for name, x in self.values.items()]
        rows += [
            ("common value", Number(self.common)),
            ("-2 ln(likelihood ratio)", Number(self.statistic, decimals=2)),
            ("degrees of freedom", Number(self.degrees_of_freedom, decimals=0)),
            ("p-value", Number(self.p_value)),
        ]
        return Table("Compatibility with one common value", (), rows, [*self._data_notes(), *self._notes()])


def compatibility(profiler: Profiler, rows: Sequence[int]) -> Compatibility:
    surface, likelihood = profiler.surface, profiler.surface.likelihood
    names, best = [likelihood.parameters.names[row] for row in rows], surface.best.x[list(rows), 0]
    if len(rows) < 2:
        raise InputError(
            "the test of compatibility needs two parameters or more; give each channel or process a strength of its "
            f"own, as in {Advice.STRENGTHS}"
        )
    if likelihood.parameters.equalities[:, list(rows)].any():
        raise InputError("fractions and fully correlated parameters are tied to each other, so they cannot be tested")
    lower, upper = np.transpose([likelihood.parameters.support(row) for row in rows])
    if lower.max() > upper.min():
        raise InputError(f"the limits of {', '.join(names)} leave them no common value")
    common = _common_fit(surface, rows, (float(lower.max()), float(upper.min())))
    statistic = float(surface.rise(common)[0])
    warnings = [warning for row in rows for warning in profiler.warnings_about(row)]
    warnings += conditional_fit_warnings(likelihood, common, rows[:1])
    if (at_limit := (best == lower) | (best == upper)).any():
        text = (
            f"the best fit of {names[at_limit.argmax()]!r} is at its limit, where the chi-squared distribution makes "
            f"the p-value too large; give the parameters {Advice.EITHER_SIGN}"
        )
        warnings.append(WarningText("fit-at-limit", text))
    return Compatibility(
        values=dict(zip(names, best.tolist(), strict=True)),
        common=float(common.x[rows[0], 0]),
        statistic=statistic,
        degrees_of_freedom=len(rows) - 1,
        p_value=float(chdtrc(len(rows) - 1, statistic)),
        method="asymptotic likelihood-ratio test",
        warnings=tuple(dict.fromkeys(warnings)),
        **describe(likelihood, names[0], names),
    )


def _common_fit(surface: LikelihoodSurface, rows: Sequence[int], limits: tuple[float, float]) -> Minimum:
    """Downhill from the best of a few trials, to where the parameters' slopes add up to zero."""
    best, width = surface.best.x[list(rows), 0], float(surface.likelihood.scales[list(rows)].min())
    trials = np.unique(np.clip(np.append(best, np.linspace(best.min() - width, best.max() + width, _TRIALS)), *limits))
    tried = surface.at(dict.fromkeys(rows, trials))
    lowest = tried.take([int(tried.value.argmin())])
    origin, side = lowest.x[rows[0], 0], -1 if lowest.slope[list(rows)].sum() > 0 else 1
    room = abs(limits[side > 0] - origin)
    if room == 0 or math.isinf(lowest.value[0]):
        return require_converged(surface.likelihood, lowest, rows)

    def slope(distance: Array, _: Array) -> tuple[Array, Array]:
        step = min(_STEP * width, distance[0] / 2)
        values = np.clip(origin + side * (distance - [0, step]), *limits)
        fits = surface.at(dict.fromkeys(rows, values), lowest.x)
        here, before = np.where(np.isfinite(fits.value), side * fits.slope[list(rows)].sum(axis=0), np.inf).tolist()
        return np.array([here]), np.array([(here - before) / step])

    root = find_roots(slope, np.zeros(1), Open(width, room), Tolerance(_PRECISION / width, width=_PRECISION * width))
    if not root.converged[0] or math.isinf(root.x[0]):
        raise FitError("the fit with one common value did not converge")
    value = np.clip(origin + side * root.x, *limits)
    found = surface.at(dict.fromkeys(rows, value), lowest.x, effort=Effort.THOROUGH)
    return require_converged(surface.likelihood, found if found.value[0] <= lowest.value[0] else lowest, rows)
