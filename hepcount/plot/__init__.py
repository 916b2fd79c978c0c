"""Figures of hepcount's results, in the styles of mplhep.

Each function takes a record and, optionally, the axes to draw on. It returns a `Drawing` and leaves
matplotlib's settings as they were. A record's ``plot()`` calls the function that is named after it: `yields` for
`Yields`, `cls_scan` for a `CLsLimit`, `likelihood_scan` for a `Profile`, and `density` for a distribution.

All of them take these keywords:

ax
    The axes to draw on; by default, a new figure.
style
    "ROOT" (the default), "ATLAS", "CMS", "LHCb" or "ALICE".
experiment, status
    Texts such as "CMS" and "Preliminary". A style alone prints neither.
luminosity, energy
    Numbers in inverse femtobarn and TeV, or texts with their own units. Where each channel has a panel,
    the luminosity may be a mapping from patterns of channels.
labels
    What to print for the names of parameters, channels, processes and methods, with LaTeX between
    dollar signs. A name without a label is printed as it stands.
notes, warnings
    True prints remarks, such as "The 20 largest of 130", or the record's warnings too, inside the frame.
"""

from hepcount.plot._densities import density, marginals, prior
from hepcount.plot._fit import likelihood_scan, result, summary
from hepcount.plot._frame.canvas import Drawing
from hepcount.plot._histograms.templates import templates
from hepcount.plot._histograms.yields import yields
from hepcount.plot._limit_scan import limit_scan
from hepcount.plot._limits import cls_scan, expected_limit
from hepcount.plot._methods import comparison, coverage, prior_sensitivity
from hepcount.plot._nuisances import correlations, impacts, pulls
from hepcount.plot._predictions import efficiency, predictive
from hepcount.plot._regions import contours, corner, joint, pairs
from hepcount.plot._searches import explanation, significance_scan
from hepcount.plot._unfolding import spectrum, tau_scan

__all__ = [
    "Drawing",
    "cls_scan",
    "comparison",
    "contours",
    "corner",
    "correlations",
    "coverage",
    "density",
    "efficiency",
    "expected_limit",
    "explanation",
    "impacts",
    "joint",
    "likelihood_scan",
    "limit_scan",
    "marginals",
    "pairs",
    "predictive",
    "prior",
    "prior_sensitivity",
    "pulls",
    "result",
    "significance_scan",
    "spectrum",
    "summary",
    "tau_scan",
    "templates",
    "yields",
]
