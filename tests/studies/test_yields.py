"""Pre-fit and post-fit yields against closed forms, which stand beside each number."""

import hist
import numpy as np
import pytest
import uproot
from matplotlib import pyplot
from scipy.stats import norm

import hepcount as hc
from hepcount.studies.yields import count_significance


def check(h, values, variances, rel=1e-6):
    assert h.values().ravel() == pytest.approx(values, rel=rel)
    assert h.variances().ravel() == pytest.approx(variances, rel=rel)


def rough_fit(channels, **options):
    """For tests that need a Result, and read nothing of its posterior."""
    return hc.Fitter(channels, **options).fit("flat", precision=0.2)


def test_pre_fit_errors_add_as_their_priors_do():
    mc = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 0.5, 1.5], weight=[3, 4, 2])
    background = {
        "mc": mc,
        "fakes": hc.Gamma(mean=[2, 3], std=[1, 0.5]),
        "top": hc.Sample([10, 20], hc.Shape("a", up=[11, 18], down=[9, 22])),
        "W": hc.Sample([5, 5], hc.Shape("b", up=[7, 6], down=[3, 4])),
    }
    channel = hc.Channel("c", [25, 32], signal=[1, 2], background=background)
    result = rough_fit(channel, correlations={("a", "b"): 0.5}, covariance=[[0.5, 0.2], [0.2, 0.25]])
    before = result.yields("pre-fit")
    assert list(before["c"].backgrounds) == ["mc", "fakes", "top", "W"]
    check(before["c"].backgrounds["mc"], [7, 2], [25, 4])
    check(before["c"].backgrounds["top"], [10, 20], [1, 4])
    check(before["c"].signal, [1, 2], [0, 0])
    # MC + Gamma + (top^2 + W^2 + 2 rho top W) + covariance
    variances = [25 + 1 + (1 + 4 + 2) + 0.5, 4 + 0.25 + (4 + 1 - 2) + 0.25]
    check(before["c"].background, [24, 30], variances)
    check(before["c"].total, [25, 32], variances)
    # Summed over bins: 29 + 1.25 + (1 + 9 - 3) + 1.15 = 6.2^2
    assert before["c"].sums["total"] == pytest.approx((57, 38.4**0.5))
    assert before["c"].sums["background"] == pytest.approx((54, 38.4**0.5))
    assert before["c"].sums["signal"] == (3, 0)


def test_pre_fit_errors_of_a_norm_and_of_fractions():
    channels = [hc.Channel(name, 9, signal=10, background=hc.Sample(4, hc.Norm("n", 1.01))) for name in "ab"]
    before = rough_fit(channels, fractions=hc.Dirichlet([1, 3])).yields("pre-fit")
    check(before["b"].signal, [7.5], [100 * 3 / (16 * 5)])  # the variance of Beta(3, 1)
    check(before["a"].background, [4], [(4 * np.log(1.01)) ** 2])


def test_an_error_that_cancels_is_zero():
    shared = hc.GammaDirichlet(hc.Gamma(mean=10, std=0), hc.Dirichlet([1.1, 2.3, 3.7]))
    before = rough_fit(hc.Channel("c", [3, 4, 5], signal=[1, 1, 1]), shared_background=shared).yields("pre-fit")
    assert before["c"].sums["background"] == (pytest.approx(10), 0)
    assert before["c"].backgrounds["shared_background"].variances().min() > 1


def test_a_sideband_before_and_after_the_fit():
    """On/off with n = 20, m = 12, t = 4: the fit is saturated, so the total is n +- sqrt(n) and b is m/t."""
    result = hc.Fitter(hc.Channel("c", 20, signal=2, background=hc.Gamma.from_counts(12, 4))).fit()
    check(result.yields("pre-fit")["c"].background, [3], [12.5 / 16])
    check(result.yields("pre-fit", "posterior")["c"].background, [12.5 / 4], [12.5 / 16])
    after = result.yields()["c"]
    check(after.total, [20], [20], rel=1e-4)
    check(after.background, [3], [12 / 16], rel=1e-4)
    check(after.signal, [17], [20 + 12 / 16], rel=1e-4)


def test_posterior_yields():
    """With a flat prior the signal is Ga(n + 1), and the control region's background Ga(4 + 7, 2 + 1)."""
    channels = [hc.Channel("s", 5, signal=2), hc.Channel("c", 7, background=hc.Gamma(shape=4, rate=2))]
    after = hc.Fitter(channels).fit("flat").yields(half="posterior")
    # Four standard errors of a variance from 50,000 draws.
    check(after["s"].signal, [6], [6], rel=0.031)
    check(after["c"].total, [11 / 3], [11 / 9], rel=0.031)


@pytest.mark.parametrize("flow", ["fold", "keep"])
def test_yields_come_back_on_the_users_axes(flow):
    h = hist.Hist.new.Var([0, 1, 5], name="m", label="$m$ [GeV]").StrCat(["mu", "e"], name="flavour").Double()
    h.fill([-1, 0.5, 2, 2, 9], ["e", "mu", "e", "e", "mu"])
    thrice = h.copy().reset().fill([-1, 0.5, 2, 2, 9] * 3, ["e", "mu", "e", "e", "mu"] * 3)
    after = (
        hc.Fitter(hc.Channel("c", thrice, signal=h, background={"b": h.project("flavour", "m")}, flow=flow))
        .fit()
        .yields()
    )
    assert after["c"].flow == flow
    for found, factor in ((after["c"].observed, 3), (after["c"].signal, 2), (after["c"].backgrounds["b"], 1)):
        assert found.axes == h.axes
        assert (found.axes.name, found.axes.label) == (("m", "flavour"), ("$m$ [GeV]", "flavour"))
        wanted = h.values(flow=True) if flow == "keep" else np.array([[1, 1], [1, 2]])
        assert found.values(flow=flow == "keep") == pytest.approx(factor * wanted, rel=1e-4)
        assert found.sum(flow=True).value == pytest.approx(5 * factor, rel=1e-4)


def test_labelled_axes_of_a_root_file_with_kept_flow(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = hist.Hist.new.StrCat(["a", "b"], label="kind").Double().fill(["a", "b", "b"])
    with uproot.open(tmp_path / "h.root") as file:
        h = file["h"]
    observed = hc.Fitter(hc.Channel("c", h, signal=h, flow="keep")).fit().yields()["c"].observed
    assert (list(observed.axes[0]), observed.axes[0].label) == (["a", "b"], "kind")
    assert observed.values(flow=True).tolist() == [1, 2, 0]


def test_pre_fit_yields_of_thousands_of_bins():
    size = 6000
    channels = [
        hc.Channel("s", 5, signal=1),
        hc.Channel("c", np.full(size, 2), background=hc.Gamma(mean=np.full(size, 2), std=0.5)),
    ]
    before = hc.Fitter(channels).fit("flat").yields("pre-fit")
    check(before["c"].total, np.full(size, 2), np.full(size, 0.25))


def test_unknown_options():
    result = hc.Fitter(hc.Channel("c", 5, signal=1)).fit()
    with pytest.raises(hc.InputError, match="did you mean 'pre-fit'"):
        result.yields("prefit")


@pytest.fixture(scope="module")
def years():
    """Two years that share one shape linearly, and have their own Gammas."""

    def year(name, counts, size):
        top = size * np.array([10.0, 20.0])
        background = {
            "top": hc.Sample(top, hc.Shape("a", up=top * [1.1, 0.95], down=top * [0.9, 1.05])),
            "fakes": hc.Gamma(mean=[2, 3], std=[1, 0.5]),
        }
        return hc.Channel(name, counts, signal=[1, 2], background=background)

    return [year("16_SR", [15, 24], 1), year("17_SR", [25, 47], 2), hc.Channel("CR", 7, background={"W": 6})]


def test_merged_yields_and_their_covariance_before_the_fit(years):
    """The shape moves the summed bins by (3, -3), and each year's Gamma has the variances (1, 0.25)."""
    whole = hc.Fitter(years).yields("pre-fit")
    merged = whole.merge(channels={"SR": "*_SR"}, processes={"all": ["top", "fakes"]})
    assert (list(merged), list(merged["SR"].backgrounds)) == (["SR", "CR"], ["all"])
    check(merged["SR"].backgrounds["all"], [34, 66], [11, 9.5])
    assert merged["SR"].counts.values().tolist() == [40, 71]
    assert merged["SR"].sums["background"] == pytest.approx((100, 2.5**0.5))
    assert merged.covariance() == pytest.approx(np.array([[11, -9, 0], [-9, 9.5, 0], [0, 0, 0]]))
    assert whole.covariance("top", channels="*_SR") == pytest.approx(np.outer(*[[1, -1, 2, -2]] * 2))
    everything = merged.merge(channels={"all": "*"})["all"]
    check(everything.total, [112], [2.5])
    assert everything.counts.values().tolist() == [118]
    assert hc.Fitter(hc.Model(years).mask("17_SR")).yields().merge(channels={"SR": "*_SR"}).masked == ("SR",)
    assert str(hc.load_result(merged.to_dict())) == str(merged)


def test_merged_errors_agree_with_draws(years):
    result = hc.Fitter(years).fit("flat", precision=0.03)
    # The very draws behind the Bayesian yields, so that those must agree to rounding.
    draws = dict(zip(result.parameters, result._fitted.draws.flat, strict=True))
    by_hand = [
        nominal + change * draws["a"] + draws[f"fakes[16_SR, {i}]"] + draws[f"fakes[17_SR, {i}]"]
        for i, (nominal, change) in enumerate([(30, 3), (60, -3)])
    ]
    for approach, tolerance in (("bayesian", 1e-6), ("frequentist", 0.15)):
        merged = result.yields(approach=approach).merge(channels={"SR": "*_SR"})
        assert merged.covariance(channels="SR") == pytest.approx(np.cov(by_hand, bias=True), rel=tolerance)
        assert merged["SR"].sums["background"].error == pytest.approx(np.std(sum(by_hand)), rel=tolerance)


@pytest.mark.parametrize(
    ("sums", "message"),
    [
        ({"channels": {"VR": "*_VR"}}, "no channel matches"),
        ({"channels": {"a": "16*", "b": "*SR"}}, "would go into both"),
        ({"channels": {"CR": "*SR"}}, "outside this sum"),
        ({"channels": ["16_SR"]}, "name of each sum"),
        ({"processes": {"x": ["signal", "top"]}}, "signals to backgrounds"),
    ],
)
def test_bad_sums(years, sums, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Fitter(years).yields().merge(**sums)


def test_stored_yields_say_why_they_cannot_merge(years):
    with pytest.raises(hc.InputError, match="before saving"):
        hc.load_result(hc.Fitter(years).yields().to_dict()).covariance()


def test_a_validation_region_shows_its_counts_and_their_significance():
    """The control region makes this an on/off problem: Li and Ma's equation 17, with alpha = 0.2."""
    k = hc.Free("k")
    channels = [hc.Channel(name, n, background=hc.Sample(b, k)) for name, n, b in (("CR", 100, 80), ("VR", 35, 16))]
    model = hc.Model(channels).hold_out("VR")
    found = hc.Fitter(model).yields()
    li_ma = np.sqrt(2 * (35 * np.log(6 * 35 / 135) + 100 * np.log(1.2 * 100 / 135)))
    assert (found["VR"].significance, found["CR"].significance) == (pytest.approx(li_ma, rel=1e-5), None)
    assert found["VR"].sums["total"] == pytest.approx((20, 2), rel=1e-5)
    assert f"+{li_ma:.1f}" in str(hc.load_result(found.to_dict()))
    drawing = found.plot()
    assert [bar.get_height() for bar in drawing.artists["significances"]] == pytest.approx([0, li_ma], abs=1e-4)
    pyplot.close(drawing.figure)
    assert found.merge(channels={"all": "*"})["all"].significance is None
    hidden = hc.Fitter(model.mask("VR")).yields()["VR"]
    assert (hidden.counts, hidden.significance) == (None, None)


def test_the_significance_of_counts_at_its_limits():
    assert count_significance([0, 9, 4, 0, 1], [2, 4, 4, 0, 0], 0) == pytest.approx(
        [-2, np.sqrt(2 * (9 * np.log(9 / 4) - 5)), 0, 0, np.inf]
    )
    assert count_significance(1e8 + 3e4, 1e8, 1e4) == pytest.approx(3 / np.sqrt(2), rel=1e-3)


def test_curves_are_tabulated_within_their_bins_and_drawn_as_densities():
    """Before the fit, the peak is scipy's normal density."""
    axis = hist.axis.Variable([110, 118, 122, 124, 126, 130, 140], flow=False)
    data = hist.Hist(axis).fill(np.repeat(axis.centers, [80, 45, 35, 40, 50, 100]))
    peak = hc.Curve.gaussian(hc.Free("m", start=125, limits=(120, 130)), 1.5, events=50)
    fitter = hc.Fitter([hc.Channel(year, data, signal=peak, background=10 * axis.widths) for year in ("16", "17")])
    before = fitter.yields("pre-fit").merge(channels={"SR": "*"})
    edges = before["SR"].curve_edges
    assert before["SR"].curves["signal"] == pytest.approx(100 * np.diff(norm.cdf(edges, 125, 1.5)), abs=1e-8)
    drawing = hc.load_result(before.to_dict()).plot()
    x, y = drawing.artists["SR/total"].get_data()
    assert y == pytest.approx(20 + 100 * norm.pdf(x, 125, 1.5), rel=1e-3)
    after = fitter.yields()
    assert after["16"].curves["signal"].reshape(6, -1).sum(axis=1) == pytest.approx(after["16"].signal.values())
    residuals = after.plot(channel="16", lower="residual", ratio="background").artists["16/residuals"]
    assert np.array(residuals.lines[0].get_ydata(), float) == pytest.approx(data.values() / axis.widths - 10)
    pyplot.close("all")
