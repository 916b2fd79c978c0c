"""Normal terms on formulas, regularisation and held-out channels."""

import numpy as np
import pytest
from scipy import optimize, stats

import hepcount as hc

COUNTS, SIGNAL = np.array([30.0, 55, 20, 41, 12]), np.array([20.0, 30, 25, 20, 10])
NAMES = [f"r{i}" for i in range(5)]


def spectrum(**keywords):
    signal = {f"s{i}": row for i, row in enumerate(np.diag(SIGNAL))}
    strengths = {f"s{i}": hc.Free(name) for i, name in enumerate(NAMES)}
    return hc.Model(hc.Channel("SR", COUNTS, signal=signal, background=[4] * 5), strengths=strengths, **keywords)


def best(model):
    profile = hc.Fitter(model).profile()
    return np.array([profile.values[name] for name in NAMES])


def best_in_scipy(penalty):
    def cost(r):
        return 2 * np.sum(r * SIGNAL + 4 - COUNTS * np.log((r * SIGNAL + 4) / COUNTS) - COUNTS) + penalty(r)

    return optimize.minimize(cost, np.ones(5), method="SLSQP", bounds=[(0.01, 9)] * 5, tol=1e-13).x


@pytest.mark.parametrize("tau", [0.5, 300])
def test_regularising_agrees_with_scipy(tau):
    expected = best_in_scipy(lambda r: tau * np.sum(np.diff(r, 2) ** 2))
    assert best(spectrum().regularise(7).regularise(tau)) == pytest.approx(expected, rel=2e-5)
    assert spectrum().regularise(tau).regularise(0) == spectrum()


def test_a_nonlinear_constraint_agrees_with_scipy():
    expected = best_in_scipy(lambda r: ((r[0] / r[1] - 1.2) / 0.05) ** 2)
    assert best(spectrum(constraints={"r0 / r1": (1.2, 0.05)})) == pytest.approx(expected, rel=2e-5)


def one_bin(background, **keywords):
    return hc.Model(hc.Channel("SR", 16, signal=1, background=hc.Sample(10, background)), **keywords)


@pytest.mark.parametrize("text", ["k", "sqrt(k**2)"])
def test_a_constraint_on_a_free_factor_is_a_normal_factor_in_both_approaches(text):
    given = hc.Fitter(one_bin(hc.Free("k"), constraints={text: (1, 0.2)}))
    factor = hc.Fitter(one_bin(hc.Factor("k", mean=1, std=0.2)))
    assert given.cls_limit().observed == pytest.approx(factor.cls_limit().observed, rel=1e-4)
    assert given.cls_limit().expected == pytest.approx(factor.cls_limit().expected, rel=1e-4)
    mu, k = np.linspace(0, 45, 2001), np.linspace(0, 2.2, 401)[:, None]
    cdf = np.cumsum((stats.poisson.pmf(16, mu + 10 * k) * stats.norm.pdf(k, 1, 0.2)).sum(axis=0))
    posterior = given.fit("flat", precision=0.01).posterior
    error = 4 * posterior.upper_limit_error() + 0.03
    assert posterior.upper_limit() == pytest.approx(np.interp(0.95, cdf / cdf[-1], mu), abs=error)


def test_asimov_data_move_a_constraint_but_not_a_penalty():
    truth = dict(zip(NAMES, [1, 2, 1, 2, 1], strict=True))
    constrained = hc.Fitter(spectrum(constraints={"r0 - r1": (0, 0.1)})).asimov(truth)
    assert best(constrained.model) == pytest.approx([1, 2, 1, 2, 1], rel=1e-5)
    assert np.ptp(best(hc.Fitter(spectrum().regularise(100)).asimov(truth).model)) < 0.5


def test_constraints_follow_edits_and_files(tmp_path):
    model = spectrum(constraints={hc.Formula("r0 * k", hc.Free("k")): (1, 0.1)}).regularise(2)
    assert repr(model).startswith("<Model: 1 channel, 5 bins, 6 parameters")
    renamed = model.rename(parameters={"k": "c"})
    assert renamed == spectrum(constraints={hc.Formula("r0 * c", hc.Free("c")): (1, 0.1)}).regularise(2)
    assert len(hc.combine({"a": model, "b": model})._terms.layout.constraints) == 4
    assert model.mask("SR").poi == ()
    assert model.replace(constraints=None) == spectrum().regularise(2)
    both = hc.combine({"a": model, "b": model})
    assert both.drop(channels="b_SR") == model.rename(channels={"SR": "a_SR"})
    model.save(tmp_path / "model.toml")
    assert hc.load(tmp_path / "model.toml").model.regularise(5) == model.regularise(5)
    with pytest.raises(hc.InputError, match="constraints on formulas"):
        model.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: spectrum(constraints={"r0": 1}), "a mean and a standard deviation"),
        (lambda: spectrum(constraints={"r0": (1, 0)}), "must be positive"),
        (lambda: spectrum(constraints={"r9": (1, 1)}), "unknown name 'r9'"),
        (lambda: spectrum(constraints={"2": (1, 1)}), "names no parameter"),
        (lambda: spectrum(constraints={"r0 / 0": (1, 1)}), "no finite value"),
        (lambda: spectrum(constraints={"r0": (1, 1)}).drop(processes="s0"), "which the constraint on 'r0' needs"),
        (lambda: spectrum().regularise(1, ["r0", "r1"]), "needs three parameters"),
        (lambda: hc.combine({p: spectrum(constraints={"r0": (m, 1)}) for p, m in (("a", 1), ("b", 2))}), "two ways"),
        (lambda: spectrum().hold_out("VR"), "no channel matches 'VR'"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(hc.InputError, match=message):
        make()


def test_a_held_out_channel_is_never_fitted(tmp_path):
    k = hc.Free("k")
    regions = [hc.Channel(name, n, background=hc.Sample(b, k)) for name, n, b in (("CR", 20, 20), ("VR", 410, 400))]
    model = hc.Model([*regions, hc.Channel("SR", None, signal=20, background=hc.Sample(50, k))]).hold_out("VR")
    model.save(tmp_path / "model.toml")
    assert hc.load(tmp_path / "model.toml").model == model != model.mask("VR")
    expected = hc.Fitter(model.drop(channels="VR")).asimov(0).cls_limit().observed
    for one in (model, model.mask("VR"), model.with_data({"VR": 3}), model.scaled(1).with_data({"CR": 20})):
        assert hc.Fitter(one).asimov(0).cls_limit().observed == pytest.approx(expected, rel=1e-6)
    assert model._terms.layout.held_out_counts[1].tolist() == [410]
    assert model.mask("VR")._terms.layout.held_out_counts[1] is None
