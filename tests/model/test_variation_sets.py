"""Sets of variations and regions over several axes, against NumPy's covariance and channels written by hand."""

import json

import hist
import numpy as np
import pytest
from uhi.io.json import default

import hepcount as hc

RNG = np.random.default_rng(5)
#: By region, process (signal, top) and bin.
NOMINAL = np.array([[[0.02, 0.05, 0.01], [900, 300, 40]], [[0, 0, 0], [5000, 2000, 700]]])
#: Replicas of 2% with three true degrees of freedom.
REPLICAS = NOMINAL * (1 + 0.02 * np.tensordot(RNG.normal(size=(100, 3)), RNG.normal(size=(3, 2, 2, 3)), 1))


def filled(members, labels=None):
    labels = labels or [f"pdf_{i}" for i in range(len(members))]
    axes = {"variation": ["nominal", *labels], "region": ["SR", "CR"], "process": ["signal", "top", "data"]}
    h = hist.Hist(*(hist.axis.StrCategory(one, name=name) for name, one in axes.items()), hist.axis.Regular(3, 0, 3))
    h.view()[:, :, :2] = [NOMINAL, *members]
    h.view()[0, :, 2] = NOMINAL[:, 1]
    return h


def shifts(channels, side="up"):
    """Of each parameter, in the layout of NOMINAL."""
    found = {}
    for i, channel in enumerate(channels):
        for j, samples in enumerate(channel.samples.values()):
            for sample in samples.values():
                for shape in sample.modifiers:
                    found.setdefault(shape.name, np.zeros(NOMINAL.shape))[i, j] = getattr(shape, side) - sample.yields
    return found


def covariance(channels):
    rows = np.array([one.ravel() for one in shifts(channels).values()])
    return rows.T @ rows


@pytest.mark.parametrize(("noise", "most"), [(0, 3), (0.02, 9)])
def test_replicas_keep_their_covariance_in_few_parameters(noise, most):
    members = REPLICAS * (1 + noise * RNG.normal(size=REPLICAS.shape))
    channels = hc.Channel.from_categories(filled(members), sets={"pdf": ("pdf_*", "replicas")})
    expected = np.cov(members.reshape(100, -1).T)
    assert (np.abs(covariance(channels) - expected) <= 0.005 * np.sqrt(np.outer(*[np.diag(expected)] * 2))).all()
    assert 3 <= len(shifts(channels)) <= most
    assert shifts(channels, "down")["pdf_pc1"] == pytest.approx(-shifts(channels)["pdf_pc1"])


def test_hessian_members_and_pairs_add_in_quadrature():
    h = filled(REPLICAS[:4], ["e1", "e2_up", "e2_down", "e3"])
    rows = np.array([REPLICAS[0] - NOMINAL, (REPLICAS[1] - REPLICAS[2]) / 2, REPLICAS[3] - NOMINAL]).reshape(3, -1)
    assert covariance(hc.Channel.from_categories(h, sets={"pdf": ("e*", "hessian")})) == pytest.approx(rows.T @ rows)


def test_an_envelope_is_one_shape_beside_the_other_variations():
    h = filled(REPLICAS[:5], ["s1", "s2", "s3", "jes_up", "jes_down"])
    channels = hc.Channel.from_categories(h, sets={"scale": ("s?", "envelope")})
    assert list(shifts(channels)) == ["jes", "scale"]
    assert shifts(channels)["scale"] == pytest.approx(np.max([NOMINAL, *REPLICAS[:3]], axis=0) - NOMINAL)
    assert shifts(channels, "down")["scale"] == pytest.approx(np.min([NOMINAL, *REPLICAS[:3]], axis=0) - NOMINAL)


def test_mirrored_replicas_point_to_a_set():
    with pytest.warns(hc.HepcountWarning, match=r"100 independent parameters.*sets=\{'pdf': \('pdf_\*', 'replicas'"):
        hc.Channel.from_categories(filled(REPLICAS), variations={"pdf_*": "envelope"})


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"pdf": ("pdf_1", "replicas")}, "has the one member 'pdf_1'"),
        ({"pdf": ("PDF*", "replicas")}, "no variation matches"),
        ({"pdf": ("pdf_*", "replica")}, "did you mean 'replicas'"),
        ({"pdf": "pdf_*"}, "needs its patterns and a method"),
        ({"a": ("pdf_*", "hessian"), "b": ("pdf_?", "envelope")}, "in both the sets"),
        ({"pdf": ("pdf_*", "replicas")}, "region 'CR': process 'top' is filled .* not for its member 'pdf_2'"),
    ],
)
def test_mistakes(sets, message):
    members = REPLICAS[:3].copy()
    members[2, 1] = 0
    with pytest.raises(hc.InputError, match=message):
        hc.Channel.from_categories(filled(members), sets=sets)


def years():
    names = ("region", "year", "process", "variation")
    h = hist.Hist(*(hist.axis.StrCategory([], growth=True, name=name) for name in names), storage="weight")
    for year, region, count in (("2017", "SR", 3), ("2018", "SR", 4), ("2018", "CR", 5)):
        h.fill(region, year, ["data"] * count, "nominal")
        for process in ("signal", "top"):
            h.fill(region, year, process, ["nominal", "p1", "p2"], weight=[count, count + 0.5, count - 0.2])
    return h


def test_regions_over_several_axes_also_in_an_analysis_file(tmp_path):
    channels = hc.Channel.from_categories(
        years(), region=["year", "region"], blind="2017*", sets={"p": ("p?", "hessian")}
    )
    assert [(one.name, one.background[0]) for one in channels] == [("2017_SR", 3), ("2018_SR", 4), ("2018_CR", 5)]
    assert [one.observed for one in channels] == [None, [4], [5]]
    (tmp_path / "h.json").write_text(json.dumps(years(), default=default))
    (tmp_path / "a.toml").write_text(
        '[[channel]]\nfrom_categories = "h.json"\nregion = ["year", "region"]\nblind = "2017*"\n'
        'sets = { p = { members = "p?", method = "hessian" } }'
    )
    assert hc.load(tmp_path / "a.toml").model == hc.Model(channels)
