"""Moved."""

from hepcount.bayes.marginal.model import LEAST_ALLOWED, Cut, InformationNode, MarginalModel, PriorPoints

Node = InformationNode
__all__ = ["LEAST_ALLOWED", "Cut", "MarginalModel", "Node", "PriorPoints"]
