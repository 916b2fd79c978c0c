"""Posteriors of published likelihoods."""

import json
import warnings

import numpy as np
import pytest
from models import workspace
from scipy.optimize import brentq, minimize
from scipy.special import gammaincc, xlogy

import hepcount as hc


# Long NumPyro NUTS runs on pyhf's likelihood, flat prior. The 1Lbb run had divergences, and is good to 1.5%.
@pytest.mark.parametrize(
    ("name", "expected", "error"),
    [("atlas_sbottom_A_1300_205_60", 2.002, 0.009), ("atlas_sbottom_C_1600_850_60", 7.226, 0.029)],
)
def test_sbottom_limits(data_dir, name, expected, error):
    posterior = workspace(data_dir, name).fit("flat").posterior
    assert posterior.upper_limit_error() <= 0.005 * posterior.upper_limit()
    assert posterior.upper_limit() == pytest.approx(expected, abs=2 * np.hypot(error, posterior.upper_limit_error()))


def test_one_lepton_limit(data_dir):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rests in part on negative yields", hc.HepcountWarning)
        posterior = workspace(data_dir, "atlas_1Lbb_900_250").fit("flat").posterior
    assert posterior.upper_limit() == pytest.approx(3.042, rel=0.015)


def stau_limit_by_importance_sampling(likelihood, size=60_000):
    """The constrained parameters come from their priors, and the two free factors from the two control bins' Gammas.

    The signal is in the middle bin alone, so the integral over mu is an incomplete gamma function.
    """
    rng, parameters, controls = np.random.default_rng(0), likelihood.parameters, [0, 2]
    x, rows = parameters.draw_prior(size, rng), [parameters.position(name) for name in ("mu", "mu_W", "mu_QCD")]
    x[rows] = 0.0
    fixed = likelihood.totals(x)
    signal, *free = (likelihood.totals(x + np.eye(len(x))[:, [row]]) - fixed for row in rows)
    matrix, wanted = np.transpose(free)[:, controls], rng.gamma(likelihood.counts[controls] + 1, size=(size, 2))
    factors = np.linalg.solve(matrix, (wanted - fixed[controls].T)[..., None])[..., 0]
    weights = (factors > 0).all(axis=1) / np.abs(np.linalg.det(matrix)) / signal[1]
    background = fixed[1] + (factors.T * np.array(free)[:, 1]).sum(axis=0)

    def beyond(mu):
        return weights @ gammaincc(likelihood.counts[1] + 1, np.maximum(background + mu * signal[1], 0))

    return brentq(lambda mu: beyond(mu) - 0.05 * beyond(0.0), 0.5, 2, xtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*(heavy-tailed|negative yields):hepcount.HepcountWarning")
def test_a_rare_region_that_a_dozen_norms_make_together(data_dir):
    # Chains that never enter it give 0.86 to 0.88. With 300,000 points the reference is 0.917 +- 0.003.
    folder = data_dir / "workspaces"
    fitter = hc.load(folder / "atlas_stau_high_bkgonly.json", patch=folder / "atlas_stau_high_made_up_signal.json")
    posterior = fitter.fit("flat", precision=0.01).posterior
    expected = stau_limit_by_importance_sampling(fitter._likelihood)
    assert posterior.upper_limit() == pytest.approx(expected, abs=3 * np.hypot(posterior.upper_limit_error(), 0.007))


# A heavy tail gets a small budget, which may leave R-hat on either side of its threshold.
@pytest.mark.filterwarnings("ignore:the chains mixed poorly")
def test_a_signal_that_can_vanish_is_reported(data_dir):
    with pytest.warns(hc.HepcountWarning, match="heavy-tailed.*signal can vanish"):
        workspace(data_dir, "atlas_sbottom_B_1400_550_60").fit("flat", precision=0.05)


def test_a_cross_section_ruled_by_systematics_has_nearly_its_profile_interval(data_dir):
    result = workspace(data_dir, "ttbar_ljets_xsec").fit()
    assert tuple(result.posterior.interval()) == pytest.approx(tuple(result.profile.interval()), abs=0.008)


def test_174_correlated_bins_give_both_answers(data_dir):
    given = json.loads((data_dir / "covariance_174bin.json").read_text())
    channel = hc.Channel("search", given["observed"], signal=given["signal"], background=given["background"])
    fitter = hc.Fitter(channel, covariance=given["covariance"])
    first = fitter.fit("flat", precision=0.01)
    expected, error = flat_limit_by_gibbs_sampling(given)
    assert error < 0.02 * expected
    assert first.posterior.upper_limit() == pytest.approx(
        expected, abs=3.5 * np.hypot(first.posterior.upper_limit_error(), error)
    )
    # The limit sits where a bounded quasi-Newton fit finds the same rise of -2 ln L.
    rise = minimum_by_lbfgs(given, first.profile.upper_limit()) - minimum_by_lbfgs(given, first.profile.best)
    assert 2 * rise == pytest.approx(2.7055, abs=2e-3)


def flat_limit_by_gibbs_sampling(given, chains=100, sweeps=150):
    """With its error. Each background is proposed from its prior given the others, and mu by a random walk.

    The walk takes the backgrounds along as a linear fit would, since they are far from independent of mu.
    """
    n, signal, mean = (np.array(given[key], dtype=float)[:, None] for key in ("observed", "signal", "background"))
    rng, covariance = np.random.default_rng(0), np.array(given["covariance"])
    precision, weights = np.linalg.inv(covariance), np.linalg.solve(covariance + np.diag(mean[:, 0] + 1), signal)
    b, mu, width, draws = np.tile(mean + 0.01, chains), np.zeros(chains), (signal * weights).sum() ** -0.5, []

    def log_poisson(rows, b, mu):
        total = np.abs(b + mu * signal[rows])
        return np.where((b > 0) & (mu >= 0), xlogy(n[rows], total) - total, -np.inf)

    def log_posterior(b, mu):
        return (log_poisson(slice(None), b, mu) - (b - mean) * (precision @ (b - mean)) / 2).sum(axis=0)

    for _ in range(sweeps):
        for i, row in enumerate(precision):
            new = b[i] - row @ (b - mean) / row[i] + rng.standard_normal(chains) / row[i] ** 0.5
            b[i] = np.where(
                log_poisson(i, new, mu) - log_poisson(i, b[i], mu) > -rng.exponential(size=chains), new, b[i]
            )
        for step in 1.5 * width * rng.standard_normal((3, chains)):
            new = b - covariance @ weights * step, mu + step
            accepted = log_posterior(*new) - log_posterior(b, mu) > -rng.exponential(size=chains)
            b, mu = np.where(accepted, new[0], b), np.where(accepted, new[1], mu)
        draws.append(mu)
    limits = np.quantile(np.reshape(draws[sweeps // 3 :], (-1, 10)), 0.95, axis=0)
    return limits.mean(), limits.std(ddof=1) / len(limits) ** 0.5


def minimum_by_lbfgs(given, mu):
    n, signal, mean = (np.array(given[key], dtype=float) for key in ("observed", "signal", "background"))
    precision = np.linalg.inv(given["covariance"])
    unit = (np.diag(precision) + 1 / (n + 1)) ** -0.5

    def cost(scaled):
        b = scaled * unit
        expected, pull = mu * signal + b, precision @ (b - mean)
        value = (expected - n - xlogy(n, expected / np.maximum(n, 1))).sum() + 0.5 * (b - mean) @ pull
        return value, (1 - n / expected + pull) * unit

    options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 5000, "maxcor": 30}
    return minimize(cost, (mean + 0.1) / unit, jac=True, bounds=[(1e-10, None)] * len(n), options=options).fun
