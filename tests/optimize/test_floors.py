"""Fits that end on a floor or on the rule of negative yields, against a grid and Nelder and Mead's method."""

import pytest
from floored_models import FlooredModel

from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.fit import Effort, fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning"),
    pytest.mark.usefixtures("both_likelihoods"),
]


@pytest.mark.parametrize("seed", [*range(10), 90, 93])
@pytest.mark.parametrize("mu", [None, 0.0])
def test_fits_reach_the_lowest_point(seed, mu):
    plain = FlooredModel(seed)
    likelihood = Likelihood(plain.model()._terms)
    found = fit(likelihood, fix={} if mu is None else {0: mu}, effort=Effort.THOROUGH)
    assert found.converged.all()
    assert found.value[0] == pytest.approx(plain.lowest(mu), abs=1e-3)
    assert found.value[0] == pytest.approx(likelihood.objective(found.x).value[0], abs=1e-6)
