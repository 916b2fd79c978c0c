"""The sampling engine, against quasi-Monte Carlo integration, quadrature and the exact engine."""

import numpy as np
import pytest
from models import one_channel, paper_channels, three_bins, with_systematics
from scipy import stats

import hepcount as hc
from hepcount.bayes.mcmc.chain import CompiledDynamics, Dynamics
from hepcount.bayes.mcmc.estimates.checks import inspect_tails
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates

G, S, N = hc.Gamma, hc.Sample, hc.Norm


def assert_limit(posterior, expected, reference_error=0.0):
    limit, error = posterior.upper_limit(), posterior.upper_limit_error()
    assert error <= 0.005 * limit
    assert abs(limit - expected) <= 3 * np.hypot(error, reference_error * expected) + 1e-4 * expected


def two_backgrounds(rho):
    return one_channel(20, {name: S(8, N(name, 1.3)) for name in "ab"}, correlations={("a", "b"): rho})


def two_bins(rho):
    return one_channel([25, 12], [20, 10], [3, 2], covariance=[[16, 12 * rho], [12 * rho, 9]])


# Flat-prior limits by quasi-Monte Carlo integration, good to 0.2%.
@pytest.mark.parametrize(
    ("fitter", "expected"),
    [
        (one_channel(6, S(5.5, N("a", 1.3))), 7.412),
        (one_channel(6, 5.5, S(1, N("a", 1.3))), 8.195),
        (one_channel(6, S(5.5, N("a", 1.3)), S(1, N("a", 1.3))), 10.233),
        (one_channel(6, S(5.5, N("a", 1.3)), S(1, N("b", 1.3))), 8.682),
        (two_backgrounds(-0.8), 13.40),
        (two_backgrounds(0), 14.47),
        (two_backgrounds(0.8), 15.34),
        (two_bins(-0.6), 4.103),
        (two_bins(0.6), 4.728),
    ],
    ids=range(9),
)
def test_reference_values(fitter, expected):
    result = fitter.fit("flat")
    assert result.engine == "sampling"
    assert_limit(result.posterior, expected, 0.002)


def shared_background():
    channels = hc.Channel("c", [21, 29, 12], signal=[1, 1, 1]).split()
    shared = hc.GammaDirichlet(G(mean=18, std=4), hc.Dirichlet([100, 60, 20]))
    return hc.Fitter(channels, fractions=hc.Dirichlet.objective(3), shared_background=shared)


@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (three_bins, "reference"),
        (three_bins, "jeffreys"),
        (three_bins, G(shape=0.3, rate=0.1)),
        (three_bins, G(mean=8, std=0.2)),
        (three_bins, lambda mu: 1.0 * ((mu > 0.5) & (mu < 3))),
        (lambda: one_channel(3, G(mean=2, std=3)), "reference"),
        (lambda: one_channel(3, G.from_counts(0, 2)), "flat"),
        (lambda: one_channel(3, None), "reference"),
        (lambda: one_channel(17, G(mean=10, std=2), 1e-9), "flat"),
        (lambda: one_channel(1e9, G(mean=999_900_000, std=10_000)), "flat"),
        (lambda: one_channel([5, 2], [3, 2], [2, -0.5]), "reference"),
        (lambda: one_channel(12, hc.GammaMixture([G(mean=3, std=0.3), G(mean=10, std=1)], [0.7, 0.3])), "flat"),
        (lambda: hc.Fitter(paper_channels(), fractions=hc.Dirichlet([0.75, 1.5, 0.75])), "jeffreys"),
        (shared_background, "reference"),
        (lambda: one_channel(8, G(mean=4, std=1.6)), hc.GammaMixture([G(mean=1, std=0.2), G(mean=9, std=1)])),
        (
            lambda: one_channel(8, G(mean=4, std=1.6)),
            hc.GammaMixture([G(mean=0.1, std=0.1), G(mean=10, std=1)], [9, 1]),
        ),
        (lambda: one_channel(8, G(mean=4, std=1.6)), hc.GammaMixture([G(mean=1, std=0.01), G(mean=5, std=5)])),
        (lambda: one_channel(8, G(mean=4, std=1.6)), lambda mu: 1.0 * ((mu < 1) | ((mu > 7) & (mu < 9)))),
    ],
    ids=range(18),
)
def test_the_two_engines_agree(make, prior):
    fitter = make()
    exact, sampled = fitter.fit(prior), fitter.fit(prior, engine="sampling")
    assert (exact.engine, sampled.engine) == ("exact", "sampling")
    assert_limit(sampled.posterior, exact.posterior.upper_limit())
    for name in fitter.parameters:
        ours, truth = sampled.marginal(name), exact.marginal(name)
        assert ours.mean() == pytest.approx(truth.mean(), abs=4 * ours.mean_error() + 3e-4 * truth.std())
        assert ours.std() == pytest.approx(truth.std(), rel=0.06)


@pytest.mark.parametrize("background", [G(mean=2, std=3), G(shape=21.5, rate=2), 3.0])
def test_a_vanishing_systematic_gives_back_the_exact_reference_posterior(background):
    exact = one_channel(3, background).fit()
    sampled = one_channel(3, S(background, N("tiny", 1 + 1e-6))).fit()
    assert_limit(sampled.posterior, exact.posterior.upper_limit())


def flat_limit_by_quadrature(counts, signal, background, prior):
    """For one nuisance parameter on a grid: `signal` and `background` are (bins, grid)."""
    mu = np.linspace(0, 40, 4001)
    expected = mu[:, None, None] * signal + background
    density = stats.poisson.pmf(np.reshape(counts, (-1, 1)), np.maximum(expected, 0)).prod(axis=1) @ prior
    running = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.interp(0.95, running / running[-1], mu)


@pytest.mark.parametrize("n", [0, 1])
def test_a_variation_that_can_drive_a_yield_negative(n, both_likelihoods):
    alpha = np.linspace(-6, 6, 601)
    expected = flat_limit_by_quadrature([n], 1.0, 2 + 1.5 * alpha[None], stats.norm.pdf(alpha))
    assert_limit(one_channel(n, S(2, hc.Shape("a", up=3.5, down=0.5))).fit("flat").posterior, expected, 0.001)


def test_a_singular_covariance_is_cut_at_zero_background(both_likelihoods):
    z, mean, sigma = np.linspace(-1, 6, 351)[:-1] + 0.01, np.array([[1.0], [2], [20]]), np.array([[1.0], [1.5], [4]])
    expected = flat_limit_by_quadrature([0, 3, 25], 1.0, mean + sigma * z, stats.norm.pdf(z))
    fitter = one_channel([0, 3, 25], mean[:, 0], [1, 1, 1], covariance=sigma @ sigma.T)
    assert_limit(fitter.fit("flat").posterior, expected)


def test_a_correlation_of_one_is_one_parameter():
    single = one_channel(20, S(16, N("a", 1.3))).fit("flat", precision=0.002)
    tied = two_backgrounds(1.0).fit("flat")
    assert_limit(tied.posterior, single.posterior.upper_limit(), 0.002)
    assert tuple(tied.profile.interval()) == pytest.approx(tuple(single.profile.interval()))
    draws = tied.draws(100, seed=0)
    np.testing.assert_allclose(draws["a"], draws["b"], atol=1e-9)


def test_a_free_factor_is_the_on_off_problem_with_a_flat_prior(both_likelihoods):
    regions = [
        hc.Channel("sr", 12, signal=1, background=S(5, hc.Free("k"))),
        hc.Channel("cr", 8, background=S(10, hc.Free("k"))),
    ]
    exact = one_channel(12, G(shape=9, rate=2)).fit("flat")
    assert_limit(hc.Fitter(regions).fit("flat").posterior, exact.posterior.upper_limit())


def test_unequal_efficiencies_are_sampled(both_likelihoods):
    # With no background and the prior mu^(A - 1), here flat, signal i is Ga(n_i + a_i) over its efficiency.
    efficiencies, counts = np.array([1.0, 0.5, 2.0]), np.array([21, 29, 12])
    channels = hc.Channel("c", counts, signal=efficiencies).split()
    result = hc.Fitter(channels, fractions=hc.Dirichlet([0.2, 0.3, 0.5])).fit("flat")
    assert result.engine == "sampling"
    expected = ((counts + np.array([0.2, 0.3, 0.5])) / efficiencies).sum()
    assert result.posterior.mean() == pytest.approx(expected, abs=4 * result.posterior.mean_error())


def test_a_measurement_ruled_by_a_systematic():
    # Counting errors are negligible, so mu is log-normal; the flat prior shifts it by one variance.
    posterior = one_channel(10**7, None, S(1e7, N("lumi", 1.1))).fit("flat").posterior
    truth = stats.lognorm(np.log(1.1), scale=np.exp(np.log(1.1) ** 2))
    assert_limit(posterior, truth.ppf(0.95))
    assert posterior.pdf(1.0) == pytest.approx(truth.pdf(1.0), rel=0.06)


def test_the_quoted_error_is_honest():
    fitter = with_systematics(0)
    runs = [fitter.fit("flat", seed=seed, precision=0.02).posterior for seed in range(20)]
    spread = np.std([run.upper_limit() for run in runs], ddof=1)
    assert 1 / 1.5 < spread / np.mean([run.upper_limit_error() for run in runs]) < 1.5


def test_precision_is_met_and_a_seed_repeats():
    fitter = two_bins(0.6)
    coarse, fine = fitter.fit(precision=0.01).posterior, fitter.fit(precision=0.002).posterior
    assert fine.upper_limit_error() <= 0.002 * fine.upper_limit() < coarse.upper_limit_error()
    again = two_bins(0.6).fit(precision=0.01)
    again.draws(50_000, seed=1)
    assert again.posterior.upper_limit() == coarse.upper_limit()
    assert fitter.fit(precision=0.01, seed=1).posterior.upper_limit() != coarse.upper_limit()


@pytest.mark.parametrize("signal", [S(1, hc.Shape("e", up=1.5, down=0.5)), G(mean=1, std=1), S(1, hc.Free("k"))])
def test_a_signal_that_can_vanish_makes_the_flat_posterior_improper(signal):
    with pytest.warns(hc.HepcountWarning, match="improper"):
        result = one_channel(6, 5.5, signal).fit("flat")
    assert result.posterior.upper_limit() == np.inf
    with pytest.raises(hc.FitError, match="improper"):
        result.draws(10, seed=0)


def test_a_heavy_tail_is_named_and_a_proper_prior_cures_it():
    fitter = one_channel(6, 5.5, S(1, N("e", 3.0)))
    with pytest.warns(hc.HepcountWarning, match="heavy-tailed"):
        assert "SEE WARNING" in str(fitter.fit("flat", precision=0.03))
    assert fitter.fit(G(mean=3, std=2)).warnings == ()


def test_a_slowly_falling_tail_is_not_called_improper():
    # The marginal likelihood falls as mu^-1.25.
    model, mode = one_channel(5, 3, G(shape=1.25, rate=1.25))._bayes, np.array([2.0, 1.0])
    prior = model.prior("flat")
    (warning,) = inspect_tails(Coordinates(model.likelihood, prior, mode), prior, mode)
    assert warning.code == "heavy-tail"


def test_poor_mixing_and_a_missed_precision_are_reported(monkeypatch):
    monkeypatch.setattr("hepcount.bayes.mcmc.planning.BUDGET", 1.0)
    monkeypatch.setattr("hepcount.bayes.mcmc.chain._MAX_STEPS", 3)
    monkeypatch.setattr("hepcount.bayes.mcmc.start.linearising_maps", lambda *_: [])
    monkeypatch.setattr("hepcount.bayes.mcmc.start.explore", lambda *_: None)
    with pytest.warns(hc.HepcountWarning) as caught:
        one_channel(10**9, {"a": S(5e8, N("a", 1.3)), "b": S(4e8, N("b", 1.1))}).fit("flat")
    assert {"poor-mixing", "precision-not-met"} <= {warning.message.code for warning in caught}


def test_divergences_are_counted_and_reported(monkeypatch):
    # Untuned steps are far too long for the wall that a huge Norm puts up.
    monkeypatch.setattr("hepcount.bayes.mcmc.planning.BUDGET", 1.0)
    monkeypatch.setattr("hepcount.bayes.mcmc.chain.Chains.tune", lambda chains, *_, **__: np.ones(len(chains)))
    monkeypatch.setattr("hepcount.bayes.mcmc.start.explore", lambda *_: None)
    with pytest.warns(hc.HepcountWarning) as caught:
        result = one_channel(40, {"a": S(0.01, *(N(f"huge{i}", 100.0) for i in range(3))), "b": 38}).fit("flat")
    assert "divergences" in {warning.message.code for warning in caught}
    assert result.diagnostics().divergent_share > 0.02


def test_the_sampler_that_ran_is_named():
    small = one_channel(6, S(5.5, N("a", 1.3))).fit("flat")
    large = one_channel(6, S(5.5, *(N(f"a{i}", 1.05) for i in range(12)))).fit("flat", precision=0.02)
    assert small.diagnostics().method.startswith("independence sampler")
    assert large.diagnostics().method.startswith("Hamiltonian Monte Carlo, ")


def test_rounding_is_no_monte_carlo_error():
    # With no events the background drops out: every draw gives the exponential exp(-3 mu).
    posterior = one_channel(0, S(2, N("b", 1.2)), 3).fit("flat").posterior
    assert posterior.upper_limit() == pytest.approx(-np.log(0.05) / 3, rel=1e-4)
    assert (posterior.upper_limit_error(), posterior.mean_error()) == (0, 0)


def test_many_norms_are_one_log_normal_on_either_likelihood(both_likelihoods):
    z = np.linspace(-6, 6, 601)
    expected = flat_limit_by_quadrature([6], 1.0, 5.5 * 1.05 ** (12**0.5 * z[None]), stats.norm.pdf(z))
    assert_limit(one_channel(6, S(5.5, *(N(f"a{i}", 1.05) for i in range(12)))).fit("flat").posterior, expected, 0.001)


def test_compiled_trajectories_are_those_of_numpy(monkeypatch):
    monkeypatch.setattr("hepcount.likelihood.kernels.tables.LEAST_VARIATIONS", 0)
    monkeypatch.setattr("hepcount.bayes.mcmc.start.explore", lambda *_: None)
    factors = [hc.Free("two", start=0.5, limits=(0.1, 1.2)), hc.Free("none", limits=(None, None))]
    backgrounds = {
        name: S(counts, one) for name, counts, one in zip("ab", ([0, 9, 0], [1, 0, 40]), factors, strict=True)
    }
    backgrounds |= {"c": G(mean=[2, 1, 1], std=1), "d": S([1, 1, 1], N("n", 1.2))}
    chains = one_channel([6, 8, 45], backgrounds, [1, 0, 0])._bayes.infer("jeffreys", precision=0.05)._chains
    assert chains.target.tables is not None
    numpy, compiled = (
        kind(chains.target, chains.metric, chains.centre).transition(chains.state, 0.3, 4, np.random.default_rng(0))
        for kind in (Dynamics, CompiledDynamics)
    )
    assert numpy.has_moved.mean() > 0.5
    for ours, theirs in zip(compiled.state, numpy.state, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_refusals():
    many = one_channel([5] * 20_100, S(G(mean=[5] * 20_100, std=1), N("lumi", 1.02)), [0.1] * 20_100)
    with pytest.raises(hc.InputError, match=r"20,000 parameters.*Fitter\.profile"):
        many.fit()
    with pytest.raises(hc.InputError, match="systematics"):
        two_backgrounds(0).fit(engine="exact")
    with pytest.raises(hc.InputError, match="no reference prior"):
        one_channel(12, S(5, hc.Free("k"))).fit()
    with pytest.raises(hc.InputError, match="'mu' and 'k' multiply exactly the same"):
        one_channel(5, 3, S(1, hc.Free("k"))).fit(G(shape=0.5, rate=1))
    with pytest.raises(hc.InputError, match="relative error"):
        three_bins().fit(precision=5)


def test_a_sampled_bayes_factor_agrees_with_the_exact_one():
    background, two_peaks = G(shape=21.5, rate=2), hc.GammaMixture([G(mean=1, std=0.2), G(mean=12, std=1)])
    for n, prior in ((17, G(mean=5, std=3)), (45, G(mean=5, std=3)), (17, two_peaks)):
        exact = one_channel(n, background).bayes_factor(prior)
        sampled = one_channel(n, S(background, N("tiny", 1 + 1e-6))).bayes_factor(prior)
        assert sampled.value == pytest.approx(exact.value, abs=3 * sampled.error)
        assert sampled.error < 0.03 * sampled.value
