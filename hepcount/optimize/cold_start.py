"""Fits wait for the kernels, to load or to compile, only if the job is long enough to gain by them.

Jobs with a seed always use the kernels if their model is large, as a Markov chain magnifies a difference in the last
digit. Fits have no such need. They start in NumPy, and move to the kernels once their work so far justifies that.
A posterior needs only a few fits, so that of a light model does without their kernel, which is the slowest to compile.
"""

from __future__ import annotations

import copy
import itertools
import sys
from functools import cache, partial

from hepcount.likelihood.kernels.tables import is_worth_compiling
from hepcount.likelihood.likelihood import Likelihood

#: The work, as `Likelihood.deferring_kernels` counts it, that takes about as long as loading the kernels from their
#: cache, and a third as long as compiling them. It is counted and not timed, so that a run repeats to the last digit.
WORK_BEFORE_LOADING, WORK_BEFORE_COMPILING = 3e7, 5e8
#: Many short jobs, as in a loop over signal points, gain by the kernels as one long job does. So each earlier job of
#: this process counts as this much work, that of one CLs limit of a light model.
_WORK_OF_A_JOB, _EARLIER_JOBS = 4e6, itertools.count()
#: Up to this many numbers for each point, all the fits of a table take NumPy a few tenths of a second.
_MOST_FLOATS_OF_A_LIGHT_MODEL = 3000
#: A batch of this many fits comes from a study, which gains by the kernel. A table's scans are shorter.
_FITS_OF_A_STUDY = 128


def for_posterior(likelihood: Likelihood) -> Likelihood:
    """The likelihood for a posterior and the fits beside it. The choice is by the model alone, so a seed repeats."""
    yields = likelihood.yields
    is_light = yields.floats_per_point <= _MOST_FLOATS_OF_A_LIGHT_MODEL and yields.process_floors is None
    if not is_light or not is_worth_compiling(yields):
        return likelihood
    light = copy.copy(likelihood)
    light.least_compiled_fits = _FITS_OF_A_STUDY
    return light


def for_fits_alone(likelihood: Likelihood) -> Likelihood:
    """The likelihood for a job that draws no random numbers: itself, unless that could mean a needless wait."""
    if not WORK_BEFORE_LOADING or not is_worth_compiling(likelihood.yields) or _is_fit_loaded():
        return likelihood
    return likelihood.deferring_kernels(partial(_is_time_for_kernels, _WORK_OF_A_JOB * next(_EARLIER_JOBS)))


def _is_time_for_kernels(earlier: float, own: int) -> bool:
    work = earlier + own
    return work > WORK_BEFORE_COMPILING or _is_fit_loaded() or (work > WORK_BEFORE_LOADING and _are_fits_cached())


def _is_fit_loaded() -> bool:
    module = sys.modules.get("hepcount.optimize.kernels.descent")
    return module is not None and bool(module.descend_each.is_loaded)


@cache
def _are_fits_cached() -> bool:
    from hepcount.likelihood.kernels.objective import evaluate_batch
    from hepcount.optimize.kernels.descent import descend_each

    return evaluate_batch.is_ready and descend_each.is_ready
