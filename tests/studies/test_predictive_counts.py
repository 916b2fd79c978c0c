import numpy as np
import pytest
from matplotlib import pyplot
from models import one_channel
from scipy import stats

import hepcount as hc


def test_both_stages_against_negative_binomials():
    result = one_channel(9, None).fit(hc.Gamma(shape=4, rate=1))
    for stage, expected in (("pre-fit", stats.nbinom(4, 1 / 2)), ("post-fit", stats.nbinom(13, 2 / 3))):
        (found,) = result.predictive(20_000, seed=1, stage=stage).channels.values()
        assert (found.counts.mean(), found.counts.var()) == pytest.approx(expected.stats(), rel=0.04)
        assert found.band[1:4, 0] == pytest.approx(expected.ppf(stats.norm.cdf([-1, 0, 1])), abs=1)


def test_prior_p_values_are_uniform():
    rng, nominal, p_values = np.random.default_rng(2), np.array([50, 20, 4]), []
    for seed in range(60):
        counts = rng.poisson(nominal * rng.gamma(9, 1 / 9))
        shared = hc.GammaDirichlet(hc.Gamma(mean=74, std=74 / 3), nominal / 74)
        result = hc.Fitter(hc.Channel("SR", counts, signal=[0, 1, 1]), shared_background=shared).fit("flat")
        p_values.append(result.predictive(300, seed=seed, stage="pre-fit")["SR"].p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_hidden_counts_stay_hidden_and_held_out_ones_are_tested(tmp_path):
    def predictive(hidden):
        counts = {"CR": 100, "VR": 170, "SR": hidden}
        model = hc.Model([hc.Channel(name, n, background=hc.Sample(90, hc.Free("k"))) for name, n in counts.items()])
        return hc.Fitter(model.hold_out("VR").mask("SR")).fit().predictive(1000, seed=0)

    found = predictive(5)
    assert found.to_dict() == predictive(500).to_dict()
    assert found["SR"].observed is found["SR"].p_value is None
    assert found["SR"].counts.mean() == pytest.approx(101, abs=3)
    assert found["VR"].p_value < 0.003 < found["CR"].p_value
    found.save(tmp_path / "counts.json")
    drawing = hc.load_result(tmp_path / "counts.json").plot()
    assert "SR/data" not in drawing.artists
    assert drawing.artists["VR/data"].get_ydata() == pytest.approx([170])
    pyplot.close(drawing.figure)
