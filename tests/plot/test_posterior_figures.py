import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid

import hepcount as hc
from hepcount import plot
from hepcount.frequentist.profile import Profile

BACKGROUND = "background[SR, 1]"


def test_density_with_intervals_limit_and_prior(legend_of, assert_tidy):
    prior = hc.Gamma(shape=9.5, rate=1)
    drawing = prior.update(12).plot(cl=(0.95, 0.5), limit_cl=0.9, prior=prior, name=r"$\lambda$")
    exact = stats.gamma(21.5, scale=0.5)
    x, y = drawing.artists["density"].get_data()
    assert y == pytest.approx(exact.pdf(x))
    x, y = drawing.artists["prior"].get_data()
    assert y == pytest.approx(stats.gamma(9.5).pdf(x))
    for fill, cl in zip(drawing.artists["intervals"], (0.5, 0.95), strict=True):
        assert fill.get_paths()[0].get_extents().intervalx == pytest.approx(exact.interval(cl))
    assert drawing.artists["limit"].get_xdata()[0] == pytest.approx(exact.ppf(0.9))
    assert legend_of(drawing)[:2] == ["Posterior", "Prior"]
    assert drawing.axes[0].get_xlabel() == r"$\lambda$"
    assert_tidy(drawing)


def test_the_reference_prior_of_a_known_background(counting, legend_of, assert_tidy):
    drawing = counting.fit().prior.plot(span=(-5, 52))
    x, y = drawing.artists["prior"].get_data()
    # Jeffreys' prior (mu + b)^-1/2 with b = 24, scaled to 1 in the middle.
    assert y == pytest.approx(np.sqrt(50 / (x + 24)), rel=1e-4)
    assert (legend_of(drawing), x[0], x[-1]) == (["Reference prior"], 0, 52)
    assert_tidy(drawing)
    with pytest.raises(hc.InputError, match="overlaps the parameter's limits"):
        counting.fit().prior.plot(span=(-5, -1))


def test_a_proper_prior_keeps_its_scale_and_a_pole_runs_off(counting, assert_tidy):
    x, y = counting.fit(hc.Gamma(shape=9, rate=0.1)).prior.plot().artists["prior"].get_data()
    assert y == pytest.approx(stats.gamma(9, scale=10).pdf(x))
    assert trapezoid(y, x) > 0.99
    drawing = counting.fit("jeffreys").prior.plot()
    assert drawing.axes[0].get_ylim()[1] < 20
    assert_tidy(drawing)


def test_a_density_that_diverges_at_both_boundaries(assert_tidy):
    drawing = hc.Beta(0.4, 0.4).plot()
    assert len(drawing.artists["boundary"]) == 2
    assert np.nanmax(drawing.artists["density"].get_ydata()) < drawing.axes[0].get_ylim()[1] < 10
    assert_tidy(drawing)


def test_regions_hold_their_probability(assert_tidy):
    leptons = hc.Dirichlet.objective(["e", "mu", "tau"]).update([17, 19, 12])
    drawing = leptons.joint("e", "mu").plot(marginals=True, mark=(1 / 3, 0.3))
    draws = stats.dirichlet(leptons.concentration).rvs(20_000, random_state=1)[:, :2]
    held = [path.contains_points(draws).mean() for path in drawing.artists["contours"].get_paths()]
    assert held == pytest.approx([0.997, 0.955, 0.683], abs=0.01)
    point, _, (across, _) = drawing.artists["mean"].lines
    assert point.get_xydata()[0] == pytest.approx(draws.mean(axis=0), abs=2e-3)
    assert np.ptp(across.get_segments()[0][:, 0]) / 2 == pytest.approx(leptons.std()[0])
    assert drawing.artists["mark"].get_xydata()[0] == pytest.approx((1 / 3, 0.3))
    for key, entry in (("x_marginal", "e"), ("y_marginal", "mu")):
        x, y = drawing.artists[key].get_data()
        assert y == pytest.approx(leptons.marginal(entry).pdf(x), abs=0.03)
    assert_tidy(drawing)


def test_marginals_beside_their_priors(result, assert_tidy):
    prior = hc.Gamma(mean=6, std=1)
    drawing = plot.marginals(result, ["mu", BACKGROUND], priors={BACKGROUND: prior}, labels={BACKGROUND: "$b_2$"})
    x, y = drawing.artists[f"{BACKGROUND}/density"].get_data()
    assert y == pytest.approx(result.marginal(BACKGROUND).pdf(x))
    x, y = drawing.artists[f"{BACKGROUND}/prior"].get_data()
    assert y == pytest.approx(prior.pdf(x))
    assert "mu/prior" in drawing.artists
    assert drawing.axes[1].get_xlabel() == "$b_2$"
    assert_tidy(drawing)
    with pytest.raises(hc.InputError, match="unknown name in priors"):
        plot.marginals(result, ["mu"], priors={BACKGROUND: prior})


def test_pairs(result, assert_tidy):
    drawing = plot.pairs(result, ["mu", BACKGROUND], style="ATLAS", experiment="ATLAS")
    mean = drawing.artists[f"mu/{BACKGROUND}/mean"].lines[0].get_xydata()[0]
    assert mean == pytest.approx([result.posterior.mean(), result.marginal(BACKGROUND).mean()], rel=0.01)
    assert drawing.axes[0].get_xlim()[0] == 0
    assert_tidy(drawing)


def test_corner_shows_the_contours_that_exist_and_names_the_others(result, monkeypatch, assert_tidy):
    contour = Profile.contours

    def fail_far_out(self, x, y, cl, **options):
        if cl > 0.9:
            raise hc.FitError("lost")
        return contour(self, x, y, cl, **options)

    monkeypatch.setattr(Profile, "contours", fail_far_out)
    drawing = plot.corner(result, ["mu", BACKGROUND, "background[SR, 2]"], experiment="Example")
    (line,) = drawing.artists[f"mu/{BACKGROUND}/profile_contours"]
    assert line.get_xydata()[:-1] == pytest.approx(result.profile.contour("mu", BACKGROUND, 0.683))
    assert drawing.artists[f"mu/{BACKGROUND}/failure"].get_text() == "95.5% contour FAILED"
    grid = np.reshape(drawing.axes, (3, 3))
    assert line.axes is grid[1, 0]
    assert grid[1, 0].get_ylim() == grid[1, 1].get_xlim() == grid[2, 1].get_xlim()
    assert_tidy(drawing)


def test_corner_of_a_quantity_that_mu_determines(result):
    drawing = plot.corner(result, ["mu", "signal[SR]"])
    assert drawing.artists["mu/signal[SR]/failure"].get_text() == "No joint density"


@pytest.mark.parametrize(("names", "message"), [(None, "no parameter but mu"), (["mu", "mu"], "2 or more different")])
def test_corner_needs_two_quantities(counting, names, message):
    with pytest.raises(hc.InputError, match=message):
        plot.corner(counting.fit(), names)
