"""Channels: data, flow, processes and their messages. Expected values are counted by hand."""

import hist
import numpy as np
import pytest

import hepcount as hc


def histogram(values, variances=None, **axis):
    """Two bins; `values` holds the flow bins too if it has more entries."""
    storage = hist.storage.Double() if variances is None else hist.storage.Weight()
    h = hist.Hist(hist.axis.Regular(2, 0, 2, name="x", **axis), storage=storage)
    view = h.view(flow=len(values) > 2)
    if variances is None:
        view[...] = values
    else:
        view.value, view.variance = values, variances
    return h


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (histogram([1, -2]), "-2, and counts cannot be negative"),
        (histogram([1, np.nan]), "nan; it must be a finite"),
        (histogram([1, np.inf]), "inf; it must be a finite"),
        (histogram([1, 2.5]), "2.5, which is not a whole number.*Asimov"),
        (histogram([1, 4], [1, 8]), "4 with another variance, so it is weighted"),
        (histogram([1, 1e12 + 1]), r"1000000000001, and hepcount stops at 1e\+12"),
    ],
)
def test_bad_counts_name_their_bin(observed, message):
    with pytest.raises(hc.InputError, match=rf"channel 'ee', bin 1 \(\[1, 2\)\): the observed count is {message}"):
        hc.Channel("ee", observed)


def test_the_limit_on_events_holds_for_the_background_too():
    assert hc.Channel("c", 1e12, signal=1e20, background=1e12).observed[0] == 1e12
    with pytest.raises(hc.InputError, match=r"bin 0: the background is 1e\+15, and hepcount stops"):
        hc.Channel("c", 0, background=1e15)


def test_data_is_judged_by_its_values_alone():
    h = histogram([1, 2])
    with pytest.warns(hc.HepcountWarning, match="taken as unweighted events"):  # a sum has lost its variances
        assert hc.Channel("c", h + h).observed.tolist() == [2, 4]
    assert hc.Channel("c", histogram([1, 2], [1, 2])).observed.tolist() == [1, 2]


def test_asimov_data_is_kept_and_labelled():
    channel = hc.Channel("c", hc.Asimov(histogram([3.5, 2.25], [9, 9])), signal=[0.5, 0.25], background=[3, 2])
    fitter = hc.Fitter(channel)
    assert fitter.profile().best == pytest.approx(1, abs=1e-4)
    assert "Asimov" in repr(fitter)
    assert "Asimov" in repr(channel.split()[1])
    with pytest.raises(hc.InputError, match="cannot be negative"):
        hc.Channel("c", hc.Asimov(-0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": 3}, r"5 bins, but the background is a single number.*\[3\] \* 5"),
        ({"observed": 3, "signal": [1] * 5}, "5 bins, but the observed count is a single number"),
        ({"background": hc.Gamma(mean=3, std=1)}, "single Gamma, which could mean each bin or their sum"),
        ({"background": {"mean": 10, "std": 2}}, r"write Gamma\(mean=..., std=...\)"),
        ({"background": {"ZZ": [1, 1, np.nan, 1, 1]}}, "bin 2: background 'ZZ' is nan"),
        ({"background": [hc.Sample([1] * 5)] * 2}, "need names"),
        ({"background": {"": [1] * 5}}, "non-empty string"),
        ({"signal": {"a": [1] * 5}, "background": {"a": [1] * 5}}, "both a signal and a background"),
        ({"background": hc.GammaDirichlet(hc.Gamma(mean=1, std=1), [0.2] * 5)}, "shared_background="),
        ({"signal": hc.Sample([1] * 5, hc.Shape("s", up=[1] * 4, down=[1] * 5))}, r"Shape\('s'\) up of the signal"),
        ({"background": hc.Sample([0.5] * 5, mc_stat=True)}, "tracks no variances"),
        ({"background": hc.Sample(hc.Gamma(mean=[1] * 5, std=1), mc_stat=True)}, "no MC variances"),
        ({"flow": "folded"}, "did you mean 'fold'"),
    ],
)
def test_mistakes_show_what_was_meant(options, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Channel("c", **{"observed": [1] * 5, **options})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hc.Norm("lumi", 0.02), r"write Norm\('lumi', 1.02\)"),
        (lambda: hc.Norm("lumi", 1.1, up=1.2), "either one factor"),
        (lambda: hc.Norm("lumi", up=1.2), "either one factor"),
        (lambda: hc.Norm("lumi", up=0.1, down=-0.1), "must be positive"),
        (lambda: hc.Norm("mu", 1.1), "parameter of interest"),
        (lambda: hc.Model(hc.Channel("c", 1, signal=hc.Sample(1, hc.Free("mu")))), "parameter of interest"),
        (lambda: hc.Sample(1, hc.Norm("a", 1.1), hc.Norm("a", 1.2)), "give it once"),
        (lambda: hc.Sample(1, [hc.Free("a")]), "unpack"),
    ],
)
def test_bad_modifiers(build, message):
    with pytest.raises(hc.InputError, match=message):
        build()


def test_flow_is_dropped_folded_or_kept():
    data, mc = histogram([1, 2, 3, 4]), histogram([0.5, 1, 2, 4], [0.25, 0.5, 0.75, 2])
    sample = hc.Sample(mc, hc.Shape("s", up=mc * 2, down=mc * 0.5))
    with pytest.warns(hc.HepcountWarning, match="channel 'c': .*flow bins of the data, the background.*'fold'") as seen:
        dropped = hc.Channel("c", data, background=sample)
    assert [warning.filename for warning in seen] == [__file__]
    folded, kept = (hc.Channel("c", data, background=sample, flow=flow) for flow in ("fold", "keep"))
    for channel, counts, values, variances in (
        (dropped, [2, 3], [1, 2], [0.5, 0.75]),
        (folded, [3, 7], [1.5, 6], [0.75, 2.75]),
        (kept, [1, 2, 3, 4], [0.5, 1, 2, 4], [0.25, 0.5, 0.75, 2]),
    ):
        (process,) = channel._processes
        assert (channel.observed.tolist(), channel.background.tolist()) == (counts, values)
        assert process.variances.tolist() == variances
        assert (process.shapes[0].up / 2).tolist() == values


def test_corners_fold_into_corners():
    h = hist.Hist.new.Reg(2, 0, 2).Reg(2, 0, 2).Double().fill([-1, -1, 5, 0.5], [-1, 5, 0.5, 5])
    assert hc.Channel("c", h, flow="fold").observed.tolist() == [1, 2, 1, 0]
    assert hc.Channel("c", h, flow="keep").observed.tolist() == h.values(flow=True).ravel().tolist()


@pytest.mark.parametrize(("flow", "counts"), [("fold", [2, 7]), ("keep", [2, 3, 4])])
def test_only_flow_that_every_histogram_recorded_is_used(flow, counts):
    with pytest.warns(hc.HepcountWarning, match="not every histogram"):
        channel = hc.Channel("c", histogram([1, 2, 3, 4]), signal=histogram([1, 1, 1], underflow=False), flow=flow)
    assert channel.observed.tolist() == counts


def test_other_categories_can_be_kept_but_not_folded():
    h = hist.Hist.new.StrCat(["a", "b"]).Double().fill(["a", "z", "z"])
    assert hc.Channel("c", h, flow="keep").observed.tolist() == [1, 0, 2]
    with pytest.raises(hc.InputError, match="outside its categories"):
        hc.Channel("c", h, flow="fold")


def test_a_gamma_of_histograms_follows_the_labels():
    def categories(labels, values):
        h = hist.Hist.new.StrCat(list(labels)).Double()
        h[...] = values
        return h

    gamma = hc.Gamma(mean=categories("bca", [4, 6, 2]), std=categories("cab", [0, 1, 1]))
    for flow, extra in (("drop", []), ("fold", []), ("keep", [0])):
        channel = hc.Channel("c", categories("abc", [1, 2, 3]), background=gamma, flow=flow)
        assert channel.background.tolist() == [2, 4, 6, *extra]
        assert channel._processes[0].gamma.shape[:3].tolist() == [4, 16, np.inf]


def test_a_gamma_never_loses_flow_entries_in_silence():
    gamma = hc.Gamma.from_counts(histogram([1, 2, 3, 4]))
    with pytest.warns(hc.HepcountWarning, match="flow bins of the background"):
        hc.Channel("c", histogram([1, 2]), background=gamma)
    with pytest.raises(hc.InputError, match="Gamma of histograms with flow entries"):
        hc.Channel("c", histogram([1, 2]), background=gamma, flow="fold")


def test_a_stack_names_its_processes():
    h = hist.Hist.new.StrCat(["ZZ", "top"], name="p").Reg(2, 0, 2).Double().fill(["ZZ", "top", "top"], [0.5, 0.5, 1.5])
    for stack, names in (
        (h.stack("p"), ["ZZ", "top"]),
        (hist.Stack(h["ZZ", :], h["top", :]), ["background_0", "background_1"]),
    ):
        channel = hc.Channel("c", [0, 0], background=stack)
        assert [process.name for process in channel._processes] == names
        assert channel.background.tolist() == [2, 1]
    with pytest.raises(hc.InputError, match="two histograms of the background stack are called 'ZZ'"):
        hc.Channel("c", [0, 0], background=hist.Stack(h.stack("p")[0], h.stack("p")[0]))


def test_mc_statistics_follow_the_storage_and_the_option():
    def model(signal, background):
        return hc.Fitter(hc.Channel("c", [1, 1], signal=signal, background=background))

    weighted, plain = histogram([2, 3], [0.5, 0]), histogram([4, 0.0])
    assert model(weighted, weighted).parameters == ("mu", "mc_stat[c, 0]")
    assert "MC statistics included" in repr(model(weighted, weighted))
    assert model(weighted, hc.Sample(weighted, mc_stat=False)).parameters == ("mu",)
    assert model(hc.Sample(weighted, mc_stat=True), [1, 1]).parameters == ("mu", "signal_mc_stat[c, 0]")
    assert "Taken as exactly known" in repr(model(weighted, {"a": plain, "b": [1, 1]}))
    unweighted = model(weighted, {"a": hc.Sample(plain, mc_stat=True), "b": [1, 1]})
    assert unweighted._likelihood.parameters.prior_std[1] == pytest.approx(0.5)  # 1 / sqrt(4)


def test_the_result_names_the_mc_statistics_that_it_leaves_out():
    def notes(signal, background):
        return (
            hc.Fitter(hc.Channel("c", [1, 1], signal=signal, background=background)).fit().to_dict()["model"]["notes"]
        )

    weighted = histogram([2, 3], [0.5, 0])
    assert notes(weighted, {"top": hc.Sample(weighted, mc_stat=False), "known": [1, 1]}) == [
        "MC statistics left out, though variances are tracked: signal, top."
    ]
    assert notes(histogram([4, 0.5]), weighted) == ["MC statistics included, as one Gamma a bin: background."]


def test_split_leaves_the_likelihood_as_it_was():
    background = {
        "mc": hc.Sample(histogram([2, 3], [0.5, 0.7]), hc.Shape("s", up=[3, 3.5], down=[1, 2]), hc.Free("k")),
        "fakes": hc.Gamma.from_counts([3, 0], 2),
    }
    channel = hc.Channel("c", histogram([4, 7]), signal=hc.Sample([1, 2], hc.Norm("n", 1.2)), background=background)
    whole, parts = hc.Fitter(channel), hc.Fitter(channel.split())
    assert [part.name for part in parts.channels] == ["c_0", "c_1"]
    point = dict(zip(whole.parameters, np.linspace(0.5, 1.7, len(whole.parameters)), strict=True))
    values = [
        fitter._likelihood.half_deviance(np.array([[point[name.replace("[c_", "[c, ")]] for name in fitter.parameters]))
        for fitter in (whole, parts)
    ]
    assert values[0][0] == pytest.approx(values[1][0], rel=1e-13)
