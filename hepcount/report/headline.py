"""The numbers that open the report, taken from the records of its parts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from hepcount._util.tables import Cell, Measurement, Number, Range, Table, format_level, plain_label
from hepcount.records import CLsLimit, GoodnessOfFit, Significance, Summary
from hepcount.studies.fitted import HasWarnings

Row: TypeAlias = tuple[str, Cell, str]

_MOST_PARAMETERS = 4


def headline(records: Mapping[str, Any]) -> Table | None:
    """From the records so far, by the name of their study; None while there is nothing to say."""
    rows = [*_estimates(records.get("result"), records.get("profile")), *_limits(records)]
    if "significance" in records:
        rows += _significance(records["significance"])
    if "goodness_of_fit" in records:
        rows += _goodness(records["goodness_of_fit"])
    return Table("", (), [(what, _written(cell), how) for what, cell, how in rows]) if rows else None


def _written(cell: Cell) -> str:
    """Rounded by itself, since the rows are of different quantities."""
    return Table("", (), [[cell]]).text().strip().replace("+-", "\N{PLUS-MINUS SIGN}")


def _doubt(record: HasWarnings) -> str:
    return "; SEE WARNINGS" if record.warnings else ""


def _estimates(summary: Summary | None, profile: Any) -> Iterator[Row]:
    curves, blocks = profile.curves if profile else {}, summary.parameters if summary else {}
    for name in list(curves or blocks)[:_MOST_PARAMETERS]:
        label = plain_label(blocks[name].label) if name in blocks else name
        if name in curves:
            best, interval = profile.values[name], curves[name].interval
            value: Cell = Measurement(best, interval.upper - best, best - interval.lower)
            how = f"profile likelihood, {format_level(interval.cl)} interval"
            if interval.lower_at_boundary or interval.upper_at_boundary or math.isinf(interval.upper - interval.lower):
                value, how = Number(best) if best else "0", f"{how} {_written(Range.of(interval))}"
            yield f"{label}, best fit", value, how
        if name in blocks and math.isfinite((posterior := blocks[name].posterior).std):
            how = f"mean and standard deviation, {posterior.prior} prior"
            yield f"{label}, posterior", Measurement(posterior.mean, posterior.std), how


def _limits(records: Mapping[str, Any]) -> Iterator[Row]:
    cls: CLsLimit | None = records.get("cls_limit")
    summary: Summary | None = records.get("result")
    name = cls.parameter if cls else next(iter(summary.parameters), None) if summary else None
    block = summary.parameters.get(name) if summary and name else None
    if block and not block.has_limit:
        return
    if cls:
        title = f"{format_level(cls.cl)} CLs {'lower limit' if cls.kind == 'lower' else 'limit'} on {cls.parameter}"
        _, low, median, high, _ = sorted(cls.expected)
        if not cls.is_asimov:
            yield title, Number(cls.observed), f"asymptotic{_doubt(cls)}"
        yield f"{title}, expected", Measurement(median, high - median, median - low), "median without a signal"
    # Asimov data for the estimates have a signal, so their limit comes from a study of its own.
    if "posterior" in records:
        ((prior, answer),) = records["posterior"].answers.items()
        title = f"{format_level(records['posterior'].limit_cl)} Bayesian limit on {records['posterior'].parameter}"
        if answer.upper_limit is not None:
            yield f"{title}, expected", Number(answer.upper_limit), f"{prior} prior, on Asimov data"
    elif summary and block and not summary.model.asimov:
        lower, upper = block.posterior.lower_limit, block.posterior.upper_limit
        side, limit = ("limit", upper) if lower is None else ("lower limit", lower)
        how = f"{block.posterior.prior} prior{_doubt(block.posterior)}"
        if block.few_events:
            how += f"; few events, so it covers only {block.few_events.coverage:.0%} of the time"
        if limit is not None and math.isfinite(limit):
            yield f"{format_level(summary.limit_cl)} Bayesian {side} on {name}", Number(limit), how


def _significance(test: Significance) -> Iterator[Row]:
    if not test.is_asimov:
        yield "significance", Number(test.z, decimals=2), f"standard deviations; p = {test.p_value:.2g}{_doubt(test)}"
    yield "significance, expected", Number(test.expected_z, decimals=2), f"median at {test.parameter} = {test.mu:g}"


def _goodness(check: GoodnessOfFit) -> Iterator[Row]:
    if check.degrees_of_freedom <= 0:
        yield "goodness of fit", "no test", "there are as many free parameters as bins"
    elif check.p_value is not None:
        yield "goodness of fit", Measurement(check.p_value, check.p_value_error), "p-value of the saturated model"
