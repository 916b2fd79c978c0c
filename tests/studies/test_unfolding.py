"""Unfolding of a simulated spectrum, against matrix inversion, a fit in scipy, and toys."""

import hist
import numpy as np
import pytest
from scipy.optimize import minimize

import hepcount as hc

EDGES = [0, 20, 40, 70, 100, 200]
GENERATED = np.array([4000.0, 3000, 2500, 1200, 800])
MIGRATION = (0.45 * np.eye(5) + 0.15 * np.eye(5, k=1) + 0.12 * np.eye(5, k=-1)) * GENERATED
BACKGROUND = np.array([300.0, 200, 150, 100, 50])
COUNTS = np.array([2600, 2350, 1900, 1150, 640])
SECOND_DIFFERENCES = np.diff(np.eye(5), 2, axis=0)
TRUE, RECO = (hist.axis.Variable(EDGES, name=name, label=f"{name} [GeV]") for name in ("true", "reco"))


def filled(values, *axes):
    h = hist.Hist(*axes)
    h[...] = values
    return h


def model(*modifiers, counts=COUNTS, **options):
    response = hc.Response(filled(MIGRATION, RECO, TRUE), filled(GENERATED, TRUE), *modifiers, **options)
    return hc.Model(hc.Channel("SR", counts, signal=response, background=BACKGROUND))


def test_without_regularisation_it_is_matrix_inversion():
    inverse = np.linalg.inv(MIGRATION / GENERATED)
    values, covariance = inverse @ (COUNTS - BACKGROUND), inverse * COUNTS @ inverse.T
    found = hc.Fitter(model()).fit("flat", precision=0.03).spectrum()
    assert found.profile.values() == pytest.approx(values, rel=1e-6)
    assert found.profile_covariance == pytest.approx(covariance, rel=1e-4)
    assert found.stat_covariance == pytest.approx(covariance, rel=1e-4)
    assert found.profile.axes[0].edges.tolist() == EDGES
    # Under a flat prior, each reconstructed bin's yield is a Gamma of mean n + 1.
    errors = np.sqrt(np.diag(covariance))
    assert (found.posterior.values() - inverse @ (COUNTS + 1 - BACKGROUND)) / errors == pytest.approx(0, abs=0.05)
    assert np.sqrt(found.posterior.variances()) == pytest.approx(errors, rel=0.04)
    assert str(hc.load_result(found.to_dict())) == str(found)


def test_with_regularisation_it_is_the_fit_in_scipy():
    def deviance(mu):
        expected = MIGRATION @ mu + BACKGROUND
        penalty = 300 * SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES @ mu
        value = 2 * np.sum(expected - COUNTS - COUNTS * np.log(expected / COUNTS)) + mu @ penalty
        return value, 2 * (1 - COUNTS / expected) @ MIGRATION + 2 * penalty

    mu = minimize(deviance, np.ones(5), jac=True, tol=1e-9).x
    information = MIGRATION.T * (COUNTS / (MIGRATION @ mu + BACKGROUND) ** 2) @ MIGRATION
    covariance = np.linalg.inv(information + 300 * SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES)
    found, squares = hc.Fitter(model().regularise(300)).spectrum(exposure=2), np.outer(GENERATED, GENERATED) / 4
    assert found.profile.values() == pytest.approx(mu * GENERATED / 2, rel=1e-5)
    assert found.profile_covariance == pytest.approx(covariance * squares, rel=1e-3)
    assert found.stat_covariance == pytest.approx(covariance @ information @ covariance * squares, rel=1e-3)
    assert sum(part**2 for part in found.uncertainties.values()) == pytest.approx(found.profile.variances(), rel=1e-4)


def test_a_luminosity_error_is_its_own_share_and_cancels_in_the_normalised_spectrum():
    fitter = hc.Fitter(model(hc.Factor("lumi", mean=1, std=0.03)))
    absolute, normalised = (fitter.spectrum(groups={"lumi": "lumi"}, normalised=flag) for flag in (False, True))
    assert absolute.uncertainties["lumi"] == pytest.approx(0.03 * absolute.profile.values(), rel=1e-3)
    assert normalised.uncertainties["lumi"] == pytest.approx(0, abs=1e-5)
    draws = np.random.default_rng(1).multivariate_normal(absolute.profile.values(), absolute.stat_covariance, 100_000)
    assert np.sqrt(normalised.profile.variances()) == pytest.approx((draws.T / draws.sum(1)).std(axis=1), rel=0.01)


def test_the_true_axis_is_found_by_name_and_a_shape_is_a_varied_migration():
    up, down = MIGRATION * np.linspace(0.95, 1.05, 5)[:, None], MIGRATION * np.linspace(1.05, 0.95, 5)[:, None]
    turned = [filled(one.T, TRUE, RECO) for one in (MIGRATION, up, down)]
    response = hc.Response(turned[0], filled(GENERATED, TRUE), hc.Shape("jes", up=turned[1], down=turned[2]))
    signals = {
        f"signal[{j}]": hc.Sample(MIGRATION[:, j], hc.Shape("jes", up=up[:, j], down=down[:, j])) for j in range(5)
    }
    strengths = {f"signal[{j}]": hc.Free(f"mu[{j}]", limits=(None, None)) for j in range(5)}
    by_hand = hc.Model(hc.Channel("SR", filled(COUNTS, RECO), signal=signals), strengths=strengths)
    assert hc.Model(hc.Channel("SR", filled(COUNTS, RECO), signal=response)) == by_hand


def test_the_spectrum_follows_edits_and_files(tmp_path):
    whole = model(hc.Factor("efficiency", mean=0.9, std=0.02)).regularise(50)
    whole.save(tmp_path / "unfolding.toml")
    found = hc.Fitter(whole).spectrum()
    assert str(hc.load(tmp_path / "unfolding.toml").spectrum()) == str(found)
    renamed = whole.rename(parameters={"mu[1]": "second"}, processes={"signal[0]": "first"}, channels={"SR": "A"})
    for edited in (renamed, whole.replace(channels=whole.channels)):
        assert hc.Fitter(edited).spectrum().profile.values() == pytest.approx(found.profile.values(), rel=1e-5)
    dropped, fixed = (
        hc.Fitter(one).spectrum() for one in (whole.drop(parameters="efficiency"), whole.fix("efficiency"))
    )
    assert dropped.profile.values() == pytest.approx(fixed.profile.values())
    projection = hc.Fitter(whole.scaled(3)).asimov({f"mu[{j}]": 1 for j in range(5)}).spectrum()
    assert projection.profile.values() == pytest.approx(3 * GENERATED)
    with pytest.raises(hc.InputError, match="no fitted bin measures"):
        hc.Fitter(model().mask("SR")).spectrum()


def test_channels_share_a_spectrum_only_if_they_agree_on_it():
    def halves(share, generated):
        responses = hc.Response(share * MIGRATION, GENERATED), hc.Response(share * MIGRATION, generated)
        signal = hc.Asimov(share * MIGRATION.sum(axis=1))
        return hc.Fitter([hc.Channel(name, signal, signal=one) for name, one in zip("AB", responses, strict=True)])

    assert halves(0.5, GENERATED).spectrum().profile.values() == pytest.approx(GENERATED)
    with pytest.raises(hc.InputError, match="differ in true bin 0"):
        halves(0.5, 2 * GENERATED).spectrum()
    with pytest.raises(hc.InputError, match="the channels reconstruct"):
        halves(1, GENERATED).spectrum()


def test_a_strength_on_its_limit_keeps_an_error_and_is_warned_of():
    with pytest.warns(hc.HepcountWarning, match="rests on a limit"):
        found = hc.Fitter(model(counts=[2600, 2350, 1900, 1150, 120], limits=(0, None))).spectrum()
    assert found.profile.values()[-1] == pytest.approx(0, abs=1e-6)
    assert found.profile.variances()[-1] > 100


def test_an_emptied_bin_gets_no_errors_that_are_too_small():
    channel = hc.Channel("c", [9, 0], signal=hc.Response([[3, 1], [1, 2]], [10, 10]), background=[1, 1])
    with pytest.raises(hc.FitError, match="no expected events"):
        hc.Fitter(channel).spectrum()


@pytest.mark.parametrize("axis", [hist.axis.Regular(2, 2, 0), hist.axis.Variable([0, 1, np.inf])])
def test_a_true_axis_that_falls_or_has_no_end(axis, tmp_path):
    response = hc.Response([[60, 20], [20, 60]], filled([100, 100], axis))
    hc.Model(hc.Channel("c", [100, 60], signal=response)).save(tmp_path / "model.toml")
    found = hc.load(tmp_path / "model.toml").spectrum()
    assert found.profile.values() == pytest.approx([150, 50])
    assert found.bins[0] == "[{:g}, {:g})".format(*axis.edges)


def test_the_best_tau_has_the_least_global_correlation():
    expected = MIGRATION.sum(axis=1) + BACKGROUND
    fitter = hc.Fitter(model(counts=hc.Asimov(expected)))
    scan = fitter.scan_tau()
    precisions = MIGRATION.T / expected @ MIGRATION + scan.tau[:, None, None] * (
        SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES
    )
    by_hand = [np.sqrt(1 - 1 / (np.diag(one) * np.diag(np.linalg.inv(one)))).mean() for one in precisions]
    assert scan.correlation == pytest.approx(by_hand, abs=1e-4)
    assert scan.best == scan.tau[np.argmin(by_hand)]
    with pytest.warns(hc.HepcountWarning, match="end of the scan"):
        fitter.scan_tau([1, 2])


@pytest.mark.parametrize(
    ("migration", "generated", "message"),
    [
        (MIGRATION, GENERATED / 2, "true bin 0 has 2280 reconstructed events, but only 2000"),
        (MIGRATION, GENERATED[:4], "5 true bins along its last axis, but generated has 4"),
        (MIGRATION, 0 * GENERATED, "events in every bin"),
        (MIGRATION * [1, 1, 0, 1, 1], GENERATED, "no event of true bin 2"),
        (MIGRATION[0], GENERATED, "a reconstructed and a true axis"),
        (filled(MIGRATION, RECO, TRUE), filled(GENERATED, hist.axis.Regular(5, 0, 200)), "has a true axis of"),
    ],
)
def test_bad_responses(migration, generated, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Response(migration, generated)


def test_misplaced_responses_and_events_outside_the_true_range():
    with pytest.raises(hc.InputError, match="is a signal"):
        hc.Channel("SR", COUNTS, background=hc.Response(MIGRATION, GENERATED))
    with pytest.raises(hc.InputError, match="no spectrum to unfold"):
        hc.Fitter(hc.Channel("SR", 3, signal=1, background=1)).spectrum()
    with pytest.warns(hc.HepcountWarning, match="outside the true range"):
        hc.Response(filled(MIGRATION, RECO, TRUE).fill(10, 500), GENERATED)


def test_the_figures_show_the_records_numbers():
    from matplotlib import pyplot

    fitter = hc.Fitter(model(hc.Norm("lumi", 1.03)))
    found, widths = fitter.spectrum(), np.diff(EDGES)
    artists = found.plot(theory={"NLO": 1.1 * GENERATED}).artists
    assert artists["profile"].lines[0].get_ydata() == pytest.approx(found.profile.values() / widths)
    assert artists["ratio/profile"].lines[0].get_ydata() == pytest.approx(found.profile.values() / (1.1 * GENERATED))
    halves = [np.ptp(bar[:, 1]) / 2 for bar in artists["stat"].get_segments()]
    assert halves == pytest.approx(found.uncertainties["statistical"] / widths)
    scan = fitter.scan_tau()
    assert scan.plot().artists["best"].get_xdata() == [scan.best]
    with pytest.raises(hc.InputError, match="5 bins"):
        found.plot(theory=[1, 2])
    pyplot.close("all")
