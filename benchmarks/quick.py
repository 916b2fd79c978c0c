"""The main figures in about three minutes, once ``hepcount compile`` has run. It needs no peer but iminuit."""

from benchmarks import first_runs, jobs, ours, peers, release
from benchmarks.models import LARGE_CARD, ONE_LEPTON, SBOTTOM

JOBS = [
    ("three bins: the whole table", (ours.whole_table, "three bins"), 5),
    ("sbottom A: the whole table", (ours.whole_table, SBOTTOM), 3),
    ("1Lbb: the whole table", (ours.whole_table, ONE_LEPTON), 1),
    ("a peak on a slope: the whole table", (ours.whole_table, "peak"), 1),
    ("large card: best fit", (ours.best_fit, LARGE_CARD), 1),
    ("large card: CLs limit and band", (ours.cls_band, LARGE_CARD), 0),
]
AGAINST_THE_RELEASE = ("sbottom A: CLs limit and band", "sbottom A: flat-prior limit", "1Lbb: loading")


def run():
    problems = first_runs.run(with_release=False) + jobs.run(JOBS)
    problems += peers.run([job for job in peers.RACES if job.startswith("a peak")])
    return problems + release.run([job for job in release.JOBS if job.name in AGAINST_THE_RELEASE])
