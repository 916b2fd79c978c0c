"""The reference prior: its quoted error, its cost, and its values on ugly models.

``python -m validation.reference_prior [seeds] [cost] [ugly]`` takes about five minutes, and reads the workspaces in
``$HEPCOUNT_DATA``.

seeds
    The spread of the default limit over 40 seeds must match its quoted error within 25%. A fit's seed leaves the prior
    as it is, so a second run gives the prior other random numbers too. The spread is itself uncertain by 11%.
cost
    The processor time of the prior, and of the posterior under it.
ugly
    The limit under hepcount's prior, against that under a prior from toys whose scores come from a quadrature.
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import special, stats

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from models import paper_channels, with_systematics
from ugly_models import ugly_model

import hepcount as hc
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.bayes.priors import make_prior
from hepcount.bayes.reference.prior import ReferencePrior

_SEEDS, _TOLERANCE = 40, 0.25
_SBOTTOM = "atlas_sbottom_A_1300_205_60"
_PUBLISHED = (
    _SBOTTOM,
    "atlas_sbottom_C_1600_850_60",
    "atlas_1Lbb_900_250",
    "atlas_stau_high_bkgonly",
    "ttbar_ljets_xsec",
    "atlas_higgsino_bkgonly",
)
#: By the number of nuisance parameters: the points of the quadrature, and the largest count that they resolve.
_QUADRATURE = {1: (1024, 3000), 2: (4096, 400), 3: (8192, 120), 4: (8192, 40)}
#: Its points are this much wider than the prior.
_WIDTH = 1.3
_UGLY_MODELS, _TOYS, _GROUPS = 120, 1500, 10


def _workspace(name):
    path = Path(os.environ["HEPCOUNT_DATA"]) / "workspaces" / f"{name}.json"
    patch = path.with_name(path.name.replace("bkgonly", "made_up_signal"))
    return hc.load(path, patch=patch if patch != path else None)


def _prior_from_seed(fitter, seed):
    model = fitter._bayes
    term = ReferencePrior(model.fits, model.pois, [], model.structure, seed).term(DEFAULT_PRECISION)
    return make_prior("reference", model.likelihood, model.pois, lambda _: term)


def seeds():
    counts, background = [3, 1, 4, 1, 5, 2, 0], [2, 1, 3, 1, 2, 0.5, 1]
    channels = hc.Channel("c", counts, signal=[1] * 7, background=background).split()
    fitters = {
        "small model": with_systematics(0),
        "sbottom A": _workspace(_SBOTTOM),
        "seven fractions": hc.Fitter(channels, fractions=hc.Dirichlet([0.5] * 7)),
    }
    ratios = []
    for name, fitter in fitters.items():
        # The exact engine has no other error than the prior's.
        for redraws_prior in (True,) if fitter.fit().engine == "exact" else (False, True):
            priors = [_prior_from_seed(fitter, seed) if redraws_prior else "reference" for seed in range(_SEEDS)]
            posteriors = [fitter.fit(prior, seed=seed).posterior for seed, prior in enumerate(priors)]
            limits, errors = np.transpose([(one.upper_limit(), one.upper_limit_error()) for one in posteriors])
            spread, error = limits.std(ddof=1), np.sqrt(np.mean(errors**2))
            ratios.append(spread / error)
            print(
                f"{name}{', prior redrawn' * redraws_prior}: limit {limits.mean():.4f}, spread {spread:.4f}, "
                f"quoted error {error:.4f}, ratio {ratios[-1]:.2f}",
                flush=True,
            )
    return all(abs(ratio - 1) <= _TOLERANCE for ratio in ratios)


def _seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def cost():
    _workspace(_SBOTTOM).fit()  # loads the compiled kernels
    for name in _PUBLISHED:
        fitter = _workspace(name)
        _ = fitter._bayes.fits.best
        prior, posterior = _seconds(lambda model=fitter._bayes: model.prior("reference")), _seconds(fitter.fit)
        description = fitter._bayes.prior("reference").description
        print(f"{name}: prior {prior:.2f} s, posterior {posterior:.2f} s; {description}", flush=True)
    fractions = hc.Dirichlet([0.75, 1.5, 0.75])
    paper = min(_seconds(hc.Fitter(paper_channels(), fractions=fractions).fit) for _ in range(5))
    print(f"the paper's three channels: {1000 * paper:.0f} ms")
    return True


def _shift_of_limit(model, prior):
    """ln of the limit under the toys' prior over that under `prior`, and its error. None if out of reach."""
    size, most = _QUADRATURE[model.size]
    z = _WIDTH * special.ndtri(stats.qmc.Sobol(model.size, seed=1).random(size).T)
    log_weights = special.log_softmax(-(z**2).sum(axis=0) * (1 - _WIDTH**-2) / 2)
    (signal, background, _, unshaped), weights = model.yields(z), np.exp(log_weights)
    if model.counts.max() > most or weights @ (unshaped < 0).any(axis=0) > 1e-3:
        return None

    def log_terms(mu, counts):
        totals = np.maximum(mu * signal + background, 1e-200)
        return counts @ np.log(totals) - totals.sum(axis=0) + log_weights

    grid = np.linspace(np.log(1e-4), np.log(300), 500)
    marginal = [special.logsumexp(log_terms(mu, model.counts)) for mu in np.exp(grid)]
    posterior = special.softmax(marginal + grid) * prior.pdf(np.exp(grid) * model.unit)

    def log_quantile(level, masses):
        return np.interp(level, (np.cumsum(masses) - masses / 2) / masses.sum(), grid)

    nodes, rng = np.linspace(*log_quantile([0.02, 0.998], posterior), 7), np.random.default_rng(0)
    truths, levels, squares = rng.choice(size, _TOYS, p=weights), rng.random((_TOYS, len(signal))), []
    for mu in np.exp(nodes):
        totals = np.maximum(mu * signal + background, 1e-200)
        counts, slopes = stats.poisson.ppf(levels, totals[:, truths].T), signal * (totals > 1e-200)
        shares = special.softmax(log_terms(mu, counts), axis=1)
        squares.append(((shares @ (slopes / totals).T * counts).sum(axis=1) - shares @ slopes.sum(axis=0)) ** 2)

    def shift(some):
        ratios = np.log(some.mean(axis=1)) / 2 - np.log(prior.pdf(np.exp(nodes) * model.unit))
        return log_quantile(0.95, posterior * np.exp(np.interp(grid, nodes, ratios))) - log_quantile(0.95, posterior)

    groups = [shift(some) for some in np.split(np.array(squares), _GROUPS, axis=1)]
    return shift(np.array(squares)), np.std(groups, ddof=1) / np.sqrt(_GROUPS)


def ugly():
    shifts, approximate = {}, 0
    for seed in range(_UGLY_MODELS):
        model = ugly_model(seed)
        prior = model.fitter()._bayes.prior("reference")
        approximate += "approximate" in prior.description
        if found := _shift_of_limit(model, prior):
            shifts[seed] = found
    wrong = {seed: pair for seed, pair in shifts.items() if abs(pair[0]) > DEFAULT_PRECISION + 3 * pair[1]}
    shift, error = np.sqrt(np.mean(np.square(list(shifts.values())), axis=0))
    print(
        f"{approximate} of {_UGLY_MODELS} priors are called approximate. The quadrature reaches {len(shifts)} models, "
        f"whose limits differ by {shift:.2%} (root mean square; its own error is {error:.2%}). Wrong: {wrong or 'none'}"
    )
    return not wrong


def main() -> int:
    checks = {check.__name__: check for check in (seeds, cost, ugly)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", default=list(checks), help=", ".join(checks))
    names = parser.parse_args().checks
    if unknown := set(names) - set(checks):
        parser.error(f"no check is called {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", hc.HepcountWarning)
    passed = [checks[name]() for name in names]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
