"""Jobs that have no peer."""

from benchmarks import ours
from benchmarks.measuring import measure, print_header, print_row, seconds
from benchmarks.models import HIGGSINO, ONE_LEPTON, SBOTTOM, TTBAR

JOBS = [
    ("three bins: the whole table, with Minos", (ours.whole_table, "three bins"), 5),
    ("fractions of 50 channels, 5,000 events", (ours.many_fractions, 50, 5000), 3),
    ("174 bins with a covariance: the whole table", (ours.whole_table, "174 bins"), 1),
    *((f"{name}: the whole table", (ours.whole_table, name), 3) for name in (SBOTTOM, ONE_LEPTON, TTBAR, HIGGSINO)),
    ("a peak on a slope: the whole table", (ours.whole_table, "peak"), 1),
    ("its scan of 41 masses with 10,000 toys", (ours.peak_scan, 10_000), 0),
    (f"{ONE_LEPTON}: impacts, both methods", (ours.impacts, ONE_LEPTON), 1),
    ("three bins: coverage of two methods, 20 x 2,000 toys", (ours.coverage_curve,), 1),
    ("`hepcount coverage` of a one-bin card with two lnN", (ours.card_coverage,), 0),
]


def run(jobs=JOBS):
    print_header("Common jobs", "job", "time", "peak memory")
    for name, job, repeats in jobs:
        timing = measure(*job, repeats=repeats)
        print_row(name, seconds(timing.warm), f"{timing.megabytes:.0f} MB")
    return []
