"""What pruning removes from public likelihoods and saves, and what smoothing does to a constraint that is noise.

Run ``python -m validation.edits``, with HEPCOUNT_DATA set.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import hepcount as hc


def entries(model):
    samples = (one for channel in model.channels for role in channel.samples.values() for one in role.values())
    return sum(isinstance(one, hc.Norm | hc.Shape) for sample in samples for one in sample.modifiers)


def limits(model):
    """The observed CLs limit and that of pre-fit Asimov data with the signal, and the least CPU time of three."""
    times = []
    for _ in range(3):
        start = time.process_time()
        limit = hc.Fitter(model).cls_limit()
        times.append(time.process_time() - start)
    return np.array([limit.observed, hc.Fitter(model).asimov(1).cls_limit().observed]), min(times)


def pruning(name):
    whole = hc.load(Path(os.environ["HEPCOUNT_DATA"], "workspaces", name)).model
    pruned = whole.prune()
    (before, slow), (after, quick) = limits(whole), limits(pruned)
    print(
        f"{name}: {len(whole.parameters)} to {len(pruned.parameters)} parameters, {entries(whole)} to "
        f"{entries(pruned)} Norms and Shapes, {slow:.2f} to {quick:.2f} s; the observed and Asimov limits move by "
        f"{100 * (after / before - 1).round(5)}%"
    )
    assert np.abs(after / before - 1).max() < 0.01


def smoothing(toys=50):
    """A variation that is noise alone should leave its parameter the width 1."""
    rng, nominal, widths = np.random.default_rng(11), 2000 * np.exp(-np.linspace(-1, 1, 20)), []
    for _ in range(toys):
        change = rng.normal(0, np.sqrt(0.3 * nominal))
        sample = hc.Sample(nominal, hc.Shape("noise", up=nominal + change, down=nominal - change))
        model = hc.Model(hc.Channel("SR", rng.poisson(nominal), background=sample), poi="noise")
        widths.append([np.ptp([*hc.Fitter(one).profile().interval()]) / 2 for one in (model, model.smooth())])
    before, after = np.mean(widths, axis=0)
    print(f"the fitted width of a parameter of noise, over {toys} toys: {before:.2f}, and {after:.2f} once smoothed")
    assert after > 0.8  # the noise of the template's sum stays, which alone gives 0.90


if __name__ == "__main__":
    warnings.simplefilter("ignore", hc.HepcountWarning)
    smoothing()
    pruning("atlas_1Lbb_900_250.json")
    pruning("ttbar_ljets_xsec.json")
