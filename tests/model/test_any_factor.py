"""A `Factor` with any continuous distribution, and the centres of bins in a `Formula`."""

import numpy as np
import pytest
from scipy import stats

import hepcount as hc


def with_efficiency(factor):
    return hc.Model(hc.Channel("SR", 9, signal=hc.Sample(1, factor), background=3.5))


@pytest.mark.parametrize("form", [lambda f: f, lambda f: hc.Formula("eff", f)])
def test_a_uniform_efficiency_gives_the_posterior_by_quadrature(form):
    posterior = hc.Fitter(with_efficiency(form(hc.Factor("eff", stats.uniform(0.4, 0.4))))).fit("flat").posterior
    # From scipy's dblquad.
    assert posterior.mean() == pytest.approx(11.763, rel=0.015)
    assert posterior.upper_limit() == pytest.approx(23.404, abs=4 * posterior.upper_limit_error() + 0.002)


@pytest.mark.filterwarnings("ignore:the counts are too low")
def test_a_log_normal_factor_is_a_norm():
    factor, norm = (
        hc.Fitter(with_efficiency(one)) for one in (hc.Factor("eff", stats.lognorm(0.3)), hc.Norm("eff", np.exp(0.3)))
    )
    assert factor.cls_limit().observed == pytest.approx(norm.cls_limit().observed, rel=1e-4)
    interval = factor.profile().interval(parameter=hc.Formula("eff"))
    assert (interval.lower, interval.upper) == pytest.approx(np.exp([-0.3, 0.3]), rel=1e-3)


def test_it_is_saved_and_edited(tmp_path):
    earlier = hc.Fitter(hc.Channel("before", 5, signal=4, background=1)).fit("flat").posterior
    for distribution in (stats.truncnorm(-1, b=2, loc=1, scale=0.2), earlier):
        model = with_efficiency(hc.Factor("eff", distribution))
        assert model.channels[0].signal == pytest.approx(distribution.ppf(0.5))
        assert model.rename(parameters={"eff": "e"}) == with_efficiency(hc.Factor("e", distribution))
        assert model != with_efficiency(hc.Factor("eff", stats.uniform()))
        model.save(tmp_path / "model.toml")
        assert ('scipy = "truncnorm"' in (tmp_path / "model.toml").read_text()) == (distribution is not earlier)
        assert hc.load(tmp_path / "model.toml").model == model
        with pytest.raises(hc.InputError, match="factors with a distribution of their own: 'eff'"):
            model.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.poisson(3), "discrete"),
        (stats.norm, "frozen"),
        (stats.norm(1, -1), "improper"),
        (stats.uniform(-2, 1), "support at and below zero"),
        ("uniform", "continuous distribution"),
    ],
)
def test_a_distribution_that_cannot_serve_is_refused(distribution, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Factor("eff", distribution)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('scipy = "poisson", mu = 1', "not supported"),
        ('scipy = "lognorm"', "'s' is missing"),
        ("quantiles = [1]", "225"),
    ],
)
def test_a_file_names_its_mistake(tmp_path, table, message):
    signal = f'{{ yields = 1, modifiers = [{{ factor = "e", distribution = {{ {table} }} }}] }}'
    (tmp_path / "a.toml").write_text(f'[[channel]]\nname = "SR"\nobserved = 1\nbackground = 1\nsignal = {signal}')
    with pytest.raises(hc.InputError, match=message):
        hc.load(tmp_path / "a.toml")


def test_x_and_y_are_the_centres_of_the_bins():
    counts = np.ones((2, 3)), [-4, 0, 2], [0, 1, 2, 4]
    channel = hc.Channel("SR", counts, signal=np.ones((2, 3)), background=hc.Sample(counts, hc.Formula("x**2 + y")))
    expected = np.add.outer([4, 1], [0.5, 1.5, 3]).ravel()
    assert channel.background == pytest.approx(expected)
    assert hc.Fitter(channel.split()).asimov(0).model._terms.counts == pytest.approx(expected)
    with pytest.raises(hc.InputError, match="centre of a bin"):
        hc.Model(channel).rename(parameters={"mu": "x"})
    with pytest.raises(hc.InputError, match="needs an axis"):
        hc.Model(hc.Channel("SR", [1, 1], background=hc.Sample([1, 1], hc.Formula("x"))))
