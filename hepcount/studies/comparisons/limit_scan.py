"""Limits for many signal hypotheses, such as the masses of a resonance, or a grid of two masses."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_number
from hepcount._util.drawable import Drawable
from hepcount._util.options import ToyOptions
from hepcount._util.parallel import run_tasks
from hepcount._util.records import Record, digest, emit_warnings, not_stored
from hepcount._util.tables import Cell, Measurement, Number, Table, format_level
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.mcmc.sampling import check_sampler_size
from hepcount.bayes.priors import PriorLike
from hepcount.errors import Advice, FitError, HepcountError, InputError, WarningText
from hepcount.frequentist.cls import cls_limit
from hepcount.frequentist.cls_records import BAND_LABELS
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.subject import Description, Subject
from hepcount.likelihood.interest import tested_parameter
from hepcount.likelihood.likelihood import Likelihood
from hepcount.studies.comparisons.posteriors import (
    Sampling,
    missing_part,
    posterior_of,
    prior_digest,
    said_of,
    try_inference,
)
from hepcount.studies.exclusion import Exclusion, PerHypothesis, exclusion, log_ratio, scale_and_theory
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST, distinct

#: One number, such as a mass, or two.
Point: TypeAlias = float | tuple[float, float]
#: Warnings that tend to come at every hypothesis, with the same advice. They are told once, though numbers differ.
_TOLD_ONCE = frozenset({"low-counts"})
_MOST_LISTED = 12


class ScanOptions(NamedTuple):
    cl: float
    parameter: str | None
    approaches: tuple[str, ...]
    prior: PriorLike
    sampling: Sampling
    method: str
    stage: str
    toys: ToyOptions


@dataclass(frozen=True, kw_only=True, eq=False)
class _Limits:
    """What one hypothesis gave: the Bayesian limit, the CLs limit and its band, with their errors."""

    point: tuple[float, ...]
    limits: Array
    errors: Array
    prior: str
    cls_method: str
    is_asimov: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LimitScan(Subject, Record, Drawable):
    """Upper limits at level `cl` for many hypotheses. A limit that was not asked for, or failed, is NaN.

    Attributes
    ----------
    values
        The hypotheses in ascending order: (N,), or (N, 2) for a scan over two numbers.
    bayesian, bayesian_error
        The limit from the data under `prior`, with its Monte Carlo error.
    observed, observed_error
        The CLs limit from the data, which are Asimov data if `is_asimov`.
    expected, expected_errors
        The CLs band from -2 to +2 sigma, as (5, N); "post-fit" or "pre-fit" as `stage` says.
    cl, prior, stage
        The level, the prior's description, and where the band's nuisance parameters stand.
    seed
        That of all sampling and toys; after a merge, that of the first scan.
    warnings_by_hypothesis
        Each hypothesis' own warnings, in the order of `values`.
    """

    values: Array
    bayesian: Array
    bayesian_error: Array
    observed: Array
    observed_error: Array
    expected: Array
    expected_errors: Array
    cl: float
    prior: str
    stage: str
    seed: int
    warnings_by_hypothesis: tuple[tuple[str, ...], ...] = ()
    _parts: tuple[_Limits, ...] = ()
    #: What scans must share to be merged.
    _settings: str = ""

    _figure = "limit_scan"

    def merge(self, other: LimitScan) -> LimitScan:
        """One scan from two, such as those of two batch jobs.

        Parameters
        ----------
        other
            A scan of other hypotheses, with the same level, prior and options.

        Returns
        -------
        LimitScan
            The hypotheses of both, in ascending order.
        """
        if not isinstance(other, LimitScan):
            raise InputError(f"a limit scan can be merged with another, not with {type(other).__name__}")
        if not (self._parts and other._parts):
            raise not_stored("the settings of its scan")
        if self._settings != other._settings:
            raise InputError("these scans differ in their level, prior, parameter or options, so they cannot be merged")
        masked = distinct(self.masked, other.masked)
        return emit_warnings(replace(self, masked=masked, **_gathered([*self._parts, *other._parts])))

    def excluded(
        self, *, cross_section: PerHypothesis | None = None, theory: PerHypothesis | None = None, log_x: bool = False
    ) -> Exclusion:
        """The excluded ranges, or the exclusion contours over two numbers, as `plot` draws them.

        Parameters
        ----------
        cross_section, theory
            What a strength of 1 stands for, and the prediction on that scale; see `hepcount.plot.limit_scan`.
            By default, a hypothesis is excluded where its limit is below 1.
        log_x
            Interpolates in the logarithm of the first number.

        Returns
        -------
        Exclusion
            For each limit and each edge of the band.
        """
        scale, predicted = scale_and_theory(self.values, cross_section, theory)
        band = ("expected -2 sigma", "expected -1 sigma", "expected", "expected +1 sigma", "expected +2 sigma")
        limits = {"observed": self.observed, "bayesian": self.bayesian, **dict(zip(band, self.expected, strict=True))}
        ratios = {name: log_ratio(row * scale, predicted) for name, row in limits.items() if not np.isnan(row).all()}
        return exclusion(
            self.values, ratios, log_x, cl=self.cl, is_asimov=self.is_asimov, masked=self.masked, warnings=self.warnings
        )

    def _table(self) -> Table:
        points = self.values.reshape(len(self.values), -1)
        limits = np.vstack([self.bayesian, self.observed, self.expected])
        errors = np.vstack([self.bayesian_error, self.observed_error, self.expected_errors])
        names = [f"{name} (Asimov data)" if self.is_asimov else name for name in ("Bayesian", "CLs")] + list(
            BAND_LABELS
        )
        shown = np.flatnonzero(~np.isnan(limits).all(axis=1))
        rows: list[list[Cell]] = [
            [*map(_key_cell, point), *(_limit_cell(limits[row, i], errors[row, i]) for row in shown)]
            for i, point in enumerate(points.tolist())
        ]
        header = ["hypothesis"] if points.shape[1] == 1 else ["first number", "second number"]
        band = f", with the {self.stage} CLs band" if shown.max(initial=0) else ""
        title = f"{format_level(self.cl)} upper limits on {self._shown_name}{band}"
        return Table(title, header + [names[row] for row in shown], rows, [*self._notes(), *self._data_notes()])


def _key_cell(number: float) -> Cell:
    return Number(number, scale=number / 1000) if number % 1 else Number(int(number))


def _limit_cell(limit: float, error: float) -> Cell:
    return "FAILED" if math.isnan(limit) else Measurement(float(limit), float(error))


def scan_limits(models: Mapping[Point, Likelihood], options: ScanOptions) -> LimitScan:
    points = _check_points([_point(key) for key in models])
    in_worker = options._replace(toys=options.toys._replace(executor=None))
    tasks = [partial(_one_hypothesis, *pair, in_worker) for pair in zip(points, models.values(), strict=True)]
    parts, descriptions, settings = zip(*run_tasks(tasks, options.toys.executor, "limit scan"), strict=True)
    description: Description = descriptions[0]
    if len(names := distinct(one["parameter"] for one in descriptions)) > 1:
        raise InputError(
            f"the hypotheses have different parameters of interest, {list(names)}; choose {Advice.PARAMETER}"
        )
    description["masked"] = distinct(*(one["masked"] for one in descriptions))
    fields: dict[str, Any] = {**description, **_gathered(parts)}
    return LimitScan(cl=options.cl, stage=options.stage, seed=options.sampling.seed, _settings=settings[0], **fields)


def _point(key: Point) -> tuple[float, ...]:
    if isinstance(key, tuple) and len(key) not in (1, 2):
        raise InputError(f"a hypothesis is one number or a pair of numbers, not {key!r:.80}")
    return tuple(check_number(one, "the key of a hypothesis") for one in (key if isinstance(key, tuple) else (key,)))


def _check_points(points: list[tuple[float, ...]]) -> list[tuple[float, ...]]:
    if len(set(map(len, points))) > 1:
        raise InputError("the hypotheses must all be single numbers, or all be pairs")
    if twice := [point for point, count in Counter(points).items() if count > 1]:
        raise InputError(f"the hypothesis {_name(twice[0])} comes twice")
    return points


def _name(point: tuple[float, ...]) -> str:
    return f"{point[0]:g}" if len(point) == 1 else f"({point[0]:g}, {point[1]:g})"


def _gathered(unordered: Sequence[_Limits]) -> dict[str, Any]:
    """The fields of a scan that follow from its hypotheses."""
    parts = tuple(sorted(unordered, key=lambda part: part.point))
    values = np.array(_check_points([part.point for part in parts]))
    limits, errors = np.transpose([(part.limits, part.errors) for part in parts], (1, 2, 0))
    priors = ", or ".join(distinct(part.prior for part in parts if part.prior))
    methods = ", or ".join(distinct(part.cls_method for part in parts if part.cls_method))
    return {
        "values": frozen(values[:, 0] if values.shape[1] == 1 else values),
        "bayesian": frozen(limits[0]),
        "bayesian_error": frozen(errors[0]),
        "observed": frozen(limits[1]),
        "observed_error": frozen(errors[1]),
        "expected": frozen(limits[2:]),
        "expected_errors": frozen(errors[2:]),
        "prior": priors,
        "method": ". ".join(f"{name}: {text}" for name, text in (("Bayesian", priors), ("CLs", methods)) if text),
        "is_asimov": any(part.is_asimov for part in parts),
        "warnings": (*_mixed_data_warnings(parts), *_placed_warnings(parts)),
        "warnings_by_hypothesis": tuple(part.warnings for part in parts),
        "_parts": parts,
    }


def _mixed_data_warnings(parts: Sequence[_Limits]) -> list[WarningText]:
    with_asimov = [_name(part.point) for part in parts if part.is_asimov]
    text = f"the hypotheses {_listed(with_asimov)} have Asimov data and the others real data; all are named Asimov"
    return [WarningText("mixed-data", text)] if 0 < len(with_asimov) < len(parts) else []


def _placed_warnings(parts: Sequence[_Limits]) -> list[WarningText]:
    """Each warning with its hypothesis; the very same one is told once, with all that have it."""
    places: dict[str, tuple[str, list[str]]] = {}
    for part in parts:
        for warning in part.warnings:
            code = getattr(warning, "code", "")
            places.setdefault(code if code in _TOLD_ONCE else warning, (warning, []))[1].append(_name(part.point))
    told = [(said_of(f"at {first}", warning), others) for warning, (first, *others) in places.values()]
    return [
        WarningText(text.code, f"{text} (likewise at {_listed(others)})") if others else text for text, others in told
    ]


def _listed(names: list[str]) -> str:
    listed, hidden = ", ".join(names[:_MOST_LISTED]), len(names) - _MOST_LISTED
    return f"{listed} and {hidden} more" if hidden > 0 else listed


def _one_hypothesis(
    point: tuple[float, ...], likelihood: Likelihood, options: ScanOptions
) -> tuple[_Limits, Description, str]:
    try:
        model = BayesianModel.of(likelihood)
        hypotheses = Hypotheses(model.fits, tested_parameter(likelihood, options.parameter))
        prior = prior_digest(model, options.prior) if BAYESIAN in options.approaches else ""
        found = _limits_of(point, model, hypotheses, options)
    except HepcountError as error:
        raise type(error)(f"hypothesis {_name(point)}: {error}") from error
    settings = digest(options.cl, hypotheses.poi.name, options.approaches, prior, options.method, options.stage)
    return found, hypotheses.description, settings


def _limits_of(point: tuple[float, ...], model: BayesianModel, hypotheses: Hypotheses, options: ScanOptions) -> _Limits:
    """If one approach fails the other still comes, unless the model itself admits no posterior."""
    limits, errors = np.full(2 + len(BAND_LABELS), np.nan), np.zeros(2 + len(BAND_LABELS))
    prior, cls_method, warnings, failures = "", "", list[str](model.likelihood.warnings), dict[str, HepcountError]()
    if BAYESIAN in options.approaches:
        inference = try_inference(model, options.prior, options.sampling)
        if isinstance(inference, InputError) and not _is_too_large(model):
            raise InputError(f"{inference}; {Advice.FREQUENTIST} gives the CLs limits alone")
        if isinstance(inference, HepcountError):
            failures[BAYESIAN] = inference
        else:
            posterior = posterior_of(inference, hypotheses.poi, options.sampling.seed)
            limits[0], errors[0] = posterior.upper_limit(options.cl), posterior.upper_limit_error(options.cl)
            prior = inference.prior.description + (", below zero too" if hypotheses.poi.lower < 0 else "")
            warnings += inference.warnings
    if FREQUENTIST in options.approaches:
        try:
            band = cls_limit(hypotheses, options.cl, options.method, options.stage, options.toys)
        except FitError as error:
            failures[FREQUENTIST] = error
        else:
            limits[1:], errors[1:] = (band.observed, *band.expected), (band.observed_error, *band.expected_errors)
            by_toys = f"{options.toys.toys:,} toys at each {hypotheses.poi.name}, with Monte Carlo errors"
            cls_method = by_toys if band.toys else band.method
            warnings += band.warnings
    if len(failures) == len(options.approaches):
        raise next(iter(failures.values()))
    return _Limits(
        point=point,
        limits=limits,
        errors=errors,
        prior=prior,
        cls_method=cls_method,
        is_asimov=model.likelihood.is_asimov,
        warnings=distinct(warnings, (missing_part(*failure) for failure in failures.items())),
    )


def _is_too_large(model: BayesianModel) -> bool:
    try:
        check_sampler_size(model.likelihood, "")
    except InputError:
        return model.why_sampled is not None
    return False
