"""Timing in a fresh process, so that a first call pays for its own compilation and memory is a job's own."""

import contextlib
import io
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

#: The commit of release 0.2.0.
RELEASE = "3a440f4"
ROOT = Path(__file__).parents[1]


class Timing(NamedTuple):
    first: float
    warm: float
    #: What the job returned for seed 0: a number or several, and their Monte Carlo error.
    answer: Any
    megabytes: float


@contextlib.contextmanager
def released():
    """A folder with the last release."""
    archive = subprocess.run(["git", "archive", RELEASE, "hepcount"], cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def measure(prepare, *arguments, repeats=5, source=None):
    """`prepare(*arguments)` does the imports and returns the job, a function of a seed. Only the job is timed.

    `source` is a folder with another version of hepcount.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up, (source,)) as pool:
        return pool.submit(_measure, prepare, arguments, repeats).result()


def _set_up(source):
    if source:
        sys.path.insert(0, str(source))


def _measure(prepare, arguments, repeats):
    job, times, answers = prepare(*arguments), [], []
    for seed in range(1 + repeats):
        start = time.perf_counter()
        answers.append(job(seed))
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Timing(times[0], statistics.median(times[1:] or times), answers[0], peak)


def disagree(first, second, tolerance):
    """Whether two answers differ by more than three Monte Carlo errors and a relative tolerance."""
    (value, error), (other, other_error) = first, second
    return bool(np.any(np.abs(value - other) > 3 * np.hypot(error, other_error) + tolerance * np.abs(value) + 1e-4))


def show(answer):
    value, error = answer
    return f"{np.ravel(value)[0]:.5g}" + (f" +- {error:.2g}" if error else "")


def seconds(value):
    if value < 0.9995e-3:
        return f"{1e6 * value:.3g} µs"
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def print_header(title, *columns):
    print(f"\n## {title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
