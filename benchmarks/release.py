"""This checkout against release 0.2.0 from git: has anything become slower, or changed its answer?"""

from typing import NamedTuple

from benchmarks import ours
from benchmarks.measuring import disagree, measure, print_header, print_row, released, seconds, show
from benchmarks.models import HIGGSINO, LARGE_CARD, ONE_LEPTON, SBOTTOM, TTBAR


class Job(NamedTuple):
    name: str
    #: A function that prepares the job, and its arguments.
    prepare: tuple
    repeats: int = 5
    #: The relative difference that is allowed beyond three Monte Carlo errors.
    tolerance: float = 3e-3
    #: Times are given for one of these: a toy.
    units: int = 1


JOBS = [
    Job("three bins: flat-prior limit", (ours.small_limit,), 200),
    Job("three bins: the whole table", (ours.whole_table, "three bins")),
    Job("three bins: one toy", (ours.toy_cls, "three bins", 2.0, 20_000), units=40_000),
    Job("the paper's three channels", (ours.paper_posterior,), 200),
    Job("1,000 independent bins: the whole table", (ours.simulated_table, 1000, 1e3), 3),
    Job("174 bins with a covariance: flat-prior limit", (ours.bayesian_limit, "174 bins"), 2),
    Job("sbottom A: best fit", (ours.best_fit, SBOTTOM)),
    Job("sbottom A: CLs limit and band", (ours.cls_band, SBOTTOM)),
    Job("sbottom A: the whole table", (ours.whole_table, SBOTTOM)),
    Job("sbottom A: flat-prior limit", (ours.bayesian_limit, SBOTTOM)),
    Job("1Lbb: flat-prior limit", (ours.bayesian_limit, ONE_LEPTON), 3),
    Job("ttbar: flat-prior limit", (ours.bayesian_limit, TTBAR), 3),
    Job("Higgsino: the whole table", (ours.whole_table, HIGGSINO), 1),
    Job("sbottom A: one toy", (ours.toy_cls, SBOTTOM, 1.0, 500), 2, units=1000),
    Job("1Lbb: one toy", (ours.toy_cls, ONE_LEPTON, 1.0, 150), 1, units=300),
    Job("1Lbb: impacts, both methods", (ours.impacts, ONE_LEPTON), 1),
    Job("1Lbb: loading", (ours.loading, ONE_LEPTON)),
    Job("large card: best fit", (ours.best_fit, LARGE_CARD), 1),
    Job("large card: interval", (ours.interval, LARGE_CARD), 1),
    Job("large card: CLs limit and band", (ours.cls_band, LARGE_CARD), 1),
    Job("large card: the whole table", (ours.whole_table, LARGE_CARD), 1),
    Job("100 channels, 500 systematics: CLs limit", (ours.on_large_analysis, ours.limit_and_band, 100), 1),
]


def run(jobs=JOBS):
    print_header("Against release 0.2.0", "job", "the release", "this checkout", "ratio", "answers")
    problems = []
    with released() as folder:
        for job in jobs:
            old, new = (measure(*job.prepare, repeats=job.repeats, source=source) for source in (folder, None))
            if disagree(new.answer, old.answer, job.tolerance):
                problems.append(f"{job.name}: {show(new.answer)} here, {show(old.answer)} in the release")
            times = (seconds(side.warm / job.units) for side in (old, new))
            print_row(job.name, *times, f"{old.warm / new.warm:.1f}", f"{show(old.answer)} and {show(new.answer)}")
    return problems
