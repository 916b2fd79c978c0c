"""Fits wait for the kernels, to load or to compile, only if the job is long enough to gain by them.

Jobs with a seed always use the kernels if their model is large, as a Markov chain magnifies a difference in the last
digit. Fits have no such need. They start in NumPy, and move to the kernels once their work so far justifies that.
"""

from __future__ import annotations

import sys
from functools import cache

from hepcount.likelihood.kernels.tables import is_worth_compiling
from hepcount.likelihood.likelihood import Likelihood

#: The work, as `Likelihood.deferring_kernels` counts it, that takes about as long as loading the kernels from their
#: cache, and a third as long as compiling them. It is counted and not timed, so that a run repeats to the last digit.
WORK_BEFORE_LOADING, WORK_BEFORE_COMPILING = 3e7, 5e8


def for_fits_alone(likelihood: Likelihood) -> Likelihood:
    """The likelihood for a job that draws no random numbers: itself, unless that could mean a needless wait."""
    if not WORK_BEFORE_LOADING or not is_worth_compiling(likelihood.yields) or _is_fit_loaded():
        return likelihood
    return likelihood.deferring_kernels(_is_time_for_kernels)


def _is_time_for_kernels(work: int) -> bool:
    return work > WORK_BEFORE_COMPILING or _is_fit_loaded() or (work > WORK_BEFORE_LOADING and _are_fits_cached())


def _is_fit_loaded() -> bool:
    module = sys.modules.get("hepcount.optimize.kernels.descent")
    return module is not None and bool(module.descend_each.is_loaded)


@cache
def _are_fits_cached() -> bool:
    from hepcount.likelihood.kernels.objective import evaluate_batch
    from hepcount.optimize.kernels.descent import descend_each

    return evaluate_batch.is_ready and descend_each.is_ready
