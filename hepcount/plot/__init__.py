"""Figures of hepcount's results, in the styles of mplhep.

Each function takes a record and, optionally, the axes to draw on. It returns a `Drawing` and leaves
matplotlib's settings as they were. All of them take these keywords:

style
    "ROOT" (the default), "ATLAS", "CMS", "LHCb" or "ALICE".
experiment, status
    Texts such as "CMS" and "Preliminary". A style alone prints neither.
luminosity, energy
    Numbers in inverse femtobarn and TeV, or texts with their own units.
labels
    What to print for the names of parameters, channels, processes and methods, with LaTeX between
    dollar signs. A name without a label is printed as it stands.
"""

from hepcount.plot._canvas import Drawing
from hepcount.plot._densities import density, marginals
from hepcount.plot._limits import cls_scan, expected_limit, limit_scan
from hepcount.plot._methods import comparison, coverage, prior_sensitivity
from hepcount.plot._parameters import correlations, impacts, pulls
from hepcount.plot._regions import corner, joint, pairs
from hepcount.plot._result import result
from hepcount.plot._yields import yields

__all__ = [
    "Drawing",
    "cls_scan",
    "comparison",
    "corner",
    "correlations",
    "coverage",
    "density",
    "expected_limit",
    "impacts",
    "joint",
    "limit_scan",
    "marginals",
    "pairs",
    "prior_sensitivity",
    "pulls",
    "result",
    "yields",
]
