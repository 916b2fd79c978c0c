"""hepcount and each peer on the same model: do they agree, and how much sooner is the answer there?"""

from typing import NamedTuple

from benchmarks import ours
from benchmarks.measuring import disagree, measure, print_header, print_row, seconds, show
from benchmarks.models import ONE_LEPTON, SBOTTOM
from benchmarks.theirs import iminuit, nextstat, numpyro, pyhf, roofit, roostats


class Entry(NamedTuple):
    name: str
    #: A function that prepares the job, and its arguments.
    prepare: tuple
    repeats: int = 1
    #: The relative difference from hepcount's answer that is allowed beyond three Monte Carlo errors.
    tolerance: float = 3e-3
    #: Times are given for one of these: a toy.
    units: int = 1


def _ours(*prepare, units=1):
    return Entry("hepcount", prepare, repeats=5, units=units)


#: The first entry of each job is hepcount's.
RACES = {
    "the paper's three-channel posterior": [
        _ours(ours.paper_posterior),
        Entry("NumPyro, 100,000 draws", (numpyro.paper_posterior,), tolerance=0),
    ],
    "three bins: flat-prior limit": [
        _ours(ours.small_limit),
        Entry("RooStats", (roostats.flat_limit,), tolerance=2e-3),
        Entry("RooStats, a scan of 40 points", (roostats.flat_limit, 40), 3, tolerance=1e-2),
    ],
    "sbottom A: flat-prior limit to 0.5%": [
        _ours(ours.bayesian_limit, SBOTTOM),
        Entry("NumPyro on pyhf, 60,000 draws", (numpyro.flat_limit, SBOTTOM, 60_000), tolerance=0),
    ],
    "sbottom A: best fit": [
        _ours(ours.best_fit, SBOTTOM),
        Entry("RooFit", (roofit.best_fit, SBOTTOM), 5),
        Entry("NextStat", (nextstat.best_fit, SBOTTOM), 5),
    ],
    "sbottom A: CLs limit and band": [
        _ours(ours.cls_band, SBOTTOM),
        Entry("RooFit", (roofit.cls_band, SBOTTOM), 3),
        Entry("NextStat", (nextstat.cls_band, SBOTTOM)),
        Entry("pyhf with JAX", (pyhf.cls_band, SBOTTOM, "jax")),
    ],
    "three bins: one CLs toy": [
        _ours(ours.toy_cls, "three bins", 2.0, 20_000, units=40_000),
        Entry("pyhf with JAX", (pyhf.toy_cls, "three bins", "jax", 2.0, 1000), tolerance=0, units=2000),
    ],
    "sbottom A: one CLs toy": [
        _ours(ours.toy_cls, SBOTTOM, 1.0, 1000, units=2000),
        Entry("pyhf with JAX", (pyhf.toy_cls, SBOTTOM, "jax", 1.0, 300), tolerance=0, units=600),
    ],
    "a peak on a slope: best fit and Minos": [_ours(ours.peak_fit), Entry("iminuit", (iminuit.peak_fit,), 5)],
    "1Lbb: loading": [_ours(ours.loading, ONE_LEPTON), Entry("NextStat", (nextstat.loading, ONE_LEPTON), 5, 0)],
}


def run(jobs=tuple(RACES)):
    print_header("Against the peers", "job", "tool", "first call", "warm", "over hepcount's", "answer")
    problems = []
    for job in jobs:
        entries = RACES[job]
        timings = [measure(*entry.prepare, repeats=entry.repeats) for entry in entries]
        for entry, timing in zip(entries, timings, strict=True):
            if disagree(timings[0].answer, timing.answer, entry.tolerance):
                problems.append(f"{job}: {timings[0].answer} here, {timing.answer} by {entry.name}")
            first, warm = timing.first / entry.units, timing.warm / entry.units
            ratio = f"{warm * entries[0].units / timings[0].warm:.3g}"
            print_row(job, entry.name, seconds(first), seconds(warm), ratio, show(timing.answer))
    return problems
