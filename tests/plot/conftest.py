"""Small fitted models, and checks of a figure that look at its pixels and not at how it was laid out."""

import itertools
import logging

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import hepcount as hc


@pytest.fixture(autouse=True)
def _no_figures_or_font_messages_left(caplog):
    yield
    pyplot.close("all")
    assert not [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.WARNING]


@pytest.fixture(scope="package")
def fitter():
    background = hc.Gamma(mean=[10, 6, 2], std=[1, 1, 0.5])
    return hc.Fitter(hc.Channel("SR", [12, 9, 3], signal=[1, 2, 1], background=background))


@pytest.fixture(scope="package")
def result(fitter):
    return fitter.fit()


@pytest.fixture(scope="package")
def counting():
    return hc.Fitter(hc.Channel("SR", 30, signal=1, background=24))


@pytest.fixture
def legend_of():
    return lambda drawing, key="legend": [text.get_text() for text in drawing.artists[key].get_texts()]


@pytest.fixture
def assert_tidy():
    """No text is clipped or overlaps another, and nothing is drawn under a legend or a text in a panel."""

    def check(drawing):
        figure = drawing.figure
        figure.set_dpi(72)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        words = {artist for name, artist in drawing.artists.items() if name.split("/")[-1] in _WORDS}
        words = {artist for artist in words if artist.get_visible()}
        boxes = [(artist, artist.get_window_extent()) for artist in words]
        labels = [(text, text.get_window_extent()) for ax in drawing.axes if ax.axison for text in _labels(ax)]
        for artist, box in boxes + labels:
            assert figure.bbox.padded(1).contains(*box.min), artist
            assert figure.bbox.padded(1).contains(*box.max), artist
        for (one, first), (other, second) in itertools.combinations(boxes + labels, 2):
            assert not first.padded(-1.5).overlaps(second.padded(-1.5)), (one, other)
        for artist in words:
            artist.set_alpha(0) if isinstance(artist, Text) else artist.set_visible(False)
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
        for artist, box in boxes:
            (left, bottom), (right, top) = np.ceil(box.min).astype(int), np.floor(box.max).astype(int)
            assert (pixels[bottom + 1 : top - 1, left + 1 : right - 1] == 255).all(), artist

    return check


_WORDS = {"legend", "experiment", "status", "conditions", "title", "note", "warning", "failure"}


def _labels(ax):
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        yield from (text for text in (axis.label, *ticks) if text.get_visible() and text.get_text())
