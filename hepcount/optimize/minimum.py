"""What a descent is given and what it finds, and the rules that the general and the compiled one share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array

#: In -ln L. It leaves a parameter within about 1e-5 of its error.
TOLERANCE = 1e-10
#: In -ln L: the tolerance of fits that only have to tell minima apart and rank them.
ROUGH = 1e-4
#: In -ln L: a minimum counts as lower than another from this difference on. Less would move no printed number.
LOWER = 1e-5
#: Armijo's rule: a step must bring this share of the decrease that its slope promises.
SUFFICIENT_DECREASE = 0.1
#: The relative rounding of the objective.
NOISE = 1e-12
#: A fit that rounding stops this close to its minimum, in -ln L, has converged.
ROUNDING_FLOOR = 1e-6
#: In units of a parameter's rough width. It keeps a direction that the data say nothing about from being singular.
RIDGE = 1e-10
#: A fit's last step is not evaluated. So it is left out if it moves a nonlinear parameter by more than this fraction
#: of its rough width, as it does where the yields have no slope.
LONGEST_LAST_STEP = 0.1
#: An empty bin's term is straight; this share of one event's curvature keeps steps finite.
EMPTY_BIN_CURVATURE = 1e-4


class ParameterBox(NamedTuple):
    """Each parameter's limits, whether it is fixed, and its `RIDGE` and `LONGEST_LAST_STEP` in its own units."""

    lower: Array
    upper: Array
    fixed: Array
    ridge: Array
    longest_last_step: Array


class Minimum(NamedTuple):
    """N fits: points (P, N), half deviances, whether each converged, and the slope by fixed parameters."""

    x: Array
    value: Array
    converged: Array
    slope: Array

    def is_below(self, value: Array | float, tolerance: float = 0.0) -> Array:
        """Which fits found a lower minimum than `value`, beyond the `tolerance` that they were made with."""
        return np.asarray(self.value < value - LOWER - tolerance)

    def take(self, columns: Array | list[int] | slice) -> Minimum:
        return Minimum(*(part[..., columns] for part in self))

    @staticmethod
    def join(parts: list[Minimum]) -> Minimum:
        return (
            parts[0]
            if len(parts) == 1
            else Minimum(*(np.concatenate(one, axis=-1) for one in zip(*parts, strict=True)))
        )

    def put(self, columns: Array | list[int], other: Minimum) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., columns] = theirs
