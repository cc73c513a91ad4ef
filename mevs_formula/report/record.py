"""Everything that results show, in builtins and arrays. This is also what a saved result holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from ..methods.table import METHODS
from ..selection.criteria import scores
from ..selection.terms import INTERCEPTS


@dataclass(frozen=True)
class Record:
    """One point of a path, as results show it and as a file holds it."""

    #: The parametric coefficients' names and terms.
    names: list[str]
    terms: list[str]
    nobs: int
    method: str
    #: The penalty, scale and loss in words and the penalised terms, or None if there are none.
    selection: dict[str, Any] | None
    #: A criterion's name, "lam" or "refit".
    chosen_by: str
    #: See ``Selector.table``.
    path: dict[str, Array]
    lam: float
    df: float
    #: The parametric coefficients, then the curves', and their covariance.
    coefs: Array
    cov: Array
    kept: Array
    shrunk: Array
    clusters: int | None
    cautions: list[str]
    #: Facts about a formula model: formula, family, link, response, modelled, dropped, weighted.
    about: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    errors: list[dict[str, Any]] = field(default_factory=list)
    smooths: list[dict[str, Any]] = field(default_factory=list)
    deviance: float = np.nan
    dispersion: float = np.nan
    #: Each row's fitted mean and response residual, and the naive coefficients once they are known.
    fitted: Array | None = None
    residuals: Array | None = None
    naive: Array | None = None
    naive_se: Array | None = None
    cov_type: str = "HC0"
    #: Where the penalty still shrinks: the selected terms' unpenalised estimates and SEs, once they are known.
    unshrunk: Array | None = None
    #: The covariances between errors that were estimated.
    error_pairs: list[dict[str, Any]] = field(default_factory=list)
    #: For each misclassified variable: its levels, rates and prevalences.
    rates: list[dict[str, Any]] = field(default_factory=list)
    #: A Cox model's cumulative hazards; see ``methods.cox.baseline``.
    baseline: dict[str, Any] | None = None
    #: Given only where the dispersion is an intrinsic scatter.
    dispersion_se: float = np.nan
    #: If there were too many terms to fit, all else describes the model of those that passed a screen. This has every
    #: coefficient's "names" and "terms", the "positions" of those that passed, and what their spec has "learnt".
    #: "naive" are the terms that the naive search selected, and "paid" what their criterion then charges them.
    #: Each of the other coefficients costs its entry of "surcharges" more.
    screening: dict[str, Any] | None = None
    #: The criteria's n. If it is not given, that is the rows, or a Cox model's events.
    criteria_n: float | None = None
    #: The full fit's "params" and "bse", with the meaning that the kept ones have here. If terms were dropped, their
    #: joint test's "statistic", "df" and "pvalue", and "resid_df" if it is an F test. Once it is known, "naive" too.
    unselected: dict[str, Any] | None = None

    @property
    def every_name(self) -> list[str]:
        return self.screening["names"] if self.screening else self.names

    @property
    def every_term(self) -> list[str]:
        return self.screening["terms"] if self.screening else self.terms

    @property
    def positions(self) -> Array:
        return self.screening["positions"] if self.screening else np.arange(len(self.names))

    def widened(self, values: Array, fill: float = 0) -> Array:
        """With a last axis for ``every_name``."""
        wide = np.full((*values.shape[:-1], len(self.every_name)), fill, values.dtype)
        wide[..., self.positions] = values
        return wide

    @property
    def dropped(self) -> list[str]:
        kept = {term for term, flag in zip(self.terms, self.kept) if flag}
        return [term for term in dict.fromkeys(self.every_term) if term not in kept]

    @property
    def params(self) -> Array:
        return self.coefs[: len(self.names)]

    @property
    def params_cov(self) -> Array:
        return self.cov[: len(self.names), : len(self.names)]

    @property
    def bse(self) -> Array:
        return np.where(self.kept, np.sqrt(np.abs(np.diag(self.params_cov))), np.nan)

    def scores(self, criterion: str, path: dict[str, Array] | None = None) -> Array:
        """A criterion along the recorded path, or along another of the same model."""
        return scores(path or self.path, criterion, self.criteria_size, self.candidates, self.screening)

    @property
    def criteria_size(self) -> float:
        return self.criteria_n or self.about.get("events", self.nobs)

    @property
    def candidates(self) -> int:
        """How many coefficients the selection could drop."""
        if self.screening:
            return self.screening["candidates"]
        return sum(term in self.selection["terms"] for term in self.terms) if self.selection else 0

    @property
    def intervals_of_refit(self) -> bool:
        """An interval around a shrunk value misses the effect. The other losses keep it, as the paper does."""
        return bool(self.shrunk.any() and self.selection and self.selection["loss"] == "quasi")

    @property
    def is_cox(self) -> bool:
        return "events" in self.about

    @property
    def is_corrected(self) -> bool:
        return self.method in METHODS and bool(METHODS[self.method].corrects)

    def term_labels(self, chosen: Array) -> list[str]:
        """The terms of the ``chosen`` coefficients, without the intercept."""
        return list(dict.fromkeys(t for t, flag in zip(self.terms, chosen) if flag and t not in INTERCEPTS))
