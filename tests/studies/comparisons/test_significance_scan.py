from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import hepcount as hc

SIGNAL = hc.Gamma(mean=1, std=0.5)


def separate(counts, background=1e4):
    """One hypothesis for each bin."""
    signals = 100 * np.eye(len(counts))
    channels = [hc.Channel("SR", counts, signal=one, background=[background] * len(counts)) for one in signals]
    return {100 + i: hc.Fitter(channel) for i, channel in enumerate(channels)}


@pytest.fixture(scope="module")
def scan():
    return hc.significance_scan(separate([10_050, 9900, 10_220, 10_000, 9990]), toys=8000, prior=SIGNAL)


def test_independent_bins_against_closed_forms(scan):
    q0 = 2 * (10_220 * np.log(1.022) - 220)
    assert scan.local_z[[1, 2]] == pytest.approx([0, np.sqrt(q0)], abs=1e-4)
    exact = 1 - stats.poisson.cdf(10_219, 1e4) ** 5
    assert scan.global_p_value == pytest.approx(exact, abs=3 * scan.global_p_value_error)
    above = stats.norm.sf(1)
    assert scan.upcrossings == pytest.approx(4 * above * (1 - above), abs=3 * scan.upcrossings_error)
    alone = hc.Fitter(hc.Channel("SR", 10_220, signal=100, background=1e4)).bayes_factor(SIGNAL)
    assert scan.bayes_factors[2] == pytest.approx(alone.value)
    assert scan.bayes_factor == pytest.approx(scan.bayes_factors.mean())


def test_runs_merge_after_storage_and_ignore_the_executor(tmp_path):
    hypotheses = separate([10_050, 10_150])
    first, second = (hc.significance_scan(hypotheses, toys=3000, seed=seed) for seed in (1, 2))
    with ThreadPoolExecutor(2) as pool:
        assert hc.significance_scan(hypotheses, toys=3000, seed=1, executor=pool).to_dict() == first.to_dict()
    first.save(tmp_path / "scan.json")
    merged = hc.load_result(tmp_path / "scan.json").merge(second)
    assert merged.toys == 6000
    assert merged.global_p_value == pytest.approx((first.global_p_value + second.global_p_value) / 2)
    with pytest.raises(hc.InputError, match="cannot be merged"):
        first.merge(hc.significance_scan(separate([10_050, 10_151]), toys=10, seed=3))


def test_every_hypothesis_sees_the_same_auxiliary_measurements():
    # Copies of one hypothesis are no further places to look, whatever the order of their parameters.
    def fitter(extra):
        signal = hc.Sample(100, hc.Norm(extra, 1.0001))
        return hc.Fitter(hc.Channel("SR", 11_500, signal=signal, background=hc.Sample(1e4, hc.Norm("m", 1.1))))

    scan = hc.significance_scan({name: fitter(name) for name in "azq"}, toys=2000)
    assert scan.global_p_value == pytest.approx(scan.local_p_values[0], abs=3 * scan.global_p_value_error)
    assert scan.values is None
    assert scan.upcrossing_p_value is None


def test_global_p_values_are_uniform():
    rng, x = np.random.default_rng(5), np.arange(12)
    signals, p_values = [8 * np.exp(-0.5 * (x - m) ** 2) for m in (2, 4, 6, 8)], []
    for seed in range(40):
        counts, background = rng.poisson(60, 12), hc.Sample([60] * 12, hc.Free("N"))
        channels = [hc.Channel("SR", counts, signal=one, background=background) for one in signals]
        scan = hc.significance_scan(dict(enumerate(map(hc.Fitter, channels))), toys=100, seed=seed)
        p_values.append(scan.global_p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_no_toys_and_too_few():
    assert hc.significance_scan(separate([10_900, 10_000]), toys=0).global_p_value is None
    with pytest.warns(hc.HepcountWarning, match="only a bound"):
        bound = hc.significance_scan(separate([10_900, 10_000]), toys=100)
    assert (bound.is_bound, bound.global_p_value) == (True, 0.03)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({1: separate([10_000, 10_001])[100]}, "not of the same counts: .*bin 1 has 10001 and 10000"),
        ({1: separate([10_000] * 3)[100]}, "numbers of bins"),
        ({1: separate([10_000] * 2, 9000)[100]}, "different backgrounds"),
        ({"a": separate([10_000] * 2)[100]}, "all be numbers"),
        ({1: "a"}, "mapping of numbers to Fitters"),
    ],
)
def test_refusals(other, message):
    with pytest.raises(hc.InputError, match=message):
        hc.significance_scan(separate([10_000] * 2) | other)


def test_figure(scan):
    from matplotlib import pyplot

    drawing = scan.plot(xlabel="Mass")
    assert drawing.artists["local"].get_ydata() == pytest.approx(scan.local_p_values)
    assert drawing.artists["bayes_factors"].get_ydata() == pytest.approx(scan.bayes_factors)
    pyplot.close(drawing.figure)
