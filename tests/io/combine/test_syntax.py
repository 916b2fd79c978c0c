"""Datacards of counts: each kind of line against Combine's rules worked by hand, and what is refused."""

import gzip

import numpy as np
import pytest
from cards import COUNTING, at, expected
from scipy import stats

import hepcount as hc


def test_an_asymmetric_lnn_is_interpolated_as_in_combine(tmp_path):
    card = tmp_path / "card.txt"
    card.write_text(
        "bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 1 2\nu lnN - 0.9/1.5\nk rateParam a b 4\n"
    )
    loaded = hc.load(card).channels[0]
    assert loaded.background == [8]
    # Beside a channel with HistFactory's interpolation of the same parameter, whose value is pyhf's.
    own = hc.Channel("own", 1, background=hc.Sample(1, hc.Norm("u", up=1.3, down=0.8)))
    likelihood = hc.Fitter([loaded, own])._likelihood
    pulls = np.array([-2, -0.5, -0.2, 0.3, 0.5, 0.8])
    x = np.repeat(likelihood.parameters.nominal[:, None], len(pulls), axis=1)
    x[0], x[likelihood.parameters.position("u")] = 0, pulls
    t = np.clip(2 * pulls, -1, 1)
    log_kappa = (np.log(1.5 / 0.9) + np.log(1.5 * 0.9) * (3 * t**5 - 10 * t**3 + 15 * t) / 8) / 2
    expected = likelihood.yields.total(x)
    np.testing.assert_allclose(expected[0], 8 * np.exp(pulls * log_kappa))
    np.testing.assert_allclose(expected[1, [0, 1, 4]], [0.64, 0.892275838, 1.138282599])
    step = np.zeros((len(x), 1))
    step[likelihood.parameters.position("u")] = 1e-6
    numerical = (likelihood.half_deviance(x + step)[0] - likelihood.half_deviance(x - step)[0]) / 2e-6
    np.testing.assert_allclose(
        likelihood.half_deviance(x)[1][likelihood.parameters.position("u")], numerical, rtol=1e-6
    )


def test_lnn(load_text):
    fitter = load_text(COUNTING + "x lnN 1.1 0.8/1.3 - 0 1.5  the rest is a comment\n")
    assert expected(fitter, x=2) == pytest.approx([2 * 1.1**2 + 4 * 1.3**2 + 5, 20 + 10 * 1.5**2])
    assert expected(fitter, x=-1) == pytest.approx([2 / 1.1 + 4 * 0.8 + 5, 20 + 10 / 1.5])


def test_lnn_that_looks_like_a_relative_error(load_text):
    with pytest.warns(hc.HepcountWarning, match="line 10 .* write 1.02"):
        assert expected(load_text(COUNTING + "x lnN 0.02 - - - -\n"), x=1)[0] == pytest.approx(9.04)


def test_gmn_is_one_poisson_parameter_across_processes(load_text):
    fitter = load_text(COUNTING + "side gmN 10 - - 0.5 - 1\n")
    assert expected(fitter, side=1.4) == pytest.approx([6 + 0.5 * 14, 20 + 14])
    change = np.diff([fitter._likelihood.half_deviance(at(fitter, side=x))[0][0] for x in (1.0, 1.4)])[0]
    logs = [stats.poisson.logpmf([12, 30, 10], [6 + n / 2, 20 + n, n]).sum() for n in (10, 14)]
    assert change == pytest.approx(logs[0] - logs[1])


def test_gmn_with_an_empty_sideband(load_text):
    card = "bin a\nobservation 3\nbin a a\nprocess s b\nprocess 0 1\nrate 1 0\nside gmN 0 - 0.5\n"
    same = hc.Fitter(hc.Channel("a", 3, signal=1, background=hc.Gamma(shape=1, rate=2)))  # Ga(N + 1, 1/alpha)
    fitter = load_text(card)
    assert fitter.fit("flat").posterior.mean() == pytest.approx(same.fit("flat").posterior.mean())
    assert fitter.profile().best == pytest.approx(3, rel=1e-3)


def test_rate_params(load_text):
    fitter = load_text(COUNTING + "k rateParam * t* 1.5\nq rateParam b qcd 1 [0.5, 2]\nk flatParam\nall group = k q\n")
    assert expected(fitter) == pytest.approx([2 + 6 + 5, 30 + 10])
    assert expected(fitter, k=2, q=0.7) == pytest.approx([2 + 8 + 5, 40 + 7])


def test_the_range_of_a_rate_param_holds_in_the_fit(load_text):
    # The control bin would put k at 1; held at 1.2, it leaves 12 - 5 - 4.8 events to the signal.
    assert load_text(COUNTING + "k rateParam * top 1.5 [1.2,3]").profile().best == pytest.approx(1.1, rel=1e-3)


def test_older_layout_with_numbers_first_and_several_signals(load_text):
    fitter = load_text(
        """\
        A title
        date 2011
        Observation 3 4
        bin 2 2 1 1
        process -1 0 0 1
        process ggH VBF VBF rate
        rate 1 2 3 4
        mu lnN 1.1 - - -
        """
    )
    assert [(c.name, c.observed[0], c.signal[0]) for c in fitter.channels] == [("2", 3, 3), ("1", 4, 3)]
    assert fitter.parameters == ("mu", "mu_")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x trG 0.2 - - - -", "trG is not supported"),
        ("x shapeL 1 - - - -", "shapeL is not supported"),
        ("x discrete", "discrete is not supported"),
        ("x gmM - 0.2 0.3 - -", "entries must agree"),
        ("x gmM - 1.25 - - -", "relative error of at most 1"),
        ("x param 0", "expected: NAME param"),
        ("x param 0 0", "sigma must be positive"),
        ("x param 0 1/2", "two-sided sigma is written"),
        ("x param 0 1 [2,1]", "lower end first"),
        ("x extArg f.root:w", "from a workspace"),
        ("x group a b", "expected: NAME group ="),
        ("x group = y", "no line defines the member 'y'"),
        ("x lnN 1e300 - - - -", "too large"),
        ("a autoMCStats 0 yes", "whole numbers"),
        ("x[nofloat] lnN 1.1 - - - -", "nofloat"),
        ("x lnM 1.1 - - - -", "did you mean 'lnN'"),
        ("stray words", "unknown type"),
        ("x lnN 1.1 - - -", "has 4 entries, but there are 5"),
        ("x lnN 1,1 - - - -", "write decimals with a point"),
        ("x lnN nan - - - -", "finite number"),
        ("x lnN -1.1 - - - -", "must be positive"),
        ("x gmN 10 - - 0.9 - -", "10 events times 0.9 is not the rate"),
        ("x gmN 2.5 - - 2 - -", "must be whole"),
        ("x rateParam a tpo 1", "did you mean 'top'"),
        ("x rateParam a top (@0*2) y", "no line defines the argument 'y'"),
        ("x rateParam a top (@0*2)", "formula needs its arguments"),
        ("x rateParam a top f.root:w", "from a workspace"),
        ("x rateParam a top 3 [0,2]", "outside the range"),
        ("r rateParam a top 1", "signal strength"),
        ("c autoMCStats 0", "no bin matches 'c'"),
        ("rate 1 1 1 1 1", "one rate line"),
    ],
)
def test_refused_lines(load_text, line, message):
    with pytest.raises(hc.InputError, match=f"model: line 10: .*{message}"):
        load_text(COUNTING + line)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kmax *", "kmax 1", "line 3: kmax is 1"),
        ("jmax 2", "jmax 3", "line 2: jmax is 3"),
        ("observation", "observaton", "line 5: .*did you mean 'observation'"),
        ("12 30", "12", "line 5: has 1 observations"),
        ("12 30", "12 -1", "line 5: bin 'b' has no data histogram"),
        ("a  b\n", "a  c\n", "line 6: bin 'b' is not in the first"),
        ("20  10", "20", "line 9: has 4 entries"),
        ("20  10", "20 -1", "line 9: .* is -1, but it has no histogram"),
        ("2    1   2", "2    0   2", "line 8: 'top' is a signal"),
        ("top qcd\n", "top top\n", "line 7: .* comes twice"),
        ("10\n", "10\nx lnN 1.1 - - - -\nx lnU - 2 - - -", "line 11: 'x' is a lnU here and a lnN on line 10"),
        ("10\n", "10\nx lnN 1.1 - - - -\nx param 1 2", "line 11: 'x' is a param here and a lnN on line 10"),
        ("rate     2   4    5    20  10\n", "", "line 8: .*no rate line"),
        ("kmax *", "kmax *\nshapes * a FAKE", "no shapes line covers process 'top' in bin 'b'"),
        ("10\n", "10\nx lnN 1.1 - - - -\nx rateParam a top 1", "line 11: 'x' is a rateParam here"),
    ],
)
def test_refused_tables(load_text, old, new, message):
    with pytest.raises(hc.InputError, match=message):
        load_text(COUNTING.replace(old, new))


NOMINAL = [11, 30]


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("kmax *", "kmax *\nmy note", "ignored-line", "line 4 .*'my' is no keyword"),
        ("rate ", "x lnN 1.1 - - - -\nrate ", "ignored-line", "line 9 .*a lnN line must come after"),
        ("imax", "shape * * f.root $PROCESS\nimax", "ignored-line", "line 1 .*did you mean 'shapes'"),
        ("kmax *", "kmax *\nshapes * * FAKE\nshapes tpo a FAKE", "unused-shapes-line", "line 5 .*did you mean 'top'"),
        ("10\n", "10\nx lnN 1.1 - - - - 1.2", "surplus-entries", "line 10 .*6 entries for 5 columns"),
        ("10\n", "10\nx shape 1 - - - -", "shape-without-template", "line 10 .*'sig' in bin 'a' has no histogram"),
        ("10\n", "10\nx rateParam b sig 3", "unused-rateparam", "line 10 .*scales nothing"),
        ("10\n", "10\nstray", "ignored-line", "line 10 .*'stray' stands alone"),
        ("10\n", "10\nx param 0 1", "unused-param", "line 10 .*is left out"),
        ("10\n", "10\na autoMCStats 0 7 1", "automcstats-flags", "line 10 .*7 and 1 are read as 1 and 1"),
        ("10\n", "10\nk rateParam a top 1\nk rateParam b top 2 [1,3]", "redefined-parameter", "line 11 .*by line 10"),
    ],
)
def test_loose_ends_are_accepted_with_one_warning(load_text, old, new, code, message):
    with pytest.warns(hc.HepcountWarning, match=message) as caught:
        fitter = load_text(COUNTING.replace(old, new))
    assert [warning.message.code for warning in caught] == [code]
    assert expected(fitter) == pytest.approx(NOMINAL)
    assert fitter.model.warnings == ()


def test_one_fault_on_many_lines_gives_few_warnings(load_text):
    with pytest.warns(hc.HepcountWarning) as caught:
        load_text(COUNTING + "".join(f"x{i} shape 1 - - - -\n" for i in range(50)))
    assert len(caught) == 3
    assert "and 47 more" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("lines", "value", "factor"),
    [
        ("x lnN - 1.1 - - -\nx lnN - 0.9/1.2 - - -", 1, 1.1 * 1.2),
        ("x lnN - 1.1 - - -\nx lnN - 0.9/1.2 - - -", -1, 0.9 / 1.1),
        ("x rateParam a top 1\nx rateParam a t* 1", 3, 9),
    ],
)
def test_a_name_on_two_lines_acts_twice(load_text, lines, value, factor):
    with pytest.warns(hc.HepcountWarning, match="line 11 .*acts twice"):
        assert expected(load_text(COUNTING + lines), x=value)[0] == pytest.approx(7 + 4 * factor)


def described(fitter, name):
    info = fitter.model.parameters[name]
    return info.start, info.limits


def cost(fitter, name, value):
    """-2 ln of a parameter's constraint term, from its peak."""
    likelihood = fitter._likelihood
    term = [
        likelihood.constraints(x, likelihood.data.auxiliary)[0][0] for x in (at(fitter, **{name: value}), at(fitter))
    ]
    return 2 * (term[0] - term[1])


@pytest.mark.parametrize("start", [0, -0.5, 2])
def test_a_rate_param_with_no_range_has_no_bounds(load_text, start):
    fitter = load_text(COUNTING.replace("12 30", "12 15") + f"k rateParam * qcd {start}")
    assert described(fitter, "k") == (start, (None, None))
    # The control bin puts k at -0.5, which leaves 12 - 4 + 2.5 events to the signal.
    assert fitter.profile().best == pytest.approx(5.25, rel=1e-4)


def test_rate_params_that_start_at_zero_may_be_a_bins_only_background(load_text):
    fitter = load_text(COUNTING + "k rateParam * * 1\nnuisance edit freeze k\nq rateParam * top 0\nq rateParam * qcd 0")
    assert fitter.profile().best == pytest.approx((12 - 9) / 2, rel=1e-4)


def test_param_takes_over_a_rate_param_and_counts_in_kmax(load_text):
    card = COUNTING.replace("kmax *", "kmax 1") + "k rateParam a top 7 [5,9]\n"
    fitter = load_text(card + "k param 1.5 0.25")
    assert described(fitter, "k") == (1.5, (0.5, 2.5))
    assert cost(fitter, "k", 2) == pytest.approx(4)
    assert described(load_text(card + "k param 1.5 0.25 [0, 9]"), "k") == (1.5, (0, 9))


def test_two_sided_param(load_text):
    fitter = load_text(COUNTING + "k param 1 -0.125/+0.5\nk rateParam a top 1")
    assert described(fitter, "k") == (1, (0.5, 3))
    assert (cost(fitter, "k", 0.75), cost(fitter, "k", 2.5)) == pytest.approx((4, 9))


def test_a_param_may_bound_an_lnn(load_text):
    for lines in ("x lnN - 1.5 - - -\nx param 0 1 [-1,2]", "x param 0 1 [-1,2]\nx lnN - 1.5 - - -"):
        fitter = load_text(COUNTING + lines)
        assert described(fitter, "x") == (0, (-1, 2))
        assert expected(fitter, x=1)[0] == pytest.approx(13)


def test_ext_args(load_text):
    lines = "f rateParam a top @0*@1*@2 u,v,w\nu extArg 2\nv extArg 3 [0,4]\nw extArg 0.5 [const]\nidle extArg 1"
    fitter = load_text(COUNTING + lines)
    assert [described(fitter, name) for name in "uv"] == [(2, (None, None)), (3, (0, 4))]
    assert fitter.model.parameters["w"].fixed
    assert "idle" not in fitter.parameters
    assert expected(fitter)[0] == pytest.approx(7 + 4 * 3)


def test_lnu_is_flat_from_minus_one_to_one(load_text):
    fitter = load_text(COUNTING + "u lnU - 2 - 0.5/3 -")
    assert described(fitter, "u") == (0, (-1, 1))
    assert cost(fitter, "u", 0.9) == 0
    assert expected(fitter, u=-1) == pytest.approx([9, 20])


@pytest.mark.parametrize(("error", "limits"), [(0.125, (0.375, 1.625)), (0.5, (0.01, 3.5)), (1, (0.01, 6))])
def test_gmm_is_constrained_by_a_gamma_density(load_text, error, limits):
    fitter = load_text(COUNTING + f"g gmM - {error} - {error} -")
    assert described(fitter, "g")[1] == pytest.approx(limits)
    assert expected(fitter, g=1.5) == pytest.approx([13, 40])
    density = stats.gamma(error**-2, scale=error**2)
    assert cost(fitter, "g", 1.5) - cost(fitter, "g", 0.7) == pytest.approx(
        2 * (density.logpdf(0.7) - density.logpdf(1.5))
    )


def test_groups(load_text):
    lines = "x lnN 1.1 - - - -\ny lnN - 1.1 - - -\nidle lnN - - - - -\nk rateParam * top 1\n"
    model = load_text(COUNTING + lines + "theory group = x idle\ntheory group += k\nall group = x y k").model
    assert (set(model.groups["theory"]), set(model.groups["all"])) == ({"x", "k"}, {"x", "y", "k"})
    assert [name for name, info in model.fix("theory").parameters.items() if not info.fixed] == ["mu", "y"]


def test_entries_of_an_empty_column_may_be_what_a_division_by_zero_leaves(load_text):
    fitter = load_text(COUNTING.replace("4    5", "0    5") + "x lnN - -nan 1.2 - -\ny lnN 1.1 inf/NaN - - -")
    assert expected(fitter, x=1, y=1) == pytest.approx([2.2 + 6, 30])


def test_limits_of_the_file_are_combines_range_of_r(load_text):
    assert described(load_text(COUNTING), "mu") == (1, (0, None))
    assert described(load_text(COUNTING, limits="file"), "mu") == (1, (0, 20))


def test_a_card_may_be_compressed(load_text):
    assert expected(load_text(gzip.compress(COUNTING.encode()), "card.txt.gz")) == pytest.approx(NOMINAL)
