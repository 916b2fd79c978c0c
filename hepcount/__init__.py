"""Counting experiments: the objective-Bayes posterior and the profile likelihood, side by side."""

from hepcount import records
from hepcount.distributions.beta import Beta
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.distributions.interval import Interval
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import FitError, HepcountError, HepcountWarning, InputError
from hepcount.files import load, load_patchset
from hepcount.fitter import Fitter, limit_scan
from hepcount.model.channel import Channel
from hepcount.model.combination import combine
from hepcount.model.model import Model
from hepcount.model.modifiers import Factor, Formula, Free, Norm, Shape
from hepcount.model.modifiers.curves import Curve, Morph
from hepcount.model.response import Response
from hepcount.model.sample import Asimov, Sample
from hepcount.results.loading import load_result
from hepcount.results.result import Result
from hepcount.version import __version__

__all__ = [
    "Asimov",
    "Beta",
    "Channel",
    "Curve",
    "Dirichlet",
    "Factor",
    "FitError",
    "Fitter",
    "Formula",
    "Free",
    "Gamma",
    "GammaDirichlet",
    "GammaMixture",
    "HepcountError",
    "HepcountWarning",
    "InputError",
    "Interval",
    "Model",
    "Morph",
    "Norm",
    "Response",
    "Result",
    "Sample",
    "Shape",
    "__version__",
    "combine",
    "limit_scan",
    "load",
    "load_patchset",
    "load_result",
    "records",
]
