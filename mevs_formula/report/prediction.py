"""Predictions and fitted curves, with their standard errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._arrays import Array
from ..design.curves import Curve, curves_of
from ..design.data import ModelData
from ..design.matrices import Design
from ..design.newdata import new_offset, read_new_data
from ..design.observations import Observations
from ..design.spec import ModelSpec
from ..exceptions import MEVSError, require_choice, shown, warn_of
from ..families.family import Family
from ..formula.frames import Values, aligned
from ..formula.syntax import text_of
from ..labels import find_label
from ..scores.predictor import EVERY_ROW
from .averaging import edge_cautions, true_mean
from .record import Record


def critical_value(alpha: float) -> float:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise MEVSError(f"alpha={shown(alpha)} must lie between 0 and 1; 0.05 gives a 95% interval.")
    return float(stats.norm.isf(alpha / 2))


def standard_errors(gradient: Array, cov: Array) -> Array:
    return np.sqrt(np.maximum(((gradient @ cov) * gradient).sum(axis=1), 0.0))


def _extrapolation(curve: Curve, z: Array) -> list[str]:
    low, high = curve.basis.limits
    if curve.is_cyclic or not (outside := np.count_nonzero((z < low) | (z > high))):
        return []
    return [
        f"{outside} values of {text_of(curve.term.variable)} lie outside the fitted range of {curve.label}, {low:.4g} "
        f"to {high:.4g}. There the curve is {'held level' if curve.is_kernel else 'continued as a straight line'}."
    ]


def _mean_and_gradient(family: Family, eta: Array, gradient: Array) -> Array:
    mu = family.mean(eta)
    return np.column_stack([mu, (family.rate(eta, mu) * gradient.T).T])


def _checked_shares(shares: Any, index: pd.Index, used: Array) -> Array:
    """Those of the ``used`` rows, with mean 1."""
    given = pd.to_numeric(aligned(shares, index, "agg_weights="), errors="coerce")
    weights = given.to_numpy(float, na_value=np.nan)[used]
    if not (np.isfinite(weights).all() and weights.sum()):
        raise MEVSError("agg_weights= must hold a finite number for each row, and their sum must not be 0.")
    return weights / weights.mean()


@dataclass(frozen=True, repr=False)
class Prediction:
    """Predicted means with intervals, which are formed on the link scale."""

    _eta: pd.Series
    _se: Array
    _family: Family
    #: The variance of a new response about its mean, if that response is normal.
    _dispersion: float = np.nan

    def _labelled(self, labels: Any) -> "Prediction":
        if np.shape(labels) != self._eta.shape:
            raise MEVSError(f"row_labels= must hold one label for each of the {len(self._eta)} predictions.")
        return replace(self, _eta=self._eta.set_axis(list(labels)))

    @property
    def predicted_mean(self) -> Array:
        """The predictions, as an array."""
        with np.errstate(all="ignore"):
            return self._family.mean(self._eta.to_numpy())

    @property
    @np.errstate(all="ignore")
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        return self._se * np.abs(self._family.rate(self._eta.to_numpy(), self.predicted_mean))

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> Array:
        """Intervals for the mean, or for a new response.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.
        obs : bool, default False
            For a new response at those true values, in a Gaussian model. It has no measurement error of its own.

        Returns
        -------
        ndarray
            The lower and upper ends, a row each.
        """
        if not obs:
            return self._family.mean_interval(self._eta.to_numpy(), self._se * critical_value(alpha))
        if np.isnan(self._dispersion):
            raise MEVSError(
                "obs=True needs one row's mean in a Gaussian model, and a method that estimates the dispersion. "
                "Leave it out for the mean's interval."
            )
        margin = critical_value(alpha) * np.sqrt(self.se_mean**2 + self._dispersion)
        return self.predicted_mean[:, None] + np.outer(margin, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``mean, mean_se, mean_ci_lower, mean_ci_upper``.
        """
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(table, self._eta.index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])


class MeanFunction:
    """The model's mean as a function of its coefficients. ``rows`` is new data, or the fit's own ``ModelData``."""

    def __init__(self, spec: ModelSpec, family: Family) -> None:
        self.spec, self.family = spec, family
        #: Which columns of a design matrix are this model's, if it has only some of the formula's terms.
        self.used_columns: Array | None = None

    @cached_property
    def curves(self) -> list[Curve]:
        return curves_of(self.spec)

    def _on_scale(self, which: str) -> Family:
        require_choice("which", which, ["mean", "linear"])
        return self.family if which == "mean" else Family("gaussian")

    @np.errstate(all="ignore")
    def predict(self, coefs: Array, rows: Any, which: str, **options: Any) -> pd.Series:
        family, (eta, _) = self._on_scale(which), self._of_rows(coefs, None, rows, **options)
        return pd.Series(family.mean(eta.to_numpy()), eta.index)

    @np.errstate(all="ignore")
    def prediction(self, record: Record, rows: Any, which: str, **options: Any) -> Prediction:
        family, (eta, gradient) = self._on_scale(which), self._of_rows(record.coefs, record.cov, rows, **options)
        se = np.where(eta.isna(), np.nan, standard_errors(gradient, record.cov))
        is_normal = family is self.family or self.family.is_linear
        is_normal = is_normal and self.family.kind == "gaussian" and self.family.has_law
        return Prediction(eta, se, family, record.dispersion if is_normal else np.nan)

    @np.errstate(all="ignore")
    def average(self, record: Record, rows: Any, which: str, shares: Any, **options: Any) -> Prediction:
        """The mean prediction over the complete rows, weighted by any ``shares``.

        The fit's own rows are averaged over their true values, and by default with their weights.
        """
        family, (eta, gradient) = self._on_scale(which), self._of_rows(record.coefs, record.cov, rows, **options)
        used = eta.notna().to_numpy()
        if not used.any():
            return Prediction(pd.Series([np.nan]), np.full(1, np.nan), Family("gaussian"))
        if shares is not None:
            weights = _checked_shares(shares, eta.index, used)
        else:
            weights = rows.row_weights if isinstance(rows, ModelData) else np.ones(used.sum())
        if isinstance(rows, ModelData):
            mean = self._over_true_values(record, rows, family, eta.to_numpy(), weights)
        else:
            mean = weights @ _mean_and_gradient(family, eta.to_numpy()[used], gradient[used]) / len(weights)
        return Prediction(pd.Series(mean[:1]), standard_errors(mean[None, 1:], record.cov), Family("gaussian"))

    def _over_true_values(
        self, record: Record, data: ModelData, family: Family, observed_eta: Array, weights: Array
    ) -> Array:
        """The average of the mean, then of its gradient."""
        offset = observed_eta - self.linear(record.coefs, None, data.values, data.nobs)[0]

        def measure(values: Values) -> Array:
            eta, gradient = self.linear(record.coefs, record.cov, values, data.nobs)
            return _mean_and_gradient(family, eta + offset, gradient)

        mean, at_edge = true_mean(data, record.is_corrected, {}, weights, measure)
        warn_of(edge_cautions(at_edge))
        return mean

    def _of_rows(
        self,
        coefs: Array,
        cov: Array | None,
        rows: Any,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> tuple[pd.Series, Array]:
        """eta, which is NaN for an incomplete row, and given ``cov`` its gradient."""
        offsets = {name: given for name, given in (("offset", offset), ("exposure", exposure)) if given is not None}
        if exposure is not None:
            self.family.require_log_link()
        if isinstance(rows, Observations):
            values, complete, index = rows.values, np.ones(rows.nobs, dtype=bool), rows.sample.index
            shift = rows.argument_offset
            if offsets:
                shift = new_offset(self.spec, pd.DataFrame(index=index), offsets)
        elif not transform:
            return self._of_design(coefs, rows, offsets)
        else:
            values, complete, index, shift = read_new_data(self.spec, rows, offsets)
        eta, gradient = np.full(len(index), np.nan), np.zeros((len(index), 0 if cov is None else len(coefs)))
        if nobs := int(complete.sum()):
            for curve in self.curves:
                z, multiplier = curve.inputs(self.spec, values, nobs)
                warn_of(_extrapolation(curve, z[multiplier != 0]))
            eta[complete], gradient[complete] = self.linear(coefs, cov, values, nobs)
        return pd.Series(eta + shift, index), gradient

    def _of_design(self, coefs: Array, rows: Any, offsets: dict[str, Any]) -> tuple[pd.Series, Array]:
        formula = self.spec.formula
        if formula.smooths or formula.nonlinear or formula.offsets:
            raise MEVSError(
                "transform=False needs a model that is its design matrix alone. Pass the variables instead."
            )
        try:
            design = np.array(rows, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            design = np.zeros(0)
        used_columns = np.ones(len(coefs), dtype=bool) if self.used_columns is None else self.used_columns
        if design.shape[1:] != used_columns.shape:
            raise MEVSError(f"With transform=False, give a matrix with the {len(used_columns)} columns of params.")
        design = design[:, used_columns]
        frame = pd.DataFrame(index=rows.index if isinstance(rows, pd.DataFrame) else range(len(design)))
        return pd.Series(design @ coefs + new_offset(self.spec, frame, offsets), frame.index), design

    def linear(self, coefs: Array, cov: Array | None, values: Values, nobs: int) -> tuple[Array, Array]:
        """eta without ``offset=`` and ``exposure=``, and given ``cov`` its gradient in the coefficients."""
        spec = self.spec
        design = Design(spec, values, nobs, [])
        linear, *nonlinear = design.indices
        total = spec.offset(values, nobs) + coefs[linear] @ design.matrices[0]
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
            z, multiplier = curve.inputs(spec, values, nobs)
            total += multiplier * curve.at(z, coefs)
            if cov is not None:
                gradient[:, curve.indices] = curve.columns(z) * multiplier[:, None]
        return total, gradient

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
        fit, se = curve.at(z, coefs), standard_errors(curve.columns(z), cov[np.ix_(curve.indices, curve.indices)])
        margin = critical_value(alpha) * se
        return pd.DataFrame({"z": z, "fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin})
