"""Curves and morphs: their yields against scipy, their fits against iminuit and brute force, and their errors."""

import itertools
import json

import hist
import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL
from numpy.testing import assert_allclose
from same_likelihood import assert_same_as_numpy
from scipy import integrate, special, stats

import hepcount as hc
from hepcount import Curve, Free, Morph
from hepcount.likelihood.kernels import tables
from hepcount.likelihood.validity import validity_warnings

EDGES = np.linspace(100, 160, 31)
#: Simulated.
COUNTS = [185, 211, 164, 174, 174, 151, 144, 130, 136, 115, 131, 111, 115, 128, 98]
COUNTS += [83, 87, 85, 76, 65, 74, 69, 55, 57, 59, 48, 46, 35, 44, 47]
MASS, EVENTS = Free("mass", start=125, limits=(110, 150)), Free("N", start=3000)
SLOPE, WIDTH = Free("k", start=0.03, limits=(0, 0.1)), Free("w", start=3, limits=(0.5, 10))
PEAK, FALLING = Curve.gaussian(MASS, 2.0, events=50), Curve.exponential(SLOPE, events=EVENTS)


def channel(signal=PEAK, background=FALLING, data=(COUNTS, EDGES)):
    return hc.Channel("SR", data, signal=signal, background=background)


def by_quad(density, points=()):
    sums = [
        integrate.quad(density, a, b, points=[p for p in points if a < p < b] or None, epsabs=0, epsrel=1e-10)[0]
        for a, b in itertools.pairwise(EDGES)
    ]
    return np.array(sums) / np.sum(sums)


def two_tails(x):
    t = (x - 125) / 3
    low, high = stats.crystalball(1.0, 3.0), stats.crystalball(1.5, 6.0)
    return low.pdf(t) / low.pdf(0) if t < 0 else high.pdf(-t) / high.pdf(0)


def dijet(x):
    z = x / 500
    return (1 - z) ** 7 / z ** (5 + 0.3 * np.log(z))


ALPHA, N = Free("alpha", start=1.0, limits=(0.5, 3)), Free("n", start=3.0, limits=(0.5, 10))
SHAPES = {
    "gaussian": (Curve.gaussian(MASS, WIDTH, events=1), stats.norm(125, 3).pdf),
    "low tail": (Curve.crystal_ball(MASS, WIDTH, ALPHA, N, events=1), stats.crystalball(1, 3, 125, 3).pdf),
    "high tail": (
        Curve.crystal_ball(MASS, WIDTH, ALPHA, N, events=1, tail="high"),
        lambda x: stats.crystalball(1, 3, -125, 3).pdf(-x),
    ),
    "n of one": (
        Curve.crystal_ball(MASS, 3, 2, 1, events=1),
        lambda x: np.exp(-((x - 125) ** 2) / 18) if x > 119 else np.exp(-2) / (1 + 2 * (119 - x) / 3),
    ),
    "two tails": (
        Curve.double_crystal_ball(MASS, WIDTH, alpha_low=ALPHA, n_low=N, alpha_high=1.5, n_high=6, events=1),
        two_tails,
    ),
    "breit_wigner": (Curve.breit_wigner(MASS, WIDTH, events=1), stats.cauchy(125, 1.5).pdf),
    "voigt": (Curve.voigt(MASS, WIDTH, 2, events=1), lambda x: special.voigt_profile(x - 125, 2, 1.5)),
    "narrow voigt": (Curve.voigt(MASS, 0.004, 0.1, events=1), lambda x: special.voigt_profile(x - 125, 0.1, 0.002)),
    "exponential": (Curve.exponential(SLOPE, events=1), stats.expon(0, 1 / 0.03).pdf),
    "steep exponential": (Curve.exponential(9, events=1), stats.expon(100, 1 / 9).pdf),
    "power_law": (Curve.power_law(WIDTH, events=1), stats.pareto(2).pdf),
    "index of one": (Curve.power_law(ALPHA, events=1), lambda x: 1 / x),
    "bernstein": (
        Curve.bernstein([1, WIDTH, 0.5], events=1),
        lambda x: stats.binom(2, (x - 100) / 60).pmf([0, 1, 2]) @ [1, 3, 0.5],
    ),
    "dijet": (Curve.dijet([7, hc.Formula("w + 2", WIDTH), 0.3], sqrt_s=500, events=1), dijet),
    "text": (Curve("1 + sin(x / w)**2", WIDTH, events=1), lambda x: 1 + np.sin(x / 3) ** 2),
}


class TestYields:
    @pytest.mark.parametrize("name", SHAPES)
    def test_each_shape_against_scipy(self, name):
        curve, density = SHAPES[name]
        assert_allclose(channel(curve).signal, by_quad(density, [119, 122, 125, 128, 129.5]), rtol=2e-6)

    def test_a_text_without_events_is_a_density(self):
        assert_allclose(channel(Curve("x / 100")).signal, np.diff(EDGES**2) / 200)

    @pytest.mark.parametrize("mean", [125.0, 126.0, 126.013])
    def test_a_peak_much_narrower_than_a_bin(self, mean):
        expected = 50 * np.diff(stats.norm(mean, 0.02).cdf(EDGES))
        text = Curve("exp(-0.5 * ((x - m) / 0.02)**2)", Free("m", start=mean, limits=(110, 150)), events=50)
        for curve in (text, Curve.gaussian(mean, 0.02, events=50)):
            assert_allclose(channel(curve).signal, expected, atol=1e-5)

    def test_bin_centres_in_a_formula(self):
        counts = hist.Hist(hist.axis.Regular(2, 0, 2), hist.axis.Regular(2, -4, 0), data=np.full((2, 2), 5.0))
        sample = hc.Sample(np.ones((2, 2)), hc.Formula("x + y**2"))
        assert_allclose(hc.Channel("a", counts, background=sample).background.ravel(), [9.5, 1.5, 10.5, 2.5])


def gaussians(*means, sigma=lambda mean: 3.0):
    return {m: (m - 100) * np.diff(stats.norm(m, sigma(m)).cdf(EDGES)) for m in means}


def morphed(templates, value, **options):
    return channel(Morph(value, templates, **options)).signal


class TestMorph:
    def test_gaussians_give_the_gaussian_between_them(self):
        def sigma(mean):
            return 1.5 + (mean - 120) / 20

        for means in ((120, 140), (118, 124, 133, 140)):
            expected = gaussians(127.3, sigma=sigma)[127.3]
            assert_allclose(morphed(gaussians(*means, sigma=sigma), 127.3), expected, atol=2e-3 * expected.max())

    @pytest.mark.parametrize("method", ["horizontal", "vertical"])
    def test_it_passes_through_noisy_templates_with_a_continuous_slope(self, method):
        rng = np.random.default_rng(1)
        templates = {m: rng.poisson(one).astype(float) for m, one in gaussians(115, 125, 145).items()}
        fitter = hc.Fitter(channel(Morph(Free("m", start=120, limits=(115, 145)), templates, method=method), [1] * 30))
        x = np.array([np.ones(5), [115, 125 - 1e-6, 125, 125 + 1e-6, 145]])
        first, before, middle, after, last = fitter._likelihood.totals(x).T - 1
        assert_allclose([first, middle, last], list(templates.values()), atol=1e-9)
        assert_allclose((after - middle) / 1e-6, (middle - before) / 1e-6, atol=1e-3)

    def test_vertical_is_linear_between_two(self):
        templates = gaussians(120, 140)
        assert_allclose(morphed(templates, 125, method="vertical"), 0.75 * templates[120] + 0.25 * templates[140])


KERNEL_CASES = {name: curve for name, (curve, _) in SHAPES.items()}
KERNEL_CASES["morph"] = Morph(hc.Formula("mass * s", MASS, hc.Factor("s", mean=1, std=0.1)), gaussians(110, 125, 140))


@pytest.mark.parametrize("name", KERNEL_CASES)
def test_slopes_against_differences_and_kernels_against_numpy(name, monkeypatch):
    monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)
    likelihood = hc.Fitter(channel(hc.Sample(KERNEL_CASES[name], hc.Norm("eff", 1.1))))._likelihood
    x = likelihood.parameters.nominal[:, None] + 0.1
    x[likelihood.parameters.position("k")] = 0.03
    steps = 1e-6 * np.diag(x[:, 0])
    differences = (likelihood.yields.total(x + steps) - likelihood.yields.total(x - steps)) / (2e-6 * x.T)
    slopes = likelihood.jacobian(likelihood.yields.expand(x)).of_global[..., 0]
    assert_allclose(slopes.T, differences, rtol=1e-4, atol=1e-6)
    assert_same_as_numpy(likelihood, 5)


def best_and_interval(profile, name):
    return profile.values[name], *profile.interval(parameter=name)


class TestFits:
    @pytest.mark.parametrize(
        ("background", "deviance", "mu", "mass"),
        [
            (Curve("exp(-k * x)", SLOPE, events=EVENTS), 17.842, (1.0957, 0.6639, 1.5418), (126.501, 125.531, 127.416)),
            (Curve.power_law(), 20.793, (1.3467, 0.9130, 1.7946), (126.463, 125.597, 127.281)),
        ],
    )
    def test_against_brute_force(self, background, deviance, mu, mass):
        fitter = hc.Fitter(channel(background=background), poi=["mu", "mass"])
        assert 2 * fitter._fits.best.value[0] == pytest.approx(deviance, abs=1e-3)
        for name, expected in (("mu", mu), ("mass", mass)):
            assert best_and_interval(fitter.profile(), name) == pytest.approx(expected, abs=3e-3)

    def test_against_iminuit(self, both_likelihoods):
        def scaled_cdf(x, mu, mass, k, N):
            peak, falling = stats.crystalball.cdf(x, 1.2, 4, mass, 2), -np.exp(-k * x)
            return 50 * mu * peak / np.ptp(peak) + N * falling / np.ptp(falling)

        minuit = Minuit(ExtendedBinnedNLL(COUNTS, EDGES, scaled_cdf), mu=1, mass=126, k=0.03, N=3000)
        minuit.tol = 1e-3
        minuit.migrad().minos("mu", "mass")
        profile = hc.Fitter(channel(Curve.crystal_ball(MASS, 2, 1.2, 4, events=50)), poi=["mu", "mass"]).profile()
        for name, error in minuit.merrors.items():
            expected = minuit.values[name] + np.array([0, error.lower, error.upper])
            assert best_and_interval(profile, name) == pytest.approx(expected, abs=5e-3)

    @pytest.mark.parametrize(
        ("spectrum", "deviances"), [("low_mass", (3760.16, 17.28, 14.67)), ("high_mass", (56.53, 39.61, 39.32))]
    )
    def test_the_dijet_spectra_of_cms_from_own_starts(self, data_dir, spectrum, deviances):
        """The deviances are by brute force."""
        given = json.loads((data_dir / "cms_dijet_2016.json").read_text())[spectrum]
        fitters = [hc.Fitter(channel(None, Curve.dijet(n), (given["counts"], given["edges"]))) for n in (3, 4, 5)]
        assert [2 * fitter._fits.best.value[0] for fitter in fitters] == pytest.approx(deviances, abs=0.006)

    def test_the_mass_of_the_higgs_boson_against_a_grid(self, data_dir):
        given = json.loads((data_dir / "cms_h4l" / "binned.json").read_text())
        counts, edges, events = np.array(given["observed"]), np.array(given["edges"]), sum(given["hzz"])
        background = np.sum([given[name] for name in ("zz", "dy", "ttbar")], axis=0)
        result = hc.Fitter(
            channel(Curve.gaussian(MASS, 2, events=events), background, (counts, edges)), poi=["mass", "mu"]
        ).fit("flat", precision=0.002)
        masses, mu = np.linspace(110, 150, 2001), np.linspace(0, 5, 201)
        totals = background + mu[:, None, None] * events * np.diff(stats.norm.cdf(edges, masses[:, None], 2))
        logs = (special.xlogy(counts, totals) - totals).sum(axis=2)
        inside = masses[logs.max(axis=0) > logs.max() - 0.5]
        assert tuple(result.profile.interval()) == pytest.approx((inside[0], inside[-1]), abs=0.025)
        cumulative = integrate.cumulative_trapezoid(integrate.trapezoid(np.exp(logs - logs.max()), axis=0), initial=0)
        ends = np.interp(stats.norm.cdf([-1, 1]), cumulative / cumulative[-1], masses)
        assert tuple(result.posterior.interval()) == pytest.approx(ends, abs=0.05)


def expected(model):
    likelihood = hc.Fitter(model)._likelihood
    return likelihood.totals(likelihood.parameters.nominal[:, None])[:, 0]


MORPH = Morph(MASS, gaussians(110, 130, 150))
PAIRS = {
    "named": (PEAK, Curve.bernstein([3, WIDTH, 1], events=EVENTS)),
    "text and morph": (MORPH, Curve("exp(-k * x)", SLOPE, events=EVENTS)),
    "own parameters": (PEAK, Curve.dijet(3)),
}


@pytest.mark.parametrize("name", PAIRS)
class TestEdits:
    def test_saving(self, name, tmp_path):
        (model := hc.Model(channel(*PAIRS[name]))).save(tmp_path / "model.toml")
        assert hc.load(tmp_path / "model.toml")._likelihood.fingerprint == hc.Fitter(model)._likelihood.fingerprint

    def test_renaming(self, name):
        model = hc.Model(channel(*PAIRS[name]))
        last = hc.Fitter(model).parameters[-1]
        model = model.fix({last: 2000})
        renamed = model.rename(parameters={"mass": "m"}, channels={"SR": "a"}, processes={"background": "qcd"})
        assert "m" in hc.Fitter(renamed).parameters
        assert_allclose(expected(renamed), expected(model))

    def test_rebinning_equals_the_model_by_hand(self, name):
        signal, background = PAIRS[name]
        if signal is MORPH:
            signal = Morph(MASS, {m: one.reshape(-1, 2).sum(axis=1) for m, one in gaussians(110, 130, 150).items()})
        by_hand = hc.Model(channel(signal, background, (np.reshape(COUNTS, (-1, 2)).sum(axis=1), EDGES[::2])))
        assert_allclose(expected(hc.Model(channel(*PAIRS[name])).rebin(edges=EDGES[::2])), expected(by_hand))

    def test_splitting_keeps_the_normalisation(self, name, tmp_path):
        whole = channel(*PAIRS[name])
        if name == "own parameters":
            with pytest.raises(hc.InputError, match="give its arguments as Frees"):
                whole.split()
            return
        hc.Model(whole.split()).save(tmp_path / "model.toml")
        assert_allclose(expected(hc.load(tmp_path / "model.toml").model), expected(hc.Model(whole)), rtol=1e-6)


TWO_AXES = hist.Hist(hist.axis.Regular(2, 0, 1), hist.axis.Regular(2, 0, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: channel(data=COUNTS), "one axis with edges, and the channel has none"),
        (lambda: channel(data=TWO_AXES), "has 2 axes"),
        (lambda: channel(Curve("130 - x")), "negative in the bin from 130 to 132"),
        (lambda: channel(Curve("sqrt(x - mass)", MASS)), r"undefined .* from 100 to 102 at the start \(mass = 125\)"),
        (lambda: channel(Curve("1 / abs(x - 125.3)")), "has a pole"),
        (lambda: channel(Curve("exp(-c * x)")), "unknown name 'c'"),
        (lambda: channel(Curve.gaussian(900, 2, events=5)), "is zero from 100 to 160"),
        (lambda: channel(Curve.gaussian(125, hc.Formula("x / 60"), events=5)), "differs from bin to bin"),
        (lambda: Curve.gaussian(125, 0, events=5), "sigma of Curve.gaussian"),
        (lambda: Curve.gaussian(125, 2, events=None), "events of Curve.gaussian"),
        (lambda: Curve.gaussian("mass", 2, events=5), r"write Free\('mass'\)"),
        (lambda: Curve("x", Free("x")), "x is the channel's axis"),
        (lambda: channel(None, Curve.power_law(), ([1, 1], [0, 1, 2])), "axis above zero"),
        (lambda: channel(None, Curve.dijet(sqrt_s=13)), "below sqrt_s"),
        (lambda: hc.Model(channel(background=Curve.exponential())).mask("SR"), "finds its starts from the counts"),
        (lambda: channel(hc.Sample(PEAK, hc.Shape("s", up=COUNTS, down=COUNTS))), "vary its arguments"),
        (lambda: channel(Morph(MASS, {110: (COUNTS, EDGES), 150: (COUNTS, EDGES + 1)})), "template at 150"),
        (lambda: channel(Morph(MASS, gaussians(120, 150))), "does not extrapolate"),
        (lambda: hc.Model(channel(Morph(MASS, gaussians(110, 150)))).fix({"mass": 170}), "does not extrapolate|limit"),
        (lambda: channel(Morph(MASS, {110: COUNTS, 150: [0] * 30})), "is empty"),
        (lambda: Morph(MASS, {125: COUNTS}), "two or more templates"),
    ],
)
def test_errors_name_their_cause(build, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Fitter(build())


def test_a_fit_that_outgrows_its_quadrature_or_its_templates_is_reported():
    counts = np.full(30, 10.0)
    counts[12:14] += 700, 300
    text = Curve("exp(-0.5 * ((x - 125.9) / s)**2)", Free("s", start=8, limits=(0.01, 9)), events=1000)
    with pytest.warns(hc.HepcountWarning, match="integral of a Curve over a bin is off"):
        hc.Fitter(channel(text, [10] * 30, (counts, EDGES))).profile().best  # noqa: B018
    morph = Morph(hc.Formula("mass", MASS), gaussians(110, 125))
    (warning,) = validity_warnings(hc.Fitter(channel(morph, [10] * 30))._likelihood, np.array([[1.0], [126.0]]))
    assert warning.code == "beyond-templates"


def test_events_over_an_empty_background_are_reported_under_a_curve_too():
    with pytest.warns(hc.HepcountWarning, match="bin 29 .* the background is empty"):
        hc.Fitter(channel(background=[100] * 29 + [0]))
