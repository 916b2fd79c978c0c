"""HistFactory XML against ROOT's fits and models written by hand; as people save it; and damaged."""

import re
import warnings

import numpy as np
import pytest
from cards import expected
from histfactory import CHANNEL, TOP, write_model

import hepcount as hc

SYSTEMATICS = re.compile(r" *<(OverallSys|HistoSys).*\n")


@pytest.fixture
def load(tmp_path):
    def load_model(top=TOP, channel=CHANNEL, histograms=(), **options):
        return hc.load(write_model(tmp_path, top, channel, histograms), **options)

    return load_model


def with_setting(line):
    return TOP.replace("  </Measurement>", f"{line}\n  </Measurement>")


#: ROOT 6.40's parser, and Migrad and Minos at a tolerance of 0.001.
@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
@pytest.mark.parametrize(
    ("file", "measurement", "best", "below", "above"),
    [
        ("example/config/example.xml", "GaussExample", 1.1153, 0.5971, 0.6113),
        ("example/config/example.xml", "LogNormExample", 1.1149, 0.5905, 0.6008),
        ("example/config/examples/example_DataDriven.xml", None, 0.9444, 0.1728, 0.1804),
        ("example/config/examples/example_Expression.xml", None, 1.1151, 0.5969, 0.6115),
        ("example/config/examples/example_ShapeSys.xml", None, 1.1099, 0.7007, 0.7155),
        ("example/config/examples/example_ShapeSys2D.xml", None, 1.1183, 0.4935, 0.5055),
        ("two_regions/config/example.xml", None, 0.4272, 0.3369, 0.3599),
    ],
)
def test_roots_examples(data_dir, file, measurement, best, below, above):
    profile = hc.load(data_dir / "histfactory_xml" / file, measurement=measurement).profile()
    interval = profile.interval()
    assert [profile.best, interval.lower, interval.upper] == pytest.approx([best, best - below, best + above], abs=1e-3)


@pytest.mark.parametrize(("term", "z"), [("Poisson", 2.046), ("Gaussian", 2.277)])
def test_the_term_of_mc_statistics(load, term, z):
    """ROOT's significance, and pyhf's, of 12 events over 4 +- 2."""
    channel = SYSTEMATICS.sub("", CHANNEL).replace("Poisson", term)
    fitter = load(TOP, channel, {"data": [12], "signal": [1], "top": ([4], [4])})
    assert fitter.significance().z == pytest.approx(z, abs=1e-3)


def test_it_is_the_model_written_by_hand(load):
    """The first bin's MC error of 2% is below the threshold."""
    fitter = load()
    assert set(fitter.parameters) == {"mu", "theory", "jes", "staterror_SR[1]"}
    modifiers = hc.Norm("theory", up=1.2, down=0.9), hc.Shape("jes", up=[53, 5], down=[48, 3.5])
    top = hc.Sample(hc.Gamma(mean=[50, 4], std=[0, 2]), *modifiers)
    by_hand = hc.Fitter(hc.Channel("SR", [55, 12], signal=[2, 4], background=top))
    assert fitter.cls(2.0).observed == pytest.approx(by_hand.cls(2.0).observed, rel=1e-4)


@pytest.mark.parametrize("alpha", [-2.5, -1, -0.4, 0, 0.7, 1, 3])
def test_constraint_terms_move_the_coordinate_of_an_overall_sys(load, alpha):
    wanted = expected(load(), theory=alpha)
    term = '<ConstraintTerm Type="{}" RelativeUncertainty="0.3">theory</ConstraintTerm>'
    log_normal = load(with_setting(term.format("LogNormal")))
    assert expected(log_normal, theory=np.log1p(0.3 * alpha) / np.log(1.3)) == pytest.approx(wanted)
    with pytest.warns(hc.HepcountWarning, match="ROOT caps that count at 10"):
        gamma = load(with_setting(term.format("Gamma")))
    assert expected(gamma, beta_theory=1 + 0.3 * alpha) == pytest.approx(wanted)
    assert gamma.model.parameters["beta_theory"].constraint == "Poisson(11.1111 | 11.1111 x)"


def test_settings_functions_and_luminosity(load):
    top = with_setting('<ParamSetting Val="1" Const="True">alpha_theory</ParamSetting>').replace(
        'Lumi="1."', 'Lumi="2"'
    )
    top = top.replace("  <Input>", '<Function Name="f" Expression="xsec^2*k" Dependents="xsec[-3,3],k[0.5]"/><Input>')
    fitter = load(top, CHANNEL.replace('Name="xsec"', 'Name="f"'))
    assert expected(fitter, mu=-2) == pytest.approx(2 * (np.array([2, 4]) * 2 + 1.2 * np.array([50, 4])))
    assert (fitter.model.poi, fitter.model.parameters["mu"].limits) == (("mu",), (-3, 3))


def test_several_parameters_of_interest_keep_their_names(load):
    channel = CHANNEL.replace("<StatError ", '<NormFactor Name="k" Val="1" Low="0" High="5"/><StatError ')
    assert load(TOP.replace(">xsec<", ">xsec k<"), channel).model.poi == ("xsec", "k")


def test_the_ranges_of_root_are_an_option(load):
    limits = {name: one.limits for name, one in load(limits="file").model.parameters.items()}
    assert limits == {"mu": (0, 30), "theory": (-5, 5), "jes": (-5, 5), "staterror_SR[1]": (0, 3.5)}


def test_it_saves_combines_and_is_blinded(load, tmp_path):
    model = load().model
    model.save(tmp_path / "saved.toml")
    assert hc.load(tmp_path / "saved.toml").model == model
    with pytest.raises(hc.InputError, match="is an input"):
        model.save(tmp_path / "config/SR.xml", "hepcount")
    both = hc.load({"a": tmp_path / "config/search.xml", "b": write_model(tmp_path / "other")})
    assert set(both.parameters) == {"mu", "theory", "jes", "a_staterror_SR[1]", "b_staterror_SR[1]"}
    for counts in ([55, 12], [0.5, -3], [np.nan, 0]):
        assert load(histograms={"data": counts}, blind=True).model == model.mask("SR")
    assert load(TOP, re.sub("<Data.*", "", CHANNEL)).model == model.mask("SR")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: ('<?xml version="1.0" encoding="UTF-16"?>\n' + text).encode("utf-16"),
        lambda text: ("\n<!-- Müller -- draft --><?xml version='1.0'?>" + text).encode("cp1252"),
        lambda text: text.partition("\n")[2].replace('"', "'").replace("\n", " "),
        lambda text: text.replace("'HistFactorySchema.dtd'", "'/no/such/HistFactorySchema.dtd'"),
        lambda text: text.replace("./config/SR.xml", "\n  SR.xml\n").replace("./data", "../data"),
        lambda text: text.replace("./config/", ".\\config\\").replace("./data/", "data\\"),
        lambda text: text.replace('="1.2"', ' = " 12E-1 "').replace('Activate="True"', 'Activate="true"'),
        lambda text: text.replace('"SR/"', '"/SR"').replace('High="30."', 'High="30." Const="True"'),
    ],
)
def test_as_people_save_and_type_it(load, change):
    assert load(change(TOP), change(CHANNEL)).model == load().model


def test_files_that_have_moved(load):
    with pytest.warns(hc.HepcountWarning, match="there is no file '/eos/user/fit/data/h.root'"):
        assert load(TOP, CHANNEL.replace("./data", "/eos/user/fit/data")).model == load().model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('High="1.2"', 'High="1,2"', "SR.xml, line 10: High .* decimals with a point"),
        ('High="1.2"', "High=\u201c1.2\u201d", "line 10: .*typographic quotes"),
        ('Low="0.9"', 'Low="-0.1"', "line 10: .*must be positive"),
        ("<OverallSys", "<Overallsys", "line 10: .*did you mean 'OverallSys'"),
        ("HistoNameLow", "HistNameLow", "line 11: .*did you mean 'HistoNameLow'"),
        ("top_up", "top_Up", "line 11: .*did you mean 'SR/top_up'"),
        ("h.root", "g.root", "line 5: no such file"),
        ("</Channel>\n", "", "line 13: .*truncated"),
        ('"theory"', '"&name;"', "line 10: .*undefined entity"),
        ("Channel SYSTEM 'HistFactorySchema.dtd'", 'Channel [<!ENTITY a "b">]', "line 1: .*entities are not expanded"),
        ('Const="True"', 'Const="true"', "search.xml: line 7: ROOT passes over"),
        ("<Input>", "<Input>config/SR.xml</Input><Input>", "'SR' comes twice"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(hc.InputError, match=message):
        load(TOP.replace(old, new), CHANNEL.replace(old, new))


def test_a_channel_alone_and_other_bins_are_refused(load, tmp_path):
    with pytest.raises(hc.InputError, match=r"line 11: 'SR/top_up' has 3 bins"):
        load(histograms={"top_up": [1, 2, 3]})
    with pytest.raises(hc.InputError, match="load the top-level file"):
        hc.load(tmp_path / "config/SR.xml")


def damaged(text, rng):
    """A cut, or one token removed, repeated or replaced."""
    tokens = re.findall(r"\w+|\W", text)
    at = rng.integers(len(tokens))
    strange = ["0", "-1", "1e49", "1e-300", "nan", "", "mu", "Lumi", "xsec", "errors", "rate", "é", "[", "&", "<", "`"]
    if rng.random() < 0.5:  # only a value, which leaves the XML well formed
        values = list(re.finditer(r'(?<==")[^"]*|(?<=>)\w[^<]*', text))
        value = values[rng.integers(len(values))]
        return text[: value.start()] + rng.choice(strange) + text[value.end() :]
    new = [[], [tokens[at]] * 2, [rng.choice(tokens)], [rng.choice(strange)]][rng.integers(4)]
    return "".join([*tokens[:at], *new, *([] if rng.random() < 0.05 else tokens[at + 1 :])]) or "<"


@pytest.mark.parametrize(("seed", "trials"), [(3, 150)])
def test_damage_gives_nothing_but_an_input_error_with_the_file_and_line(tmp_path, seed, trials):
    top = with_setting(
        '<ConstraintTerm Type="Gamma" RelativeUncertainty="0.3">theory</ConstraintTerm>'
        '<ParamSetting Val="0.5">alpha_jes k</ParamSetting>'
    ).replace("  <Input>", '<Function Name="f" Expression="sqrt(k)" Dependents="k[1,0,3]"/><Input>')
    extra = '<ShapeSys Name="s" HistoName="errors"/><ShapeFactor Name="free"/>'
    extra += '<NormFactor Name="f" Val="1" Low="0" High="2"/>'
    texts = {"search.xml": top, "SR.xml": CHANNEL.replace("<StatError ", extra + "<StatError ")}
    path, rng, messages = write_model(tmp_path), np.random.default_rng(seed), []
    for _ in range(trials):
        victim = rng.choice(list(texts))
        for name, text in texts.items():
            path.with_name(name).write_text(damaged(text, rng) if name == victim else text)
        try:
            with warnings.catch_warnings(action="ignore", category=hc.HepcountWarning):
                hc.load(path)
        except hc.InputError as error:
            messages.append(str(error))
    assert trials / 2 < len(messages) < trials
    assert [text for text in messages if not re.search(r"\.xml[:,] line \d+", text)] == []


def test_rebinning_equals_the_model_of_merged_histograms(load):
    channel = CHANNEL.replace("<StatError ", '<ShapeSys Name="s" HistoName="errors"/><StatError ').replace("0.05", "0")
    merged = {"data": [67], "signal": [6], "top": ([54], [5]), "top_up": [58], "top_down": [51.5]}
    by_hand = load(TOP, channel, merged | {"errors": [np.hypot(5, 1.2) / 54]})
    rebinned = hc.Fitter(load(TOP, channel).model.rebin("SR", edges=[0, 2]))
    assert rebinned.cls(3.0).observed == pytest.approx(by_hand.cls(3.0).observed, rel=1e-5)


@pytest.mark.parametrize(("term", "is_kept"), [('"NoConstraint"', False), ('"NoSyst" RelativeUncertainty="1"', True)])
def test_no_constraint_as_roots_parser_reads_it(load, term, is_kept):
    with pytest.warns(hc.HepcountWarning, match="line 8: .*'theory'"):
        fitter = load(with_setting(f"<ConstraintTerm Type={term}>theory</ConstraintTerm>"))
    assert ("theory" in fitter.parameters) == is_kept
