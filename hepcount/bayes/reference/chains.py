"""Moved."""

from typing import Any

from hepcount.bayes.marginal.scores import ToyPosteriors


def _toys(*parts: Any) -> Any:
    return parts


def evaluate(toys: Any) -> Any:
    return ToyPosteriors(*toys[:3], toys[4]).at_position(toys[3])


Toys = _toys
