"""What the reference prior says of itself, and when it is computed."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import one_channel, with_systematics
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hepcount as hc
from hepcount import Norm, Sample
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.marginal import scores
from hepcount.bayes.marginal.enumeration import Enumeration
from hepcount.bayes.marginal.nuisances import NuisanceMap
from hepcount.bayes.reference import sampled
from hepcount.likelihood.variants import with_measurements

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
MU = np.array([0.1, 0.5, 1.0, 3.0])


def many_fractions():
    channels = hc.Channel("c", [3, 1, 4, 1, 5, 2, 0], signal=[1] * 7, background=[2, 1, 3, 1, 2, 0.5, 1]).split()
    return hc.Fitter(channels, fractions=hc.Dirichlet([0.5] * 7))


def test_an_exact_engine_carries_the_error_of_a_sampled_prior_whatever_the_seed():
    first, second = (many_fractions().fit(seed=seed) for seed in (1, 2))
    assert first.engine == "exact"
    assert first.prior.description.startswith("reference prior (sampled with")
    assert first.posterior.upper_limit() == second.posterior.upper_limit()
    assert 0 < first.posterior.upper_limit_error() < 0.003 * first.posterior.upper_limit()
    assert first.posterior.method != "exact"
    assert first.marginal("fraction[c_0]").mean_error() > 0
    assert many_fractions().fit("flat").posterior.upper_limit_error() == 0


def test_a_finer_precision_makes_a_finer_prior_and_leaves_the_coarse_one_as_it_was():
    fitter = many_fractions()
    fine, coarse = (fitter.fit(precision=precision).posterior for precision in (0.0005, 0.02))
    assert fine.upper_limit_error() < min(0.0005 * fine.upper_limit(), coarse.upper_limit_error() / 1.5)
    assert coarse.upper_limit() == many_fractions().fit(precision=0.02).posterior.upper_limit()


def test_it_is_computed_once(monkeypatch):
    fitter = with_systematics(0)
    first = fitter._bayes.prior("reference")
    monkeypatch.delattr(sampled, "run_tasks")
    assert_array_equal(fitter.fit(seed=5).prior.pdf(MU), first.pdf(MU))
    assert_array_equal(pickle.loads(pickle.dumps(first)).pdf(MU), first.pdf(MU))


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(3) as pool:
        found = with_systematics(1).fit(precision=0.02, executor=pool).prior
    assert_array_equal(found.pdf(MU), with_systematics(1)._bayes.prior("reference", 0.02).pdf(MU))
    with pytest.raises(hc.InputError, match="executor must be"):
        with_systematics(1).fit(executor=3)


def test_a_toy_gets_the_prior_of_its_own_auxiliary_data():
    background = {"a": Sample([5.5, 3], Norm("a", 1.3)), "b": hc.Gamma.from_counts([3, 1], exposure=2)}
    model, mu = one_channel([6, 9], background, [1, 1])._bayes, np.array([0.1, 1, 5, 15])
    prior, auxiliary = model.prior("reference"), model.likelihood.parameters.auxiliary.copy()
    assert_array_equal(prior._for_toy(auxiliary, model.fits.best.x[:, 0]).pdf(mu), prior.pdf(mu))
    auxiliary[model.likelihood.parameters.position("a")] = -2.0
    own = BayesianModel.of(with_measurements(model.likelihood, model.likelihood.counts, auxiliary)).prior("reference")
    moved = prior._for_toy(auxiliary, model.fits.best.x[:, 0])
    assert np.ptp(np.log(moved.pdf(mu) / own.pdf(mu))) < 0.02 < 0.1 < np.ptp(np.log(prior.pdf(mu) / own.pdf(mu)))


def test_past_five_parameters_the_linear_bound_serves():
    names, background = "abcdef", np.arange(3.0, 9)
    signal = dict(zip(names, np.eye(6), strict=True))
    strengths = {name: hc.Free(name) for name in names}
    prior = one_channel([9] * 6, Sample(background, Norm("n", 1.1)), signal, strengths=strengths)._bayes.prior(
        "reference"
    )
    assert prior.description == "approximate reference prior (the linear bound on the information)"
    covariance = np.diag(background + 2) + np.outer(background, background) * np.log(1.1) ** 2
    assert prior.pdf(*[2] * 6) == pytest.approx(np.linalg.det(covariance) ** -0.5, rel=0.01)


def test_without_chains_it_is_called_a_bound(monkeypatch):
    whole = with_systematics(0)._bayes.prior("reference")
    monkeypatch.setattr(scores, "_MOST_FLOATS", 0)
    bound = with_systematics(0)._bayes.prior("reference")
    assert bound.description.startswith("approximate reference prior (a lower bound on the information")
    assert_allclose(bound.pdf(MU), whole.pdf(MU), rtol=0.04)


def test_what_a_bound_does_to_a_limit_is_in_the_quoted_error(monkeypatch):
    def posterior():
        return one_channel(6, Sample(5.5, Norm("a", 2.0))).fit(precision=0.002).posterior

    exact = posterior()
    monkeypatch.setattr(Enumeration, "is_small", False)
    monkeypatch.setattr(scores, "_MOST_FLOATS", 0)
    bound = posterior()
    assert bound.upper_limit_error() > 3 * exact.upper_limit_error()
    assert bound.upper_limit() == pytest.approx(exact.upper_limit(), abs=2 * bound.upper_limit_error())


def test_a_budget_that_runs_out_is_reported(monkeypatch):
    monkeypatch.setattr(sampled, "_MOST_WORK", 0)
    assert "prior-precision" in [warning.code for warning in many_fractions().fit(precision=1e-4).warnings]


def test_a_free_factor_that_imitates_the_signal_leaves_no_prior():
    with pytest.raises(hc.InputError, match="no information on mu"):
        one_channel([5, 9], Sample([2, 4], hc.Free("k")), [1, 2]).fit()


def test_a_two_sided_normal_is_mapped_by_its_quantiles(tmp_path):
    card = "imax 1\njmax 1\nkmax *\nbin a\nobservation 5\nbin a a\nprocess s b\nprocess 0 1\nrate 1 4\n"
    (tmp_path / "card.txt").write_text(card + "k rateParam a b 1 [-9,9]\nk param 1 -0.1/+0.3\n")
    parameters = hc.load(tmp_path / "card.txt")._bayes.likelihood.parameters
    row, z = parameters.position("k"), np.linspace(-3, 3, 13)
    x = NuisanceMap(parameters, np.array([row])).place(parameters.nominal, z[None]).x[row] - 1
    below = np.where(x < 0, 0.5 * stats.norm.cdf(x / 0.1), 1 - 1.5 * stats.norm.sf(x / 0.3))
    ends = (
        0.5 * stats.norm.cdf((parameters.lower[row] - 1) / 0.1),
        1 - 1.5 * stats.norm.sf((parameters.upper[row] - 1) / 0.3),
    )
    assert_allclose(stats.norm.ppf((below - ends[0]) / np.ptp(ends)), z, atol=2e-3)
