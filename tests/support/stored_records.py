"""One small example of every kind of record, each made once."""

import json
from functools import cache

import hist

import hepcount as hc


def loaded(record):
    return hc.load_result(json.loads(json.dumps(record.to_dict(), allow_nan=False)))


@cache
def one_bin(signal=5):
    return hc.Fitter(hc.Channel("sr", 14, signal=signal, background=hc.Gamma(mean=8, std=2)))


@cache
def two_strengths():
    """With histograms, a masked channel, labels, and a strength that can be negative."""
    data = hist.Hist.new.Reg(3, 0, 30, name="m", label="m [GeV]").Double()
    data[...] = [108, 70, 36]
    rate, slope = hc.Norm("rate", 1.1), hc.Shape("slope", up=[110, 60, 17], down=[90, 60, 23])
    signal = {"ggH": [12, 10, 1], "VBF": [0, 4, 12]}
    search = hc.Channel("SR", data, signal=signal, background=hc.Sample([100, 60, 20], rate, slope))
    validation = hc.Channel("VR", None, background=hc.Sample(30, rate))
    strengths = {"ggH": hc.Free("x", limits=(None, None), label="$\\sigma$", unit="fb"), "VBF": hc.Free("b")}
    return hc.Fitter([search, validation], strengths=strengths)


@cache
def sampled():
    return two_strengths().fit("flat", precision=0.03)


def unfolding():
    response = hc.Response([[60, 20, 0], [20, 60, 10], [0, 10, 50]], [100, 100, 80])
    return hc.Fitter(
        hc.Channel("SR", [100, 90, 66], signal=response, background=hc.Sample([5, 5, 5], hc.Norm("b", 1.1)))
    )


def backgrounds():
    return {str(mean): hc.Channel("sr", 14, signal=5, background=hc.Gamma(mean=mean, std=2)) for mean in (8, 12)}


_MAKERS = {
    "Result": lambda: one_bin().fit(),
    "Result of two strengths": sampled,
    "Result without a signal": lambda: hc.Fitter(one_bin().model.fix({"mu": 0})).fit(),
    "Summary": lambda: sampled().summary(0.9, 0.99),
    "Profile": lambda: two_strengths().profile(),
    "Profile without systematics": lambda: two_strengths().profile().stat_only,
    "Interval": lambda: one_bin().fit().posterior.interval(),
    "ProfileInterval": lambda: two_strengths().profile().interval(),
    "ProfileScan": lambda: two_strengths().profile().scan(parameter="b"),
    "Compatibility": lambda: two_strengths().profile().compatibility(),
    "CLs": lambda: one_bin().cls(2),
    "CLsLimit": lambda: one_bin().cls_limit(),
    "CLsLimit of Asimov data": lambda: one_bin().asimov(0).cls_limit(method="toys", toys=200),
    "Significance": lambda: two_strengths().significance(parameter="b"),
    "FeldmanCousins": lambda: one_bin().feldman_cousins(0.9, toys=100),
    "GoodnessOfFit": lambda: one_bin().goodness_of_fit(toys=50),
    "BayesFactor": lambda: one_bin().bayes_factor(hc.Gamma(mean=1, std=1)),
    "ExpectedLimit": lambda: one_bin().expected_limit(toys=50),
    "PriorSensitivity": lambda: one_bin().prior_sensitivity(),
    "Comparison": lambda: one_bin().compare(),
    "Coverage": lambda: one_bin().coverage([0, 1], toys=30),
    "LimitScan": lambda: hc.limit_scan({100: one_bin(), 200: one_bin(2)}),
    "Yields": lambda: sampled().yields(),
    "Pulls": lambda: sampled().pulls(),
    "Correlations": lambda: sampled().correlations(),
    "Impacts": lambda: sampled().impacts(),
    "Breakdown": lambda: sampled().breakdown(),
    "JointDensity": lambda: one_bin().fit().joint("mu", "background[sr]"),
    "Diagnostics": lambda: sampled().diagnostics(),
    "VarianceBudget": lambda: hc.Gamma.from_sources([3, 4], [1, 0.5]).variance_budget(),
    "MomentReport": lambda: hc.Dirichlet.from_moments([0.3, 0.7], stds=[0.1, 0.1]).moment_report(),
    "ProfileContours": lambda: two_strengths().profile().contours("x", "b", size=12),
    "Reach": lambda: one_bin().reach(3),
    "Evidence": lambda: one_bin().evidence(hc.Gamma(mean=1, std=1)),
    "Explanation": lambda: one_bin().fit().explain(),
    "PredictiveCounts": lambda: one_bin().fit().predictive(50, seed=1),
    "ModelComparison": lambda: hc.compare_models(backgrounds()),
    "SignificanceScan": lambda: hc.significance_scan({100: one_bin(), 200: one_bin(2)}, toys=50),
    "Exclusion": lambda: hc.limit_scan({100: one_bin(20), 200: one_bin(2)}).excluded(),
    "Spectrum": lambda: unfolding().spectrum(),
    "TauScan": lambda: unfolding().scan_tau([0.1, 1, 10]),
    "Templates": lambda: two_strengths().templates(),
}
records = {name: cache(make) for name, make in _MAKERS.items()}
