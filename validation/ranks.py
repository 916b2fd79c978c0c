"""Whether posterior ranks are uniform, for two strengths, a coupling with two peaks and the mass of a weak peak.

``python -m validation.ranks [--experiments 200]`` draws each truth from the priors, and counts from the truth:
simulation-based calibration.
"""

import argparse
import sys
import warnings

import boost_histogram as bh
import numpy as np
from scipy import stats

import hepcount as hc

#: The background has a log-normal error of this factor.
_FACTOR = 1.2
_LEAST_P_VALUE = 0.003


def _fit(rng, signal, scaled, background, strengths, prior):
    counts = rng.poisson(np.array(scaled) @ list(signal.values()) + np.array(background) * _FACTOR ** rng.normal())
    channel = hc.Channel("c", counts, signal=signal, background=hc.Sample(background, hc.Norm("rate", _FACTOR)))
    return hc.Fitter(channel, strengths=strengths).fit(prior, precision=0.05, seed=int(rng.integers(2**31)))


def two_strengths(rng):
    truth, strengths = rng.gamma(3, 0.5, 2), {"a": hc.Free("r_a"), "b": hc.Free("r_b")}
    result = _fit(rng, {"a": [12, 6, 1], "b": [2, 5, 6]}, truth, [15, 8, 4], strengths, hc.Gamma(shape=3, rate=2))
    return [result.marginal(name).cdf(value) for name, value in zip(("r_a", "r_b"), truth, strict=True)]


def coupling(rng):
    truth, c = rng.normal(0, 2), hc.Free("c", start=0, limits=(None, None))
    signal, strengths = {"linear": [4, 3, 1], "square": [2, 3, 2.5]}, {"linear": c, "square": hc.Formula("c**2", c)}
    result = _fit(rng, signal, [truth, truth**2], [50, 20, 6], strengths, lambda c: np.exp(-(c**2) / 8))
    return [result.posterior.cdf(truth)]


def mass(rng):
    """A peak of up to four sigma, narrower than a bin, on a flat background of unknown size."""
    edges, truth = np.linspace(100, 160, 31), (rng.uniform(105, 155), rng.uniform(0, 2), rng.uniform(0.5, 1.5))
    counts = bh.Histogram(bh.axis.Variable(edges))
    counts[...] = rng.poisson(truth[1] * 12 * np.diff(stats.norm.cdf(edges, truth[0], 0.8)) + 20 * truth[2])
    peak = hc.Curve.gaussian(hc.Free("mass", start=125, limits=(105, 155)), 0.8, events=12)
    channel = hc.Channel("c", counts, signal=peak, background=hc.Sample([20] * 30, hc.Free("k", limits=(0.5, 1.5))))
    fitter = hc.Fitter(channel, strengths=hc.Free("mu", limits=(0, 2)), poi=["mass", "mu"])
    result = fitter.fit("flat", precision=0.05, seed=int(rng.integers(2**31)))
    return [result.marginal(name).cdf(value) for name, value in zip(("mass", "mu"), truth, strict=False)]


def uniformity(experiment, size):
    """For each parameter, Kolmogorov's p-value of its ranks."""
    rng = np.random.default_rng(0)
    return [stats.kstest(ranks, "uniform").pvalue for ranks in np.transpose([experiment(rng) for _ in range(size)])]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=200)
    size = parser.parse_args().experiments
    warnings.simplefilter("ignore", hc.HepcountWarning)
    found = []
    for experiment in (two_strengths, coupling, mass):
        p_values = uniformity(experiment, size)
        print(f"{experiment.__name__}: Kolmogorov p-values", *(f"{p:.3f}" for p in p_values), flush=True)
        found += p_values
    return int(min(found) < _LEAST_P_VALUE)


if __name__ == "__main__":
    sys.exit(main())
