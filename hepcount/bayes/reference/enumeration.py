"""Moved."""

from hepcount.bayes.marginal.enumeration import Enumeration as Enumeration
