"""The mathematics of curves: the integral of each named shape over a bin, quadrature, and starts from the counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import betainc, xlogy

from hepcount._util.arrays import Array
from hepcount.model.formula import BinIntegral, BinRule, Expression, call, column, number, parse

#: The points that a quadrature may take in each bin. From 8 on, they are panels of 8 Gauss-Legendre points.
QUADRATURE_POINTS = (2, 3, 4, 6, 8, 16, 32, 64, 128, 256, 512, 1024)
_PANEL = 8
#: A quadrature is fine enough if no bin is off by more than this share of its content plus this share of the total.
_BIN_TOLERANCE, _TOTAL_TOLERANCE = 1e-7, 1e-11
#: One that is off by more than this share of a bin is reported.
COARSE = 1e-4
#: The trapezoidal rule in ln t for the Voigt profile, which is good to 1e-6 out to 1e5 widths.
_VOIGT_LOGS = np.linspace(-18.0, 2.0, 72)

_LOW, _HIGH = column("low"), column("high")
_Sampled = tuple[dict[str, Array], Array]


def _formula(text: str, **parts: Expression) -> Expression:
    return parse(text).substituted(parts)


def _shape(integrand: Expression, rule: BinRule) -> BinIntegral:
    """A shape that adds up to 1 over the rule's bins."""
    return BinIntegral(integrand, *rule.sample(rule.edges, rule.points), total=1.0, is_non_negative=True, rule=rule)


def _ends(edges: Array, points: int) -> _Sampled:
    return {"low": edges[:-1, None], "high": edges[1:, None]}, np.ones((len(edges) - 1, 1))


def _pulls(mean: Expression, sigma: Expression) -> list[Expression]:
    """The two ends of a bin, in units of sigma from the mean."""
    return [_formula("(x - mean) / abs(sigma)", x=end, mean=mean, sigma=sigma) for end in (_LOW, _HIGH)]


def gaussian(edges: Array, mean: Expression, sigma: Expression) -> BinIntegral:
    return _shape(call("normal", *_pulls(mean, sigma)), BinRule(_ends, edges))


def crystal_ball(
    edges: Array, mean: Expression, sigma: Expression, alpha: Expression, n: Expression, tail: str
) -> BinIntegral:
    return _with_tails(edges, _pulls(mean, sigma), {-1 if tail == "low" else 1: (alpha, n)})


def double_crystal_ball(edges: Array, mean: Expression, sigma: Expression, *tails: Expression) -> BinIntegral:
    return _with_tails(edges, _pulls(mean, sigma), {-1: tails[:2], 1: tails[2:]})


def _with_tails(edges: Array, pulls: list[Expression], tails: Mapping[int, Sequence[Expression]]) -> BinIntegral:
    """A normal core with a power law on some sides. `tails` has alpha and n by side, which is -1 or 1.

    At d sigmas beyond its start a tail is exp(-alpha^2 / 2) (1 + alpha d / n)^-n, which is integrated in
    u = ln(1 + alpha d / n), so that any n is allowed.
    """
    core, total = pulls, number(0)
    for side, (alpha, n) in tails.items():
        depths = [call("positive", _formula(f"{side} * t - alpha", t=t, alpha=alpha)) for t in pulls]
        core = [_formula(f"t - {side} * d", t=t, d=d) for t, d in zip(core, depths, strict=True)]
        near, far = [_formula("log(1 + alpha * d / n)", alpha=alpha, d=d, n=n) for d in depths][::side]
        rest = call("exprel", _formula("(1 - n) * (far - near)", n=n, near=near, far=far))
        text = "total + n / alpha * exp((1 - n) * near - alpha**2 / 2) * (far - near) * rest"
        total = _formula(text, total=total, alpha=alpha, n=n, near=near, far=far, rest=rest)
    whole = _formula(f"{math.sqrt(2 * math.pi)} * core + tails", core=call("normal", *core), tails=total)
    return _shape(whole, BinRule(_ends, edges))


def breit_wigner(edges: Array, mass: Expression, width: Expression) -> BinIntegral:
    low, high = (call("atan", pull) for pull in _pulls(mass, _formula("width / 2", width=width)))
    return _shape(call("-", high, low), BinRule(_ends, edges))


def voigt(edges: Array, mass: Expression, width: Expression, sigma: Expression) -> BinIntegral:
    """A Cauchy variable of half width g is a normal one of sigma g / t, for a half-normal t. So the Voigt profile is a
    mixture of normals, whose integrals are exact however narrow it is."""
    both = _formula("sqrt(sigma**2 + (width / 2 / t)**2)", sigma=sigma, width=width, t=column("t"))
    return _shape(call("normal", *_pulls(mass, both)), BinRule(_voigt_mixture, edges))


def _voigt_mixture(edges: Array, points: int) -> _Sampled:
    t = np.tile(np.exp(_VOIGT_LOGS), (len(edges) - 1, 1))
    ends = {name: np.broadcast_to(end, t.shape) for name, end in _ends(edges, points)[0].items()}
    return ends | {"t": t}, t * np.exp(-0.5 * t * t)


def exponential(edges: Array, slope: Expression) -> BinIntegral:
    return _shape(_exponential(slope), BinRule(_from_first_edge, edges))


def power_law(edges: Array, index: Expression) -> BinIntegral:
    """x^-k dx is an exponential of slope k - 1 in ln x."""
    return _shape(_exponential(_formula("k - 1", k=index)), BinRule(_logarithms_from_first_edge, edges))


def _exponential(slope: Expression) -> Expression:
    rest = call("exprel", _formula("-k * width", k=slope, width=column("width")))
    return _formula("exp(-k * start) * rest", k=slope, start=column("start"), rest=rest)


def _from_first_edge(edges: Array, points: int) -> _Sampled:
    widths = np.diff(edges)[:, None]
    return {"start": edges[:-1, None] - edges[0], "width": widths}, widths


def _logarithms_from_first_edge(edges: Array, points: int) -> _Sampled:
    return _from_first_edge(np.log(edges), points)


def bernstein(edges: Array, *coefficients: Expression) -> BinIntegral:
    sample = partial(_bernstein_basis, degree=len(coefficients) - 1, low=edges[0], high=edges[-1])
    return BinIntegral(_linear(coefficients), *sample(edges, 0), total=1.0, rule=BinRule(sample, edges))


def bernstein_of_shares(edges: Array, *shares: Expression) -> BinIntegral:
    """Each coefficient is a share of what the earlier ones have left of 1, and the last one takes the rest."""
    coefficients, rest = [], number(1)
    for share in shares:
        coefficients.append(call("*", rest, share))
        rest = call("*", rest, call("-", number(1), share))
    return replace(bernstein(edges, *coefficients, rest), is_non_negative=True)


def _bernstein_basis(edges: Array, points: int, degree: int, low: float, high: float) -> _Sampled:
    """Each basis polynomial is proportional to a Beta density, with the same factor for all."""
    t = np.clip((edges[:, None] - low) / (high - low), 0, 1)
    basis = {str(i): np.diff(betainc(i + 1, degree - i + 1, t), axis=0) for i in range(degree + 1)}
    return basis, np.ones((len(edges) - 1, 1))


def _linear(coefficients: Sequence[Expression]) -> Expression:
    """The sum of each coefficient times the column of its number."""
    total, *others = (call("*", one, column(str(i))) for i, one in enumerate(coefficients))
    for term in others:
        total = call("+", total, term)
    return total


def dijet(edges: Array, *powers: Expression, sqrt_s: float) -> BinIntegral:
    sample = partial(_dijet_logarithms, powers=len(powers), sqrt_s=sqrt_s, origin=edges[0])
    return _shape(call("exp", _linear(powers)), BinRule(sample, edges, QUADRATURE_POINTS[0]))


def _dijet_logarithms(edges: Array, points: int, powers: int, sqrt_s: float, origin: float) -> _Sampled:
    """What each power multiplies in the curve's logarithm, less its value at the origin, so that nothing overflows."""
    nodes, weights = _gauss_legendre(edges, points)
    z, start = nodes["x"] / sqrt_s, origin / sqrt_s
    columns = {str(i): np.log(start) ** i - np.log(z) ** i for i in range(1, powers)}
    return {"0": np.log1p(-z) - np.log1p(-start)} | columns, weights


def any_formula(edges: Array, integrand: Expression, total: float | None) -> BinIntegral:
    """Of a formula in the column "x"."""
    rule = BinRule(_gauss_legendre, edges, QUADRATURE_POINTS[0])
    return BinIntegral(integrand, *rule.sample(edges, rule.points), total=total, rule=rule)


def _gauss_legendre(edges: Array, points: int) -> _Sampled:
    order = min(points, _PANEL)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    panels, widths = points // order, np.diff(edges)[:, None]
    places = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return {"x": edges[:-1, None] + widths * places}, widths * np.tile(weights, panels) / (2 * panels)


def with_points(integral: BinIntegral, points: int) -> BinIntegral:
    assert integral.rule is not None
    return integral.by_rule(integral.rule._replace(points=points))


def fine_enough(integral: BinIntegral, trials: Sequence[Mapping[str, float]]) -> BinIntegral:
    """With the fewest points that agree with the finest quadrature at all these values of the parameters."""
    finest, needed = with_points(integral, QUADRATURE_POINTS[-1]), list(QUADRATURE_POINTS)
    for values in trials:
        if not np.isfinite(exact := finest.evaluate(values)).all():
            continue
        tolerance = _BIN_TOLERANCE * np.abs(exact) + _TOTAL_TOLERANCE * np.abs(exact).sum()
        while len(needed) > 1 and not (np.abs(integral.evaluate(values) - exact) <= tolerance).all():
            del needed[0]
            integral = with_points(integral, needed[0])
    return integral


def quadrature_error(integral: BinIntegral, values: Mapping[str, float]) -> float:
    """The largest relative change of a bin under a finer quadrature. Bins that hardly count are judged by the total."""
    assert integral.rule is not None
    exact = with_points(integral, max(QUADRATURE_POINTS[-1], 2 * integral.rule.points)).evaluate(values)
    sizes = np.abs(exact) + _TOTAL_TOLERANCE / _BIN_TOLERANCE * np.abs(exact).sum()
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(integral.evaluate(values) - exact) / sizes).max())


def fit_to_counts(
    shape: BinIntegral, start: Mapping[str, float], counts: Array, limits: tuple[float, float]
) -> dict[str, float]:
    """The parameters at which a shape fits the counts best, by least squares of the bins' signed root deviances."""
    from scipy.optimize import least_squares

    shape, names = with_points(shape, _PANEL) if shape.is_quadrature else shape, shape.integrand.names

    def residuals_and_slopes(x: Array) -> tuple[Array, Array]:
        shares, slopes = shape.with_slopes(dict(zip(names, x, strict=True)))
        mean = np.maximum(counts.sum() * shares[:, 0], 1e-300)
        deviances = 2 * (mean - counts + xlogy(counts, counts / mean))
        roots = np.sign(mean - counts) * np.sqrt(np.maximum(deviances, 0))
        by_mean = np.where(np.abs(roots) > 1e-2, (1 - counts / mean) / roots, mean**-0.5)
        return roots, np.nan_to_num(by_mean[:, None] * counts.sum() * slopes[..., 0], posinf=0.0, neginf=0.0)

    with np.errstate(all="ignore"):
        best = least_squares(
            lambda x: residuals_and_slopes(x)[0],
            [start[name] for name in names],
            lambda x: residuals_and_slopes(x)[1],
            limits,
            x_scale="jac",
        )
    # Six digits are the same on every machine, which the hash of a model relies on.
    return {name: float(f"{value:.6g}") for name, value in zip(names, best.x, strict=True)}


#: The integral of each named shape, from the edges and its arguments in order.
NAMED: dict[str, Callable[..., BinIntegral]] = {
    shape.__name__: shape
    for shape in (
        gaussian,
        crystal_ball,
        double_crystal_ball,
        breit_wigner,
        voigt,
        exponential,
        power_law,
        bernstein,
        dijet,
    )
}
