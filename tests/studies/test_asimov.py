"""Asimov data fit back to the values that made them, whatever the constraint terms are."""

import numpy as np
import pytest

import hepcount as hc

STAGES = ["pre-fit", "post-fit"]


def correlated():
    background = hc.Sample([100, 60], hc.Norm("a", 1.1), hc.Shape("b", up=[110, 58], down=[90, 62]))
    return hc.Model(hc.Channel("SR", [131, 75], signal=[10, 20], background=background), correlations={("a", "b"): 0.7})


def with_covariance():
    channel = hc.Channel("SR", [131, 75], signal=[10, 20], background=[100, 60])
    return hc.Model(channel, covariance=[[100, 40], [40, 36]])


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("make", [correlated, with_covariance])
def test_with_a_correlated_parameter_fixed_off_its_nominal_value(make, stage):
    model = make()
    fitter = hc.Fitter(model.fix({list(model.parameters)[1]: 1.5}))
    assert fitter.asimov(1, stage=stage).profile().best == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(
    "modifier", [hc.Norm("jes", 1.1), hc.Factor("jes", hc.Gamma(mean=1.6, std=0.2))], ids=["normal", "Poisson"]
)
def test_the_measurement_of_a_constrained_parameter_follows_its_true_value(modifier, stage):
    background = hc.Sample([100, 60], modifier, hc.Norm("other", 1.05))
    fitter = hc.Fitter(hc.Channel("SR", [171, 105], background=background), poi="jes")
    assert fitter.asimov(2, stage=stage).profile().best == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("stage", STAGES)
def test_a_true_fraction_leaves_the_rest_to_the_others(stage):
    channels = [hc.Channel(name, 90, signal=100, background=50) for name in "abc"]
    fitter = hc.Fitter(channels, fractions=hc.Dirichlet([20, 30, 50]))
    expected = fitter.asimov({"mu": 1, "fraction[a]": 0.5}, stage=stage)
    assert sum(np.sum(channel.observed) for channel in expected.channels) == pytest.approx(250)
    values = expected.profile().values
    assert (values["mu"], values["fraction[a]"]) == pytest.approx((1, 0.5), abs=1e-4)


@pytest.mark.parametrize("limits", [(0.5, 5), (1.5, 5)])
def test_a_plain_number_sets_the_strength_and_not_the_mass(limits):
    mass = hc.Free("m", start=2, limits=limits)
    channels = [
        hc.Channel(f"bin{x}", 90, signal=hc.Sample(100, hc.Formula(f"exp(-(m - {x})**2)", mass)), background=50)
        for x in (1, 2, 3)
    ]
    assert hc.Fitter(channels, poi=["m", "mu"]).asimov(1).profile().values == pytest.approx({"mu": 1, "m": 2}, abs=1e-4)
    assert hc.Fitter(channels, poi="m").asimov(3).profile().best == pytest.approx(3, abs=1e-4)
