import json

import numpy as np
import pytest
from models import one_channel, paper_channels, three_bins
from scipy import stats

import hepcount as hc


@pytest.fixture(scope="module")
def exact():
    return one_channel(3, 3).coverage([0.5, 2, 8])


# By summing over counts for b = 3, at true signals 0.5, 2 and 8.
@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("reference", "interval", (0.53663, 0.85989, 0.71085)),
        ("flat", "interval", (0.53663, 0.75545, 0.63810)),
        ("profile", "interval", (0.85761, 0.74198, 0.71085)),
        ("reference", "limit", (1, 1, 0.96248)),
        ("profile", "limit", (1, 0.95957, 0.92139)),
    ],
)
def test_reference_values(exact, name, kind, expected):
    assert getattr(exact[name], kind) == pytest.approx(expected, abs=1e-5)
    assert not getattr(exact[name], f"{kind}_error").any()


def test_feldman_cousins_never_undercovers_and_cls_has_no_interval(exact):
    assert (exact["feldman_cousins"].interval >= 0.6827).all()
    assert exact["cls"].interval is None
    assert json.loads(json.dumps(exact.to_dict(), allow_nan=False))["toys"] == [0, 0, 0]
    assert "exact sum" in str(exact)


def test_mean_lengths_against_the_conjugate_posterior():
    # With no background the flat posterior is Ga(n + 1).
    curve = one_channel(0, None).coverage([4.0], priors="flat", methods=(), cl=0.9, limit_cl=0.8)["flat"]
    n = np.arange(60)
    weights, (lower, upper, limit) = stats.poisson.pmf(n, 4), stats.gamma.ppf([[0.05], [0.95], [0.8]], n + 1)
    assert curve.mean_length == pytest.approx(weights @ (upper - lower), rel=1e-6)
    assert curve.mean_limit == pytest.approx(weights @ limit, rel=1e-6)
    assert curve.interval == pytest.approx(weights @ ((lower < 4) & (upper > 4)), abs=1e-7)


def test_toys_agree_with_the_sum_over_counts_and_auxiliary_counts():
    fitter = one_channel(5, hc.Gamma.from_counts(4, 2))
    summed = fitter.coverage([3.0], priors="reference")
    toys = fitter.coverage([3.0], priors="reference", toys=2000)
    toys = toys.merge(fitter.coverage([3.0], priors="reference", toys=2000, seed=1))
    assert (summed.toys[0], toys.toys[0], toys.failed_toys) == (0, 4000, 0)
    for name in ("reference", "profile"):
        for field in ("interval", "limit", "mean_length", "mean_limit"):
            error = getattr(toys[name], f"{field}_error")[0]
            assert getattr(toys[name], field) == pytest.approx(getattr(summed[name], field), abs=3.5 * error)
    with pytest.raises(hc.InputError, match="seed 1"):
        toys.merge(fitter.coverage([3.0], priors="reference", toys=10, seed=1))


def test_all_methods_cover_at_high_counts():
    coverage = three_bins(100).coverage([60.0], toys=1500)
    for name, curve in coverage.curves.items():
        assert curve.limit[0] == pytest.approx(0.95, abs=3 * curve.limit_error[0]), name
        if name != "cls":
            assert curve.interval[0] == pytest.approx(0.6827, abs=3 * curve.interval_error[0]), name


def test_sampled_toys_give_the_exact_engines_answer():
    # The systematic is too small to matter. 400 toys fix the mean limit to 2%.
    sampled = one_channel(8, hc.Sample(6, hc.Norm("tiny", 1 + 1e-7))).coverage([4], priors="flat", methods=(), toys=400)
    exact = one_channel(8, 6).coverage([4], priors="flat", methods=())["flat"]
    assert sampled.failed_toys == 0
    assert sampled["flat"].mean_limit_error < 0.02 * exact.mean_limit
    for field in ("interval", "limit", "mean_length", "mean_limit"):
        error = getattr(sampled["flat"], f"{field}_error")[0]
        assert getattr(sampled["flat"], field) == pytest.approx(getattr(exact, field), abs=3 * error)


def test_an_improper_posterior_is_counted_and_never_covers():
    fitter = one_channel(6, 5.5, hc.Sample(1, hc.Shape("efficiency", up=1.5, down=0.5)))
    with pytest.warns(hc.HepcountWarning, match="improper posterior"):
        curve = fitter.coverage([2], priors="flat", methods=(), toys=10)["flat"]
    assert curve.failures["improper"][0] >= 5
    assert curve.limit[0] <= 1 - curve.failures["improper"][0] / 10
    assert curve.mean_limit[0] == np.inf


def test_fractions_are_repeated_too():
    # Only the first channel is sensitive, so mu is as uncertain as its fraction: 14%, against 2% from the counts.
    # Toys that kept the measured fractions would cover every time.
    channels = [hc.Channel("seen", 2500, signal=1), hc.Channel("swamped", 10**12, signal=1, background=10**12)]
    fitter = hc.Fitter(channels, fractions=hc.Dirichlet([25, 25]))
    curve = fitter.coverage([5000], priors=(), methods="profile", toys=400)["profile"]
    assert curve.interval[0] == pytest.approx(0.6827, abs=0.1)


def test_the_papers_three_channels_cover():
    fitter = hc.Fitter(paper_channels(), fractions=hc.Dirichlet([0.75, 1.5, 0.75]))
    coverage = fitter.coverage([40.0], priors="jeffreys", methods="profile", toys=200)
    assert coverage.failed_toys == 0
    for curve in coverage.curves.values():
        assert curve.interval[0] == pytest.approx(0.6827, abs=3 * curve.interval_error[0])


@pytest.mark.parametrize(
    ("mu", "options", "message"),
    [
        ([-1], {}, "not negative"),
        ([], {}, "mu_values"),
        ([1], {"methods": ["minos"]}, "'profile'"),
        ([1], {"methods": ["feldman_cousins"]}, "toys within toys"),
        ([1], {"priors": (), "methods": ()}, "at least one"),
        ([1], {"cl": 68}, r"0\.68"),
    ],
)
def test_bad_options(mu, options, message):
    with pytest.raises(hc.InputError, match=message):
        three_bins().coverage(mu, **options)


def test_sampled_shortest_intervals_reach_the_boundary():
    options = {"priors": "flat", "methods": (), "kind": "shortest"}
    sampled = one_channel(3, hc.Sample(3, hc.Norm("n", 1.01))).coverage([0], toys=15, **options)["flat"]
    exact = one_channel(3, 3).coverage([0], **options)["flat"]
    assert sampled.interval == pytest.approx(exact.interval, abs=0.2)


def test_shortest_intervals_against_one_fit_for_each_count():
    mu, n = np.array([0.0, 0.7, 6.0]), np.arange(40)
    study = one_channel(3, 3).coverage(mu, priors=["reference", "jeffreys"], methods=(), kind="shortest")
    weights = stats.poisson.pmf(n, 3 + mu[:, None])
    for name, curve in study.curves.items():
        lower, upper = np.transpose([one_channel(k, 3).compare(name, kind="shortest")[name].interval for k in n])
        covers = (lower <= mu[:, None]) & (mu[:, None] <= upper)
        assert curve.interval == pytest.approx((weights * covers).sum(axis=1), abs=1e-6)
        assert curve.mean_length == pytest.approx(weights @ (upper - lower), rel=2e-3)
    assert study["reference"].interval[0] > 0.5
    assert "shortest" in str(study)
