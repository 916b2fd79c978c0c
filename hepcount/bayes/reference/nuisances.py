"""Moved."""

from hepcount.bayes.marginal.nuisances import NuisanceMap as NuisanceMap
