"""Whether chains agree, and how many independent draws they are worth: Vehtari et al., arXiv:1903.08008."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import ndtri

from hepcount._util.arrays import Array, frozen
from hepcount._util.records import Record
from hepcount._util.tables import Number, Table

_MOST_ROWS_SHOWN = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnostics(Record):
    """How well the Markov chains behind a posterior mixed, as ArviZ and Stan define it (arXiv:1903.08008).

    Attributes
    ----------
    parameters
        The names of the parameters that were sampled. Each array has one entry for each.
    r_hat
        The rank-normalised split R-hat: near 1 if all chains cover the same range. Above 1.05 the result warns.
    ess_bulk, ess_tail
        The numbers of independent draws that would give the centre, and the 5% and 95% quantiles, as precisely.
    chains, length
        The number of chains, and of draws in each.
    divergent_share
        The share of the trajectories that diverged.
    """

    parameters: tuple[str, ...]
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array
    chains: int
    length: int
    divergent_share: float

    def _table(self) -> Table:
        """The first parameter, and those that mixed worst."""
        worst = np.union1d([0], np.argsort(-self.r_hat)[: _MOST_ROWS_SHOWN - 1]).astype(int)
        if len(self.parameters) <= _MOST_ROWS_SHOWN:
            return self._full_table()
        return self._rows(worst, [f"The other {len(self.parameters) - len(worst):,} parameters have a smaller R-hat."])

    def _full_table(self) -> Table:
        return self._rows(np.arange(len(self.parameters)), [])

    def _rows(self, shown: Array, notes: list[str]) -> Table:
        sizes = np.nan_to_num([self.ess_bulk, self.ess_tail]).round().astype(int).T.tolist()
        rows = [(self.parameters[i], Number(self.r_hat[i], decimals=3), *map(Number, sizes[i])) for i in shown]
        notes = [*notes, f"{self.divergent_share:.2%} of the trajectories diverged.", *self._notes()]
        return Table("Diagnostics of the Markov chains", ("parameter", "R-hat", "bulk ESS", "tail ESS"), rows, notes)


def diagnose(
    names: Sequence[str], draws: Array, divergent_share: float, method: str, warnings: tuple[str, ...]
) -> Diagnostics:
    """Of draws (P, chains, length)."""
    tails = [min(effective_size(_halves(row <= np.quantile(row, q))) for q in (0.05, 0.95)) for row in draws]
    return Diagnostics(
        parameters=tuple(names),
        r_hat=frozen([r_hat(row) for row in draws]),
        ess_bulk=frozen([effective_size(_normal_scores(_halves(row))) for row in draws]),
        ess_tail=frozen(tails),
        chains=draws.shape[1],
        length=draws.shape[2],
        divergent_share=divergent_share,
        method=method,
        warnings=warnings,
    )


def r_hat(draws: Array) -> float:
    """Of one quantity (chains, length): the larger of those of its ranks and of its distance from the median."""
    halves = _halves(draws)
    return float(max(_r_hat_of_halves(_normal_scores(v)) for v in (halves, np.abs(halves - np.median(halves)))))


def plain_r_hat(draws: Array) -> Array:
    """The same without ranks, for (..., chains, length). It is far quicker, and tells which to look at."""
    halves = _halves(draws)
    centred = halves - halves.mean(axis=(-2, -1), keepdims=True)
    return np.maximum(_r_hat_of_halves(centred), _r_hat_of_halves(np.abs(centred)))


def effective_size(draws: Array) -> float:
    """Of (chains, length), by Geyer's initial monotone sequence of autocorrelations."""
    length, means = draws.shape[1], draws.mean(axis=1, keepdims=True)
    spectrum = np.abs(scipy.fft.rfft(draws - means, scipy.fft.next_fast_len(2 * length))) ** 2
    covariance = scipy.fft.irfft(spectrum.mean(axis=0), scipy.fft.next_fast_len(2 * length))[:length] / length
    if not (variance := covariance[0] + means.var(ddof=1)) > 0:
        return np.nan
    correlation = np.append(1.0, 1 - (covariance[0] * length / (length - 1) - covariance[1:]) / variance)
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def _halves(draws: Array) -> Array:
    length = draws.shape[-1] // 2
    return np.concatenate([draws[..., :length], draws[..., -length:]], axis=-2)


def _normal_scores(draws: Array) -> Array:
    """A refused move repeats a draw; equal draws share their mean rank."""
    _, place, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape))


def _r_hat_of_halves(halves: Array) -> Array:
    within, between = halves.var(axis=-1, ddof=1).mean(axis=-1), halves.mean(axis=-1).var(axis=-1, ddof=1)
    return np.asarray(np.sqrt(1 - 1 / halves.shape[-1] + between / np.maximum(within, 1e-300)))
