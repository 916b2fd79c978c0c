"""Is the quoted Monte Carlo error the true one? The spread of the limit over 20 seeds says."""

import numpy as np

from benchmarks import ours
from benchmarks.measuring import print_header, print_row
from benchmarks.ours import ONE_LEPTON, SBOTTOM, TTBAR

SEEDS = 20
ALLOWED_FACTOR = 1.5


def run():
    print_header("Monte Carlo errors", "likelihood", "mean flat-prior limit", "spread", "quoted error", "ratio")
    problems = []
    for name in (SBOTTOM, ONE_LEPTON, TTBAR):
        limits, errors = np.transpose([ours.bayesian_limit(name)(seed) for seed in range(SEEDS)])
        spread, quoted = limits.std(ddof=1), np.sqrt(np.mean(errors**2))
        print_row(name, f"{limits.mean():.4f}", f"{spread:.4f}", f"{quoted:.4f}", f"{spread / quoted:.2f}")
        if not 1 / ALLOWED_FACTOR < spread / quoted < ALLOWED_FACTOR:
            problems.append(f"{name}: the limits spread by {spread:.2g}, but the quoted error is {quoted:.2g}")
    return problems
