"""What changes a sample's yields. Modifiers of one name are one parameter, everywhere."""

from hepcount.model.modifiers.base import Modifier, Scale, with_parameter
from hepcount.model.modifiers.factors import Factor, Formula, Free, Strength, factor_of
from hepcount.model.modifiers.systematics import CombineNorm, Norm, Shape

__all__ = [
    "CombineNorm",
    "Factor",
    "Formula",
    "Free",
    "Modifier",
    "Norm",
    "Scale",
    "Shape",
    "Strength",
    "factor_of",
    "with_parameter",
]
