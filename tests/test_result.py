import csv
import json
import subprocess
import sys

import boost_histogram as bh
import numpy as np
import pytest
from models import one_channel, three_bins

import hepcount as hc


def test_cms_events_in_a_histogram_give_both_answers(data_dir):
    binned = json.loads((data_dir / "cms_h4l" / "binned.json").read_text())
    data = bh.Histogram(bh.axis.Variable(binned["edges"], underflow=False, overflow=False))
    for path in (data_dir / "cms_h4l").glob("*.csv"):
        data.fill([float(row["M"]) for row in csv.DictReader(path.read_text().splitlines())])
    backgrounds = {name: binned[name] for name in ("zz", "dy", "ttbar")}
    table = str(hc.Fitter(hc.Channel("4l", data, signal=binned["hzz"], background=backgrounds)).fit())
    assert "0.980 +- 0.405" in table
    assert "[0.561, 1.358]" in table


def test_the_table_says_what_each_number_is_and_how_it_was_made():
    exact = " ".join(str(one_channel(4, 3).fit()).split())
    for words in (
        "reference prior; exact",
        "central interval",
        "Minos",
        "0 (boundary)",
        "CLs: exact sum",
        "95% upper limit",
    ):
        assert words in exact
    sampled = " ".join(str(one_channel(4, hc.Sample(3, hc.Norm("rate", 1.2))).fit()).split())
    for words in ("reference prior; sampled with Markov chains", "MC error"):
        assert words in sampled


def test_to_dict_is_strict_json_and_follows_the_levels():
    result = three_bins().fit("flat", seed=7)
    data = json.loads(json.dumps(result.to_dict(0.9, 0.99), allow_nan=False))
    assert (data["format_version"], data["hepcount_version"], data["seed"]) == (1, hc.__version__, 7)
    assert data["posterior"]["prior"] == "flat"
    assert data["posterior"]["interval"]["upper"] == pytest.approx(3.80865, rel=2e-4)  # the 95% quantile, by quadrature
    assert data["profile"]["interval"]["upper"] == pytest.approx(3.50582, rel=2e-4)
    assert data["profile"]["upper_limit"] == result.profile.upper_limit(0.99)


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_an_improper_posterior_shows_no_number():
    result = one_channel(6, 5.5, hc.Gamma(mean=1, std=1)).fit("flat")
    assert "none: improper" in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["posterior"]["upper_limit"] is None


def test_asimov_data_are_labelled_and_fit_their_truth():
    fitter = three_bins()
    asimov = fitter.asimov(1.5)
    np.testing.assert_allclose(asimov.channels[0].observed, [11.5, 9, 3.5])
    assert asimov.profile().best == pytest.approx(1.5)
    assert "Asimov" in asimov.fit()._repr_html_()
    assert fitter.channels[0].observed.tolist() == [12, 9, 3]


def test_warnings_point_at_the_users_line():
    with pytest.warns(hc.HepcountWarning) as caught:
        one_channel(0, 3).cls_limit()
    assert caught[0].filename == __file__


def test_a_fit_loads_no_heavy_package_and_leaves_the_global_random_state_alone(tmp_path):
    script = """
import pickle, sys, numpy as np
import hepcount as hc
before = pickle.dumps(np.random.get_state())
str(hc.Fitter(hc.Channel("a", 5, signal=1, background=hc.Sample(3, hc.Norm("n", 1.2)))).fit())
assert pickle.dumps(np.random.get_state()) == before
print(*(name for name in ("matplotlib", "uproot", "distributed", "hepcount") if name in sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["hepcount"]
