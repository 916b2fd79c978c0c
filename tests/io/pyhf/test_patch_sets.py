"""`load_patchset` against single loads, workspaces as dicts, and the strengths of several workspaces."""

import copy
import hashlib
import json

import jsonpatch
import numpy as np
import pyhf
import pytest

import hepcount as hc
from hepcount.io.pyhf.patches import apply_patches

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")


def sample(name, data, *factors, kind="normfactor"):
    return {"name": name, "data": data, "modifiers": [{"name": one, "type": kind, "data": None} for one in factors]}


def workspace(poi, settings=(), **channels):
    return {
        "channels": [{"name": name, "samples": samples} for name, (_, *samples) in channels.items()],
        "observations": [{"name": name, "data": data} for name, (data, *_) in channels.items()],
        "measurements": [{"name": "m", "config": {"poi": poi, "parameters": list(settings)}}],
        "version": "1.0.0",
    }


BACKGROUND = workspace("mu", SR=([12], sample("b", [10])))


def signal(size):
    return [{"op": "add", "path": "/channels/0/samples/0", "value": sample("s", [size], "mu")}]


@pytest.fixture
def write(tmp_path):
    def write_json(name, content):
        (tmp_path / name).write_text(json.dumps(content))
        return tmp_path / name

    return write_json


def test_a_patch_set_gives_the_models_of_single_loads(write):
    digest = hashlib.sha256(json.dumps(BACKGROUND, sort_keys=True).encode()).hexdigest()
    patches = [{"metadata": {"name": f"p{m}", "values": [m, 60]}, "patch": signal(m / 100)} for m in (300, 400)]
    metadata = {"digests": {"sha256": digest}, "labels": ["m1", "m2"]}
    path, patch = (
        write("w.json", BACKGROUND),
        write("s.json", {"metadata": metadata, "patches": patches, "version": "1.0.0"}),
    )
    points = hc.load_patchset(path, patch)
    assert (list(points), points.labels, points.names[300, 60]) == ([(300, 60), (400, 60)], ("m1", "m2"), "p300")
    for point in [*points, "p300"]:
        assert points[point].model == hc.load(path, patch=patch, signal_point=point).model
    assert (500, 60) not in points
    with pytest.raises(KeyError, match="no patch has the name or the values"):
        points[500, 60]


def test_a_folder_is_read_lazily_and_its_names_give_the_values(write, tmp_path):
    path = write("BkgOnly.json", BACKGROUND)
    write("patch.C1N2_1000_1p5.json", signal(2)), write("patch.C1N2_900_60.json", signal(3))
    write("patch.C1N2_950_60.json", [{"op": "remove", "path": "/nothing"}])
    points = hc.load_patchset(path, tmp_path, blind=True)
    assert list(points) == [(900, 60), (950, 60), (1000, 1.5)]
    assert [points[1000, 1.5].channels[0].signal[0], points["C1N2_900_60"].channels[0].observed] == [2, None]
    with pytest.raises(hc.InputError, match=r"C1N2_950_60.*does not fit"):
        points[950, 60]
    write("patch.other.json", signal(1))
    assert "other" in list(hc.load_patchset(BACKGROUND, tmp_path))


def test_patches_leave_the_workspace_alone_and_agree_with_jsonpatch(write):
    document = {"a": [{"x": [1]}, {"y": [2]}, {"z": [3]}]}
    before = copy.deepcopy(document)
    steps = [
        {"op": "move", "from": "/a/0", "path": "/a/1/z/-"},
        {"op": "copy", "from": "/a/0", "path": "/b"},
        {"op": "replace", "path": "/a/0/y/0", "value": 5},
        {"op": "remove", "path": "/a/1/z/1/x/0"},
    ]
    assert apply_patches(document, [write("p.json", steps)], None) == jsonpatch.apply_patch(before, steps)
    assert document == before


def test_a_workspace_may_be_a_dict(write):
    document = jsonpatch.apply_patch(BACKGROUND, signal(2))
    assert hc.load(pyhf.Workspace(document)).model == hc.load(write("w.json", document)).model
    assert [channel.name for channel in hc.load({"a": document, "b": document}).channels] == ["a_SR", "b_SR"]


def test_a_poi_that_another_file_has_as_a_parameter_keeps_its_name():
    bounds = [{"name": "mu_ttW", "bounds": [[0, 10]]}]
    first = workspace("mu_ttH", bounds, A=([60], sample("ttH", [10], "mu_ttH"), sample("ttW", [40], "mu_ttW")))
    second = workspace("mu_ttW", B=([500], sample("ttW", [400], "mu_ttW"), sample("other", [100])))
    whole = workspace("mu_ttH", bounds) | {key: first[key] + second[key] for key in ("channels", "observations")}
    model = pyhf.Workspace(whole).model()
    q0 = pyhf.infer.test_statistics.q0(
        0, [60, 500], model, model.config.suggested_init(), model.config.suggested_bounds(), [False, False]
    )
    for order in ([first, second], [second, first]):
        fitter = hc.load(order)
        assert (fitter.model.poi, set(fitter.parameters)) == (("mu",), {"mu", "mu_ttW"})
        assert fitter.significance().z == pytest.approx(np.sqrt(q0), abs=1e-3)


def test_other_pois_are_merged_with_a_warning():
    parts = [workspace(name, SR=([12], sample("s", [2], name), sample("b", [10]))) for name in ("mu_SIG", "xsec")]
    with pytest.warns(hc.HepcountWarning, match=r"\['mu_SIG', 'xsec'\] become one strength"):
        assert hc.load(parts).parameters == ("mu",)


def test_a_fixed_poi_is_held_and_can_be_freed():
    settings = [{"name": "mu", "fixed": True, "inits": [2]}]
    with pytest.warns(hc.HepcountWarning, match="holds its parameter of interest at 2"):
        model = hc.load(workspace("mu", settings, SR=([14], sample("s", [1], "mu"), sample("b", [10], "k")))).model
    assert (model.poi, model.parameters["mu"].start) == ((), 2)
    assert hc.Fitter(model.replace(strengths=hc.Free("mu")).fix("k")).profile().best == pytest.approx(4, abs=1e-4)


def test_a_shapefactor_is_shared_by_the_numbers_of_the_bins():
    free = [sample("b", [1] * size, "f", kind="shapefactor") for size in (3, 2)]
    document = workspace("mu", A=([10, 20, 30], free[0]), B=([16, 25], sample("s", [2, 1], "mu"), free[1]))
    model = pyhf.Workspace(document).model()
    best = pyhf.infer.mle.fit([10, 20, 30, 16, 25], model, par_bounds=[(0, 100)] * 4)[model.config.poi_index]
    assert hc.load(document).profile().best == pytest.approx(best, abs=0.01)


def test_a_systematic_that_is_called_like_a_poi_stays_apart(tmp_path):
    (tmp_path / "card.txt").write_text(
        "bin a\nobservation 5\nbin a a\nprocess s b\nprocess 0 1\nrate 1 4\nmu lnN - 1.1"
    )
    fitter = hc.load([workspace("mu", SR=([12], sample("s", [2], "mu"), sample("b", [10]))), tmp_path / "card.txt"])
    assert [channel.name for channel in fitter.channels if channel.signal.any()] == ["workspace_SR", "card_a"]
    assert fitter.model.drop(channels="card_a").parameters.keys() == {"mu"}
