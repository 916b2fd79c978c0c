"""Dirichlet concentrations out of means and spreads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_covariance, check_number
from hepcount.distributions.inputs import BinValues, check_positive, read_entries
from hepcount.distributions.multivariate import MomentReport, compare_moments
from hepcount.errors import InputError, warn

#: Berger, Bernardo and Sun's overall objective prior shares this concentration out evenly.
OBJECTIVE_TOTAL = 0.8
_ROUNDING_OF_MEANS = 0.0101
_MISS_THAT_WARNS = 0.1


def match_moments(centres: BinValues, stds: Any, variances: Any, cov: Any) -> tuple[Array, MomentReport]:
    """The concentrations for the means of all fractions, and how far they miss the spreads."""
    if abs(centres.values.sum() - 1) > _ROUNDING_OF_MEANS:
        raise InputError(
            f"means must add up to 1, not {centres.values.sum():g}; "
            "if only some fractions are known, use Dirichlet.from_partial"
        )
    fractions = centres.values / centres.values.sum()
    total, report = _fit_total(centres, fractions, _read_spread(centres, stds, variances, cov))
    return total * fractions, report


def complete_means(layout: BinValues, means: Any, stds: Any) -> tuple[Array, MomentReport | None]:
    """The concentrations for the means of some fractions, and how far they miss any `stds`."""
    size = layout.values.size
    known = _by_position(layout, means, "means")
    rest = 1 - sum(known.values())
    if len(known) == size:
        raise InputError("every fraction is known; use Dirichlet.from_moments")
    if rest < 1e-12:
        raise InputError(f"the known means add up to {1 - rest:g}, which leaves nothing for the others")
    fractions = np.array([known.get(i, rest / (size - len(known))) for i in range(size)])
    total, report = OBJECTIVE_TOTAL * (1 - len(known) / size) / rest, None
    if stds is not None:
        widths = _by_position(layout, stds, "stds")
        if set(widths) != set(known):
            raise InputError("means and stds must name the same fractions")
        centres = BinValues(fractions[list(known)], tuple(layout.names()[i] for i in known))
        total, report = _fit_total(centres, centres.values, np.array([widths[i] for i in known]) ** 2)
    return total * fractions, report


def _read_spread(means: BinValues, stds: Any, variances: Any, cov: Any) -> Array:
    """The variances, or the covariance matrix if that was given."""
    if sum(one is not None for one in (stds, variances, cov)) != 1:
        raise InputError("give exactly one of stds, variances and cov")
    if cov is not None:
        matrix = check_covariance(cov, means.values.size, "cov")
        check_positive(replace(means, values=np.diag(matrix)), "the variances in cov")
        return matrix
    source, what = (variances, "variances") if stds is None else (stds, "stds")
    values = check_positive(read_entries(source, what, means, "means"), what).values
    return values if stds is None else values**2


def _fit_total(means: BinValues, fitted_means: Array, spread: Array) -> tuple[float, MomentReport]:
    """The summed concentration A, by least squares in the logarithms of the variances m (1 - m) / (A + 1)."""
    variances = np.diag(spread) if spread.ndim == 2 else spread
    widest = fitted_means * (1 - fitted_means)
    replace(means, values=np.sqrt(variances)).require(
        variances < widest,
        "a fraction of mean m must have a standard deviation below sqrt(m (1 - m)), but found {found}",
    )
    total = float(np.expm1(np.mean(np.log(widest / variances))))
    unit = widest if spread.ndim == 1 else np.diag(fitted_means) - np.outer(fitted_means, fitted_means)
    report = compare_moments(means.names(), means.values, spread, fitted_means, unit / (total + 1))
    if max(report.std_miss, report.correlation_miss or 0) > _MISS_THAT_WARNS:
        warn(
            "moments-missed",
            f"a Dirichlet has one number for all its spreads, and cannot match these: "
            f"the {report._summary()}. See .moment_report()",
        )
    return total, report


def _by_position(layout: BinValues, values: Any, what: str) -> dict[int, float]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{what} must map the index or label of each known fraction to a number, not {values!r:.80}")
    found = {
        layout.position(key): check_number(value, f"{what}[{key!r}]", positive=True) for key, value in values.items()
    }
    if len(found) < len(values):
        raise InputError(f"{what} names a fraction twice")
    return found
