import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data files, which are not part of the project."""
    folder = os.environ.get("HEPCOUNT_DATA")
    if not folder:
        pytest.skip("HEPCOUNT_DATA does not point at the public data (see docs/architecture.md)")
    return Path(folder)


@pytest.fixture(autouse=True)
def _kernels_at_once(monkeypatch):
    """Which likelihood a test meets must not depend on the tests that ran before it."""
    monkeypatch.setattr("hepcount.optimize.cold_start.WORK_BEFORE_LOADING", 0)


@pytest.fixture(params=["numpy", "compiled"])
def both_likelihoods(request, monkeypatch):
    """Runs a test twice: every model that it builds uses the NumPy likelihood, and then the compiled one."""
    from hepcount.likelihood.kernels import tables

    monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0 if request.param == "compiled" else float("inf"))
    return request.param
