"""What engines ask about a model's form, against what moving each parameter does."""

import numpy as np
import pytest
from large_models import many_systematics

import hepcount as hc


@pytest.fixture
def likelihood():
    signal = hc.Sample([1, 2], hc.Formula("c**2", hc.Free("c", limits=(None, None))))
    shaped = hc.Sample([4, 5], hc.Shape("h", up=[5, 5], down=[3, 5]), hc.Free("k"))
    control = hc.Channel("CR", 9, background=hc.Sample(9, hc.Free("k"), hc.Norm("n", 1.2)))
    return hc.Fitter([hc.Channel("SR", [5, 6], signal=signal, background=shaped), control])._likelihood


def test_a_parameter_moves_just_the_cells_that_are_said_to_depend_on_it(likelihood):
    structure, x = likelihood.structure, np.full((len(likelihood.parameters), 1), 0.7)
    for row in range(len(x)):
        moved = x + 0.1 * (np.arange(len(x)) == row)[:, None]
        changed = (structure.cell_yields(moved) != structure.cell_yields(x))[:, 0]
        assert (structure.cells_moved_by(row) == changed).all()
        assert row in structure.rows_acting_on(changed)


def test_how_parameters_act(likelihood):
    structure, names = likelihood.structure, np.array(likelihood.parameters.names)
    assert list(names[structure.nonlinear_rows]) == ["c"]
    assert sorted(names[structure.indirect_rows]) == ["c", "h", "n"]
    assert list(structure.bins_of(structure.cells_scaled_by(likelihood.parameters.position("k")))) == [0, 1, 2]
    assert list(structure.kinked_bins) == [True, False, False]


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_an_empty_batch(likelihood, both_likelihoods):
    for one in (likelihood, hc.Fitter(many_systematics(2, "process"))._likelihood):
        x = np.zeros((len(one.parameters), 0))
        value, gradient = one.half_deviance(x)
        assert (value.shape, gradient.shape, one.totals(x).shape) == ((0,), x.shape, (one.yields.bins, 0))
        assert one.jacobian(one.objective(x).at).of_global.shape[1:] == (one.yields.bins, 0)
