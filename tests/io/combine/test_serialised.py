"""Histograms cut out of their bytes, against uproot's reading of them."""

import numpy as np
import pytest
import uproot

from hepcount.io.combine.templates import cut_histogram
from hepcount.io.histogram_files import HistogramFiles


@pytest.fixture
def files(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["one"], file["two"] = (np.array([1.5, 2]), np.arange(3.0)), (np.array([3.0, -4]), np.arange(3.0))
        file["wide"] = np.array([1.5, 2]), np.array([0.0, 1, 3])
        file["plane"] = np.histogram2d([1], [1], 2)
    with HistogramFiles(tmp_path) as opened:
        yield opened


def test_contents_and_axes(files):
    one, two, wide = (cut_histogram(*files.serialised("h.root", name)) for name in ("one", "two", "wide"))
    assert (list(one.values), list(two.values)) == ([1.5, 2], [3, -4])
    assert one.axis == two.axis != wide.axis


def test_anything_else_is_left_to_uproot(files):
    assert cut_histogram(*files.serialised("h.root", "plane")) is None
    class_name, data = files.serialised("h.root", "one")
    assert [size for size in range(len(data)) if cut_histogram(class_name, data[:size])] == []


def test_files_that_root_wrote(data_dir):
    paths = sorted(data_dir.glob("*datacards/*.root"))
    assert paths
    with HistogramFiles(data_dir) as files:
        for path in map(str, paths):
            with uproot.open(path) as file:
                for name in file.keys(filter_classname="TH1[FD]")[:30]:
                    assert np.array_equal(cut_histogram(*files.serialised(path, name)).values, file[name].values())
