"""Every question, put to seeded models that cross the features and the edits, against the same models written by hand.

``python -m validation.crossings [--models 280]`` takes about half an hour on one core. It fails if an answer is wrong,
is refused without need, or ends in an exception that is not hepcount's own.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from crossing_checks import CHECKS, Case, verdict

import hepcount as hc


def main() -> int:
    names = [check.__name__ for check in CHECKS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=280)
    parser.add_argument("--first", type=int, default=0, help="the first seed, for a run in parts")
    parser.add_argument("--checks", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hc.HepcountWarning)
    counts = {check: Counter[str]() for check in CHECKS if check.__name__ in options.checks}
    for seed in range(options.first, options.first + options.models):
        with tempfile.TemporaryDirectory() as folder:
            case = Case(seed, Path(folder))
            for check, count in counts.items():
                found, story = verdict(check, case)
                count[found] += 1
                if story:
                    print(f"seed {seed} ({case}), {check.__name__}: {found}: {story}", flush=True)
    for check, count in counts.items():
        print(f"{check.__name__}: " + ", ".join(f"{number} {name}" for name, number in count.most_common()))
    return int(any(count[found] for count in counts.values() for found in ("wrong", "refused", "crashed")))


if __name__ == "__main__":
    sys.exit(main())
