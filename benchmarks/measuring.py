"""Timing in a fresh process, so that a first call pays for its own compilation and memory is a job's own."""

import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float
    warm: float
    #: What the job returned for seed 0.
    answer: Any
    megabytes: float


def measure(prepare, *arguments, repeats=5):
    """`prepare(*arguments)` does the imports and returns the job, a function of a seed. Only the job is timed."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, arguments, repeats).result()


def _measure(prepare, arguments, repeats):
    job, times, answers = prepare(*arguments), [], []
    for seed in range(1 + repeats):
        start = time.perf_counter()
        answers.append(job(seed))
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Timing(times[0], statistics.median(times[1:] or times), answers[0], peak)


def seconds(value):
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def print_header(title, *columns):
    print(f"\n## {title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
