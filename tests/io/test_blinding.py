"""Hidden counts are dropped as a file is read: the model, its saved file and the warnings do not depend on them."""

import warnings

import pytest
from blind_files import COUNTS, WRITERS

import hepcount as hc


def outcome(path, blind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = hc.load(path, blind=blind).model
        model.save(path.with_name("saved.toml"))
    masked = [channel.observed is None for channel in model.channels]
    return masked, [str(one.message) for one in caught], model.warnings, path.with_name("saved.toml").read_text()


@pytest.mark.parametrize("blind", [True, "SR*"])
@pytest.mark.parametrize("write", WRITERS)
def test_nothing_depends_on_a_hidden_count(tmp_path, write, blind):
    outcomes = []
    for counts in COUNTS:
        (tmp_path / "model").write_text(write(tmp_path, counts))
        outcomes.append(outcome(tmp_path / "model", blind))
    masked = outcomes[0][0]
    assert masked == [True] * (len(masked) - 1) + [False]
    assert all(one == outcomes[0] for one in outcomes)


def test_one_hidden_bin_of_a_split_channel_leaves_the_other(load_text):
    text = '[[channel]]\nname = "SR"\nobserved = [4, -1]\nsignal = [0, 2]\nbackground = [3, 1]\nsplit = true'
    first, second = load_text(text, blind=True).channels
    assert (list(first.observed), second.observed) == ([4], None)


def test_patterns_name_the_channels_of_a_combination(tmp_path):
    for name, count in (("a", -1), ("b", 4)):
        (tmp_path / f"{name}.csv").write_text(f"region,data,signal,background\nSR,{count},1,2.5\n")
    first, second = hc.load([tmp_path / "a.csv", tmp_path / "b.csv"], blind="a_SR").channels
    assert (first.observed, list(second.observed)) == (None, [4])
    with pytest.raises(hc.InputError, match="no channel matches 'sr'"):
        hc.load(tmp_path / "b.csv", blind="sr")
