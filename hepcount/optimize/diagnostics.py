"""Warnings about a fit that converged, but that no result should rest on in silence."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from scipy.special import chdtri

from hepcount._util.arrays import Array
from hepcount.errors import Advice, WarningText
from hepcount.likelihood.constraints import poisson_terms
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.likelihood.validity import validity_warnings
from hepcount.model.terms.remarks import shared_error_warnings
from hepcount.optimize.minimum import Minimum

#: In standard deviations. Variations are given at one, so this far out they say nothing.
_FARTHEST_PULL = 6.0
#: The chance of a deviance six standard deviations out.
_HOPELESS = 1e-9
#: The mean Poisson deviance of one bin is largest near 1.3 expected events, where chi-squared has 1.
_MOST_DEVIANCE_PER_BIN = 1.16
#: Below this expectation the median count is zero.
_MOSTLY_EMPTY = math.log(2)
#: A total below this share of the count is kept above zero by the logarithm alone.
_NEARLY_EMPTIED = 0.2


def best_fit_warnings(likelihood: Likelihood, best: Minimum) -> tuple[WarningText, ...]:
    """For the best fit to the observed data."""
    found = (*_poor_fit_warnings(likelihood, best), *pull_warnings(likelihood, best))
    if not len(likelihood.terms.shared_errors.cell):
        return found
    return (*found, *shared_error_warnings(likelihood.terms, likelihood.predicted.expand(best.x).cells[:, 0]))


def conditional_fit_warnings(likelihood: Likelihood, found: Minimum, held: Collection[int]) -> tuple[WarningText, ...]:
    """For fits to the observed data with the parameters in `held` at given values."""
    return (*pull_warnings(likelihood, found, held), *_sparse_bin_warnings(likelihood, found))


def pull_warnings(likelihood: Likelihood, found: Minimum, held: Collection[int] = ()) -> tuple[WarningText, ...]:
    """A fit that pulls a systematic this far has left what its variations describe, and has many minima.

    Of several fits, with the parameters in `held` at given values, the worst is named.
    """
    parameters, rows = likelihood.parameters, np.setdiff1d(likelihood.structure.systematics, list(held)).astype(int)
    if not (x := found.x[:, np.isfinite(found.value)]).size:
        return ()
    pulls = np.abs(x[rows] - parameters.nominal[rows, None]) / parameters.sigma[rows, None]
    if pulls.max(initial=0) < _FARTHEST_PULL:
        return validity_warnings(likelihood, x)
    row, column = np.unravel_index(pulls.argmax(), pulls.shape)
    where = ", ".join(f"{parameters.names[index]} = {x[index, column]:.4g}" for index in held)
    text = (
        f"{f'the fit at {where}' if where else 'the best fit'} pulls {parameters.names[rows[row]]!r} by "
        f"{pulls.max():.0f} sigma, where its variations are extrapolated and a better fit may exist; the result is "
        "only a rough one"
    )
    return (WarningText("large-pull", text), *validity_warnings(likelihood, x))


def nearly_emptied_bins(likelihood: Likelihood, data: Data, x: Array) -> Array:
    """A mask (B, N) of the bins in which only a fraction of an event keeps Shapes from taking the total to zero."""
    is_sparse = likelihood.structure.is_floored[:, None] & (data.counts > 0) & (data.counts < _MOSTLY_EMPTY)
    if not is_sparse.any():
        return np.zeros((len(is_sparse), x.shape[1]), dtype=bool)
    with np.errstate(all="ignore"):
        at, floors = likelihood.yields.expand(x), likelihood.yields.process_floors
        if at.morphing is not None and floors is not None:
            # A datacard's floor is above zero, so a Shape that has reached it is held up no longer.
            is_sparse = is_sparse & (
                likelihood.structure.sum_by_bin((at.morphing.templates < floors) * floors.clip(0)) == 0
            )
        return np.asarray(
            is_sparse & (at.total < _NEARLY_EMPTIED * np.minimum(data.counts, likelihood.yields.unshaped_total(at)))
        )


def _sparse_bin_warnings(likelihood: Likelihood, found: Minimum) -> tuple[WarningText, ...]:
    """The likelihood's own counts can be fractions of an event if they are Asimov data."""
    if not len(bins := np.flatnonzero(nearly_emptied_bins(likelihood, likelihood.data, found.x).any(axis=1))):
        return ()
    text = (
        f"{likelihood.layout.where(int(bins[0]))}: its {likelihood.counts[bins[0]]:.2g} events keep a Shape from "
        "emptying it, which tightens this result; most real data would have none there, so merge it with a neighbour"
    )
    return (WarningText("fraction-of-an-event", text),)


def _poor_fit_warnings(likelihood: Likelihood, best: Minimum) -> tuple[WarningText, ...]:
    """The saturated-model test, with a threshold that no fluctuation reaches."""
    layout, counts, deviance = likelihood.layout, likelihood.counts, 2 * float(best.value[0])
    bins = max(int(layout.fitted_bins.sum()), 1)
    if not deviance > _MOST_DEVIANCE_PER_BIN * chdtri(bins, _HOPELESS):
        return ()
    # The fit may have bent its parameters towards the bin at fault, so that is looked for before the fit too.
    before = best.x.copy()
    is_constrained = np.isfinite(likelihood.parameters.prior_std)
    before[is_constrained, 0] = likelihood.parameters.nominal[is_constrained]
    expected = likelihood.expected(before)[:, 0]
    worst = int(poisson_terms(expected[None, :], counts[None, :])[0].argmax())
    channel = int(layout.channel_of_bin[worst])
    advice = "check the inputs"
    if channel < len(layout.channels) and not counts[layout.bins_of(channel)].any():
        mask = Advice.MASK.about(layout.channels[channel].channel)
        advice = f"if this channel's data were never filled, mask it with {mask}"
    misfit = f"{counts[worst]:g} events where {expected[worst]:.4g} are expected"
    if channel == len(layout.channels):
        misfit = f"a pull of {(expected[worst] - counts[worst]) / counts[worst] ** 0.5:.3g}"
    text = (
        f"the model cannot describe the counts (the best fit has a deviance of {deviance:.4g} in {bins:,} "
        f"{'bins' if bins > 1 else 'bin'}), so no result means much. The worst is {layout.where(worst)}, with "
        f"{misfit}; {advice}"
    )
    return (WarningText("poor-fit", text),)
