"""Predictions and fitted curves, with their standard errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._arrays import Array
from ..estimation.problem import Problem
from ..exceptions import MEVSError, require_choice, warn_of
from ..families.family import Family
from ..formula.design import Design
from ..formula.labels import find_label
from ..formula.newdata import read_new_data
from ..formula.recipe import Recipe
from ..formula.smooths import Curve, curves_of
from ..formula.syntax import text_of
from ..scores.predictor import EVERY_ROW


def critical_value(alpha: float) -> float:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise MEVSError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")
    return float(stats.norm.isf(alpha / 2))


def _standard_errors(gradient: Array, cov: Array) -> Array:
    return np.sqrt(np.maximum(((gradient @ cov) * gradient).sum(axis=1), 0.0))


def _extrapolation(curve: Curve, z: Array) -> list[str]:
    low, high = curve.basis.limits
    if not (outside := np.count_nonzero((z < low) | (z > high))):
        return []
    return [
        f"{outside} values of {text_of(curve.term.variable)} lie outside the fitted range of {curve.label}, {low:.4g} "
        f"to {high:.4g}. There the curve is {'held level' if curve.is_kernel else 'continued as a straight line'}."
    ]


@dataclass(frozen=True, repr=False)
class Prediction:
    """Predicted means with intervals, which are formed on the link scale."""

    _eta: pd.Series
    _se: Array
    _family: Family

    @property
    def predicted_mean(self) -> Array:
        return self._family.mean(self._eta.to_numpy())

    @property
    def se_mean(self) -> Array:
        return self._se * np.abs(self._family.rate(self._eta.to_numpy(), self.predicted_mean))

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        ends = self._eta.to_numpy()[:, None] + np.outer(self._se, [-1, 1]) * critical_value(alpha)
        return np.sort(self._family.mean(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(table, self._eta.index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])


class Forecaster:
    """``rows`` is new data, or a ``Problem`` for the rows that were fitted."""

    def __init__(self, recipe: Recipe, family: Family) -> None:
        self.recipe, self.family = recipe, family

    @cached_property
    def curves(self) -> list[Curve]:
        return curves_of(self.recipe)

    def _on_scale(self, which: str) -> Family:
        require_choice("which", which, ["mean", "linear"])
        return self.family if which == "mean" else Family("gaussian")

    def predict(self, coefs: Array, rows: Any, which: str) -> pd.Series:
        family, eta = self._on_scale(which), self._linear(coefs, None, rows)[0]
        return pd.Series(family.mean(eta.to_numpy()), eta.index)

    def prediction(self, coefs: Array, cov: Array, rows: Any, which: str) -> Prediction:
        return Prediction(*self._linear(coefs, cov, rows), self._on_scale(which))

    @np.errstate(all="ignore")
    def _linear(self, coefs: Array, cov: Array | None, rows: Any) -> tuple[pd.Series, Array]:
        """eta and, given ``cov``, its SE; NaN for an incomplete row."""
        recipe = self.recipe
        if isinstance(rows, Problem):
            values, complete, index = rows.values, np.ones(rows.nobs, dtype=bool), rows.sample.index
        else:
            values, complete, index = read_new_data(recipe, rows)
        eta, se = np.full((2, len(index)), np.nan)
        if not (nobs := int(complete.sum())):
            return pd.Series(eta, index), se
        design = Design(recipe, values, nobs, [])
        linear, *nonlinear = design.indices
        total = recipe.offset(values, nobs) + coefs[linear] @ design.matrices[0]
        gradient = np.zeros((nobs, 0 if cov is None else len(coefs)))
        if cov is not None:
            gradient[:, linear] = design.matrices[0].T
        if design.remainder:
            positions = np.array(nonlinear, dtype=int).reshape(-1)

            def remainder(parameters: Array) -> Array:
                return design.remainder_at(design.observed(), EVERY_ROW, parameters)[:, 0]

            total += remainder(at := coefs[positions])
            if cov is not None:
                for position, step in zip(positions, np.diag(1e-4 * np.sqrt(np.diag(cov))[positions] + 1e-300)):
                    gradient[:, position] = (remainder(at + step) - remainder(at - step)) / (2 * step.sum())
        for curve in self.curves:
            z, multiplier = curve.inputs(recipe, values, nobs)
            warn_of(_extrapolation(curve, z[multiplier != 0]))
            total += multiplier * curve.at(z, coefs)
            if cov is not None:
                gradient[:, curve.indices] = curve.columns(z) * multiplier[:, None]
        eta[complete] = total
        if cov is not None:
            se[complete] = _standard_errors(gradient, cov)
        return pd.Series(eta, index), se

    def find_curves(self, term: str | None) -> list[Curve]:
        """One curve by its label, or all the curves of a term with a ``by=`` factor."""
        terms = list(dict.fromkeys(curve.term.label for curve in self.curves))
        if term is None and len(terms) != 1:
            raise MEVSError(f"Name one of the smooths: {', '.join(terms)}." if terms else "The model has no s() term.")
        labels = list(dict.fromkeys([*terms, *(curve.label for curve in self.curves)]))
        label = terms[0] if term is None else labels[find_label(term, labels, "smooth()")]
        return [curve for curve in self.curves if label in (curve.label, curve.term.label)]

    def smooth(self, curve: Curve, coefs: Array, cov: Array, at: Any, alpha: float) -> pd.DataFrame:
        try:
            z = np.linspace(*curve.basis.limits, 100) if at is None else np.array(at, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            z = np.array([np.nan])
        if z.ndim > 1 or not (len(z) and np.isfinite(z).all()):
            raise MEVSError(f"at= must be one or more finite values of {text_of(curve.term.variable)}.")
        warn_of(_extrapolation(curve, z))
        fit, se = (
            curve.at(z, coefs),
            _standard_errors(curve.columns(z), cov[np.ix_(curve.indices, curve.indices)]),
        )
        margin = critical_value(alpha) * se
        return pd.DataFrame({"z": z, "fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin})
