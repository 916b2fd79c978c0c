"""The stress test of crossings: every question is put to an edited model, and the answer held to the model by hand."""

import json
import re
import traceback
import warnings
from functools import cached_property

import crossing_references as reference
import numpy as np
from crossing_models import BINS, edited_crossing
from scipy import stats

import hepcount as hc

#: How far -2 ln L may lie from its threshold at the end of an interval, and on a contour.
_END, _CONTOUR = 0.01, 0.1
#: The sampler's precision, and how many of its quoted errors a number may be off.
_PRECISION, _ERRORS = 0.02, 4
#: The warnings that say why a posterior may be off. No other excuses one.
_CAUSES = {"heavy-tail", "improper-posterior", "poor-mixing", "divergences"}


class Excused(Exception):
    """The answer is off, and a warning names the cause."""


class NotApplicable(Exception):
    """The question means nothing for this model."""


class Case:
    def __init__(self, seed, folder):
        self.hand, self.model, self.edits = edited_crossing(seed, folder)
        self.fitter, self.folder = hc.Fitter(self.model), folder
        self.poi = list(self.hand.form.limits)

    def __str__(self):
        return f"{self.hand.strength} x {' x '.join(self.hand.uncertainties)}, edits {self.edits}"

    @cached_property
    def least(self):
        return reference.fit(self.hand)[0]

    @cached_property
    def result(self):
        # Under a pole the likelihood levels off, so a flat prior is improper.
        return self.fitter.fit("reference" if self.hand.strength == "pole" else "flat", precision=_PRECISION)

    def rise(self, held):
        """-2 ln L above its minimum, by the independent fit."""
        return reference.fit(self.hand, held)[0] - self.least

    def probes(self):
        """Values of the first parameter, all over the range that matters."""
        return np.linspace(max(self.hand.form.limits[self.poi[0]][0], -3), 3, 13)[1:]

    def assert_end(self, value, threshold, is_marked, name=None):
        """An end lies on the threshold. Or it is marked or infinite, and then the data allow it."""
        name = name or self.poi[0]
        # Just inside a boundary, where a bin that it empties is still allowed.
        rise = self.rise({name: float(np.clip(value, -1e9, 1e9)) + 1e-7 * is_marked})
        if is_marked or np.isinf(value):
            assert rise < threshold + _END, f"the boundary {value} is excluded: {rise:.3f} > {threshold:.3f}"
        else:
            assert abs(rise - threshold) < _END, f"at {name} = {value} the rise is {rise:.3f}, not {threshold:.3f}"


def best_fit(case):
    profile = case.fitter.profile()
    rise = case.rise({name: float(np.clip(profile.values[name], -1e9, 1e9)) for name in case.poi})
    assert abs(rise) < _END, f"the best fit {profile.best} lies {rise:.3f} above the minimum"


def profile_interval(case):
    interval = case.fitter.profile().interval()
    case.assert_end(interval.lower, 1, interval.lower_at_boundary)
    case.assert_end(interval.upper, 1, interval.upper_at_boundary)


def profile_region(case):
    """Every end is right, and no allowed value is left out."""
    pieces, threshold = case.fitter.profile().region(0.95), stats.chi2.ppf(0.95, 1)
    for piece in pieces:
        case.assert_end(piece.lower, threshold, piece.lower_at_boundary)
        case.assert_end(piece.upper, threshold, piece.upper_at_boundary)
    for value in case.probes():
        rise = case.rise({case.poi[0]: value})
        is_inside = any(piece.lower <= value <= piece.upper for piece in pieces)
        assert is_inside == (rise < threshold) or abs(rise - threshold) < _END, f"{value} at {rise:.2f}: {pieces}"


def profile_limits(case):
    profile, threshold = case.fitter.profile(), stats.norm.ppf(0.95) ** 2
    case.assert_end(profile.upper_limit(), threshold, False)
    lowest = profile.lower_limit()
    case.assert_end(lowest, threshold, profile.region(0.9)[0].lower_at_boundary)


def profile_contour(case):
    if len(case.poi) == 1:
        raise NotApplicable
    threshold = stats.chi2.ppf(0.95, 2)
    found = case.fitter.profile().contours(*case.poi, 0.95)
    points, at_boundary = np.concatenate(found.lines), np.concatenate(found.at_boundary)
    for index in np.linspace(0, len(points) - 1, 12, dtype=int):
        rise = case.rise(dict(zip(case.poi, points[index] + 1e-7 * at_boundary[index], strict=True)))
        is_cut = at_boundary[index] and rise < threshold
        assert is_cut or abs(rise - threshold) < _CONTOUR, f"at {points[index]} the rise is {rise:.2f}"
    # No island is missing: each allowed value of the first parameter lies within the span of a line.
    for x in case.probes():
        if case.rise({case.poi[0]: x}) < threshold - _CONTOUR:
            assert any(line[:, 0].min() <= x <= line[:, 0].max() for line in found.lines), f"{x} is left out"


def cls_limit(case):
    if not case.hand.form.is_monotonic:
        raise NotApplicable
    limit = case.fitter.cls_limit().observed
    found = reference.cls(case.hand, case.poi[0], limit)
    assert abs(found - 0.05) < 5e-4, f"at the limit {limit}, CLs is {found:.4f}"


def _flat_posterior(case):
    if case.hand.strength == "pole":  # change_of_parameter checks its posterior
        raise NotApplicable
    ends = {name: case.result.marginal(name).ppf([0.001, 0.999]) for name in case.poi}
    if not np.isfinite(list(ends.values())).all():
        _excuse(case, f"the posterior has no end: {ends}")
    return reference.flat_posterior(case.hand, {name: 2 * abs(pair).max() for name, pair in ends.items()})


def _excuse(case, fault):
    if {warning.code for warning in case.result.warnings} & _CAUSES:
        raise Excused(fault)
    raise AssertionError(fault)


def posterior_quantiles(case):
    cdf, posterior = reference.cumulative(*_flat_posterior(case)), case.result.posterior
    interval = posterior.interval()
    for value, error, level in [
        (interval.lower, interval.lower_error, stats.norm.cdf(-1)),
        (interval.upper, interval.upper_error, stats.norm.cdf(1)),
        (posterior.upper_limit(), posterior.upper_limit_error(), 0.95),
    ]:
        if not cdf(value - _ERRORS * error) - 0.002 < level < cdf(value + _ERRORS * error) + 0.002:
            _excuse(case, f"{value} +- {error} is the quantile of {cdf(value):.4f}, not of {level:.4f}")


def credible_region(case):
    """It holds its probability by the grid, and no point that the data exclude."""
    if len(case.poi) == 1:
        raise NotApplicable
    axes, density = _flat_posterior(case)
    joint = case.result.joint(*case.poi)
    # The heights of its cells, with a rim of zeros for the points outside them.
    cells = [
        np.searchsorted(edges, axis, "right") for edges, axis in zip((joint.x_edges, joint.y_edges), axes, strict=True)
    ]
    is_inside = np.pad(joint.density, 1)[np.ix_(*cells)] >= joint.levels([0.95])[0]
    # The trapezoid rule, whose edges count half.
    weights = density * np.outer(*(np.r_[0.5, np.ones(len(axis) - 2), 0.5] for axis in axes))
    share = weights[is_inside].sum() / weights.sum()
    if abs(share - 0.95) > 0.015 or density[is_inside].min() < 1e-3 * density.max():
        _excuse(
            case, f"the region holds {share:.3f}, down to {density[is_inside].min() / density.max():.1e} of the peak"
        )


def asimov_data(case):
    """They are what the model by hand expects, and they fit back to the value that made them."""
    if len(case.poi) > 1:
        raise NotApplicable
    truth = {case.poi[0]: case.hand.form.truth[0]}
    fitted = reference.fit(case.hand, truth)[1]
    for stage, values in {"pre-fit": case.hand.nominal(), "post-fit": fitted}.items():
        asimov = case.fitter.asimov(truth[case.poi[0]], stage=stage)
        expected = case.hand.merged(case.hand.expected(values | truth))
        for channel in asimov.model.channels:
            if channel.name not in case.hand.unfitted:
                wanted = expected[BINS[channel.name]][: np.size(channel.observed)]
                np.testing.assert_allclose(channel.observed, wanted, rtol=1e-3, err_msg=stage)
        best = asimov.profile().best
        best = abs(best) if case.hand.strength == "square" else best
        assert abs(best - truth[case.poi[0]]) < 2e-3, f"{stage} Asimov data of {truth} fit to {best}"


def saving(case):
    case.model.save(case.folder / "saved.toml")
    loaded = hc.load(case.folder / "saved.toml")
    assert loaded.model == case.model
    np.testing.assert_allclose(
        [*loaded.profile().interval()], [*case.fitter.profile().interval()], atol=1e-5, rtol=1e-5
    )
    stored = hc.load_result(json.loads(json.dumps(case.result.to_dict(), allow_nan=False)))
    assert str(stored) == str(case.result)


def change_of_parameter(case):
    """The limits on g and T are those on mu = g squared = 1 / T, for the profile and for the reference posterior."""
    if case.hand.strength != "linear":
        raise NotApplicable
    plain = case.fitter.fit(precision=_PRECISION)
    for text, name, to_mu, side in [("g**2", "g", np.square, "upper"), ("1 / T", "T", np.reciprocal, "lower")]:
        model = case.model.replace(strengths=hc.Formula(text, hc.Free(name)), poi=name)
        other = hc.Fitter(model).fit(precision=_PRECISION)
        limit = getattr(other.profile, f"{side}_limit")()
        np.testing.assert_allclose(to_mu(limit), plain.profile.upper_limit(), rtol=1e-3, err_msg=f"profile of {text}")
        limit = to_mu(getattr(other.posterior, f"{side}_limit")())
        allowed = _ERRORS * np.hypot(plain.posterior.upper_limit_error(), _PRECISION * limit) + 0.002 * limit
        assert abs(limit - plain.posterior.upper_limit()) < allowed, f"{text}: {limit}, {plain.posterior.upper_limit()}"


QUESTIONS = {
    "table": lambda case: case.result,
    "significance": lambda case: case.fitter.significance(),
    "toy significance": lambda case: case.fitter.significance(method="toys", toys=20),
    "CLs": lambda case: case.fitter.cls_limit(stage="pre-fit"),
    "pre-fit yields": lambda case: case.fitter.yields("pre-fit"),
    "yields": lambda case: case.result.yields(),
    "Bayesian yields": lambda case: case.result.yields(approach="bayesian"),
    "pulls": lambda case: case.result.pulls(),
    "impacts": lambda case: case.fitter.impacts(approach="frequentist"),
    "goodness of fit": lambda case: case.fitter.goodness_of_fit(toys=20, approach="frequentist"),
    "explain": lambda case: case.result.explain(),
    "predictive": lambda case: case.result.predictive(200, seed=0),
    "reach": lambda case: case.fitter.reach(3),
    "toys": lambda case: next(iter(case.fitter.toys(1, case.hand.form.truth[0], seed=0))).profile(),
}


def other_questions(case):
    """Each is answered with no NaN, or refused with a reason."""
    for name, ask in QUESTIONS.items():
        try:
            text = str(ask(case))
        except hc.InputError:
            continue
        except hc.FitError:
            # An uncertainty that is infinite cannot be shared out. Any other failed fit counts.
            if name == "impacts" and np.isinf([*case.fitter.profile().interval()]).any():
                continue
            raise
        assert not re.search(r"\bnan\b|FAILED", text), f"{name}:\n{text}"


CHECKS = (
    best_fit,
    profile_interval,
    profile_region,
    profile_limits,
    profile_contour,
    cls_limit,
    posterior_quantiles,
    credible_region,
    asimov_data,
    saving,
    change_of_parameter,
    other_questions,
)


def verdict(check, case):
    """ "right", "not asked", "excused", "wrong", "refused" or "crashed", and what happened."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", hc.HepcountWarning)
        try:
            check(case)
        except NotApplicable:
            return "not asked", ""
        except Excused as excuse:
            return "excused", str(excuse)
        except AssertionError as fault:
            return "wrong", str(fault)
        except hc.HepcountError as refusal:
            return "refused", repr(refusal)
        except Exception:
            return "crashed", traceback.format_exc(limit=-2)
    return "right", ""
