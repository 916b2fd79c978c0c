import numpy as np
import pytest
from matplotlib.colors import same_color
from scipy.integrate import trapezoid

import hepcount as hc
from hepcount.frequentist.profile import Profile


def x_range(fill):
    x = fill.get_paths()[0].vertices[:, 0]
    return x.min(), x.max()


def test_curves_and_intervals_are_those_of_the_result(result, legend_of, assert_tidy):
    drawing = result.plot()
    x, y = drawing.artists["posterior"].get_data()
    assert y == pytest.approx(result.posterior.pdf(x))
    assert trapezoid(y, x) == pytest.approx(1, abs=3e-3)
    x, y = drawing.artists["prior"].get_data()
    assert y / y[0] == pytest.approx(result.prior.pdf(x) / result.prior.pdf(x[0]))
    x, y = drawing.artists["profile"].get_data()
    assert y == pytest.approx(result.profile.scan(x).deviance, abs=1e-6)
    # By direct quadrature over the backgrounds, and by direct minimisation.
    assert x_range(drawing.artists["credible_interval"]) == pytest.approx((0.64469, 2.77648), abs=1e-3)
    assert drawing.artists["confidence_interval"].get_bbox().intervalx == pytest.approx((0.30335, 2.61040), abs=1e-3)
    assert {"68.3% credible [0.64, 2.78]", "68.3% confidence [0.30, 2.61]"} < set(legend_of(drawing))
    assert not same_color(drawing.artists["posterior"].get_color(), drawing.artists["profile"].get_color())
    assert not {"warning", "experiment", "status", "conditions"} & set(drawing.artists)
    assert_tidy(drawing)


def test_upper_limits(legend_of):
    result = hc.Fitter(hc.Channel("SR", 0, signal=1)).fit("flat")
    drawing = result.plot(limit_cl=0.9)
    # With no events, the posterior is exp(-mu), and so is CLs.
    assert drawing.artists["credible_limit"].get_xdata() == pytest.approx([np.log(10)] * 2)
    assert drawing.artists["confidence_limit"].get_xdata() == pytest.approx([np.log(10)] * 2, rel=1e-4)
    assert {"90% Bayesian limit 2.30", r"90% CL$_\mathdefault{s}$ limit 2.30"} < set(legend_of(drawing))
    stored = hc.load_result(result.to_dict(limit_cl=0.9))
    assert stored.plot(limit_cl=0.9).artists["expected_limit"].get_xdata()[0] == pytest.approx(np.log(10), rel=1e-4)
    assert "confidence_limit" not in stored.plot().artists
    assert not {"credible_limit", "confidence_limit"} & set(result.plot(limit_cl=None).artists)


def test_the_level_moves_both_intervals(result):
    artists = result.plot(cl=0.9).artists
    assert x_range(artists["credible_interval"]) == pytest.approx(tuple(result.posterior.interval(0.9)))
    assert artists["confidence_interval"].get_bbox().intervalx == pytest.approx(tuple(result.profile.interval(0.9)))


@pytest.mark.parametrize("signal", [1e-9, 1e9])
def test_no_events_and_a_diverging_prior_at_any_scale(signal, legend_of, assert_tidy):
    drawing = hc.Fitter(hc.Channel("SR", 0, signal=signal)).fit().plot(style="ATLAS", experiment="ATLAS")
    low, high = drawing.axes[0].get_xlim()
    assert -0.2 < low * signal < 0
    assert 2 < high * signal < 10
    assert "0 (boundary)" in legend_of(drawing)[-1]
    assert [strip.get_bbox().xmax for strip in drawing.artists["boundary"]] == [0, 0]
    assert drawing.axes[0].get_ylim()[1] < 10 * signal
    assert not drawing.axes[1].xaxis.get_offset_text().get_text()
    assert_tidy(drawing)


def test_far_from_zero_there_is_no_boundary_and_ticks_differ(assert_tidy):
    drawing = hc.Fitter(hc.Channel("SR", 10**9, signal=1, background=10)).fit().plot()
    assert drawing.artists["boundary"] == ()
    assert_tidy(drawing)
    ticks = [label.get_text() for label in drawing.axes[1].get_xticklabels()]
    assert len(set(ticks)) == len(ticks) > 1


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_improper_posterior_and_infinite_interval(legend_of, assert_tidy):
    improper = hc.Fitter(hc.Channel("SR", 4, signal=hc.Sample(1, hc.Free("k")), background=3)).fit("flat")
    assert "warning" not in improper.plot().artists
    drawing = improper.plot(warnings=True)
    assert drawing.artists["note"].get_text() == "The posterior is improper"
    assert "posterior" not in drawing.artists
    assert "WARNING: the posterior is improper" in drawing.artists["warning"].get_text()
    assert "∞" in legend_of(drawing)[-1]
    assert drawing.artists["confidence_interval"].get_bbox().xmax == drawing.axes[1].get_xlim()[1]
    assert_tidy(drawing)
    with pytest.raises(hc.InputError, match="improper"):
        improper.posterior.plot()


def test_sampled_posterior(fitter, result):
    x, y = fitter.fit(engine="sampling", precision=0.02).plot().artists["posterior"].get_data()
    assert y == pytest.approx(result.posterior.pdf(x), abs=0.02)


def test_a_failed_profile_is_written_on_the_figure(result, monkeypatch):
    def fail(*args, **keywords):
        raise hc.FitError("no minimum")

    monkeypatch.setattr(Profile, "interval", fail)
    artists = result.plot().artists
    assert "FAILED: no minimum" in artists["warning"].get_text()
    assert "posterior" in artists
    assert "profile" not in artists
