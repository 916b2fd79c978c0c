"""Counting experiments: the objective-Bayes posterior and the profile likelihood, side by side."""

import importlib
from typing import TYPE_CHECKING

from hepcount.version import __version__

#: The public names by their module, which is loaded when one of them is first used.
_NAMES = {
    "distributions.beta": ("Beta",),
    "distributions.dirichlet": ("Dirichlet",),
    "distributions.gamma": ("Gamma",),
    "distributions.gamma_dirichlet": ("GammaDirichlet",),
    "distributions.interval": ("Interval",),
    "distributions.mixture": ("GammaMixture",),
    "errors": ("FitError", "HepcountError", "HepcountWarning", "InputError"),
    "files": ("load", "load_patchset"),
    "fitter": ("Fitter", "compare_models", "limit_scan", "significance_scan"),
    "model.channel": ("Channel",),
    "model.combination": ("combine",),
    "model.model": ("Model",),
    "model.modifiers": ("Factor", "Formula", "Free", "Norm", "Shape"),
    "model.modifiers.curves": ("Curve", "Morph"),
    "model.response": ("Response",),
    "model.sample": ("Asimov", "Sample"),
    "results.loading": ("load_result",),
    "results.result": ("Result",),
}

if TYPE_CHECKING:
    from hepcount import records
    from hepcount.distributions.beta import Beta
    from hepcount.distributions.dirichlet import Dirichlet
    from hepcount.distributions.gamma import Gamma
    from hepcount.distributions.gamma_dirichlet import GammaDirichlet
    from hepcount.distributions.interval import Interval
    from hepcount.distributions.mixture import GammaMixture
    from hepcount.errors import FitError, HepcountError, HepcountWarning, InputError
    from hepcount.files import load, load_patchset
    from hepcount.fitter import Fitter, compare_models, limit_scan, significance_scan
    from hepcount.model.channel import Channel
    from hepcount.model.combination import combine
    from hepcount.model.model import Model
    from hepcount.model.modifiers import Factor, Formula, Free, Norm, Shape
    from hepcount.model.modifiers.curves import Curve, Morph
    from hepcount.model.response import Response
    from hepcount.model.sample import Asimov, Sample
    from hepcount.results.loading import load_result
    from hepcount.results.result import Result
else:

    def __getattr__(name: str) -> object:
        if name == "records":
            return importlib.import_module("hepcount.records")
        for module, names in _NAMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"hepcount.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'hepcount' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)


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
    "compare_models",
    "limit_scan",
    "load",
    "load_patchset",
    "load_result",
    "records",
    "significance_scan",
]
