import numpy as np
import pytest
from matplotlib import pyplot
from models import one_channel
from scipy import stats

import hepcount as hc


def test_a_normal_likelihood_shows_no_difference():
    found = one_channel(1_001_000, hc.Gamma(mean=1e6, std=1000)).fit().explain()
    sigma = np.sqrt(2e6)
    expected = 1000 + sigma * stats.norm.isf(0.05 * stats.norm.cdf(1000 / sigma))
    assert list(found.limits.values()) == pytest.approx([expected] * 4, rel=2e-3)
    assert (found.cause, found.parameters) == (None, {})


def test_no_events_over_no_background_is_all_the_prior():
    found = one_channel(0, None).fit().explain(0.9)
    assert list(found.limits.values()) == pytest.approx([stats.gamma.ppf(0.9, 0.5), *[np.log(10)] * 3], rel=1e-4)
    assert found.cause == "flat"


def test_a_large_norm_on_the_signal_is_named(tmp_path):
    signal, background = hc.Sample(1, hc.Norm("lumi", 1.03), hc.Norm("theory", 2)), 50
    model = hc.Model(hc.Channel("SR", 52, signal=signal, background=background))
    found = hc.Fitter(model).fit("flat").explain()
    assert next(iter(found.parameters)) == "theory"
    assert abs(np.log(found.limits["flat"] / found.limits["profiled"])) > 0.1
    fixed = hc.Fitter(model.fix({"theory": 0})).fit("flat").explain().limits
    assert fixed["flat"] == pytest.approx(fixed["profiled"], rel=0.02)
    assert found.parameters["theory"] == pytest.approx(fixed["flat"] / fixed["profiled"], abs=0.02)
    found.save(tmp_path / "why.json")
    drawing = hc.load_result(tmp_path / "why.json").plot()
    assert drawing.artists["cls"].get_width() == pytest.approx(found.limits["cls"])
    pyplot.close(drawing.figure)


def test_a_signed_strength_is_cut_at_zero_with_the_prior():
    channel = hc.Channel("SR", 9950, signal=1, background=1e4)
    found = hc.Fitter(channel, strengths=hc.Free("mu", limits=(None, None))).fit("flat").explain()
    assert found.cause == "flat"
    assert found.limits["flat"] == pytest.approx(found.limits["cls"], rel=0.01)


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_the_cause_in_sbottom_c(data_dir):
    fitter = hc.load(data_dir / "workspaces" / "atlas_sbottom_C_1600_850_60.json")
    found = fitter.fit("flat").explain()
    assert next(iter(found.parameters)) == "mu_ttbar"
    assert found.limits["flat"] / found.limits["profiled"] > 1.05
    assert found.parameters["mu_ttbar"] < 1.035
