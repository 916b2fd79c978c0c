"""``hepcount compile``: fill Numba's cache ahead of time, for a container image or a shared installation."""

from __future__ import annotations

import warnings

import numpy as np

from hepcount.errors import HepcountWarning
from hepcount.fitter import Fitter
from hepcount.likelihood.kernels.tables import LEAST_VARIATIONS
from hepcount.model.channel import Channel
from hepcount.model.modifiers import Norm
from hepcount.model.sample import Sample

_PROCESSES = 10


def compile_kernels() -> str:
    """Runs every kernel once, which serves all models. Returns a line that says where they are kept."""
    from hepcount.likelihood.kernels.objective import evaluate_batch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HepcountWarning)
        fitter = Fitter(example_for_kernels())
        fitter.fit(precision=0.05)
        fitter.cls(method="toys", toys=100)
    if (folder := evaluate_batch.folder) is None:
        raise OSError("the compiled code could not be stored; set NUMBA_CACHE_DIR to a folder that you can write to")
    return f"The compiled code for this kind of processor is in {folder.parent}"


def example_for_kernels() -> Channel:
    """A small simulated search with just enough systematics to use the kernels."""
    sizes = np.linspace(1.002, 1.02, LEAST_VARIATIONS // _PROCESSES)
    backgrounds = {
        f"b{process}": Sample([3, 2, 1], *(Norm(f"n{i}", size + process / 1000) for i, size in enumerate(sizes)))
        for process in range(_PROCESSES)
    }
    return Channel("example", [33, 21, 12], signal=[1, 2, 3], background=backgrounds)
