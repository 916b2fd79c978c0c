"""Warnings that need a rare turn of events: each is provoked, and the number beside it is checked."""

import numpy as np
import pytest
from models import one_channel

import hepcount as hc


def test_a_better_fit_that_turns_up_later_outdates_earlier_numbers(monkeypatch):
    mixture = hc.GammaMixture([hc.Gamma(mean=20, std=0.5), hc.Gamma(mean=8, std=0.5)], [0.9, 0.1])
    fitter = one_channel(9, mixture)
    with monkeypatch.context() as patch:
        patch.setattr("hepcount.optimize.search.other_starts", lambda *_: ())
        patch.setattr("hepcount.optimize.search.first_guess", lambda *_: np.array([[0.0], [20.0]]))
        assert fitter.profile().best == 0
    with pytest.warns(hc.HepcountWarning, match="ask for those again"):
        fitter.profile().interval()
    assert "better-fit" in [warning.code for warning in fitter.profile().warnings]
    # Nine events over the second peak, at eight.
    assert fitter.profile().best == pytest.approx(1, abs=0.01)


def test_a_refit_at_a_forbidden_shift_is_reported_and_left_out():
    control = hc.Channel("CR", 3, background=hc.Sample(3, hc.Shape("s", up=7, down=-1)))
    search = hc.Channel("SR", 30, signal=10, background=hc.Sample(20, hc.Shape("s", up=22, down=18)))
    with pytest.warns(hc.HepcountWarning, match="those refits found no minimum"):
        impacts = hc.Fitter([control, search]).impacts(approach="frequentist")
    assert "refit-failed" in [warning.code for warning in impacts.warnings]
    # One sigma up adds two events, a fifth of the signal. One sigma down leaves no event for the three that were seen.
    assert impacts.parameters["s"].prefit_up == pytest.approx(-0.2, abs=1e-3)
    assert np.isnan(impacts.parameters["s"].prefit_down)


def test_a_limit_that_rests_on_a_negative_process_says_so():
    background = {"small": hc.Sample(1, hc.Shape("s", up=11, down=-9)), "large": 100}
    channel = hc.Channel("SR", 100, signal=10, background=background)
    with pytest.warns(hc.HepcountWarning, match="'small'"):
        result = hc.Fitter(channel).fit("flat", precision=0.02)
    assert "negative-process" in [warning.code for warning in result.warnings]
    floored = hc.Fitter(channel, floor="process").fit("flat", precision=0.02)
    assert floored.posterior.upper_limit() < 0.9 * result.posterior.upper_limit()
