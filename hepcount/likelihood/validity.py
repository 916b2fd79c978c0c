"""Where a fit has left the range in which its model holds: a quadrature's, a morph's, or the one that Combine has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import WarningText
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.formula import CubicTable, Expression
from hepcount.model.line_shapes import COARSE, quadrature_error
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import NO_FACTOR

#: In sigmas: of a shape, and of an lnN, a shapeN or a shift of autoMCStats.
_SHAPE_RANGE, _OTHER_RANGE = 4.0, 7.0


def validity_warnings(likelihood: Likelihood, x: Array) -> tuple[WarningText, ...]:
    """For the fitted points (P, N) that a result rests on."""
    names = likelihood.parameters.names
    by_code = {
        warning.code: warning
        for point in (x.T if likelihood.yields.formulas else ())
        for warning in _curve_warnings(likelihood, dict(zip(names, point.tolist(), strict=True)))
    }
    return (*by_code.values(), *combine_range_warnings(likelihood, x))


def beyond_templates(likelihood: Likelihood, values: Mapping[str, float]) -> Iterator[str]:
    """A text for each `Morph` that these values take beyond its templates."""
    for integral in likelihood.structure.integrals:
        *argument, (_, table) = integral.integrand.nodes
        if isinstance(table, CubicTable) and integral.rule is None:
            expression, low, high = Expression(tuple(argument)), table.knots[0], table.knots[-1]
            if not low <= (value := float(expression.evaluate(values))) <= high:
                yield f"{expression} is {value:g}, beyond the templates of a Morph, from {low:g} to {high:g}"


def _curve_warnings(likelihood: Likelihood, values: Mapping[str, float]) -> Iterator[WarningText]:
    for text in beyond_templates(likelihood, values):
        yield WarningText(
            "beyond-templates", f"in a fit {text}. The yields stay as they are at the last; add templates"
        )
    for integral in likelihood.structure.integrals:
        if integral.is_quadrature and (error := quadrature_error(integral, values)) > COARSE:
            at = ", ".join(f"{name} = {values[name]:.4g}" for name in integral.integrand.names)
            yield WarningText(
                "coarse-curve",
                f"a fit ends at {at}, where the integral of a Curve over a bin is off by {100 * error:.2g}%; start its "
                "parameters there, so that it gets a finer quadrature, or use a named shape",
            )


def combine_range_warnings(likelihood: Likelihood, x: Array) -> tuple[WarningText, ...]:
    """A model that is no datacard gets none."""
    parameters, ranges = likelihood.parameters, _combine_ranges(likelihood)
    pulls = np.abs(x).max(axis=1)
    row = int(np.argmax(pulls / ranges))
    if not pulls[row] > ranges[row]:
        return ()
    text = (
        f"a fit pulls {parameters.names[row]!r} by {pulls[row]:.1f} sigma, where Combine stops it at "
        f"{ranges[row]:g}, so their results differ; the model describes these data badly"
    )
    return (WarningText("beyond-combine-range", text),)


def _combine_ranges(likelihood: Likelihood) -> Array:
    cells, parameters = likelihood.yields.cells, likelihood.parameters
    rules, ranges = cells.rules, np.full(len(parameters), np.inf)
    of_card = (rules.keeps_total | rules.is_clipped)[cells.shapes.target]
    ranges[cells.norms.parameter[cells.is_combine]] = ranges[rules.shift[rules.shift != NO_FACTOR]] = _OTHER_RANGE
    ranges[cells.shapes.parameter[of_card]] = _OTHER_RANGE
    ranges[cells.shapes.parameter[of_card & ~rules.is_logarithmic[cells.shapes.target]]] = _SHAPE_RANGE
    # One with a range of its own, as from a param line, has that range in both programs.
    is_unbounded = (parameters.kind == Kind.NORMAL) & np.isinf(parameters.upper) & ~parameters.fixed
    return np.where(is_unbounded, ranges, np.inf)
