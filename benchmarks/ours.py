"""hepcount's side of each job. Every job builds its model anew, so nothing is cached between calls."""

import json
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import hepcount as hc

SBOTTOM, ONE_LEPTON, TTBAR = "atlas_sbottom_A_1300_205_60", "atlas_1Lbb_900_250", "ttbar_ljets_xsec"
MEANS, STDS = np.array([10.0, 6.0, 2.0]), np.array([1.0, 1.0, 0.5])
COUNTS, SIGNAL = np.array([12, 9, 3]), np.array([1.0, 2.0, 1.0])
PAPER_COUNTS, CONCENTRATION = np.array([21, 29, 12]), np.array([0.75, 1.5, 0.75])


def workspace_path(name):
    return Path(os.environ["HEPCOUNT_DATA"]) / "workspaces" / f"{name}.json"


def model(name):
    if name == "three bins":
        return hc.Fitter(hc.Channel("SR", COUNTS, signal=SIGNAL, background=hc.Gamma(mean=MEANS, std=STDS)))
    if name == "174 bins":
        given = json.loads((Path(os.environ["HEPCOUNT_DATA"]) / "covariance_174bin.json").read_text())
        channel = hc.Channel("SR", given["observed"], signal=given["signal"], background=given["background"])
        return hc.Fitter(channel, covariance=given["covariance"])
    return hc.load(workspace_path(name))


def simulated(bins, events, error=0.1):
    """A broad signal over a wavy background with a relative `error` in each bin."""
    x = (np.arange(bins) + 0.5) / bins
    means, signal = events * (1 + 0.3 * np.cos(6 * x)), np.sqrt(events) * np.exp(-((x - 0.5) ** 2) / 0.1)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(error**-2, means * error**2) + signal)
    return hc.Channel("simulated", counts, signal=signal, background=hc.Gamma(mean=means, std=error * means))


def paper_posterior():
    def job(seed):
        channel = hc.Channel("c", PAPER_COUNTS, signal=[1, 1, 1], background=hc.Gamma(mean=MEANS, std=STDS))
        return hc.Fitter(channel.split(), fractions=hc.Dirichlet(CONCENTRATION)).fit("jeffreys").posterior.mean(), 0.0

    return job


def bayesian_limit(name, prior="flat"):
    def job(seed):
        posterior = model(name).fit(prior, seed=seed).posterior
        return posterior.upper_limit(), posterior.upper_limit_error()

    return job


def cls_band(name):
    def job(seed):
        limit = model(name).cls_limit()
        return np.array([limit.observed, *limit.expected]), 0.0

    return job


def toy_cls(name, mu, toys, workers=0):
    """`toys` for each hypothesis. Worker processes start once, as they would in a long analysis."""
    executor = ProcessPoolExecutor(workers) if workers else None

    def job(seed):
        result = model(name).cls(mu, method="toys", toys=toys, seed=seed, executor=executor)
        return result.observed, result.observed_error

    return job


def whole_table(name):
    return lambda seed: str(model(name).fit(seed=seed))


def simulated_table(bins, events, error=0.1):
    channel = simulated(bins, events, error)
    return lambda seed: str(hc.Fitter(channel).fit())


def many_fractions(channels, events):
    background = hc.Gamma(mean=np.full(channels, 0.4 * events / channels), std=0.04 * events / channels)
    counts = np.random.default_rng(0).multinomial(events, np.full(channels, 1 / channels))
    parts = hc.Channel("c", counts, signal=np.ones(channels), background=background).split()
    return lambda seed: hc.Fitter(parts, fractions=hc.Dirichlet.objective(channels)).fit().posterior.mean()


def coverage_curve():
    options = {"priors": "reference", "methods": "profile", "toys": 2000}
    return lambda seed: model("three bins").coverage(np.linspace(0, 6, 20), seed=seed, **options).failed_toys
