"""The peers' side of each job, with the best settings found for them. Each returns an answer and its error."""

import json
import warnings
from functools import cache

import numpy as np
from scipy.optimize import brentq

from benchmarks.ours import CONCENTRATION, COUNTS, MEANS, PAPER_COUNTS, SIGNAL, STDS, workspace_path

SHAPES, RATES = (MEANS / STDS) ** 2, MEANS / STDS**2


def _import_numpyro():
    import jax
    import numpyro

    numpyro.enable_x64()
    return jax, numpyro


def _chain_error(draws, statistic, pieces=20):
    return np.std([statistic(piece) for piece in np.array_split(draws, pieces)], ddof=1) / pieces**0.5


def numpyro_paper_posterior():
    jax, numpyro = _import_numpyro()
    from numpyro import distributions, infer

    def model():
        signal = numpyro.sample("s", distributions.ImproperUniform(distributions.constraints.positive, (), ()))
        numpyro.factor("jeffreys", -0.5 * jax.numpy.log(signal))
        fractions = numpyro.sample("f", distributions.Dirichlet(CONCENTRATION))
        background = numpyro.sample("b", distributions.Gamma(SHAPES, RATES))
        numpyro.sample("n", distributions.Poisson(signal * fractions + background), obs=PAPER_COUNTS)

    run = _compiled_nuts(infer.NUTS(model), 1000, 100_000)

    def job(seed):
        draws = np.asarray(run(jax.random.PRNGKey(seed))["s"])
        return draws.mean(), _chain_error(draws, np.mean)

    return job


def _compiled_nuts(kernel, warm_up, draws, **options):
    """Warm-up and sampling as one compiled function: `MCMC.run` alone compiles again on every call."""
    import jax
    from numpyro import infer

    def run(key):
        chain = infer.MCMC(kernel, num_warmup=warm_up, num_samples=draws, progress_bar=False)
        chain.run(key, **options)
        return chain.get_samples()

    return jax.jit(run)


def roostats_flat_limit(scan_points=0):
    """With `scan_points`, a coarse scan replaces root finding: much quicker, but good to a few per mille only."""
    warnings.simplefilter("ignore")
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)

    def job(seed):
        space = ROOT.RooWorkspace()
        space.factory("mu[1, 0, 12]")
        for i, (n, signal, mean, std) in enumerate(zip(COUNTS, SIGNAL, MEANS, STDS, strict=True)):
            space.factory(f"b{i}[{mean}, {max(mean - 5 * std, 0.01)}, {mean + 7 * std}]")
            space.factory(f"Poisson::p{i}(n{i}[{n}, 0, 100], sum::nu{i}(prod::s{i}(mu, {signal}), b{i}))")
            space.factory(f"Gamma::g{i}(b{i}, {SHAPES[i]}, {1 / RATES[i]}, 0)")
        space.factory("PROD::model(p0, p1, p2, g0, g1, g2)")
        space.factory("Uniform::prior(mu)")
        counts, backgrounds = (ROOT.RooArgSet(*(space.var(f"{stem}{i}") for i in range(3))) for stem in "nb")
        data, interest = ROOT.RooDataSet("data", "", counts), ROOT.RooArgSet(space.var("mu"))
        data.add(counts)
        calculator = ROOT.RooStats.BayesianCalculator(
            data, space.pdf("model"), interest, space.pdf("prior"), backgrounds
        )
        calculator.SetConfidenceLevel(0.95)
        calculator.SetLeftSideTailFraction(0)
        if scan_points:
            calculator.SetIntegrationType("ADAPTIVE")
            calculator.SetNumIters(2000)
            calculator.SetScanOfPosterior(scan_points)
        return calculator.GetInterval().UpperLimit(), 0.0

    return job


def _pyhf_model(name, backend):
    import pyhf

    warnings.simplefilter("ignore")
    pyhf.set_backend(backend, "scipy", precision="64b")
    if name == "three bins":
        model = pyhf.simplemodels.uncorrelated_background(SIGNAL.tolist(), MEANS.tolist(), STDS.tolist())
        data = [*map(float, COUNTS), *model.config.auxdata]
    else:
        workspace = pyhf.Workspace(json.loads(workspace_path(name).read_text()))
        model = workspace.model()
        data = workspace.data(model)
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0, 50)
    return pyhf, model, data, bounds


def numpyro_flat_limit(name, draws):
    jax, _ = _import_numpyro()
    from numpyro import infer

    _, model, data, bounds = _pyhf_model(name, "jax")
    is_positive = np.array([low >= 0 for low, _ in bounds])

    def potential(u):
        x = jax.numpy.where(is_positive, jax.nn.softplus(u), u)
        value = -model.logpdf(x, jax.numpy.asarray(data))[0] - (is_positive * jax.nn.log_sigmoid(u)).sum()
        return jax.numpy.where(jax.numpy.isnan(value), np.inf, value)

    start = np.where(is_positive, np.log(np.e - 1), 0.0)
    run = _compiled_nuts(infer.NUTS(potential_fn=potential), 1000, draws, init_params=start)

    def job(seed):
        mu = np.logaddexp(0, np.asarray(run(jax.random.PRNGKey(seed)))[:, model.config.poi_index])
        return np.quantile(mu, 0.95), _chain_error(mu, lambda piece: np.quantile(piece, 0.95), 50)

    return job


def pyhf_cls_band(name, backend):
    pyhf, model, data, bounds = _pyhf_model(name, backend)

    def job(seed):
        @cache
        def log_curves(mu):
            observed, expected = pyhf.infer.hypotest(mu, data, model, par_bounds=bounds, return_expected_set=True)
            return np.log(np.maximum([float(observed), *map(float, expected)], 1e-300) / 0.05)

        # All six curves share their tests, and each search starts from the tightest bracket so far.
        tested, limits = [0.5, 10.0], []
        for curve in range(6):

            def miss(mu, curve=curve):
                tested.append(mu)
                return log_curves(mu)[curve]

            low = max(mu for mu in tested if log_curves(mu)[curve] > 0)
            high = min(mu for mu in tested if log_curves(mu)[curve] < 0)
            limits.append(brentq(miss, low, high, rtol=1e-3))
        return np.array(limits), 0.0

    return job


def pyhf_toy_cls(name, backend, mu, toys):
    pyhf, model, data, bounds = _pyhf_model(name, backend)
    options = {"par_bounds": bounds, "ntoys": toys, "track_progress": False}

    def job(seed):
        np.random.seed(seed)  # noqa: NPY002 (pyhf draws from the global state)
        # hypotest would also make the expected band, which fails under today's JAX.
        calculator = pyhf.infer.calculators.ToyCalculator(data, model, **options)
        *tails, cls = map(float, calculator.pvalues(calculator.teststatistic(mu), *calculator.distributions(mu)))
        return cls, cls * sum((1 - p) / (p * toys) for p in tails) ** 0.5

    return job
