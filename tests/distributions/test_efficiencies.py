import hist
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import hepcount as hc


def histogram(counts, labels="abc"):
    made = hist.Hist(hist.axis.StrCategory(list(labels), name="trigger"))
    made[...] = counts
    return made


def test_bin_by_bin_against_scipy_with_bins_matched_by_label():
    found = hc.Beta.from_counts(histogram([0, 7, 3], "cba"), histogram([9, 7, 0]))
    expected = stats.beta([3.5, 7.5, 0.5], [6.5, 0.5, 0.5])
    assert found.mean() == pytest.approx(expected.mean())
    assert found.ppf([[0.1], [0.9]]) == pytest.approx(expected.ppf([[0.1], [0.9]]))
    assert found.rvs(4, seed=0).shape == (4, 3)
    assert repr(found["a"]) == repr(hc.Beta.from_counts(3, 9))
    assert found.update([1, 1, 1], [2, 2, 2]).a == pytest.approx([4.5, 8.5, 1.5])
    assert "[0.1777, 0.4730]" in str(found)
    drawing = found.plot()
    drawn = np.array(drawing.artists["efficiency"].lines[0].get_ydata(), dtype=float)
    assert drawn == pytest.approx([0.35, 7.5 / 8, np.nan], nan_ok=True)
    pyplot.close(drawing.figure)


@pytest.mark.parametrize(
    ("successes", "trials", "message"),
    [([1, 5], [2, 4], "exceed the trials.* bin 1"), ([1, 1], [2, 2, 2], "shape"), ([0.5, 1], [2, 2], "whole")],
)
def test_refusals(successes, trials, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Beta.from_counts(successes, trials)
