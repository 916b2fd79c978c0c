"""Whole datacards, against Combine's recorded results and against a separate statement of its likelihood."""

import warnings

import numpy as np
import pytest
from cards import expected
from combine_rules import random_card
from made_up_cards import CARDS, write_card

import hepcount as hc

LOW_COUNTS = pytest.mark.filterwarnings("ignore:the counts are too low for asymptotic")
TWO_CYCLES = pytest.mark.filterwarnings("ignore:.*was written twice")
NOT_WHOLE = pytest.mark.filterwarnings("ignore:the counts of channel .* are not whole")


@pytest.fixture
def cards(data_dir):
    return data_dir / "datacards"


@LOW_COUNTS
def test_asymptotic_cls_of_combines_manual(cards):
    limit = hc.load(cards / "realistic-counting-experiment.txt").cls_limit()
    assert (limit.observed, limit.expected[2]) == pytest.approx((1.628, 2.328), rel=0.002)
    assert hc.load(cards / "hww4ch-1fb-B-mH140.txt").cls_limit().observed == pytest.approx(1.681, rel=0.002)


@pytest.mark.filterwarnings("ignore:.*breaks the ties")
def test_toy_cls_of_combines_counting_card(cards):
    found = hc.load(cards / "realistic-counting-experiment.txt").cls_limit(method="toys")
    assert found.observed == pytest.approx(1.91, abs=2 * 0.04)


def test_toy_cls_of_combines_template_card(cards):
    """The limit is within two errors of Combine's 0.332 +- 0.014, as far as these toys can tell."""
    fitter = hc.load(cards / "datacard-2-template-analysis.txt")
    below, above = (fitter.cls(0.332 + side * 2 * 0.014, method="toys", toys=10_000) for side in (-1, 1))
    assert below.observed + 2 * below.observed_error > 0.05 > above.observed - 2 * above.observed_error


def best_and_errors(profile, parameter="mu"):
    lower, upper = profile.interval(parameter=parameter)
    best = profile.values[parameter]
    return best, best - lower, upper - best


def test_combines_record_of_one_strength(cards):
    profile = hc.load(cards / "datacard-5-multi-signal.txt").profile()
    assert best_and_errors(profile) == pytest.approx((1.481, 0.599, 0.664), abs=0.001)


@NOT_WHOLE
@TWO_CYCLES
def test_combines_record_of_large_yields(cards):
    """Its file has one variation twice, and ROOT reads the other; the record is 0.03 sigma away."""
    found = best_and_errors(hc.load(cards / "templ_datacard_largeYields.txt").profile())
    assert found == pytest.approx((0.975, 0.083, 0.091), rel=0.02)
    assert found == pytest.approx((0.975, 0.083, 0.091), abs=0.003)


@NOT_WHOLE
@pytest.mark.parametrize(
    ("card", "mass", "masked", "record"),
    [
        ("template-analysis_shapeInterp", 200, None, (0.619, 0.601, 0.608)),
        ("template-analysis_shapeNInterp", 200, None, (0.603, 0.606, 0.607)),
        ("htt_multiple_regions", 125, "htt_tt_2_8TeV", (0.943, 0.790, 0.917)),
    ],
)
def test_combines_records_of_template_fits(data_dir, card, mass, masked, record):
    model = hc.load(data_dir / "more_datacards" / f"{card}.txt", mass=mass).model
    model = (model.mask(masked) if masked else model).replace(strengths=hc.Free("mu", limits=(-5, 5)))
    assert best_and_errors(hc.Fitter(model).profile()) == pytest.approx(record, abs=0.005)


def test_combines_records_of_several_strengths(cards):
    fitter = hc.load(cards / "datacard-5-multi-signal.txt")

    def profile(**patterns):
        return hc.Fitter(fitter.model.replace(strengths={p: hc.Free(name) for name, p in patterns.items()})).profile()

    by_process, by_channel = profile(ggH="ggH*", qqH="qqH*"), profile(incl="incl/*", dijet="dijet/*")
    assert best_and_errors(by_process, "ggH") == pytest.approx((0.882, 0.749, 0.795), abs=0.001)
    assert best_and_errors(by_process, "qqH") == pytest.approx((4.683, 2.746, 3.464), abs=0.002)
    assert best_and_errors(by_channel, "incl") == pytest.approx((1.1506, 0.6393, 0.6939), abs=5e-4)
    assert best_and_errors(by_channel, "dijet") == pytest.approx((3.5554, 1.8576, 2.3619), abs=5e-4)
    assert fitter.profile().minuit.fval - by_channel.minuit.fval == pytest.approx(1.5417, abs=5e-4)


@LOW_COUNTS
def test_combines_record_of_gmm(data_dir):
    limit = hc.load(data_dir / "more_datacards" / "counting-B5p5-Obs6-Syst30U-gmM.txt").cls_limit()
    assert (limit.observed, limit.expected[2]) == pytest.approx((9.540, 8.344), rel=0.002)


@LOW_COUNTS
def test_combines_abcd_card(cards):
    """The limit is from a separate NumPy statement of the likelihood; the best fit is (16 - 50 * 100 / 500) / 3."""
    fitter = hc.load(cards / "datacard-4-abcd.txt")
    assert fitter.cls_limit().observed == pytest.approx(4.751, rel=3e-4)
    assert fitter.profile().best == pytest.approx(2, abs=1e-3)


@NOT_WHOLE
@TWO_CYCLES
def test_every_public_card_fits(cards):
    paths = sorted(cards.glob("*.txt"))
    assert len(paths) >= 18
    for path in paths:
        assert 0 < hc.load(path).profile().upper_limit(0.95) < np.inf, path.name


LOOSE_ENDS = {
    "data_in_empty_bin": "empty-background",
    "shape_line_on_counts": "shape-without-template",
    "same_lnN_twice": "acts-twice",
    "unused_shapes_line": "unused-shapes-line",
    "rateparam_absent_column": "unused-rateparam",
    "free_text_in_header": "ignored-line",
    "surplus_entries": "surplus-entries",
}


def load_with_codes(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return hc.load(path), [warning.message.code for warning in caught]


@LOW_COUNTS
@pytest.mark.parametrize("name", CARDS)
def test_limits_of_made_up_cards(tmp_path, name):
    fitter, codes = load_with_codes(write_card(name, tmp_path))
    assert codes == ([LOOSE_ENDS[name]] if name in LOOSE_ENDS else [])
    assert fitter.cls_limit().observed == pytest.approx(CARDS[name][0], rel=3e-4)


@LOW_COUNTS
@pytest.mark.parametrize(("name", "z"), [("empty_bin_down_only", 0.505), ("shape_scales_mixed", 0.333)])
def test_significances_of_made_up_cards(tmp_path, name, z):
    assert hc.load(write_card(name, tmp_path)).significance().z == pytest.approx(z, abs=6e-4)


@pytest.mark.parametrize("seed", range(40))
def test_yields_of_random_cards_follow_combines_rules(tmp_path, seed):
    card, rng = random_card(seed), np.random.default_rng(seed)
    fitter, _ = load_with_codes(card.write(tmp_path))
    for _ in range(10):
        point = {
            name: rng.uniform(0.2, 2) if info.start else rng.normal(0, 1.5)
            for name, info in fitter.model.parameters.items()
        }
        assert expected(fitter, **point) == pytest.approx(card.expected(point), rel=1e-7, abs=1e-5)
