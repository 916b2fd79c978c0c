"""hepcount's side of each job. No call uses a Fitter that another has used."""

import contextlib
import io
import json
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import hist
import numpy as np

import hepcount as hc
from benchmarks.models import (
    CONCENTRATION,
    COUNTS,
    HIGGSINO,
    LARGE_CARD,
    MEANS,
    PAPER_COUNTS,
    SIGNAL,
    SPECTRUM,
    SPECTRUM_EDGES,
    STDS,
    workspace_path,
)

warnings.simplefilter("ignore", hc.HepcountWarning)

#: No job on a loaded model is called more often.
MOST_CALLS = 6
CARD = """bin a
observation 6
bin a a
process s b
process 0 1
rate 1 5.5
lumi lnN 1.1 1.1
rate_b lnN - 1.3
"""


def model(name):
    if name == "three bins":
        return hc.Fitter(hc.Channel("SR", COUNTS, signal=SIGNAL, background=hc.Gamma(mean=MEANS, std=STDS)))
    if name == "174 bins":
        given = json.loads((Path(os.environ["HEPCOUNT_DATA"]) / "covariance_174bin.json").read_text())
        channel = hc.Channel("SR", given["observed"], signal=given["signal"], background=given["background"])
        return hc.Fitter(channel, covariance=given["covariance"])
    if name == LARGE_CARD:
        return hc.load(Path(os.environ["HEPCOUNT_DATA"]) / LARGE_CARD / "card.txt")
    if name == "peak":
        return hc.Fitter(peak_on_a_slope(), poi=["mu", "mass"])
    if isinstance(name, tuple):
        return with_feature(model(name[0]), name[1])
    if name == HIGGSINO:
        return hc.load(workspace_path(f"{name}_bkgonly"), patch=workspace_path(f"{name}_made_up_signal"))
    return hc.load(workspace_path(name))


def with_feature(fitter, feature):
    """The same model with a formula as its strength, or with a weak correlation between two systematics."""
    if feature == "formula":
        return hc.Fitter(fitter.model.replace(strengths=hc.Formula("2 * g", hc.Free("g")), poi="g"))
    first, second = [name for name in fitter.parameters if "JET" in name or "JER" in name][:2]
    return hc.Fitter(fitter.model.replace(correlations={(first, second): 0.3}))


def peak_on_a_slope():
    peak = hc.Curve.gaussian(hc.Free("mass", start=125, limits=(110, 150)), 2.0, events=50)
    slope = hc.Curve("exp(-k * x)", hc.Free("k", start=0.03, limits=(0, 0.1)), events=hc.Free("N", start=3000))
    return hc.Model(hc.Channel("SR", (SPECTRUM, SPECTRUM_EDGES), signal=peak, background=slope))


def on_loaded(name, calculation):
    """As for the peers, reading the model is not timed."""
    first = model(name)
    fitters = [first, *(hc.Fitter(first.model) for _ in range(MOST_CALLS - 1))]
    return lambda seed: calculation(fitters[seed], seed)


def simulated(bins, events, error=0.1):
    """A broad signal over a wavy background with a relative `error` in each bin."""
    x = (np.arange(bins) + 0.5) / bins
    means, signal = events * (1 + 0.3 * np.cos(6 * x)), np.sqrt(events) * np.exp(-((x - 0.5) ** 2) / 0.1)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(error**-2, means * error**2) + signal)
    return hc.Channel("simulated", counts, signal=signal, background=hc.Gamma(mean=means, std=error * means))


def large_analysis(channels, bins=20, systematics=500):
    """Five weighted backgrounds in each channel, each with a fifth of the systematics, of 1 to 2%. All is simulated."""
    rng, x = np.random.default_rng(0), np.arange(bins)

    def systematic(k, nominal):
        size = rng.uniform(0.01, 0.02)
        tilt = size * np.linspace(*rng.uniform(-1, 1, 2), bins)
        return (
            hc.Norm(f"s{k}", 1 + size)
            if k % 2
            else hc.Shape(f"s{k}", up=nominal * (1 + tilt), down=nominal * (1 - tilt))
        )

    def background(nominal, rows):
        weighted = hist.Hist(hist.axis.Regular(bins, 0, 1), storage="weight", data=np.outer(nominal, [1, 0.1]))
        return hc.Sample(weighted, *(systematic(k, nominal) for k in rows))

    def channel(name):
        nominal = rng.uniform(20, 200, (5, 1)) * np.exp(-x * rng.uniform(0.05, 0.2, (5, 1)))
        shares = enumerate(np.array_split(np.arange(systematics), 5))
        backgrounds = {f"b{p}": background(nominal[p], rows) for p, rows in shares}
        signal = np.exp(-((x - 0.6 * bins) ** 2) / 8)
        return hc.Channel(name, rng.poisson(nominal.sum(axis=0)), signal=signal, background=backgrounds)

    return [channel(f"c{c}") for c in range(channels)]


def limit_and_band(fitter, seed):
    limit = fitter.cls_limit()
    return np.array([limit.observed, *limit.expected]), 0.0


def posterior_limit(fitter, seed, prior="flat"):
    posterior = fitter.fit(prior, seed=seed).posterior
    return posterior.upper_limit(), posterior.upper_limit_error()


def printed_table(fitter, seed):
    """The answer is the profile's limit, as the default prior of a correlated model differs between releases."""
    str(result := fitter.fit(seed=seed))
    return result.profile.upper_limit(), 0.0


def paper_posterior():
    def job(seed):
        channel = hc.Channel("c", PAPER_COUNTS, signal=[1, 1, 1], background=hc.Gamma(mean=MEANS, std=STDS))
        return hc.Fitter(channel.split(), fractions=hc.Dirichlet(CONCENTRATION)).fit("jeffreys").posterior.mean(), 0.0

    return job


def loading(name):
    return lambda seed: (len(model(name).parameters), 0.0)


def best_fit(name):
    return on_loaded(name, lambda fitter, seed: (fitter.profile().best, 0.0))


def interval(name):
    return on_loaded(name, lambda fitter, seed: (np.array(tuple(fitter.profile().interval())), 0.0))


def peak_fit():
    """From the numbers on, with the Minos intervals of the strength and of the mass."""

    def job(seed):
        profile = model("peak").profile()
        return np.ravel([(profile.values[name], *profile.interval(parameter=name)) for name in ("mu", "mass")]), 0.0

    return job


def peak_scan(toys):
    def job(seed):
        spectrum = peak_on_a_slope()
        fitters = {mass: hc.Fitter(spectrum.fix({"mass": mass})) for mass in range(110, 151)}
        return hc.significance_scan(fitters, toys=toys, seed=seed).global_p_value, 0.0

    return job


def bayesian_limit(name, prior="flat"):
    return on_loaded(name, partial(posterior_limit, prior=prior))


def small_limit():
    """From the numbers on, as RooStats builds its model in the call too."""
    return lambda seed: posterior_limit(model("three bins"), seed)


def cls_band(name):
    return on_loaded(name, limit_and_band)


def toy_cls(name, mu, toys, workers=0):
    """`toys` for each hypothesis. Worker processes start once, as they would in a long analysis."""
    executor = ProcessPoolExecutor(workers) if workers else None

    def calculation(fitter, seed):
        result = fitter.cls(mu, method="toys", toys=toys, seed=seed, executor=executor)
        return result.observed, result.observed_error

    return on_loaded(name, calculation)


def whole_table(name):
    return on_loaded(name, printed_table)


def impacts(name):
    def calculation(fitter, seed):
        str(fitter.impacts(seed=seed))
        return fitter.profile().best, 0.0

    return on_loaded(name, calculation)


def on_large_analysis(calculation, channels):
    given = large_analysis(channels)
    return lambda seed: calculation(hc.Fitter(given), seed)


def simulated_table(bins, events, error=0.1):
    channel = simulated(bins, events, error)
    return lambda seed: printed_table(hc.Fitter(channel), seed)


def card_coverage():
    """The command, with its defaults."""
    from hepcount.cli import main

    def job(seed):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            (card := Path(folder) / "card.txt").write_text(CARD)
            return main(["coverage", str(card)]), 0.0

    return job


def many_fractions(channels, events):
    background = hc.Gamma(mean=np.full(channels, 0.4 * events / channels), std=0.04 * events / channels)
    counts = np.random.default_rng(0).multinomial(events, np.full(channels, 1 / channels))
    parts = hc.Channel("c", counts, signal=np.ones(channels), background=background).split()
    return lambda seed: hc.Fitter(parts, fractions=hc.Dirichlet.objective(channels)).fit().posterior.mean()


def coverage_curve():
    options = {"priors": "reference", "methods": "profile", "toys": 2000}
    return lambda seed: model("three bins").coverage(np.linspace(0, 6, 20), seed=seed, **options).failed_toys
