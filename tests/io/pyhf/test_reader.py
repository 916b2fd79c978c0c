"""Workspaces, against pyhf 0.7.6."""

import copy
import json
import math

import numpy as np
import pyhf
import pytest
from scipy import integrate, optimize, stats
from workspaces import LUMI, POI, PUBLISHED, modifier, one_bin, pyhf_model, sample, workspace

import hepcount as hc

pytestmark = [
    pytest.mark.filterwarnings("ignore:jsonschema.RefResolver is deprecated"),  # inside pyhf
    pytest.mark.filterwarnings("ignore:.*the shapesys 'fake' of 2 on 0 events is left out"),
]


def everything(*parameters):
    lumi, shared = modifier("lumi", "lumi"), modifier("shapefactor", "sf")
    jes = (
        modifier("normsys", "jes", {"hi": 1.2, "lo": 0.9}),
        modifier("histosys", "jes", {"hi_data": [24, 9, 0.5], "lo_data": [17, 12, 0]}),
    )
    signal_region = [
        sample("signal", [3, 5, 2], POI, lumi, modifier("staterror", "stat", [0.5, 0.4, 0])),
        sample("top", [20, 10, 0], lumi, *jes, modifier("staterror", "stat", [2, 0, 0])),
        sample("fakes", [4, 0, 6], modifier("shapesys", "fake", [1, 2, 0]), modifier("normfactor", "k")),
        sample("qcd", [5, 5, 5], shared),
        sample("interference", [-0.5, 0.2, -0.1]),
    ]
    control_region = [sample("qcd", [50, 40, 30], shared), sample("top", [9, 8, 7], modifier("normfactor", "k"))]
    return workspace({"SR": ([31, 22, 12], signal_region), "CR": ([61, 45, 40], control_region)}, [LUMI, *parameters])


def across_channels(*parameters):
    def samples(size, error):
        stat = modifier("staterror", "stat", [error] * size)
        return [sample("s", [2] * size, POI), sample("b", [10] * size, stat)]

    return workspace({"z": ([9, 14], samples(2, 1)), "a": ([11], samples(1, 3))}, parameters)


SYNTHETIC = {
    "defaults": everything(),
    "auxdata of a pull": everything({"name": "jes", "auxdata": [0.7], "inits": [0.2]}),
    "staterror settings": everything({"name": "stat", "auxdata": [1.1, 0.9, 1], "sigmas": [0.2, 0.3, 0.4]}),
    "shapesys settings": everything({"name": "fake", "auxdata": [3.5, 1, 1], "factors": [5, 2, 2]}),
    "shapesys with no events": everything({"name": "fake", "auxdata": [0, 1, 1]}),
    "empty bins set free": everything({"name": "fake", "fixed": False}, {"name": "stat", "fixed": False}),
    "empty bins held off 1": everything({"name": "fake", "inits": [1, 1, 1.5]}),
    "fixed off nominal": everything(
        {"name": "jes", "fixed": True, "inits": [-1.4]},
        {"name": "k", "fixed": True, "inits": [0.7]},
        {"name": "sf", "fixed": True, "inits": [0.9, 1.1, 1.2]},
        {"name": "fake", "fixed": True, "inits": [1.2, 1, 0.8]},
    ),
    "staterror across channels": across_channels({"name": "stat", "auxdata": [1.2, 1.0, 0.8]}),
}


def assert_same_likelihood(fitter, model, data, names, points=12):
    start, fixed = np.array(model.config.suggested_init()), np.array(model.config.suggested_fixed())
    floating = {member.name for member in fitter._likelihood.parameters.members if not member.fixed}
    assert floating == {name for name, held in zip(names, fixed, strict=True) if not held}
    # Fixed parameters take the values that hepcount read, not pyhf's.
    members, rng, offsets = fitter._likelihood.parameters.members, np.random.default_rng(1), []
    for _ in range(4 * points):
        x = start + ~fixed * rng.normal(size=len(start)) * np.where(np.abs(start) < 0.5, 0.8, 0.05)
        if len(offsets) < points and (model.expected_actualdata(x) > 0).all():
            ours = np.array([[m.nominal if m.fixed else x[names.index(m.name)]] for m in members])
            offsets.append(2 * fitter._likelihood.objective(ours).value[0] + 2 * model.logpdf(x, data)[0])
    assert len(offsets) == points
    # pyhf adds up log-factorials of a million and more on the ttbar workspace, so each point has rounding of its own.
    assert np.abs(offsets - np.median(offsets)).max() < 1e-8


def assert_same_best_fit(fitter, model, data, names):
    """pyhf's own -2 ln L is at a minimum there: no parameter's parabola leads lower."""
    values = fitter.profile().minuit.values.to_dict()
    x = np.array([values.get(name, 1.0) for name in names])
    bounds = dict(zip(fitter.parameters, fitter._likelihood.parameters.members, strict=True))
    at_best = -2 * model.logpdf(x, data)[0]
    for i, (name, held) in enumerate(zip(names, model.config.suggested_fixed(), strict=True)):
        if held:
            continue
        step = 1e-3 * np.eye(len(x))[i]
        above = -2 * model.logpdf(x + step, data)[0] - at_best
        if x[i] - 1e-3 < bounds[name].lower:
            assert above > 0, name
        else:
            below = -2 * model.logpdf(x - step, data)[0] - at_best
            assert 0 <= (above - below) ** 2 / (8 * (above + below)) < 1e-4, name


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_likelihood_and_best_fit(data_dir, name):
    path = data_dir / "workspaces" / f"{name}.json"
    spec = json.loads(path.read_text())
    measurement = spec["measurements"][0]["name"]
    fitter, peer = hc.load(path, measurement=measurement), pyhf_model(spec, measurement)
    assert_same_likelihood(fitter, *peer)
    assert_same_best_fit(fitter, *peer)


@pytest.mark.parametrize("name", SYNTHETIC)
def test_synthetic_likelihood(load_text, name):
    assert_same_likelihood(load_text(json.dumps(SYNTHETIC[name])), *pyhf_model(SYNTHETIC[name]))


@pytest.mark.parametrize("bounds", [[0, 10], [1.5, 3], [-2, 0.2]])
def test_best_fit_is_that_of_pyhf_within_stated_bounds(load_text, bounds):
    spec = everything({"name": "k", "bounds": [bounds], "inits": [bounds[1]]})
    model, data, _ = pyhf_model(spec)
    best = pyhf.infer.mle.fit(data, model, tolerance=1e-12)
    assert load_text(json.dumps(spec)).profile().best == pytest.approx(best[model.config.poi_index], abs=2e-3)


def test_each_measurement(data_dir):
    path = data_dir / "workspaces" / "histfactory_example.json"
    assert_same_likelihood(
        hc.load(path, measurement="ConstExample"), *pyhf_model(json.loads(path.read_text()), "ConstExample")
    )
    with pytest.warns(hc.HepcountWarning, match="the first, 'GaussExample', is used"):
        hc.load(path)
    with pytest.raises(hc.InputError, match="did you mean 'ConstExample'"):
        hc.load(path, measurement="constexample")


def test_bounds_of_the_poi_are_ignored(load_text):
    spec = one_bin(parameters=[{"name": "r", "bounds": [[0, 10]]}])
    assert load_text(json.dumps(spec)).profile().best == pytest.approx(25, rel=1e-4)


def test_shapesys_prior_is_flat_times_the_constraint(load_text):
    fitter = load_text(json.dumps(one_bin(modifier("shapesys", "g", [2.5]), count=6)))

    def above(limit):  # by quadrature over the factor, whose prior is Ga(4 + 1, 4)
        return integrate.quad(
            lambda g: stats.gamma.pdf(g, 5, scale=1 / 4) * stats.poisson.cdf(6, limit + 5 * g), 0, 20
        )[0]

    expected = optimize.brentq(lambda limit: above(limit) / above(0) - 0.05, 1, 30)
    assert fitter.fit("flat").posterior.upper_limit(0.95) == pytest.approx(expected, rel=1e-5)


def test_reserved_names_get_an_underscore(load_text):
    spec = one_bin(modifier("normsys", "mu", {"hi": 1.1, "lo": 0.9}), modifier("normfactor", "mu_"), name="rate")
    fitter = load_text(json.dumps(spec))
    assert set(fitter.parameters) == {"mu", "mu_", "mu__"}
    assert "rate_" in str(fitter)


def test_counts_that_are_not_whole_are_asimov_data(load_text):
    with pytest.warns(hc.HepcountWarning, match="channel 'c' are not whole"):
        fitter = load_text(json.dumps(one_bin(count=7.5)))
    assert "Asimov" in str(fitter)
    assert fitter.profile().best == pytest.approx(2.5, rel=1e-4)


def test_a_setting_for_no_modifier_is_pointed_out(load_text):
    spec = one_bin(modifier("normfactor", "k_top"), parameters=[{"name": "ktop", "fixed": True}])
    with pytest.warns(hc.HepcountWarning, match="did you mean 'k_top'"):
        load_text(json.dumps(spec))


SHAPESYS = modifier("shapesys", "x", [1])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (one_bin(modifier("normsis", "x")), "sample 'b', modifier 'x', type: .*did you mean 'normsys'"),
        (one_bin(modifier("normsys", "x", {"hi": 1.1, "lo": -0.1})), "modifier 'x'.*must be positive"),
        (one_bin(modifier("normsys", "x", {"hi": 1.1, "low": 0.9})), "did you mean 'lo'"),
        (one_bin(modifier("histosys", "x", {"hi_data": [1, 2], "lo_data": [1]})), "hi_data: has 2 values"),
        (one_bin(modifier("staterror", "x", [math.nan])), "must be finite"),
        (one_bin(modifier("normfactor", "x", [2])), "has no data"),
        (one_bin(modifier("lumi", "lumi")), "auxdata and sigmas"),
        (one_bin(SHAPESYS, SHAPESYS), "twice"),
        (one_bin(SHAPESYS, modifier("normfactor", "x")), "only normsys and histosys"),
        (one_bin(SHAPESYS, parameters=[{"name": "x", "sigmas": [1]}]), "a shapesys has no sigmas"),
        (one_bin(SHAPESYS, parameters=[{"name": "x", "bounds": [[2, 1]]}]), r"\[lower, upper\]"),
        (one_bin(count=-1), "cannot be negative"),
        (one_bin(count="3"), "leave out the quotes"),
        (workspace({"c": ([1], [sample("a", [1], POI, SHAPESYS), sample("b", [1], SHAPESYS)])}), "one sample"),
        (workspace({"c": ([1], [sample("a", [1], SHAPESYS)])}, poi="x[1]"), "is no parameter"),
        (workspace({"c": ([1], [sample("a", [1], POI)])}, poi="R"), "did you mean 'r'"),
        (workspace({"c": ([1], [sample("a", [1], POI)])}, poi="\uff52."), "did you mean 'r'"),
        ({**one_bin(), "observations": [{"name": "C", "data": [1]}]}, "has no observation"),
        ({**one_bin(), "version": "2.0.0"}, "'2.0.0' is not supported"),
        ({"format_version": 1, "hepcount_version": "0.1.0", "z": 2.0}, "open it with .*load_result"),
        ({**one_bin(), "domains": []}, "unknown key 'domains'"),
        ([{"op": "add"}], "looks like a patch"),
    ],
)
def test_refusals(load_text, spec, message):
    with pytest.raises(hc.InputError, match=f"model: .*{message}"):
        load_text(json.dumps(spec))


BACKGROUND_ONLY = workspace({"µ": ([20], [sample("b", [10.0])])})


def signal_patch(size):
    return [{"op": "add", "path": "/channels/0/samples/0", "value": sample("s", [size], POI)}]


@pytest.fixture
def patch_set(tmp_path):
    spec = {
        "version": "1.0.0",
        "metadata": {
            "digests": {name: pyhf.utils.digest(BACKGROUND_ONLY, name) for name in ("sha256", "md5")},
            "labels": ["m1", "m2"],
            "description": "",
            "references": {"hepdata": "ins1234567"},
        },
        "patches": [
            {"metadata": {"name": f"point_{m}", "values": [m, 60]}, "patch": signal_patch(size)}
            for m, size in ((300, 5), (400, 2))
        ],
    }
    pyhf.PatchSet(spec).verify(BACKGROUND_ONLY)
    (tmp_path / "set.json").write_text(json.dumps(spec))
    return tmp_path / "set.json"


@pytest.mark.parametrize("point", ["point_400", (400, 60), [400.0, 60.0], "400, 60", np.array([400, 60])])
def test_a_patch_of_a_set_by_name_or_values(load_text, patch_set, point):
    fitter = load_text(json.dumps(BACKGROUND_ONLY, indent=3), patch=patch_set, signal_point=point)
    assert fitter.channels[0].signal.tolist() == [2]


def test_patches_apply_in_turn(load_text, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(signal_patch(5)))
    (tmp_path / "b.json").write_text(
        json.dumps([{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 4}])
    )
    fitter = load_text(json.dumps(BACKGROUND_ONLY), patch=[tmp_path / "a.json", str(tmp_path / "b.json")])
    assert (fitter.channels[0].signal[0], fitter.channels[0].background[0]) == (4, 10)


def test_patch_set_refusals(load_text, patch_set):
    text, other = json.dumps(BACKGROUND_ONLY), copy.deepcopy(BACKGROUND_ONLY)
    other["observations"][0]["data"] = [21]
    with pytest.raises(hc.InputError, match="made for another workspace"):
        load_text(json.dumps(other), patch=patch_set, signal_point="point_300")
    with pytest.raises(hc.InputError, match="has 2 patches; pick one"):
        load_text(text, patch=patch_set)
    with pytest.raises(hc.InputError, match="did you mean 'point_300'"):
        load_text(text, patch=patch_set, signal_point="point300")
    with pytest.raises(hc.InputError, match="no patch set was given"):
        load_text(text, signal_point="point_300")


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        ([{"op": "remove", "path": "/channels/3"}], "operation number 1: 'remove' at '/channels/3' does not fit"),
        ([{"op": "test", "path": "/version", "value": "2"}], "does not fit"),
        ([{"op": "copy", "from": "/channels", "path": "/channels/0"}] * 60, "copies more than"),
    ],
)
def test_patch_refusals(load_text, tmp_path, monkeypatch, operations, message):
    monkeypatch.setattr("hepcount.io.pyhf.patches._MOST_COPIED_CHARACTERS", 2**16)
    (tmp_path / "patch.json").write_text(json.dumps(operations))
    with pytest.raises(hc.InputError, match=f"patch.json: .*{message}"):
        load_text(json.dumps(BACKGROUND_ONLY), patch=tmp_path / "patch.json")
