"""The joint distribution of two quantities, on a grid of cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_cl, check_covariance, check_name
from hepcount._util.drawable import Drawable
from hepcount._util.records import Storable
from hepcount._util.tables import Printable, Table, format_measurement
from hepcount.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class JointDensity(Storable, Printable, Drawable):
    """A two-dimensional marginal distribution.

    Parameters
    ----------
    names
        The quantities along x and y.
    x_edges, y_edges
        The edges of the cells.
    probability
        The probability in each cell, of shape (nx, ny). What is missing from 1 lies outside the grid.
    method
        How it was made.
    moments
        The two means and their covariance matrix, where these are known better than the grid gives them.
    """

    names: tuple[str, str]
    x_edges: Array
    y_edges: Array
    probability: Array
    method: str
    moments: tuple[Array, Array] | None = None

    _figure = "joint"

    def __post_init__(self) -> None:
        if isinstance(self.names, str) or len(self.names) != 2:
            raise InputError(f"names must be a pair of strings, not {self.names!r}")
        x, y = _check_edges(self.x_edges, "x_edges"), _check_edges(self.y_edges, "y_edges")
        mass = frozen(as_floats(self.probability, "probability"))
        if mass.shape != (len(x) - 1, len(y) - 1):
            raise InputError(f"probability has shape {mass.shape}, but the edges make {(len(x) - 1, len(y) - 1)} cells")
        if not ((mass >= 0).all() and 0 < mass.sum() < 1 + 1e-6):
            raise InputError(
                "probability must hold cell probabilities, which are not negative and add up to at most 1, "
                f"but the smallest is {mass.min():g} and the sum {mass.sum():g}"
            )
        names = tuple(check_name(name, "each of the names") for name in self.names)
        checked: dict[str, Any] = {"names": names, "x_edges": x, "y_edges": y, "probability": mass}
        if self.moments is not None:
            mean = as_floats(self.moments[0], "the means in moments")
            if mean.shape != (2,) or not np.isfinite(mean).all():
                raise InputError(f"moments must begin with two finite means, not {mean.tolist()}")
            checked["moments"] = (
                frozen(mean),
                frozen(check_covariance(self.moments[1], 2, "the covariance in moments")),
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def density(self) -> Array:
        """The average density in each cell."""
        return frozen(self.probability / np.outer(np.diff(self.x_edges), np.diff(self.y_edges)))

    def mean(self) -> Array:
        """The two expectation values.

        Returns
        -------
        array
            That of x, and that of y.
        """
        return (self.moments or self._grid_moments())[0]

    def cov(self) -> Array:
        """The covariance of x and y.

        Returns
        -------
        array
            The 2 x 2 matrix.
        """
        return (self.moments or self._grid_moments())[1]

    def correlation(self) -> float:
        """The linear correlation coefficient.

        Returns
        -------
        float
            From -1 to 1.
        """
        covariance = self.cov()
        stds = np.sqrt(np.diag(covariance))
        if not stds.all():
            raise InputError(f"{self.names[int(stds.argmin())]} does not vary, so it has no correlation")
        return float(np.clip(covariance[0, 1] / stds[0] / stds[1], -1, 1))

    def levels(self, cls: Sequence[float] = (0.683, 0.955, 0.997)) -> Array:
        """The density thresholds of the smallest regions that hold these probabilities.

        The cells with ``density >= level`` are the fewest, densest first, that hold at least that much.

        Parameters
        ----------
        cls
            The probabilities.

        Returns
        -------
        array
            One threshold for each, in their order.
        """
        wanted = np.array([check_cl(cl) for cl in as_floats(cls, "cls").ravel()])
        density = self.density.ravel()
        order = np.argsort(-density)
        held = np.cumsum(self.probability.ravel()[order])
        last = np.searchsorted(held, wanted * (1 - 1e-12))
        if (last == len(held)).any():
            raise InputError(f"the grid holds a probability of {held[-1]:.8g}, too little for cl={wanted.max():.10g}")
        return frozen(density[order[last]])

    def _grid_moments(self) -> tuple[Array, Array]:
        """With each cell's probability at its centre."""
        mass = self.probability / self.probability.sum()
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (self.x_edges, self.y_edges))
        along_x, along_y = mass.sum(axis=1), mass.sum(axis=0)
        mean = along_x @ x, along_y @ y
        dx, dy = x - mean[0], y - mean[1]
        cross = dx @ mass @ dy
        return frozen(mean), frozen([[along_x @ dx**2, cross], [cross, along_y @ dy**2]])

    def _table(self) -> Table:
        stds = np.sqrt(np.diag(self.cov()))
        rows = [[name, format_measurement(*pair)] for name, *pair in zip(self.names, self.mean(), stds, strict=True)]
        if stds.all():
            rows.append(["correlation", f"{self.correlation():.3f}"])
        nx, ny = self.probability.shape
        return Table(f"Joint density on {nx} x {ny} cells ({self.method})", [], rows)


def _check_edges(edges: Any, what: str) -> Array:
    values = as_floats(edges, what)
    if values.ndim != 1 or len(values) < 2 or not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise InputError(f"{what} must be at least two finite numbers that increase")
    return frozen(values)
