"""Both answers in one record: the table of a fit, and its JSON."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import TypeAlias

from hepcount._util.arrays import Array
from hepcount._util.records import Storable, warning_notes
from hepcount._util.tables import Cell, Measurement, Number, Printable, Range, Table, format_level, plain_label, plural
from hepcount.distributions.interval import Interval
from hepcount.errors import Advice
from hepcount.studies.fitted import data_remark, distinct, with_unit

_STRONGEST_SHOWN = 6

Row: TypeAlias = tuple[str, Cell, Cell]


@dataclass(frozen=True, kw_only=True)
class DataSummary:
    """What was fitted.

    Attributes
    ----------
    channels, masked
        The names of all channels, and of those that the fit leaves out.
    bins, events, parameters
        How many there are. Masked channels add no events.
    asimov
        Whether any channel has Asimov data.
    notes
        How the input was read.
    """

    channels: tuple[str, ...]
    bins: int
    events: float
    parameters: int
    asimov: bool
    notes: tuple[str, ...]
    masked: tuple[str, ...] = ()

    def __str__(self) -> str:
        sizes = plural(len(self.channels), "channel"), plural(self.bins, "bin"), plural(self.events, "event")
        return ", ".join(sizes) + data_remark(self.asimov, self.masked)


@dataclass(frozen=True, kw_only=True)
class PosteriorSummary:
    """One parameter's marginal posterior.

    Attributes
    ----------
    engine, method, prior, prior_description
        How the nuisance parameters were integrated out, and the prior.
    mean, std, median, mode, interval, upper_limit
        The interval is central unless `kind` asked for another.
        A parameter whose range does not start at zero has no upper limit.
    lower_limit
        Given where the signal vanishes as the parameter grows, as for a half-life.
    mean_error, upper_limit_error, lower_limit_error
        Monte Carlo errors; zero where nothing was sampled.
    warnings
        What may be wrong with these numbers.
    """

    engine: str
    method: str
    prior: str
    prior_description: str
    mean: float
    mean_error: float
    std: float
    median: float
    mode: float
    interval: Interval
    upper_limit: float | None
    upper_limit_error: float
    warnings: tuple[str, ...]
    lower_limit: float | None = None
    lower_limit_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ProfileSummary:
    """One parameter's profile likelihood.

    Attributes
    ----------
    best, interval, upper_limit
        None after a failure. The limit is one-sided, and only given for a range that starts at zero.
    lower_limit
        In place of the upper one, where the signal vanishes as the parameter grows.
    at_boundary
        Whether the best fit rests on a limit of the range.
    failure
        Why there are no numbers, or None.
    warnings
        What may be wrong with these numbers.
    """

    best: float | None
    interval: Interval | None
    upper_limit: float | None
    failure: str | None
    warnings: tuple[str, ...]
    at_boundary: bool = False
    lower_limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class CLsSummary:
    """One parameter's CLs limit, on the side of the posterior's.

    Attributes
    ----------
    observed, median
        The limit from the counts, and the median one without a signal; None after a failure.
    method
        Whether they are asymptotic, or an exact sum.
    failure
        Why there are no numbers, or None.
    warnings
        What may be wrong with these numbers. The table has them as notes.
    """

    observed: float | None
    median: float | None
    method: str
    failure: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class FewEvents:
    """A Bayesian limit that covers much less often than its level says.

    Attributes
    ----------
    coverage
        How often it lies above a true value just beyond it, in repetitions of the experiment.
    flat_limit
        The limit with a flat prior, or None if that posterior is improper.
    """

    coverage: float
    flat_limit: float | None


@dataclass(frozen=True, kw_only=True)
class ParameterSummary:
    """Both answers for one parameter of interest.

    Attributes
    ----------
    label, unit
        As the model gives them; the label is the name if there is none.
    posterior, profile
        The Bayesian and the frequentist numbers.
    has_limit
        Whether a limit means something, as it does for a signal from zero up and not for a mass.
    cls
        The CLs limit; None without `has_limit`, and in files from before release 0.3.0.
    few_events
        None unless the Bayesian limit misses a third more often than its level allows.
    """

    label: str
    unit: str
    posterior: PosteriorSummary
    profile: ProfileSummary
    has_limit: bool = True
    cls: CLsSummary | None = None
    few_events: FewEvents | None = None


@dataclass(frozen=True, kw_only=True)
class NuisanceSummary:
    """Both answers for one nuisance parameter; NaN where an approach has none.

    Attributes
    ----------
    mean, mean_error, std
        The posterior's mean, its Monte Carlo error, and the standard deviation.
    best, error
        The best fit, and its error from the Hessian.
    """

    mean: float
    mean_error: float
    std: float
    best: float
    error: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary(Storable, Printable):
    """The headline numbers of a fit. It prints as a table, and `to_dict` gives the same as plain data.

    Attributes
    ----------
    seed, cl, limit_cl
        The seed of the fit, and the levels of intervals and of upper limits.
    model
        What was fitted.
    parameters
        Both answers for each parameter of interest, by name.
    posterior, profile
        Those of the first one; None in a background-only fit.
    nuisances
        The signal's fractions, or the free factors of a background-only fit, by name; twenty at most.
    correlations
        Of several parameters of interest: the "bayesian" and the "frequentist" matrix, in their order.
    notes, warnings
        How the numbers were made, and all that may be wrong with any of them.
    """

    seed: int
    cl: float
    limit_cl: float
    model: DataSummary
    posterior: PosteriorSummary | None
    profile: ProfileSummary | None
    parameters: Mapping[str, ParameterSummary] = field(default_factory=dict)
    nuisances: Mapping[str, NuisanceSummary] = field(default_factory=dict)
    correlations: Mapping[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.posterior and self.profile and not self.parameters:
            # A file of release 0.1.0 is of mu alone, and has no more than these two.
            posterior, profile = self.posterior, replace(self.profile, at_boundary=self.profile.best == 0)
            only = ParameterSummary(label="mu", unit="", posterior=posterior, profile=profile)
            object.__setattr__(self, "parameters", {"mu": only})
            object.__setattr__(self, "notes", method_notes([only]))
            object.__setattr__(self, "warnings", distinct(posterior.warnings, profile.warnings))

    def _table(self) -> Table:
        return self._table_of(self._printed_rows)

    def _data_table(self) -> Table:
        return self._table_of(self._all_rows)

    def _table_of(self, rows_of: Callable[[ParameterSummary], list[Row]]) -> Table:
        blocks, labels = list(self.parameters.values()), [_shown(one) for one in self.parameters.values()]
        rows = [
            (f"{label}: {what}" if len(blocks) > 1 else what, *cells)
            for label, block in zip(labels, blocks, strict=True)
            for what, *cells in rows_of(block)
        ]
        rows += [(name, *_nuisance_cells(one)) for name, one in self.nuisances.items()]
        has_warnings = any(one.posterior.warnings for one in blocks), any(one.profile.warnings for one in blocks)
        posterior, profile = (" (SEE WARNING)" if flag else "" for flag in has_warnings)
        subject = labels[0] if len(labels) == 1 else f"{len(labels)} parameters of interest"
        return Table(
            f"{subject} from {self.model}" if blocks else f"Background-only fit to {self.model}",
            ("", f"Bayesian posterior{posterior}", f"profile likelihood{profile}"),
            [[_with_own_digits(cell) for cell in row] for row in [*rows, *self._correlation_rows()]],
            [*self.notes, *self.model.notes, *warning_notes(self.warnings)],
        )

    def _all_rows(self, block: ParameterSummary) -> list[Row]:
        """With the profile's one-sided limit, which is not for quoting: it is too strong after a deficit."""
        level, posterior = format_level(self.limit_cl), block.posterior
        names = ["estimate", f"{format_level(self.cl)} interval"]
        if posterior.lower_limit is not None:
            names.append(f"{level} lower limit")
        elif posterior.upper_limit is not None:
            names.append(f"{level} upper limit")
        rows = list(zip(names, _posterior_cells(posterior), _profile_cells(block.profile), strict=False))
        if block.cls is not None:
            observed, median = _cls_cells(block.cls, block.profile)
            rows += [(f"{level} CLs limit", "", observed), ("median CLs limit if no signal", "", median)]
        return rows

    def _printed_rows(self, block: ParameterSummary) -> list[Row]:
        rows = self._all_rows(block)
        if block.cls is None:
            return rows if block.has_limit else rows[:2]
        observed, median = _cls_cells(block.cls, block.profile, "(CLs)")
        return [*rows[:2], (rows[2][0], rows[2][1], observed), ("median if no signal", "", median)]

    def _correlation_rows(self) -> list[tuple[Cell, ...]]:
        """The strongest ones."""
        labels, matrices = [plain_label(one.label) for one in self.parameters.values()], self.correlations
        pairs = list(combinations(range(len(labels)), 2)) if matrices else []
        pairs.sort(key=lambda pair: -max(abs(matrix[pair]) for matrix in matrices.values()))
        return [
            (
                f"correlation of {labels[i]} and {labels[j]}",
                *(
                    Number(matrices[one][i, j], decimals=2) if one in matrices else ""
                    for one in ("bayesian", "frequentist")
                ),
            )
            for i, j in pairs[:_STRONGEST_SHOWN]
        ]


def method_notes(blocks: list[ParameterSummary]) -> tuple[str, ...]:
    """How each column was made, and what the reader should know before quoting it."""
    first = blocks[0].posterior
    kind, _, how = first.interval.method.partition(", ")
    if first.engine != "exact" and how != "improper":
        how = brief_method(first.engine, first.method)
    notes = [f"Posterior: mean +- standard deviation and {kind} interval; {_brief_prior(first)}; {how}."]
    intervals = {plain_label(one.label): one.profile.interval.method for one in blocks if one.profile.interval}
    limits = {plain_label(one.label): one.cls.method for one in blocks if one.cls and not one.cls.failure}
    profile = [f"Profile: best fit and asymptotic interval ({_by_method(intervals)})."] if intervals else []
    if limits:
        profile.append(f"CLs: {_by_method(limits)}.")
    elif any(one.has_limit and one.cls is None and one.posterior.upper_limit is not None for one in blocks):
        profile.append("Its limit is one-sided, not CLs.")
    if profile:
        notes.append(" ".join(profile))
    for one in blocks:
        if one.profile.failure:
            notes.append(f"Profile FAILED: {one.profile.failure}.")
        if one.cls and one.cls.failure:
            notes.append(f"CLs FAILED: {one.cls.failure}.")
        notes += [_cls_note(warning) for warning in (one.cls.warnings if one.cls else ())]
        if one.few_events:
            notes.append(_few_events_note(one.few_events))
    if math.comb(len(blocks), 2) > _STRONGEST_SHOWN:
        notes.append(f"Only the {_STRONGEST_SHOWN} strongest correlations are shown.")
    if len(blocks) > 1 and any(one.profile.at_boundary for one in blocks):
        notes.append("A best fit on its boundary shows no correlation.")
    return distinct(notes)


def _brief_prior(posterior: PosteriorSummary) -> str:
    """A reference prior comes last in the description, and how it was computed follows it in parentheses."""
    others, name, details = posterior.prior_description.partition("reference prior (")
    brief = (others + name.removesuffix(" (")).replace("exact reference prior", "reference prior")
    if "approximate" in details or "linearised" in details:
        return brief.replace("ordered reference", "approximate ordered reference")
    return brief


def brief_method(engine: str, description: str) -> str:
    """How the nuisance parameters were integrated out. The chains' kind and length are left to their diagnostics."""
    if engine == "exact":
        return engine
    return "sampled with Markov chains" if " chains of " in description else description


def _by_method(methods: Mapping[str, str]) -> str:
    """The method, or each with the parameters that it served if they differ."""
    if len(kinds := distinct(methods.values())) == 1:
        return kinds[0]
    return "; ".join(f"{kind} for {', '.join(name for name in methods if methods[name] == kind)}" for kind in kinds)


def _cls_note(warning: str) -> str:
    """A fit has no ``method=``, so advice to use toys names the method that has."""
    return f"CLs: {warning.replace(Advice.TOYS, Advice.CLS_TOYS)}."


def _few_events_note(few: FewEvents) -> str:
    note = f"Few events: the Bayesian limit covers a true value just above it only {few.coverage:.0%} of the time."
    if few.flat_limit is None:
        return note
    return f"{note} The limit with a flat prior is safer to quote: {few.flat_limit:#.3g}".rstrip(".") + "."


def _shown(block: ParameterSummary) -> str:
    return plain_label(with_unit(block.label, block.unit))


def _with_own_digits(cell: Cell) -> Cell:
    """Each parameter is rounded by its own width, whatever the others need."""
    return cell if isinstance(cell, str) else replace(cell, own_digits=True)


def _scale(interval: Interval) -> float | None:
    half_width = (interval.upper - interval.lower) / 2
    return half_width if math.isfinite(half_width) else None


def _mc_note(error: float) -> str:
    return f"(MC error {error:.1g})" if error > 0 else ""


def _posterior_cells(numbers: PosteriorSummary) -> list[Cell]:
    interval, scale = numbers.interval, _scale(numbers.interval)
    if scale is None:
        return ["none: improper"] * 3
    limit, error = numbers.upper_limit or 0.0, numbers.upper_limit_error
    if numbers.lower_limit is not None:
        limit, error = numbers.lower_limit, numbers.lower_limit_error
    return [
        Measurement(numbers.mean, numbers.std, scale=scale, note=_mc_note(numbers.mean_error)),
        Range.of(interval, scale, _mc_note(max(interval.lower_error, interval.upper_error))),
        Number(limit, scale=scale, note=_mc_note(error)),
    ]


def _profile_cells(numbers: ProfileSummary) -> list[Cell]:
    if numbers.best is None or numbers.interval is None:
        return ["FAILED"] * 3
    scale, is_zero = _scale(numbers.interval), numbers.at_boundary and numbers.best == 0
    note = "(boundary)" if numbers.at_boundary else ""
    limit = numbers.upper_limit if numbers.lower_limit is None else numbers.lower_limit
    return [
        Number(numbers.best, scale=scale, decimals=0 if is_zero else None, note=note),
        Range.of(numbers.interval, scale),
        # Release 0.1.0 stored an infinite limit as null.
        Number(math.inf if limit is None else limit, scale=scale),
    ]


def _cls_cells(cls: CLsSummary, profile: ProfileSummary, note: str = "") -> tuple[Cell, Cell]:
    if cls.observed is None or cls.median is None:
        return "FAILED", "FAILED"
    scale = None if profile.interval is None else _scale(profile.interval)
    return Number(cls.observed, scale=scale, note=note), Number(cls.median, scale=scale, note=note)


def _nuisance_cells(one: NuisanceSummary) -> tuple[Cell, Cell]:
    return (
        "" if math.isnan(one.mean) else Measurement(one.mean, one.std, note=_mc_note(one.mean_error)),
        "" if math.isnan(one.best) else Measurement(one.best, one.error, note="" if one.error else "(boundary)"),
    )
