"""The table's note on few events, against Poisson sums and against `coverage`."""

import itertools

import numpy as np
import pytest
from scipy import stats

import hepcount as hc
from hepcount.studies.few_events import _weighted_poisson_cdf


def one_bin(events, background):
    return hc.Fitter(hc.Channel("SR", events, signal=1, background=background))


def block(fitter, cl, prior="reference"):
    return fitter.fit(prior).summary(limit_cl=cl).parameters["mu"]


@pytest.mark.parametrize(("background", "limit", "coverage"), [(0, 1.35, 0.74), (0.05, 1.53, 0.79), (0.25, 1.71, 0.86)])
def test_no_events(background, limit, coverage):
    """The posterior is a Gamma(1/2) in signal plus background, cut at the latter; the flat limit is ln 10."""
    found = block(one_bin(0, background), 0.9)
    assert (found.posterior.upper_limit, found.few_events.coverage) == pytest.approx((limit, coverage), abs=0.005)
    assert found.few_events.coverage == pytest.approx(stats.poisson.sf(0, found.posterior.upper_limit + background))
    assert (found.few_events.flat_limit, found.cls.observed) == pytest.approx((np.log(10), np.log(10)))


def test_it_is_a_note_and_no_warning():
    summary = one_bin(0, 0).fit().summary(limit_cl=0.9)
    assert "only 74% of the time" in str(summary)
    assert "2.30." in summary.notes[-1]
    assert summary.warnings == ()
    assert block(one_bin(0, 0), 0.9, "flat").few_events is None


@pytest.mark.filterwarnings("ignore:.*the background is empty")
@pytest.mark.parametrize("cl", [0.9, 0.95])
@pytest.mark.parametrize("background", [0, 0.1, 0.5, 3])
def test_it_appears_just_where_the_coverage_is_short(background, cl):
    blocks = [block(one_bin(events, background), cl) for events in (0, 1, 2, 4, 7, 12, 20)]
    just_above = [1.000001 * one.posterior.upper_limit for one in blocks]
    study = one_bin(0, background).coverage(just_above, priors="reference", methods=(), limit_cl=cl)
    for one, coverage in zip(blocks, study["reference"].limit, strict=True):
        assert (one.few_events is not None) == (1 - coverage > 4 / 3 * (1 - cl))
        assert one.few_events is None or one.few_events.coverage == pytest.approx(coverage, abs=1e-4)


@pytest.mark.parametrize("counts", [(0, 0), (1, 0), (0, 1), (2, 1)])
def test_two_bins_against_the_coverage(counts):
    fitter = hc.Fitter(hc.Channel("SR", counts, signal=[1, 0.6], background=[0.02, 0.1]))
    found = block(fitter, 0.9)
    study = fitter.coverage([1.000001 * found.posterior.upper_limit], priors="reference", methods=(), limit_cl=0.9)
    coverage = study["reference"].limit[0]
    assert (found.few_events is not None) == (coverage < 1 - 0.4 / 3)
    assert found.few_events is None or found.few_events.coverage == pytest.approx(coverage, abs=0.005)


def test_the_weighted_count_against_a_sum_over_outcomes():
    weights, means, counts = np.array([1.0, 0.37, -0.52]), np.array([2.0, 3.5, 1.2]), np.array([1, 2, 1])
    outcomes = np.array(list(itertools.product(range(25), repeat=3)))
    expected = stats.poisson.pmf(outcomes, means).prod(axis=1)[outcomes @ weights <= counts @ weights + 1e-9].sum()
    assert _weighted_poisson_cdf(weights, means, counts) == pytest.approx(expected, abs=1e-3)


def test_many_events_whose_limit_a_prior_of_fractions_lowers_get_no_note():
    counts = {"ee": (71, 40), "mumu": (53, 21), "tautau": (40, 111)}
    channels = [
        hc.Channel(name, n, signal=1, background=hc.Gamma.from_counts(sideband, exposure=4))
        for name, (n, sideband) in counts.items()
    ]
    assert "Few events" not in str(hc.Fitter(channels, fractions=hc.Dirichlet.objective(3)).fit())
