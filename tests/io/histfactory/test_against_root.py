"""Seeded random models that ROOT writes as XML, against ROOT's own likelihood and fit. Needs ROOT: tox -e pyroot."""

import warnings

import numpy as np
import pytest

import hepcount as hc

with warnings.catch_warnings(action="ignore"):
    ROOT = pytest.importorskip("ROOT")

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


def random_measurement(rng):
    """Its histograms are in h.root, in the working directory."""
    factory, file = ROOT.RooStats.HistFactory, ROOT.TFile("h.root", "recreate")

    def written(name, values, errors=None):
        h = (ROOT.TH1D if values.ndim == 1 else ROOT.TH2D)(name, "", *(x for n in values.shape for x in (n, 0, 2 * n)))
        for index in np.ndindex(values.shape):
            h.SetBinContent(*(i + 1 for i in index), values[index])
            if errors is not None:
                h.SetBinError(*(i + 1 for i in index), errors[index])
        h.Write()
        return name, "h.root", ""

    measurement = factory.Measurement("m", "")
    measurement.SetOutputFilePrefix("out")
    measurement.SetPOI("xsec")
    measurement.SetLumi(lumi := float(rng.choice([1, 2.5])))
    measurement.SetLumiRelErr(0.05)
    measurement.AddPreprocessFunction("f", "k*k/2+0.5", "k[1,0.5,2]")
    for change, *arguments in (
        (measurement.AddConstantParam, "Lumi"),
        (measurement.AddConstantParam, "alpha_a"),
        (measurement.AddLogNormSyst, "b", 0.25),
        (measurement.AddGammaSyst, "c", 0.5),
        (measurement.AddUniformSyst, "d"),
    ):
        if rng.random() < 0.4:
            change(*arguments)
    for name in ["SR", "CR", "VR"][: rng.integers(1, 4)]:
        shape = [(3,), (4,), (2, 3)][rng.integers(3)]
        channel, total = factory.Channel(name), 0
        channel.SetStatErrorConfig(float(rng.choice([0, 0.05, 0.1])), str(rng.choice(["Poisson", "Gaussian"])))
        for process in ("s", "top", "fakes"):
            values = rng.uniform(5, 60, shape) * (rng.random(shape) < 0.6 if process == "s" else 1) + 0.5
            total, stem = total + values, f"{name}_{process}"
            errors = values * rng.uniform(0.02, 0.3, shape) if rng.random() < 0.8 else None
            sample = factory.Sample(process, *written(stem, values, errors))
            sample.SetNormalizeByTheory(bool(rng.random() < 0.7))
            if process == "s":
                sample.AddNormFactor("xsec", 1, -5, 10)
            elif rng.random() < 0.3:
                sample.AddNormFactor("f" if process == "top" else "free", 1, 0.5, 2)
            if (draw := rng.random()) < 0.7:
                sample.ActivateStatError(*(written(f"{stem}_stat", rng.uniform(0, 0.3, shape)) if draw < 0.2 else ()))
            for systematic in "abcd":
                if rng.random() < 0.5:
                    sample.AddOverallSys(systematic, round(rng.uniform(0.9, 0.99), 3), round(rng.uniform(1.01, 1.1), 3))
                if rng.random() < 0.3:
                    shift = rng.normal(0, 0.08, shape)
                    low, high = written(f"{stem}_{systematic}0", values * (1 - 0.8 * shift)), values * (1 + shift)
                    sample.AddHistoSys(systematic, *low, *written(f"{stem}_{systematic}1", high))
            if rng.random() < 0.3:
                kind = factory.Constraint.Poisson if rng.random() < 0.5 else factory.Constraint.Gaussian
                sample.AddShapeSys(stem, kind, *written(f"{stem}_errors", rng.uniform(0.05, 0.3, shape)))
            if process == "fakes" and name == "VR" and rng.random() < 0.6:
                sample.AddShapeFactor("shape")
            channel.AddSample(sample)
        channel.SetData(*written(f"{name}_data", rng.poisson(lumi * total).astype(float)))
        measurement.AddChannel(channel)
    file.Close()
    return measurement


@pytest.mark.parametrize("seed", range(12))
def test_the_fit_and_the_profile_are_roots(tmp_path, monkeypatch, seed):
    monkeypatch.chdir(tmp_path)
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    measurement = random_measurement(np.random.default_rng(seed))
    measurement.PrintXML("xml")
    measurement.CollectHistograms()
    workspace = ROOT.RooStats.HistFactory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)
    # Normalised over a global observable that ends at 10, a Gamma term is no longer the Gamma that it states.
    observables = ROOT.RooArgSet(workspace.obj("ModelConfig").GetGlobalObservables())
    if count := workspace.var("nom_beta_c"):
        observables.remove(count)
    nll = workspace["simPdf"].createNLL(workspace["obsData"], GlobalObservables=observables)

    def minimum():
        minimizer = ROOT.RooMinimizer(nll)
        minimizer.setPrintLevel(-1)
        minimizer.setEps(1e-3)
        minimizer.setStrategy(2)
        minimizer.migrad()
        return 2 * nll.getVal()

    lowest, strength = minimum(), workspace["xsec"]
    profile = hc.load("xml/m.xml", limits="file").profile()
    interval = profile.interval()
    assert profile.best == pytest.approx(strength.getVal(), abs=0.01 * (interval.upper - interval.lower))
    strength.setConstant()
    for end in (interval.lower, interval.upper):
        strength.setVal(end)
        assert minimum() - lowest == pytest.approx(1, abs=0.01)
