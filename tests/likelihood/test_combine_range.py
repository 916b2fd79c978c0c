"""Combine bounds a shape's parameter at 4 sigma, and the other normal ones at 7."""

import numpy as np
import pytest
from cards import at
from combine_rules import Column, TemplateCard

import hepcount as hc
from hepcount.likelihood.validity import combine_range_warnings

FLAT, TILT = np.array([50.0, 50.0]), np.array([5.0, -4.0])


@pytest.mark.parametrize(("name", "bound"), [("jes", 4), ("pdf", 7), ("lumi", 7), ("mc_stat[a, 1]", 7)])
def test_a_pull_beyond_the_range_is_named(tmp_path, name, bound):
    sides = (1, FLAT - TILT, FLAT + TILT)
    signal = Column("sig", FLAT, FLAT / 10, shapes={"pdf": sides}, is_logarithmic=True)
    top = Column("top", FLAT, FLAT / 10, shapes={"jes": sides}, norms={"lumi": (0.9, 1.1)})
    fitter = hc.load(TemplateCard(FLAT, [signal, top], (0, 0, 1)).write(tmp_path))
    assert combine_range_warnings(fitter._likelihood, at(fitter, mu=50, **{name: bound - 0.1})) == ()
    (warning,) = combine_range_warnings(fitter._likelihood, at(fitter, **{name: -bound - 0.1}))
    assert warning.code == "beyond-combine-range"
    assert f"{name!r} by {bound + 0.1} sigma, where Combine stops it at {bound}" in warning


def test_other_models_have_no_such_range():
    background = hc.Sample(FLAT, hc.Shape("jes", up=FLAT + TILT, down=FLAT - TILT), hc.Norm("lumi", 1.1))
    fitter = hc.Fitter(hc.Channel("a", [50, 50], signal=FLAT, background=background), floor="process")
    assert combine_range_warnings(fitter._likelihood, at(fitter, jes=9, lumi=9)) == ()


def test_a_limit_repeats_the_warning(tmp_path):
    tilt = np.array([100.0, -100.0])
    top = Column("top", 20 * FLAT, 0 * FLAT, shapes={"jes": (1, 20 * FLAT - tilt, 20 * FLAT + tilt)})
    fitter = hc.load(TemplateCard(20 * FLAT + 4.6 * tilt, [Column("sig", FLAT, 0 * FLAT), top]).write(tmp_path))
    with pytest.warns(hc.HepcountWarning):
        assert "beyond-combine-range" in [warning.code for warning in fitter.cls_limit().warnings]
