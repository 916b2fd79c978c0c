"""Pre-fit and post-fit yields with their errors, back on the user's axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hepcount.arrays import Array, batches
from hepcount.bayes.inference import Inference
from hepcount.checks import check_choice
from hepcount.frequentist.hessian import fitted_covariance
from hepcount.frequentist.profile import Profile
from hepcount.model.curvature import check_dense
from hepcount.model.likelihood import Likelihood
from hepcount.model.yields import linear_map
from hepcount.studies.nuisances import HALVES, SUMMARY_DRAWS
from hepcount.tables import Printable, Table, format_measurement

if TYPE_CHECKING:
    import hist

#: Processes that only carry an uncertainty; they count in the totals and are not listed.
_SHIFTS = ("background_shift", "mc_stat_shift", "signal_mc_stat_shift")


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelYields:
    """Histograms of one channel. Their variances are the squared errors of the yields.

    Attributes
    ----------
    observed
        The data.
    signal, background, total
        The summed signals (mu included), the summed backgrounds, and both.
    backgrounds
        Each background process. A shift by ``covariance=`` belongs to none, and is in the sums only.
    flow
        The channel's flow option; with "keep" the flow bins of these histograms were fitted too.
    """

    observed: hist.Hist[Any]
    signal: hist.Hist[Any]
    background: hist.Hist[Any]
    total: hist.Hist[Any]
    backgrounds: Mapping[str, hist.Hist[Any]]
    flow: str


class Yields(Printable, Mapping[str, ChannelYields]):
    """`ChannelYields` by channel name, with the `stage` ("pre-fit" or "post-fit") and the `method`."""

    def __init__(self, channels: dict[str, ChannelYields], stage: str, method: str, rows: list[list[str]]) -> None:
        self._channels, self.stage, self.method, self._rows = channels, stage, method, rows

    def __getitem__(self, channel: str) -> ChannelYields:
        return self._channels[channel]

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    def plot(self, **options: Any) -> Any:
        """Draw the data over the stacked yields; see `hepcount.plot.yields`."""
        from hepcount import plot

        return plot.yields(self, **options)

    def _table(self) -> Table:
        header = ("channel", "observed", "total", "signal", "background")
        return Table(f"{self.stage.capitalize()} yields", header, self._rows, [self.method])


def yields(inference: Inference, profile: Profile, stage: str, half: str, rng: np.random.Generator) -> Yields:
    likelihood = inference.likelihood
    check_choice(half, HALVES, "half")
    sums = _Sums(likelihood)
    if check_choice(stage, ("pre-fit", "post-fit"), "stage") == "pre-fit":
        mean, variance = sums.linearised(likelihood.parameters.nominal, _prior_root(likelihood))
        method = "Nominal values at mu = 1; errors of the priors, propagated linearly."
    elif half == "profile":
        best = profile._minimum.x[:, 0]
        mean, variance = sums.linearised(best, _root(fitted_covariance(likelihood, best)))
        method = "Best fit; Hessian errors, propagated linearly. A parameter on its bound is held there."
    else:
        draws = inference.draws_for_summaries(SUMMARY_DRAWS, rng)
        mean, variance = sums.sampled(draws.flat)
        method = f"Posterior means and standard deviations, from {draws.method}."

    layout, channels, rows = likelihood.layout, {}, []
    for position, binning in enumerate(layout.channels):

        def histogram(key: Any, name: str, position: int = position) -> Any:
            part = sums.rows[position, key]
            return layout.channels[position].to_hist(mean[part][:-1], variance[part][:-1], name)

        counts = likelihood.counts[layout.bins_of(position)]
        channels[binning.channel] = ChannelYields(
            observed=binning.to_hist(counts, counts, "data"),
            signal=histogram("signal", "signal"),
            background=histogram("background", "background"),
            total=histogram("total", "total"),
            backgrounds={
                layout.processes[i].name: histogram(i, layout.processes[i].name) for i in sums.listed[position]
            },
            flow=binning.flow,
        )
        totals = [sums.rows[position, key].stop - 1 for key in ("total", "signal", "background")]
        rows.append(
            [
                binning.channel,
                f"{counts.sum():.12g}",
                *(format_measurement(mean[i], variance[i] ** 0.5) for i in totals),
            ]
        )
    return Yields(channels, stage, method, rows)


class _Sums:
    """One matrix from cells to every reported yield: for each channel and kind, its bins and then their sum."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        layout, cells = likelihood.layout, likelihood.yields.cells
        self.rows: dict[tuple[int, Any], slice] = {}
        self.listed: list[list[int]] = [[] for _ in layout.channels]
        for i, process in enumerate(layout.processes):
            if not process.is_signal and process.name not in _SHIFTS:
                self.listed[process.channel].append(i)
        rows, columns, start = [], [], 0
        for position, binning in enumerate(layout.channels):
            here = np.flatnonzero(layout.channel_of_bin[cells.bin] == position)
            kinds: dict[Any, Array] = {i: here[cells.process[here] == i] for i in self.listed[position]}
            kinds.update(total=here, signal=here[cells.is_signal[here]], background=here[~cells.is_signal[here]])
            for key, members in kinds.items():
                rows += [
                    start + cells.bin[members] - layout.offsets[position],
                    np.full(len(members), start + binning.size),
                ]
                columns += [members, members]
                self.rows[position, key] = slice(start, start := start + binning.size + 1)
        self._matrix = linear_map(np.concatenate(rows), np.concatenate(columns), 1.0, (start, len(cells.bin)))

    def linearised(self, x: Array, root: Array) -> tuple[Array, Array]:
        """Yields at x, and their variances for a covariance of root @ root.T."""
        model, variance = self._likelihood.yields, np.zeros(self._matrix.shape[0])
        for part in batches(root.shape[1], 2 * model.floats_per_point):
            up, down = (model.expand(x[:, None] + step * root[:, part]).cells for step in (1e-3, -1e-3))
            variance += ((self._matrix @ (up - down) / 2e-3) ** 2).sum(axis=1)
        return self._matrix @ model.expand(x[:, None]).cells[:, 0], variance

    def sampled(self, draws: Array) -> tuple[Array, Array]:
        origin = self._matrix @ self._likelihood.yields.expand(draws[:, :1]).cells
        first, second = np.zeros(len(origin)), np.zeros(len(origin))
        for at in self._likelihood.yields.expand_in_batches(draws):
            shifts = self._matrix @ at.cells - origin
            first, second = first + shifts.sum(axis=1), second + (shifts**2).sum(axis=1)
        first, second = first / draws.shape[1], second / draws.shape[1]
        return origin[:, 0] + first, np.maximum(second - first**2, 0)


def _root(covariance: Array) -> Array:
    std = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(std > 0, std, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.asarray(std[:, None] * directions * np.sqrt(np.maximum(variances, 0)))


def _prior_root(likelihood: Likelihood) -> Array:
    check_dense(likelihood)
    return likelihood.parameters.prior_root(np.arange(len(likelihood.parameters)))
