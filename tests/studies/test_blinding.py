"""A blind analysis from end to end."""

import json
import re

import numpy as np
import pytest
from analysis import COUNTS, analysis

import hepcount as hc

SECRET = [7391, 4257]


def blind(counts):
    return hc.Fitter(analysis({**COUNTS, "SR": counts}).mask("SR"))


def outputs(records):
    texts = [text for one in records for text in (repr(one), one.to_latex(), one.to_csv(), one._repr_html_())]
    return "\n".join(texts), json.dumps([one.to_dict() for one in records if not isinstance(one, hc.Fitter)])


def tables_of(fitter):
    result = fitter.fit("flat", precision=0.05)
    yields = [result.yields(stage, approach=one) for stage in ("pre-fit", "post-fit") for one in (None, "bayesian")]
    return [fitter, result, *yields, result.pulls(), result.correlations(), result.correlations(approach="bayesian")]


def test_a_control_region_predicts_the_masked_one():
    """100 events measure k to 10%; the prediction of 10 has that error, and the 20% of its own Norm."""
    control = hc.Channel("CR", 100, background=hc.Sample(80, hc.Free("k")))
    search = hc.Channel("SR", 77, signal=5, background=hc.Sample(8, hc.Free("k"), hc.Shape("s", up=9.6, down=6.4)))
    result = hc.Fitter(hc.Model([control, search]).mask("SR")).fit()
    assert result.poi == ()
    assert result.yields()["SR"].sums["background"] == pytest.approx((10, 5**0.5), rel=1e-4)
    # With its flat prior, k is Ga(101, 80).
    mean, std = 10.1, (101 * 102 / 100 * 1.04 - 10.1**2) ** 0.5
    assert result.yields(approach="bayesian")["SR"].sums["background"] == pytest.approx((mean, std), rel=0.03)
    assert result.marginal("k").mean() == pytest.approx(101 / 80, abs=4 * result.marginal("k").mean_error() + 1e-9)
    assert result.yields()["SR"].observed is None
    assert result.yields()["SR"].nominal_signals["signal"].values() == pytest.approx([5])
    assert repr(result).startswith("Background-only fit to 2 channels, 2 bins, 100 events (SR blinded)")
    with pytest.raises(hc.InputError, match="parameter of interest"):
        _ = result.posterior


def test_no_output_depends_on_a_masked_count_or_says_observed():
    records = tables_of(blind(SECRET))
    text, data = outputs([*records, records[0].templates()])
    others = tables_of(blind([0, 1]))
    assert (text, data) == outputs([*others, others[0].templates()])
    assert not re.search(r"(?<![\d.])(7391|4257|11,?648)(?!\d)", text + data)
    assert "observed" not in (text + data).lower()
    assert all("SR blinded" in repr(one) for one in records)


@pytest.mark.parametrize("mu", [0, 1])
def test_post_fit_asimov_data_are_the_prediction_and_the_injected_signal(mu):
    fitter = blind(SECRET)
    asimov, predicted = fitter.asimov(mu, stage="post-fit"), fitter.yields()["SR"].background.values()
    lumi = 1.03 ** fitter.profile().values["lumi"]
    assert asimov.channels[1].observed == pytest.approx(predicted + mu * lumi * np.array([24, 60]), rel=1e-5)
    assert asimov.profile().best == pytest.approx(mu, abs=1e-4)
    assert asimov.pulls().profile_best[1:] == pytest.approx(0, abs=1e-4)
    if mu:
        found = asimov.significance()
        assert found.z == pytest.approx(found.expected_z, rel=1e-3)
    else:
        found = asimov.cls_limit()
        assert found.observed == pytest.approx(found.expected[2], rel=1e-3)
    assert "observed" not in repr(found).lower()
    assert "Asimov" in repr(found)


def test_every_table_of_asimov_data_says_so():
    records = tables_of(blind(SECRET).asimov(1, stage="post-fit"))
    records += [records[1].impacts(), records[1].breakdown()]
    text, data = outputs(records)
    # As in a CLsLimit, the key of the limit keeps its name beside the flag for Asimov data.
    assert "observed" not in (text + data.replace('"cls": {"observed"', "")).lower()
    assert all("Asimov data" in repr(one).splitlines()[0] for one in records)
    assert all(re.search(r'asimov": true', json.dumps(one.to_dict())) for one in records[1:])
