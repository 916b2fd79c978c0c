"""A model with the data that it expects, or with simulated ones."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hepcount._util.arrays import Array, random_stream
from hepcount._util.checks import check_choice, check_integer, check_number
from hepcount.errors import FitError, InputError, WarningText
from hepcount.frequentist.hypotheses import STAGES, Hypotheses
from hepcount.likelihood.constraints import poisson_draws
from hepcount.likelihood.interest import tested_parameter
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.model import Model, with_asimov_data, with_warnings
from hepcount.model.parameters import Kind
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.diagnostics import best_fit_warnings, pull_warnings
from hepcount.optimize.fit import Effort, fit, require_converged
from hepcount.optimize.scans import undefined_at_zero

#: A fit on the rule of negative yields ends within this many events of it.
_ROUNDING = 1e-7


def asimov_model(model: Model, likelihood: Likelihood, mu: float | Mapping[str, float], stage: str) -> Model:
    return _asimov_and_truth(model, likelihood, mu, stage)[0]


def toy_models(
    model: Model, likelihood: Likelihood, mu: float | Mapping[str, float], stage: str, size: int, seed: int
) -> list[Model]:
    """Each fluctuates around the Asimov model, whose likelihood also measures what only masked channels depend on."""
    size, (asimov, x) = check_integer(size, "size", minimum=1), _asimov_and_truth(model, likelihood, mu, stage)
    filled, toys = Likelihood(asimov._terms), []
    rows = np.flatnonzero(~filled.parameters.fixed & (filled.parameters.kind != Kind.FREE))
    for rng in (random_stream(seed, i) for i in range(size)):
        counts, auxiliary = poisson_draws(rng, filled.counts), filled.constraints.draw(x, rng)[:, 0]
        toys.append(with_asimov_data(asimov, counts, _measurements(filled, auxiliary, rows), is_toy=True))
    return toys


def set_by_one_number(likelihood: Likelihood) -> list[str]:
    """The parameters of interest, but for the mass and the width of a peak whose strength is one of them."""
    rows = {name: likelihood.parameters.position(name) for name in likelihood.terms.poi}
    shapes = {shape for row in rows.values() for shape in undefined_at_zero(likelihood, row)} if len(rows) > 1 else ()
    return [name for name, row in rows.items() if row not in shapes]


def value_without_signal(model: Model, name: str) -> float:
    """Zero; or a finite stand-in for infinity, where a formula lets the signal vanish there, as with a half-life."""
    if not model._terms.cells.formulas:
        return 0.0
    likelihood = Likelihood(model._terms)
    return Hypotheses(ObservedFits(likelihood), tested_parameter(likelihood, name)).null


def _asimov_and_truth(
    model: Model, likelihood: Likelihood, mu: float | Mapping[str, float], stage: str
) -> tuple[Model, Array]:
    parameters, truth = likelihood.parameters, _true_values(likelihood, model._specification.fixed, mu)
    x, warnings = parameters.nominal[:, None].copy(), tuple[WarningText, ...]()
    is_true = np.isin(np.arange(len(parameters)), list(truth))
    is_fitted = check_choice(stage, STAGES, "stage") == "post-fit" and not all(likelihood.layout.is_masked)
    if is_fitted:
        found = require_converged(likelihood, fit(likelihood, fix=truth, effort=Effort.THOROUGH), truth)
        if np.isinf(found.value[0]):
            raise FitError(f"the unmasked data cannot occur at mu = {mu}, so they give no post-fit Asimov data")
        # Where the true values move masked channels alone, this is the best fit.
        is_best = not likelihood.structure.is_used[list(truth)].any()
        x = found.x
        warnings = best_fit_warnings(likelihood, found) if is_best else pull_warnings(likelihood, found, truth)
    x[list(truth), 0] = list(truth.values())
    is_moved = np.full(len(parameters), is_fitted) | is_true
    for simplex in parameters.simplices:
        given, rest = simplex.index[is_true[simplex.index]], simplex.index[~is_true[simplex.index]]
        if len(given):
            x[rest] *= _share_left(simplex.total - x[given].sum(), x[rest].sum())
            is_moved[rest] = True
    # A free parameter has no measurement to move: a fitted one starts at its value, and a true one stays as it was.
    is_moved &= ~parameters.fixed & ~(is_true & (parameters.kind == Kind.FREE))
    centres = np.where(parameters.kind == Kind.FREE, x[:, 0], likelihood.constraints.expected(x)[:, 0])
    measurements = _measurements(likelihood, centres, np.flatnonzero(is_moved))
    at = likelihood.predicted.expand(x)
    lowest = likelihood.predicted.unshaped_total(at)[:, 0]
    if not lowest.min() > -_ROUNDING:
        raise InputError(f"{likelihood.layout.where(int(lowest.argmin()))}: the expectation at mu = {mu} is negative")
    counts, of_constraints = np.maximum(at.total[:, 0], 0), slice(likelihood.layout.offsets[-1], None)
    counts[of_constraints] = likelihood.expected(x)[of_constraints, 0]
    asimov = with_asimov_data(model, counts, measurements, "post-fit" if is_fitted else "pre-fit")
    return with_warnings(asimov, warnings), x


def _share_left(room: float, taken: float) -> float:
    """The factor on the other fractions that makes all add up again."""
    if room < -_ROUNDING or (taken == 0 and room > _ROUNDING):
        raise InputError("the true values of the fractions must add up to 1, or leave the rest to the other fractions")
    return max(room, 0.0) / taken if taken else 1.0


def _measurements(likelihood: Likelihood, centres: Array, rows: Array) -> dict[str, float]:
    """The outcomes of the auxiliary measurements that put the constraint terms of these rows at `centres`."""
    parameters, declared = likelihood.parameters, likelihood.terms.declared
    measurements = {}
    for row in rows.tolist():
        # Fixing a correlated partner shifts the conditional mean, and will shift the new measurement in the same way.
        is_correlated = declared[row].kind == Kind.CORRELATED
        shift = parameters.members[row].auxiliary - declared[row].auxiliary if is_correlated else 0.0
        measurements[parameters.names[row]] = float(centres[row] - shift)
    return measurements


def _true_values(
    likelihood: Likelihood, fixed: Mapping[str, float], mu: float | Mapping[str, float]
) -> dict[int, float]:
    """By row. A strength that is only held because its signal is masked counts as one of interest."""
    terms, parameters = likelihood.terms, likelihood.parameters
    if not isinstance(mu, Mapping):
        blinded = (
            name for name in terms.strengths if parameters.fixed[parameters.position(name)] and name not in fixed
        )
        names = [
            *set_by_one_number(likelihood),
            *(name for name in blinded if not terms.declared[parameters.position(name)].fixed),
        ]
        if not names and check_number(mu, "mu") != 0:
            raise InputError(f"the model has no parameter of interest to set to {mu:g}; give values by name")
        mu = dict.fromkeys(names, mu)
    truth = {}
    for name, value in mu.items():
        row = parameters.position(name)
        truth[row] = check_number(value, name, minimum=terms.declared[row].lower)
        if truth[row] > terms.declared[row].upper:
            raise InputError(f"{name} must be at most {terms.declared[row].upper:g}, not {value:g}")
    return truth
