"""What can be wrong with a finished run, each with its cause."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hepcount._numerics.quantiles import weighted_quantiles
from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.planning import MAX_DIVERGENT, MAX_R_HAT, Outcome
from hepcount.bayes.mcmc.target import Target
from hepcount.errors import Advice, WarningText

#: The draws that are searched for negative processes.
_SEARCHED_DRAWS = 1000
#: Negative processes matter in a draw if flooring them would change its totals by this much in chi-squared.
_VISIBLE_CHI_SQUARED = 0.25
#: They carry weight if the limit without such draws differs by this share of its distance from the 5% quantile.
_NOTABLE_SHIFT = 0.05


def sampler_warnings(target: Target, outcome: Outcome, precision: float) -> Iterator[WarningText]:
    """About the chains themselves."""
    names = target.likelihood.parameters.names
    if outcome.errors.max(initial=0.0) > precision:
        name = target.prior.parameters[int(outcome.errors.argmax())]
        yield WarningText(
            "precision-not-met",
            f"the sampler stopped before it met the precision of {precision:.2%}: the limit on {name} has a Monte "
            f"Carlo error of {outcome.errors.max():.2%}",
        )
    if outcome.r_hat > MAX_R_HAT:
        yield WarningText(
            "poor-mixing",
            f"the chains mixed poorly (R-hat {outcome.r_hat:.2f} for {names[outcome.worst]!r}): the posterior may "
            "have several peaks or be improper, and its numbers cannot be trusted",
        )
    if outcome.run.divergent_share > MAX_DIVERGENT:
        yield WarningText(
            "divergences",
            f"{outcome.run.divergent_share:.1%} of the sampler's trajectories diverged, so it may have missed a "
            "narrow part of the posterior, and the quoted error may be too small",
        )


def tail_warnings(target: Target, outcome: Outcome) -> Iterator[WarningText]:
    """About a long tail that the chains have explored."""
    for name, posterior in zip(target.prior.parameters, outcome.posteriors, strict=True):
        median, limit, far = posterior.ppf([0.5, 0.95, 0.999])
        if far - median > 6 * (limit - median) and far > 3 * limit > 0:
            yield WarningText(
                "heavy-tail",
                f"the posterior of {name} is heavy-tailed (its 99.9% quantile is {far / limit:.0f} times the 95% "
                "limit), so its mean and standard deviation say little",
            )


def negative_process_warnings(target: Target, draws: Array) -> Iterator[WarningText]:
    """If a limit rests on draws in which a Shape takes a process below zero, and others make up for it."""
    yields, cells = target.likelihood.yields, target.likelihood.yields.cells
    is_exposed = np.isin(np.arange(len(cells.bin)), cells.shapes.target) & ~cells.is_floored & (cells.nominal >= 0)
    if not is_exposed.any() or not len(target.prior.parameters):
        return
    flat = draws.reshape(len(draws), -1)
    x = flat[:, np.unique(np.linspace(0, flat.shape[1] - 1, _SEARCHED_DRAWS).astype(int))]
    weights, is_affected, blame = target.weights(x), list[Array](), list[Array]()
    for at in yields.expand_in_batches(x):
        assert at.morphing is not None
        missing = np.where((at.morphing.templates < 0) & is_exposed[:, None], np.abs(at.cells), 0.0)
        totals = np.maximum(at.total, 0.0)
        change = np.maximum(at.total + yields.to_bins @ missing, 0.0) - totals
        is_affected.append((change**2 / (1 + totals)).sum(axis=0) > _VISIBLE_CHI_SQUARED)
        blame.append((np.minimum(missing, change[cells.bin]) / np.sqrt(1 + totals)[cells.bin]) @ is_affected[-1])
    affected, levels = np.concatenate(is_affected), np.array([0.05, 0.95])
    for name, values in zip(target.prior.parameters, x[target.coordinates.interest], strict=True):
        low, limit = weighted_quantiles(values, weights, levels)
        without = low if affected.all() else weighted_quantiles(values[~affected], weights[~affected], levels)[1]
        if abs(limit - without) > _NOTABLE_SHIFT * (limit - low):
            layout = target.likelihood.layout
            cell = int(np.argmax(sum(blame)))
            process, channel = layout.processes[cells.process[cell]], layout.channel_of_bin[cells.bin[cell]]
            yield WarningText(
                "negative-process",
                f"the limit on {name} rests in part on negative yields: in {weights @ affected / weights.sum():.1%} "
                f"of the posterior, Shapes take a process well below zero, above all {process.name!r} in channel "
                f"{layout.channels[channel].channel!r}. Compare with {Advice.FLOOR}, which keeps each at zero or more",
            )
            return
