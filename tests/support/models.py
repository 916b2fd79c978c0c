"""Models that many tests share."""

import json

import numpy as np

import hepcount as hc


def one_channel(observed, background, signal=1, **options):
    return hc.Fitter(hc.Channel("lab", observed, signal=signal, background=background), **options)


def three_bins(scale=1):
    """The three-bin reference model; `scale` is its luminosity, at fixed absolute errors per root event."""
    background = hc.Gamma(mean=scale * np.array([10, 6, 2]), std=scale**0.5 * np.array([1, 1, 0.5]))
    return one_channel(scale * np.array([12, 9, 3]), background, [1, 2, 1])


def paper_channels(signal=(1, 1, 1)):
    background = hc.Gamma(mean=[10, 6, 2], std=[1, 1, 0.5])
    return hc.Channel("c", [21, 29, 12], signal=list(signal), background=background).split()


def workspace(data_dir, name):
    return hc.load(data_dir / "workspaces" / f"{name}.json")


def four_leptons(data_dir):
    binned = json.loads((data_dir / "cms_h4l" / "binned.json").read_text())
    return one_channel(binned["observed"], {name: binned[name] for name in ("zz", "dy", "ttbar")}, binned["hzz"])


def with_systematics(seed, events=8.0):
    """A random model with every kind of parameter, and data drawn from it."""
    rng = np.random.default_rng(seed)
    bins = int(rng.integers(2, 5))
    signal, simulated = events * rng.uniform(0.05, 0.5, bins), events * rng.uniform(0.3, 1.5, (2, bins))
    shift = rng.uniform(-0.3, 0.3, (2, bins))
    backgrounds = {
        "a": hc.Sample(
            simulated[0],
            hc.Norm("lumi", 1.05),
            hc.Norm("a_rate", up=1.3, down=0.85),
            hc.Shape("jes", up=simulated[0] * (1 + shift[0]), down=simulated[0] * (1 - 0.7 * shift[0])),
        ),
        "b": hc.Sample(simulated[1], hc.Free("k")),
        "fakes": hc.Gamma.from_counts(rng.integers(0, 3, bins), exposure=16 / events),
    }
    varied = hc.Shape("jes", up=signal * (1 + shift[1] / 2), down=signal * (1 - shift[1] / 2))
    counts = rng.poisson(simulated.sum(axis=0) + rng.choice([0, 1]) * signal)
    region = hc.Channel("sr", counts, signal=hc.Sample(signal, hc.Norm("lumi", 1.05), varied), background=backgrounds)
    control = hc.Channel("cr", rng.poisson(5 * events), background=hc.Sample(5 * events, hc.Free("k")))
    return hc.Fitter([region, control], correlations={("jes", "a_rate"): 0.4})
