"""What can be wrong with a posterior although the chains are sound: heavy tails, and negative yields.

If the signal can vanish within its uncertainties, the marginal likelihood falls only as 1/mu, and a flat prior leaves
the same probability in every decade. Laplace's approximation along the profile measures that probability far beyond
the reach of the chains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hepcount._numerics.quantiles import weighted_quantiles
from hepcount._util.arrays import Array, batches
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.bayes.priors import Prior
from hepcount.distributions.univariate import Distribution
from hepcount.errors import Advice, WarningText
from hepcount.likelihood.curvature import effective_information
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.model.parameters import Kind
from hepcount.optimize.fit import Effort, fit

IMPROPER = "improper-posterior"
#: Where the profile is probed, in units of the mode's distance from zero plus the likelihood's width.
_FACTORS = (1, 2, 4, 10, 30, 100, 1e3, 1e4)
#: A tail is harmless once its probability per unit of ln(mu) is below this share of the largest such value.
_HARMLESS = 2e-4
#: It is improper if that probability keeps the first share from one decade to the next, and the second of the largest.
_LEVEL, _DECISIVE = 0.85, 3e-3
#: A signal that can vanish within this many sigmas of its systematics makes a heavy tail.
_SAFE_SIGMAS = 3.0
#: The draws that are searched for negative processes.
_SEARCHED_DRAWS = 1000
#: Negative processes matter in a draw if flooring them would change its totals by this much in chi-squared.
_VISIBLE_CHI_SQUARED = 0.25
#: They carry weight if the limit without such draws differs by this share of its distance from the 5% quantile.
_NOTABLE_SHIFT = 0.05


def inspect_tails(coordinates: Coordinates, prior: Prior, mode: Array) -> Iterator[WarningText]:
    """At most one warning for each parameter of interest; its code is `IMPROPER` if the tail has no end."""
    for axis in prior._axes:
        poi = ParameterOfInterest(coordinates.likelihood, axis.name)
        if math.isfinite(axis.std) or poi.is_constrained or _is_certain(poi):
            continue
        sides = [side for side, end in ((1, axis.upper), (-1, axis.lower)) if math.isinf(end)]
        shares = max((_shares(coordinates, prior, poi, mode, side) for side in sides), key=len, default=np.ones(0))
        start = f"the posterior of {poi.name} is" if len(prior._axes) > 1 else "the posterior is"
        if len(shares) == len(_FACTORS) and shares[-1] > max(_LEVEL * shares[-2], _DECISIVE):
            yield WarningText(
                IMPROPER,
                f"{start} improper with the {prior.description}: the signal can vanish within its uncertainties, or "
                "other parameters can make up for it. That leaves a heavy tail with no end, so there is no mean and "
                "no limit. Use the reference prior or a proper one",
            )
            continue
        distance = _distance_to_no_signal(poi) if sides and poi.is_linear else math.inf
        if len(shares) > _FACTORS.index(100) + 1 or distance < _SAFE_SIGMAS:
            how = f"vanish at about {distance:.1f} sigma" if distance < _SAFE_SIGMAS else "all but vanish"
            cause = f"the signal can {how} within its uncertainties, so the limit rests on the tails of those and"
            if not poi.is_linear:
                cause = f"the yields level off at large {poi.name}, so its mean and limit rest on the tail"
            yield WarningText(
                "heavy-tail",
                f"{start} heavy-tailed with the {prior.description}: {cause} of the prior. "
                "Compare priors before you quote it",
            )


def _is_certain(poi: ParameterOfInterest) -> bool:
    """Whether the signal is known, and no free parameter can cancel it."""
    parameters, structure = poi.likelihood.parameters, poi.likelihood.structure
    is_signal = structure.cells_scaled_by(poi.index)
    if poi.index in structure.formula_rows or not poi.is_linear:
        return False
    if structure.can_be_negative[structure.bins_of(is_signal)].all() and len(parameters.of_kind(Kind.FREE)) > 1:
        return False
    return len(structure.rows_acting_on(is_signal)) == 1


def _shares(coordinates: Coordinates, prior: Prior, poi: ParameterOfInterest, mode: Array, side: int) -> Array:
    """The probability per unit of ln(mu) at each of `_FACTORS`, over the largest; for as long as it matters."""
    likelihood, x, masses = poi.likelihood, mode[:, None], list[float]()
    for factor in _FACTORS:
        distance = factor * (abs(mode[poi.index]) + poi.scale)
        value = side * distance + (mode[poi.index] if side * mode[poi.index] < 0 else 0.0)
        found = fit(likelihood, fix={poi.index: value}, start=x, tolerance=1e-3, effort=Effort.QUICK)
        x, mass = found.x, -math.inf
        if np.isfinite(found.value[0]):
            # Another parameter of interest may sit on a limit, where its prior has a pole.
            point = coordinates.place(coordinates.near(x)).x[coordinates.interest]
            volume = coordinates.log_volume(x[:, 0], poi.index)
            mass = float(prior._log_density(point)[0] + math.log(distance) - found.value[0] + volume)
        masses.append(mass)
        if not mass > max(masses) + math.log(_HARMLESS):
            break
    return np.asarray(np.exp(np.array(masses) - max(*masses, -1e300)))


def _distance_to_no_signal(poi: ParameterOfInterest) -> float:
    """In sigmas of the linear systematics, to where the bins that measure the parameter expect no signal."""
    parameters, yields, structure = poi.likelihood.parameters, poi.likelihood.yields, poi.likelihood.structure
    rows = structure.linear_rows_on(structure.cells_scaled_by(poi.index))
    rows = np.intersect1d(rows, np.flatnonzero(np.isin(parameters.kind, (Kind.NORMAL, Kind.CORRELATED))))
    rows = rows[~parameters.fixed[rows]]
    if not len(rows):
        return math.inf
    weights = effective_information(poi, np.array([poi.scale]))[1][:, 0]
    nominal, losses = weights @ poi.signal, np.zeros(len(rows))
    for part in batches(len(rows), yields.floats_per_point):
        for side in (-1, 1):
            x = np.repeat(parameters.prior_mean[:, None], part.stop - part.start, axis=1)
            x[rows[part], np.arange(x.shape[1])] += side * parameters.sigma[rows[part]]
            losses[part] = np.maximum(losses[part], nominal - weights @ poi.signal_and_background(x)[0])
    return float(nominal / np.linalg.norm(losses)) if losses.any() and nominal > 0 else math.inf


def tail_warnings(target: Target, posteriors: Sequence[Distribution]) -> Iterator[WarningText]:
    """About a long tail that the chains have explored."""
    for name, posterior in zip(target.prior.parameters, posteriors, strict=True):
        median, limit, far = posterior.ppf([0.5, 0.95, 0.999])
        if far - median > 6 * (limit - median) and far > 3 * limit > 0:
            yield WarningText(
                "heavy-tail",
                f"the posterior of {name} is heavy-tailed (its 99.9% quantile is {far / limit:.0f} times the 95% "
                "limit), so its mean and standard deviation say little",
            )


def negative_process_warnings(target: Target, draws: Array) -> Iterator[WarningText]:
    """If a limit rests on draws in which a Shape takes a process below zero, and others make up for it."""
    structure, layout = target.likelihood.structure, target.likelihood.layout
    signed = np.flatnonzero(target.likelihood.parameters.lower < 0)
    is_exposed = structure.can_change_sign & (structure.nominal >= 0) & ~structure.cells_scaled_by(signed)
    if not is_exposed.any() or not len(target.prior.parameters):
        return
    flat = draws.reshape(len(draws), -1)
    x = flat[:, np.unique(np.linspace(0, flat.shape[1] - 1, _SEARCHED_DRAWS).astype(int))]
    weights, is_affected, blame = target.weights(x), list[Array](), list[Array]()
    for part in batches(x.shape[1], target.likelihood.yields.floats_per_point):
        cells = structure.cell_yields(x[:, part])
        missing, totals = np.maximum(-cells, 0.0) * is_exposed[:, None], structure.sum_by_bin(cells)
        change = np.maximum(totals + structure.sum_by_bin(missing), 0.0) - np.maximum(totals, 0.0)
        errors, bins = np.sqrt(1 + np.maximum(totals, 0.0)), structure.bin_of_cell
        is_affected.append(((change / errors) ** 2).sum(axis=0) > _VISIBLE_CHI_SQUARED)
        blame.append((np.minimum(missing, change[bins]) / errors[bins]) @ is_affected[-1])
    affected, levels = np.concatenate(is_affected), np.array([0.05, 0.95])
    for name, values in zip(target.prior.parameters, x[target.coordinates.interest], strict=True):
        low, limit = weighted_quantiles(values, weights, levels)
        without = low if affected.all() else weighted_quantiles(values[~affected], weights[~affected], levels)[1]
        if abs(limit - without) > _NOTABLE_SHIFT * (limit - low):
            cell = int(np.argmax(sum(blame)))
            process, channel = (
                layout.processes[structure.process_of_cell[cell]],
                layout.channel_of_bin[structure.bin_of_cell[cell]],
            )
            yield WarningText(
                "negative-process",
                f"the limit on {name} rests in part on negative yields: in {weights @ affected / weights.sum():.1%} "
                f"of the posterior, Shapes take a process well below zero, above all {process.name!r} in channel "
                f"{layout.channels[channel].channel!r}. Compare with {Advice.FLOOR}, which keeps each at zero or more",
            )
            return
