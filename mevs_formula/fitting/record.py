"""Everything that results show, in builtins and arrays. This is also what a saved result holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array

INTERCEPTS = ("Intercept", "const")


@dataclass(frozen=True)
class Record:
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

    @property
    def params(self) -> Array:
        return self.coefs[: len(self.names)]

    @property
    def params_cov(self) -> Array:
        return self.cov[: len(self.names), : len(self.names)]

    @property
    def bse(self) -> Array:
        return np.where(self.kept, np.sqrt(np.abs(np.diag(self.params_cov))), np.nan)

    def term_labels(self, chosen: Array) -> list[str]:
        """The terms of the ``chosen`` coefficients, without the intercept."""
        return list(dict.fromkeys(t for t, flag in zip(self.terms, chosen) if flag and t not in INTERCEPTS))
