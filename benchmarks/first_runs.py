"""Whole processes, as a newcomer or a batch job meets them: with Numba's cache empty, and then filled."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.measuring import ROOT, print_header, print_row, released, seconds
from benchmarks.models import SBOTTOM, workspace_path


def time_process(source, cache, *arguments):
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache, "NUMBA_CACHE_LOCATOR_CLASSES": ""}
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], cwd=cache, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def times_of(source):
    limit = "-m", "hepcount", "limit", workspace_path(SBOTTOM), "--approach", "frequentist"
    fit = "-m", "hepcount", "fit", workspace_path(SBOTTOM)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        # The first of these also leaves Python's own bytecode behind, as an installation does.
        imports = min(time_process(source, first, "-c", "import hepcount") for _ in range(3))
        return {
            "`import hepcount`": imports,
            "`hepcount limit`, empty cache": time_process(source, first, *limit),
            "`hepcount fit`, empty cache": time_process(source, second, *fit),
            "`hepcount limit`, filled cache": time_process(source, second, *limit),
            "`hepcount fit`, filled cache": time_process(source, second, *fit),
        }


def run(with_release=True):
    new = times_of(ROOT)
    if not with_release:
        print_header("First runs on sbottom A", "whole process", "time")
        for name, duration in new.items():
            print_row(name, seconds(duration))
        return []
    print_header("First runs on sbottom A", "whole process", "release 0.2.0", "this checkout", "ratio")
    with released() as folder:
        for name, old in times_of(folder).items():
            print_row(name, seconds(old), seconds(new[name]), f"{old / new[name]:.1f}")
    return []
