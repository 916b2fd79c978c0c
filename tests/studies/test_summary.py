"""The table of a fit, and its JSON."""

import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from analysis import analysis
from models import one_channel, three_bins

import hepcount as hc
from hepcount.studies.summary import method_notes


def test_a_block_for_each_parameter_of_interest():
    """Two signals over one background of 400 +- 30: they correlate by 30^2 / (600 + 30^2)."""
    background = hc.Sample(400, hc.Shape("theory", up=430, down=370))
    channels = [hc.Channel(name, 600, signal={name: 100}, background=background) for name in "ab"]
    strengths = {"a": hc.Free("r_a", label="sigma(a)", unit="fb"), "b": hc.Free("r_b", limits=(None, None))}
    result = hc.Fitter(channels, strengths=strengths).fit("flat")
    summary, table = result.summary(), repr(result)
    assert (result.poi, result.labels, result.units) == (("r_a", "r_b"), {"r_a": "sigma(a)"}, {"r_a": "fb"})
    for block in summary.parameters.values():
        assert (block.profile.best, block.posterior.mean) == pytest.approx((2, 2.01), abs=0.02)
    assert summary.correlations["frequentist"][0, 1] == pytest.approx(0.6, rel=1e-3)
    assert summary.correlations["bayesian"][0, 1] == pytest.approx(0.6, abs=0.03)
    assert "sigma(a) [fb]: 95% upper limit" in table
    assert "r_b: 68.3% interval" in table
    assert "r_b: 95%" not in table
    assert repr(hc.load_result(result.to_dict())) == table


def test_json_keeps_every_key_of_the_release():
    def keys(data, start=""):
        nested = (keys(value, f"{start}{key}.") for key, value in data.items() if isinstance(value, dict))
        return {start + key for key in data}.union(*nested)

    stored = json.loads((Path(__file__).parents[1] / "stored" / "release" / "result.json").read_text())
    assert keys(stored) <= keys(three_bins().fit().to_dict())


def test_fractions_are_in_the_table():
    """With no background the fractions are Dirichlet(counts + 0.4), and multinomial."""
    channels = hc.Channel("l", [30, 10], signal=[1, 1]).split()
    summary = hc.Fitter(channels, fractions=hc.Dirichlet.objective(2)).fit().summary()
    name, first = next(iter(summary.nuisances.items()))
    assert (first.mean, first.best, first.error) == pytest.approx((30.4 / 40.8, 0.75, (3 / 16 / 40) ** 0.5), rel=1e-4)
    assert name in repr(summary)


def test_a_background_only_fit_lists_its_free_factors():
    result = hc.Fitter(analysis().fix({"mu": 0}).drop(channels="SR")).fit()
    (name, k_top), pulls = *result.summary().nuisances.items(), result.pulls()
    assert (name, k_top.best, k_top.error) == ("k_top", pulls.profile_best[0], pulls.profile_error[0])
    assert k_top.mean == pytest.approx(k_top.best, abs=0.2 * k_top.error)
    assert result.to_dict()["posterior"] is None


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_a_result_is_frozen():
    """The signal vanishes at three standard deviations, so the profile never rises to four."""
    fitter = one_channel(30, 20, hc.Sample(3, hc.Shape("s", up=4, down=2)))
    printed, unprinted = (fitter.fit(hc.Gamma(mean=3, std=3), precision=0.1) for _ in range(2))
    before = repr(printed)
    assert np.isinf(fitter.profile().interval(0.9999).upper)
    assert fitter.profile().warnings
    assert repr(printed) == repr(unprinted) == repr(pickle.loads(pickle.dumps(printed))) == before
    with pytest.raises(AttributeError):
        printed.draws = None


def test_the_models_warnings_are_inherited():
    with pytest.warns(hc.HepcountWarning, match="added up"):
        fitter = hc.Fitter(hc.Channel("c", 40, signal=3, background={"total": 30, "stat": 3}))
    result = fitter.fit()
    for record in (result, result.summary(), result.yields(), result.pulls(), fitter.correlations()):
        assert [warning.code for warning in record.warnings] == ["summed-uncertainty"]
        assert "WARNING" in repr(record)


def test_approach_beside_half():
    result = three_bins().fit()
    correlations = result.correlations(approach="bayesian")
    assert (correlations.approach, correlations.half) == ("bayesian", "posterior")
    assert result.yields(half="posterior").to_dict() == result.yields(approach="bayesian").to_dict()
    with pytest.raises(hc.InputError, match="contradict"):
        result.yields(half="posterior", approach="frequentist")


def test_the_frequentist_limit_is_that_of_cls_and_programs_keep_the_profiles():
    fitter = hc.Fitter(hc.Channel("SR", [12, 9, 3], signal=[1, 2, 1], background=hc.Gamma(mean=[10, 6, 2], std=1)))
    result, limit = fitter.fit(), fitter.cls_limit()
    cls = result.summary().parameters["mu"].cls
    assert (cls.observed, cls.median) == pytest.approx((limit.observed, limit.expected[2]), rel=1e-3)
    assert f"{limit.observed:.2f} (CLs)" in str(result)
    assert f"{result.profile.upper_limit():.2f}" not in str(result) + result.to_markdown()
    assert repr(result.summary().profile.upper_limit) in result.to_csv()
    assert repr(cls.observed) in result.to_csv()


def test_low_counts_for_cls_are_a_note_that_names_toys():
    result = hc.Fitter(hc.Channel("SR", 1, signal=1, background=hc.Gamma(mean=1, std=0.3))).fit("flat")
    assert "cls_limit(method='toys')" in str(result)


def test_a_mass_has_no_limit():
    mass = hc.Free("m", start=2, limits=(0, 5))
    channels = [
        hc.Channel(f"bin{x}", n, signal=hc.Sample(100, hc.Formula(f"exp(-(m - {x})**2)", mass)), background=50)
        for x, n in [(1, 87), (2, 150), (3, 87)]
    ]
    assert "limit" not in str(hc.Fitter(channels, strengths=1, poi="m").fit("flat"))


@pytest.mark.filterwarnings("ignore:.*never rises", "ignore:the counts are too low")
def test_a_half_life_gets_lower_limits():
    """With no events the posterior is the prior times exp(-3 / T). CLs does not depend on the parametrisation."""
    channel = hc.Channel("a", 0, signal=3, background=0.5)
    result = hc.Fitter(channel, strengths=hc.Formula("1/T", hc.Free("T"))).fit(hc.Gamma(mean=10, std=10))
    block, grid = result.summary().parameters["T"], np.linspace(1e-3, 200, 200_000)
    cdf = np.cumsum(np.exp(-grid / 10 - 3 / grid))
    assert block.posterior.lower_limit == pytest.approx(np.interp(0.05, cdf / cdf[-1], grid), rel=1e-3)
    assert block.cls.observed == pytest.approx(1 / hc.Fitter(channel).cls_limit().observed, rel=1e-3)
    assert "95% lower limit" in str(result)
    assert "upper" not in str(result)
    stored = hc.load_result(result.to_dict(limit_cl=0.937))
    assert stored.posterior.lower_limit(0.937) == pytest.approx(result.posterior.lower_limit(0.937), rel=1e-10)
    assert str(hc.load_result(result.to_dict())) == str(result)


def test_the_shortest_interval():
    result = hc.Fitter(hc.Channel("SR", 0, signal=1, background=3)).fit("flat")
    summary = result.summary(0.9, kind="shortest")
    assert tuple(summary.posterior.interval) == pytest.approx((0, 2.302585))  # the posterior is exp(-mu)
    assert "shortest interval" in str(summary)
    assert tuple(result.summary(0.9).posterior.interval) == pytest.approx((0.0512933, 2.995732))
    with pytest.raises(hc.InputError, match="saved with shortest"):
        hc.load_result(result.to_dict(kind="shortest")).summary(kind="central")


def test_each_parameter_is_rounded_by_its_own_width():
    """Best fits of 1000 +- 110 events over 11,000, and of 1 +- 0.11 times that signal."""
    channels = [hc.Channel(name, 12_000, signal={name: s}, background=11_000) for name, s in [("a", 1), ("b", 1000)]]
    table = str(hc.Fitter(channels, strengths={"a": hc.Free("n"), "b": hc.Free("r")}).fit("flat", precision=0.05))
    assert re.search(r"n: estimate +\d+ \+- 1\d\d .* 1000\n", table)
    assert re.search(r"r: estimate +\d\.\d{3} \+- 0\.1\d\d .* 1\.000\n", table)
    assert "interval; flat prior; sampled with Markov chains.\nProfile" in table
    assert table.endswith("CLs: asymptotic.")


@pytest.mark.parametrize(
    ("description", "brief"),
    [
        ("exact reference prior (free factor at the best fit and projected out)", "reference prior"),
        ("approximate reference prior (the linear bound on the information)", "approximate reference prior"),
        ("ordered reference prior (m given mu)", "ordered reference prior"),
        (
            "ordered reference prior (m given mu in the linearised model; mu: reference prior (sampled))",
            "approximate ordered reference prior",
        ),
        (
            "k: the user's prior (f); mu: reference prior (sampled with 1,024 draws)",
            "k: the user's prior (f); mu: reference prior",
        ),
    ],
)
def test_the_table_names_the_prior_briefly_and_says_if_it_is_approximate(description, brief):
    block = hc.Fitter(hc.Channel("SR", 30, signal=1, background=20)).fit().summary().parameters["mu"]
    block = replace(block, posterior=replace(block.posterior, prior_description=description))
    assert method_notes([block])[0].endswith(f"interval; {brief}; exact.")
