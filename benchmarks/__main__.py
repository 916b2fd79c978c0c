"""``python -m benchmarks [PART ...]``: print the tables of the performance page; `quick` is a selection."""

import importlib
import os
import platform
import sys
from importlib.metadata import PackageNotFoundError, version

PARTS = ("peers", "jobs", "growth", "datacards", "features", "first_runs", "release", "quick")
PACKAGES = ("hepcount", "numpy", "scipy", "numba", "iminuit", "pyhf", "jax", "numpyro", "root", "nextstat")


def installed(name):
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"no {name}"


def main(parts):
    if set(parts) - set(PARTS) or "HEPCOUNT_DATA" not in os.environ:
        sys.exit(f"usage: HEPCOUNT_DATA=FOLDER python -m benchmarks [{'] ['.join(PARTS)}]")
    os.environ["TQDM_DISABLE"] = "1"
    packages = ", ".join(map(installed, PACKAGES))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    problems = []
    for part in parts or PARTS[:-1]:
        problems += importlib.import_module(f"benchmarks.{part}").run()
    if problems:
        sys.exit("\n".join(["Answers that disagree:", *problems]))


if __name__ == "__main__":
    main(sys.argv[1:])
