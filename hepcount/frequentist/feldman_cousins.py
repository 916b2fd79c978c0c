"""Feldman-Cousins intervals: exact for a lone bin, and by toys with the profile construction for all else."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_cl
from hepcount._util.options import ToyOptions
from hepcount._util.records import Storable
from hepcount.distributions.interval import Interval
from hepcount.errors import Advice, FitError, WarningText
from hepcount.frequentist.hypotheses import Hypotheses, SignalAxis
from hepcount.frequentist.intervals.curve import ParameterProfile, PieceEnd
from hepcount.frequentist.intervals.profiler import two_sided_z
from hepcount.frequentist.intervals.surface import around_best_fit
from hepcount.frequentist.subject import Description, description_of
from hepcount.frequentist.toys.inversion import MAX_ROUNDS, is_steep, last_allowed, locate_stepwise_end, noise_levels
from hepcount.frequentist.toys.records import Mergeable, toy_fields
from hepcount.frequentist.toys.runs import Key, ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import Ensemble, Statistic, Tally, run_ensembles
from hepcount.frequentist.unified import unified_interval

#: Steps from the best fit to where Wilks' theorem puts each end, and those between the first points tested.
#: With few events the p-value jumps, so the stride that holds an end is then halved, down to one step.
_STEPS_TO_END, _STRIDE = 96, 16
#: Steps are longer by this share, so that rounding cannot leave the last of them just short of a limit.
_ROUNDING = 1e-9
#: Nothing is tested farther out than this many sigma beyond that end, which also keeps off forbidden values.
_FARTHEST = 6.0
#: In rough widths: how far the tested values keep from the value that empties a bin.
_MARGIN = 1e-3
#: Toys that are expected beyond the threshold at an end.
_FEWEST_IN_TAIL = 10


class _UnifiedLattice(NamedTuple):
    """The values that may be tested: steps of one length `below` the best fit and another `above`, within limits."""

    best: float
    below: float
    above: float
    lower: float
    upper: float
    #: If not zero, the fields above are for minus the reciprocal of the parameter, and this stands for infinity.
    infinity: float = 0.0

    def position(self, step: int) -> float:
        return min(max(self.best + step * (self.above if step > 0 else self.below), self.lower), self.upper)

    def mu(self, step: int) -> float:
        return float(SignalAxis(-1, self.infinity).value(-self.position(step)))

    def in_parameter(self, position: float, error: float) -> tuple[float, float]:
        axis = SignalAxis(-1, self.infinity)
        return float(axis.distance(0.0 - position)), error * abs(float(axis.slope(-position)))

    def goes_on(self, step: int, side: int) -> bool:
        """Whether there are values beyond this step."""
        return self.position(step + side) != self.position(step)


@dataclass(frozen=True, kw_only=True, repr=False)
class FeldmanCousins(Storable, Mergeable, Interval):
    """The unified confidence `Interval`. `Fitter.feldman_cousins` makes it.

    Attributes
    ----------
    warnings
        Those about this interval and about the fits that it rests on.
    """

    warnings: tuple[str, ...] = ()
    _run: ToyRun[Tally] | None = field(default=None, compare=False)
    _lattice: _UnifiedLattice | None = None

    def __repr__(self) -> str:
        return " ".join([super().__repr__(), *self._data_notes()])

    def _with_run(self, run: ToyRun[Tally]) -> FeldmanCousins:
        assert self._lattice is not None
        return _from_toys(run, self.cl, self._lattice, description_of(self))


def feldman_cousins(hypotheses: Hypotheses, cl: float, options: ToyOptions) -> FeldmanCousins:
    cl, poi, likelihood = check_cl(cl), hypotheses.poi, hypotheses.likelihood
    if (lone_bin := hypotheses.lone_bin) is not None and (poi.lower, poi.upper) == (0, math.inf):
        lower, upper = (end / lone_bin.signal for end in unified_interval(lone_bin.events, lone_bin.background, cl))
        return FeldmanCousins(
            lower=lower,
            upper=upper,
            cl=cl,
            lower_at_boundary=lower == 0,
            method="Feldman-Cousins, exact",
            warnings=hypotheses.warnings_at(),
            **hypotheses.description,
        )

    lattice, warnings = around_best_fit(
        hypotheses.fits, lambda surface: _plan(ParameterProfile(surface, poi.index), cl, hypotheses.null)
    )
    warnings += hypotheses.warnings_at(lattice.mu(-_STEPS_TO_END), lattice.mu(_STEPS_TO_END))
    warnings += hypotheses.tie_warnings(
        lattice.mu(-_STEPS_TO_END if hypotheses.null else _STEPS_TO_END), "interval shorter"
    )
    first = (_STEPS_TO_END - _STRIDE, _STEPS_TO_END, _STEPS_TO_END + _STRIDE)
    wanted = {side * step for step in first for side in (-1, 1) if lattice.goes_on(side * (step - _STRIDE), side)}
    run: ToyRun[Tally] = start_run(likelihood, options.seed, "feldman_cousins", poi.name, cl)
    for _ in range(MAX_ROUNDS):
        ensembles: dict[Key, Ensemble] = {(step,): _ensemble(hypotheses, lattice.mu(step)) for step in sorted(wanted)}
        run = run_ensembles(run, likelihood, ensembles, options)
        if not (wanted := {step for side in (-1, 1) for step in _next_steps(run, lattice, side, 1 - cl)}):
            break
    return _from_toys(run.inheriting(warnings), cl, lattice, hypotheses.description)


def _plan(curve: ParameterProfile, cl: float, infinity: float) -> tuple[_UnifiedLattice, tuple[WarningText, ...]]:
    """From the profile likelihood's region."""
    z, best = two_sided_z(cl), curve.best
    pieces = curve.region(z)
    low, high = (end.value for end in next(piece for piece in pieces if piece.holds(best)))
    if (low == 0) if infinity else math.isinf(high - low):
        raise FitError("the signal can vanish within its uncertainties, so there is no finite end for toys to find")
    lower, upper = (_inside(end, curve) for end in curve.ends([(z + _FARTHEST, -1), (z + _FARTHEST, 1)]))
    if infinity:
        low, high, lower, upper = (-1 / max(end, 1 / infinity) + 0.0 for end in (low, high, lower, upper))
        best = high if curve.is_infinite else -1 / best
    unit = (1 + _ROUNDING) / _STEPS_TO_END
    text = (
        f"the profile likelihood of {curve.name!r} allows {len(pieces)} separate ranges at this level, and the "
        f"interval is only the one around the best fit; {Advice.REGION}"
    )
    warnings = (WarningText("region-in-pieces", text),) if len(pieces) > 1 else ()
    return _UnifiedLattice(best, (best - low) * unit, (high - best) * unit, lower, upper, infinity), warnings


def _inside(end: PieceEnd, curve: ParameterProfile) -> float:
    """An end that an emptied bin sets may lie a little beyond it, where no toys can be drawn."""
    if not end.at_boundary or end.value in curve.limits:
        return end.value
    margin = _MARGIN * float(curve.surface.likelihood.scales[curve.index])
    return min(max(curve.best, end.value - margin), end.value + margin)


def _next_steps(run: ToyRun[Tally], lattice: _UnifiedLattice, side: int, alpha: float) -> list[int]:
    """Outwards or inwards until the end is enclosed, then between its neighbours while the toys tell those apart."""
    steps, p, errors = _p_values(run, side)
    i, outwards = last_allowed(p, alpha), [steps[-1] + side * _STRIDE] if lattice.goes_on(steps[-1], side) else []
    if i == len(steps) - 1:
        return outwards
    if abs(steps[i + 1] - steps[i]) > _STRIDE:
        return [steps[i + 1] - side * _STRIDE]
    if p[-1] > max(alpha - 2 * errors[-1], 0) and outwards:
        return outwards
    cells = {last_allowed(p, level) for level in noise_levels(p, errors, alpha)}
    wide = [i for i in cells if abs(steps[i + 1] - steps[i]) > 1 and is_steep(p, errors, i)]
    return [(steps[i] + steps[i + 1]) // 2 for i in wide]


def _ensemble(hypotheses: Hypotheses, mu: float) -> Ensemble:
    observed = 2 * max(float(hypotheses.at(mu).value[0] - hypotheses.best.value[0]), 0.0)
    return Ensemble(Statistic.TWO_SIDED, hypotheses.truth(mu, "post-fit"), observed, hypotheses.poi, mu)


def _p_values(run: ToyRun[Tally], side: int) -> tuple[list[int], Array, Array]:
    """In outward order, starting with the best fit, whose p-value is 1."""
    steps = sorted((key[0] for key in run.tallies if key[0] * side > 0), key=abs)
    p, errors = np.transpose([(1.0, 0.0), *(run.tallies[step,].p_value for step in steps)])
    return [0, *steps], p, errors


def _from_toys(run: ToyRun[Tally], cl: float, lattice: _UnifiedLattice, description: Description) -> FeldmanCousins:
    ends, warnings = [], run.inherited + failure_warnings(run.failed, run.fitted)
    for side in (-1, 1):
        steps, p, errors = _p_values(run, side)
        mu = np.array([lattice.position(step) for step in steps])
        at_boundary = bool(not lattice.goes_on(steps[-1], side) and p[-1] >= 1 - cl)
        end = (float(mu[-1]), 0.0) if at_boundary else locate_stepwise_end(mu, p, errors, 1 - cl)
        ends.append((*lattice.in_parameter(*end), at_boundary))
    (lower, lower_error, lower_at_boundary), (upper, upper_error, upper_at_boundary) = ends
    if min(tally.fitted for tally in run.tallies.values()) * (1 - cl) < _FEWEST_IN_TAIL:
        text = "there are too few toys for this level, so the interval tends to come out short"
        warnings += (WarningText("few-toys", text),)
    return FeldmanCousins(
        lower=lower,
        upper=upper,
        lower_error=lower_error,
        upper_error=upper_error,
        cl=cl,
        lower_at_boundary=lower_at_boundary,
        upper_at_boundary=upper_at_boundary,
        method=f"Feldman-Cousins, {run.fitted:,} toys, Monte Carlo error {max(lower_error, upper_error):.2g}",
        warnings=warnings,
        _lattice=lattice,
        **description,
        **toy_fields(run),
    )
