"""CLs by toys, after the LHC recipe: nuisance parameters at their conditional fit, measurements fluctuated.

Tested values and limits are distances along the `SignalAxis`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hepcount._util.arrays import Array
from hepcount._util.options import ToyOptions
from hepcount.errors import Advice, FitError, InputError, WarningText
from hepcount.frequentist import asymptotics
from hepcount.frequentist.hypotheses import STAGES, Hypotheses, SignalAxis
from hepcount.frequentist.toys.inversion import MAX_ROUNDS, fitted_end, is_clear, last_allowed
from hepcount.frequentist.toys.runs import Key, ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import Ensemble, Statistic, Tally, run_ensembles

#: The ratio of neighbouring values that are tested for the band: about half of one of its steps.
_BAND_RATIO = 1.22
#: The same for the observed limit: a share of its distance from the best fit, or of the band's lowest end.
_OBSERVED_SPACING, _LEAST_SPACING = 0.15, 0.045
#: The rounds in which the values tested for the observed limit may spread until they are clear of the level.
_WIDENINGS = 5
#: What toys do not exclude at this multiple of the asymptotic limits is taken for never excluded.
_FARTHEST = 1e3
#: Toys that the signal's tail needs at the -2 sigma end of the band.
_FEWEST_IN_TAIL = 3
#: Keys of tallies are (lattice, step, stage, hypothesis).
_BACKGROUND, _SIGNAL, _INJECTED = 0, 1, 2
_MEDIAN = 2


class LatticeUse(IntEnum):
    """Which limits a lattice of tested values serves."""

    BAND = 0
    OBSERVED = 1


class _LimitLattice(NamedTuple):
    """Values that may be tested. They follow from the asymptotic limits, so all seeds share them."""

    origin: float
    ratio: float
    end: float

    def mu(self, step: int) -> float:
        return min(self.origin * self.ratio**step, self.end)

    def step_at(self, mu: float) -> float:
        return math.log(mu / self.origin, self.ratio)

    @property
    def last_step(self) -> int:
        return math.ceil(self.step_at(self.end))


class ToyCurves(NamedTuple):
    """The observed and the five expected CLs (6, N), with their errors, at N values of the parameter."""

    steps: list[int]
    mu: Array
    values: Array
    errors: Array


def run_test(
    hypotheses: Hypotheses, mu: float, stage: str, options: ToyOptions, injected: float = 0.0
) -> ToyRun[Tally]:
    point = (LatticeUse.OBSERVED, 0)
    ensembles = _ensembles(hypotheses, point, mu, "post-fit", 0.0) | _ensembles(hypotheses, point, mu, stage, injected)
    run = _new_run(hypotheses, options, injected, "cls", hypotheses.poi.name, mu, stage)
    return run_ensembles(run, hypotheses.likelihood, ensembles, options)


def _new_run(hypotheses: Hypotheses, options: ToyOptions, injected: float, *settings: str | float) -> ToyRun[Tally]:
    """Settings at their defaults are left out, so that stored runs without them still merge."""
    if injected or hypotheses.axis.side < 0:
        settings += (injected, hypotheses.axis.side)
    return start_run(hypotheses.likelihood, options.seed, *settings)


def run_limit(
    hypotheses: Hypotheses, cl: float, stage: str, asymptotic: Array, options: ToyOptions, injected: float = 0.0
) -> ToyRun[Tally]:
    """Starts around the `asymptotic` limits, and adds points until every curve's crossing is enclosed."""
    if cl <= 0.5:
        raise InputError(f"a toy limit needs cl above 0.5, not {cl:g}: q-tilde is zero for every excess, so CLs jumps")
    if not np.isfinite(asymptotic).any():
        raise FitError("the signal can vanish within its uncertainties, so there is no finite limit for toys to find")
    highest = asymptotic[np.isfinite(asymptotic)].max()
    observed, *expected = np.minimum(asymptotic, highest).tolist()
    end, likelihood = min(_FARTHEST * highest, hypotheses.farthest), hypotheses.likelihood
    spacing = max(
        _OBSERVED_SPACING * (observed - float(hypotheses.axis.distance(hypotheses.estimate))),
        _LEAST_SPACING * expected[0],
    )
    band = _LimitLattice(expected[_MEDIAN], _BAND_RATIO, end)
    lattices = {LatticeUse.BAND: band, LatticeUse.OBSERVED: _LimitLattice(observed, 1 + spacing / observed, end)}
    wanted = {
        LatticeUse.BAND: set(range(math.floor(band.step_at(expected[0])), math.ceil(band.step_at(expected[-1])) + 1)),
        LatticeUse.OBSERVED: {-1, 0, min(1, lattices[LatticeUse.OBSERVED].last_step)},
    }
    run = _new_run(hypotheses, options, injected, "cls_limit", hypotheses.poi.name, cl, stage)
    for attempt in range(MAX_ROUNDS):
        ensembles: dict[Key, Ensemble] = {}
        for use, lattice in lattices.items():
            for step in sorted(wanted[use]):
                ensembles |= _ensembles(
                    hypotheses,
                    (use, step),
                    lattice.mu(step),
                    _stage_for(use, stage),
                    injected if use == LatticeUse.BAND else 0.0,
                )
        run, stride = run_ensembles(run, likelihood, ensembles, options), 2 ** max(attempt - 1, 0)
        for use, lattice in lattices.items():
            found = curves(run, use, stage)
            rows = found.values[1:] if use == LatticeUse.BAND else found.values[:1]
            wanted[use] = set(_next_steps(found.steps, rows, 1 - cl, stride, lattice.last_step))
            if use == LatticeUse.OBSERVED and attempt < _WIDENINGS:
                wanted[use] |= set(_wider_steps(found, 1 - cl, stride, lattice.last_step))
        if not any(wanted.values()):
            return run
    raise FitError("the toys do not enclose the limit; run more of them")


def curves(run: ToyRun[Tally], use: LatticeUse, stage: str) -> ToyCurves:
    """On all tested values of one lattice. The observed CLs always comes from post-fit toys."""
    steps = sorted({key[1] for key in run.tallies if key[0] == use})
    pairs = [tallies_at(run, (use, step), _stage_for(use, stage)) for step in steps]
    values, errors = np.transpose([cls_values(*pair) for pair in pairs], (1, 2, 0))
    if use == LatticeUse.OBSERVED:
        require_known(values[0])
    return ToyCurves(steps, np.array([signal.mu for signal, *_ in pairs]), values, errors)


def limits_of(near: ToyCurves, band: ToyCurves, cl: float, upper: float) -> tuple[Array, Array]:
    """The observed limit and then the band, and their errors. What is never excluded ends at `upper`."""
    found = [
        (upper, 0.0) if one.values[row, -1] >= 1 - cl else fitted_end(one.mu, one.values[row], one.errors[row], 1 - cl)
        for row, one in enumerate([near, *[band] * len(asymptotics.BAND)])
    ]
    limits, errors = np.transpose(found)
    return np.append(limits[0], in_order(limits[1:])), errors


def tallies_at(run: ToyRun[Tally], point: tuple[int, int], stage: str) -> tuple[Tally, Tally, Tally]:
    """Those with the tested signal, of the background alone, and of the truth that the band is expected for."""
    key = (*point, STAGES.index(stage))
    background = run.tallies[*key, _BACKGROUND]
    return run.tallies[*key, _SIGNAL], background, run.tallies.get((*key, _INJECTED), background)


def cls_values(signal: Tally, background: Tally, true: Tally) -> tuple[Array, Array]:
    """The observed and the five expected CLs, with their errors."""
    levels = ndtr(asymptotics.BAND)
    spread = true.share(levels * true.fitted)[1]
    # The last cell that still leaves a given share of the true hypothesis' toys at or above it.
    cells, fewer, more = (
        np.searchsorted(-true.tail, -np.clip(share * true.fitted, 1, true.fitted), side="right") - 1
        for share in (levels, levels - spread, levels + spread)
    )
    (sb, sb_error), (b, b_error) = (one.share(np.append(one.reached, one.tail[cells])) for one in (signal, background))
    # With no background toy as extreme as the data, CLs is unknown.
    known = np.where(b > 0, b, np.nan)
    # The band's thresholds are themselves quantiles of toys; what they vary by moves the signal's tail.
    moved = np.append(0.0, signal.tail[more] - signal.tail[fewer]) / (2 * signal.fitted)
    return np.minimum(sb / known, 1.0), np.hypot(sb_error, np.maximum(sb * b_error / known, moved)) / known


def in_order(band: Array) -> Array:
    """Noise can swap neighbours. The one nearer to the median, which more toys have measured, then stands for both."""
    below, above = np.minimum.accumulate(band[_MEDIAN::-1])[:0:-1], np.maximum.accumulate(band[_MEDIAN:])
    return np.append(below, above)


def require_known(observed: Array) -> None:
    if np.isnan(observed).any():
        raise FitError(
            "no background-only toy has a deficit as large as the data's, so CLs is 0/0; run more toys, or "
            f"{Advice.NO_TOYS}"
        )


def limit_warnings(run: ToyRun[Tally], cl: float, stage: str) -> tuple[str, ...]:
    warnings = run.inherited + failure_warnings(run.failed, run.fitted)
    if tallies_at(run, (LatticeUse.BAND, 0), stage)[0].fitted * (1 - cl) * ndtr(asymptotics.BAND[0]) < _FEWEST_IN_TAIL:
        text = "there are too few toys for the -2 sigma end of the band, which tends to come out low"
        warnings += (WarningText("few-toys", text),)
    return warnings


def unreached_warnings(limits: Array, name: str, upper: float, axis: SignalAxis) -> tuple[WarningText, ...]:
    """For CLs limits of any method that lie at the end of the parameter's range."""
    if limits.max() < upper:
        return ()
    if math.isinf(upper):
        text = "the signal can vanish within its uncertainties, so some of the limits are infinite"
        return (WarningText("infinite-end", text),)
    end = axis.distance(upper)
    text = f"some of the limits are {end:g}, where the range of {name!r} ends, so they exclude nothing; widen it"
    return (WarningText("limit-at-range-end", text),)


def _stage_for(use: LatticeUse, stage: str) -> str:
    return stage if use == LatticeUse.BAND else "post-fit"


def _next_steps(steps: list[int], rows: Array, alpha: float, stride: int, last_step: int) -> Iterator[int]:
    """For each curve: outwards by `stride` until its crossing is enclosed, then halving the gap that holds it."""
    for i in (last_allowed(curve, alpha) for curve in rows):
        if i < 0:
            yield steps[0] - stride
        elif i == len(steps) - 1:
            if steps[i] < last_step:
                yield min(steps[i] + stride, last_step)
        elif steps[i + 1] - steps[i] > 1:
            yield (steps[i] + steps[i + 1]) // 2


def _wider_steps(found: ToyCurves, alpha: float, stride: int, last_step: int) -> Iterator[int]:
    """Beyond each outermost point that the toys cannot tell from the level, so that the observed curve has a slope."""
    for end, step in ((0, found.steps[0] - stride), (-1, min(found.steps[-1] + stride, last_step))):
        if step not in found.steps and not is_clear(found.values[0], found.errors[0], alpha)[end]:
            yield step


def _ensembles(
    hypotheses: Hypotheses, point: tuple[int, int], mu: float, stage: str, injected: float
) -> dict[Key, Ensemble]:
    poi, axis, value = hypotheses.poi, hypotheses.axis, float(hypotheses.axis.value(mu))
    truths = {_BACKGROUND: hypotheses.truth(axis.null, stage), _SIGNAL: hypotheses.truth(value, stage)}
    if injected:
        truths[_INJECTED] = hypotheses.with_signal(float(axis.value(injected)), stage)
    observed = float(asymptotics.q_tilde(poi, hypotheses.at(value), hypotheses.best, axis.side)[0])
    # The histogram reaches seven standard deviations beyond the median of the background's toys, and then some.
    typical = min(float(asymptotics.asimov_q(poi, truths[_BACKGROUND], np.array([value]), side=axis.side)[0]), 1e12)
    top = typical + 14 * math.sqrt(typical) + min(3 * typical, 30) + 1e-9
    return {
        (*map(int, point), STAGES.index(stage), hypothesis): Ensemble(
            Statistic.LIMIT, truth, observed, poi, mu, top, axis
        )
        for hypothesis, truth in truths.items()
    }
