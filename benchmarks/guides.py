"""Jobs that have no peer, beside the time that each is meant to take."""

from benchmarks import ours
from benchmarks.measuring import measure, print_header, print_row, seconds
from benchmarks.ours import ONE_LEPTON, SBOTTOM, TTBAR

JOBS = [
    ("three bins: reference posterior and limit", "", (ours.bayesian_limit, "three bins", "reference"), 20),
    ("three bins: the whole table, with Minos", "10 ms", (ours.whole_table, "three bins"), 20),
    ("fractions of 50 channels, 5,000 events", "1 s", (ours.many_fractions, 50, 5000), 3),
    ("fractions of 10 channels, 20,000 events", "", (ours.many_fractions, 10, 20_000), 1),
    ("sbottom A (65 parameters): the whole table", "1 s", (ours.whole_table, SBOTTOM), 5),
    ("1Lbb (126 parameters): flat-prior limit", "4 s", (ours.bayesian_limit, ONE_LEPTON), 5),
    ("ttbar (132 parameters): the whole table", "", (ours.whole_table, TTBAR), 3),
    ("174 bins with a covariance: the whole table", "", (ours.whole_table, "174 bins"), 3),
    ("three bins: coverage of two methods, 20 x 2,000 toys", "20 s", (ours.coverage_curve,), 1),
]


def run():
    print_header("Other jobs", "job", "guide", "time", "peak memory")
    for name, guide, job, repeats in JOBS:
        timing = measure(*job, repeats=repeats)
        print_row(name, guide, seconds(timing.warm), f"{timing.megabytes:.0f} MB")
    return []
