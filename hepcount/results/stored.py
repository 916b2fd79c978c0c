"""A `Result` without its model."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from hepcount._util.checks import check_choice, check_cl
from hepcount._util.tables import Printable
from hepcount.distributions.univariate import Distribution, check_kind
from hepcount.errors import InputError
from hepcount.frequentist.cls_records import CLsLimit
from hepcount.frequentist.intervals.records import ProfileInterval
from hepcount.frequentist.intervals.stored import ProfileCurve, StoredProfile
from hepcount.model.modifiers import Formula
from hepcount.results.curves import Curves, QuotedPosterior, StoredPrior
from hepcount.results.result import Result, result_document
from hepcount.studies.comparisons.expected_limit import ExpectedLimit
from hepcount.studies.summary import Summary

#: What ``hepcount limit`` adds to the JSON of a fit.
SECTIONS: dict[str, type] = {"cls_limit": CLsLimit, "expected_limit": ExpectedLimit}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredResult(Result):
    """A `Result` from `hepcount.load_result`: its table, and the curves of its parameters of interest.

    Attributes
    ----------
    cls_limit, expected_limit
        The further records of ``hepcount limit``, or None.
    """

    _summary: Summary
    _curves: Curves | None
    cls_limit: CLsLimit | None = None
    expected_limit: ExpectedLimit | None = None

    @classmethod
    def of(cls, summary: Summary, curves: Curves | None, **sections: Any) -> StoredResult:
        """A file of release 0.1.0 has no curves, and its table stands in for them."""
        blocks = summary.parameters
        # These answer as the live ones do, from tables.
        profile: Any = curves.profile if curves else _quoted_profile(summary)
        prior: Any = curves.prior if curves else _quoted_prior(summary)
        engine: Any = summary.posterior.engine if summary.posterior else None
        return cls(
            profile=profile,
            prior=prior,
            engine=engine,
            poi=tuple(blocks),
            parameters=curves.parameters if curves else tuple(blocks),
            labels={name: one.label for name, one in blocks.items()},
            units={name: one.unit for name, one in blocks.items() if one.unit},
            is_asimov=summary.model.asimov,
            masked=summary.model.masked,
            warnings=summary.warnings,
            _summary=summary,
            _curves=curves,
            **sections,
        )

    @property
    def posterior(self) -> Distribution:
        if not self.poi:
            raise InputError("this fit has no parameter of interest, so no posterior was stored")
        return self.marginal(self.poi[0])

    @property
    def stat_only(self) -> Any:
        return self._curves.stat_only if self._curves else None

    def marginal(self, name: str | Formula) -> Distribution:
        """The posterior of a parameter of interest, interpolated in a table; those of others are not stored."""
        name = check_choice(name, self.poi, "stored parameter of interest")
        if self._curves:
            return self._curves.posteriors[name]
        return QuotedPosterior(self._summary.parameters[name].posterior, self._summary.limit_cl)

    def summary(self, cl: float | None = None, limit_cl: float | None = None, *, kind: str | None = None) -> Summary:
        """The table as it was saved; other levels are refused."""
        for asked, saved in ((cl, self._summary.cl), (limit_cl, self._summary.limit_cl)):
            if asked is not None and not math.isclose(check_cl(asked), saved):
                raise InputError(
                    f"this table was saved at the level {saved:.3g}, not {asked:.3g}; "
                    "ask its posterior and its profile for others"
                )
        saved_kind = self._summary.posterior and self._summary.posterior.interval.method.partition(", ")[0]
        if kind and saved_kind and check_kind(kind) != saved_kind:
            raise InputError(f"this table was saved with {saved_kind} intervals; ask its posterior for the {kind} one")
        return self._summary

    def to_dict(
        self, cl: float | None = None, limit_cl: float | None = None, *, kind: str | None = None
    ) -> dict[str, Any]:
        sections = {key: getattr(self, key) for key in SECTIONS} if self.cls_limit else {}
        return result_document(self.summary(cl, limit_cl, kind=kind), self._curves, **sections)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._parts))

    def _repr_html_(self) -> str:
        return "".join(part._repr_html_() for part in self._parts)

    @property
    def _parts(self) -> list[Printable]:
        return [part for part in (self._summary, self.expected_limit, self.cls_limit) if part is not None]


def _quoted_prior(summary: Summary) -> StoredPrior:
    numbers = next(iter(summary.parameters.values())).posterior
    return StoredPrior(name=numbers.prior, description=numbers.prior_description, curves={})


def _quoted_profile(summary: Summary) -> StoredProfile:
    """From the table alone, which release 0.1.0 made for one parameter."""
    name, block = next(iter(summary.parameters.items()))
    numbers = block.profile
    if numbers.best is None or numbers.interval is None:
        return StoredProfile(failure=numbers.failure or "the fit failed", warnings=numbers.warnings)
    limit = math.inf if numbers.upper_limit is None else numbers.upper_limit
    curve = ProfileCurve(
        interval=ProfileInterval(**asdict(numbers.interval)), upper_limit=limit, limit_cl=summary.limit_cl
    )
    return StoredProfile(values={name: numbers.best}, curves={name: curve}, warnings=numbers.warnings)
