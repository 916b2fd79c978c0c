"""Options that travel together, checked once."""

from __future__ import annotations

from typing import NamedTuple

from hepcount._util.checks import Seed, check_cl, check_integer, check_seed
from hepcount._util.parallel import Executor, check_executor

FEWEST_TOYS = 10


class ToyOptions(NamedTuple):
    toys: int
    seed: int
    executor: Executor | None = None


class Levels(NamedTuple):
    """Of intervals, and of upper limits."""

    cl: float
    limit_cl: float


def toy_options(toys: int, seed: Seed, executor: Executor | None) -> ToyOptions:
    check_executor(executor)
    return ToyOptions(check_integer(toys, "toys", minimum=FEWEST_TOYS), check_seed(seed), executor)


def levels(cl: float, limit_cl: float) -> Levels:
    return Levels(check_cl(cl), check_cl(limit_cl))
