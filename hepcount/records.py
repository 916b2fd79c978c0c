"""The types that methods return, for annotations and `isinstance`. Their own modules are no part of the interface."""

from hepcount.bayes.evidence import BayesFactor, Evidence
from hepcount.bayes.mcmc.diagnostics import Diagnostics
from hepcount.bayes.priors import Prior
from hepcount.distributions.joint import JointDensity
from hepcount.distributions.univariate import Distribution
from hepcount.frequentist.cls_records import CLs, CLsLimit, CLsScan
from hepcount.frequentist.compatibility import Compatibility
from hepcount.frequentist.feldman_cousins import FeldmanCousins
from hepcount.frequentist.intervals.records import ProfileContours, ProfileInterval, ProfileScan
from hepcount.frequentist.profile import Profile
from hepcount.frequentist.reach import Reach
from hepcount.frequentist.significance import Significance
from hepcount.model.changes import ModelChanges
from hepcount.studies.comparisons.comparison import Comparison, PriorSensitivity
from hepcount.studies.comparisons.coverage import Coverage
from hepcount.studies.comparisons.expected_limit import ExpectedLimit
from hepcount.studies.comparisons.explanation import Explanation
from hepcount.studies.comparisons.goodness_of_fit import GoodnessOfFit
from hepcount.studies.comparisons.limit_scan import LimitScan
from hepcount.studies.comparisons.model_choice import ModelComparison
from hepcount.studies.comparisons.significance_scan import SignificanceScan
from hepcount.studies.exclusion import Exclusion
from hepcount.studies.predictive_counts import PredictiveCounts
from hepcount.studies.summary import Summary
from hepcount.studies.systematics.breakdown import Breakdown
from hepcount.studies.systematics.impacts import Impacts
from hepcount.studies.systematics.nuisances import Correlations, Pulls
from hepcount.studies.systematics.templates import Templates
from hepcount.studies.unfolding import Spectrum, TauScan
from hepcount.studies.yields import ChannelYields, Yields

__all__ = [
    "BayesFactor",
    "Breakdown",
    "CLs",
    "CLsLimit",
    "CLsScan",
    "ChannelYields",
    "Comparison",
    "Compatibility",
    "Correlations",
    "Coverage",
    "Diagnostics",
    "Distribution",
    "Evidence",
    "Exclusion",
    "ExpectedLimit",
    "Explanation",
    "FeldmanCousins",
    "GoodnessOfFit",
    "Impacts",
    "JointDensity",
    "LimitScan",
    "ModelChanges",
    "ModelComparison",
    "PredictiveCounts",
    "Prior",
    "PriorSensitivity",
    "Profile",
    "ProfileContours",
    "ProfileInterval",
    "ProfileScan",
    "Pulls",
    "Reach",
    "Significance",
    "SignificanceScan",
    "Spectrum",
    "Summary",
    "TauScan",
    "Templates",
    "Yields",
]
