"""Systematic error: the true value's distribution given the readings and covariates, learnt from validated rows."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .berkson import BerksonError
from .classical import law_of
from .continuous import ContinuousError, EstimatedQuantity
from .laws import Law, tabulated
from .learning.copies import Copies
from .learning.prediction import can_predict, extrapolation, on_covariates, predictors_of, require_reading_to_predict
from .learning.regression import Regression, bends_of, with_constant
from .learning.study import ALARM, Readings, Study
from .learning.subsample import Subsample
from .validation import bias_of, differential, validated_rows, why_systematic, with_exact_rows

#: Validated rows that are needed to look for a bend, a changing spread or a distribution that is not normal.
ROWS_FOR_SHAPE = 50
#: The spread follows the prediction only between these quantiles of it, so that it is not extrapolated.
SPREAD_QUANTILES = (0.02, 0.98)
#: Squared residuals are raised by this share of the predictions' mean square, so that an exact fit has a log.
LEAST_SQUARE = 1e-24
#: The fit of the log variance takes steps of at most this size, until one is negligible or there have been so many.
LONGEST_STEP = 0.5
CONVERGED = 1e-10
MOST_STEPS = 50
#: The residuals' distribution is tabulated on this many cells to an SD, out to so many SDs beyond the largest.
CELLS = 32
MARGIN = 2
#: The kernel that smooths it has an SD of this times n^(-1/5), a little under the rule for a normal density.
BANDWIDTH = 0.8


@dataclass(frozen=True)
class SystematicError(BerksonError):
    """A reading that may be biased and on another scale: X = m(W, Z) + U, which is Berkson error about m.

    ``observed`` is m. Where this regression would not carry over to the other rows, ``ValidatedError`` takes the
    declaration and regresses W on X instead.
    """

    KIND = "systematic"
    ALLOWS_BIAS = True

    #: What the readings add to the covariates' prediction of each row's true value.
    from_readings: Array = field(kw_only=True)

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if readings.kind is cls and not readings.has_truth:
            raise MEVSError(
                f'kind="systematic" is learnt from true values, and {readings.label} has none. Give truth=.'
            )
        if not readings.has_truth or not _applies(readings.study):
            return None
        study = readings.study
        subsample = validated_rows(readings)
        error = cls.recast(_predicted(subsample))
        return with_exact_rows(error, subsample, _exact_rows(study))

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.POSTERIOR, Offer.PREDICTION})

    def unreliability(self, weights: Array) -> float:
        """The reliability is the share of the true value's variance that the readings and covariates explain."""
        weights = self.once_each(weights)
        true_variance = np.mean(weights * (self._squared_deviations(weights) + self.variances))
        return 1 / float(true_variance)

    def assuming(self, variance: float) -> ContinuousError:
        """The true value's variance stays as it was learnt, so the readings explain whatever the error does not."""
        explained = float(np.mean(self.from_readings**2))
        if variance >= explained + self.variance:
            raise MEVSError(
                f"An error variance of {variance:.4g} is at or above that of the true {self.label} given the "
                f"covariates, {explained + self.variance:.4g}, so the reading would say nothing of it. Try less."
            )
        stretch = np.sqrt(1 + (self.variance - variance) / explained)
        moves = (stretch - 1) * self.from_readings * (self.multipliers > 0)
        return replace(super().assuming(variance), observed=self.observed + moves)

    def in_every_copy(self, copies: Copies) -> ContinuousError:
        by_row = replace(self, from_readings=copies.by_row(self.from_readings))
        return ContinuousError.in_every_copy(by_row, copies)


def _applies(study: Study) -> bool:
    """Whether the errors are of this kind: all or none, because each true value is predicted from all the readings."""
    if not study.conventions.follows_the_design or study.needs_classical or study.factors:
        return False
    if not all(map(_may_be_systematic, study.variables)):
        return False
    subsamples = [validated_rows(readings) for readings in study.variables]
    if not (study.wants_linear_prediction or any(map(_calls_for_prediction, subsamples))):
        return False
    if all(subsample.main_rows.all() for subsample in subsamples):
        return False
    return bool(study.finding("regression carries over", lambda: all(map(_carries_over, subsamples))))


def _may_be_systematic(readings: Readings) -> bool:
    return readings.has_truth and (readings.kind is None or readings.kind.ALLOWS_BIAS)


def _calls_for_prediction(subsample: Subsample) -> bool:
    readings = subsample.readings
    return subsample.on_reading or readings.declares_kind or bool(bias_of(readings))


def _carries_over(subsample: Subsample) -> bool:
    """Whether the regression of X on W holds in the other rows.

    It depends on the distribution of X, which choice by the response or another population alters.
    """
    study = subsample.readings.study
    if subsample.on_response and not subsample.on_reading:
        return False
    if not can_predict(study, subsample.rows):
        return False
    external = subsample.rows & ~study.is_main
    if subsample.on_reading or not external.any():
        return True
    if np.isnan(predictors_of(study)[:, external]).any():
        return False
    # The external rows' readings must have the level and spread of the main ones.
    both = study.is_main | external
    fit = Regression.on(study.covariates, both.astype(float))
    residuals = fit.residuals(subsample.readings.first)
    products = fit.score_products(external.astype(float), np.array([residuals, np.abs(residuals)]))
    return study.p_value(products, both) >= ALARM


def _exact_rows(study: Study) -> Array:
    """The rows that enter at their true values: those in which every variable can."""
    exact = np.full(len(study.weights), not study.wants_linear_prediction)
    for readings in study.variables:
        exact &= readings.validated & (not validated_rows(readings).on_response)
    return exact


def _shows(readings: Readings, feature: str, products: Array, rows: Array) -> bool:
    """Whether the validated ``rows`` show a feature, without which the ``products`` have mean 0."""
    study = readings.study
    if study.wants_linear_prediction or rows.sum() < ROWS_FOR_SHAPE:
        return False
    return bool(study.finding(f"{readings.label}: {feature}", lambda: study.p_value(products, rows) < ALARM))


@dataclass(frozen=True)
class _Spread:
    """The variance of the true value about its prediction, whose log is linear in ``basis``."""

    #: The constant, then the prediction if the variance changes with it. Orthonormal, (1 or 2, rows).
    basis: Array
    variances: Array
    #: The influence on the coefficients.
    influence: Array
    changes: bool


def _predicted(subsample: Subsample) -> SystematicError:
    """The error about the true value's regression on the readings and covariates."""
    readings = subsample.readings
    study = readings.study
    main = slice(study.nobs)
    columns = predictors_of(study)
    weights = subsample.weights * np.isfinite(columns).all(axis=0)
    rows = weights > 0
    cautions = require_reading_to_predict(readings, columns, weights)
    fit, is_curved = _regression(readings, columns, weights)
    mean = fit.fitted(readings.truth)
    spread = _spread(readings, fit, mean, weights)
    variance = float(fit.weights @ spread.variances)
    standard = fit.residuals(readings.truth) / np.sqrt(spread.variances)
    law = _distribution(readings, standard, weights)

    sd = np.sqrt(variance)
    variances = spread.variances[main] if spread.changes else spread.variances[:1]
    on_mean = study.nobs * subsample.adjusted(fit.influence(readings.truth))
    on_log_variances = study.nobs * subsample.adjusted(spread.influence)
    estimates = []
    for influence, column in zip(on_mean, fit.basis):
        estimates.append(EstimatedQuantity(influence / sd, on_observed=sd * column[main]))
    for influence, column in zip(on_log_variances, spread.basis):
        estimates.append(EstimatedQuantity(influence, on_variances=variances * column[: len(variances)]))
    cautions += extrapolation(subsample)
    cautions += differential(subsample)
    return SystematicError(
        readings.label,
        "validation, systematic",
        mean[main],
        variance,
        law,
        multipliers=variances / variance,
        influence=variance * on_log_variances[0],
        cautions=cautions,
        evidence=np.array([mean[rows], sd * standard[rows]]),
        estimates=tuple(estimates),
        design=_describe(subsample, is_curved, spread.changes),
        reading=readings.first[main],
        repeats=np.where(rows, sd * standard, np.nan),
        from_readings=on_covariates(study).residuals(mean)[main],
    )


def _regression(readings: Readings, columns: Array, weights: Array) -> tuple[Regression, bool]:
    """The regression that predicts the true value, and whether it had to be curved."""
    rows = weights > 0
    straight = Regression.on(columns, weights)
    # A reading on another scale bends by itself, and a skewed true value bends the whole line.
    lines = (straight.fitted(readings.truth), readings.first)
    bends = np.vstack([bends_of(np.nan_to_num(line), rows) for line in lines])
    if _shows(readings, "bend", straight.score_products(readings.truth, bends), rows):
        return Regression.on(np.vstack([columns, bends]), weights), True
    return straight, False


def _spread(readings: Readings, fit: Regression, mean: Array, weights: Array) -> _Spread:
    rows = weights > 0
    squares = fit.residuals(readings.truth) ** 2 / (1 - fit.leverage)
    low, high = np.quantile(mean[rows], SPREAD_QUANTILES)
    line = Regression.on(with_constant(np.clip(mean, low, high)), weights)
    constant = Regression(line.basis[:1], line.weights)
    changes = _shows(readings, "spread", constant.score_products(np.sqrt(squares), line.basis[1:]), rows)
    basis = line.basis if changes else constant.basis
    floor = LEAST_SQUARE * np.mean(mean[: readings.study.nobs] ** 2)
    variances, influence = _log_linear(basis, squares + floor, fit.weights)
    return _Spread(basis, variances, influence, changes)


def _distribution(readings: Readings, standard: Array, weights: Array) -> Law:
    """The declared shape; or that of the ``standard`` residuals, if they are skewed or their tails are not normal."""
    law = law_of(readings)
    if "dist" in readings.arguments or len(readings.study.variables) != 1:
        return law
    rows = weights > 0
    skew = standard**3 - 3 * standard
    tails = np.abs(standard) - np.sqrt(2 / np.pi) * (1 + standard**2) / 2
    if _shows(readings, "law", np.array([skew, tails]) * weights, rows):
        return _smoothed_law(standard[rows], weights[rows])
    return law


def _describe(subsample: Subsample, is_curved: bool, spread_changes: bool) -> str:
    features = []
    if is_curved:
        features.append("curved")
    if spread_changes:
        features.append("with a changing spread")
    if subsample.on_response:
        features.append("weighted by inverse chances")
    how = f" ({', '.join(features)})" if features else ""
    return (
        f"{_why(subsample)}. The true value is predicted from the readings and covariates{how}, and the variance is "
        f"what that leaves."
    )


def _why(subsample: Subsample) -> str:
    readings = subsample.readings
    if subsample.on_reading:
        return "Such rows do not show the error itself, so it is not taken as classical"
    if readings.declares_kind or bias_of(readings):
        return why_systematic(readings)
    if readings.study.wants_linear_prediction:
        return "Regression calibration does not take the error as classical"
    return "Another variable's error is systematic"


def _log_linear(basis: Array, squares: Array, weights: Array) -> tuple[Array, Array]:
    """Variances whose log is linear in the orthonormal ``basis``, and the influence on its coefficients."""
    log_variances = np.full(len(squares), np.log(weights @ squares))
    for _ in range(MOST_STEPS):
        excess = squares * np.exp(-log_variances) - 1
        influence = basis * (weights * excess)
        step = influence.sum(axis=1)
        log_variances = log_variances + np.clip(step, -LONGEST_STEP, LONGEST_STEP) @ basis
        if np.abs(step).max() < CONVERGED:
            break
    return np.exp(log_variances), influence


def _smoothed_law(standard: Array, weights: Array) -> Law:
    """A kernel estimate of the distribution of the ``standard`` residuals."""
    half = int(CELLS * (np.abs(standard).max() + MARGIN))
    cells = np.rint(CELLS * standard).astype(int) + half
    masses = np.bincount(cells, weights / weights.sum(), 2 * half + 1)
    bandwidth = BANDWIDTH * CELLS * len(standard) ** -0.2
    return tabulated("empirical", ndimage.gaussian_filter1d(masses, bandwidth))
