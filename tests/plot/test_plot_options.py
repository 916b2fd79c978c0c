import io

import matplotlib as mpl
import mplhep
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import hepcount as hc
from hepcount import plot

GAMMA = hc.Gamma(mean=5, std=2)


def rendered(figure):
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())


def test_public_names():
    assert [name for name in dir(plot) if not name.startswith("_")] == plot.__all__


@pytest.mark.parametrize(
    ("style", "font", "conditions"),
    [
        ("ROOT", "TeX Gyre Heros", r"$\sqrt{s}$ = 13.6 TeV, 138 fb$^{-1}$"),
        ("ATLAS", "TeX Gyre Heros", r"$\sqrt{s}$ = 13.6 TeV, 138 fb$^{-1}$"),
        ("CMS", "TeX Gyre Heros", "138 fb$^{-1}$ (13.6 TeV)"),
        ("LHCb", "TeX Gyre Termes", r"$\sqrt{s}$ = 13.6 TeV, 138 fb$^{-1}$"),
        ("ALICE", "TeX Gyre Heros", r"$\sqrt{s}$ = 13.6 TeV, 138 fb$^{-1}$"),
    ],
)
def test_styles_and_headers(style, font, conditions, assert_tidy):
    pyplot.figure()  # chooses the backend, which is a setting too
    before = dict(mpl.rcParams)
    drawing = GAMMA.plot(style=style, experiment=style, status="Preliminary", luminosity=138, energy=13.6)
    assert dict(mpl.rcParams) == before
    header = [drawing.artists[key].get_text() for key in ("experiment", "status", "conditions")]
    assert header == [style, "Preliminary", conditions]
    assert_tidy(drawing)
    (ax,) = drawing.axes
    assert {text.get_fontname() for text in (ax.xaxis.label, *ax.get_yticklabels())} == {font}
    assert ax.xaxis.get_tick_params()["direction"] == "in"


def test_a_style_alone_claims_no_experiment():
    assert not GAMMA.plot(style="CMS").axes[0].texts


def test_the_picture_does_not_depend_on_the_style_around_it(result):
    plain = result.plot(style="LHCb", energy=13).figure
    with pyplot.style.context(mplhep.style.CMS):
        styled = result.plot(style="LHCb", energy=13).figure
    assert np.array_equal(rendered(plain), rendered(styled))
    for kind in ("pdf", "svg"):
        plain.savefig(io.BytesIO(), format=kind)


@pytest.mark.parametrize("style", ["ROOT", "ATLAS"])
@pytest.mark.parametrize("given", [{"experiment": "X"}, {"status": "Draft"}, {"energy": "$5$ GeV"}])
def test_a_header_of_one_part(style, given, assert_tidy):
    drawing = GAMMA.plot(style=style, **given)
    (text,) = drawing.axes[0].texts
    assert type(text).__module__.startswith("mplhep")
    assert drawing.figure.get_visible()
    assert_tidy(drawing)


def test_a_colour_map_leaves_pyplot_alone(result):
    own, (first, second) = pyplot.subplots(1, 2)
    current = pyplot.figure()
    bare = Figure()
    canvas = bare.canvas
    for ax in (first, bare.add_subplot()):
        assert result.correlations().plot(ax).artists["matrix"].axes is ax
        assert (pyplot.gcf(), pyplot.get_fignums()) == (current, [own.number, current.number])
    assert (own.gca(), bare.canvas, canvas.manager) == (second, canvas, None)
    bare.savefig(io.BytesIO())


def test_ticks_made_after_drawing_keep_the_style():
    (ax,) = GAMMA.plot(style="LHCb").axes
    ax.set_xticks(np.arange(30))
    last = ax.xaxis.get_major_ticks()[-1]
    assert (last.label1.get_fontname(), last.label1.get_math_fontfamily()) == ("TeX Gyre Termes", "stix")
    assert last.tick2line.get_visible()


def test_the_callers_axes_are_used(result, assert_tidy):
    figure, axes = pyplot.subplots(2, 2, figsize=(11, 5), layout="constrained")
    drawing = result.plot(axes[:, 0])
    assert (drawing.figure, drawing.axes) == (figure, tuple(axes[:, 0]))
    assert pyplot.get_fignums() == [figure.number]
    assert not axes[0, 1].has_data()
    assert_tidy(drawing)


@pytest.mark.parametrize("make", [Figure.add_subplot, lambda figure: figure.add_axes((0.2, 0.2, 0.7, 0.6))])
def test_one_axes_is_divided_within_its_place(result, make):
    ax = make(Figure())
    place = ax.get_position().frozen()
    top, bottom = result.plot(ax).axes
    assert top is ax
    assert (bottom.get_position().y0, top.get_position().y1) == pytest.approx((place.y0, place.y1))
    assert top.get_xlim() == bottom.get_xlim()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "cms"}, "did you mean 'CMS'.*'ROOT', 'ATLAS'"),
        ({"lumi": 138}, "unknown plot option 'lumi'.*'luminosity'"),
        ({"luminosity": -1}, "luminosity must be positive"),
        ({"experiment": 3}, "experiment must be a non-empty string"),
        ({"labels": ["a"]}, "labels must map names"),
        ({"cl": 95}, "cl=0.95"),
        ({"cl": []}, "at least one level"),
        ({"kind": "hpd"}, "'central', 'shortest'"),
        ({"ax": "left"}, "must be matplotlib axes"),
        ({"ax": Figure().subplots(3)}, "takes 1 axes, but ax has 3"),
        ({"prior": 3}, "as a prior"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(options, message):
    with pytest.raises(hc.InputError, match=message):
        GAMMA.plot(**options)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", [name for name in plot.__all__ if name != "Drawing"])
def test_the_wrong_record_is_refused(name, fitter):
    names = [["mu", "x"]] * (name in ("marginals", "pairs"))
    with pytest.raises(hc.InputError, match="this plot takes "):
        getattr(plot, name)(fitter, *names)
